"""What /tf says: the samples of one transform, a sensor's joint, and the frames from the base up to `odom_frame`."""

import bisect
from array import array
from typing import TYPE_CHECKING

import numpy as np

from se3_manifold.fusion.readings import IDENTITY, SECOND, Dropped, Reading, extent_of
from se3_manifold.fusion.timeline import JITTER
from se3_manifold.geometry import pose_ops
from se3_manifold.geometry.arrays import Array

if TYPE_CHECKING:
    from se3_manifold.fusion.frames import Frames

LONGEST_WAIT = 3 * SECOND  # For a joint to reach a message's stamp. A driver that is held up recovers sooner.
NO_TRANSFORM = 'no_transform'
_SAMPLES_KEPT = 1000  # Of a frame above the base: a second at 1 kHz, for odometry that is that much later than /tf.
_JOINT_SAMPLES_KEPT = 60_000  # Under 5 MB, and 20 minutes of motion at 50 Hz for a closure's earlier stamp.
_SPARE = 8  # Old samples are deleted once there is one in so many to spare, since that moves all the others.
_UNMOVED = 1e-4  # Metres plus radians: more than rounding, and less than any sensor would notice.
_LONGEST_GAP = 3 * SECOND // 2  # Between two samples that differ. In more, a joint can go anywhere and come back.
_SLOW_PERIOD = 3 * SECOND // 4  # Nobody sends a joint that moves this seldom, but a fixed mount may be repeated so.
_PERIODS_HELD = 3  # Such a mount holds for so long beyond its samples: one or two lost messages are ordinary.


class MovingFrame:
    """A frame's latest poses in its parent, oldest first."""

    def __init__(self, parent: str, most_samples: int) -> None:
        self.parent, self._most_samples = parent, most_samples
        self.stamps = array('q')
        self._values = array('d')  # Seven for each stamp.
        self._latest = IDENTITY

    def append(self, stamp: int, pose: Array) -> None:
        self.stamps.append(stamp)
        self._values.frombytes(pose.tobytes())
        self._latest = pose
        if (spare := len(self.stamps) - self._most_samples) * _SPARE > self._most_samples:
            del self.stamps[:spare], self._values[: 7 * spare]

    def pose_at(self, stamp: int) -> Array | None:
        """None outside the samples, since tf2 does not extrapolate either."""
        if stamp == self.stamps[-1]:
            return self._latest
        after = bisect.bisect(self.stamps, stamp)
        return self._interpolated(after, stamp) if 0 < after < len(self.stamps) else None

    def _pose(self, index: int) -> Array:
        return np.frombuffer(self._values[7 * index : 7 * index + 7])

    def _step_to(self, index: int) -> Array:
        return pose_ops.log(pose_ops.between(self._pose(index - 1), self._pose(index)), 6)

    def _interpolated(self, after: int, stamp: int) -> Array:
        start, end = self.stamps[after - 1], self.stamps[after]
        step = self._step_to(after) * (stamp - start) / (end - start)
        return pose_ops.compose(self._pose(after - 1), pose_ops.exp(step))


class NotYet(Dropped):
    """A joint has not reached a stamp. It is worth asking again when `is_over`, for up to LONGEST_WAIT."""

    def __init__(self, joint: 'Joint', stamp: int) -> None:
        super().__init__(
            NO_TRANSFORM,
            f'{joint.name} on /tf is {(stamp - joint.stamps[-1]) / SECOND:.1f} s behind its stamp. Has that transform'
            ' stopped, or is it on another clock? If it never moves, send it on /tf_static.',
        )
        self._joint, self._stamp = joint, stamp

    @property
    def is_over(self) -> bool:
        return not self._joint.is_awaited_at(self._stamp)


