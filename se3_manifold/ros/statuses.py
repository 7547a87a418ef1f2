"""/diagnostics itself, and statuses whose level comes from notices."""

import time
from collections.abc import Mapping
from typing import Any

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus
from rclpy.node import Node

from se3_manifold.fusion.exchange import Snapshot
from se3_manifold.fusion.status import ERROR, OK, Notices
from se3_manifold.ros.health import LEVELS, status_of

_NOTICE_LASTS = 5  # Seconds for which a notice sets a status's level, so that someone who watches will see it.
_DEPTH = 10  # Messages, as for other nodes' diagnostics.
_SOLVER_SUBJECTS = ('solver', 'state_file', '/tf', '/tf_static', 'time')  # Notices that belong to no source.


class Statuses:
    """Remembers when each notice last happened. Ask for each status once a second."""

    def __init__(self, node: Node, notices: Notices) -> None:
        self._node, self._notices = node, notices
        self._notice_times: dict[tuple[str, str], int] = {}  # Each notice's count, and when that last rose.
        self._noticed_at: dict[tuple[str, str], float] = {}

    def of(
        self, name: str, subjects: tuple[str, ...], values: Mapping[str, Any], text: str = 'OK', level: str = OK
    ) -> DiagnosticStatus:
        """It has this text and level, unless a recent notice about these subjects is worse."""
        now = time.monotonic()
        for key, notice in self._notices.by_key.items():
            if notice.subject in subjects:
                if self._notice_times.get(key) != notice.times:
                    self._notice_times[key], self._noticed_at[key] = notice.times, now
                if now - self._noticed_at[key] < _NOTICE_LASTS and LEVELS[notice.level] > LEVELS[level]:
                    level, text = notice.level, notice.text
        return status_of(self._node, name, level, text, values)

    def of_solver(self, snapshot: Snapshot, values: Mapping[str, Any]) -> DiagnosticStatus:
        if snapshot.archive_error:
            self._notices.note('state_file', 'write', ERROR, snapshot.archive_error)
        return self.of('solver', _SOLVER_SUBJECTS, values)


class DiagnosticsTopic:
    """Stamps and sends a node's statuses."""

    def __init__(self, node: Node) -> None:
        self._clock, self._publisher = node.get_clock(), node.create_publisher(DiagnosticArray, '/diagnostics', _DEPTH)

    def publish(self, statuses: list[DiagnosticStatus]) -> None:
        message = DiagnosticArray(status=statuses)
        message.header.stamp = self._clock.now().to_msg()
        self._publisher.publish(message)
