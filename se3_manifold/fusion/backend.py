"""The slow path: takes what has queued up, updates the graph, and hands over a result."""

import heapq
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from se3_manifold.fusion.feed import Feed
from se3_manifold.fusion.frames import Frames
from se3_manifold.fusion.gauge import Gauge, rigid_fit
from se3_manifold.fusion.history import History
from se3_manifold.fusion.intake import Intake, root_of
from se3_manifold.fusion.learning import Learner
from se3_manifold.fusion.links import Relation
from se3_manifold.fusion.model import Model
from se3_manifold.fusion.outliers import Judge, rank
from se3_manifold.fusion.readings import IDENTITY, PLANAR_AXES, SECOND, Dropped, format_stamp
from se3_manifold.fusion.records import MAP, Observation, Saved
from se3_manifold.fusion.recovery import Recovery
from se3_manifold.fusion.saving import Saver
from se3_manifold.fusion.status import ERROR, INFO, WARNING, Notices, SourceStatus, by_axis
from se3_manifold.fusion.thinning import Thinner
from se3_manifold.fusion.timeline import SHARED, Timeline
from se3_manifold.fusion.windows import Windows
from se3_manifold.geometry import pose_ops
from se3_manifold.geometry.arrays import Array

QUEUE_LIMIT = 2000  # For each source, both queued and waiting for odometry.
_PER_TURN = 20
_FAR_AHEAD = 600 * SECOND


class Result(NamedTuple):
    """The newest knot. Immutable, so the fast path reads it without a lock."""

    stamp: int
    pose: Array
    covariance: Array
    scales: dict[str, Array]
    extra_variance: Array
    localised: bool


