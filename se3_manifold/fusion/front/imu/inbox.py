"""Holds an IMU's samples until the leader has reached their stamps. So an IMU never decides whether time has jumped."""

from collections import deque
from collections.abc import Iterator

from se3_manifold.fusion.readings import NO_STAMP, OTHER_CLOCK, SECOND, Dropped, Reading
from se3_manifold.fusion.status import Notices, SourceStatus
from se3_manifold.fusion.timeline import Timeline

_MOST_WAITING = 4000  # Samples: ten seconds at 400 Hz. It bounds memory while the odometry is silent.
_LOOK_AHEAD = SECOND // 4  # A sample this far ahead of the leader is on its clock, and need not wait.
_NAMED_AFTER = 2 * SECOND  # When a clock is set, the leader's stamps follow the IMU's within this time.


class Inbox:
    """A sample is counted as used when it comes, and counted again if it has to be dropped after all."""

    def __init__(self, name: str, status: SourceStatus, notices: Notices) -> None:
        self._name, self._status, self._notices = name, status, notices
        self._waiting: deque[Reading] = deque()
        self.last = NO_STAMP  # The map time of the latest sample that was passed on.
        self._off_clock_since = NO_STAMP  # The horizon since which all stamps have been far from it.

    def add(self, reading: Reading) -> None:
        waiting = self._waiting
        if waiting and reading.stamp == waiting[-1].stamp:
            raise Dropped('duplicate')
        while waiting and waiting[-1].stamp > reading.stamp:  # A stray stamp must not hold up those that follow.
            waiting.pop()
            self._drop('out_of_order')
        if len(waiting) >= _MOST_WAITING:
            waiting.popleft()
            self._drop('no_odometry')
        waiting.append(reading)
        self._status.verdicts['used'] += 1

    def take(self, timeline: Timeline, horizon: int, leader: str) -> Iterator[tuple[int, Reading]]:
        """The samples that are due, in order, each with its map time."""
        waiting = self._waiting
        while waiting:
            time = timeline.time_of_recent(waiting[0].stamp, horizon)
            # After a long gap in the odometry, old samples are followed by new ones.
            is_old = time < horizon - OTHER_CLOCK and abs(waiting[-1].stamp + timeline.offset - horizon) > OTHER_CLOCK
            if time == NO_STAMP or is_old or time > horizon + OTHER_CLOCK:
                if not self._gives_up_on(waiting[0].stamp + timeline.offset - horizon, horizon, leader):
                    return
                waiting.popleft()
                continue
            self._off_clock_since = NO_STAMP
            if time > horizon + _LOOK_AHEAD:
                return
            reading = waiting.popleft()
            if time > self.last:
                self.last = time
                yield time, reading
            else:
                self._drop('duplicate' if time == self.last else 'out_of_order')

    def _gives_up_on(self, apart: int, horizon: int, leader: str) -> bool:
        """Counts a sample that is so far from the horizon as dropped, unless the leader may be about to follow it."""
        if self._off_clock_since == NO_STAMP:
            self._off_clock_since = horizon
        if horizon - self._off_clock_since >= _NAMED_AFTER:
            advice = (
                f'Its stamps are {apart / SECOND:+.0f} s from those of {leader}. Put both on one clock, or set'
                ' `time_offset`.'
            )
            self._notices.note_drop(self._name, Dropped('other_clock', advice))
            self._drop('other_clock')
        elif apart < 0:
            self._drop('out_of_order')
        else:
            return False
        return True

    def _drop(self, reason: str) -> None:
        self._status.verdicts['used'] -= 1
        self._status.verdicts[reason] += 1
