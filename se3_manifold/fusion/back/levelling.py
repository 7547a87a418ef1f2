"""`level`: holds the knots' roll and pitch to what an odometry knows from gravity."""

import bisect

import numpy as np

from se3_manifold.fusion.back.factor_graph import FactorGraph
from se3_manifold.fusion.back.history import TrackHistory
from se3_manifold.fusion.exchange import Tilt
from se3_manifold.fusion.readings import SECOND
from se3_manifold.fusion.records import Prior, PriorKind
from se3_manifold.geometry import pose_ops

# rad². Gravity gives the tilt to a quarter of a degree at best, and to about half a degree when nothing is claimed.
_LEAST_VARIANCE, _USUAL_VARIANCE = 2e-5, 1e-4
_CORRELATION_TIME = 2 * SECOND  # The error comes from acceleration, which lasts about this long.
_KNOTS_SEARCHED = 50  # The newest so many span more than that time.


class Leveller:
    """Gives each knot at most one prior from one odometry's tilt."""

    def __init__(self, graph: FactorGraph, history: TrackHistory) -> None:
        self._graph, self._history = graph, history
        self._waiting: Tilt | None = None  # It is ahead of the leader. A newer one would be too, so it stays.
        self._levelled_until = 0

    def advance(self, horizon: int) -> None:
        if self._history.tilt and not self._graph.planar:
            self._waiting = tilt = self._waiting or self._history.tilt
            if tilt.stamp <= horizon:
                self._waiting = None
                self._level_knot_before(tilt)

    def resume(self) -> None:
        """After a restart, no knot that has this odometry's prior gets another."""
        factors = (one for knot in self._graph.knots[-_KNOTS_SEARCHED:] for one in self._graph.factors_at(knot))
        own = (one for one in factors if isinstance(one, Prior) and one.source == self._history.source)
        self._levelled_until = max((knot.stamp for one in own for knot in one.knots), default=0)

    def _level_knot_before(self, tilt: Tilt) -> None:
        history, at = self._history, bisect.bisect(self._graph.stamps, tilt.stamp) - 1
        knot, previous = self._graph.knots[at], self._levelled_until
        measured_between = history.covers(knot.stamp, tilt.stamp) and history.measured_since <= knot.stamp
        if at < 0 or knot.stamp <= previous or not measured_between:
            return
        self._levelled_until = knot.stamp
        pose = pose_ops.compose(tilt.pose, pose_ops.inverse(history.parts(knot.stamp, tilt.stamp)[0]))
        variance = max(tilt.variance, _LEAST_VARIANCE) if 0 < tilt.variance < _USUAL_VARIANCE else _USUAL_VARIANCE
        # The length of the error about the two horizontal axes does not depend on the heading.
        rows = pose_ops.to_fixed_axes(pose, 6)[3:5]
        weight = np.tanh((knot.stamp - previous) / (2 * _CORRELATION_TIME)) / variance
        information = weight * rows.T @ rows
        self._graph.add(
            Prior(source=history.source, second=knot, measured=pose, information=information, kind=PriorKind.LEVEL)
        )
