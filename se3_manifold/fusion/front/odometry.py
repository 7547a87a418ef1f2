"""One odometry source: decides what each message means, and appends it to the source's track as a step."""

import math
import statistics
from collections import deque

import numpy as np

from se3_manifold.fusion.config import FusionConfig
from se3_manifold.fusion.exchange import OdometryState, Placement, Tilt, TrackUpdate, silence_limit
from se3_manifold.fusion.frames import Frames, Transform
from se3_manifold.fusion.front.modes import MODES, ModeChooser
from se3_manifold.fusion.front.motion_limits import MotionLimits
from se3_manifold.fusion.front.placements import placement_of
from se3_manifold.fusion.kernel import Odometer
from se3_manifold.fusion.readings import IDENTITY, NO_STAMP, SECOND, UNUSED_VARIANCE, Dropped, Reading
from se3_manifold.fusion.status import INFO, WARNING, Notices, SourceStatus
from se3_manifold.geometry import pose_ops
from se3_manifold.geometry.arrays import Array

# What a restart is taken to have lasted if the stamps cannot tell: enough for a wide doubt about the pose.
UNKNOWN_DOWNTIME = 10 * SECOND
_MESSAGES_TO_CHANGE_FRAME = 3  # New frame names that last this long are real, not a second publisher's.
_INTERVALS_KEPT = 15  # The period is their median, which a few gaps or bursts do not move.
_MESSAGES_PER_MEDIAN = 8  # Once there are enough intervals, the median is taken this seldom, to save time.
_RESTORED_INTERVALS = 5  # A saved period counts as this many intervals, so that a new rate soon outvotes it.
_MISSED_STEP = 1.5  # Periods. A longer interval holds several steps, and so has the noise of several.
_STANDING = 1e-9  # Metres plus radians. Such a step needs no covariance, so a missing one is no fault.
_FALLBACKS_TO_CHOOSE_AGAIN = 100  # After so many steps without a usable covariance, `auto` doubts its choice.
_ROLL_VARIANCE, _PITCH_VARIANCE = 21, 28  # Their places among a message's 36 covariances.


