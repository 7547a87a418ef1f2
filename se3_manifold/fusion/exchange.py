"""The records that cross between the front end and the back end.

They are frozen, and neither half changes an array or a dict once it has put it into one. So the two
threads need no lock. Stamps are integer nanoseconds of map time, and poses are x, y, z, qx, qy, qz, qw.
"""

from collections.abc import Mapping
from enum import Enum, auto
from typing import NamedTuple

from se3_manifold.fusion.config import DatumConfig
from se3_manifold.fusion.keys import SensorKey
from se3_manifold.fusion.readings import SECOND
from se3_manifold.fusion.roles import Role
from se3_manifold.fusion.status import Notice, Tally
from se3_manifold.fusion.timeline import Timeline
from se3_manifold.geometry.arrays import Array

# Measurements of one source that may wait in each half. It bounds memory when a source floods.
QUEUE_LIMIT = 2000
# Measurements that are remembered, to recognise a repeat. It is far more than a latched publisher keeps.
FINGERPRINTS_KEPT = 2000
# An odometry is silent after missing this many periods: one or two lost messages are ordinary.
_SILENT_PERIODS = 3
_SHORTEST_SILENCE = SECOND // 4  # A fast source may be held up this long by a busy computer.
LARGEST_GYRO_OFFSET = 0.06  # rad/s. Even a cheap gyro that was never calibrated is off by less.


def silence_limit(period: int) -> int:
    """Nanoseconds without a message after which an odometry is silent. A second, while its period is unknown."""
    return max(_SILENT_PERIODS * period, _SHORTEST_SILENCE) if period else SECOND


# From the front end to the back end.


class Placement(NamedTuple):
    """A sensor's position on the base, with the base's axes. One with a covariance is estimated."""

    key: SensorKey
    pose: Array
    covariance: Array | None = None
    configured: tuple[float, ...] = ()  # The whole pose of an uncertain mount, to tell when that is changed.


class Fingerprint(NamedTuple):
    """What tells one of a source's measurements from another."""

    stamp: int
    since: int | None
    landmark: str
    pose: bytes  # Empty where the stamp is enough.

    @classmethod
    def of(cls, role: Role, time: int, stamp: int, since: int | None, landmark: str, pose: Array) -> 'Fingerprint':
        """`time` is the map time of the message's `stamp`. Stamps alone may recur after the clock has gone back."""
        # A scan matcher may offer several closures for two stamps, and a script may leave `initialpose` unstamped.
        if since is not None or role.acts_at_once:
            return cls(stamp, since, landmark, pose.tobytes())
        return cls(time, None, landmark, b'')


class PeerFrame(NamedTuple):
    """A frame on another robot, at a stamp of that robot's clock."""

    robot: str
    frame: str
    stamp: int


class Measurement(NamedTuple):
    """A fix, closure or sighting that has been checked: the pose of a second frame as seen from a first.

    The first frame is the map for a fix, and otherwise a sensor. The second is the landmark for a
    sighting, and otherwise a sensor. A sensor without a placement is at the base.
    """

    source: str
    role: Role
    stamp: int
    since: int | None  # A closure's earlier stamp.
    landmark: str  # A sighting's landmark.
    pose: Array
    whitener: Array  # Rows that scale its error to unit variance. The row of an axis that it leaves open is zero.
    has_own_covariance: bool  # False if `stddev` stood in.
    first_placement: Placement | None
    second_placement: Placement | None
    fingerprint: Fingerprint
    # The first frame of a closure to a peer. Only that robot knows its mount, so `pose` is from the frame itself, and
    # is in three dimensions even in `two_d_mode`.
    peer: PeerFrame | None = None


class NamedMount(NamedTuple):
    """A frame on the robot, which a peer's closure may name."""

    rotation: Array  # The quaternion of base_T_frame.
    placement: Placement | None


class Tilt(NamedTuple):
    """What an odometry with `level` says of roll and pitch."""

    stamp: int
    pose: Array  # odom_T_base.
    variance: float  # rad², or 0 if it claims none.


class Attitude(NamedTuple):
    """What an IMU says of the base's tilt, or of its heading."""

    stamp: int
    pose: Array  # map_T_base, of which only that part of the rotation counts.
    variance: float  # rad².


class ImuPart(Enum):
    """The three things that an IMU measures. Each is believed, or not, by itself."""

    RATES = auto()
    GRAVITY = auto()
    HEADING = auto()


class Retraction(NamedTuple):
    """What an IMU has said of one part between these stamps has turned out to be wrong."""

    part: ImuPart
    since: int
    until: int


class ImuUpdate(NamedTuple):
    """What is new about one IMU, beside its gyro's track."""

    tilts: tuple[Attitude, ...]
    headings: tuple[Attitude, ...]
    retractions: tuple[Retraction, ...]  # They are about earlier updates.
    # The leader's turn over the gyro's. It is 0 until the two have been seen to turn together, and then 1 unless it
    # clearly is something else.
    wheel_ratio: float


class TwistState(NamedTuple):
    """What is known of an odometry whose twist is being integrated. `HeldPose` describes the fields."""

    velocity: Array
    values: tuple[float, ...]
    held: Array
    is_frozen: bool
    turns_alone: bool
    has_turned: bool


