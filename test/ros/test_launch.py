"""The launch files, under the real `launch`. It needs a sourced ROS 2 and a workspace that holds this package."""

import itertools
import os
import re
import signal
import sys

import pytest

pytest.importorskip('launch_ros')

from ament_index_python.packages import get_packages_with_prefixes
from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Odometry
from tf2_msgs.msg import TFMessage

from dds import await_status, until
from se3_manifold.fusion.roles import ODOMETRY_MSG, POSE_WITH_COVARIANCE_MSG
from support import CLOSURES, ODOM, ROOT, event, parameter_file

pytestmark = pytest.mark.skipif('se3_manifold' not in get_packages_with_prefixes(), reason='not built with colcon')

BRING_UP = """
from launch import LaunchDescription
from launch.actions import DeclareLaunchArgument, GroupAction, IncludeLaunchDescription, OpaqueFunction
from launch.launch_description_sources import PythonLaunchDescriptionSource
from launch_ros.actions import PushRosNamespace, SetParameter
from launch_ros.substitutions import FindPackageShare

def include(name, **arguments):
    path = [FindPackageShare('se3_manifold'), '/launch/', name, '.launch.py']
    return IncludeLaunchDescription(PythonLaunchDescriptionSource(path), launch_arguments=arguments.items())

def generate_launch_description():
    show = OpaqueFunction(function=lambda context: print('Afterwards:', sorted(context.launch_configurations.items())))
    return LaunchDescription([%s, show])
"""


def ros2_launch(network, *words):
    ros2 = 'import sys; from ros2cli.cli import main; sys.exit(main())'
    return network.run(sys.executable, '-u', '-c', ros2, 'launch', '--noninteractive', *words, has_children=True)


def launch(network, name, *arguments):
    return ros2_launch(network, 'se3_manifold', name, *arguments)


def bring_up(network, *actions):
    """A robot's own launch file, of these actions."""
    (network.folder / 'robot.launch.py').write_text(BRING_UP % ', '.join(actions))
    return ros2_launch(network, network.folder / 'robot.launch.py')


def pids(program, name):
    return [int(pid) for pid in re.findall(rf'{name}_node-\d+\]: process started with pid \[(\d+)', program.log)]


def assert_the_transformer_answers(network):
    """With its example's mount."""
    heard = network.listen(PoseWithCovarianceStamped, 'out')
    camera = event('pose', 0, (1.2, 0, 0.5, 0, 0.3))
    network.send({'pose': network.publisher(POSE_WITH_COVARIANCE_MSG, 'camera_pose')}, [camera])
    assert until(lambda: heard)[0].pose.pose.position.x == pytest.approx(1)


def stop(program):
    program.process.send_signal(signal.SIGINT)
    program.process.wait(30)
    assert 'process has finished cleanly' in program.log
    assert 'Traceback' not in program.log


def test_the_node_runs_in_a_namespace_with_its_own_tf(network):
    config = parameter_file(network.folder / 'a b.yaml', map_frame='site')
    program = launch(network, 'pose_graph.launch.py', 'namespace:=r1', f'config:={config}')
    fused, transforms = network.listen(Odometry, '/r1/odometry/fused'), network.listen(TFMessage, '/r1/tf')
    network.send({'odom': network.publisher(ODOMETRY_MSG, '/r1/odom')}, [event('odom', k / 10) for k in range(5)])
    until(lambda: len(fused) == len(transforms) == 5)
    assert fused[0].header.frame_id == transforms[0].transforms[0].header.frame_id == 'site'
    stop(program)


def test_one_file_starts_a_robot_and_a_base_station_that_find_each_other(network):
    config = f'config:={ROOT / "config/fleet.yaml"}'
    programs = [
        launch(network, 'pose_graph.launch.py', config, role) for role in ('namespace:=r1', 'base_station:=true')
    ]
    diagnostics = network.listen(DiagnosticArray, '/diagnostics')
    await_status(diagnostics, 'fleet peer base_station', base_station='True')
    await_status(diagnostics, 'fleet peer r1', base_station='False')
    for program in programs:
        stop(program)


def test_a_landmarks_file_is_added_to_the_configuration(network):
    config = parameter_file(network.folder / 'c.yaml', sources={'odom': ODOM, 'dock': {'role': 'landmark'}})
    landmarks = parameter_file(network.folder / 'landmarks.yaml', landmarks={'dock': {'xyz': [1, 2, 0]}})
    program = launch(network, 'pose_graph.launch.py', f'config:={config}', f'landmarks:={landmarks}')
    assert network.parameters('/pose_graph')[0]['landmarks.dock.xyz'] == [1, 2, 0]
    stop(program)


