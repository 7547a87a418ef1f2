"""Real nodes of a fleet over DDS on loopback."""

import os
import time
import zlib
from pathlib import Path

import numpy as np
import pytest

pytest.importorskip('rclpy')

import rclpy
from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Odometry
from rclpy.serialization import deserialize_message
from std_msgs.msg import UInt8MultiArray
from visualization_msgs.msg import Marker, MarkerArray

from convoy import FLEET, Convoy, Driver, in_namespace, row_of, track_of
from dds import discovery_profile, stamp_of, status_of, until
from se3_manifold.fusion.back.fleet import wire
from se3_manifold.fusion.fleet_status import FleetView, RobotPose, Trail
from se3_manifold.fusion.status import Notices
from se3_manifold.ros.fleet_markers import FleetDrawer
from se3_manifold.ros.fleet_poses import PeerPoses
from se3_manifold.ros.inputs import latched
from se3_manifold.ros.middleware import is_in_a_fleet, prepare_for_a_fleet
from se3_manifold.workbench.simulation import Scenario
from support import ROOT, nees, parameter_file

OK, WARN = DiagnosticStatus.OK, DiagnosticStatus.WARN
PAIR = Convoy(2, Scenario(seconds=90, lap=60, rate=20, closure_every=0.5, fix_every=0.5), headway=5)


def error_of(message):
    p = message.pose.pose.position
    return np.linalg.norm(PAIR.scenario.truth(np.array(stamp_of(message))).translation - [p.x, p.y, p.z])


def is_placed(heard):
    """For its latest ten poses, and by its own account too."""
    return len(heard) >= 10 and all(error_of(one) < 0.6 and one.pose.covariance[0] < 1 for one in heard[-10:])


def bad_messages(real):
    """A damaged one, an oversized one, one of a newer version, and one that is no UInt8MultiArray."""
    sealed = bytes([wire.VERSION + 1]) + wire.encode(wire.Sender('r9', 9), wire.Request(1, []))[9:]
    newer = real[:4] + zlib.crc32(sealed).to_bytes(4, 'little') + sealed
    contents = real[:-1] + bytes([real[-1] ^ 1]), real + bytes(300_000), newer
    return [*(UInt8MultiArray(data=content) for content in contents), b'\0\1\0\0' + b'\xff' * 12]


def test_a_robot_without_fixes_is_placed_by_a_peer_despite_bad_messages_and_again_after_a_crash(network):
    def start(name, *arguments):
        return network.start(FLEET, *in_namespace(name), *arguments)

    def status(node, part):
        return status_of([one for one in diagnostics if one.status[0].hardware_id == f'/{node}/pose_graph'], part)

    def says(node, part, **wanted):
        return wanted.items() <= status(node, part).items()

    as_base = '-p', 'fleet.base_station:=true', '-p', 'state_file:=base.db'
    nodes = {'r1': start('r1'), 'r2': start('r2'), 'base': start('base', *as_base)}
    diagnostics, traffic = network.listen(DiagnosticArray, '/diagnostics'), network.listen(UInt8MultiArray, '/fleet')
    fused, health = network.listen(Odometry, '/r2/odometry/fused'), network.listen(DiagnosticStatus, '/r1/health')
    own, drawn = network.listen(PoseWithCovarianceStamped, '/r2/fleet/pose'), network.listen(MarkerArray, '/base/graph')
    intruder = network.publisher(UInt8MultiArray, '/fleet')

    with Driver(network, PAIR, PAIR.names, muted={'loop_closure'}) as driver:
        # With no closure, nothing says where r2 is.
        until(lambda: drawn and 'r2 (not merged)' in [marker.text for marker in drawn[-1].markers])
        until(lambda: says('r1', 'fleet peer r2', merged='False', level=OK, message='not merged'))
        assert not network.node.count_publishers('/r1/fleet/peers/r2/pose')
        assert error_of(fused[-1]) > 3

        driver.muted = set()
        until(lambda: is_placed(fused), 25)
        for message in bad_messages(bytes(traffic[-1].data)):
            intruder.publish(message)
        counts = {f'dropped.{reason}': '1' for reason in ('damaged', 'oversized', 'newer_version', 'undecodable')}
        placed_from = len(fused)
        for node in nodes:
            until(lambda node=node: says(node, 'fleet', level=WARN, **counts), what=node)
            assert 'version' in status(node, 'fleet peer r9')['message']
        until(lambda: says('r1', 'fleet peer r2', merged='True', level=OK) and is_placed(own))
        assert says('r1', 'fleet peer base', base_station='True', level=OK)
        assert max(map(error_of, fused[placed_from:])) < 0.6
        assert nees(track_of(map(row_of, own[-10:])), PAIR.scenario).mean() < 5

        until(lambda: says('base', 'fleet', merged_peers='2'))
        time.sleep(1)  # For its next commit.
        nodes['base'].kill()
        nodes['r2'].kill()
        killed = time.monotonic()
        nodes['r2'] = start('r2')
        until(lambda: 'Fusing' in nodes['r2'].log)
        fused.clear()
        until(lambda: is_placed(fused), killed + 25 - time.monotonic())
        print(f'placed again {time.monotonic() - killed:.1f} s after the kill')

        until(lambda: says('r1', 'fleet peer base', level=WARN))
        assert float(status('r1', 'fleet peer base')['last_contact']) >= 5
        assert health[-1].level == OK

    # After its crash, and with all robots gone, the base station still has their map.
    assert nodes['r1'].interrupt() == nodes['r2'].interrupt() == 0
    drawn.clear()
    nodes['again'] = start('base', *as_base)
    until(lambda: drawn and {'r1/trail', 'r2/pose', 'kept'} <= {one.ns for one in drawn[-1].markers if not one.action})
    for robot in PAIR.names:
        late = network.listen(PoseWithCovarianceStamped, f'/base/fleet/peers/{robot}/pose', 1)
        assert error_of(until(lambda late=late: late)[0]) < 0.6
        assert late[0].header.frame_id == own[0].header.frame_id == 'fleet'
    assert not network.node.count_subscribers('/base/odom')
    assert nodes['again'].interrupt() == 0
    assert not any('Traceback' in node.log or '[ERROR]' in node.log for node in nodes.values())


