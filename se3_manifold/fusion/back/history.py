"""One odometry's or gyro's whole track: the recent part in memory, and the rest in the archive."""

from collections import deque

import numpy as np

from se3_manifold.fusion.back.ground import slope_covariance
from se3_manifold.fusion.back.standing import hold_heading_if_still, shortened
from se3_manifold.fusion.exchange import ImuUpdate, OdometryState, Placement, Tilt, TrackUpdate, silence_limit
from se3_manifold.fusion.kernel import Track
from se3_manifold.fusion.readings import MAX_STAMP, NO_STAMP, SECOND
from se3_manifold.fusion.records import Archive, Edge, TrackState
from se3_manifold.geometry.arrays import Array

_IN_MEMORY = 60 * SECOND  # Fixes and sightings are rarely later, so mostly closures read the archive.
_CHUNK = 10 * SECOND  # A temporary archive is written in pieces this long, which compress well and load quickly.
_LONGEST_CHUNK = 60 * SECOND  # Loading one holds the interpreter, and so delays the front end.
# Nanoseconds: 10 Hz with some jitter. Between stamps this close, interpolating is as good as measuring.
_FAST_PERIOD = 110_000_000
# m². A gyro says nothing of translation. This yields even to an odometry's bridged step, whose variance is at most 1e4.
_UNMEASURED_SHIFT = 1e7
_DOUBTED_EDGES = 100  # A gyro is confirmed within a few edges of its first turn, so older ones are of no interest.


class TrackHistory:
    """The back end's copy of a track, with what the front end last said of its odometry."""

    def __init__(self, source: str, archive: Archive, planar: bool, is_gyro: bool = False) -> None:
        self.source, self._archive, self._planar, self.is_gyro = source, archive, planar, is_gyro
        self.recent = Track(planar)
        self.first = NO_STAMP  # Of the whole track.
        self.joined_until = NO_STAMP  # The stamp of the knot up to which it has given edges.
        self.state: OdometryState | None = None
        self.placement: Placement | None = None  # These two are as in TrackUpdate.
        self.tilt: Tilt | None = None
        self.imu_updates: list[ImuUpdate] = []  # Those that `Attitudes` has not taken yet.
        self.wheel_ratio = 0.0  # As in ImuUpdate.
        self.doubted_edges: deque[Edge] = deque(maxlen=_DOUBTED_EDGES)  # They gave way before that was known.
        self.knows_offset = False  # The graph has had an edge of this gyro since it was last started or retracted.
        self.retracted_until = NO_STAMP  # No new edge starts before this stamp.
        self.holds_heading = False  # `Gauge` sets it while the fixes have no heading, and could only swing it about.
        self.roughness: Array | None = None  # `Upright` sets it where another source can see the ground's slope.
        self._saved_until = NO_STAMP
        self._loaded = Track(planar)  # The stretch that was last read from the archive.

    @property
    def last(self) -> int:
        return self.recent.last

    @property
    def is_empty(self) -> bool:
        return not NO_STAMP < self.first <= self.last

    @property
    def period(self) -> int:
        return self.state.period if self.state else 0

    @property
    def measured_since(self) -> int:
        return self.state.measured_since if self.state else NO_STAMP

    @property
    def is_fast(self) -> bool:
        return self.is_gyro or self.period <= _FAST_PERIOD

    @property
    def is_planar(self) -> bool:
        return self.state is not None and self.state.is_planar

    def is_silent_at(self, stamp: int) -> bool:
        return stamp - self.last >= silence_limit(self.period)

    def covers(self, start: int, end: int) -> bool:
        return NO_STAMP < self.first <= start and end <= self.last

    def update(self, update: TrackUpdate) -> None:
        self.recent.load(update.samples)
        if self.first == NO_STAMP:
            self.first = self.recent.first
        self.state, self.placement, self.tilt = update.state, update.placement, update.tilt
        if update.imu:
            self.imu_updates.append(update.imu)
            self.wheel_ratio = update.imu.wheel_ratio

    def track_over(self, start: int, end: int) -> Track:
        """A track that spans these stamps. It raises IndexError on use if the archive has lost them."""
        if self.recent.first <= start:
            return self.recent
        if not NO_STAMP < self._loaded.first <= start <= end <= self._loaded.last:
            self._loaded = Track(self._planar)
            for chunk in self._archive.chunks(self.source, start, end):
                self._loaded.load(chunk)
            if end > self._loaded.last >= self.recent.first:
                self._loaded.load(self.recent.dump(self._loaded.last, end))
        return self._loaded

    def parts(self, start: int, end: int) -> tuple[Array, Array]:
        """The motion, and the parts of its covariance. Stamps are clipped, since a knot may lie just off the track."""
        start, end = (min(max(stamp, self.first), self.last) for stamp in (start, end))
        motion, parts = self.track_over(start, end).parts(start, end)
        if self.is_gyro:
            shifts = np.arange(2 if self._planar else 3)
            parts[-1, shifts, shifts] += _UNMEASURED_SHIFT
        elif self.holds_heading:
            hold_heading_if_still(motion, parts, (end - start) / SECOND)
        if self.roughness is not None and self.is_planar:
            parts[-1] += slope_covariance(motion, self.roughness)
        return motion, parts

    def save(self, needed_from: int, whole_chunks_only: bool) -> None:
        """Archives what is new, and forgets what is archived and long before `needed_from`."""
        start, end = max(self._saved_until, self.first), self.last
        if self.is_empty or end == self._saved_until:
            return
        if not whole_chunks_only or end - start > _CHUNK:
            self._put_chunks(start, end, needed_from)
            if self.state:
                self._archive.put_track_state(self.source, TrackState(self.state, self.first, self.joined_until))
            self._saved_until = end
            self.recent.forget_before(min(needed_from, end) - _IN_MEMORY)

    def _put_chunks(self, start: int, end: int, newest_knot: int) -> None:
        """Each starts with the last sample of the one before."""
        while True:
            _, last, _ = self.recent.step_at(min(start + _LONGEST_CHUNK, end))
            samples = shortened(self.recent.dump(start - 1, last), newest_knot, may_creep=self.is_gyro)
            self._archive.put_chunk(self.source, start, last, samples)
            if (start := last) == end:
                return

    def forget_before(self, stamp: int) -> None:
        """Deletes old odometry from the archive, but none that a restart needs."""
        self._archive.forget_chunks(self.source, min(stamp, self.recent.first))

    def restore(self, saved: TrackState, needed_from: int) -> None:
        self.state, self.first, self.joined_until = saved
        self._saved_until = saved.odometry.stamp
        for chunk in self._archive.chunks(self.source, min(needed_from, self._saved_until - _IN_MEMORY), MAX_STAMP):
            self.recent.load(chunk)
        if self.last != self._saved_until:
            raise IndexError(f'the latest odometry of {self.source} is missing')
