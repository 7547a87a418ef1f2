"""Finds a graph's false loop closures, with nothing to tune.

A robust kernel started from odometry locks on to the wrong closures on some graphs, and so does
graduated non-convexity. So there are several starts, each seeded by clusters of closures that
agree with each other, and the one with the lowest truncated cost wins. This relies on true
clusters being longer than false ones.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree
from scipy.special import chdtri

from se3_manifold.geometry.arrays import Array, apply, sandwich
from se3_manifold.graph.solver import NO_VARIABLE, Solver

# Clusters. Each closure is compared with so many of its nearest, where both ends are within so many poses:
# over such a stretch, odometry is precise enough to tell whether two closures agree.
_NEIGHBOURS, _REACH = 24, 10
_CYCLE_RISK = 0.05  # The share of true pairs that may fail to agree. A cluster has other links to hold it together.
_CLUSTER_SIZES = (20, 10, 5, 2, np.inf)  # Each start trusts the clusters that are larger than one of these.
_PAIRS_PER_BLOCK = 50_000  # It bounds memory.
_RIDGE, _RELATIVE_RIDGE = 1e-9, 1e-13  # Added to an information, outright and by its largest entry, to invert it.

# The search from one start.
_START_ITERATIONS = 15  # Enough to tell a good start from a bad one.
_TOLERANCE = 1e-4  # Of each solve, as a share of the cost. The verdicts need no more, and the caller polishes.
_SOFTENING_ROUNDS, _SETTLED_WEIGHT = 60, 0.01  # Reweighting ends after so many rounds, or when no weight moves more.
_LEAST_WEIGHT = 1e-3  # Lighter closures stay out of the matrix, which they would only fill in.
# A start is skipped if one factorisation would take more flops than this, and so many times the best start's.
_CHEAP_FLOPS, _MOST_FILL_IN = 2e9, 20
# Trusting all closures is tried too if the best start rejects only so many, or such a share. More are really false.
_FEW_REJECTED, _SMALL_SHARE = 100, 0.3

# The gate.
_GATE_RISK = 0.01  # The share of true closures that the first gate may lose.
_GATE_ROUNDS, _GATE_ITERATIONS = 10, 20  # Verdicts settle in a few rounds, so these only bound the time.
_ENOUGH_CLOSURES = 200  # With fewer, the file's real noise cannot be read from their 99th percentile.
_TAIL, _HEADROOM = 0.99, 8  # Real closures have heavy tails: the worst is several times the 99th percentile.
_TIGHTEST_GATE = 0.01  # Share of the first gate. A file without noise has nothing to measure it by.
_LONE_RISK = 1e-5  # The share of true lone closures that the test against the map without them may lose.
_ROUNDED_CHI2 = 1e-6  # A smaller chi-square is rounding error, even in a file without noise.


def reject_false_closures(
    solver: Solver, group: Any, poses: int, factors: Array, progress: Callable[[int, int], object]
) -> tuple[Array, int]:
    """Switches false closures off, and returns which of `factors` they are and the iterations spent."""
    slots, measured, information, weights = solver.get_factors(factors)
    first, second = slots[:, 0], slots[:, 1]
    relative = (first != NO_VARIABLE) & (weights > 0)
    is_odometry = relative & (np.abs(first - second) == 1)
    is_closure = relative & ~is_odometry
    if not is_closure.any():
        return np.zeros(0, int), solver.optimize(True, 1, _TOLERANCE)[2]
    ridge = _RIDGE + _RELATIVE_RIDGE * np.abs(information).max(axis=(1, 2), keepdims=True)
    covariance = np.linalg.inv(information + ridge * np.eye(group.dof))
    sizes = _cluster_sizes(poses, first, second, group._of(measured), covariance, is_odometry, is_closure)
    search = _Search(solver, poses, factors, weights, is_closure, chdtri(group.dof, _GATE_RISK))
    starts = {np.sum(sizes > size): sizes > size for size in _CLUSTER_SIZES}
    for done, seeds in enumerate(starts.values()):
        progress(done, len(starts))
        search.try_from(seeds, soften=True)
    # Lone true closures at the end of a long drift belong to no cluster, and look false from odometry.
    if 0 < np.sum(~search.best().kept) <= max(_FEW_REJECTED, _SMALL_SHARE * len(sizes)):
        search.try_from(sizes > 0, soften=False)
        search.try_from(sizes > 0, soften=True)
    kept = search.without_lone_misfits(search.refined(), sizes == 1, group.dof)
    return np.flatnonzero(is_closure)[~kept], search.iterations


class _Candidate(NamedTuple):
    """Where one start has led."""

    kept: Array  # For each closure, whether it passes the gate.
    poses: Array
    chi2: Array  # Of each closure.
    trusted_cost: float  # Of odometry and priors.
    flops: float  # Of one factorisation.


class _Search:
    """Tries starts on one solver, and keeps each outcome. `limit` is the gate on a closure's chi-square."""

    def __init__(self, solver: Solver, poses: int, factors: Array, weights: Array, is_closure: Array, limit: float):
        self._solver, self._poses, self._limit = solver, np.arange(poses), limit
        self._least_limit = _TIGHTEST_GATE * limit
        self._closures, self._given_weights = factors[is_closure], weights[is_closure]
        self._trusted, self._trusted_weights = factors[~is_closure], weights[~is_closure]
        self._guess = solver.poses(self._poses)
        self._candidates: list[_Candidate] = []
        self.iterations = 0

    def best(self) -> _Candidate:
        """By truncated cost, in which no closure counts for more than the gate."""
        return min(self._candidates, key=lambda one: one.trusted_cost + np.fmin(one.chi2, self._limit).sum())

    def weigh(self, weights: Array) -> None:
        self._solver.set_factors(self._closures, weights=self._given_weights * weights)

    def without_lone_misfits(self, best: _Candidate, lone: Array, dof: int) -> Array:
        """Where the map is soft, a false closure bends it and leaves no error of its own.

        So if most closures outside any cluster are false, each of the others has to fit the map as it
        would be without it, at the noise that the file really has.
        """
        kept, suspects = best.kept.copy(), np.flatnonzero(best.kept & lone)
        if not 0 < 2 * len(suspects) < np.sum(lone) or np.sum(kept) < _ENOUGH_CLOSURES:
            return kept
        scale = (best.trusted_cost + best.chi2[kept].sum()) / (dof * np.sum(kept))
        factors = self._closures[suspects]
        of_errors = self._solver.all_covariances(True)[1][factors]
        information = self._solver.get_factors(factors)[2] * self._given_weights[suspects, None, None]
        errors = self._solver.errors(factors)[0]
        left_out = np.linalg.solve((1 + _RIDGE) * np.eye(dof) - of_errors @ information, errors[..., None])[..., 0]
        kept[suspects] = (
            np.sum(apply(information, errors) * left_out, axis=1) <= scale * chdtri(dof, _LONE_RISK) + _ROUNDED_CHI2
        )
        self.weigh(kept)
        return kept

    def _solve(self, weights: Array, initialize: bool, iterations: int) -> Array:
        self.weigh(weights)
        self.iterations += self._solver.optimize(initialize, iterations, _TOLERANCE)[2]
        return self._given_weights * self._solver.errors(self._closures)[1]

    def try_from(self, seeds: Array, soften: bool) -> None:
        """Solves with the closures `seeds` alone, and gates the rest. With `soften`, all first fade in by fit."""
        self._solver.set_poses(self._poses, self._guess)
        self._solve(seeds, False, 0)
        # True closures are local and leave the factor sparse. Seeds that fill it in are mostly false.
        if self._candidates and self._solver.size()[1] > max(_CHEAP_FLOPS, _MOST_FILL_IN * self.best().flops):
            return
        chi2, weights = self._solve(seeds, True, _START_ITERATIONS), seeds.astype(float)
        for _ in range(_SOFTENING_ROUNDS if soften else 0):
            # Dynamic covariance scaling (Agarwal et al., 2013), with phi = 1.
            previous, weights = weights, np.minimum(1, 2 / (1 + chi2)) ** 2
            weights[~(weights > _LEAST_WEIGHT)] = 0
            chi2 = self._solve(weights, False, 1)
            if np.abs(weights - previous).max() < _SETTLED_WEIGHT:
                break
        self._candidates.append(self._gate(chi2, tighten=not self._candidates))

    def refined(self) -> _Candidate:
        """The best candidate, gated again at the noise that it shows. The solver is left there."""
        best = self.best()
        self._solver.set_poses(self._poses, best.poses)
        return self._gate(best.chi2, tighten=True)

    def _gate(self, chi2: Array, tighten: bool) -> _Candidate:
        for _ in range(_GATE_ROUNDS):
            kept = chi2 < self._limit
            chi2 = self._solve(kept, False, _GATE_ITERATIONS)
            if tighten and np.sum(kept) > _ENOUGH_CLOSURES:
                # Many files claim far less precision than they have, which makes bending the map cheap.
                self._limit = min(self._limit, max(_HEADROOM * np.quantile(chi2[kept], _TAIL), self._least_limit))
            if np.array_equal(kept, chi2 < self._limit):
                break
        cost = float(self._trusted_weights @ self._solver.errors(self._trusted)[1])
        return _Candidate(kept, self._solver.poses(self._poses), chi2, cost, self._solver.size()[1])


