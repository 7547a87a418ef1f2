"""`init` on bags whose names mislead or mean nothing."""

import re

import numpy as np
import pytest
import yaml

from se3_manifold import SE3
from se3_manifold.fusion.roles import (
    ODOMETRY_MSG,
    POSE_MSG,
    POSE_WITH_COVARIANCE_MSG,
    TF_MSG,
    TWIST_WITH_COVARIANCE_MSG,
)
from wandering import FLIPPED, NORTH_EAST_DOWN, OPTICAL, Drive, parameters_of, pose, replay, roles_of, words


@pytest.fixture
def init(cli, tmp_path):
    return lambda drive, status=0: cli('init', drive.write(tmp_path), status=status)


def crowded_tf(drive):
    """A localiser's correction, a spinning lidar, an arm and a tag, around the robot's own b -> c."""
    drive.joint('a', 'b', lambda t: (0.3 * (t // 2), np.sin(t // 2), 0, 0.02 * (t // 2)))
    drive.joint('c', 'd', lambda t: (0, 0, 0.4, 6 * t))
    drive.joint('c', 'odom_arm', lambda t: (0.6 * np.cos(t), 0.6 * np.sin(t), 0.5, t + np.pi / 2))
    return drive.static('c', 'e', OPTICAL).sightings('tf', 'e', 'base_link')


def test_the_robot_is_found_among_the_transforms_by_its_motion(cli, init, tmp_path, seed=1):
    text = init(crowded_tf(Drive(seed).wheels('', 'b', 'c', tf='tf')))
    parameters = parameters_of(text)
    assert [parameters[f'{name}_frame'] for name in ('map', 'odom', 'base')] == ['a', 'b', 'c']
    assert [source['child'] for source in parameters['sources'].values()] == ['c']
    assert 'b -> c on /tf moves most like a robot' in words(text)
    assert re.findall(r'#   child: (.*)', text) == ['base_link']
    assert replay(cli, tmp_path / 'bag', text)['tf']['from_fused'] < 0.01


def test_a_second_vehicle_on_tf_is_named_as_the_other_choice(init, seed=2):
    drive = Drive(seed).wheels('', 'p', 'q', tf='tf').static('q', 'lidar', (0, 0, 1))
    text = init(drive.wheels('', 'odom', 'base_link', tf='tf'))
    assert parameters_of(text)['base_frame'] == 'q'
    assert 'It could also be odom -> base_link on /tf' in words(text)


def test_an_odometry_that_tf_has_upside_down(cli, init, tmp_path, seed=3):
    drive = Drive(seed, start=(0,)).static('body', 'lidar', (0, 0, 1))
    times, poses, _, _ = drive.dead_reckoning()
    text = init(drive.add('tf', TF_MSG, times, poses.inverse(), 'body', 'start'))
    assert parameters_of(text)['base_frame'] == 'body'
    replay(cli, tmp_path / 'bag', text)
    assert drive.error(tmp_path) < 1


@pytest.mark.parametrize(
    ('kind', 'frame', 'rate'), [(ODOMETRY_MSG, 'world', 10), (POSE_MSG, 'odom_lidar', 20), (ODOMETRY_MSG, 'x', 1)]
)
def test_an_absolute_pose_that_is_named_like_odometry(cli, init, tmp_path, kind, frame, rate, seed=4):
    drive = Drive(seed).wheels('b', 'f', 'g').fixes('odom', frame, kind, rate, child='g')
    text = init(drive)
    assert roles_of(text) == {'/b': 'odometry', '/odom': 'pose'}
    assert 'It is absolute, because' in words(text)
    replay(cli, tmp_path / 'bag', text)
    assert drive.error(tmp_path) < 0.2


@pytest.mark.parametrize(
    ('kind', 'origin', 'variances'),
    [(ODOMETRY_MSG, (3, 4, 0, 1), 0), (POSE_MSG, (3, 4, 0, 1), 0), (POSE_WITH_COVARIANCE_MSG, (0,), 0.01)],
)
def test_a_visual_odometry_whose_frame_is_called_map(init, kind, origin, variances, seed=5):
    text = init(Drive(seed).wheels().drifting('amcl_pose', kind, 'map', origin=origin, variances=variances))
    assert roles_of(text) == {'/odom': 'odometry', '/amcl_pose': 'odometry'}
    assert 'If it is absolute, set `role: pose`' in words(text)


def test_where_the_data_cannot_tell_it_says_so_and_the_other_choice_works(cli, init, tmp_path, seed=6):
    drive = Drive(seed).wheels().fixes('p', 'room', POSE_MSG, 20, stddev=0)
    text = init(drive)
    assert "the data leave it open, and its frame 'room' is not named like a map" in words(text)
    advice = dict(re.findall(r'`(\w+): (\S+)`', words(text).partition('If it is absolute')[2]))
    parameters = parameters_of(text)
    parameters['map_frame'] = advice.pop('map_frame')
    parameters['sources']['p'].update(advice)
    replay(cli, tmp_path / 'bag', yaml.safe_dump({'/**': {'ros__parameters': parameters}}))
    assert drive.error(tmp_path) < 0.2


def test_gnss_shows_which_smooth_pose_drifts_and_where_the_map_lies(cli, init, tmp_path, seed=7):
    drive = Drive(seed, 60).drifting('odom', ODOMETRY_MSG, 'odom', 'base_link', drift=0.1).gnss(rate=2)
    times = drive.times(5)
    drive.add('vio', POSE_MSG, times, pose(20, 5, 0, 1) @ drive.truth(times), 'vio_start')
    text = init(drive)
    assert roles_of(text) == {'/odom': 'odometry', '/fix': 'gnss', '/vio': 'pose'}
    assert parameters_of(text)['datum']['yaw'] == pytest.approx(-1, abs=0.01)
    for source in replay(cli, tmp_path / 'bag', text)['sources'].values():
        assert source['used'] > 0.95 * source['received']


def test_what_is_no_measurement_of_the_robot_is_left_out(init, seed=8):
    drive = Drive(seed).wheels().static('base_link', 'eye', OPTICAL).joint('base_link', 'hand', lambda t: (1, 0, 0, t))
    times, poses, _, _ = drive.dead_reckoning()
    drive.add('a', POSE_MSG, times[::70], drive.truth(times[::70][::-1] / 2), 'map')
    drive.add('b', POSE_MSG, times, SE3.from_parts(poses.rotation, 0.1 * poses.translation), 'orb')
    drive.add('c', POSE_MSG, times, SE3.from_ypr(np.outer(np.sin(times), [0.3, 0, 0, 1, 0, 0])), 'eye')
    drive.drifting('d', ODOMETRY_MSG, 'start', 'hand').sightings('cmd_target', 'eye', kind=POSE_MSG)
    text = init(drive)
    assert roles_of(text) == {'/odom': 'odometry', '/cmd_target': 'landmark'}
    for topic, why in zip('abcd', ('goals', 'another scale', 'stand still', 'fixed mount'), strict=True):
        assert re.search(f'Left out /{topic}: ((?!Left).)*{why}', words(text))


@pytest.mark.parametrize('has_static', [True, False])
def test_the_base_is_the_upright_frame_whatever_it_is_called(cli, init, tmp_path, has_static, seed=9):
    drive = Drive(seed, 40).wheels(child='base_link', mount=FLIPPED, world=NORTH_EAST_DOWN)
    if has_static:
        drive.static('base_link', 'hull', FLIPPED)
    text = init(drive.gnss(frame_id='base_link'))
    assert parameters_of(text)['base_frame'] == ('hull' if has_static else 'base_link_upright')
    assert replay(cli, tmp_path / 'bag', text)['sources']['fix']['dropped'] == {}
    assert drive.error(tmp_path, align=True) < 0.2


def test_without_fixes_the_static_frames_show_which_way_is_up(init, seed=10):
    drive = Drive(seed).wheels('o', 'n', 'f', mount=FLIPPED, world=NORTH_EAST_DOWN)
    parameters = parameters_of(init(drive.static('w', 'n', NORTH_EAST_DOWN).static('f', 'u', FLIPPED)))
    assert (parameters['odom_frame'], parameters['base_frame'], parameters['two_d_mode']) == ('w', 'u', True)


@pytest.mark.parametrize('child', ['base_link', ''])
def test_a_camera_is_not_the_base(init, child, seed=11):
    drive = Drive(seed).static('chassis', child or 'eye', OPTICAL)
    times, poses, _, _ = drive.dead_reckoning()
    poses = pose(*OPTICAL).inverse() @ poses @ pose(*OPTICAL)
    parameters = parameters_of(init(drive.add('p', ODOMETRY_MSG if child else POSE_MSG, times, poses, 'start', child)))
    assert (parameters['base_frame'], parameters['two_d_mode']) == ('chassis', True)
    assert parameters['sources']['p'].get('frame') == (None if child else 'eye')


def test_twists_that_are_measured_are_used_and_commands_are_not(init, seed=12):
    drive = Drive(seed).wheels().twist('cmd_noisy', kind=TWIST_WITH_COVARIANCE_MSG, twist_variances=4e-4)
    drive.twist('a', noise=0, hold=2).twist('b', noise=0, early=0.4).twist('c', axes=[1, 1, 1, 0, 0, 0])
    times = drive.times(5)
    over_ground = np.hstack([(drive.truth(times + 1).translation - drive.truth(times).translation), np.zeros((150, 3))])
    drive.add('d', TWIST_WITH_COVARIANCE_MSG, times, SE3.identity((150,)), 'gps', '', 0, over_ground, 0.01)
    text = init(drive)
    assert roles_of(text) == dict.fromkeys(['/odom', '/cmd_noisy', '/c'], 'odometry')
    assert parameters_of(text)['sources']['c']['use'] == 'x y z'
    for topic, why in zip('abd', ('holds each value', 'the robot follows it 0.', 'along the axes'), strict=True):
        assert re.search(f'Left out /{topic}: ((?!Left).)*{why}', words(text))


def test_a_twist_alone_is_odometry(init, seed=13):
    text = init(Drive(seed).twist('v', 'hull').twist('cmd_vel', '', noise=0))
    assert roles_of(text) == {'/v': 'odometry'}
    assert parameters_of(text)['base_frame'] == 'hull'


def test_placeholders_are_named(init, seed=14):
    drive = Drive(seed).twist('odom', 'odom', ODOMETRY_MSG, child='base_link').gnss(frozen=(10, 22))
    times = drive.times(5)
    positions = drive.truth(times).translation + 0.05 * drive.random.standard_normal((len(times), 3))
    drive.add('uwb', POSE_MSG, times, SE3.from_parts(SE3.identity((len(times),)).rotation, positions), 'anchors')
    text = init(drive)
    assert roles_of(text) == {'/odom': 'odometry', '/fix': 'gnss', '/uwb': 'pose'}
    assert parameters_of(text)['sources']['uwb']['use'] == 'x y z'
    for finding in ('pose never moves while its twist does', 'frozen for 12 s', 'orientation never changes'):
        assert finding in words(text)


def test_a_receiver_that_names_the_map_as_its_frame(cli, init, tmp_path, seed=16):
    text = init(Drive(seed, 10).wheels().gnss(frame_id='map', rate=1))
    assert 'sensors' not in parameters_of(text)
    assert replay(cli, tmp_path / 'bag', text)['sources']['fix']['used'] >= 9


def test_a_refusal_says_what_is_wrong_with_each_topic(init, seed=15):
    drive = Drive(seed, 10).gnss().fixes('amcl', rate=1).twist('cmd_vel', noise=0, hold=2)
    drive.joint('base_link', 'lidar', lambda t: (0, 0, 1, 5 * t)).wheels('ground_truth')
    drive.add('odom', ODOMETRY_MSG, drive.times(1), np.zeros((10, 7)), 'odom', 'base_link')
    refusal = init(drive, status=2)
    for fault in (
        '/odom: all its messages hold NaN or a zero quaternion',
        '/fix: GNSS corrects',
        '/amcl: it looks like fixes',
        '/cmd_vel: it is taken for a command',
        'base_link -> lidar on /tf: it turns on the spot',
        '/ground_truth: it is named like ground truth',
    ):
        assert fault in refusal
