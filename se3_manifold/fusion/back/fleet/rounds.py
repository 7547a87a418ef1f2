"""The records that cross between the solver's thread and the union's. They are frozen, as those of `exchange` are."""

from collections.abc import Mapping
from typing import NamedTuple

from se3_manifold.fusion.config import DatumConfig
from se3_manifold.fusion.fleet_status import FleetMap
from se3_manifold.fusion.pages import Page
from se3_manifold.geometry import pose_ops
from se3_manifold.geometry.arrays import Array, sandwich

MOST_FOLLOWED = 10_000  # So many of this robot's latest closures to peers follow the union's changes of verdict.
WAITING = 'waiting'  # The verdict on one whose pages have not all come.


class Ticket(NamedTuple):
    """Where an observation is written."""

    log: int
    page: int
    place: int


class Round(NamedTuple):
    """What the union is given at one time."""

    pages: list[Page]
    live_logs: Mapping[str, int]  # By robot: the log that it is writing. This robot's own is among them.
    finish: bool  # No more pages will come, so nothing is held back for later.


class Verdict(NamedTuple):
    """What the union has made of a closure."""

    name: str  # 'used', or the reason that it is not.
    squared_distance: float = 0.0
    serial: int = 0  # As in `Factor`.


class Uncertain(NamedTuple):
    """A pose and the covariance of a right perturbation, or a batch of them."""

    pose: Array
    covariance: Array

    def then(self, motion: 'Uncertain') -> 'Uncertain':
        """For single ones that are independent."""
        carry = pose_ops.adjoint(pose_ops.inverse(motion.pose), len(self.covariance))
        return Uncertain(pose_ops.compose(self.pose, motion.pose), sandwich(carry, self.covariance) + motion.covariance)

    def inverse(self) -> 'Uncertain':
        carry = pose_ops.adjoint(self.pose, len(self.covariance))
        return Uncertain(pose_ops.inverse(self.pose), sandwich(carry, self.covariance))


class FleetFrame(NamedTuple):
    """How the fleet's frame stands to this robot's own map."""

    is_grounded: bool  # It is that of fixes or anchors, and not a robot's first pose.
    datum: DatumConfig | None
    start: int  # The earliest time of this map that is in the union.
    is_tied: bool  # Closures or landmarks tie this map to another, so that the union knows more than it does.
    noise_factor: float  # How many times noisier than it thinks the union has found its track, or 1.


class OwnEstimate(NamedTuple):
    """This robot by the union, at one time or at several."""

    frame: FleetFrame
    in_fleet: Uncertain
    from_start: Uncertain


class Stray(NamedTuple):
    """Closures to peers that agree with each other, and not with this robot's odometry. Times are its map times."""

    confirmed: int  # The pose was last confirmed then.
    first: int
    last: int
    closures: int
    shift: float  # Metres and radians by which they would move the robot.
    turn: float
    is_at_fault: bool  # The peers' own tracks have been confirmed since the times that the closures name.


class Solution(NamedTuple):
    """The union's answer to a round."""

    map: FleetMap
    time: int  # Where this robot's own log ends.
    own: OwnEstimate | None  # At that time.
    verdicts: Mapping[Ticket, Verdict] = {}  # Those on its closures to peers that have changed.
    stray: Stray | None = None
