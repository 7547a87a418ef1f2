"""The records that the graph is derived from, and the archive that keeps them."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

from se3_manifold.geometry.arrays import Array

# A knot's key is its stamp. The others are MAP, 'landmark:NAME', 'mount:FRAME' and 'offset:X Y Z'.
Key = int | str
MAP = 'map'
FIRST_INTERVAL = 1e9


@dataclass(eq=False, slots=True)
class Vertex:
    key: Key
    variable: int
    factors: dict[int, 'Factor'] = field(default_factory=dict)


class Mount(NamedTuple):
    """A sensor's position on the base, with the base's axes. One with a covariance is estimated."""

    key: str
    pose: Array
    covariance: Array | None


@dataclass(eq=False, slots=True, kw_only=True)
class Factor:
    """A measurement of (first first_mount)^-1 second second_mount."""

    measured: Array
    matrix: Array
    first: Key = MAP
    second: Key = MAP
    first_mount: str | None = None
    second_mount: str | None = None
    source: str = ''
    serial: int = -1
    handle: int = field(default=-1, metadata={'stored': False})  # Its id in the solver.


@dataclass(eq=False, slots=True, kw_only=True)
class Edge(Factor):
    """One odometry between two knots. `matrix` is its covariance, in the track's seven parts."""

    slack: float = 0.0  # Variance added where the robot turned out to have been moved, in m^2 and rad^2.
    turn_slack: float = 0.0


@dataclass(eq=False, slots=True, kw_only=True)
class Observation(Factor):
    """A fix, closure or sighting. `matrix` whitens its error, one row for each axis that it measures."""

    role: str
    stamp: int
    since: int = -1  # A closure's other stamp.
    landmark: str = ''
    count: int = 1  # The messages that it stands for.
    interval: float = FIRST_INTERVAL  # Seconds since its source's previous one.
    claimed: bool = True  # The covariance is the message's own.
    hung: bool = False  # It hangs on a neighbour of a thinned knot, and its rows are no longer axes.
    used: bool = False
    distance: float = 0.0  # The squared Mahalanobis distance at its latest test.
    mounts: tuple[Mount, ...] = field(default=(), metadata={'stored': False})
    earlier_life: bool = field(default=False, metadata={'stored': False})


@dataclass(eq=False, slots=True, kw_only=True)
class Link(Factor):
    """Information that is no longer revisited. `matrix` is the information matrix."""

    purpose: str = 'thinned'  # Or 'gauge', 'mount' or 'level'.


class Alias(NamedTuple):
    """Where a thinned knot was: host @ offset, with this covariance."""

    stamp: int
    host: Key
    offset: Array
    covariance: Array
    uses: int = 0


class Saved(NamedTuple):
    notes: dict[str, Any]
    vertices: list[tuple[Key, Array]]
    factors: list[Factor]


class Archive(Protocol):
    """Holds what memory does not. A durable one also holds all that a restart needs."""

    durable: bool
    error: str  # Why the latest commit failed, or ''.

    def load(self) -> Saved | None: ...
    def put_note(self, name: str, value: Any) -> None: ...
    def put_vertex(self, key: Key, pose: Array | None) -> None: ...
    def put_estimates(self, stamps: Array, poses: Array) -> None: ...
    def put_factor(self, serial: int, factor: Factor | None) -> None: ...
    def put_chunk(self, source: str, first: int, last: int, samples: bytes) -> None: ...
    def put_alias(self, alias: Alias) -> None: ...
    def chunks(self, source: str, start: int, end: int) -> Iterator[bytes]:
        """In order: those that overlap the span. Each starts with the last sample of the one before."""

    def alias_near(self, stamp: int, later: bool) -> Alias | None:
        """The nearest at or before the stamp, or at or after it."""

    def commit(self) -> None: ...
    def start_over(self) -> None: ...