class Joint(MovingFrame):
    """A transform on /tf that is part of a sensor's mount. It may never move."""

    def __init__(self, transform: Reading) -> None:
        """Raises Dropped if the pose is unusable, as `add` does."""
        super().__init__(transform.frame_id, _JOINT_SAMPLES_KEPT)
        self.name = f'{transform.frame_id} -> {transform.child}'
        self.rest, self.has_moved = transform.pose(), False  # Its first pose, and whether it has ever left that.
        self._period = 0  # The latest interval.
        self.append(transform.stamp, self.rest)

    def add(self, transform: Reading) -> None:
        stamp, pose, stamps = transform.stamp, transform.pose(), self.stamps
        self.has_moved = self.has_moved or sum(extent_of(pose_ops.between(self.rest, pose))) > _UNMOVED
        if stamp > stamps[-1]:
            self._period = stamp - stamps[-1]
            if self._values[-14:].tobytes() == 2 * pose.tobytes():  # Of a standstill, the two ends are enough.
                stamps[-1] = stamp
            else:
                self.append(stamp, pose)
        elif stamps[-1] - stamp > JITTER:  # Time has gone back, or the latest stamp was a stray.
            kept, self._period = bisect.bisect_left(stamps, stamp), 0
            del stamps[kept:], self._values[7 * kept :]
            self.append(stamp, pose)

    def is_awaited_at(self, stamp: int) -> bool:
        """Whether a further sample may yet give its pose at this stamp."""
        is_beyond = stamp > self.stamps[-1] or (stamp < self.stamps[0] and not self._period)
        return is_beyond and not self._holds_at(stamp)

    def measure_at(self, stamp: int) -> tuple[Array, Array]:
        """Its pose, and the likely error of interpolating that as a right perturbation. Raises Dropped."""
        stamps = self.stamps
        if self._holds_at(stamp):
            return self.rest, np.zeros(6)
        if self.is_awaited_at(stamp):
            raise NotYet(self, stamp)
        after = bisect.bisect_left(stamps, stamp)
        if stamps[after] == stamp:
            return self._pose(after), np.zeros(6)
        if after == 0:
            early = stamps[0] - stamp
            advice = (
                f'{self.name} on /tf is known only from {early / SECOND:.0f} s after the time that it is about. Are'
                " both on one clock? A source's `frame` is followed from the start, and other frames once they are"
                ' named. If it never moves, send it on /tf_static.'
            )
            raise Dropped(NO_TRANSFORM, advice if early > LONGEST_WAIT else '')  # The first few are no fault.
        step, interval = self._step_to(after), stamps[after] - stamps[after - 1]
        if np.abs(step).sum() <= _UNMOVED:
            return self._pose(after), np.zeros(6)
        if interval > _LONGEST_GAP:
            advice = f'{self.name} moved in a gap of {interval / SECOND:.1f} s on /tf. Check its publisher.'
            raise Dropped(NO_TRANSFORM, advice)
        return self._interpolated(after, stamp), self._bow(after, step, (stamp - stamps[after - 1]) / interval)

    def _holds_at(self, stamp: int) -> bool:
        """Whether it is a fixed mount that is repeated slowly, and the stamp is near enough to its samples."""
        reach = _PERIODS_HELD * self._period
        is_slow = not self.has_moved and self._period >= _SLOW_PERIOD
        return is_slow and self.stamps[0] - reach <= stamp <= self.stamps[-1] + reach

    def _bow(self, after: int, step: Array, share: float) -> Array:
        """How far it is from the interpolated pose, if it has accelerated steadily since the step before."""
        if after < 2:
            return step * share * (1 - share)
        earlier, interval = np.diff(self.stamps[after - 2 : after + 1]).tolist()
        change = step - self._step_to(after - 1) * interval / earlier
        return change * share * (1 - share) * interval / (interval + min(earlier, interval))


class TfTree:
    """It keeps only the moving frames that lie above the base."""

    def __init__(self, frames: 'Frames', base: str, odom: str) -> None:
        self._frames, self._base, self._odom = frames, base, odom
        self._moving: dict[str, MovingFrame] = {}
        self._path, self._path_revision = [base], -1  # It holds for this `Frames.revision`, until a parent changes.

    def path(self) -> list[str]:
        """The base and its ancestors, up to `odom_frame` if they lead there."""
        if self._path_revision == self._frames.revision:
            return self._path
        path = [self._base]
        while path[-1] != self._odom and (parent := self._parent(path[-1])) and parent not in path:
            path.append(parent)
        self._path, self._path_revision = path, self._frames.revision
        return path

    def add(self, transform: Reading) -> None:
        """Takes a transform from /tf whose child is on the path. Raises Dropped if its pose is unusable."""
        pose, moving = transform.pose(), self._moving.get(transform.child)
        if moving is None or moving.parent != transform.frame_id or transform.stamp < moving.stamps[-1]:
            moving = self._moving[transform.child] = MovingFrame(transform.frame_id, _SAMPLES_KEPT)
            self._path_revision = -1
        moving.append(transform.stamp, pose)

    def latest_stamp(self, path: list[str]) -> int | None:
        """The latest for which every transform along the path is known. None if they are all static."""
        latest = [self._moving[frame].stamps[-1] for frame in path[:-1] if not self._frames.parent(frame)]
        return min(latest) if latest else None

    def pose_at(self, path: list[str], stamp: int) -> Array | None:
        """The base's pose in the last frame of the path, if that is known at this stamp."""
        pose = IDENTITY
        for frame in path[:-1]:
            parent = self._frames.parent(frame)
            step = self._frames.find(parent, frame).pose if parent else self._moving[frame].pose_at(stamp)
            if step is None:
                return None
            pose = step if pose is IDENTITY else pose_ops.compose(step, pose)
        return pose

    def _parent(self, frame: str) -> str:
        return self._frames.parent(frame) or (self._moving[frame].parent if frame in self._moving else '')
