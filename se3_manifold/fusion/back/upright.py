"""Keeps a robot whose odometry is planar near upright, where its fixes say nothing of roll and pitch.

Such a robot drives on the ground, whose slope changes but stays small. The odometry's noise makes the tilt a random
walk, which has no such bound. Weak priors give it one, and take back as much variance as the walk adds.
"""

import numpy as np

from se3_manifold.fusion.back.factor_graph import FactorGraph
from se3_manifold.fusion.back.ground import GROUND_TILT_VARIANCE, ROUGHNESS, ROUGHNESS_IN_HEIGHT
from se3_manifold.fusion.back.history import TrackHistory
from se3_manifold.fusion.back.trajectory import Trajectory
from se3_manifold.fusion.keys import Knot, Offset
from se3_manifold.fusion.readings import NO_STAMP, SECOND
from se3_manifold.fusion.records import Observation, Prior, PriorKind
from se3_manifold.geometry import pose_ops

_LEAST_SHARE = 0.2  # Of a whole prior. A smaller one waits, so that most fixes need none.
_GRAVITY_LASTS = 20 * SECOND  # An IMU that has not held the tilt for this long has stopped. Parked, it does every 10 s.


class Upright:
    """Adds the priors, at the knots of fixes."""

    def __init__(self, graph: FactorGraph, trajectory: Trajectory) -> None:
        self._graph, self._trajectory = graph, trajectory
        self._counted_until: int | None = None  # The stamp of the latest fix.
        self._share = 0.0  # Of a whole prior, that has become due since the latest one.
        self.levelled_at = NO_STAMP  # The latest knot whose tilt an IMU has held. `Gauge` sets it.
        fixes_see_slopes = any(any(graph.config.sources[name].used_axes[2:5]) for name in graph.config.fix_sources)
        if not graph.planar and (fixes_see_slopes or trajectory.has_several_odometries):
            estimates_a_mount = any(any(sensor.stddev) for sensor in graph.config.sensors.values())
            for history in trajectory.odometries:
                history.roughness = ROUGHNESS_IN_HEIGHT if estimates_a_mount and not trajectory.gyros else ROUGHNESS

    @property
    def has_gravity(self) -> bool:
        """Whether an IMU holds the tilt at present."""
        return self.levelled_at != NO_STAMP and self._graph.stamps[-1] - self.levelled_at < _GRAVITY_LASTS

    @property
    def odometry(self) -> TrackHistory | None:
        """One that is planar. None also if another knows the tilt from gravity."""
        histories, sources = self._trajectory.odometries, self._graph.config.sources
        if self._graph.planar or self.has_gravity or any(sources[one.source].level for one in histories):
            return None
        return next((one for one in histories if one.is_planar), None)

    def take_fix(self, fix: Observation) -> None:
        """Takes a fix that does not measure the tilt."""
        graph, knot, odometry = self._graph, fix.second, self.odometry
        if odometry is None or not isinstance(knot, Knot) or knot.stamp <= (self._counted_until or 0):
            return
        start, self._counted_until = self._counted_until or knot.stamp, knot.stamp
        try:
            _, parts = odometry.parts(start, knot.stamp)
        except IndexError:  # The archive has lost the odometry.
            return
        walk = np.tensordot(graph.noise[odometry.source].scales, parts, 1).diagonal()[3:5].max()
        self._share += walk / GROUND_TILT_VARIANCE
        if self._share < _LEAST_SHARE:
            return
        pose = pose_ops.flatten(graph.pose(knot))
        rows = pose_ops.to_fixed_axes(pose, 6)[3:5]  # As for `level`, this does not depend on the heading.
        information, self._share = min(self._share, 1.0) / GROUND_TILT_VARIANCE * rows.T @ rows, 0.0
        # It goes on the fix's antenna, which has the base's axes, so that thinning keeps the two together there.
        antenna = fix.second_mount if isinstance(fix.second_mount, Offset) else None
        graph.add(
            Prior(
                source=odometry.source,
                second=knot,
                second_mount=antenna,
                measured=pose,
                information=information,
                kind=PriorKind.GAUGE,
            )
        )
