"""Recognises an orientation that was never measured: a field that its driver has left at its default."""

from enum import Enum, auto

from se3_manifold.fusion.readings import UNUSED_VARIANCE, Reading
from se3_manifold.fusion.roles import Role
from se3_manifold.fusion.status import INFO, WARNING, Notices

_SIDEWAYS = 1.0  # Metres along y. That is beyond a position's noise, and a robot that faces along x does not go there.
_TURNED = 0.5  # Radians. A twist that adds up to this is more than noise.
_ROUNDED = 1.001  # A part of a step may exceed the whole by this factor.
_LEAST_TURN_RATE = 0.05  # rad/s. A slower turn may be a gyro's bias.


def is_unturned(reading: Reading) -> bool:
    """Whether the orientation is exactly the identity or all zeros, as no measured one is."""
    return not any(reading.values[3:6])


class Orientation(Enum):
    """What an observation's orientation is worth."""

    MEASURED = auto()
    GUESS = auto()  # It may be true. It is a place to start from, until motion shows the heading.
    NONE = auto()


class OrientationJudge:
    """Judges the orientations of one source of fixes, closures or sightings."""

    def __init__(self, name: str, role: Role, notices: Notices) -> None:
        self._name, self._role, self._notices = name, role, notices
        self._first_y: float | None = None  # Of the present run of identities without a covariance.
        self._has_spoken = False

    def judge(self, reading: Reading, is_closure: bool) -> Orientation:
        is_first, self._has_spoken = not self._has_spoken, True
        if not is_unturned(reading) or self._role.acts_at_once:
            self._first_y = None
            return Orientation.MEASURED
        variances = reading.covariance[::7]
        if not reading.has_orientation:
            return self._name_it('is all zeros')
        if variances[5] > 0 or any(0 < variance < UNUSED_VARIANCE for variance in variances[3:5]):  # It has a claim.
            return Orientation.MEASURED
        if (variances[:3] > 0).any():
            return self._name_it('is the identity with a variance of zero')
        if is_closure:  # A place recogniser says "the same pose again" in this way.
            return Orientation.MEASURED
        self._first_y = reading.values[1] if self._first_y is None else self._first_y
        if abs(reading.values[1] - self._first_y) > _SIDEWAYS:
            return self._name_it('stays exactly the identity wherever the robot goes')
        return Orientation.GUESS if is_first and self._role.ties_to_map else Orientation.NONE

    def _name_it(self, symptom: str) -> Orientation:
        text = f'its orientation {symptom}, so it was never measured. Only its position is used.'
        self._notices.note_once(self._name, 'position_only', INFO, text)
        return Orientation.NONE


class UnturnedOdometry:
    """Names an odometry whose position moves while its orientation has always been the identity."""

    def __init__(self, name: str, notices: Notices) -> None:
        self._name, self._notices = name, notices
        self.is_settled = False  # Its orientation has changed, or it has been named.
        self._latest: Reading | None = None
        self._turn = self._sideways = 0.0  # What its twist shows, and what its twist does not explain.

    def watch(self, reading: Reading, distance: float, seconds: float) -> None:
        """Takes a message whose step was measured, and is `distance` long."""
        latest, self._latest, self.is_settled = self._latest, reading, not is_unturned(reading)
        if latest is None or self.is_settled or not distance:
            return
        _, leftwards, *_, turn_rate = reading.velocity()
        self._turn += turn_rate * seconds if abs(turn_rate) > _LEAST_TURN_RATE else 0.0
        if not leftwards and abs(step := reading.values[1] - latest.values[1]) <= _ROUNDED * distance:  # No jump.
            self._sideways += step
        if abs(self._turn) > _TURNED or abs(self._sideways) > _SIDEWAYS:
            self.is_settled = True
            text = (
                'its orientation stays exactly the identity while the robot turns or moves sideways, so it was probably'
                ' never measured, and the fused heading is wrong. Fill it in, or send the twist alone.'
            )
            self._notices.note(self._name, 'position_only', WARNING, text)
