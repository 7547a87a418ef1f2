"""The launch files, under the real `launch`. It needs a sourced ROS 2 and a workspace that holds this package."""

import signal
import sys

import pytest

pytest.importorskip('launch_ros')

from ament_index_python.packages import get_packages_with_prefixes
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Odometry
from tf2_msgs.msg import TFMessage

from dds import until
from se3_manifold.fusion.roles import ODOMETRY_MSG, POSE_WITH_COVARIANCE_MSG
from support import event, parameter_file

pytestmark = pytest.mark.skipif('se3_manifold' not in get_packages_with_prefixes(), reason='not built with colcon')


def launch(network, name, *arguments):
    ros2 = 'import sys; from ros2cli.cli import main; sys.exit(main())'
    return network.run(sys.executable, '-c', ros2, 'launch', '--noninteractive', 'se3_manifold', name, *arguments)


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


def test_a_missing_configuration_ends_the_launch_with_the_cause(network):
    program = launch(network, 'pose_graph.launch.py', 'config:=missing.yaml')
    program.process.wait(30)
    assert 'missing.yaml: cannot be read' in program.log


def test_the_transformer_runs_with_its_example(network):
    program = launch(network, 'pose_transformer.launch.py', 'input:=camera_pose')
    heard = network.listen(PoseWithCovarianceStamped, 'out')
    camera = event('pose', 0, (1.2, 0, 0.5, 0, 0.3))
    network.send({'pose': network.publisher(POSE_WITH_COVARIANCE_MSG, 'camera_pose')}, [camera])
    assert until(lambda: heard)[0].pose.pose.position.x == pytest.approx(1)
    stop(program)
