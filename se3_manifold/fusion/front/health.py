"""One level and one cause for the fused pose. It worsens at once, and improves only once a fault has stayed away."""

from collections.abc import Callable
from enum import Enum, auto
from typing import NamedTuple

from se3_manifold.fusion.readings import NO_STAMP, SECOND
from se3_manifold.fusion.status import ERROR, OK, WARNING

_HOLD = 2 * SECOND  # A fault shows for this long after it was last seen, which spans two fixes of a 1 Hz receiver.


class Health(NamedTuple):
    """Whether the fused pose can be trusted."""

    level: str  # 'ok', 'warning' or 'error'.
    cause: str


class Fault(Enum):
    """What can be wrong, the gravest first. Those up to `TF_MISMATCH` are errors, and the rest are warnings."""

    NO_ODOMETRY = auto()
    SOLVER_FAILS = auto()
    SOLVER_BEHIND = auto()
    NOT_LOCALISED = auto()
    TF_SECOND_PUBLISHER = auto()
    TF_PARENT = auto()
    TF_STALE = auto()
    TF_MISMATCH = auto()
    CLOCK = auto()  # It comes before the doubts, because it is what causes them.
    DOUBT = auto()
    UNCONFIRMED = auto()
    POSITION = auto()
    HEADING = auto()

    @property
    def level(self) -> str:
        return ERROR if self.value <= Fault.TF_MISMATCH.value else WARNING


class HealthChange(NamedTuple):
    """A new health, with the stamp from which it holds. Before the first fused pose that is NO_STAMP."""

    stamp: int
    health: Health
    fault: Fault | None


class _Sighting(NamedTuple):
    """A fault's cause, and the map time at which it was last seen."""

    cause: str
    time: int


_SOUND = Health(OK, 'No source is in doubt, and the uncertainty is within its limits.')


class HealthLevel:
    """The faults that have been seen lately, and the gravest of them as `health`.

    Time is that of the fused poses, so a clock that pauses or jumps neither shortens nor lengthens a hold.
    """

    def __init__(self) -> None:
        self.health = _SOUND
        self.on_change: Callable[[HealthChange], object] | None = None
        self.faults: dict[Fault, _Sighting] = {}
        self._changed_at = NO_STAMP

    def see(self, fault: Fault, cause: str, time: int) -> None:
        self.faults[fault] = _Sighting(cause, time)

    def clear(self, fault: Fault) -> None:
        """At once, for a fault that cannot come straight back."""
        self.faults.pop(fault, None)

    def expire(self, time: int) -> None:
        self.faults = {fault: seen for fault, seen in self.faults.items() if time - seen.time < _HOLD}

    def note_stamps_went_back(self) -> None:
        self._changed_at = NO_STAMP

    def settle(self, stamp: int) -> None:
        """Brings `health` up to date. A change holds from this stamp on."""
        fault = min(self.faults, key=lambda one: one.value, default=None)
        health = Health(fault.level, self.faults[fault].cause) if fault else _SOUND
        if health != self.health:
            self.health, self._changed_at = health, max(stamp, self._changed_at)
            if self.on_change:
                self.on_change(HealthChange(self._changed_at, health, fault))
