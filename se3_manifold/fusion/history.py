"""One odometry's whole track: the recent part in memory, the rest in the archive."""

from se3_manifold.fusion.feed import Feed
from se3_manifold.fusion.kernel import Odometer
from se3_manifold.fusion.readings import MAX_STAMP, SECOND
from se3_manifold.fusion.records import Archive
from se3_manifold.geometry.arrays import Array

_IN_MEMORY = 60 * SECOND
_CHUNK = 10 * SECOND
_FAST = 110_000_000  # Between stamps this close, interpolating is as good as measuring.


class History:
    def __init__(self, feed: Feed, archive: Archive, planar: bool) -> None:
        self.feed, self._archive, self._planar = feed, archive, planar
        self.first = -1
        self.linked = -1  # The knot up to which it has given edges.
        self._saved = -1
        self._old = Odometer(planar)

    @property
    def last(self) -> int:
        return self.feed.odometer.last

    @property
    def fast(self) -> bool:
        return self.feed.period <= _FAST

    def covers(self, start: int, end: int) -> bool:
        if self._saved < 0:
            self.first = self.feed.odometer.first
        return 0 <= self.first <= start and end <= self.last

    def window(self, start: int, end: int) -> Odometer:
        """A track that spans these stamps. Raises IndexError on use if the archive has lost them."""
        live = self.feed.odometer
        if live.first <= start:
            return live
        if not 0 <= self._old.first <= start <= end <= self._old.last:
            self._old = Odometer(self._planar)
            for chunk in self._archive.chunks(self.feed.name, start, end):
                self._old.load(chunk)
            if end > self._old.last >= live.first:
                self._old.load(live.dump(self._old.last, end))
        return self._old

    def parts(self, start: int, end: int) -> tuple[Array, Array]:
        """The motion and its covariance parts. A knot may lie up to its tolerance beyond the track."""
        self.covers(start, end)
        start, end = (min(max(stamp, self.first), self.last) for stamp in (start, end))
        return self.window(start, end).parts(start, end)

    def save(self, needed_from: int, now: bool) -> None:
        """Archives what is new, and forgets what is archived and older than anything still needs."""
        live = self.feed.odometer
        if not self.covers(self.last, self.last) or self.last == self._saved:
            return
        if now or self.last - max(self._saved, self.first) > _CHUNK:
            state = self.feed.state()
            start = max(self._saved, self.first)
            self._archive.put_chunk(self.feed.name, start, state['stamp'], live.dump(start - 1, state['stamp']))
            self._archive.put_note(f'track:{self.feed.name}', {**state, 'first': self.first, 'linked': self.linked})
            self._saved = state['stamp']
            live.forget_before(min(needed_from, self._saved) - _IN_MEMORY)

    def restore(self, state: dict | None) -> None:
        if state:
            self.first, self.linked, self._saved = state['first'], state['linked'], state['stamp']
            for chunk in self._archive.chunks(self.feed.name, self._saved - _IN_MEMORY, MAX_STAMP):
                self.feed.odometer.load(chunk)
            self.feed.restore(state)
