"""Allows for closures that have moved a robot by metres, and that no other has confirmed yet.

After a long drift, a false closure passes the gate as easily as a true one. So the covariance also covers where the
robots would be without it.
"""

from typing import NamedTuple

import numpy as np

from se3_manifold.fusion.back.disputes.doubts import LEAP_ODDS
from se3_manifold.fusion.back.factor_graph import FactorGraph
from se3_manifold.fusion.back.fleet.union.logs import Logs
from se3_manifold.fusion.back.fleet.union.tracks import LogTrack
from se3_manifold.fusion.back.outliers import Judge, along_rows
from se3_manifold.fusion.back.trial import leap_length
from se3_manifold.fusion.records import Observation
from se3_manifold.geometry import pose_ops
from se3_manifold.geometry.arrays import Array, sandwich

_MOST_REMEMBERED, _MOST_COVERED = 100, 3  # The latest so many long closures, and so many leaps. They bound the time.
_LEAST_LEFT = 1e-6  # With a smaller share of its error left as its residual, a closure is all that ties its ends.


class Cover(NamedTuple):
    """What is added to the variance of a track's end along each axis, in m²."""

    in_fleet: float = 0.0
    from_start: float = 0.0


class Leaps:
    """A closure is a leap for as long as the graph without it would predict it metres away."""

    def __init__(self, graph: FactorGraph, logs: Logs, judge: Judge) -> None:
        self._graph, self._logs, self._judge = graph, logs, judge
        self.covers: dict[LogTrack, Cover] = {}

    def review(self) -> None:
        """Call it when closures have come, and the graph is solved."""
        graph, self.covers = self._graph, {}
        long = sorted((one for one in self._judge.long_closures if one.in_graph), key=lambda one: one.serial)
        long = [one for one in long[-_MOST_REMEMBERED:] if not one.used or self._is_leap(one)]
        self._judge.long_closures = set(long)
        tracks = [self._logs.present(robot) for robot in self._logs.by_robot]
        for leap in [one for one in long if one.used][-_MOST_COVERED:]:
            with_it = self._ends(tracks)
            graph.set_used(leap, False)
            graph.update()
            variances = LEAP_ODDS * np.square(self._ends(tracks) - with_it).sum(axis=2)
            graph.set_used(leap, True)
            graph.update()
            for track, own in zip(tracks, variances, strict=True):
                self.covers[track] = Cover(*np.maximum(own, self.covers.get(track, Cover())).tolist())

    def _is_leap(self, closure: Observation) -> bool:
        graph, whitener = self._graph, self._graph.noise.whitener(closure)
        left = graph.eye - graph.noise.weight(closure) * sandwich(whitener, graph.error_covariance([closure]))
        if np.linalg.eigvalsh(left)[0] < _LEAST_LEFT:
            return False
        without = np.linalg.pinv(whitener) @ np.linalg.solve(left, whitener @ graph.errors([closure])[0])
        return leap_length(closure, along_rows(whitener, without)) > 0

    def _ends(self, tracks: list[LogTrack]) -> Array:
        """The position of each one's newest knot: in the fleet's frame, and as seen from its first knot."""
        pairs = (self._graph.poses([track.first_knot, track.newest_knot]) for track in tracks)
        return np.array([(newest[:3], pose_ops.between(first, newest)[:3]) for first, newest in pairs])
