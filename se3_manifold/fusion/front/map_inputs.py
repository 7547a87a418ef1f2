"""All that the front end knows of one map, and what of it the back end has yet to hear."""

from collections.abc import Mapping
from dataclasses import replace

from se3_manifold.fusion.config import DatumConfig, FusionConfig
from se3_manifold.fusion.exchange import Batch, Correction, Lead, Measurement, NamedMount, Origin, Resume, Survey
from se3_manifold.fusion.frames import Frames
from se3_manifold.fusion.front.imu.source import ImuSource
from se3_manifold.fusion.front.leader import LeaderChoice
from se3_manifold.fusion.front.measurements import MeasurementSource
from se3_manifold.fusion.front.observations import Context
from se3_manifold.fusion.front.odometry import OdometrySource
from se3_manifold.fusion.front.placements import named_mounts
from se3_manifold.fusion.front.prediction import FleetPrediction, Prediction, first_estimate
from se3_manifold.fusion.front.references import MapReferences
from se3_manifold.fusion.front.survey import survey_of
from se3_manifold.fusion.readings import NEVER, NO_STAMP, SECOND, Estimate, Reading
from se3_manifold.fusion.status import Notices, SourceStatus
from se3_manifold.fusion.timeline import Timeline
from se3_manifold.geometry import pose_ops
from se3_manifold.geometry.arrays import Array

# Odometry is kept for this long before the newest knot, to be compared with a transform on /tf that is late.
_TRACK_KEPT = SECOND
_MOST_HELD = 200  # Measurements. So many make a batch, even if the odometry has stopped and none is due.


