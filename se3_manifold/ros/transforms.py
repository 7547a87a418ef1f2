"""Publishes the node's transforms on /tf, and listens there for odom → base and for a second publisher."""

import time
from collections import OrderedDict
from collections.abc import Callable

from rclpy.node import Node
from tf2_msgs.msg import TFMessage

from se3_manifold.fusion.front.frontend import Frontend
from se3_manifold.fusion.front.health import Fault
from se3_manifold.fusion.readings import Dropped, Estimate, Reading
from se3_manifold.fusion.status import WARNING
from se3_manifold.fusion.tf_chain import TfChain
from se3_manifold.io.cdr import tf_message, transforms_in
from se3_manifold.ros.tf_listener import HEARD_DEPTH, TfListener

_DEPTH = 100  # Messages, as for tf2's own broadcaster.
_SENT_KEPT = 2 * HEARD_DEPTH  # Transforms. None that is older can still be in the queue.
# Seconds for which map → odom waits for a first message on /tf. Without odom → base it might be far off.
_FIRST_WAIT = 0.3


class Transforms:
    """It listens only while another node publishes on /tf, and decodes only the frames above the base."""

    def __init__(
        self, node: Node, front: Frontend, listener: TfListener, awaits_static_frames: Callable[[], bool]
    ) -> None:
        self._node, self._config, self._notices, self._monitor = node, front.config, front.notices, front.monitor
        self._chain, self._awaits_static_frames = TfChain(front), awaits_static_frames
        self._publisher = node.create_publisher(TFMessage, '/tf', _DEPTH)
        self._listener = listener
        self._sent: OrderedDict[tuple[str, int, float], None] = OrderedDict()  # Each one's child, stamp and x.
        self._has_heard_others = False
        self._first_estimate_at: float | None = None
        listener.readers.append(self._hear)
        listener.set_needed(self, True)  # At once, so that the first transforms can be right.

    def tick(self) -> None:
        self._listener.poll()
        self._listener.set_needed(self, self._others_publish() or self._first_estimate_at is None)

    def publish(self, estimate: Estimate) -> None:
        self._listener.poll()
        links = self._chain.links(estimate)
        if not links or self._is_too_early():
            return
        self._publisher.publish(tf_message(links))
        for link in links:
            self._sent[link.child, link.stamp, link.pose.item(0)] = None
            if len(self._sent) > _SENT_KEPT:
                self._sent.popitem(last=False)

    def _others_publish(self) -> bool:
        return self._node.count_publishers(self._publisher.topic_name) > 1

    def _is_too_early(self) -> bool:
        if self._first_estimate_at is None:
            self._first_estimate_at = time.monotonic()
        if self._config.publish_odom_tf:  # A second parent, however brief, displaces a static one in tf2 for good.
            return self._awaits_static_frames()
        is_waiting = not self._has_heard_others and time.monotonic() - self._first_estimate_at < _FIRST_WAIT
        return is_waiting and self._others_publish()

    def _hear(self, data: bytes) -> None:
        try:
            transforms = transforms_in(data, [*self._chain.wanted_children(), self._config.odom_frame])
        except Dropped as why:
            self._notices.note_drop('/tf', why)
            return
        for one in transforms:
            if (one.child, one.stamp, one.values[0]) not in self._sent:
                self._take(one)

    def _take(self, transform: Reading) -> None:
        config, self._has_heard_others = self._config, True
        sends = f'a second publisher sends {transform.frame_id} -> {transform.child}. Turn it off'
        if transform.child != config.odom_frame:
            self._chain.add(transform)
            if config.publish_odom_tf and transform.frame_id == config.odom_frame:
                self._tell_of_rival('second_odom', f'{sends}, or set publish_odom_tf: false.')
        elif config.publish_tf:
            self._tell_of_rival('second_publisher', f'{sends} (AMCL: tf_broadcast: false), or set publish_tf: false.')

    def _tell_of_rival(self, kind: str, text: str) -> None:
        self._notices.note('/tf', kind, WARNING, text)
        cause = '/tf does not match the fused pose: another node publishes one of the transforms of this one.'
        self._monitor.see(Fault.TF_SECOND_PUBLISHER, cause)
