"""Carries the back end's newest knot along the leader's track, to give the fused pose at each of its messages."""

import numpy as np

from se3_manifold.fusion.biases import Bias
from se3_manifold.fusion.config import FusionConfig
from se3_manifold.fusion.covariances import unlocalised_variance
from se3_manifold.fusion.exchange import Calibration, KnotEstimate, Origin
from se3_manifold.fusion.fleet_status import RobotPose
from se3_manifold.fusion.front import vague_heading
from se3_manifold.fusion.front.odometry import OdometrySource
from se3_manifold.fusion.kernel import Predictor, Track
from se3_manifold.fusion.readings import Estimate, Reading
from se3_manifold.fusion.records import COVARIANCE_PARTS
from se3_manifold.geometry import pose_ops
from se3_manifold.geometry.arrays import Array

_NO_BIASES = Calibration(np.zeros(len(Bias)), np.zeros((len(Bias), len(Bias))), np.zeros((6, len(Bias))))


def first_estimate(origin: Origin, config: FusionConfig, awaits_anchors: bool) -> KnotEstimate:
    """What is known of a new map's first knot before the back end has answered."""
    localised = not (config.fix_sources or awaits_anchors)
    extra_variance = np.zeros(6) if localised else unlocalised_variance(config.two_d_mode)
    scales = {name: np.ones(COVARIANCE_PARTS) for name in config.odometries}
    return KnotEstimate(origin.stamp, origin.pose, np.zeros((6, 6)), scales, extra_variance, localised)


class Prediction:
    """The fused pose on one map, from the moment that an odometry leads."""

    def __init__(self, knot: KnotEstimate, odom_pose: Array) -> None:
        self._predictor = Predictor()
        self._start_from(knot)
        self._odom_pose = odom_pose  # odom_T_base at the horizon.
        self._odom_T_track: Array | None = None  # Set while another odometry stands in for the first choice.

    def offer(self, knot: KnotEstimate) -> None:
        """A newer estimate, which is taken up as soon as the leader has measured all the way from it."""
        self._offered: KnotEstimate | None = knot

    def catch_up(self, leader: OdometrySource, horizon: int) -> None:
        """After a restart, so that any odometry can lead on from the horizon."""
        if horizon > self._knot.stamp:
            self._calibrate_for(leader)
            self._predictor.advance(leader.track, horizon, self._knot.scales[leader.name], self._knot.extra_variance)

    def note_new_leader(self) -> None:
        self._odom_T_track = None

    def advance(self, leader: OdometrySource, reading: Reading, horizon: int, is_first_choice: bool) -> Estimate:
        """From the horizon to the leader's latest message, which is `reading`."""
        track, stamp, offered = leader.track, leader.last, self._offered
        if offered is not None and max(leader.measured_since, track.first) <= offered.stamp <= stamp:
            self._start_from(offered)
        knot = self._knot
        if leader is not self._calibrated_for:
            self._calibrate_for(leader)
        pose, covariance = self._predictor.advance(track, stamp, knot.scales[leader.name], knot.extra_variance)
        if self._heading_is_vague:
            vague_heading.allow_for_curvature(covariance)
        self._odom_pose = leader.base_pose() if is_first_choice else self._carried_odom_pose(track, horizon, stamp)
        return Estimate(
            reading.stamp,
            stamp,
            pose,
            covariance,
            self._odom_pose,
            knot.localised,
            leader.name,
            reading,
            leader.base_T_sensor,
        )

    def _start_from(self, knot: KnotEstimate) -> None:
        self._heading_is_vague = vague_heading.is_vague(knot)
        knot = vague_heading.with_heading_carried(knot) if self._heading_is_vague else knot
        self._knot, self._offered = knot, None
        self._predictor.set(knot.stamp, knot.pose, knot.covariance)
        self._calibrated_for: OdometrySource | None = None

    def _calibrate_for(self, leader: OdometrySource) -> None:
        """A new leader takes the knot's cross-covariance as it is, until the next estimate a moment later."""
        if self._knot.calibrations:
            self._predictor.calibrate(*self._knot.calibrations.get(leader.name, _NO_BIASES))
        self._calibrated_for = leader

    def _carried_odom_pose(self, track: Track, horizon: int, stamp: int) -> Array:
        """The source of `odom_frame` is silent, so the leader's motion carries its pose on."""
        if self._odom_T_track is None:
            self._odom_T_track = pose_ops.compose(self._odom_pose, pose_ops.inverse(track.pose_at(horizon)))
        return pose_ops.compose(self._odom_T_track, track.pose_at(stamp))


class FleetPrediction:
    """The same pose in the fleet's frame. It is computed only when it is asked for."""

    def __init__(self) -> None:
        self._predictor = Predictor()
        self._knot: KnotEstimate | None = None

    def start_from(self, knot: KnotEstimate | None) -> None:
        self._knot = knot
        if knot:
            self._predictor.set(knot.stamp, knot.pose, knot.covariance)

    def at(self, leader: OdometrySource, estimate: Estimate) -> RobotPose | None:
        """None until the back end has placed a knot from which the leader has measured all the way."""
        knot, track, time = self._knot, leader.track, estimate.map_time
        if knot is None or not max(leader.measured_since, track.first) <= self._predictor.stamp <= time <= track.last:
            return None
        return RobotPose(
            estimate.stamp, *self._predictor.advance(track, time, knot.scales[leader.name], knot.extra_variance)
        )
