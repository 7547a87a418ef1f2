"""Holds the knots' roll and pitch to an IMU's gravity.

A part of that error never averages out: the accelerometer's bias, and a mount that is a little off. It is a vertex,
which turns with the robot, so that turning about on a slope reveals it.
"""

import math

import numpy as np

from se3_manifold.fusion.back.factor_graph import FactorGraph
from se3_manifold.fusion.back.gauge import Gauge
from se3_manifold.fusion.exchange import Attitude, Placement
from se3_manifold.fusion.keys import MAP, Mount, own_knot
from se3_manifold.fusion.readings import IDENTITY, NO_STAMP, SECOND
from se3_manifold.fusion.records import Prior, PriorKind
from se3_manifold.geometry import pose_ops

# The variances of that vertex: only roll and pitch, by a third of a degree each. A wider one would take a receiver's
# wandering altitude for a slope, so the gauge adds the rest of such an error to the output.
_STEADY_ERROR = np.diag([1e-8, 1e-8, 1e-8, 0.006**2, 0.006**2, 1e-8])
_CORRELATION_TIME = 2 * SECOND  # The rest of the error comes from acceleration, which lasts about this long.
_SPACING = 9 * SECOND // 10  # Closer priors would add little, and each one costs time.


class Gravity:
    """Gives a knot a prior about once a second."""

    def __init__(self, graph: FactorGraph, gauge: Gauge, source: str) -> None:
        self._graph, self._gauge, self._source = graph, gauge, source
        self._latest = NO_STAMP  # The knot that got the latest prior.

    @property
    def awaits_first_prior(self) -> bool:
        return self._latest == NO_STAMP

    def take(self, tilt: Attitude) -> None:
        """It is at the stamp of a knot."""
        graph, interval = self._graph, tilt.stamp - self._latest
        if interval < _SPACING and self._latest != NO_STAMP:
            return
        share = 1.0 if self._latest == NO_STAMP else math.tanh(interval / (2 * _CORRELATION_TIME))
        self._latest = tilt.stamp
        mount = graph.add_sensor(Placement(Mount(f'gravity of {self._source}'), IDENTITY, _STEADY_ERROR))
        # The length of the error about the two horizontal axes does not depend on the heading.
        rows = pose_ops.to_fixed_axes(tilt.pose, 6)[3:5]
        prior = Prior(
            source=self._source,
            second=own_knot(tilt.stamp),
            second_mount=mount,
            measured=tilt.pose,
            information=share / tilt.variance * rows.T @ rows,
            kind=PriorKind.LEVEL,
        )
        graph.add(prior)
        self._gauge.take_gravity(tilt.stamp)

    def retract(self, since: int) -> None:
        for prior in self._priors():
            if prior.knots[0].stamp >= since:
                self._graph.remove(prior)
        self.resume()
        self._gauge.take_gravity(self._latest)

    def resume(self) -> None:
        self._latest = max((prior.knots[0].stamp for prior in self._priors()), default=NO_STAMP)

    def _priors(self) -> list[Prior]:
        priors = (one for one in self._graph.factors_at(MAP) if isinstance(one, Prior) and one.source == self._source)
        return [prior for prior in priors if prior.second_mount]
