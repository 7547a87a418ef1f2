"""Notices another node that publishes map → odom, which would make the robot's pose flicker in TF."""

from typing import Any

from rclpy.node import Node
from rclpy.qos import QoSProfile, ReliabilityPolicy
from tf2_msgs.msg import TFMessage

from se3_manifold.fusion.config import FusionConfig
from se3_manifold.fusion.status import WARNING, Notices
from se3_manifold.io.messages import nanoseconds_of
from se3_manifold.ros.outputs import Outputs

_LISTEN_EVERY = 10  # Seconds. Decoding all of /tf in Python is costly, so it is heard for one second in so many.
_DEPTH = 100  # Messages, as for tf2's own listener.


class SecondPublisherWatch:
    """Samples /tf while others publish there, and compares what it hears with what this node has sent."""

    def __init__(self, node: Node, config: FusionConfig, outputs: Outputs, notices: Notices) -> None:
        self._node, self._config, self._outputs, self._notices = node, config, outputs, notices
        self._subscription: Any = None
        self._heard: set[tuple[int, float]] = set()  # As `Outputs.sent`.
        self._seconds_to_wait = 0

    def tick(self) -> None:
        """Call it once a second."""
        if self._subscription is not None:
            self._stop_listening()
        self._seconds_to_wait -= 1
        if self._config.publish_tf and self._seconds_to_wait <= 0 and self._others_publish():
            self._seconds_to_wait = _LISTEN_EVERY
            qos = QoSProfile(depth=_DEPTH, reliability=ReliabilityPolicy.BEST_EFFORT)
            self._subscription = self._node.create_subscription(TFMessage, '/tf', self._on_tf, qos)

    def _others_publish(self) -> bool:
        return self._outputs.tf is not None and self._node.count_publishers(self._outputs.tf.topic_name) > 1

    def _stop_listening(self) -> None:
        self._node.destroy_subscription(self._subscription)
        self._subscription = None
        if self._heard.difference(self._outputs.sent):
            text = (
                f'a second publisher sends {self._config.map_frame} -> {self._config.odom_frame}. Turn it off (AMCL:'
                ' tf_broadcast: false), or set publish_tf: false.'
            )
            self._notices.note('/tf', 'second_publisher', WARNING, text)
        self._heard.clear()

    def _on_tf(self, message: Any) -> None:
        for one in message.transforms:
            if one.child_frame_id.lstrip('/') == self._config.odom_frame:
                self._heard.add((nanoseconds_of(one.header.stamp), one.transform.translation.x))
