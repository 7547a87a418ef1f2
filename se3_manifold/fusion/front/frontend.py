"""Routes each message, and answers the leading odometry with the fused pose. It never waits for the back end."""

from collections import deque
from collections.abc import Iterable
from dataclasses import replace

from se3_manifold.fusion.config import FusionConfig
from se3_manifold.fusion.exchange import QUEUE_LIMIT, Batch, Correction, Resume, Snapshot
from se3_manifold.fusion.frames import Frames
from se3_manifold.fusion.front.clock import ClockWatch, Held, check_same_clock, is_far_ahead, is_far_behind
from se3_manifold.fusion.front.learnt import report_noise
from se3_manifold.fusion.front.map_inputs import MapInputs
from se3_manifold.fusion.front.odometry import OdometrySource
from se3_manifold.fusion.readings import MAX_STAMP, OTHER_CLOCK, SECOND, Dropped, Estimate, Reading
from se3_manifold.fusion.status import WARNING, Notices, SourceStatus
from se3_manifold.geometry import pose_ops
from se3_manifold.geometry.arrays import Array

# Messages in an unknown frame are kept in case /tf_static is merely late: so many of each source, for so long.
_UNPLACED_KEPT, _UNPLACED_TIME = 200, 10 * SECOND
_FEW_MESSAGES = 2  # A map of one knot and no more messages than this may have started on a stray stamp.


