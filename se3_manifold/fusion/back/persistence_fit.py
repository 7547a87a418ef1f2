"""Finds whether a source's error persists, and if so how large it is and how long it lasts.

A smooth misfit between a source and the odometry may be the error of either. So two models are fitted, each with the
odometry's noise free: white noise, and white noise plus a Gauss-Markov error. The more probable one is taken.
"""

import os
from dataclasses import replace
from enum import IntEnum
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from se3_manifold.fusion.back.error_series import ErrorSeries, Evidence, evidence_of
from se3_manifold.fusion.back.factor_graph import FactorGraph
from se3_manifold.fusion.readings import NO_STAMP, SECOND
from se3_manifold.fusion.records import Observation
from se3_manifold.geometry.arrays import Array

DEBUG = os.environ.get('DBG')

_FEWEST, _MOST = 4, 3000  # Observations. Fewer show no scatter, and the latest so many bound the time.
# A fit is due once the observations span this much more time than at the last one, or after this long.
_GROWTH, _LONGEST_WAIT = 0.25, 120 * SECOND

_INSTANT, _LONGEST_MEAN, _FEWEST_MEANS, _MOST_STEPS = 1e-3, 2.0, 12, 200
# Log odds. An error is taken to persist once that is this much more probable, and as white again below the second.
_TO_PERSIST, _TO_BE_WHITE = 2.0, -2.0
_LONGEST_CORRELATION = 300.0  # Seconds. Residuals cannot tell a slower error from a constant one.
_LEAST_WHITE_SHARE = 1e-3  # It keeps the graph well conditioned, and costs little if the noise is less still.
_LOWEST_SCALE, _HIGHEST_SCALE = 0.01, 1e6  # As for white noise, in `learning.py`.
_ODOMETRY_JUMP = 1.5  # Log variance. The odometry's noise is set from the fit only if learning has it further off.

_ITERATIONS, _LONGEST_STEP, _SETTLED, _NUDGE = 15, 2.0, 0.05, 1e-4  # Of the search, in log likelihood and log variance.


class _Is(IntEnum):
    """The places of a model's parameters. All are logarithms, and the variances are factors on the claims."""

    SHIFTS = 0  # Of the odometry.
    TURNS = 1
    SECONDS = 2  # The correlation time.
    WHITE = 3  # The white part of the variance over the part that persists.
    TOTAL = 4
    HEIGHT = 5  # These two are factors on the total, for z and for the orientation.
    ORIENTATION = 6


class Fit(NamedTuple):
    """A source's noise, with the fields of `Noise`. The odometry is named if its noise must change too."""

    scales: Array
    share: float
    seconds: float
    odometry_scales: dict[str, Array]


class _Prior(NamedTuple):
    """Gaussian on each parameter, with other standard deviations below and above its mean. Zero holds it there."""

    mean: Array
    below: Array
    above: Array

    def stddevs(self, values: Array) -> Array:
        return np.where(values < self.mean, self.below, self.above)


def sources_by_sensor(graph: FactorGraph, names: list[str]) -> list[list[str]]:
    """Groups that share a fit. A camera may have a topic for each landmark, and each alone says too little."""
    groups: dict[object, list[str]] = {}
    for name in names:
        source = graph.config.sources[name]
        groups.setdefault(replace(source, topic='', child='') if source.role.is_relative else name, []).append(name)
    return list(groups.values())


def fit_persistence(graph: FactorGraph, sources: list[str]) -> Fit | None:
    """None if no fit is due, or if the error was white and still is."""
    noise, configured = graph.noise[sources[0]], graph.config.sources[sources[0]].correlation_time
    own = (one for one in reversed(graph.observations.values()) if one.source in sources and not one.is_closure)
    observations = list(islice((one for one in own if not one.via_alias and not one.is_set_aside), _MOST))
    if len(observations) < _FEWEST:
        return None
    now, span = observations[0].stamp, observations[0].stamp - observations[-1].stamp
    if noise.fitted_at != NO_STAMP and now - noise.fitted_at < min(_GROWTH * span, _LONGEST_WAIT):
        return None
    noise.fitted_at = now
    if (evidence := evidence_of(graph, observations)) is None:
        return None
    prior, is_claimed = _prior(graph, evidence, observations[0], configured), observations[0].has_own_covariance
    all_series = [evidence.series(_INSTANT, _MOST_STEPS)]
    if (
        len(
            (
                coarse := evidence.series(
                    np.clip(span / SECOND / _FEWEST_MEANS, _INSTANT, _LONGEST_MEAN), len(observations)
                )
            ).steps
        )
        < len(observations) / 2
    ):
        all_series.append(ErrorSeries(coarse.steps, coarse.start))
    fits = [_most_probable(series, prior, graph.space) for series in all_series]
    whites = [_most_probable(series, _as_white(prior), graph.space) for series in all_series]
    odds = max(fit[1] - white[1] for fit, white in zip(fits, whites))
    if DEBUG:
        for series, (values, a), (white, b) in zip(all_series, fits, whites):
            print(
                sources[0],
                f'{span / 1e9:6.1f} n={len(series.steps)} odds {a - b:7.1f}',
                np.exp(values).round(3),
                np.exp(white[[0, 1, 4]]).round(3),
                graph.noise[evidence.odometry].scales.round(2)[[0, 1, 5]],
            )
    values, white = fits[-1][0], whites[0][0]
    if configured or odds > (_TO_BE_WHITE if noise.persistent_share else _TO_PERSIST):
        return _as_fit(graph, evidence, values, fits[0][0], is_claimed, configured)
    if not noise.persistent_share:
        return None
    scales = _by_axis(white, graph.space).clip(1.0 if is_claimed else _LOWEST_SCALE, _HIGHEST_SCALE)
    return Fit(scales, 0.0, 0.0, _odometry_scales(graph, evidence.odometry, white))


