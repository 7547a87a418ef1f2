"""The pose_graph node, and optionally RViz."""

from pathlib import Path

from launch import LaunchDescription
from launch.actions import DeclareLaunchArgument, EmitEvent, OpaqueFunction
from launch.conditions import IfCondition
from launch.events import Shutdown
from launch.substitutions import LaunchConfiguration
from launch_ros.actions import Node

CONFIG = Path(__file__).resolve().parents[1] / 'config'


def nodes(context):
    common = {
        'namespace': LaunchConfiguration('namespace'),
        'remappings': [('/tf', 'tf'), ('/tf_static', 'tf_static'), ('/initialpose', 'initialpose')],
        'parameters': [{'use_sim_time': IfCondition(LaunchConfiguration('use_sim_time')).evaluate(context)}],
    }
    # Passed as an argument, since launch would skip a missing file with a mere warning.
    config = Path(LaunchConfiguration('config').perform(context) or CONFIG / 'pose_graph.yaml').expanduser()
    return [
        Node(
            package='se3_manifold',
            executable='pose_graph_node',
            name='pose_graph',
            arguments=['--ros-args', '--params-file', str(config)],
            output='screen',
            on_exit=lambda _, context: None if context.is_shutdown else [EmitEvent(event=Shutdown())],
            **common,
        ),
        Node(
            package='rviz2',
            executable='rviz2',
            arguments=['-d', str(CONFIG / 'pose_graph.rviz')],
            condition=IfCondition(LaunchConfiguration('rviz')),
            **common,
        ),
    ]


def generate_launch_description():
    return LaunchDescription(
        [
            DeclareLaunchArgument(
                'config', default_value=str(CONFIG / 'pose_graph.yaml'), description='A parameter file'
            ),
            DeclareLaunchArgument('namespace', default_value='', description='Of the node, its topics and its /tf'),
            DeclareLaunchArgument('use_sim_time', default_value='false', description='Follow /clock'),
            DeclareLaunchArgument('rviz', default_value='false', description='Also start RViz'),
            OpaqueFunction(function=nodes),
        ]
    )
