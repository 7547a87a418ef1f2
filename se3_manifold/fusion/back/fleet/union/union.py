"""The union's one entrance: rounds of pages go in, and solutions come out."""

from collections import OrderedDict, deque
from collections.abc import Callable
from typing import NamedTuple

from se3_manifold.fusion import roles
from se3_manifold.fusion.back.factor_graph import FactorGraph
from se3_manifold.fusion.back.fleet.rounds import Round, Solution, Ticket, Verdict
from se3_manifold.fusion.back.fleet.union.admission import Admission
from se3_manifold.fusion.back.fleet.union.datums import Datums
from se3_manifold.fusion.back.fleet.union.groups import Groups
from se3_manifold.fusion.back.fleet.union.logs import Logs
from se3_manifold.fusion.back.fleet.union.placing import NotYet, Placer, continuation_of
from se3_manifold.fusion.back.fleet.union.queries import FleetQueries
from se3_manifold.fusion.back.fleet.union.search import Searcher
from se3_manifold.fusion.back.fleet.union.sources import Sources
from se3_manifold.fusion.back.fleet.union.thinning import Thinner
from se3_manifold.fusion.back.fleet.union.tracks import LogTrack
from se3_manifold.fusion.back.noise import NoiseModels
from se3_manifold.fusion.back.tallies import Tallies
from se3_manifold.fusion.config import FusionConfig, SourceConfig
from se3_manifold.fusion.pages import EndKind, Log, Page, Settings, SharedObservation
from se3_manifold.fusion.readings import Dropped
from se3_manifold.fusion.records import Archive, Observation

_MOST_WAITING = 2000  # Observations of one robot that wait for pages. It is hours of closures to a peer that is away.
_MOST_FOLLOWED = 10_000  # So many of this robot's latest closures to peers have changes of their verdicts reported.
# The noise is looked at again once the observations have grown by this share, and by at least so many.
_REVIEW_GROWTH, _FEWEST_FOR_REVIEW = 0.25, 5
_LEARNING_ROUNDS, _LAST_LEARNING_ROUNDS = 3, 10  # In a review, and in the final one.


class _Waiting(NamedTuple):
    """An observation that has not been placed yet."""

    log: Log
    shared: SharedObservation
    ticket: Ticket | None = None  # Only this robot's closures to peers have one.


