"""Chooses how long a window of merging lasts. Many streams at once get longer ones, so that the load stays bounded."""

import heapq
import zlib
from collections.abc import Mapping
from itertools import takewhile
from typing import NamedTuple

from se3_manifold.fusion.readings import SECOND
from se3_manifold.fusion.records import FIRST_INTERVAL, Pace

WINDOW = SECOND // 10  # Over this time odometry is nearly exact, and the delay goes unnoticed.
STAGGER = SECOND // 4  # Longer windows end at multiples of this, so that they share knots, and some end at each.
_LENGTHS = (WINDOW, STAGGER, 2 * STAGGER, 4 * STAGGER)  # Beyond the last, odometry would carry too badly.
_MOST_PER_SECOND = 50  # Observations after merging. Each takes a millisecond or two.
_FAST_SHARE = 0.45  # Of a window. With the shortest, a stream at 20 Hz with some jitter is not merged.
_LONGEST_INTERVAL = 1.0  # Seconds. A gap counts as no more, so that a fast stream is soon merged again after it.
_HEARD_LATELY = SECOND  # A stream that has been silent for longer has left the crowd.
_PACES_SAVED = 100  # The latest so many. A stream that has been out of sight for longer is not being merged.


class Stream(NamedTuple):
    """Observations that may be merged with each other."""

    source: str
    landmark: str


class Crowd:
    """The paces of all streams of fixes, or of sightings. The two are apart, so that tags do not delay GNSS."""

    def __init__(self) -> None:
        self._paces: dict[Stream, Pace] = {}  # The one that was heard last is last.
        self._counted_in = -1  # Counts the shortest windows.
        self.window = WINDOW
        self.size = 1  # The streams that are merged in windows longer than the shortest, and at least 1.

    @property
    def ending_together(self) -> float:
        """How many windows end at one time, on average."""
        return max(self.size * STAGGER / self.window, 1.0) if self.window > WINDOW else 1.0

    def hear(self, stream: Stream, stamp: int) -> tuple[float, bool]:
        """Returns the seconds that the message stands for, and whether it is later than the stream's others."""
        pace = self._paces.get(stream)
        interval = abs(stamp - pace.stamp) / SECOND if pace else FIRST_INTERVAL
        if pace and stamp < pace.stamp:
            return min(interval, pace.interval), False
        usual = ((pace.interval if pace else _LONGEST_INTERVAL) + min(interval, _LONGEST_INTERVAL)) / 2
        self._paces.pop(stream, None)
        self._paces[stream] = Pace(stamp, usual)
        if stamp // WINDOW != self._counted_in:
            self._count(stamp)
        return interval, True

    def is_fast(self, stream: Stream) -> bool:
        return _is_fast(self._paces[stream].interval, self.window)

    def share_a_window(self, stream: Stream, first: int, later: int) -> bool:
        """Whether a window that began at the first stamp reaches to the later one."""
        if self.window == WINDOW:
            return later - first < WINDOW
        phase = zlib.crc32('\n'.join(stream).encode(errors='replace')) * STAGGER
        return (first + phase) // self.window == (later + phase) // self.window

    def latest_paces(self) -> list[tuple[Stream, Pace]]:
        return heapq.nlargest(_PACES_SAVED, self._paces.items(), key=lambda item: item[1].stamp)

    def restore(self, paces: Mapping[Stream, Pace]) -> None:
        self._paces = dict(sorted(paces.items(), key=lambda item: item[1].stamp))

    def _count(self, now: int) -> None:
        """Takes the shortest window that leaves few enough observations."""
        self._counted_in = now // WINDOW
        lately = takewhile(lambda pace: now - pace.stamp < _HEARD_LATELY, reversed(self._paces.values()))
        intervals = [pace.interval for pace in lately]
        fitting = (window for window in _LENGTHS if _rate(intervals, window) <= _MOST_PER_SECOND)
        self.window = next(fitting, _LENGTHS[-1])
        self.size = max(sum(_is_fast(one, self.window) for one in intervals), 1) if self.window > WINDOW else 1


def _rate(intervals: list[float], window: int) -> float:
    """Observations a second that are left of streams at these intervals."""
    return sum(SECOND / window if _is_fast(interval, window) else 1 / interval for interval in intervals)


def _is_fast(interval: float, window: int) -> bool:
    return interval <= _FAST_SHARE * window / SECOND
