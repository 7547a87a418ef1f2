"""The real node over DDS, among a filter, a clock that is set, and bursts of messages."""

import signal
from dataclasses import replace

import numpy as np
import pytest

pytest.importorskip('rclpy')

from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Odometry
from tf2_msgs.msg import TFMessage

from dds import BEST_EFFORT, serialized, stamp_of, until
from se3_manifold import SE3
from se3_manifold.fusion.readings import SECOND, format_stamp
from se3_manifold.fusion.roles import ODOMETRY_MSG, POSE_WITH_COVARIANCE_MSG, TF_MSG
from se3_manifold.io.messages import readings_of
from se3_manifold.io.state import read_state
from se3_manifold.ros.inputs import latched
from se3_manifold.workbench.simulation import Event, Scenario
from support import CLOSURES, FIXES, ODOM, at, changed, event, merged, static


def pose_of(kind, message):
    return SE3.from_quat_xyzw(readings_of(kind, message)[0].values)


def chain_errors(fused, transforms, odom_T_base):
    """Metres from each fused pose to where its map → odom puts the base."""
    poses = {stamp_of(one): pose_of(ODOMETRY_MSG, one) for one in fused}
    ours = [one for message in transforms for one in readings_of(TF_MSG, message) if one.child == 'odom']
    chains = {one.stamp - SECOND // 10: SE3.from_quat_xyzw(one.values) for one in ours}
    return np.array([np.linalg.norm((pose @ odom_T_base(at)).minus(poses[at])[:3]) for at, pose in chains.items()])


def values_of(heard, name):
    found = [status for message in heard for status in message.status if status.name.endswith(f': {name}')]
    return {pair.key: pair.value for pair in found[-1].values} if found else {}


def test_the_chain_is_the_fused_pose_when_a_filter_owns_odom_to_base(network):
    scenario = Scenario(seconds=20, planar=True, lap=100, rate=10, closure_every=0, fix_every=1)
    wheels = replace(scenario, drift=(0.02, 0.01, 0, 0, 0, 0.2))

    def filtered(stamp):
        return SE3.from_ypr([40, -70, 0, 2, 0, 0]) @ scenario.truth(np.array(stamp))

    stamps = [at(k / 30) for k in range(601)]
    on_tf = [
        Event(one + SECOND // 50, 'tf', replace(static('odom', 'base_link', filtered(one).as_ypr()), stamp=one))
        for one in stamps
    ]
    node = network.start({'two_d_mode': True, 'sources': {'odom': ODOM, 'pose': FIXES}})
    fused, transforms = network.listen(Odometry, 'odometry/fused'), network.listen(TFMessage, '/tf')
    kinds = {'odom': ODOMETRY_MSG, 'pose': POSE_WITH_COVARIANCE_MSG}
    publishers = {
        'tf': network.publisher(TF_MSG, '/tf'),
        **{name: network.publisher(kinds[name], name) for name in kinds},
    }
    network.send(publishers, merged(wheels.events(), on_tf), 200)
    until(lambda: len(fused) == 201 and 'on /tf is not the odometry odom' in node.log)
    errors = chain_errors(fused, transforms, filtered)
    print(f'{len(errors)} transforms, at most {errors.max():.4f} m off')
    assert len(errors) > 180
    assert errors.max() < 0.05
    assert 'second publisher' not in node.log


def test_the_chain_is_the_fused_pose_when_odom_starts_at_a_pitched_lidar(network):
    mount = SE3.from_ypr([0.3, 0, 0.5, 0, np.radians(30), 0])

    def odom_T_base(stamp):
        return mount.inverse() @ SE3.from_ypr([(stamp - at(0)) / SECOND, 0, 0, 0, 0, 0])

    sensors = {'lidar': {'xyz': [0.3, 0.0, 0.5], 'rpy': [0.0, float(np.radians(30)), 0.0]}}
    network.start({'two_d_mode': True, 'sensors': sensors})
    fused, transforms = network.listen(Odometry, 'odometry/fused'), network.listen(TFMessage, '/tf')
    lidar = [event('odom', k / 10, (odom_T_base(at(k / 10)) @ mount).as_ypr(), child='lidar') for k in range(101)]
    network.send({'odom': network.publisher(ODOMETRY_MSG, 'odom')}, lidar)
    until(lambda: len(fused) == len(transforms) == 101)
    assert chain_errors(fused, transforms, odom_T_base).max() < 1e-6


def test_base_link_keeps_its_one_parent_and_a_second_publisher_of_odom_is_named(network):
    urdf = network.publisher(TF_MSG, '/tf_static', latched(1), wait=False)
    urdf.publish(serialized(TF_MSG, static('base_footprint', 'base_link', [0, 0, 0.1, 0, 0, 0])))
    node = network.start({'publish_odom_tf': True})
    transforms, odometry = network.listen(TFMessage, '/tf'), network.publisher(ODOMETRY_MSG, 'odom')
    network.send({'odom': odometry}, [event('odom', k / 10, (k / 10,)) for k in range(50)], 100)
    until(lambda: transforms and stamp_of(transforms[-1].transforms[-1]) == at(4.9))
    assert {one.child_frame_id for message in transforms for one in message.transforms} == {'odom', 'base_footprint'}
    assert transforms[-1].transforms[-1].transform.translation.z == pytest.approx(-0.1)
    assert 'second publisher' not in node.log

    driver = network.publisher(TF_MSG, '/tf', wait=False)
    message = serialized(TF_MSG, static('odom', 'base_footprint', [1, 0, 0, 0, 0, 0]))
    until(lambda: driver.publish(message) or 'set publish_odom_tf: false' in node.log)


def test_the_map_and_the_pose_outlast_each_fault_of_the_clock(network):
    """The clock steps back, the driver stamps from zero, and the robot reboots 5 s and then a day early."""
    scenario = Scenario(seconds=60, planar=True, lap=60, rate=10, closure_every=0)
    tag, shifts = SE3.from_ypr([-15, 0, 0, 1, 0, 0]), {15: -1.5, 35: -5, 45: -86400}

    def truth(seconds):
        return scenario.truth(np.array(at(seconds)))

    def stamped(one):
        seconds = (one.reading.stamp - at(0)) / SECOND
        if one.source == 'odom' and 25 <= seconds < 27:
            return changed(one, stamp=one.reading.stamp - at(25))
        return changed(one, stamp=at(seconds + sum(shift for start, shift in shifts.items() if seconds >= start)))

    sightings = [
        event('tag', k, (truth(k).inverse() @ tag).as_ypr(), 1e-4, 'base_link') for k in np.arange(0.25, 60, 0.5)
    ]
    closure = event(
        'loop_closure', 55, (truth(5).inverse() @ truth(55)).as_ypr(), 1e-4, f'base_link@{format_stamp(at(5))}'
    )
    events, poses = list(merged(scenario.events(), sightings, [closure])), []
    parameters = {
        'two_d_mode': True,
        'state_file': 'map.db',
        'sources': {'odom': ODOM, 'loop_closure': CLOSURES, 'tag': {'role': 'landmark'}},
    }
    for start, end in [(0, 35), (35, 45), (45, 61)]:
        life = f'/life{start}'
        node = network.start(parameters, '-r', f'__ns:={life}')
        fused, diagnostics = (
            network.listen(Odometry, f'{life}/odometry/fused'),
            network.listen(DiagnosticArray, '/diagnostics'),
        )
        kinds = {'odom': ODOMETRY_MSG, 'loop_closure': POSE_WITH_COVARIANCE_MSG, 'tag': POSE_WITH_COVARIANCE_MSG}
        publishers = {name: network.publisher(kind, f'{life}/{name}') for name, kind in kinds.items()}
        sent = [stamped(one) for one in events if at(start) <= one.arrival < at(end)]
        network.send(publishers, sent, 150)
        until(lambda fused=fused, sent=sent: len(fused) == sum(one.source == 'odom' for one in sent))
        poses += [pose_of(ODOMETRY_MSG, one).translation for one in fused]
        if start == 45:
            until(lambda diagnostics=diagnostics: values_of(diagnostics, 'loop_closure').get('used') == '1')
        assert node.interrupt() == 0
        assert node.log.count('The map stays') == (2 if start == 0 else 1)
    errors = np.linalg.norm(poses - scenario.truth(np.array([at(k / 10) for k in range(601)])).translation, axis=1)
    print(f'at most {errors.max():.3f} m off')
    assert errors.max() < 0.4
    assert not list(network.folder.glob('*.backup-*'))


def test_a_thousand_closures_at_once_all_arrive_and_the_lag_shows_them(network):
    node = network.start({'sources': {'odom': ODOM, 'loop_closure': CLOSURES}, 'state_file': 'map.db'})
    fused, diagnostics = network.listen(Odometry, 'odometry/fused'), network.listen(DiagnosticArray, '/diagnostics')
    closures = network.publisher(POSE_WITH_COVARIANCE_MSG, 'loop_closure')
    network.send(
        {'odom': network.publisher(ODOMETRY_MSG, 'odom')},
        [event('odom', k / 10, (k / 10,), twist=0.01) for k in range(101)],
    )
    until(lambda: len(fused) == 101)
    burst = [
        serialized(POSE_WITH_COVARIANCE_MSG, event('loop_closure', k / 100, (k / 100,), 1.0).reading)
        for k in range(1, 1001)
    ]
    node.process.send_signal(signal.SIGSTOP)
    for message in burst:
        closures.publish(message)
    node.process.send_signal(signal.SIGCONT)
    until(lambda: values_of(diagnostics, 'loop_closure').get('used') == '1000', 60)
    solver = [values_of([message], 'solver') for message in diagnostics]
    assert all(float(one['lag']) > 0 for one in solver if int(one['queued']) > 20)

    (network.folder / 'map.db').unlink()
    assert network.call('pose_graph/save').success
    assert len(read_state(network.folder / 'map.db').factors) > 1000


def test_what_the_middleware_loses_and_what_is_too_much_are_counted(network):
    node = network.start({'sources': {'odom': ODOM}})
    fused, diagnostics = network.listen(Odometry, 'odometry/fused'), network.listen(DiagnosticArray, '/diagnostics')
    odometry = network.publisher(ODOMETRY_MSG, 'odom', BEST_EFFORT)
    message = serialized(ODOMETRY_MSG, event('odom', 0).reading)
    until(lambda: odometry.publish(message) or fused)
    before = until(lambda: len(diagnostics)) + 2
    until(lambda: len(diagnostics) >= before)
    sent = int(values_of(diagnostics, 'odom')['received']) + 8000
    node.process.send_signal(signal.SIGSTOP)
    for _ in range(8000):
        odometry.publish(message)
    node.process.send_signal(signal.SIGCONT)
    while 'lost_in_transit' not in node.log:  # The middleware knows of a gap only from what follows it.
        reports, sent = len(diagnostics), sent + 1
        odometry.publish(message)
        until(lambda reports=reports: len(diagnostics) > reports)
    until(lambda: values_of(diagnostics, 'odom')['received'] == str(sent))
    counts = values_of(diagnostics, 'odom')
    print(counts)
    assert int(counts['used']) + sum(int(count) for key, count in counts.items() if key.startswith('dropped.')) == sent


def test_a_message_that_is_cut_short_is_counted_and_what_was_sent_before_the_start_is_not(network):
    closure = serialized(POSE_WITH_COVARIANCE_MSG, event('loop_closure', 1, (1,), 0.01).reading)
    closures = network.publisher(POSE_WITH_COVARIANCE_MSG, 'loop_closure', latched(1), wait=False)
    odometry = network.publisher(ODOMETRY_MSG, 'odom', wait=False)
    message = serialized(ODOMETRY_MSG, event('odom', 0).reading)
    for _ in range(50):
        closures.publish(closure)
        odometry.publish(message)
    network.start({})
    diagnostics = network.listen(DiagnosticArray, '/diagnostics')
    until(lambda: values_of(diagnostics, 'loop_closure').get('received') == '1')
    closures.publish(closure[:100])
    until(lambda: odometry.publish(message) or values_of(diagnostics, 'loop_closure').get('dropped.undecodable') == '1')
    assert values_of(diagnostics, 'loop_closure')['received'] == '2'
    assert 'dropped.lost_in_transit' not in until(
        lambda: (now := values_of(diagnostics, 'odom'))['used'] == '1' and now
    )


def test_a_topic_that_is_remapped_onto_a_remapped_name_follows_its_own_publisher(network):
    network.start({}, '-r', 'in:=out', '-r', 'out:=x', program='pose_transformer_node')
    heard = network.listen(PoseWithCovarianceStamped, 'x')
    publisher = network.publisher(POSE_WITH_COVARIANCE_MSG, 'out', BEST_EFFORT)
    network.send({'pose': publisher}, [event('pose', 1, (2,), 0.01)])
    assert until(lambda: heard)[0].pose.pose.position.x == 2
