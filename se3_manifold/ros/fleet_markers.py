"""A base station's `graph`: every robot's trail, pose and name, with the closures and landmarks between them."""

import colorsys
from collections.abc import Iterator, Mapping

import numpy as np
from geometry_msgs.msg import Point
from rclpy.node import Node
from visualization_msgs.msg import Marker, MarkerArray

from se3_manifold.fusion.back.queries import FleetQueries
from se3_manifold.fusion.fleet_status import FLEET_FRAME, FleetView, RobotPose, Trail
from se3_manifold.geometry.arrays import Array
from se3_manifold.io.messages import set_pose
from se3_manifold.ros.markers import Colour, Drawing, segments_along

_GREY = (0.55, 0.55, 0.55)  # Only of what is not merged.
_HUE_STEP = 0.381966  # Turns: the golden angle, which keeps any number of hues far apart.
_FIRST_HUE, _SATURATION = 0.58, 0.65  # Blue, as one robot's path is, and pale enough for RViz's dark background.
_ARROW = (1.0, 0.2, 0.2)  # Metres of length, width and height: about a robot's size.
_NAME_HEIGHT = 0.8  # Metres: legible on a view of a whole site.
_GAP = 5.0  # Metres between the fleet's map and each trail that is set aside.


class FleetDrawer:
    """A robot keeps its colour for as long as the node runs."""

    def __init__(self, node: Node) -> None:
        self._publisher = node.create_publisher(MarkerArray, 'graph', 1)
        self._colours: dict[str, Colour] = {}

    @property
    def has_subscribers(self) -> bool:
        return bool(self._publisher.get_subscription_count())

    def draw(self, robots: Mapping[str, RobotPose], queries: FleetQueries) -> None:
        """It runs on the union's thread."""
        self._publisher.publish(self.message_of(robots, queries.view()))

    def message_of(self, robots: Mapping[str, RobotPose], view: FleetView) -> bytes:
        drawing = Drawing(FLEET_FRAME)
        drawing.markers.append(Marker(action=Marker.DELETEALL))  # Robots and trails come and go.
        drawing.add_observations(view.kept, view.rejected)
        drawing.add_landmarks(view.landmarks, len(view.landmarks))
        trails = sorted((trail for trail in view.trails if len(trail.poses)), key=lambda trail: trail.robot)
        merged = [trail for trail in trails if trail.is_merged]
        for name in dict.fromkeys(trail.robot for trail in merged):
            segments = [segments_along(trail.poses[:, :3]) for trail in merged if trail.robot == name]
            drawing.add_lines(f'{name}/trail', self._colour_of(name), np.concatenate(segments))
            if name in robots:
                _add_robot(drawing, name, self._colour_of(name), robots[name].pose)
        for index, (name, positions) in enumerate(_set_aside(trails)):
            drawing.add_lines('not merged/trails', _GREY, segments_along(positions), index)
            _add_name(drawing, 'not merged/names', f'{name} (not merged)', _GREY, positions[-1], index)
        return drawing.message()

    def _colour_of(self, name: str) -> Colour:
        hue = (_FIRST_HUE + _HUE_STEP * len(self._colours)) % 1
        return self._colours.setdefault(name, colorsys.hsv_to_rgb(hue, _SATURATION, 1.0))


def _add_robot(drawing: Drawing, name: str, colour: Colour, pose: Array) -> None:
    arrow = drawing.add(f'{name}/pose', Marker.ARROW, colour)
    arrow.scale.x, arrow.scale.y, arrow.scale.z = _ARROW
    set_pose(arrow.pose.position, arrow.pose.orientation, pose)
    _add_name(drawing, f'{name}/name', name, colour, pose[:3])


def _add_name(drawing: Drawing, namespace: str, text: str, colour: Colour, position: Array, index: int = 0) -> None:
    label, (x, y, z) = drawing.add(namespace, Marker.TEXT_VIEW_FACING, colour, index), position.tolist()
    label.text, label.scale.z, label.pose.position = text, _NAME_HEIGHT, Point(x=x, y=y, z=z + _NAME_HEIGHT)


def _set_aside(trails: list[Trail]) -> Iterator[tuple[str, Array]]:
    """The robot and positions of each trail that is not merged, in a row beside the map, where it has no place."""
    on_map = np.concatenate([trail.poses[:, :3] for trail in trails if trail.is_merged] or [np.zeros((1, 3))])
    corner = on_map.min(axis=0)
    corner[0] = on_map[:, 0].max() + _GAP
    for trail in (trail for trail in trails if not trail.is_merged):
        positions = trail.poses[:, :3] - trail.poses[:, :3].min(axis=0) + corner
        corner[0] = positions[:, 0].max() + _GAP
        yield trail.robot, positions
