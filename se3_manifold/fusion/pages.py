"""What the robots of a fleet tell each other: logs of numbered pages, which hold measurements and never change.

Times are nanoseconds of the writer's map time, poses are x, y, z, qx, qy, qz, qw, and matrices belong to right
perturbations. They are 3x3 in `two_d_mode`, and otherwise 6x6.
"""

from collections.abc import Mapping
from enum import Enum, auto
from typing import NamedTuple

from se3_manifold.fusion.config import DatumConfig
from se3_manifold.fusion.exchange import NamedMount, Placement
from se3_manifold.geometry.arrays import Array

NO_LOG = 0
TRACK = ''  # Among a log's sources, this name stands for its track.
# The most that one page holds. They keep it within one UDP datagram, and bound the work that it can cause.
MOST_STEPS, MOST_OBSERVATIONS, MOST_SLACKS, MOST_MOUNTS, MOST_SOURCES = 100, 50, 100, 64, 64
LONGEST_NAME = 100  # Bytes of UTF-8, of a source, a frame or a landmark.


class Log(NamedTuple):
    """One robot's account of a time in which its node ran on one map, and its clock did not jump."""

    id: int  # Random, from 1 to 2**63 - 1.
    robot: str
    start: int  # The time at which its track begins.
    offset: int  # Its time less the stamps of the robot's messages.
    continues: int  # The log whose track passes through `start` on the same map, or NO_LOG.
    two_d_mode: bool
    configured_datum: DatumConfig | None


class Steps(NamedTuple):
    """A stretch of the robot's track, with a row for each step."""

    start: int
    ends: Array  # Increasing times, the first of them after `start`.
    motions: Array  # Of the base.
    roots: Array  # Lower triangular. A step's covariance is root.T @ root, and each row is the noise of one axis.
    unscaled: Array  # A bit for each row that stands in for a measurement, and so is never rescaled.


class EndKind(Enum):
    """What an observation can relate."""

    MAP = auto()
    OWN = auto()  # The writer at some time.
    PEER = auto()  # Another robot at a stamp of its own clock.
    LANDMARK = auto()


class End(NamedTuple):
    """One end of an observation."""

    kind: EndKind
    time: int = 0  # OWN and PEER.
    name: str = ''  # PEER and LANDMARK.
    frame: str = ''  # PEER: the frame on that robot.
    placement: Placement | None = None  # OWN: the sensor, unless it is at the base.
    levelling: Array | None = None  # LANDMARK in `two_d_mode`: the quaternion that the writer levels it with.


class SharedObservation(NamedTuple):
    """The pose of `second` as seen from `first`.

    Its ends are MAP and OWN for a fix, OWN or PEER and OWN for a closure, OWN and LANDMARK for a sighting,
    LANDMARK and OWN for a closure to `map_file`, and MAP and LANDMARK for an anchor.
    """

    source: str
    first: End
    second: End
    measured: Array
    whitener: Array  # As claimed. The row of an axis that it leaves open is zero.
    messages: int = 1  # How many independent messages it is worth.
    is_withdrawn: bool = False  # The writer has sent it before, and no longer believes it.


class Slack(NamedTuple):
    """The track was wrong between two times, by these variances in m² and rad². It replaces what was said before."""

    start: int
    end: int
    shift: float
    turn: float


class SharedNoise(NamedTuple):
    """What the writer has learnt of a source. `records.Noise` describes the fields."""

    scales: Array  # One for each axis of a pose.
    correlation_time: float
    persistent_share: float
    correlation_distance: float
    may_grow: bool  # The source is under `covariance: auto`, so the fleet may find that it is noisier.
    may_shrink: bool  # Its noise is also a mere guess.


class Settings(NamedTuple):
    """What changes seldom. It holds for the whole log, until a later page has others."""

    attitude: Array  # The quaternion of the robot's first pose on its map. Only its tilt is used.
    datum: DatumConfig | None
    mounts: Mapping[str, NamedMount]  # By frame.
    noise: Mapping[str, SharedNoise]  # By source.


class Contents(NamedTuple):
    """What one page says."""

    steps: Steps | None = None
    observations: tuple[SharedObservation, ...] = ()
    slacks: tuple[Slack, ...] = ()
    settings: Settings | None = None
    # What the writer's doubts add to the variances of its latest position and rotation, as while a dispute is open.
    doubt: tuple[float, float] = (0.0, 0.0)


class Page(NamedTuple):
    """A log's pages are numbered from 0. Each one's steps begin where those of the one before ended."""

    log: Log
    number: int
    contents: Contents
