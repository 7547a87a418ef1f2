"""Decides whether a gyro is believed, and in which units, from how it turns beside the odometry."""

import math
import statistics
from collections import deque
from typing import NamedTuple

from se3_manifold.fusion.exchange import LARGEST_GYRO_OFFSET
from se3_manifold.fusion.front.imu.faults import Fault
from se3_manifold.fusion.front.imu.turn_fit import Fit, TurnFit
from se3_manifold.fusion.front.imu.windows import Driven, Window

DEGREE = math.pi / 180
_USUAL_OFFSET = LARGEST_GYRO_OFFSET / 2  # rad/s: one standard deviation.
_CLEAR_TURN, _NOISE_SIGMAS = 0.06, 2.0  # A window's turn is clear beyond so many radians, and so much of its noise.
_MISSED_SHARE = 0.2  # A gyro that reads less than this share of a clear turn has missed it.
_MISSES_TO_NAME = 4  # Windows in a row, all to one side.
_WORST_WHEELS = 0.08  # Radians for each root metre: twice the noise of poor wheels, whatever they claim.
_SKID_SHARE = (
    0.4  # Of the odometry's turn. A gyro that reads so much more is no longer explained by a wrong track width.
)
_WINDOWS_WATCHED = (
    20  # A gyro is wrong if it quarrels in most of so many. A robot is not lifted and turned for so long.
)
_WINDOWS_TO_DOUBT = 3  # A clear quarrel in so many in a row is more than a bump.
_FASTEST_TURN = 12.0  # rad/s. No robot keeps up two turns a second, so these are degrees whatever the odometry says.


class _Quarrel(NamedTuple):
    """By how many radians the gyro has turned further left in one window than slipping wheels and an offset explain."""

    start: int
    excess: float


class GyroJudge:
    """A gyro is believed until there is evidence against it, since a robot may drive straight for a long time.

    A fault lasts until a turn has shown that the gyro is sound.
    """

    def __init__(self, is_in_degrees: bool = False) -> None:
        self.is_in_degrees = is_in_degrees
        self.wheel_ratio = 0.0  # As in ImuUpdate.
        self.fault: Fault | None = None
        self.sound_until: int | None = None  # Up to here, a gyro that was confirmed has agreed.
        self._fit = TurnFit(_USUAL_OFFSET)
        self._misses = 0  # Windows in a row. They count down for turns to the right.
        self._standing_rate = 0.0  # The latest while the odometry stood, in the gyro's own units.
        self._quarrels: deque[_Quarrel] = deque(maxlen=_WINDOWS_WATCHED)

    @property
    def is_confirmed(self) -> bool:
        """Whether it has been seen to turn with the odometry."""
        return self.wheel_ratio > 0

    @property
    def unit(self) -> float:
        """Radians."""
        return DEGREE if self.is_in_degrees else 1.0

    @property
    def is_quarrelling(self) -> bool:
        """Whether it turns while the odometry does not. Either the robot is being turned, or the gyro has failed."""
        latest = list(self._quarrels)[-_WINDOWS_TO_DOUBT:]
        return len(latest) == _WINDOWS_TO_DOUBT and all(abs(one.excess) > _CLEAR_TURN / 2 for one in latest)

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
        noise = max(noise, _WORST_WHEELS * math.sqrt(math.hypot(*driven.motion[:2])))
        is_missed = abs(driven.turn) > noise and abs(turn) < _MISSED_SHARE * abs(driven.turn)
        is_stuck = window.is_frozen and abs(turn - driven.turn) > noise
        side = int(math.copysign(1, driven.turn - turn)) * (is_stuck or (is_missed and not self.is_confirmed))
        self._misses = self._misses + side if self._misses * side > 0 else side
        if window.is_frozen:
            self.fault = Fault.FROZEN if abs(self._misses) >= _MISSES_TO_NAME else self.fault
        elif self.is_confirmed:
            self.fault = None
            fit = self._fit.add(window.turn, window.seconds, driven.turn, driven.stands)
            self.wheel_ratio = fit.clear_ratio(self.unit)
            self._watch(window, turn, driven.turn)
        else:
            if driven.stands:
                self._standing_rate = window.turn / window.seconds
            self._weigh(self._fit.add(window.turn, window.seconds, driven.turn, driven.stands), window)
            if driven.stands and abs(turn) > LARGEST_GYRO_OFFSET * window.seconds:
                self.doubt(Fault.UNLIKE_ODOMETRY)

    def _watch(self, window: Window, turn: float, driven: float) -> None:
        """Wheels that slip turn the robot by less than they say, down to not at all."""
        low, high = sorted((0.0, (1 + _SKID_SHARE) * driven))
        margin = LARGEST_GYRO_OFFSET * window.seconds
        self._quarrels.append(_Quarrel(window.start, turn - min(max(turn, low - margin), high + margin)))
        self.sound_until = self._quarrels[0].start
        if len(self._quarrels) == _WINDOWS_WATCHED and statistics.median(one.excess for one in self._quarrels):
            self.wheel_ratio, self.fault = 0.0, Fault.UNLIKE_ODOMETRY
            self._quarrels.clear()
            self._fit = TurnFit(_USUAL_OFFSET)

    def _weigh(self, fit: Fit, window: Window) -> None:
        if fit.shows(1.0) or fit.shows(DEGREE):
            offset = max(abs(fit.drift / fit.ratio), abs(self._standing_rate))
            if offset * (DEGREE if fit.shows(DEGREE) else 1.0) > LARGEST_GYRO_OFFSET:
                self.fault = Fault.LARGE_OFFSET
            else:
                self.is_in_degrees, self.fault = fit.shows(DEGREE), None
                self.wheel_ratio, self.sound_until = fit.clear_ratio(self.unit), window.end
        elif fit.shows(-1.0) or fit.shows(-DEGREE):
            self.fault = Fault.REVERSED
        elif abs(self._misses) >= _MISSES_TO_NAME:
            self.fault = Fault.MISSES_TURNS
        elif self.fault is None and fit.excludes(self.unit):
            self.fault = Fault.UNLIKE_ODOMETRY
