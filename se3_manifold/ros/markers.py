"""`path` and `graph`, serialised without a Python loop over the poses."""

import numpy as np
from geometry_msgs.msg import Point
from nav_msgs.msg import Path
from rclpy.node import Node
from rclpy.serialization import serialize_message
from visualization_msgs.msg import Marker, MarkerArray

from se3_manifold.fusion.back.queries import Queries, View
from se3_manifold.geometry.arrays import Array
from se3_manifold.io.cdr import PLACEHOLDER, path_message, with_points

Colour = tuple[float, float, float]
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
        drawing = Drawing(frame)
        drawing.add_lines('trajectory', _COLOURS['trajectory'], segments_along(view.poses[:, :3]))
        drawing.add_observations(view.kept, view.rejected)
        drawing.add_landmarks(view.landmarks, self._labels)
        return drawing.message()


class Drawing:
    """A MarkerArray in the making. RViz keeps a marker until it is deleted, so that is done to empty ones."""

    def __init__(self, frame: str) -> None:
        self._frame = frame
        self.markers: list[Marker] = []
        self._point_lists: list[Array] = []

    def add(self, namespace: str, kind: int, colour: Colour, index: int = 0) -> Marker:
        marker = Marker(ns=namespace, id=index, type=kind)
        marker.header.frame_id, marker.color.a = self._frame, 1.0
        marker.color.r, marker.color.g, marker.color.b = colour
        self.markers.append(marker)
        return marker

    def add_lines(self, namespace: str, colour: Colour, segments: Array, index: int = 0) -> None:
        marker = self.add(namespace, Marker.LINE_LIST, colour, index)
        marker.scale.x = _LINE_WIDTH
        if len(segments):
            marker.points = [Point(x=PLACEHOLDER, y=PLACEHOLDER, z=PLACEHOLDER)]
            self._point_lists.append(segments)
        else:
            marker.action = Marker.DELETE

    def add_observations(self, kept: Array, rejected: Array) -> None:
        self.add_lines('kept', _COLOURS['kept'], kept)
        self.add_lines('rejected', _COLOURS['rejected'], rejected)

    def add_landmarks(self, landmarks: dict[str, Array], labels: int) -> None:
        """A dot and a label for each. Of so many labels, the spare ones are deleted."""
        if not labels:
            return
        dots = self.add('landmarks', Marker.SPHERE_LIST, _COLOURS['landmarks'])
        dots.scale.x = dots.scale.y = dots.scale.z = _DOT_SIZE
        texts = [self.add('labels', Marker.TEXT_VIEW_FACING, _COLOURS['labels'], index) for index in range(labels)]
        for text, (name, pose) in zip(texts, landmarks.items(), strict=False):
            x, y, z = pose[:3].tolist()
            dots.points.append(Point(x=x, y=y, z=z))
            text.text, text.scale.z, text.pose.position = name, _TEXT_HEIGHT, Point(x=x, y=y, z=z + _DOT_SIZE)
        for spare in texts[len(landmarks) :] if landmarks else (dots, *texts):
            spare.action = Marker.DELETE

    def message(self) -> bytes:
        return with_points(serialize_message(MarkerArray(markers=self.markers)), self._point_lists)


def segments_along(positions: Array) -> Array:
    return np.stack([positions[:-1], positions[1:]], 1)
