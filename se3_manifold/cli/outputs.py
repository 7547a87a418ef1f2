"""Checks, before any work, that a command's outputs would destroy nothing."""

import os
from collections.abc import Iterable
from pathlib import Path

from se3_manifold.errors import InputError
from se3_manifold.io.bag_files import format_of, storage_files
from se3_manifold.io.text import partial_of, same_file

Named = tuple[str, str | Path | None]  # What the user knows a file as, and its path if it was given.
_SQLITE_LOGS = ('-wal', '-shm', '-journal')  # Files with these endings belong to the database beside them.


def check_outputs(outputs: Iterable[Named], inputs: Iterable[Named]) -> None:
    """Refuses an output that is an input, another output, a state file or a part of a bag."""
    taken = [(name, path) for name, path in inputs if path and os.path.exists(path)]
    for name, path in outputs:
        if not path or (os.path.exists(path) and not os.path.isfile(path)):  # Such as /dev/null.
            continue
        check_apart((name, path), taken)
        if what := _recording_at(Path(os.path.realpath(path))):
            raise InputError(f'{path}: this is {what}, which {name} would destroy. Write it somewhere else.')
        taken.append((name, path))


def check_apart(output: Named, others: Iterable[Named]) -> None:
    name, path = output
    for other_name, other in others:
        if path and other and (same_file(path, other) or same_file(partial_of(Path(path)), other)):
            raise InputError(f'{path}: {name} would replace {other_name} ({other}). Write it somewhere else.')


def _recording_at(path: Path) -> str:
    if path.name.endswith(_SQLITE_LOGS) and _format(Path(str(path).rpartition('-')[0])) == '.db3':
        return 'the log of a state file or of a db3 bag'
    if path.name == 'metadata.yaml' and path.is_file() and storage_files(path.parent):
        return "a bag's metadata"
    suffix = _format(path)
    return 'a state file or a db3 bag' if suffix == '.db3' else 'a bag' if suffix else ''


def _format(path: Path) -> str:
    return format_of(path) if path.is_file() and os.access(path, os.R_OK) else ''
