"""Plays a bag into the pose_graph node. It takes the arguments of pose_graph.launch.py too."""

from pathlib import Path

from launch import LaunchDescription
from launch.actions import DeclareLaunchArgument, ExecuteProcess, IncludeLaunchDescription, TimerAction
from launch.launch_description_sources import PythonLaunchDescriptionSource
from launch.substitutions import LaunchConfiguration


def generate_launch_description():
    play = ['ros2', 'bag', 'play', LaunchConfiguration('bag'), '--rate', LaunchConfiguration('rate'), '--clock']
    return LaunchDescription(
        [
            DeclareLaunchArgument('bag', description='A ROS 2 bag'),
            DeclareLaunchArgument('rate', default_value='1.0', description='The speed of playback'),
            DeclareLaunchArgument('use_sim_time', default_value='true', description='Follow /clock'),
            IncludeLaunchDescription(
                PythonLaunchDescriptionSource(str(Path(__file__).with_name('pose_graph.launch.py')))
            ),
            # The node has to be listening before the first message.
            TimerAction(period=2.0, actions=[ExecuteProcess(cmd=[*play, '--delay', '1.0'], output='screen')]),
        ]
    )
