"""A tree of transforms that can carry covariance: the static ones, and the joints on /tf that lead to sensors."""

from collections import OrderedDict, deque
from collections.abc import Collection, Mapping
from fnmatch import fnmatchcase
from typing import NamedTuple

import numpy as np

from se3_manifold.fusion.config import SensorConfig
from se3_manifold.fusion.exchange import Placement
from se3_manifold.fusion.readings import IDENTITY, Dropped, Estimate, Reading
from se3_manifold.fusion.status import WARNING, Notices
from se3_manifold.fusion.tf_tree import Joint
from se3_manifold.geometry import pose_ops
from se3_manifold.geometry.arrays import Array, sandwich
from se3_manifold.geometry.poses import SE3

_MAX_FRAMES = 10_000  # It bounds memory against a publisher that makes up new names.
_MOST_WANTED = 100  # Chains that are listened to. Beyond that, the one that was asked for longest ago gives way.
_WORLDS = ('odom', 'map', 'earth')  # REP 105's frames, which are not on a robot under any prefix.
_ESTIMATES_KEPT = 2000  # Ten seconds at 200 Hz, for a fix that is so late.


class Transform(NamedTuple):
    """The pose of one frame in another."""

    pose: Array
    covariance: Array  # Of a right perturbation.
    uncertain_frame: str  # The last frame on the way whose mount has a stddev, or ''.


# base_T_frame, and the mounts whose estimate in the graph would correct that, the nearest first.
Mounting = tuple[Transform, tuple[Placement, ...]]


class _Step(NamedTuple):
    """One transform on the way between two frames."""

    child: str
    is_upwards: bool
    joint: Joint | None  # None if it is static.


