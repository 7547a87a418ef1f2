"""Vectors in the solver on which errors depend linearly. They are derived from the records, and so have no keys."""

from collections.abc import Sequence

import numpy as np

from se3_manifold.geometry.arrays import Array
from se3_manifold.graph.solver import LINEAR, NO_VARIABLE, TERMS, VECTOR, Solver

Vector = tuple[int, ...]  # Its variables in the solver. One that is longer than a pose's tangent has two.
_NO_SLOTS = (NO_VARIABLE,) * 4


class LinearStates:
    """The part of the solver that biases and errors that are shared use. Factors are given by their handles."""

    def __init__(self, solver: Solver) -> None:
        self._solver, self._dof = solver, solver.dof
        self._eye, self._zero = np.eye(solver.dof), np.zeros(solver.width)

    def add(self, size: int) -> Vector:
        lengths = (min(size - start, self._dof) for start in range(0, size, self._dof))
        return tuple(int(self._solver.add_variables(self._zero, False, VECTOR, length)[0]) for length in lengths)

    def remove(self, vector: Vector) -> None:
        for variable in vector:
            self._solver.remove_variable(variable)

    def couple(self, handles: Sequence[int], vectors: Sequence[Vector], slopes: Array) -> None:
        """Adds slope @ vector to each factor's error, in place of what was added before."""
        count, dof = len(handles), self._dof
        padded = np.zeros((count, dof, TERMS * dof))
        padded[:, :, : slopes.shape[2]] = slopes
        variables = [(*vector, NO_VARIABLE, NO_VARIABLE)[:TERMS] for vector in vectors]
        self._solver.set_terms(handles, variables, padded.reshape(count, dof, TERMS, dof).swapaxes(1, 2))

    def uncouple(self, handles: Sequence[int]) -> None:
        self.couple(handles, [()] * len(handles), np.zeros((len(handles), self._dof, 0)))

    def tie(self, earlier: Vector | None, later: Vector, kept: Array, variances: Array) -> list[int]:
        """Factors that say: later = kept * earlier + noise of these variances, entry by entry."""
        dof, handles = self._dof, []
        for block, variable in enumerate(later):
            entries = slice(block * dof, (block + 1) * dof)
            live, slopes = np.arange(len(variances[entries])), np.zeros((TERMS, dof, dof))
            slopes[0, live, live] = variances[entries] ** -0.5
            slopes[1, live, live] = -kept[entries] * slopes[0, live, live]
            handles.append(self._add_linear(self._zero))
            self._solver.set_terms(handles[-1], (variable, earlier[block] if earlier else NO_VARIABLE), slopes)
        return handles

    def add_tie(self) -> int:
        """A factor that says nothing until it is given to `set_ties`."""
        return self._add_linear(self._zero)

    def set_ties(
        self, handles: Sequence[int], ends: Sequence[tuple[Vector | None, Vector]], kept: Array, variances: Array
    ) -> None:
        """As `tie`, with a row for each factor. `ends` are the earlier and the later vector, of a pose's size."""
        weights = variances[:, None] ** -0.5 * self._eye
        variables = [(later[0], earlier[0] if earlier else NO_VARIABLE) for earlier, later in ends]
        self._solver.set_terms(handles, variables, np.stack([weights, -kept[:, None] * weights], axis=1))

    def condition(self, earlier: Vector | None, later: Vector, slope: Array, covariance: Array) -> int:
        """A factor that says: later = slope @ earlier + noise of this covariance. Each has a pose's size."""
        whitener, handle = np.linalg.inv(np.linalg.cholesky(covariance)), self._add_linear(self._zero)
        variables = later[0], earlier[0] if earlier else NO_VARIABLE
        self._solver.set_terms(handle, variables, np.array([whitener, -whitener @ slope]))
        return handle

    def pin(self, handle: int, vector: Vector, slope: Array, information: Array) -> None:
        """Couples a factor to a vector that stands for its error, and gives it the information that is then left."""
        self.couple([handle], [vector], slope[None])
        self._solver.set_factors(handle, information=information)

    def measure(self, vector: Vector, rows: Array, values: Array) -> list[int]:
        """Factors that say: rows @ vector = values, with noise of unit variance."""
        dof, handles = self._dof, []
        for start in range(0, len(rows), dof):
            count, measured, slope = len(rows[start : start + dof]), self._zero.copy(), np.zeros((dof, rows.shape[1]))
            measured[:count], slope[:count] = values[start : start + dof], rows[start : start + dof]
            handles.append(self._add_linear(measured))
            self.couple(handles[-1:], [vector], slope[None])
        return handles

    def remove_factors(self, handles: Sequence[int]) -> None:
        for handle in handles:
            self._solver.remove_factor(handle)

    def errors(self, handles: Sequence[int]) -> Array:
        return self._solver.errors(handles)[0]

    def error_covariance(self, handle: int) -> Array:
        return self._solver.error_covariance(handle)

    def means(self, vectors: Sequence[Vector]) -> Array:
        """A row for each, padded with zeros. They must be of one size."""
        return self._solver.poses(vectors)[:, : self._dof].reshape(len(vectors), -1)

    def covariance(self, variables: Sequence[int]) -> Array:
        """Their joint covariance, padded with zeros. Poses may be among them."""
        return self._solver.joint_covariance(variables)

    def _add_linear(self, measured: Array) -> int:
        return int(self._solver.add_factors(_NO_SLOTS, measured, self._eye, 1.0, LINEAR)[0])
