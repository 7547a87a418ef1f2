"""Reads an MCAP file of any layout, whole or damaged.

Opening walks the file once and divides it into blocks. The summary is only a short cut: a chunk that it describes
is not opened. Reading then merges the blocks that hold a wanted topic, by log time.
"""

import os
from collections import Counter, deque
from collections.abc import Collection, Iterator
from itertools import pairwise
from pathlib import Path
from typing import IO

from se3_manifold.errors import InputError
from se3_manifold.fusion.readings import format_stamp
from se3_manifold.io import mcap_records
from se3_manifold.io.mcap_records import MAGIC, MALFORMED, MESSAGE_HEAD, PREFIX, Block, Fields, Op
from se3_manifold.io.salvage import Channel, Record, damage_warning
from se3_manifold.io.time_order import Entry, in_time_order

_RUN_BYTES = 2**20  # Messages outside chunks are read in runs of this size, which is that of a usual chunk.
_NO_SCHEMA = 0  # In place of a schema's id.


class McapFile:
    """One MCAP file, called `name` in messages. `counts` has the number of messages on each channel."""

    def __init__(self, path: Path, name: str) -> None:
        self._path, self._name, self._size = path, name, os.path.getsize(path)
        self._blocks: list[Block] = []
        self._damaged: list[tuple[Block, str]] = []  # With the cause.
        self._problem, self._stopped = '', False  # What else is wrong with the file, and if that ended the walk.
        self._forget_summary()
        with open(path, 'rb') as stream:
            try:
                self._take_summary(mcap_records.read_summary(stream, self._size))
            except MALFORMED as error:
                self._problem = str(error)
                self._forget_summary()
            self._walk(stream)
        self._channels = {
            number: Channel(topic, self._schemas.get(schema, ''), encoding or 'cdr')
            for number, (schema, topic, encoding) in self._declared.items()
        }
        found: Counter[int] = Counter()
        for block in self._blocks:
            found.update(block.counts)
        if any(block.counts is None for block in self._blocks):
            found = Counter(self._stated)
        self._recorded = Counter(self._stated) or found  # Messages by channel, whether they can be read or not.
        self.counts: Counter[Channel] = Counter()
        for number, channel in self._channels.items():
            self.counts[channel] += found[number]
        if (cause := self._damaged[0][1] if self._damaged else self._problem) and not self.counts.total():
            raise InputError(f'{name}: no message can be read from it: {cause}.')

    def _forget_summary(self) -> None:
        self._schemas = {_NO_SCHEMA: ''}  # Their names, by id.
        self._declared: dict[int, tuple[int, str, str]] = {}  # Each channel's schema, topic and encoding.
        self._indexed: deque[tuple[Block, int]] = deque()  # Chunks ahead of the walk, and where it goes on after each.
        self._stated: dict[int, int] = {}  # The statistics' counts of messages, by channel.
        self._summary_names_all = False  # Whether it repeats every channel that has messages, and its schema.

    def _take_summary(self, summary: bytes) -> None:
        for op, body in mcap_records.records_in(summary):
            if op == Op.CHUNK_INDEX:
                self._indexed.append(mcap_records.indexed_chunk(Fields(body)))
            elif op == Op.STATISTICS:
                fields = Fields(body)
                fields.numbers('QH4I2Q')  # Totals, and the span of time.
                self._stated = fields.by_channel()
            else:
                self._declare(op, body)
        self._indexed = deque(sorted(self._indexed, key=lambda chunk: chunk[0].start))
        offsets = [offset for block, following in self._indexed for offset in (block.start, block.end, following)]
        if any(one > other for one, other in pairwise([len(MAGIC), *offsets, self._size])):
            raise ValueError('its index does not fit it')
        used = set(self._stated).union(*(block.counts or () for block, _ in self._indexed))
        self._summary_names_all = all(
            number in self._declared and self._declared[number][0] in self._schemas for number in used
        )

    def _declare(self, op: int, body: bytes | memoryview) -> None:
        fields = Fields(body)
        if op == Op.SCHEMA:
            (number,) = fields.numbers('H')
            self._schemas.setdefault(number, fields.text())
        elif op == Op.CHANNEL:
            number, schema = fields.numbers('HH')
            self._declared.setdefault(number, (schema, fields.text(), fields.text()))

    def _walk(self, stream: IO[bytes]) -> None:
        at: int | None = len(MAGIC)
        while at is not None:
            try:
                at = self._take_record(stream, at)
            except MALFORMED as error:
                at = self._indexed[0][0].start if self._indexed else None
                self._problem, self._stopped = str(error), at is None

    def _take_record(self, stream: IO[bytes], at: int) -> int | None:
        """Returns where the next one starts, or None at the end of the data."""
        limit = self._indexed[0][0].start if self._indexed else self._size
        if self._indexed and at == limit:
            block, following = self._indexed.popleft()
            if self._summary_names_all and (block.counts is not None or self._stated):
                self._blocks.append(block)
            else:
                self._open_chunk(stream, block)
            return following
        stream.seek(at)
        head = stream.read(PREFIX.size + MESSAGE_HEAD.size)
        if len(head) < PREFIX.size:
            raise ValueError('it ends early')
        op, size = PREFIX.unpack_from(head)
        end = at + PREFIX.size + size
        if op == Op.CHUNK:
            first_time, last_time = Fields(head[PREFIX.size :]).numbers('QQ')
            block = Block(at, min(end, limit), True, first_time, last_time, None)
            stream.seek(block.end)
            block.is_cut = not any(stream.read(PREFIX.size))
            self._open_chunk(stream, block)
        if op == Op.INVALID:
            raise ValueError('zeros stand in place of a record')
        if end > limit or (op == Op.MESSAGE and size < MESSAGE_HEAD.size):
            raise ValueError('a record is cut short')
        if op == Op.MESSAGE:
            self._extend_run(at, end, *MESSAGE_HEAD.unpack_from(head, PREFIX.size))
        elif op in (Op.SCHEMA, Op.CHANNEL):
            stream.seek(at + PREFIX.size)
            self._declare(op, stream.read(size))
        elif op in (Op.DATA_END, Op.FOOTER) and not self._indexed:
            return None
        return end

    def _extend_run(self, start: int, end: int, channel: int, time: int) -> None:
        run = self._blocks[-1] if self._blocks else None
        if run is None or run.is_chunk or run.end != start or run.end - run.start > _RUN_BYTES:
            self._blocks.append(run := Block(start, end, False, time, time, Counter()))
        run.end = end
        run.count(channel, time)

    def _open_chunk(self, stream: IO[bytes], chunk: Block) -> None:
        counted = Block(chunk.start, chunk.end, True, 0, 0, Counter(), chunk.is_cut)
        try:
            for op, body in chunk.records(stream):
                if op == Op.MESSAGE:
                    counted.count(*MESSAGE_HEAD.unpack_from(body))
                else:
                    self._declare(op, body)
        except MALFORMED as error:
            self._damaged.append((chunk, str(error)))
        else:
            self._blocks.append(counted)

    def records(self, names: Collection[str], warnings: list[str]) -> Iterator[Record]:
        """The messages on these topics. What could not be read is added to `warnings` at the end."""
        wanted = {number for number, channel in self._channels.items() if channel.topic in names}
        blocks = [block for block in self._blocks if wanted.intersection(block.counts or wanted)]
        damaged, lost = list(self._damaged), self._recorded.copy()
        # The latest block stays alive until the next is read. Otherwise malloc gives its pages back to the system and
        # fetches them again for each chunk, which takes three times as long as decompressing it.
        latest: list[tuple[int, memoryview]] = []
        with open(self._path, 'rb') as stream:

            def load(number: int) -> list[Entry]:
                try:
                    latest[:] = blocks[number].records(stream)
                    return _messages(latest, wanted)
                except (*MALFORMED, OSError) as error:
                    damaged.append((blocks[number], str(error)))
                    return []

            for time, channel, data in in_time_order([block.first_time for block in blocks], load):
                lost[channel] -= 1
                yield self._channels[channel], time, data
        warnings += [*self._causes(damaged), *self._losses(lost, wanted)]

    def _losses(self, lost: Counter[int], wanted: Collection[int]) -> Iterator[str]:
        by_topic: Counter[str] = Counter()
        for number, count in lost.items():
            if count > 0 and (number in wanted or number not in self._channels):
                by_topic[self._channels[number].topic if number in wanted else 'topics whose names are lost'] += count
        if by_topic:
            listed = ', '.join(f'{count} on {topic}' for topic, count in by_topic.items())
            yield f'{self._name}: the file is damaged, and messages are missing: {listed}.'

    def _causes(self, damaged: list[tuple[Block, str]]) -> Iterator[str]:
        if self._stopped:
            yield damage_warning(self._name, self._problem, max(block.last_time for block in self._blocks))
        elif self._problem:
            yield f'{self._name}: the file is cut short or damaged ({self._problem}). What is readable was used.'
        if damaged:
            chunks = [block for block, _ in damaged]
            first, last = min(one.first_time for one in chunks), max(one.last_time for one in chunks)
            yield (
                f'{self._name}: the file is damaged ({damaged[0][1]}). Reading passed over {len(chunks)} of its chunks,'
                f' recorded between {format_stamp(first)} and {format_stamp(last)}.'
            )


def _messages(records: list[tuple[int, memoryview]], channels: Collection[int]) -> list[Entry]:
    found = []
    for op, body in records:
        if op == Op.MESSAGE:
            channel, time = MESSAGE_HEAD.unpack_from(body)
            if channel in channels:
                found.append((time, channel, bytes(body[MESSAGE_HEAD.size :])))
    return found
