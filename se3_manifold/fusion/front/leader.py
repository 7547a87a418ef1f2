"""Which odometry leads. The fused pose is given at the leader's stamps, and carried along its track."""

from itertools import permutations
from typing import NamedTuple

from se3_manifold.fusion.front.odometry import OdometrySource
from se3_manifold.fusion.readings import SECOND

# The map starts where the odometry in `odom_frame` starts. Any other waits this long to see if there is one.
_START_WAIT = SECOND // 2


class _Heard(NamedTuple):
    """When one odometry last saw another make progress."""

    accepted: int  # The other's count of messages.
    stamp: int  # Its own stamp then.


class LeaderChoice:
    """The best-ranked odometry leads, of those that are not silent and have measured all since the horizon."""

    def __init__(self, odometries: list[OdometrySource], odom_frame: str) -> None:
        self._odometries, self._odom_frame = odometries, odom_frame
        self._heard: dict[tuple[str, str], _Heard] = {}
        self._quiet_before_restart: dict[tuple[str, str], int] = {}

    def note_restart(self) -> None:
        """Call it once the odometries are restored. The time for which the node was down is nobody's silence."""
        for one, other in permutations((each for each in self._odometries if each.has_track), 2):
            self._quiet_before_restart[one.name, other.name] = max(one.last - other.last, 0)

    def rank(self, odometry: OdometrySource) -> tuple[bool, int, str]:
        """Lower is better: one that reports in `odom_frame`, a twist that lacks fewer axes, the first by name."""
        return odometry.frame_id != self._odom_frame, odometry.axes_lacking, odometry.name

    def is_first_choice(self, odometry: OdometrySource) -> bool:
        """Whether it would lead if no odometry were silent."""
        return len(self._odometries) == 1 or all(
            self.rank(odometry) <= self.rank(other) for other in self._odometries if other.has_track
        )

    def judge_lead(self, candidate: OdometrySource, horizon: int, has_started: bool) -> bool:
        """Whether an odometry that has just passed the horizon leads. It also notes who was heard meanwhile."""
        if len(self._odometries) == 1:
            return True
        rivals = []
        for other in self._odometries:
            quiet = self._watch_quiet_time(candidate, other)
            if not other.has_track:
                if not has_started and quiet < _START_WAIT and candidate.frame_id != self._odom_frame:
                    return False
            elif other is not candidate and quiet + candidate.period <= other.silence_limit:
                rivals.append(other)
        if has_started:
            rivals = [other for other in rivals if other.measured_since <= horizon]
            if rivals and candidate.measured_since > horizon:
                return False
        return not any(self.rank(other) < self.rank(candidate) for other in rivals)

    def _watch_quiet_time(self, candidate: OdometrySource, other: OdometrySource) -> int:
        """It is measured on the candidate's own stamps, so that a source which is merely late is not silent."""
        heard = self._heard.get(pair := (candidate.name, other.name))
        if heard is None or heard.accepted != other.accepted:
            quiet = 0 if other.accepted else self._quiet_before_restart.get(pair, 0)
            heard = self._heard[pair] = _Heard(other.accepted, candidate.last - quiet)
        return candidate.last - heard.stamp
