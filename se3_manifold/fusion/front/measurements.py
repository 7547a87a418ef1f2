"""Turns a fix, closure or sighting into a Measurement.

Measurements relate frames that sit at the sensors and have the base's axes. A ROS covariance is in
the parent's axes, so turning the child frame leaves it as it is, and a planar graph needs no more
than to drop three axes.
"""

import math
from collections import OrderedDict
from typing import NamedTuple

import numpy as np

from se3_manifold.fusion.covariances import UNKNOWN_HEADING, mended_covariance, whitener_of
from se3_manifold.fusion.exchange import FINGERPRINTS_KEPT, Fingerprint, Measurement
from se3_manifold.fusion.front.observations import CLAIM_OF, Claim, Context
from se3_manifold.fusion.front.orientations import Orientation, OrientationJudge
from se3_manifold.fusion.front.seats import NO_HEADING, Seat, from_vertex, heading_at, of_vertex, seat_of
from se3_manifold.fusion.readings import PLANAR_AXES, UNUSED_VARIANCE, Dropped, Reading, rotation_of
from se3_manifold.fusion.status import INFO, Notices, SourceStatus
from se3_manifold.fusion.timeline import Timeline
from se3_manifold.geometry import pose_ops
from se3_manifold.geometry.arrays import Array

# A large variance that is correlated with other axes was computed. Only from this size on is it a driver's mark.
_UNUSED_CORRELATED_VARIANCE = 1e11
# Added to each variance, in m² or rad² and as a share of itself, so that a singular covariance can be inverted.
_VARIANCE_FLOOR, _RELATIVE_FLOOR = 1e-10, 1e-12
_EXACT_VARIANCE = 1e-6  # A millimetre or milliradian, squared. It stands for a variance of zero, such as AMCL's z.
_SOURCES_WITH_FULL_MEMORY = 5  # More share the room that so many take for their fingerprints: 4 MB.
_UPRIGHT = 1e-9  # A frame whose quaternion's x and y add up to less is not tilted at all.
# Below these shares of the largest entry, a singular value and an information are rounding error.
_ROUNDED_SINGULAR_VALUE, _ROUNDED_INFORMATION = 1e-9, 1e-12


class _Noise(NamedTuple):
    """What has been made of one message's covariance."""

    claim: tuple[bytes, bytes, Orientation, bytes]  # All that the rest depends on.
    whitener: Array
    used: Array
    is_own: bool


