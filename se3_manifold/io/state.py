"""The archive, in SQLite. `state_records` encodes what goes into its tables."""

import errno
import itertools
import sqlite3
import zlib
from collections.abc import Callable, Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

from se3_manifold.errors import InputError
from se3_manifold.fusion.exchange import Fingerprint
from se3_manifold.fusion.keys import Key, Knot
from se3_manifold.fusion.readings import NEVER, NO_STAMP, SECOND
from se3_manifold.fusion.records import (
    Alias,
    BiasSpan,
    Factor,
    MapState,
    Progress,
    References,
    Saved,
    StoredLog,
    StoredPage,
    TrackState,
)
from se3_manifold.fusion.status import ERROR, INFO, WARNING, Notices
from se3_manifold.geometry.arrays import Array
from se3_manifold.io import state_progress, state_tracks
from se3_manifold.io import state_records as stored
from se3_manifold.io.state_file import FAILURES, StateFile
from se3_manifold.io.state_pages import PageTables
from se3_manifold.io.state_reader import DAMAGE, is_state_file, read_state
from se3_manifold.io.state_schema import FORMAT_VERSION, scratch_database

__all__ = ['FORMAT_VERSION', 'Store', 'is_state_file', 'read_state']

# Each table of a key and its data: its key column, and what encodes a record when it is committed.
_TABLES: dict[str, tuple[str, Callable[[Any], bytes]]] = {
    'notes': ('name', stored.encode_note),
    'vertices': ('key', stored.encode_vertex),
    'estimates': ('id', stored.encode_knot_poses),
    'factors': ('serial', stored.encode_factor),
    'fingerprints': ('serial', stored.encode_fingerprint),
}
_MOST_PENDING = 10_000  # Records. While the disk is full, older odometry and aliases are given up to bound memory.
_MOST_FORGOTTEN = 5000  # Rows of one kind in one commit, so that shortening a long history stalls nothing.
_FORGET_CHUNKS = 'DELETE FROM chunks WHERE rowid IN (SELECT rowid FROM chunks WHERE source = ? AND last < ? LIMIT ?)'
_FORGET_ALIASES = (
    'DELETE FROM aliases WHERE stamp IN (SELECT stamp FROM aliases WHERE stamp < ? AND written < ? LIMIT ?)'
)


