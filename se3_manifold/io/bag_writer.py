"""Writes Readings to a ROS 2 bag. Only the functions that need rosbags import it."""

from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from se3_manifold.errors import InputError
from se3_manifold.fusion.readings import SECOND, Reading
from se3_manifold.fusion.roles import (
    IMU_MSG,
    NAV_SAT_FIX_MSG,
    ODOMETRY_MSG,
    POSE_MSG,
    TF_MSG,
    TWIST_MSG,
    TWIST_WITH_COVARIANCE_MSG,
)

HEADER_MSG = 'std_msgs/Header'


def _rosbags_message(name: str, *values: Any) -> Any:
    from se3_manifold.io.bags import typestore

    return typestore(False).types[name.replace('/', '/msg/')](*values)


def message_of(kind: str, reading: Reading, make: Callable[..., Any] = _rosbags_message) -> Any:
    """`make` builds a message from the name of its type and the values of its fields, in order."""
    header = make(HEADER_MSG, make('builtin_interfaces/Time', *divmod(reading.stamp, SECOND)), reading.frame_id)
    if kind == HEADER_MSG:
        return header
    if kind == NAV_SAT_FIX_MSG:
        status, covariance = (
            make('sensor_msgs/NavSatStatus', int(reading.values[3]), 1),
            reading.covariance.reshape(6, 6),
        )
        return make(kind, header, status, *reading.values[:3], covariance[:3, :3].ravel(), 3 if covariance.any() else 0)
    if kind == IMU_MSG:
        return make(kind, header, *_imu_fields(reading.values, make))
    if kind == TWIST_MSG:
        return make(kind, header, _twist(reading, make))
    if kind == TWIST_WITH_COVARIANCE_MSG:
        return make(kind, header, _twist_with_covariance(reading, make))
    rotation = make('geometry_msgs/Quaternion', *reading.values[3:])
    if kind == TF_MSG:
        transform = make('geometry_msgs/Transform', make('geometry_msgs/Vector3', *reading.values[:3]), rotation)
        return make(kind, [make('geometry_msgs/TransformStamped', header, reading.child, transform)])
    pose = make('geometry_msgs/Pose', make('geometry_msgs/Point', *reading.values[:3]), rotation)
    if kind == POSE_MSG:
        return make(kind, header, pose)
    pose = make('geometry_msgs/PoseWithCovariance', pose, reading.covariance)
    if kind != ODOMETRY_MSG:
        return make(kind, header, pose)
    return make(kind, header, reading.child, pose, _twist_with_covariance(reading, make))


def _imu_fields(values: tuple[float, ...], make: Callable[..., Any]) -> tuple[Any, ...]:
    """`values` are in the order of ImuValues."""
    return (
        make('geometry_msgs/Quaternion', *values[:4]),
        np.diag(np.array(values[10:13], float)).ravel(),
        make('geometry_msgs/Vector3', *values[4:7]),
        np.diag(np.array(values[13:16], float)).ravel(),
        make('geometry_msgs/Vector3', *values[7:10]),
        np.diag(np.full(3, float(values[16]))).ravel(),
    )


def _twist(reading: Reading, make: Callable[..., Any]) -> Any:
    velocity = reading.velocity()
    return make('geometry_msgs/Twist', *(make('geometry_msgs/Vector3', *half) for half in (velocity[:3], velocity[3:])))


def _twist_with_covariance(reading: Reading, make: Callable[..., Any]) -> Any:
    return make('geometry_msgs/TwistWithCovariance', _twist(reading, make), reading.twist_covariance)


def write_bag(path: str | Path, kinds: Mapping[str, str], records: Iterable[tuple[int, str, Reading]]) -> None:
    """`records` are (record time, topic, reading); `kinds` gives each topic's message type."""
    from rosbags import rosbag2

    from se3_manifold.io.bags import typestore

    store = typestore(False)
    try:
        with rosbag2.Writer(Path(path), version=8, storage_plugin=rosbag2.StoragePlugin.MCAP) as writer:
            connections: dict[str, Any] = {}
            for time, topic, reading in records:
                name = kinds[topic].replace('/', '/msg/')
                if topic not in connections:
                    connections[topic] = writer.add_connection('/' + topic.lstrip('/'), name, typestore=store)
                writer.write(connections[topic], time, store.serialize_cdr(message_of(kinds[topic], reading), name))
    except (rosbag2.WriterError, OSError) as error:
        raise InputError(f'{path}: the bag cannot be written: {error}') from None
