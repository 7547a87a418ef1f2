"""Messages to Readings. Duck-typed: rclpy's and a bag's look alike."""

from fnmatch import fnmatchcase
from typing import Any

import numpy as np

from se3_manifold.fusion.config import NAV_SAT_FIX, ODOMETRY, POSE, TF
from se3_manifold.fusion.engine import Engine
from se3_manifold.fusion.readings import NO_COVARIANCE, SECOND, Estimate, Reading
from se3_manifold.geometry.arrays import Array


def _covariance(values: Any) -> Array:
    return np.array(values, np.float64)  # A copy: a bag's may be unaligned or big-endian.


def _reading(header: Any, child: str, position: Any, q: Any, covariance: Array = NO_COVARIANCE) -> Reading:
    stamp = header.stamp
    values = (position.x, position.y, position.z, q.x, q.y, q.z, q.w)
    return Reading(
        stamp.sec * SECOND + stamp.nanosec,
        header.frame_id.lstrip('/'),
        child.lstrip('/'),
        values,
        covariance,
        NO_COVARIANCE,
    )


def _from_transform(stamped: Any) -> Reading:
    return _reading(stamped.header, stamped.child_frame_id, stamped.transform.translation, stamped.transform.rotation)


def readings_of(kind: str, message: Any) -> list[Reading]:
    if kind == TF:
        return [_from_transform(stamped) for stamped in message.transforms]
    if kind == POSE:
        return [_reading(message.header, '', message.pose.position, message.pose.orientation)]
    if kind == NAV_SAT_FIX:
        covariance, stamp = np.zeros((6, 6)), message.header.stamp
        if message.position_covariance_type:
            covariance[:3, :3] = np.reshape(message.position_covariance, (3, 3))
        values = (message.latitude, message.longitude, message.altitude, message.status.status)
        frame = message.header.frame_id.lstrip('/')
        return [Reading(stamp.sec * SECOND + stamp.nanosec, frame, '', values, covariance.ravel(), NO_COVARIANCE)]
    pose, child = message.pose, message.child_frame_id if kind == ODOMETRY else ''
    reading = _reading(message.header, child, pose.pose.position, pose.pose.orientation, _covariance(pose.covariance))
    if kind == ODOMETRY:
        reading.twist, reading.twist_covariance = message.twist, _covariance(message.twist.covariance)
    return [reading]


def deliver(engine: Engine, name: str, message: Any, now: int) -> list[Estimate]:
    """Hands one of a source's messages to the engine, as the node and `replay` both do."""
    source = engine.sources[name]
    if source.message != TF:
        return engine.add(name, readings_of(source.message, message)[0], now)
    pattern, estimates = source.child or source.frame or engine.config.base_frame, []
    for stamped in message.transforms:
        if fnmatchcase(stamped.child_frame_id.lstrip('/'), pattern):
            estimates += engine.add(name, _from_transform(stamped), now)
    return estimates


def deliver_static(engine: Engine, message: Any) -> list[Estimate]:
    return engine.add_transforms(readings_of(TF, message))


def set_stamp(stamp: Any, nanoseconds: int) -> None:
    stamp.sec, stamp.nanosec = divmod(nanoseconds, SECOND)


def set_pose(position: Any, q: Any, pose: Array) -> None:
    position.x, position.y, position.z, q.x, q.y, q.z, q.w = pose.tolist()