def test_a_robot_with_no_name_stops_with_the_cure(network):
    node = network.start(FLEET)
    assert node.process.wait(30) == 2
    assert 'start the node in a namespace' in node.log


def robot_at(x):
    return RobotPose(10**9, np.array([x, 0, 0, 0, 0, 0, 1.0]), np.eye(6).ravel())


def test_a_peer_s_topic_is_latched_and_goes_with_its_merge_and_their_number_is_bounded(network):
    def topics():
        return {one.topic_name for one in node.publishers if 'peers' in one.topic_name}

    node = rclpy.create_node('poses', context=network.node.context)  # No other thread spins it.
    poses = PeerPoses(node, notices := Notices())
    poses.update({'site/r1': robot_at(1), 'r2': robot_at(2)})
    late = network.listen(PoseWithCovarianceStamped, '/fleet/peers/site/r1/pose', latched(1))
    assert until(lambda: late)[0].pose.pose.position.x == 1
    poses.update({'r2': robot_at(2)})
    assert topics() == {'/fleet/peers/r2/pose'}
    poses.update({f'r{number}': robot_at(number) for number in range(70)})
    assert len(topics()) == 64
    assert 'there is no fleet/peers/r69/pose' in notices.by_key['fleet', 'topics'].text
    node.destroy_node()


def test_robots_have_their_own_colours_and_those_that_are_not_merged_are_grey_and_beside_the_map(network):
    def trail(name, is_merged, *xs):
        return Trail(name, is_merged, np.arange(len(xs)), np.array([robot_at(x).pose for x in xs]))

    def drawn(*trails):
        view = FleetView(list(trails), np.ones((1, 2, 3)), np.zeros((0, 2, 3)), {'dock': robot_at(4).pose})
        message = drawer.message_of({'r1': robot_at(9), 'r2': robot_at(3)}, view)
        first, *markers = deserialize_message(message, MarkerArray).markers
        assert first.action == Marker.DELETEALL
        return {(marker.ns, marker.id): marker for marker in markers}

    drawer = FleetDrawer(network.node)
    before = drawn(trail('r2', True, 3))
    merged = trail('r1', True, 0, 1), trail('r1', True, 8, 9), trail('r2', True, 2, 3)
    markers = drawn(trail('r3', False, 0, 2), *merged, trail('r2', False, 1, 0))
    xs = {key: [point.x for point in marker.points] for key, marker in markers.items()}
    assert xs['r1/trail', 0] == [0, 1, 8, 9]
    assert (xs['not merged/trails', 0], xs['not merged/trails', 1]) == ([15, 14], [20, 22])
    assert markers['not merged/names', 1].text == 'r3 (not merged)'
    assert ('r3/pose', 0) not in markers
    assert markers['r1/pose', 0].pose.position.x == 9
    assert (markers['r1/name', 0].text, markers['labels', 0].text) == ('r1', 'dock')
    assert before['r2/pose', 0].color == markers['r2/trail', 0].color != markers['r1/trail', 0].color
    assert markers['not merged/trails', 0].color.r == markers['not merged/trails', 0].color.b


def test_only_a_node_with_a_fleet_topic_changes_the_middleware_s_settings(tmp_path):
    def looks(files, *arguments):
        return is_in_a_fleet('pose_graph', [str(path) for path in files], list(arguments))

    shipped, renamed = ROOT / 'config/fleet.yaml', parameter_file(tmp_path / 'a.yaml', '/r1/slam', **FLEET)
    without = parameter_file(tmp_path / 'b.yaml', fleet={'topic': '', 'name': 'r1'})
    assert looks([shipped])
    assert looks([renamed], '-r', '__node:=slam')
    assert looks([without], '-p', 'fleet.topic:=/fleet')
    assert not looks([renamed, tmp_path / 'missing.yaml', ROOT / 'config/pose_graph.yaml'])
    assert not looks([shipped, without])
    assert not looks([shipped], '-p', "fleet.topic:=''")


def test_the_user_s_own_settings_of_the_middleware_stay(monkeypatch):
    def prepared(**given):
        monkeypatch.setattr(os, 'environ', given)
        prepare_for_a_fleet()
        return given

    is_humble, variable = os.getenv('ROS_DISTRO') == 'humble', discovery_profile().keys()
    own = {'FASTDDS_BUILTIN_TRANSPORTS': 'LARGE_DATA', 'FASTRTPS_DEFAULT_PROFILES_FILE': 'own.xml'}
    assert prepared(**own) == own
    ours = prepared()
    assert is_humble or 'non_blocking=true' in ours.pop('FASTDDS_BUILTIN_TRANSPORTS')
    assert ours.keys() == variable
    assert 'leaseDuration' in Path(*ours.values()).read_text()
