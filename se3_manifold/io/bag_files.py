"""Which files make up a bag, and in which format. It needs no extra, since any command may have to ask."""

import re
from pathlib import Path

from se3_manifold.errors import InputError

ZSTD_MAGIC = b'\x28\xb5\x2f\xfd'
_MAGICS = {'.mcap': b'\x89MCAP', '.db3': b'SQLite format 3', '.bag': b'#ROSBAG V2.0', '.zstd': ZSTD_MAGIC}
_DIGITS = 30  # Numbers in names are padded to this length, more than any has, so that they sort by value.


def format_of(path: Path) -> str:
    """The suffix that suits the file's content. It is empty for what is no bag."""
    with open(path, 'rb') as stream:
        start = stream.read(max(map(len, _MAGICS.values())))
    return next((suffix for suffix, magic in _MAGICS.items() if start.startswith(magic)), '')


def storage_files(folder: Path) -> list[Path]:
    """In the order of their numbers."""
    names = {one.name for one in folder.iterdir() if re.search(r'^[^.].*\.(mcap|db3|bag)(\.zstd|\.active)?$', one.name)}
    names -= {f'{name}.zstd' for name in names}  # Playing a compressed bag leaves both behind.
    ordered = sorted(names, key=lambda name: [part.zfill(_DIGITS) for part in re.split(r'(\d+)', name)])
    return [folder / name for name in ordered]


def files_of(bag: Path) -> list[Path]:
    """A bag is named by its folder, by its metadata.yaml or by one of its files."""
    folder = bag.parent if bag.name == 'metadata.yaml' else bag
    if not folder.is_dir():
        return [folder]
    if not (files := storage_files(folder)):
        raise InputError(f'{folder}: this folder holds no .mcap, .db3 or .bag file.')
    return files
