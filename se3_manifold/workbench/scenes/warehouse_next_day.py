"""Another robot in the same warehouse. It starts at the other end, and its clock has not been set."""

from pathlib import Path

from se3_manifold.fusion.readings import SECOND
from se3_manifold.workbench.scenes.warehouse import Warehouse


def scene_of(seed: int) -> Warehouse:
    return Warehouse(seed, seconds=60, start=100 * SECOND, phase=0.2)


def write(path: Path, seed: int) -> str:
    return scene_of(seed).write(path)
