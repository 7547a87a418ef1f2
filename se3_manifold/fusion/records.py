"""The records that the graph is derived from, and the archive that keeps them.

They belong to the back end. They are outside it because `io` reads and writes them.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple, Protocol

import numpy as np

from se3_manifold.fusion.biases import Bias
from se3_manifold.fusion.config import DatumConfig
from se3_manifold.fusion.exchange import Fingerprint, Lead, Measurement, OdometryState, Placement
from se3_manifold.fusion.keys import MAP, Key, Knot, Landmark, Mount, Place, SensorKey
from se3_manifold.fusion.readings import NO_STAMP
from se3_manifold.fusion.roles import Role
from se3_manifold.fusion.status import Notices
from se3_manifold.fusion.timeline import Timeline
from se3_manifold.geometry.arrays import Array

# An edge's covariance is a sum of parts: one for each of the sensor's axes, and one that is never rescaled.
COVARIANCE_PARTS = 7
# Seconds: 30 years. An observation this long after its predecessor is the first of its source.
FIRST_INTERVAL = 1e9
NOT_IN_GRAPH = -1  # A factor's handle before it is added, and after it is removed.
Witness = str | Landmark  # A source of fixes or closures, its closures to `map_file`, or a landmark.


@dataclass(eq=False, slots=True, kw_only=True)
class Factor:
    """A measurement of (first @ first_mount)^-1 @ second @ second_mount, where a missing mount is the identity."""

    measured: Array
    first: Key = MAP
    second: Key = MAP
    first_mount: SensorKey | None = None
    second_mount: SensorKey | None = None
    source: str = ''
    serial: int = 0  # Factors are numbered from 1 as they enter the graph.
    handle: int = NOT_IN_GRAPH  # Its id in the solver.

    @property
    def keys(self) -> tuple[Key, Key, SensorKey | None, SensorKey | None]:
        """In the order of the solver's slots."""
        return self.first, self.second, self.first_mount, self.second_mount

    @property
    def knots(self) -> list[Knot]:
        """Those of its two ends that are poses of the robot."""
        return [key for key in (self.first, self.second) if isinstance(key, Knot)]

    @property
    def in_graph(self) -> bool:
        return self.handle != NOT_IN_GRAPH

    @property
    def is_self_loop(self) -> bool:
        """Whether both ends are one vertex, so that it says nothing about where that is."""
        return self.first == self.second

    def other_end(self, key: Key) -> Key:
        return self.first if self.second == key else self.second


@dataclass(eq=False, slots=True, kw_only=True)
class Edge(Factor):
    """One odometry's motion between two knots."""

    first: Knot
    second: Knot
    covariance_parts: Array
    slack: float = 0.0  # Variance added where the robot turned out to have been moved, in m² and in rad².
    turn_slack: float = 0.0

    @property
    def measures_turn(self) -> bool:
        """False if its yaw has only the noise that stands in for an axis which is not measured."""
        return not self.covariance_parts[-1, -1, -1] > 0 or bool(self.covariance_parts[:-1, -1, -1].any())

    @property
    def duration(self) -> int:
        return self.second.stamp - self.first.stamp


