"""Whether the fused pose's uncertainty is past `max_position_stddev` or `max_heading_stddev`."""

import math

from se3_manifold.fusion.config import FusionConfig
from se3_manifold.fusion.covariances import UNKNOWN_POSITION
from se3_manifold.fusion.readings import SECOND, Estimate

# A standard deviation that was past its limit is back within it once it is under this share of the limit, or has
# stayed under the limit itself for this long. If it has come back sooner than that before, as it does between
# sparse fixes, only the time counts. One that hovers at the limit then does not make health flicker.
_CLEARLY_WITHIN, _LONG_WITHIN = 0.9, 10 * SECOND
_PLANAR_HEIGHT = 0.01  # Metres. An odometry whose height has never changed by more is that of a ground robot.
_X, _XY, _Y, _Z, _YAW = 0, 1, 7, 14, 35  # Places among the 36 covariances.


class _Limit:
    """A limit on one variance, with hysteresis."""

    def __init__(self, stddev: float) -> None:
        self.variance, self.is_passed = stddev**2, False
        self._passed_at: int | None = None
        self._recurs = False

    def start_afresh(self) -> None:
        """What took the variance past the limit has ended, so that was no sign of hovering."""
        self._passed_at, self._recurs = None, False

    def take(self, variance: float, time: int) -> None:
        was_passed_lately = self._passed_at is not None and time - self._passed_at < _LONG_WITHIN
        if not variance <= self.variance:  # NaN is past every limit.
            if not self.is_passed:
                self._recurs = was_passed_lately
            self.is_passed, self._passed_at = True, time
        elif self.is_passed:
            self.is_passed = was_passed_lately and (self._recurs or variance >= _CLEARLY_WITHIN**2 * self.variance)


class UncertaintyWatch:
    """Follows the estimates of one map.

    The position's uncertainty is that of the worst horizontal direction, or of the height. The height counts only
    if the odometry measures it and the map has one. Roll and pitch never count: a ground robot needs none of these.
    """

    def __init__(self, config: FusionConfig) -> None:
        self.position, self.heading = _Limit(config.max_position_stddev), _Limit(config.max_heading_stddev)
        self._first_heights: dict[str, float] = {}
        self._leaves_the_plane = False

    def take(self, estimate: Estimate) -> None:
        entry = estimate.covariance.item
        x, y, z = entry(_X), entry(_Y), entry(_Z)
        variance = (x + y) / 2 + math.hypot((x - y) / 2, entry(_XY))
        if z and not self._leaves_the_plane:
            height = estimate.odom_pose.item(2)
            rise = height - self._first_heights.setdefault(estimate.source, height)
            self._leaves_the_plane = abs(rise) > _PLANAR_HEIGHT
        if self._leaves_the_plane and variance < z < UNKNOWN_POSITION:
            variance = z
        self.position.take(variance, estimate.map_time)
        self.heading.take(entry(_YAW), estimate.map_time)
