"""A node's configuration from its files and arguments, and its values as `ros2 param` shows them."""

import re
from collections.abc import Callable, Iterator
from dataclasses import fields
from typing import Any, TypeVar

from rcl_interfaces.msg import ParameterDescriptor, SetParametersResult
from rclpy.node import Node
from rclpy.parameter import Parameter

from se3_manifold.errors import InputError
from se3_manifold.fusion.config import ROS_PARAMETERS
from se3_manifold.io.parameters import Parameters

C = TypeVar('C')
_SIM_TIME = 'use_sim_time'
_SWITCH = re.compile(r'sources\.(.*)\.enabled', re.DOTALL)  # The only parameters that can be set while a node runs.


def configure(node: Node, kind: type[C], files: list[str], arguments: list[str]) -> C:
    """The node must have declared its `-p` arguments automatically. They win over the files."""
    parameters = Parameters()
    for path in files:
        parameters.read(path, node.get_fully_qualified_name())
    addressed = {found[1] for word in arguments if (found := re.match(rf'{node.get_name()}:([^=]+):=', word))}
    for name, given in node.get_parameters_by_prefix('').items():
        if name.partition('.')[0] not in ROS_PARAMETERS:
            value = list(given.value) if hasattr(given.value, 'tolist') else given.value
            parameters.set(name, value, 'command line', name in addressed)
            node.undeclare_parameter(name)
    config = parameters.build(kind)
    _declare_sim_time(node, parameters.values.get(_SIM_TIME, False))
    for name, value, description in _described(config):
        _declare(node, name, value, description)
    for text in parameters.warnings:
        node.get_logger().warning(text)
    return config


def follow_switches(node: Node, on_switch: Callable[[str, bool], object]) -> None:
    """Calls `on_switch(source, enabled)` whenever `sources.<source>.enabled` is set."""

    def on_set(parameters: list[Parameter]) -> SetParametersResult:
        switches = [(found[1], one.value) for one in parameters if (found := _SWITCH.fullmatch(one.name))]
        if not all(isinstance(value, bool) for _, value in switches):  # rclpy would let one be deleted.
            return SetParametersResult(successful=False, reason='`enabled` takes true or false.')
        for source, enabled in switches:
            on_switch(source, enabled)
        return SetParametersResult(successful=True)

    node.add_on_set_parameters_callback(on_set)


def _declare_sim_time(node: Node, in_files: Any) -> None:
    """rclpy has declared it already. Declared again, it takes the files' value only if no argument gives one."""
    for value in (in_files, node.get_parameter(_SIM_TIME).value):
        if not isinstance(value, bool):
            raise InputError(f'{_SIM_TIME}: expected true or false, not {value!r}.')
    node.undeclare_parameter(_SIM_TIME)
    node.declare_parameter(_SIM_TIME, in_files, ParameterDescriptor(description='Whether to follow /clock.'))


def _described(config: Any, prefix: str = '') -> Iterator[tuple[str, Any, str]]:
    """The dotted name, value and description of each parameter."""
    for item in fields(config):
        name, value = prefix + item.name, getattr(config, item.name)
        if 'each' in item.metadata:
            for key, section in value.items():
                yield from _described(section, f'{name}.{key}.')
        elif 'of' in item.metadata:
            yield from _described(value, f'{name}.') if value else ()
        else:
            yield name, value, item.metadata['doc']


def _declare(node: Node, name: str, value: Any, description: str) -> None:
    descriptor = ParameterDescriptor(description=description, read_only=not _SWITCH.fullmatch(name))
    if not isinstance(value, tuple):
        shown = value if isinstance(value, (bool, int, float)) else str(value)
        node.declare_parameter(name, shown, descriptor, ignore_override=True)
        return
    # In three steps, because rclpy would take an empty default for a list of bytes.
    numbers = Parameter.Type.DOUBLE_ARRAY
    node.declare_parameter(name, numbers, ParameterDescriptor(), ignore_override=True)
    node.set_parameters([Parameter(name, numbers, [float(number) for number in value])])
    descriptor.type = numbers.value
    node.set_descriptor(name, descriptor)
