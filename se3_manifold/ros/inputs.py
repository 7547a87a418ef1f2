"""Subscriptions that follow their publishers' QoS, and count what does not arrive."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from importlib import import_module
from typing import Any, NamedTuple

from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, HistoryPolicy, QoSProfile, ReliabilityPolicy
from rclpy.serialization import deserialize_message

from se3_manifold.errors import InputError
from se3_manifold.fusion.config import is_topic_name

try:
    from rclpy.event_handler import SubscriptionEventCallbacks, UnsupportedEventTypeError
except ImportError:  # Humble
    from rclpy.qos_event import SubscriptionEventCallbacks, UnsupportedEventTypeError  # type: ignore[no-redef]

QUEUE_DEPTH = 400  # Messages: two seconds at 200 Hz, so that a pause of the executor loses none.
_MOST_TAKEN = 20_000  # Messages in one go, so that even a flood lets the executor go on.


def message_class(message_type: str) -> Any:
    """rclpy's class for a name such as nav_msgs/Odometry."""
    package, _, name = message_type.partition('/')
    return getattr(import_module(f'{package}.msg'), name)


def latched(depth: int) -> QoSProfile:
    return QoSProfile(depth=depth, durability=DurabilityPolicy.TRANSIENT_LOCAL)


def no_events() -> Any:
    """Each event handler is one more thing for the executor to look at, for every message."""
    return SubscriptionEventCallbacks(use_default_callbacks=False)


def take_queued(subscription: Any, most: int) -> Iterator[bytes]:
    """The serialised messages that are waiting, without the executor. rclpy's `wait_for_message` takes them so too."""
    for _ in range(most):
        with subscription.handle:
            taken = subscription.handle.take_message(subscription.msg_type, True)
        if taken is None:
            return
        yield taken[0]


class _Policy(NamedTuple):
    """The two QoS settings that must suit a publisher for its messages to arrive."""

    reliable: bool
    latched: bool


class Input:
    """A subscription that is reliable if every publisher is, and latched if every publisher is and that is wanted.

    With `on_lost`, its queue keeps everything, because the middleware does not count what a bounded one pushes out.
    """

    def __init__(
        self,
        node: Node,
        topic: str,
        message_type: str,
        callback: Callable[[Any], object],
        wants_history: bool,
        start_latched: bool = False,
        on_lost: Callable[[int], object] | None = None,
    ) -> None:
        if not is_topic_name(topic):
            raise InputError(
                f'topic: {topic!r} is not a ROS 2 topic name. Use letters, digits, underscores and slashes.'
            )
        self._node, self._given_topic, self._message_type, self._callback = node, topic, message_type, callback
        self._wants_history, self._on_lost = wants_history, on_lost
        self.publishers = 0  # Of the right type.
        self.other_type = ''  # What the topic carries instead, if there are none of those.
        self._subscribe(_Policy(reliable=True, latched=start_latched))
        self.topic = self._subscription.topic_name

    @property
    def is_latched(self) -> bool:
        return self._policy.latched

    def follow_publishers(self) -> None:
        """Looks at who publishes the topic, and subscribes again if they need another QoS."""
        offers = self._node.get_publishers_info_by_topic(self._given_topic)  # It remaps the name itself.
        fitting = [one.qos_profile for one in offers if one.topic_type.replace('/msg/', '/') == self._message_type]
        self.publishers = len(fitting)
        self.other_type = offers[0].topic_type if offers and not fitting else ''
        policy = _Policy(
            reliable=all(qos.reliability == ReliabilityPolicy.RELIABLE for qos in fitting),
            latched=self._wants_history and all(qos.durability == DurabilityPolicy.TRANSIENT_LOCAL for qos in fitting),
        )
        if fitting and policy != self._policy:
            self.catch_up(_MOST_TAKEN)
            self._node.destroy_subscription(self._subscription)
            self._subscribe(policy)

    def catch_up(self, newest: int) -> int:
        """Empties the queue, and passes on its newest messages. Returns how many older ones were left out."""
        queued = list(take_queued(self._subscription, _MOST_TAKEN))
        for data in queued[-newest:]:
            try:
                message = deserialize_message(data, self._subscription.msg_type)
            except Exception:  # rclpy raises whatever its generated code runs into.
                self._lose(1)
            else:
                self._callback(message)
        return max(len(queued) - newest, 0)

    def _subscribe(self, policy: _Policy) -> None:
        self._policy = policy
        qos = latched(QUEUE_DEPTH) if policy.latched else QoSProfile(depth=QUEUE_DEPTH)
        qos.reliability = ReliabilityPolicy.RELIABLE if policy.reliable else ReliabilityPolicy.BEST_EFFORT
        if self._on_lost:
            qos.history = HistoryPolicy.KEEP_ALL
            events = no_events()
            events.message_lost = lambda status: self._lose(status.total_count_change)
            with suppress(UnsupportedEventTypeError):  # Not every middleware can tell.
                self._subscription = self._create_subscription(qos, events)
                return
        self._subscription = self._create_subscription(qos, no_events())

    def _create_subscription(self, qos: QoSProfile, events: Any) -> Any:
        kind = message_class(self._message_type)
        return self._node.create_subscription(kind, self._given_topic, self._callback, qos, event_callbacks=events)

    def _lose(self, count: int) -> None:
        if self._on_lost and count > 0:
            self._on_lost(count)
