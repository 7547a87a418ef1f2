"""One odometry source: decides what each message means, and appends it to the source's track as a step."""

import math
import statistics
from collections import deque
from dataclasses import replace

import numpy as np

from se3_manifold.fusion.config import FusionConfig
from se3_manifold.fusion.exchange import OdometryState, Placement, Tilt, TrackUpdate, silence_limit
from se3_manifold.fusion.frames import Frames, Transform
from se3_manifold.fusion.front.gaps import weigh_gap
from se3_manifold.fusion.front.held_pose import HeldPose, TwistStep
from se3_manifold.fusion.front.modes import MODES, ModeChooser
from se3_manifold.fusion.front.motion_limits import MotionLimits
from se3_manifold.fusion.front.orientations import UnturnedOdometry
from se3_manifold.fusion.front.placements import placement_of
from se3_manifold.fusion.kernel import Odometer
from se3_manifold.fusion.readings import IDENTITY, NO_STAMP, PLANAR_AXES, SECOND, UNUSED_VARIANCE, Dropped, Reading
from se3_manifold.fusion.roles import ODOMETRY_MSG, TWIST_MESSAGES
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
_IN_PLANE = 1e-5  # Metres, or parts of a quaternion: rounding, and less than any real sensor's noise.
_BLANKS_DROPPED = 2  # So many poses in a row without an orientation are a glitch. After that the twist is used.
_LIKE_BEFORE = 0.5  # A twist follows on from the one before if it differs by no more than this share.
_VELOCITY_TIME = SECOND // 2  # The velocity before a gap is the mean over so long.
_DOUBTFUL, _LIKELY = 0.1, 0.5  # Chances that the odometry restarted in a gap: worth allowing for, and the better guess.


