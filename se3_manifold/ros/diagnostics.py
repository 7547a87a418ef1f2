"""/diagnostics, and the warnings about wiring that only a running node can give."""

import time
from typing import Any

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from rclpy.node import Node
from rclpy.qos import QoSProfile, ReliabilityPolicy
from tf2_msgs.msg import TFMessage

from se3_manifold.fusion.engine import Engine
from se3_manifold.fusion.readings import SECOND
from se3_manifold.fusion.status import ERROR, WARNING
from se3_manifold.ros.links import Input
from se3_manifold.ros.outputs import Outputs

_PATIENCE = 5  # Seconds.
_OTHER_CLOCK = 30.0
_LISTEN_EVERY = 10


class Diagnostics:
    def __init__(self, node: Node, engine: Engine, inputs: dict[str, Input], outputs: Outputs) -> None:
        self._node, self._engine, self._inputs, self._outputs = node, engine, inputs, outputs
        self._publisher = node.create_publisher(DiagnosticArray, '/diagnostics', 10)
        self._received = dict.fromkeys(inputs, 0)
        self._quiet = dict.fromkeys(inputs, 0.0)
        self._seen: dict[tuple[str, str], tuple[int, float]] = {}
        self._wall, self._ros_time = time.monotonic(), 0
        self._ticks = 0
        self._listener: Any = None
        self._heard: list[tuple[int, float]] = []

    def tick(self) -> None:
        now, wall = self._node.get_clock().now(), time.monotonic()
        elapsed = wall - self._wall
        paused = now.nanoseconds == self._ros_time != 0
        self._wall, self._ros_time = wall, now.nanoseconds
        self._watch_tf()
        message = DiagnosticArray(status=[self._source(name, elapsed, paused) for name in self._engine.config.sources])
        message.status.append(self._solver())
        message.header.stamp = now.to_msg()
        self._publisher.publish(message)

    def _source(self, name: str, elapsed: float, paused: bool) -> DiagnosticStatus:
        engine, wire = self._engine, self._inputs[name]
        status, note = engine.statuses[name], engine.notices.note
        arrived, self._received[name] = status.received - self._received[name], status.received
        self._quiet[name] = 0.0 if arrived or paused else self._quiet[name] + elapsed
        regular = engine.sources[name].role in ('odometry', 'gnss')
        if wire.other_type:
            note(
                name,
                'wrong_type',
                WARNING,
                f'wrong message type: {wire.topic} carries {wire.other_type}, not {engine.sources[name].message}. Set'
                ' `message`.',
            )
        elif self._quiet[name] > _PATIENCE and (
            regular or not (wire.publishers or status.received or name == 'loop_closure')
        ):
            cause = (
                'Its publisher is silent'
                if wire.publishers
                else 'Nobody publishes it: check `topic`, the namespace and ROS_DOMAIN_ID'
            )
            note(name, 'silent', WARNING, f'no message on {wire.topic} for {self._quiet[name]:.0f} s. {cause}.')
        if arrived and abs(status.delay) > _OTHER_CLOCK and regular:
            cure = (
                'Is /clock published?'
                if self._node.get_parameter('use_sim_time').value
                else 'For a bag or a simulator, set use_sim_time.'
            )
            note(
                name,
                'clock',
                WARNING,
                f"its stamps are on another clock, {status.delay:+.0f} s behind the node's. {cure}",
            )
        summary = status.summary()
        values = {'topic': wire.topic, 'rate': f'{arrived / elapsed:.1f}', 'delay': f'{status.delay:.3f}'}
        for key, value in summary.items():
            values.update(
                {f'{key}.{reason}': count for reason, count in value.items()}
                if isinstance(value, dict)
                else {key: value}
            )
        return self._status(name, [name], values)

    def _solver(self) -> DiagnosticStatus:
        engine, backend = self._engine, self._engine.backend
        if engine.archive.error:
            engine.notices.note('state_file', 'write', ERROR, engine.archive.error)
        values = {
            'poses': len(backend.model.stamps),
            'edges': len(backend.model.edges),
            'observations': len(backend.model.observations),
            'lag': f'{max(engine.horizon - backend.timeline.horizon, 0) / SECOND:.3f}',
            'leader': backend.progress[0] if backend.progress else '',
            'localised': backend.gauge.localised,
            'unobserved': ' '.join(backend.unobserved),
        }
        return self._status('solver', ['solver', 'state_file', '/tf', '/tf_static', 'time'], values)

    def _status(self, name: str, subjects: list[str], values: dict[str, Any]) -> DiagnosticStatus:
        """Its level is that of the worst notice of the last few seconds."""
        level, text = DiagnosticStatus.OK, 'OK'
        for key, notice in list(self._engine.notices.by_key.items()):
            if key[0] in subjects:
                if self._seen.get(key, (0, 0.0))[0] != notice.count:
                    self._seen[key] = notice.count, self._wall
                severity = {WARNING: DiagnosticStatus.WARN, ERROR: DiagnosticStatus.ERROR}.get(
                    notice.level, DiagnosticStatus.OK
                )
                if self._wall - self._seen[key][1] < _PATIENCE and severity > level:
                    level, text = severity, notice.text
        pairs = [KeyValue(key=key, value=str(value)) for key, value in values.items()]
        node = self._node.get_fully_qualified_name()
        return DiagnosticStatus(level=level, name=f'{node[1:]}: {name}', message=text, hardware_id=node, values=pairs)

    def _watch_tf(self) -> None:
        """Decoding all of /tf in Python is costly, so it is sampled: one second in ten, if others publish there."""
        config, publisher = self._engine.config, self._outputs.tf
        if self._listener is not None:
            self._node.destroy_subscription(self._listener)
            self._listener = None
            if set(self._heard) - set(self._outputs.sent):
                text = (
                    f'a second publisher sends {config.map_frame} -> {config.odom_frame}. Turn it off (AMCL:'
                    ' tf_broadcast: false), or set publish_tf: false.'
                )
                self._engine.notices.note('/tf', 'second_publisher', WARNING, text)
            self._heard.clear()
        self._ticks -= 1
        if (
            config.publish_tf
            and publisher
            and self._ticks <= 0
            and self._node.count_publishers(publisher.topic_name) > 1
        ):
            self._ticks = _LISTEN_EVERY
            qos = QoSProfile(depth=100, reliability=ReliabilityPolicy.BEST_EFFORT)
            self._listener = self._node.create_subscription(TFMessage, '/tf', self._on_tf, qos)

    def _on_tf(self, message: Any) -> None:
        for one in message.transforms:
            if one.child_frame_id.lstrip('/') == self._engine.config.odom_frame:
                self._heard.append(
                    (one.header.stamp.sec * SECOND + one.header.stamp.nanosec, one.transform.translation.x)
                )
