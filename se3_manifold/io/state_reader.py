"""Checks and reads a state file of any version, without changing it."""

import os
import sqlite3
import struct
import zlib
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import Any

from se3_manifold.errors import InputError
from se3_manifold.fusion.keys import Knot
from se3_manifold.fusion.records import Saved
from se3_manifold.io import state_progress, state_tracks
from se3_manifold.io import state_records as stored
from se3_manifold.io.state_schema import APPLICATION_ID, FORMAT_VERSION, check_tables, holds_pages, version_of

DAMAGE = (sqlite3.Error, ValueError, KeyError, TypeError, IndexError, struct.error, zlib.error)
DAMAGE_CURE = 'Restore a backup, or move it away to start a new map.'
_MAGIC = b'SQLite format 3\0'
_APPLICATION_ID_AT = 68  # Bytes into SQLite's header.
_CHECK_WHOLE_BELOW = 128 * 2**20  # Bytes. A larger file's old odometry is checked on use, to keep starting quick.


def is_state_file(path: str | Path) -> bool:
    if not os.path.isfile(path) or not os.access(path, os.R_OK):
        return False
    with open(path, 'rb') as stream:
        return stream.read(len(_MAGIC)) == _MAGIC


def is_marked_as_state_file(path: Path) -> bool:
    """Stricter than `is_state_file`, which a db3 bag passes too, since it is an SQLite file."""
    with open(path, 'rb') as stream:
        header = stream.read(_APPLICATION_ID_AT + 4)
    return header.startswith(_MAGIC) and header[_APPLICATION_ID_AT:] == APPLICATION_ID.to_bytes(4, 'big')


def log_of(path: Path) -> Path:
    """The write-ahead log, which holds the latest commits. It lies beside the file itself, not beside a link."""
    return Path(f'{path.resolve()}-wal')


def connect_to_read(path: Path, is_owner: bool) -> sqlite3.Connection:
    """The file's owner knows that nobody writes. It then needs no lock, and no room on the disk for one."""
    # Without a log to replay, "immutable" spares a read-only folder the files that SQLite would add.
    options = 'immutable=1' if not log_of(path).exists() else 'mode=ro&vfs=unix-none' if is_owner else 'mode=ro'
    uri = f'{path.resolve().as_uri()}?{options}'
    db = sqlite3.connect(uri, uri=True, isolation_level=None, check_same_thread=False)
    if is_owner:
        db.execute('PRAGMA locking_mode = EXCLUSIVE')  # The log's index is then kept in memory.
    return db


def read_state(
    path: str | Path,
    two_d_mode: bool | None = None,
    is_owner: bool = False,
    read_more: Callable[[sqlite3.Connection, Saved], object] | None = None,
) -> Saved | None:
    """None if the file holds no map yet. `connect_to_read` describes `is_owner`.

    `read_more` sees the same commit, even if a node is writing the file.
    """
    path = Path(path)
    try:
        if path.stat().st_size and not is_state_file(path):
            raise ValueError('it does not begin as an SQLite file does')
        with closing(connect_to_read(path, is_owner)) as db:
            db.execute('BEGIN')
            saved = _read_checked(db, path, two_d_mode)
            if saved and read_more:
                read_more(db, saved)
            return saved
    except OSError as error:
        raise InputError(f'{path}: cannot be read: {error.strerror}.') from None
    except InputError:
        raise
    except DAMAGE as error:
        raise InputError(f'{path}: the state file is damaged ({error}). {DAMAGE_CURE}') from None


def file_holds_pages(path: Path, is_owner: bool = False) -> bool:
    """Of a file that `read_state` has accepted."""
    with closing(connect_to_read(path, is_owner)) as db:
        return holds_pages(db)


def refuse_if_only_pages(path: Path) -> None:
    """For a file in which `read_state` has found no map."""
    if file_holds_pages(path):
        raise InputError(f"{path} holds a fleet's pages and no map, as a base station's does. Use a robot's file.")


def _read_checked(db: sqlite3.Connection, path: Path, two_d_mode: bool | None) -> Saved | None:
    application, version = db.execute('PRAGMA application_id').fetchone()[0], version_of(db)
    if not application and not db.execute('SELECT 1 FROM sqlite_master').fetchone():
        return None
    if application != APPLICATION_ID:
        raise InputError(f'{path}: this database is not a state file of se3_manifold. Choose another path.')
    if version > FORMAT_VERSION:
        raise InputError(
            f'{path}: its format version {version} is newer than {FORMAT_VERSION}, which this release reads.'
            ' Upgrade se3_manifold.'
        )
    check_tables(db)
    if path.stat().st_size < _CHECK_WHOLE_BELOW:
        if (verdict := db.execute('PRAGMA integrity_check(1)').fetchone()[0]) != 'ok':
            raise ValueError(verdict.splitlines()[-1])
        for (data,) in db.execute('SELECT data FROM chunks UNION ALL SELECT data FROM aliases'):
            stored.unseal(data)
    notes = {name: stored.unpack(data)[0] for name, data in db.execute('SELECT name, data FROM notes')}
    if two_d_mode not in (None, notes[stored.TWO_D_MODE_NOTE]):
        raise InputError(
            f'{path}: it was made with two_d_mode: {str(not two_d_mode).lower()}. Set that, or choose another path.'
        )
    holds_map = stored.MAP_STATE_NOTE in notes or db.execute('SELECT 1 FROM vertices').fetchone()
    return _read_map(db, notes) if holds_map else None


def _read_map(db: sqlite3.Connection, notes: dict[str, Any]) -> Saved:
    poses = {key: stored.unpack(data)[1] for key, data in db.execute('SELECT key, data FROM vertices')}
    for (data,) in db.execute('SELECT data FROM estimates'):
        stamps, rows = stored.unpack(data)
        poses.update((stamp, row) for stamp, row in zip(stamps, rows.reshape(-1, 7), strict=True) if stamp in poses)
    two_d_mode, keys = notes[stored.TWO_D_MODE_NOTE], stored.key_table(poses)
    knots = [key for key in keys.values() if isinstance(key, Knot)]
    records = db.execute('SELECT data FROM factors ORDER BY serial')
    factors = [stored.decode_factor(data, 3 if two_d_mode else 6, keys) for (data,) in records]
    if stored.PROGRESS_NOTE in notes:
        progress = state_progress.decode_progress(notes[stored.PROGRESS_NOTE], notes[stored.WAITING_NOTE])
        records = db.execute('SELECT serial, data FROM fingerprints ORDER BY serial')
        fingerprints = {serial: stored.decode_fingerprint(data) for serial, data in records}
    else:
        progress, fingerprints = state_progress.progress_of_version_1(max(knots)), {}
    return Saved(
        two_d_mode=two_d_mode,
        state=stored.decode_map_state(notes[stored.MAP_STATE_NOTE]),
        references=stored.decode_references(notes[stored.REFERENCES_NOTE], min(knots).stamp),
        tracks={
            name.removeprefix(stored.TRACK_NOTE): state_tracks.decode_track_state(note)
            for name, note in notes.items()
            if name.startswith(stored.TRACK_NOTE)
        },
        vertices=[(keys[key], pose) for key, pose in poses.items()],
        factors=factors,
        progress=progress,
        fingerprints=fingerprints,
        bias_spans=stored.decode_bias_spans(notes),
    )
