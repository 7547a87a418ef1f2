"""`replay --at`, against GTSAM's batch solution and against the truth."""

from dataclasses import replace

import numpy as np
import pytest

from panning import KINDS as PANNING_KINDS
from panning import STATIC, Head
from se3_manifold import SE3, UncertainPose
from se3_manifold.fusion.readings import SECOND, format_stamp
from se3_manifold.fusion.roles import ODOMETRY_MSG, POSE_WITH_COVARIANCE_MSG
from se3_manifold.io.bag_writer import write_bag
from se3_manifold.workbench.simulation import START, Event, Scenario
from support import CLOSURES, FIXES, ODOM, Track, against, at, changed, merged, parameter_file

CAMERA = {'xyz': [0.6, 0.1, 0.9], 'rpy': [-np.pi / 2, 0.0, -np.pi / 2]}
MOUNT = SE3.from_ypr([*CAMERA['xyz'], *CAMERA['rpy'][::-1]])
KINDS = dict.fromkeys(('loop_closure', 'pose'), POSE_WITH_COVARIANCE_MSG) | dict.fromkeys(('odom', 'vo'), ODOMETRY_MSG)
STEADY = Scenario(0, 12, rate=10, closure_every=0, drift=(1e-4,) * 6)


@pytest.fixture
def replay_at(cli, tmp_path):
    """Returns what was printed on a failure, or else the rows and the summary."""

    def run(events, stamps, *flags, status=0, sources=None, **parameters):
        if not (tmp_path / 'bag').exists():
            write_bag(tmp_path / 'bag', KINDS, events)
        (tmp_path / 'stamps').write_text(''.join(f'{format_stamp(stamp)}\n' for stamp in stamps))
        config = parameter_file(tmp_path / 'c.yaml', sources=sources or {'odom': ODOM}, **parameters)
        words = ['--config', config, '--out', tmp_path, '--at', tmp_path / 'stamps', '--no-report', '--json', *flags]
        printed = cli('replay', tmp_path / 'bag', *words, status=status)
        return printed if status else (Track.read(tmp_path / 'at.csv'), printed)

    return run


def batch_solution(scenario, events, stamps, mount_stddev=None):
    """GTSAM's, for the camera. It has a pose at every stamp that occurs. With a stddev, the mount is unknown too."""
    gtsam = pytest.importorskip('gtsam')

    def pose3(pose):
        return gtsam.Pose3(pose.as_matrix())

    def noise(stddev):
        return gtsam.noiseModel.Diagonal.Sigmas(np.roll(stddev, 3))  # GTSAM has the rotation first.

    odometry, closures, fixes = (
        [one.reading for one in events if one.source == name] for name in ('odom', 'loop_closure', 'pose')
    )
    sinces = [int(one.frame_id.partition('@')[2].replace('.', '')) for one in closures]
    ticks = np.array([one.stamp for one in odometry])
    times = np.unique([*ticks, *stamps, *sinces, *(one.stamp for one in closures + fixes)])
    poses = SE3.from_quat_xyzw([one.values for one in odometry])
    velocities = poses[1:].minus(poses[:-1]) * scenario.rate
    key, mount_key = {time: number for number, time in enumerate(times.tolist())}, len(times)
    graph, values = gtsam.NonlinearFactorGraph(), gtsam.Values()
    for number, pose in enumerate(scenario.truth(times)):
        values.insert(number, pose3(pose))
    for number, seconds in enumerate(np.diff(times) / SECOND):
        motion = SE3.exp(velocities[np.searchsorted(ticks, times[number], 'right') - 1] * seconds)
        stddev = np.multiply(scenario.drift, np.sqrt(seconds))
        graph.add(gtsam.BetweenFactorPose3(number, number + 1, pose3(motion), noise(stddev)))
    for since, one in zip(sinces, closures, strict=True):
        measured = pose3(SE3.from_quat_xyzw(one.values))
        graph.add(gtsam.BetweenFactorPose3(key[since], key[one.stamp], measured, noise(scenario.closure_stddev)))
    if not fixes:
        graph.add(gtsam.PriorFactorPose3(0, pose3(poses[0]), noise([1e-6] * 6)))
    values.insert(mount_key, pose3(MOUNT))
    graph.add(gtsam.PriorFactorPose3(mount_key, pose3(MOUNT), noise(mount_stddev or [1e-7] * 6)))

    def camera(estimate, number):
        jacobians = [np.zeros((6, 6), order='F') for _ in range(2)]
        return estimate.atPose3(number).compose(estimate.atPose3(mount_key), *jacobians), jacobians

    for one in fixes:

        def error(factor, estimate, jacobians, measured=pose3(SE3.from_quat_xyzw(one.values))):  # noqa: B008
            pose, slopes = camera(estimate, factor.keys()[0])
            if jacobians is not None:
                jacobians[0], jacobians[1] = slopes
            return measured.localCoordinates(pose)

        graph.add(gtsam.CustomFactor(noise(scenario.fix_stddev), [key[one.stamp], mount_key], error))
    values = gtsam.LevenbergMarquardtOptimizer(graph, values).optimize()
    marginals, rows = gtsam.Marginals(graph, values), []
    for stamp in stamps:
        pose, slopes = camera(values, key[stamp])
        joint = marginals.jointMarginalCovariance(gtsam.KeyVector([key[stamp], mount_key])).fullMatrix()
        rows.append(UncertainPose.from_gtsam(pose.matrix(), np.hstack(slopes) @ joint @ np.hstack(slopes).T).as_ros())
    return Track(np.array(stamps), *map(np.array, zip(*rows, strict=True)))