class MapInputs:
    """The sources and the prediction of one epoch. A reset replaces it as a whole."""

    def __init__(
        self, epoch: int, config: FusionConfig, frames: Frames, statuses: Mapping[str, SourceStatus], notices: Notices
    ) -> None:
        self.epoch, self._config, self.sources = epoch, config, config.all_sources
        self._references, self._frames, self._notices = MapReferences(config, notices), frames, notices
        self._survey = survey_of(config, frames, notices)
        self.odometries = {
            name: OdometrySource(name, config, frames, statuses[name], notices) for name in config.odometries
        }
        self.imus = {name: ImuSource(name, config, frames, statuses[name], notices) for name in config.imus}
        self._measurement_sources = {
            name: MeasurementSource(Context(name, source, config, frames, self._references), statuses[name], notices)
            for name, source in self.sources.items()
            if not source.role.is_motion
        }
        self.leader_choice = LeaderChoice(list(self.odometries.values()), config.odom_frame)
        self._prediction: Prediction | None = None
        self.in_fleet = FleetPrediction()
        self.leader: OdometrySource | None = None
        self.horizon = NO_STAMP  # The map time of the latest fused pose.
        self.timeline = Timeline()

        # For the next batch.
        self._origin: Origin | None = None
        self.has_predicted = False  # Since the node started. A restored map has a horizon before that.
        self._was_switched_off = False
        self._handovers: list[Lead] = []
        self._measurements: list[Measurement] = []
        self._has_urgent_measurement = False
        self._mounts_sent: int | None = None  # `Frames.revision` when they last were.

        # From the latest correction.
        self.knots, self.solved_until, self.backlog = 0, NO_STAMP, 0
        self._next_batch_at = 0
        self._crowded_sources: tuple[str, ...] = ()

    @property
    def lead(self) -> Lead | None:
        return Lead(self.leader.name, self.horizon) if self.leader and self.has_predicted else None

    @property
    def datum(self) -> DatumConfig | None:
        return self._references.datum

    @property
    def survey(self) -> Survey:
        if self._survey.revision != self._frames.revision:
            self._survey = survey_of(self._config, self._frames, self._notices)
        return self._survey

    def has_work_for_back_end(self) -> bool:
        for odometry in self.odometries.values():
            # No correction from before a bridged step can be used, so the back end should hear of one at once.
            if odometry.measured_since > odometry.sent_until:
                return True
        is_awaited = self.has_predicted and self.horizon >= self._next_batch_at
        return is_awaited or self._has_urgent_measurement or bool(self._handovers)

    def measure(self, source: str, reading: Reading, time: int, present: int) -> Measurement:
        """Queues a fix, closure or sighting for the back end, or raises Dropped."""
        self._measurements.append(self._measurement_sources[source].measure(reading, time, self.timeline, present))
        self._has_urgent_measurement |= source not in self._crowded_sources or len(self._measurements) > _MOST_HELD
        return self._measurements[-1]

    def start_stretch(self, stamp: int, time: int) -> None:
        """The stamps have jumped, and this one is at this map time."""
        self._was_switched_off |= not self.has_predicted
        self.timeline = self.timeline.extended(self.horizon, time, stamp)

    def advance(self, odometry: OdometrySource, reading: Reading, time: int, pose: Array, now: int) -> Estimate | None:
        """Appends a message to its odometry's track. Returns the fused pose, if that odometry leads."""
        odometry.append(reading if time == reading.stamp else replace(reading, stamp=time), pose, now, self.horizon)
        choice = self.leader_choice
        if time <= self.horizon or not choice.judge_lead(odometry, self.horizon, self.leader is not None):
            return None
        if self._prediction is None:
            self._prediction = self._start(odometry)
        elif not self.has_predicted:
            is_late = time - self.horizon > odometry.silence_limit
            self._was_switched_off |= is_late or odometry.measured_since > self.horizon
        if time != reading.stamp + self.timeline.offset:  # The leader is on an earlier stretch's clock.
            self.start_stretch(reading.stamp, time)
        if self.leader and odometry is not self.leader:
            self._prediction.note_new_leader()
            if self.leader.has_track:
                self._handovers.append(Lead(self.leader.name, self.horizon))
        self.leader = odometry
        estimate = self._prediction.advance(odometry, reading, self.horizon, choice.is_first_choice(odometry))
        self.horizon, self.has_predicted = time, True
        return estimate

    def advance_imus(self) -> None:
        """Takes in the samples that the leader has reached."""
        if self.leader and self.has_predicted:
            for imu in self.imus.values():
                imu.advance(self.leader, self.timeline, self.horizon)

    def take_batch(self) -> Batch:
        self.advance_imus()
        tracks = [odometry.take_update() for odometry in self.odometries.values() if odometry.has_track]
        tracks += [imu.take_update() for imu in self.imus.values() if imu.has_track]
        batch = Batch(
            self.epoch,
            tuple(tracks),
            self._origin,
            tuple(self._handovers),
            self.lead,
            tuple(self._measurements),
            self._references.datum,
            self._references.take_new_landmarks(),
            self.timeline,
            self._was_switched_off,
            self.survey,
            mounts=self._take_mounts(),
        )
        self._handovers, self._measurements, self._has_urgent_measurement = [], [], False
        self._next_batch_at = NEVER  # Until the back end answers, mere progress is not worth another batch.
        return batch

    def apply(self, correction: Correction) -> None:
        self.knots, self.solved_until, self.backlog = correction.knots, correction.horizon, correction.backlog
        self._next_batch_at, self._crowded_sources = correction.next_batch_at, correction.crowded_sources
        self._has_urgent_measurement |= any(one.source not in self._crowded_sources for one in self._measurements)
        if correction.estimate and self._prediction:
            self._prediction.offer(correction.estimate)
            self.in_fleet.start_from(correction.in_fleet)
            self._references.datum = self._references.datum or correction.datum
            needed_from = min(
                [correction.estimate.stamp, *(imu.needs_from(self.horizon) for imu in self.imus.values())]
            )
            for odometry in self.odometries.values():  # The back end keeps the past.
                odometry.forget_before(needed_from - _TRACK_KEPT)

    def restore(self, resume: Resume) -> None:
        for name, (state, samples) in resume.odometries.items():
            (self.odometries.get(name) or self.imus[name]).restore(state, samples)
        self.leader_choice.note_restart()
        self._references.restore(resume.datum, resume.landmarks)
        for source, fingerprint in resume.fingerprints:  # A latched publisher sends its messages again.
            if source in self._measurement_sources:
                self._measurement_sources[source].remember(fingerprint)
        self.leader, self.horizon = self.odometries[resume.lead.source], resume.lead.stamp
        self.timeline = resume.timeline
        self._prediction = Prediction(resume.estimate, self._restored_odom_pose(self.leader))
        self._prediction.catch_up(self.leader, self.horizon)
        self.knots, self.solved_until = resume.knots, self.horizon

    def _take_mounts(self) -> dict[str, NamedMount] | None:
        if not self._config.fleet.topic or self._mounts_sent == self._frames.revision:
            return None
        self._mounts_sent = self._frames.revision
        return named_mounts(self._frames, self._config)

    def _start(self, odometry: OdometrySource) -> Prediction:
        """The map starts where its first leader is."""
        self.horizon, pose = odometry.last, odometry.base_pose()
        self._origin = Origin(self.horizon, pose_ops.flatten(pose) if self._config.two_d_mode else pose)
        self.timeline = self.timeline.extended(self.horizon, self.horizon, self.horizon)
        return Prediction(first_estimate(self._origin, self._config, self.survey.is_awaited), pose)

    def _restored_odom_pose(self, leader: OdometrySource) -> Array:
        """By the odometry of `odom_frame`, carried on by the leader if that one was silent."""
        known = [one for one in self.odometries.values() if one.has_track]
        owner = min(known, key=self.leader_choice.rank, default=leader)
        if owner is leader or not leader.has_track:
            return owner.base_pose()
        return pose_ops.compose(owner.base_pose(), leader.motion(owner.last, self.horizon))
