"""Gives each message its map time, and passes it on to its source. While the time is in doubt, it is held."""

from collections import deque
from collections.abc import Callable, Iterable, Mapping

from se3_manifold.fusion.exchange import QUEUE_LIMIT, Measurement
from se3_manifold.fusion.frames import Frames
from se3_manifold.fusion.front.clock import ClockWatch, Held, Run, is_far_ahead, time_over_gap, time_over_rewind
from se3_manifold.fusion.front.map_inputs import MapInputs
from se3_manifold.fusion.front.monitor import HealthMonitor
from se3_manifold.fusion.front.odometry import OdometrySource
from se3_manifold.fusion.front.skew import Arrival
from se3_manifold.fusion.readings import MAX_STAMP, NO_STAMP, OTHER_CLOCK, SECOND, Dropped, Estimate, Reading
from se3_manifold.fusion.status import WARNING, Notices, SourceStatus
from se3_manifold.fusion.tf_tree import LONGEST_WAIT, NO_TRANSFORM, NotYet
from se3_manifold.fusion.timeline import JITTER

_FEW_MESSAGES = 2  # A map of one knot and no more messages than this may have started on a stray stamp.


class Router:
    """The way into one map."""

    def __init__(
        self,
        inputs: MapInputs,
        frames: Frames,
        clock: ClockWatch,
        statuses: Mapping[str, SourceStatus],
        notices: Notices,
        on_drop: Callable[[Held], object],
        on_forward: Callable[[Reading, Measurement, int], object],
        on_rewind: Callable[[list[Held]], list[Estimate]],
        monitor: HealthMonitor,
    ) -> None:
        """`on_drop` hears of each message that is dropped, and `on_forward` of each that goes to the back end, with
        its arrival. `on_rewind` starts a new map with these messages.
        """
        self._map, self._clock, self._statuses, self._notices = inputs, clock, statuses, notices
        self._on_drop, self._on_forward, self._on_rewind, self._monitor = on_drop, on_forward, on_rewind, monitor
        # Measurements that wait for the next fused pose: those ahead of it, and those that came while it was
        # not known whether time has gone back.
        self._early: list[Held] = []
        self._in_doubt: list[Held] = []
        self._frames = frames
        self._before_joints: list[tuple[Held, NotYet]] = []  # Measurements whose stamps /tf has not reached.
        self._arrivals: deque[int] = deque(maxlen=2 * QUEUE_LIMIT)  # Of the latest that went to the back end.

    def tick(self, before: int, now: int) -> None:
        """The node's clock has moved."""
        self._clock.tick(before, now, self._map.horizon - self._map.timeline.offset)
        while self._before_joints and abs(now - self._before_joints[0][0].now) > LONGEST_WAIT:
            self._give_up(*self._before_joints.pop(0))

    def compare_with_leader(self, source: str, stamp: int) -> None:
        """Tells the monitor how the stamp of a message that has just arrived stands to the leader's."""
        inputs, leader = self._map, self._map.leader
        if leader and leader.name != source and inputs.has_predicted:
            present = inputs.horizon + self._clock.passed
            if (time := inputs.timeline.time_of_recent(stamp, present)) != NO_STAMP:
                delay = round(self._statuses[leader.name].delay * SECOND)
                self._monitor.take_arrival(source, Arrival(time - present, delay, leader.period, inputs.horizon))

    def arrival(self, measurements_ago: int) -> int | None:
        """When the oldest of the latest so many measurements arrived."""
        count = min(measurements_ago, len(self._arrivals))
        return self._arrivals[-count] if count > 0 else None

    def route(self, source: str, reading: Reading, now: int, is_settled: bool = False) -> list[Estimate]:
        """With `is_settled`, the message has been held, and is not held again for being early."""
        try:
            if not 0 <= reading.stamp < MAX_STAMP:
                raise Dropped('bad_stamp', 'Its stamp, with `time_offset`, is negative or absurdly large.')
            if odometry := self._map.odometries.get(source):
                return self._route_odometry(odometry, reading, now, is_settled)
            if imu := self._map.imus.get(source):
                imu.add(reading)
                self._map.advance_imus()
            else:
                self._route_measurement(source, reading, now, is_settled)
        except Dropped as why:
            self._drop(source, reading, now, why)
        return []

    def route_held(self, messages: Iterable[Held], is_settled: bool = False) -> list[Estimate]:
        estimates = []
        for held in messages:
            self._statuses[held.source].verdicts[held.reason] -= 1
            estimates += self.route(held.source, held.reading, held.now, is_settled)
        return estimates

    def take_waiting(self) -> list[Held]:
        waiting, self._early, self._in_doubt = self._early + self._in_doubt, [], []
        return waiting

    def route_reached(self) -> None:
        """Passes on the measurements whose stamps /tf has now reached."""
        if reached := [held for held, why in self._before_joints if why.is_over]:
            self._before_joints = [(held, why) for held, why in self._before_joints if not why.is_over]
            self.route_held(reached)

    def take_unreached(self) -> list[Held]:
        """The measurements that wait for /tf."""
        waiting, self._before_joints = self._before_joints, []
        return [held for held, _ in waiting]

    def _drop(self, source: str, reading: Reading, now: int, why: Dropped) -> None:
        self._statuses[source].verdicts[why.reason] += 1
        if why.advice:
            self._notices.note_drop(source, why)
        self._on_drop(Held(source, reading, now, why.reason))

    def _give_up(self, held: Held, why: Dropped) -> None:
        self._statuses[held.source].verdicts[held.reason] -= 1
        self._drop(held.source, held.reading, held.now, why)

    # Fixes, closures and sightings.

    def _route_measurement(self, source: str, reading: Reading, now: int, is_settled: bool) -> None:
        inputs, clock, status = self._map, self._clock, self._statuses[source]
        if status.in_transit + status.verdicts['waiting'] >= QUEUE_LIMIT:
            raise Dropped('overflow', 'Too many wait for odometry or for the solver. Is odometry arriving?')
        present, is_command = inputs.horizon + clock.passed, inputs.sources[source].role.acts_at_once
        timeline = inputs.timeline
        time = reading.stamp + timeline.offset if is_command else timeline.time_of_recent(reading.stamp, present)
        if inputs.leader and not is_settled:
            is_early = inputs.leader.name in clock.ahead or (not is_command and clock.is_early(time, inputs.horizon))
            is_in_doubt = clock.suspects_rewind or not inputs.has_predicted
            if is_early or is_in_doubt:
                status.verdicts['waiting'] += 1
                (self._in_doubt if is_in_doubt else self._early).append(Held(source, reading, now, 'waiting'))
                return
        try:
            measurement = inputs.measure(source, reading, time, present)
        except NotYet as why:
            if time != reading.stamp + timeline.offset:  # It is from before a jump, and its stamp may come again.
                raise
            status.verdicts['waiting'] += 1
            self._before_joints.append((Held(source, reading, now, 'waiting'), why))
            return
        status.forwarded += 1
        self._arrivals.append(now)
        self._on_forward(reading, measurement, now)

    # Odometry.

    def _route_odometry(self, odometry: OdometrySource, reading: Reading, now: int, is_settled: bool) -> list[Estimate]:
        inputs, clock, leader = self._map, self._clock, self._map.leader
        pose, time = odometry.check(reading), self._time_of(odometry, reading.stamp)
        if leader and leader is not odometry:
            clock.check_same_clock(odometry, time, now, leader)
        is_before_restored_map = not inputs.has_predicted and inputs.horizon - time > OTHER_CLOCK
        if time <= odometry.last or is_before_restored_map:
            return self._route_old_odometry(odometry, reading, time, now)
        if not is_settled and is_far_ahead(odometry, time, now):
            return self._route_early_odometry(odometry, reading, time, now)
        if ahead := clock.ahead.get(odometry.name):
            if ahead.last.stamp < reading.stamp:  # It follows on from those that were held.
                return self._cross_gap(odometry) + self.route(odometry.name, reading, now, is_settled=True)
            del clock.ahead[odometry.name]
            text = 'dropped a message stamped far ahead of the others. Check its clock.'
            self._notices.note(odometry.name, 'future_stamp', WARNING, text)
        if leader and not is_settled and time - odometry.last > SECOND:
            time = self._time_after_gap(odometry, reading, time, clock.elapsed)
        self._statuses[odometry.name].verdicts['used'] += 1
        if (estimate := inputs.advance(odometry, reading, time, pose, now)) is None:
            return []
        clock.time_runs_on()
        self._monitor.take_estimate(estimate)
        if self._frames.has_moved:
            self._frames.estimates.append(estimate)
        if self._early or self._in_doubt:
            self.route_held(self.take_waiting(), is_settled=True)
        return [estimate]

    def _time_of(self, odometry: OdometrySource, stamp: int) -> int:
        """The leader is on the present stretch's clock, unless it has just returned to that of the one before."""
        inputs, timeline = self._map, self._map.timeline
        time, present = stamp + timeline.offset, inputs.horizon + self._clock.passed
        if inputs.has_predicted and (likeliest := timeline.time_of_recent(stamp, present)) != time:
            follows_on = odometry.last < likeliest <= present + odometry.period + JITTER
            return likeliest if follows_on or odometry is not inputs.leader else time
        return time

    def _route_early_odometry(self, odometry: OdometrySource, reading: Reading, time: int, now: int) -> list[Estimate]:
        """Its stamp is far ahead: a stray one, or the first after a gap."""
        run = self._hold(self._clock.ahead, Held(odometry.name, reading, now, 'future_stamp'))
        return self._cross_gap(odometry) if self._clock.confirms_gap(run, time - odometry.last) else []

    def _cross_gap(self, odometry: OdometrySource) -> list[Estimate]:
        """The messages that were far ahead are real. Only the leader's can show that the clock was set forward."""
        run = self._clock.ahead.pop(odometry.name)
        if odometry is self._map.leader:
            self._time_after_gap(odometry, run.first, run.first.stamp + self._map.timeline.offset, run.elapsed)
        return self.route_held(run.messages, is_settled=True)

    def _time_after_gap(self, odometry: OdometrySource, reading: Reading, time: int, elapsed: int) -> int:
        """Starts a new stretch if the gap before this message was not real."""
        inputs, latest = self._map, max(self._map.horizon, odometry.last)
        gap = time - latest
        if (real := time_over_gap(odometry, reading, gap, elapsed)) == gap:
            return time
        if inputs.has_predicted:
            self._tell_of_jump('leapt forward', gap - real)
        inputs.start_stretch(reading.stamp, latest + real)
        return latest + real

    def _route_old_odometry(self, odometry: OdometrySource, reading: Reading, time: int, now: int) -> list[Estimate]:
        """Its stamp is in the past: a late message, or one of the first after time went back."""
        inputs, clock = self._map, self._clock
        if time <= odometry.last and not clock.is_far_behind(odometry, time):
            raise Dropped('duplicate' if time == odometry.last else 'out_of_order')
        run = self._hold(clock.behind, Held(odometry.name, reading, now, 'out_of_order'))
        little_to_lose = inputs.knots <= 1 and odometry.accepted <= _FEW_MESSAGES
        if not clock.confirms_rewind(odometry, inputs.leader or odometry, little_to_lose):
            return []
        runs = clock.behind.values()
        held = sorted((held for each in runs for held in each.messages), key=lambda held: held.reading.stamp)
        if not clock.keeps_map or inputs.leader is None:
            self.route_held(self._early, is_settled=True)
            self._give_up_on_joints()
            return self._on_rewind(held + self._in_doubt)
        self._give_up_on_joints()
        offset = inputs.timeline.offset
        inputs.start_stretch(run.first.stamp, max(inputs.horizon, odometry.last) + time_over_rewind(odometry, run))
        self._tell_of_jump('went back', inputs.timeline.offset - offset)
        clock.time_runs_on()
        return self.route_held(held, is_settled=True)

    def _give_up_on_joints(self) -> None:
        """Time has gone back, so what /tf will say of these stamps is about another moment."""
        for held in self.take_unreached():
            self._give_up(held, Dropped(NO_TRANSFORM))

    def _tell_of_jump(self, way: str, nanoseconds: int) -> None:
        text = f'the stamps {way} by {nanoseconds / SECOND:.1f} s, as when the clock is set. The map stays.'
        self._notices.note('time', way, WARNING, text)

    def _hold(self, runs: dict[str, Run], held: Held) -> Run:
        self._statuses[held.source].verdicts[held.reason] += 1
        return self._clock.hold(runs, held)
