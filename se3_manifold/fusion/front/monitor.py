"""Looks for the faults that make up health: in each fused pose, in each correction, and as time passes."""

from collections.abc import Callable, Set

from se3_manifold.fusion.config import FusionConfig
from se3_manifold.fusion.exchange import Correction, Doubt
from se3_manifold.fusion.front.health import Fault, HealthLevel
from se3_manifold.fusion.front.map_inputs import MapInputs
from se3_manifold.fusion.front.skew import Arrival, Skew
from se3_manifold.fusion.front.uncertainty import UncertaintyWatch
from se3_manifold.fusion.readings import NO_STAMP, SECOND, Estimate
from se3_manifold.fusion.status import WARNING, Notices

_SHORTEST_OUTAGE = SECOND  # A robot rides out a shorter gap in its pose, and a busy computer makes such gaps.
_FIRST_OUTAGE = 5 * SECOND  # While the odometry's period is unknown, it may be a slow one.
_LOOK_EVERY = SECOND // 4  # What changes slowly is looked at this often, and not at each fused pose.
# The solver is stuck once it has been so many seconds behind for so long. A review of a large map takes less.
_LARGEST_LAG, _LAG_LASTS = 5.0, 5 * SECOND


class HealthMonitor:
    """Keeps `level` up to date, for the life of the node. `lag` gives the seconds by which the solver is behind."""

    def __init__(self, config: FusionConfig, disabled: Set[str], notices: Notices, lag: Callable[[], float]) -> None:
        self._config, self._disabled, self._notices, self._lag = config, disabled, notices, lag
        self.level = HealthLevel()
        self._stamp = self._time = NO_STAMP  # Of the latest fused pose on any map, and on this one.
        self._is_silent, self._solver_fails = True, False
        self._position_cause = (
            f'The position is uncertain by more than {config.max_position_stddev:g} m (`max_position_stddev`).'
        )
        self._heading_cause = (
            f'The heading is uncertain by more than {config.max_heading_stddev:g} rad (`max_heading_stddev`).'
        )

    def start_map(self, inputs: MapInputs) -> None:
        """Health stays as it is until the new map's first fused pose, which is judged afresh."""
        self._map, self._time = inputs, NO_STAMP
        self._uncertainty = UncertaintyWatch(self._config)
        self._skews = {name: Skew(name, one) for name, one in inputs.sources.items() if not one.role.acts_at_once}
        self._doubts: tuple[Doubt, ...] = ()
        self._next_look = 0
        self._behind_since: int | None = None
        if self._stamp == NO_STAMP:
            self._see_no_odometry(NO_STAMP)

    def take_estimate(self, estimate: Estimate) -> None:
        level, previous, time = self.level, self._time, estimate.map_time
        if previous == NO_STAMP:
            level.faults.clear()
        elif time - previous > _SHORTEST_OUTAGE and not self._is_silent:  # No tick may have come in the gap.
            self.take_silence(time - previous)
        if estimate.stamp < self._stamp:
            level.note_stamps_went_back()
        had_faults, self._stamp, self._time = bool(level.faults), estimate.stamp, time
        if had_faults:
            level.expire(previous)  # Not `time`, because /tf has yet to be checked against this estimate.
        if self._is_silent and previous != NO_STAMP:
            level.see(Fault.NO_ODOMETRY, level.health.cause, time)
        self._is_silent = False
        self._check_estimate(estimate)
        if time >= self._next_look:
            self._look_around()
        if had_faults or level.faults or previous == NO_STAMP:
            level.settle(estimate.stamp)

    def take_silence(self, elapsed: int) -> None:
        """So many nanoseconds have surely passed since the latest fused pose."""
        if elapsed > _SHORTEST_OUTAGE and not self._is_silent and elapsed > (limit := self._outage_limit()):
            self._see_no_odometry(self._stamp + limit)

    def take_arrival(self, source: str, arrival: Arrival) -> None:
        if skew := self._skews.get(source):
            skew.take(arrival)

    def take_correction(self, correction: Correction) -> None:
        """One of the present map."""
        has_failed = any((notice.subject, notice.kind) == ('solver', 'failed') for notice in correction.notices)
        fails = has_failed or (self._solver_fails and correction.estimate is None)
        if fails != self._solver_fails or correction.doubts != self._doubts:
            self._check_back_end()  # What ends now has held until now.
            if self._doubts and not correction.doubts:
                self._uncertainty.position.start_afresh()
                self._uncertainty.heading.start_afresh()
            self._solver_fails, self._doubts = fails, correction.doubts
            self.level.clear(Fault.UNCONFIRMED)
            self._check_back_end()
            self._settle_between_estimates()

    def see(self, fault: Fault, cause: str) -> None:
        """For a fault that is found outside the front end. Call it again and again while the fault holds."""
        self.level.see(fault, cause, self._time)
        self._settle_between_estimates()

    def note_switch(self, source: str) -> None:
        """A source has been enabled or disabled."""
        if source in self._skews:
            self._skews[source] = Skew(source, self._map.sources[source])
        if self._is_silent or self._disabled >= set(self._config.odometries):
            self._see_no_odometry(self._next_stamp)

    def map_time_of(self, stamp: int) -> int:
        """For a stamp on the clock of the latest fused pose, as that of a change is."""
        return stamp + self._time - self._stamp

    def stamps_ahead(self, source: str) -> str:
        """A sentence if the source's stamps run ahead of the leader's, and otherwise ''."""
        return self._skews[source].fault(self._time) if source in self._skews else ''

    @property
    def _next_stamp(self) -> int:
        """The earliest that a fused pose can have which is yet to come."""
        return NO_STAMP if self._stamp == NO_STAMP else self._stamp + 1

    def _settle_between_estimates(self) -> None:
        self.level.settle(self._next_stamp)

    def _outage_limit(self) -> int:
        """The leader has to fall silent, and then another odometry has to send its next message."""
        leader = self._map.leader
        if leader is None or not leader.period:
            return _FIRST_OUTAGE
        others = [one.period for one in self._map.odometries.values() if one is not leader]
        return max(leader.silence_limit + max(others, default=0), _SHORTEST_OUTAGE)

    def _see_no_odometry(self, stamp: int) -> None:
        enabled = [name for name in self._config.odometries if name not in self._disabled]
        if not enabled:
            cause = f'There is no odometry: {_are_disabled(self._config.odometries)}.'
        elif self._stamp == NO_STAMP:
            cause = f'There is no odometry yet from {" or ".join(enabled)}.'
        else:
            cause = f'There is no odometry: nothing usable comes from {" or ".join(enabled)}.'
        self._is_silent = True
        self.level.see(Fault.NO_ODOMETRY, cause, self._time)
        self.level.settle(stamp)

    def _check_estimate(self, estimate: Estimate) -> None:
        level, uncertainty = self.level, self._uncertainty
        if not estimate.localised:
            level.see(Fault.NOT_LOCALISED, self._why_not_localised(), self._time)
            return
        if level.faults:
            level.clear(Fault.NOT_LOCALISED)
        uncertainty.take(estimate)
        if uncertainty.position.is_passed:
            level.see(Fault.POSITION, self._position_cause, self._time)
        if uncertainty.heading.is_passed:
            level.see(Fault.HEADING, self._heading_cause, self._time)

    def _why_not_localised(self) -> str:
        sources = self._config.fix_sources
        enabled = [name for name in sources if name not in self._disabled]
        if self._map.survey.is_awaited:
            known = 'what `map_file` holds' if self._config.map_file else 'the surveyed landmarks'
            fixes = f', and no fix has come from {" or ".join(enabled)}' if enabled else ''
            return f'The robot is not localised: it has seen too little of {known}{fixes}.'
        if enabled:
            return f'The robot is not localised: no fix has come yet from the source {" or ".join(enabled)}.'
        return f'The robot is not localised: {_are_disabled(sources)}. It waits for a fix, or for `initialpose`.'

    def _look_around(self) -> None:
        time = self._time
        self._next_look = time + _LOOK_EVERY
        self._check_back_end()
        if self._lag() <= _LARGEST_LAG:
            self._behind_since = None
        elif self._behind_since is None:
            self._behind_since = time
        elif time - self._behind_since >= _LAG_LASTS:
            cause = f'The solver is more than {_LARGEST_LAG:g} s behind, so nothing corrects the odometry.'
            self.level.see(Fault.SOLVER_BEHIND, cause, time)
        for name, imu in self._map.imus.items():
            if imu.is_quarrelling(time):
                cause = f'{name}: it turns while the odometry does not, and it is not yet known which is right.'
                self.level.see(Fault.DOUBT, cause, time)
        for name, skew in reversed(self._skews.items()):  # Health names the first.
            if cause := skew.fault(time):
                self.level.see(Fault.CLOCK, cause, time)
                self._notices.note_if_new(name, 'stamps_ahead', WARNING, cause)

    def _check_back_end(self) -> None:
        if self._solver_fails:
            self.level.see(Fault.SOLVER_FAILS, 'The solver is failing, so nothing corrects the odometry.', self._time)
        for doubt in self._doubts:
            if doubt.source not in self._disabled:
                hint = self._skews[doubt.source].hint() if doubt.source in self._skews else ''
                fault = Fault.UNCONFIRMED if doubt.ends_for_good else Fault.DOUBT
                self.level.see(fault, f'{doubt.cause} {hint}'.rstrip(), self._time)
                return


def _are_disabled(names: list[str]) -> str:
    return f'{" and ".join(names)} {"is" if len(names) == 1 else "are"} disabled'