class MeasurementSource:
    """One source of fixes, closures or sightings, on one map."""

    def __init__(self, context: Context, status: SourceStatus, notices: Notices) -> None:
        self._context, self._status, self._notices = context, status, notices
        self._claim_of = CLAIM_OF[context.source.role]
        self._used_axes = np.array(context.source.used_axes)
        self._orientations = OrientationJudge(context.name, context.source.role, notices)
        self._seen: OrderedDict[Fingerprint, None] = OrderedDict()
        self._most_seen = FINGERPRINTS_KEPT // max(len(context.config.sources) // _SOURCES_WITH_FULL_MEMORY, 1)
        self._latest_noise: _Noise | None = None
        self._static_seat: tuple[tuple[str, int], Seat] | None = None  # The latest, by frame and `Frames.revision`.

    def measure(self, reading: Reading, time: int, timeline: Timeline, present: int) -> Measurement:
        """`time` is the map time of its stamp. Raises Dropped if the message cannot be used."""
        name, source, config, frames, references = self._context
        claim = self._claim_of(reading, self._context)
        parent_stamp = reading.stamp if claim.since is None else claim.since
        parent = self._seat_of(claim.parent_frame, parent_stamp) if claim.parent_frame else None
        child = self._seat_of(claim.child_frame, reading.stamp) if claim.child_frame else None
        used, peer = self._used_axes & claim.axes, claim.peer
        orientation = Orientation.MEASURED
        if any(used.tolist()[3:]):
            orientation = self._orientations.judge(reading, is_closure=bool(peer) or claim.since is not None)
        if orientation is not Orientation.MEASURED:
            used[3:] &= (False, False, orientation is Orientation.GUESS)
        pose = self._with_base_axes(claim, child)
        # How a peer's frame is turned is not known here, so the error is taken along this robot's own axes.
        axes = pose_ops.inverse(rotation_of(pose)) if peer else claim.parent_pose
        whitener, is_own = self._noise(reading.covariance, used, orientation, axes)
        if not np.count_nonzero(whitener):
            raise Dropped('no_axes', 'Its covariance, `use` and `two_d_mode` leave no axis to believe.')
        since = None if claim.since is None else references.time_of_past(claim.since, timeline, max(present, time))
        named = (peer.stamp, peer.robot) if peer else (claim.since, claim.landmark)
        fingerprint = Fingerprint.of(source.role, time, reading.stamp, *named, pose)
        if peer:
            pose = pose_ops.compose(axes, pose)  # It is turned back below.
        self._refuse_repeat(fingerprint)
        if parent and parent.reach:
            seen = pose_ops.compose(rotation_of(claim.parent_pose), claim.pose)[:3]
            pose, whitener = from_vertex(parent.reach, seen, pose, whitener)
            self._tell_of_unestimated(parent.reach.uncertain_frame)
        if child and child.reach:
            is_turned = orientation is Orientation.MEASURED and used[5 if config.two_d_mode else 3 :].all()
            heading = None if is_turned else heading_at(time, frames) if since is None and not peer else NO_HEADING
            pose, whitener = of_vertex(child.reach, heading, pose, whitener)
            self._tell_of_unestimated(child.reach.uncertain_frame)
        whitener = whitener @ pose_ops.to_fixed_axes(pose, len(whitener))
        if peer:
            pose = pose_ops.compose(pose_ops.inverse(axes), pose)
        first, second = parent.placement if parent else None, child.placement if child else None
        return Measurement(
            name, source.role, time, since, claim.landmark, pose, whitener, is_own, first, second, fingerprint, peer
        )

    def remember(self, fingerprint: Fingerprint) -> None:
        self._seen[fingerprint] = None
        if len(self._seen) > self._most_seen:
            self._seen.popitem(last=False)

    def _seat_of(self, frame: str, stamp: int) -> Seat:
        frames, config = self._context.frames, self._context.config
        if self._static_seat and self._static_seat[0] == (frame, frames.revision):
            return self._static_seat[1]
        seat = seat_of(frame, stamp, frames, config)
        if frames.connected(config.base_frame, frame):
            self._static_seat = (frame, frames.revision), seat
        return seat

    def _refuse_repeat(self, fingerprint: Fingerprint) -> None:
        if fingerprint in self._seen:
            raise Dropped('duplicate')
        self.remember(fingerprint)

    def _noise(self, sent: Array, used: Array, orientation: Orientation, parent_pose: Array) -> tuple[Array, bool]:
        """The whitener, and whether the covariance is the message's own. Clears `used` as `_covariance` does.

        Most sources claim the same in every message, and checking and factoring that is most of the work.
        """
        latest, mended = self._latest_noise, self._status.mended
        claim = (sent.tobytes(), used.tobytes(), orientation, parent_pose.tobytes())
        if latest is None or latest.claim != claim:
            mended_before = mended['covariance']
            covariance, is_own = self._covariance(sent, used)
            if orientation is Orientation.GUESS:
                covariance[5, 5] = UNKNOWN_HEADING
            whitener = _whitener(covariance, used, parent_pose, self._context.config.two_d_mode)
            latest = _Noise(claim, whitener, used, is_own)
            self._latest_noise = latest if mended['covariance'] == mended_before else None  # Each repair is counted.
        used[:] = latest.used
        return latest.whitener, latest.is_own

    def _tell_of_unestimated(self, frame: str) -> None:
        if frame:
            text = 'it is behind a joint that moves, so it is not estimated. Its `stddev` is added to each message.'
            self._notices.note_once(f'sensors.{frame}', 'behind_joint', INFO, text)

    def _with_base_axes(self, claim: Claim, child: Seat | None) -> Array:
        """The claimed pose, with each frame on the robot turned to the base's axes."""
        context, config = self._context, self._context.config
        pose = pose_ops.compose(rotation_of(claim.parent_pose) if claim.parent_frame else claim.parent_pose, claim.pose)
        if child:
            pose = pose_ops.compose(pose, pose_ops.inverse(rotation_of(child.pose)))
        else:
            pose = context.references.levelled(claim.landmark, pose, sensor_height=claim.parent_pose[2])
        if claim.peer or not config.two_d_mode:
            return pose
        # Half the turn about the vertical, which unlike an Euler angle is well behaved at any tilt.
        half = math.atan2(pose[5], pose[6])
        return np.array([*pose[:2], 0.0, 0.0, 0.0, math.sin(half), math.cos(half)])

    def _covariance(self, sent: Array, used: Array) -> tuple[Array, bool]:
        """A usable 6x6, and whether it is the message's own. Clears `used` for axes that are marked as unused."""
        source, status = self._context.source, self._status
        if source.covariance != 'model' and sent.any():
            uncorrelated = np.count_nonzero(sent.reshape(6, 6), axis=1) == 1
            used &= ~(sent[::7] >= np.where(uncorrelated, UNUSED_VARIANCE, _UNUSED_CORRELATED_VARIANCE))
            matrix = np.where(np.outer(used, used), sent.reshape(6, 6), 0.0)
            mended = mended_covariance(matrix)
            if mended is not matrix:
                status.mended['covariance'] += 1
            if mended is not None:
                status.mode = 'message'
                return mended, True
        status.mode = 'model'
        if source.covariance != 'model':
            text = 'a message has no usable covariance, so `stddev` stands in.'
            self._notices.note_once(self._context.name, 'model', INFO, text)
        return np.diag(np.square(source.stddev)), False


def _whitener(covariance: Array, used: Array, parent_pose: Array, planar: bool) -> Array:
    """Rows that whiten an error along the axes of the frame that `parent_pose` is given in."""
    upright = abs(parent_pose[3]) + abs(parent_pose[4]) < _UPRIGHT
    if planar and upright:
        used = used & [True, True, False, False, False, True]
    axes = np.ix_(used, used)
    variances = covariance.diagonal()[used]
    floor = np.where(variances > 0, _VARIANCE_FLOOR + _RELATIVE_FLOOR * variances, _EXACT_VARIANCE)
    rows = np.zeros((6, 6))
    rows[axes] = np.linalg.inv(np.linalg.cholesky(covariance[axes] + np.diag(floor)))
    rows = rows @ pose_ops.to_fixed_axes(parent_pose, 6).T
    if not planar:
        return rows
    if upright:
        return rows[np.ix_(PLANAR_AXES, PLANAR_AXES)]
    # Keep the combinations of rows that do not depend on z, roll or pitch.
    largest = np.abs(rows).max()
    basis, sizes, _ = np.linalg.svd(rows[:, 2:5])
    kept = basis[:, np.sum(sizes > _ROUNDED_SINGULAR_VALUE * largest) :].T @ rows[:, PLANAR_AXES]
    return whitener_of(kept.T @ kept, _ROUNDED_INFORMATION * largest**2)