@dataclass(eq=False, slots=True, kw_only=True)
class Observation(Factor):
    """A fix, closure or sighting in the back end, with its verdict. `Measurement` describes the shared fields."""

    role: Role
    stamp: int
    whitener: Array
    since: int | None = None
    named_stamp: int | None = None  # That as the message gave it, for `map_file`. It is needed until it is attached.
    landmark: str = ''
    has_own_covariance: bool = True
    placements: tuple[Placement, ...] = ()  # Of its mounts. They are needed only until it is in the graph.
    messages: int = 1  # How many independent messages it is worth, if several were merged into it.
    numbers: tuple[int, ...] = ()  # Which of its source's measurements it holds, counted from 1. It is not saved.
    interval: float = FIRST_INTERVAL  # Seconds since its source's previous one.
    via_alias: bool = False  # Its knot had been thinned away, so it was moved to another. Its rows are no longer axes.
    used: bool = False
    squared_distance: float = 0.0  # Mahalanobis, at its latest test.
    # At its first test: the error along each row of the whitener, and under that the inverse of its expected variance.
    innovation: Array | None = None
    is_set_aside: bool = False  # A dispute has rejected it along with others, so no review takes it back alone.
    is_frozen: bool = False  # It repeats its predecessor although the robot has moved, and is never used.
    jump: float = 1.0  # Its persistent error has changed as if so many times its interval had passed.
    variances: Array | None = None  # `persistence.claimed_variances` keeps its result here. It is not saved.

    @classmethod
    def of(cls, measurement: Measurement) -> 'Observation':
        first, second = measurement.first_placement, measurement.second_placement
        return cls(
            source=measurement.source,
            role=measurement.role,
            stamp=measurement.stamp,
            since=measurement.since,
            named_stamp=measurement.fingerprint.since,
            landmark=measurement.landmark,
            measured=measurement.pose,
            whitener=measurement.whitener,
            has_own_covariance=measurement.has_own_covariance,
            first_mount=first.key if first else None,
            second_mount=second.key if second else None,
            placements=tuple(placement for placement in (first, second) if placement),
        )

    @property
    def counted_messages(self) -> int:
        """Those from before a restart are not in this run's counts."""
        return len(self.numbers)

    @property
    def witness(self) -> Witness:
        if isinstance(self.second, Landmark):
            return self.second
        return f'{self.source} in the map' if self.is_map_closure else self.source

    @property
    def is_closure(self) -> bool:
        return self.since is not None

    @property
    def is_map_closure(self) -> bool:
        """Whether it came as a closure, and is to a place in `map_file`. It is then judged as a fix is."""
        return isinstance(self.first, Place)

    @property
    def known_end(self) -> Landmark | Place | None:
        """The vertex that it is of, if that is one which may have an anchor."""
        if isinstance(self.first, Place):
            return self.first
        return self.second if isinstance(self.second, Landmark) else None

    @property
    def is_sighting(self) -> bool:
        return bool(self.landmark)

    @property
    def is_first_of_source(self) -> bool:
        return self.interval >= FIRST_INTERVAL

    @property
    def stamps(self) -> tuple[int, ...]:
        """The times that it is about: two for a closure, and otherwise one."""
        return (self.stamp,) if self.since is None else (self.since, self.stamp)

    @property
    def rank(self) -> int:
        """How many axes it measures."""
        return int(np.count_nonzero(self.whitener.any(axis=1)))

    def reaches_before(self, stamp: int) -> bool:
        """Whether it ties the robot to something other than its own path from this stamp on."""
        return self.since is None or self.since < stamp


@dataclass(eq=False, slots=True, kw_only=True)
class SettledFactor(Factor):
    """A factor whose information is neither tested nor learnt again."""

    information: Array


@dataclass(eq=False, slots=True, kw_only=True)
class Condensed(SettledFactor):
    """What thinning has left of the factors between two vertices."""


class PriorKind(Enum):
    """What a prior holds in place."""

    GAUGE = auto()  # The directions of the map that no fix has measured.
    MOUNT = auto()  # A sensor, as near to its configured mount as `stddev` says.
    LEVEL = auto()  # A knot's roll and pitch, by an odometry with `level`.
    ANCHOR = auto()  # A landmark where it was surveyed, or a landmark or place where `map_file` has it.


@dataclass(eq=False, slots=True, kw_only=True)
class Prior(SettledFactor):
    """A belief about one vertex, which is `second`."""

    kind: PriorKind
    configured: tuple[float, ...] = ()  # For a mount, as in Placement. It is empty in files of version 1.


class Alias(NamedTuple):
    """Where a knot is: at host @ offset. A knot that has not been thinned away is its own host."""

    knot: Knot
    host: Key
    offset: Array
    covariance: Array  # Of the offset.
    uses: int = 0  # Observations that have been attached through it.

    @property
    def is_thinned(self) -> bool:
        return self.host != self.knot


