"""Subscriptions that follow their publishers' QoS."""

from collections.abc import Callable
from importlib import import_module
from typing import Any, NamedTuple

from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy

from se3_manifold.errors import InputError
from se3_manifold.fusion.config import is_topic_name

try:
    from rclpy.event_handler import SubscriptionEventCallbacks
except ImportError:  # Humble
    from rclpy.qos_event import SubscriptionEventCallbacks  # type: ignore[no-redef]

QUEUE_DEPTH = 400  # Messages: two seconds at 200 Hz, so that a pause of the executor loses none.


def message_class(message_type: str) -> Any:
    """rclpy's class for a name such as nav_msgs/Odometry."""
    package, _, name = message_type.partition('/')
    return getattr(import_module(f'{package}.msg'), name)


def latched(depth: int) -> QoSProfile:
    return QoSProfile(depth=depth, durability=DurabilityPolicy.TRANSIENT_LOCAL)


class _Policy(NamedTuple):
    """The two QoS settings that must suit a publisher for its messages to arrive."""

    reliable: bool
    latched: bool


class Input:
    """A subscription that is reliable if every publisher is, and latched if every publisher is and that is wanted."""

    def __init__(
        self,
        node: Node,
        topic: str,
        message_type: str,
        callback: Callable[[Any], object],
        wants_history: bool,
        start_latched: bool = False,
    ) -> None:
        if not is_topic_name(topic):
            raise InputError(
                f'topic: {topic!r} is not a ROS 2 topic name. Use letters, digits, underscores and slashes.'
            )
        self._node, self._given_topic, self._message_type, self._callback = node, topic, message_type, callback
        self._wants_history = wants_history
        self.publishers = 0  # Of the right type.
        self.other_type = ''  # What the topic carries instead, if there are none of those.
        self._subscribe(_Policy(reliable=True, latched=start_latched))
        self.topic = self._subscription.topic_name

    @property
    def is_latched(self) -> bool:
        return self._policy.latched

    def follow_publishers(self) -> None:
        """Looks at who publishes the topic, and subscribes again if they need another QoS."""
        offers = self._node.get_publishers_info_by_topic(self.topic, no_mangle=False)
        fitting = [one.qos_profile for one in offers if one.topic_type.replace('/msg/', '/') == self._message_type]
        self.publishers = len(fitting)
        self.other_type = offers[0].topic_type if offers and not fitting else ''
        policy = _Policy(
            reliable=all(qos.reliability == ReliabilityPolicy.RELIABLE for qos in fitting),
            latched=self._wants_history and all(qos.durability == DurabilityPolicy.TRANSIENT_LOCAL for qos in fitting),
        )
        if fitting and policy != self._policy:
            self._node.destroy_subscription(self._subscription)
            self._subscribe(policy)

    def _subscribe(self, policy: _Policy) -> None:
        self._policy = policy
        qos = latched(QUEUE_DEPTH) if policy.latched else QoSProfile(depth=QUEUE_DEPTH)
        qos.reliability = ReliabilityPolicy.RELIABLE if policy.reliable else ReliabilityPolicy.BEST_EFFORT
        # Each event handler would be one more thing for the executor to look at, for every message.
        no_events = SubscriptionEventCallbacks(use_default_callbacks=False)
        self._subscription = self._node.create_subscription(
            message_class(self._message_type), self._given_topic, self._callback, qos, event_callbacks=no_events
        )
