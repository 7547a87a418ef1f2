"""`play`: publishes a bag on real topics, with /clock."""

import struct
import time
from collections import Counter
from collections.abc import Callable
from typing import Any

import rclpy
from rclpy.signals import SignalHandlerOptions
from rosbags.serde import SerdeError
from rosgraph_msgs.msg import Clock

from se3_manifold.errors import InputError
from se3_manifold.fusion.readings import SECOND
from se3_manifold.io.bags import Bag, Message, typestore
from se3_manifold.io.messages import set_stamp
from se3_manifold.ros.inputs import latched, message_class
from se3_manifold.ros.static_frames import STATIC_DEPTH

_CLOCK_PERIOD = 0.02  # Seconds between messages on /clock: finer than `ros2 bag play --clock`, and cheap.
# Seconds. Playing starts once the number of subscribers has not changed for the first time, or after the second.
# If Fast DDS misses a participant's first announcements, the next comes after 3 s.
_SETTLE, _LONGEST_WAIT = 0.7, 7.0
_POLL_PERIOD = 0.02  # Seconds between looks at that number.
_LINGER = 0.5  # Seconds. What is still on its way at the end would be lost with the publishers.
_DEPTH, _CLOCK_DEPTH = 1000, 10  # Messages. A fast rate must lose no data, while old ticks are worthless.
_MESSAGES_PER_PROGRESS = 100  # Reporting progress for each would slow the playing down.


def play(bag: Bag, rate: float, progress: Callable[[int, int], object]) -> list[str]:
    """Returns what could not be played."""
    rclpy.init(args=[], signal_handler_options=SignalHandlerOptions.NO)
    node = rclpy.create_node('se3_manifold_player')
    try:
        publishers, skipped = {}, []
        for name, topic in bag.topics.items():
            if topic.messages and name not in ('/clock', '/rosout', '/parameter_events'):
                if kind := _message_type(topic.kind):
                    publishers[name] = node.create_publisher(
                        kind, name, latched(STATIC_DEPTH) if name.endswith('/tf_static') else _DEPTH
                    )
                else:
                    skipped.append(f'{topic.name} is not played: {topic.kind} is not installed.')
        if not publishers:
            raise InputError(f'{bag.path}: nothing in it can be played. {bag.contents()}')
        clock = node.create_publisher(Clock, '/clock', _CLOCK_DEPTH)
        _await_subscribers(list(publishers.values()))
        skipped += _publish(bag, publishers, clock, rate, progress)
        time.sleep(_LINGER)
        return skipped
    finally:
        node.destroy_node()
        rclpy.try_shutdown()


def _message_type(kind: str) -> Any:
    """Its class, or None. A bag names the module to import, so only message packages are considered."""
    package = kind.partition('/')[0]
    try:
        return message_class(kind) if package.isidentifier() and package.endswith(('_msgs', '_interfaces')) else None
    except (ImportError, AttributeError):
        return None


def _await_subscribers(publishers: list[Any]) -> None:
    """Until their number has stopped changing, so that the first messages are not lost to discovery."""
    started = changed = time.monotonic()
    count = 0
    while time.monotonic() - started < _LONGEST_WAIT and (not count or time.monotonic() - changed < _SETTLE):
        if count != (now := sum(publisher.get_subscription_count() for publisher in publishers)):
            count, changed = now, time.monotonic()
        time.sleep(_POLL_PERIOD)


def _publish(
    bag: Bag, publishers: dict[str, Any], clock: Any, rate: float, progress: Callable[[int, int], object]
) -> list[str]:
    total, tick = sum(bag.topics[name].messages for name in publishers), Clock()
    skipped: Counter[tuple[str, str]] = Counter()  # By topic and cause.
    origin = previous = None
    started = ticked = 0.0
    for done, message in enumerate(bag.messages(publishers)):
        if origin is None or previous is None or message.time < previous - SECOND:
            origin, started, ticked = message.time, time.monotonic(), -1.0
        previous = message.time
        while True:
            now = time.monotonic()
            wait = started + (message.time - origin) / SECOND / rate - now
            if now - ticked >= _CLOCK_PERIOD:
                set_stamp(tick.clock, min(message.time, origin + int((now - started) * rate * SECOND)))
                clock.publish(tick)
                ticked = now
            if wait <= 0:
                break
            time.sleep(min(wait, _CLOCK_PERIOD))
        if cause := _send(message, bag.topics[message.topic].kind, publishers[message.topic]):
            skipped[message.topic, cause] += 1
        if done % _MESSAGES_PER_PROGRESS == 0:
            progress(done, total)
    return [f'{topic}: {count} messages were left out, since {cause}.' for (topic, cause), count in skipped.items()]


def _send(message: Message, kind: str, publisher: Any) -> str:
    """Returns why the message could not be sent, if so."""
    if message.kind != kind:
        return f'they are {message.kind}, and the others {kind}'
    if message.ros1 and kind.replace('/', '/msg/') not in typestore(True).types:
        return f"ROS 1's definition of {kind} is not known"
    try:
        publisher.publish(message.cdr())
    except (ValueError, AssertionError, struct.error, SerdeError):
        return 'they could not be converted'
    return ''
