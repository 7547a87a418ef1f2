"""Tells a stray stamp from a real gap, and a late message from a clock that has started again.

One message cannot say which it is. So a doubtful one is held, and those after it decide.
"""

from typing import NamedTuple

from se3_manifold.fusion.feed import Feed
from se3_manifold.fusion.readings import SECOND, Reading

OTHER_CLOCK = 30 * SECOND
_MOST_HELD = 1000


class Held(NamedTuple):
    source: str
    reading: Reading
    now: int
    reason: str  # What it is counted under meanwhile.


def is_far_ahead(feed: Feed, stamp: int, now: int) -> bool:
    """Further than the source's rate, or the time since its last message arrived, explains."""
    usual = max(5 * feed.period, SECOND // 10) if feed.period else 2 * OTHER_CLOCK
    return feed.accepted > 0 and stamp - feed.last > usual + 2 * max(now - feed.arrival, 0)


def is_far_behind(feed: Feed, stamp: int) -> bool:
    return feed.last - stamp > max(SECOND, 5 * feed.period)


def confirms_gap(feed: Feed, ahead: list[Held]) -> bool:
    return len(ahead) >= (2 if ahead[0].reading.stamp - feed.last < 2 * OTHER_CLOCK else 10)


def confirms_rewind(leader: str, behind: list[Held], little_to_lose: bool) -> bool:
    stamps = [held.reading.stamp for held in behind if held.source == leader]
    if len(behind) >= _MOST_HELD or len(set(stamps)) < 2:
        return len(behind) >= _MOST_HELD
    return little_to_lose or (len(set(stamps)) >= 5 and stamps[-1] - stamps[0] >= SECOND)
