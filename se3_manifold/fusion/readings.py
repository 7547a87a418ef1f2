"""What goes into the engine and what comes out, as plain data. Stamps are integer nanoseconds."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from se3_manifold.geometry.arrays import Array

SECOND = 1_000_000_000
DAY = 86_400 * SECOND
NO_POSE = (0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 1.0)  # The `values` of a message that has only a twist.
IDENTITY = np.array(NO_POSE)
NO_COVARIANCE = np.zeros(36)
PLANAR_AXES = [0, 1, 5]
# Drivers mark an axis that they do not measure with 9999, 1e6, 1e12 or the largest double.
UNUSED_VARIANCE = 9999.0
MAX_COORDINATE = 1e9  # Metres: beyond the Moon's orbit, so a larger one is a driver's fault.
MAX_STAMP = 2**62  # Nanoseconds: the year 2116. Sums and differences of such stamps still fit 64 bits.
NO_STAMP = -1  # Earlier than every stamp, for "none yet".
NEVER = 2**63  # Later than every stamp.
# Stamps that are further apart than this come from different clocks: no transport delays a message so long.
OTHER_CLOCK = 30 * SECOND
_SHORTEST_QUATERNION = 1e-6  # A shorter one was never filled in, and has no direction to normalise.


class Dropped(Exception):
    """A message cannot be used. `reason` is what it is counted under; `advice` gives cause and cure."""

    def __init__(self, reason: str, advice: str = '') -> None:
        super().__init__(reason)
        self.reason, self.advice = reason, advice


class ImuValues(NamedTuple):
    """The `values` of an IMU's Reading, in its own frame. A variance of 0 is unknown, and -1 marks an absent field."""

    qx: float = 0.0
    qy: float = 0.0
    qz: float = 0.0
    qw: float = 0.0
    rate_x: float = 0.0  # rad/s.
    rate_y: float = 0.0
    rate_z: float = 0.0
    force_x: float = 0.0  # m/s², which is +g upwards at rest.
    force_y: float = 0.0
    force_z: float = 0.0
    roll_variance: float = 0.0
    pitch_variance: float = 0.0
    yaw_variance: float = 0.0
    rate_x_variance: float = 0.0
    rate_y_variance: float = 0.0
    rate_z_variance: float = 0.0
    force_variance: float = 0.0


@dataclass(slots=True)
class Reading:
    """One message, or one transform of a TFMessage, not yet checked."""

    stamp: int
    frame_id: str
    child: str
    values: tuple[float, ...]  # x, y, z, qx, qy, qz, qw; or latitude, longitude, altitude, status; or ImuValues.
    covariance: Array  # 36 numbers, in ROS's convention.
    twist_covariance: Array
    twist: Array | None = None  # As `velocity` gives it.

    @property
    def named_frame(self) -> str:
        """The frame that the message says it is about, if any. Some drivers repeat `frame_id` there."""
        return '' if self.child == self.frame_id else self.child

    @property
    def has_orientation(self) -> bool:
        """False for a quaternion that was left at zero."""
        return any(self.values[3:])

    def velocity(self) -> tuple[float, ...]:
        """The twist, not yet checked: m/s along x, y and z, and rad/s about them. Zeros if the message has none."""
        return (0.0,) * 6 if self.twist is None else tuple(self.twist.tolist())

    def pose(self) -> Array:
        x, y, z, qx, qy, qz, qw = self.values
        length = math.sqrt(qx * qx + qy * qy + qz * qz + qw * qw)
        if not (abs(x) + abs(y) + abs(z) < MAX_COORDINATE and length < math.inf):
            raise Dropped('not_finite', f'Its pose holds NaN, or a value beyond {MAX_COORDINATE:g}. Check the driver.')
        if length < _SHORTEST_QUATERNION:
            raise Dropped('zero_quaternion', 'Its orientation is all zeros. The identity has w = 1.')
        return np.array((x, y, z, qx / length, qy / length, qz / length, qw / length))


@dataclass(slots=True)
class Estimate:
    """The fused pose at one message of the leading odometry."""

    stamp: int  # The message's own.
    map_time: int
    pose: Array  # map_T_base: x, y, z, qx, qy, qz, qw.
    covariance: Array  # 36 numbers, in ROS's convention.
    odom_pose: Array  # odom_T_base by the odometry, in three dimensions.
    localised: bool
    source: str
    reading: Reading
    mount: Array  # base_T_sensor of that source.


def rotation_of(pose: Array) -> Array:
    """The same pose without its translation."""
    return np.concatenate([IDENTITY[:3], pose[3:]])


def extent_of(motion: Array) -> tuple[float, float]:
    """Its length in metres, and its angle in radians."""
    x, y, z, qx, qy, qz, qw = motion.tolist()
    return math.hypot(x, y, z), 2 * math.atan2(math.hypot(qx, qy, qz), abs(qw))


def format_stamp(stamp: int) -> str:
    seconds, rest = divmod(abs(int(stamp)), SECOND)
    return f'{"-" if stamp < 0 else ""}{seconds}.{rest:09d}'
