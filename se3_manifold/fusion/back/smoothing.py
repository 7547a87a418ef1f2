"""The pose at any past time, with hindsight: of the base or of a frame on it, once or as the graph goes on."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import numpy as np

from se3_manifold.fusion.back.bridges import Bridges, tied_poses
from se3_manifold.fusion.back.coverage import bridges_to
from se3_manifold.fusion.back.factor_graph import FactorGraph, Marginals
from se3_manifold.fusion.back.following import Follower
from se3_manifold.fusion.back.frame_poses import Mounts, fixed_axes
from se3_manifold.fusion.back.gauge import Gauge
from se3_manifold.fusion.back.trajectory import Trajectory
from se3_manifold.fusion.frames import Mounting
from se3_manifold.fusion.readings import NO_STAMP, Dropped
from se3_manifold.geometry.arrays import Array, sandwich
from se3_manifold.geometry.poses import SE3

# Takes increasing map times, and improves the base's poses and ROS covariances (n, 6, 6) at them in place.
Refine = Callable[[Array, Array, Array], None]


class Smoother:
    """Holds the marginals of the whole graph once it has needed them, so it is valid only until the next step."""

    def __init__(self, graph: FactorGraph, trajectory: Trajectory, gauge: Gauge, refine: Refine | None = None) -> None:
        self._graph, self._trajectory, self._gauge, self._refine = graph, trajectory, gauge, refine

    @property
    def is_localised(self) -> bool:
        return bool(self._graph.knots) and (self._gauge.localised or self._gauge.follows_peers)

    def at(self, source: str, times: Array) -> tuple[Array, Array]:
        """The base's poses (n, 7) and ROS covariances (n, 36) at increasing map times that this odometry covers."""
        poses, covariances = self._of_base(Bridges(self._graph, self._trajectory.histories[source], times), times)
        return poses._values, covariances.reshape(-1, 36)

    def of_frame(self, stamps: Array, mountings: Sequence[Mounting]) -> Iterator[tuple[Array, Array, Array]]:
        """A frame's poses and covariances, as `at`, at stamps on the messages' clock and in any order.

        They come in groups, each after its indices. A stamp that is outside the history is in none.
        """
        times = np.array([self._time_of(stamp) for stamp in stamps.tolist()], np.int64)
        order = np.argsort(times, kind='stable')
        order = order[times[order] != NO_STAMP]
        for indices, bridges in bridges_to(self._graph, self._trajectory, times[order]):
            mounts = Mounts(self._graph, [mountings[index] for index in order[indices].tolist()])
            # The union does not know how its poses go with this graph's mounts.
            base, of_base = self._of_base(bridges, None if mounts.vertices else times[order[indices]])
            with_vertices = {key: bridges.covariances_with(key) for key in mounts.vertices}
            covariances = mounts.covariances(base, of_base, with_vertices)
            yield order[indices], (base @ mounts.base_T_frame)._values, covariances.reshape(-1, 36)

    def follower(self) -> Follower:
        """Unlike the smoother, it lasts for as long as the map."""
        return Follower(self._graph, self._trajectory)

    def mounted(self, bases: SE3, mountings: Sequence[Mounting]) -> SE3:
        """The poses of frames, from those of the base."""
        return bases @ Mounts(self._graph, mountings).base_T_frame if mountings else bases

    @cached_property
    def _marginals(self) -> Marginals:
        return self._graph.marginals()

    def _of_base(self, bridges: Bridges, times: Array | None) -> tuple[SE3, Array]:
        local = bridges.covariances(self._marginals)
        poses, _ = tied_poses(self._graph, bridges.ties)
        to_ros = fixed_axes(poses)[:, :, self._graph.ros_axes]
        rows, covariances = poses._values.copy(), sandwich(to_ros, local) + np.diag(self._gauge.extra_variance())
        if self._refine and times is not None:
            self._refine(times, rows, covariances)
        return SE3._of(rows), covariances

    def _time_of(self, stamp: int) -> int:
        """NO_STAMP for one that the clock never showed, because it jumped first."""
        timeline = self._trajectory.timeline
        try:
            time = timeline.time_of_past(stamp, self._trajectory.horizon)
        except Dropped:
            return NO_STAMP
        return time if timeline.showed(stamp, time) else NO_STAMP
