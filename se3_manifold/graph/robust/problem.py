"""The solver as the search sees it: trusted factors, and closures that can be switched on and off."""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import bsr_matrix, coo_matrix
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from se3_manifold.geometry.arrays import Array, transpose
from se3_manifold.geometry.poses import SE2, SE3
from se3_manifold.graph.solver import NO_VARIABLE, Solver

GROUND = 0  # The vertex that stands for the map's origin, and the part that is tied to it.
_LEAST_TRACK = 3  # Vertices. A smaller part is no robot's track, but a landmark or the like.
_ITERATIONS = 20  # Of each solve. One that needs more holds a false closure, which shows by then.
_TOLERANCE = 1e-6  # Of each solve, as a share of the cost. The verdicts need no more, and the caller polishes.
_RIDGE = 1e-14  # Share of a matrix's diagonal that is added to it, so that rounding leaves it positive.
_THINNEST = 0.05  # Share of a map's length. A flat or straight map counts as so thick.
_TRAVELLED = 0.35  # Robots keep to paths, so two poses meet by chance as often as in a map of this share of the length.
_LEAST_LENGTH = 1.0  # Metres. It is the extent of a map whose robots never moved.


class Factors(NamedTuple):
    """Relative poses that the caller has switched on."""

    ids: Array
    ends: Array  # The two vertices that each one relates.
    mounts: Array
    measured: Any
    information: Array  # With the caller's weight.
    weights: Array


class Problem:
    """Vertices number the variables of these factors from 1. A part is a set of them that trusted factors connect."""

    def __init__(self, solver: Solver, trusted: Array, closures: Array) -> None:
        self.solver, self.dof, self.iterations = solver, solver.dof, 0
        self.group: Any = SE2 if solver.dof == SE2.dof else SE3
        slots = solver.get_factors(np.concatenate([trusted, closures]))[0]
        self._variables = np.union1d(slots, [NO_VARIABLE])
        self.trusted, self.closures = self._factors(trusted), self._factors(closures)
        self.count, self.vertex_count = len(self.closures.ids), len(self._variables)
        self._fixed = np.flatnonzero(np.append(True, solver.progress(self._variables[1:])[2]))
        ties = np.column_stack([self._fixed, np.full_like(self._fixed, GROUND)])
        self.part_of = connected(self.vertex_count, np.vstack([self.trusted.ends, ties]))
        self.parts = self.part_of[self.closures.ends]  # At the two ends of each closure.
        self.is_track = np.bincount(self.part_of) >= _LEAST_TRACK  # For each part.

    def reread_information(self) -> None:
        """Call it after changing the factors' information in the solver."""
        self.trusted, self.closures = (
            one._replace(information=one.weights[:, None, None] * self.solver.get_factors(one.ids)[2])
            for one in (self.trusted, self.closures)
        )

    def estimate(self) -> Array:
        return self.solver.poses(self._variables[1:])

    def restore(self, estimate: Array) -> None:
        self.solver.set_poses(self._variables[1:], estimate)

    def poses(self) -> Any:
        """By vertex."""
        return self.group._of(np.vstack([self.group.identity()._values, self._in_group(self.estimate())._values]))

    def switch(self, kept: Array) -> None:
        self.solver.set_factors(self.closures.ids, weights=self.closures.weights * kept)

    def solve(self, kept: Array) -> float:
        """Returns the chi-square. The chordal start that it tries also brings together the parts that `kept` joins."""
        self.switch(kept)
        _, cost, iterations, _ = self.solver.optimize(True, _ITERATIONS, _TOLERANCE)
        self.iterations += iterations
        return cost

    def groups(self, kept: Array) -> Array:
        """For each part, a label that it shares with those to which these closures join it."""
        return connected(self.part_of.max() + 1, self.parts[kept])

    def lie_apart(self, kept: Array) -> Array:
        """For each closure, whether its ends are in parts that these closures do not join."""
        groups = self.groups(kept)[self.parts]
        return groups[:, 0] != groups[:, 1]

    def joins(self, kept: Array) -> int:
        """How many of these closures it takes to join the parts that they join."""
        return int(self.part_of.max() - self.groups(kept).max())

    def extent(self) -> Array:
        """For each axis, the range over which a false closure's error is spread: the map's size, or a whole turn."""
        space, positions = self.group.space_dim, self.poses().translation[1:]
        part = self.part_of[1:]
        centres = np.column_stack([np.bincount(part, axis) for axis in positions.T])
        offsets = positions - centres[part] / np.bincount(part)[part, None]
        lengths = np.sqrt(12 * np.linalg.eigvalsh(offsets.T @ offsets / len(offsets)).clip(0))  # Of an even spread.
        length = np.exp(np.log(lengths.clip(max(_THINNEST * lengths.max(), _LEAST_LENGTH))).mean())
        turn = 2 * np.pi if self.group is SE2 else np.pi
        return np.repeat([_TRAVELLED * length, turn], [space, self.dof - space])

    def log_determinant(self, kept: Array, least_information: Array) -> float:
        """Of the graph's information matrix, with the mounts and one vertex of each group of parts held."""
        ends = np.vstack([self.trusted.ends, self.closures.ends[kept]])
        information = np.concatenate([self.trusted.information, self.closures.information[kept]])
        mounts = np.concatenate([self.trusted.mounts[:, 1], self.closures.mounts[kept, 1]])
        poses = self.poses()
        sensors = (poses[ends[:, 1]] @ poses[mounts]).inverse()
        whiteners = transpose(
            np.linalg.cholesky(information * (1 + _RIDGE * np.eye(self.dof)) + np.diag(least_information))
        )
        slopes = [
            sign * whiteners @ (sensors @ poses[end]).adjoint() for sign, end in zip((-1, 1), ends.T, strict=True)
        ]
        jacobian = bsr_matrix(
            (np.stack(slopes, 1).reshape(-1, self.dof, self.dof), ends.ravel(), 2 * np.arange(len(ends) + 1)),
            (self.dof * len(ends), self.dof * self.vertex_count),
        )
        is_free = np.ones(self.vertex_count, bool)
        is_free[self._fixed] = is_free[np.unique(self.groups(kept)[self.part_of], return_index=True)[1]] = False
        axes = np.flatnonzero(np.repeat(is_free, self.dof))
        matrix = (jacobian.T @ jacobian).tocsc()[:, axes][axes]
        matrix.setdiag(matrix.diagonal() * (1 + _RIDGE))
        factor = splu(matrix, 'MMD_AT_PLUS_A', diag_pivot_thresh=0.0, options={'SymmetricMode': True})
        return float(np.log(np.abs(factor.U.diagonal())).sum())

    def _factors(self, ids: Array) -> Factors:
        slots, measured, information, weights = self.solver.get_factors(ids)
        on = (weights > 0) & (slots[:, 1] != NO_VARIABLE)
        vertices = np.searchsorted(self._variables, slots[on])
        information = weights[on, None, None] * information[on]
        return Factors(
            ids[on], vertices[:, :2], vertices[:, 2:], self._in_group(measured[on]), information, weights[on]
        )

    def _in_group(self, rows: Array) -> Any:
        """A planar solver may hold its poses as spatial ones."""
        if self.group is SE2 and self.solver.width != SE2.dof:
            return SE2._of(SE3._of(rows).as_ypr()[:, [0, 1, 3]])
        return self.group._of(rows)


def connected(count: int, links: Array) -> Array:
    """For each of so many nodes, a label that it shares with those to which these pairs connect it."""
    return connected_components(coo_matrix((np.ones(len(links)), tuple(links.T)), (count, count)), directed=False)[1]
