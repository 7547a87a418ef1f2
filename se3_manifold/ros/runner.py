"""Starts and stops a node: its arguments, its signals and its exit status."""

import signal
import sys
from collections.abc import Callable
from contextlib import closing
from typing import Any

import rclpy
from rclpy.node import Node
from rclpy.signals import SignalHandlerOptions

from se3_manifold.errors import InputError
from se3_manifold.fusion.config import FusionConfig
from se3_manifold.ros.executor import LeanExecutor
from se3_manifold.ros.log import REPEAT_AFTER
from se3_manifold.ros.middleware import is_in_a_fleet, prepare_for_a_fleet
from se3_manifold.ros.parameters import configure


def run(name: str, config_type: type, wire: Callable[[Node, Any], Any]) -> int:
    """`wire(node, config)` creates the node's topics and timers, and returns an object with `close()`.

    The exit status is 2 for a wrong configuration, and the launch files do not respawn a node that ends so.
    """
    stopped: list[int] = []
    # Under `ros2 launch`, Ctrl-C arrives twice. A flag cannot be interrupted as an exception can.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda received, _: stopped.append(received))
    arguments, files = _without_parameter_files(sys.argv)
    if config_type is FusionConfig and is_in_a_fleet(name, files, arguments):
        prepare_for_a_fleet()
    try:
        rclpy.init(args=arguments, signal_handler_options=SignalHandlerOptions.NO)
        node = Node(name, automatically_declare_parameters_from_overrides=True)
    except Exception as error:  # rclpy's argument errors have no common base.
        print(f'{name}: the ROS arguments are wrong: {error}', file=sys.stderr)
        return 2
    wiring = None
    try:
        wiring = wire(node, configure(node, config_type, files, arguments))
        _spin(node, stopped)
    except InputError as error:
        node.get_logger().fatal(str(error))
        return 2
    finally:
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, signal.SIG_IGN)
        if wiring is not None:
            wiring.close()
        node.destroy_node()
        rclpy.try_shutdown()
    return 0


def _spin(node: Node, stopped: list[int]) -> None:
    with closing(LeanExecutor(node)) as executor:
        while not stopped:
            try:
                executor.turn()
            except Exception as error:  # A node never dies of a message, even one that rclpy cannot convert.
                node.get_logger().error(
                    f'Something could not be handled: {error!r}', throttle_duration_sec=REPEAT_AFTER
                )


def _without_parameter_files(argv: list[str]) -> tuple[list[str], list[str]]:
    """rcl would ignore a file that is keyed to another node, and refuse a list such as [0.1, 0]."""
    arguments, files, words = [], [], iter(argv)
    for word in words:
        if word == '--params-file' and (path := next(words, None)):
            files.append(path)
        else:
            arguments.append(word)
    return arguments, files
