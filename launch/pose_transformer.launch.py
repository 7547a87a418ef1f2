"""The pose_transformer node."""

from pathlib import Path

from launch import LaunchContext, LaunchDescription
from launch.actions import DeclareLaunchArgument
from launch.launch_description_sources import load_python_launch_file_as_module
from launch.substitutions import LaunchConfiguration

common = load_python_launch_file_as_module(str(Path(__file__).with_name('common.py')))


def actions(context: LaunchContext) -> list:
    topics = [('in', LaunchConfiguration('input')), ('out', LaunchConfiguration('output'))]
    return [common.node(context, 'pose_transformer', [('/tf_static', 'tf_static'), *topics])]


def generate_launch_description() -> LaunchDescription:
    declared = [
        *common.arguments('pose_transformer'),
        DeclareLaunchArgument('input', default_value='in', description='The topic to read'),
        DeclareLaunchArgument('output', default_value='out', description='The topic to write'),
    ]
    return common.description(declared, actions)
