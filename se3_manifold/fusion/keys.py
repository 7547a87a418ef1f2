"""The names of the graph's vertices. A key's type says what its vertex is."""

from dataclasses import dataclass
from typing import NamedTuple

THIS_ROBOT = ''


class Knot(NamedTuple):
    """A robot's base at one time. Knots are most of the keys, and a tuple hashes faster than a dataclass."""

    robot: str
    stamp: int  # Nanoseconds.


@dataclass(frozen=True)
class Landmark:
    """A thing that stands still at an unknown place, such as a tag."""

    name: str
    revision: int = 0  # One that was moved, or has a twin, gets another vertex for the other place.


@dataclass(frozen=True)
class Place:
    """Where the robot that made `map_file` was at one time, which a closure has named."""

    stamp: int  # Nanoseconds of that map's time.


@dataclass(frozen=True)
class Mount:
    """A sensor's place on the base, where that is uncertain and so is estimated."""

    frame: str
    revision: int = 0  # A sensor that is given another place gets a new vertex.


@dataclass(frozen=True)
class Offset:
    """A sensor's place on the base, where that is known exactly. Sensors at one place share the vertex."""

    xyz: str  # The three coordinates in metres, written out in full.


@dataclass(frozen=True)
class Map:
    """The map's origin, which never moves. A fix is a measurement from here."""


MAP = Map()
SensorKey = Mount | Offset
Key = Knot | Landmark | Place | Mount | Offset | Map


def own_knot(stamp: int) -> Knot:
    """This robot's knot at the stamp."""
    return Knot(THIS_ROBOT, stamp)
