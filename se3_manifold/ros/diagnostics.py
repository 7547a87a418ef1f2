"""A robot's statuses on /diagnostics, and the warnings about wiring that only a running node can give."""

import time

from diagnostic_msgs.msg import DiagnosticStatus
from rclpy.node import Node

from se3_manifold.fusion.config import DEFAULT_CLOSURE_SOURCE
from se3_manifold.fusion.exchange import Snapshot
from se3_manifold.fusion.front.frontend import Frontend
from se3_manifold.fusion.readings import OTHER_CLOCK, SECOND
from se3_manifold.fusion.status import WARNING
from se3_manifold.ros.health import status_of
from se3_manifold.ros.inputs import Input
from se3_manifold.ros.statuses import DiagnosticsTopic, Statuses

_SILENT_AFTER = 5  # Seconds without a message. Discovery, or a slow receiver, may take a few.


class Diagnostics:
    """Gives one status for each source, one for the solver, and health."""

    def __init__(self, node: Node, front: Frontend, inputs: dict[str, Input]) -> None:
        self._node, self._front, self._inputs = node, front, inputs
        self._topic, self._statuses = DiagnosticsTopic(node), Statuses(node, front.notices)
        self._received = dict.fromkeys(inputs, 0)
        self._quiet_seconds = dict.fromkeys(inputs, 0.0)
        self._wall_time, self._ros_time = time.monotonic(), 0

    def publish(self, snapshot: Snapshot, others: list[DiagnosticStatus]) -> None:
        """Call it once a second, with any other statuses to be sent along."""
        now, wall_time = self._node.get_clock().now(), time.monotonic()
        elapsed, paused = wall_time - self._wall_time, now.nanoseconds == self._ros_time != 0
        self._wall_time, self._ros_time = wall_time, now.nanoseconds
        statuses = [self._source_status(name, elapsed, paused) for name in self._front.config.sources]
        health = status_of(self._node, 'health', *self._front.health)
        self._topic.publish([*statuses, self._solver_status(snapshot), *others, health])

    def _source_status(self, name: str, elapsed: float, paused: bool) -> DiagnosticStatus:
        status, is_enabled = self._front.statuses[name], self._front.is_enabled(name)
        arrived, self._received[name] = status.received - self._received[name], status.received
        self._quiet_seconds[name] = 0.0 if arrived or paused or not is_enabled else self._quiet_seconds[name] + elapsed
        if is_enabled:
            self._check_topic(name)
            if skew := self._front.monitor.stamps_ahead(name):  # Again and again, so that its status keeps it.
                self._front.notices.note(name, 'stamps_ahead', WARNING, skew)
        if is_enabled and arrived:
            self._check_clock(name)
        values = {'topic': self._inputs[name].topic, 'rate': f'{arrived / elapsed:.1f}', 'delay': f'{status.delay:.3f}'}
        for key, value in status.summary().items():
            if isinstance(value, dict):
                values.update({f'{key}.{reason}': count for reason, count in value.items()})
            else:
                values[key] = value
        if not is_enabled:
            return self._statuses.of(name, (), values, 'disabled')
        return self._statuses.of(name, (name,), values)

    def _check_topic(self, name: str) -> None:
        front, subscription, quiet = self._front, self._inputs[name], self._quiet_seconds[name]
        source, topic = front.sources[name], subscription.topic
        never_offered = not subscription.publishers and not front.statuses[name].received
        if subscription.other_type:
            text = f'wrong message type: {topic} carries {subscription.other_type}, not {source.message}.'
            front.notices.note(name, 'wrong_type', WARNING, f'{text} Set `message`.')
        elif quiet > _SILENT_AFTER and (source.role.is_periodic or (never_offered and name != DEFAULT_CLOSURE_SOURCE)):
            cause = 'Nobody publishes it: check `topic`, the namespace and ROS_DOMAIN_ID'
            if subscription.publishers:
                cause = 'Its publisher is silent'
            front.notices.note(name, 'silent', WARNING, f'no message on {topic} for {quiet:.0f} s. {cause}.')

    def _check_clock(self, name: str) -> None:
        """A source that is not periodic may well be late, as closures and latched fixes are."""
        front, delay = self._front, self._front.statuses[name].delay
        if front.sources[name].role.is_periodic and abs(delay) > OTHER_CLOCK / SECOND:
            simulated = self._node.get_parameter('use_sim_time').value
            cure = 'Is /clock published?' if simulated else 'For a bag or a simulator, set use_sim_time.'
            text = f"its stamps are on another clock, {delay:+.0f} s behind the node's. {cure}"
            front.notices.note(name, 'clock', WARNING, text)

    def _solver_status(self, snapshot: Snapshot) -> DiagnosticStatus:
        values = {
            'poses': snapshot.knots,
            'edges': snapshot.edges,
            'observations': snapshot.observations,
            'lag': f'{self._front.lag:.3f}',
            'queued': self._front.queued,
            'leader': self._front.leader,
            'localised': snapshot.localised,
            'unobserved': ' '.join(snapshot.unobserved),
        }
        return self._statuses.of_solver(snapshot, values)
