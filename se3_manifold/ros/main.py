"""The two node programs. They import late, so that a signal or a missing ROS gives no traceback."""

import signal
import sys
from importlib import import_module


def _run(name: str, config: str, node: str) -> int:
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_DFL)
    try:
        runner, wiring = import_module('se3_manifold.ros.runner'), import_module(f'se3_manifold.ros.{name}')
    except ModuleNotFoundError as error:
        print(f'{name}: {error}. Source a ROS 2 installation, or run `make env`.', file=sys.stderr)
        return 2
    return runner.run(name, getattr(import_module('se3_manifold.fusion.config'), config), getattr(wiring, node))


def pose_graph_node() -> int:
    return _run('pose_graph', 'FusionConfig', 'robot_or_base_station')


def pose_transformer_node() -> int:
    return _run('pose_transformer', 'TransformerConfig', 'PoseTransformerNode')
