"""The fleet's logs and pages in the state file. Their headers and contents are opaque bytes here."""

import sqlite3
import struct
from collections.abc import Iterator

from se3_manifold.fusion.records import StoredLog, StoredPage
from se3_manifold.fusion.status import ERROR, WARNING, Notices
from se3_manifold.io import state_records as stored
from se3_manifold.io.state_reader import DAMAGE
from se3_manifold.io.state_schema import has_pages_table

# The keys are repeated under the checksum, so that a damaged index cannot pass one record off as another.
_LOG = struct.Struct('<6q')  # Its id, and StoredLog's numbers.
_PAGE = struct.Struct('<3q')  # Its log, its number and when it was written.
_MOST_PENDING = 16 * 2**20  # Bytes that wait while the disk is full: about an hour of five robots.
_PENDING_OVERHEAD = 300  # Bytes of memory that a waiting page takes beside its contents.


class PageTables:
    """The tables `logs` and `pages`, with the writes that wait for a commit."""

    def __init__(self, notices: Notices) -> None:
        self._notices = notices
        self._logs: dict[int, StoredLog | None] = {}
        self._pages: dict[tuple[int, int], StoredPage] = {}  # By log and number, oldest first.
        self._forgotten: dict[int, int] = {}  # By log: the number before which its pages are to be deleted.

    @property
    def has_pending(self) -> bool:
        return bool(self._logs or self._pages or self._forgotten)

    def put_log(self, log: int, record: StoredLog | None) -> None:
        self._logs[log] = record

    def put_page(self, log: int, page: StoredPage) -> None:
        self._pages[log, page.number] = page

    def forget_pages(self, log: int, before: int) -> None:
        self._forgotten[log] = before

    def write_pending(self, db: sqlite3.Connection) -> None:
        for log, record in self._logs.items():
            if record is None:
                db.execute('DELETE FROM logs WHERE id = ?', (log,))
            else:
                data = stored.seal(_LOG.pack(log, *record[1:]) + record.header)
                db.execute('INSERT OR REPLACE INTO logs VALUES (?, ?)', (log, data))
        rows = (
            (log, number, stored.seal(_PAGE.pack(log, number, page.written) + page.data))
            for (log, number), page in self._pages.items()
        )
        db.executemany('INSERT OR REPLACE INTO pages VALUES (?, ?, ?)', rows)
        db.executemany('DELETE FROM pages WHERE log = ? AND number < ?', self._forgotten.items())

    def note_committed(self) -> None:
        for pending in (self._logs, self._pages, self._forgotten):
            pending.clear()

    def give_up_oldest(self) -> None:
        excess = sum(len(page.data) + _PENDING_OVERHEAD for page in self._pages.values()) - _MOST_PENDING
        if excess > 0:
            text = "Some of the fleet's pages could not be saved. They are fetched from peers if they are needed again."
            self._notices.note('state_file', 'pages_given_up', ERROR, text)
            for key in list(self._pages):
                if excess > 0:
                    excess -= len(self._pages.pop(key).data) + _PENDING_OVERHEAD

    def logs(self, db: sqlite3.Connection) -> Iterator[StoredLog]:
        records: dict[int, StoredLog | None] = {}
        try:
            for log, data in db.execute('SELECT id, data FROM logs') if has_pages_table(db) else ():
                records[log] = _decode_log(log, data)
            is_damaged = None in records.values()
        except DAMAGE:
            is_damaged = True
        if is_damaged:
            text = "One of the fleet's logs is damaged. It is fetched again if a peer has it."
            self._notices.note('state_file', 'damaged_log', WARNING, text)
        return filter(None, (records | self._logs).values())

    def page_from(self, db: sqlite3.Connection, log: int, number: int) -> StoredPage | None:
        number = max(number, self._forgotten.get(log, 0))
        if page := self._pages.get((log, number)):
            return page
        query = 'SELECT number, data FROM pages WHERE log = ? AND number >= ? ORDER BY number LIMIT 1'
        try:
            found = [_decode_page(log, *row) for row in db.execute(query, (log, number)).fetchall()]
        except DAMAGE:  # Or the file has not been upgraded yet.
            found = []
        if found and found[0].number == number:
            return found[0]
        waiting = [page for (one, at), page in self._pages.items() if one == log and at > number]
        return min(waiting + found, key=lambda page: page.number, default=None)


def _decode_log(log: int, data: bytes) -> StoredLog | None:
    try:
        payload = stored.unseal(data)
        key, *numbers = _LOG.unpack_from(payload)
    except DAMAGE:
        return None
    return StoredLog(bytes(payload[_LOG.size :]), *numbers) if key == log else None


def _decode_page(log: int, number: int, data: bytes) -> StoredPage:
    try:
        payload = stored.unseal(data)
        *key, written = _PAGE.unpack_from(payload)
    except DAMAGE:
        key = []
    return (
        StoredPage(number, written, bytes(payload[_PAGE.size :]))
        if key == [log, number]
        else StoredPage(int(number), 0, b'')
    )
