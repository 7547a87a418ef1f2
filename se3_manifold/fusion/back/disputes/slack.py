"""Loosens the odometry over a stretch of time in which it was wrong, and tightens it again."""

import bisect
from collections.abc import Collection, Iterator

import numpy as np

from se3_manifold.fusion.back.factor_graph import FactorGraph
from se3_manifold.fusion.back.relations import blurred
from se3_manifold.fusion.back.trajectory import LONGEST_EDGE_IN_KNOTS
from se3_manifold.fusion.keys import Knot
from se3_manifold.fusion.readings import SECOND
from se3_manifold.fusion.records import Condensed, Edge

_MOST_KNOTS = 500  # Only the latest so many of a stretch are loosened. It bounds the time.
_WORTH_REFRESHING = 1.1  # Slack that would grow by less than this factor stays as it is.


def stamp_before(graph: FactorGraph, stamp: int) -> int:
    """That of the previous knot, or of the first."""
    return graph.stamps[max(bisect.bisect_left(graph.stamps, stamp) - 1, 0)]


def loosen_once(
    graph: FactorGraph, start: int, end: int, variance: float, turn_variance: float, is_revocable: bool = False
) -> None:
    """Nobody knows when in the stretch the error happened, so the variances, in m² and rad², are spread by time.

    What thinning has condensed cannot be tightened again. So if it `is_revocable`, the edges alone take the error.
    """
    stamps = graph.stamps
    start = max(stamp_before(graph, start + 1), stamps[max(bisect.bisect_left(stamps, end) - _MOST_KNOTS, 0)])
    seconds = max(end - start, 1) / SECOND
    loosen(graph, start, end, variance / seconds, turn_variance / seconds)
    if is_revocable and loosened(graph, start, end):
        return
    for factor, overlap in _motions_over(graph, start, end):
        if isinstance(factor, Condensed) and min(factor.knots).stamp >= start:
            slack = np.diag(graph.by_axis(variance, turn_variance)) * overlap / seconds
            factor.information = blurred(factor.information, slack)
            graph.refresh(factor)


def loosen(
    graph: FactorGraph, start: int, end: int, rate: float, turn_rate: float, sources: Collection[str] = ()
) -> None:
    """Gives the edges at least so many m² and rad² for each second. Without `sources`, all odometries get them."""
    for edge, overlap in _motions_over(graph, start, end):
        if isinstance(edge, Edge) and (edge.source in sources or not sources):
            slack, turn_slack = rate * overlap, turn_rate * overlap
            if slack > _WORTH_REFRESHING * edge.slack or turn_slack > _WORTH_REFRESHING * edge.turn_slack:
                edge.slack, edge.turn_slack = max(slack, edge.slack), max(turn_slack, edge.turn_slack)
                graph.refresh(edge)


def tighten(graph: FactorGraph, start: int, end: int, sources: Collection[str] = ()) -> None:
    for edge, _ in _motions_over(graph, start, end):
        if isinstance(edge, Edge) and (edge.source in sources or not sources) and (edge.slack or edge.turn_slack):
            edge.slack = edge.turn_slack = 0.0
            graph.refresh(edge)


def loosened(graph: FactorGraph, start: int, end: int) -> list[Edge]:
    return [edge for edge, _ in _motions_over(graph, start, end) if isinstance(edge, Edge) and edge.slack]


def _motions_over(graph: FactorGraph, start: int, end: int) -> Iterator[tuple[Edge | Condensed, float]]:
    """The odometry, thinned or not, that overlaps the stretch, with the seconds of each overlap."""
    stamps = graph.stamps
    for knot in graph.knots[bisect.bisect(stamps, start) : bisect.bisect(stamps, end) + LONGEST_EDGE_IN_KNOTS]:
        for factor in list(graph.factors_at(knot)):
            other = factor.other_end(knot)
            if isinstance(factor, Edge | Condensed) and isinstance(other, Knot) and other.stamp < min(knot.stamp, end):
                yield factor, (min(knot.stamp, end) - max(other.stamp, start)) / SECOND