@pytest.mark.parametrize(
    'words',
    [
        ['pose_graph.launch.py'],
        ['pose_graph.launch.py', 'use_respawn:=true'],
        ['pose_transformer.launch.py', 'use_respawn:=true'],
        ['replay.launch.py', 'bag:=missing', 'use_respawn:=true'],
    ],
    ids=' '.join,
)
def test_a_missing_configuration_ends_the_launch_with_the_cause(network, words):
    program = launch(network, *words, 'config:=missing.yaml')
    program.process.wait(30)
    assert program.log.count('missing.yaml: cannot be read') == 1


def test_the_transformer_runs_with_its_example(network):
    program = launch(network, 'pose_transformer.launch.py', 'input:=camera_pose')
    assert_the_transformer_answers(network)
    stop(program)


def test_in_a_bring_up_no_argument_leaks_and_the_rest_outlives_the_node(network):
    parameter_file(network.folder / 'ours.yaml', map_frame='site')
    program = bring_up(
        network,
        "DeclareLaunchArgument('rviz', default_value='theirs')",
        "SetParameter('autostart', True)",
        "include('pose_graph', config='ours.yaml', namespace='r1', rviz='false')",
        "include('pose_transformer', input='camera_pose')",
    )
    assert network.parameters('/r1/pose_graph')[0]['map_frame'] == 'site'
    assert "Afterwards: [('global_params', [('autostart', True)]), ('rviz', 'theirs')]" in program.log
    os.kill(pids(program, 'pose_graph')[0], signal.SIGKILL)
    until(lambda: 'process has died' in program.log)
    assert_the_transformer_answers(network)
    stop(program)
    assert len(pids(program, 'pose_graph')) == 1


def test_with_respawn_a_killed_node_returns_on_its_map_while_its_neighbour_runs_on(network):
    parameter_file(network.folder / 'ours.yaml', state_file='map.db', sources={'odom': ODOM, 'loop_closure': CLOSURES})
    program = bring_up(
        network,
        "GroupAction([PushRosNamespace('r1'), include('pose_graph', config='ours.yaml', use_respawn='true')])",
        "include('pose_transformer', input='camera_pose')",
    )
    fused = network.listen(Odometry, '/r1/odometry/fused')
    publishers = {
        'odom': network.publisher(ODOMETRY_MSG, '/r1/odom'),
        'loop_closure': network.publisher(POSE_WITH_COVARIANCE_MSG, '/r1/loop_closure'),
    }
    drive = (event('odom', k / 10, (min(k / 10, 2),), twist=0.1) for k in itertools.count())

    def drives_on_at(x):
        network.send(publishers, [next(drive)])
        return fused and fused[-1].pose.pose.position.x == pytest.approx(x, abs=0.01)

    network.send(publishers, [*itertools.islice(drive, 21), event('loop_closure', 2, (1.8,), 1e-6)], 100)
    until(lambda: drives_on_at(1.8))
    assert network.call('/r1/pose_graph/save').success
    os.kill(pids(program, 'pose_graph')[0], signal.SIGKILL)
    until(lambda: 'Resumed a map' in program.log)
    fused.clear()
    until(lambda: drives_on_at(1.8))  # On a new map, it would be at the odometry's 2.0.
    assert_the_transformer_answers(network)
    stop(program)
    assert (len(pids(program, 'pose_graph')), len(pids(program, 'pose_transformer'))) == (2, 1)


def test_use_sim_time_comes_from_the_argument_or_else_the_parent_or_else_the_file(network):
    parameter_file(network.folder / 'true.yaml', use_sim_time=True)
    parameter_file(network.folder / 'false.yaml', use_sim_time=False)
    program = bring_up(
        network,
        "include('pose_graph', config='true.yaml', namespace='file')",
        "SetParameter('use_sim_time', True)",
        "include('pose_graph', config='true.yaml', namespace='argument', use_sim_time='false')",
        "include('pose_transformer', config='false.yaml', namespace='parent')",
    )
    nodes = ['/file/pose_graph', '/argument/pose_graph', '/parent/pose_transformer']
    assert [network.parameters(node)[0]['use_sim_time'] for node in nodes] == [True, False, True]
    stop(program)
