"""The map of `map_file`. It is solved once, and then only asked where its landmarks and its poses are."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from se3_manifold.fusion.back.attachment import nearest_hop
from se3_manifold.fusion.back.factor_graph import FactorGraph
from se3_manifold.fusion.back.landmarks import mapped_landmarks, present_places
from se3_manifold.fusion.back.trajectory import SAME_TIME, Trajectory
from se3_manifold.fusion.keys import Key, Place
from se3_manifold.fusion.readings import Dropped
from se3_manifold.geometry import pose_ops
from se3_manifold.geometry.arrays import Array, block_diagonal, sandwich

# Thinned poses near each other share the error of their way from the host, and a robot names several of them in a row.
_THINNED_FACTOR = 4.0


class Site(NamedTuple):
    """Something in the map. It shares the error of one of the map's vertices, and may have an error of its own."""

    host: Key
    pose: Array
    own_covariance: Array  # Along and about the map's axes, like all covariances here.


class KnownMap:
    """A restored graph that nothing is added to."""

    def __init__(self, graph: FactorGraph, trajectory: Trajectory) -> None:
        self._graph, self._trajectory = graph, trajectory
        self._places = present_places(graph)
        self.landmarks, self.noise, self.knot_count = mapped_landmarks(graph), graph.noise.by_source, len(graph.knots)

    def landmark_site(self, name: str) -> Site:
        key = self._places[name]
        return Site(key, self._graph.pose(key), 0 * self._graph.eye)

    def place_at(self, stamp: int) -> Place | None:
        """None unless the robot that made the map was driving at this stamp, by its own clock."""
        trajectory = self._trajectory
        try:
            time = trajectory.timeline.time_of_past(stamp, trajectory.horizon)
        except Dropped:
            return None
        return Place(time) if self._graph.stamps[0] - SAME_TIME <= time <= trajectory.horizon + SAME_TIME else None

    def site_of(self, place: Place) -> Site:
        """Raises Dropped if the file has not kept the odometry that leads there."""
        graph = self._graph
        alias, motion, noise = nearest_hop(graph, self._trajectory, place.stamp)
        graph.archive.commit()
        pose = pose_ops.compose(graph.pose(alias.host), pose_ops.compose(alias.offset, motion))
        noise = noise * (_THINNED_FACTOR if alias.is_thinned else 1.0)
        return Site(alias.host, pose, sandwich(pose_ops.to_fixed_axes(pose, graph.dof), noise))

    def covariance(self, sites: Sequence[Site]) -> Array:
        """Their joint covariance."""
        graph, dof = self._graph, self._graph.dof
        hosts = list(dict.fromkeys(site.host for site in sites))
        slopes = np.zeros((len(sites), dof, len(hosts), dof))
        for row, site in enumerate(sites):
            from_host = pose_ops.adjoint(pose_ops.between(site.pose, graph.pose(site.host)), dof)
            slopes[row, :, hosts.index(site.host)] = pose_ops.to_fixed_axes(site.pose, dof) @ from_host
        shared = sandwich(slopes.reshape(len(sites) * dof, -1), graph.joint_covariance(hosts))
        return shared + block_diagonal(*(site.own_covariance for site in sites))
