"""The union's one entrance: rounds of pages go in, and solutions come out."""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from se3_manifold.fusion import roles
from se3_manifold.fusion.back.factor_graph import FactorGraph
from se3_manifold.fusion.back.fleet.rounds import Round, Solution, Stray, Ticket
from se3_manifold.fusion.back.fleet.union.admission import Admission
from se3_manifold.fusion.back.fleet.union.bounds import bounded, is_within_reach
from se3_manifold.fusion.back.fleet.union.datums import Datums
from se3_manifold.fusion.back.fleet.union.gate import Gate
from se3_manifold.fusion.back.fleet.union.groups import Groups
from se3_manifold.fusion.back.fleet.union.leaps import Leaps
from se3_manifold.fusion.back.fleet.union.logs import Logs
from se3_manifold.fusion.back.fleet.union.placing import NotYet, Placer, continuation_of
from se3_manifold.fusion.back.fleet.union.queries import FleetQueries
from se3_manifold.fusion.back.fleet.union.search import Searcher
from se3_manifold.fusion.back.fleet.union.sources import Sources
from se3_manifold.fusion.back.fleet.union.strays import find_stray
from se3_manifold.fusion.back.fleet.union.thinning import Thinner
from se3_manifold.fusion.back.fleet.union.tracks import LogTrack
from se3_manifold.fusion.back.fleet.union.verdicts import Verdicts
from se3_manifold.fusion.back.garbage import Freezer
from se3_manifold.fusion.back.noise import NoiseModels
from se3_manifold.fusion.back.tallies import Tallies
from se3_manifold.fusion.config import FusionConfig, SourceConfig
from se3_manifold.fusion.pages import NO_LOG, EndKind, Log, Page, Settings, SharedObservation
from se3_manifold.fusion.readings import Dropped
from se3_manifold.fusion.records import Archive, Observation

_MOST_WAITING = 2000  # Observations of one robot that wait for pages. It is hours of closures to a peer that is away.
# The noise is looked at again once the observations have grown by this share, and by at least so many.
_REVIEW_GROWTH, _FEWEST_FOR_REVIEW = 0.25, 5
_JUMP = 1.0  # m² plus rad². So much slack in one page may have moved a robot beyond the reach of Gauss-Newton.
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
        judge = Gate(graph)
        self._admission = Admission(graph, self._groups, judge, config.reject_outliers)
        self._leaps = Leaps(graph, self._logs, judge)
        self._searcher = Searcher(graph, self._groups, check_stop)
        self._thinner = Thinner(graph, self._logs, self._groups, self._admission)
        self._waiting: dict[str, deque[_Waiting]] = {}  # By robot.
        self._early_settings: dict[int, Settings] = {}  # By log, until that has steps.
        self._freezer = Freezer()
        self._verdicts = Verdicts(self._groups)
        self._stray: Stray | None = None
        self._was_jumping = False
        self._since_review = 0  # Observations.
        self.queries = self._new_queries()

    def solve(self, work: Round) -> Solution:
        if not self._logs.by_id:
            self._scratch.start_over()  # It may have served the union of an earlier map.
        self._logs.live = work.live_logs
        for page in work.pages:
            self._read(page)
        self._scratch.commit()
        if any(page.contents.settings for page in work.pages):
            self._admission.needs_regrouping |= self._datums.review()
        placed, is_jumping = self._place_waiting(), any(map(_has_jump, work.pages))
        has_jumped, self._was_jumping = self._was_jumping and not is_jumping, is_jumping  # A slip lasts many pages.
        self._since_review += placed
        if placed or has_jumped or work.finish or self._admission.needs_regrouping:
            self._judge_news(has_jumped, work.finish)
        self._thinner.thin()
        self._freezer.keep_up(self._graph.last_serial)
        if work.finish:
            self._graph.optimize()
        self.queries = self._new_queries()
        solution = self.queries.solution(self._leaps.covers)
        return solution._replace(verdicts=self._verdicts.take_news(), stray=self._stray)

    def _judge_news(self, has_jumped: bool, finish: bool) -> None:
        graph, searcher, rejected = self._graph, self._searcher, self._admission.decide()
        if has_jumped:
            graph.optimize(initialize=True)
        # After a jump, what was set aside for the odometry's sake may fit.
        searches = searcher.has_rejected() if finish or has_jumped else searcher.is_due(rejected)
        searches &= self._config.reject_outliers
        if searches:
            self._admission.needs_regrouping = self._searcher.search()
            self._admission.decide()
        if (
            searches
            or finish
            or self._since_review >= max(_REVIEW_GROWTH * len(graph.observations), _FEWEST_FOR_REVIEW)
        ):
            self._review(finish)
        self._verdicts.review()
        self._leaps.review()
        own = self._logs.by_id.get(self._logs.live.get(self._config.fleet.name, NO_LOG))
        self._stray = find_stray(graph, self._groups, own) if own else None

    def _new_queries(self) -> FleetQueries:
        return FleetQueries(
            self._config.fleet, self._graph, self._logs, self._groups, self._sources, self._datums.datum
        )

    def _read(self, page: Page) -> None:
        log, contents = page.log, bounded(page.contents)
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
            track.settings, track.doubt = self._early_settings.pop(log.id, track.settings), contents.doubt
            if contents.steps:
                track.extend(contents.steps)
        for slack in contents.slacks:
            for part in self._logs.lineage(log):
                part.loosen(slack)
                if part.log.start <= slack.start:
                    break
        is_own = log.robot == self._config.fleet.name
        for place, shared in enumerate(contents.observations):
            ticket = Ticket(log.id, page.number, place) if is_own and shared.first.kind is EndKind.PEER else None
            waiting.append(_Waiting(log, shared, ticket))

    def _place_waiting(self) -> int:
        """Returns how many have entered the graph or left it."""
        placed = 0
        for waiting in self._waiting.values():
            for _ in range(len(waiting)):
                one = waiting.popleft()
                try:
                    observation = self._place(one.log, one.shared)
                except Dropped as why:
                    waits = isinstance(why, NotYet) and len(waiting) < _MOST_WAITING
                    if waits:
                        waiting.append(one)
                    if one.ticket:
                        reason = why.reason if waits or not isinstance(why, NotYet) else 'overflow'
                        self._verdicts.note_unplaced(one.ticket, reason, is_final=not waits)
                    continue
                placed += 1
                if one.ticket:
                    self._verdicts.note_placed(one.ticket, observation)
        return placed

    def _place(self, log: Log, shared: SharedObservation) -> Observation:
        self._check_stop()
        if not is_within_reach(shared):
            raise Dropped('outlier')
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


def _has_jump(page: Page) -> bool:
    return sum(one.shift + one.turn for one in page.contents.slacks) > _JUMP
