"""Judges all closures together with the search of `graph.robust`, which can also undo a merge and find a better one."""

from collections.abc import Callable, Sequence

import numpy as np

from se3_manifold.fusion.back.factor_graph import FactorGraph
from se3_manifold.fusion.back.fleet.union.agreement import Misfit, agreeing
from se3_manifold.fusion.back.fleet.union.groups import Groups
from se3_manifold.fusion.back.fleet.union.merges import LEAST_SUPPORT
from se3_manifold.fusion.keys import MAP, Key, SensorKey
from se3_manifold.fusion.readings import IDENTITY
from se3_manifold.fusion.records import Factor, Observation
from se3_manifold.geometry.arrays import Array
from se3_manifold.graph.solver import NO_VARIABLE, Solver

# A search takes time in proportion to the graph, so the next one waits until so large a share of it is new.
_NEW_SHARE = 0.3
_COMPARED = 20  # The latest so many rejected observations of a link are compared with each other.


class Searcher:
    """Decides when a search is due, and runs it on a copy of the graph. What it rejects is set aside."""

    def __init__(self, graph: FactorGraph, groups: Groups, check_stop: Callable[[], object]) -> None:
        self._graph, self._groups, self._check_stop = graph, groups, check_stop
        self._searched_until = 0  # The graph's last serial then.

    def is_due(self, rejected: list[Observation]) -> bool:
        """Takes the new ones that failed or could not be merged. Those that agree with nothing are simply false."""
        graph, groups = self._graph, self._groups
        for link in dict.fromkeys(map(groups.link_of, rejected)):
            observations = list(reversed(groups.links[link]))
            unsettled = [one for one in observations if self._is_doubtful(one) and not (one.used or one.is_set_aside)]
            misfits = [Misfit.of(graph, one, max(one.knots)) for one in unsettled[:_COMPARED]]
            if len(agreeing(graph, misfits)) < LEAST_SUPPORT:
                continue
            # Where most of a link's observations fail, the merge itself may be wrong. That cannot wait.
            if 2 * len(unsettled) >= len(observations):
                return True
            doubtful = self._doubtful()
            return sum(one.serial > self._searched_until for one in doubtful) >= _NEW_SHARE * len(doubtful)
        return False

    def has_rejected(self) -> bool:
        return not all(one.used for one in self._doubtful())

    def search(self) -> bool:
        """True if verdicts have changed. The graph then has the search's poses, and needs regrouping."""
        # It brings SciPy, which a robot whose closures all agree never has to load.
        from se3_manifold.graph.robust.rejection import reject_false_closures

        graph, doubtful = self._graph, self._doubtful()
        trusted: list[Factor] = [*graph.edges.values()]
        trusted += [one for one in graph.observations.values() if one.used and not one.role.is_gated]
        solver, variables = self._copy_vertices([*trusted, *doubtful])
        ids = self._copy_factors(solver, variables, trusted), self._copy_factors(solver, variables, doubtful)
        self._searched_until = graph.last_serial
        try:
            verdict = reject_false_closures(solver, *ids, progress=lambda *_: self._check_stop())
        except (ValueError, RuntimeError):  # A peer's numbers are beyond LAPACK or SuperLU. The gate's verdicts stand.
            return False
        kept = ~np.isin(ids[1], verdict.rejected)
        has_changed = kept.tolist() != [one.used for one in doubtful]
        for observation, is_kept in zip(doubtful, kept.tolist(), strict=True):
            graph.set_used(observation, is_kept)
            observation.is_set_aside = not is_kept
        if has_changed:
            moved = [key for key in variables if not isinstance(key, SensorKey)]
            graph.set_poses(moved, solver.poses([variables[key] for key in moved]))
            for observation, cost in zip(doubtful, graph.costs(doubtful).tolist(), strict=True):
                observation.squared_distance = cost
        return has_changed

    def _doubtful(self) -> list[Observation]:
        return list(filter(self._is_doubtful, self._graph.observations.values()))

    def _is_doubtful(self, observation: Observation) -> bool:
        """The search takes one observation to place a robot, so it is given only those of a whole pose."""
        return observation.role.is_gated and observation.rank == self._graph.dof and not observation.is_self_loop

    def _copy_vertices(self, factors: list[Factor]) -> tuple[Solver, dict[Key, int]]:
        """Sensors stay where they are estimated to be."""
        solver = Solver(self._graph.dof, len(IDENTITY), anchor=True)
        keys = [key for key in dict.fromkeys(key for one in factors for key in one.keys) if key and key != MAP]
        variables = dict(zip(keys, solver.add_variables(self._graph.poses(keys)).tolist(), strict=True))
        for key in keys:
            if isinstance(key, SensorKey):
                solver.set_fixed(variables[key], True)
        return solver, variables

    def _copy_factors(self, solver: Solver, variables: dict[Key, int], factors: Sequence[Factor]) -> Array:
        """An error that persists is allowed for by a weight."""
        noise = self._graph.noise
        slots = [[variables.get(key or MAP, NO_VARIABLE) for key in one.keys] for one in factors]
        weights = [noise.weight_if_used(one) if isinstance(one, Observation) else 1.0 for one in factors]
        information = [weight * noise.information(one) for one, weight in zip(factors, weights, strict=True)]
        return solver.add_factors(slots, [one.measured for one in factors], information)
