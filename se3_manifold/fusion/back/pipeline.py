"""One map in the back end: its parts, and the order in which a step runs them."""

from collections import deque
from collections.abc import Callable

import numpy as np

from se3_manifold.errors import InputError
from se3_manifold.fusion.back.admission import Admission
from se3_manifold.fusion.back.anchors.anchoring import Anchoring
from se3_manifold.fusion.back.anchors.atlas import Atlas
from se3_manifold.fusion.back.anchors.closures import release_if_to_map
from se3_manifold.fusion.back.anchors.known_map import KnownMap
from se3_manifold.fusion.back.attitudes import Attitudes
from se3_manifold.fusion.back.checkpoint import Checkpoint
from se3_manifold.fusion.back.crowding import WINDOW
from se3_manifold.fusion.back.factor_graph import FactorGraph
from se3_manifold.fusion.back.fleet.member import FleetSetup, Member
from se3_manifold.fusion.back.garbage import Freezer
from se3_manifold.fusion.back.gauge import Gauge
from se3_manifold.fusion.back.merging import Merger
from se3_manifold.fusion.back.pending import Pending
from se3_manifold.fusion.back.relinearising import converge_near_present
from se3_manifold.fusion.back.self_calibration import SelfCalibration, denoise_all, suspected_variance
from se3_manifold.fusion.back.tallies import Tallies
from se3_manifold.fusion.back.thinning import Thinner
from se3_manifold.fusion.back.trajectory import Trajectory
from se3_manifold.fusion.back.turns import at_once
from se3_manifold.fusion.exchange import Batch, Doubt, KnotEstimate, Lead, Origin, Resume
from se3_manifold.fusion.fleet_status import FleetNews
from se3_manifold.fusion.keys import own_knot
from se3_manifold.fusion.readings import NEVER
from se3_manifold.fusion.records import Progress, Saved
from se3_manifold.fusion.status import ERROR

_LARGEST_SUM = 1e30  # An estimate whose entries add up to more has diverged, even if they are finite.
_CURE = 'Restore a backup, or move it away to start a new map.'


