"""Follows an odometry's twist wherever its pose does not say how the robot moves.

A pose that is repeated bit for bit belongs to a standing robot, or is coarse, slow or never filled in. So while the
twist clearly shows motion, it carries the pose on. A pose that then changes has the last word, and only one that
stays away is called frozen. The two Twist messages count as frozen from the start.
"""

import math
from typing import NamedTuple

import numpy as np

from se3_manifold.fusion.exchange import TwistState
from se3_manifold.fusion.front.twists import Twist, TwistReader, covariance_between, motion_between
from se3_manifold.fusion.readings import IDENTITY, Dropped, Reading, extent_of
from se3_manifold.geometry import pose_ops
from se3_manifold.geometry.arrays import Array

# A twist shows motion once it has led further than a standing robot's bias and noise would. Pairs are for the
# position and the rotation.
_BIAS_SPEED, _BIAS_TURN_RATE = 0.025, 0.05  # m/s and rad/s.
_LARGEST_BIAS = np.array([_BIAS_SPEED, _BIAS_TURN_RATE])
_LEAST_MOTION = 0.1  # Metres, or radians. It is also the size of the step that makes up for the wait.
_NOISE_SIGMAS = 6.0  # A standing robot's twist is tested millions of times a day.
_NOISE_SAMPLES = 50  # The noise is a running mean over so many messages.
_STOP_TIME = 1.0  # Seconds. A twist that has shown no motion for so long is no longer followed.

# A pose is frozen once the twist has led this far from it, and for longer than any slow pose waits.
_FROZEN_TRAVEL = 1.0  # Metres plus radians: more than any rounding.
_FROZEN_TIME, _HOLD_MARGIN = 3.0, 3.0  # Seconds, and times the longest wait after which this pose has caught up.
_CAUGHT_UP = 0.5  # A pose that moves by less than this share of what the twist showed has missed that motion.
_AT_REST = np.zeros(6)


class TwistStep(NamedTuple):
    """A step that comes from the twist."""

    motion: Array
    pose: Array  # Where it ends, in the odometry's frame.
    covariance: Array  # Of the velocity over the step.
    unmeasured: int  # As in Twist.


class _MotionTest:
    """Tells a twist that shows motion from a standing robot's. It is a cumulative sum test."""

    def __init__(self) -> None:
        self._is_moving = False
        self._noise, self._samples = np.zeros(2), 0  # The velocity's variance.
        self._change = np.zeros(2)
        self._motion, self._seconds, self._squares = IDENTITY, 0.0, 0.0  # Sums over the steps under test.

    @property
    def has_evidence(self) -> bool:
        return self._seconds > 0

    def add(self, motion: Array, change: Array, seconds: float, turn_counts: bool) -> Array | None:
        """Takes a step, and the change of velocity over it. Returns the motion that is now to be believed, if any."""
        self._note_noise(change)
        self._motion = pose_ops.compose(self._motion, motion)
        self._seconds, self._squares = self._seconds + seconds, self._squares + seconds**2
        beyond_bias = (np.array(extent_of(self._motion)) - _LARGEST_BIAS * self._seconds) * (1, turn_counts)
        noise = _NOISE_SIGMAS * np.sqrt(self._noise * self._squares)
        if self._is_moving:
            if self._seconds >= _STOP_TIME:
                self._is_moving = bool((beyond_bias > noise).any())
                self._restart()
            return motion
        self._is_moving = bool((beyond_bias > np.maximum(noise, _LEAST_MOTION)).any())
        believed = self._motion if self._is_moving else None
        if self._is_moving or beyond_bias.max() <= 0:
            self._restart()
        return believed

    def _note_noise(self, change: Array) -> None:
        """Of two changes in a row the smaller counts, since a start or a stop is no noise."""
        squares = np.square(change).reshape(2, 3).sum(axis=1)
        self._samples = min(self._samples + 1, _NOISE_SAMPLES)
        self._noise += (np.minimum(squares, self._change) - self._noise) / self._samples
        self._change = squares

    def _restart(self) -> None:
        self._motion, self._seconds, self._squares = IDENTITY, 0.0, 0.0


