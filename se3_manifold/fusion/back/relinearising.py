"""Solves a large graph in bounded time, by linearising only a stretch of it again.

Every fix nudges a long stretch of the past. The solver's linear step follows that exactly and cheaply, and what it
leaves out is of second order. So the past is linearised again only in a review, or after a large correction.
"""

from collections.abc import Sequence

from se3_manifold.fusion.back.factor_graph import FactorGraph
from se3_manifold.fusion.back.turns import EDGES_PER_TURN, Work
from se3_manifold.fusion.keys import MAP, Key, Knot
from se3_manifold.fusion.records import Factor

_LARGE_CORRECTION = 10.0  # Times the limits of `FactorGraph.strayed`. One step settles anything less.
_PRESENT, _PROBED_EVERY = 100, 33  # So many of the latest knots stay well linearised. A few of them show the need.
_MOST_PASSES = 4  # A graph that has not settled by then needs the damping of a batch solve.


def converge_near_present(graph: FactorGraph, edited: Factor | None = None) -> None:
    """As `FactorGraph.converge`, after an edit that has probably changed little."""
    if graph.is_small:
        return graph.converge()
    graph.update()
    ends = [key for key in (edited.keys if edited else ()) if key and key != MAP]
    present = graph.knots[-_PRESENT:]
    strayed = graph.strayed([*present[::-_PROBED_EVERY], *(key for key in ends if isinstance(key, Knot))])
    hubs = [key for key in ends if not isinstance(key, Knot)]  # A landmark or a mount has factors all over the graph.
    if strayed > _LARGE_CORRECTION or (hubs and graph.strayed(hubs) > 1):
        graph.converge()
    elif strayed > 1:
        _relinearise(graph, present)


def converge_in_pieces(graph: FactorGraph) -> Work[None]:
    """As `FactorGraph.converge`, newest knots first."""
    for _ in range(0 if graph.is_small else _MOST_PASSES):
        graph.update()
        knots = list(graph.knots)
        most = _relinearise(graph, [key for key in graph.other_vertices() if graph.strayed([key]) > 1])
        for end in range(len(knots), 0, -EDGES_PER_TURN):
            piece = [knot for knot in knots[max(end - EDGES_PER_TURN, 0) : end] if knot in graph]
            most = max(most, _relinearise(graph, piece))
            yield
        if most < _LARGE_CORRECTION:
            return
    graph.converge()


def _relinearise(graph: FactorGraph, keys: Sequence[Key]) -> float:
    """All or none, since neighbours that were linearised far apart disturb each other. Returns how far they strayed."""
    graph.update()
    if (strayed := graph.strayed(keys)) > 1:
        graph.set_poses(keys, graph.poses(keys))
        graph.update()
    return strayed
