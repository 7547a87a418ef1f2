"""Each source's clock offset, from a solved graph.

An offset moves each of its source's residuals by the velocity there, so it is one more unknown of the
same least-squares problem.
"""

from typing import NamedTuple

import numpy as np

from se3_manifold.fusion.engine import Engine
from se3_manifold.fusion.readings import SECOND
from se3_manifold.fusion.records import Edge, Factor, Observation
from se3_manifold.geometry import pose_ops
from se3_manifold.geometry.arrays import Array

OFFSET_STDDEV = 0.3  # The prior, in seconds.
_HALF_WINDOW = SECOND // 8  # For velocities: long enough that odometry's noise does not pass for motion.


class Offsets(NamedTuple):
    names: list[str]
    change: Array
    covariance: Array
    mount_shifts: dict[str, Array]  # How each mount's estimate follows each offset.


def _velocity(engine: Engine, source: str, stamp: int, mount: Array) -> Array:
    """Of the frame at `mount`, as a twist in that frame."""
    model, histories = engine.backend.model, engine.backend.timeline.histories
    # Another source is asked first, since its noise is independent.
    for history in sorted(histories.values(), key=lambda one: one.feed.name == source):
        reach = max(_HALF_WINDOW, history.feed.period)
        if history.covers(stamp - reach, stamp + reach):
            track = history.window(stamp - reach, stamp + reach)
            if not track.step_at(stamp)[2]:
                halves = [
                    pose_ops.log(track.parts(*span)[0], model.dof)
                    for span in ((stamp - reach, stamp), (stamp, stamp + reach))
                ]
                return (
                    pose_ops.adjoint(pose_ops.inverse(mount), model.dof)
                    @ (halves[0] + halves[1])
                    * SECOND
                    / (2 * reach)
                )
    return np.zeros(model.dof)


def _sensitivity(engine: Engine, factor: Factor) -> Array:
    """How the factor's predicted relative pose moves, as a right perturbation, when its stamps move later."""
    model = engine.backend.model
    mounts = [model.pose(factor.first_mount), model.pose(factor.second_mount)]
    ends = [
        pose_ops.compose(model.pose(key), mount)
        for key, mount in zip((factor.first, factor.second), mounts, strict=True)
    ]
    first, second = (
        _velocity(engine, factor.source, key, mount) if isinstance(key, int) else np.zeros(model.dof)
        for key, mount in zip((factor.first, factor.second), mounts, strict=True)
    )
    predicted = pose_ops.between(*ends)
    jacobian = pose_ops.error(pose_ops.between(factor.measured, predicted), model.dof)[1]
    return jacobian @ (second - pose_ops.adjoint(pose_ops.inverse(predicted), model.dof) @ first)


def estimate_offsets(engine: Engine, moved: Array) -> Offsets:
    """One Gauss-Newton step, with the poses eliminated. The leading odometry is the reference clock."""
    model, solver = engine.backend.model, engine.backend.model.solver
    reference = min(
        engine.feeds.values(),
        key=lambda feed: (not feed.accepted, feed.frame_id != engine.config.odom_frame, feed.name),
    ).name
    every = {
        factor.serial: factor
        for vertex in model.vertices.values()
        for factor in vertex.factors.values()
        if model.weight(factor) > 0
    }
    factors = list(every.values())
    timed = [isinstance(one, Edge) or (isinstance(one, Observation) and not one.hung) for one in factors]
    names = [name for name in model.config.sources if name != reference]
    handles = np.array([factor.handle for factor in factors], int)
    _, measured, information, weights = solver.get_factors(handles)
    information *= weights[:, None, None]
    mounts = {key: vertex.variable for key, vertex in model.vertices.items() if str(key).startswith('mount:')}
    solver.set_factors(handles, measured)
    solver.update()
    errors, rest = solver.errors(handles)[0], solver.poses(list(mounts.values()))
    slopes, left = np.zeros((2, len(names), len(factors), model.dof))
    shifts = {str(key): np.zeros((model.dof, len(names))) for key in mounts}
    for column, name in enumerate(names):
        nudged = measured.copy()
        for row, factor in enumerate(factors):
            if timed[row] and factor.source == name:
                slopes[column, row] = _sensitivity(engine, factor)
                nudged[row] = pose_ops.compose(measured[row], pose_ops.exp(-1e-5 * slopes[column, row]))
        # What the poses cannot absorb of a small offset is what the data can tell about it.
        solver.set_factors(handles, nudged)
        solver.update()
        left[column] = (solver.errors(handles)[0] - errors) / 1e-5
        for key, before, after in zip(shifts, rest, solver.poses(list(mounts.values())), strict=True):
            shifts[key][:, column] = pose_ops.log(pose_ops.between(before, after), model.dof) / 1e-5
    solver.set_factors(handles, measured)
    solver.update()
    moved = moved[[list(model.config.sources).index(name) for name in names]]
    covariance = np.linalg.inv(
        np.einsum('ani,nij,bnj->ab', left, information, left, optimize=True) + np.eye(len(names)) / OFFSET_STDDEV**2
    )
    change = -covariance @ (
        np.einsum('ani,nij,nj->a', left, information, errors, optimize=True) + moved / OFFSET_STDDEV**2
    )
    return Offsets(names, change, covariance, shifts)