class Backend:
    def __init__(
        self,
        model: Model,
        feeds: dict[str, Feed],
        frames: Frames,
        intake: Intake,
        notices: Notices,
    ) -> None:
        self.model, config, archive, statuses = model, model.config, model.archive, model.statuses
        self._statuses, self._notices = statuses, notices
        histories = {name: History(feed, archive, config.two_d_mode) for name, feed in feeds.items()}
        self.timeline = Timeline(model, histories, frames)
        self.gauge, self._judge, self._recovery = Gauge(model), Judge(model), Recovery(model)
        self._learner, self._thinner = Learner(model, self._judge), Thinner(model, self.timeline)
        self._windows = Windows(model, self.timeline)
        self.saver = Saver(model, self.timeline, self.gauge, intake)
        # Written by the fast path:
        self.origin: tuple[int, Array] | None = None
        self.progress: tuple[str, int] | None = None  # The leader and its latest stamp.
        self.handovers: deque[tuple[str, int]] = deque()
        self.queues: dict[str, deque[Observation]] = {name: deque() for name in statuses if name not in feeds}
        # Read by it:
        self.result: Result | None = None
        self.wake_at = 0
        self.unobserved: list[str] = []
        self.on_test: Callable[[Observation], object] = lambda _: None
        self._waiting: dict[str, list[tuple[int, int, Observation]]] = {name: [] for name in self.queues}
        self._arrivals = self._tested = self._reviewed_tests = self._reviewed_knots = 0
        self._restored = False

    def solve(self, finish: bool = False) -> None:
        """With `finish`, nothing is held back for later."""
        model, progress = self.model, self.progress
        for name, queue in self.queues.items():
            while queue:
                self._wait(name, queue.popleft())
        if progress is None:
            return
        if not model.stamps:
            assert self.origin is not None
            model.add_vertex(*self.origin, fixed=True)
        while self.handovers and self.handovers[0][1] < progress[1]:
            self.timeline.advance(*self.handovers.popleft())
            self.timeline.knot_at(self.timeline.horizon)
        self.timeline.advance(*progress)
        if finish:
            self.timeline.knot_at(progress[1])
        self._take_waiting(finish)
        self.timeline.advance(*progress)
        self._settle(finish)

    def _settle(self, finish: bool) -> None:
        model, horizon = self.model, self.timeline.horizon
        several = len(self.timeline.histories) > 1
        if finish or several or self.model.config.sources[self.timeline.leader.feed.name].level:
            model.converge()
        self._publish()
        tests, knots = self._tested - self._reviewed_tests, self.timeline.knots_made - self._reviewed_knots
        due = tests >= max(1, 0.2 * len(model.observations)) or (several and knots >= max(20, 0.25 * len(model.stamps)))
        if due or (finish and tests):
            self._review()
        self._thinner.thin(self._recovery.undecided_from)
        if finish:
            model.optimize()
        if due or finish:
            self._publish()
        self.saver.spill()
        earliest = min((waiting[0][0] for waiting in self._waiting.values() if waiting), default=2**63)
        regular = model.stamps[-1] + self.timeline.spacing
        soon = horizon + (SECOND // 20 if self._windows else self.timeline.spacing)
        for history in self.timeline.histories.values():  # One that lags will soon reach the newest knot.
            if history.linked < model.stamps[-1] and horizon - history.last < history.feed.silence:
                earliest = min(earliest, max(horizon + 1, history.last + history.feed.period))
        self.wake_at = min(earliest, min(regular, soon) if regular > horizon else soon)

    def _wait(self, name: str, observation: Observation) -> None:
        waiting = self._waiting[name]
        self._arrivals += 1
        ready_at = 0 if observation.role == 'initial' else max(observation.stamp, observation.since) - SHARED
        heapq.heappush(waiting, (ready_at, self._arrivals, observation))
        if len(waiting) > QUEUE_LIMIT:
            furthest = max(waiting)
            waiting.remove(furthest)
            heapq.heapify(waiting)
            self._drop(
                furthest[2], Dropped('overflow', 'Too many wait for odometry or for the solver. Is odometry arriving?')
            )

    def _take_waiting(self, finish: bool) -> None:
        horizon = self.timeline.horizon
        for waiting in self._waiting.values():
            for _ in range(len(waiting) if finish else min(len(waiting), _PER_TURN)):
                if horizon < waiting[0][0] <= horizon + _FAR_AHEAD:
                    break
                ready_at, _, observation = heapq.heappop(waiting)
                if ready_at > horizon:
                    ahead = f'It is stamped {(ready_at - horizon) / SECOND:.0f} s after the odometry.'
                    self._drop(
                        observation, Dropped('future_stamp', f'{ahead} Put both on one clock, or set `time_offset`.')
                    )
                    continue
                observation.stamp, observation.since = min(observation.stamp, horizon), min(observation.since, horizon)
                if observation.role == 'initial' and not horizon - 10 * SECOND < observation.stamp:
                    observation.stamp = horizon  # RViz stamps it by its own clock.
                for ready in self._windows.add(observation):
                    self._observe(ready)
        for ready in self._windows.overdue(finish):
            self._observe(ready)

    def _drop(self, observation: Observation, why: Dropped) -> None:
        self.model.count(observation, why.reason)
        self._notices.note(observation.source, why.reason, WARNING, f'dropped a message ({why.reason}). {why.advice}')

    def _observe(self, observation: Observation) -> None:
        model = self.model
        try:
            if (
                observation.role in ('pose', 'gnss', 'initial')
                and observation.stamp < model.stamps[0]
                and not self.gauge.free
            ):
                self._carry_to_start(observation)
            self.timeline.hang(observation)
        except Dropped as why:
            self._drop(observation, why)
            return
        model.count(observation, 'outlier')
        self._tested += 1
        try:
            self._decide(observation)
        except np.linalg.LinAlgError as error:
            model.set_used(observation, False)
            self._notices.note('solver', 'failed', ERROR, f'an update failed and was rolled back: {error}.')
        self.on_test(observation)
        self._publish()

    def _carry_to_start(self, fix: Observation) -> None:
        """A latched fix may be older than the odometry. It still holds if the robot has not moved."""
        model, leader = self.model, self.timeline.leader
        start = model.stamps[0]
        age, span = (start - fix.stamp) / SECOND, min(leader.last - start, SECOND)
        if age > 1e8:
            return  # That is another clock.
        motion = (
            pose_ops.log(leader.parts(start, start + span)[0], model.dof) * SECOND / span
            if span > 0
            else np.ones(model.dof)
        )
        speeds = [np.linalg.norm(part) for part in np.split(motion, [model.space])]
        spread = np.minimum(np.repeat(speeds, [model.space, model.dof - model.space]) * age, 100.0)
        blurred = Relation(fix.measured, fix.matrix.T @ fix.matrix).extended(IDENTITY, np.diag(spread**2))
        fix.stamp, fix.matrix = start, root_of(blurred.information)

    def _decide(self, observation: Observation) -> None:
        model, gauge = self.model, self.gauge
        is_fix = observation.role in ('pose', 'gnss', 'initial')
        first_sighting = bool(observation.landmark) and not any(
            map(model.weight, model.vertices[observation.second].factors.values())
        )
        if observation.role == 'initial':
            self._relocate(observation)
        elif not first_sighting and (gauge.free or not is_fix):
            model.solver.update()
            passes = self._judge.passes(observation)
            if not passes and model.config.reject_outliers and not gauge.opens(observation):
                self._reject(observation)
                return
            status = self._statuses[observation.source]
            ratio = min(observation.distance, 1e6) / rank(observation)
            status.consistency = ratio if status.consistency is None else 0.95 * status.consistency + 0.05 * ratio
        model.set_used(observation, True)
        self._recovery.accepted(observation)
        if (
            is_fix
            and not (observation.role == 'initial' and self._restored and not gauge.free)
            and gauge.take(observation)
        ):
            self.saver.map_moved()
        model.converge()

    def _relocate(self, given: Observation) -> None:
        """`initialpose` is believed. It moves a new map as a whole, and the robot within an older one."""
        model = self.model
        if not (self.gauge.free or self._restored) or not isinstance(given.second, int):
            return
        if given.second == model.stamps[0]:
            for other in list(model.vertices[given.second].factors.values()):
                if isinstance(other, Observation) and other.first == MAP:
                    model.set_used(other, False)
        motion = rigid_fit(model, [given], given.second)
        claimed, estimated = model.ends(given)
        self._recovery.jump(
            given.second, motion, 3 + float(np.linalg.norm(claimed[:3] - estimated[:3])), anywhere=False
        )

    def _reject(self, observation: Observation) -> None:
        if self._judge.appeal(observation):
            self._revised()
        elif found := self._recovery.rejected(observation):
            # Odometry that claims too much is commoner than a robot that was carried off.
            if observation.since >= 0 and self._learner.find_scale(vouched=found[0]):
                self._revised()
            else:
                self._notices.note(observation.source, 'readmitted', WARNING, self._recovery.readmit(*found))
            self._judge.review()
            self.saver.map_moved()
        if observation.used:
            self._recovery.accepted(observation)
        else:
            text = f'rejected an outlier at {format_stamp(observation.stamp)}, with d² = {observation.distance:.0f}.'
            self._notices.note(observation.source, 'outlier', INFO, text)

    def _revised(self) -> None:
        """Verdicts have changed, so the estimate may be far from where it belongs."""
        if self.gauge.free and len(self.model.vertices[MAP].factors) < 40:
            self.gauge.align(always=False)
        self.model.optimize()
        self.saver.map_moved()

    def _review(self) -> None:
        model, gating = self.model, self.model.config.reject_outliers
        self._reviewed_tests, self._reviewed_knots = self._tested, self.timeline.knots_made
        model.converge()
        if gating and self._learner.find_scale():
            self._revised()
        for _ in range(2):
            if self._learner.active:
                self._learner.learn(rounds=6)
            if not gating or not self._judge.review():
                break
        self._learner.consistency()

    def _publish(self) -> None:
        model, gauge = self.model, self.gauge
        stamp = model.stamps[-1]
        covariance, pose = model.covariance(stamp), model.pose(stamp)
        if not (np.abs(covariance).sum() + np.abs(pose).sum() < 1e30):
            self._notices.note('solver', 'failed', ERROR, 'an update was not finite. The last good estimate is served.')
            return
        gauge.watch(covariance)
        scales = {name: model.noise[name].scales for name in self.timeline.histories}
        self.result = Result(stamp, pose, covariance, scales, gauge.extra_variance(), gauge.localised)

    def describe(self) -> None:
        """Brings the statuses up to date with what has been learnt."""
        for name, status in self._statuses.items():
            if noise := self.model.noise.get(name):
                planar = (
                    self.model.dof == 3
                    and len(noise.scales) == 7
                    and not self.timeline.histories[name].feed.mount.pose[3:5].any()
                )
                status.noise_factor = tuple(noise.scales[PLANAR_AXES] if planar else noise.scales[:6])
                status.correlation_time = noise.persists or noise.correlation_time
                self._tell_learnt(name, status)
        self.unobserved = self.gauge.unobserved()

    def _tell_learnt(self, name: str, status: SourceStatus) -> None:
        found = []
        if name in self.model.learning and np.abs(np.log(status.noise_factor)).max() > np.log(3):
            found.append(f'its variance is {by_axis(status.noise_factor, 1)} times its `{status.mode}` covariance')
        if status.correlation_time and not self.model.config.sources[name].correlation_time:
            found.append(f'its error persists for about {float(f"{status.correlation_time:.1g}"):g} s')
        text, told = f'auto found that {", and ".join(found)}.', self._notices.by_key.get((name, 'learnt'))
        if found and not (told and told.text.endswith(text)):
            self._notices.note(name, 'learnt', INFO, text)

    def abandon(self) -> None:
        """Counts what will now never be used."""
        for name, waiting in self._waiting.items():
            for observation in [*self.queues[name], *(entry[2] for entry in waiting)]:
                self.model.count(observation, 'reset')

    def restore(self, saved: Saved) -> None:
        leader, horizon = self.saver.restore(saved)
        self.model.optimize()
        self._restored = True
        self._publish()
        if leader in self.timeline.histories:
            self.timeline.advance(leader, horizon)
            self.timeline.knot_at(horizon)
            self._publish()
        self._reviewed_knots = self.timeline.knots_made
