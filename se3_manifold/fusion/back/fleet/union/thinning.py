"""Keeps the union within `max_poses`. Knots without observations go first, and then old observations.

An observation is dropped, and not condensed: that can only widen a covariance. The tracks stay whole, so a closure can
still name any time.
"""

from collections.abc import Iterator
from itertools import pairwise

from se3_manifold.fusion.back.factor_graph import FactorGraph
from se3_manifold.fusion.back.fleet.union.admission import Admission
from se3_manifold.fusion.back.fleet.union.groups import Groups
from se3_manifold.fusion.back.fleet.union.logs import Logs
from se3_manifold.fusion.back.fleet.union.merges import LEAST_SUPPORT
from se3_manifold.fusion.records import Observation

_TARGET_SHARE = 0.85  # Of the budget. The rest is room to grow, so that thinning is rare.
_NEWEST_SHARE = 0.25  # So large a share of the observations, the newest, goes last. It holds the robots where they are.
_LAST_FEW, _FIRST = 2, 3  # Tiers, after the old and the newest: what each link needs in order to hold a merge.
# A factorisation may take so many flops for each of `max_poses`, and at least so many in all. Closures among many
# robots in a small area fill it in, and make each update slow long before the poses run out.
_FLOPS_PER_POSE, _LEAST_FLOPS = 20_000, 4e8


class Thinner:
    """Each link keeps observations that are spread evenly over its time, and longest its first and its last few."""

    def __init__(self, graph: FactorGraph, logs: Logs, groups: Groups, admission: Admission) -> None:
        self._graph, self._logs, self._groups, self._admission = graph, logs, groups, admission
        self._irreducible = 0  # The size that the latest thinning could not get below.

    def thin(self) -> None:
        graph, budget = self._graph, self._graph.config.max_poses
        size = max(len(graph.knots), len(graph.observations))
        is_dense = graph.factorisation_flops() > max(_FLOPS_PER_POSE * budget, _LEAST_FLOPS)
        if (size <= budget and not is_dense) or _TARGET_SHARE * size < self._irreducible:
            return
        knots = _TARGET_SHARE * budget
        observations = _TARGET_SHARE * (len(graph.observations) if is_dense else budget)
        bare = sorted((time, track.name) for track in self._logs.by_id.values() for time in track.times)
        for time, name in bare:
            if (is_dense or len(graph.knots) > knots) and (track := self._logs.by_name[name]).is_bare(time):
                track.remove_bare_knot(time)
        self._irreducible = 0
        for observation in self._least_needed_first():
            if len(graph.knots) <= knots and len(graph.observations) <= observations:
                break
            self._admission.remove(observation)
            for knot in dict.fromkeys(observation.knots):
                if (track := self._logs.by_name[knot.robot]).is_bare(knot.stamp):
                    track.remove_bare_knot(knot.stamp)
        else:
            self._irreducible = max(len(graph.knots), len(graph.observations))
        self._admission.decide()

    def _least_needed_first(self) -> Iterator[Observation]:
        """Think of a ruler: an observation ranks by the highest mark between it and its link's previous one."""
        serials = sorted(self._graph.observations)
        newest_from = serials[int((1 - _NEWEST_SHARE) * len(serials))] if serials else 0
        ranked: list[tuple[int, int, int, int, Observation]] = []
        for observations in self._groups.links.values():
            is_crossing = self._groups.is_crossing(next(iter(observations)))
            of_use = sorted((one for one in observations if one.used or is_crossing), key=lambda one: one.stamp)
            rejected = [one for one in observations if not (one.used or is_crossing)]
            ranked += [(one.serial >= newest_from, 0, one.stamp, one.serial, one) for one in rejected]
            for place, (earlier, one) in enumerate(pairwise(of_use), 2):
                tier = _LAST_FEW if len(of_use) - place < LEAST_SUPPORT - 1 else one.serial >= newest_from
                ranked.append((tier, 1 + (one.stamp ^ earlier.stamp).bit_length(), one.stamp, one.serial, one))
            # Without the first, the link is gone. That is for a landmark at the most.
            ranked += [(_FIRST, 0, one.stamp, one.serial, one) for one in of_use[:1] if one.landmark]
        return (entry[-1] for entry in sorted(ranked))
