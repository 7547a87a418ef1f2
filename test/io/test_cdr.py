"""The CDR module against rclpy's serialisation and, for the other byte order, against rosbags'."""

import itertools

import numpy as np
import pytest
from nav_msgs.msg import Path
from rclpy.serialization import deserialize_message, serialize_message
from std_msgs.msg import MultiArrayDimension, UInt8MultiArray

from dds import serialized, stamp_of
from se3_manifold.fusion.config import SourceConfig
from se3_manifold.fusion.readings import Dropped, Reading
from se3_manifold.fusion.roles import (
    ALL_ROLES,
    IMU_MSG,
    LANDMARK,
    NAV_SAT_FIX_MSG,
    ODOMETRY_MSG,
    POSE_MSG,
    POSE_WITH_COVARIANCE_MSG,
    TF_MSG,
)
from se3_manifold.io import cdr
from se3_manifold.io.bags import typestore
from se3_manifold.io.messages import readings_of
from se3_manifold.ros.inputs import message_class

KINDS = sorted({kind for role in ALL_ROLES.values() for kind in role.messages})
NAMES = [*('n' * length for length in range(9)), '/odom', 'é/基座', 'long' * 300]  # Every padding is among them.
NAME_PAIRS = list(itertools.product(NAMES, NAMES))


def reading(kind, frame='odom', child='base_link', seed=0):
    random = np.random.default_rng(seed)
    values = random.normal(size=17 if kind == IMU_MSG else 7).tolist()
    if kind == NAV_SAT_FIX_MSG:
        values[3:] = [seed % 4 - 1]
    covariance, twist_covariance = random.normal(size=(2, 36))
    stamp = int(random.integers(-(2**60), 2**60))
    return Reading(stamp, frame, child, tuple(values), covariance, twist_covariance, random.normal(size=6))


def by_rclpy(kind, data):
    return deserialize_message(data, message_class(kind))


def tf_message(readings):
    transforms = [by_rclpy(TF_MSG, serialized(TF_MSG, one)).transforms[0] for one in readings]
    return serialize_message(message_class(TF_MSG)(transforms=transforms))


def big_endian(kind, data):
    store, name = typestore(False), kind.replace('/', '/msg/')
    return bytes(store.serialize_cdr(store.deserialize_cdr(data, name), name, little_endian=False))


def fields(readings):
    """Everything that the engine can see of them. As text, so that NaN equals NaN."""
    arrays = [(one.covariance.tolist(), one.twist_covariance.tolist(), one.velocity()) for one in readings]
    return repr([(one.stamp, one.frame_id, one.child, one.values, one.twist is None) for one in readings] + arrays)


def assert_read_as_rclpy_does(kind, data):
    assert fields(cdr.readings(kind, data)) == fields(readings_of(kind, by_rclpy(kind, data)))


@pytest.mark.parametrize('kind', KINDS)
def test_each_type_is_read_as_rclpy_does_with_any_name_and_either_byte_order(kind):
    for seed, names in enumerate(NAME_PAIRS if kind in (ODOMETRY_MSG, TF_MSG) else NAME_PAIRS[:: len(NAMES)]):
        data = serialized(kind, reading(kind, *names, seed))
        assert_read_as_rclpy_does(kind, data)
        assert_read_as_rclpy_does(kind, big_endian(kind, data))


@pytest.mark.parametrize('kind', KINDS)
def test_odd_names_and_trailing_bytes_are_read_as_rclpy_does(kind):
    data = serialized(kind, reading(kind, 'odom'))
    for odd in (data.replace(b'odom', b'\xffd\xc3m'), data.replace(b'odom', b'od\0m'), data + b'\7', data + bytes(64)):
        assert_read_as_rclpy_does(kind, odd)


def test_an_imu_s_correlations_and_a_covariance_of_unknown_type_are_left_out():
    imu = by_rclpy(IMU_MSG, serialized(IMU_MSG, reading(IMU_MSG)))
    covariances = np.arange(27.0).reshape(3, 9)
    imu.orientation_covariance, imu.angular_velocity_covariance, imu.linear_acceleration_covariance = covariances
    assert cdr.readings(IMU_MSG, serialize_message(imu))[0].values[10:] == (0, 4, 8, 9, 13, 17, 18)
    fix = by_rclpy(NAV_SAT_FIX_MSG, serialized(NAV_SAT_FIX_MSG, reading(NAV_SAT_FIX_MSG)))
    fix.position_covariance_type = fix.COVARIANCE_TYPE_UNKNOWN
    assert not cdr.readings(NAV_SAT_FIX_MSG, serialize_message(fix))[0].covariance.any()


def test_transforms_are_picked_by_their_child_frames():
    sent = [reading(TF_MSG, *names, seed) for seed, names in enumerate(NAME_PAIRS)]
    data = tf_message(sent)
    everything = readings_of(TF_MSG, by_rclpy(TF_MSG, data))
    wanted = [one for one in everything if one.child in ('odom', 'é/基座')]
    assert len(wanted) == 2 * len(NAMES)
    for either in (data, big_endian(TF_MSG, data)):
        assert fields(cdr.transforms_in(either, {'odom', 'é/基座', 'absent'})) == fields(wanted)
    assert cdr.transforms_in(data, {'absent'}) == cdr.readings(TF_MSG, tf_message([])) == []
    tags = SourceConfig(role=LANDMARK, message=TF_MSG, child='nnnnnnn*')
    assert {one.child for one in cdr.readings_for(tags, 'base_link', data)} == {'n' * 7, 'n' * 8}


