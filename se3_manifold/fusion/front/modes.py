"""Chooses an odometry's covariance mode from what its messages look like."""

import numpy as np

from se3_manifold.fusion.readings import UNUSED_VARIANCE, Reading
from se3_manifold.geometry.arrays import Array

MODES = ('model', 'twist', 'accumulated', 'step')  # In the kernel's order.
_ENOUGH_STEPS = 30  # Steps in motion after which a trend in the covariance is beyond chance.
_LEAST_TRAVEL = 1e-4  # Metres plus radians. A smaller step is a standing robot's jitter.
_ROUNDING = 1e-9  # A relative change of the covariance up to this is none.
_RISES_PER_FALL = 10  # A total never falls, but a driver may reset it now and then.
_COPY_TOLERANCE = 1e-6  # Relative. One covariance that is computed from the other agrees with it this well.


def measured_variances(covariance: Array) -> Array:
    diagonal = covariance[::7]
    return np.where((diagonal > 0) & (diagonal < UNUSED_VARIANCE), diagonal, 0.0)


class ModeChooser:
    """Gives a mode from the first step on, and is `settled` once the robot has moved enough to be sure."""

    def __init__(self) -> None:
        self._previous: float | None = None
        self._rises = self._falls = self._moving = 0
        self._longest_step = 0.0
        self.mode, self.reason = 'model', ''

    @property
    def settled(self) -> bool:
        return self._moving >= _ENOUGH_STEPS

    def watch(self, reading: Reading, travel: float) -> None:
        """Takes a message whose step is `travel` metres plus radians long."""
        pose, twist = measured_variances(reading.covariance), measured_variances(reading.twist_covariance)
        # The trace of the rotation block does not depend on the frame, so a total never falls.
        size = float(pose[3:].sum() or pose.sum())
        if self._previous is not None:
            self._rises += size > self._previous * (1 + _ROUNDING)
            self._falls += size < self._previous * (1 - _ROUNDING)
        self._previous = size or None  # A message without a covariance, as the first often is, shows no trend.
        self._moving += travel > _LEAST_TRAVEL
        self._longest_step = max(self._longest_step, travel)
        if twist.any() and np.allclose(pose, 2 * twist, rtol=_COPY_TOLERANCE, atol=0):
            self.mode, self.reason = 'step', 'pose.covariance is twice twist.covariance, as rtabmap sends it'
        elif self._rises > _RISES_PER_FALL * self._falls:
            self.mode, self.reason = 'accumulated', 'pose.covariance keeps growing'
        elif twist.any():
            self.mode, self.reason = 'twist', 'twist.covariance is filled in'
        elif pose.any() and (self._falls or pose[:3].max() < self._longest_step**2):
            self.mode, self.reason = 'step', 'pose.covariance does not grow, and fits one step'
        elif pose.any():
            self.mode, self.reason = 'model', 'pose.covariance is a constant, too large for one step'
        else:
            self.mode, self.reason = 'model', 'the messages carry no covariance'
