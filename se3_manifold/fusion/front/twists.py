"""Integrates an odometry's twist from one message to the next."""

from typing import NamedTuple

import numpy as np

from se3_manifold.fusion.readings import MAX_COORDINATE, UNUSED_VARIANCE, Dropped, Reading
from se3_manifold.geometry import pose_ops
from se3_manifold.geometry.arrays import Array

# Seconds. A twist says something about the motion for so long before and after its stamp. In the rest of a gap,
# standing still is as good a guess as any.
_LONGEST_HOLD = 2.5
_NOISY_CHANGE = 18.0  # Variances. Two samples of one velocity differ by up to three standard deviations, squared.
_SWITCH_SHARE = 1 / 12  # The variance of the moment within a step at which the velocity changed, if any is as likely.
_AXIS_BITS = 1 << np.arange(6)


class Twist(NamedTuple):
    """A twist that has been checked, in its sensor's frame."""

    velocity: Array  # m/s and rad/s. It is zero on the axes that are not measured.
    unmeasured: int  # Bit a is set if axis a is not measured.


class TwistReader:
    """Tells which axes of one source's twists are measurements."""

    def __init__(self, used_axes: list[bool]) -> None:
        self._unused = ~np.array(used_axes)
        self.has_turned = False  # Some message has had an angular velocity.

    def read(self, reading: Reading) -> Twist:
        """Raises Dropped if the twist cannot be used."""
        velocity, variances = np.array(reading.velocity()), reading.twist_covariance[::7]
        unmeasured = self._unused | (variances >= UNUSED_VARIANCE) | (variances == -1)
        if unmeasured.all():
            raise Dropped('lost')
        velocity[unmeasured] = 0.0
        if not np.abs(velocity).sum() < MAX_COORDINATE:
            raise Dropped('not_finite', f'Its twist holds NaN, or a value beyond {MAX_COORDINATE:g}. Check the driver.')
        self.has_turned = self.has_turned or bool(velocity[3:].any())
        if not self.has_turned and velocity.any() and not (variances[3:][~unmeasured[3:]] > 0).any():
            unmeasured[3:] = True  # Left at zero with no variance, as by a Doppler log or an optical flow sensor.
        return Twist(velocity, int(_AXIS_BITS[unmeasured].sum()))


def motion_between(earlier: Array, later: Array, seconds: float) -> Array:
    """The motion between two velocities that are so far apart: each holds for its half of the time."""
    held = min(seconds / 2, _LONGEST_HOLD)
    return pose_ops.compose(pose_ops.exp(held * earlier), pose_ops.exp(held * later))


def covariance_between(earlier: Array, later: Array, claimed: Array) -> Array:
    """The covariance of the mean velocity between two samples: the claim, and more where the velocity has changed."""
    variances = claimed[::7]
    change = np.square(later - earlier) - _NOISY_CHANGE * np.minimum(variances, UNUSED_VARIANCE)
    changed = (change > 0) & (variances > 0)
    if not changed.any():
        return claimed
    covariance = claimed.copy()
    covariance[::7][changed] += _SWITCH_SHARE * change[changed]
    return covariance
