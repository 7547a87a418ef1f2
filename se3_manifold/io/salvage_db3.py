"""Reads a db3 bag that SQLite calls malformed.

The pages that lead to the messages are written after them, so a cut can lose the way to most of a file.
This finds the rows by their shape in the leaf pages (sqlite.org/fileformat.html).
"""

import mmap
import sqlite3
import struct
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

from se3_manifold.io.salvage import Channel, Record

_TABLE_LEAF = 13
_INTEGER_BYTES = {1: 1, 2: 2, 3: 3, 4: 4, 5: 6, 6: 8, 8: 0, 9: 0}


def read_db3(path: Path) -> Iterator[Record]:
    with closing(sqlite3.connect(f'{path.resolve().as_uri()}?immutable=1', uri=True)) as db:
        db.execute('PRAGMA writable_schema = 1')  # It then tolerates missing pages.
        rows = db.execute('SELECT id, name, type FROM topics')
        topics = {number: Channel(name, kind) for number, name, kind in rows}
    with open(path, 'rb') as stream, mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as file:
        size = int.from_bytes(file[16:18], 'big')
        size = 65536 if size == 1 else size
        leaves = [at for at in range(size, len(file) - size + 1, size) if file[at] == _TABLE_LEAF]
        for _, at in sorted((_first_row_id(file[at : at + size]), at) for at in leaves):
            for payload in _payloads(file, file[at : at + size]):
                if (row := _message(payload)) and row[0] in topics:
                    yield topics[row[0]], row[1], row[2]


def _varint(data: bytes, at: int) -> tuple[int, int]:
    value = 0
    for count, byte in enumerate(data[at : at + 9], 1):
        value = value << 7 | byte & 127
        if byte < 128:
            return value, at + count
    return 0, len(data)


def _first_row_id(page: bytes) -> int:
    return _varint(page, _varint(page, int.from_bytes(page[8:10], 'big'))[1])[0]


def _payloads(file: mmap.mmap, page: bytes) -> Iterator[bytes]:
    """Each whole row of a leaf. A long one continues in a chain of overflow pages."""
    size, count = len(page), int.from_bytes(page[3:5], 'big')
    least = (size - 12) * 32 // 255 - 23
    for cell in struct.unpack_from(f'>{min(count, size // 4)}H', page, 8):
        length, at = _varint(page, cell)
        at = _varint(page, at)[1]
        local = length if length <= size - 35 else least + (length - least) % (size - 4)
        local = least if local > size - 35 else local
        parts, link, left = [page[at : at + local]], page[at + local : at + local + 4], length - local
        while 0 < left < len(file) and (number := int.from_bytes(link, 'big')):
            overflow = file[(number - 1) * size : number * size]
            parts.append(overflow[4 : 4 + left])
            link, left = overflow[:4], left - (size - 4)
        if len(payload := b''.join(parts)) == length:
            yield payload


def _message(payload: bytes) -> tuple[int, int, bytes] | None:
    """The topic's id, the time and the data, if the row's columns are those of the table `messages`."""
    if payload[1:2] != b'\0' or len(payload) < 5 or not set(payload[2:4]) <= _INTEGER_BYTES.keys():
        return None
    blob, at = _varint(payload, 4)
    if at != payload[0] or blob < 12 or blob % 2:
        return None
    numbers = []
    for kind in payload[2:4]:
        numbers.append(int.from_bytes(payload[at : at + _INTEGER_BYTES[kind]], 'big', signed=True) + (kind == 9))
        at += _INTEGER_BYTES[kind]
    return (numbers[0], numbers[1], payload[at:]) if len(payload) - at == (blob - 12) // 2 else None
