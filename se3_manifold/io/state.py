"""The archive, in SQLite. `state_records` encodes what goes into its tables."""

import fcntl
import itertools
import os
import sqlite3
import struct
import zlib
from collections.abc import Callable, Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

from se3_manifold.errors import InputError
from se3_manifold.fusion.keys import Key
from se3_manifold.fusion.records import Alias, Factor, MapState, References, Saved, TrackState
from se3_manifold.geometry.arrays import Array
from se3_manifold.io import state_records as stored

FORMAT_VERSION = 1
_APPLICATION_ID = 0x5345334D  # 'SE3M'
_SCHEMA = """
CREATE TABLE notes (name TEXT PRIMARY KEY, data BLOB NOT NULL);
CREATE TABLE vertices (key PRIMARY KEY, data BLOB NOT NULL);
CREATE TABLE estimates (id INTEGER PRIMARY KEY, data BLOB NOT NULL);
CREATE TABLE factors (serial INTEGER PRIMARY KEY, data BLOB NOT NULL);
CREATE TABLE aliases (stamp INTEGER PRIMARY KEY, data BLOB NOT NULL);
CREATE TABLE chunks (source TEXT, last INTEGER, first INTEGER, data BLOB NOT NULL, PRIMARY KEY (source, last));
"""
# Each table but `chunks`: its key column, and what encodes a record when it is committed.
_TABLES: dict[str, tuple[str, Callable[[Any], bytes]]] = {
    'notes': ('name', stored.pack),
    'vertices': ('key', stored.encode_vertex),
    'estimates': ('id', stored.encode_knot_poses),
    'factors': ('serial', stored.encode_factor),
    'aliases': ('stamp', stored.encode_alias),
}
_CHECK_WHOLE_BELOW = 128 * 2**20  # Bytes. A larger file's old odometry is checked on use, to keep starting quick.
_MOST_PENDING = 10_000  # Records. While the disk is full, older odometry and aliases are given up to bound memory.
_DAMAGE = (sqlite3.Error, ValueError, KeyError, TypeError, struct.error, zlib.error)


def is_state_file(path: str | Path) -> bool:
    if not os.path.isfile(path) or not os.access(path, os.R_OK):
        return False
    with open(path, 'rb') as stream:
        return stream.read(16) == b'SQLite format 3\0'


def read_state(path: str | Path, two_d_mode: bool | None = None) -> Saved | None:
    """Checks and reads a state file without changing it. None if it holds no map yet."""
    path = Path(path)
    # Without a log to replay, "immutable" spares a read-only folder the files that SQLite would add.
    mode = 'mode=ro' if os.path.exists(f'{path}-wal') else 'immutable=1'
    try:
        with closing(sqlite3.connect(f'{path.resolve().as_uri()}?{mode}', uri=True, isolation_level=None)) as db:
            db.execute('BEGIN')
            application, version = (
                db.execute(f'PRAGMA {name}').fetchone()[0] for name in ('application_id', 'user_version')
            )
            if not application and not db.execute('SELECT 1 FROM sqlite_master').fetchone():
                return None
            if application != _APPLICATION_ID:
                raise InputError(f'{path}: this database is not a state file of se3_manifold. Choose another path.')
            if version > FORMAT_VERSION:
                raise InputError(
                    f'{path}: its format version {version} is newer than {FORMAT_VERSION}, which this release reads.'
                    ' Upgrade se3_manifold.'
                )
            if path.stat().st_size < _CHECK_WHOLE_BELOW:
                if (verdict := db.execute('PRAGMA quick_check(1)').fetchone()[0]) != 'ok':
                    raise ValueError(verdict.splitlines()[-1])
                for (data,) in db.execute('SELECT data FROM chunks UNION ALL SELECT data FROM aliases'):
                    stored.unseal(data)
            notes = {name: stored.unpack(data)[0] for name, data in db.execute('SELECT name, data FROM notes')}
            if two_d_mode not in (None, notes[stored.TWO_D_MODE_NOTE]):
                raise InputError(
                    f'{path}: it was made with two_d_mode: {str(not two_d_mode).lower()}. Set that, or choose'
                    ' another path.'
                )
            return _read_graph(db, notes) if stored.MAP_STATE_NOTE in notes else None
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(
            f'{path}: the state file is damaged ({error}). Restore a backup, or move it away to start a new map.'
        ) from None


