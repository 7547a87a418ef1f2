"""The public face of the solver."""

import math
import threading
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike

from se3_manifold.errors import GraphWarning, InputError
from se3_manifold.geometry.arrays import Array, checked, common_batch, covariance_matrix, inverted
from se3_manifold.geometry.poses import SE2, SE3
from se3_manifold.geometry.uncertain import UncertainPose
from se3_manifold.graph.solver import NO_VARIABLE, Solver

MAX_POSES, MAX_EDGES = 20_000_000, 100_000_000  # A larger graph would need tens of gigabytes.
_MAX_JOINT = 2000  # Poses. Their joint covariance is dense, and takes a gigabyte at this size.
# A pose is relinearised once it has turned by so many radians, or shifted by so many typical edges for each radian
# of that. The angle is reduced until what linearising leaves out is this share of the tightest edge's noise.
_MAX_TURN, _SHIFT_PER_TURN, _MAX_LINEARISATION_ERROR = 0.025, 8.0, 0.1
_ROUNDS = 6  # Of relinearising. An update that has not settled by then needs the damping of a batch solve,
_FALLBACK_ITERATIONS = 50  # which gets so many iterations, to bound the time of one update.
_TOLERANCE = 1e-5  # A batch solve ends when a step promises less than this share of the cost.
_TINY = 1e-9  # It stands for zero in a division.
_REMOVED = -1  # In place of the solver's id of an edge.
_DIRECTIONS_LISTED = 6  # In a warning: one pose's worth.
_Method = TypeVar('_Method', bound=Callable[..., Any])


def _in_turn(method: _Method) -> _Method:
    """A method takes several calls of the solver, and no other thread may come between them."""

    @wraps(method)
    def locked(graph: 'PoseGraph', /, *arguments: Any, **keywords: Any) -> Any:
        with graph._lock:
            return method(graph, *arguments, **keywords)

    return cast(_Method, locked)


@dataclass(frozen=True)
class Solution:
    """What `PoseGraph.optimize` did. Both costs are over the edges that it kept."""

    chi2_initial: float
    chi2_final: float
    iterations: int
    converged: bool
    rejected: tuple[int, ...] = ()


