"""The real node, in its own process, over DDS."""

import json
import sys
import time
from dataclasses import replace

import numpy as np
import pytest

pytest.importorskip('rclpy')

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus
from geometry_msgs.msg import PoseStamped, PoseWithCovarianceStamped
from nav_msgs.msg import Odometry, Path
from rclpy.duration import Duration
from rosgraph_msgs.msg import Clock
from tf2_msgs.msg import TFMessage
from visualization_msgs.msg import MarkerArray

from dds import BEST_EFFORT, await_status, serialized, stamp_of, status_of, until
from se3_manifold import SE3, UncertainPose, read_graph
from se3_manifold.fusion.roles import ODOMETRY_MSG, POSE_WITH_COVARIANCE_MSG, TF_MSG
from se3_manifold.fusion.status import ERROR, INFO, WARNING, Notices
from se3_manifold.io.messages import readings_of, set_stamp
from se3_manifold.io.state import read_state
from se3_manifold.ros.inputs import latched
from se3_manifold.ros.log import Log
from se3_manifold.workbench.simulation import Event, Scenario
from support import CLOSURES, FIXES, ODOM, Run, Track, against, at, changed, configure, event, merged, static

SOURCES = {'odom': ODOM, 'loop_closure': CLOSURES}


def track_of(messages):
    readings = [readings_of(ODOMETRY_MSG, message)[0] for message in messages]
    columns = (np.array([getattr(one, name) for one in readings]) for name in ('stamp', 'values', 'covariance'))
    track = Track(*columns)
    return track._replace(covariances=track.covariances.reshape(-1, 6, 6))


def inputs(network, prefix='', names=('odom', 'loop_closure')):
    kinds = {name: ODOMETRY_MSG if name == 'odom' else POSE_WITH_COVARIANCE_MSG for name in names}
    return {name: network.publisher(kind, prefix + name) for name, kind in kinds.items()}


def line(start, end, rate=10):
    return [event('odom', k / rate, (k / rate,), twist=0.01) for k in range(round(start * rate), round(end * rate) + 1)]


def saved_until(path):
    saved = read_state(path)
    return saved and saved.state.lead.stamp


