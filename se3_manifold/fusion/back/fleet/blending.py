"""Blends the union's estimate of this robot with the robot's own, by covariance intersection (Julier and Uhlmann).

The two share this robot's measurements, and each knows something that the other does not: the union has the peers, and
the robot's own graph has every source at its full rate. The intersection counts nothing twice, and is no wider than
the better of the two.
"""

from typing import NamedTuple

import numpy as np

from se3_manifold.fusion.back.attachment import nearest_hop
from se3_manifold.fusion.back.factor_graph import FactorGraph
from se3_manifold.fusion.back.fleet.rounds import OwnEstimate, Uncertain
from se3_manifold.fusion.back.frame_poses import fixed_axes
from se3_manifold.fusion.back.gauge import Gauge
from se3_manifold.fusion.back.trajectory import Trajectory
from se3_manifold.fusion.back.trial import GATE
from se3_manifold.fusion.geodesy import map_T_other
from se3_manifold.fusion.readings import Dropped
from se3_manifold.geometry import pose_ops
from se3_manifold.geometry.arrays import Array, apply, sandwich, symmetric, transpose
from se3_manifold.geometry.poses import SE3
from se3_manifold.geometry.rotations import SO3

_SHARES = np.linspace(0.0, 1.0, 41)  # The weights that are tried for the union. The optimum is flat.
_FLOOR = 1e-12  # m² and rad². It lets the covariance of a map's first pose be inverted.


class Blend(NamedTuple):
    """With a row for each pose. Covariances are along the map's axes."""

    poses: Array
    covariances: Array
    own_gains: Array  # How the result depends on the robot's own estimate.
    disagrees: Array  # The two contradict each other. The result is then the union's, and its covariance covers both.


def axes_of(poses: Array, ros_axes: list[int]) -> Array:
    """What turns right perturbations into ones along the map's axes."""
    return fixed_axes(SE3._of(poses))[:, ros_axes][:, :, ros_axes]


class Blender:
    """For one map."""

    def __init__(self, graph: FactorGraph, trajectory: Trajectory, gauge: Gauge) -> None:
        self._graph, self._trajectory, self._gauge = graph, trajectory, gauge

    def blend(self, poses: Array, covariances: Array, estimate: OwnEstimate) -> Blend | None:
        """Takes batches. None if the union has nothing to add in this robot's frame."""
        graph, theirs = self._graph, self._in_own_map(estimate)
        if theirs is None:
            return None
        their_covariances = sandwich(axes_of(theirs.pose, graph.ros_axes), theirs.covariance) + _FLOOR * graph.eye
        if not self._gauge.localised:
            return Blend(theirs.pose, their_covariances, 0 * covariances, np.zeros(len(poses), bool))
        covariances = estimate.frame.noise_factor * covariances + _FLOOR * graph.eye
        return _intersection(SE3._of(poses), covariances, SE3._of(theirs.pose), their_covariances, graph.ros_axes)

    def _in_own_map(self, estimate: OwnEstimate) -> Uncertain | None:
        """A map with fixes is in their frame. One that expects none hangs on its own first pose, merged or not."""
        graph, gauge, frame = self._graph, self._gauge, estimate.frame
        if not frame.is_tied or gauge.is_anchored:  # The union does not model the error that anchors share.
            return None
        if gauge.is_free or not gauge.localised:
            poses = SE3._of(map_T_other(graph.datum, frame.datum, graph.planar)) @ SE3._of(estimate.in_fleet.pose)
            return Uncertain(poses._values, estimate.in_fleet.covariance) if frame.is_grounded else None
        try:
            alias, hop, of_hop = nearest_hop(graph, self._trajectory, frame.start)
        except Dropped:
            return None
        offset, driven = pose_ops.compose(alias.offset, hop), SE3._of(estimate.from_start.pose)
        of_start = (
            sandwich(pose_ops.adjoint(pose_ops.inverse(offset), graph.dof), graph.covariance(alias.host)) + of_hop
        )
        carry = driven.inverse().adjoint()[:, graph.ros_axes][:, :, graph.ros_axes]
        poses = SE3._of(pose_ops.compose(graph.pose(alias.host), offset)) @ driven
        return Uncertain(poses._values, estimate.from_start.covariance + sandwich(carry, of_start))


def _intersection(own: SE3, of_own: Array, theirs: SE3, of_theirs: Array, ros_axes: list[int]) -> Blend:
    """The weights are those that give the smallest determinant."""
    turns = (theirs.rotation @ own.rotation.inverse()).log()
    differences = np.hstack([theirs.translation - own.translation, turns])[:, ros_axes]
    distances = np.sum(differences * np.linalg.solve(of_own + of_theirs, differences[..., None])[..., 0], axis=1)
    disagrees = distances > GATE[len(ros_axes)]

    own_information, their_information = np.linalg.inv(of_own), np.linalg.inv(of_theirs)
    ratios = np.abs(np.linalg.eigvals(their_information @ of_own))
    best = np.log(1 + _SHARES[:, None, None] * (ratios - 1) + _FLOOR).sum(axis=2).argmax(axis=0)
    shares = np.where(disagrees, 1.0, _SHARES[best])[:, None, None]
    covariances = symmetric(np.linalg.inv((1 - shares) * own_information + shares * their_information))
    own_gains = (1 - shares) * covariances @ own_information

    steps = np.zeros((len(own), 6))
    steps[:, ros_axes] = differences - apply(own_gains, differences)
    poses = SE3.from_parts(SO3.exp(steps[:, 3:]) @ own.rotation, own.translation + steps[:, :3])
    spreads = (disagrees[:, None] * differences)[..., None]
    return Blend(poses._values, covariances + spreads @ transpose(spreads), own_gains, disagrees)