def _cluster_sizes(
    poses: int, first: Array, second: Array, measured: Any, covariance: Array, is_odometry: Array, is_closure: Array
) -> Array:
    """For each closure, how many are linked to it by short cycles that close."""
    backwards = first > second
    covariance = np.where(backwards[:, None, None], sandwich(measured.adjoint(), covariance), covariance)
    measured = measured._of(np.where(backwards[:, None], measured.inverse()._values, measured._values))
    low, high = np.minimum(first, second), np.maximum(first, second)

    # Dead reckoning, with its covariance in the map's frame. A missing edge starts a new stretch.
    steps = measured.identity((poses,))._values
    noise = np.zeros((poses, measured.dof, measured.dof))
    steps[high[is_odometry]], noise[high[is_odometry]] = measured._values[is_odometry], covariance[is_odometry]
    stretch = np.cumsum(~np.isin(np.arange(poses), high[is_odometry]))
    chain = _cumulative_product(measured._of(steps))
    drift = np.cumsum(sandwich(chain.adjoint(), noise), axis=0)

    # The pairs (a, b) of closures that are near each other at both ends.
    ends = np.column_stack([low, high])[is_closure]
    measured, covariance = measured[is_closure], covariance[is_closure]
    count = len(ends)
    near = cKDTree(ends).query(ends, _NEIGHBOURS, p=np.inf, distance_upper_bound=_REACH + 0.5)[1]
    a, b = np.repeat(np.arange(count), _NEIGHBOURS), near.ravel()
    a, b = a[(a < b) & (b < count)], b[(a < b) & (b < count)]
    unbroken = (stretch[ends[a]] == stretch[ends[b]]).all(axis=1)
    a, b = a[unbroken], b[unbroken]

    def between(start: Array, end: Array) -> Array:
        return np.sign(end - start)[:, None, None] * (drift[end] - drift[start])

    # Each closure implies a correction of the odometry, and two that agree imply the same one.
    placed = chain[ends[:, 0]] @ measured
    correction = placed @ chain[ends[:, 1]].inverse()
    closes = np.zeros(len(a), bool)
    for start in range(0, len(a), _PAIRS_PER_BLOCK):
        i, j = a[start : start + _PAIRS_PER_BLOCK], b[start : start + _PAIRS_PER_BLOCK]
        late, seen = chain[ends[i, 1]], correction[j] @ chain[ends[i, 1]]
        error = seen.minus(placed[i])
        total = (
            covariance[i]
            + sandwich((late.inverse() @ chain[ends[j, 1]]).adjoint(), covariance[j])
            + sandwich(placed[i].inverse().adjoint(), between(ends[i, 0], ends[j, 0]))
            + sandwich(late.inverse().adjoint(), between(ends[i, 1], ends[j, 1]))
        )
        chi2 = np.sum(error * apply(np.linalg.pinv(total, hermitian=True), error), axis=1)
        closes[start : start + _PAIRS_PER_BLOCK] = chi2 < chdtri(measured.dof, _CYCLE_RISK)
    links = coo_matrix((np.ones(closes.sum()), (a[closes], b[closes])), (count, count))
    labels = connected_components(links, directed=False)[1]
    return np.bincount(labels)[labels]


def _cumulative_product(steps: Any) -> Any:
    """Each pose is the product of all steps up to it, computed by doubling."""
    span = 1
    while span < len(steps):
        steps = steps._of(np.concatenate([steps._values[:span], (steps[:-span] @ steps[span:])._values]))
        span *= 2
    return steps