@dataclass
class Noise:
    """How one source's claims are corrected."""

    scales: Array  # Variance factors: one for each axis, and for odometry a seventh that stays 1.
    correlation_time: float = 0.0  # Seconds for which its error persists.
    evidence: float = 0.0  # The degrees of freedom behind the scales.
    # The share of its variance that persists, and is a state of the graph. At 0, a correlation time sets weights.
    persistent_share: float = 0.0
    correlation_distance: float = 0.0  # Metres by which a landmark may move in the view while its error persists.
    fitted_at: int = NO_STAMP  # The stamp at which that share was last looked for.
    # By `Bias`: the prior's standard deviation, or 0 for one that is not estimated.
    bias_stddevs: Array = field(default_factory=lambda: np.zeros(len(Bias)))
    suspected_scale: float = 0.0  # An error of scale that is likely, but not yet significant.
    thinned_drift: float = 0.0  # Metres and radians: what the biases' error adds up to in the latest thinned edges.


@dataclass
class BiasSpan:
    """The time from `start` on in which a source's biases are taken as constant. Arrays have four entries a side."""

    start: int
    walk: Array  # The variances of their change since the previous span.
    information: Array  # What thinned edges said of them,
    pull: Array  # and that times their mean.


class GaugeState(NamedTuple):
    """How far fixes have tied the map down. `Gauge` describes the fields."""

    is_free: bool
    heading_known: bool
    observed: Array
    tilt_measured: bool


class MapState(NamedTuple):
    """What belongs to the map as a whole."""

    gauge: GaugeState
    noise: dict[str, Noise]
    thinned: bool
    lead: Lead
    uses_map_file: bool = False  # So it holds only the robot's latest stretch, and is no map itself.


class References(NamedTuple):
    """What the front end has measured from, and must go on measuring from after a restart."""

    datum: DatumConfig | None
    landmarks: dict[str, Array]  # Each one's height, and the rotation that levels it.
    timeline: Timeline = Timeline()


class TrackState(NamedTuple):
    """What is saved of an odometry beside its samples."""

    odometry: OdometryState
    first: int  # The stamp of its first sample.
    joined_until: int  # The stamp of the knot up to which it has given edges.


@dataclass
class Dispute:
    """A witness disagrees with the estimate. Its observations from the stamp `start` on are held back."""

    witness: Witness
    source: str
    start: int
    since: int  # The stamp at which the pose was last confirmed.
    motion: Array  # Of the robot in the map, which would satisfy the latest of them.
    began_with_step: bool = False  # So it is no slip.
    is_outvoted: bool = False
    odometries_agree: bool = False  # Two of them have measured the stretch alike.
    next_try: int = 0


class Slip(NamedTuple):
    """The odometry has been wrong since `start`, by so many m/s and rad/s, as a witness last saw at `seen_at`."""

    witness: Witness
    start: int
    speed: float
    turn_rate: float
    seen_at: int


class Ruling(NamedTuple):
    """At `stamp`, a witness was believed over the odometry from the knot at `since` on."""

    witness: Witness
    since: int
    stamp: int


@dataclass
class Split:
    """Odometries have disagreed with each other since `start`."""

    start: int
    suspects: list[str]  # Those of them that have not been cleared.
    involved: list[str]
    total: Array  # The difference so far, in metres and radians.
    rates: Array  # Its latest growth in a second.


class Pace(NamedTuple):
    """The latest stamp of a source, or of one of its landmarks, and a running mean of its intervals in seconds."""

    stamp: int
    interval: float


