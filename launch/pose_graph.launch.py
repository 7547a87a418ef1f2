"""The pose_graph node, and optionally RViz."""

from pathlib import Path

from launch import LaunchDescription
from launch.launch_description_sources import load_python_launch_file_as_module

common = load_python_launch_file_as_module(str(Path(__file__).with_name('common.py')))


def generate_launch_description() -> LaunchDescription:
    return common.description(common.pose_graph_arguments(), common.pose_graph)
