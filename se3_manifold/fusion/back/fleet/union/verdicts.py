"""Follows what becomes of this robot's closures to peers, so that its counts and `observations.csv` can say so."""

from collections import OrderedDict

from se3_manifold.fusion.back.fleet.rounds import MOST_FOLLOWED, WAITING, Ticket, Verdict
from se3_manifold.fusion.back.fleet.union.groups import Groups
from se3_manifold.fusion.records import Observation


class Verdicts:
    """An observation without a ticket is not followed. One that has been thinned away keeps its last verdict."""

    def __init__(self, groups: Groups) -> None:
        self._groups = groups
        self._placed: OrderedDict[Ticket, tuple[Observation, str]] = OrderedDict()  # With what was last told of each.
        self._unplaced: dict[Ticket, str] = {}  # Those that still wait, but for a reason that has been told.
        self._news: dict[Ticket, Verdict] = {}

    def note_placed(self, ticket: Ticket | None, observation: Observation) -> None:
        if ticket is None:
            return
        self._unplaced.pop(ticket, None)
        self._placed[ticket] = observation, WAITING
        if len(self._placed) > MOST_FOLLOWED:
            self._placed.popitem(last=False)

    def note_unplaced(self, ticket: Ticket | None, reason: str, is_final: bool) -> None:
        if ticket is None:
            return
        if reason not in (WAITING, self._unplaced.pop(ticket, None)):
            self._news[ticket] = Verdict(reason)
        if not is_final:
            self._unplaced[ticket] = reason

    def review(self) -> None:
        """Call it when verdicts may have changed."""
        for ticket, (one, told) in list(self._placed.items()):
            if not one.in_graph:
                del self._placed[ticket]
            elif (name := self._verdict_on(one)) != told:
                self._placed[ticket], self._news[ticket] = (one, name), Verdict(name, one.squared_distance, one.serial)

    def take_news(self) -> dict[Ticket, Verdict]:
        news, self._news = self._news, {}
        return news

    def _verdict_on(self, closure: Observation) -> str:
        return 'used' if closure.used else 'unmerged' if self._groups.is_crossing(closure) else 'outlier'
