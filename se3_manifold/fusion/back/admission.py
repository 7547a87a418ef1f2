"""Decides on each new observation, and has the verdicts and the noise reviewed from time to time."""

from collections.abc import Callable, Collection

import numpy as np

from se3_manifold.fusion.back.anchors.anchoring import Anchoring
from se3_manifold.fusion.back.attachment import Attacher
from se3_manifold.fusion.back.disputes.arbiter import Arbiter
from se3_manifold.fusion.back.disputes.cross_check import CrossCheck
from se3_manifold.fusion.back.disputes.doubts import Doubts
from se3_manifold.fusion.back.factor_graph import FactorGraph
from se3_manifold.fusion.back.gauge import Gauge
from se3_manifold.fusion.back.learning import Learner
from se3_manifold.fusion.back.outliers import Judge
from se3_manifold.fusion.back.relinearising import converge_near_present
from se3_manifold.fusion.back.review import Reviewer
from se3_manifold.fusion.back.rigid_fit import Turn, rigid_fit
from se3_manifold.fusion.back.tallies import Tallies
from se3_manifold.fusion.back.trajectory import Trajectory
from se3_manifold.fusion.keys import MAP, Knot
from se3_manifold.fusion.readings import Dropped, format_stamp
from se3_manifold.fusion.records import Observation, Progress
from se3_manifold.fusion.status import ERROR, INFO

_RELOCATION_MARGIN = 3  # Metres that are added to the jump of an `initialpose`, which may mostly be a turn.
_SAME_PLACE_FACTOR = 10  # It makes the default 0.5 m and 0.2 rad: a camera knows a place again from about so far.


