"""Compares closures with their neighbours through the odometry between them, which needs no solved map."""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import coo_matrix
from scipy.spatial import cKDTree
from scipy.special import chdtri

from se3_manifold.geometry.arrays import Array, apply, sandwich
from se3_manifold.graph.robust.problem import GROUND, Factors, Problem, connected

# Each closure is compared with so many of its nearest, where both ends are within so many poses:
# over such a stretch, odometry is precise enough to tell whether two closures agree.
_NEIGHBOURS, _REACH = 24, 10
_PAIRS_PER_BLOCK = 50_000  # It bounds memory.
_RIDGE = 1e-12  # Added to a matrix's diagonal, outright and as a share of it, so that it can be inverted.
_ENOUGH_CYCLES = 8  # With fewer, the information is taken to be right.
_SURELY_TRUE = 0.25  # At least this share of the cycles, those that close best, has no false closure in it.
_AGREEMENT_RISK, _AGREEMENT_MARGIN = (
    0.01,
    3.0,
)  # Two closures agree within the chi-square limit at so many times the noise.


class Clusters(NamedTuple):
    """Closures that are linked by short cycles that close."""

    label: Array  # Of each closure's cluster.
    size: Array  # Of each closure's cluster.
    delegate: Array  # The closure that stands for it in the search: itself, or a neighbour that agrees with it.
    scale: float  # The real variance of the cycles, over the claimed one.


def find_clusters(problem: Problem, least_scale: float) -> Clusters:
    """The solver's estimate has to be that of the trusted factors alone."""
    cycles = _Cycles(problem)
    pairs = cycles.near_pairs()
    blocks = np.array_split(pairs, 1 + len(pairs) // _PAIRS_PER_BLOCK)
    chi2 = np.concatenate([cycles.of_pairs(*block.T) for block in blocks])
    samples, scale = np.append(chi2, cycles.with_odometry()), 1.0
    if len(samples) >= _ENOUGH_CYCLES:
        scale = np.quantile(samples, _SURELY_TRUE) / chdtri(problem.dof, 1 - _SURELY_TRUE)
    scale = max(scale, least_scale)
    agreeing = pairs[chi2 < _AGREEMENT_MARGIN * scale * chdtri(problem.dof, _AGREEMENT_RISK)]
    label, delegate = connected(problem.count, agreeing), _delegates(problem.count, agreeing)
    return Clusters(label, np.bincount(label)[label], delegate, scale)


def _delegates(count: int, agreeing: Array) -> Array:
    """Those that agree with the most others are chosen first."""
    links = coo_matrix((np.ones(len(agreeing)), tuple(agreeing.T)), (count, count))
    links = (links + links.T).tocsr()
    delegate = np.where(np.diff(links.indptr), -1, np.arange(count))
    for closure in np.argsort(-np.diff(links.indptr), kind='stable')[: np.sum(delegate < 0)]:
        if delegate[closure] < 0:
            neighbours = links.indices[links.indptr[closure] : links.indptr[closure + 1]]
            delegate[neighbours[delegate[neighbours] < 0]] = delegate[closure] = closure
    return delegate


class _Cycles:
    """Each closure implies a rigid correction of the odometry at its later end, and two that agree imply the same one.

    Covariances are of perturbations in the frame of a stretch, where those of successive steps simply add up.
    """

    def __init__(self, problem: Problem) -> None:
        trusted, closures = problem.trusted, problem.closures
        is_step = (trusted.ends != GROUND).all(axis=1) & (np.diagonal(trusted.information, 0, 1, 2) > 0).all(axis=1)
        order, step = _walk(problem.vertex_count, trusted.ends, np.flatnonzero(is_step))
        rank, starts = np.argsort(order), step < 0
        stretch = np.cumsum(starts) - 1
        poses = problem.poses()
        local = poses[order[starts][stretch[rank]]].inverse() @ poses

        def sensors(factors: Factors, side: int) -> Any:
            return local[factors.ends[:, side]] @ poses[factors.mounts[:, side]]

        of_steps = sandwich(sensors(trusted, 1).adjoint(), _inverse(trusted.information))
        self._drift = np.cumsum(np.concatenate([of_steps, np.zeros((1, problem.dof, problem.dof))])[step], axis=0)
        ranks, second = rank[closures.ends], sensors(closures, 1)
        claimed = sensors(closures, 0) @ closures.measured
        backwards = ranks[:, :1] > ranks[:, 1:]
        late = poses._of(np.where(backwards, claimed._values, second._values))
        self._correction = poses._of(np.where(backwards, second._values, claimed._values)) @ late.inverse()
        self._covariance = sandwich(late.adjoint(), _inverse(closures.information))
        self._ranks = np.sort(ranks, axis=1)
        self._stretches = stretch[self._ranks]

    def near_pairs(self) -> Array:
        places = self._ranks + 2 * _REACH * self._stretches
        near = cKDTree(places).query(places, _NEIGHBOURS, p=np.inf, distance_upper_bound=_REACH + 0.5)[1]
        pairs = np.column_stack([np.repeat(np.arange(len(places)), _NEIGHBOURS), near.ravel()])
        return pairs[(pairs[:, 0] < pairs[:, 1]) & (pairs[:, 1] < len(places))]

    def of_pairs(self, a: Array, b: Array) -> Array:
        """The chi-square of the cycle through each two closures."""
        back = self._correction[a].inverse()
        early, late = (self._drift_between(self._ranks[a, side], self._ranks[b, side]) for side in (0, 1))
        covariance = self._covariance[a] + self._covariance[b] + late + sandwich(back.adjoint(), early)
        return _chi2((back @ self._correction[b]).log(), covariance)

    def with_odometry(self) -> Array:
        """The chi-square of each closure within one stretch, against the odometry between its ends."""
        within = self._stretches[:, 0] == self._stretches[:, 1]
        covariance = self._covariance[within] + self._drift_between(*self._ranks[within].T)
        return _chi2(self._correction[within].log(), covariance)

    def _drift_between(self, start: Array, end: Array) -> Array:
        return self._drift[np.maximum(start, end)] - self._drift[np.minimum(start, end)]


def _walk(count: int, ends: Array, steps: Array) -> tuple[Array, Array]:
    """The vertices in the order of a walk along these steps, and the step that led to each, or -1 at a new stretch."""
    first, second = ends[steps].T
    step_between = dict(zip(zip(first.tolist(), second.tolist(), strict=True), steps.tolist(), strict=True))
    step_between.update({(b, a): step for (a, b), step in step_between.items()})
    neighbours: list[list[int]] = [[] for _ in range(count)]
    for a, b in sorted(step_between, reverse=True):
        neighbours[a].append(b)
    order: list[int] = []
    led_by, is_seen = [], [False] * count
    waiting = sorted(
        range(count), key=lambda vertex: (len(neighbours[vertex]) > 1, vertex), reverse=True
    )  # Ends first.
    while waiting:
        if not is_seen[vertex := waiting.pop()]:
            is_seen[vertex] = True
            led_by.append(step_between.get((order[-1], vertex), -1) if order else -1)
            order.append(vertex)
            waiting += neighbours[vertex]
    return np.array(order), np.array(led_by)


def _inverse(matrices: Array) -> Array:
    eye = np.eye(matrices.shape[-1])
    return np.linalg.inv(matrices + _RIDGE * eye * (1 + np.abs(matrices)))


def _chi2(errors: Array, covariances: Array) -> Array:
    return np.abs(np.sum(errors * apply(_inverse(covariances), errors), axis=1))
