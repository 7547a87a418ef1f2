"""Writes Readings to a ROS 2 bag."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from rosbags import rosbag2

from se3_manifold.errors import InputError
from se3_manifold.fusion.readings import SECOND, Reading
from se3_manifold.fusion.roles import NAV_SAT_FIX_MSG, ODOMETRY_MSG, POSE_MSG, TF_MSG
from se3_manifold.io.bags import typestore


def _make(name: str, *values: Any) -> Any:
    return typestore(False).types[name.replace('/', '/msg/')](*values)


def message_of(kind: str, reading: Reading) -> Any:
    header = _make(
        'std_msgs/Header', _make('builtin_interfaces/Time', *divmod(reading.stamp, SECOND)), reading.frame_id
    )
    if kind == NAV_SAT_FIX_MSG:
        status, covariance = (
            _make('sensor_msgs/NavSatStatus', int(reading.values[3]), 1),
            reading.covariance.reshape(6, 6),
        )
        return _make(
            kind, header, status, *reading.values[:3], covariance[:3, :3].ravel(), 3 if covariance.any() else 0
        )
    rotation = _make('geometry_msgs/Quaternion', *reading.values[3:])
    if kind == TF_MSG:
        transform = _make('geometry_msgs/Transform', _make('geometry_msgs/Vector3', *reading.values[:3]), rotation)
        return _make(kind, [_make('geometry_msgs/TransformStamped', header, reading.child, transform)])
    pose = _make('geometry_msgs/Pose', _make('geometry_msgs/Point', *reading.values[:3]), rotation)
    if kind == POSE_MSG:
        return _make(kind, header, pose)
    pose = _make('geometry_msgs/PoseWithCovariance', pose, reading.covariance)
    if kind != ODOMETRY_MSG:
        return _make(kind, header, pose)
    velocity = np.zeros(6) if reading.twist is None else reading.twist
    twist = _make('geometry_msgs/Twist', *(_make('geometry_msgs/Vector3', *half) for half in np.split(velocity, 2)))
    return _make(
        kind, header, reading.child, pose, _make('geometry_msgs/TwistWithCovariance', twist, reading.twist_covariance)
    )


def write_bag(path: str | Path, kinds: Mapping[str, str], records: Iterable[tuple[int, str, Reading]]) -> None:
    """`records` are (record time, topic, reading); `kinds` gives each topic's message type."""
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
