"""`calibrate`: noise, mounts and clock offsets from a bag.

Mounts with a `stddev` are variables of the graph already, and `auto` learns the noise. The clock offsets are
first searched for, since the graph can only refine them. The bag is then run again with the offsets that the graph
gives, until they no longer change.
"""

from contextlib import closing, suppress
from dataclasses import MISSING, fields, is_dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from se3_manifold.errors import InputError
from se3_manifold.fusion.back.queries import OFFSET_STDDEV, ClockOffsets, MountEstimate
from se3_manifold.fusion.config import AXES, FusionConfig, SensorConfig, SourceConfig
from se3_manifold.fusion.engine import Engine
from se3_manifold.fusion.frames import Frames
from se3_manifold.fusion.front.idle_settings import idle_settings
from se3_manifold.fusion.readings import IDENTITY, PLANAR_AXES
from se3_manifold.fusion.roles import LOOP_CLOSURE, Role
from se3_manifold.fusion.status import Notices
from se3_manifold.geometry import pose_ops
from se3_manifold.geometry.arrays import Array, sandwich
from se3_manifold.geometry.poses import SE3
from se3_manifold.io.bags import Bag
from se3_manifold.io.state import Store
from se3_manifold.workbench import playback
from se3_manifold.workbench.audit.draft import Draft, draft_of
from se3_manifold.workbench.audit.keeping import keep_notes
from se3_manifold.workbench.audit.mounts import Mounts
from se3_manifold.workbench.audit.namespaces import layout_of
from se3_manifold.workbench.audit.upright import is_planar
from se3_manifold.workbench.clock_search import Clock
from se3_manifold.workbench.learnt_noise import noise_factors, with_learnt_noise
from se3_manifold.workbench.rough_clocks import rough_clocks, streams_of
from se3_manifold.workbench.survey import Stream, survey

_PASSES = 8
_OUT_OF_PLANE = [2, 3, 4]  # z, roll and pitch.
_REVEALED = 0.7  # An axis counts as revealed once its standard deviation is below this share of the prior's.
_REVEALED_OFFSET = 0.3  # The same for a clock offset, whose prior is only a guess.
_SETTLED_SIGMAS, _SETTLED_SECONDS = 0.3, 2e-4  # A pass that changes each offset by less than their sum is the last.
_UNSETTLED_SIGMAS = 3.0  # An offset that the last pass still changes by so much was not found.
_LEAST_USED = 0.5  # The share of a source's messages. A fit of fewer may have picked those that agree by chance.
_MOST_OUTLIERS = 0.1  # The same. More mean a fault that bends the rest too, except among closures, where it is usual.
_CLEAR_SIGMAS = 2.0  # A smaller change of an offset is as likely to do harm as good.


class Calibration(NamedTuple):
    """What was found, for `--json` and as a configuration file."""

    summary: dict[str, Any]
    text: str


class _Fit(NamedTuple):
    """The last pass over the bag."""

    engine: Engine
    offsets: dict[str, float]  # Each source's `time_offset`, as that pass has corrected it.
    found: ClockOffsets
    reference: str  # The odometry that keeps its clock.


