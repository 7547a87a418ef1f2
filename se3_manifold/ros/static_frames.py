"""Hears /tf_static, and publishes there the configured mounts that nobody else does."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

from geometry_msgs.msg import TransformStamped
from rclpy.node import Node
from tf2_msgs.msg import TFMessage

from se3_manifold.fusion.frames import Frames
from se3_manifold.fusion.readings import Reading
from se3_manifold.fusion.roles import TF_MSG
from se3_manifold.fusion.status import Notices
from se3_manifold.geometry.arrays import Array
from se3_manifold.io.messages import nanoseconds_of, readings_of, set_pose, set_stamp
from se3_manifold.ros.inputs import Input, deserialising, latched

STATIC_DEPTH = 100  # Messages on /tf_static, as for tf2's own listener.
# Seconds that discovery usually takes, and after which a publisher that has sent nothing is no longer awaited.
_DISCOVERY_TIME, _LONGEST_WAIT = 1.5, 7.5
_NEXT_ANNOUNCEMENT = 3.5  # Seconds. If Fast DDS misses the first announcements, nobody is found until then.


def transform_message(parent: str, child: str, stamp: int, pose: Array) -> TransformStamped:
    message = TransformStamped()
    message.header.frame_id, message.child_frame_id = parent, child
    set_stamp(message.header.stamp, stamp)
    set_pose(message.transform.translation, message.transform.rotation, pose)
    return message


class StaticFrames:
    """A frame must have one publisher, so a mount is published only once all others have been heard."""

    def __init__(
        self, node: Node, frames: Frames, notices: Notices, on_transforms: Callable[[list[Reading]], object]
    ) -> None:
        self._node, self._frames, self._on_transforms = node, frames, on_transforms
        self._own_stamp = time.time_ns()  # It tells this node's transforms from others'.
        self._started = self._alone_until = time.monotonic()
        self._of_others: dict[str, Any] = {}  # By child frame: configured mounts that another node publishes.
        self._published: dict[str, Any] = {}
        self._messages_heard = 0
        self._publisher: Any = None
        on_lost = partial(notices.note_drop, '/tf_static')
        self._on_data = deserialising(TF_MSG, self._on_message, on_lost)
        self._input = Input(node, '/tf_static', TF_MSG, self._on_data, on_lost, wants_history=True, start_latched=True)
        self._latched_subscription: Any = None

    def tick(self) -> None:
        self._input.follow_publishers()
        if self._latched_subscription is None and not self._input.is_latched:
            # Someone, such as an old bag, publishes it unlatched. The latched ones must still be heard.
            self._latched_subscription = self._node.create_subscription(
                TFMessage, '/tf_static', self._on_data, latched(STATIC_DEPTH), raw=True
            )
        now = time.monotonic()
        if now - self._started < _NEXT_ANNOUNCEMENT and len(self._node.get_node_names()) == 1:
            self._alone_until = now
        unpublished = self._frames.configured.keys() - self._of_others.keys()
        if self._publisher is None and unpublished and self.is_settled():
            self._publish_mounts()
        elif taken := self._published.keys() & self._of_others.keys():
            self._give_way(taken)

    def is_awaited(self) -> bool:
        """Whether, just after the start, a publisher has been found whose transforms have not arrived yet."""
        is_starting = time.monotonic() - self._started < _NEXT_ANNOUNCEMENT
        return is_starting and self._messages_heard < self._node.count_publishers(self._input.topic)

    def is_settled(self) -> bool:
        """Whether every publisher that was there at the start has had its time to be found and heard."""
        has_heard_all = self._messages_heard >= self._input.publishers
        return time.monotonic() - self._alone_until > (_DISCOVERY_TIME if has_heard_all else _LONGEST_WAIT)

    def _on_message(self, message: Any) -> None:
        for one in message.transforms:
            child = one.child_frame_id.lstrip('/')
            if child in self._frames.configured and nanoseconds_of(one.header.stamp) != self._own_stamp:
                self._of_others[child] = one
        self._messages_heard += 1
        self._on_transforms(readings_of(TF_MSG, message))

    def _publish_mounts(self) -> None:
        self._publisher = self._node.create_publisher(TFMessage, '/tf_static', latched(1))
        for name, (parent, pose) in self._frames.configured.items():
            if name not in self._of_others:
                self._published[name] = transform_message(parent, name, self._own_stamp, pose)
        self._publisher.publish(TFMessage(transforms=list(self._published.values())))

    def _give_way(self, frames: set[str]) -> None:
        """These frames' owner has turned up. Its transforms are repeated, so that listeners end up with them."""
        self._published = {name: message for name, message in self._published.items() if name not in frames}
        theirs = [self._of_others[name] for name in frames]
        self._publisher.publish(TFMessage(transforms=[*self._published.values(), *theirs]))
