"""MCAP's records (mcap.dev/spec). Whatever does not parse raises one of `MALFORMED`."""

import struct
import zlib
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from enum import IntEnum
from typing import IO, Any

from se3_manifold.io.salvage import decompress

MAGIC = b'\x89MCAP0\r\n'
MALFORMED = (ValueError, struct.error)
PREFIX = struct.Struct('<BQ')  # Of every record: its opcode, and the length of its body.
MESSAGE_HEAD = struct.Struct('<H4xQ8x')  # The channel's id and the log time, which the data follows.
_CHUNK_HEAD = struct.Struct('<25xQII')  # The content's size and CRC, and the length of the compression's name.
_FOOTER = struct.Struct('<BQQ8xI8s')  # Its prefix, the summary's start, the summary's CRC, and the magic.
_UNCHECKED_TAIL = 12  # Bytes of the footer that the summary's CRC does not cover.
_INDEX_HEAD, _INDEX_ENTRY = 15, 16  # Bytes of a message index: before its entries, and for each message.


class Op(IntEnum):
    """The opcodes that matter here. Records of the others are passed over."""

    INVALID = 0x00
    FOOTER = 0x02
    SCHEMA = 0x03
    CHANNEL = 0x04
    MESSAGE = 0x05
    CHUNK = 0x06
    CHUNK_INDEX = 0x08
    STATISTICS = 0x0B
    DATA_END = 0x0F


class Fields:
    """Takes the fields of a record's body in turn."""

    def __init__(self, body: bytes | memoryview) -> None:
        self.rest = memoryview(body)

    def numbers(self, layout: str) -> tuple[Any, ...]:
        values = struct.unpack_from(f'<{layout}', self.rest)
        self.rest = self.rest[struct.calcsize(f'<{layout}') :]
        return values

    def _sized(self) -> bytes:
        return self.numbers(f'{self.numbers("I")[0]}s')[0]

    def text(self) -> str:
        return self._sized().decode(errors='replace')

    def by_channel(self) -> dict[int, int]:
        return dict(struct.iter_unpack('<HQ', self._sized()))


@dataclass
class Block:
    """The part of a file from `start` to `end`: a chunk, or a run of records outside chunks."""

    start: int
    end: int
    is_chunk: bool
    first_time: int
    last_time: int
    counts: Counter[int] | None  # Of messages, by channel. None for a chunk that has no message index.
    is_cut: bool = False  # The recorder was stopped while it wrote this.

    def count(self, channel: int, time: int) -> None:
        """Takes note of one more message in it."""
        if not self.counts:
            self.counts, self.first_time, self.last_time = Counter(), time, time
        self.counts[channel] += 1
        self.first_time, self.last_time = min(self.first_time, time), max(self.last_time, time)

    def _content(self, stream: IO[bytes]) -> bytes:
        stream.seek(self.start)
        if not self.is_chunk:
            return stream.read(self.end - self.start)
        size, crc, name_length = _CHUNK_HEAD.unpack(stream.read(_CHUNK_HEAD.size))
        method = self._up_to(name_length, stream).decode(errors='replace')
        stored = self._up_to(Fields(stream.read(8)).numbers('Q')[0], stream)
        try:
            content = decompress(stored, method, size)
            if len(content) != size or (crc and zlib.crc32(content) != crc):
                raise ValueError('a chunk does not match its size or its checksum')
        except ValueError:
            if not self.is_cut:
                raise
            # After a power cut, what had not reached the disk reads as zeros.
            return decompress(stored.rstrip(b'\0'), method)
        return content

    def _up_to(self, size: int, stream: IO[bytes]) -> bytes:
        return stream.read(max(min(size, self.end - stream.tell()), 0))

    def records(self, stream: IO[bytes]) -> Iterator[tuple[int, memoryview]]:
        with suppress(*MALFORMED if self.is_cut else ()):
            yield from records_in(self._content(stream))


def records_in(data: bytes) -> Iterator[tuple[int, memoryview]]:
    """Each one's opcode and body."""
    view, end = memoryview(data), 0
    while end < len(view):
        op, size = PREFIX.unpack_from(view, end)
        start, end = end + PREFIX.size, end + PREFIX.size + size
        if not op or end > len(view):
            raise ValueError('a record is malformed')
        yield op, view[start:end]


def read_summary(stream: IO[bytes], file_size: int) -> bytes:
    """The records between the data and the footer, of which there may be none."""
    footer_start = stream.seek(max(file_size - _FOOTER.size, 0))
    footer = stream.read()
    if len(footer) < _FOOTER.size or footer[0] != Op.FOOTER or not footer.endswith(MAGIC):
        raise ValueError('it has no footer')
    _, _, start, crc, _ = _FOOTER.unpack(footer)
    if not start:
        return b''
    stream.seek(min(start, footer_start))
    summary = stream.read(footer_start - stream.tell())
    if start > footer_start or (crc and zlib.crc32(footer[:-_UNCHECKED_TAIL], zlib.crc32(summary)) != crc):
        raise ValueError('its summary does not match its checksum')
    return summary


def indexed_chunk(fields: Fields) -> tuple[Block, int]:
    """What a chunk index tells of its chunk, and where the message indexes behind that end."""
    first_time, last_time, start, length = fields.numbers('4Q')
    offsets, (indexes_length,) = fields.by_channel(), fields.numbers('Q')
    block = Block(start, start + length, True, first_time, last_time, None)
    following = block.end + indexes_length
    if offsets:  # The length of a channel's index gives its count, which spares reading it.
        channels = sorted(offsets, key=offsets.__getitem__)
        ends = [*(offsets[channel] for channel in channels[1:]), following]
        block.counts = Counter()
        for channel, end in zip(channels, ends, strict=True):
            if count := (end - offsets[channel] - _INDEX_HEAD) // _INDEX_ENTRY:
                block.counts[channel] = count
    return block, following
