"""Decides whether a gyro is believed, and in which units, from how it turns beside the odometry."""

import math

from se3_manifold.fusion.exchange import LARGEST_GYRO_OFFSET
from se3_manifold.fusion.front.imu.faults import Fault
from se3_manifold.fusion.front.imu.turn_fit import Fit, TurnFit
from se3_manifold.fusion.front.imu.windows import Driven, Window

DEGREE = math.pi / 180
_CLEAR_TURN, _NOISE_SIGMAS = 0.06, 2.0  # A window's turn is clear beyond so many radians, and so much of its noise.
_MISSED_SHARE = 0.2  # A gyro that reads less than this share of a clear turn has missed it.
_MISSES_TO_NAME = 3  # Windows in a row.
_SKID_SHARE = 0.6  # Of the larger turn. Skid-steered wheels are off by less.
_QUARRELS_TO_NAME = 12  # Windows in a row. A robot is not lifted and turned, and its wheels do not spin, for longer.
_FASTEST_TURN = 12.0  # rad/s. No robot keeps up two turns a second, so these are degrees whatever the odometry says.


class GyroJudge:
    """A gyro is believed until there is evidence against it, since a robot may drive straight for a long time.

    A fault lasts until a turn has shown that the gyro is sound.
    """

    def __init__(self, is_in_degrees: bool = False) -> None:
        self.is_in_degrees = is_in_degrees
        self.is_confirmed = False  # It has been seen to turn with the odometry.
        self.fault: Fault | None = None
        self.sound_until: int | None = None  # The end of the latest window in which a confirmed gyro agreed.
        self._fit = TurnFit(LARGEST_GYRO_OFFSET / 2)
        self._misses = self._quarrels = 0

    @property
    def unit(self) -> float:
        """Radians."""
        return DEGREE if self.is_in_degrees else 1.0

    def doubt(self, fault: Fault) -> None:
        """Something else has shown that it may be wrong."""
        if not self.is_confirmed and self.fault is None:
            self.fault = fault

    def take(self, window: Window, driven: Driven | None) -> None:
        if window.turn is not None and abs(window.turn) > _FASTEST_TURN * window.seconds and not self.is_confirmed:
            self.is_in_degrees = True
        if window.turn is None or driven is None or driven.turn is None:
            return
        turn, noise = window.turn * self.unit, max(_CLEAR_TURN, _NOISE_SIGMAS * math.sqrt(driven.turn_variance))
        difference = abs(turn - driven.turn)
        is_missed = abs(driven.turn) > noise and abs(turn) < _MISSED_SHARE * abs(driven.turn)
        is_stuck = window.is_frozen and difference > noise
        self._misses = self._misses + 1 if is_stuck or (is_missed and not self.is_confirmed) else 0
        if window.is_frozen:
            self.fault = Fault.FROZEN if self._misses >= _MISSES_TO_NAME else self.fault
        elif self.is_confirmed:
            self.fault = None
            self._watch(window, difference > noise + _SKID_SHARE * max(abs(turn), abs(driven.turn)))
        else:
            self._weigh(self._fit.add(window.turn, window.seconds, driven.turn), window)

    def _watch(self, window: Window, quarrels: bool) -> None:
        self._quarrels = self._quarrels + 1 if quarrels else 0
        if not quarrels:
            self.sound_until = window.end
        elif self._quarrels >= _QUARRELS_TO_NAME:
            self.is_confirmed, self.fault, self._quarrels = False, Fault.UNLIKE_ODOMETRY, 0
            self._fit = TurnFit(LARGEST_GYRO_OFFSET / 2)

    def _weigh(self, fit: Fit, window: Window) -> None:
        if fit.shows(1.0) or fit.shows(DEGREE):
            if abs(fit.drift) > LARGEST_GYRO_OFFSET * fit.ratio / (1.0 if fit.shows(1.0) else DEGREE):
                self.fault = Fault.LARGE_OFFSET
            else:
                self.is_in_degrees, self.is_confirmed, self.fault = fit.shows(DEGREE), True, None
                self.sound_until = window.end
        elif fit.shows(-1.0) or fit.shows(-DEGREE):
            self.fault = Fault.REVERSED
        elif self._misses >= _MISSES_TO_NAME:
            self.fault = Fault.MISSES_TURNS
        elif self.fault is None and fit.excludes(self.unit):
            self.fault = Fault.UNLIKE_ODOMETRY
