"""How far each source's stamps are from the leading odometry's as they arrive."""

import statistics
from collections import deque
from typing import NamedTuple

from se3_manifold.fusion.config import SourceConfig
from se3_manifold.fusion.readings import OTHER_CLOCK, SECOND

_LEAST_SKEW = SECOND  # Drivers and transports differ by less. `calibrate` finds such offsets.
_FEWEST_SAMPLES, _SAMPLES_KEPT = 3, 5  # The median of so many passes over a stray stamp, and soon follows a cure.
# Where the node's clock cannot tell how late the odometry is, it is allowed to be this late.
_UNKNOWN_LATENESS = 5 * SECOND
_LONGEST_LATENCY = 5 * SECOND  # A receiver that sends at a steady rate is never so late. A localiser may be.
_LASTS_AFTER_USE = 5 * SECOND  # A skew counts for this long after the source's last message was due.


class Arrival(NamedTuple):
    """A message of a source that does not lead, compared with the leader's latest. All are in nanoseconds."""

    lead: int  # How far its stamp is ahead of where the leader's stamps have got to by now.
    leader_delay: int  # From the leader's stamp to its arrival, on the node's clock.
    leader_period: int
    horizon: int


class Skew:
    """One source's stamps on one map.

    A message cannot arrive before it was made, so stamps that run ahead are a fault, unless the odometry is late by
    as much. Stamps that run behind may be honest latency.
    """

    def __init__(self, name: str, source: SourceConfig) -> None:
        self._name, self._configured = name, source.time_offset
        self._is_prompt = source.role.is_periodic and source.role.ties_to_map
        self._leads: deque[int] = deque(maxlen=_SAMPLES_KEPT)
        self._unexplained: deque[int] = deque(maxlen=_SAMPLES_KEPT)  # What the odometry's lateness leaves of each.
        self._latest: Arrival | None = None
        self._told = 0  # The skew in the latest sentence, which keeps its number while that is about right.

    def take(self, arrival: Arrival) -> None:
        """One for each fused pose counts, so that a burst, or a silent leader, gives no evidence."""
        if self._latest is None or arrival.horizon != self._latest.horizon:
            on_nodes_clock = abs(arrival.leader_delay) < OTHER_CLOCK
            lateness = max(arrival.leader_delay, 0) if on_nodes_clock else _UNKNOWN_LATENESS
            self._latest = arrival
            self._leads.append(arrival.lead)
            self._unexplained.append(arrival.lead - lateness)

    def fault(self, horizon: int) -> str:
        """A sentence if its stamps run ahead, or further behind than it can be late, and otherwise ''."""
        latest = self._latest
        if latest is None or len(self._leads) < _FEWEST_SAMPLES:
            return ''
        ahead = statistics.median_low(self._unexplained)
        is_over = horizon - latest.horizon > min(ahead, OTHER_CLOCK) + _LASTS_AFTER_USE
        if self._is_prompt and max(self._leads) < -_LONGEST_LATENCY and horizon - latest.horizon < _LASTS_AFTER_USE:
            return self.hint()
        if is_over or ahead <= _LEAST_SKEW + latest.leader_period:
            return ''
        skew, cure = self._in_words(ahead if abs(latest.leader_delay) < OTHER_CLOCK else ahead + _UNKNOWN_LATENESS)
        return f'{skew}. Put both on one clock, or {cure}.'

    def hint(self) -> str:
        """A sentence for a source that is in doubt, if its stamps are far enough off to be the reason."""
        if len(self._leads) < _FEWEST_SAMPLES or abs(lead := statistics.median_low(self._leads)) <= _LEAST_SKEW:
            return ''
        skew, cure = self._in_words(lead)
        return f'{skew}. If that is a clock and not a delay, {cure}.'

    def _in_words(self, skew: int) -> tuple[str, str]:
        if abs(skew - self._told) > _LEAST_SKEW or not self._told:
            self._told = skew
        seconds = self._told / SECOND
        way = 'ahead of' if seconds > 0 else 'behind'
        return (
            f"The stamps of {self._name} run {abs(seconds):.1f} s {way} the odometry's",
            f'set `sources.{self._name}.time_offset` to {self._configured - seconds:.1f}',
        )
