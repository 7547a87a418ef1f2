"""A node's one subscription to /tf, which exists only while something needs it."""

from collections.abc import Callable
from typing import Any

from rclpy.node import Node
from rclpy.qos import QoSProfile, ReliabilityPolicy
from tf2_msgs.msg import TFMessage

from se3_manifold.ros.inputs import Polled, no_events
from se3_manifold.ros.wait_set import take_queued

HEARD_DEPTH = 500  # Messages: those of a busy /tf between two ticks.


class TfListener:
    """It passes each message on undecoded, to all of its `readers`."""

    def __init__(self, node: Node, on_wake: Callable[[], object] | None = None) -> None:
        """Without `on_wake`, which then follows each message, it never wakes the executor and has to be polled."""
        self._node, self._on_wake = node, on_wake
        self.readers: list[Callable[[bytes], object]] = []
        self._needed_by: set[object] = set()
        self._subscription: Any = None

    def set_needed(self, by: object, is_needed: bool) -> None:
        self._needed_by = self._needed_by | {by} if is_needed else self._needed_by - {by}
        if self._needed_by and self._subscription is None:
            qos = QoSProfile(depth=HEARD_DEPTH, reliability=ReliabilityPolicy.BEST_EFFORT)
            group = None if self._on_wake else Polled()
            self._subscription = self._node.create_subscription(
                TFMessage, '/tf', self._wake, qos, callback_group=group, event_callbacks=no_events(), raw=True
            )
        elif not self._needed_by and self._subscription is not None:
            self._node.destroy_subscription(self._subscription)
            self._subscription = None

    def poll(self) -> None:
        if self._subscription is not None:
            for data in take_queued(self._subscription, HEARD_DEPTH):
                self._pass_on(data)

    def _wake(self, data: bytes) -> None:
        self._pass_on(data)
        if self._on_wake:
            self._on_wake()

    def _pass_on(self, data: bytes) -> None:
        for reader in self.readers:
            reader(data)
