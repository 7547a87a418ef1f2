"""Subscriptions that follow their publishers' QoS, static transforms, and a log that does not repeat itself."""

import time
from collections.abc import Callable
from typing import Any

from geometry_msgs.msg import PoseStamped, PoseWithCovarianceStamped, TransformStamped
from nav_msgs.msg import Odometry
from rclpy.clock import Clock, ClockType
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from sensor_msgs.msg import NavSatFix
from tf2_msgs.msg import TFMessage

from se3_manifold.errors import InputError
from se3_manifold.fusion import config
from se3_manifold.fusion.frames import Frames
from se3_manifold.fusion.status import ERROR, INFO, WARNING, Notices
from se3_manifold.geometry.arrays import Array
from se3_manifold.io.messages import set_pose, set_stamp

try:
    from rclpy.event_handler import SubscriptionEventCallbacks
except ImportError:  # Humble
    from rclpy.qos_event import SubscriptionEventCallbacks  # type: ignore[no-redef]

TYPES = {
    config.ODOMETRY: Odometry,
    config.POSE_WITH_COVARIANCE: PoseWithCovarianceStamped,
    config.POSE: PoseStamped,
    config.NAV_SAT_FIX: NavSatFix,
    config.TF: TFMessage,
}
_DEPTH = 400
_REPEAT_AFTER = 60.0
_DISCOVERY_TIME = 1.5
_NEXT_ANNOUNCEMENT = 3.5  # If Fast DDS misses the first announcements, nobody is found until then.


def every(node: Node, seconds: float, callback: Callable[[], object]) -> None:
    """On the wall clock, so that it goes on while a bag is paused."""
    node.create_timer(seconds, callback, clock=Clock(clock_type=ClockType.STEADY_TIME))


def latched(depth: int) -> QoSProfile:
    return QoSProfile(depth=depth, durability=DurabilityPolicy.TRANSIENT_LOCAL)


def transform(parent: str, child: str, stamp: int, pose: Array) -> TransformStamped:
    message = TransformStamped()
    message.header.frame_id, message.child_frame_id = parent, child
    set_stamp(message.header.stamp, stamp)
    set_pose(message.transform.translation, message.transform.rotation, pose)
    return message


class Input:
    """Reliable if every publisher is, and latched if every publisher is and `history` is wanted."""

    def __init__(
        self,
        node: Node,
        topic: str,
        kind: str,
        callback: Callable[[Any], object],
        history: bool,
        start_latched: bool = False,
    ) -> None:
        if not config.is_topic_name(topic):
            raise InputError(
                f'topic: {topic!r} is not a ROS 2 topic name. Use letters, digits, underscores and slashes.'
            )
        self._node, self._asked, self._kind, self._callback, self._history = node, topic, kind, callback, history
        self.publishers, self.other_type = 0, ''
        self._subscribe((True, start_latched))
        self.topic = self._subscription.topic_name

    def _subscribe(self, wanted: tuple[bool, bool]) -> None:
        self._current = wanted
        qos = latched(_DEPTH) if wanted[1] else QoSProfile(depth=_DEPTH)
        qos.reliability = ReliabilityPolicy.RELIABLE if wanted[0] else ReliabilityPolicy.BEST_EFFORT
        # Each event handler would be one more thing for the executor to look at, for every message.
        silent = SubscriptionEventCallbacks(use_default_callbacks=False)
        self._subscription = self._node.create_subscription(
            TYPES[self._kind], self._asked, self._callback, qos, event_callbacks=silent
        )

    @property
    def latched(self) -> bool:
        return self._current[1]

    def follow(self) -> None:
        offers = self._node.get_publishers_info_by_topic(self.topic, no_mangle=False)
        fitting = [offer.qos_profile for offer in offers if offer.topic_type.replace('/msg/', '/') == self._kind]
        self.publishers = len(fitting)
        self.other_type = offers[0].topic_type if offers and not fitting else ''
        reliable = all(qos.reliability == ReliabilityPolicy.RELIABLE for qos in fitting)
        wanted = (
            reliable,
            self._history and all(qos.durability == DurabilityPolicy.TRANSIENT_LOCAL for qos in fitting),
        )
        if fitting and wanted != self._current:
            self._node.destroy_subscription(self._subscription)
            self._subscribe(wanted)


class StaticFrames:
    """Hears /tf_static, and publishes there the configured mounts that nobody else does."""

    def __init__(self, node: Node, frames: Frames, callback: Callable[[Any], object]) -> None:
        self._node, self._frames, self._callback = node, frames, callback
        self._started, self._stamp = time.monotonic(), time.time_ns()
        self._alone_until = self._started
        self._foreign: dict[str, Any] = {}
        self._sent: dict[str, Any] = {}
        self._heard = 0
        self._publisher: Any = None
        self._input = Input(node, '/tf_static', config.TF, self._on_message, history=True, start_latched=True)
        self._latched: Any = None

    def _on_message(self, message: Any) -> None:
        for one in message.transforms:
            child = one.child_frame_id.lstrip('/')
            if (
                child in self._frames.configured
                and one.header.stamp.sec * 10**9 + one.header.stamp.nanosec != self._stamp
            ):
                self._foreign[child] = one
        self._heard += 1
        self._callback(message)

    def follow(self) -> None:
        self._input.follow()
        if self._latched is None and not self._input.latched:
            # Someone, such as an old bag, publishes it unlatched. The latched ones must still be heard.
            self._latched = self._node.create_subscription(TFMessage, '/tf_static', self._on_message, latched(100))
        now = time.monotonic()
        if now - self._started < _NEXT_ANNOUNCEMENT and len(self._node.get_node_names()) == 1:
            self._alone_until = now
        waited = now - self._alone_until
        everyone_heard = waited > _DISCOVERY_TIME and (
            self._heard >= self._input.publishers or waited > 5 * _DISCOVERY_TIME
        )
        if self._publisher is None and everyone_heard and self._frames.configured.keys() - self._foreign.keys():
            self._publisher = self._node.create_publisher(TFMessage, '/tf_static', latched(1))
            for name, (parent, pose) in self._frames.configured.items():
                if name not in self._foreign:
                    self._sent[name] = transform(parent, name, self._stamp, pose)
            self._publisher.publish(TFMessage(transforms=list(self._sent.values())))
        elif claimed := self._sent.keys() & self._foreign.keys():  # Its owner has turned up since.
            self._sent = {name: message for name, message in self._sent.items() if name not in claimed}
            self._publisher.publish(
                TFMessage(transforms=[*self._sent.values(), *(self._foreign[name] for name in claimed)])
            )


class Log:
    """Shows each notice when it first happens, and again at most once a minute while it recurs."""

    def __init__(self, logger: Any, notices: Notices) -> None:
        self._logger, self._notices = logger, notices
        self._shown: dict[tuple[str, str], tuple[int, float]] = {}

    def flush(self) -> None:
        for key, notice in list(self._notices.by_key.items()):
            count, when = self._shown.get(key, (0, -_REPEAT_AFTER))
            if notice.count == count or (count and time.monotonic() - when < _REPEAT_AFTER and key[0] != 'time'):
                continue
            self._shown[key] = notice.count, time.monotonic()
            # rclpy ties a severity to each line that logs.
            if notice.level == INFO:
                self._logger.info(notice.text)
            elif notice.level == WARNING:
                self._logger.warning(notice.text)
            elif notice.level == ERROR:
                self._logger.error(notice.text)