class Store:
    """An Archive. Writes gather in memory, and `commit` makes them one transaction.

    Without a path it is a temporary file, which takes only odometry, aliases and the fleet's pages.
    """

    def __init__(self, two_d_mode: bool, path: str | Path = '') -> None:
        self.path = Path(path).expanduser() if path else None
        self.error, self.notices = '', Notices()
        self._lasting_error = ''  # Why it has stopped saving for good.
        self._two_d_mode, self._seconds_given_up = two_d_mode, 0.0
        self._file: StateFile | None = None
        self._open()
        if self._file and not self._file.saved and not self._file.had_pages:
            level, cause = (WARNING, 'holds no map') if self._file.existed else (INFO, 'did not exist')
            self.notices.note('state_file', 'new', level, f'{self.path} {cause}, so a new map is started.')

    @property
    def _db(self) -> sqlite3.Connection:
        return self._file.db if self._file else self._scratch

    def _open(self) -> None:
        self._pending: dict[str, dict[Any, Any]] = {table: {} for table in (*_TABLES, 'aliases', 'chunks')}
        self._deletions: dict[str | None, tuple[str, tuple[Any, ...]]] = {}  # Statements by source, and for aliases.
        self._notes: dict[str, bytes] = {}  # As last put.
        self._pages = PageTables(self.notices)
        # The file holds no knot, factor or fingerprint with a higher key.
        self._highest_keys = dict.fromkeys(('vertices', 'factors', 'fingerprints'), NO_STAMP)
        self._file = StateFile(self.path, self._two_d_mode, self.notices) if self.path else None
        self.durable = self._file is not None
        if self._file is None:
            self._scratch = scratch_database(self._two_d_mode)
        elif self._file.saved is None:
            self.commit()

    def take_history_of(self, source: sqlite3.Connection, since: int) -> None:
        """Copies a state file's odometry and aliases from this stamp on into a temporary archive."""
        with self._scratch as db:
            db.execute('BEGIN')
            chunks = source.execute('SELECT * FROM chunks WHERE last >= ?', (since,))
            db.executemany('INSERT INTO chunks VALUES (?, ?, ?, ?)', chunks)
            aliases = source.execute('SELECT stamp, data FROM aliases WHERE stamp >= ?', (since,))
            db.executemany('INSERT INTO aliases VALUES (?, ?, 0)', aliases)

    def close(self) -> None:
        if self._file:
            self._file.close()
        else:
            self._scratch.close()

    def load(self) -> Saved | None:
        if self._file is None or self._file.saved is None:
            return None
        saved, self._file.saved = self._file.saved, None
        self._highest_keys = {
            'vertices': max(key.stamp for key, _ in saved.vertices if isinstance(key, Knot)),
            'factors': max((factor.serial for factor in saved.factors), default=0),
            'fingerprints': max(saved.fingerprints, default=0),
        }
        return saved

    def start_over(self) -> str:
        """A state file that holds a map is kept, under the next free name NAME.backup-N."""
        try:
            backup = self._file.set_aside() if self._file else ''
        except FAILURES as error:
            raise InputError(f'{self.path}: the old map cannot be backed up, so it stays: {error}.') from None
        self.close()
        try:
            self._open()
        except InputError as error:  # The old map has gone, so the new one starts all the same.
            self.stop_saving(str(error))
        return backup

    def stop_saving(self, cause: str) -> None:
        self.close()
        self.error = self._lasting_error = f'The new map is not being saved. Mend this, and restart the node: {cause}'
        self.path = None
        self._open()

    # Writing.

    def put_map_state(self, state: MapState) -> None:
        self._put_note(stored.MAP_STATE_NOTE, stored.encode_map_state(state))

    def put_progress(self, progress: Progress) -> None:
        self._put_note(stored.PROGRESS_NOTE, state_progress.encode_progress(progress))
        self._put_note(stored.WAITING_NOTE, state_progress.encode_waiting(progress))

    def put_references(self, references: References) -> None:
        self._put_note(stored.REFERENCES_NOTE, stored.encode_references(references))

    def put_track_state(self, source: str, state: TrackState) -> None:
        self._put_note(stored.TRACK_NOTE + source, state_tracks.encode_track_state(state))

    def put_bias_span(self, source: str, start: int, span: BiasSpan | None) -> None:
        self._put('notes', f'{stored.BIASES_NOTE}{start}:{source}', span)

    def put_vertex(self, key: Key, pose: Array | None) -> None:
        if self.durable:  # A temporary one also serves the union, whose keys the file does not know.
            self._put('vertices', stored.encode_key(key), pose)

    def put_knot_poses(self, stamps: list[int], poses: Array) -> None:
        self._put('estimates', 0, (stamps, poses))

    def put_factor(self, serial: int, factor: Factor | None) -> None:
        self._put('factors', serial, factor)

    def put_fingerprint(self, serial: int, record: tuple[str, Fingerprint] | None) -> None:
        self._put('fingerprints', serial, record)

    def put_chunk(self, source: str, first: int, last: int, samples: bytes) -> None:
        self._pending['chunks'][source, last] = (first, stored.seal(zlib.compress(samples, 1)))

    def put_alias(self, alias: Alias, now: int) -> None:
        self._pending['aliases'][alias.knot.stamp] = (alias, now)

    def forget_chunks(self, source: str, before: int) -> None:
        self._deletions[source] = _FORGET_CHUNKS, (source, before, _MOST_FORGOTTEN)

    def forget_aliases(self, before: int) -> None:
        self._deletions[None] = _FORGET_ALIASES, (before, before, _MOST_FORGOTTEN)

    def put_log(self, log: int, record: StoredLog | None) -> None:
        self._pages.put_log(log, record)

    def put_page(self, log: int, page: StoredPage) -> None:
        self._pages.put_page(log, page)

    def forget_pages(self, log: int, before: int) -> None:
        self._pages.forget_pages(log, before)

    def _put_note(self, name: str, header: Any) -> None:
        """Unless it is unchanged, so that an idle node writes nothing."""
        if self.durable and (data := stored.pack(header)) != self._notes.get(name):
            self._pending['notes'][name] = self._notes[name] = data

    def _put(self, table: str, key: Any, record: Any) -> None:
        """A record that comes and goes between two commits leaves no trace, which bounds memory on a full disk."""
        if not self.durable:
            return
        is_unwritten = isinstance(key, int) and key > self._highest_keys.get(table, NEVER)
        if record is None and is_unwritten:
            self._pending[table].pop(key, None)
        else:
            self._pending[table][key] = record

    def commit(self) -> None:
        """If the disk refuses it, `error` says why, and the next one tries everything again."""
        try:
            db = self._file.writable() if self._file else self._scratch
            if any(self._pending.values()) or self._pages.has_pending:
                with db:
                    db.execute('BEGIN')
                    self._write_pending(db)
                self._note_committed()
            if self._file:
                self._file.check_link()
        except FAILURES as error:
            is_full = isinstance(error, sqlite3.OperationalError) or getattr(error, 'errno', None) == errno.ENOSPC
            name, hint = self.path or 'The temporary archive', ' Is the disk full?' if is_full else ''
            self.error = f'{name} cannot be written: {str(error).rstrip(".")}.{hint}'
            self._give_up_oldest()
        else:
            self.error = self._lasting_error

    def _write_pending(self, db: sqlite3.Connection) -> None:
        for table, (column, encode) in _TABLES.items():
            if records := self._pending[table].items():
                gone = [(key,) for key, record in records if record is None]
                db.executemany(f'DELETE FROM {table} WHERE {column} = ?', gone)
                rows = ((key, encode(record)) for key, record in records if record is not None)
                db.executemany(f'INSERT OR REPLACE INTO {table} VALUES (?, ?)', rows)
        aliases = ((stamp, stored.encode_alias(alias), now) for stamp, (alias, now) in self._pending['aliases'].items())
        db.executemany('INSERT OR REPLACE INTO aliases VALUES (?, ?, ?)', aliases)
        chunks = (key + rest for key, rest in self._pending['chunks'].items())
        db.executemany('INSERT OR REPLACE INTO chunks VALUES (?, ?, ?, ?)', chunks)
        for statement, values in self._deletions.values():
            db.execute(statement, values)
        self._pages.write_pending(db)

    def _note_committed(self) -> None:
        for table, highest in self._highest_keys.items():
            self._highest_keys[table] = max([highest, *(key for key in self._pending[table] if isinstance(key, int))])
        for pending in (*self._pending.values(), self._deletions):
            pending.clear()
        self._pages.note_committed()

    def _give_up_oldest(self) -> None:
        chunks, aliases = self._pending['chunks'], self._pending['aliases']
        for stamp in list(itertools.islice(aliases, max(len(aliases) - _MOST_PENDING, 0))):
            del aliases[stamp]
        for source, last in list(itertools.islice(chunks, max(len(chunks) - _MOST_PENDING, 0))):
            self._seconds_given_up += (last - chunks.pop((source, last))[0]) / SECOND
            text = f'{self._seconds_given_up:.0f} s of odometry could not be saved, so no closure can name that time.'
            self.notices.note('state_file', 'given_up', ERROR, text)
        self._pages.give_up_oldest()

    # Reading.

    def logs(self) -> Iterator[StoredLog]:
        return self._pages.logs(self._db)

    def page_from(self, log: int, number: int) -> StoredPage | None:
        return self._pages.page_from(self._db, log, number)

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
        except DAMAGE as error:
            raise IndexError(f'the archive is damaged: {error}') from None

    def alias_near(self, stamp: int, later: bool) -> Alias | None:
        found = [one for at, (one, _) in self._pending['aliases'].items() if (at >= stamp if later else at <= stamp)]
        query = (
            f'SELECT stamp, data FROM aliases WHERE stamp {">=" if later else "<="} ? ORDER BY stamp'
            f' {"ASC" if later else "DESC"} LIMIT 1'
        )
        try:
            for at, data in self._db.execute(query, (stamp,)).fetchall():
                found.append(stored.decode_alias(at, data, 3 if self._two_d_mode else 6))
        except DAMAGE as error:
            raise IndexError(f'the archive is damaged: {error}') from None
        return min(found, key=lambda alias: abs(alias.knot.stamp - stamp), default=None)
