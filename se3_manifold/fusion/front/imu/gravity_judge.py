"""Finds which way is up: from the orientation if that is sound, and otherwise from the accelerometer."""

import math
from collections import Counter
from typing import NamedTuple

import numpy as np

from se3_manifold.fusion.exchange import Attitude
from se3_manifold.fusion.front.imu.faults import Fault
from se3_manifold.fusion.front.imu.windows import Driven, Window
from se3_manifold.fusion.readings import IDENTITY, UNUSED_VARIANCE
from se3_manifold.geometry import pose_ops
from se3_manifold.geometry.arrays import Array

_G = 9.81  # m/s².
_G_TOLERANCE = 0.2  # Gravity is recognised within this share of its size.
_REMOVED = 0.7  # m/s², and a share of the robot's own acceleration. What is left without gravity is smaller.
_WINDOWS_TO_AGREE = 4  # In a row. A bump or a fall is over sooner.
_STEEPEST_START = math.radians(55)  # No robot starts on such a slope, and a wrong mount is off by a quarter turn.
_FORCE_VARIANCE = 0.01**2  # rad². Vibration leaves this much of a tilt from a second of the accelerometer.
_UNEXPLAINED_SHARE = 0.3  # Of the robot's acceleration: what slip, skid and a late odometry leave of it.
_UNKNOWN_ACCELERATION = 1.0  # m/s², where the odometry has a gap.
# rad². A filter gives the tilt to a quarter of a degree at best, and to about a degree when it claims nothing.
_LEAST_VARIANCE, _USUAL_VARIANCE = 0.005**2, 0.015**2
_FILTER_SHARE = 0.5  # Of the robot's acceleration, which an IMU's own filter may take for gravity.
_LEAST_DISAGREEMENT, _DISAGREEMENT_SIGMAS = 0.1, 3.0  # Radians and standard deviations, between the two.
_UP = np.array([0.0, 0.0, 1.0])


class _Up(NamedTuple):
    """A unit vector in the base's axes, with the variance of its angle."""

    direction: Array
    variance: float


class GravityJudge:
    """Looks at each window together with the one before it."""

    def __init__(self) -> None:
        self.faults: list[Fault] = []  # Those that hold now.
        self.mount_fault: Fault | None = None  # It is set at once, before it has lasted long enough to be told.
        self.is_in_g = False
        self.believes_orientation = False
        self._was_upright = False  # The mount has been seen to be right, so the robot may now lie any way up.
        self._runs: Counter[Fault] = Counter()  # For how many windows in a row each has been seen.
        self._before: tuple[Window, Driven | None] | None = None

    def take(self, window: Window, driven: Driven | None, orientation: Array | None, arm: Array) -> Attitude | None:
        """`orientation` is the window's, unless that means nothing. `arm` is the IMU's position on the base."""
        before, self._before = self._before, (window, driven)
        if before is None or before[0].end != window.start:
            return None
        seen: list[Fault] = []
        acceleration, doubt = _acceleration(*before, window, driven, arm)
        of_force = self._up_by_force(before[0], window, acceleration, doubt, seen)
        of_orientation = None if orientation is None else _up_by_orientation(window, orientation, acceleration)
        self.believes_orientation = orientation is not None
        if of_force and of_orientation and _disagree(of_force, of_orientation, _tilted(before[0], window)):
            # Where the orientation is the upright one, it is the accelerometer that has the wrong sign.
            if of_force.direction[2] < 0 < of_orientation.direction[2] and not self._was_upright:
                of_force = None
            else:
                seen.append(Fault.OTHER_GRAVITY)
                of_orientation, self.believes_orientation = None, False
        up = of_orientation or of_force
        if up is None:
            seen.append(Fault.NO_GRAVITY)
        else:
            self._check_mount(up.direction, seen)
        self._runs = Counter({fault: self._runs[fault] + 1 for fault in seen})
        self.faults = [fault for fault, run in self._runs.items() if run >= _WINDOWS_TO_AGREE]
        if up is None or not self._was_upright:
            return None
        return Attitude(window.middle if of_orientation else window.start, _level_T_base(up.direction), up.variance)

    def _up_by_force(
        self, before: Window, window: Window, acceleration: Array, doubt: float, seen: list[Fault]
    ) -> _Up | None:
        """At the stamp between the two windows. The force is weighed as the second difference of positions is."""
        if before.late_force is None or window.force is None or window.late_force is None:
            return None
        force = (before.late_force + 2 * window.force - window.late_force) / 2
        size, own = float(np.linalg.norm(force)), float(np.linalg.norm(acceleration))
        is_removed = np.linalg.norm(force - acceleration) < _REMOVED * max(own, 1.0) or not size
        for unit in () if is_removed and not self.is_in_g else (1.0, _G):
            gravity = unit * force - acceleration
            length = float(np.linalg.norm(gravity))
            # A force of 1 m/s² that is not gravity is common. It is seldom as upright as gravity.
            is_g = abs(length / _G - 1) < _G_TOLERANCE and (unit == 1 or self._runs[Fault.GRAVITY_REMOVED] < 2)
            if is_g:
                self.is_in_g = unit != 1
                seen += [Fault.IN_G] * self.is_in_g
                return _Up(gravity / length, _FORCE_VARIANCE + (doubt + (length - _G) ** 2 / 4) / _G**2)
        seen.append(Fault.GRAVITY_REMOVED if size < _G / 2 else Fault.ODD_FORCE)
        return None

    def _check_mount(self, up: Array, seen: list[Fault]) -> None:
        self._was_upright |= bool(up[2] > math.cos(_STEEPEST_START))
        self.mount_fault = None
        if not self._was_upright:
            self.mount_fault = Fault.UPSIDE_DOWN if up[2] < -math.cos(_STEEPEST_START) else Fault.SIDEWAYS
            self.believes_orientation = False
            seen.append(self.mount_fault)


