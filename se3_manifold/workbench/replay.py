"""`replay`: the engine's output for a bag, as files."""

import json
import time
from collections.abc import Iterable
from contextlib import ExitStack, closing
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from se3_manifold.errors import InputError
from se3_manifold.fusion.config import FleetConfig, FusionConfig
from se3_manifold.fusion.engine import Engine
from se3_manifold.fusion.front.frontend import Frontend
from se3_manifold.fusion.readings import SECOND
from se3_manifold.fusion.status import INFO, WARNING
from se3_manifold.fusion.tf_chain import TfChain
from se3_manifold.geometry.arrays import Array
from se3_manifold.geometry.poses import SE3
from se3_manifold.io import landmarks_file
from se3_manifold.io.bags import Bag, Message
from se3_manifold.io.export import graph_file_of
from se3_manifold.io.map_file import MapWriter, opened_map
from se3_manifold.io.state import Store
from se3_manifold.io.text import replacing
from se3_manifold.workbench import findings, playback
from se3_manifold.workbench.evaluation import Comparison, Truth, compare
from se3_manifold.workbench.findings import Finding
from se3_manifold.workbench.health_log import HealthLog, Period
from se3_manifold.workbench.ledger import Ledger
from se3_manifold.workbench.marks import Drawer, Drawing
from se3_manifold.workbench.poses_at import PosesAt
from se3_manifold.workbench.recorder import Recorder

_MOST_PLOTTED = 3000
_MOST_ON_PATH = 30_000  # Rows between which the observations are placed: more than a map has pixels along a path.
_LATEST_EARLY = 2 * SECOND  # What was measured before the first odometry may arrive this long after it.


class Request(NamedTuple):
    """What is asked for one robot."""

    config: FusionConfig
    namespace: str = ''
    truth: str | None = None
    at: Array | None = None  # The stamps for at.csv, which has the poses of `frame`.
    frame: str = ''
    save_map: str | Path | None = None  # The path for a state file.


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
    problem: InputError | None = None  # Of `--truth` or `--at`. The other files are worth keeping all the same.

    def odometry_in_map(self) -> Array:
        odometry = SE3._of(self.live['odometry'])
        return (SE3._of(self.smoothed['pose'][0]) @ odometry[0].inverse() @ odometry).translation


def _matched(truth: Truth, stamps: Array) -> tuple[Array, SE3]:
    """As `Truth.match`, for stamps that may have gone back."""
    by_stamp = np.argsort(stamps, kind='stable')
    indices, poses = truth.match(stamps[by_stamp])
    by_row = np.argsort(by_stamp[indices], kind='stable')
    return by_stamp[indices][by_row], poses[by_row]


def _drawing(engine: Engine, recorder: Recorder, ledger: Ledger) -> Drawing:
    path = recorder.smoothed.selection(recorder.map_start, _MOST_ON_PATH)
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