def _read_graph(db: sqlite3.Connection, notes: dict[str, Any]) -> Saved:
    poses = {key: stored.unpack(data)[1] for key, data in db.execute('SELECT key, data FROM vertices')}
    for (data,) in db.execute('SELECT data FROM estimates'):
        stamps, rows = stored.unpack(data)
        poses.update((stamp, row) for stamp, row in zip(stamps, rows.reshape(-1, 7), strict=True) if stamp in poses)
    two_d_mode, keys = notes[stored.TWO_D_MODE_NOTE], stored.key_table(poses)
    records = db.execute('SELECT data FROM factors ORDER BY serial')
    factors = [stored.decode_factor(data, 3 if two_d_mode else 6, keys) for (data,) in records]
    tracks = {
        name.removeprefix(stored.TRACK_NOTE): stored.decode_track_state(note)
        for name, note in notes.items()
        if name.startswith(stored.TRACK_NOTE)
    }
    state = stored.decode_map_state(notes[stored.MAP_STATE_NOTE])
    references = stored.decode_references(notes[stored.REFERENCES_NOTE])
    return Saved(two_d_mode, state, references, tracks, [(keys[key], pose) for key, pose in poses.items()], factors)


class Store:
    """An Archive. Writes gather in memory, and `commit` makes them one transaction.

    Without a path it is a temporary file, which takes only odometry and aliases.
    """

    def __init__(self, two_d_mode: bool, path: str | Path = '') -> None:
        self.path = Path(path).expanduser() if path else None
        self.durable, self.error = bool(path), ''
        self._lasting_error = ''  # Why it has stopped saving for good.
        self._two_d_mode = two_d_mode
        self._saved: Saved | None = None
        self._owner = -1
        self._connect()

    def _connect(self) -> None:
        self._pending: dict[str, dict[Any, Any]] = {table: {} for table in (*_TABLES, 'chunks')}
        try:
            if self.path:
                self._claim(self.path)
                self._saved = read_state(self.path, self._two_d_mode) if self.path.stat().st_size else None
            self._db = sqlite3.connect(self.path or '', isolation_level=None, check_same_thread=False)
            self._db.execute(f'PRAGMA journal_mode = {"WAL" if self.path else "MEMORY"}')
            self._db.execute(f'PRAGMA synchronous = {"FULL" if self.path else "OFF"}')
            if not self._db.execute('PRAGMA application_id').fetchone()[0]:
                self._db.executescript(
                    f'BEGIN; PRAGMA application_id = {_APPLICATION_ID}; PRAGMA user_version = {FORMAT_VERSION};'
                    f' {_SCHEMA}'
                )
                self._db.execute(
                    'INSERT INTO notes VALUES (?, ?)', (stored.TWO_D_MODE_NOTE, stored.pack(self._two_d_mode))
                )
                self._db.execute('COMMIT')
        except (OSError, sqlite3.Error, InputError) as error:
            self._release()
            raise (
                error
                if isinstance(error, InputError)
                else InputError(f'{self.path}: the state file cannot be opened: {error}.')
            ) from None

    def _claim(self, path: Path) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        self._owner = os.open(path, os.O_RDWR | os.O_CREAT, 0o644)
        try:
            fcntl.flock(self._owner, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f'{path}: another node has this state file open. Give each node its own.') from None

    def _release(self) -> None:
        if self._owner >= 0:
            os.close(self._owner)
        self._owner = -1

    def close(self) -> None:
        self._db.close()
        self._release()

    def load(self) -> Saved | None:
        saved, self._saved = self._saved, None
        return saved

    def start_over(self) -> str:
        """A state file that holds a map is kept, under the next free name NAME.backup-N."""
        backup = ''
        try:
            if self.path and self._db.execute('SELECT 1 FROM factors').fetchone():
                backup = next(name for n in itertools.count(1) if not os.path.exists(name := f'{self.path}.backup-{n}'))
                self._db.execute('PRAGMA wal_checkpoint(TRUNCATE)')
                os.rename(self.path, backup)
            elif self.path:
                self.path.unlink(missing_ok=True)
        except (OSError, sqlite3.Error) as error:
            raise InputError(f'{self.path}: the old map cannot be backed up, so it stays: {error}.') from None
        self.close()
        try:
            for suffix in ('-wal', '-shm') if self.path else ():
                Path(f'{self.path}{suffix}').unlink(missing_ok=True)
            self._connect()
        except (OSError, InputError) as error:  # The old map has gone, so the new one starts all the same.
            self.stop_saving(str(error))
        return backup

    def stop_saving(self, cause: str) -> None:
        self.close()
        self.error = self._lasting_error = f'The new map is not being saved. Mend this, and restart the node: {cause}'
        self.path, self.durable = None, False
        self._connect()

    def put_map_state(self, state: MapState) -> None:
        self._put('notes', stored.MAP_STATE_NOTE, stored.encode_map_state(state))

    def put_references(self, references: References) -> None:
        self._put('notes', stored.REFERENCES_NOTE, stored.encode_references(references))

    def put_track_state(self, source: str, state: TrackState) -> None:
        self._put('notes', stored.TRACK_NOTE + source, stored.encode_track_state(state))

    def put_vertex(self, key: Key, pose: Array | None) -> None:
        self._put('vertices', stored.encode_key(key), pose)

    def put_knot_poses(self, stamps: list[int], poses: Array) -> None:
        self._put('estimates', 0, (stamps, poses))

    def put_factor(self, serial: int, factor: Factor | None) -> None:
        self._put('factors', serial, factor)

    def _put(self, table: str, key: Any, record: Any) -> None:
        if self.durable:
            self._pending[table][key] = record

    def put_chunk(self, source: str, first: int, last: int, samples: bytes) -> None:
        self._pending['chunks'][source, last] = (first, stored.seal(zlib.compress(samples, 1)))

    def put_alias(self, alias: Alias) -> None:
        self._pending['aliases'][alias.knot.stamp] = alias

    def chunks(self, source: str, start: int, end: int) -> Iterator[bytes]:
        query = 'SELECT last, first, data FROM chunks WHERE source = ? AND last >= ? ORDER BY last'
        pending = [
            (last, *rest) for (name, last), rest in self._pending['chunks'].items() if name == source and last >= start
        ]
        reached = None
        try:
            with closing(self._db.execute(query, (source, start))) as rows:
                for last, first, data in itertools.chain(rows, pending):
                    if reached is not None and (first > reached or reached >= end):
                        return
                    reached = last
                    yield zlib.decompress(stored.unseal(data))
        except _DAMAGE as error:
            raise IndexError(f'the archive is damaged: {error}') from None

    def alias_near(self, stamp: int, later: bool) -> Alias | None:
        found = [alias for at, alias in self._pending['aliases'].items() if (at >= stamp if later else at <= stamp)]
        query = (
            f'SELECT stamp, data FROM aliases WHERE stamp {">=" if later else "<="} ? ORDER BY stamp'
            f' {"ASC" if later else "DESC"} LIMIT 1'
        )
        try:
            for at, data in self._db.execute(query, (stamp,)).fetchall():
                found.append(stored.decode_alias(at, data, 3 if self._two_d_mode else 6))
        except _DAMAGE as error:
            raise IndexError(f'the archive is damaged: {error}') from None
        return min(found, key=lambda alias: abs(alias.knot.stamp - stamp), default=None)

    def commit(self) -> None:
        """If the database refuses it, `error` says why, and the next one tries everything again."""
        if not any(self._pending.values()):
            return
        try:
            self._db.execute('BEGIN')
            for table, (column, encode) in _TABLES.items():
                if records := self._pending[table].items():
                    rows = ((key, encode(record)) for key, record in records if record is not None)
                    self._db.executemany(f'INSERT OR REPLACE INTO {table} VALUES (?, ?)', rows)
                    self._db.executemany(
                        f'DELETE FROM {table} WHERE {column} = ?', [(key,) for key, record in records if record is None]
                    )
            chunks = (key + rest for key, rest in self._pending['chunks'].items())
            self._db.executemany('INSERT OR REPLACE INTO chunks VALUES (?, ?, ?, ?)', chunks)
            self._db.execute('COMMIT')
        except sqlite3.Error as error:
            self.error = f'{self.path or "The temporary archive"} cannot be written: {error}. Is the disk full?'
            for pending in (self._pending['chunks'], self._pending['aliases']):
                for key in list(itertools.islice(pending, max(len(pending) - _MOST_PENDING, 0))):
                    del pending[key]
            return
        finally:
            if self._db.in_transaction:
                self._db.rollback()
        self.error = self._lasting_error
        for pending in self._pending.values():
            pending.clear()
