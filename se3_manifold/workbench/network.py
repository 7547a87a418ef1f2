"""What stands for the fleet's topic in `replay`: each engine hears all that the others send, one round later."""

from collections.abc import Mapping

from se3_manifold.fusion.engine import Engine
from se3_manifold.fusion.fleet_status import FleetNews
from se3_manifold.fusion.readings import SECOND

_ROUND = SECOND // 5  # Between two exchanges.
# A longer pause of the whole bag counts as this long. Robots that were recorded one after the other may be years apart.
_LONGEST_PAUSE = 10 * SECOND
# At the end, a backlog is believed only after this long: each robot says once a second what it holds.
_TIME_TO_TELL = 3 * SECOND
_PATIENCE = 30 * SECOND  # A backlog that has not fallen for so long never will, as when a peer is refused.


class Network:
    """It loses nothing, and keeps a steady clock of its own that follows the bag's."""

    def __init__(self, engines: Mapping[str, Engine]) -> None:
        self._engines = engines
        self._inboxes: dict[str, list[bytes]] = {}  # Of the robots that have joined, by name.
        self.news: dict[str, FleetNews] = {}  # The latest of each robot, with its latest map.
        self._now = 0
        self._bag_time: int | None = None
        self._since_round = 0

    def join(self, name: str) -> None:
        """A robot hears nothing before it has joined, and so must catch up as a node does. It never leaves."""
        self._inboxes.setdefault(name, [])

    def advance_to(self, bag_time: int) -> None:
        if self._bag_time is not None:
            self._since_round += min(max(bag_time - self._bag_time, 0), _LONGEST_PAUSE)
        self._bag_time = bag_time
        while self._since_round >= _ROUND:
            self._since_round -= _ROUND
            self._run_round()

    def finish(self) -> None:
        """Goes on until each robot has all pages, and then has each solve the union for the last time."""
        for name in self._engines:
            self.join(name)
        told_at = self._now + _TIME_TO_TELL
        while self._now < told_at:
            self._run_round()
        least, fell_at = self._backlog(), self._now
        while least and self._now - fell_at < _PATIENCE:
            self._run_round()
            if (backlog := self._backlog()) < least:
                least, fell_at = backlog, self._now
        self._run_round(finish=True)

    def _backlog(self) -> int:
        return sum(contact.backlog for news in self.news.values() for contact in news.traffic.contacts.values())

    def _run_round(self, finish: bool = False) -> None:
        self._now += _ROUND
        heard, self._inboxes = self._inboxes, {name: [] for name in self._inboxes}
        for name, messages in heard.items():
            news = self._engines[name].exchange(messages, self._now, finish)
            self.news[name] = news._replace(map=news.map or self.news.get(name, news).map)
            for other, inbox in self._inboxes.items():
                if other != name:
                    inbox += news.outgoing
