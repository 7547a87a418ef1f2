"""Counts this robot's closures to peers, whose verdicts come from the union, late, and may change."""

from collections import Counter, OrderedDict
from collections.abc import Mapping

from se3_manifold.fusion.back.fleet.rounds import MOST_FOLLOWED, WAITING, Ticket, Verdict
from se3_manifold.fusion.back.tallies import Tallies
from se3_manifold.fusion.records import Observation
from se3_manifold.fusion.status import WARNING


class PeerClosures:
    """Those that have been written into pages."""

    def __init__(self, tallies: Tallies) -> None:
        self._tallies = tallies
        self._open: OrderedDict[Ticket, tuple[Observation, str]] = OrderedDict()  # Each with its verdict.
        self.unjudged: Counter[str] = Counter()  # By source.

    def held(self) -> list[Observation]:
        return [closure for closure, verdict in self._open.values() if verdict == WAITING]

    def add(self, ticket: Ticket, closure: Observation) -> None:
        self._open[ticket] = closure, WAITING
        self.unjudged[closure.source] += 1
        if len(self._open) > MOST_FOLLOWED:
            _, (oldest, verdict) = self._open.popitem(last=False)
            if verdict == WAITING:
                self._count(oldest, 'overflow', verdict)

    def take(self, verdicts: Mapping[Ticket, Verdict]) -> None:
        """Those on closures from before a restart are not in this run's counts."""
        for ticket in filter(self._open.__contains__, verdicts):
            (closure, former), verdict = self._open[ticket], verdicts[ticket]
            closure.squared_distance, closure.serial = verdict.squared_distance, verdict.serial
            self._open[ticket] = closure, verdict.name
            self._count(closure, verdict.name, former)

    def _count(self, closure: Observation, verdict: str, former: str) -> None:
        self.unjudged[closure.source] -= former == WAITING
        self._tallies.count(closure, verdict, instead_of='' if former == WAITING else former)
        if verdict == 'unknown_frame':
            text = "a closure names a frame that the peer does not have. It must be in that robot's static transforms."
            self._tallies.notices.note(closure.source, 'unknown_peer_frame', WARNING, text)
