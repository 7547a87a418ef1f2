"""Puts the noise that a run has learnt into a source's configuration."""

from dataclasses import replace

import numpy as np

from se3_manifold.fusion.config import AXES, SourceConfig
from se3_manifold.fusion.engine import Engine
from se3_manifold.fusion.readings import UNUSED_VARIANCE
from se3_manifold.fusion.status import by_axis, rounded
from se3_manifold.geometry.arrays import Array
from se3_manifold.workbench.survey import Stream
from se3_manifold.workbench.trace import lengths

_LEAST_EVIDENCE = 0.5  # Degrees of freedom. With fewer, nothing has checked a source's noise.
_FAR_FROM_CLAIM, _CLEAR_SIGMAS = 2.0, 2.0  # A variance is this many times off, beyond so many standard errors.
_STEADY_CLAIM = 2.0  # A covariance whose messages are mostly within this factor says nothing that `stddev` cannot.


def with_learnt_noise(
    name: str, source: SourceConfig, engine: Engine, streams: list[Stream], notes: list[str]
) -> SourceConfig:
    """`streams` are those that the source takes. It adds to the `notes`."""
    counts, noise = engine.front.statuses[name].summary(), engine.queries.noise(name)
    factors, spread = noise_factors(engine, name)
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
            source = _scaled(source, factors)
        elif source.covariance != 'auto' and _is_far_from_claim(engine, name):
            source = replace(source, covariance='auto')
            notes.append('That is far from its claim, so `covariance` is now auto.')
        elif _is_far_from_claim(engine, name) and not (counts['calibration'] or noise.persistent_share):
            # Those two are modelled only under `auto`, which is worth more than a better start.
            source = _start_from_noise(source, streams[0], counts['covariance'], factors, notes)
    if counts['calibration']:
        notes.append(f'Its steady errors: {counts["calibration"]}.')
        if source.covariance != 'auto' and source.role.is_odometry:
            notes.append('Correct them in the driver, or set `covariance: auto`, which takes them out.')
    if noise.persistent_share and source.covariance == 'auto':
        notes.append(f'Its error persists for about {noise.correlation_time:.0f} s, which `auto` allows for.')
    elif noise.correlation_time and not source.correlation_time:
        source = replace(source, correlation_time=round(noise.correlation_time, 1))
    return source


def noise_factors(engine: Engine, name: str) -> tuple[Array, float | None]:
    """For six axes, and the standard deviation of their logarithms if anything has checked them."""
    noise = engine.queries.noise(name)
    factors = noise.scales[:6] if len(noise.scales) > 3 else np.array([*noise.scales[:2], 1, 1, 1, noise.scales[2]])
    return factors, float(np.sqrt(2 / noise.evidence)) if noise.evidence > _LEAST_EVIDENCE else None


def _is_far_from_claim(engine: Engine, name: str) -> bool:
    factors, spread = noise_factors(engine, name)
    return spread is not None and np.abs(np.log(factors)).max() > np.log(_FAR_FROM_CLAIM) + _CLEAR_SIGMAS * spread


def _scaled(source: SourceConfig, factors: Array) -> SourceConfig:
    return replace(source, stddev=tuple(rounded(value, 3) for value in source.stddev * np.sqrt(factors)))


def _start_from_noise(
    source: SourceConfig, stream: Stream, mode: str, factors: Array, notes: list[str]
) -> SourceConfig:
    """Under `auto`, a false claim is believed again at every start. So a `stddev` takes its place, if it can."""
    variances = _claimed_variances(source, stream, mode)
    if variances is None:
        notes.append('Its claim varies from message to message, as a `stddev` cannot, so `auto` keeps correcting it.')
        return source
    notes.append('That is far from its claim, so the noise that was learnt is now its `stddev`.')
    is_marked = variances >= UNUSED_VARIANCE
    stddev = np.where(is_marked | (variances == 0), source.stddev, np.sqrt(variances * factors))
    use = [axis for axis, used, marked in zip(AXES, source.used_axes, is_marked, strict=True) if used and not marked]
    return replace(source, covariance='model', stddev=tuple(rounded(one, 3) for one in stddev), use=' '.join(use))


def _claimed_variances(source: SourceConfig, stream: Stream, mode: str) -> Array | None:
    """What its messages claim, in the terms of `stddev`: for an odometry, for each metre driven or radian turned."""
    claims = stream.twist_variances if mode == 'twist' else stream.variances
    low, usual, high = np.percentile(np.nan_to_num(claims).clip(0, UNUSED_VARIANCE), [10, 50, 90], axis=0)
    if mode == 'accumulated' or (high > _STEADY_CLAIM * low).any():
        return None
    if not source.role.is_motion:
        return usual
    trace = stream.trace
    steps = (trace.poses[:-1].inverse() @ trace.poses[1:])[np.diff(trace.pieces) == 0]
    travel = float(np.sum(lengths(steps.translation) + lengths(steps.rotation.log())))
    per_step = usual * (stream.period**2 if mode == 'twist' else 1)
    return np.where(usual < UNUSED_VARIANCE, per_step * stream.count / travel, usual) if travel else None
