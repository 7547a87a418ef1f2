"""The scenes that `simulate` writes.

Each is a module of this package, named as in SCENES with underscores for hyphens. Its function `write(path, seed)`
writes the bag, and returns the words that say what is in it. Any further lines say how to use it.
"""

from importlib import import_module
from pathlib import Path

DEFAULT_SCENE = 'circuit'
SCENES = {
    'circuit': 'odometry and loop closures (the default)',
    'fleet': 'three robots with unknown starts, and closures between them',
    'rover': 'wheels and GNSS, with a stretch indoors',
    'slam': 'a mounted lidar, its loop closures and its keyframes',
    'warehouse': 'two laps of a hall with tags on its walls',
    'warehouse-next-day': 'another robot in that hall, on another clock',
}


def write_scene(name: str, path: Path, seed: int) -> str:
    return import_module(f'{__name__}.{name.replace("-", "_")}').write(path, seed)