class Frontend:
    """The half that the executor's thread owns.

    After each `add`, send what `take_batch` gives to the back end. Pass its corrections to `apply`.
    Static transforms, counts and notices last for the life of the node, and all else for one map.
    """

    def __init__(self, config: FusionConfig, resume: Resume | None = None) -> None:
        self.config, self.sources = config, config.all_sources
        self.frames = Frames(config.sensors, config.base_frame)
        self.notices = Notices()
        self.statuses = {name: SourceStatus() for name in self.sources}
        self._time_offsets = {name: round(source.time_offset * SECOND) for name, source in self.sources.items()}
        self._unplaced: dict[str, deque[Held]] = {name: deque(maxlen=_UNPLACED_KEPT) for name in self.sources}
        self._ended_maps: deque[Batch] = deque()  # The last batch of each, until it is taken.
        self._now = 0
        self._start_map(epoch=0)
        if resume:
            self._map.restore(resume)

    # Messages.

    def add(self, source: str, reading: Reading, now: int) -> list[Estimate]:
        """Takes a message that arrived at `now`. Returns the fused poses that it gives: usually one or none."""
        if self._time_offsets[source]:
            reading = replace(reading, stamp=reading.stamp + self._time_offsets[source])
        self.statuses[source].arrived(reading.stamp, now)
        if now < self._now:
            self._clock.watch_clock(self._now, now, self.horizon)
        self._now = now
        return self._route(source, reading, now)

    def add_transforms(self, transforms: list[Reading]) -> list[Estimate]:
        """Takes static transforms, and tries the recent messages again whose frames were unknown."""
        estimates = []
        if self.frames.add_all(transforms, self.notices):
            for unplaced in self._unplaced.values():
                recent = [held for held in unplaced if abs(self._now - held.now) < _UNPLACED_TIME]
                unplaced.clear()
                estimates += self._route_held(recent)
        return estimates

    def add_unreadable(self, source: str, why: Dropped) -> None:
        """Counts a message that could not be made into a Reading."""
        self.statuses[source].received += 1
        self.drop(source, why)

    def drop(self, source: str, why: Dropped) -> None:
        """Settles a message that `add` has counted as received."""
        self.statuses[source].verdicts[why.reason] += 1
        if why.advice:
            self.notices.note_drop(source, why)

    # The back end.

    def take_batch(self) -> Batch | None:
        """The next batch, if the back end has work. Call it until it gives None."""
        if self._ended_maps:
            return self._ended_maps.popleft()
        return self._map.take_batch() if self._map.has_work_for_back_end() else None

    def take_ended_map(self) -> Batch | None:
        """As `take_batch`, but only the last batch of a map that has ended."""
        return self._ended_maps.popleft() if self._ended_maps else None

    def flush(self) -> Batch:
        """As `take_batch`, even if the back end has no work. That brings it up to date, as before saving."""
        return self.take_ended_map() or self._map.take_batch()

    def apply(self, correction: Correction) -> None:
        """Of an earlier map's correction only the counts and notices hold. A later map's starts that map here too."""
        self.notices.merge(correction.notices)
        for name, tally in correction.tallies.items():
            self.statuses[name].tally = tally
        if correction.epoch > self._map.epoch:
            self._replace_map(correction.epoch)
        elif correction.epoch == self._map.epoch:
            self._map.apply(correction)

    def apply_snapshot(self, snapshot: Snapshot) -> None:
        """Brings the statuses up to date with what has been learnt."""
        for name, source in self.sources.items():
            if name in snapshot.noise:
                odometry = self._map.odometries.get(name)
                planar = self.config.two_d_mode and odometry is not None and not odometry.base_T_sensor[3:5].any()
                report_noise(name, source, snapshot.noise[name], planar, self.statuses[name], self.notices)

    # Questions.

    @property
    def horizon(self) -> int:
        """The stamp of the latest fused pose."""
        return self._map.horizon

    @property
    def lag(self) -> float:
        """Seconds by which the back end is behind the fused pose."""
        return max(self.horizon - self._map.solved_until, 0) / SECOND

    @property
    def leader(self) -> str:
        """The odometry that gave the latest fused pose, or ''."""
        return self._map.lead.source if self._map.lead else ''

    @property
    def first_choice(self) -> str:
        """The odometry that leads when none is silent."""
        rank = self._map.leader_choice.rank
        return min(self._map.odometries.values(), key=lambda one: (not one.accepted, rank(one))).name

    def motion(self, source: str, start: int, end: int) -> Array:
        """The base's motion by one odometry alone. Only the stretch since the latest correction is still known."""
        track = self._map.odometries[source].track
        return pose_ops.between(track.pose_at(max(start, track.first)), track.pose_at(end))

    # Routing.

    def _route(self, source: str, reading: Reading, now: int, gap_confirmed: bool = False) -> list[Estimate]:
        try:
            if not 0 <= reading.stamp < MAX_STAMP:
                raise Dropped('bad_stamp', 'Its stamp, with `time_offset`, is negative or absurdly large.')
            if odometry := self._map.odometries.get(source):
                return self._route_odometry(odometry, reading, now, gap_confirmed)
            return self._route_measurement(source, reading, now)
        except Dropped as why:
            self.drop(source, why)
            if why.reason == 'unknown_frame':
                self._unplaced[source].append(Held(source, reading, now, why.reason))
            return []

    def _route_measurement(self, source: str, reading: Reading, now: int) -> list[Estimate]:
        status, leader = self.statuses[source], self._map.leader
        if self._clock.suspects_rewind:  # It is not yet known which map this belongs to.
            self._hold(self._clock.behind, Held(source, reading, now, 'out_of_order'))
            return self._rewind() if leader and self._clock.confirms_rewind(leader.name, False) else []
        if status.in_transit >= QUEUE_LIMIT:
            raise Dropped('overflow', 'It comes faster than the solver can take it.')
        self._map.measure(source, reading)
        status.forwarded += 1
        return []

    def _route_odometry(
        self, odometry: OdometrySource, reading: Reading, now: int, gap_confirmed: bool
    ) -> list[Estimate]:
        stamp, pose, leader, clock = reading.stamp, odometry.check(reading), self._map.leader, self._clock
        if leader and leader is not odometry:
            check_same_clock(odometry, stamp, now, leader, self._map.horizon)
        before_restored_map = leader and not leader.accepted and self._map.horizon - stamp > OTHER_CLOCK
        if stamp <= odometry.last or before_restored_map:
            return self._route_old_odometry(odometry, reading, now)
        if not gap_confirmed and is_far_ahead(odometry, stamp, now):
            return self._route_early_odometry(odometry, reading, now)
        if ahead := clock.ahead.pop(odometry.name, None):
            if ahead[-1].reading.stamp < stamp:  # It follows on from those that were held, so the gap was real.
                return self._route_held(ahead, True) + self._route_odometry(odometry, reading, now, True)
            text = 'dropped a message stamped far ahead of the others. Check its clock.'
            self.notices.note(odometry.name, 'future_stamp', WARNING, text)
        estimates = []
        if odometry is leader and clock.suspects_rewind:
            odometries = self._map.odometries
            estimates = self._route_held([held for held in clock.dismiss_rewind() if held.source not in odometries])
        odometry.append(reading, pose, now, self._map.horizon)
        if estimate := self._map.predict(odometry, reading):
            estimates.append(estimate)
        self.statuses[odometry.name].verdicts['used'] += 1
        return estimates

    def _route_early_odometry(self, odometry: OdometrySource, reading: Reading, now: int) -> list[Estimate]:
        """Its stamp is far ahead: a stray one, or the first after a gap."""
        ahead = self._clock.ahead[odometry.name]
        if ahead and reading.stamp <= ahead[-1].reading.stamp:
            ahead.clear()
        self._hold(ahead, Held(odometry.name, reading, now, 'future_stamp'))
        if not self._clock.confirms_gap(odometry):
            return []
        return self._route_held(self._clock.ahead.pop(odometry.name), gap_confirmed=True)

    def _route_old_odometry(self, odometry: OdometrySource, reading: Reading, now: int) -> list[Estimate]:
        """Its stamp is in the past: a late message, or one of the first after time went back."""
        if reading.stamp <= odometry.last and not is_far_behind(odometry, reading.stamp):
            raise Dropped('duplicate' if reading.stamp == odometry.last else 'out_of_order')
        clock, leader = self._clock, self._map.leader
        self._hold(clock.behind, Held(odometry.name, reading, now, 'out_of_order'))
        witness = leader if leader and leader.accepted else odometry
        little_to_lose = self._map.knots <= 1 and odometry.accepted <= _FEW_MESSAGES
        return self._rewind() if clock.clock_went_back or clock.confirms_rewind(witness.name, little_to_lose) else []

    def _hold(self, queue: list[Held], held: Held) -> None:
        self.statuses[held.source].verdicts[held.reason] += 1
        queue.append(held)

    def _route_held(self, messages: Iterable[Held], gap_confirmed: bool = False) -> list[Estimate]:
        estimates = []
        for held in messages:
            self.statuses[held.source].verdicts[held.reason] -= 1
            estimates += self._route(held.source, held.reading, held.now, gap_confirmed)
        return estimates

    # Maps.

    def _rewind(self) -> list[Estimate]:
        """Time has gone back, and the messages that were held are the first of a new map."""
        held = self._clock.behind
        if self._map.knots > 1:
            text = 'it went backwards, as when a bag loops, so a new map is started.'
            self.notices.note('time', 'rewound', WARNING, text)
        self._replace_map(self._map.epoch + 1)
        return self._route_held(held)

    def _replace_map(self, epoch: int) -> None:
        self._ended_maps.append(self._map.take_batch())
        self._start_map(epoch)

    def _start_map(self, epoch: int) -> None:
        self._map = MapInputs(epoch, self.config, self.frames, self.statuses, self.notices)
        self._clock = ClockWatch()
