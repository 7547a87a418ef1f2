"""The live and the smoothed poses of a replay. Rows stream through the disk, so memory stays bounded."""

import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import IO

import numpy as np

from se3_manifold.fusion.engine import Engine
from se3_manifold.fusion.readings import Estimate
from se3_manifold.geometry import pose_ops
from se3_manifold.geometry.arrays import Array
from se3_manifold.io.text import replacing
from se3_manifold.io.trajectories import CSV_HEADER, write_rows
from se3_manifold.workbench.poses_at import PosesAt

_BLOCK = 2000
_ROW = np.dtype(
    [
        ('stamp', 'i8'),
        ('time', 'i8'),  # Map time.
        ('pose', 'f8', 7),
        ('covariance', 'f8', 36),
        ('odometry', 'f8', 7),
        ('source', 'i4'),
        ('localised', '?'),
    ]
)


class Rows:
    """Output rows in a temporary file, written as text as they come."""

    def __init__(self, stack: ExitStack, out: Path, name: str) -> None:
        self._file: IO[bytes] = stack.enter_context(tempfile.TemporaryFile(dir=out))  # noqa: SIM115
        self._csv, self._tum = (stack.enter_context(replacing(out / f'{name}.{suffix}')) for suffix in ('csv', 'tum'))
        self._csv.write(CSV_HEADER)
        self.count = 0

    def append(self, rows: Array) -> None:
        self._file.seek(0, 2)
        self._file.write(rows.tobytes())
        write_rows(self._tum, self._csv, rows['stamp'], rows['pose'], rows['covariance'])
        self.count += len(rows)

    def block(self, start: int) -> Array:
        self._file.seek(start * _ROW.itemsize)
        return np.frombuffer(self._file.read(_BLOCK * _ROW.itemsize), _ROW).copy()

    def blocks(self, start: int) -> Iterator[Array]:
        """From this row to the last."""
        return map(self.block, range(start, self.count, _BLOCK))

    def column(self, name: str, start: int) -> Array:
        return np.concatenate([block[name].copy() for block in self.blocks(start)])

    def take(self, indices: Array) -> Array:
        """At increasing indices."""
        groups = np.split(indices, np.flatnonzero(np.diff(indices // _BLOCK)) + 1)
        return np.concatenate([self.block(group[0])[group - group[0]] for group in groups])

    def selection(self, first: int, most: int) -> Array:
        """Evenly spread from this row to the last."""
        return self.take(np.unique(np.linspace(first, self.count - 1, most).astype(int)))


class Recorder:
    """Writes the live rows as they come, and the smoothed ones when their map ends."""

    def __init__(self, engine: Engine, stack: ExitStack, out: Path, poses_at: PosesAt | None) -> None:
        self._engine, self._names, self._poses_at = engine, engine.config.odometries, poses_at
        self.live, self.smoothed = Rows(stack, out, 'live'), Rows(stack, out, 'smoothed')
        self.map_start = 0
        # Each odometry's consistency on the latest map, by map time. It changes only at a review.
        self.agreements: dict[str, dict[int, float]] = {}
        self._pending: list[tuple] = []
        self._odometry: tuple[int, Array] | None = None
        engine.on_map_end = self.smooth
        self._consistency: dict[str, float | None] = {}

    def add(self, estimate: Estimate) -> None:
        # Odometry alone: each leader's own motion, carried on from wherever the previous one left off.
        front = self._engine.front
        if self._odometry is None:
            self.agreements = {name: {} for name in self._names}
        time, pose = self._odometry or (estimate.map_time, estimate.pose)
        pose = pose_ops.compose(pose, front.motion(estimate.source, time, estimate.map_time))
        self._odometry = estimate.map_time, pose
        source = self._names.index(estimate.source)
        self._pending.append(
            (estimate.stamp, estimate.map_time, estimate.pose, estimate.covariance, pose, source, estimate.localised)
        )
        for name in self._names:
            if (ratio := front.statuses[name].tally.consistency) != self._consistency.get(name):
                self._consistency[name] = ratio
                self.agreements[name][estimate.map_time] = ratio or 0.0
        if self._poses_at:
            self._poses_at.add(estimate)
        if len(self._pending) >= _BLOCK:
            self._flush()

    def _flush(self) -> None:
        self.live.append(np.array(self._pending, _ROW))
        self._pending.clear()

    def smooth(self) -> None:
        self._flush()
        self._odometry = None
        if self.smoothed.count == self.live.count:
            return
        smoother, self.map_start = self._engine.queries.smoother(), self.smoothed.count
        for rows in self.live.blocks(self.map_start):
            for source in np.unique(rows['source']):
                chosen = rows['source'] == source
                rows['pose'][chosen], rows['covariance'][chosen] = smoother.at(
                    self._names[source], rows['time'][chosen]
                )
            self.smoothed.append(rows)
        if self._poses_at:
            self._poses_at.end_map()