def _prior(graph: FactorGraph, series: Evidence, latest: Observation, configured: float) -> _Prior:
    """What drivers are like. A claim is often too small and seldom far too large, and `stddev` is a mere guess."""
    noise, measured = graph.noise, series.claims.any(axis=0)
    of_odometry = (0.0, 0.0)
    if series.odometry in noise.learning:
        of_odometry = (2.0, 1.5) if noise.is_modelled[series.odometry] else (2.0, 2.0)
    has_height = not graph.planar and measured[2] and measured[:2].any()
    has_orientation = measured[graph.space :].any() and measured[: graph.space].any()
    rows = [
        (0.0, *of_odometry),
        (0.0, *of_odometry),
        (np.log(configured), 0.0, 0.0) if configured else (np.log(20.0), 1.2, 1.2),
        (-2.0, 2.5, 2.5),
        (0.0, 1.0 if latest.has_own_covariance else 2.5, 2.0),
        (0.0, float(has_height), float(has_height)),
        (0.0, float(has_orientation), float(has_orientation)),
    ]
    return _Prior(*np.array(rows).T)


def _as_white(prior: _Prior) -> _Prior:
    mean, below, above = (each.copy() for each in prior)
    mean[_Is.WHITE] = np.inf
    below[[_Is.WHITE, _Is.SECONDS]] = above[[_Is.WHITE, _Is.SECONDS]] = 0.0
    return _Prior(mean, below, above)


def _by_axis(values: Array, space: int) -> Array:
    relative = [0.0, 0.0, values[_Is.HEIGHT]][:space] + [values[_Is.ORIENTATION]] * (2 * space - 3)
    return np.exp(values[_Is.TOTAL] + np.array(relative))


def _most_probable(series: ErrorSeries, prior: _Prior, space: int) -> tuple[Array, float]:
    """The parameters, and the logarithm of the model's probability by Laplace's approximation."""
    free = np.flatnonzero(prior.above)

    def scores(values: Array) -> Array:
        factors, white_share = np.exp(values[: _Is.WHITE]), float(expit(values[_Is.WHITE]))
        return series.scores(factors[: _Is.SECONDS], factors[_Is.SECONDS], white_share, _by_axis(values, space))

    def with_prior(values: Array, of_steps: Array) -> float:
        sigmas = (values[free] - prior.mean[free]) / prior.stddevs(values)[free]
        return float(np.nan_to_num(of_steps.sum() - sigmas @ sigmas / 2, nan=-np.inf))

    values = prior.mean.copy()
    best = with_prior(values, of_steps := scores(values))
    for _ in range(_ITERATIONS):
        # The scatter of the steps' slopes stands for the curvature (Berndt, Hall, Hall and Hausman, 1974).
        slopes = np.array([scores(values + nudge) - of_steps for nudge in _NUDGE * np.eye(len(values))[free]]) / _NUDGE
        weights, centred = prior.stddevs(values)[free] ** -2, slopes - slopes.mean(axis=1, keepdims=True)
        curvature = centred @ centred.T + np.diag(weights)
        step = np.zeros(len(values))
        step[free] = np.linalg.solve(curvature, slopes.sum(axis=1) - weights * (values[free] - prior.mean[free]))
        step *= min(1.0, _LONGEST_STEP / (np.abs(step).max() + _NUDGE))
        gain = 0.0
        for length in (1.0, 0.3, 0.1):
            tried = scores(values + length * step)
            if (gain := with_prior(values + length * step, tried) - best) > 0:
                values, of_steps, best = values + length * step, tried, best + gain
                break
        if not gain > _SETTLED:
            break
    return values, best - (np.linalg.slogdet(curvature)[1] - np.log(weights).sum()) / 2


def _as_fit(
    graph: FactorGraph, series: Evidence, values: Array, fine: Array, is_claimed: bool, configured: float
) -> Fit:
    """The slow part of an error hides in the estimate, so what the fit leaves of the claim is taken to be that.

    The error then keeps the pace at which it was seen to change, and lasts longer. Where there is no claim, it grows
    only as far as the longest correlation time allows.
    """
    total, white_share, seconds = (
        np.exp(values[_Is.TOTAL]),
        float(expit(values[_Is.WHITE])),
        np.exp(values[_Is.SECONDS]),
    )
    white, persistent = (
        max(total * white_share, np.exp(fine[_Is.TOTAL]) * expit(fine[_Is.WHITE])),
        total * (1 - white_share),
    )
    grown = max(persistent, 1 - white)
    if not is_claimed:
        grown = min(grown, max(persistent * _LONGEST_CORRELATION / seconds, persistent))
    scales = _by_axis(values, graph.space) * (white + grown) / total
    return Fit(
        scales.clip(1.0 if is_claimed else _LOWEST_SCALE, _HIGHEST_SCALE),
        float(min(grown / (white + grown), 1 - _LEAST_WHITE_SHARE)),
        configured or float(min(seconds * grown / persistent, _LONGEST_CORRELATION)),
        _odometry_scales(graph, series.odometry, values),
    )


def _odometry_scales(graph: FactorGraph, odometry: str, values: Array) -> dict[str, Array]:
    """Learning takes small steps, and cannot undo having blamed the odometry. Several odometries check each other."""
    scales, found = graph.noise[odometry].scales[:6], np.repeat(np.exp(values[: _Is.SECONDS]), 3).clip(1.0)
    is_too_loose = np.log(scales / found).max() > _ODOMETRY_JUMP and len(graph.config.odometries) == 1
    return {odometry: np.minimum(scales, found)} if is_too_loose else {}
