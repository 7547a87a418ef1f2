"""A robot on a hilly circuit, with odometry and loop closures of its base."""

from pathlib import Path

from se3_manifold.workbench.simulation import Scenario


def write(path: Path, seed: int) -> str:
    Scenario(seed=seed).write(path)
    return 'the topics /odom, /loop_closure and /ground_truth'