class Union:
    """All logs in one graph. They may come in any order, as long as each one's own pages are in order."""

    def __init__(self, config: FusionConfig, scratch: Archive, check_stop: Callable[[], object]) -> None:
        """`config` is the node's. `check_stop` is called during long work, and raises to end it."""
        self._config, self._scratch, self._check_stop = config, scratch, check_stop
        plain = FusionConfig(
            two_d_mode=config.two_d_mode,
            max_poses=config.max_poses,
            keep_history=config.keep_history,
            sources={'': SourceConfig(roles.ODOMETRY, covariance='model')},
        )
        self._graph = graph = FactorGraph(plain, NoiseModels(plain), scratch, Tallies(()))
        self._logs, self._sources = Logs(), Sources(graph)
        self._groups, self._placer = Groups(graph, self._logs), Placer(graph, self._logs)
        self._datums = Datums(graph, self._logs, self._groups)
        self._admission = Admission(graph, self._groups, config.reject_outliers)
        self._searcher = Searcher(graph, self._groups, check_stop)
        self._thinner = Thinner(graph, self._logs, self._groups, self._admission)
        self._waiting: dict[str, deque[_Waiting]] = {}  # By robot.
        self._early_settings: dict[int, Settings] = {}  # By log, until that has steps.
        self._followed: OrderedDict[Ticket, Observation | str] = OrderedDict()  # Or its verdict, if it is not placed.
        self._told: dict[Ticket, str] = {}
        self._since_review = 0  # Observations.
        self.queries = self._new_queries()

    def solve(self, work: Round) -> Solution:
        graph = self._graph
        if not self._logs.by_id:
            self._scratch.start_over()  # It may have served the union of an earlier map.
        self._logs.live = work.live_logs
        for page in work.pages:
            self._read(page)
        self._scratch.commit()
        if any(page.contents.settings for page in work.pages):
            self._admission.needs_regrouping |= self._datums.review()
        placed = self._place_waiting()
        is_settled = self._admission.decide()
        self._since_review += placed
        if self._config.reject_outliers and (work.finish or not is_settled) and self._searcher.is_due(work.finish):
            self._admission.needs_regrouping = self._searcher.search()
            self._admission.decide()
            self._review(work.finish)
        elif work.finish or self._since_review >= max(_REVIEW_GROWTH * len(graph.observations), _FEWEST_FOR_REVIEW):
            self._review(work.finish)
        verdicts = (
            self._changed_verdicts() if placed or work.finish or self._followed.keys() - self._told.keys() else {}
        )
        self._thinner.thin()
        if work.finish:
            graph.optimize()
        self.queries = self._new_queries()
        return self.queries.solution(verdicts)

    def _new_queries(self) -> FleetQueries:
        return FleetQueries(
            self._config.fleet, self._graph, self._logs, self._groups, self._sources, self._datums.datum
        )

    def _read(self, page: Page) -> None:
        log, contents = page.log, page.contents
        waiting, track = self._waiting.setdefault(log.robot, deque()), self._logs.by_id.get(log.id)
        if contents.settings:
            self._sources.take(log, contents.settings)
            self._early_settings[log.id] = contents.settings
        if track is None and contents.steps:
            track = LogTrack(self._graph, log, contents.steps.start)
            self._sources.add_track(log)
            self._logs.add(track)
            self._groups.add(track)
            if log.continues:
                waiting.append(_Waiting(log, continuation_of(log, self._graph.dof)))
        if track:
            track.settings = self._early_settings.pop(log.id, track.settings)
            if contents.steps:
                track.extend(contents.steps)
            for slack in contents.slacks:
                track.loosen(slack)
        is_own = log.robot == self._config.fleet.name
        for place, shared in enumerate(contents.observations):
            ticket = Ticket(log.id, page.number, place) if is_own and shared.first.kind is EndKind.PEER else None
            waiting.append(_Waiting(log, shared, ticket))

    def _place_waiting(self) -> int:
        """Returns how many have entered the graph or left it."""
        placed = 0
        for robot, waiting in self._waiting.items():
            left: deque[_Waiting] = deque()
            for one in waiting:
                outcome: Observation | str
                try:
                    outcome = self._place(one.log, one.shared)
                    placed += 1
                except NotYet as why:
                    outcome = str(why)
                    left.append(one)
                except Dropped as why:
                    outcome = why.reason
                self._follow(one.ticket, outcome)
            while len(left) > _MOST_WAITING:
                self._follow(left.popleft().ticket, 'overflow')
            self._waiting[robot] = left
        return placed

    def _place(self, log: Log, shared: SharedObservation) -> Observation:
        self._check_stop()
        observation = self._placer.place(log, shared)
        if shared.is_withdrawn:
            self._admission.withdraw(observation)
            return observation
        if observation.role.ties_to_map and observation.knots:
            self._datums.convert(observation, self._logs.by_name[observation.knots[0].robot])
        return self._admission.add(observation)

    def _review(self, finish: bool) -> None:
        self._since_review = 0
        for _ in range(_LAST_LEARNING_ROUNDS if finish else _LEARNING_ROUNDS):
            if not self._sources.learn():
                break
            self._graph.converge()
            self._check_stop()

    def _follow(self, ticket: Ticket | None, outcome: Observation | str) -> None:
        if ticket and outcome != 'waiting':
            self._followed[ticket] = outcome
            if len(self._followed) > _MOST_FOLLOWED:
                self._told.pop(self._followed.popitem(last=False)[0], None)

    def _changed_verdicts(self) -> dict[Ticket, Verdict]:
        """One that has been thinned away keeps its last verdict."""
        changed = {}
        for ticket, one in list(self._followed.items()):
            if isinstance(one, str):
                verdict = Verdict(one)
            elif not one.in_graph:
                del self._followed[ticket], self._told[ticket]
                continue
            else:
                name = 'used' if one.used else 'unmerged' if self._groups.is_crossing(one) else 'outlier'
                verdict = Verdict(name, one.squared_distance, one.serial)
            if self._told.get(ticket) != verdict.name:
                self._told[ticket], changed[ticket] = verdict.name, verdict
        return changed
