"""Takes each message, and answers the leading odometry with the fused pose. It never waits for the back end."""

from collections import deque
from dataclasses import replace

from se3_manifold.fusion.config import DatumConfig, FusionConfig
from se3_manifold.fusion.exchange import Batch, Correction, Measurement, Resume, Snapshot
from se3_manifold.fusion.fleet_status import RobotPose
from se3_manifold.fusion.frames import Frames
from se3_manifold.fusion.front.clock import ClockWatch, Held
from se3_manifold.fusion.front.health import Health
from se3_manifold.fusion.front.idle_settings import SettingsWatch
from se3_manifold.fusion.front.journal import Journal, Subject
from se3_manifold.fusion.front.learnt import report_biases, report_noise
from se3_manifold.fusion.front.map_inputs import MapInputs
from se3_manifold.fusion.front.monitor import HealthMonitor
from se3_manifold.fusion.front.routing import Router
from se3_manifold.fusion.readings import SECOND, Dropped, Estimate, Reading
from se3_manifold.fusion.roles import LANDMARK, TF_MSG
from se3_manifold.fusion.status import WARNING, Notices, SourceStatus
from se3_manifold.fusion.timeline import Timeline
from se3_manifold.geometry.arrays import Array

# Messages in an unknown frame are kept in case the transform is merely late: so many of each source, for so long.
_UNPLACED_KEPT, _UNPLACED_TIME = 200, 10 * SECOND
_DISABLED = Dropped('disabled')


