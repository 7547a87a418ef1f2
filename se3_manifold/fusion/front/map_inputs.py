"""All that the front end knows of one map, and what of it the back end has yet to hear."""

from collections.abc import Mapping

from se3_manifold.fusion.config import FusionConfig
from se3_manifold.fusion.exchange import Batch, Correction, Lead, Measurement, Origin, Resume
from se3_manifold.fusion.frames import Frames
from se3_manifold.fusion.front.leader import LeaderChoice
from se3_manifold.fusion.front.measurements import MeasurementSource
from se3_manifold.fusion.front.observations import Context
from se3_manifold.fusion.front.odometry import OdometrySource
from se3_manifold.fusion.front.prediction import Prediction, first_estimate
from se3_manifold.fusion.front.references import MapReferences
from se3_manifold.fusion.readings import NEVER, NO_STAMP, Estimate, Reading
from se3_manifold.fusion.status import Notices, SourceStatus


class MapInputs:
    """The sources and the prediction of one epoch. A reset replaces it as a whole."""

    def __init__(
        self, epoch: int, config: FusionConfig, frames: Frames, statuses: Mapping[str, SourceStatus], notices: Notices
    ) -> None:
        self.epoch, self._config = epoch, config
        self._references = MapReferences(config, notices)
        self.odometries = {
            name: OdometrySource(name, config, frames, statuses[name], notices) for name in config.odometries
        }
        self._measurement_sources = {
            name: MeasurementSource(Context(name, source, config, frames, self._references), statuses[name], notices)
            for name, source in config.all_sources.items()
            if name not in self.odometries
        }
        self.leader_choice = LeaderChoice(list(self.odometries.values()), config.odom_frame)
        self._prediction: Prediction | None = None
        self.leader: OdometrySource | None = None
        self.horizon = NO_STAMP  # The stamp of the latest fused pose.

        # For the next batch.
        self._origin: Origin | None = None
        self._has_predicted = False  # Since the node started. A restored map has a horizon before that.
        self._handovers: list[Lead] = []
        self._measurements: list[Measurement] = []

        # From the latest correction.
        self.knots, self.solved_until = 0, NO_STAMP
        self._next_batch_at = 0

    @property
    def lead(self) -> Lead | None:
        return Lead(self.leader.name, self.horizon) if self.leader and self._has_predicted else None

    def has_work_for_back_end(self) -> bool:
        for odometry in self.odometries.values():
            # No correction from before a bridged step can be used, so the back end should hear of one at once.
            if odometry.measured_since > odometry.sent_until:
                return True
        is_awaited = self._has_predicted and self.horizon >= self._next_batch_at
        return is_awaited or bool(self._measurements or self._handovers)

    def measure(self, source: str, reading: Reading) -> None:
        """Queues a fix, closure or sighting for the back end, or raises Dropped."""
        self._measurements.append(self._measurement_sources[source].measure(reading))

    def predict(self, odometry: OdometrySource, reading: Reading) -> Estimate | None:
        """The fused pose at a message that has just been appended, if its odometry leads."""
        stamp, choice = reading.stamp, self.leader_choice
        if stamp <= self.horizon or not choice.judge_lead(odometry, self.horizon, self.leader is not None):
            return None
        if self._prediction is None:
            self._origin, self.horizon = Origin(stamp, odometry.base_pose()), stamp
            self._prediction = Prediction(first_estimate(self._origin, self._config), self._origin.pose)
        elif odometry is not self.leader:
            self._prediction.note_new_leader()
            if self.leader and self.leader.has_track:
                self._handovers.append(Lead(self.leader.name, self.horizon))
        self.leader = odometry
        estimate = self._prediction.advance(odometry, reading, self.horizon, choice.is_first_choice(odometry))
        self.horizon, self._has_predicted = stamp, True
        return estimate

    def take_batch(self) -> Batch:
        batch = Batch(
            self.epoch,
            tuple(odometry.take_update() for odometry in self.odometries.values() if odometry.has_track),
            self._origin,
            tuple(self._handovers),
            self.lead,
            tuple(self._measurements),
            self._references.datum,
            self._references.take_new_landmarks(),
        )
        self._handovers, self._measurements = [], []
        self._next_batch_at = NEVER  # Until the back end answers, mere progress is not worth another batch.
        return batch

    def apply(self, correction: Correction) -> None:
        self.knots, self.solved_until = correction.knots, correction.horizon
        self._next_batch_at = correction.next_batch_at
        if correction.estimate and self._prediction:
            self._prediction.offer(correction.estimate)
            for odometry in self.odometries.values():  # The back end keeps the past.
                odometry.forget_before(correction.estimate.stamp)

    def restore(self, resume: Resume) -> None:
        for name, (state, samples) in resume.odometries.items():
            self.odometries[name].restore(state, samples)
        self._references.restore(resume.datum, resume.landmarks)
        for source, fingerprint in resume.fingerprints:  # A latched publisher sends its messages again.
            if source in self._measurement_sources:
                self._measurement_sources[source].remember(fingerprint)
        self.leader, self.horizon = self.odometries[resume.leader], resume.estimate.stamp
        self._prediction = Prediction(resume.estimate, self.leader.base_pose())
        self.knots, self.solved_until = resume.knots, self.horizon