@dataclass
class Progress:
    """The back end's unfinished work, so that a restart changes nothing. Each part fills in and describes its fields.

    Observations in the graph are given by their serials.
    """

    # Trajectory.
    knots_made: int = 0
    # Pending and Merger.
    waiting: list[Observation] = field(default_factory=list)
    merging: list[Observation] = field(default_factory=list)
    paces: dict[tuple[str, str], Pace] = field(default_factory=dict)
    # Admission.
    map_is_settled: bool = False
    tests_since_review: int = 0
    knots_at_review: int = 0
    # The package `disputes`.
    disputes: list[Dispute] = field(default_factory=list)
    drifted_at: int = NO_STAMP
    record_starts: list[int] = field(default_factory=list)
    final_until: int = NO_STAMP
    slip: Slip | None = None
    ruling: Ruling | None = None
    split: Split | None = None
    cross_checked_at: int = NO_STAMP
    # Thinner, KnotBudget and Folder.
    cell: float = 0.0
    examined_until: int = NO_STAMP
    rest: tuple[str, Array] | None = None
    knots_for_area: int = 0
    standing_alias_at: int = NO_STAMP
    hosts_until: int = NO_STAMP
    mount_uses: dict[Mount, int] = field(default_factory=dict)


class Saved(NamedTuple):
    """A map as read from a state file. Old odometry and aliases stay in the archive until they are needed."""

    two_d_mode: bool
    state: MapState
    references: References
    tracks: dict[str, TrackState]
    vertices: list[tuple[Key, Array]]
    factors: list[Factor]
    progress: Progress
    fingerprints: dict[int, tuple[str, Fingerprint]]  # By serial, oldest first, each with its source.
    bias_spans: dict[str, list[BiasSpan]]  # By source, oldest first.


class StoredLog(NamedTuple):
    """What is saved of one of the fleet's logs beside its pages."""

    header: bytes
    first: int  # Its pages from this number up to `end` have all been held.
    end: int
    pages: int  # How many are stored.
    serial: int  # The logs that were opened with this archive are counted from 1. A peer's has 0.
    steps_end: int  # The time at which the steps of such a log end, or NO_STAMP.


class StoredPage(NamedTuple):
    """A page of one of the fleet's logs."""

    number: int
    written: int  # By this node's clock.
    data: bytes  # Empty if it is damaged.


class Archive(Protocol):
    """Holds what memory does not. A durable one also holds all that a restart needs.

    Only the back end uses it. Writes gather until `commit`, and writing None deletes a record.
    """

    durable: bool
    error: str  # Why the latest commit failed, or ''.
    notices: Notices  # What it has lost or mended.

    def load(self) -> Saved | None: ...
    def put_map_state(self, state: MapState) -> None: ...
    def put_progress(self, progress: Progress) -> None: ...
    def put_fingerprint(self, serial: int, record: tuple[str, Fingerprint] | None) -> None: ...
    def put_references(self, references: References) -> None: ...
    def put_track_state(self, source: str, state: TrackState) -> None: ...
    def put_bias_span(self, source: str, start: int, span: BiasSpan | None) -> None: ...
    def put_vertex(self, key: Key, pose: Array | None) -> None: ...
    def put_knot_poses(self, stamps: list[int], poses: Array) -> None: ...
    def put_factor(self, serial: int, factor: Factor | None) -> None: ...
    def put_chunk(self, source: str, first: int, last: int, samples: bytes) -> None: ...
    def put_alias(self, alias: Alias, now: int) -> None: ...
    def forget_chunks(self, source: str, before: int) -> None: ...
    def forget_aliases(self, before: int) -> None:
        """Those that were put before this time. A host's alias is put later than its guests', so it outlives them."""

    def chunks(self, source: str, start: int, end: int) -> Iterator[bytes]:
        """Those that overlap the span, in order. Each starts with the last sample of the one before."""

    def alias_near(self, stamp: int, later: bool) -> Alias | None:
        """The nearest at or before the stamp, or with `later`, at or after it."""

    def put_log(self, log: int, record: StoredLog | None) -> None: ...
    def put_page(self, log: int, page: StoredPage) -> None: ...
    def forget_pages(self, log: int, before: int) -> None: ...
    def logs(self) -> Iterator[StoredLog]: ...
    def page_from(self, log: int, number: int) -> StoredPage | None:
        """The log's first page that has this number or a higher one."""

    def commit(self) -> None: ...
    def start_over(self) -> str:
        """Empties it, and returns the name under which the old map is kept, if any. If it raises, the map stays."""

    def stop_saving(self, cause: str) -> None:
        """Leaves what it holds as it is, and goes on empty and no longer durable, with `cause` as its error."""
