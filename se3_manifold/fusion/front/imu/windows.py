"""Half a second of an IMU's samples, and of the odometry beside them. The checks work on these."""

import math
from typing import NamedTuple

import numpy as np

from se3_manifold.fusion.front.odometry import OdometrySource
from se3_manifold.fusion.readings import IDENTITY, SECOND, ImuValues
from se3_manifold.geometry import pose_ops
from se3_manifold.geometry.arrays import Array

WINDOW = SECOND // 2  # Long enough to average vibration out, and short enough for the motion to be steady.
_LARGEST_FORCE = 2000.0  # m/s², summed over the axes. No accelerometer on a robot reads 200 g.
_UNCHANGED = 1e-9  # Metres, or parts of a quaternion: what rounding leaves of no motion at all.
_UNIT_LENGTH = (0.5, 2.0)  # A quaternion whose squared length is outside this is no orientation.


class Window(NamedTuple):
    """In the base's axes, and in the units of the messages."""

    start: int
    end: int
    turn: float | None  # About the base's z. None if the gyro has not measured all of it.
    is_frozen: bool  # The gyro has repeated one value, for some of the time.
    force: Array | None  # The accelerometer's mean, and its mean with a weight that rises from 0 to 2.
    late_force: Array | None
    orientation: Array | None  # world_T_base, on average. None if the messages have none.
    is_unchanged: bool  # All the orientations were the same, to the bit.
    last: ImuValues
    rate_change: float  # From its first sample to its last.

    @property
    def seconds(self) -> float:
        return (self.end - self.start) / SECOND

    @property
    def middle(self) -> int:
        return (self.start + self.end) // 2


class Driven(NamedTuple):
    """What the leading odometry says of one window."""

    turn: float | None  # Radians about the base's z. None if it does not measure that.
    turn_variance: float
    motion: Array  # Of the base.
    shift_variance: float  # m².

    @property
    def stands(self) -> bool:
        return bool(np.abs(self.motion[:6]).max() < _UNCHANGED)

    @classmethod
    def over(cls, window: Window, odometry: OdometrySource) -> 'Driven | None':
        """None where it has a gap, over which it knows at most the whole motion."""
        track = odometry.track
        if not max(track.first, odometry.measured_since) <= window.start < window.end <= track.last:
            return None
        steps = (track.step_at(stamp) for stamp in (window.start, window.middle, window.end))
        if any(end - start > odometry.silence_limit for start, end, _ in steps):
            return None
        motion, parts = track.parts(window.start, window.end)
        of_turn = parts[:, -1, -1]
        turn = None if of_turn[-1] > of_turn[:-1].sum() else float(pose_ops.log(motion, 6)[5])
        return cls(turn, float(of_turn.sum()), motion, float(parts[:-1, 0, 0].sum()))


class WindowSum:
    """Gathers one window. It runs for every sample, so it uses plain floats."""

    def __init__(self, start: int) -> None:
        self.start = start
        self.turn: float | None = 0.0  # These two are as in Window.
        self.is_frozen = False
        self._force = self._moment = (0.0, 0.0, 0.0)
        self._quaternion = (0.0, 0.0, 0.0, 0.0)
        self._first: tuple[float, ...] | None = None  # Its first orientation.
        self._is_unchanged = True
        self._forces = self._orientations = self._count = 0
        self._times = 0.0
        self._first_rates: tuple[float, ...] = ()

    def add(self, time: int, values: ImuValues) -> None:
        qx, qy, qz, qw, _, _, _, x, y, z = values[:10]
        self._count += 1
        if not (self._first_rates or values.rate_x_variance < 0):
            self._first_rates = values[4:7]
        if abs(x) + abs(y) + abs(z) < _LARGEST_FORCE and not values.force_variance < 0:
            (fx, fy, fz), (mx, my, mz), since = self._force, self._moment, float(time - self.start)
            self._force, self._moment = (fx + x, fy + y, fz + z), (mx + x * since, my + y * since, mz + z * since)
            self._forces, self._times = self._forces + 1, self._times + since
        if _UNIT_LENGTH[0] < qx * qx + qy * qy + qz * qz + qw * qw < _UNIT_LENGTH[1] and not values.roll_variance < 0:
            sx, sy, sz, sw = self._quaternion
            sign = math.copysign(1.0, qx * sx + qy * sy + qz * sz + qw * sw)
            self._quaternion = sx + sign * qx, sy + sign * qy, sz + sign * qz, sw + sign * qw
            self._orientations += 1
            self._first = self._first or (qx, qy, qz, qw)
            self._is_unchanged &= self._first == (qx, qy, qz, qw)

    def close(self, end: int, last: ImuValues, base_T_sensor: Array) -> Window:
        """A field that most samples lack is absent."""
        force = late_force = orientation = None
        if 2 * self._forces > self._count and self._times > 0:
            rotation = pose_ops.to_fixed_axes(base_T_sensor, 6)[:3, :3]
            force, late_force = rotation @ self._force / self._forces, rotation @ self._moment / self._times
        if 2 * self._orientations > self._count:
            world_T_sensor = np.append(IDENTITY[:3], np.divide(self._quaternion, math.hypot(*self._quaternion)))
            orientation = pose_ops.compose(world_T_sensor, pose_ops.inverse(base_T_sensor))
            orientation[:3] = 0.0
        change = 0.0 if self.turn is None or not self._first_rates else math.dist(self._first_rates, last[4:7])
        return Window(
            self.start, end, self.turn, self.is_frozen, force, late_force, orientation, self._is_unchanged, last, change
        )
