"""`replay --at`: the smoothed pose of a frame on the robot, at stamps of the user's choice."""

from pathlib import Path

import numpy as np

from se3_manifold.errors import InputError
from se3_manifold.fusion.engine import Engine
from se3_manifold.fusion.frames import Mounting
from se3_manifold.fusion.front.mountings import Mountings
from se3_manifold.fusion.readings import NO_STAMP, Dropped, Estimate, format_stamp
from se3_manifold.fusion.status import WARNING
from se3_manifold.fusion.tf_tree import LONGEST_WAIT
from se3_manifold.geometry.arrays import Array
from se3_manifold.io.text import replacing
from se3_manifold.io.trajectories import CSV_HEADER, write_rows
from se3_manifold.workbench.findings import Finding

_NO_MAP = -1
_BLOCK = 2000  # Rows that are formatted at a time.
_MOST_NAMED = 3  # Stamps in a message: enough to see whether they are at the start, or all over.


class PosesAt:
    """Takes each map's answers as it ends. If several maps have a stamp, the latest wins."""

    def __init__(self, engine: Engine, stamps: Array, frame: str) -> None:
        self._engine, self._frame = engine, frame.lstrip('/') or engine.config.base_frame
        self._stamps, self._of_lines = np.unique(stamps, return_inverse=True)
        self._lookup = Mountings(engine.front.frames, engine.config)
        engine.front.frames.want(self._frame)
        self._mountings: dict[int, Mounting] = {}  # By index of the stamp, on the present map.
        self._rows = np.zeros(len(self._stamps), [('pose', 'f8', 7), ('covariance', 'f8', 36)])
        self._map_of, self._maps = np.full(len(self._stamps), _NO_MAP), 0
        self._lacks_mount = np.zeros(len(self._stamps), bool)
        self._passed = 0  # The stamps before this index are behind the odometry,
        self._long_passed = 0  # and those before this one by as long as /tf may be late.
        self._first_stamp = self._last_stamp = NO_STAMP  # Of the odometry.

    def add(self, estimate: Estimate) -> None:
        """Looks the mount up at the stamps that the bag has just passed, since it may be elsewhere later."""
        passed = int(np.searchsorted(self._stamps, estimate.stamp, 'right'))
        for index in range(self._passed, passed):
            self._look_up(index)
        long_passed = int(np.searchsorted(self._stamps, estimate.stamp - LONGEST_WAIT, 'right'))
        for index in range(self._long_passed, long_passed):
            if index not in self._mountings:
                self._look_up(index)
        self._passed, self._long_passed, self._last_stamp = passed, long_passed, estimate.stamp
        if self._first_stamp == NO_STAMP:
            self._first_stamp = estimate.stamp

    def end_map(self) -> None:
        for index in range(len(self._stamps)):
            if index not in self._mountings:  # /tf_static may have been late.
                self._look_up(index)
        chosen, mountings = np.array(list(self._mountings), int), list(self._mountings.values())
        self._lacks_mount[:], self._lacks_mount[chosen] = True, False
        for indices, poses, covariances in self._engine.queries.smoother().of_frame(self._stamps[chosen], mountings):
            at = chosen[indices]
            self._rows['pose'][at], self._rows['covariance'][at], self._map_of[at] = poses, covariances, self._maps
        self._mountings, self._maps = {}, self._maps + 1

    def write(self, out: Path) -> None:
        """A row for each line that has an answer, in the order of the lines."""
        answered = self._of_lines[self._map_of[self._of_lines] != _NO_MAP]
        with replacing(out / 'at.csv') as csv, replacing(out / 'at.tum') as tum:
            csv.write(CSV_HEADER)
            for block in np.split(answered, range(_BLOCK, len(answered), _BLOCK)):
                write_rows(tum, csv, self._stamps[block], self._rows['pose'][block], self._rows['covariance'][block])

    def problem(self) -> InputError | None:
        """If no stamp has an answer."""
        return None if (self._map_of != _NO_MAP).any() else InputError(' '.join(text for _, text in self.findings()))

    def findings(self) -> list[Finding]:
        texts, is_missing = [], self._map_of == _NO_MAP
        if (chosen := is_missing & self._lacks_mount).any():
            texts.append(
                f'--frame: there is no transform from {self._engine.config.base_frame!r} to {self._frame!r} for'
                f' {self._named(chosen)}. Check the name, or give the mount under `sensors`.'
            )
        if (chosen := is_missing & ~self._lacks_mount).any():
            texts.append(
                f'--at: there is no row for {self._named(chosen)}, outside the history: before or after the odometry,'
                f' or in a gap of it. It runs from {format_stamp(self._first_stamp)} to'
                f' {format_stamp(self._last_stamp)}.'
            )
        if (maps := len(np.unique(self._map_of[~is_missing]))) > 1:
            texts.append(f'--at: the rows are from {maps} maps, which need not share an origin, since time went back.')
        return [Finding(WARNING, text) for text in texts]

    def _look_up(self, index: int) -> None:
        try:
            self._mountings[index] = self._lookup.at(self._frame, int(self._stamps[index]))
        except Dropped:
            self._mountings.pop(index, None)

    def _named(self, chosen: Array) -> str:
        count, named = int(chosen[self._of_lines].sum()), map(format_stamp, self._stamps[chosen][:_MOST_NAMED])
        more = ', ...' if chosen.sum() > _MOST_NAMED else ''
        return f'{count} of the {len(self._of_lines)} stamps ({", ".join(named)}{more})'