def test_at_200_hz_from_a_best_effort_publisher_it_answers_agrees_with_replay_and_exits_cleanly(network):
    scenario = Scenario(seconds=8, lap=4, rate=200, closure_every=0.7, false_share=0.2)
    node = network.start({'sources': SOURCES})
    fused = network.listen(Odometry, 'odometry/fused')
    paths, graphs = network.listen(Path, 'path'), network.listen(MarkerArray, 'graph')
    publishers = {
        'odom': network.publisher(ODOMETRY_MSG, 'odom', BEST_EFFORT),
        **inputs(network, names=['loop_closure']),
    }
    network.send(publishers, scenario.events(), per_second=200)
    until(lambda: stamp_of(fused[-1]) == at(8))
    drawn = len(paths)

    assert len(fused) >= 0.99 * 1601
    offline = Run(configure(SOURCES), scenario.events())
    assert against(track_of(fused).after(0.5), offline.live)[0] < 0.15
    np.testing.assert_allclose(track_of(fused).poses[-1], offline.live.poses[-1], atol=5e-3)
    assert (fused[-1].header.frame_id, fused[-1].child_frame_id) == ('map', 'base_link')
    assert fused[-1].twist.twist.linear.x > 1

    until(lambda: min(len(paths), len(graphs)) > drawn + 1)  # The first of those may have been drawn before the end.
    poses = paths[-1].poses
    truth = scenario.truth(np.array([stamp_of(one) for one in poses])).translation
    assert len(poses) > 20
    assert {one.header.frame_id for one in poses} == {'map'}
    assert np.abs([[one.pose.position.x, one.pose.position.y] for one in poses] - truth[:, :2]).max() < 1
    lines = {marker.ns: len(marker.points) // 2 for marker in graphs[-1].markers}
    counts = offline.counts('loop_closure')
    assert lines == {'trajectory': len(poses) - 1, 'kept': counts['used'], 'rejected': counts['dropped']['outlier']}
    assert node.interrupt() == 0
    assert 'Traceback' not in node.log


def test_in_a_namespace_it_waits_for_a_latched_fix_then_sends_map_to_odom_ahead(network):
    sensors = {'camera': {'xyz': [1.0, 0, 0], 'stddev': [0.1, 0, 0, 0, 0, 0]}, 'lidar': {'xyz': [0.0, 0.0, 2.0]}}
    urdf = network.publisher(TF_MSG, '/tf_static', latched(1), wait=False)
    urdf.publish(serialized(TF_MSG, static('base_link', 'lidar', [0, 0, 1, 0, 0, 0])))
    network.start(
        {'sources': {'odom': ODOM, 'pose': FIXES}, 'sensors': sensors, 'publish_odom_tf': True}, '-r', '__ns:=/robot'
    )
    fused, transforms = network.listen(Odometry, '/robot/odometry/fused'), network.listen(TFMessage, '/tf')
    cameras = network.listen(PoseWithCovarianceStamped, '/robot/sensors/camera/pose')
    poses = network.listen(PoseWithCovarianceStamped, '/robot/pose/fused')
    statics = network.listen(TFMessage, '/tf_static', latched(10))
    publishers = inputs(network, '/robot/', ['odom'])
    standing = [event('odom', k / 20, (1,), twist=1e-4) for k in range(80)]
    network.send(publishers, standing[:10], 20)
    until(lambda: len(fused) == 10)
    assert fused[-1].pose.covariance[0] >= 1e6
    assert {one.child_frame_id for message in transforms for one in message.transforms} == {'base_link'}

    fix = event('pose', 0.2, (2, 1, 0, np.pi / 2), variances=1e-4).reading
    network.publisher(POSE_WITH_COVARIANCE_MSG, '/robot/pose', latched(1), wait=False).publish(
        serialized(POSE_WITH_COVARIANCE_MSG, fix)
    )
    network.send(publishers, standing[10:], 20)
    until(lambda: len(fused) == 80 and stamp_of(cameras[-1]) == stamp_of(poses[-1]) == at(79 / 20))
    map_to_odom = readings_of(TF_MSG, transforms[-1])[0]
    assert (map_to_odom.frame_id, map_to_odom.child, map_to_odom.stamp) == ('map', 'odom', at(79 / 20 + 0.1))
    np.testing.assert_allclose(SE3.from_quat_xyzw(map_to_odom.values).as_ypr(), [2, 0, 0, np.pi / 2, 0, 0], atol=1e-6)
    camera = readings_of(POSE_WITH_COVARIANCE_MSG, cameras[-1])[0]
    np.testing.assert_allclose(camera.values[:3], [2, 2, 0], atol=1e-6)
    assert camera.covariance[7] == pytest.approx(poses[-1].pose.covariance[7] + 0.01)
    until(lambda: len(statics) > 1)
    assert sorted(one.child_frame_id for message in statics for one in message.transforms) == ['camera', 'lidar']


def test_initialpose_moves_the_map_and_reset_keeps_a_backup(network):
    network.start({'state_file': 'map.db', 'sources': SOURCES})
    fused, publishers = network.listen(Odometry, 'odometry/fused'), inputs(network, names=['odom', 'initialpose'])
    diagnostics = network.listen(DiagnosticArray, '/diagnostics')
    network.send(publishers, line(0, 2), 100)
    until(lambda: len(fused) == 21)
    click = changed(
        event('initialpose', 0, (10, 20, 0, np.pi / 2), [0.25, 0.25, 0, 0, 0, 0.0685]), stamp=time.time_ns()
    )
    network.send(publishers, [click])
    await_status(diagnostics, 'solver', observations='1')
    network.send(publishers, line(2.1, 3), 20)
    until(lambda: len(fused) == 31)
    np.testing.assert_allclose(track_of(fused).poses[-1, :2], [10, 21], atol=1e-3)

    assert network.call('pose_graph/save').success
    assert len(read_graph(network.folder / 'map.g2o').ids) == len(np.loadtxt(network.folder / 'map.tum')) > 3
    assert network.call('pose_graph/reset').success
    network.send(publishers, line(3.1, 3.5), 100)
    until(lambda: len(fused) == 36)
    assert track_of(fused).poses[-1, 0] == pytest.approx(3.5)
    solver = network.run(sys.executable, '-m', 'se3_manifold', 'optimize', 'map.db.backup-1', '-o', 'old.g2o', '--json')
    assert solver.process.wait() == 0
    assert json.loads(solver.log)['poses'] > 3


def test_killed_three_times_it_ends_near_an_unbroken_run(network):
    scenario = Scenario(seed=1, seconds=74, rate=20)
    events = list(scenario.events())
    for start, end in [(0, 25), (26, 40), (41, 55), (56, 75)]:
        life = f'/life{start}'  # DDS goes on counting a killed node's subscriptions.
        node = network.start({'state_file': 'map.db', 'sources': SOURCES}, '-r', f'__ns:={life}')
        fused, publishers = network.listen(Odometry, f'{life}/odometry/fused'), inputs(network, f'{life}/')
        # What is compared runs in real time, so that a busy machine's solver keeps up.
        for first, last, speed in [(start, min(end, 66), 8), (66, end, 1)]:
            stretch = [one for one in events if at(first) <= one.arrival < at(last)]
            network.send(publishers, stretch, 20 * speed)
            if stamps := [one.reading.stamp for one in stretch if one.source == 'odom']:
                until(lambda last=stamps[-1]: saved_until(network.folder / 'map.db') == last, what='saving')
        until(lambda fused=fused, end=end: stamp_of(fused[-1]) >= at(min(end - 0.05, 74)))
        node.kill()
    assert 'Resumed a map' in node.log
    sigmas, lowest, highest = against(track_of(fused).after(68), Run(configure(SOURCES), events).live)
    print(f'{sigmas:.2f} sigma, covariance x{lowest:.2f} to x{highest:.2f}')
    assert sigmas < 0.7
    assert 0.5 < lowest < highest < 2


def test_a_looping_bag_gives_one_reset_and_a_paused_clock_is_no_fault(network):
    node = network.start({'use_sim_time': True, 'sources': SOURCES})
    fused, diagnostics = network.listen(Odometry, 'odometry/fused'), network.listen(DiagnosticArray, '/diagnostics')
    publishers, clock, tick = inputs(network), network.publisher(Clock, '/clock'), Clock()

    def with_clock(events):
        for one in events:
            set_stamp(tick.clock, one.arrival)
            clock.publish(tick)
            yield one

    network.send(publishers, with_clock(2 * line(0, 5)), 100)
    until(lambda: len(fused) == 102)
    first, second = track_of(fused[:51]), track_of(fused[51:])
    for ours, theirs in zip(first, second, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-8)
    reports = len(diagnostics)
    until(lambda: len(diagnostics) >= reports + 7)  # One a second, and a source is silent after five.
    assert node.log.count('went backwards') == 1
    assert status_of(diagnostics, 'odom')['level'] == DiagnosticStatus.OK


def test_it_says_why_things_are_wrong_and_survives_bad_messages(network):
    sources = {'odom': ODOM, 'pose': FIXES, 'typed': {'role': 'pose'}, 'wheels': {'role': 'odometry'}}
    node = network.start({'sources': sources})
    fused, diagnostics = network.listen(Odometry, 'odometry/fused'), network.listen(DiagnosticArray, '/diagnostics')
    publishers = inputs(network, names=['odom', 'pose'])
    network.publisher(PoseStamped, 'typed', wait=False)
    publishers['tf'] = network.publisher(TF_MSG, '/tf', wait=False)
    bad = [
        changed(event('odom', 0), values=(np.nan,) * 7),
        changed(event('odom', 0), values=(0.0,) * 7),
        event('pose', 0, frame_id='mars'),
    ]
    network.send(publishers, bad)
    until(lambda: 'mars' in node.log)
    publishers['pose'].publish(
        serialized(POSE_WITH_COVARIANCE_MSG, bad[-1].reading).replace(b'mars', b'\xff\xfe\xfd\xfc')
    )
    amcl = [
        Event(one.arrival, 'tf', replace(static('map', 'odom', [1, 0, 0, 0, 0, 0]), stamp=one.arrival))
        for one in line(0, 7)
    ]
    network.send(publishers, merged(line(0, 7), amcl), 20)
    await_status(diagnostics, 'odom', received='73')
    until(lambda: 'no message on /wheels' in node.log and 'second publisher' in node.log)

    assert len(fused) == 71
    odom = status_of(diagnostics, 'odom')
    assert (odom['used'], odom['dropped.not_finite'], odom['dropped.zero_quaternion']) == ('71', '1', '1')
    assert status_of(diagnostics, 'pose')['dropped.unknown_frame'] == '2'
    assert status_of(diagnostics, 'wheels')['level'] == DiagnosticStatus.WARN
    assert status_of(diagnostics, 'solver')['unobserved'] == 'x y z yaw'
    for text in (
        "between 'map' and 'mars'",
        'wrong message type',
        'no message on /wheels',
        'another clock',
        'second publisher',
    ):
        assert node.log.count(text) == 1, text


def test_a_full_disk_is_a_diagnostic_error_and_fusion_goes_on(network):
    import resource

    node = network.start({'state_file': 'map.db', 'sources': SOURCES})
    fused, diagnostics = network.listen(Odometry, 'odometry/fused'), network.listen(DiagnosticArray, '/diagnostics')
    publishers = inputs(network)
    resource.prlimit(node.process.pid, resource.RLIMIT_FSIZE, (20_000, resource.RLIM_INFINITY))
    network.send(publishers, line(0, 20), 100)
    until(lambda: status_of(diagnostics, 'solver').get('level') == DiagnosticStatus.ERROR)
    until(lambda: len(fused) == 201)
    assert 'disk full' in status_of(diagnostics, 'solver')['message']
    resource.prlimit(node.process.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
    assert network.call('pose_graph/save').success
    node.kill()
    assert Run(configure(SOURCES), path=network.folder / 'map.db').front.horizon == at(20)


@pytest.mark.parametrize(
    ('parameters', 'key', 'cause'),
    [
        ({'max_pose': 100}, '/**', 'max_pose: unknown key. Did you mean max_poses?'),
        ({'two_d_mode': 'maybe'}, '/**', 'two_d_mode: expected true or false'),
        ({'two_d_mode': True}, 'ekf_node', 'for /ekf_node, but this node is /pose_graph'),
        ({'sources': {'a': {'role': 'odometry', 'topic': 'no spaces'}}}, '/**', 'not a ROS 2 topic name'),
    ],
)
def test_a_wrong_configuration_gets_one_message(network, parameters, key, cause):
    node = network.start(parameters, key=key)
    assert node.process.wait(30) == 2
    assert cause in node.log
    assert len(node.log.splitlines()) == 1


def test_a_second_node_cannot_open_the_same_state_file(network):
    first = network.start({'state_file': 'map.db'})
    until(lambda: 'Fusing' in first.log)
    second = network.start({'state_file': 'map.db'})
    assert second.process.wait(30) == 2
    assert 'another node has this state file open' in second.log


def test_play_feeds_the_node_from_a_bag(network):
    Scenario(seconds=8, lap=4, rate=25).write(network.folder / 'bag')
    network.start({'use_sim_time': True})
    fused, clocks = network.listen(Odometry, 'odometry/fused'), network.listen(Clock, '/clock', wait=False)
    player = network.run(sys.executable, '-m', 'se3_manifold', 'play', 'bag', '--rate', '4')
    assert player.process.wait(60) == 0
    until(lambda: len(fused) == 201)
    assert clocks[-1].clock.sec * 10**9 >= at(7)


def test_the_transformer_matches_monte_carlo_over_both_chains(network):
    stddev = [0.01, 0.02, 0.005, 0.01, 0.005, 0.02]
    sensors = {
        'camera': {'parent': 'base_link', 'xyz': [0.6, 0.1, 0.9], 'rpy': [0.1, 0.4, -0.7], 'stddev': stddev},
        'site': {'stddev': stddev[::-1]},
    }
    site = [5, -3, 1, 1.2, 0.1, 0.0]
    network.publisher(TF_MSG, '/tf_static', latched(1), wait=False).publish(
        serialized(TF_MSG, static('map', 'site', site))
    )
    network.start(
        {'frame': 'camera', 'target_frame': 'map', 'target_child_frame': 'base_link', 'sensors': sensors},
        program='pose_transformer_node',
    )
    heard, publisher = (
        network.listen(PoseWithCovarianceStamped, 'out'),
        network.publisher(POSE_WITH_COVARIANCE_MSG, 'in'),
    )
    given = event(
        'pose', 1, (2, 1, 0.5, 2.0, -0.4, 0.3), np.square([0.03, 0.01, 0.02, 0.004, 0.01, 0.02]), frame_id='site'
    )
    network.send({'pose': publisher}, [changed(given, frame_id='nowhere'), changed(given, values=(np.nan,) * 7), given])
    result = readings_of(POSE_WITH_COVARIANCE_MSG, until(lambda: heard)[0])[0]

    random = np.random.default_rng(0)

    def draw(pose, stddevs):  # ROS's convention, spelt out.
        noise = random.normal(0, stddevs, (100_000, 6))
        return SE3.from_parts(pose.rotation.exp(noise[:, 3:]) @ pose.rotation, pose.translation + noise[:, :3])

    camera = draw(SE3.from_quat_xyzw(given.reading.values), np.sqrt(given.reading.covariance[::7]))
    samples = (
        draw(SE3.from_ypr(site), stddev[::-1])
        @ camera
        @ draw(SE3.from_ypr([0.6, 0.1, 0.9, -0.7, 0.4, 0.1]), stddev).inverse()
    )
    ours = UncertainPose.from_ros(result.values, result.covariance)
    ratios = np.linalg.eigvals(np.linalg.solve(ours.covariance, np.cov(samples.minus(ours.mean).T))).real
    assert (len(heard), result.frame_id, result.stamp) == (1, 'map', at(1))
    np.testing.assert_allclose(ratios, 1, atol=0.05)


def test_the_transformer_answers_a_pose_that_came_before_its_static_transform(network):
    node = network.start({'target_frame': 'map'}, program='pose_transformer_node')
    heard, publisher = (
        network.listen(PoseWithCovarianceStamped, 'out'),
        network.publisher(POSE_WITH_COVARIANCE_MSG, 'in'),
    )
    network.send({'pose': publisher}, [event('pose', 1, (2, 1), 0.01, frame_id='site')])
    until(lambda: 'unknown_frame' in node.log)
    statics = network.publisher(TF_MSG, '/tf_static', latched(1))
    for _ in range(2):
        statics.publish(serialized(TF_MSG, static('map', 'site', [5, -3, 0, 0, 0, 0])))
    until(lambda: heard)
    assert statics.wait_for_all_acked(Duration(seconds=20))
    network.send(
        {'pose': publisher}, [event('pose', 2, (4, 4), 0.01)]
    )  # A second answer to the first would precede its own.
    until(lambda: stamp_of(heard[-1]) == at(2))
    answers = [readings_of(POSE_WITH_COVARIANCE_MSG, one)[0].values[:2] for one in heard]
    assert answers == [pytest.approx((7, -2)), pytest.approx((4, 4))]


SABOTAGED_NODE = """
import os, sys, time
from se3_manifold.fusion.back.checkpoint import Checkpoint
from se3_manifold.fusion.back.pipeline import Pipeline
from se3_manifold.ros.main import pose_graph_node

def sabotage(owner, name):
    work = getattr(owner, name)
    def sabotaged(*arguments):
        while os.path.exists(f'hold_{name}'):
            time.sleep(0.01)
        if os.path.exists(f'fail_{name}'):
            raise RuntimeError('injected')
        return work(*arguments)
    setattr(owner, name, sabotaged)

sabotage(Pipeline, 'step')
sabotage(Checkpoint, 'save')
sys.exit(pose_graph_node())
"""


@pytest.fixture
def sabotaged(network):
    """A node whose steps and saves hang or fail while a file such as `hold_step` or `fail_save` exists."""
    return network.run(
        sys.executable, '-c', SABOTAGED_NODE, '--ros-args', '-p', 'state_file:=map.db', '-p', 'on_time_jump:=reset'
    )


@pytest.mark.usefixtures('sabotaged')
def test_while_a_solve_hangs_the_outputs_keep_coming(network):
    fused, transforms = network.listen(Odometry, 'odometry/fused'), network.listen(TFMessage, '/tf')
    diagnostics, publishers = network.listen(DiagnosticArray, '/diagnostics'), inputs(network)
    until(lambda: diagnostics)
    assert not transforms
    network.send(publishers, line(0, 1), 100)
    (network.folder / 'hold_step').touch()
    network.send(publishers, [*line(1.1, 2), event('loop_closure', 2, (1.9,), 1e-6), *line(2.1, 3)], 100)
    until(lambda: len(fused) == len(transforms) == 31)
    assert [stamp_of(one.transforms[0]) for one in transforms] == [at(k / 10 + 0.1) for k in range(31)]
    assert fused[-1].pose.pose.position.x == pytest.approx(3)
    await_status(diagnostics, 'loop_closure', **{'dropped.waiting': '1'})
    (network.folder / 'hold_step').unlink()
    await_status(diagnostics, 'loop_closure', used='1')
    network.send(publishers, line(3.1, 3.1))
    until(lambda: len(fused) == 32)
    assert fused[-1].pose.pose.position.x == pytest.approx(3, abs=1e-3)


@pytest.mark.usefixtures('sabotaged')
def test_while_a_solve_hangs_neither_a_reset_nor_a_rewind_holds_the_outputs_up(network):
    fused, publishers = network.listen(Odometry, 'odometry/fused'), inputs(network)
    network.send(publishers, line(0, 5), 100)
    until(lambda: saved_until(network.folder / 'map.db') == at(5))
    (network.folder / 'hold_step').touch()
    reset = network.request('pose_graph/reset')
    network.send(publishers, [*line(5.1, 6), *line(0, 2)], 100)
    until(lambda: len(fused) == 82)
    assert (fused[-1].pose.pose.position.x, reset.done()) == (pytest.approx(2), False)
    (network.folder / 'hold_step').unlink()
    until(reset.done)
    assert reset.result().success
    assert saved_until(network.folder / 'map.db.backup-1') >= at(5)
    network.send(publishers, line(2.1, 3), 100)
    until(lambda: len(fused) == 92 and saved_until(network.folder / 'map.db') == at(3))


def test_stepping_saving_and_services_fail_separately_and_it_still_exits_cleanly(network, sabotaged):
    fused, diagnostics = network.listen(Odometry, 'odometry/fused'), network.listen(DiagnosticArray, '/diagnostics')
    publishers, folder = inputs(network), network.folder
    (folder / 'fail_save').touch()
    network.send(publishers, [*line(0, 2), event('loop_closure', 2, (1.9,), 1e-6)], 100)
    await_status(diagnostics, 'loop_closure', used='1')
    until(lambda: 'saving failed' in status_of(diagnostics, 'solver')['message'])
    for service in ('save', 'reset'):
        answer = network.call(f'pose_graph/{service}')
        assert (answer.success, 'injected' in answer.message) == (False, True)

    (folder / 'fail_save').rename(folder / 'fail_step')
    network.send(publishers, line(2.1, 4), 100)
    until(lambda: len(fused) == 41 and 'an update failed' in sabotaged.log)
    assert fused[-1].pose.pose.position.x == pytest.approx(3.9, abs=1e-3)
    assert network.call('pose_graph/save').success
    assert read_state(folder / 'map.db').tracks['odom'].odometry.stamp == at(4)
    assert sabotaged.interrupt() == 0
    assert 'Traceback' not in sabotaged.log


def test_every_severity_goes_through_the_real_logger_once(network, capfd):
    notices = Notices()
    log = Log(network.node.get_logger(), notices)
    for level in 2 * (INFO, WARNING, ERROR):
        notices.note('source', level, level, 'text')
        log.flush()
    assert [line.split()[0] for line in capfd.readouterr().err.splitlines()] == ['[INFO]', '[WARN]', '[ERROR]']
