"""`calibrate`: noise, mounts and clock offsets from a bag.

Mounts with a `stddev` are variables of the graph already, and `auto` learns the noise. The bag is run
again with the clock offsets that were found, until they no longer change.
"""

from contextlib import closing
from dataclasses import MISSING, fields, is_dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from se3_manifold.errors import InputError
from se3_manifold.fusion.back.queries import OFFSET_STDDEV, ClockOffsets, MountEstimate
from se3_manifold.fusion.config import AXES, FusionConfig, SensorConfig, SourceConfig
from se3_manifold.fusion.engine import Engine
from se3_manifold.fusion.readings import IDENTITY, PLANAR_AXES
from se3_manifold.fusion.roles import Role
from se3_manifold.fusion.status import by_axis
from se3_manifold.geometry import pose_ops
from se3_manifold.geometry.arrays import Array, sandwich
from se3_manifold.geometry.poses import SE3
from se3_manifold.io.bags import Bag
from se3_manifold.io.config_text import config_text
from se3_manifold.io.state import Store
from se3_manifold.workbench import playback

_PASSES = 8
_REVEALED = 0.7  # An axis counts as revealed once its standard deviation is below this share of the prior's.


class Calibration(NamedTuple):
    """What was found, for `--json` and as a configuration file."""

    summary: dict[str, Any]
    text: str


def calibrate(path: str | Path, config: FusionConfig, namespace: str, progress: playback.Progress) -> Calibration:
    offsets = {name: source.time_offset for name, source in config.sources.items()}
    with Bag(path) as bag:
        playback.check_sources(bag, config, namespace)
        for done in range(_PASSES):
            progress(done, _PASSES)
            sources = {name: replace(source, time_offset=offsets[name]) for name, source in config.sources.items()}
            with closing(Store(config.two_d_mode)) as store:
                engine = Engine(
                    replace(config, sources=sources, max_poses=10_000_000, keep_history=0.0), store, learn_all=True
                )
                if not sum(1 for _ in playback.run(bag, engine, namespace)):
                    raise InputError(
                        f'{path}: no odometry message could be used. '
                        + ' '.join(n.text for n in engine.front.notices.by_key.values())
                    )
                engine.snapshot()
                applied = {name: offsets[name] - source.time_offset for name, source in config.sources.items()}
                found = engine.queries.clock_offsets(engine.front.first_choice, applied)
            stddevs = np.sqrt(found.covariance.diagonal())
            for name, change in zip(found.sources, found.change, strict=True):
                offsets[name] += float(change)
            if (np.abs(found.change) < 0.3 * stddevs + 2e-4).all():
                break
    return _describe(config, engine, offsets, found, bag.warnings)


def _mount(engine: Engine, frame: str, sensor: SensorConfig, found: ClockOffsets) -> tuple[SensorConfig, list[str]]:
    """The sensor's entry as corrected, and the axes that stay as they were."""
    frames, base = engine.front.frames, engine.config.base_frame
    parent = frames.parent(frame)
    if not parent or not frames.connected(base, frame):
        return sensor, list(AXES)
    told, prior = SE3._of(frames.find(parent, frame).pose), np.array(sensor.stddev)
    mounts = [mount for mount in found.mounts if frames.find(base, mount.frame).uncertain_frame == frame]
    change, stddev = np.zeros(6), prior
    if mounts:
        change, covariance = _correction(engine, max(mounts, key=lambda mount: mount.factors), frame)
        # In the plane, nothing is learnt about the base's z, roll and pitch.
        unseen = np.eye(6)[[2, 3, 4] if engine.config.two_d_mode else []] @ pose_ops.to_fixed_axes(
            frames.find(base, parent).pose, 6
        )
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
    base_T_parent, base_T_frame = (frames.find(base, name).pose for name in (frames.parent(frame), frame))
    lever = pose_ops.between(mount.configured, base_T_frame)
    old, new = (
        SE3._of(pose_ops.between(base_T_parent, pose)) for pose in (base_T_frame, pose_ops.compose(mount.pose, lever))
    )
    jacobian = pose_ops.to_fixed_axes(new._values, 6) @ pose_ops.adjoint(pose_ops.between(lever, IDENTITY), 6) @ axes
    change = np.append(new.translation - old.translation, (new.rotation @ old.rotation.inverse()).log())
    return change, sandwich(jacobian, mount.covariance)


def _rounded(values: Array) -> tuple[float, ...]:
    return tuple(round(float(value), 6) + 0.0 for value in values)


