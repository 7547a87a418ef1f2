"""`replay`: the engine's output for a bag, as files. Rows stream through the disk, so memory stays bounded."""

import json
import tempfile
import time
from contextlib import ExitStack, closing
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import IO, Any

import numpy as np

from se3_manifold.errors import InputError
from se3_manifold.fusion.config import FusionConfig
from se3_manifold.fusion.engine import Engine
from se3_manifold.fusion.front.frontend import Frontend
from se3_manifold.fusion.readings import SECOND, Estimate
from se3_manifold.fusion.status import INFO, WARNING
from se3_manifold.fusion.tf_chain import TfChain
from se3_manifold.geometry import pose_ops
from se3_manifold.geometry.arrays import Array
from se3_manifold.geometry.poses import SE3
from se3_manifold.io import landmarks_file
from se3_manifold.io.bags import Bag
from se3_manifold.io.export import graph_file_of
from se3_manifold.io.map_file import MapWriter, opened_map
from se3_manifold.io.state import Store
from se3_manifold.io.text import replacing
from se3_manifold.io.trajectories import CSV_HEADER, write_rows
from se3_manifold.workbench import findings, playback
from se3_manifold.workbench.evaluation import Comparison, Truth, compare
from se3_manifold.workbench.findings import Finding
from se3_manifold.workbench.health_log import HealthLog, Period
from se3_manifold.workbench.ledger import Ledger
from se3_manifold.workbench.marks import Drawer, Drawing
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
_MOST_PLOTTED = 3000
_MOST_ON_PATH = 30_000  # Rows between which the observations are placed: more than a map has pixels along a path.
_LATEST_EARLY = 2 * SECOND  # What was measured before the first odometry may arrive this long after it.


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
    """What the replay report shows."""

    summary: dict[str, Any]
    config: FusionConfig
    live: Array  # A selection of the rows of the latest map.
    smoothed: Array
    drawing: Drawing
    health: list[Period]  # On all maps.
    comparison: Comparison | None = None
    findings: list[Finding] = field(default_factory=list)  # The gravest first.

    def odometry_in_map(self) -> Array:
        odometry = SE3._of(self.live['odometry'])
        return (SE3._of(self.smoothed['pose'][0]) @ odometry[0].inverse() @ odometry).translation


class _Recorder:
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
        for start in range(self.smoothed.count, self.live.count, _BLOCK):
            rows = self.live.block(start)
            for source in np.unique(rows['source']):
                chosen = rows['source'] == source
                rows['pose'][chosen], rows['covariance'][chosen] = smoother.at(
                    self._names[source], rows['time'][chosen]
                )
            self.smoothed.append(rows)
        if self._poses_at:
            self._poses_at.end_map()


def _matched(truth: Truth, stamps: Array) -> tuple[Array, SE3]:
    """As `Truth.match`, for stamps that may have gone back."""
    by_stamp = np.argsort(stamps, kind='stable')
    indices, poses = truth.match(stamps[by_stamp])
    by_row = np.argsort(by_stamp[indices], kind='stable')
    return by_stamp[indices][by_row], poses[by_row]


def _selection(rows: Rows, first: int, most: int) -> Array:
    """Evenly spread from this row to the last."""
    return rows.take(np.unique(np.linspace(first, rows.count - 1, most).astype(int)))


def _drawing(engine: Engine, recorder: _Recorder, ledger: Ledger) -> Drawing:
    path = _selection(recorder.smoothed, recorder.map_start, _MOST_ON_PATH)
    drawer = Drawer(path['time'], path['pose'])
    drawer.add_observations(ledger, engine.front.epoch, engine.front.sources)
    for name, agreements in recorder.agreements.items():
        drawer.add_tests(name, True, agreements.keys(), agreements.values())
    drawer.drawing.landmarks = {name: pose[:3] for name, pose in engine.queries.landmarks().items()}
    return drawer.drawing


def _findings(front: Frontend, summary: dict[str, Any], ledger: Ledger, health: HealthLog) -> list[Finding]:
    config, causes = front.config, tuple({period.health.cause for period in health.periods()})
    found: list[Finding] = []
    early_until = health.odometry_began + _LATEST_EARLY
    early = {name: ledger.count_arrived_before(name, 'outside_history', early_until) for name in front.sources}
    for name, source in config.sources.items():
        found += findings.of_source(name, source, summary['sources'][name], early[name])
    # A doubt is both a notice and a cause of health, and the finding about health says when it held.
    notices = (one for one in front.notices.by_key.values() if not any(cause.startswith(one.text) for cause in causes))
    found += [findings.of_notice(notice, summary, config, early) for notice in notices]
    return [*found, *findings.of_result(summary)]


