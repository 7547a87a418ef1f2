"""Plays a bag into the pose_graph node. It takes the arguments of pose_graph.launch.py too."""

from pathlib import Path

from launch import LaunchContext, LaunchDescription
from launch.actions import DeclareLaunchArgument, ExecuteProcess, TimerAction
from launch.launch_description_sources import load_python_launch_file_as_module
from launch.substitutions import LaunchConfiguration

common = load_python_launch_file_as_module(str(Path(__file__).with_name('common.py')))
_HEAD_START = 2.0  # Seconds. The node has to be listening before the first message.


def actions(context: LaunchContext) -> list:
    bag, rate = (LaunchConfiguration(name).perform(context) for name in ('bag', 'rate'))
    play = ['ros2', 'bag', 'play', bag, '--rate', rate, '--clock', '--delay', '1.0']
    player = ExecuteProcess(cmd=play, output='screen')
    timer = TimerAction(period=_HEAD_START, actions=[player])
    return [*common.pose_graph(context, [timer, player]), timer]


def generate_launch_description() -> LaunchDescription:
    declared = [
        DeclareLaunchArgument('bag', description='A ROS 2 bag'),
        DeclareLaunchArgument('rate', default_value='1.0', description='The speed of playback'),
        # The stamps are the recording's, whatever the robot's parameter file says of its clock.
        *common.pose_graph_arguments(use_sim_time='true'),
    ]
    return common.description(declared, actions)