def _describe(
    config: FusionConfig, engine: Engine, offsets: dict[str, float], found: ClockOffsets, warnings: list[str]
) -> Calibration:
    summary: dict[str, Any] = {'sources': {}, 'sensors': {}, 'warnings': warnings}
    comments: dict[str, list[str]] = {}
    sources, sensors = dict(config.sources), dict(config.sensors)
    stddevs = dict(zip(found.sources, np.sqrt(found.covariance.diagonal()).tolist(), strict=True))
    for name, source in config.sources.items():
        counts, noise, stddev = (
            engine.front.statuses[name].summary(),
            engine.queries.noise(name),
            stddevs.get(name, 0.0),
        )
        known = stddev < 0.3 * OFFSET_STDDEV
        if known and name in stddevs:
            sources[name] = replace(source, time_offset=round(offsets[name], 5))
        factors = noise.scales[:6] if len(noise.scales) > 3 else np.array([*noise.scales[:2], 1, 1, 1, noise.scales[2]])
        spread = float(np.sqrt(2 / noise.evidence)) if noise.evidence > 0.5 else None
        notes = [f'{counts["used"]} of {counts["received"]} messages were used.']
        if name not in stddevs:
            notes.append('Its clock is the reference.')
        else:
            notes.append(
                f'Clock offset: {offsets[name]:+.4f} s ± {stddev:.4f} (1σ).'
                if known
                else 'The motion did not reveal its clock offset, which is left as it was.'
            )
        if spread is None:
            notes.append('Nothing in this bag checks its noise, which is left as it was.')
        elif (factors == 1).all():
            notes.append(f'Nothing contradicts its `{counts["covariance"]}` covariance.')
        else:
            notes.append(
                f'Its real variance is {by_axis(counts["noise_factor"], 2)} times its `{counts["covariance"]}`'
                f' covariance, each within a factor of about {np.exp(spread):.1f}.'
            )
            if counts['covariance'] == 'model':
                sources[name] = replace(
                    sources[name], stddev=tuple(float(f'{value:.3g}') for value in source.stddev * np.sqrt(factors))
                )
            elif source.covariance != 'auto' and np.abs(np.log(factors)).max() > np.log(2) + 2 * spread:
                sources[name] = replace(sources[name], covariance='auto')
                notes.append('That is far from its claim, so `covariance` is now auto.')
        if noise.correlation_time and not source.correlation_time:
            sources[name] = replace(sources[name], correlation_time=round(noise.correlation_time, 1))
        elif noise.found_correlation_time:
            notes.append(f'Its error persists for about {noise.found_correlation_time:.0f} s, which `auto` allows for.')
        comments[f'sources.{name}'] = notes
        summary['sources'][name] = {
            'time_offset': sources[name].time_offset,
            'time_offset_stddev': stddev if known else None,
            'noise_factor': factors.tolist(),
            'noise_factor_log_stddev': spread,
            **{key: counts[key] for key in ('received', 'used', 'covariance', 'correlation_time')},
        }
    for frame, sensor in config.sensors.items():
        if sensor.stddev:
            sensors[frame], hidden = _mount(engine, frame, sensor, found)
            comments[f'sensors.{frame}'] = [
                f'The motion did not reveal {", ".join(hidden)}: left as given.'
                if hidden
                else 'All axes were revealed.'
            ]
            summary['sensors'][frame] = {
                **{key: list(getattr(sensors[frame], key)) for key in ('xyz', 'rpy', 'stddev')},
                'unobserved': hidden,
            }
    header = [
        'Calibrated configuration. Each `stddev` of a sensor is now the uncertainty that is left.',
        *(f'WARNING: {text}' for text in warnings),
    ]
    return Calibration(
        summary, config_text(header, _not_default(replace(config, sources=sources, sensors=sensors)), comments, [])
    )


def _not_default(config: Any) -> dict[str, Any]:
    values = {}
    is_source = isinstance(config, SourceConfig)
    implied = {'message': config.role.messages[0], 'stddev': config.role.stddev} if is_source else {}
    for item in fields(config):
        value = getattr(config, item.name)
        if isinstance(value, Role):
            value = value.name
        elif isinstance(value, dict):
            value = {name: _not_default(entry) or {'parent': ''} for name, entry in value.items()} or item.default
        if value is not MISSING and value != item.default and value != implied.get(item.name):
            values[item.name] = _not_default(value) if is_dataclass(value) else value
    return values
