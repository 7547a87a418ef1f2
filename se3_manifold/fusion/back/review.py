"""From time to time, learns the noise and revisits the verdicts. On a large graph that is spread over many turns."""

from se3_manifold.fusion.back.anchors.anchoring import Anchoring
from se3_manifold.fusion.back.disputes.arbiter import Arbiter
from se3_manifold.fusion.back.factor_graph import FactorGraph
from se3_manifold.fusion.back.learning import Learner
from se3_manifold.fusion.back.outliers import Judge
from se3_manifold.fusion.back.relinearising import converge_near_present
from se3_manifold.fusion.back.tallies import Tallies
from se3_manifold.fusion.back.trajectory import Trajectory
from se3_manifold.fusion.back.turns import Work, at_once
from se3_manifold.fusion.records import Progress

# A review reads the whole graph. It is due when this share of the observations is new, or with several
# odometries this share of the knots, so that its cost for each message stays constant.
_NEW_OBSERVATIONS, _NEW_KNOTS = 0.2, 0.25
_FEWEST_NEW_KNOTS = 20  # Fewer say too little about an odometry's noise.
_FAST, _FEWEST_FAST_TESTS = 0.15, 10  # Seconds between fixes, and as many of them as come in about a second.
_ROUNDS = 2  # New verdicts change the noise that is learnt, and that changes the verdicts.


class Reviewer:
    """Decides when a review is due, and carries it on."""

    def __init__(
        self,
        graph: FactorGraph,
        trajectory: Trajectory,
        anchoring: Anchoring,
        arbiter: Arbiter,
        judge: Judge,
        learner: Learner,
        tallies: Tallies,
    ) -> None:
        self._graph, self._trajectory, self._anchoring, self._tallies = graph, trajectory, anchoring, tallies
        self._arbiter, self._judge, self._learner = arbiter, judge, learner
        self._new_tests = self._knots_at_review = 0
        self._under_way: Work[None] | None = None

    @property
    def is_under_way(self) -> bool:
        return self._under_way is not None

    def count_test(self) -> None:
        self._new_tests += 1

    def has_work(self, finish: bool) -> bool:
        return self.is_under_way or self._is_due(finish)

    def take_turn(self, finish: bool) -> None:
        """Call it if there is work. With `finish`, nothing is left unreviewed."""
        work, self._under_way = self._under_way or self._review(), None  # One that raises is not taken up again.
        if finish or self._graph.is_small:
            at_once(work)
            if finish and self._new_tests:
                at_once(self._review())
            return
        for _ in work:
            self._graph.update()
            self._under_way = work
            return

    def save(self, progress: Progress) -> None:
        """A review that is under way is not saved. After a restart it is due, and begins again."""
        progress.tests_since_review = len(self._graph.observations) + 1 if self.is_under_way else self._new_tests
        progress.knots_at_review = self._knots_at_review

    def restore(self, progress: Progress) -> None:
        self._new_tests, self._knots_at_review = progress.tests_since_review, progress.knots_at_review

    def _is_due(self, finish: bool) -> bool:
        enough_tests = 1 if finish else max(_NEW_OBSERVATIONS * len(self._graph.observations), self._fewest_tests())
        if self._arbiter.needs_review or self._new_tests >= enough_tests:
            return True
        new_knots = self._trajectory.knots_made - self._knots_at_review
        enough_knots = max(_FEWEST_NEW_KNOTS, _NEW_KNOTS * len(self._graph.knots))
        return self._trajectory.has_several_odometries and new_knots >= enough_knots

    def _fewest_tests(self) -> int:
        """Fast fixes would otherwise have a young graph reviewed at each of them."""
        latest = next(reversed(self._graph.observations.values()), None)
        return _FEWEST_FAST_TESTS if latest and latest.role.ties_to_map and latest.interval < _FAST else 1

    def _review(self) -> Work[None]:
        self._new_tests, self._knots_at_review = 0, self._trajectory.knots_made
        self._arbiter.needs_review, rejects_outliers = False, self._graph.config.reject_outliers
        converge_near_present(self._graph)
        if rejects_outliers and self._learner.find_scale():
            self._arbiter.solve_after_new_verdicts()
            self._arbiter.register.reconsider()
        for _ in range(_ROUNDS):
            yield from self._learner.learn()
            if not rejects_outliers or not (yield from self._judge.review()):
                break
        self._anchoring.review()
        self._arbiter.leaps.look_again()
        for source, consistency in self._learner.odometry_consistency().items():
            self._tallies.set_consistency(source, consistency)