class HeldPose:
    """Watches one odometry for a pose that stays as it is. Give `step` every message that is accepted."""

    def __init__(self, used_axes: list[bool], has_pose: bool) -> None:
        self._reader = TwistReader(used_axes)
        self._has_pose, self.is_frozen = has_pose, not has_pose
        self._held = IDENTITY  # The pose that the messages repeat, while the twist carries it on.
        self._is_carried = self.is_frozen
        self._turns_alone = False  # Only the position is held, and the orientation is alive.
        self._values: tuple[float, ...] = ()  # Those of the latest message.
        self._latest: Reading | None = None
        self._before_hold: Reading | None = None  # The message before the first with this position.
        self._velocity: Array | None = None  # The latest message's, if it has been read.
        self._test: _MotionTest | None = None
        self._carried_seconds = self._longest_wait = 0.0

    def check(self, reading: Reading) -> None:
        """Call it while the pose is frozen. Raises Dropped if the message's twist is needed, and cannot be used."""
        if reading.values == self._values or not self._values:
            self._reader.read(reading)

    def repeats(self, reading: Reading) -> bool:
        """Whether the message's pose is the frozen one."""
        return self.is_frozen and reading.values[:3] == self._values[:3]

    def moves_as_before(self, reading: Reading, share: float) -> bool:
        """Whether its twist is the latest one, give or take this share of that and a standing robot's bias."""
        before = self._latest_velocity()
        change = np.abs(self._read(reading).velocity - before).sum()
        return bool(change <= share * np.abs(before).sum() + _LARGEST_BIAS.sum())

    @property
    def stands(self) -> bool:
        return bool(np.abs(self._latest_velocity()).sum() <= _LARGEST_BIAS.sum())

    def start(self, reading: Reading) -> None:
        """Takes the first message."""
        self._latest, self._values = reading, reading.values
        if not reading.has_orientation:
            self.is_frozen = self._is_carried = True

    def step(self, reading: Reading, pose: Array, before: Array, seconds: float) -> TwistStep | None:
        """The step from the pose `before` to this message, or None if the message's `pose` is to be taken."""
        values, latest = reading.values, self._latest
        if not self._is_carried and values[:3] != self._values[:3] and (values[6] or reading.has_orientation):
            self._latest, self._before_hold, self._values = reading, latest, values
            self._test = self._velocity = None
            return None
        if (
            not (self._is_carried or (self._test and self._test.has_evidence))
            and reading.has_orientation
            and self._is_idle(reading)
        ):
            self._latest, self._values, self._velocity = reading, values, None
            return None
        earlier, twist = self._latest_velocity(), self._read(reading)
        motion = self._follow(reading, pose, before, earlier, twist.velocity, seconds)
        self._latest, self._values, self._velocity = reading, values, twist.velocity
        if motion is None:
            return None
        covariance = covariance_between(earlier, twist.velocity, reading.twist_covariance)
        end = pose_ops.compose(before, motion) if self._is_carried else pose
        return TwistStep(motion, end, covariance, 0 if self._turns_alone else twist.unmeasured)

    def state(self) -> TwistState | None:
        if not self._is_carried:
            return None
        velocity, has_turned = self._latest_velocity(), self._reader.has_turned
        return TwistState(velocity, self._values, self._held, self.is_frozen, self._turns_alone, has_turned)

    def restore(self, state: TwistState) -> None:
        self._velocity, self._values, self._held, self.is_frozen, self._turns_alone, self._reader.has_turned = state
        self._is_carried = True

    def _is_idle(self, reading: Reading) -> bool:
        """Whether the twist is within a standing robot's bias, or was live and has stalled with the pose."""
        velocity, latest, earlier = reading.velocity(), self._latest, self._before_hold
        if math.hypot(*velocity[:3]) <= _BIAS_SPEED and math.hypot(*velocity[3:]) <= _BIAS_TURN_RATE:
            return True
        return bool(latest and earlier and velocity == latest.velocity() != earlier.velocity())

    def _read(self, reading: Reading) -> Twist:
        try:
            return self._reader.read(reading)
        except Dropped:
            return Twist(_AT_REST, 0)

    def _latest_velocity(self) -> Array:
        if self._velocity is not None:
            return self._velocity
        return self._read(self._latest).velocity if self._latest else _AT_REST

    def _follow(
        self, reading: Reading, pose: Array, before: Array, earlier: Array, later: Array, seconds: float
    ) -> Array | None:
        motion = motion_between(earlier, later, seconds)
        if not (self._has_pose and reading.has_orientation):
            self.is_frozen, self._is_carried, self._turns_alone = True, True, False
            return motion
        has_turned = reading.values[3:] != self._values[3:]
        if self._is_carried and (reading.values[:3] != self._values[:3] or (has_turned and not self._turns_alone)):
            return self._come_alive(pose, before, motion)
        self._turns_alone = has_turned or (self._turns_alone and (self._is_carried or self._test is not None))
        if not self.is_frozen:
            self._test = self._test or _MotionTest()
            believed = self._test.add(motion, later - earlier, seconds, turn_counts=not self._turns_alone)
            if believed is None and not self._is_carried:
                return None
            if not self._is_carried:
                self._is_carried, self._held, self._carried_seconds = True, pose, 0.0
            motion = IDENTITY if believed is None else believed
            self._carried_seconds += seconds * (believed is not None)
            self.is_frozen = self._has_waited_too_long(before)
        if self._turns_alone:
            motion = np.concatenate([motion[:3], pose_ops.between(before, pose)[3:]])
        return motion

    def _has_waited_too_long(self, carried: Array) -> bool:
        is_late = self._carried_seconds > max(_FROZEN_TIME, _HOLD_MARGIN * self._longest_wait)
        return is_late and sum(extent_of(pose_ops.between(self._held, carried))) > _FROZEN_TRAVEL

    def _come_alive(self, pose: Array, carried: Array, motion: Array) -> Array | None:
        """A pose that has caught up is taken. From any other, only the steps after this one count."""
        moved, shown = (math.fsum(extent_of(pose_ops.between(self._held, end))) for end in (pose, carried))
        has_caught_up, was_frozen = moved >= _CAUGHT_UP * shown, self.is_frozen
        if has_caught_up:
            self._longest_wait = max(self._longest_wait, self._carried_seconds)
        self.is_frozen = self._is_carried = self._turns_alone = False
        self._test, self._before_hold = None, self._latest
        return None if has_caught_up and not was_frozen else motion