def _acceleration(
    before: Window, driven_before: Driven | None, window: Window, driven: Driven | None, arm: Array
) -> tuple[Array, float]:
    """The IMU's own by the odometry, between the two windows and in the base's axes, with its variance."""
    if driven_before is None or driven is None:
        return np.zeros(3), _UNKNOWN_ACCELERATION**2
    place = np.append(arm, IDENTITY[3:])
    arrival = (arm - pose_ops.between(driven_before.motion, place)[:3]) / before.seconds
    departure = (pose_ops.compose(driven.motion, place)[:3] - arm) / window.seconds
    seconds = (before.seconds + window.seconds) / 2
    acceleration = (departure - arrival) / seconds
    variance = (driven_before.shift_variance + driven.shift_variance) / seconds**4
    variance = min(variance, _UNKNOWN_ACCELERATION**2) + _UNEXPLAINED_SHARE**2 * float(acceleration @ acceleration)
    if driven.turn is None and window.turn is not None:  # The odometry does not know that the robot is cornering.
        variance += float(departure @ departure) * (window.turn / window.seconds) ** 2
    return acceleration, variance


def _up_by_orientation(window: Window, orientation: Array, acceleration: Array) -> _Up | None:
    claimed = max(window.last.roll_variance, window.last.pitch_variance)
    if claimed >= UNUSED_VARIANCE or not (window.last.qx or window.last.qy):  # Two antennas give a yaw alone.
        return None
    variance = max(claimed, _LEAST_VARIANCE) if claimed > 0 else _USUAL_VARIANCE
    variance += (_FILTER_SHARE / _G) ** 2 * float(acceleration @ acceleration)
    return _Up(pose_ops.to_fixed_axes(orientation, 6)[2, :3], variance)


def _tilted(before: Window, window: Window) -> float:
    """About how many radians the orientation has tilted by, from one window to the next."""
    if before.orientation is None or window.orientation is None:
        return 0.0
    return math.dist(*(pose_ops.to_fixed_axes(one, 6)[2, :3] for one in (before.orientation, window.orientation)))


def _disagree(first: _Up, second: _Up, tilted: float) -> bool:
    """The two are half a window apart."""
    limit = _LEAST_DISAGREEMENT + tilted + _DISAGREEMENT_SIGMAS * math.sqrt(first.variance)
    return bool(first.direction @ second.direction < math.cos(min(limit, math.pi / 2)))


def _level_T_base(up: Array) -> Array:
    """The shortest rotation that takes the base's up to the map's."""
    quaternion = np.array([up[1], -up[0], 0.0, 1 + up @ _UP])
    length = np.linalg.norm(quaternion)
    return np.append(IDENTITY[:3], quaternion / length if length else [1.0, 0.0, 0.0, 0.0])
