"""Reads pages into the union: steps extend the tracks, and observations wait until the tracks cover them."""

from collections import deque
from typing import NamedTuple

from se3_manifold.fusion.back.factor_graph import FactorGraph
from se3_manifold.fusion.back.fleet.rounds import Ticket
from se3_manifold.fusion.back.fleet.union.admission import Admission
from se3_manifold.fusion.back.fleet.union.bounds import bounded, is_within_reach
from se3_manifold.fusion.back.fleet.union.datums import Datums
from se3_manifold.fusion.back.fleet.union.groups import Groups
from se3_manifold.fusion.back.fleet.union.logs import Logs
from se3_manifold.fusion.back.fleet.union.placing import NotYet, Placer
from se3_manifold.fusion.back.fleet.union.sources import Sources
from se3_manifold.fusion.back.fleet.union.tracks import LogTrack
from se3_manifold.fusion.back.fleet.union.verdicts import Verdicts
from se3_manifold.fusion.pages import Contents, EndKind, Log, Page, Settings, SharedObservation
from se3_manifold.fusion.readings import Dropped
from se3_manifold.fusion.records import Observation

_MOST_WAITING = 2000  # Observations of one robot. It is hours of closures to a peer that is away.


class _Waiting(NamedTuple):
    """An observation that has not been placed yet."""

    log: Log
    shared: SharedObservation | None = None  # None stands for the log's tie to the one that it continues.
    ticket: Ticket | None = None  # Only this robot's closures to peers have one.


class Intake:
    """Logs may come in any order, as long as each one's own pages are in order."""

    def __init__(
        self, robot: str, graph: FactorGraph, logs: Logs, groups: Groups, sources: Sources, admission: Admission
    ) -> None:
        """`robot` is this node's name."""
        self._robot, self._graph, self._logs, self._groups = robot, graph, logs, groups
        self._sources, self._admission, self._placer = sources, admission, Placer(graph, logs)
        self.datums, self.verdicts = Datums(graph, logs, groups), Verdicts(groups)
        self._waiting: dict[str, deque[_Waiting]] = {}  # By robot.
        self._early_settings: dict[int, Settings] = {}  # By log, until that has steps.

    def read(self, pages: list[Page]) -> int:
        """Returns how many observations have entered the graph or left it."""
        known = len(self._logs.by_id)
        for log, number, raw in pages:
            contents, waiting = bounded(raw), self._waiting.setdefault(log.robot, deque())
            self._extend_track(log, contents, waiting)
            for place, shared in enumerate(contents.observations):
                is_followed = log.robot == self._robot and shared.first.kind is EndKind.PEER
                waiting.append(_Waiting(log, shared, Ticket(log.id, number, place) if is_followed else None))
        self._graph.archive.commit()
        if any(page.contents.settings for page in pages) or len(self._logs.by_id) > known:
            self._admission.needs_regrouping |= self.datums.review()
        return sum(map(self._place_ready, self._waiting.values()))

    def _extend_track(self, log: Log, contents: Contents, waiting: deque[_Waiting]) -> None:
        if contents.settings:
            self._sources.take(log, contents.settings)
            self._early_settings[log.id] = contents.settings
        if contents.steps and log.id not in self._logs.by_id:
            self._sources.add_track(log)
            self._logs.add(LogTrack(self._graph, log, contents.steps.start))
            self._groups.add(self._logs.by_id[log.id])
            if log.continues:
                waiting.append(_Waiting(log))
        if track := self._logs.by_id.get(log.id):
            track.settings, track.doubt = self._early_settings.pop(log.id, track.settings), contents.doubt
            if contents.steps:
                track.extend(contents.steps)
        for slack in contents.slacks:  # It may reach back into the logs before.
            for part in self._logs.lineage(log):
                part.loosen(slack)
                if part.log.start <= slack.start:
                    break

    def _place_ready(self, waiting: deque[_Waiting]) -> int:
        placed = 0
        for _ in range(len(waiting)):
            one = waiting.popleft()
            try:
                observation = self._place(one.log, one.shared)
            except Dropped as why:
                if isinstance(why, NotYet):
                    waiting.append(one)
                self.verdicts.note_unplaced(one.ticket, why.reason, is_final=not isinstance(why, NotYet))
            else:
                placed += 1
                self.verdicts.note_placed(one.ticket, observation)
        while len(waiting) > _MOST_WAITING:
            self.verdicts.note_unplaced(waiting.popleft().ticket, 'overflow', is_final=True)
        return placed

    def _place(self, log: Log, shared: SharedObservation | None) -> Observation:
        if shared is None:
            return self._admission.add(self._placer.continuation(log))
        if not is_within_reach(shared):
            raise Dropped('outlier')
        observation = self._placer.place(log, shared)
        if observation.role.ties_to_map and observation.knots:
            self.datums.convert(observation, self._logs.by_name[observation.knots[0].robot])
        if shared.is_withdrawn:
            self._admission.withdraw(observation)
            return observation
        return self._admission.add(observation)
