"""How a sensor's turns compare with the odometry's: the same, mirrored, or in other units."""

import math
from typing import NamedTuple

import numpy as np

_MEMORY = 60.0  # Seconds over which the evidence fades.
_LEAST_SCATTER = 0.005  # Radians in a window. No odometry is trusted to be better, however well a few windows fit.
_FIRST_SCATTER, _FIRST_WEIGHT = 0.02, 2.0  # Before there are residuals: as if so many windows had so many radians.
_FEW_WINDOWS = 4.0  # The scatter of so few may be half the true one, which the fit's error allows for.
_CLEAR_SIGMAS = 4.0  # The fit is looked at twice a second, so chance must be rare.
_RATIO_SIGMAS = 2.2  # On a steady circle, that is where the difference becomes too large for a gyro's offset.
_RATIOS = (0.35, 2.5)  # A sound odometry turns by between these times the true angle. Skidding wheels turn too far.


class Fit(NamedTuple):
    """odometry's turn = ratio * (sensor's turn - offset * seconds)."""

    ratio: float
    stddev: float
    drift: float  # rad/s: the ratio times the offset.

    def excludes(self, unit: float) -> bool:
        """Whether one of the sensor's units is clearly not this many radians."""
        ratio, margin = self.ratio / unit, _CLEAR_SIGMAS * self.stddev / abs(unit)
        return ratio + margin < _RATIOS[0] or ratio - margin > _RATIOS[1]

    def clear_ratio(self, unit: float) -> float:
        """The ratio for this unit, or 1 unless it clearly is something else."""
        return self.ratio / unit if self.shows(unit) and abs(self.ratio - unit) > _RATIO_SIGMAS * self.stddev else 1.0

    def shows(self, unit: float) -> bool:
        """Whether it clearly is."""
        ratio = self.ratio / unit
        return _RATIOS[0] < ratio < _RATIOS[1] and ratio > _CLEAR_SIGMAS * self.stddev / abs(unit)


class TurnFit:
    """Least squares over the recent windows. The odometry is the noisier of the two, so it is the one explained."""

    def __init__(self, usual_drift: float) -> None:
        """`usual_drift` is the standard deviation, in rad/s, of a steady difference between the two."""
        self._usual_drift = usual_drift
        self._sums, self._count = np.zeros((3, 3)), 0.0

    def add(self, turn: float, seconds: float, odometry_turn: float, stands: bool) -> Fit:
        """An odometry that `stands` has no noise, so such a window says nothing of its scatter."""
        row, kept = np.array([turn, -seconds, odometry_turn]), math.exp(-seconds / _MEMORY)
        self._sums, self._count = kept * self._sums + np.outer(row, row), kept * self._count + (not stands)
        (gg, gt, gw), (_, tt, tw), (_, _, ww) = self._sums.tolist()
        variance = _FIRST_SCATTER**2
        for _ in range(2):  # The prior's weight depends on the scatter, and the scatter on the fit.
            held = tt + variance / self._usual_drift**2
            spread = gg - gt * gt / held
            if spread <= 0:
                return Fit(0.0, math.inf, 0.0)
            ratio = (gw - gt * tw / held) / spread
            drift = (tw - ratio * gt) / held
            squares = max(ww - ratio * gw - drift * tw, 0.0) + _FIRST_WEIGHT * _FIRST_SCATTER**2
            variance = max(squares / (self._count + 1), _LEAST_SCATTER**2)
        return Fit(ratio, math.sqrt(variance / spread * (1 + _FEW_WINDOWS / (self._count + 1))), drift)
