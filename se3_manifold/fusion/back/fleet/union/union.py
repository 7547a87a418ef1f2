"""The union's one entrance: rounds of pages go in, and solutions come out."""

from collections.abc import Callable

from se3_manifold.fusion import roles
from se3_manifold.fusion.back.factor_graph import FactorGraph
from se3_manifold.fusion.back.fleet.rounds import Round, Solution, Stray
from se3_manifold.fusion.back.fleet.union.admission import Admission
from se3_manifold.fusion.back.fleet.union.gate import Gate
from se3_manifold.fusion.back.fleet.union.groups import Groups
from se3_manifold.fusion.back.fleet.union.intake import Intake
from se3_manifold.fusion.back.fleet.union.leaps import Leaps
from se3_manifold.fusion.back.fleet.union.logs import Logs
from se3_manifold.fusion.back.fleet.union.queries import FleetQueries
from se3_manifold.fusion.back.fleet.union.search import Searcher
from se3_manifold.fusion.back.fleet.union.sources import Sources
from se3_manifold.fusion.back.fleet.union.strays import find_stray
from se3_manifold.fusion.back.fleet.union.thinning import Thinner
from se3_manifold.fusion.back.garbage import Freezer
from se3_manifold.fusion.back.noise import NoiseModels
from se3_manifold.fusion.back.tallies import Tallies
from se3_manifold.fusion.config import FusionConfig, SourceConfig
from se3_manifold.fusion.pages import Page
from se3_manifold.fusion.records import Archive

# The noise is looked at again once the observations have grown by this share, and by at least so many.
_REVIEW_GROWTH, _FEWEST_FOR_REVIEW = 0.25, 5
_LEARNING_ROUNDS, _LAST_LEARNING_ROUNDS = 3, 10  # In a review, and in the final one.
_JUMP = 1.0  # m² plus rad². So much slack in one page may have moved a robot beyond the reach of Gauss-Newton.


class Union:
    """All logs in one graph: its parts, and the order in which a round runs them."""

    def __init__(self, config: FusionConfig, scratch: Archive, check_stop: Callable[[], object]) -> None:
        """`config` is the node's. `check_stop` is called during long work, and raises to end it."""
        self._config, self._check_stop = config, check_stop
        plain = FusionConfig(
            two_d_mode=config.two_d_mode,
            max_poses=config.max_poses,
            keep_history=config.keep_history,
            sources={'': SourceConfig(roles.ODOMETRY, covariance='model')},
        )
        self._graph = graph = FactorGraph(plain, NoiseModels(plain), scratch, Tallies(()))
        self._logs = logs = Logs()
        self._groups = groups = Groups(graph, logs)
        self._sources, gate = Sources(graph), Gate(graph)
        self._admission = Admission(graph, groups, gate, config.reject_outliers)
        self._intake = Intake(config.fleet.name, graph, logs, groups, self._sources, self._admission)
        self._searcher = Searcher(graph, groups, check_stop)
        self._leaps = Leaps(graph, logs, gate)
        self._thinner = Thinner(graph, logs, groups, self._admission)
        self._freezer = Freezer()
        self._stray: Stray | None = None
        self._was_jumping = False
        self._since_review = 0  # Observations.
        self.queries = self._new_queries()

    def solve(self, work: Round) -> Solution:
        graph = self._graph
        if not self._logs.by_id:
            graph.archive.start_over()  # It may have served the union of an earlier map.
        self._logs.live = work.live_logs
        placed, is_jumping = self._intake.read(work.pages), any(map(_has_jump, work.pages))
        has_jumped, self._was_jumping = self._was_jumping and not is_jumping, is_jumping  # A slip lasts many pages.
        self._since_review += placed
        if placed or has_jumped or work.finish or self._admission.needs_regrouping:
            self._judge_news(has_jumped, work.finish)
        self._thinner.thin()
        self._freezer.keep_up(graph.last_serial)
        if work.finish:
            graph.optimize()
        self.queries = self._new_queries()
        solution = self.queries.solution(self._leaps.covers)
        return solution._replace(verdicts=self._intake.verdicts.take_news(), stray=self._stray)

    def _judge_news(self, has_jumped: bool, finish: bool) -> None:
        graph, searcher, rejected = self._graph, self._searcher, self._admission.decide()
        if has_jumped:
            graph.optimize(initialize=True)
        # After a jump, what was set aside for the odometry's sake may fit.
        is_due = searcher.has_rejected() if finish or has_jumped else searcher.is_due(rejected)
        if searches := is_due and self._config.reject_outliers:
            self._admission.needs_regrouping = searcher.search()
            self._admission.decide()
        has_grown = self._since_review >= max(_REVIEW_GROWTH * len(graph.observations), _FEWEST_FOR_REVIEW)
        if searches or finish or has_grown:
            self._review_noise(_LAST_LEARNING_ROUNDS if finish else _LEARNING_ROUNDS)
        self._intake.verdicts.review()
        self._leaps.review()
        own = self._logs.being_written(self._config.fleet.name)
        self._stray = find_stray(graph, self._groups, own) if own else None

    def _review_noise(self, rounds: int) -> None:
        self._since_review = 0
        for _ in range(rounds):
            if not self._sources.learn():
                break
            self._graph.converge()
            self._check_stop()

    def _new_queries(self) -> FleetQueries:
        datum = self._intake.datums.datum
        return FleetQueries(self._config.fleet, self._graph, self._logs, self._groups, self._sources, datum)


def _has_jump(page: Page) -> bool:
    return sum(one.shift + one.turn for one in page.contents.slacks) > _JUMP