class Admission:
    """Takes observations into the graph, through the gate and the disputes."""

    def __init__(
        self, graph: FactorGraph, trajectory: Trajectory, gauge: Gauge, anchoring: Anchoring, tallies: Tallies
    ) -> None:
        self._graph, self._trajectory, self._gauge, self._tallies = graph, trajectory, gauge, tallies
        self._anchoring = anchoring
        self._attacher, self._judge = Attacher(graph, trajectory), Judge(graph)
        learner, self._cross_check = Learner(graph, self._judge), CrossCheck(graph, trajectory)
        self._arbiter = Arbiter(graph, trajectory, gauge, self._judge, learner, tallies.notices)
        self.reviewer = Reviewer(graph, trajectory, anchoring, self._arbiter, self._judge, learner, tallies)
        self.doubts = Doubts(graph, trajectory, self._arbiter, self._cross_check, tallies.notices)
        self._rejects_outliers = graph.config.reject_outliers
        # The robot has been switched off on this map. People may rely on it now, so `initialpose` no longer moves it.
        self.map_is_settled = False
        self._large_moves = 0
        # Hears of each closure to the robot's own past, as it was claimed.
        self.on_closure: Callable[[Observation], object] | None = None

    @property
    def large_moves(self) -> int:
        """How often the map, or a part of it, has been moved as a whole."""
        return self._large_moves + self._arbiter.large_moves + self._anchoring.large_moves

    @property
    def undecided_from(self) -> int:
        """The stamp from which a ruling may yet move the knots."""
        return self._arbiter.register.undecided_from

    def save(self, progress: Progress) -> None:
        progress.map_is_settled = self.map_is_settled
        self.reviewer.save(progress)
        self._arbiter.save(progress)
        self._cross_check.save(progress)

    def restore(self, progress: Progress) -> None:
        self.map_is_settled = progress.map_is_settled
        self.reviewer.restore(progress)
        for closure in self._graph.closures.values():
            self._judge.note_if_long(closure)
        self._arbiter.restore(progress)
        self._cross_check.restore(progress)

    def check_odometry(self, disabled: Collection[str]) -> None:
        """Call it when there are new edges."""
        self._loosen_new_edges()
        if self._cross_check.check():
            self._arbiter.register.reconsider()
        self._arbiter.register.expire(disabled)

    def admit(self, observation: Observation) -> bool:
        """Adds it to the graph and gives a verdict. False if it had to be dropped. Either way it is counted."""
        if observation.is_closure:
            self.allow_for_same_place(observation)
        try:
            if observation.role.ties_to_map and not self._gauge.is_free:
                self._attacher.carry_to_start(observation)
            self._anchoring.prepare(observation)
            if self.on_closure and observation.is_closure:
                self.on_closure(observation)
            self._attacher.attach(observation)
        except Dropped as why:
            self._tallies.drop(observation, why)
            return False
        except Exception:
            self._tallies.count(observation, 'internal_error')
            raise
        self._tallies.count(observation, 'outlier')  # Until it is switched on.
        self.reviewer.count_test()
        try:
            self._loosen_new_edges()
            self._decide(observation)
            self._anchoring.take(observation)
        except np.linalg.LinAlgError as error:
            self._graph.set_used(observation, False)
            self._tallies.notices.note('solver', 'failed', ERROR, f'an update failed and was rolled back: {error}.')
        return True

    def _loosen_new_edges(self) -> None:
        self._arbiter.rulings.loosen_new_edges()
        self._cross_check.loosen_new_edges()

    def allow_for_same_place(self, closure: Observation, is_to_peer: bool = False) -> None:
        """A closure that is exactly the identity and claims no covariance has recognised a place, and measured nothing.

        Such closures agree with each other exactly, so `auto` must take their noise as a claim and never tighten it.
        """
        if closure.has_own_covariance or closure.source not in self._graph.noise.learning:
            return
        if not closure.measured[: 3 if is_to_peer else 6].any():  # One to a peer still has its sensor's rotation in it.
            closure.has_own_covariance = True
            if self._graph.config.sources[closure.source].stddev == closure.role.stddev:
                closure.whitener = closure.whitener / _SAME_PLACE_FACTOR
                text = f'its closures only say "the same place", so `stddev` is taken {_SAME_PLACE_FACTOR} times.'
                self._tallies.notices.note(closure.source, 'same_place', INFO, text)

    def _decide(self, observation: Observation) -> None:
        graph, gauge = self._graph, self._gauge
        if not observation.role.is_gated:
            self._relocate(observation)
        elif self._can_be_tested(observation):
            graph.update()
            passes = self._judge.test(observation)
            if not self._rejects_outliers:
                self._arbiter.register.witnesses.add(observation)
            elif not gauge.measures_open_direction(observation):
                self._arbiter.hear(observation, passes)
                if not observation.used:
                    self._tell_of_outlier(observation)
                    return
            if passes or not self._rejects_outliers:
                self._tallies.add_to_consistency(observation)
        graph.set_used(observation, True)
        # A settled map that no fix has tied down stays where it is. `initialpose` has moved the robot within it.
        map_stays = not observation.role.is_gated and self.map_is_settled and not gauge.is_free
        if observation.role.ties_to_map and not map_stays and gauge.take_fix(observation):
            self._large_moves += 1
        elif observation.role.is_gated and not observation.is_closure:
            converge_near_present(graph, observation)
            return
        graph.converge()

    def _can_be_tested(self, observation: Observation) -> bool:
        """Nothing predicts the map's first fix, or a landmark's first sighting."""
        if (seen := observation.known_end) is not None:
            return any(map(self._graph.noise.weight, self._graph.factors_at(seen)))
        return self._gauge.is_free or not observation.role.ties_to_map

    def _relocate(self, fix: Observation) -> None:
        """`initialpose` is believed. It moves a new map as a whole, and the robot within an older one."""
        graph, knot = self._graph, fix.second
        if not (self._gauge.is_free or self.map_is_settled) or not isinstance(knot, Knot):
            return
        if knot == graph.knots[0]:  # There is no odometry to loosen, so the earlier fixes give way.
            for other in list(graph.factors_at(knot)):
                if isinstance(other, Observation) and other.first == MAP:
                    graph.set_used(other, False)
        motion = rigid_fit(graph, [fix], knot.stamp, Turn.ANY)
        claimed, estimated = graph.ends(fix)
        self._arbiter.register.end_all(knot.stamp)
        self._arbiter.rulings.relocate(
            knot, motion, _RELOCATION_MARGIN + float(np.linalg.norm(claimed[:3] - estimated[:3]))
        )

    def _tell_of_outlier(self, observation: Observation) -> None:
        if not observation.is_frozen:
            stamp = format_stamp(self._trajectory.timeline.stamps_of(observation.stamp))
            text = f'rejected an outlier at {stamp}, with d² = {observation.squared_distance:.0f}.'
            self._tallies.notices.note(observation.source, 'outlier', INFO, text)
