"""Tells an odometry's real motion from a jump or a restart, by how fast the robot has lately been."""

import math

from se3_manifold.fusion.readings import extent_of
from se3_manifold.geometry.arrays import Array

_PEAK_MEMORY = 30.0  # Seconds over which a peak fades, so that a short stop does not erase it.
_LEAST_KEPT = 0.9  # The share of a peak that outlasts one step, however long the step is.
_SPEED_MARGIN = 3.0  # Times the recent peak: no robot speeds up more within a step.

# A jump.
_MAX_ACCELERATION = 20.0  # m/s²: 2 g.
_ACCELERATION_TIME = 1.0  # Seconds. Nothing keeps up 2 g for longer.
_FIRST_SPEED = 100.0  # m/s. It is allowed until a speed has been seen.
_ANY_TURN_RATE = 2 * math.pi  # rad/s. A robot may start to turn this fast from rest.
_FREE_SHIFT, _FREE_TURN = 0.5, 0.5  # Metres and radians. A scan matcher corrects itself by so much.
_JUMPS_TO_BELIEVE = 3  # This many in a row are real motion: the robot is faster than it was.
_NEVER_REAL_SPEED = 1000.0  # m/s. A step this fast is a jump, however often it comes.

# A restart at zero. Lengths are metres plus radians.
_LEAST_RESTART = 0.05  # A smaller drop is noise, and harmless as motion.
_NEAR_ZERO = 0.25  # The share of the step that may be left between the new pose and zero.
_REACH_MARGIN = 1.5  # Times what the recent peak covers in the step: how far from zero the robot may be by now.
_REACH_AT_REST = 1e-3  # The same for a standing robot, whose first pose may be rounded.
_REACH_AFTER_GAP = 1.0  # Over a gap the robot may have started, and driven some way from where its odometry restarted.

# A step over a jump of the clock. Lengths are metres plus radians.
_FOLLOW_MARGIN, _LEAST_FOLLOW = 2.0, 0.05  # It follows on within this many times the recent peak, plus this length.
_TELLING_RATIO = 3.0  # A gap shows in the poses if the robot would have gone this many times as far.

# A step that was not measured. Its standard deviations are a least one, plus what the robot covers in its time.
_LEAST_SHIFT, _LEAST_TURN = 0.1, 0.05  # Metres and radians: the step itself was lost.
_ASSUMED_SPEED, _ASSUMED_TURN_RATE = 1.0, 0.5  # m/s and rad/s. Even a robot that stood may have been moved.
_MOST_SHIFT, _MOST_TURN = 100.0, 1.5  # Metres and radians. Wider ones would say no more, and would cost digits.


class MotionLimits:
    """One odometry's recent peak speed in m/s and turn rate in rad/s, and what those make plausible."""

    def __init__(self, speed: float = 0.0, turn_rate: float = 0.0) -> None:
        self.speed, self.turn_rate = speed, turn_rate
        self._latest_pace, self._jumps_in_a_row = 0.0, 0

    def note_motion(self, distance: float, turn: float, seconds: float) -> None:
        kept = max(1 - seconds / _PEAK_MEMORY, _LEAST_KEPT)
        self.speed = max(distance / seconds, self.speed * kept)
        self.turn_rate = max(turn / seconds, self.turn_rate * kept)
        self._latest_pace = (distance + turn) / seconds

    def reach(self, seconds: float) -> float:
        """The longest step, in metres plus radians, that is like the recent ones."""
        return _FOLLOW_MARGIN * (self.speed + self.turn_rate) * seconds + _LEAST_FOLLOW

    def would_leave_reach(self, seconds: float, gap_seconds: float) -> bool:
        return self._latest_pace * gap_seconds > _TELLING_RATIO * self.reach(seconds)

    def restarted_at_zero(self, pose: Array, travel: float, seconds: float) -> bool:
        """Whether a step of `travel`, with no gap, is too long for motion and ends near zero."""
        if not self._is_long(travel, seconds):
            return False
        reach = _REACH_MARGIN * (self.speed + self.turn_rate) * seconds + _REACH_AT_REST
        return sum(extent_of(pose)) < min(_NEAR_ZERO * travel, reach)

    def may_have_restarted(self, pose: Array, travel: float, seconds: float, period: float) -> bool:
        """Whether a step over a gap is longer than a usual one of `period` seconds, and ends within reach of zero."""
        reach = max(_REACH_MARGIN * (self.speed + self.turn_rate) * seconds, _REACH_AFTER_GAP)
        return self._is_long(travel, period) and extent_of(pose)[0] < reach

    def range_in(self, seconds: float) -> tuple[float, float]:
        """Metres and radians that the robot may well cover in this time."""
        return max(self.speed, _ASSUMED_SPEED) * seconds, max(self.turn_rate, _ASSUMED_TURN_RATE) * seconds

    def judge_jump(self, distance: float, turn: float, seconds: float, speed_is_known: bool) -> bool:
        """Whether the step is a jump. Call it once for each step, since it counts jumps in a row."""
        speed = self._plausible_speed(seconds) if speed_is_known else _FIRST_SPEED
        turn_rate = max(_SPEED_MARGIN * self.turn_rate, _ANY_TURN_RATE)
        if distance <= _FREE_SHIFT + speed * seconds and turn <= _FREE_TURN + turn_rate * seconds:
            self._jumps_in_a_row = 0
            return False
        self._jumps_in_a_row += 1
        return self._jumps_in_a_row < _JUMPS_TO_BELIEVE or distance > _NEVER_REAL_SPEED * seconds

    def unmeasured_stddevs(self, seconds: float) -> tuple[float, float]:
        """Metres and radians by which the robot may have moved in a time that the odometry did not measure."""
        shift, turn = self.range_in(seconds)
        return min(_LEAST_SHIFT + shift, _MOST_SHIFT), min(_LEAST_TURN + turn, _MOST_TURN)

    def _is_long(self, travel: float, seconds: float) -> bool:
        return travel > _SPEED_MARGIN * (self.speed + self.turn_rate) * seconds + _LEAST_RESTART

    def _plausible_speed(self, seconds: float) -> float:
        return _SPEED_MARGIN * self.speed + _MAX_ACCELERATION * min(seconds, _ACCELERATION_TIME)