class OdometryState(NamedTuple):
    """What the front end needs in order to judge an odometry's next message. It is saved for restarts."""

    stamp: int  # Of the latest message, whose pose and pose covariance follow.
    pose: Array
    covariance: Array
    frame_id: str
    frame: str
    period: int  # The usual nanoseconds between messages, or 0 until that is known.
    speed: float  # Recent peaks, in m/s and rad/s.
    turn_rate: float
    measured_since: int  # The end of the latest step that was bridged instead of measured.
    mode: str  # Where its covariance comes from, or '' if that is not known.
    twist: TwistState | None = None  # With one, `pose` is where the twist has led.
    is_planar: bool = False  # The base is level, and its z, roll and pitch have never changed.
    is_in_degrees: bool = False  # It is a gyro whose rates are being converted.


class TrackUpdate(NamedTuple):
    """What is new about one odometry, or one IMU."""

    source: str
    samples: bytes  # Those since the previous update, from `Track.dump`.
    state: OdometryState
    placement: Placement | None  # Its sensor, if that has an uncertain mount.
    tilt: Tilt | None
    imu: ImuUpdate | None = None


class Lead(NamedTuple):
    """An odometry, and the stamp up to which it has led."""

    source: str
    stamp: int


class Origin(NamedTuple):
    """The map's first pose."""

    stamp: int
    pose: Array


class Surveyed(NamedTuple):
    """A landmark's pose in the map, in three dimensions."""

    pose: Array
    variances: Array  # Along and about the map's axes. They are infinite for an axis that is not known.


class Survey(NamedTuple):
    """The landmarks whose places the user has given."""

    landmarks: Mapping[str, Surveyed]
    is_awaited: bool  # The robot is not localised until it has seen one of them, or something in `map_file`.
    revision: int  # It changes whenever the rest may have.


class Batch(NamedTuple):
    """All that the front end has taken in since its previous batch."""

    epoch: int  # Counts the maps. Each reset raises it.
    tracks: tuple[TrackUpdate, ...]
    origin: Origin | None  # None, like `lead`, until an odometry has led.
    handovers: tuple[Lead, ...]  # Where each former leader stopped.
    lead: Lead | None
    measurements: tuple[Measurement, ...]
    datum: DatumConfig | None
    new_landmarks: Mapping[str, Array]  # How each one hangs, as `MapReferences` describes it.
    timeline: Timeline
    was_switched_off: bool  # The map is a restored one, and the odometry has not carried on without a break.
    survey: Survey
    disabled: tuple[str, ...] = ()  # The sources that the user has switched off.
    mounts: Mapping[str, NamedMount] | None = None  # In a fleet, whenever they have changed.


# From the back end to the front end.


class Calibration(NamedTuple):
    """What is known of one odometry's or gyro's steady biases, in the order of `biases.Bias`."""

    mean: Array
    covariance: Array
    with_pose: Array | None = None  # Their cross-covariance with a knot: a row for each of its axes.


class KnotEstimate(NamedTuple):
    """The newest knot as solved, from which the front end predicts."""

    stamp: int
    pose: Array
    covariance: Array  # Of a right perturbation: 3x3 or 6x6.
    scales: Mapping[str, Array]  # Each odometry's learnt variance factors.
    extra_variance: Array  # By ROS axis: what the graph's own covariance leaves out.
    localised: bool
    calibrations: Mapping[str, Calibration] = {}  # By odometry, where it is being calibrated.


class Doubt(NamedTuple):
    """Why the back end cannot vouch for the fused pose. Health is not `ok` while there is one."""

    source: str  # The source that it is about.
    cause: str  # A whole sentence, which names the source. It does not change while the doubt holds.
    ends_for_good: bool = False  # So health need not wait to see whether it comes back.


class Correction(NamedTuple):
    """The back end's answer to batches."""

    epoch: int
    estimate: KnotEstimate | None  # None if there is no new one.
    knots: int
    horizon: int  # The stamp up to which the back end has seen the leader's track.
    next_batch_at: int  # It wants a batch once the leader reaches this stamp.
    backlog: int  # Measurements that wait for the solver alone.
    doubts: tuple[Doubt, ...]  # Those that hold now, the gravest first.
    tallies: Mapping[str, Tally]
    notices: tuple[Notice, ...]  # Those since the previous correction.
    crowded_sources: tuple[str, ...] = ()  # Their measurements can wait for the next batch that is due.
    in_fleet: KnotEstimate | None = None  # The same knot as `estimate`, in the fleet's frame.
    datum: DatumConfig | None = None  # The fleet's, for a robot that its peers have localised.


class NoiseEstimate(NamedTuple):
    """What the back end takes a source's noise to be."""

    scales: Array  # The variance used over the variance claimed, by axis.
    correlation_time: float  # Seconds.
    is_learnt: bool
    persistent_share: float = 0.0  # Of its variance.
    calibration: Calibration | None = None


class Snapshot(NamedTuple):
    """The back end's state, for diagnostics and summaries."""

    knots: int
    edges: int
    observations: int
    localised: bool
    unobserved: tuple[str, ...]  # The axes that nothing has measured.
    noise: Mapping[str, NoiseEstimate]
    archive_error: str  # Why the latest commit failed, or ''.


class Resume(NamedTuple):
    """What the front end needs in order to carry on with a saved map."""

    estimate: KnotEstimate
    knots: int
    lead: Lead
    timeline: Timeline
    odometries: Mapping[str, tuple[OdometryState, bytes]]  # With the latest samples of each one's track.
    datum: DatumConfig | None
    landmarks: Mapping[str, Array]
    fingerprints: tuple[tuple[str, Fingerprint], ...]  # Of the latest measurements, each with its source.
