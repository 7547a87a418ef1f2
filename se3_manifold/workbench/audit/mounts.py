"""Where the bag's frames sit on the robot, and the entries under `sensors` that the node needs beside /tf_static."""

import numpy as np

from se3_manifold.fusion.config import SensorConfig
from se3_manifold.fusion.frames import Frames
from se3_manifold.fusion.readings import NO_COVARIANCE, Reading
from se3_manifold.fusion.roles import ODOMETRY_MSG, TF_MSG
from se3_manifold.fusion.status import Notices
from se3_manifold.geometry.arrays import Array
from se3_manifold.geometry.poses import SE3
from se3_manifold.workbench.survey import Stream, Survey

AT_BASE = SE3.identity()
OPTICAL = SE3.from_ypr([0, 0, 0, -np.pi / 2, 0, -np.pi / 2])  # A camera that looks ahead: z forward, x right, y down.
UPSIDE_DOWN = SE3.from_ypr([0, 0, 0, 0, 0, np.pi])
_FEWEST_MESSAGES = 3  # Fewer do not show that a transform never changes.
_MOST_FRAMES = 200  # It bounds the time of a search among them.
_CURRENT = 10.0  # Seconds. A transform whose stamps end further from the others' has stopped, or is on another clock.


class Mounts:
    """The static frames, those that never change on /tf, and those whose place had to be assumed."""

    def __init__(self, found: Survey) -> None:
        self.frames = Frames({}, '')
        self.frames.add_all(found.static, Notices())
        self._entries: dict[str, tuple[str, SE3, str]] = {}  # By frame: its parent, its pose there, and a note.
        self.moving: list[Stream] = []
        self.unchanging: list[Reading] = []  # Those of the entries that the node can follow on /tf itself.
        self.tf_topic = found.tf_topic
        topics = [one for one in found.streams if one.kind != TF_MSG] or found.streams
        end = float(np.median([one.times[-1] for one in topics])) if topics else 0.0
        # The transform of a parked robot never changes either, and only its name can tell it from a mount.
        odometry_frames = {one.frame_id for one in found.streams if one.kind == ODOMETRY_MSG}
        for one in (one for one in found.streams if one.kind == TF_MSG):
            may_be_odometry = one.frame_id in odometry_frames or 'odom' in one.frame_id + one.child
            if one.pose_moves or one.count < _FEWEST_MESSAGES or may_be_odometry or self.frames.parent(one.child):
                self.moving.append(one)
            else:
                note = f'It never changes on {one.topic}, where the node cannot follow it, so it is copied here.'
                self.add(one.frame_id, one.child, one.trace.poses[0], note)
                if one.topic == found.tf_topic and one.period and abs(one.times[-1] - end) < _CURRENT:
                    self.unchanging.append(one.sample[0].reading)

    def add(self, parent: str, child: str, pose: SE3, note: str) -> None:
        reading = Reading(0, parent, child, tuple(pose.as_quat_xyzw()), NO_COVARIANCE, NO_COVARIANCE)
        if self.frames.add_all([reading], Notices()):
            self._entries[child] = parent, pose, note

    def assume(self, base: str, frame: str, pose: SE3 = AT_BASE, is_of_frame: bool = False) -> None:
        """Hangs a frame from the base, by the root of its own static tree, unless the two are joined already.

        `pose` is that of the root. With `is_of_frame`, and for an optical frame, it is the frame's own.
        """
        if not self.frames.connected(base, frame):
            top = self.chain(frame)[-1]
            note = (
                f'WARNING: no transform from {base} to {frame!r}, so it is taken to be at the base. Put its mount here,'
                ' or add a `stddev` as wide as your doubt and run `calibrate`. If the robot sends the mount on'
                ' /tf_static, delete this entry, which would override that.'
            )
            self.add(
                base,
                top,
                pose @ SE3._of(self.frames.find(frame, top).pose) if is_of_frame or pose is OPTICAL else pose,
                note,
            )

    def chain(self, frame: str) -> list[str]:
        """The frame and its ancestors."""
        chain = [frame]
        while parent := self.frames.parent(chain[-1]):
            chain.append(parent)
        return chain

    def around(self, frame: str) -> dict[str, Array]:
        """The poses in this frame of all that are fixed to it, itself first."""
        names = dict.fromkeys([frame, self.chain(frame)[-1], *self.frames.names()])
        fixed = [name for name in names if self.frames.connected(frame, name)][:_MOST_FRAMES]
        return {name: self.frames.find(frame, name).pose for name in fixed}

    def joints_between(self, base: str, frame: str) -> list[Stream]:
        """The moving transforms by which a frame hangs from the robot, if it does, from the frame upwards."""
        by_child, joints = {one.child: one for one in self.moving}, []
        while not self.frames.connected(base, frame):
            if (joint := by_child.pop(self.chain(frame)[-1], None)) is None:
                return []
            joints.append(joint)
            frame = joint.frame_id
        return joints

    def steadied(self, base: str, stream: Stream) -> Stream:
        """A stream in a frame that moves on the robot, as a frame that is fixed there would have seen it."""
        for joint in self.joints_between(base, stream.frame_id):
            if stream.sample:
                stream = stream.seen_from_parent(joint, self.frames.find(joint.child, stream.frame_id).pose)
        return stream

    def is_on_tf(self, base: str, frame: str) -> bool:
        """Whether the node needs /tf for this frame's mount."""
        return bool(self.joints_between(base, frame) or self._followed(base) & {*self.chain(frame)})

    def is_known(self, frame: str) -> bool:
        """Whether it is assumed nowhere between here and its root."""
        return not any(self._entries[one][2].startswith('WARNING') for one in self.chain(frame) if one in self._entries)

    def sensors(self, base: str, used: list[str]) -> dict[str, tuple[SensorConfig, str]]:
        """The entries that join these frames to the base, each with its note.

        A mount that the node can follow on /tf gets none: it may be a joint that merely stood still in this bag.
        """
        used = [*used, *(joint.frame_id for frame in used for joint in self.joints_between(base, frame))]
        needed = {name for frame in used for name in {*self.chain(frame)} ^ {*self.chain(base)}} - self._followed(base)
        sensors = {}
        for name in sorted(needed & self._entries.keys()):
            parent, pose, note = self._entries[name]
            x, y, z, yaw, pitch, roll = (round(value, 6) + 0.0 for value in pose.as_ypr().tolist())
            sensors[name] = SensorConfig(parent, (x, y, z), (roll, pitch, yaw)), note
        return sensors

    def _followed(self, base: str) -> set[str]:
        """One above the base cannot be a joint, and the transforms that the node publishes need it at every stamp."""
        return {one.child for one in self.unchanging} - {*self.chain(base)}
