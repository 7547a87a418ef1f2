"""Re-expresses a pose and its covariance in another frame, on either side."""

import time
from collections import deque
from functools import partial
from typing import NamedTuple

from rclpy.node import Node

from se3_manifold.fusion.config import TransformerConfig
from se3_manifold.fusion.exchange import QUEUE_LIMIT
from se3_manifold.fusion.frames import Frames
from se3_manifold.fusion.readings import Dropped, Reading
from se3_manifold.fusion.roles import ODOMETRY_MSG, POSE_MSG
from se3_manifold.fusion.status import WARNING, Notices
from se3_manifold.fusion.tf_tree import LONGEST_WAIT, NotYet
from se3_manifold.fusion.transformer import Transformed, transformed
from se3_manifold.geometry import pose_ops
from se3_manifold.io import cdr
from se3_manifold.ros.inputs import Input, message_class
from se3_manifold.ros.joints import Joints
from se3_manifold.ros.log import Log
from se3_manifold.ros.outputs import moved_twist
from se3_manifold.ros.static_frames import StaticFrames
from se3_manifold.ros.tf_listener import TfListener
from se3_manifold.ros.timing import TICK, every

_DEPTH = 400  # Messages: two seconds at 200 Hz, for a subscriber that is held up.


class _Unanswered(NamedTuple):
    """A message that has come."""

    reading: Reading
    arrival: int  # Nanoseconds on the steady clock.


class PoseTransformerNode:
    """Answers each message on `in` with one on `out`, in the order in which they came."""

    def __init__(self, node: Node, config: TransformerConfig) -> None:
        self._config, self._frames, self._notices = config, Frames(config.sensors, 'base_link'), Notices()
        self._unplaced: _Unanswered | None = None  # The newest message, if its frame is unknown so far.
        self._waiting: deque[_Unanswered] = deque()  # The first waits for /tf to reach its stamp.
        self._joints_tried = 0  # `Frames.joint_revision` when `_unplaced` was last tried.
        self._publisher = node.create_publisher(message_class(config.message), 'out', _DEPTH)
        self._static = StaticFrames(node, self._frames, self._notices, self._on_static)
        listener = TfListener(node, on_wake=lambda: self._joints.catch_up())
        self._joints = Joints(listener, self._static, self._frames, self._notices, self._on_joints)
        on_lost = partial(self._notices.note_drop, 'in')
        self._input = Input(node, 'in', config.message, self._on_message, on_lost, wants_history=True)
        self._log = Log(node.get_logger(), self._notices)
        every(node, TICK, self._tick)

    def _on_static(self, transforms: list[Reading]) -> None:
        self._frames.add_all(transforms, self._notices)
        self._retry_unplaced()

    def _on_joints(self) -> None:
        if self._joints_tried != self._frames.joint_revision:
            self._joints_tried = self._frames.joint_revision
            self._retry_unplaced()
            if self._unplaced is None:  # It was no fault: /tf is not followed until a message needs it.
                self._notices.by_key.pop(('in', 'unknown_frame'), None)
        self._answer_waiting()

    def _retry_unplaced(self) -> None:
        if self._unplaced is not None:
            self._waiting.appendleft(self._unplaced._replace(arrival=time.monotonic_ns()))
            self._unplaced = None
        self._answer_waiting()

    def _on_message(self, data: bytes) -> None:
        try:
            self._waiting.append(_Unanswered(cdr.readings(self._config.message, data)[0], time.monotonic_ns()))
        except Dropped as why:
            self._notices.note_drop('in', why)
        self._answer_waiting()
        self._joints.catch_up()

    def _answer_waiting(self) -> None:
        while self._waiting:
            first = self._waiting[0]
            try:
                answer = transformed(self._config, self._frames, first.reading)
            except Dropped as why:
                may_wait = time.monotonic_ns() - first.arrival < LONGEST_WAIT and len(self._waiting) <= QUEUE_LIMIT
                if isinstance(why, NotYet) and may_wait:
                    return
                if why.advice:
                    self._notices.note_drop('in', why)
                if why.reason == 'unknown_frame':
                    self._unplaced = first
            else:
                self._unplaced = None
                self._publish(first.reading, answer)
            self._waiting.popleft()

    def _publish(self, asked: Reading, answer: Transformed) -> None:
        kind, result = self._config.message, answer.reading
        frames, numbers = [result.frame_id], [result.pose()]
        if kind != POSE_MSG:
            numbers.append(result.covariance)
        if kind == ODOMETRY_MSG:
            frames.append(result.child)
            numbers += moved_twist(asked, pose_ops.inverse(answer.child_T_target), answer.velocity)
        self._publisher.publish(cdr.stamped(result.stamp, tuple(frames), *numbers))

    def _tick(self) -> None:
        self._static.tick()
        self._joints.catch_up()
        self._answer_waiting()
        self._input.catch_up()
        self._input.follow_publishers()
        if self._input.other_type:
            text = (
                f'wrong message type: it carries {self._input.other_type}, not {self._config.message}. Set `message`.'
            )
            self._notices.note(self._input.topic, 'wrong_type', WARNING, text)
        self._log.flush()

    def close(self) -> None:
        self._log.flush()
