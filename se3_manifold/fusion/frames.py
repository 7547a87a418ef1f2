"""A tree of static transforms that can carry covariance."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from se3_manifold.fusion.config import SensorConfig
from se3_manifold.fusion.readings import IDENTITY, Dropped, Reading
from se3_manifold.fusion.status import WARNING, Notices
from se3_manifold.geometry import pose_ops
from se3_manifold.geometry.arrays import Array, sandwich
from se3_manifold.geometry.poses import SE3

_MAX_FRAMES = 10_000  # It bounds memory against a publisher that makes up new names.


class Transform(NamedTuple):
    """The pose of one static frame in another."""

    pose: Array
    covariance: Array  # Of a right perturbation.
    uncertain_frame: str  # The last frame on the way whose mount has a stddev, or ''.


class Frames:
    """The static transforms: those of `sensors`, and those heard on /tf_static. The configured ones win."""

    def __init__(self, sensors: Mapping[str, SensorConfig], base: str) -> None:
        self._stddev = {name: np.array(sensor.stddev) for name, sensor in sensors.items() if any(sensor.stddev)}
        self.configured = {
            name: (sensor.parent or base, SE3.from_ypr([*sensor.xyz, *reversed(sensor.rpy or (0, 0, 0))])._values)
            for name, sensor in sensors.items()
            if sensor.xyz
        }
        self._parents = dict(self.configured)
        self._cache: dict[tuple[str, str], Transform] = {}
        self.revision = 0  # Counts the changes.

    def add_all(self, transforms: list[Reading], notices: Notices) -> bool:
        """Takes in static transforms, merged by child frame. True if anything changed."""
        changed = False
        for transform in transforms:
            try:
                changed |= self._add(transform)
            except Dropped as why:
                notices.note('/tf_static', why.reason, WARNING, f'ignored a transform. {why.advice}')
        return changed

    def _add(self, transform: Reading) -> bool:
        parent, child, pose = transform.frame_id, transform.child, transform.pose()
        if not parent or not child or child in self._ancestors(parent):
            raise Dropped('bad_transform', f'{parent!r} -> {child!r} has an empty frame or closes a loop.')
        known = self._parents.get(child)
        if child in self.configured or (known and known[0] == parent and np.array_equal(known[1], pose)):
            return False
        if not known and len(self._parents) >= _MAX_FRAMES:
            raise Dropped('bad_transform', f'There are more than {_MAX_FRAMES} static frames.')
        self._parents[child] = (parent, pose)
        self._cache, self.revision = {}, self.revision + 1
        return True

    def names(self) -> list[str]:
        return list(self._parents)

    def parent(self, frame: str) -> str:
        return self._parents[frame][0] if frame in self._parents else ''

    def connected(self, target: str, source: str) -> bool:
        return self._ancestors(target)[-1] == self._ancestors(source)[-1]

    def find(self, target: str, source: str) -> Transform:
        """target_T_source, walking the tree either way."""
        found = self._cache.get((target, source))
        if found is None:
            found = self._walk(target, source)
            if target != source or len(self._cache) < _MAX_FRAMES:
                self._cache[target, source] = found
        return found

    def _ancestors(self, frame: str) -> list[str]:
        chain = [frame]
        while chain[-1] in self._parents:
            chain.append(self._parents[chain[-1]][0])
        return chain

    def _walk(self, target: str, source: str) -> Transform:
        up, down = self._ancestors(target), self._ancestors(source)
        if up[-1] != down[-1]:
            raise Dropped(
                'unknown_frame',
                f'There is no static transform between {target!r} and {source[:100]!r}. Publish it on /tf_static, '
                'give it under `sensors`, or set `frame`.',
            )
        shared = len(set(up) & set(down))
        steps = [(frame, True) for frame in up[:-shared]] + [(frame, False) for frame in reversed(down[:-shared])]
        pose, covariance, uncertain = IDENTITY, np.zeros((6, 6)), ''
        for frame, upwards in steps:
            step, noise = self._parents[frame][1], np.zeros((6, 6))
            if frame in self._stddev:
                noise, uncertain = sandwich(pose_ops.to_fixed_axes(step, 6).T, np.diag(self._stddev[frame] ** 2)), frame
            if upwards:
                step, noise = pose_ops.inverse(step), sandwich(pose_ops.adjoint(step, 6), noise)
            pose, covariance = pose_ops.compose_uncertain(pose, covariance, step, noise)
        return Transform(pose, covariance, uncertain)


def carry(before: Transform | None, pose: Array, covariance: Array, after: Transform) -> tuple[Array, Array]:
    """before @ pose @ after, with 36 covariances in ROS's convention, in and out."""
    axes = pose_ops.to_fixed_axes(pose, 6)
    pose, local = pose_ops.compose_uncertain(
        pose, axes.T @ covariance.reshape(6, 6) @ axes, after.pose, after.covariance
    )
    if before is not None:
        pose, local = pose_ops.compose_uncertain(before.pose, before.covariance, pose, local)
    return pose, sandwich(pose_ops.to_fixed_axes(pose, 6), local).ravel()
