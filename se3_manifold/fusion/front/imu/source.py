"""One IMU on one map: sums its samples up, has them judged, and keeps what is believed for the back end."""

import math
from collections import deque
from typing import cast

import numpy as np

from se3_manifold.fusion.config import FusionConfig
from se3_manifold.fusion.exchange import (
    Attitude,
    ImuPart,
    ImuUpdate,
    OdometryState,
    Retraction,
    TrackUpdate,
    silence_limit,
)
from se3_manifold.fusion.frames import Frames, Transform
from se3_manifold.fusion.front.imu.faults import Fault
from se3_manifold.fusion.front.imu.gravity_judge import GravityJudge
from se3_manifold.fusion.front.imu.gyro_judge import GyroJudge
from se3_manifold.fusion.front.imu.gyro_track import GyroTrack
from se3_manifold.fusion.front.imu.inbox import Inbox
from se3_manifold.fusion.front.imu.orientation_judge import OrientationJudge, heading_variance
from se3_manifold.fusion.front.imu.rates import RateSum, Turn
from se3_manifold.fusion.front.imu.windows import WINDOW, Driven, Window, WindowSum
from se3_manifold.fusion.front.odometry import OdometrySource
from se3_manifold.fusion.readings import (
    IDENTITY,
    NO_COVARIANCE,
    NO_STAMP,
    OTHER_CLOCK,
    SECOND,
    Dropped,
    ImuValues,
    Reading,
)
from se3_manifold.fusion.status import Notices, SourceStatus
from se3_manifold.fusion.timeline import Timeline
from se3_manifold.geometry import pose_ops
from se3_manifold.geometry.arrays import Array

_STEP = SECOND // 10  # Of the gyro's track. Between stamps this close, interpolating is as good as measuring.
_PERIOD_SAMPLES = 20  # The period is a running mean over so many intervals.
_LARGEST_RATE = 6000.0  # Summed over the axes. The widest gyros read 2,000 degrees a second on each.
_ZERO_RATES_TURN = 0.3  # Radians by the odometry, after which rates that have always been zero are a fault.
_WINDOWS_TO_NAME = 6  # A fault of the gyro that a turn clears sooner, as degrees may be, is not told.
_STEPS_HELD = 600  # Of a gyro that is in doubt, or reads zero, from the start: about a minute.
_MAY_BE_CLEARED = (Fault.UNLIKE_ODOMETRY, Fault.UPSIDE_DOWN, Fault.SIDEWAYS)  # By a turn, with hindsight.
_TOLD_EVERY = 5 * SECOND  # A fault that lasts is told again, so that diagnostics go on showing it.