class Pipeline:
    """All that the back end knows of one epoch. A reset replaces it as a whole."""

    def __init__(self, graph: FactorGraph, tallies: Tallies, known_map: KnownMap | None = None) -> None:
        self.graph, self._tallies = graph, tallies
        self.trajectory = Trajectory(graph)
        self.gauge = Gauge(graph, self.trajectory)
        self._attitudes = [
            Attitudes(graph, self.trajectory, self.gauge, one, tallies.notices) for one in self.trajectory.gyros
        ]
        sources = [name for name, source in graph.config.all_sources.items() if not source.role.is_motion]
        self.pending = Pending(sources, Merger(graph, self.trajectory, tallies), tallies)
        self.atlas = Atlas(graph, self.gauge, known_map)
        self._anchoring = Anchoring(graph, self.trajectory, self.gauge, self.atlas, tallies.notices)
        self._admission = Admission(graph, self.trajectory, self.gauge, self._anchoring, tallies)
        self._self_calibration = SelfCalibration(graph)
        self._thinner = Thinner(graph, self.trajectory)
        self._freezer = Freezer()
        self._checkpoint = Checkpoint(graph, self.trajectory, self.gauge)
        self.fleet: Member | None = None

        # From the latest batches.
        self._origin: Origin | None = None
        self._handovers: deque[Lead] = deque()
        self._lead: Lead | None = None
        self._disabled: tuple[str, ...] = ()
        self._was_switched_off = False

        # For the next correction.
        self._estimate: KnotEstimate | None = None
        self.next_batch_at = 0

        self._large_moves_saved = 0

    @property
    def has_backlog(self) -> bool:
        """Whether another step would have work without another batch."""
        return self._lead is not None and self.next_batch_at <= self._lead.stamp

    @property
    def doubts(self) -> tuple[Doubt, ...]:
        of_fleet = self.fleet.adviser.doubts if self.fleet else ()
        return self._admission.doubts.present + self._anchoring.objections.doubts + of_fleet

    def join_fleet(self, setup: FleetSetup) -> None:
        """Call it before the first batch, and after `restore`."""
        self.fleet = Member(self.graph, self.trajectory, self.gauge, self._tallies, setup)
        self._admission.on_closure = self.fleet.writer.sharing.add_closure

    def exchange(self, heard: list[bytes], now: int, date: int, finish: bool) -> FleetNews:
        """As `Member.exchange`."""
        assert self.fleet
        news = self.fleet.exchange(heard, now, date, finish, commit=lambda: self.save(with_poses=False))
        if news.map and self._lead:
            self._estimate_newest_knot()
        return news

    def receive(self, batch: Batch) -> None:
        """Only takes note. `step` does the work."""
        for update in batch.tracks:
            self.trajectory.histories[update.source].update(update)
            self.graph.noise.take_mode(update.source, update.state.mode)
        for measurement in batch.measurements:
            observation = self._tallies.take(measurement)
            if measurement.peer and self.fleet:
                self._admission.allow_for_same_place(observation, is_to_peer=True)
                self.fleet.add_closure_to_peer(observation, measurement.peer)
                continue
            if self.atlas.known_map:
                release_if_to_map(observation, self.atlas.known_map)
            self.pending.add(observation)
        if self.fleet and batch.mounts is not None:
            self.fleet.writer.take_mounts(batch.mounts)
        self._checkpoint.receive(batch)
        self._anchoring.take_survey(batch.survey)
        self._admission.map_is_settled |= batch.was_switched_off and not self.atlas.known_map
        if batch.was_switched_off and not self._was_switched_off:
            self._was_switched_off = True
            for chain in self.graph.calibrations.values():
                chain.switched_off_at = self.graph.stamps[-1]
        self._origin, self._lead, self._disabled = batch.origin, batch.lead, batch.disabled
        self._handovers += batch.handovers

    def step(self, finish: bool, before_review: Callable[[], object]) -> None:
        """With `finish`, nothing is held back for later, and the result is the batch optimum."""
        if (lead := self._lead) is None:
            return
        self.next_batch_at = NEVER  # If this step fails, the next waits for news instead of failing at once.
        self._self_calibration.denoise(self.trajectory.horizon, lead.stamp)
        self._follow_odometry(lead, finish)
        self._admission.check_odometry(self._disabled)
        self._anchoring.follow_survey()
        self._admit_ready_observations(finish)
        self.trajectory.advance(lead)  # Other odometries' edges to the knots that the observations made.
        for attitudes in self._attitudes:
            attitudes.advance()
        self._admission.check_odometry(self._disabled)
        if finish:
            self.graph.converge()
        elif self._has_redundant_odometry():
            converge_near_present(self.graph)
        self._estimate_newest_knot()
        if reviews := self._admission.reviewer.has_work(finish):
            before_review()
            self._admission.reviewer.take_turn(finish)
        self._thinner.thin(self._admission.undecided_from, self._anchoring.is_confirmed)
        if finish:
            self.graph.optimize()
        if reviews or finish:
            self._estimate_newest_knot()
        self._checkpoint.archive_old_samples()
        self._freezer.keep_up(self.graph.last_serial)
        self.next_batch_at = self._next_work_at()

    def take_estimate(self) -> KnotEstimate | None:
        """The newest, unless it has been taken already."""
        estimate, self._estimate = self._estimate, None
        return estimate

    def save_if_due(self) -> None:
        if self._checkpoint.take_turn():
            self.save(with_poses=False)

    def save(self, with_poses: bool) -> None:
        archive, large_moves = self.graph.archive, self._admission.large_moves
        if self.fleet and with_poses:  # As on exit, when closures to peers are kept nowhere else.
            self.fleet.write(everything=True)
        if not archive.durable or not self.graph.knots:
            archive.commit()  # A state file that could not be made is tried again.
            return
        progress = Progress(knots_made=self.trajectory.knots_made)
        for part in (self.pending, self._admission, self._thinner):
            part.save(progress)
        self._checkpoint.save(progress, with_poses or large_moves != self._large_moves_saved)
        self._large_moves_saved = large_moves

    def restore(self, saved: Saved) -> Resume:
        try:
            self._checkpoint.restore(saved)
        except IndexError as error:
            raise InputError(f'the state file is damaged ({error}). {_CURE}') from None
        self.trajectory.resume(saved.state.lead, saved.progress.knots_made)
        for attitudes in self._attitudes:
            attitudes.resume()
        for part in (self.pending, self._admission, self._thinner):
            part.restore(saved.progress)
        self._anchoring.restore()
        self.graph.optimize()
        at_once(denoise_all(self.graph))
        self._estimate_newest_knot()
        if (estimate := self.take_estimate()) is None:
            raise InputError(f'its map cannot be solved. {_CURE}')
        return self._checkpoint.resume(saved, estimate)

    def _follow_odometry(self, lead: Lead, finish: bool) -> None:
        trajectory = self.trajectory
        if self._origin and not self.graph.knots:
            self.graph.add_vertex(own_knot(self._origin.stamp), self._origin.pose, fixed=True)
        while self._handovers and self._handovers[0].stamp < lead.stamp:
            trajectory.advance(self._handovers.popleft())
            trajectory.knot_at(trajectory.horizon)
        trajectory.advance(lead)
        if finish:
            trajectory.knot_at(lead.stamp)

    def _admit_ready_observations(self, finish: bool) -> None:
        for observation in self.pending.take_ready(self.trajectory.horizon, everything=finish):
            if self._admission.admit(observation):
                self._self_calibration.take(observation)
                if self.graph.persistent_errors.allow_for_jump(observation):
                    self.graph.refresh(observation)
                    converge_near_present(self.graph)
                self._checkpoint.note_judged(observation)
                self.gauge.check_heading()

    def _has_redundant_odometry(self) -> bool:
        """One odometry alone only extends the chain, which leaves nothing to solve."""
        return self.trajectory.has_several_odometries or self.graph.config.sources[self.trajectory.leader.source].level

    def _estimate_newest_knot(self) -> None:
        graph, gauge, knot = self.graph, self.gauge, self.graph.knots[-1]
        (covariance, calibrations), pose = graph.with_calibrations(knot), graph.pose(knot)
        if not np.abs(covariance).sum() + np.abs(pose).sum() < _LARGEST_SUM:
            text = 'an update was not finite. The last good estimate is served.'
            self._tallies.notices.note('solver', 'failed', ERROR, text)
            return
        gauge.check_heading()
        scales = {name: graph.noise[name].scales for name in self.trajectory.histories}
        self._admission.doubts.update()
        of_gauge = gauge.extra_variance()
        extra_variance = of_gauge + self._admission.doubts.extra_variance()
        extra_variance += self._anchoring.objections.extra_variance()
        extra_variance += suspected_variance(graph, self.trajectory.leader.source, gauge.is_anchored)
        if len(graph.config.fix_sources) == len(graph.config.odometries) == 1:  # A third source would tell.
            extra_variance += graph.persistent_errors.slip_variance(graph.config.fix_sources[0])
        self._estimate = KnotEstimate(
            knot.stamp, pose, covariance, scales, extra_variance, gauge.localised, calibrations
        )
        if self.fleet:
            self._estimate = self.fleet.adviser.advise(self._estimate, of_gauge, self._admission.large_moves)

    def _next_work_at(self) -> int:
        """The leader's stamp at which a knot, an edge, a waiting observation, a window or a review is next due."""
        trajectory, horizon = self.trajectory, self.trajectory.horizon
        next_knot = self.graph.stamps[-1] + trajectory.spacing
        is_busy = self.pending.is_merging or self._admission.reviewer.is_under_way
        next_look = horizon + (WINDOW // 2 if is_busy else trajectory.spacing)
        # If the time for a knot has passed without one, the robot is standing.
        due = [next_look, self.pending.next_ready_at, trajectory.next_edge_at(), self._admission.doubts.next_due_at]
        return min(*due, next_knot if next_knot > horizon else NEVER)