def calibrate(path: str | Path, config: FusionConfig, namespace: str, progress: playback.Progress) -> Calibration:
    with Bag(path) as bag:
        playback.check_sources(bag, config, namespace)
        layout = layout_of(bag, '/' + namespace.strip('/') if namespace.strip('/') else '')
        surveyed = survey(bag, lambda done, total: None, namespace)
        streams = streams_of(bag, surveyed, config, namespace)
        frames, mounts = Frames(config.sensors, config.base_frame), Mounts(surveyed)
        frames.add_all([*surveyed.static, *mounts.unchanging], Notices())
        reference, clocks = rough_clocks(config, _on_fixed_mounts(config, streams, frames, mounts), frames)
        hidden_axes = _hidden_axes(config, streams, frames)
        start = {name: one.time_offset + clocks.get(name, Clock()).offset for name, one in config.sources.items()}
        fit = _fit(bag, replace(config, two_d_mode=hidden_axes == _OUT_OF_PLANE), namespace, reference, start, progress)

        draft = Draft('Calibrated configuration. Each `stddev` of a sensor is now the uncertainty that is left.')
        summary: dict[str, Any] = {'sources': {}, 'sensors': {}}
        sources, sensors = dict(config.sources), dict(config.sensors)
        for name, source in config.sources.items():
            notes = draft.comments[f'sources.{name}'] = []
            sources[name], summary['sources'][name] = _source(
                name, source, fit, streams[name], clocks.get(name, Clock()), notes
            )
        for frame, sensor in config.sensors.items():
            if sensor.stddev:
                sensors[frame], summary['sensors'][frame] = _sensor(frame, sensor, fit, hidden_axes, draft)

        named = {name: [pair for one in taken for pair in one.frames] for name, taken in streams.items()}
        idle = [f'{setting}: {text}' for setting, text in idle_settings(config, fit.engine.front.frames, named)]
        summary['warnings'] = [*bag.warnings, *idle]
        draft.header = [f'WARNING: {text}' for text in summary['warnings']]
        tuned = replace(config, sources=sources, sensors=sensors)
        draft.values = _not_default(tuned)
        with suppress(InputError):  # `init` may find no odometry where the user has named one.
            own = surveyed._replace(
                streams=[one for one in surveyed.streams if one.topic not in layout.of_other_robots]
            )
            keep_notes(draft_of(bag, own, layout), draft, tuned, bag, namespace)
    return Calibration(summary, draft.text())


def _on_fixed_mounts(
    config: FusionConfig, streams: dict[str, list[Stream]], frames: Frames, mounts: Mounts
) -> dict[str, list[Stream]]:
    """Without the poses of frames that move on the robot, whose turns would mislead the search for a clock."""

    def is_fixed(source: SourceConfig, stream: Stream) -> bool:
        frame, base = source.frame or stream.body_frame or config.base_frame, config.base_frame
        return source.role.is_relative or frames.connected(base, frame) or not mounts.joints_between(base, frame)

    return {name: [one for one in taken if is_fixed(config.sources[name], one)] for name, taken in streams.items()}


def _run(bag: Bag, config: FusionConfig, namespace: str, store: Store) -> Engine:
    """The bag makes a map of its own, so that an error in a survey or a saved map cannot pass for a sensor's."""
    config = replace(config, max_poses=10_000_000, keep_history=0.0, map_file='', landmarks={})
    engine = Engine(config, store, learn_all=True)
    if not sum(1 for _ in playback.run(bag, engine, namespace)):
        notices = ' '.join(notice.text for notice in engine.front.notices.by_key.values())
        raise InputError(f'{bag.path}: no odometry message could be used. {notices}')
    engine.snapshot()
    return engine


def _fit(
    bag: Bag, config: FusionConfig, namespace: str, reference: str, start: dict[str, float], progress: playback.Progress
) -> _Fit:
    offsets = dict(start)
    for done in range(_PASSES):
        progress(done, _PASSES)
        sources = {name: replace(source, time_offset=offsets[name]) for name, source in config.sources.items()}
        with closing(Store(config.two_d_mode)) as store:
            engine = _run(bag, replace(config, sources=sources), namespace, store)
            applied = {name: offsets[name] - start[name] for name in offsets}
            reference = reference or engine.front.first_choice
            found = engine.queries.clock_offsets(reference, applied)
        for name, change in zip(found.sources, found.change, strict=True):
            offsets[name] += float(change)
        if (np.abs(found.change) < _SETTLED_SIGMAS * np.sqrt(found.covariance.diagonal()) + _SETTLED_SECONDS).all():
            break
    return _Fit(engine, offsets, found, reference)


# Sources.


def _source(
    name: str, source: SourceConfig, fit: _Fit, streams: list[Stream], clock: Clock, notes: list[str]
) -> tuple[SourceConfig, dict[str, Any]]:
    """The source as corrected, and its part of the summary. It adds to the `notes`."""
    counts = fit.engine.front.statuses[name].summary()
    notes.append(f'{counts["used"]} of {counts["received"]} messages were used.')
    offset, offset_stddev = _offset(name, source, fit, clock, notes)
    factors, spread = noise_factors(fit.engine, name)
    source = with_learnt_noise(name, replace(source, time_offset=offset), fit.engine, streams, notes)
    return source, {
        'time_offset': offset,
        'time_offset_stddev': offset_stddev,
        'noise_factor': factors.tolist(),
        'noise_factor_log_stddev': spread,
        **{key: counts[key] for key in ('received', 'used', 'covariance', 'correlation_time', 'calibration', 'biases')},
    }


