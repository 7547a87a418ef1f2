"""Proposes changes to a hypothesis that no single closure's odds would bring about."""

from collections.abc import Iterator
from itertools import chain, zip_longest
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from se3_manifold.geometry.arrays import Array
from se3_manifold.graph.robust.hypotheses import Hypothesis, Judge
from se3_manifold.graph.robust.merges import LEAST_SUPPORT, cuts
from se3_manifold.graph.robust.problem import Problem

_FAR = 30  # Times the gate. A lone closure that misses by more is not tried: one false closure bends a map less.
_DOUBTED = 6.0  # Log odds below which a kept closure may owe its place to the noise that it adds itself.


class Trial(NamedTuple):
    """The closures `forced` are switched on, and those `banned` off, until the others have settled."""

    forced: Array
    banned: Array

    @property
    def key(self) -> bytes:
        """The same for all trials of the same closures."""
        return np.flatnonzero(self.forced if self.forced.any() else self.banned).tobytes()


def propose(problem: Problem, judge: Judge, best: Hypothesis) -> Iterator[Trial]:
    """Four sorts take turns, each with its most promising first. The solver has to be at the estimate of `best`."""
    label, chi2 = judge.clusters.label, best.innovations.chi2
    is_followed = best.kept[judge.clusters.delegate]
    unexplained = np.bincount(label, ~is_followed)[label]  # Closures in each one's cluster.
    left_out, none = judge.eligible & ~best.kept, np.zeros_like(best.kept)
    by_size = np.flatnonzero(left_out)[np.lexsort((chi2[left_out], -unexplained[left_out]))]
    weakest_first = sorted(cuts(problem, best.kept), key=lambda cut: np.sum(cut & is_followed))
    supports = [np.sum(cut & is_followed) for cut in weakest_first]
    # A merge that rests on one cluster is open to any rival, and another only to a rival of half its size.
    is_lone = [len(np.unique(label[cut & best.kept])) <= 1 for cut in weakest_first]

    def other_merges(order: Array) -> Iterator[Trial]:
        for closure in order:
            for cut, support, lone in zip(weakest_first, supports, is_lone, strict=True):
                if cut[closure] and (lone or support <= 2 * unexplained[closure] + LEAST_SUPPORT):
                    yield Trial(left_out & (label == label[closure]), cut & best.kept)
                    break

    is_near = (unexplained > 1) | (chi2 < _FAR * best.noise.gate)
    other_loops = (Trial(left_out & (label == label[closure]), none) for closure in by_size[is_near[by_size]])
    doubted = np.flatnonzero(best.kept & best.innovations.is_checked & (best.log_odds < _DOUBTED))
    omissions = (
        Trial(none, best.kept & (label == label[closure])) for closure in doubted[np.argsort(best.log_odds[doubted])]
    )
    one_of_each = by_size[np.unique(label[by_size], return_index=True)[1]]
    sorts = other_merges(by_size), other_merges(_by_company(problem, one_of_each)), other_loops, omissions
    return filter(None, chain.from_iterable(zip_longest(*sorts)))


def _by_company(problem: Problem, closures: Array) -> Array:
    """Those between two parts, first the ones that put the second part nearly where two others do."""
    closures = closures[problem.parts[closures, 0] != problem.parts[closures, 1]]
    poses, parts = problem.poses(), problem.parts[closures]
    ends, mounts = problem.closures.ends[closures], problem.closures.mounts[closures]
    first, second = (poses[ends[:, side]] @ poses[mounts[:, side]] for side in (0, 1))
    motions = first @ problem.closures.measured[closures] @ second.inverse()
    pair, distances = np.unique(np.sort(parts, axis=1), axis=0, return_inverse=True)[1].ravel(), np.empty(len(closures))
    for rows in (np.flatnonzero(pair == one) for one in np.unique(pair)):
        backwards = parts[rows, :1] > parts[rows, 1:]
        moves = poses._of(np.where(backwards, motions[rows].inverse()._values, motions[rows]._values))
        # Two motions are alike if they take points around the part to the same places.
        points = poses.translation[problem.part_of == parts[rows].max()]
        reach = points.std(axis=0).max() * np.eye(points.shape[1])
        corners = points.mean(axis=0) + np.vstack([reach, -reach])
        places = (moves[:, None] @ corners).reshape(len(rows), -1)
        distances[rows] = cKDTree(places).query(places, LEAST_SUPPORT)[0].sum(axis=1)
    return closures[np.argsort(distances, kind='stable')]
