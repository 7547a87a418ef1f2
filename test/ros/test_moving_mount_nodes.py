"""Both real nodes over DDS, with a camera whose head is on /tf."""

from dataclasses import replace

import numpy as np
import pytest

pytest.importorskip('rclpy')

from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Odometry

from dds import serialized, stamp_of, until
from panning import CAMERA, MAST, STATIC, STDDEV, Head, HeadRun
from se3_manifold import SE3
from se3_manifold.fusion.readings import NO_COVARIANCE, SECOND, Reading
from se3_manifold.fusion.roles import ODOMETRY_MSG, POSE_WITH_COVARIANCE_MSG, TF_MSG
from se3_manifold.io.messages import readings_of
from se3_manifold.ros.inputs import latched
from se3_manifold.workbench.simulation import Event
from support import ODOM, Track, at, event, merged, static

TAGS = {'topic': '/tf', 'role': 'landmark', 'message': TF_MSG, 'child': 'tag*', 'stddev': STDDEV.tolist()}


def send_static(network, transforms):
    for one in transforms:
        network.publisher(TF_MSG, '/tf_static', latched(1), wait=False).publish(serialized(TF_MSG, one))


def track_of(kind, messages):
    readings = [readings_of(kind, message)[0] for message in messages]
    stamps, poses, covariances = (
        [getattr(one, name) for one in readings] for name in ('stamp', 'values', 'covariance')
    )
    return Track(np.array(stamps), np.array(poses), np.reshape(covariances, (-1, 6, 6)))


def listeners_of_tf(network):
    return len(network.node.get_subscriptions_info_by_topic('/tf'))


def drive(network, head):
    """Returns the fused poses and the camera's."""
    send_static(network, STATIC)
    sources, sensors = {'odom': ODOM, 'tags': {**TAGS, 'covariance': 'model'}}, {'camera': {'stddev': [1e-4] * 6}}
    network.start({'two_d_mode': head.planar, 'sources': sources, 'sensors': sensors})
    fused = network.listen(Odometry, 'odometry/fused')
    cameras = network.listen(PoseWithCovarianceStamped, 'sensors/camera/pose')
    publishers = {'odom': network.publisher(ODOMETRY_MSG, 'odom'), 'tf': network.publisher(TF_MSG, '/tf')}
    network.send(publishers, head.events(head.sightings(source='tf')), 250)
    until(lambda: fused and stamp_of(fused[-1]) == at(head.seconds) and stamp_of(cameras[-1]) >= at(head.seconds - 0.2))
    return track_of(ODOMETRY_MSG, fused), track_of(POSE_WITH_COVARIANCE_MSG, cameras)


def test_a_camera_that_pans_is_as_accurate_as_a_fixed_one_and_its_pose_is_published(network):
    head, fixed = Head(seconds=10, planar=False), Head(seconds=10, planar=False, swing=0)
    fused, cameras = drive(network, head)
    expected = HeadRun(fixed.configure('tags'), fixed.events(fixed.sightings()))
    assert head.score(fused)[0] < 1.5 * fixed.score(expected.live)[0]
    assert len(cameras.stamps) > 90
    bases = SE3.from_quat_xyzw(fused.poses[np.searchsorted(fused.stamps, cameras.stamps)])
    assert np.abs(SE3.from_quat_xyzw(cameras.poses).minus(bases @ head.mount(cameras.stamps))).max() < 1e-3


def test_without_publish_tf_it_listens_to_tf_only_while_a_frame_needs_that(network):
    send_static(network, [static('base_link', 'gps', [1, 0, 0, 0, 0, 0])])
    sources = {'odom': ODOM, 'pose': {'role': 'landmark'}}
    node = network.start({'publish_tf': False, 'sources': sources})
    fused = network.listen(Odometry, 'odometry/fused')
    publishers = {'odom': network.publisher(ODOMETRY_MSG, 'odom'), 'tf': network.publisher(TF_MSG, '/tf', wait=False)}
    publishers['pose'] = network.publisher(POSE_WITH_COVARIANCE_MSG, 'pose')

    def stretch(start, frame, links=()):
        times = np.arange(start, start + 10) / 10
        seen = [event('pose', one, (5,), 1e-6, frame_id=frame) for one in times]
        network.send(publishers, merged([event('odom', one, twist=1.0) for one in times], seen, links), 100)
        until(lambda: len(fused) == start + 10)

    stretch(0, 'gps')
    assert not listeners_of_tf(network)
    stretch(10, 'eye')
    until(lambda: listeners_of_tf(network))
    network.publisher(TF_MSG, '/tf')  # It returns once the node knows of our publishers.
    eye = static('base_link', 'eye', [0.9, 0, 0, 0, 0, 0])
    stretch(20, 'eye', [Event(at(k / 10), 'tf', replace(eye, stamp=at(k / 10))) for k in range(20, 31)])
    stretch(30, 'eye')
    until(lambda: 'base_link -> eye on /tf is' in node.log)
    assert fused[-1].pose.pose.position.x == pytest.approx(0.1, abs=1e-3)
    send_static(network, [eye])
    until(lambda: not listeners_of_tf(network))


def test_the_transformer_waits_for_the_joints_at_each_stamp_and_adds_their_velocity(network):
    head = Head(seconds=2, planar=False, tf_rate=50)
    stamps = head.stamps(10, 0.137)
    cameras = head.camera(stamps)

    def velocities(poses_at):
        return poses_at(stamps + SECOND // 1000).minus(poses_at(stamps - SECOND // 1000)) * 500

    poses = [
        Event(stamp, 'odom', Reading(stamp, 'site', 'camera', tuple(pose), NO_COVARIANCE, NO_COVARIANCE, twist))
        for stamp, pose, twist in zip(stamps.tolist(), cameras.as_quat_xyzw(), velocities(head.camera), strict=True)
    ]
    sensors = {'mast': {'xyz': MAST[:3], 'rpy': MAST[:2:-1]}}
    sensors['camera'] = {'parent': 'tilt', 'xyz': CAMERA[:3], 'rpy': CAMERA[:2:-1]}
    sensors = {name: {**one, 'rpy': [float(angle) for angle in one['rpy']]} for name, one in sensors.items()}
    parameters = {'message': ODOMETRY_MSG, 'target_child_frame': 'base_link', 'sensors': sensors}
    network.start(parameters, program='pose_transformer_node')
    heard, publishers = network.listen(Odometry, 'out'), {'odom': network.publisher(ODOMETRY_MSG, 'in')}
    assert not listeners_of_tf(network)
    network.send(publishers, poses[:1])
    publishers['tf'] = network.publisher(TF_MSG, '/tf')
    network.send(publishers, merged(poses[1:], head.transforms()))
    until(lambda: len(heard) == len(poses))
    track = track_of(ODOMETRY_MSG, heard)
    assert track.stamps.tolist() == stamps.tolist()
    assert np.abs(SE3.from_quat_xyzw(track.poses).minus(head.drive.truth(stamps))).max() < 1e-3
    twists = [readings_of(ODOMETRY_MSG, one)[0].velocity() for one in heard]
    np.testing.assert_allclose(twists, velocities(head.drive.truth), atol=0.05)
