"""Decides whether an IMU's orientation means anything, and whether its yaw turns the right way."""

import math

from se3_manifold.fusion.front.imu.faults import Fault
from se3_manifold.fusion.front.imu.turn_fit import TurnFit
from se3_manifold.fusion.front.imu.windows import Driven, Window
from se3_manifold.fusion.readings import UNUSED_VARIANCE
from se3_manifold.geometry import pose_ops
from se3_manifold.geometry.arrays import Array

_STUCK_TURN = 0.15  # Radians. An orientation that has not changed by one bit over such a turn is stuck.
_STILL_TURN = 0.01  # Radians in a window. While the robot turns by more, an unchanged orientation is not used.
_USUAL_DRIFT = 0.01  # rad/s by which an odometry's heading drifts from a compass's.
# rad². Two antennas give the heading to a third of a degree, and a compass that claims nothing to three degrees.
_LEAST_VARIANCE, _USUAL_VARIANCE = 0.005**2, 0.05**2


class OrientationJudge:
    """A stuck orientation is believed again when it changes, and a mirrored yaw when a turn shows it to be sound."""

    def __init__(self) -> None:
        self.fault: Fault | None = None  # Of the orientation as a whole.
        self.is_mirrored = False
        self.changed_at: int | None = None  # The end of the latest window in which it changed.
        self._before: tuple[Window, Driven | None] | None = None
        self._turned = 0.0  # Radians by the odometry since it last changed.
        self._fit = TurnFit(_USUAL_DRIFT)

    def take(self, window: Window, driven: Driven | None) -> Array | None:
        """The window's orientation, unless that means nothing."""
        before, self._before = self._before, (window, driven)
        values, turn = window.last, driven.turn or 0.0 if driven else 0.0
        if window.orientation is None:
            self.fault = None if values.roll_variance < 0 else Fault.IDENTITY
            return None
        if window.is_unchanged and (before is None or before[0].last[:4] == values[:4]):
            self._turned += turn
            if not any(values[:3]) and self.changed_at is None:
                self.fault = Fault.IDENTITY
            elif abs(self._turned) > _STUCK_TURN:
                self.fault = Fault.STUCK_ORIENTATION
            return None if self.fault or abs(turn) > _STILL_TURN else window.orientation
        self.fault, self._turned, self.changed_at = None, 0.0, window.end
        if before and before[0].end == window.start:
            self._compare_turns(*before, window, driven)
        return window.orientation

    def _compare_turns(
        self, before: Window, driven_before: Driven | None, window: Window, driven: Driven | None
    ) -> None:
        """From the middle of one window to the middle of the next."""
        if before.orientation is None or window.orientation is None or driven_before is None or driven is None:
            return
        if driven_before.turn is not None and driven.turn is not None:
            turn = pose_ops.log(pose_ops.between(before.orientation, window.orientation), 6)[5]
            fit = self._fit.add(float(turn), window.seconds, (driven_before.turn + driven.turn) / 2, driven.stands)
            self.is_mirrored = fit.shows(-1.0) or (self.is_mirrored and not fit.shows(1.0))


def heading_variance(claimed: float) -> float:
    """It is infinite for a yaw that is marked as not measured."""
    if claimed >= UNUSED_VARIANCE:
        return math.inf
    return max(claimed, _LEAST_VARIANCE) if claimed > 0 else _USUAL_VARIANCE
