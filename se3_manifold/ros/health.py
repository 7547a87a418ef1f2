"""The topic `health`."""

from collections.abc import Mapping
from typing import Any

from diagnostic_msgs.msg import DiagnosticStatus, KeyValue
from rclpy.node import Node

from se3_manifold.fusion.front.frontend import Frontend
from se3_manifold.fusion.status import ERROR, INFO, OK, WARNING
from se3_manifold.ros.inputs import latched

LEVELS = {
    OK: DiagnosticStatus.OK,
    INFO: DiagnosticStatus.OK,
    WARNING: DiagnosticStatus.WARN,
    ERROR: DiagnosticStatus.ERROR,
}


def status_of(
    node: Node, part: str, level: str, text: str, values: Mapping[str, Any] | None = None
) -> DiagnosticStatus:
    name = node.get_fully_qualified_name()
    pairs = [KeyValue(key=key, value=str(value)) for key, value in (values or {}).items()]
    return DiagnosticStatus(
        level=LEVELS[level], name=f'{name[1:]}: {part}', message=text, hardware_id=name, values=pairs
    )


class HealthTopic:
    """Sends each change at once, ahead of the pose that it is about. Call `publish` once a second as well."""

    def __init__(self, node: Node, front: Frontend) -> None:
        self._node, self._front = node, front
        self._publisher = node.create_publisher(DiagnosticStatus, 'health', latched(1))
        front.monitor.level.on_change = lambda _: self.publish()
        self.publish()

    def publish(self) -> None:
        self._publisher.publish(status_of(self._node, 'health', *self._front.health))
