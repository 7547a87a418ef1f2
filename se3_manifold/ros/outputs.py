"""Publishes each Estimate."""

import re
from collections import deque
from collections.abc import Callable

import numpy as np
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Odometry
from rclpy.node import Node

from se3_manifold.fusion.frames import carry
from se3_manifold.fusion.front.frontend import Frontend
from se3_manifold.fusion.readings import IDENTITY, NO_COVARIANCE, Dropped, Estimate, Reading
from se3_manifold.fusion.status import WARNING
from se3_manifold.fusion.tf_tree import LONGEST_WAIT, NotYet
from se3_manifold.geometry import pose_ops
from se3_manifold.geometry.arrays import Array
from se3_manifold.io.cdr import stamped

POSE_DEPTH = 100  # Messages: half a second at 200 Hz, for a subscriber that is held up.
_LARGEST_COVARIANCE = 1e12  # A driver's mark for an unused axis is cut to this, so that products stay finite.
_NO_TWIST = np.zeros(6)


def moved_twist(reading: Reading, target_T_sensor: Array, own: Array | None = None) -> tuple[Array, Array]:
    """The twist of another frame on the same body, and its covariance. `own` is that frame's twist on the body."""
    if reading.twist is None:
        return _NO_TWIST, NO_COVARIANCE
    if target_T_sensor is IDENTITY and reading.twist_covariance is not NO_COVARIANCE:  # It marks its unused axes.
        return reading.twist, reading.twist_covariance
    adjoint = pose_ops.adjoint(target_T_sensor, 6)
    twist = adjoint @ np.where(np.isfinite(reading.twist), reading.twist, 0.0)
    covariance = np.where(np.isnan(reading.twist_covariance), 0.0, reading.twist_covariance)
    covariance = covariance.clip(-_LARGEST_COVARIANCE, _LARGEST_COVARIANCE).reshape(6, 6)
    return twist if own is None else twist + own, adjoint @ covariance @ adjoint.T


class Outputs:
    """The fused pose's topics."""

    def __init__(self, node: Node, front: Frontend, send_transforms: Callable[[Estimate], object] | None) -> None:
        self._front, self._send_transforms, config = front, send_transforms, front.config
        self._fused = node.create_publisher(Odometry, 'odometry/fused', POSE_DEPTH)
        self._pose_publisher = node.create_publisher(PoseWithCovarianceStamped, 'pose/fused', POSE_DEPTH)
        self._sensors = {
            frame: node.create_publisher(PoseWithCovarianceStamped, f'sensors/{_topic_token(frame)}/pose', POSE_DEPTH)
            for frame in config.sensors
        }
        self._unsent: dict[str, deque[Estimate]] = {frame: deque() for frame in config.sensors}
        self._pose_frames, self._odometry_frames = (config.map_frame,), (config.map_frame, config.base_frame)

    def publish(self, estimate: Estimate) -> None:
        stamp, pose, covariance = estimate.stamp, estimate.pose, estimate.covariance
        twist = moved_twist(estimate.reading, estimate.mount)
        self._fused.publish(stamped(stamp, self._odometry_frames, pose, covariance, *twist))
        if self._send_transforms:
            self._send_transforms(estimate)
        if self._pose_publisher.get_subscription_count():
            self._pose_publisher.publish(stamped(stamp, self._pose_frames, pose, covariance))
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
                self._sensors[frame].publish(stamped(estimate.stamp, self._pose_frames, pose, covariance))
            unsent.popleft()


def _topic_token(frame: str) -> str:
    """A frame's name, with what a topic's may not hold replaced by underscores."""
    return re.sub(r'[^\w/]|(^|(?<=/))(?=\d)', '_', frame, flags=re.ASCII)
