"""Starts and stops a node: its parameters, its signals and its exit status."""

import signal
import sys
from collections.abc import Callable
from typing import Any

import rclpy
from rcl_interfaces.msg import ParameterDescriptor
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node
from rclpy.parameter import Parameter
from rclpy.signals import SignalHandlerOptions

from se3_manifold.errors import InputError
from se3_manifold.io.parameters import Parameters
from se3_manifold.ros.log import REPEAT_AFTER

_SIGNAL_CHECK = 0.25  # Seconds. An idle node notices Ctrl-C within this time.
_LARGEST_INTEGER = 2**63 - 1  # That a ROS parameter can hold.


def run(name: str, config_type: type, wire: Callable[[Node, Any], Any]) -> int:
    """`wire(node, config)` creates the node's topics and timers, and returns an object with `close()`."""
    stopped: list[int] = []
    # Under `ros2 launch`, Ctrl-C arrives twice. A flag cannot be interrupted as an exception can.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda received, _: stopped.append(received))
    arguments, files = _without_parameter_files(sys.argv)
    try:
        rclpy.init(args=arguments, signal_handler_options=SignalHandlerOptions.NO)
    except Exception as error:  # rclpy's argument errors have no common base.
        print(f'{name}: the ROS arguments are wrong: {error}', file=sys.stderr)
        return 2
    node, wiring = Node(name, automatically_declare_parameters_from_overrides=True), None
    try:
        wiring = wire(node, _configure(node, files).build(config_type))
        executor = SingleThreadedExecutor()
        executor.add_node(node)
        while not stopped:
            try:
                executor.spin_once(timeout_sec=_SIGNAL_CHECK)
            except Exception as error:  # A node never dies of a message, even one that rclpy cannot convert.
                node.get_logger().error(
                    f'Something could not be handled: {error!r}', throttle_duration_sec=REPEAT_AFTER
                )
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


def _without_parameter_files(argv: list[str]) -> tuple[list[str], list[str]]:
    """rcl would ignore a file that is keyed to another node, and refuse a list such as [0.1, 0]."""
    arguments, files, words = [], [], iter(argv)
    for word in words:
        if word == '--params-file' and (path := next(words, None)):
            files.append(path)
        else:
            arguments.append(word)
    return arguments, files


def _configure(node: Node, files: list[str]) -> Parameters:
    parameters = Parameters()
    for path in files:
        parameters.read(path, node.get_fully_qualified_name())
    for name, given in node.get_parameters_by_prefix('').items():
        if name != 'use_sim_time':
            parameters.set(name, list(given.value) if hasattr(given.value, 'tolist') else given.value, 'command line')
    sim_time = parameters.values.get('use_sim_time', False)
    if not isinstance(sim_time, bool):
        raise InputError(f'use_sim_time: expected true or false, not {sim_time!r}.')
    if sim_time:
        node.set_parameters([Parameter('use_sim_time', value=True)])
    for name, value in parameters.values.items():  # So that `ros2 param` shows them.
        if isinstance(value, list):
            value = [float(item) for item in value if isinstance(item, (int, float))] or None
        if (
            not node.has_parameter(name)
            and value is not None
            and not (isinstance(value, int) and abs(value) > _LARGEST_INTEGER)
        ):
            node.declare_parameter(name, value, ParameterDescriptor(read_only=True))
    return parameters
