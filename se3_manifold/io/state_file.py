"""The state file on its disk: owning it, and coping with a disk that is full and a file that is deleted."""

import errno
import fcntl
import itertools
import os
import sqlite3
from contextlib import closing, suppress
from pathlib import Path

from se3_manifold.errors import InputError
from se3_manifold.fusion.records import Saved
from se3_manifold.fusion.status import WARNING, Notices
from se3_manifold.io import state_records as stored
from se3_manifold.io.sqlite_log import unreadable_commits
from se3_manifold.io.state_reader import connect_to_read, file_holds_pages, log_of, read_state
from se3_manifold.io.state_schema import holds_pages, scratch_database, upgrade
from se3_manifold.io.text import partial_of

FAILURES = (OSError, sqlite3.Error, InputError)
_REPLACED = 'another file has taken its place'
_BUSY_TIMEOUT = 0.2  # Seconds that the solver's thread waits for another program that has the file open.


class StateFile:
    """`db` can always be read. The file is left as it is until `writable` first succeeds."""

    def __init__(self, path: Path, two_d_mode: bool, notices: Notices) -> None:
        """Raises InputError if the file is refused. A full disk is no reason."""
        self._name, self._path, self._log = path, path.resolve(), log_of(path)
        self._two_d_mode, self._notices = two_d_mode, notices
        self._owner = -1  # The descriptor that holds the lock.
        self._opened_log: os.stat_result | None = None  # None until `db` can be written.
        self._size = self._horizon = 0
        self.db = scratch_database(two_d_mode)
        self.existed = self._path.exists()
        self.saved: Saved | None = None
        self.had_pages = False  # A base station's file has those, and no map.
        try:
            self._claim()
            self._read()
        except FAILURES as error:
            if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
                return
            self.close()
            if isinstance(error, InputError):
                raise
            raise InputError(f'{path}: the state file cannot be opened: {error}.') from None

    def writable(self) -> sqlite3.Connection:
        """`db`, on a file that is at its path and has the latest format. It raises one of FAILURES."""
        if self._owner < 0:  # There was no room to make it.
            if self._path.exists():
                raise OSError(_REPLACED)
            self._claim()
        if not self._is_in_place():
            self._write_again()
        if os.fstat(self._owner).st_size < self._size:
            raise OSError('another program has cut it short')
        if self._opened_log is None:
            self._open_to_write()
        self._size = os.fstat(self._owner).st_size
        return self.db

    def check_link(self) -> None:
        """Raises OSError if a restart would not find the file."""
        if self._name.resolve() != self._path:
            raise OSError(f'it no longer leads to {self._path}, where the map is')

    def set_aside(self) -> str:
        """Closes it and frees its path. Returns the name under which its map is kept. If it raises, nothing changed."""
        backup = ''
        with suppress(*FAILURES):
            self.writable()
        is_ours = self._is_in_place() if self._owner >= 0 else not self._path.exists()
        if not is_ours:
            raise OSError('it is no longer at its path')
        if self.db.execute('SELECT 1 FROM factors').fetchone() or holds_pages(self.db):
            backup = next(name for n in itertools.count(1) if not os.path.exists(name := f'{self._path}.backup-{n}'))
            self._move_to(Path(backup))
        self._path.unlink(missing_ok=True)
        self._release()
        self._remove_log()
        return backup

    def close(self) -> None:
        self._mark_closed()
        self._release()

    def _claim(self) -> None:
        self._path.parent.mkdir(parents=True, exist_ok=True)
        owner = os.open(self._path, os.O_RDWR | os.O_CREAT, 0o644)
        try:
            fcntl.flock(owner, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            os.close(owner)
            raise InputError(f'{self._name}: another node has this state file open. Give each node its own.') from None
        self._owner = owner

    def _release(self) -> None:
        self.db.close()
        if self._owner >= 0:
            os.close(self._owner)
        self._owner, self._opened_log, self._size = -1, None, 0

    def _read(self) -> None:
        if not self._path.stat().st_size:
            self._remove_log()  # That of a file which is gone.
            return
        lost = unreadable_commits(self._path, self._log) if self._log.exists() else 0
        self.saved = read_state(self._name, self._two_d_mode, is_owner=True)
        if lost:
            self._warn('log', f'{self._log} is damaged, so the last {lost} of its commits are lost.')
        self.had_pages = file_holds_pages(self._path, is_owner=True)
        if self.saved or self.had_pages:
            self._horizon = self.saved.state.lead.stamp if self.saved else 0
            self.db.close()
            self.db = connect_to_read(self._path, is_owner=True)
            if not self._log.exists() and self._is_marked_in_use():
                self._warn(
                    'log', f'{self._name} was not closed, and {self._log} is gone. Its last changes may be lost.'
                )

    def _open_to_write(self) -> None:
        # Closing any connection drops this process's locks on the file, so the reading one goes first.
        had_records = bool(self.db.execute('SELECT 1 FROM vertices').fetchone()) or holds_pages(self.db)
        self.db.close()
        try:
            self.db = sqlite3.connect(self._path, _BUSY_TIMEOUT, isolation_level=None, check_same_thread=False)
            self.db.execute('PRAGMA journal_mode = WAL')
            self.db.execute('PRAGMA synchronous = FULL')
            self.db.execute('BEGIN')
            upgrade(self.db, self._two_d_mode, self._horizon)
            self._mark(in_use=True)
            self.db.execute('COMMIT')
            self._opened_log = self._log.stat()
        except FAILURES:
            self.db.close()
            self.db = connect_to_read(self._path, is_owner=True) if had_records else scratch_database(self._two_d_mode)
            raise
        self._empty_log()  # So that the file itself has the mark, and no damaged commit lingers.

    def _is_in_place(self) -> bool:
        try:
            has_log = self._opened_log is None or os.path.samestat(self._log.stat(), self._opened_log)
            return has_log and os.path.samestat(self._path.stat(), os.fstat(self._owner))
        except FileNotFoundError:
            return False

    def _write_again(self) -> None:
        """The file or its log has been deleted or moved, but the open connection can still read both."""
        if self._path.exists() and not os.path.samestat(self._path.stat(), os.fstat(self._owner)):
            raise OSError(_REPLACED)
        self._path.parent.mkdir(parents=True, exist_ok=True)
        self._copy_to(self._path)
        self._release()
        self._remove_log()
        self.db = connect_to_read(self._path, is_owner=True)
        self._claim()
        self._warn('deleted', f'{self._name} or its log was deleted or moved, so it has been written again.')

    def _move_to(self, backup: Path) -> None:
        """A reader keeps the log from being emptied into the file, and then the map is copied."""
        self._mark_closed()
        if not self._empty_log():
            try:
                return self._copy_to(backup)
            except FAILURES:  # There is no room for a copy, so the log goes along.
                os.rename(self._log, log_of(backup))
        os.rename(self._path, backup)

    def _empty_log(self) -> bool:
        """Moves the log's commits into the file. False if some are left."""
        if self._opened_log is not None:
            with suppress(sqlite3.Error):
                self.db.execute('PRAGMA wal_checkpoint(TRUNCATE)')
        return not self._log.exists() or not self._log.stat().st_size

    def _copy_to(self, target: Path) -> None:
        partial = partial_of(target)
        try:
            partial.unlink(missing_ok=True)
            with closing(sqlite3.connect(partial)) as copy:
                self.db.backup(copy)
            os.rename(partial, target)
        finally:
            partial.unlink(missing_ok=True)

    def _remove_log(self) -> None:
        self._log.unlink(missing_ok=True)
        Path(f'{self._path}-shm').unlink(missing_ok=True)

    def _mark(self, in_use: bool) -> None:
        """A file that is marked as in use, and has no log, has lost that log."""
        self.db.execute('INSERT OR REPLACE INTO notes VALUES (?, ?)', (stored.IN_USE_NOTE, stored.pack(in_use)))

    def _mark_closed(self) -> None:
        if self._opened_log is not None:
            with suppress(sqlite3.Error):
                self._mark(in_use=False)

    def _is_marked_in_use(self) -> bool:
        row = self.db.execute('SELECT data FROM notes WHERE name = ?', (stored.IN_USE_NOTE,)).fetchone()
        return bool(row and stored.unpack(row[0])[0])

    def _warn(self, kind: str, text: str) -> None:
        self._notices.note('state_file', kind, WARNING, text)
