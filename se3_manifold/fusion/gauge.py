"""Where the map is: held at its first knot until a fix arrives, then moved rigidly onto the fixes."""

from itertools import islice
from typing import Any

import numpy as np

from se3_manifold.fusion.model import Model
from se3_manifold.fusion.readings import IDENTITY, PLANAR_AXES
from se3_manifold.fusion.records import MAP, Factor, Link, Observation
from se3_manifold.geometry import pose_ops
from se3_manifold.geometry.arrays import Array
from se3_manifold.geometry.poses import SE3
from se3_manifold.geometry.rotations import SO3

_UNKNOWN_POSITION, _UNKNOWN_HEADING = 1e6, 10.0  # Variances.
_HELD_TILT = 1e-4
_UPRIGHT = 1.0  # Until fixes say otherwise, the odometry's up is the map's, give or take a radian.


def rigid_fit(model: Model, factors: list[Factor], since: int) -> Array:
    """The rigid motion of the knots from `since` on that best satisfies these factors (Wahba's problem)."""
    space, sources, targets, weights = model.space, [], [], []
    turns = np.diag([1e-6, 1e-6, 1 / _UPRIGHT])
    for factor in factors:
        moves = [isinstance(key, int) and key >= since for key in (factor.first, factor.second)]
        if moves[0] == moves[1]:
            continue
        claimed, estimated = model.ends(factor)
        axes = pose_ops.to_fixed_axes(claimed, model.dof)
        information = axes @ model.information(factor) @ axes.T
        source, target = (estimated, claimed) if moves[1] else (claimed, estimated)
        position = information[:space, :space]
        offset = np.zeros(3)
        offset[:space] = np.linalg.pinv(position, 1e-9) @ position @ (target - source)[:space]
        sources.append(source[:3])
        targets.append(source[:3] + offset)
        weights.append(1e-12 + np.linalg.eigvalsh(position)[-min(2, space)])
        if isinstance(factor, Observation):
            rotation = pose_ops.to_fixed_axes(pose_ops.compose(target, pose_ops.inverse(source)), 6)[:3, :3]
            turns += information[-1, -1] / 2 * rotation
    if not sources:
        return IDENTITY
    start, end = np.average(sources, 0, weights), np.average(targets, 0, weights)
    turns += (np.array(targets) - end).T * weights @ (np.array(sources) - start)
    if space == 2:
        turn = SO3.exp([0.0, 0.0, np.arctan2(turns[1, 0] - turns[0, 1], turns[0, 0] + turns[1, 1])])
    else:
        u, _, vt = np.linalg.svd(turns)
        turn = SO3.from_matrix(u * [1, 1, np.linalg.det(u @ vt)] @ vt)
    return SE3.from_parts(turn, end - turn @ start)._values


def move(model: Model, variables: list[int], motion: Array) -> None:
    model.solver.set_poses(variables, (SE3._of(motion) @ SE3._of(model.solver.poses(variables)))._values)


