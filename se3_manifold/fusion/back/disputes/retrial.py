"""Tries rejected closures again by solving with them, and undoes the leaps that they outvote.

The gate is linear. But the error of a long drift is not linear in the heading, and a false leap bends the map too far
to be taken out again to first order. So here the graph is really solved both ways, and the costs are compared.
"""

from collections.abc import Sequence
from typing import NamedTuple

from se3_manifold.fusion.back.disputes.accounts import Accounts
from se3_manifold.fusion.back.disputes.leaps import CONFIRMING_VOTES, Leap, Leaps, votes
from se3_manifold.fusion.back.factor_graph import FactorGraph
from se3_manifold.fusion.back.outliers import Judge
from se3_manifold.fusion.back.trial import GATE, LEAP_GATE
from se3_manifold.fusion.records import Edge, Observation

_RUN_AMONG = 24  # A run is sought among so many of the latest rejected observations.
# A run is tried as it reaches each of these lengths, and only if it has a closure for so many knots. So a long run
# takes few solves, and a large map is seldom solved.
_LENGTHS_TRIED, _KNOTS_FOR_CLOSURE = (1, 2, 3, 4, 5, 8, 16), 3000
_VOTE_AFTER_JUMP = 0.2  # Of a vote, for closures that need the robot to have been carried off, which is rare.


class _Undo:
    """The estimate, and all that a retrial may change of the graph."""

    def __init__(self, graph: FactorGraph, closures: Sequence[Observation], edges: Sequence[Edge]) -> None:
        self._graph, self._keys = graph, graph.vertices()
        self._poses = graph.poses(self._keys)
        self._verdicts = [(one, one.used, one.squared_distance, one.innovation) for one in closures]
        self._slacks = [(edge, edge.slack, edge.turn_slack) for edge in edges]

    def __call__(self) -> None:
        graph = self._graph
        for closure, used, squared_distance, innovation in self._verdicts:
            closure.squared_distance, closure.innovation = squared_distance, innovation
            graph.set_used(closure, used)
        for edge, slack, turn_slack in self._slacks:
            edge.slack, edge.turn_slack = slack, turn_slack
            graph.refresh(edge)
        graph.set_poses(self._keys, self._poses)
        graph.converge()


class Win(NamedTuple):
    """A run has won its retrial, and is in use."""

    factor: float  # What it needs on the odometry's variance: usually 1.
    undoes_jump: bool


class Retrial:
    """Decides whether drift, or an earlier leap that was false, explains a run of rejected closures."""

    def __init__(self, graph: FactorGraph, judge: Judge, accounts: Accounts, leaps: Leaps) -> None:
        self._graph, self._judge, self._accounts, self._leaps = graph, judge, accounts, leaps

    def hear(self, closure: Observation) -> Win | None:
        """For one that has just failed the gate."""
        others = [one for one in self._judge.latest(False, _RUN_AMONG) if one.is_closure and one is not closure]
        run = [closure, *self._accounts.alike(closure, others[::-1])]
        is_due = len(run) in _LENGTHS_TRIED and len(run) * _KNOTS_FOR_CLOSURE >= len(self._graph.knots)
        return self.hear_run(run if is_due else [closure])

    def hear_run(self, run: list[Observation], most_factor: float = 1.0) -> Win | None:
        """Its first is solved with. The odometry's variance may turn out to be `most_factor` times too small."""
        limit = max(self._allowed_cost(run, self._accounts.is_slight(run[0])), most_factor * run[0].rank)
        if self._judge.may_be_drift(run[0], limit) and (win := self._try(run, None, most_factor)):
            return win
        leaps = self._leaps.latest() if len(run) > 1 else []
        leap = next((one for one in leaps if _may_outvote(run, one)), None)
        return self._try(run, leap, most_factor) if leap else None

    def _try(self, run: list[Observation], leap: Leap | None, most_factor: float) -> Win | None:
        """Solves without the leap and with the run's first closure, and then gates the others against that."""
        graph, resting, loosened = self._graph, leap.resting if leap else [], leap.loosened if leap else []
        undo = _Undo(graph, [*run, *resting], loosened)
        for one in resting:
            graph.set_used(one, False)
        for edge in loosened:
            edge.slack = edge.turn_slack = 0.0
            graph.refresh(edge)
        cost_without = graph.optimize(initialize=leap is not None)
        is_slight = self._accounts.is_slight(run[0])
        graph.set_used(run[0], True)
        cost = graph.optimize() - cost_without
        if cost < max(self._allowed_cost(run, is_slight), most_factor * run[0].rank):
            believed = [run[0], *self._admit(run[1:])]
            factor = 1.0 if cost < self._allowed_cost(believed, is_slight) else cost / run[0].rank
            if factor <= most_factor and (leap is None or self._prevails(believed, leap)):
                return Win(factor, bool(loosened))
        undo()
        return None

    def _prevails(self, believed: list[Observation], leap: Leap) -> bool:
        """What rested on the leap gets back in if it can, and only the rest votes against. No jump is needed now."""
        self._admit(leap.resting)
        left_out = [one for one in leap.resting if not one.used]
        return len(believed) > 1 if leap.loosened else votes(believed) > votes(left_out)

    def _admit(self, closures: list[Observation]) -> list[Observation]:
        """Those that pass the gate, one after the other."""
        for one in closures:
            if self._judge.test(one):
                self._graph.set_used(one, True)
                self._graph.update()
        return [one for one in closures if one.used]

    def _allowed_cost(self, run: list[Observation], is_slight: bool) -> float:
        """The most chi-square that the first of them may add to the graph's."""
        rank, support, caution = run[0].rank, votes(run), self._graph.noise.caution()
        if support >= CONFIRMING_VOTES:
            return float(GATE[rank] * (caution + support - 1))
        return float(GATE[rank] * caution if is_slight else LEAP_GATE[rank])


def _may_outvote(run: list[Observation], leap: Leap) -> bool:
    """Whether the run closes a loop through the leap, and has more votes than what rests on that."""
    against = votes(leap.resting) * (_VOTE_AFTER_JUMP if leap.loosened else 1)
    return min(run[0].stamps) < leap.closure.stamp and votes(run) > against