@pytest.mark.parametrize('kind', KINDS)
def test_short_or_malformed_bytes_are_undecodable(kind):
    data = serialized(kind, reading(kind, 'odom'))
    malformed = [data.replace(b'odom\0', b'odomx'), data.replace(b'\5\0\0\0odom', b'\xff\xff\xff\xffodom')]
    for bad in [*(data[:size] for size in range(len(data))), *malformed, b'\0\7' + data[2:], b'\1' + data[1:]]:
        with pytest.raises(Dropped, match='undecodable') as refusal:
            cdr.readings(kind, bad)
        assert kind in refusal.value.advice


@pytest.mark.parametrize('kind', KINDS)
def test_damaged_bytes_are_undecodable_or_read_as_rclpy_does(kind):
    random, refused = np.random.default_rng(0), 0
    for seed in range(200):
        data = bytearray(serialized(kind, reading(kind, *random.choice(NAMES[:-1], 2).tolist(), seed)))
        for at in random.integers(4, 48, size=random.integers(1, 4)):  # The lengths and the names are there.
            data[at] = random.choice([0, 1, 4, 8, random.integers(256)])
        try:
            assert_read_as_rclpy_does(kind, bytes(data))
        except Dropped:
            refused += 1
    assert 20 < refused < 180


def assert_same_message(kind, ours, theirs):
    """rclpy leaves whatever was in memory in its padding, so the bytes themselves cannot be compared."""
    assert len(ours) == len(theirs)
    assert by_rclpy(kind, ours) == by_rclpy(kind, theirs)


def test_poses_and_odometry_are_written_as_rclpy_does():
    for seed, (frame, child) in enumerate(NAME_PAIRS):
        one = reading(ODOMETRY_MSG, frame, child, seed)
        arrays = np.array(one.values), one.covariance, one.twist, one.twist_covariance
        for kind, ours in (
            (ODOMETRY_MSG, cdr.stamped(one.stamp, (frame, child), *arrays)),
            (POSE_WITH_COVARIANCE_MSG, cdr.stamped(one.stamp, (frame,), *arrays[:2])),
            (POSE_MSG, cdr.stamped(one.stamp, (frame,), arrays[0])),
        ):
            assert_same_message(kind, ours, serialized(kind, one))


def test_transforms_are_written_as_rclpy_does():
    sent = [reading(TF_MSG, *names, seed) for seed, names in enumerate(NAME_PAIRS)]
    for some in ([], sent, *([one] for one in sent)):
        ours = cdr.tf_message([(one.frame_id, one.child, one.stamp, np.array(one.values)) for one in some])
        assert_same_message(TF_MSG, ours, tf_message(some))


@pytest.mark.parametrize('count', [1, 2, 5])
def test_a_path_is_written_as_rclpy_does(count):
    for frame in NAMES:
        sent = [reading(POSE_MSG, frame, seed=seed) for seed in range(count)]
        theirs = Path(poses=[by_rclpy(POSE_MSG, serialized(POSE_MSG, one)) for one in sent])
        theirs.header = theirs.poses[-1].header
        ours = cdr.path_message(np.array([one.stamp for one in sent]), np.array([one.values for one in sent]), frame)
        assert_same_message('nav_msgs/Path', ours, serialize_message(theirs))


def test_an_array_of_bytes_is_written_and_read_as_rclpy_does_whatever_its_layout():
    for size, labels in enumerate([(), *NAME_PAIRS]):
        content = np.random.default_rng(size).bytes(size)
        theirs = UInt8MultiArray(data=content)
        assert by_rclpy(cdr.BYTE_ARRAY_MSG, cdr.byte_array(content)) == theirs
        theirs.layout.dim = [MultiArrayDimension(label=label, size=size, stride=1) for label in labels]
        data = serialize_message(theirs)
        assert cdr.bytes_in(data) == cdr.bytes_in(big_endian(cdr.BYTE_ARRAY_MSG, data) + bytes(3)) == content


def test_an_array_of_bytes_that_is_short_or_has_an_endless_layout_is_undecodable():
    data = serialize_message(UInt8MultiArray(data=b'four'))
    endless = data[:4] + b'\xff' * 4 + bytes(60_000)
    for bad in [*(data[:size] for size in range(len(data))), endless]:
        with pytest.raises(Dropped, match='undecodable') as refusal:
            cdr.bytes_in(bad)
    assert 'dimensions' in refusal.value.advice


def test_a_stamp_beyond_2038_wraps_around_instead_of_failing():
    data = cdr.stamped(2**31 * 10**9 + 5, ('map',), np.zeros(7))
    assert stamp_of(by_rclpy(POSE_MSG, data)) == -(2**31) * 10**9 + 5
