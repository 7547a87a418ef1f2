"""Health over a replay: `health.csv`, and what the verdict and the report need of it."""

from pathlib import Path
from typing import NamedTuple

from se3_manifold.fusion.front.frontend import Frontend
from se3_manifold.fusion.front.health import Fault, Health, HealthChange
from se3_manifold.fusion.readings import NO_STAMP, SECOND, Estimate, format_stamp
from se3_manifold.io.text import replacing
from se3_manifold.workbench.tables import csv_line, text_cell

# A bag may go on for this long after its last odometry: closures come late, and topics are stopped one by one.
_RAGGED_END = 5 * SECOND


class Period(NamedTuple):
    """A health, and when it held."""

    health: Health
    epoch: int  # Of its map.
    start: int  # Nanoseconds from that map's first fused pose.
    length: int


class _Row(NamedTuple):
    """A change, placed on its map."""

    change: HealthChange
    epoch: int
    time: int  # Map time.


class HealthLog:
    """Listens to a front end. Hysteresis keeps the changes few, so it holds them all."""

    def __init__(self, front: Frontend) -> None:
        self._front, self._at_start = front, front.health
        self.odometry_began = 0  # When the first fused pose was given, on the bag's clock.
        self._rows: list[_Row] = []
        self._spans: dict[int, tuple[int, int]] = {}  # By epoch: the first and the last map time.
        front.monitor.level.on_change = self._take

    def add(self, estimate: Estimate) -> None:
        epoch, time = self._front.epoch, estimate.map_time
        self._spans[epoch] = self._spans.get(epoch, (time,))[0], time

    def finish(self) -> None:
        """Call it at the end of the bag."""
        if self._rows[-1].change.fault is not Fault.NO_ODOMETRY:
            return
        limit_passed = self._rows[-1].time > self._spans.get(self._rows[-1].epoch, (0, NO_STAMP))[1]
        if limit_passed and self._front.silence < _RAGGED_END:
            self._rows.pop()
        elif span := self._spans.get(self._front.epoch):
            self._spans[self._front.epoch] = span[0], span[1] + self._front.silence

    def periods(self) -> list[Period]:
        """In order. A health that lasts into a new map has a period on each."""
        periods: list[Period] = []
        for epoch, (first, last) in self._spans.items():
            starts = [(row.time, row.change.health) for row in self._rows if row.epoch == epoch]
            if periods and (not starts or starts[0][0] > first):
                starts.insert(0, (first, periods[-1].health))
            ends = [*(time for time, _ in starts[1:]), last]
            periods += [
                Period(health, epoch, time - first, max(end - time, 0))
                for (time, health), end in zip(starts, ends, strict=True)
            ]
        return periods

    def write(self, path: Path) -> None:
        with replacing(path) as out:
            out.write('stamp,level,cause\n')
            for stamp, health, _ in (row.change for row in self._rows):
                out.write(csv_line([format_stamp(stamp), health.level, text_cell(health.cause)]))

    def _take(self, change: HealthChange) -> None:
        if change.stamp == NO_STAMP:
            self._at_start = change.health
            return
        # The bag's own times may be on another clock, so its start is measured back from the first fused pose.
        if not self._rows:
            self.odometry_began = self._front.now
            if (waited := min(self._front.now - self._front.first_now, change.stamp)) > 0:
                self._append(HealthChange(change.stamp - waited, self._at_start, Fault.NO_ODOMETRY))
        elif (self._rows[-1].epoch, self._rows[-1].change.stamp) == (self._front.epoch, change.stamp):
            self._rows.pop()  # That one never held.
        if not self._rows or self._rows[-1].change.health != change.health:
            self._append(change)

    def _append(self, change: HealthChange) -> None:
        self._rows.append(_Row(change, self._front.epoch, self._front.monitor.map_time_of(change.stamp)))