class ImuSource:
    """For each message call `add`, and then `advance` once an odometry leads."""

    def __init__(self, name: str, config: FusionConfig, frames: Frames, status: SourceStatus, notices: Notices) -> None:
        self.name, self._source = name, config.sources[name]
        self._config, self._frames, self._status, self._notices = config, frames, status, notices
        self._inbox, self._gyro = Inbox(name, status, notices), GyroTrack(self._source, config.two_d_mode)
        self._wants_tilt = not config.two_d_mode and any(self._source.used_axes[3:5])
        self._map_T_east = pose_ops.exp(np.array([0.0, 0.0, -config.datum.yaw if config.datum else 0.0]))

        # The latest sample.
        self._time, self._values, self._period = NO_STAMP, ImuValues(), 0
        self._frame = ''
        self._mount: Transform | None = None
        self._rotation = np.eye(3)  # From the sensor's axes to the base's.

        # What is being summed up.
        self._rates, self._step_start = RateSum(), NO_STAMP  # The start is NO_STAMP while there are no rates.
        self._window: WindowSum | None = None
        self._closed: deque[Window] = deque()  # They wait for the leader.

        # For the next update.
        self._sent_until = NO_STAMP
        self._tilts: list[Attitude] = []
        self._headings: list[Attitude] = []
        self._retractions: list[Retraction] = []

        self._start_judging(is_in_degrees=False)
        self._told_at: dict[Fault, int] = {}

    @property
    def has_track(self) -> bool:
        return len(self._gyro.track) > 0

    def is_quarrelling(self, horizon: int) -> bool:
        return horizon - self._time < SECOND and self._gyro_judge.is_quarrelling

    def needs_from(self, horizon: int) -> int:
        """The earliest time at which it may yet be compared with the odometry."""
        if self._window is None:
            return horizon - WINDOW
        return max((self._closed[0] if self._closed else self._window).start, horizon - OTHER_CLOCK)

    def add(self, reading: Reading) -> None:
        """Raises Dropped if the sample cannot be used."""
        values, base = cast(ImuValues, reading.values), self._config.base_frame
        frame = self._source.frame or reading.frame_id or base
        mount = self._frames.find_fixed(base, frame)
        is_sane = abs(values.rate_x) + abs(values.rate_y) + abs(values.rate_z) < _LARGEST_RATE
        if not (is_sane or values.rate_x_variance < 0):
            raise Dropped('not_finite', 'Its rates hold NaN, or a value that no gyro reads. Check the driver.')
        if mount is not self._mount:
            self._set_mount(frame, mount)
        self._inbox.add(reading)

    def advance(self, leader: OdometrySource, timeline: Timeline, horizon: int) -> None:
        """Takes in the samples that the leader has reached."""
        for time, reading in self._inbox.take(timeline, horizon, leader.name):
            self._take_sample(time, cast(ImuValues, reading.values))
        while self._closed and self._closed[0].end <= horizon:
            window = self._closed.popleft()
            self._judge(window, Driven.over(window, leader))

    def take_update(self) -> TrackUpdate:
        """What the back end has not heard yet."""
        if self._time - self._step_start >= self._period * 3:  # A shorter step could not show a frozen gyro.
            self._end_step()
        gyro, track, judge = self._gyro, self._gyro.track, self._gyro_judge
        samples, self._sent_until = track.dump(self._sent_until, track.last), track.last
        track.forget_before(track.last)
        state = OdometryState(
            track.last, IDENTITY, NO_COVARIANCE, '', self._frame, self._period, 0.0, 0.0, gyro.measured_since, ''
        )._replace(is_in_degrees=judge.is_in_degrees)
        news = ImuUpdate(tuple(self._tilts), tuple(self._headings), tuple(self._retractions), judge.wheel_ratio)
        self._tilts, self._headings, self._retractions = [], [], []
        return TrackUpdate(self.name, samples, state, None, None, news)

    def restore(self, state: OdometryState, samples: bytes) -> None:
        """The driver or the mount may have been changed meanwhile, so all is judged afresh."""
        self._gyro.track.load(samples)
        self._gyro.measured_since, self._sent_until = state.measured_since, state.stamp
        self._inbox.last, self._period = state.stamp, state.period
        self._start_judging(state.is_in_degrees)

    def _set_mount(self, frame: str, mount: Transform) -> None:
        if self._mount is not None and not np.allclose(mount.pose[3:], self._mount.pose[3:]):
            self._end_step()
            self._window = None
            self._closed.clear()
            self._start_judging(self._gyro_judge.is_in_degrees)
        self._frame, self._mount, self._rotation = frame, mount, pose_ops.to_fixed_axes(mount.pose, 6)[:3, :3]

    def _start_judging(self, is_in_degrees: bool) -> None:
        self._gyro_judge = GyroJudge(is_in_degrees)
        self._gravity_judge, self._orientation_judge = GravityJudge(), OrientationJudge()
        self._held: deque[tuple[int, int, Turn]] = deque(maxlen=_STEPS_HELD)  # Each with its start and its end.
        self._judged_since = self._inbox.last  # What it said before is never retracted.
        self._faulty_windows, self._windows_without_heading, self._unseen_turn = 0, 0, 0.0

    # Each sample.

    def _take_sample(self, time: int, values: ImuValues) -> None:
        interval = time - self._time
        if self._window is None or interval > silence_limit(self._period):
            self._end_step()
            if self._window is not None and not self._period:  # It may be that slow.
                self._period = min(interval, SECOND)
            self._step_start, self._window = NO_STAMP, WindowSum(time)
            if not self.has_track:
                self._gyro.bridge_to(time)
        else:
            self._period += (interval - self._period) // (_PERIOD_SAMPLES if self._period else 1)
        if values.rate_x_variance < 0:
            self._end_step()
            self._step_start, self._window.turn = NO_STAMP, None
        elif self._step_start == NO_STAMP:
            self._step_start = time
            self._rates.restart((values.rate_x, values.rate_y, values.rate_z))
        else:
            self._rates.add((values.rate_x, values.rate_y, values.rate_z), interval / SECOND, self._period / SECOND)
        self._time, self._values = time, values
        self._window.add(time, values)
        if time - self._window.start >= WINDOW:
            self._end_window(self._window)
        elif time - self._step_start >= _STEP:
            self._end_step()

    def _end_step(self) -> None:
        start, end, values, judge = self._step_start, self._time, self._values, self._gyro_judge
        if not NO_STAMP < start < end or self._window is None:
            return
        self._step_start = end
        turn = self._rates.take((values.rate_x_variance, values.rate_y_variance, values.rate_z_variance))
        if self._window.turn is not None:
            self._window.turn += float(self._rotation[2] @ turn.angles)
        self._window.is_frozen |= turn.is_frozen
        if turn.is_frozen:
            return
        if judge.fault and (judge.sound_until is not None or judge.fault not in _MAY_BE_CLEARED):
            self._held.clear()
            return
        self._held.append((start, end, turn))
        while self._held and not (judge.fault or self._rates.is_dead):
            self._gyro.extend(*self._held.popleft(), judge.unit, self._rates.silent_axes, self._rotation)

    def _end_window(self, window: WindowSum) -> None:
        assert self._mount is not None
        self._end_step()
        self._closed.append(window.close(self._time, self._values, self._mount.pose))
        self._window = WindowSum(self._time)
        self._window.add(self._time, self._values)  # So that its mean is that of its middle.

    # Each window.

    def _judge(self, window: Window, driven: Driven | None) -> None:
        assert self._mount is not None
        gravity, orientations = self._gravity_judge, self._orientation_judge
        was_believed = not (orientations.is_mirrored or orientations.fault is Fault.STUCK_ORIENTATION)
        orientation = orientations.take(window, driven)
        tilt = gravity.take(window, driven, orientation, self._mount.pose[:3])
        if was_believed and orientations.is_mirrored:
            self._retract(ImuPart.HEADING, self._judged_since)
        elif was_believed and orientations.fault is Fault.STUCK_ORIENTATION:
            for part in (ImuPart.HEADING, ImuPart.GRAVITY):
                self._retract(part, orientations.changed_at or self._judged_since)
        if tilt and self._wants_tilt:
            self._tilts.append(tilt)

        faults = [*self._judge_gyro(window, driven), *gravity.faults, orientations.fault]
        if self._source.heading:
            faults.append(self._take_heading(window, orientation if gravity.believes_orientation else None))
        if not self._wants_tilt:
            faults = [fault for fault in faults if fault is not Fault.NO_GRAVITY]
        self._tell([fault for fault in faults if fault], window.end)

    def _judge_gyro(self, window: Window, driven: Driven | None) -> list[Fault | None]:
        """Returns what there is to tell."""
        judge = self._gyro_judge
        if window.turn is None:
            return [Fault.NO_RATES]
        if self._rates.is_dead:
            if not (driven and driven.stands):  # Zeros are right for a robot that stands, if the gyro comes alive.
                self._held.clear()
            self._unseen_turn += driven.turn or 0.0 if driven else 0.0
            return [Fault.ZERO_RATES if abs(self._unseen_turn) > _ZERO_RATES_TURN else None]
        was_believed, unit, sound_until = judge.fault is None, judge.unit, judge.sound_until
        judge.take(window, driven)
        if self._gravity_judge.mount_fault:
            judge.doubt(self._gravity_judge.mount_fault)
        if was_believed and (judge.unit != unit or judge.fault not in (None, Fault.FROZEN)):
            self._retract(ImuPart.RATES, sound_until or self._judged_since)
        if judge.is_in_degrees and judge.unit != unit:
            Fault.UNLIKE_ODOMETRY.take_back(self.name, self._notices)
        self._faulty_windows = self._faulty_windows + 1 if judge.fault else 0
        is_unclear = judge.fault is Fault.UNLIKE_ODOMETRY and self._faulty_windows < _WINDOWS_TO_NAME
        is_gravitys = judge.fault in (Fault.UPSIDE_DOWN, Fault.SIDEWAYS)
        return [None if is_unclear or is_gravitys else judge.fault, Fault.DEGREES if judge.is_in_degrees else None]

    def _take_heading(self, window: Window, orientation: Array | None) -> Fault | None:
        if self._orientation_judge.is_mirrored:
            return Fault.NO_HEADING if self._gravity_judge.mount_fault else Fault.MIRRORED
        variance = heading_variance(0.0 if self._source.covariance == 'model' else window.last.yaw_variance)
        if orientation is None or math.isinf(variance):
            self._windows_without_heading += 1
            return Fault.NO_HEADING if self._windows_without_heading >= _WINDOWS_TO_NAME else None
        self._windows_without_heading = 0
        # If the rate steps at the middle, the mean orientation is this far from the one there.
        variance += (self._gyro_judge.unit * window.rate_change * window.seconds / 8) ** 2
        pose = pose_ops.compose(self._map_T_east, orientation)
        pose = pose_ops.flatten(pose) if self._config.two_d_mode else pose
        self._headings.append(Attitude(window.middle, pose, variance))
        return None

    def _retract(self, part: ImuPart, since: int) -> None:
        self._retractions.append(Retraction(part, since, self._gyro.track.last))
        if part is ImuPart.RATES:
            self._gyro.measured_since = self._gyro.track.last
        else:
            (self._headings if part is ImuPart.HEADING else self._tilts).clear()

    def _tell(self, faults: list[Fault], time: int) -> None:
        status = self._status
        is_claimed = self._source.covariance != 'model' and self._values.rate_z_variance > 0
        status.mode = 'message' if is_claimed else 'model'
        for fault in faults:
            if fault in (Fault.DEGREES, Fault.IN_G):
                status.mended[fault.name.lower()] += round(WINDOW / max(self._period, 1))
            if fault not in self._told_at or time - self._told_at[fault] >= _TOLD_EVERY:
                self._told_at[fault] = time
                fault.tell(self.name, self._notices)