def _offset(name: str, source: SourceConfig, fit: _Fit, clock: Clock, notes: list[str]) -> tuple[float, float | None]:
    """Its `time_offset`, and the standard deviation if that can be vouched for."""
    if name not in fit.found.sources:
        notes.append('Its clock is the reference.')
        return source.time_offset, 0.0
    index, counts = fit.found.sources.index(name), fit.engine.front.statuses[name].summary()
    stddev, rough = float(np.sqrt(fit.found.covariance[index, index])), round(source.time_offset + clock.offset, 5)
    if clock.offset or clock.is_unknown or clock.has_distant_rival:
        notes.append(clock.in_words(fit.reference, source.time_offset))
    kept = 'which is only as the search found it' if clock.offset else 'which is left as it was'
    is_settled = abs(fit.found.change[index]) < _UNSETTLED_SIGMAS * stddev + _SETTLED_SECONDS
    if stddev >= _REVEALED_OFFSET * OFFSET_STDDEV:
        notes.append(f'The motion did not {"refine" if clock.offset else "reveal"} its clock offset, {kept}.')
    elif clock.is_unknown or not is_settled or not _mostly_agrees(source, counts):
        notes.append(f'WARNING: it does not agree with the other sources well enough to give a clock offset, {kept}.')
    elif clock.has_distant_rival:
        return round(fit.offsets[name], 5), None
    elif abs(fit.offsets[name] - source.time_offset) < _CLEAR_SIGMAS * stddev:
        notes.append(f'Nothing contradicts its clock offset, to within {stddev:.4f} s (1σ).')
        return source.time_offset, stddev
    else:
        notes.append(f'Clock offset: {fit.offsets[name]:+.4f} s ± {stddev:.4f} (1σ).')
        return round(fit.offsets[name], 5), stddev
    return rough, None


def _mostly_agrees(source: SourceConfig, counts: dict[str, Any]) -> bool:
    if source.role is not LOOP_CLOSURE and counts['dropped'].get('outlier', 0) > _MOST_OUTLIERS * counts['received']:
        return False
    return bool(counts['used'] >= _LEAST_USED * counts['received'])


# Sensors.


def _hidden_axes(config: FusionConfig, streams: dict[str, list[Stream]], frames: Frames) -> list[int]:
    """The base's axes that this drive cannot reveal. A graph that is free to tilt would find its own noise there."""
    if config.two_d_mode:
        return _OUT_OF_PLANE
    measures_tilt = False
    for name, source in config.sources.items():
        for stream in streams[name]:
            frame = source.frame or stream.body_frame or config.base_frame
            if not source.role.is_motion:
                measures_tilt |= stream.trace.has_rotation and any(source.used_axes[3:5])
            is_placed_odometry = source.role.is_motion and frames.connected(config.base_frame, frame)
            if is_placed_odometry and not is_planar(stream.trace.of_frame(frames.find(frame, config.base_frame).pose)):
                return []
    return _OUT_OF_PLANE[:1] if measures_tilt else _OUT_OF_PLANE


def _sensor(
    frame: str, sensor: SensorConfig, fit: _Fit, hidden_axes: list[int], draft: Draft
) -> tuple[SensorConfig, dict[str, Any]]:
    """The sensor as corrected, and its part of the summary."""
    frames, base, hidden = fit.engine.front.frames, fit.engine.config.base_frame, list(AXES)
    notes = draft.comments[f'sensors.{frame}'] = []
    moves = frames.carries(frame) and bool(frames.first_moved(base, frame))
    if not moves and frames.carries(frame):
        sensor, hidden = _mount(fit.engine, frame, sensor, fit.found, hidden_axes)
    if moves:
        notes.append('It moves on the robot, so it is left as given.')
    else:
        notes.append(
            f'The motion did not reveal {", ".join(hidden)}: left as given.' if hidden else 'All axes were revealed.'
        )
    if sensor.xyz and not frames.parent(frame):
        notes.append('WARNING: it stood still on /tf, and `xyz` overrides that. If it can move, delete this entry.')
    return sensor, {**{key: list(getattr(sensor, key)) for key in ('xyz', 'rpy', 'stddev')}, 'unobserved': hidden}


