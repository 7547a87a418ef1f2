"""Tells odometry from closures in a graph that does not say which is which, such as a g2o file."""

from collections.abc import Callable

import numpy as np

from se3_manifold.geometry.arrays import Array
from se3_manifold.graph.robust.merges import LEAST_SUPPORT
from se3_manifold.graph.robust.rejection import Verdict, reject_false_closures
from se3_manifold.graph.solver import NO_VARIABLE, Solver

_INDEX_BITS = 56  # Of an id, as GTSAM makes them. The bits above name the robot.
_NEW_ROBOT = 100  # Where ids count in ones, a larger gap starts another robot.
_ODD = 10  # A step stands out if it is so many times as far off as nearly all others,
_NEARLY_ALL = 0.98  # which is this share of them.
_MOST_ODD = 20  # More steps that stand out in one way are a habit of the file.
_ROUNDING = 1e-3  # Metres or radians, of a pose in a file.
_PARTS_LISTED = 8  # In a warning.


def reject_by_numbering(solver: Solver, factors: Array, ids: Array, progress: Callable[[int, int], object]) -> Verdict:
    """Trusts the priors, and the steps between successive poses of one robot. `ids` has each variable's, in order.

    An edge from one robot's last pose to the next one's first looks like a step too. So a step that stands out is
    tested like a closure, unless too few closures span it to tell.
    """
    slots, _, information, weights = solver.get_factors(factors)
    first, second = slots[:, :2].T
    is_prior = first == NO_VARIABLE
    is_step = ~is_prior & (np.abs(first - second) == 1)
    is_odd = np.zeros_like(is_step)
    if is_step.any():
        gaps, earlier = np.diff(ids), np.minimum(first, second)[is_step]
        usual_gap = np.median(gaps)
        signs = [
            gaps[earlier] > usual_gap,
            _stands_out(np.linalg.norm(solver.errors(factors[is_step])[0], axis=1)),  # The guess does not follow it.
            _has_information_of_closures(information, is_step),
            first[is_step] > second[is_step],
        ]
        most = min(_MOST_ODD, (1 - _NEARLY_ALL) * len(earlier))
        is_odd[is_step] = np.any([sign & (sign.sum() <= most) for sign in signs], axis=0)
        is_new_robot = (np.diff(ids // 2**_INDEX_BITS) > 0) | ((gaps > _NEW_ROBOT) & (usual_gap == 1))
        is_step[is_step] = ~is_new_robot[earlier]
        is_odd &= is_step

    variables, iterations = np.arange(len(ids)), 0
    guess = solver.poses(variables)
    while True:
        is_trusted = is_prior | (is_step & ~is_odd)
        verdict = reject_false_closures(solver, factors[is_trusted], factors[~is_trusted], progress)
        iterations += verdict.iterations
        is_untested = is_odd & np.isin(factors, verdict.unconfirmed)
        if not is_untested.any():
            return verdict._replace(iterations=iterations)
        is_odd &= ~is_untested
        solver.set_factors(factors, weights=weights)
        solver.set_poses(variables, guess)


def why_apart(verdict: Verdict, first_ids: Array) -> str:
    """The warning for a verdict with unconfirmed closures, given the first pose of each part that floats."""
    listed = ', '.join(map(str, first_ids[:_PARTS_LISTED].tolist())) + ', ...' * (len(first_ids) > _PARTS_LISTED)
    return (
        f'Some parts of the graph were not merged, and the {len(verdict.unconfirmed)} closures between them were '
        f'rejected. A merge needs at least {LEAST_SUPPORT} that agree, and more where others contradict them. '
        f'The parts that begin at these poses stay in their own frames: {listed}.'
    )


def _stands_out(misses: Array) -> Array:
    return misses > _ODD * np.quantile(misses, _NEARLY_ALL) + _ROUNDING


def _has_information_of_closures(information: Array, is_step: Array) -> Array:
    """For each step, whether its very matrix is at least as common among the other edges as among the steps."""
    matrix = np.unique(information.reshape(len(is_step), -1), axis=0, return_inverse=True)[1].ravel()
    return (np.bincount(matrix, ~is_step) >= np.bincount(matrix, is_step))[matrix[is_step]]
