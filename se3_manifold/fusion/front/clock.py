"""Tells a stray stamp from a gap, and both from a clock that has been set forward or back.

One message cannot say which it is. So a doubtful one is held, and those after it decide.
"""

from collections import deque
from typing import NamedTuple

from se3_manifold.fusion.exchange import QUEUE_LIMIT
from se3_manifold.fusion.front.odometry import UNKNOWN_DOWNTIME, OdometrySource
from se3_manifold.fusion.readings import DAY, OTHER_CLOCK, SECOND, Dropped, Reading
from se3_manifold.fusion.timeline import JITTER

_STRAY_PERIODS = 5  # A stamp this many periods from the last is more than a few lost or reordered messages.
_ARRIVAL_MARGIN = 2  # Stamps may run this many times as fast as arrivals, as when a queue drains.
_LEAST_JUMP = SECOND  # Messages are reordered, and clocks are slewed, by less than this.
_LONG_GAP = 2 * OTHER_CLOCK  # It takes more to believe a gap this long. A shorter one may be a slow source's period.
_MESSAGES_TO_CONFIRM_GAP, _MESSAGES_TO_CONFIRM_LONG_GAP = 2, 10
# Time has gone back once the leader has gone on from the earlier time for this many stamps and this long.
_STAMPS_TO_CONFIRM_REWIND, _TIME_TO_CONFIRM_REWIND = 5, SECOND
_STAMPS_TO_CONFIRM_STEP = 3  # Fewer do if the map stays, and the poses follow on from the last one.
_TIME_TO_REPLACE_LEADER = 5 * SECOND  # With the leader silent for so long, another odometry's word is taken.
# A longer gap counts as this long. It would add no doubt, and a clock that starts in 1970 at every other
# boot would soon overflow the map's time.
_LONGEST_GAP = DAY


class Held(NamedTuple):
    """A message that may yet be used."""

    source: str
    reading: Reading
    now: int
    reason: str  # What it is counted under meanwhile.


class Run(NamedTuple):
    """One odometry's held messages, whose stamps increase."""

    messages: deque[Held]
    elapsed: int  # `ClockWatch.elapsed` at the first of them.

    @property
    def first(self) -> Reading:
        return self.messages[0].reading

    @property
    def last(self) -> Reading:
        return self.messages[-1].reading


def is_far_ahead(odometry: OdometrySource, time: int, now: int) -> bool:
    """Further than the source's rate, or the time since its last message arrived, explains."""
    usual = max(_STRAY_PERIODS * odometry.period, JITTER) if odometry.period else _LONG_GAP
    return odometry.accepted > 0 and time - odometry.last > usual + _ARRIVAL_MARGIN * max(now - odometry.arrival, 0)


