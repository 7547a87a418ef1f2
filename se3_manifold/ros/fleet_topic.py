"""`fleet.topic`, on which the nodes of a fleet talk. Nothing that happens there may hold up the fused pose."""

import time
from collections import Counter
from collections.abc import Iterable

from rclpy.node import Node
from rclpy.qos import QoSProfile
from std_msgs.msg import UInt8MultiArray

from se3_manifold.fusion.readings import Dropped
from se3_manifold.fusion.status import Notices
from se3_manifold.io.cdr import byte_array, bytes_in
from se3_manifold.ros.inputs import Polled, no_events
from se3_manifold.ros.wait_set import take_queued

FLEET = 'fleet'  # The subject of notices about the fleet, and the name of its status.
# Messages that DDS may send again. A lost one holds back all later ones until it is made good, or leaves this queue.
# On a link that loses a fifth of its packets, that took up to 20 s with 100, and under 3 s with 4. The queue must be
# bounded in any case, or a peer that is out of reach would block the publisher.
_SENT_DEPTH = 4
_HEARD_DEPTH = 500  # Messages: several peers may each answer with a hundred pages at once.
_READING_TIME = 1e-3  # Seconds of CPU at each tick, which is about what one fused pose takes.
_LONGEST_MESSAGE = 2**16  # Bytes. No node sends more than one UDP datagram holds.


class FleetTopic:
    """Its subscription never wakes the executor. What is lost here, the exchange of pages asks for again."""

    def __init__(self, node: Node, topic: str, notices: Notices) -> None:
        self._notices = notices
        self.dropped: Counter[str] = Counter()  # Messages, by reason.
        self._publisher = node.create_publisher(UInt8MultiArray, topic, QoSProfile(depth=_SENT_DEPTH))
        self._subscription = node.create_subscription(
            UInt8MultiArray,
            topic,
            lambda _: None,
            QoSProfile(depth=_HEARD_DEPTH),
            callback_group=Polled(),
            event_callbacks=no_events(),
            raw=True,
        )
        self.name = self._subscription.topic_name

    def send(self, messages: Iterable[bytes]) -> None:
        """It may be called on any thread."""
        for message in messages:
            self._publisher.publish(byte_array(message))

    def take(self) -> list[bytes]:
        """The oldest messages, as many as a short time allows."""
        heard, deadline = [], time.thread_time() + _READING_TIME
        for data in take_queued(self._subscription, _HEARD_DEPTH):
            try:
                heard.append(_content_of(data))
            except Dropped as why:
                self.dropped[why.reason] += 1
                self._notices.note_drop(FLEET, why)
            if time.thread_time() > deadline:
                break
        return heard


def _content_of(data: bytes) -> bytes:
    if len(data) > _LONGEST_MESSAGE:
        advice = f'It has {len(data)} bytes, and no node sends over {_LONGEST_MESSAGE}. Who else uses `fleet.topic`?'
        raise Dropped('oversized', advice)
    return bytes_in(data)
