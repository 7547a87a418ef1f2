"""The helper with which a scan matcher or place recogniser reports a loop closure."""

from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from se3_manifold.errors import InputError
from se3_manifold.fusion.config import is_robot_name
from se3_manifold.fusion.readings import SECOND, format_stamp
from se3_manifold.geometry.arrays import checked
from se3_manifold.geometry.poses import SE2, SE3
from se3_manifold.geometry.uncertain import UncertainPose
from se3_manifold.io.messages import nanoseconds_of, set_pose, set_stamp


def loop_closure_message(
    then: Any,
    now: Any,
    then_T_now: UncertainPose | SE3 | SE2 | ArrayLike,
    covariance: ArrayLike | None = None,
    frame: str = 'base_link',
    peer: str = '',
) -> Any:
    """A PoseWithCovarianceStamped: where `frame` was at `now`, seen from where it was at `then`.

    Stamps are a header's stamp, an rclpy Time or integer nanoseconds. The pose is an UncertainPose,
    or else an SE3, an SE2 or a homogeneous matrix, with the `covariance` of a right perturbation
    (translation first). Without a covariance, the source's `stddev` applies.
    With `peer`, it is that robot of the fleet which was there at `then`, by its own clock.
    """
    from geometry_msgs.msg import PoseWithCovarianceStamped

    pose: Any = then_T_now
    if isinstance(pose, UncertainPose) and covariance is not None:
        raise InputError('An UncertainPose has its own covariance.')
    if not isinstance(pose, (UncertainPose, SE2, SE3)):
        pose = (SE2 if checked(pose, (), 'then_T_now').shape == (3, 3) else SE3).from_matrix(pose)
    if not isinstance(pose, UncertainPose):
        pose = UncertainPose(pose, np.zeros((pose.dof, pose.dof)) if covariance is None else covariance)
    if pose.mean.shape:
        raise InputError(f'then_T_now must be one pose, not a batch of shape {pose.mean.shape}.')
    if peer and not is_robot_name(peer := peer.strip('/')):
        raise InputError(f"peer must be a robot's name in the fleet, such as r2, not {peer!r}.")
    values, fixed_axes = pose.as_ros()
    message = PoseWithCovarianceStamped()
    message.header.frame_id = f'{frame}@{peer and peer + ":"}{format_stamp(_nanoseconds(then))}'
    set_stamp(message.header.stamp, _nanoseconds(now))
    set_pose(message.pose.pose.position, message.pose.pose.orientation, values)
    message.pose.covariance = fixed_axes.ravel()
    return message


def _nanoseconds(stamp: Any) -> int:
    value = nanoseconds_of(stamp) if hasattr(stamp, 'nanosec') else getattr(stamp, 'nanoseconds', stamp)
    if not isinstance(value, Integral) or not 0 <= int(value) < 2**31 * SECOND:
        raise InputError(f"A stamp is a header's stamp, an rclpy Time or integer nanoseconds, not {stamp!r}.")
    return int(value)
