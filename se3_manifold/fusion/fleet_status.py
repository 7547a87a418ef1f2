"""What the back end tells the node and `replay` about a fleet. Poses are in the fleet's frame."""

from collections.abc import Mapping
from typing import NamedTuple

from se3_manifold.geometry.arrays import Array

FLEET_FRAME = 'fleet'


class Contact(NamedTuple):
    """What the exchange of pages knows of one peer."""

    silence: float | None  # Seconds since it was last heard. None if only others have passed on its pages.
    backlog: int  # Its pages that are known to exist, and that the union has not been given yet.
    log: int  # The one that it last said it was writing, or NO_LOG.
    is_base_station: bool = False
    refusal: str = ''  # A whole sentence on why it is refused, if it is.


class Traffic(NamedTuple):
    """The state of the exchange of pages. Counts are since the node started."""

    contacts: Mapping[str, Contact]  # By name.
    pages: int  # Those that are held now.
    bytes_sent: int
    bytes_heard: int
    dropped: Mapping[str, int]  # Messages, by reason.


class RobotPose(NamedTuple):
    """Where a robot was at the end of its latest page."""

    stamp: int  # On its own clock.
    pose: Array
    covariance: Array  # 36 numbers, in ROS's convention.


class FleetMap(NamedTuple):
    """The union as last solved."""

    robots: Mapping[str, RobotPose]  # Those that are merged with this one, itself included.
    knots: int
    observations: int


class FleetNews(NamedTuple):
    """The outcome of one exchange."""

    outgoing: list[bytes]  # To be published on `fleet.topic`, in this order.
    traffic: Traffic
    map: FleetMap | None  # None if it has not changed since the previous exchange.


class Trail(NamedTuple):
    """One log's track, for drawing."""

    robot: str
    is_merged: bool  # If not, its poses are in a frame of their own.
    stamps: Array
    poses: Array


class FleetView(NamedTuple):
    """A bounded picture of the union."""

    trails: list[Trail]
    kept: Array  # Line segments, (n, 2, 3), of the latest closures and sightings among the merged robots.
    rejected: Array
    landmarks: dict[str, Array]  # Their poses, by name.