class Frontend:
    """The half that the executor's thread owns.

    After each `add`, send what `take_batch` gives to the back end. Pass its corrections to `apply`.
    Static transforms, counts and notices last for the life of the node, and all else for one map.
    """

    def __init__(
        self,
        config: FusionConfig,
        resume: Resume | None = None,
        on_wall_clock: bool = False,
        journal: Journal | None = None,
    ) -> None:
        """`on_wall_clock` is false for a bag or a simulator, where time that goes back usually means a new run."""
        self._keeps_map = config.on_time_jump == 'continue' or (config.on_time_jump == 'auto' and on_wall_clock)
        self.config, self.sources = config, config.all_sources
        self.frames = Frames(config.sensors, config.base_frame, (config.map_frame, config.odom_frame), _tags(config))
        self._joints_tried = 0  # `Frames.joint_revision` when the messages in unknown frames were last tried.
        self.notices, self._journal = Notices(), journal
        self.statuses = {name: SourceStatus() for name in self.sources}
        self._time_offsets = {name: round(source.time_offset * SECOND) for name, source in self.sources.items()}
        self._unplaced: dict[str, deque[Held]] = {name: deque(maxlen=_UNPLACED_KEPT) for name in self.sources}
        self._ended_maps: deque[Batch] = deque()  # The last batch of each, until it is taken.
        self._now: int | None = None
        self.first_now = 0  # The node's time at the first message or tick.
        self._disabled = {name for name, source in self.sources.items() if not source.enabled}
        self.monitor = HealthMonitor(config, self._disabled, self.notices, lambda: self.lag)
        self._settings = SettingsWatch(config)
        self._start_map(epoch=0)
        if resume:
            self._map.restore(resume)

    # Messages.

    def add(self, source: str, reading: Reading, now: int) -> list[Estimate]:
        """Takes a message that arrived at `now`. Returns the fused poses that it gives: usually one or none."""
        if self._time_offsets[source]:
            reading = replace(reading, stamp=reading.stamp + self._time_offsets[source])
        self.statuses[source].arrived(reading.stamp, now)
        self._settings.see(source, reading)
        self._move_clock(now)
        if source in self._disabled:
            self.drop(source, _DISABLED)
            self._on_drop(Held(source, reading, now, _DISABLED.reason))
            estimates = []
        elif estimates := self._router.route(source, reading, now):
            return estimates
        else:
            self._router.compare_with_leader(source, reading.stamp)
        self.monitor.take_silence(self._clock.elapsed)
        return estimates

    def tick(self, now: int) -> None:
        """Tells it the node's time between messages too, so that it can tell a silence from a jump of the clock."""
        self._move_clock(now)
        self.monitor.take_silence(self._clock.elapsed)

    def set_enabled(self, source: str, enabled: bool) -> None:
        """A disabled source's messages are only counted. What it has said so far stays in the map."""
        if enabled != self.is_enabled(source):
            self._disabled ^= {source}
            self.monitor.note_switch(source)

    def add_transforms(self, transforms: list[Reading]) -> list[Estimate]:
        """Takes static transforms, if any, and tries the messages again that lacked one.

        Call it too after giving joints to `frames`.
        """
        estimates = []
        has_new_joints = self._joints_tried != self.frames.joint_revision
        self._joints_tried = self.frames.joint_revision
        if self.frames.add_all(transforms, self.notices) or has_new_joints:
            for unplaced in self._unplaced.values():
                recent = [held for held in unplaced if abs(self.now - held.now) < _UNPLACED_TIME]
                unplaced.clear()
                for held in recent:  # One at a time, since any of them may start a new map.
                    if self._journal and (subject := self._subject(held.source, held.reading)):
                        self._journal.retried(subject, held.reason)
                    estimates += self._router.route_held([held])
        for name, status in self.statuses.items() if has_new_joints else ():
            if not status.verdicts['unknown_frame']:  # It was no fault: /tf is not followed until a message needs it.
                self.notices.by_key.pop((name, 'unknown_frame'), None)
        self._router.route_reached()
        return estimates

    def want_configured_frames(self) -> None:
        """Has each source's `frame` followed on /tf before its first message, unless its mount is static."""
        for source in self.sources.values():
            if source.frame:
                self.frames.want(source.frame)

    def add_unreadable(self, source: str, why: Dropped, count: int = 1, now: int = 0) -> None:
        """Counts messages that did not arrive, or could not be made into a Reading. `now` stands for their stamp."""
        why = why if self.is_enabled(source) else _DISABLED
        self.statuses[source].received += count
        self.drop(source, why, count)
        if self._journal and not self.sources[source].role.is_motion:
            for _ in range(count):
                self._journal.dropped(Subject(source, now), why.reason)

    def drop(self, source: str, why: Dropped, count: int = 1) -> None:
        """Settles a message that `add` has counted as received."""
        self.statuses[source].verdicts[why.reason] += count
        if why.advice:
            self.notices.note_drop(source, why, count)

    # The back end.

    def take_batch(self) -> Batch | None:
        """The next batch, if the back end has work. Call it until it gives None."""
        if self._ended_maps:
            return self._ended_maps.popleft()
        return self._next_batch() if self._map.has_work_for_back_end() else None

    def stop_waiting(self) -> None:
        """No more odometry will come, so the measurements that wait for it go to the back end as they are."""
        self._router.route_held(self._router.take_waiting(), is_settled=True)
        for held in self._router.take_unreached():
            self._on_drop(held)

    def take_ended_map(self) -> Batch | None:
        """As `take_batch`, but only the last batch of a map that has ended."""
        return self._ended_maps.popleft() if self._ended_maps else None

    def flush(self) -> Batch:
        """As `take_batch`, even if the back end has no work. That brings it up to date, as before saving."""
        return self.take_ended_map() or self._next_batch()

    def apply(self, correction: Correction) -> None:
        """Of an earlier map's correction only the counts and notices hold. A later map's starts that map here too."""
        self.notices.merge(correction.notices)
        for name, tally in correction.tallies.items():
            self.statuses[name].tally = tally
        if correction.epoch > self._map.epoch:
            for held in self._router.take_waiting() + self._router.take_unreached():
                self.statuses[held.source].verdicts.update({held.reason: -1, 'reset': 1})
                self._on_drop(held._replace(reason='reset'))
            self._replace_map(correction.epoch)
        elif correction.epoch == self._map.epoch:
            self._map.apply(correction)
            self.monitor.take_correction(correction)

    def apply_snapshot(self, snapshot: Snapshot) -> None:
        """Brings the statuses up to date with what has been learnt, and names the settings that have no effect."""
        self._settings.tell(self.frames, self.notices)
        for name, source in self.sources.items():
            if name in snapshot.noise:
                odometry = self._map.odometries.get(name)
                planar = self.config.two_d_mode and odometry is not None and not odometry.base_T_sensor[3:5].any()
                report_noise(name, source, snapshot.noise[name], planar, self.statuses[name], self.notices)
                report_biases(name, snapshot.noise[name].calibration, self.statuses[name], self.notices)

    # Questions.

    @property
    def health(self) -> Health:
        """Right after `add`, it is that of the fused pose that was returned."""
        return self.monitor.level.health

    @property
    def epoch(self) -> int:
        """Counts the maps."""
        return self._map.epoch

    @property
    def now(self) -> int:
        """The node's time at the latest message or tick."""
        return self._now or 0

    @property
    def silence(self) -> int:
        """Nanoseconds on the node's clock since the latest fused pose."""
        return self._clock.passed

    @property
    def horizon(self) -> int:
        """The map time of the latest fused pose."""
        return self._map.horizon

    @property
    def timeline(self) -> Timeline:
        return self._map.timeline

    @property
    def datum(self) -> DatumConfig | None:
        """The map's origin on the Earth, once that is known."""
        return self._map.datum

    @property
    def queued(self) -> int:
        """Measurements that wait for the solver."""
        return self._map.backlog + sum(status.in_transit for status in self.statuses.values())

    @property
    def lag(self) -> float:
        """Seconds by which the back end is behind the fused pose, or behind the measurements that are queued."""
        oldest = self._router.arrival(self.queued)
        waited = 0 if oldest is None or self._now is None else self._now - oldest
        return max(self.horizon - self._map.solved_until, waited, 0) / SECOND

    @property
    def leader(self) -> str:
        """The odometry that gave the latest fused pose, or ''."""
        return self._map.lead.source if self._map.lead else ''

    @property
    def first_choice(self) -> str:
        """The odometry that leads when none is silent."""
        rank = self._map.leader_choice.rank
        return min(self._map.odometries.values(), key=lambda one: (not one.accepted, rank(one))).name

    def fleet_pose(self, estimate: Estimate) -> RobotPose | None:
        """The robot in the fleet's frame, at the estimate that `add` has just returned."""
        return self._map.in_fleet.at(self._map.odometries[estimate.source], estimate)

    def is_enabled(self, source: str) -> bool:
        return source not in self._disabled

    def motion(self, source: str, start: int, end: int) -> Array:
        """The base's motion between two map times by one odometry alone. Only the last second or so is known."""
        return self._map.odometries[source].motion(start, end)

    # What became of a message.

    def _on_drop(self, dropped: Held) -> None:
        if dropped.reason == 'unknown_frame':
            self._unplaced[dropped.source].append(dropped)
        if self._journal and (subject := self._subject(dropped.source, dropped.reading)):
            self._journal.dropped(subject, dropped.reason)

    def _on_forward(self, reading: Reading, measurement: Measurement, now: int) -> None:
        if self._journal and (subject := self._subject(measurement.source, reading)):
            self._journal.forwarded(subject, self.statuses[subject.source].forwarded, measurement, self.epoch, now)

    def _subject(self, name: str, reading: Reading) -> Subject | None:
        """None for odometry, of which the journal does not hear."""
        source = self.sources[name]
        return None if source.role.is_motion else Subject.of(name, source, reading)

    # Time and maps.

    def _move_clock(self, now: int) -> None:
        if self._now is None:
            self.first_now = now
        else:
            self._router.tick(self._now, now)
        self._now = now

    def _rewind(self, held: list[Held]) -> list[Estimate]:
        """Time has gone back, and the messages that were held are the first of a new map."""
        if self._map.knots > 1:
            text = 'it went backwards, as when a bag loops, so a new map is started.'
            self.notices.note('time', 'rewound', WARNING, text)
        self._replace_map(self._map.epoch + 1)
        return self._router.route_held(held)

    def _next_batch(self) -> Batch:
        return self._map.take_batch()._replace(disabled=tuple(self._disabled))

    def _replace_map(self, epoch: int) -> None:
        self._ended_maps.append(self._next_batch())
        self._start_map(epoch)

    def _start_map(self, epoch: int) -> None:
        self._map = MapInputs(epoch, self.config, self.frames, self.statuses, self.notices)
        self.frames.estimates.clear()
        self._clock = ClockWatch(self._keeps_map)
        self._router = Router(
            self._map,
            self.frames,
            self._clock,
            self.statuses,
            self.notices,
            self._on_drop,
            self._on_forward,
            self._rewind,
            self.monitor,
        )
        self.monitor.start_map(self._map)


def _tags(config: FusionConfig) -> list[str]:
    """Patterns for the frames on /tf that are sightings, and so no mounts."""
    on_tf = (one for one in config.sources.values() if one.message == TF_MSG and one.topic.lstrip('/') == 'tf')
    return [one.child for one in on_tf if one.role is LANDMARK and one.child]
