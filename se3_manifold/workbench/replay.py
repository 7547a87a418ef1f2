"""`replay`: the engine's output for a bag, as files. Rows stream through the disk, so memory stays bounded."""

import json
import tempfile
import time
from collections import deque
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any

import numpy as np

from se3_manifold.errors import InputError
from se3_manifold.fusion.config import FusionConfig
from se3_manifold.fusion.engine import Engine
from se3_manifold.fusion.readings import Estimate
from se3_manifold.fusion.records import Observation
from se3_manifold.fusion.smoothing import Smoother
from se3_manifold.fusion.views import View, view_of
from se3_manifold.geometry import pose_ops
from se3_manifold.geometry.arrays import Array
from se3_manifold.geometry.poses import SE3
from se3_manifold.io.bags import Bag
from se3_manifold.io.export import graph_of
from se3_manifold.io.state import Store
from se3_manifold.io.text import replacing
from se3_manifold.io.trajectories import CSV_HEADER, write_rows
from se3_manifold.workbench import playback
from se3_manifold.workbench.evaluation import Comparison, Truth, compare

_BLOCK = 2000
_ROW = np.dtype(
    [
        ('stamp', 'i8'),
        ('pose', 'f8', 7),
        ('covariance', 'f8', 36),
        ('odometry', 'f8', 7),
        ('source', 'i4'),
        ('localised', '?'),
    ]
)
_MOST_PLOTTED = 3000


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

    def column(self, name: str, start: int) -> Array:
        return np.concatenate([self.block(at)[name].copy() for at in range(start, self.count, _BLOCK)])

    def take(self, indices: Array) -> Array:
        """At increasing indices."""
        groups = np.split(indices, np.flatnonzero(np.diff(indices // _BLOCK)) + 1)
        return np.concatenate([self.block(group[0])[group - group[0]] for group in groups])


@dataclass
class Outcome:
    summary: dict[str, Any]
    config: FusionConfig
    live: Array  # A selection of the rows of the latest map.
    smoothed: Array
    view: View
    tests: list[tuple[str, int, float, bool]]  # Source, stamp, chi-square per degree of freedom, and verdict.
    comparison: Comparison | None = None
    findings: list[tuple[str, str]] = field(default_factory=list)

    def odometry_in_map(self) -> Array:
        odometry = SE3._of(self.live['odometry'])
        return (SE3._of(self.smoothed['pose'][0]) @ odometry[0].inverse() @ odometry).translation


class _Recorder:
    def __init__(self, engine: Engine, stack: ExitStack, out: Path) -> None:
        self._engine, self._names = engine, list(engine.feeds)
        self.live, self.smoothed = Rows(stack, out, 'live'), Rows(stack, out, 'smoothed')
        self.map_start = 0
        self.tests: deque[Observation] = deque(maxlen=5000)
        self.agreements: deque[tuple[str, int, float, bool]] = deque(maxlen=5000)
        self._pending: list[tuple] = []
        self._odometry: tuple[int, Array] | None = None
        engine.before_reset, engine.backend.on_test = self._end_map, self.tests.append
        self._consistency: dict[str, float | None] = {}

    def add(self, estimate: Estimate) -> None:
        # Odometry alone: each leader's own motion, carried on from wherever the previous one left off.
        track = self._engine.feeds[estimate.source].odometer
        stamp, pose = self._odometry or (estimate.stamp, estimate.odom_pose)
        pose = pose_ops.compose(
            pose, pose_ops.between(track.pose_at(max(stamp, track.first)), track.pose_at(estimate.stamp))
        )
        self._odometry = estimate.stamp, pose
        source = self._names.index(estimate.source)
        self._pending.append((estimate.stamp, estimate.pose, estimate.covariance, pose, source, estimate.localised))
        for name in self._names:
            if (ratio := self._engine.statuses[name].consistency) != self._consistency.get(name):
                self._consistency[name] = ratio
                self.agreements.append((name, estimate.stamp, ratio or 0.0, True))
        if len(self._pending) >= _BLOCK:
            self._flush()

    def _flush(self) -> None:
        self.live.append(np.array(self._pending, _ROW))
        self._pending.clear()

    def _end_map(self) -> None:
        self._engine.solve(finish=True)
        self.smooth()

    def smooth(self) -> None:
        self._flush()
        self._odometry = None
        if self.smoothed.count == self.live.count:
            return
        smoother, self.map_start = Smoother(self._engine.backend), self.smoothed.count
        for start in range(self.smoothed.count, self.live.count, _BLOCK):
            rows = self.live.block(start)
            for source in np.unique(rows['source']):
                chosen = rows['source'] == source
                rows['pose'][chosen], rows['covariance'][chosen] = smoother.at(
                    self._names[source], rows['stamp'][chosen]
                )
            self.smoothed.append(rows)


def replay(
    path: str | Path,
    config: FusionConfig,
    out: str | Path,
    namespace: str = '',
    truth: str | None = None,
    progress: playback.Progress | None = None,
) -> Outcome:
    started, out = time.perf_counter(), Path(out)
    with ExitStack() as stack:
        bag = stack.enter_context(Bag(path))
        playback.check_sources(bag, config, namespace)
        reference = Truth(truth, bag, namespace) if truth else None
        try:
            out.mkdir(parents=True, exist_ok=True)
            engine = Engine(config, stack.enter_context(closing(Store(config.two_d_mode))))
            recorder = _Recorder(engine, stack, out)
        except OSError as error:
            raise InputError(f'{out}: cannot be written: {error.strerror}.') from None
        also = (reference.topic, reference.add) if reference and reference.topic else None
        for estimate in playback.run(bag, engine, namespace, also, progress):
            recorder.add(estimate)
        recorder.smooth()
        findings = [('warning', text) for text in bag.warnings]
        findings += [
            (n.level, n.text + (f' ({n.count} times)' if n.count > 1 else '')) for n in engine.notices.by_key.values()
        ]
        if not recorder.live.count:
            raise InputError(f'{path}: no odometry message could be used. ' + ' '.join(text for _, text in findings))
        model = engine.backend.model
        graph_of(model, held=not engine.backend.gauge.free).write(out / 'graph.g2o')
        first, last = recorder.map_start, recorder.live.count - 1
        shown = np.unique(np.linspace(first, last, _MOST_PLOTTED).astype(int))
        live = recorder.live.take(shown)
        summary = {
            'sources': {
                name: status.summary()
                for name, status in engine.statuses.items()
                if name in config.sources or status.received
            },
            'poses': len(model.stamps),
            'rows': recorder.live.count,
            'duration': int(live['stamp'][-1] - live['stamp'][0]) / 1e9,
            'unobserved': engine.backend.unobserved,
            'findings': [text for _, text in findings],
        }
        tests = [
            (one.source, one.stamp, one.distance / one.matrix.any(axis=1).sum(), one.used) for one in recorder.tests
        ]
        tests += recorder.agreements
        outcome = Outcome(
            summary, config, live, recorder.smoothed.take(shown), view_of(model), tests, findings=findings
        )
        problem = None
        if reference:
            try:
                indices, poses = reference.match(recorder.live.column('stamp', first))
                rows = [each.take(indices + first) for each in (recorder.live, recorder.smoothed)]
                outcome.comparison = compare(rows[0], rows[1], poses, config.two_d_mode)
                summary['truth'] = outcome.comparison.figures
            except InputError as error:
                problem = error  # The rows are worth keeping all the same.
    summary['seconds'] = round(time.perf_counter() - started, 3)
    with replacing(out / 'summary.json') as stream:
        stream.write(json.dumps(summary, indent=2) + '\n')
    if problem:
        raise problem
    return outcome