class Run:
    """One robot's engine, and the files that it fills. They take their names when the stack closes without an error."""

    def __init__(self, stack: ExitStack, bag: Bag, request: Request, out: Path) -> None:
        """The engine takes part in a fleet if the configuration has `fleet.topic`."""
        config, namespace = replace(request.config, keep_history=0.0), request.namespace  # Smoothing needs all of it.
        if request.save_map and config.map_file:
            raise InputError('--save-map: with `map_file` the robot only localises, and makes no map. Leave one out.')
        config, known_map = stack.enter_context(opened_map(config))
        playback.check_sources(bag, config, namespace)
        self._bag, self.out, is_in_fleet = bag, out, bool(config.fleet.topic)
        self._truth = Truth(request.truth, bag, namespace) if request.truth else None
        self._writer = MapWriter(stack, request.save_map, config.two_d_mode) if request.save_map else None
        try:
            out.mkdir(parents=True, exist_ok=True)
            store = self._writer.store if self._writer else stack.enter_context(closing(Store(config.two_d_mode)))
            self.ledger = stack.enter_context(closing(Ledger(list(config.all_sources), is_in_fleet)))
            scratch = stack.enter_context(closing(Store(config.two_d_mode))) if is_in_fleet else None
            self.engine = Engine(
                config, store, journal=self.ledger, on_verdict=self.ledger.judged, known_map=known_map, scratch=scratch
            )
            self._poses_at = None if request.at is None else PosesAt(self.engine, request.at, request.frame)
            self.recorder = Recorder(self.engine, stack, out, self._poses_at)
        except OSError as error:
            raise InputError(f'{out}: cannot be written: {error.strerror}.') from None
        self._health = HealthLog(self.engine.front)
        has_tf = playback.topic_in(bag, '/tf', namespace) in bag.topics
        self._chain = TfChain(self.engine.front) if config.publish_odom_tf or (has_tf and config.publish_tf) else None
        self.feed = playback.Feed(bag, self.engine, namespace, self._chain)
        self.topics = self.feed.topics | ({self._truth.topic} if self._truth and self._truth.topic else set())
        # With `--truth`: the rows that it has a pose for, and those poses. `conclude` finds them.
        self.matched: tuple[Array, SE3] | None = None

    def take(self, message: Message) -> None:
        """A message on one of `topics`."""
        if self._truth and message.topic == self._truth.topic:
            self._truth.add(message)
        for estimate in self.feed.take(message):
            self.recorder.add(estimate)
            self._health.add(estimate)
            if self._chain:
                self._chain.links(estimate)
            if self._writer and self._writer.is_due(estimate.map_time):
                self.engine.commit()

    def conclude(self) -> Outcome:
        """Call it once `feed` has finished. It writes all but the summary and the report."""
        engine, recorder, snapshot = self.engine, self.recorder, self.engine.snapshot()
        recorder.smooth()
        if not recorder.live.count:
            texts = [*self._bag.warnings, *(notice.text for notice in engine.front.notices.by_key.values())]
            raise InputError(f'{self._bag.path}: no odometry message could be used. {" ".join(texts)}')
        self._write_records()
        live, smoothed = (
            rows.selection(recorder.map_start, _MOST_PLOTTED) for rows in (recorder.live, recorder.smoothed)
        )
        summary: dict[str, Any] = {
            'sources': {
                name: status.summary()
                for name, status in engine.front.statuses.items()
                if name in engine.config.sources or status.received
            },
            'poses': snapshot.knots,
            'rows': recorder.live.count,
            'duration': int(live['time'][-1] - live['time'][0]) / 1e9,
            'unobserved': list(snapshot.unobserved),
        }
        if (chain := self._chain) and chain.apart is not None:
            summary['tf'] = {'from_odometry': round(chain.apart, 4), 'from_fused': round(chain.error, 4)}
        drawing = _drawing(engine, recorder, self.ledger)
        outcome = Outcome(summary, engine.config, live, smoothed, drawing, self._health.periods())
        if self._poses_at:
            self._poses_at.write(self.out)
            outcome.problem = self._poses_at.problem()
        if self._truth:
            self._compare(self._truth, outcome)
        outcome.findings = [
            *(Finding(WARNING, text) for text in self._bag.warnings),
            *findings.of_health(outcome.health),
            *_findings(engine.front, summary, self.ledger, self._health),
            *(self._poses_at.findings() if self._poses_at else ()),
        ]
        if self._writer:
            self._save_map(self._writer, outcome)
        return outcome

    def _write_records(self) -> None:
        queries, origin = self.engine.queries, self._bag.path.resolve().name
        self._health.finish()
        self._health.write(self.out / 'health.csv')
        self.ledger.settle()
        self.ledger.write(self.out / 'observations.csv')
        graph_file_of(queries.plain_graph()).write(self.out / 'graph.g2o')
        landmarks = landmarks_file.path_in(self.out, origin, replaces_others=True)
        landmarks_file.write_landmarks(landmarks, queries.landmark_map(), origin)

    def _compare(self, truth: Truth, outcome: Outcome) -> None:
        recorder, first = self.recorder, self.recorder.map_start
        try:
            indices, poses = _matched(truth, recorder.live.column('stamp', first))
            live, smoothed = (rows.take(indices + first) for rows in (recorder.live, recorder.smoothed))
            outcome.comparison = compare(live, smoothed, poses, outcome.config.two_d_mode)
            outcome.summary['truth'], self.matched = outcome.comparison.figures, (indices + first, poses)
        except InputError as error:
            outcome.problem = error

    def _save_map(self, writer: MapWriter, outcome: Outcome) -> None:
        self.engine.commit(with_poses=True)
        if backup := writer.finish():
            outcome.findings.append(Finding(INFO, f'--save-map: the former map is kept as {backup}.'))
            outcome.summary['former_map'] = backup


def judge(summary: dict[str, Any], found: Iterable[Finding]) -> list[Finding]:
    """Puts the findings and their verdict into the summary. Returns them with the gravest first."""
    ordered = findings.gravest_first(list(found))
    summary.update(findings=[finding.text for finding in ordered], verdict=findings.verdict_of(ordered))
    return ordered


def write_summary(summary: dict[str, Any], out: Path) -> None:
    with replacing(out / 'summary.json') as stream:
        stream.write(json.dumps(summary, indent=2) + '\n')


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
    request = Request(replace(config, fleet=FleetConfig()), namespace, truth, at, frame, save_map)
    with ExitStack() as stack:
        bag = stack.enter_context(Bag(path))
        run = Run(stack, bag, request, out)
        for message in playback.messages(bag, run.topics, progress):
            run.take(message)
        run.feed.finish()
        outcome = run.conclude()
    outcome.findings = judge(outcome.summary, outcome.findings)
    outcome.summary['seconds'] = round(time.perf_counter() - started, 3)
    write_summary(outcome.summary, out)
    if outcome.problem:
        raise outcome.problem
    return outcome