class Gauge:
    def __init__(self, model: Model) -> None:
        self._model = model
        self._fixes = [name for name, source in model.config.sources.items() if source.role in ('pose', 'gnss')]
        self.free = False  # The first knot is no longer held.
        self.heading_known = True
        self._observed = np.zeros((model.space, model.space))  # Spans the directions that fixes have measured.
        self._open = np.zeros((model.space, model.space))  # Projects onto the others.
        self._tilt_measured = False
        self._prior: Link | None = None

    @property
    def localised(self) -> bool:
        return self.free or not self._fixes

    @property
    def _tilt_is_held(self) -> bool:
        """Fixes of x and y alone cannot tell a tilted map from a level one."""
        return self._model.dof == 6 and bool(self._open[2, 2] > 0.5) and not self._tilt_measured

    def extra_variance(self) -> Array:
        """For the output, by ROS axis. Inside the graph these directions are held, since a variance
        this large next to a tight edge would corrupt the other marginals."""
        extra, planar = np.zeros(6), self._model.dof == 3
        if self.localised:
            biases = [
                self._model.noise[name].bias
                for name in self._fixes
                if name not in self._model.learning or self._model.noise[name].evidence
            ]
            extra += np.min(biases, axis=0) if biases else 0.0
            extra[: self._model.space] += _UNKNOWN_POSITION * self._open.diagonal().round(9)
            extra[3:5] += _UPRIGHT * self._tilt_is_held
        else:
            extra[PLANAR_AXES if planar else slice(None)] = np.repeat(
                [_UNKNOWN_POSITION, _UNKNOWN_HEADING], [2, 1] if planar else 3
            )
        return extra

    def unobserved(self) -> list[str]:
        extra = self.extra_variance()
        names = [name for name, variance in zip('xyz', extra, strict=False) if variance > _UNKNOWN_POSITION / 100]
        names += ['roll', 'pitch'] * self._tilt_is_held
        return names + (['yaw'] if not (self.localised and self.heading_known) else [])

    def _position_rows(self, fix: Observation) -> Array:
        return (fix.matrix @ pose_ops.to_fixed_axes(fix.measured, self._model.dof).T)[:, : self._model.space]

    def opens(self, fix: Observation) -> bool:
        """Is it the first fix to measure some direction? There is then nothing to test it against."""
        if fix.first != MAP or fix.hung or (self.free and not self._open.any()):
            return False
        rows = self._position_rows(fix)
        return not self.free or bool(np.abs(rows @ self._open).max() > 1e-3 * np.abs(rows).max() + 1e-12)

    def take(self, fix: Observation) -> bool:
        """Accounts for a fix that is being used. True if it moved the map."""
        opens = self.opens(fix) or not self.free
        if opens:
            self._tilt_measured |= self._model.dof == 6 and bool(fix.matrix[3:5].any())
            rows = self._position_rows(fix)
            self._observed += np.linalg.pinv(rows, 1e-6) @ rows
            self._find_open()
        return (opens or not self.heading_known) and self.align(always=opens)

    def _find_open(self) -> None:
        values, vectors = np.linalg.eigh(self._observed)
        self._open = vectors[:, values < 1e-3] @ vectors[:, values < 1e-3].T

    def align(self, always: bool) -> bool:
        """Gauss-Newton cannot turn a map far, so while the heading is in doubt it is found in closed form."""
        model = self._model
        fixes = [
            factor
            for factor in islice(reversed(model.vertices[MAP].factors.values()), 40)
            if model.weight(factor) > 0 and getattr(factor, 'purpose', 'thinned') == 'thinned'
        ]
        motion = rigid_fit(model, fixes, 0)
        if not always and abs(motion[6]) > np.cos(0.15):
            return False
        landmarks = [vertex.variable for key, vertex in model.vertices.items() if str(key).startswith('landmark:')]
        move(model, model.variables + landmarks, motion)
        model.solver.set_fixed(model.variables[0], False)
        self.free, self.heading_known = True, False
        self._hold()
        return True

    def _hold(self) -> None:
        model, space = self._model, self._model.space
        if self._prior:
            model.remove(self._prior)
        pose = model.pose(model.stamps[0])
        information = np.diag(
            [0.0] * space
            + [1 / (_HELD_TILT if self._tilt_is_held else _UPRIGHT)] * (model.dof - space - 1)
            + [1 / _UNKNOWN_HEADING]
        )
        information[:space, :space] = self._open
        axes = pose_ops.to_fixed_axes(pose, model.dof)
        self._prior = Link(second=model.stamps[0], measured=pose, matrix=axes.T @ information @ axes, purpose='gauge')
        model.add(self._prior)

    def watch(self, covariance: Array) -> None:
        """Takes the newest knot's covariance."""
        if not self.heading_known:
            self.heading_known = bool(covariance[-1, -1] < 0.1)

    def state(self) -> dict[str, Any]:
        return {
            'free': self.free,
            'heading_known': self.heading_known,
            'observed': self._observed.tolist(),
            'tilt': self._tilt_measured,
        }

    def restore(self, state: dict[str, Any]) -> None:
        model = self._model
        self.free, self.heading_known, self._observed = (
            state['free'],
            state['heading_known'],
            np.array(state['observed']),
        )
        self._tilt_measured = state['tilt']
        model.solver.set_fixed(model.variables[0], not self.free)
        if self.free:
            self._find_open()
            priors = model.vertices[model.stamps[0]].factors.values()
            self._prior = next(factor for factor in priors if isinstance(factor, Link) and factor.purpose == 'gauge')