def replay(
    path: str | Path,
    config: FusionConfig,
    out: str | Path,
    namespace: str = '',
    truth: str | None = None,
    progress: playback.Progress | None = None,
    at: Array | None = None,
    frame: str = '',
    save_map: str | Path | None = None,
) -> Outcome:
    """`at` holds the stamps for at.csv, which has the poses of `frame`. `save_map` is the path for a state file."""
    started, out = time.perf_counter(), Path(out)
    config = replace(config, keep_history=0.0)  # Smoothing needs all of the odometry.
    with ExitStack() as stack:
        if save_map and config.map_file:
            raise InputError('--save-map: with `map_file` the robot only localises, and makes no map. Leave one out.')
        config, known_map = stack.enter_context(opened_map(config))
        bag = stack.enter_context(Bag(path))
        playback.check_sources(bag, config, namespace)
        reference = Truth(truth, bag, namespace) if truth else None
        writer = MapWriter(stack, save_map, config.two_d_mode) if save_map else None
        try:
            out.mkdir(parents=True, exist_ok=True)
            store = writer.store if writer else stack.enter_context(closing(Store(config.two_d_mode)))
            ledger = stack.enter_context(closing(Ledger(list(config.all_sources))))
            engine = Engine(config, store, journal=ledger, on_verdict=ledger.judged, known_map=known_map)
            poses_at = None if at is None else PosesAt(engine, at, frame)
            recorder = _Recorder(engine, stack, out, poses_at)
        except OSError as error:
            raise InputError(f'{out}: cannot be written: {error.strerror}.') from None
        front, health = engine.front, HealthLog(engine.front)
        also = (reference.topic, reference.add) if reference and reference.topic else None
        has_tf = playback.topic_in(bag, '/tf', namespace) in bag.topics
        chain = TfChain(front) if config.publish_odom_tf or (has_tf and config.publish_tf) else None
        for estimate in playback.run(bag, engine, namespace, also, progress, chain):
            recorder.add(estimate)
            health.add(estimate)
            if chain:
                chain.links(estimate)
            if writer and writer.is_due(estimate.map_time):
                engine.commit()
        snapshot = engine.snapshot()
        recorder.smooth()
        if not recorder.live.count:
            texts = [*bag.warnings, *(notice.text for notice in front.notices.by_key.values())]
            raise InputError(f'{path}: no odometry message could be used. {" ".join(texts)}')
        health.finish()
        health.write(out / 'health.csv')
        ledger.settle()
        ledger.write(out / 'observations.csv')
        graph_file_of(engine.queries.plain_graph()).write(out / 'graph.g2o')
        origin = Path(path).resolve().name
        landmarks = landmarks_file.path_in(out, origin, replaces_others=True)
        landmarks_file.write_landmarks(landmarks, engine.queries.landmark_map(), origin)
        first = recorder.map_start
        live, smoothed = (_selection(rows, first, _MOST_PLOTTED) for rows in (recorder.live, recorder.smoothed))
        summary: dict[str, Any] = {
            'sources': {
                name: status.summary()
                for name, status in front.statuses.items()
                if name in config.sources or status.received
            },
            'poses': snapshot.knots,
            'rows': recorder.live.count,
            'duration': int(live['time'][-1] - live['time'][0]) / 1e9,
            'unobserved': list(snapshot.unobserved),
        }
        if chain and chain.apart is not None:
            summary['tf'] = {'from_odometry': round(chain.apart, 4), 'from_fused': round(chain.error, 4)}
        outcome = Outcome(summary, config, live, smoothed, _drawing(engine, recorder, ledger), health.periods())
        problem = None
        if poses_at:
            poses_at.write(out)
            problem = poses_at.problem()
        if reference:
            try:
                indices, poses = _matched(reference, recorder.live.column('stamp', first))
                rows = [each.take(indices + first) for each in (recorder.live, recorder.smoothed)]
                outcome.comparison = compare(rows[0], rows[1], poses, config.two_d_mode)
                summary['truth'] = outcome.comparison.figures
            except InputError as error:
                problem = error  # The rows are worth keeping all the same.
        of_bag = [Finding(WARNING, text) for text in bag.warnings]
        found = [
            *of_bag,
            *findings.of_health(outcome.health),
            *_findings(front, summary, ledger, health),
            *(poses_at.findings() if poses_at else ()),
        ]
        if writer:
            engine.commit(with_poses=True)
            if backup := writer.finish():
                found.append(Finding(INFO, f'--save-map: the former map is kept as {backup}.'))
                summary['former_map'] = backup
    outcome.findings = findings.gravest_first(found)
    summary['findings'] = [finding.text for finding in outcome.findings]
    summary['verdict'] = findings.verdict_of(found)
    summary['seconds'] = round(time.perf_counter() - started, 3)
    with replacing(out / 'summary.json') as stream:
        stream.write(json.dumps(summary, indent=2) + '\n')
    if problem:
        raise problem
    return outcome
