"""Finds the leaps that the map rests on: closures that moved the robot by metres, and what has confirmed them.

After a long drift, a false closure passes the gate as easily as a true one. Only later closures can tell them apart.
"""

import bisect
from itertools import filterfalse, islice, takewhile
from typing import NamedTuple

from se3_manifold.fusion.back.disputes.rulings import Rulings
from se3_manifold.fusion.back.disputes.witnesses import Witnesses
from se3_manifold.fusion.back.factor_graph import FactorGraph
from se3_manifold.fusion.back.outliers import Judge
from se3_manifold.fusion.back.scale_search import independent
from se3_manifold.fusion.back.trial import leap_length
from se3_manifold.fusion.records import Edge, Observation

_RECENT = 1000  # A leap that has stood for so many observations is final. It bounds the time.
_LEAST_OVERLAP = 0.2  # A closure rests on a leap if it spans this share of the loop's knots. A short one does not.
_VOTE_IN_BURST = 0.25  # So it takes five closures at one place to count for as much as two at different ones.
CONFIRMING_VOTES = 2  # For a leap, with its own.
_CONFIRMING_JUMP = 27  # Closures. Nine make a jump, but two corridors that look alike give twice as many.


class Leap(NamedTuple):
    """A leap, or the first closure after a jump of the odometry."""

    closure: Observation
    shift: float  # Metres by which it moved the robot.
    resting: list[Observation]  # The closures in use that tie the path after it to the path before, with itself.
    loosened: list[Edge]  # The odometry that was overruled for it, if it followed a jump.


class Leaps:
    """Reads the leaps off the graph. It changes nothing in that."""

    def __init__(self, graph: FactorGraph, judge: Judge, witnesses: Witnesses, rulings: Rulings) -> None:
        self._graph, self._judge, self._witnesses, self._rulings = graph, judge, witnesses, rulings
        self._in_doubt: Leap | None = None
        self._seen: tuple[int, int] | None = None  # The count of observations then, and the newest serial.

    def latest(self) -> list[Leap]:
        """Oldest first."""
        final = next(islice(reversed(self._graph.observations), _RECENT, None), 0)  # A serial.
        long = self._judge.long_closures
        long -= {one for one in long if one.serial <= final or not one.in_graph}
        if not any(one.used for one in long):
            return []
        recent = takewhile(lambda one: one.serial > final, reversed(self._graph.closures.values()))
        closures = sorted((one for one in recent if one.used), key=lambda one: one.stamp)
        leaps: list[Leap] = []
        for one in filter(long.__contains__, closures):
            if one.innovation is not None and (shift := leap_length(one, one.innovation[0])):
                reach = self._reach_of(one)
                resting = [other for other in closures if other.stamp >= one.stamp and min(other.stamps) < reach]
                loosened = self._rulings.loosened_for(one)
                if not (loosened and any(leap.loosened for leap in leaps)):  # All closures of a jump are one leap.
                    leaps.append(Leap(one, shift, resting, loosened))
        return leaps

    def in_doubt(self) -> Leap | None:
        """The largest of those that too little has confirmed."""
        observations = self._graph.observations
        if (seen := (len(observations), next(reversed(observations), 0))) != self._seen:
            self._seen, self._in_doubt = seen, self._find_doubt()
        return self._in_doubt

    def look_again(self) -> None:
        """Call it when verdicts have changed without a new observation."""
        self._seen = None

    def _find_doubt(self) -> Leap | None:
        return max(filterfalse(self._is_confirmed, self.latest()), key=lambda one: one.shift, default=None)

    def _is_confirmed(self, leap: Leap) -> bool:
        if len(leap.resting) >= _CONFIRMING_JUMP or (not leap.loosened and votes(leap.resting) >= CONFIRMING_VOTES):
            return True
        newest_first = reversed(self._graph.observations.values())
        later = takewhile(lambda one: one is not leap.closure, newest_first)
        reach = self._reach_of(leap.closure)
        return any(one.used and not one.is_closure and self._witnesses.reaches_back(one, reach) for one in later)

    def _reach_of(self, leap: Observation) -> int:
        """What ties the robot to a time before this stamp rests on the leap, or confirms it."""
        stamps = self._graph.stamps
        start, end = (bisect.bisect_left(stamps, stamp) for stamp in sorted(leap.stamps))
        return stamps[max(end - 1 - int(_LEAST_OVERLAP * (end - start)), 0)] + 1


def votes(closures: list[Observation]) -> float:
    """False closures come in bursts, so only one closure of each burst has a whole vote."""
    bursts = len(independent(closures))
    return bursts + _VOTE_IN_BURST * (len(closures) - bursts)
