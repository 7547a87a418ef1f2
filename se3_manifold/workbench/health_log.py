"""Health over a replay: `health.csv`, and what the verdict and the report need of it."""

from pathlib import Path
from typing import NamedTuple

from se3_manifold.fusion.front.frontend import Frontend
from se3_manifold.fusion.front.health import Fault, Health, HealthChange
from se3_manifold.fusion.readings import NO_STAMP, SECOND, format_stamp
from se3_manifold.io.text import replacing
from se3_manifold.workbench.tables import csv_line, text_cell

# A bag may go on for this long after its last odometry: closures come late, and topics are stopped one by one.
_RAGGED_END = 5 * SECOND


class Spell(NamedTuple):
    """A health, from its start until the next one's."""

    stamp: int
    time: int  # Map time.
    epoch: int  # Which map that is the time of.
    health: Health
    fault: Fault | None


class HealthLog:
    """Listens to a front end. Hysteresis keeps the changes few, so it holds them all."""

    def __init__(self, front: Frontend) -> None:
        self._front, self._at_start = front, front.health
        self.spells: list[Spell] = []
        front.monitor.level.on_change = self._take

    def finish(self) -> None:
        """Call it at the end of the bag."""
        if (
            len(self.spells) > 1
            and self.spells[-1].fault is Fault.NO_ODOMETRY
            and 0 < self._front.silence < _RAGGED_END
        ):
            self.spells.pop()

    def write(self, path: Path) -> None:
        with replacing(path) as out:
            out.write('stamp,level,cause\n')
            for spell in self.spells:
                out.write(csv_line([format_stamp(spell.stamp), spell.health.level, text_cell(spell.health.cause)]))

    def _take(self, change: HealthChange) -> None:
        front = self._front
        if change.stamp == NO_STAMP:
            self._at_start = change.health
            return
        spell = Spell(change.stamp, front.map_time_of(change.stamp), front.epoch, change.health, change.fault)
        if not self.spells and (waited := min(front.age, change.stamp)) > 0:
            first = Spell(spell.stamp - waited, spell.time - waited, spell.epoch, self._at_start, Fault.NO_ODOMETRY)
            self.spells.append(first)
        if self.spells and self.spells[-1].stamp == spell.stamp:  # That one never held.
            self.spells.pop()
        if not self.spells or self.spells[-1].health != spell.health:
            self.spells.append(spell)
