"""Finds knots in time, whether they are still in the graph or have been thinned away."""

import bisect

from se3_manifold.fusion.back.factor_graph import FactorGraph
from se3_manifold.fusion.keys import Knot
from se3_manifold.fusion.readings import IDENTITY
from se3_manifold.fusion.records import Alias
from se3_manifold.geometry import pose_ops


def neighbours(graph: FactorGraph, stamp: int) -> list[Alias]:
    """The nearest knots at or before the stamp and after it, each with a host that is in the graph.

    It raises IndexError if the archive has lost one of them.
    """
    at, found = bisect.bisect(graph.stamps, stamp), []
    for later, knots in ((False, graph.knots[max(at - 1, 0) : at]), (True, graph.knots[at : at + 1])):
        options = [Alias(knot, knot, IDENTITY, 0 * graph.eye) for knot in knots]
        if graph.thinned and (alias := graph.archive.alias_near(stamp + 1 if later else stamp, later)):
            options.append(alias)
        if options:
            found.append(_with_living_host(graph, min(options, key=lambda option: abs(option.knot.stamp - stamp))))
    return found


def _with_living_host(graph: FactorGraph, alias: Alias) -> Alias:
    """A host may have been thinned away in its turn. The chain is followed, and shortened in the archive."""
    chain = [alias]
    while (host := chain[-1].host) not in graph:
        alias_of_host = graph.archive.alias_near(host.stamp, False) if isinstance(host, Knot) else None
        if alias_of_host is None or alias_of_host.knot != host:
            raise IndexError('the archive has lost a knot')
        chain.append(alias_of_host)
    found = chain.pop()
    for hop in reversed(chain):
        carry = pose_ops.adjoint(pose_ops.inverse(hop.offset), graph.dof)
        covariance = carry @ found.covariance @ carry.T + hop.covariance
        found = hop._replace(host=found.host, offset=pose_ops.compose(found.offset, hop.offset), covariance=covariance)
        graph.put_alias(found)
    return found
