"""Sums a gyro's samples up to one turn, in the sensor's axes. It runs for every sample, so it uses plain floats."""

import math
from typing import NamedTuple

import numpy as np

from se3_manifold.fusion.readings import UNUSED_VARIANCE
from se3_manifold.geometry.arrays import Array

Vector = tuple[float, float, float]

_MISSED_SAMPLE = 1.5  # Periods. Over a longer interval the rates in between are a guess,
_ANGULAR_ACCELERATION = 0.5  # which errs by about this many rad/s² times the interval's square.
_SCATTER_TIME = 2.0  # Seconds over which the scatter is averaged.
# A step that scatters by so many times the usual variance, plus so many rad² in a second, holds a spike or a jolt.
# It alone gets that variance.
_SPIKE_FACTOR, _LEAST_SPIKE = 10.0, 1e-8
_JITTER_SAMPLES, _NOISY_SHARE = 50, 0.3  # White noise reverses its change at two samples in three, and motion at few.
UNMEASURED = 1.0  # rad² in a second, about an axis that is not measured: more than a robot turns.


class Turn(NamedTuple):
    """What the gyro has measured over one step, in the units of its messages."""

    angles: Array  # The rotation vector, to first order.
    coning: Array  # Its term of second order, which grows with the square of the unit.
    claimed: Array  # Variances by axis, from the messages' covariance. It is infinite on one that is marked as unused.
    scattered: Array  # The same, from the scatter of the samples.
    guessed: float  # rad², for samples that were missed.
    is_frozen: bool  # A gyro that used to have noise has repeated one value throughout.


class RateSum:
    """Integrates by the trapezoid rule, and measures the samples' noise from their second differences."""

    def __init__(self) -> None:
        self._rates: Vector | None = None  # Of the latest sample.
        self._change: Vector = (0.0, 0.0, 0.0)  # From the one before it.
        self._has_spoken = [False, False, False]
        self._scatter = np.zeros(3)  # The variance that a second adds to each angle.
        self._scatter_seconds = self._reversing_share = 0.0
        self._clear()

    @property
    def silent_axes(self) -> Array:
        """Which of the three have always read zero. A gyro with fewer axes leaves the others so."""
        return ~np.array(self._has_spoken)

    def _clear(self) -> None:
        self._angles = self._coning = self._squares = (0.0, 0.0, 0.0)
        self._seconds = self._squared_seconds = self._guessed = 0.0
        self._count = self._changes = 0

    @property
    def is_dead(self) -> bool:
        """Whether all its rates have been zero."""
        return not any(self._has_spoken)

    def restart(self, rates: Vector) -> None:
        """With a sample that follows a gap."""
        self._rates, self._change = rates, (0.0, 0.0, 0.0)
        self._clear()

    def add(self, rates: Vector, seconds: float, period: float) -> None:
        """`seconds` have passed since the previous sample, and `period` usually do."""
        assert self._rates is not None
        (x, y, z), (px, py, pz), (cx, cy, cz), half = rates, self._rates, self._change, seconds / 2
        dx, dy, dz = (x + px) * half, (y + py) * half, (z + pz) * half
        (ax, ay, az), (kx, ky, kz), (sx, sy, sz) = self._angles, self._coning, self._squares
        self._angles = ax + dx, ay + dy, az + dz
        self._coning = kx + ay * dz - az * dy, ky + az * dx - ax * dz, kz + ax * dy - ay * dx
        self._rates, self._change = rates, (x - px, y - py, z - pz)
        self._seconds += seconds
        self._squared_seconds += seconds * seconds
        if seconds > _MISSED_SAMPLE * period:
            self._guessed += (_ANGULAR_ACCELERATION * seconds * seconds) ** 2
        if x != px or y != py or z != pz:
            self._changes += 1
            self._squares = sx + (x - px - cx) ** 2, sy + (y - py - cy) ** 2, sz + (z - pz - cz) ** 2
            reverses = (x - px) * cx + (y - py) * cy + (z - pz) * cz < 0
            self._reversing_share += (reverses - self._reversing_share) / _JITTER_SAMPLES
        self._count += 1

    def take(self, variances: Vector) -> Turn:
        """All since the previous call. `variances` are what the latest message claims for its rates."""
        seconds, angles = self._seconds, self._angles
        self._has_spoken = [was or angle != 0 for was, angle in zip(self._has_spoken, angles, strict=True)]
        # A second difference of white noise has six times its variance.
        scatter = np.array(self._squares) * (self._squared_seconds / (6 * self._count * seconds))
        self._scatter_seconds = min(self._scatter_seconds + seconds, _SCATTER_TIME)
        usual = np.minimum(scatter, _SPIKE_FACTOR * self._scatter + _LEAST_SPIKE) if self._scatter.any() else scatter
        self._scatter += (usual - self._scatter) * min(seconds / self._scatter_seconds, 1.0)
        claimed = [
            math.inf if one >= UNUSED_VARIANCE else one * self._squared_seconds if one > 0 else 0.0 for one in variances
        ]
        is_frozen = not self._changes and self._count > 2 and self._reversing_share > _NOISY_SHARE
        turn = Turn(
            np.array(angles),
            np.array(self._coning) / 2,
            np.array(claimed),
            (self._scatter + scatter - usual) * seconds,
            self._guessed,
            is_frozen,
        )
        self._clear()
        return turn
