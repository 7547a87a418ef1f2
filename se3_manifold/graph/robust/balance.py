"""Corrects information that is wrong by orders of magnitude in one kind of measurement, but not in the others."""

import numpy as np

from se3_manifold.geometry.arrays import Array, apply
from se3_manifold.graph.robust.problem import Problem

_STEPS = 3  # Of the estimate. Each gains about an order of magnitude, or more.
_PRIOR_WEIGHT = 10  # A kind's scale is taken for the common one with the weight of so many residuals.
_TOLERATED = 10  # Ratio between two kinds' scales of variance. The search copes with less.
_HIDING = 100  # If no closure was rejected, only a larger ratio than this can have hidden the false ones.
_LEAST_SCALE = 1e-4  # Over the largest, in one step. A kind without any noise would have none.


def rebalance(problem: Problem, kept: Array) -> bool:
    """Scales the translations and the rotations of the trusted factors and of the closures, each to its residuals.

    This is Förstner's estimate of variance components. It returns False, and changes nothing, if they are alike.
    """
    solver, dof = problem.solver, problem.dof
    ids = np.append(problem.trusted.ids, problem.closures.ids)
    given, weights = solver.get_factors(ids)[2:]
    is_closure, is_rotation = np.arange(len(ids)) >= len(problem.trusted.ids), np.arange(dof) >= problem.group.space_dim
    kind, scales, information = 2 * is_closure[:, None] + is_rotation, np.ones(4), given
    for _ in range(_STEPS):
        errors, weighted = solver.errors(ids)[0], weights[:, None, None] * information
        squares = errors * apply(weighted, errors)
        is_measured = np.diagonal(weighted, 0, 1, 2) > 0
        redundancy = is_measured - np.einsum('nij,nji->ni', weighted, solver.all_covariances(True)[1][ids])
        own, counts = np.transpose([_scale(squares * (kind == one), redundancy * (kind == one)) for one in range(4)])
        if not own.any() or counts.sum() < 4 * _PRIOR_WEIGHT:
            break
        logs = np.log((own / own.max()).clip(_LEAST_SCALE))
        scales *= np.exp((logs - np.average(logs, weights=counts)) * counts / (counts + _PRIOR_WEIGHT))
        deviations = np.sqrt(scales[kind])
        information = given / (deviations[:, :, None] * deviations[:, None, :])
        solver.set_factors(ids, information=information)
        problem.solve(kept)
    if scales.max() > (_HIDING if kept.all() else _TOLERATED) * scales.min():
        problem.reread_information()
        return True
    solver.set_factors(ids, information=given)
    return False


def _scale(squares: Array, redundancy: Array) -> tuple[float, float]:
    """The typical variance of these factors over the claimed one, and the redundancy behind it.

    It is a median, weighted by redundancy, because the wrong information has let some false closures in.
    """
    squares, redundancy = squares.sum(axis=1), redundancy.sum(axis=1)
    ratios, weights = squares[redundancy > 0] / redundancy[redundancy > 0], redundancy[redundancy > 0]
    if not len(ratios):
        return 0.0, 0.0
    order = np.argsort(ratios)
    return max(ratios[order[np.searchsorted(np.cumsum(weights[order]), weights.sum() / 2)]], 0.0), weights.sum()
