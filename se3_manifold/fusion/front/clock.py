"""Tells a stray stamp from a real gap, and a late message from a clock that has started again.

One message cannot say which it is. So a doubtful one is held, and those after it decide.
"""

from collections import defaultdict
from typing import NamedTuple

from se3_manifold.fusion.front.odometry import OdometrySource
from se3_manifold.fusion.readings import OTHER_CLOCK, SECOND, Dropped, Reading

_STRAY_PERIODS = 5  # A stamp this many periods from the last is more than a few lost or reordered messages.
_LEAST_AHEAD = SECOND // 10  # A fast source's stamps may leap this far when its driver is held up.
_ARRIVAL_MARGIN = 2  # Stamps may run this many times as fast as arrivals, as when a queue drains.
_LEAST_BEHIND = SECOND  # Messages are reordered, and clocks are slewed, by less than this.
_LONG_GAP = 2 * OTHER_CLOCK  # It takes more to believe a gap this long. A shorter one may be a slow source's period.
_MESSAGES_TO_CONFIRM_GAP, _MESSAGES_TO_CONFIRM_LONG_GAP = 2, 10
# A rewind costs the map, so the leader must go on from the earlier time for this many stamps and this long.
_STAMPS_TO_CONFIRM_REWIND, _TIME_TO_CONFIRM_REWIND = 5, SECOND
_MOST_HELD = 1000  # Messages. It bounds memory: with so many held, time is taken to have gone back.


class Held(NamedTuple):
    """A message that may yet be used."""

    source: str
    reading: Reading
    now: int
    reason: str  # What it is counted under meanwhile.


def is_far_ahead(odometry: OdometrySource, stamp: int, now: int) -> bool:
    """Further than the source's rate, or the time since its last message arrived, explains."""
    usual = max(_STRAY_PERIODS * odometry.period, _LEAST_AHEAD) if odometry.period else _LONG_GAP
    return odometry.accepted > 0 and stamp - odometry.last > usual + _ARRIVAL_MARGIN * max(now - odometry.arrival, 0)


def is_far_behind(odometry: OdometrySource, stamp: int) -> bool:
    return odometry.last - stamp > max(_LEAST_BEHIND, _STRAY_PERIODS * odometry.period)


def check_same_clock(odometry: OdometrySource, stamp: int, now: int, leader: OdometrySource, horizon: int) -> None:
    """Raises Dropped if the stamp is far from those of a leader that is running, unless it may be a rewind."""
    apart = stamp - horizon
    leader_runs = leader.accepted and now - leader.arrival < OTHER_CLOCK
    if leader_runs and abs(apart) > OTHER_CLOCK and not (odometry.accepted and is_far_behind(odometry, stamp)):
        raise Dropped(
            'other_clock',
            f'Its stamps are {apart / SECOND:+.0f} s from those of {leader.name}. Put both on one clock, or set'
            ' `time_offset`.',
        )


class ClockWatch:
    """The evidence, on one map, that time has jumped."""

    def __init__(self) -> None:
        self.ahead: defaultdict[str, list[Held]] = defaultdict(list)  # By odometry: far ahead of its track.
        self.behind: list[Held] = []  # Of any source: all that came since time seemed to go back.
        self.clock_went_back = False

    @property
    def suspects_rewind(self) -> bool:
        return self.clock_went_back or bool(self.behind)

    def watch_clock(self, before: int, now: int, horizon: int) -> None:
        """A step back of the node's clock counts if the stamps were on that clock, and have not gone back already."""
        if now < before - _LEAST_BEHIND:
            self.clock_went_back = abs(horizon - before) < OTHER_CLOCK and now < horizon - _LEAST_BEHIND

    def confirms_gap(self, odometry: OdometrySource) -> bool:
        ahead = self.ahead[odometry.name]
        is_long = ahead[0].reading.stamp - odometry.last >= _LONG_GAP
        return len(ahead) >= (_MESSAGES_TO_CONFIRM_LONG_GAP if is_long else _MESSAGES_TO_CONFIRM_GAP)

    def confirms_rewind(self, leader: str, little_to_lose: bool) -> bool:
        """With `little_to_lose`, two different stamps of the leader are enough."""
        if len(self.behind) >= _MOST_HELD:
            return True
        stamps = [held.reading.stamp for held in self.behind if held.source == leader]
        if little_to_lose:
            return len(set(stamps)) > 1
        return len(set(stamps)) >= _STAMPS_TO_CONFIRM_REWIND and stamps[-1] - stamps[0] >= _TIME_TO_CONFIRM_REWIND

    def dismiss_rewind(self) -> list[Held]:
        """Time runs on after all. Returns what was held."""
        held, self.behind, self.clock_went_back = self.behind, [], False
        return held
