"""Re-expresses a pose and its covariance in another frame, on either side."""

from typing import Any

from rclpy.node import Node

from se3_manifold.fusion.config import ODOMETRY, POSE, TF, TransformerConfig
from se3_manifold.fusion.frames import Frames
from se3_manifold.fusion.readings import Dropped
from se3_manifold.fusion.status import WARNING, Notices
from se3_manifold.fusion.transformer import transformed
from se3_manifold.geometry import pose_ops
from se3_manifold.io.messages import readings_of, set_pose
from se3_manifold.ros.links import TYPES, Input, Log, StaticFrames, every
from se3_manifold.ros.outputs import moved_twist, set_pose_with_covariance


class PoseTransformerNode:
    def __init__(self, node: Node, config: TransformerConfig) -> None:
        self._config, self._frames, self._notices = config, Frames(config.sensors, 'base_link'), Notices()
        self._unplaced: Any = None  # The newest message, if its frame is unknown: /tf_static may come after it.
        self._publisher = node.create_publisher(TYPES[config.message], 'out', 400)
        self._static = StaticFrames(node, self._frames, self._on_static)
        self._input = Input(node, 'in', config.message, self._on_message, history=True)
        self._log = Log(node.get_logger(), self._notices)
        every(node, 0.2, self._tick)

    def _on_static(self, message: Any) -> None:
        self._frames.add_all(readings_of(TF, message), self._notices)
        if self._unplaced is not None:
            self._on_message(self._unplaced)

    def _on_message(self, message: Any) -> None:
        kind = self._config.message
        reading = readings_of(kind, message)[0]
        try:
            result, child_T_target = transformed(self._config, self._frames, reading)
        except Dropped as why:
            self._notices.note('in', why.reason, WARNING, f'dropped a message ({why.reason}). {why.advice}')
            if why.reason == 'unknown_frame':
                self._unplaced = message
            return
        self._unplaced = None
        message.header.frame_id = result.frame_id
        if kind == POSE:
            set_pose(message.pose.position, message.pose.orientation, result.pose())
        else:
            set_pose_with_covariance(message, result.stamp, result.pose(), result.covariance)
        if kind == ODOMETRY:
            message.child_frame_id, message.twist = result.child, moved_twist(reading, pose_ops.inverse(child_T_target))
        self._publisher.publish(message)

    def _tick(self) -> None:
        self._static.follow()
        self._input.follow()
        if self._input.other_type:
            text = (
                f'wrong message type: it carries {self._input.other_type}, not {self._config.message}. Set `message`.'
            )
            self._notices.note(self._input.topic, 'wrong_type', WARNING, text)
        self._log.flush()

    def close(self) -> None:
        self._log.flush()
