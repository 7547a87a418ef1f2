"""A gyro's track. Each step only turns the base, and stands for many samples."""

import numpy as np

from se3_manifold.fusion.config import SourceConfig
from se3_manifold.fusion.front.imu.rates import UNMEASURED, Turn
from se3_manifold.fusion.front.modes import MODES
from se3_manifold.fusion.kernel import Odometer
from se3_manifold.fusion.readings import IDENTITY, NO_COVARIANCE, NO_STAMP, SECOND
from se3_manifold.geometry import pose_ops
from se3_manifold.geometry.arrays import Array

_SCALE_NOISE = 0.003**2  # rad² for each radian turned. A gyro's scale is off by a few parts in a thousand.
_LEAST_DENSITY = 1e-5**2  # rad² in a second. It keeps a claim of next to nothing from making an edge exact.
_MOST_BRIDGED = 1e4  # Radians: the standard deviation of a gap, however long. Wider ones would cost digits.
_STEP_MODE = MODES.index('step')


class GyroTrack:
    """A stretch that was not measured, or not believed, is one bridged step, for which the back end makes no edge."""

    def __init__(self, source: SourceConfig, planar: bool) -> None:
        self._source, self._odometer = source, Odometer(planar)
        self._odometer.configure(IDENTITY, np.zeros(6), 0)
        self.track = self._odometer.track
        self.measured_since = NO_STAMP
        self._density = np.square(source.stddev[3:])
        self._unused = ~np.array(source.used_axes[3:])

    def bridge_to(self, time: int) -> None:
        if time > self.track.last:
            seconds = (time - self.track.last) / SECOND
            stddev = min(np.sqrt(UNMEASURED * (1 + seconds)), _MOST_BRIDGED)
            self._odometer.bridge(time, IDENTITY, NO_COVARIANCE, False, 0.0, stddev)
            self.measured_since = time

    def extend(self, start: int, end: int, turn: Turn, unit: float, silent_axes: Array, rotation: Array) -> None:
        """`unit` is that of the turn, in radians. `rotation` takes the sensor's axes to the base's."""
        self.bridge_to(start)
        seconds = (end - start) / SECOND
        angles = rotation @ (unit * turn.angles + unit**2 * turn.coning)
        variances = self._variances(turn, unit, seconds) + turn.guessed + _SCALE_NOISE * unit * np.abs(turn.angles)
        variances[silent_axes] = np.inf
        variances = np.square(rotation) @ np.minimum(variances, UNMEASURED * seconds)
        angles[self._unused], variances[self._unused] = 0.0, UNMEASURED * seconds
        covariance = np.zeros(36)
        covariance[21::7] = variances
        self._odometer.set_last_message(IDENTITY, NO_COVARIANCE)
        step = pose_ops.exp(np.concatenate([IDENTITY[:3], angles]))
        self._odometer.extend(end, step, covariance, NO_COVARIANCE, _STEP_MODE, 1.0)

    def _variances(self, turn: Turn, unit: float, seconds: float) -> Array:
        """Under `auto`, samples that scatter by more than they claim are taken at their scatter."""
        mode, claimed, modelled = self._source.covariance, unit**2 * turn.claimed, self._density * seconds
        variances = np.where(np.isinf(claimed) | ((claimed > 0) & (mode != 'model')), claimed, modelled)
        if mode == 'auto':
            variances = np.maximum(variances, unit**2 * turn.scattered)
        return np.maximum(variances, _LEAST_DENSITY * seconds)
