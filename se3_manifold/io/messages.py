"""Message objects to Readings. Duck-typed: rclpy's and a ROS 1 bag's look alike. cdr.py does the same for bytes."""

from fnmatch import fnmatchcase
from typing import Any

import numpy as np

from se3_manifold.fusion.config import SourceConfig
from se3_manifold.fusion.readings import NO_COVARIANCE, NO_POSE, SECOND, ImuValues, Reading
from se3_manifold.fusion.roles import (
    IMU_MSG,
    NAV_SAT_FIX_MSG,
    ODOMETRY_MSG,
    POSE_MSG,
    TF_MSG,
    TWIST_MESSAGES,
    TWIST_MSG,
)
from se3_manifold.geometry.arrays import Array


def _covariance(values: Any) -> Array:
    return np.array(values, np.float64)  # A copy: a bag's may be unaligned or big-endian.


def _reading(header: Any, child: str, position: Any, q: Any, covariance: Array = NO_COVARIANCE) -> Reading:
    values = (position.x, position.y, position.z, q.x, q.y, q.z, q.w)
    return Reading(
        nanoseconds_of(header.stamp),
        header.frame_id.lstrip('/'),
        child.lstrip('/'),
        values,
        covariance,
        NO_COVARIANCE,
    )


def _from_transform(stamped: Any) -> Reading:
    return _reading(stamped.header, stamped.child_frame_id, stamped.transform.translation, stamped.transform.rotation)


def _twist(twist: Any) -> Array:
    linear, angular = twist.linear, twist.angular
    return np.array((linear.x, linear.y, linear.z, angular.x, angular.y, angular.z))


def _from_twist(kind: str, message: Any) -> Reading:
    if kind == TWIST_MSG:
        twist, covariance = _twist(message.twist), NO_COVARIANCE
    else:
        twist, covariance = _twist(message.twist.twist), _covariance(message.twist.covariance)
    stamp, frame = nanoseconds_of(message.header.stamp), message.header.frame_id.lstrip('/')
    return Reading(stamp, frame, '', NO_POSE, NO_COVARIANCE, covariance, twist)


def _from_imu(message: Any) -> Reading:
    q, rates, force = message.orientation, message.angular_velocity, message.linear_acceleration
    values = ImuValues._make(
        (
            *(q.x, q.y, q.z, q.w, rates.x, rates.y, rates.z, force.x, force.y, force.z),
            *_covariance(message.orientation_covariance)[::4].tolist(),
            *_covariance(message.angular_velocity_covariance)[::4].tolist(),
            float(message.linear_acceleration_covariance[0]),
        )
    )
    stamp, frame = nanoseconds_of(message.header.stamp), message.header.frame_id.lstrip('/')
    return Reading(stamp, frame, '', values, NO_COVARIANCE, NO_COVARIANCE)


def readings_of(kind: str, message: Any) -> list[Reading]:
    if kind == IMU_MSG:
        return [_from_imu(message)]
    if kind in TWIST_MESSAGES:
        return [_from_twist(kind, message)]
    if kind == TF_MSG:
        return [_from_transform(stamped) for stamped in message.transforms]
    if kind == POSE_MSG:
        return [_reading(message.header, '', message.pose.position, message.pose.orientation)]
    if kind == NAV_SAT_FIX_MSG:
        covariance, stamp = np.zeros((6, 6)), message.header.stamp
        if message.position_covariance_type:
            covariance[:3, :3] = np.reshape(message.position_covariance, (3, 3))
        values = (message.latitude, message.longitude, message.altitude, message.status.status)
        frame = message.header.frame_id.lstrip('/')
        return [Reading(nanoseconds_of(stamp), frame, '', values, covariance.ravel(), NO_COVARIANCE)]
    pose, child = message.pose, message.child_frame_id if kind == ODOMETRY_MSG else ''
    reading = _reading(message.header, child, pose.pose.position, pose.pose.orientation, _covariance(pose.covariance))
    if kind == ODOMETRY_MSG:
        reading.twist, reading.twist_covariance = _twist(message.twist.twist), _covariance(message.twist.covariance)
    return [reading]


def taken_by(source: SourceConfig, base_frame: str, readings: list[Reading]) -> list[Reading]:
    """Those of a message's readings that are a source's own. It may take any number of a TFMessage's transforms."""
    if source.message != TF_MSG:
        return readings
    return [one for one in readings if fnmatchcase(one.child, source.child or source.frame or base_frame)]


def readings_for(source: SourceConfig, base_frame: str, message: Any) -> list[Reading]:
    return taken_by(source, base_frame, readings_of(source.message, message))


def nanoseconds_of(stamp: Any) -> int:
    return stamp.sec * SECOND + stamp.nanosec


def set_stamp(stamp: Any, nanoseconds: int) -> None:
    stamp.sec, stamp.nanosec = divmod(nanoseconds, SECOND)


def set_pose(position: Any, q: Any, pose: Array) -> None:
    position.x, position.y, position.z, q.x, q.y, q.z, q.w = pose.tolist()