class PoseGraph:
    """A pose graph on SE(2) or SE(3), solved in batch or incrementally.

    Poses and edges are numbered from 0 as they are added, and every method takes batches. An edge's
    error is g2o's, in radians: the translation of Z^-1 Xi^-1 Xj, and twice its quaternion's vector
    part (or its angle). Covariances are of right perturbations, translation first. The first pose
    of each part that no prior or fixed pose ties down is held where it is.

    Threads may share a graph. A copy, however it is made, shares nothing with the original.
    """

    def __init__(self, group: type[SE2] | type[SE3] = SE3) -> None:
        if group not in (SE2, SE3):
            raise InputError(f'group must be the class SE2 or SE3, not {group!r}.')
        self.group: Any = group
        self._start_empty()
        self._total_length = 0.0  # Of all edges, in metres.
        self._tightest = 0.0  # The largest information on a position, in 1/m².
        self._loops = -1  # Edges less poses, at the latest update. Odometry alone leaves it as it is.
        self._edited = False  # Since then, by other means than adding.

    def _start_empty(self) -> None:
        self._lock = threading.RLock()
        self._solver = Solver(self.group.dof, 3 if self.group is SE2 else 7, anchor=True)
        self._poses = 0
        # The solver's id of each edge: it reuses its ids, while an edge's number is for good.
        self._factors = self._room = np.zeros(0, np.intc)  # The first is a view of the second's start.

    def __len__(self) -> int:
        return self._poses

    @_in_turn
    def __getstate__(self) -> dict[str, Any]:
        """Plain arrays. They hold the points of linearisation too, on which covariances and later updates depend."""
        is_present = self._factors != _REMOVED
        rebuilt = ('_lock', '_solver', '_poses', '_factors', '_room')
        return {
            'attributes': {name: value for name, value in vars(self).items() if name not in rebuilt},
            'poses': self._solver.progress(np.arange(self._poses)),
            'is_present': is_present,
            'edges': self._solver.get_factors(self._factors[is_present]),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state['attributes'])
        self._start_empty()
        origins, steps, is_fixed, edited = state['poses']
        slots, measured, information, weights = state['edges']
        poses = self._solver.add_variables(origins)
        for pose in poses[is_fixed]:
            self._solver.set_fixed(pose, True)
        factors = self._solver.add_factors(slots, measured, information, 0.0)
        self._solver.set_factors(factors, weights=weights)
        self._solver.resume(poses, steps, edited)
        self._poses = len(poses)
        self._factors = self._room = np.full(len(state['is_present']), _REMOVED, np.intc)
        self._factors[state['is_present']] = factors

    @_in_turn
    def add_pose(self, guess: SE2 | SE3, fixed: bool = False) -> Any:
        """Returns its number, or an array of them for a batch."""
        values = self._rows(guess, 'guess')
        if self._poses + values.size // values.shape[-1] > MAX_POSES:
            raise InputError(f'A graph holds at most {MAX_POSES:,} poses.')
        ids = self._solver.add_variables(values, fixed)
        self._poses += len(ids)
        return self._poses - 1 if values.ndim == 1 else ids.reshape(values.shape[:-1])

    def add_edge(
        self,
        first: ArrayLike,
        second: ArrayLike,
        first_T_second: SE2 | SE3,
        covariance: ArrayLike | None = None,
        *,
        information: ArrayLike | None = None,
    ) -> Any:
        """Give the covariance or the information, which may be singular. Returns the edge's number."""
        return self._add(self._pose_ids(first), self._pose_ids(second), first_T_second, covariance, information)

    def add_prior(
        self,
        pose: ArrayLike,
        map_T_pose: SE2 | SE3,
        covariance: ArrayLike | None = None,
        *,
        information: ArrayLike | None = None,
    ) -> Any:
        """An edge from the map's origin."""
        return self._add(NO_VARIABLE, self._pose_ids(pose), map_T_pose, covariance, information)

    @_in_turn
    def remove_edge(self, edge: ArrayLike) -> None:
        for number in np.unique(self._edge_numbers(edge)):
            self._solver.remove_factor(int(self._factors[number]))
            self._factors[number] = _REMOVED
        self._edited = True

    @_in_turn
    def set_weight(self, edge: ArrayLike, weight: ArrayLike) -> None:
        """Scale an edge's information as it was given. Zero switches the edge off."""
        numbers, weights = self._edge_numbers(edge), checked(weight, (), 'weight')
        if (weights < 0).any():
            raise InputError('weight must not be negative.')
        common_batch(numbers.shape, weights.shape)
        numbers, weights = np.broadcast_arrays(numbers, weights)
        self._solver.set_factors(self._factors[numbers], weights=weights)
        self._edited = True

    @_in_turn
    def set_fixed(self, pose: ArrayLike, fixed: bool = True) -> None:
        for number in np.ravel(self._pose_ids(pose)):
            self._solver.set_fixed(number, fixed)
        self._edited = True

    @_in_turn
    def update(self) -> None:
        """Take in the edits so far, at a cost that follows what they change."""
        length = self._total_length / max(len(self._factors), 1) or 1.0
        # What linearising leaves out, about length * turn^2, must stay small beside the tightest edge's noise.
        turn = min(_MAX_TURN, (_MAX_LINEARISATION_ERROR / (length * self._tightest**0.5 + _TINY)) ** 0.5)
        loops = len(self._factors) - self._poses
        if loops == self._loops and not self._edited:
            self._solver.update()
        elif not self._solver.update(_ROUNDS, _SHIFT_PER_TURN * turn * length, turn):
            self._solver.optimize(False, _FALLBACK_ITERATIONS, _TOLERANCE)
        self._loops, self._edited = loops, False

    def optimize(self, robust: bool = False, max_iterations: int = 200) -> Solution:
        """Solve from scratch where the guess is poor, else from the guess.

        With `robust`, false loop closures get weight zero. Edges between consecutive poses are taken for odometry.
        Parts that no odometry connects, such as two robots, are joined only by three or more closures that agree.
        """
        if not 0 <= max_iterations < 2**31:
            raise InputError(f'max_iterations must be zero or more, not {max_iterations}.')
        return self._optimize(robust, max_iterations, lambda done, total: None)

    @_in_turn
    def _optimize(
        self, robust: bool, max_iterations: int, progress: Callable[[int, int], object], ids: Array | None = None
    ) -> Solution:
        """`ids` are the poses' names in a file, which can tell one robot's from the next one's."""
        if robust:
            ids = np.arange(self._poses) if ids is None else ids
            solution = self._optimize_robustly(max_iterations, progress, ids)
        else:
            solution = Solution(*self._solver.optimize(True, max_iterations, _TOLERANCE))
        self._warn(solution)
        return solution

    @_in_turn
    def pose(self, pose: ArrayLike | None = None) -> Any:
        """The estimate of one pose, of several, or of all."""
        ids = np.arange(self._poses) if pose is None else self._pose_ids(pose)
        rows = self._solver.poses(ids)
        return self.group._of(rows[0] if isinstance(ids, int) else rows.reshape(*ids.shape, self._solver.width))

    @_in_turn
    def covariance(self, pose: ArrayLike | None = None) -> Array:
        """The marginal covariance of one pose, of several, or of all in one pass.

        A direction that nothing observes has a variance of 1e6 or more.
        """
        ids = slice(None) if pose is None else self._pose_ids(pose)
        return self._solver.joint_covariance(ids) if isinstance(ids, int) else self._solver.all_covariances()[0][ids]

    @_in_turn
    def joint_covariance(self, poses: ArrayLike) -> Array:
        """One matrix over all these poses, in the order given."""
        ids = self._pose_ids(poses)
        if np.size(ids) > _MAX_JOINT:
            raise InputError(f'A joint covariance spans at most {_MAX_JOINT} poses. covariance() gives each its own.')
        return self._solver.joint_covariance(ids)

    @_in_turn
    def between(self, first: int, second: int) -> UncertainPose:
        """`second` as seen from `first`, their correlation included."""
        ids = self._pose_ids([first, second])
        self._solver.update()
        relative = self.pose(first).inverse() @ self.pose(second)
        probe = self._solver.add_factors(
            [*ids, NO_VARIABLE, NO_VARIABLE], relative._values, np.eye(self.group.dof), 0.0
        )
        covariance = self._solver.error_covariance(probe)
        self._solver.remove_factor(probe[0])
        return UncertainPose._of(relative, covariance)

    @_in_turn
    def chi2(self, edge: ArrayLike | None = None) -> Any:
        """The graph's cost, or that of each given edge before its weight."""
        if edge is None:
            return self._cost(self._factors[self._factors != _REMOVED])
        chosen = self._factors[self._edge_numbers(edge)]
        return self._solver.errors(chosen)[1].reshape(np.shape(chosen))[()]

    def _cost(self, factors: Array) -> float:
        return float(self._solver.errors(factors)[1] @ self._solver.get_factors(factors)[3])

    def _optimize_robustly(self, max_iterations: int, progress: Callable[[int, int], object], ids: Array) -> Solution:
        from se3_manifold.graph.robust.numbering import reject_by_numbering, why_apart  # SciPy is slow to import.

        numbers = np.flatnonzero(self._factors != _REMOVED)
        factors = self._factors[numbers]
        before, self._edited = self._solver.errors(factors)[1], True
        verdict = reject_by_numbering(self._solver, factors, ids, progress)
        _, final, more, converged = self._solver.optimize(False, max_iterations, _TOLERANCE)
        if len(verdict.unconfirmed):
            warnings.warn(why_apart(verdict, ids[self._solver.anchors()]), GraphWarning, stacklevel=5)
        initial = float(before @ self._solver.get_factors(factors)[3])
        rejected = numbers[np.isin(factors, verdict.rejected)]
        return Solution(initial, final, verdict.iterations + more, converged, tuple(rejected.tolist()))

    def _warn(self, solution: Solution | None = None) -> None:
        notes = []
        if len(anchors := self._solver.anchors()) > 1:
            notes.append(
                f'The graph has {len(anchors)} separate components that nothing ties down, so the first pose of '
                'each is held. Add edges or priors to relate them.'
            )
        if held := self._solver.unobserved():
            names = 'x y yaw' if self.group is SE2 else 'x y z roll pitch yaw'
            listed = ', '.join(f'{names.split()[axis]} of pose {pose}' for pose, axis in held[:_DIRECTIONS_LISTED])
            notes.append(
                f'{len(held)} directions are unobserved, or too badly conditioned to solve for, and were left as '
                f'they were: {listed}. Add a prior or an edge that measures them.'
            )
        if solution and not solution.converged:
            notes.append(f'The solver stopped after {solution.iterations} iterations without converging.')
        for note in notes:
            warnings.warn(note, GraphWarning, stacklevel=5)

    def _rows(self, pose: Any, name: str) -> Array:
        if type(pose) is not self.group:
            raise InputError(f'{name} must be an {self.group.__name__}, not {type(pose).__name__}.')
        return pose._values

    def _pose_ids(self, ids: Any) -> Any:
        if type(ids) is int and 0 <= ids < self._poses:
            return ids
        numbers = _numbers(ids, self._poses, 'pose')
        return numbers if numbers.ndim else int(numbers)

    def _edge_numbers(self, edges: ArrayLike) -> Array:
        numbers = _numbers(edges, len(self._factors), 'edge')
        removed = self._factors[numbers] == _REMOVED
        if removed.any():
            raise InputError(f'Edge {numbers[removed].flat[0]} has been removed.')
        return numbers

    @_in_turn
    def _add(self, first: Any, second: Any, measured: Any, covariance: Any, information: Any) -> Any:
        values, dof = self._rows(measured, 'The measurement'), self.group.dof
        if (covariance is None) == (information is None):
            raise InputError('Give either the covariance or the information.')
        name, matrices = ('covariance', covariance) if information is None else ('information', information)
        if not (type(matrices) is np.ndarray and matrices.dtype == float and matrices.shape[-2:] == (dof, dof)):
            matrices = checked(matrices, (dof, dof), name)
        slots: Any
        batch: tuple[int, ...]
        if type(first) is type(second) is int and values.ndim == 1 and matrices.ndim == 2:
            batch, slots, rows = (), (first, second, NO_VARIABLE, NO_VARIABLE), (values, matrices)
        else:
            batch = common_batch(np.shape(first), np.shape(second), measured.shape, matrices.shape[:-2])
            slots = np.full((*batch, 4), NO_VARIABLE, np.intc)
            slots[..., 0], slots[..., 1] = first, second
            rows = np.broadcast_to(values, (*batch, values.shape[-1])), np.broadcast_to(matrices, (*batch, dof, dof))
        start = len(self._factors)
        end = start + math.prod(batch)
        if end > MAX_EDGES:
            raise InputError(f'A graph holds at most {MAX_EDGES:,} edges.')
        if end > len(self._room):  # First, so that nothing can fail once the solver has the edges.
            self._room = np.concatenate([self._factors, np.zeros(end, np.intc)])
            self._factors = self._room[:start]
        added: Any = end > start and self._solver.add_edges(slots, *rows, information is None)
        if not added:  # These checks are slower, but they mend what rounding explains, and name any other fault.
            matrices = covariance_matrix(matrices, dof, name)
            mended = np.broadcast_to(inverted(matrices, name) if information is None else matrices, rows[1].shape)
            added = self._solver.add_edges(slots, rows[0], mended, are_covariances=False, are_checked=True)
        self._room[start:end], length, tightest = added
        self._factors = self._room[:end]
        self._total_length += length
        self._tightest = max(self._tightest, tightest)
        return np.arange(start, end).reshape(batch) if batch else start


def _numbers(values: Any, count: int, kind: str) -> Array:
    numbers = np.asarray(values)
    if not numbers.size:
        return numbers.astype(np.intc)
    if numbers.dtype.kind not in 'iu':
        raise InputError(f'A {kind} is named by the integer that adding it returned, not by {values!r}.')
    if numbers.min() < 0 or numbers.max() >= count:
        wrong = numbers[(numbers < 0) | (numbers >= count)].flat[0]
        raise InputError(f'There is no {kind} {wrong}: the graph has {count}, numbered from 0.')
    return numbers
