import runpy

import numpy as np
import pytest

from se3_manifold import SE2, SE3, InputError, UncertainPose, loop_closure_message
from se3_manifold.fusion.roles import POSE_WITH_COVARIANCE_MSG
from se3_manifold.io.messages import readings_of
from se3_manifold.workbench.simulation import Event
from support import ROOT, Run, at, configure, event, static


def example(name):
    return runpy.run_path(str(ROOT / 'examples' / f'{name}.py'))


def test_the_camera_pose_is_found_with_a_covariance_that_matches_its_error():
    simulate = example('camera_pose')['simulate']
    squares = [estimate.mahalanobis(truth) ** 2 for truth, estimate in map(simulate, range(200))]
    assert np.mean(squares) / 6 == pytest.approx(1, abs=0.12)


def test_the_uncertainty_of_the_arm_grows_as_its_levers_say(tmp_path, capsys):
    arm = example('arm_uncertainty')
    arm['main'](str(tmp_path / 'arm.png'))
    angles, lengths = np.transpose(arm['LINKS'])
    links = lengths * [np.cos(np.cumsum(angles)), np.sin(np.cumsum(angles))]
    levers = np.cumsum(links[:, ::-1], axis=1)
    printed = [float(line.split()[2]) for line in capsys.readouterr().out.splitlines()]
    assert printed == sorted(printed)
    assert printed[-1] == pytest.approx(1000 * arm['JOINT_STDDEV'] * np.linalg.norm(levers, 2), abs=0.06)
    assert (tmp_path / 'arm.png').read_bytes().startswith(b'\x89PNG')


def test_a_closure_from_icp_corrects_the_engine():
    pytest.importorskip('geometry_msgs.msg')
    base_T_lidar, true_motion = SE3.from_ypr([0.5, 0, 1, np.pi / 2, 0, 0]), SE3.from_ypr([9.8, 0.1, 0, 0.02, 0, 0])
    icp = (base_T_lidar.inverse() @ true_motion @ base_T_lidar).as_matrix()
    scan = np.random.default_rng(0).uniform(-10, 10, (50, 3))
    message = example('closure_from_icp')['closure']([at(k) for k in range(11)], 0, 10, icp, scan)
    odometry = [event('odom', k, (k,), twist=0.01) for k in range(11)]
    closure = Event(at(10.5), 'loop_closure', readings_of(POSE_WITH_COVARIANCE_MSG, message)[0])
    run = Run(configure(), [*odometry, closure], [static('base_link', 'lidar', base_T_lidar.as_ypr())])
    np.testing.assert_allclose(run.smoothed().poses[-1], true_motion.as_quat_xyzw(), atol=1e-3)


def test_the_closure_helper_takes_each_kind_of_stamp_and_pose():
    time = pytest.importorskip('rclpy.time')
    then, now = time.Time(nanoseconds=at(0.25)), time.Time(nanoseconds=at(7)).to_msg()
    pose, covariance = SE2.from_xy_yaw([1, 2, np.pi / 2]), np.diag([1.0, 4.0, 0.01])
    for given in ((UncertainPose(pose, covariance),), (pose, covariance), (pose.as_matrix(), covariance)):
        message = loop_closure_message(then, now, *given)
        assert (message.header.frame_id, message.header.stamp) == ('base_link@1700000000.250000000', now)
        np.testing.assert_allclose(message.pose.covariance[::7], [4, 1, 0, 0, 0, 0.01], atol=1e-12)
    with pytest.raises(InputError, match='integer nanoseconds'):
        loop_closure_message(1700000000.25, now, pose)
    assert loop_closure_message(250_000_000, now, pose, peer='/r2').header.frame_id == 'base_link@r2:0.250000000'
    with pytest.raises(InputError, match="a robot's name"):
        loop_closure_message(0, now, pose, peer='r 2')
