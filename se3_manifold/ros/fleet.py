"""What a robot and a base station both do in a fleet: exchange pages, and say what they know of the peers."""

import time
from collections import Counter
from concurrent.futures import Future
from queue import SimpleQueue

from diagnostic_msgs.msg import DiagnosticStatus
from rclpy.node import Node

from se3_manifold.fusion.config import FleetConfig
from se3_manifold.fusion.fleet_status import Contact, FleetMap, FleetNews, Traffic
from se3_manifold.fusion.solver_thread import SolverThread
from se3_manifold.fusion.status import OK, WARNING, Notices
from se3_manifold.ros.back_end import Chores
from se3_manifold.ros.fleet_poses import PeerPoses
from se3_manifold.ros.fleet_topic import FLEET, FleetTopic
from se3_manifold.ros.health import status_of
from se3_manifold.ros.statuses import Statuses

_SILENT_AFTER = 5.0  # Seconds. A peer speaks once a second, and a poor link may lose a few of those in a row.
_LONELY_AFTER = 10.0  # Seconds from the start, by which DDS has found any peer that is there.


class Fleet:
    """Make it before the node's other topics: DDS announces them in order, so after a cut this one is back first."""

    def __init__(self, node: Node, config: FleetConfig, solver: SolverThread, notices: Notices) -> None:
        self._node, self._name, self._solver = node, config.name, solver
        self._topic, self._peer_poses = FleetTopic(node, config.topic, notices), PeerPoses(node, notices)
        self._chores, self._statuses = Chores(notices), Statuses(node, notices)
        self._traffic, self.map = Traffic({}, 0, 0, 0, {}), FleetMap({}, 0, 0)
        self._news: SimpleQueue[FleetNews] = SimpleQueue()
        self._started = time.monotonic()
        node.get_logger().info(f'In the fleet on {self._topic.name} as {config.name}.')

    def tick(self) -> None:
        while not self._news.empty():
            self._take(self._news.get())
        self._chores.repeat('exchanging', self._exchange)
        self._peer_poses.repeat_if_due()

    def statuses(self) -> list[DiagnosticStatus]:
        """One for the fleet, and one for each peer. Call it once a second."""
        contacts = sorted(self._traffic.contacts.items())
        return [self._fleet_status(), *(self._peer_status(name, contact) for name, contact in contacts)]

    def _exchange(self) -> 'Future[FleetNews]':
        job = self._solver.exchange(self._topic.take(), time.monotonic_ns(), self._node.get_clock().now().nanoseconds)
        job.add_done_callback(self._answer)
        return job

    def _answer(self, job: 'Future[FleetNews]') -> None:
        """On the solver's thread, so that the peers do not wait for the next tick."""
        if not job.exception():
            self._news.put(job.result())
            self._topic.send(job.result().outgoing)

    def _take(self, news: FleetNews) -> None:
        self._traffic = news.traffic
        if news.map:
            self.map = news.map
            self._peer_poses.update({name: pose for name, pose in news.map.robots.items() if name != self._name})

    def _fleet_status(self) -> DiagnosticStatus:
        traffic, dropped = self._traffic, self._topic.dropped + Counter(self._traffic.dropped)
        values = {
            'name': self._name,
            'topic': self._topic.name,
            'peers': len(traffic.contacts),
            'merged_peers': len(self.map.robots.keys() - {self._name}),
            'pages': traffic.pages,
            'poses': self.map.knots,
            'observations': self.map.observations,
            'bytes_sent': traffic.bytes_sent,
            'bytes_heard': traffic.bytes_heard,
            **{f'dropped.{reason}': count for reason, count in sorted(dropped.items())},
        }
        if not traffic.contacts and time.monotonic() - self._started > _LONELY_AFTER:
            text = f'no peer has been heard on {self._topic.name}. All need that topic, and one ROS_DOMAIN_ID.'
            return self._statuses.of(FLEET, (FLEET,), values, text, WARNING)
        return self._statuses.of(FLEET, (FLEET,), values)

    def _peer_status(self, name: str, contact: Contact) -> DiagnosticStatus:
        is_merged = name in self.map.robots and name != self._name  # A second node of this name is only refused.
        values = {
            'last_contact': 'never' if contact.silence is None else f'{contact.silence:.1f}',
            'backlog': contact.backlog,
            'merged': is_merged,
            'base_station': contact.is_base_station,
        }
        return status_of(self._node, f'fleet peer {name}', *_state_of(contact, is_merged), values)


def _state_of(contact: Contact, is_merged: bool) -> tuple[str, str]:
    """A peer's level, and the words for it."""
    role = 'a base station' if contact.is_base_station else 'merged' if is_merged else 'not merged'
    if contact.refusal:
        return WARNING, contact.refusal
    if contact.silence is None:
        return WARNING, f'{role}, and known only from the pages that others have passed on'
    if contact.silence > _SILENT_AFTER:
        return WARNING, f'{role}, and silent for {contact.silence:.0f} s'
    return OK, role
