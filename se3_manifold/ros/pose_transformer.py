"""Re-expresses a pose and its covariance in another frame, on either side."""

from functools import partial
from typing import Any

from rclpy.node import Node

from se3_manifold.fusion.config import TransformerConfig
from se3_manifold.fusion.frames import Frames
from se3_manifold.fusion.readings import Dropped, Reading
from se3_manifold.fusion.roles import ODOMETRY_MSG, POSE_MSG
from se3_manifold.fusion.status import WARNING, Notices
from se3_manifold.fusion.transformer import transformed
from se3_manifold.geometry import pose_ops
from se3_manifold.io.messages import readings_of, set_pose
from se3_manifold.ros.inputs import Input, message_class
from se3_manifold.ros.log import Log
from se3_manifold.ros.outputs import moved_twist, set_pose_with_covariance
from se3_manifold.ros.static_frames import StaticFrames
from se3_manifold.ros.timing import TICK, every

_DEPTH = 400  # Messages: two seconds at 200 Hz, for a subscriber that is held up.


class PoseTransformerNode:
    """Answers each message on `in` with one on `out`."""

    def __init__(self, node: Node, config: TransformerConfig) -> None:
        self._config, self._frames, self._notices = config, Frames(config.sensors, 'base_link'), Notices()
        self._unplaced: Any = None  # The newest message, if its frame is unknown: /tf_static may come after it.
        self._publisher = node.create_publisher(message_class(config.message), 'out', _DEPTH)
        self._static = StaticFrames(node, self._frames, self._notices, self._on_static)
        on_lost = partial(self._notices.note_drop, 'in')
        self._input = Input(node, 'in', config.message, self._on_message, on_lost, wants_history=True)
        self._log = Log(node.get_logger(), self._notices)
        every(node, TICK, self._tick)

    def _on_static(self, transforms: list[Reading]) -> None:
        self._frames.add_all(transforms, self._notices)
        if self._unplaced is not None:
            self._on_message(self._unplaced)

    def _on_message(self, message: Any) -> None:
        kind = self._config.message
        reading = readings_of(kind, message)[0]
        try:
            result, child_T_target = transformed(self._config, self._frames, reading)
        except Dropped as why:
            self._notices.note_drop('in', why)
            if why.reason == 'unknown_frame':
                self._unplaced = message
            return
        self._unplaced = None
        message.header.frame_id = result.frame_id
        if kind == POSE_MSG:
            set_pose(message.pose.position, message.pose.orientation, result.pose())
        else:
            set_pose_with_covariance(message, result.stamp, result.pose(), result.covariance)
        if kind == ODOMETRY_MSG:
            message.child_frame_id, message.twist = result.child, moved_twist(reading, pose_ops.inverse(child_T_target))
        self._publisher.publish(message)

    def _tick(self) -> None:
        self._static.tick()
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
