"""`path` and `graph`, serialised without a Python loop over the poses."""

import numpy as np
from geometry_msgs.msg import Point
from nav_msgs.msg import Path
from rclpy.node import Node
from rclpy.serialization import serialize_message
from visualization_msgs.msg import Marker, MarkerArray

from se3_manifold.fusion.back.queries import Queries, View
from se3_manifold.io.cdr import PLACEHOLDER, path_message, with_points

_LINE_WIDTH = 0.04  # Metres: visible on a building's map, and thin beside a robot.
_DOT_SIZE, _TEXT_HEIGHT = 0.15, 0.3  # Metres: about a tag's size, and legible on the same map.
_COLOURS = {
    'trajectory': (0.16, 0.47, 0.84),
    'kept': (0.1, 0.69, 0.48),
    'rejected': (0.89, 0.29, 0.28),
    'landmarks': (0.93, 0.63, 0.0),
    'labels': (0.93, 0.93, 0.93),
}


class GraphDrawer:
    """Publishes `path` and `graph` while someone listens."""

    def __init__(self, node: Node, frame: str) -> None:
        self._frame, self._labels = frame, 0  # So many labels have been drawn at once.
        self._topics = [
            (node.create_publisher(Path, 'path', 1), lambda view, frame: path_message(view.stamps, view.poses, frame)),
            (node.create_publisher(MarkerArray, 'graph', 1), self._graph_message),
        ]

    @property
    def has_subscribers(self) -> bool:
        return any(publisher.get_subscription_count() for publisher, _ in self._topics)

    def draw(self, queries: Queries) -> None:
        """It runs on the solver's thread, so that the front end does not pay for it."""
        if queries.knot_count():
            view = queries.view()
            for publisher, message_of in self._topics:
                if publisher.get_subscription_count():
                    publisher.publish(message_of(view, self._frame))

    def _graph_message(self, view: View, frame: str) -> bytes:
        self._labels = max(self._labels, len(view.landmarks))
        return _graph_message(view, frame, _landmark_markers(view, frame, self._labels) if self._labels else [])


def _landmark_markers(view: View, frame: str, labels: int) -> list[Marker]:
    """A dot and a label for each. RViz keeps a marker until it is deleted, so that is done to spare labels."""
    dots = Marker(ns='landmarks', type=Marker.SPHERE_LIST, action=Marker.ADD if view.landmarks else Marker.DELETE)
    dots.scale.x = dots.scale.y = dots.scale.z = _DOT_SIZE
    texts = [
        Marker(ns='labels', id=index, type=Marker.TEXT_VIEW_FACING, action=Marker.DELETE) for index in range(labels)
    ]
    for text, (name, pose) in zip(texts, view.landmarks.items(), strict=False):
        x, y, z = pose[:3].tolist()
        dots.points.append(Point(x=x, y=y, z=z))
        text.action, text.text, text.scale.z = Marker.ADD, name, _TEXT_HEIGHT
        text.pose.position = Point(x=x, y=y, z=z + _DOT_SIZE)
    for marker in (dots, *texts):
        marker.header.frame_id, marker.color.a = frame, 1.0
        marker.color.r, marker.color.g, marker.color.b = _COLOURS[marker.ns]
    return [dots, *texts]


def _graph_message(view: View, frame: str, others: list[Marker]) -> bytes:
    positions = view.poses[:, :3]
    lines = {'trajectory': np.stack([positions[:-1], positions[1:]], 1), 'kept': view.kept, 'rejected': view.rejected}
    markers = [Marker(ns=name, type=Marker.LINE_LIST) for name in lines]
    for marker in markers:
        marker.header.frame_id, marker.scale.x, marker.color.a = frame, _LINE_WIDTH, 1.0
        marker.color.r, marker.color.g, marker.color.b = _COLOURS[marker.ns]
        if len(lines[marker.ns]):
            marker.points = [Point(x=PLACEHOLDER, y=PLACEHOLDER, z=PLACEHOLDER)]
        else:
            marker.action = Marker.DELETE
    return with_points(serialize_message(MarkerArray(markers=markers + others)), filter(len, lines.values()))