def _mount(
    engine: Engine, frame: str, sensor: SensorConfig, found: ClockOffsets, hidden_axes: list[int]
) -> tuple[SensorConfig, list[str]]:
    """The sensor's entry as corrected, and the axes that stay as they were."""
    frames, base = engine.front.frames, engine.config.base_frame
    if len(chain := frames.chain(frame)) < 2:
        return sensor, list(AXES)
    parent = chain[1]
    told, prior = SE3._of(frames.find_at_rest(parent, frame).pose), np.array(sensor.stddev)
    # An IMU's errors are no frames.
    mounts = [mount for mount in found.mounts if frames.chain(mount.frame)[-1] == chain[-1]]
    mounts = [mount for mount in mounts if frames.find_at_rest(base, mount.frame).uncertain_frame == frame]
    change, stddev = np.zeros(6), prior
    if mounts:
        change, covariance = _correction(engine, max(mounts, key=lambda mount: mount.factors), frame)
        unseen = np.eye(6)[hidden_axes] @ pose_ops.to_fixed_axes(frames.find_at_rest(base, parent).pose, 6)
        stddev = np.sqrt((covariance + sandwich(unseen.T @ unseen, np.diag(prior**2))).diagonal())
    revealed = stddev < _REVEALED * prior
    change = change * revealed
    pose = SE3.from_parts(told.rotation.exp(change[3:]) @ told.rotation, told.translation + change[:3]).as_ypr()
    rpy = sensor.rpy if sensor.rpy and not revealed[3:].any() else _rounded(pose[:2:-1])
    stddevs = tuple(
        float(f'{new:.3g}') if known else old for new, old, known in zip(stddev, sensor.stddev, revealed, strict=True)
    )
    hidden = [axis for axis, known, given in zip(AXES, revealed, prior, strict=True) if given and not known]
    return SensorConfig(parent, _rounded(pose[:3]), rpy, stddevs), hidden


def _correction(engine: Engine, mount: MountEstimate, frame: str) -> tuple[Array, Array]:
    """The change to the mount of `frame`, along and about its parent's axes, and its covariance."""
    base, frames = engine.config.base_frame, engine.front.frames
    axes = np.eye(6)[:, PLANAR_AXES if engine.config.two_d_mode else slice(None)]
    base_T_parent, base_T_frame = (frames.find_at_rest(base, name).pose for name in (frames.chain(frame)[1], frame))
    lever = pose_ops.between(mount.configured, base_T_frame)
    old, new = (
        SE3._of(pose_ops.between(base_T_parent, pose)) for pose in (base_T_frame, pose_ops.compose(mount.pose, lever))
    )
    jacobian = pose_ops.to_fixed_axes(new._values, 6) @ pose_ops.adjoint(pose_ops.between(lever, IDENTITY), 6) @ axes
    change = np.append(new.translation - old.translation, (new.rotation @ old.rotation.inverse()).log())
    return change, sandwich(jacobian, mount.covariance)


def _rounded(values: Array) -> tuple[float, ...]:
    return tuple(round(float(value), 6) + 0.0 for value in values)


def _not_default(config: Any) -> dict[str, Any]:
    values = {}
    is_source = isinstance(config, SourceConfig)
    implied = vars(SourceConfig(config.role)) | {'role': None} if is_source else {}
    for item in fields(config):
        value = getattr(config, item.name)
        if isinstance(value, Role):
            value = value.name
        elif isinstance(value, dict):
            entries = {name: _not_default(entry) for name, entry in value.items()}
            value = {
                name: entry or {'parent': ''} for name, entry in entries.items() if entry or item.name == 'sensors'
            }
            value = value or item.default
        if value is not MISSING and value != item.default and value != implied.get(item.name):
            values[item.name] = _not_default(value) if is_dataclass(value) else value
    return values