class Frames:
    """The transforms of `sensors`, of /tf_static and of /tf. Of those for one frame, the first in that order wins.

    `names`, `parent`, `connected`, `find` and `revision` are about the static ones alone. A transform on /tf is taken
    in, as a joint, only if it is one of `wanted_children`.
    """

    def __init__(
        self, sensors: Mapping[str, SensorConfig], base: str, worlds: Collection[str] = (), tags: Collection[str] = ()
    ) -> None:
        """No joint leads to or from one of the `worlds`, nor to a frame that matches one of the patterns in `tags`."""
        self._base, self._worlds, self._tags = base, {*worlds, *_WORLDS} - {base}, tags
        self._stddev = {name: np.array(sensor.stddev) for name, sensor in sensors.items() if any(sensor.stddev)}
        self.configured = {
            name: (sensor.parent or base, SE3.from_ypr([*sensor.xyz, *reversed(sensor.rpy or (0, 0, 0))])._values)
            for name, sensor in sensors.items()
            if sensor.xyz
        }
        self._parents = dict(self.configured)
        self._cache: dict[tuple[str, str], Transform] = {}
        self.revision = 0  # Counts the changes.

        self._joints: dict[str, Joint] = {}  # By child frame.
        self._wanted: OrderedDict[tuple[str, str], None] = OrderedDict()  # Pairs that no static transforms join.
        self._fixed: dict[tuple[str, str], Transform] = {}  # The results of `find_fixed` that rest on joints.
        self.wanted_children: frozenset[str] = frozenset()  # Empty unless /tf is needed. A change replaces it.
        self.joint_revision = 0  # Counts the joints that have been found.
        # Where the base was of late, kept once a joint has moved. It turns the lever arm of a fix of the position.
        self.estimates: deque[Estimate] = deque(maxlen=_ESTIMATES_KEPT)
        self.has_moved = False

    # Static transforms.

    def add_all(self, transforms: list[Reading], notices: Notices) -> bool:
        """Takes in static transforms, merged by child frame. True if anything changed."""
        changed = False
        for transform in transforms:
            try:
                changed |= self._add(transform)
            except Dropped as why:
                notices.note('/tf_static', why.reason, WARNING, f'ignored a transform. {why.advice}')
        if changed:
            self._review_joints()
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
            steps = self._steps(self._ancestors(target), self._ancestors(source))
            if steps is None:
                raise Dropped(
                    'unknown_frame',
                    f'There is no static transform between {target!r} and {source[:100]!r}. Publish it on /tf_static, '
                    'give it under `sensors`, or set `frame`.',
                )
            found = self._walk(steps)
            if target != source or len(self._cache) < _MAX_FRAMES:
                self._cache[target, source] = found
        return found

    def _ancestors(self, frame: str) -> list[str]:
        chain = [frame]
        while chain[-1] in self._parents:
            chain.append(self._parents[chain[-1]][0])
        return chain

    # Joints.

    def want(self, frame: str, seen_from: str = '') -> None:
        """Has the joints to this frame listened to, unless static transforms lead there. By default from the base."""
        self._want(seen_from or self._base, frame)

    def add_joint(self, transform: Reading) -> None:
        """Takes a transform from /tf, unless it is no part of a wanted mount. Raises Dropped if it is unusable."""
        parent, child = transform.frame_id, transform.child
        joint = self._joints.get(child)
        if joint and joint.parent == parent:
            had_moved = joint.has_moved
            joint.add(transform)
            if joint.has_moved and not had_moved:
                self._fixed, self.has_moved = {}, True
        elif child in self.wanted_children and self._may_be_joint(parent, child):
            self._joints[child] = Joint(transform)
            self._joints[child].has_moved = joint is not None  # It has been handed to another parent.
            self.has_moved |= joint is not None
            self.joint_revision += 1
            self._review_joints()

    def chain(self, frame: str) -> list[str]:
        """The frame and its ancestors, by static transforms and joints."""
        chain = self._ancestors(frame)
        while (joint := self._joints.get(chain[-1])) and (above := self._ancestors(joint.parent))[-1] not in chain:
            chain += above
        return chain

    def carries(self, frame: str) -> bool:
        """Whether the frame is fixed to the base, or hangs by joints from one that is."""
        return self._ancestors(self._base)[-1] in self.chain(frame)

    def find_at(self, target: str, source: str, stamp: int) -> Transform:
        """As `find`, also through joints. Raises Dropped, which is a NotYet if the stamp is still to come."""
        if self._are_static(target, source):
            return self.find(target, source)
        return self._walk(self._steps_with_joints(target, source), stamp)

    def find_fixed(self, target: str, source: str) -> Transform:
        """As `find`, also through joints that have never moved. It gives one object for as long as nothing changes."""
        if found := self._cache.get((target, source)) or self._fixed.get((target, source)):
            return found
        if moved := self.first_moved(target, source):
            raise Dropped(
                'moving_mount',
                f'Its frame {source!r} has moved on the robot, by {self._joints[moved].name} on /tf. An odometry or an'
                ' IMU needs a fixed mount. If that is only noise, give the mount under `sensors`.',
            )
        found = self.find_at_rest(target, source)
        if not self._are_static(target, source):
            self._fixed[target, source] = found
        return found

    def find_at_rest(self, target: str, source: str) -> Transform:
        """As `find`, also through joints, each as it was first heard."""
        if self._are_static(target, source):
            return self.find(target, source)
        return self._walk(self._steps_with_joints(target, source))

    def first_moved(self, target: str, source: str) -> str:
        """The child frame of the first joint on the way that has ever moved, or ''. Raises Dropped without a way."""
        steps = [] if self._are_static(target, source) else self._steps_with_joints(target, source)
        return next((step.child for step in steps if step.joint and step.joint.has_moved), '')

    def interpolation_error(self, child: str, stamp: int) -> Array:
        """Of the joint that leads to this frame, as `Joint.measure_at` gives it."""
        return self._joints[child].measure_at(stamp)[1]

    def _are_static(self, target: str, source: str) -> bool:
        return (target, source) in self._cache or self.connected(target, source)

    def _is_world(self, frame: str) -> bool:
        return frame in self._worlds or (frame != self._base and frame.rpartition('/')[2] in _WORLDS)

    def _may_be_joint(self, parent: str, child: str) -> bool:
        if not parent or self._is_world(parent) or child in self.chain(parent):
            return False
        return child not in self.chain(self._base) or not any(self.connected(parent, one) for one in self._worlds)

    def _want(self, target: str, source: str) -> None:
        if (target, source) in self._wanted:
            self._wanted.move_to_end((target, source))
        elif not self.connected(target, source):
            self._wanted[target, source] = None
            if len(self._wanted) > _MOST_WANTED:
                self._wanted.popitem(last=False)
            self._review_joints()

    def _review_joints(self) -> None:
        """Finds which transforms on /tf lead to the wanted frames, or may yet do so, and forgets the others."""
        children: set[str] = set()
        for target, source in self._wanted:
            up, down = self.chain(target), self.chain(source)
            children |= {*up} ^ {*down}
        children = {
            child
            for child in children - self._parents.keys()
            if child and not self._is_world(child) and not any(fnmatchcase(child, tag) for tag in self._tags)
        }
        self._joints, self._fixed = {child: joint for child, joint in self._joints.items() if child in children}, {}
        if children != self.wanted_children:
            self.wanted_children = frozenset(children)

    # The way between two frames.

    def _steps(self, up: list[str], down: list[str]) -> list[_Step] | None:
        """From the first frame of one chain to that of the other. None if the two do not meet."""
        if up[-1] != down[-1]:
            return None
        shared = len(set(up) & set(down))
        steps = [(frame, True) for frame in up[:-shared]] + [(frame, False) for frame in reversed(down[:-shared])]
        return [_Step(frame, is_upwards, self._joints.get(frame)) for frame, is_upwards in steps]

    def _steps_with_joints(self, target: str, source: str) -> list[_Step]:
        """What moves above the base is the robot's own motion, whatever its frames are called."""
        self._want(target, source)
        steps, above_base = self._steps(self.chain(target), self.chain(source)), self.chain(self._base)
        if steps is None or any(step.joint and step.joint.has_moved and step.child in above_base for step in steps):
            raise Dropped(
                'unknown_frame',
                f'There is no transform between {target!r} and {source[:100]!r} that is static or a mount on the robot.'
                ' Publish it on /tf_static or /tf, give it under `sensors`, or set `frame`.',
            )
        return steps

    def _walk(self, steps: list[_Step], stamp: int | None = None) -> Transform:
        """Without a stamp, the joints are at rest."""
        pose, covariance, uncertain = IDENTITY, np.zeros((6, 6)), ''
        for frame, upwards, joint in steps:
            step, noise = joint.rest if joint else self._parents[frame][1], np.zeros((6, 6))
            if joint and stamp is not None:
                step, error = joint.measure_at(stamp)
                noise = np.outer(error, error)
            if frame in self._stddev:
                noise += sandwich(pose_ops.to_fixed_axes(step, 6).T, np.diag(self._stddev[frame] ** 2))
                uncertain = frame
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
