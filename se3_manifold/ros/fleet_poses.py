"""`fleet/pose` and `fleet/peers/<name>/pose`."""

import time
from collections.abc import Mapping
from typing import Any

from geometry_msgs.msg import PoseWithCovarianceStamped
from rclpy.node import Node

from se3_manifold.fusion.config import is_robot_name
from se3_manifold.fusion.fleet_status import FLEET_FRAME, RobotPose
from se3_manifold.fusion.front.frontend import Frontend
from se3_manifold.fusion.readings import Estimate
from se3_manifold.fusion.status import WARNING, Notices
from se3_manifold.io.cdr import stamped
from se3_manifold.ros.fleet_topic import FLEET
from se3_manifold.ros.inputs import latched
from se3_manifold.ros.outputs import POSE_DEPTH

_MOST_PEERS = 64  # That have a topic. Each node of the fleet has to discover and remember each of them.
_REPEAT_AFTER = 1.0  # Seconds, for a late subscriber that does not ask for latched messages.


def _message(robot: RobotPose) -> bytes:
    return stamped(robot.stamp, (FLEET_FRAME,), robot.pose, robot.covariance)


class OwnPose:
    """This robot in the fleet's frame, at each fused pose while someone listens."""

    def __init__(self, node: Node, front: Frontend) -> None:
        self._front = front
        self._publisher = node.create_publisher(PoseWithCovarianceStamped, 'fleet/pose', POSE_DEPTH)

    def publish(self, estimate: Estimate) -> None:
        if self._publisher.get_subscription_count() and (robot := self._front.fleet_pose(estimate)):
            self._publisher.publish(_message(robot))


class PeerPoses:
    """A latched topic for each merged peer. It goes when a merge is undone, and takes its last pose with it."""

    def __init__(self, node: Node, notices: Notices) -> None:
        self._node, self._notices = node, notices
        self._publishers: dict[str, Any] = {}
        self._peers: Mapping[str, RobotPose] = {}
        self._sent_at = 0.0

    def update(self, peers: Mapping[str, RobotPose]) -> None:
        for name in self._publishers.keys() - peers.keys():
            self._node.destroy_publisher(self._publishers.pop(name))
        for name in peers:
            if name not in self._publishers and is_robot_name(name):
                self._advertise(name)
        self._peers = peers
        self._publish()

    def repeat_if_due(self) -> None:
        if time.monotonic() - self._sent_at >= _REPEAT_AFTER:
            self._publish()

    def _advertise(self, name: str) -> None:
        topic = f'fleet/peers/{name}/pose'
        if len(self._publishers) < _MOST_PEERS:
            self._publishers[name] = self._node.create_publisher(PoseWithCovarianceStamped, topic, latched(1))
        else:
            self._notices.note(FLEET, 'topics', WARNING, f'there is no {topic}, since {_MOST_PEERS} peers have one.')

    def _publish(self) -> None:
        self._sent_at = time.monotonic()
        for name, publisher in self._publishers.items():
            publisher.publish(_message(self._peers[name]))
