"""Decides whether the closures between two parts, such as two robots, are enough to put them in one frame."""

from collections.abc import Iterator

import numpy as np

from se3_manifold.geometry.arrays import Array
from se3_manifold.graph.robust.hypotheses import Judge
from se3_manifold.graph.robust.problem import Problem

LEAST_SUPPORT = 3  # One closure can place a part anywhere, so two others have to confirm it.
_CONFIRMED = 7.0  # Log odds: a thousand to one.
_MARGIN = 2.0  # A merge needs so many times the closures of any rival, and once more for each tenfold of such rivals.


def cuts(problem: Problem, kept: Array) -> Iterator[Array]:
    """The closures that leave each part, and each group that forms as the parts join, the best linked first.

    A weak link is made last, so one of these cuts goes through it. Only cuts between tracks are given:
    a landmark that is misplaced bends nothing.
    """
    between = problem.parts[:, 0] != problem.parts[:, 1]
    links, counts = np.unique(np.sort(problem.parts[kept & between], axis=1), axis=0, return_counts=True)
    is_track, joined = problem.is_track, problem.groups(kept)
    group = np.arange(len(is_track))

    def leaving(members: Array) -> Iterator[Array]:
        others = ~members & (joined == joined[members][0])
        if (members & is_track).any() and (others & is_track).any():
            inside = members[problem.parts]
            yield inside[:, 0] != inside[:, 1]

    for part in np.flatnonzero(is_track):
        yield from leaving(group == part)
    for first, second in links[np.argsort(-counts, kind='stable')]:
        if group[first] != group[second]:
            group[group == group[second]] = group[first]
            yield from leaving(group == group[first])


def without_weak_merges(problem: Problem, judge: Judge, kept: Array) -> Array:
    """Drops the closures across each cut that has too little support, the weakest first."""
    is_rival = ~np.isin(judge.clusters.label, judge.clusters.label[kept])
    while True:
        weakest_first = sorted(cuts(problem, kept), key=lambda cut: np.sum(cut & kept))
        weak = next((cut for cut in weakest_first if not _is_confirmed(judge, kept, cut, is_rival)), None)
        if weak is None:
            return kept
        kept = kept & ~weak


def _is_confirmed(judge: Judge, kept: Array, cut: Array, is_rival: Array) -> bool:
    """Either its closures far outnumber any run of false ones, or separate clusters predict each other well."""
    label, support = judge.clusters.label, np.flatnonzero(cut & kept)
    if len(support) < LEAST_SUPPORT:
        return False
    rivals = np.sort(np.unique(label[cut & is_rival], return_counts=True)[1])[::-1]  # The sizes of their clusters.
    if (len(support) >= rivals * (_MARGIN + np.log10(1 + np.arange(len(rivals))))).all():
        return True
    witnesses = support[np.unique(label[support], return_index=True)[1]]
    thinned = kept & ~cut
    thinned[witnesses] = True
    log_odds = judge.solve(thinned).log_odds[witnesses]
    # One of them only places the part, and any of the rivals might have found such company by chance.
    return bool(log_odds.sum() - log_odds.max() > np.log(len(rivals)) + _CONFIRMED)
