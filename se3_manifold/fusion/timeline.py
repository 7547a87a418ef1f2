"""The map's own time, which only goes forward, and how the stamps of messages relate to it.

Map time equals the stamps until those jump. Each jump starts a stretch with an offset of its own. The tracks,
the graph and the state file know map time alone.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from se3_manifold.fusion.readings import NO_STAMP, SECOND, Dropped

JITTER = SECOND // 10  # Stamps and arrivals may be this far out when a driver is held up. A jump is larger.
_MOST_STRETCHES = 1000  # Years of daily restarts. It bounds the work when a driver's stamps keep jumping.


class Stretch(NamedTuple):
    """A span of map time over which the stamps ran on without a jump."""

    after: int  # Where the previous stretch ended.
    start: int  # Its first odometry message.
    offset: int  # Map time less the stamp.


class _Span(NamedTuple):
    """The first and the last stamp of a stretch."""

    first: int
    last: int
    stretch: Stretch


@dataclass(frozen=True)
class Timeline:
    """The stretches, oldest first. There are none before the map has started."""

    stretches: tuple[Stretch, ...] = ()

    @property
    def offset(self) -> int:
        """That of the present stretch."""
        return self.stretches[-1].offset if self.stretches else 0

    def extended(self, after: int, start: int, stamp: int) -> 'Timeline':
        """With a new stretch, in which `stamp` is the map time `start`."""
        return Timeline((*self.stretches[1 - _MOST_STRETCHES :], Stretch(after, start, start - stamp)))

    def time_of_recent(self, stamp: int, present: int) -> int:
        """The map time of a message's own stamp, which is probably close to the present. NO_STAMP if it has none."""
        time = stamp + self.offset
        if len(self.stretches) < 2 or self.stretches[-1].after <= time <= present + JITTER:
            return time
        # It may be on its way from before the jump, or come from a sensor whose clock has not jumped.
        options = [time if time > present else None, self._find(stamp, present)]
        if (unjumped := stamp + self.stretches[-2].offset) >= self.stretches[-1].after:
            options.append(unjumped)
        return min((one for one in options if one is not None), key=lambda one: abs(one - present), default=NO_STAMP)

    def showed(self, stamp: int, time: int) -> bool:
        """Whether the clock showed this stamp at the time that `time_of_past` gave. It may have jumped first."""
        return len(self.stretches) < 2 or bool(self.stamps_of(time) == stamp)

    def time_of_past(self, stamp: int, present: int) -> int:
        """The map time of a stamp that a closure names: in the latest stretch that covers it."""
        time = stamp + self.offset if len(self.stretches) < 2 else self._find(stamp, present)
        if time is None:
            raise Dropped('outside_history', 'It names a time at which the clock has never stood.')
        return time

    def stamps_of(self, times: Any) -> Any:
        """The stamp that a message had at a map time, or an array of them."""
        if not self.stretches:
            return times
        after, _, offsets = np.array(self.stretches).T
        return times - offsets[(np.searchsorted(after, times) - 1).clip(0)]

    def _find(self, stamp: int, present: int) -> int | None:
        ends = [stretch.after for stretch in self.stretches[1:]] + [present]
        spans = [
            _Span(one.start - one.offset, end - one.offset, one) for one, end in zip(self.stretches, ends, strict=True)
        ]
        for span in reversed(spans):
            if span.first <= stamp <= span.last:
                return stamp + span.stretch.offset
        below = max((span for span in spans if span.last < stamp), key=lambda span: span.last, default=None)
        if below is None:  # Only the first stretch has room before it.
            return stamp + self.stretches[0].offset if min(spans) is spans[0] else None
        end = below.last + below.stretch.offset
        later = [span for span in spans if span.first > stamp and span.stretch.start > end]
        if not later:
            return stamp + below.stretch.offset
        # The stamps leapt over it, so it lies in proportion between the two sides of that leap.
        above = min(later, key=lambda span: span.first)
        return end + (above.stretch.start - end) * (stamp - below.last) // (above.first - below.last)