class OdometrySource:
    """Builds one odometry's track. For each message, call `check`, and then `append` if its stamp is in order."""

    def __init__(self, name: str, config: FusionConfig, frames: Frames, status: SourceStatus, notices: Notices):
        self.name, self._source = name, config.sources[name]
        self._config, self._frames, self._status, self._notices = config, frames, status, notices
        self._odometer = Odometer(config.two_d_mode)
        self.track = self._odometer.track

        # The latest accepted message.
        self.has_track = False  # After a restart it has one before any message is accepted.
        self.last, self.arrival = NO_STAMP, 0
        self.frame_id = self._frame = ''
        self._pose = IDENTITY
        self._tilt: Tilt | None = None

        self.accepted = 0  # Messages on this map since the node started.
        self._set_period(0)
        self.measured_since = NO_STAMP  # The end of the latest step that was bridged instead of measured.
        self.sent_until = NO_STAMP  # The back end has the track up to here.
        self._intervals: deque[int] = deque(maxlen=_INTERVALS_KEPT)
        self._limits = MotionLimits()
        self._in_other_frames = self._dropped_in_a_row = 0
        self._just_restored = False
        self._keeps_saved_mode = False  # Until `auto` has seen enough to choose again.

        self.base_T_sensor = self._sensor_T_base = IDENTITY
        self._mount: Transform | None = None
        self._placement: Placement | None = None
        self._chooser = ModeChooser() if self._source.covariance == 'auto' else None
        self._set_mode('model' if self._source.has_modelled_noise else self._source.covariance)

    def base_pose(self) -> Array:
        """odom_T_base by its latest message. Even in `two_d_mode` it may be tilted, as the odometry's frame is."""
        return self._pose if self._sensor_T_base is IDENTITY else pose_ops.compose(self._pose, self._sensor_T_base)

    def motion(self, start: int, end: int) -> Array:
        """The base's motion between two map times, over as much of that as the front end still knows."""
        track = self.track
        return pose_ops.between(*(track.pose_at(min(max(time, track.first), track.last)) for time in (start, end)))

    def follows_on(self, reading: Reading, interval: int) -> bool:
        """Whether a message that has passed `check` is as near to the latest as if it had come after this interval."""
        travel = sum(self._odometer.compare(self._pose_and_frames(reading)[0]))
        return travel <= self._limits.reach(interval / SECOND)

    def would_have_left(self, interval: int, gap: int) -> bool:
        """Whether the robot is moving so fast that `follows_on` can tell this interval from this gap."""
        return self._limits.would_leave_reach(interval / SECOND, gap / SECOND)

    def check(self, reading: Reading) -> Array:
        """The message's pose. Raises Dropped if something other than its stamp is wrong with it."""
        try:
            if not any(reading.values[:6]) and _says_unknown(reading):
                raise Dropped('lost')
            pose, frame_id, frame = self._pose_and_frames(reading)
            mount = self._frames.find(self._config.base_frame, frame)
            self._check_frames(frame_id, frame)
        except Dropped:
            self._dropped_in_a_row += 1
            raise
        self.frame_id, self._frame = frame_id, frame
        if mount is not self._mount:
            self._set_mount(mount)
        return pose

    def append(self, reading: Reading, pose: Array, now: int, horizon: int) -> None:
        """The reading is stamped in map time. `horizon` is the time that the fused pose has reached."""
        stamp = reading.stamp
        if self.has_track:
            self._append_step(reading, pose, horizon)
        else:
            if NO_STAMP < horizon < stamp:  # Every track reaches back to the graph.
                self._odometer.bridge(horizon, pose, reading.covariance, False, 0.0, 0.0)
            self._bridge(reading, pose, max(stamp - horizon, 0) / SECOND, keep_motion=False)
            self._choose_mode(reading, 0.0)
        self.has_track, self.last, self.arrival, self._pose = True, stamp, now, pose
        self.accepted += 1
        self._dropped_in_a_row = 0
        if self._source.level:
            variance = max(reading.covariance[_ROLL_VARIANCE], reading.covariance[_PITCH_VARIANCE])
            self._tilt = Tilt(stamp, self.base_pose(), variance)

    def take_update(self) -> TrackUpdate:
        """What the back end has not heard yet."""
        samples, self.sent_until = self.track.dump(self.sent_until, self.last), self.last
        state = OdometryState(
            *self._odometer.last_message(),
            self.frame_id,
            self._frame,
            self.period,
            self._limits.speed,
            self._limits.turn_rate,
            self.measured_since,
            self._status.mode,
        )
        return TrackUpdate(self.name, samples, state, self._placement, self._tilt)

    def forget_before(self, stamp: int) -> None:
        self.track.forget_before(min(stamp, self.sent_until))

    def restore(self, state: OdometryState, samples: bytes) -> None:
        """After this, the next message is judged like any other that follows a gap."""
        self.track.load(samples)
        self._odometer.set_last_message(state.pose, state.covariance)
        self.has_track = True
        self.last = self.sent_until = state.stamp
        self._pose, self.frame_id, self._frame = state.pose, state.frame_id, state.frame
        self._set_period(state.period)
        self._limits = MotionLimits(state.speed, state.turn_rate)
        self._intervals.extend([self.period] * _RESTORED_INTERVALS if self.period else [])
        self.measured_since, self._just_restored = state.measured_since, True
        if self._chooser and state.mode:
            self._keeps_saved_mode = True
            self._set_mode(state.mode)
        if self._frames.connected(self._config.base_frame, state.frame):
            self._set_mount(self._frames.find(self._config.base_frame, state.frame))

    def _pose_and_frames(self, reading: Reading) -> tuple[Array, str, str]:
        """frame_id_T_frame, with those two names."""
        pose, frame_id, frame, base = reading.pose(), reading.frame_id, reading.named_frame, self._config.base_frame
        on_robot = self._frames.connected
        if frame and frame != base and on_robot(base, frame_id) and not on_robot(base, frame):
            pose, frame_id, frame = pose_ops.inverse(pose), frame, frame_id  # Sent inverted, as KISS-ICP can.
        return pose, frame_id, self._source.frame or frame or base

    def _check_frames(self, frame_id: str, frame: str) -> None:
        if (frame == self._frame and frame_id == self.frame_id) or not self.has_track:
            self._in_other_frames = 0
            return
        self._in_other_frames += 1
        if self._in_other_frames < _MESSAGES_TO_CHANGE_FRAME:
            raise Dropped(
                'frame_changed', f'Its frames were {self.frame_id!r} -> {self._frame!r}. Do two nodes publish it?'
            )

    def _set_mount(self, mount: Transform) -> None:
        unused = sum(1 << axis for axis, used in enumerate(self._source.used_axes) if not used)
        self._odometer.configure(mount.pose, np.square(self._source.stddev), unused)
        self._mount = mount
        self._placement = placement_of(self._frame, self._frames, self._config) if mount.uncertain_frame else None
        if np.array_equal(mount.pose, IDENTITY):  # IDENTITY itself, so that the usual case can skip a product.
            self.base_T_sensor = self._sensor_T_base = IDENTITY
        else:
            self.base_T_sensor, self._sensor_T_base = mount.pose, pose_ops.inverse(mount.pose)

    def _append_step(self, reading: Reading, pose: Array, horizon: int) -> None:
        interval = reading.stamp - self.last
        seconds = max(interval, self.period) / SECOND
        distance, turn = self._odometer.compare(pose)
        after_gap = self._just_restored or (self.period > 0 and interval > self.silence_limit)
        if self._is_reset(reading, pose, distance + turn, seconds, after_gap):
            self._bridge_fault('reset', reading, pose, distance, turn, seconds)
        elif self._limits.judge_jump(distance, turn, seconds, speed_is_known=self.period > 0):
            if self._just_restored:  # The clock may have missed some of the time for which the node was down.
                self._bridge(reading, pose, max(seconds, UNKNOWN_DOWNTIME / SECOND), keep_motion=True)
            else:
                self._bridge_fault('jump', reading, pose, distance, turn, seconds)
        elif after_gap and horizon > self.last + self.silence_limit:  # Another source measured this stretch.
            self._bridge(reading, pose, seconds, keep_motion=True)
        else:
            self._extend(reading, pose, interval, distance + turn)
            self._limits.note_motion(distance, turn, seconds)
        if not self._just_restored:
            self._intervals.append(interval)
            if self.accepted <= _INTERVALS_KEPT or self.accepted % _MESSAGES_PER_MEDIAN == 0:
                self._set_period(statistics.median_low(self._intervals))
        self._just_restored = False

    def _is_reset(self, reading: Reading, pose: Array, travel: float, seconds: float, after_gap: bool) -> bool:
        if self._in_other_frames or _says_unknown(reading):
            return True
        return self._limits.restarted_at_zero(pose, travel, seconds, self.period / SECOND if after_gap else None)

    def _extend(self, reading: Reading, pose: Array, interval: int, travel: float) -> None:
        self._choose_mode(reading, travel)
        steps = interval / self.period if self.period and interval > _MISSED_STEP * self.period else 1.0
        if self._status.mode == 'step' and not self._just_restored:
            steps = min(steps, 1.0 + self._dropped_in_a_row)  # Keyframes may come at any interval.
        had_covariance = self._odometer.extend(
            reading.stamp, pose, reading.covariance, reading.twist_covariance, self._mode_number, steps
        )
        if not had_covariance and travel >= _STANDING:
            self._note_model_fallback()

    def _bridge_fault(
        self, fault: str, reading: Reading, pose: Array, distance: float, turn: float, seconds: float
    ) -> None:
        self._status.mended[fault] += 1
        text = (
            f'odometry {fault} of {distance:.2f} m and {math.degrees(turn):.0f} degrees. It is not taken as motion:'
            ' the robot is assumed to have stood still, with wide uncertainty.'
        )
        self._notices.note(self.name, fault, WARNING, text)
        self._bridge(reading, pose, seconds, keep_motion=False)

    def _bridge(self, reading: Reading, pose: Array, seconds: float, keep_motion: bool) -> None:
        shift, turn = self._limits.unmeasured_stddevs(seconds)
        self._odometer.bridge(reading.stamp, pose, reading.covariance, keep_motion, shift, turn)
        self.measured_since = reading.stamp

    def _set_period(self, period: int) -> None:
        """The usual nanoseconds between messages, or 0 until that is known."""
        self.period, self.silence_limit = period, silence_limit(period)

    def _set_mode(self, mode: str) -> None:
        self._mode_number, self._status.mode = MODES.index(mode), mode

    def _choose_mode(self, reading: Reading, travel: float) -> None:
        chooser = self._chooser
        if chooser is None or chooser.settled:
            return
        chooser.watch(reading, travel)
        if chooser.settled or not self._keeps_saved_mode:
            self._set_mode(chooser.mode)
        if chooser.settled:
            self._keeps_saved_mode = False
            text = f'covariance: auto chose `{chooser.mode}`, because {chooser.reason}.'
            self._notices.note_once(self.name, chooser.mode, INFO, text)

    def _note_model_fallback(self) -> None:
        mended = self._status.mended
        mended['covariance'] += 1
        if self._chooser and self._chooser.settled and mended['covariance'] % _FALLBACKS_TO_CHOOSE_AGAIN == 0:
            self._chooser = ModeChooser()
        text = f'a step has no usable `{self._status.mode}` covariance, so the model (`stddev`) stands in.'
        self._notices.note_once(self.name, 'model', INFO, text)


def _says_unknown(reading: Reading) -> bool:
    """Whether every variance is marked as unused. That is rtabmap's way to say that it is lost, or has restarted."""
    return bool(
        reading.covariance[0] >= UNUSED_VARIANCE
        and min(reading.covariance[::7].min(), reading.twist_covariance[::7].min()) >= UNUSED_VARIANCE
    )