def between_odometry(scenario):
    return [at(seconds) + 123 for seconds in np.arange(0.537, scenario.seconds, 0.81)]


def test_in_a_cameras_frame_it_is_the_batch_solution_and_near_it_where_the_graph_was_thinned(replay_at):
    scenario = Scenario(3, 50, lap=20, rate=10)
    events, stamps = list(scenario.events()), between_odometry(scenario)
    best = batch_solution(scenario, events, stamps)
    options = {'sources': {'odom': ODOM, 'loop_closure': CLOSURES}, 'sensors': {'camera': CAMERA}}

    track, whole = replay_at(events, stamps, '--frame', 'camera', **options)
    sparse, thinned = replay_at(events, stamps, '--frame', 'camera', max_poses=40, **options)
    for one, summary in ((track, whole), (sparse, thinned)):
        assert one.stamps.tolist() == stamps
        print('{} poses: {:.3f} sigma, covariance x{:.3f} to x{:.3f}'.format(summary['poses'], *against(one, best)))

    sigmas, lowest, highest = against(track, best)
    assert sigmas < 0.05
    assert 0.9 < lowest <= highest < 1.1

    sigmas, lowest, _ = against(sparse, best)
    assert thinned['poses'] < whole['poses'] / 2
    assert sigmas < 0.6  # Thinning loses information, and the covariance allows for that.
    assert lowest > 0.7


def test_a_mount_that_the_graph_estimates_is_used_with_its_correlation(replay_at):
    true_mount, stddev = (0.68, 0.02, 0.9, -1.53, 0.03, -1.6), [0.1, 0.1, 0.1, 0.05, 0.05, 0.05]
    scenario = Scenario(
        1, 20, rate=10, closure_every=0, fix_every=0.5, mount=true_mount, fix_stddev=(0.03,) * 3 + (0.01,) * 3
    )
    events, stamps = list(scenario.events()), between_odometry(scenario)
    sources = {'odom': ODOM, 'pose': {**FIXES, 'frame': 'camera'}}
    track, _ = replay_at(
        events, stamps, '--frame', 'camera', sources=sources, sensors={'camera': {**CAMERA, 'stddev': stddev}}
    )
    sigmas, lowest, highest = against(track, batch_solution(scenario, events, stamps, stddev))
    assert sigmas < 0.1
    assert 0.9 < lowest <= highest < 1.1


@pytest.mark.parametrize('planar', [True, False])
def test_a_mount_that_nothing_measures_adds_its_stddev(replay_at, planar):
    scenario, stddev = replace(STEADY, planar=planar, seconds=2), [0.03] * 3 + [0.02] * 3
    sensors = {'camera': {**CAMERA, 'stddev': stddev}}
    track, _ = replay_at(scenario.events(), [at(1.05)], '--frame', '/camera', sensors=sensors, two_d_mode=planar)
    np.testing.assert_allclose(track.covariances[0], np.diag(np.square(stddev)), atol=1e-6)
    assert_true(track, scenario.truth(track.stamps) @ MOUNT)


