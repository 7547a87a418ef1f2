"""Observations that the back end holds and has not judged yet: they wait for odometry, or to be merged."""

import heapq
import itertools
from collections import Counter, deque
from collections.abc import Iterator
from typing import NamedTuple

from se3_manifold.fusion.back.merging import Merger
from se3_manifold.fusion.back.tallies import Tallies
from se3_manifold.fusion.back.trajectory import SAME_TIME
from se3_manifold.fusion.exchange import QUEUE_LIMIT
from se3_manifold.fusion.readings import NEVER, SECOND, Dropped
from se3_manifold.fusion.records import Observation, Progress

# Observations of one source, after merging. A flood from one then holds up neither the others nor the next correction.
_PER_STEP = 20
_FAR_AHEAD = 600 * SECOND  # Odometry is never this late, so an observation so far ahead is on another clock.
_OLDEST_COMMAND = 10 * SECOND  # RViz stamps `initialpose` by its own clock. An older stamp is taken to mean "now".


class _Entry(NamedTuple):
    """An observation in a heap, ordered by when the odometry will cover it and then by arrival."""

    ready_at: int
    arrival: int
    observation: Observation


class Pending:
    """Every observation that it is given is either still held, counted as dropped, or passed on by `take_ready`."""

    def __init__(self, sources: list[str], merger: Merger, tallies: Tallies) -> None:
        self._merger, self._tallies = merger, tallies
        self._heaps: dict[str, list[_Entry]] = {name: [] for name in sources}
        self._ready: deque[Observation] = deque()  # Empty between steps, unless one has failed.
        self._arrivals = itertools.count()
        self._in_heaps: Counter[str] = Counter()  # By source: the messages there that this run counts.

    @property
    def next_ready_at(self) -> int:
        """The stamp that odometry must reach for the next one to be ready."""
        return min((heap[0].ready_at for heap in self._heaps.values() if heap), default=NEVER)

    @property
    def is_merging(self) -> bool:
        return self._merger.has_open_windows

    @property
    def crowded_sources(self) -> tuple[str, ...]:
        return self._merger.crowded_sources

    def counts(self) -> Counter[str]:
        """The messages that it holds, by source."""
        counts = self._in_heaps + self._merger.counts()
        for observation in self._ready:
            counts[observation.source] += observation.counted_messages
        return counts

    def backlog(self, horizon: int) -> int:
        """How many wait for the solver alone."""
        heaps = (heap for heap in self._heaps.values() if heap and heap[0].ready_at <= horizon)
        return sum(entry.ready_at <= horizon for heap in heaps for entry in heap)

    def held(self) -> list[Observation]:
        waiting = [entry.observation for heap in self._heaps.values() for entry in heap]
        return [*waiting, *self._merger.held(), *self._ready]

    def add(self, observation: Observation) -> None:
        heap = self._heaps[observation.source]
        ready_at = 0 if observation.role.acts_at_once else max(observation.stamps) - SAME_TIME
        heapq.heappush(heap, _Entry(ready_at, next(self._arrivals), observation))
        self._in_heaps[observation.source] += observation.counted_messages
        if len(heap) > QUEUE_LIMIT:
            heap.remove(furthest := max(heap))
            heapq.heapify(heap)
            self._in_heaps[observation.source] -= furthest.observation.counted_messages
            why = Dropped('overflow', 'Too many wait for odometry or for the solver. Is odometry arriving?')
            self._tallies.drop(furthest.observation, why)

    def take_ready(self, horizon: int, everything: bool) -> Iterator[Observation]:
        """Those that the odometry now covers. Judge each before taking the next, since merging uses the estimate."""
        for heap in self._heaps.values():
            released = 0
            while heap and (everything or released < _PER_STEP):
                if horizon < heap[0].ready_at <= horizon + _FAR_AHEAD:
                    break
                self._release(heapq.heappop(heap), horizon)
                released += len(self._ready)
                yield from self._take_released()
        for stream in self._merger.overdue(everything):
            self._ready += self._merger.close(stream)
        yield from self._take_released()

    def save(self, progress: Progress) -> None:
        progress.waiting = [entry.observation for heap in self._heaps.values() for entry in sorted(heap)]
        self._merger.save(progress)

    def restore(self, progress: Progress) -> None:
        for observation in progress.waiting:
            if observation.source in self._heaps:
                self.add(observation)
        self._merger.restore(progress)

    def _release(self, entry: _Entry, horizon: int) -> None:
        observation = entry.observation
        self._in_heaps[observation.source] -= observation.counted_messages
        if entry.ready_at > horizon:
            ahead = f'It is stamped {(entry.ready_at - horizon) / SECOND:.0f} s after the odometry.'
            why = Dropped('future_stamp', f'{ahead} Put both on one clock, or set `time_offset`.')
            self._tallies.drop(observation, why)
            return
        observation.stamp = min(observation.stamp, horizon)
        if observation.since is not None:
            observation.since = min(observation.since, horizon)
        if observation.role.acts_at_once:
            if observation.stamp <= horizon - _OLDEST_COMMAND:
                observation.stamp = horizon
            self._ready.append(observation)
        else:
            self._ready += self._merger.add(observation)

    def _take_released(self) -> Iterator[Observation]:
        while self._ready:
            yield self._ready.popleft()
