"""Subscriptions that follow their publishers' QoS, and count what does not arrive."""

from collections.abc import Callable
from functools import partial
from importlib import import_module
from typing import Any, NamedTuple

from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, HistoryPolicy, QoSProfile, ReliabilityPolicy
from rclpy.serialization import deserialize_message

from se3_manifold.errors import InputError
from se3_manifold.fusion.config import is_topic_name
from se3_manifold.fusion.exchange import QUEUE_LIMIT
from se3_manifold.fusion.readings import Dropped
from se3_manifold.ros.wait_set import take_queued

try:
    from rclpy.event_handler import SubscriptionEventCallbacks, UnsupportedEventTypeError
except ImportError:  # Humble
    from rclpy.qos_event import SubscriptionEventCallbacks, UnsupportedEventTypeError  # type: ignore[no-redef]

_MOST_TAKEN = 20_000  # Messages in one go, so that even a flood lets the executor go on.
_LOST = Dropped('lost_in_transit', 'The middleware lost it. Make its publisher reliable, with a deeper queue.')
_OVERFLOW = Dropped('overflow', 'It comes faster than this node can take it, so the oldest are left out.')

_OnLost = Callable[[Dropped, int], object]  # It takes the reason, and the number of messages.


def message_class(message_type: str) -> Any:
    """rclpy's class for a name such as nav_msgs/Odometry."""
    package, _, name = message_type.partition('/')
    return getattr(import_module(f'{package}.msg'), name)


def latched(depth: int) -> QoSProfile:
    return QoSProfile(depth=depth, durability=DurabilityPolicy.TRANSIENT_LOCAL)


def no_events() -> Any:
    """Each event handler is one more thing for the executor to look at, for every message."""
    return SubscriptionEventCallbacks(use_default_callbacks=False)


def deserialising(message_type: str, callback: Callable[[Any], object], on_lost: _OnLost) -> Callable[[bytes], None]:
    """A callback for bytes that gives `callback` rclpy's message. That is for topics whose rate is low."""
    kind = message_class(message_type)

    def on_data(data: bytes) -> None:
        try:
            message = deserialize_message(data, kind)
        except Exception as error:  # rclpy raises whatever its generated code runs into.
            on_lost(Dropped('undecodable', f'It is not a valid {message_type}: {error}'), 1)
        else:
            callback(message)

    return on_data


class Polled(ReentrantCallbackGroup):
    """Waking the executor costs far more than reading a message, so this group's subscriptions are polled."""

    def can_execute(self, entity: Any) -> bool:
        return False  # Not even their events: waiting for one returns at once while a message is unread.


class _Policy(NamedTuple):
    """The two QoS settings that must suit a publisher for its messages to arrive."""

    reliable: bool
    latched: bool


class Input:
    """A subscription that is reliable if every publisher is, and latched if every publisher is and that is wanted.

    Its queue keeps everything, because the middleware does not count what a bounded one pushes out.
    """

    def __init__(
        self,
        node: Node,
        topic: str,
        message_type: str,
        callback: Callable[[bytes], object],
        on_lost: _OnLost,
        wants_history: bool,
        start_latched: bool = False,
        is_polled: bool = False,
    ) -> None:
        """`callback` gets each message's bytes.

        With `is_polled`, they are passed on only by `catch_up`, and losses in transit go uncounted.
        """
        if not is_topic_name(topic):
            raise InputError(
                f'topic: {topic!r} is not a ROS 2 topic name. Use letters, digits, underscores and slashes.'
            )
        self._node, self._given_topic, self._message_type, self._callback = node, topic, message_type, callback
        self._class = message_class(message_type)
        self._wants_history, self._on_lost = wants_history, on_lost
        self._group = Polled() if is_polled else None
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
            self.catch_up()
            self._node.destroy_subscription(self._subscription)
            self._subscribe(policy)

    def catch_up(self) -> None:
        """Empties the queue, and passes on its newest messages. For a steady stream, call it at each tick."""
        queued = list(take_queued(self._subscription, _MOST_TAKEN))
        if len(queued) > QUEUE_LIMIT:
            self._on_lost(_OVERFLOW, len(queued) - QUEUE_LIMIT)
        for data in queued[-QUEUE_LIMIT:]:
            self._on_data(data)

    def _subscribe(self, policy: _Policy) -> None:
        self._policy = policy
        qos = QoSProfile(
            history=HistoryPolicy.KEEP_ALL,
            reliability=ReliabilityPolicy.RELIABLE if policy.reliable else ReliabilityPolicy.BEST_EFFORT,
            durability=DurabilityPolicy.TRANSIENT_LOCAL if policy.latched else DurabilityPolicy.VOLATILE,
        )
        create = partial(self._node.create_subscription, self._class, self._given_topic, self._on_data, qos, raw=True)
        create = partial(create, callback_group=self._group)
        events = SubscriptionEventCallbacks(message_lost=self._on_gap, use_default_callbacks=False)
        try:
            self._subscription = create(event_callbacks=events)
        except UnsupportedEventTypeError:  # Not every middleware can tell.
            self._subscription = create(event_callbacks=no_events())

    def _on_data(self, data: bytes) -> None:
        self._callback(data)

    def _on_gap(self, status: Any) -> None:
        if status.total_count_change > 0:
            self._on_lost(_LOST, status.total_count_change)