class ClockWatch:
    """The evidence, on one map, that time has jumped."""

    def __init__(self, keeps_map: bool) -> None:
        """With `keeps_map`, time that goes back costs nothing, so a smaller step is followed, and sooner."""
        self.keeps_map, self._least_step_back = keeps_map, JITTER if keeps_map else _LEAST_JUMP
        # By odometry: messages that are far ahead of its track, and far behind it.
        self.ahead: dict[str, Run] = {}
        self.behind: dict[str, Run] = {}
        self.clock_went_back = False
        # Since the latest fused pose: how far the node's clock has gone forward, and the most that it did at once.
        self.passed = self._longest_tick = 0

    @property
    def suspects_rewind(self) -> bool:
        return self.clock_went_back or bool(self.behind)

    @property
    def elapsed(self) -> int:
        """The time that has surely passed since the latest fused pose. The longest tick may have been a jump."""
        return self.passed - self._longest_tick

    def tick(self, before: int, now: int, latest_stamp: int) -> None:
        """A step back of the node's clock counts if the stamps were on that clock, and have not gone back already."""
        if now > before:
            self.passed, self._longest_tick = self.passed + now - before, max(self._longest_tick, now - before)
        elif now < before - self._least_step_back:
            on_this_clock = abs(latest_stamp - before) < OTHER_CLOCK
            self.clock_went_back = on_this_clock and now < latest_stamp - self._least_step_back

    def time_runs_on(self) -> None:
        """The leader has given a fused pose."""
        self.passed = self._longest_tick = 0
        self.behind, self.clock_went_back = {}, False

    def hold(self, runs: dict[str, Run], held: Held) -> Run:
        """Adds a message to `ahead` or `behind`. One that does not follow on from the run replaces it."""
        run = runs.get(held.source)
        if run is None or held.reading.stamp < run.last.stamp:
            run = runs[held.source] = Run(deque([held], QUEUE_LIMIT), self.elapsed)
        elif held.reading.stamp > run.last.stamp:
            run.messages.append(held)
        return run

    def is_far_behind(self, odometry: OdometrySource, time: int) -> bool:
        if self.keeps_map and (self.clock_went_back or odometry.name in self.behind):
            return True
        return odometry.last - time > max(self._least_step_back, _STRAY_PERIODS * odometry.period)

    def is_early(self, time: int, horizon: int) -> bool:
        """Whether a measurement is so far ahead of the present that the clock may have been set forward."""
        return time - horizon - self.elapsed > _LEAST_JUMP

    def check_same_clock(self, odometry: OdometrySource, time: int, now: int, leader: OdometrySource) -> None:
        """Raises Dropped if the stamp is far from those of a leader that is running, unless it may be a rewind."""
        apart = time - leader.last
        leader_runs = leader.accepted and now - leader.arrival < OTHER_CLOCK
        may_be_rewind = odometry.accepted and time <= odometry.last
        if leader_runs and abs(apart) > OTHER_CLOCK and not may_be_rewind:
            raise Dropped(
                'other_clock',
                f'Its stamps are {apart / SECOND:+.0f} s from those of {leader.name}. Put both on one clock, or set'
                ' `time_offset`.',
            )

    def confirms_gap(self, run: Run, gap: int) -> bool:
        return len(run.messages) >= (_MESSAGES_TO_CONFIRM_LONG_GAP if gap >= _LONG_GAP else _MESSAGES_TO_CONFIRM_GAP)

    def confirms_rewind(self, odometry: OdometrySource, leader: OdometrySource, little_to_lose: bool) -> bool:
        """With `little_to_lose`, two different stamps are enough."""
        run = self.behind[odometry.name]
        count, span = len(run.messages), run.last.stamp - run.first.stamp
        if self.clock_went_back:
            return True
        if odometry is not leader and leader.accepted:
            return self.keeps_map and span >= _TIME_TO_REPLACE_LEADER
        if little_to_lose:
            return count > 1
        may_hurry = self.keeps_map and odometry is leader and count >= _STAMPS_TO_CONFIRM_STEP
        if may_hurry and (not leader.accepted or leader.follows_on(run.first, _whole_periods(leader, run.elapsed))):
            return True
        return count >= _STAMPS_TO_CONFIRM_REWIND and span >= _TIME_TO_CONFIRM_REWIND


def time_over_rewind(odometry: OdometrySource, run: Run) -> int:
    """How long it really was from the last message before time went back to the first one after."""
    real = _whole_periods(odometry, run.elapsed)
    return real if odometry.accepted or odometry.follows_on(run.first, real) else UNKNOWN_DOWNTIME


def time_over_gap(odometry: OdometrySource, reading: Reading, gap: int, elapsed: int) -> int:
    """How long a gap in the stamps really was. It is shorter if the clock was set forward.

    Then the odometry has moved as little as if no more than `elapsed` had passed. A robot that stands would do
    so in any gap, so only a long one counts for it.
    """
    real = _whole_periods(odometry, elapsed)
    if odometry.period and gap - real > max(_LEAST_JUMP, _STRAY_PERIODS * odometry.period):
        is_telling = gap - real > OTHER_CLOCK or odometry.would_have_left(real, gap)
        if is_telling and odometry.follows_on(reading, real):
            return real
    return min(gap, _LONGEST_GAP)


def _whole_periods(odometry: OdometrySource, elapsed: int) -> int:
    period = odometry.period or JITTER
    return (elapsed // period + 1) * period
