"""How the front end tells `replay` what becomes of each fix, closure and sighting."""

from contextlib import suppress
from typing import NamedTuple, Protocol

from se3_manifold.fusion import roles
from se3_manifold.fusion.config import SourceConfig
from se3_manifold.fusion.exchange import Measurement
from se3_manifold.fusion.front.observations import split_frame_id
from se3_manifold.fusion.readings import Dropped, Reading


class Subject(NamedTuple):
    """What a message is about, as far as it can be read. Stamps include `time_offset`."""

    source: str
    stamp: int
    since: int | None = None
    landmark: str = ''
    peer: str = ''  # The robot that a closure names. `since` is on its clock.

    @classmethod
    def of(cls, name: str, source: SourceConfig, reading: Reading) -> 'Subject':
        if source.role is roles.LANDMARK:
            return cls(name, reading.stamp, landmark=reading.named_frame or name)
        if source.role is roles.LOOP_CLOSURE:
            with suppress(Dropped):
                named = split_frame_id(reading.frame_id, source.time_offset)
                return cls(name, reading.stamp, named.stamp, peer=named.robot)
        return cls(name, reading.stamp)


class Journal(Protocol):
    """Hears of each message once it no longer waits in the front end."""

    def dropped(self, subject: Subject, reason: str) -> None: ...

    def retried(self, subject: Subject, reason: str) -> None:
        """It was dropped for this reason, and is now given another chance."""

    def forwarded(self, subject: Subject, number: int, measurement: Measurement, epoch: int, arrival: int) -> None:
        """It has gone to the back end, which knows it by this number."""
