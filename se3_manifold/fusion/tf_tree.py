"""The frames from the base up to `odom_frame`, as /tf and /tf_static join them."""

import bisect
from collections import deque
from typing import NamedTuple

from se3_manifold.fusion.frames import Frames
from se3_manifold.fusion.readings import IDENTITY, Reading
from se3_manifold.geometry import pose_ops
from se3_manifold.geometry.arrays import Array

_SAMPLES_KEPT = 1000  # Of one moving frame: a second at 1 kHz, for odometry that is that much later than /tf.


class _Moving(NamedTuple):
    """A frame's latest poses in its parent, oldest first."""

    parent: str
    stamps: deque[int]
    poses: deque[Array]

    def pose_at(self, stamp: int) -> Array | None:
        """None outside the samples, since tf2 does not extrapolate either."""
        if stamp == self.stamps[-1]:
            return self.poses[-1]
        after = bisect.bisect(self.stamps, stamp)
        if not 0 < after < len(self.stamps):
            return None
        start, before = self.stamps[after - 1], self.poses[after - 1]
        step = pose_ops.log(pose_ops.between(before, self.poses[after]), 6)
        return pose_ops.compose(before, pose_ops.exp(step * (stamp - start) / (self.stamps[after] - start)))


class TfTree:
    """It keeps only the moving frames that lie above the base."""

    def __init__(self, frames: Frames, base: str, odom: str) -> None:
        self._frames, self._base, self._odom = frames, base, odom
        self._moving: dict[str, _Moving] = {}

    def path(self) -> list[str]:
        """The base and its ancestors, up to `odom_frame` if they lead there."""
        path = [self._base]
        while path[-1] != self._odom and (parent := self._parent(path[-1])) and parent not in path:
            path.append(parent)
        return path

    def add(self, transform: Reading) -> None:
        """Takes a transform from /tf whose child is on the path. Raises Dropped if its pose is unusable."""
        pose, moving = transform.pose(), self._moving.get(transform.child)
        if moving is None or moving.parent != transform.frame_id or transform.stamp < moving.stamps[-1]:
            moving = _Moving(transform.frame_id, deque(maxlen=_SAMPLES_KEPT), deque(maxlen=_SAMPLES_KEPT))
            self._moving[transform.child] = moving
        moving.stamps.append(transform.stamp)
        moving.poses.append(pose)

    def latest_stamp(self, path: list[str]) -> int | None:
        """The latest for which every transform along the path is known. None if they are all static."""
        return min(
            (self._moving[frame].stamps[-1] for frame in path[:-1] if not self._frames.parent(frame)), default=None
        )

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
