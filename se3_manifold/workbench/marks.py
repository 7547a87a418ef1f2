"""Where the report draws each observation. Marks that would cover each other are drawn once, to save space."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np

from se3_manifold.fusion import roles
from se3_manifold.fusion.config import SourceConfig
from se3_manifold.fusion.readings import SECOND
from se3_manifold.geometry.arrays import Array
from se3_manifold.geometry.poses import SE3
from se3_manifold.workbench.ledger import Ledger

_MOST_ON_MAP, _MOST_IN_TIME = 3000, 1500  # Marks of one kind in one figure. Each takes about 100 bytes.
_FIRST_CELLS = 2000  # Across a figure. That is finer than its pixels.
_LEAST_EXTENT = 1.0  # Metres or seconds, for a robot that stands or a bag of one pose.
CHI2_DECADES = (-3.0, 4.0)  # What a consistency plot spans. A test beyond it is drawn at its edge.


class Marks:
    """Rows of coordinates. Beyond a number of them, it keeps one for each cell of a grid that grows as need be."""

    def __init__(self, extent: Array, most: int) -> None:
        self._cell, self._most = extent / _FIRST_CELLS, most
        self.rows = np.zeros((0, len(extent)))
        self.count = 0  # All that the rows stand for.

    def add(self, rows: Array) -> None:
        self.rows, self.count = np.concatenate([self.rows, rows]), self.count + len(rows)
        while len(self.rows) > self._most:
            kept = np.unique(np.floor(self.rows / self._cell), axis=0, return_index=True)[1]
            self.rows = self.rows[np.sort(kept)]
            if len(kept) > self._most:
                self._cell = self._cell * np.sqrt(2)


@dataclass
class Drawing:
    """The observations of one map. Each key ends with whether they were used."""

    # By 'fixes', 'closures' or 'sightings'. A row is a line from the robot: to where a fix puts its sensor, to the
    # earlier pose of a closure, or to where a sighting puts its landmark.
    on_map: dict[tuple[str, bool], Marks] = field(default_factory=dict)
    # By source. A row is the seconds since the map's start, and the decades of chi-square per axis.
    in_time: dict[tuple[str, bool], Marks] = field(default_factory=dict)
    landmarks: Mapping[str, Array] = field(default_factory=dict)  # Their positions, by name.


class Drawer:
    """Places observations along the smoothed path, whose map times and poses it is given."""

    def __init__(self, times: Array, poses: Array) -> None:
        self._start, self._seconds, self._poses = times[0], (times - times[0]) / SECOND, poses
        self._extent = np.full(6, max(np.ptp(poses[:, :3], axis=0).max(), _LEAST_EXTENT))
        self.drawing = Drawing()

    def add_observations(self, ledger: Ledger, epoch: int, sources: Mapping[str, SourceConfig]) -> None:
        for name, source in sources.items():
            for block in ledger.judged_on(epoch, name):
                kind, lines = self._lines(source.role, block)
                for used in (True, False):
                    if len(chosen := np.flatnonzero(block['used'] == used)):
                        marks = self.drawing.on_map.setdefault((kind, used), Marks(self._extent, _MOST_ON_MAP))
                        marks.add(lines[chosen])
                        self.add_tests(name, used, block['time'][chosen], block['chi2_per_axis'][chosen])

    def add_tests(self, source: str, used: bool, times: Iterable[int], chi2_per_axis: Iterable[float]) -> None:
        """A chi-square of zero says that there was nothing to test against."""
        tests = np.column_stack([(np.fromiter(times, np.int64) - self._start) / SECOND, list(chi2_per_axis)])
        if len(tests := tests[tests[:, 1] > 0]):
            tests[:, 1] = np.log10(tests[:, 1]).clip(*CHI2_DECADES)
            # Such a plot is about four times as wide as it is high.
            extent = np.array([max(self._seconds[-1], _LEAST_EXTENT), 4 * np.ptp(CHI2_DECADES)])
            self.drawing.in_time.setdefault((source, used), Marks(extent, _MOST_IN_TIME)).add(tests)

    def _lines(self, role: roles.Role, block: Array) -> tuple[str, Array]:
        robot = self._positions(block['time'])
        if role.ties_to_map:
            return 'fixes', np.hstack([robot, block['point']])
        if role is roles.LOOP_CLOSURE:
            return 'closures', np.hstack([robot, self._positions(block['since'])])
        nearest = np.interp((block['time'] - self._start) / SECOND, self._seconds, np.arange(len(self._seconds)))
        headings = SE3._of(self._poses[nearest.round().astype(int)]).rotation
        return 'sightings', np.hstack([robot, robot + headings @ block['point']])

    def _positions(self, times: Array) -> Array:
        seconds = (times - self._start) / SECOND
        return np.column_stack([np.interp(seconds, self._seconds, axis) for axis in self._poses[:, :3].T])