def test_in_the_plane_a_mount_is_estimated_there_and_keeps_its_stddev_in_height(replay_at):
    true_mount = (0.7, 0.0, 0.9, -1.52, 0.0, -np.pi / 2)
    scenario = replace(STEADY, planar=True, fix_every=0.5, mount=true_mount, fix_stddev=(0.003,) * 6)
    sources, sensors = {'odom': ODOM, 'pose': {**FIXES, 'frame': 'camera'}}, {'camera': {**CAMERA, 'stddev': [0.1] * 6}}
    options = {'sources': sources, 'sensors': sensors, 'two_d_mode': True}
    track, _ = replay_at(scenario.events(), between_odometry(scenario), '--frame', 'camera', **options)
    assert_true(track, scenario.truth(track.stamps) @ SE3.from_ypr(true_mount))
    stddevs = np.sqrt(track.covariances.diagonal(axis1=1, axis2=2))
    np.testing.assert_allclose(stddevs[:, 2:5], 0.1)
    assert stddevs[:, [0, 1, 5]].max() < 0.003


def test_a_frame_that_pans_is_looked_up_at_each_stamp(replay_at, tmp_path):
    head = Head(seconds=8)
    odometry = replace(head.drive, drift=(1e-4,) * 6).events()
    statics = [Event(START, 'tf_static', one) for one in STATIC]
    write_bag(tmp_path / 'bag', PANNING_KINDS, merged(statics, head.transforms(), odometry))
    stamps = between_odometry(head.drive)
    track, _ = replay_at((), stamps, '--frame', 'camera')
    assert track.stamps.tolist() == stamps
    assert_true(track, head.camera(track.stamps))


def assert_true(track, truth):
    assert np.abs(SE3.from_quat_xyzw(track.poses).minus(truth)).max() < 0.02


def test_rows_follow_the_lines_and_stamps_outside_the_history_are_named(replay_at, tmp_path):
    events = [one for one in STEADY.events() if not at(4) < one.reading.stamp < at(7)]
    inside, outside = [at(9.03), at(1.5) + 1, at(9.03), START, at(12)], [at(-0.1), at(5), at(12.1)]
    track, summary = replay_at(events, [*inside[:2], *outside, *inside[2:]])
    assert track.stamps.tolist() == inside
    assert_true(track, STEADY.truth(track.stamps))
    assert np.array_equal(np.loadtxt(tmp_path / 'at.tum')[:, 1:], track.poses)
    named = f'no row for 3 of the 8 stamps ({", ".join(map(format_stamp, outside))}), outside the history'
    assert any(named in text for text in summary['findings'])

    assert 'It runs from 1700000000.000000000 to 1700000012.0' in replay_at(events, [5 * SECOND], status=2)
    (tmp_path / 'smoothed.csv').unlink()
    assert "from 'base_link' to 'camrea'" in replay_at(events, inside, '--frame', 'camrea', status=2)
    assert (tmp_path / 'smoothed.csv').exists()
    assert not (tmp_path / 'at.tum').read_text()


def test_another_odometry_fills_in_where_the_first_is_silent(replay_at):
    wheels = [one for one in STEADY.events() if not at(4) < one.reading.stamp < at(8)]
    other = [changed(one, frame_id='vo')._replace(source='vo') for one in replace(STEADY, seed=1).events()]
    stamps = between_odometry(STEADY)
    track, _ = replay_at(merged(wheels, other), stamps, sources={'odom': ODOM, 'vo': ODOM})
    assert track.stamps.tolist() == stamps
    assert_true(track, STEADY.truth(track.stamps))


@pytest.mark.parametrize('on_time_jump', ['continue', 'reset'])
def test_stamps_are_found_on_either_side_of_a_clock_that_went_back(replay_at, on_time_jump):
    step = 1000 * SECOND
    events = [changed(one, stamp=one.reading.stamp - step * (one.reading.stamp > at(6))) for one in STEADY.events()]
    track, summary = replay_at(events, [at(3.05), at(9.05) - step, at(9.05)], on_time_jump=on_time_jump)
    assert track.stamps.tolist() == [at(3.05), at(9.05) - step]
    assert_true(track, STEADY.truth(np.array([at(3.05), at(9.05)])))
    assert any('from 2 maps' in text for text in summary['findings']) == (on_time_jump == 'reset')


def test_the_flags_are_checked_before_any_work(cli, tmp_path):
    (tmp_path / 'at.tum').write_text('1.5\n')
    assert '--frame needs --at' in cli('replay', 'bag', '--out', tmp_path, '--frame', 'lidar', status=2)
    assert 'would replace --at' in cli('replay', 'bag', '--out', tmp_path, '--at', tmp_path / 'at.tum', status=2)
    assert 'absent: cannot be read' in cli('replay', 'bag', '--out', tmp_path, '--at', tmp_path / 'absent', status=2)
