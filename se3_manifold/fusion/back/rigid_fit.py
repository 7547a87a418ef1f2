"""The rigid motion of a part of the map that best satisfies some factors, in closed form (Wahba's problem)."""

from collections.abc import Callable, Sequence
from enum import Enum, auto

import numpy as np

from se3_manifold.fusion.back.factor_graph import FactorGraph
from se3_manifold.fusion.keys import Key, Knot
from se3_manifold.fusion.readings import IDENTITY
from se3_manifold.fusion.records import Factor, Observation
from se3_manifold.geometry import pose_ops
from se3_manifold.geometry.arrays import Array
from se3_manifold.geometry.poses import SE3
from se3_manifold.geometry.rotations import SO3

UPRIGHT_VARIANCE = 1.0  # rad². Until fixes say otherwise, the odometry's up is the map's, give or take a radian.
_HEADING_PULL = 1e-6  # 1/rad². It keeps the heading as it is when no factor says anything about it.
_LEAST_WEIGHT = 1e-12  # 1/m². It gives factors that measure no position a mean all the same.
_ROUNDED_SHARE = 1e-9  # A direction with a smaller share of a factor's information is not measured by it.


class Turn(Enum):
    """How a fit may turn the knots."""

    NONE = auto()
    YAW = auto()
    ANY = auto()


def rigid_fit(graph: FactorGraph, factors: Sequence[Factor], since: int, freedom: Turn) -> Array:
    """The motion of the knots from the stamp `since` on. Only factors with one end among those knots count."""
    return fit_part(graph, factors, lambda key: isinstance(key, Knot) and key.stamp >= since, freedom)


def fit_part(graph: FactorGraph, factors: Sequence[Factor], moves: Callable[[Key], bool], freedom: Turn) -> Array:
    """The same for any set of vertices."""
    space, starts, targets, weights = graph.space, [], [], []
    pull = np.zeros((3, 3))
    for factor in factors:
        first_moves, second_moves = moves(factor.first), moves(factor.second)
        if first_moves == second_moves:
            continue
        claimed, estimated = graph.ends(factor)
        axes = pose_ops.to_fixed_axes(claimed, graph.dof)
        information = axes @ graph.noise.information(factor) @ axes.T
        start, target = (estimated, claimed) if second_moves else (claimed, estimated)
        of_position = information[:space, :space]
        shift = np.zeros(3)  # Only along the directions that it measures.
        shift[:space] = np.linalg.pinv(of_position, _ROUNDED_SHARE) @ of_position @ (target - start)[:space]
        starts.append(start[:3])
        targets.append(start[:3] + shift)
        weights.append(_LEAST_WEIGHT + np.linalg.eigvalsh(of_position)[-2])  # Two axes are enough for a heading.
        if isinstance(factor, Observation):
            rotation = pose_ops.to_fixed_axes(pose_ops.compose(target, pose_ops.inverse(start)), 6)[:3, :3]
            pull += information[-1, -1] / 2 * rotation
    if not starts:
        return IDENTITY
    freedom = Turn.YAW if graph.planar and freedom is Turn.ANY else freedom
    return best_motion(np.array(starts), np.array(targets), np.array(weights), pull, freedom)


def best_motion(starts: Array, targets: Array, weights: Array, pull: Array, freedom: Turn) -> Array:
    """The motion that takes these positions to those. `pull` is a weighted sum of rotations that it should be."""
    mean_start, mean_target = np.average(starts, 0, weights), np.average(targets, 0, weights)
    correlation = np.diag([_HEADING_PULL, _HEADING_PULL, 1 / UPRIGHT_VARIANCE]) + pull
    correlation += (targets - mean_target).T * weights @ (starts - mean_start)
    if freedom is Turn.NONE:
        turn = SO3.identity()
    elif freedom is Turn.YAW:
        yaw = np.arctan2(correlation[1, 0] - correlation[0, 1], correlation[0, 0] + correlation[1, 1])
        turn = SO3.exp([0.0, 0.0, yaw])
    else:
        u, _, vt = np.linalg.svd(correlation)
        turn = SO3.from_matrix(u * [1, 1, np.linalg.det(u @ vt)] @ vt)
    return SE3.from_parts(turn, mean_target - turn @ mean_start)._values