class OdometrySource:
    """Builds one odometry's track. For each message, call `check`, and then `append` if its stamp is in order."""

    # Every message reads these. Python looks attributes up more slowly in a plain object that has so many.
    __slots__ = (
        '_chooser', '_config', '_dropped_in_a_row', '_frame', '_frames', '_held', '_in_other_frames', '_intervals',
        '_is_twist', '_just_restored', '_keeps_saved_mode', '_limits', '_mode_number', '_mount', '_notices',
        '_odometer', '_placement', '_pose', '_sensor_T_base', '_source', '_status', '_tilt', '_unmeasured',
        '_unturned', 'accepted', 'arrival', 'axes_lacking', 'base_T_sensor', 'frame_id', 'has_track', 'last',
        'measured_since', 'name', 'period', 'sent_until', 'silence_limit', 'track',
    )  # fmt: skip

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
        self._is_twist = self._source.message in TWIST_MESSAGES
        self._held = HeldPose(self._source.used_axes, has_pose=not self._is_twist)
        self._unturned = UnturnedOdometry(name, notices)
        self._unmeasured = 0  # Bit a is set if the latest step came from a twist that lacks axis a.
        self.axes_lacking = 0  # How many of x, y and yaw those are.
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
        pose_at, first, last = self.track.pose_at, self.track.first, self.track.last
        return pose_ops.between(pose_at(min(max(start, first), last)), pose_at(min(max(end, first), last)))

    def follows_on(self, reading: Reading, interval: int) -> bool:
        """Whether a message that has passed `check` is as near to the latest as if it had come after this interval."""
        if self._held.repeats(reading):  # A twist cannot tell how far the robot went while the node was down.
            return self._held.moves_as_before(reading, _LIKE_BEFORE) and (self.accepted > 0 or self._held.stands)
        travel = sum(self._odometer.compare(self._pose_and_frames(reading)[0]))
        return travel <= self._limits.reach(interval / SECOND)

    def would_have_left(self, interval: int, gap: int) -> bool:
        """Whether the robot is moving so fast that `follows_on` can tell this interval from this gap."""
        return not self._held.is_frozen and self._limits.would_leave_reach(interval / SECOND, gap / SECOND)

    def check(self, reading: Reading) -> Array:
        """The message's pose. Raises Dropped if something other than its stamp is wrong with it."""
        try:
            if not any(reading.values[:6]) and _says_unknown(reading):
                raise Dropped('lost')
            pose, frame_id, frame = self._pose_and_frames(reading)
            if self._held.is_frozen:
                self._held.check(reading)
            mount = self._frames.find_fixed(self._config.base_frame, frame)
            self._check_frames(frame_id, frame)
        except Dropped:
            self._dropped_in_a_row += 1
            raise
        self.frame_id, self._frame = frame_id, frame
        if mount is not self._mount:
            self._set_mount(mount)
        return self.base_T_sensor if self._is_twist else pose  # A twist's track starts with the base at the origin.

    def append(self, reading: Reading, pose: Array, now: int, horizon: int) -> None:
        """The reading is stamped in map time. `horizon` is the time that the fused pose has reached."""
        stamp = reading.stamp
        if self.has_track:
            pose = self._append_step(reading, pose, horizon)
        else:
            self._held.start(reading)
            if NO_STAMP < horizon < stamp:  # Every track reaches back to the graph.
                self._odometer.bridge(horizon, pose, reading.covariance, False, 0.0, 0.0)
            self._bridge(reading, pose, max(stamp - horizon, 0) / SECOND, keep_motion=False)
            self._choose_mode(reading, 0.0)
        self.has_track, self.last, self.arrival, self._pose = True, stamp, now, pose
        self.accepted += 1
        self._dropped_in_a_row = 0
        if self._source.level and not self._held.is_frozen:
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
            self._held.state(),
            self._is_planar(),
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
        if state.twist:
            self._held.restore(state.twist)
        if self._chooser and state.mode:
            self._keeps_saved_mode = True
            self._set_mode(state.mode)
        if self._frames.connected(self._config.base_frame, state.frame):
            self._set_mount(self._frames.find(self._config.base_frame, state.frame))

    def _is_planar(self) -> bool:
        """The track starts at the identity, and one that has ever left its plane does not return to it exactly."""
        _, _, z, *tilt, _, _ = self.track.pose_at(self.track.last).tolist()
        _, _, _, qx, qy, qz, qw = self.base_pose().tolist()
        slope = min(math.hypot(qx, qy), math.hypot(qz, qw))  # Its frame's z may point down.
        return max(abs(z), *map(abs, tilt), slope) < _IN_PLANE

    def _pose_and_frames(self, reading: Reading) -> tuple[Array, str, str]:
        """frame_id_T_frame, with those two names."""
        frame_id, frame, base = reading.frame_id, reading.named_frame, self._config.base_frame
        if self._is_twist:  # Its header names the sensor, and it has no frame of its own to drift in.
            return IDENTITY, '', self._source.frame or frame_id or base
        pose = reading.pose() if reading.values[6] or reading.has_orientation else self._blank_pose(reading)
        if frame and frame != base and not self._frames.connected(base, frame) and self._frames.carries(frame_id):
            pose, frame_id, frame = pose_ops.inverse(pose), frame, frame_id  # Sent inverted, as KISS-ICP can.
        return pose, frame_id, self._source.frame or frame or base

    def _blank_pose(self, reading: Reading) -> Array:
        """What stands for a pose without an orientation, if the twist can take its place. Otherwise it is dropped."""
        is_moving = any(reading.velocity())
        if self._source.message != ODOMETRY_MSG or not (is_moving or self._held.is_frozen or not any(reading.values)):
            return reading.pose()
        if not self._held.is_frozen and self._dropped_in_a_row < _BLANKS_DROPPED:
            if self.has_track:
                return reading.pose()
            if not is_moving:  # The driver may not have started yet.
                raise Dropped('zero_quaternion')
        return IDENTITY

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
        self._mount = mount
        self._configure(mount.pose)
        self._placement = placement_of(self._frame, self._frames, self._config) if mount.uncertain_frame else None
        if np.array_equal(mount.pose, IDENTITY):  # IDENTITY itself, so that the usual case can skip a product.
            self.base_T_sensor = self._sensor_T_base = IDENTITY
        else:
            self.base_T_sensor, self._sensor_T_base = mount.pose, pose_ops.inverse(mount.pose)

    def _configure(self, mount: Array) -> None:
        unused = sum(1 << axis for axis, used in enumerate(self._source.used_axes) if not used)
        self._odometer.configure(mount, np.square(self._source.stddev), unused | self._unmeasured)

    def _set_unmeasured(self, axes: int) -> None:
        self._unmeasured, self.axes_lacking = axes, sum(axes >> axis & 1 for axis in PLANAR_AXES)
        self._configure(self.base_T_sensor)

    def _append_step(self, reading: Reading, pose: Array, horizon: int) -> Array:
        """Returns the pose at which the step ends."""
        interval = reading.stamp - self.last
        step = self._held.step(reading, pose, self._pose, interval / SECOND)
        if (unmeasured := step.unmeasured if step else 0) != self._unmeasured:
            self._set_unmeasured(unmeasured)
        if step:
            self._append_twist_step(reading, step, interval)
        else:
            self._append_pose_step(reading, pose, interval, horizon)
        if not self._just_restored:
            self._intervals.append(interval)
            if self.accepted <= _INTERVALS_KEPT or self.accepted % _MESSAGES_PER_MEDIAN == 0:
                self._set_period(statistics.median_low(self._intervals))
        self._just_restored = False
        return step.pose if step else pose

    def _append_twist_step(self, reading: Reading, step: TwistStep, interval: int) -> None:
        if self._held.is_frozen and not self._is_twist:
            text = 'its pose is not filled in or does not change, so its twist is integrated.'
            self._notices.note_once(self.name, 'twist_only', INFO, text)
        start = pose_ops.compose(step.pose, pose_ops.inverse(step.motion))
        self._odometer.set_last_message(start, self._odometer.last_message()[2])
        distance, turn = self._odometer.compare(step.pose)
        seconds = max(interval, self.period) / SECOND
        if self._limits.judge_jump(distance, turn, seconds, speed_is_known=self.period > 0):
            self._bridge_fault('jump', reading, step.pose, distance, turn, seconds)
        elif interval > self.silence_limit:  # Unlike a pose, a twist knows nothing of what happened in a gap.
            self._status.mended['gap'] += 1
            self._bridge(reading, step.pose, seconds, keep_motion=True)
        else:
            self._extend(replace(reading, twist_covariance=step.covariance), step.pose, interval, distance + turn, True)
            self._limits.note_motion(distance, turn, seconds)

    def _append_pose_step(self, reading: Reading, pose: Array, interval: int, horizon: int) -> None:
        seconds = max(interval, self.period) / SECOND
        distance, turn = self._odometer.compare(pose)
        travel = distance + turn
        after_gap = self._just_restored or (self.period > 0 and interval > self.silence_limit)
        if (
            self._in_other_frames
            or _says_unknown(reading)
            or (not after_gap and self._limits.restarted_at_zero(pose, travel, seconds))
        ):
            self._bridge_fault('reset', reading, pose, distance, turn, seconds)
        elif after_gap and self._bridge_if_restarted(reading, pose, distance, turn, seconds):
            pass
        elif self._limits.judge_jump(distance, turn, seconds, speed_is_known=self.period > 0):
            if self._just_restored:  # The clock may have missed some of the time for which the node was down.
                self._bridge(reading, pose, max(seconds, UNKNOWN_DOWNTIME / SECOND), keep_motion=True)
            else:
                self._bridge_fault('jump', reading, pose, distance, turn, seconds)
        elif after_gap and horizon > self.last + self.silence_limit:  # Another source measured this stretch.
            self._bridge(reading, pose, seconds, keep_motion=True)
        else:
            self._extend(reading, pose, interval, travel, False)
            self._limits.note_motion(distance, turn, seconds)
            if not self._unturned.is_settled:
                self._unturned.watch(reading, distance, seconds)

    def _bridge_if_restarted(self, reading: Reading, pose: Array, distance: float, turn: float, seconds: float) -> bool:
        """Bridges a step over a gap in which the odometry may have restarted at zero. True if it did."""
        period = self.period / SECOND
        if not self._limits.may_have_restarted(pose, distance + turn, seconds, period):
            return False
        step = pose_ops.between(self._pose, pose)
        verdict = weigh_gap(step, pose, self._latest_velocity(), seconds, period, self._limits)
        if verdict.restart_chance < _DOUBTFUL:
            return False
        if verdict.restart_chance > _LIKELY and not verdict.is_as_expected:
            self._bridge_fault('reset', reading, pose, distance, turn, seconds)
        else:
            self._status.mended['gap'] += 1
            text = (
                f'after a gap of {seconds:.1f} s it may have restarted at zero. Its step of {distance:.2f} m is taken'
                ' as motion, with wide uncertainty.'
            )
            self._notices.note(self.name, 'gap', WARNING, text)
            self._bridge(reading, pose, seconds, keep_motion=True)
        return True

    def _latest_velocity(self) -> Array:
        """The sensor's, in its own frame."""
        start = min(max(self.last - _VELOCITY_TIME, self.track.first), self.last - 1)
        of_base = pose_ops.log(self.motion(start, self.last), 6) * (SECOND / (self.last - start))
        return pose_ops.adjoint(self._sensor_T_base, 6) @ of_base

    def _extend(self, reading: Reading, pose: Array, interval: int, travel: float, is_twist: bool) -> None:
        self._choose_mode(reading, travel)
        steps = interval / self.period if self.period and interval > _MISSED_STEP * self.period else 1.0
        if self._status.mode == 'step' and not self._just_restored:
            steps = min(steps, 1.0 + self._dropped_in_a_row)  # Keyframes may come at any interval.
        mode = self._mode_number
        if is_twist:  # One sample's error lasts for the whole step, and a frozen pose's covariance means nothing.
            steps, mode = 1.0, min(mode, MODES.index('twist')) if self._held.is_frozen else mode
        had_covariance = self._odometer.extend(
            reading.stamp, pose, reading.covariance, reading.twist_covariance, mode, steps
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
        reading.covariance.item(0) >= UNUSED_VARIANCE
        and min(reading.covariance[::7].min(), reading.twist_covariance[::7].min()) >= UNUSED_VARIANCE
    )
