"""Each source's clock offset, from a solved graph.

An offset moves each of its source's residuals by the velocity there, so it is one more unknown of the
same least-squares problem.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from se3_manifold.fusion.back.factor_graph import FactorGraph
from se3_manifold.fusion.back.trajectory import Trajectory
from se3_manifold.fusion.keys import Key, Knot, Mount
from se3_manifold.fusion.readings import SECOND
from se3_manifold.fusion.records import Edge, Factor, Observation, Prior
from se3_manifold.geometry import pose_ops
from se3_manifold.geometry.arrays import Array, symmetric

OFFSET_STDDEV = 0.3  # Seconds. The prior: drivers' delays are up to a few tenths of a second.
_HALF_WINDOW = SECOND // 8  # For velocities: long enough that odometry's noise does not pass for motion.
# An edge moves only by the difference of two velocities, which is far smaller than either, so it needs a longer window.
_EDGE_HALF_WINDOW = SECOND // 2
_NUDGE = 1e-5  # Seconds. The step of a finite difference: far below any offset, and far above rounding.


class MountEstimate(NamedTuple):
    """An uncertain mount, as it would be estimated with the clock offsets applied. It has the base's axes."""

    frame: str
    configured: Array
    pose: Array
    covariance: Array  # Of a right perturbation, with the offsets' own uncertainty.
    factors: int  # How many involve it.


class ClockOffsets(NamedTuple):
    """The seconds to add to each source's `time_offset`, with their covariance."""

    sources: list[str]
    change: Array
    covariance: Array
    mounts: list[MountEstimate]


def estimate_offsets(
    graph: FactorGraph, trajectory: Trajectory, reference: str, applied: Mapping[str, float]
) -> ClockOffsets:
    """One Gauss-Newton step, with the poses eliminated.

    The source `reference` keeps its clock. `applied` is how far each offset has moved from its prior's mean already.
    """
    every = {factor.serial: factor for key in graph.vertices() for factor in graph.factors_at(key)}
    factors = [factor for factor in every.values() if graph.noise.weight(factor) > 0]
    sources = [name for name in graph.config.sources if name != reference]
    mounts = [key for key in graph.vertices() if isinstance(key, Mount)]
    measured, information = graph.as_solved(factors)
    graph.try_measured(factors, measured)
    errors, mounts_at_rest = graph.errors(factors), graph.poses(mounts)

    # What the poses cannot absorb of a small offset is what the data can tell about it.
    slopes, pushes = np.zeros((2, len(sources), len(factors), graph.dof))
    mount_slopes = np.zeros((len(mounts), graph.dof, len(sources)))
    for column, source in enumerate(sources):
        nudged = measured.copy()
        for row, factor in enumerate(factors):
            if factor.source == source and _is_on_own_stamps(factor):
                pushes[column, row] = sensitivity = _sensitivity(graph, trajectory, factor)
                nudged[row] = pose_ops.compose(measured[row], pose_ops.exp(-_NUDGE * sensitivity))
        graph.try_measured(factors, nudged)
        slopes[column] = (graph.errors(factors) - errors) / _NUDGE
        for slope, before, after in zip(mount_slopes, mounts_at_rest, graph.poses(mounts), strict=True):
            slope[:, column] = pose_ops.log(pose_ops.between(before, after), graph.dof) / _NUDGE
    graph.try_measured(factors, measured)

    # The states' own factors are not among these, but at the optimum only the factors that were pushed count.
    curvature = symmetric(np.einsum('ani,nij,bnj->ab', pushes, information, slopes, optimize=True))
    gradient = np.einsum('ani,nij,nj->a', pushes, information, errors, optimize=True)
    covariance = np.linalg.inv(curvature + np.eye(len(sources)) / OFFSET_STDDEV**2)
    change = -covariance @ (gradient + np.array([applied[name] for name in sources]) / OFFSET_STDDEV**2)
    estimates = [
        MountEstimate(
            mount.frame,
            next(factor.measured for factor in graph.factors_at(mount) if isinstance(factor, Prior)),
            pose_ops.compose(graph.pose(mount), pose_ops.exp(slope @ change)),
            graph.covariance(mount) + slope @ covariance @ slope.T,
            len(graph.factors_at(mount)),
        )
        for mount, slope in zip(mounts, mount_slopes, strict=True)
    ]
    return ClockOffsets(sources, change, covariance, estimates)


def _is_on_own_stamps(factor: Factor) -> bool:
    return isinstance(factor, Edge) or (isinstance(factor, Observation) and not factor.via_alias)


def _sensitivity(graph: FactorGraph, trajectory: Trajectory, factor: Factor) -> Array:
    """How the factor's predicted relative pose moves, as a right perturbation, when its stamps move later."""
    first_mount, second_mount = graph.pose(factor.first_mount), graph.pose(factor.second_mount)
    predicted = pose_ops.between(
        pose_ops.compose(graph.pose(factor.first), first_mount),
        pose_ops.compose(graph.pose(factor.second), second_mount),
    )
    first = _velocity(graph, trajectory, factor, factor.first, first_mount)
    second = _velocity(graph, trajectory, factor, factor.second, second_mount)
    if first is None or second is None:  # One end alone would seem to move at the robot's whole speed.
        return np.zeros(graph.dof)
    jacobian = pose_ops.error(pose_ops.between(factor.measured, predicted), graph.dof)[1]
    return jacobian @ (second - pose_ops.adjoint(pose_ops.inverse(predicted), graph.dof) @ first)


def _velocity(graph: FactorGraph, trajectory: Trajectory, factor: Factor, key: Key, mount: Array) -> Array | None:
    """Of the frame at `mount` on this vertex, as a twist in that frame. None where nothing measured it."""
    if not isinstance(key, Knot):
        return np.zeros(graph.dof)
    half_window = _EDGE_HALF_WINDOW if isinstance(factor, Edge) else _HALF_WINDOW
    # Another odometry is asked first, since its noise is independent of this source's.
    for history in sorted(trajectory.odometries, key=lambda one: one.source == factor.source):
        stamp, reach = key.stamp, max(half_window, history.period)
        if history.covers(stamp - reach, stamp + reach):
            track = history.track_over(stamp - reach, stamp + reach)
            _, _, bridged = track.step_at(stamp)
            if not bridged:
                before = pose_ops.log(track.parts(stamp - reach, stamp)[0], graph.dof)
                after = pose_ops.log(track.parts(stamp, stamp + reach)[0], graph.dof)
                return pose_ops.adjoint(pose_ops.inverse(mount), graph.dof) @ (before + after) * SECOND / (2 * reach)
    return None
