"""One odometry source: decides what each message means, and appends it to the source's track."""

import math
import statistics
from collections import deque
from typing import Any

import numpy as np

from se3_manifold.fusion.config import FusionConfig
from se3_manifold.fusion.frames import Frames, Transform
from se3_manifold.fusion.kernel import Odometer
from se3_manifold.fusion.modes import MODES, ModeChooser
from se3_manifold.fusion.readings import IDENTITY, SECOND, UNUSED_VARIANCE, Dropped, Reading
from se3_manifold.fusion.status import INFO, WARNING, Notices, SourceStatus
from se3_manifold.geometry import pose_ops
from se3_manifold.geometry.arrays import Array

_PERSISTS = 3  # A new frame or speed that lasts this many messages is real.


class Feed:
    def __init__(self, name: str, config: FusionConfig, frames: Frames, status: SourceStatus, notices: Notices):
        self.name, self.source = name, config.sources[name]
        self._config, self._frames, self._status, self._notices = config, frames, status, notices
        self.odometer = Odometer(config.two_d_mode)
        self.mount = Transform(IDENTITY, np.zeros((6, 6)), '')
        self.frame = self.frame_id = ''
        self.last = -1  # The stamp of its latest accepted message, and when that arrived.
        self.arrival = 0
        self.period = 0  # The usual nanoseconds between messages; 0 until known.
        self.accepted = 0
        self.whole_since = 0  # The end of the latest step that was not measured.
        self.pose = IDENTITY  # The latest message's, and what it says of roll and pitch.
        self.tilt: tuple[int, Array, float] | None = None
        self.base_T_sensor = self._sensor_T_base = IDENTITY
        self._configured: Transform | None = None
        self._intervals: deque[int] = deque(maxlen=15)
        self._speed = self._turn_rate = 0.0  # Recent peaks.
        self._jumps = self._strangers = self._missed = 0
        self._resumed = False
        self._chooser = ModeChooser() if self.source.covariance == 'auto' else None
        self._set_mode('model' if self._chooser else self.source.covariance)

    @property
    def silence(self) -> int:
        """For this long without a message, it counts as silent."""
        return max(3 * self.period, SECOND // 4) if self.period else SECOND

    def base_pose(self) -> Array:
        """odom_T_base by its latest message."""
        pose = self.pose if self._sensor_T_base is IDENTITY else pose_ops.compose(self.pose, self._sensor_T_base)
        return pose_ops.flatten(pose) if self._config.two_d_mode else pose

    def check(self, reading: Reading) -> Array:
        """The message's pose, unless something is wrong with it other than its stamp."""
        try:
            if reading.covariance[0] >= UNUSED_VARIANCE and _all_unknown(reading) and not any(reading.values[:6]):
                raise Dropped('lost')
            pose, frame_id, frame = reading.pose(), reading.frame_id, reading.child
            if frame == frame_id:
                frame = ''
            base = self._config.base_frame
            if (
                frame
                and frame != base
                and self._frames.connected(base, frame_id)
                and not self._frames.connected(base, frame)
            ):
                pose, frame_id, frame = pose_ops.inverse(pose), frame, frame_id  # Sent upside down, as KISS-ICP can.
            frame = self.source.frame or frame or base
            mount = self._frames.find(base, frame)
            if (frame != self.frame or frame_id != self.frame_id) and self.last >= 0:
                self._strangers += 1
                if self._strangers < _PERSISTS:
                    raise Dropped(
                        'frame_changed',
                        f'Its frames were {self.frame_id!r} -> {self.frame!r}. Do two nodes publish it?',
                    )
            else:
                self._strangers = 0
        except Dropped:
            self._missed += 1
            raise
        self.frame, self.frame_id = frame, frame_id
        if mount is not self._configured:
            self._configure(mount)
        return pose

    def _configure(self, mount: Transform) -> None:
        unused = sum(1 << axis for axis, used in enumerate(self.source.used_axes) if not used)
        self.odometer.configure(mount.pose, np.square(self.source.stddev), unused)
        self.mount = self._configured = mount
        plain = np.array_equal(mount.pose, IDENTITY)
        self.base_T_sensor, self._sensor_T_base = (
            (IDENTITY, IDENTITY) if plain else (mount.pose, pose_ops.inverse(mount.pose))
        )

    def append(self, reading: Reading, pose: Array, now: int, horizon: int) -> None:
        """`horizon` is the stamp that the fused pose has reached, or -1."""
        stamp = reading.stamp
        if self.last >= 0:
            self._step(reading, pose, horizon)
        else:
            if 0 <= horizon < stamp:  # Every track reaches back to the graph.
                self.odometer.bridge(horizon, pose, reading.covariance, False, 0.0, 0.0)
            self._bridge(reading, pose, max(stamp - horizon, 0) / SECOND, keep=False)
            self._choose(reading, 0.0)
        self.last, self.arrival, self.pose = stamp, now, pose
        self.accepted += 1
        self._missed = 0
        if self.source.level:
            self.tilt = (stamp, self.base_pose(), max(reading.covariance[21], reading.covariance[28]))

    def _step(self, reading: Reading, pose: Array, horizon: int) -> None:
        interval = reading.stamp - self.last
        seconds = max(interval, self.period) / SECOND
        distance, turn = self.odometer.compare(pose)
        gap = self._resumed or (self.period > 0 and interval > self.silence)
        fault = self._fault(reading, pose, distance, turn, seconds, gap)
        if fault:
            self._status.mended[fault] += 1
            self._notices.note(
                self.name, fault, WARNING,
                f'odometry {fault} of {distance:.2f} m and {math.degrees(turn):.0f} degrees. It is not taken as '
                'motion: the robot is assumed to have stood still, with wide uncertainty.',
            )  # fmt: skip
            self._bridge(reading, pose, seconds, keep=False)
        elif gap and horizon > self.last + self.silence:
            self._bridge(reading, pose, seconds, keep=True)  # Another source measured this stretch.
        else:
            self._choose(reading, distance + turn)
            steps = interval / self.period if self.period and interval > 1.5 * self.period else 1.0
            if self._status.mode == 'step' and not self._resumed:
                steps = min(steps, 1.0 + self._missed)  # Keyframes may come at any interval.
            if not self.odometer.extend(
                reading.stamp, pose, reading.covariance, reading.twist_covariance, self._mode, steps
            ):
                self._stood_in(distance + turn)
            self._note_motion(distance / seconds, turn / seconds, seconds)
        if not self._resumed:
            self._intervals.append(interval)
            if self.accepted < 16 or self.accepted % 8 == 0:
                self.period = statistics.median_low(self._intervals)
        self._resumed = False

    def _note_motion(self, speed: float, turn_rate: float, seconds: float) -> None:
        fade = max(1 - seconds / 30, 0.9)
        self._speed, self._turn_rate = max(speed, self._speed * fade), max(turn_rate, self._turn_rate * fade)

    def _fault(self, reading: Reading, pose: Array, distance: float, turn: float, seconds: float, gap: bool) -> str:
        if self._strangers or (reading.covariance[0] >= UNUSED_VARIANCE and _all_unknown(reading)):
            return 'reset'
        usual_seconds = self.period / SECOND if gap else seconds
        if distance + turn > 3 * (self._speed + self._turn_rate) * usual_seconds + 0.05:
            from_zero = math.hypot(*pose[:3]) + 2 * math.asin(min(math.hypot(*pose[3:6]), 1.0))
            reach = (self._speed + self._turn_rate) * seconds
            # Over a gap the robot may have driven some way from where its odometry restarted.
            if from_zero < 0.25 * (distance + turn) and from_zero < (max(reach, 1.0) if gap else 1.5 * reach + 1e-3):
                return 'reset'
        # What the recent speed, and an acceleration of 2 g, could explain. At first, 100 m/s.
        speed = 3 * self._speed + 20 * min(seconds, 1.0) if self.period else 100.0
        if distance <= 0.5 + speed * seconds and turn <= 0.5 + max(3 * self._turn_rate, 2 * math.pi) * seconds:
            self._jumps = 0
            return ''
        self._jumps += 1
        return 'jump' if self._jumps < _PERSISTS or distance > 1000 * seconds else ''

    def _bridge(self, reading: Reading, pose: Array, seconds: float, keep: bool) -> None:
        shift = min(0.1 + max(self._speed, 1.0) * seconds, 100.0)
        turn = min(0.05 + max(self._turn_rate, 0.5) * seconds, 1.5)
        self.odometer.bridge(reading.stamp, pose, reading.covariance, keep, shift, turn)
        self.whole_since = reading.stamp

    def _set_mode(self, mode: str) -> None:
        self._mode, self._status.mode = MODES.index(mode), mode

    def _choose(self, reading: Reading, travel: float) -> None:
        if self._chooser is None or self._chooser.settled:
            return
        self._chooser.watch(reading, travel)
        self._set_mode(self._chooser.mode)
        if self._chooser.settled and (self.name, self._chooser.mode) not in self._notices.by_key:
            text = f'covariance: auto chose `{self._chooser.mode}`, because {self._chooser.reason}.'
            self._notices.note(self.name, self._chooser.mode, INFO, text)

    def _stood_in(self, travel: float) -> None:
        if travel < 1e-9:
            return
        self._status.mended['covariance'] += 1
        if self._chooser is not None and self._chooser.settled and self._status.mended['covariance'] % 100 == 0:
            self._chooser = ModeChooser()
        if (self.name, 'model') not in self._notices.by_key:
            text = f'a step has no usable `{self._status.mode}` covariance, so the model (`stddev`) stands in.'
            self._notices.note(self.name, 'model', INFO, text)

    def state(self) -> dict[str, Any]:
        stamp, pose, covariance = self.odometer.last_message()
        return {
            'stamp': stamp,
            'pose': pose.tolist(),
            'covariance': np.nan_to_num(covariance).tolist(),
            'frames': [self.frame_id, self.frame],
            'period': self.period,
            'speeds': [self._speed, self._turn_rate],
        }

    def restore(self, state: dict[str, Any]) -> None:
        """After this, the next message is judged like any other that follows a gap."""
        self.last, self.period, self.pose = state['stamp'], state['period'], np.array(state['pose'])
        (self.frame_id, self.frame), (self._speed, self._turn_rate) = state['frames'], state['speeds']
        self.odometer.set_last_message(self.pose, np.array(state['covariance']))
        self._intervals.extend([self.period] * 5 if self.period else [])
        self._resumed = True


def _all_unknown(reading: Reading) -> bool:
    """rtabmap's way to say that it is lost, or has started again."""
    return bool(min(reading.covariance[::7].min(), reading.twist_covariance[::7].min()) >= UNUSED_VARIANCE)
