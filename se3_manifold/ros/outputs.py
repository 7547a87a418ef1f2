"""Publishes each Estimate. The messages are made once and refilled."""

import re
from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np
from geometry_msgs.msg import PoseWithCovarianceStamped, TwistWithCovariance
from nav_msgs.msg import Odometry
from rclpy.node import Node

from se3_manifold.fusion.frames import carry
from se3_manifold.fusion.front.frontend import Frontend
from se3_manifold.fusion.readings import IDENTITY, Dropped, Estimate, Reading
from se3_manifold.fusion.status import WARNING
from se3_manifold.fusion.tf_tree import LONGEST_WAIT, NotYet
from se3_manifold.geometry import pose_ops
from se3_manifold.geometry.arrays import Array
from se3_manifold.io.messages import set_pose, set_stamp

_DEPTH = 100  # Messages: half a second at 200 Hz, for a subscriber that is held up.
_LARGEST_COVARIANCE = 1e12  # A driver's mark for an unused axis is cut to this, so that products stay finite.
_NO_TWIST = TwistWithCovariance()


def moved_twist(reading: Reading, target_T_sensor: Array, own: Array | None = None) -> Any:
    """The reading's twist, as that of another frame on the same body. `own` is that frame's twist on the body."""
    if reading.twist is None:
        return _NO_TWIST
    if target_T_sensor is IDENTITY and isinstance(reading.twist, TwistWithCovariance):
        return reading.twist
    adjoint, moved = pose_ops.adjoint(target_T_sensor, 6), TwistWithCovariance()
    values = adjoint @ np.nan_to_num(reading.velocity(), posinf=0, neginf=0)
    if own is not None:
        values += own
    linear, angular = moved.twist.linear, moved.twist.angular
    linear.x, linear.y, linear.z, angular.x, angular.y, angular.z = values.tolist()
    covariance = np.nan_to_num(reading.twist_covariance).clip(-_LARGEST_COVARIANCE, _LARGEST_COVARIANCE).reshape(6, 6)
    moved.covariance = (adjoint @ covariance @ adjoint.T).ravel()
    return moved


def set_pose_with_covariance(message: Any, stamp: int, pose: Array, covariance: Array) -> Any:
    set_stamp(message.header.stamp, stamp)
    target = message.pose
    set_pose(target.pose.position, target.pose.orientation, pose)
    target.covariance[:] = covariance
    return message


class Outputs:
    """The fused pose's topics."""

    def __init__(self, node: Node, front: Frontend, send_transforms: Callable[[Estimate], object] | None) -> None:
        self._front, self._send_transforms, config = front, send_transforms, front.config
        self._fused = node.create_publisher(Odometry, 'odometry/fused', _DEPTH)
        self._pose_publisher = node.create_publisher(PoseWithCovarianceStamped, 'pose/fused', _DEPTH)
        self._sensors = {
            frame: node.create_publisher(PoseWithCovarianceStamped, f'sensors/{_topic_token(frame)}/pose', _DEPTH)
            for frame in config.sensors
        }
        self._unsent: dict[str, deque[Estimate]] = {frame: deque() for frame in config.sensors}
        self._odometry, self._pose = Odometry(), PoseWithCovarianceStamped()
        self._odometry.header.frame_id = self._pose.header.frame_id = config.map_frame
        self._odometry.child_frame_id = config.base_frame

    def publish(self, estimate: Estimate) -> None:
        stamp, pose, covariance = estimate.stamp, estimate.pose, estimate.covariance
        self._odometry.twist = moved_twist(estimate.reading, estimate.mount)
        self._fused.publish(set_pose_with_covariance(self._odometry, stamp, pose, covariance))
        if self._send_transforms:
            self._send_transforms(estimate)
        if self._pose_publisher.get_subscription_count():
            self._pose_publisher.publish(set_pose_with_covariance(self._pose, stamp, pose, covariance))
        for frame, publisher in self._sensors.items():
            if publisher.get_subscription_count():
                self._unsent[frame].append(estimate)
                self._publish_sensor(frame, self._unsent[frame])
            else:
                self._unsent[frame].clear()

    def _publish_sensor(self, frame: str, unsent: deque[Estimate]) -> None:
        """A fused pose waits until /tf has the frame's mount at its stamp."""
        while unsent:
            estimate = unsent[0]
            try:
                mount = self._front.frames.find_at(self._front.config.base_frame, frame, estimate.stamp)
            except Dropped as why:
                if isinstance(why, NotYet) and 0 <= unsent[-1].stamp - estimate.stamp < LONGEST_WAIT:
                    return
                if why.advice:
                    self._front.notices.note(f'sensors/{frame}/pose', why.reason, WARNING, why.advice)
            else:
                pose, covariance = carry(None, estimate.pose, estimate.covariance, mount)
                self._sensors[frame].publish(set_pose_with_covariance(self._pose, estimate.stamp, pose, covariance))
            unsent.popleft()


def _topic_token(frame: str) -> str:
    """A frame's name, with what a topic's may not hold replaced by underscores."""
    return re.sub(r'[^\w/]|(^|(?<=/))(?=\d)', '_', frame, flags=re.ASCII)
