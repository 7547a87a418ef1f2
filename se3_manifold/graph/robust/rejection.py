"""The way in: takes a solver through the whole method, and leaves it without its false closures."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from se3_manifold.geometry.arrays import Array
from se3_manifold.graph.robust.balance import rebalance
from se3_manifold.graph.robust.hypotheses import Hypothesis, Judge
from se3_manifold.graph.robust.merges import without_weak_merges
from se3_manifold.graph.robust.problem import Problem
from se3_manifold.graph.robust.search import Search
from se3_manifold.graph.solver import Solver

_BALANCINGS = 2  # A second one makes up for the closures that the first search lost to the wrong information.
_MISJUDGED = 10  # The noise that a search ends with, over that which it began with. More calls for another.


class Verdict(NamedTuple):
    """Factors are given by the solver's ids."""

    rejected: Array
    unconfirmed: Array  # Those of the rejected that lead from one part to another, which stays apart from it.
    iterations: int


def reject_false_closures(
    solver: Solver, trusted: ArrayLike, doubtful: ArrayLike, progress: Callable[[int, int], object] = lambda *_: None
) -> Verdict:
    """Sets the weights of the false ones among the factors `doubtful` to zero, and roughly solves the rest.

    The doubtful factors are relative poses of any sort: closures, sightings or fixes, with or without mounts.
    `trusted` lists the other factors between poses. The estimate may be anything, and parts may lie in frames of their
    own. A factor that is switched off stays so. If this is interrupted, the solver is left as it was.
    """
    trusted, doubtful = np.asarray(trusted, np.intc), np.asarray(doubtful, np.intc)
    problem, ids = Problem(solver, trusted, doubtful), np.append(trusted, doubtful)
    guess, (information, weights) = problem.estimate(), solver.get_factors(ids)[2:]
    try:
        kept = _true_closures(problem, progress) if problem.count else np.zeros(0, bool)
        solver.set_factors(ids, information=information)
        is_unconfirmed = problem.lie_apart(kept)
        if is_unconfirmed.any():  # The search has moved those parts.
            problem.restore(guess)
        problem.solve(kept)
    except BaseException:  # Such as Ctrl-C.
        solver.set_factors(ids, information=information, weights=weights)
        problem.restore(guess)
        raise
    return Verdict(problem.closures.ids[~kept], problem.closures.ids[is_unconfirmed], problem.iterations)


def _true_closures(problem: Problem, progress: Callable[[int, int], object]) -> Array:
    """Quick searches show how far the information is off, and a thorough one follows unless they keep everything."""
    for done in range(_BALANCINGS):
        progress(done, _BALANCINGS + 1)
        search = Search(problem)
        kept = search.finish().kept
        if not rebalance(problem, kept):
            if kept.all():
                return without_weak_merges(problem, search.judge, kept)
            break

    def thorough(least_first_scale: float) -> tuple[Judge, Hypothesis]:
        search = Search(problem, least_first_scale)
        search.try_alternatives(lambda: progress(_BALANCINGS, _BALANCINGS + 1))
        return search.judge, search.finish()

    judge, best = thorough(0.0)
    # Runs of false closures can agree far better than true ones do. The clusters were then made too strictly.
    if best.noise.scale > _MISJUDGED * judge.clusters.scale:
        judge, best = thorough(best.noise.scale)
    return without_weak_merges(problem, judge, best.kept)
