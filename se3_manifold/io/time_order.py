"""Merges blocks of messages whose times overlap, in bounded memory."""

import heapq
import marshal
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from operator import itemgetter
from typing import IO

Entry = tuple[int, int, bytes]  # A message's time, its channel's id and its data.
# Bytes. A recorder's blocks hardly overlap, so only a bag that was merged or edited has more than this waiting.
_MOST_HELD = 32 * 2**20
_ENTRY_OVERHEAD = 170  # Bytes that Python takes for an entry, beside its data.


def in_time_order(starts: Sequence[int], load: Callable[[int], list[Entry]]) -> Iterator[Entry]:
    """`load(k)` gives block k, once its start time `starts[k]` is due. Entries of equal time keep their order."""
    # For each block: its next time, its number, that time's entry if it is loaded, the rest, and the bytes held.
    queue: list[tuple[int, int, Entry | None, Iterator[Entry], int]]
    queue = sorted((start, number, None, iter(()), 0) for number, start in enumerate(starts))
    held, spill = 0, None
    with ExitStack() as stack:
        while queue:
            _, number, entry, rest, size = queue[0]
            if entry:
                yield entry
            elif held > _MOST_HELD:
                spill = spill or stack.enter_context(tempfile.TemporaryFile())
                rest = _read_back(spill, *_write(spill, sorted(load(number), key=itemgetter(0))))
            else:
                entries = sorted(load(number), key=itemgetter(0))
                rest, size = iter(entries), sum(len(data) + _ENTRY_OVERHEAD for _, _, data in entries)
                held += size
            if entry := next(rest, None):
                heapq.heapreplace(queue, (entry[0], number, entry, rest, size))
            else:
                heapq.heappop(queue)
                held -= size


def _write(spill: IO[bytes], entries: list[Entry]) -> tuple[int, int]:
    """Appends them, and returns where they start and end."""
    start = spill.seek(0, 2)
    spill.writelines(map(marshal.dumps, entries))
    return start, spill.tell()


def _read_back(spill: IO[bytes], at: int, end: int) -> Iterator[Entry]:
    while at < end:
        spill.seek(at)
        entry = marshal.load(spill)
        at = spill.tell()
        yield entry
