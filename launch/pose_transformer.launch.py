"""The pose_transformer node."""

from pathlib import Path

from launch import LaunchDescription
from launch.actions import DeclareLaunchArgument
from launch.substitutions import LaunchConfiguration
from launch_ros.actions import Node

EXAMPLE = Path(__file__).resolve().parents[1] / 'config' / 'pose_transformer.yaml'


def generate_launch_description():
    topics = [('in', LaunchConfiguration('input')), ('out', LaunchConfiguration('output'))]
    return LaunchDescription(
        [
            DeclareLaunchArgument('config', default_value=str(EXAMPLE), description='A parameter file'),
            DeclareLaunchArgument('namespace', default_value='', description='Of the node, its topics and its /tf'),
            DeclareLaunchArgument('input', default_value='in', description='The topic to read'),
            DeclareLaunchArgument('output', default_value='out', description='The topic to write'),
            Node(
                package='se3_manifold',
                executable='pose_transformer_node',
                name='pose_transformer',
                namespace=LaunchConfiguration('namespace'),
                arguments=['--ros-args', '--params-file', LaunchConfiguration('config')],
                remappings=[('/tf_static', 'tf_static'), *topics],
                output='screen',
            ),
        ]
    )
