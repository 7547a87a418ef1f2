"""Finds whether a source's error persists, and if so how large it is and how long it lasts.

A smooth misfit between a source and the odometry may be the error of either. So two models are fitted, each with the
odometry's noise free: white noise, and white noise plus a Gauss-Markov error. The more probable one is taken.

Real errors have many time scales, and the fastest would decide a fit to single messages. But the slow ones decide the
covariance. So a fast source is also fitted by its means over a few seconds, and those give the size.
"""

from enum import IntEnum
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np

from se3_manifold.fusion.back.error_series import ErrorSeries, Evidence, evidence_of
from se3_manifold.fusion.back.factor_graph import FactorGraph
from se3_manifold.fusion.back.posterior import Posterior, Prior, most_probable
from se3_manifold.fusion.back.turns import Work
from se3_manifold.fusion.readings import NO_STAMP, SECOND
from se3_manifold.fusion.records import Observation
from se3_manifold.geometry.arrays import Array

_FEWEST, _MOST = 4, 3000  # Observations. Fewer show no scatter, and the latest so many bound the time.
# A fit is due once the observations span this much more time than at the last one, or after this long.
_GROWTH, _LONGEST_WAIT = 0.15, 120 * SECOND
# From about 10 observations a second, it takes more growth. The first fits would otherwise take most of the CPU.
_FAST_RATE, _FAST_GROWTH = 9.7, 0.4
_MOST_SINGLES, _MOST_MEANS = 150, 300  # Steps of the two series. They bound the time.
_INSTANT, _LONGEST_MEAN = 1e-3, 6.0  # Seconds. A mean over the second leaves out the flicker of multipath.
_FEWEST_MEANS = 12  # A young series gets shorter means, so that there are so many.

_TO_PERSIST, _TO_GO_ON = 4.0, 0.5  # The log odds from which an error is taken to persist: at first, and from then on.
# A source that scatters so many times less than it claims may hide a slow error, and is taken to down to these odds.
# So is one that scatters so many times more, until there are so many observations to tell by.
_FAR_FROM_CLAIM, _TO_HIDE, _YOUNG = 4.0, -3.0, 40
# Between these factors a claim stops being a guide. The size then gets a margin of up to one standard deviation.
_NEARLY_RIGHT, _USELESS = 3.0, 9.0
_LONGEST_CORRELATION = 300.0  # Seconds. Residuals cannot tell a slower error from a constant one.
# A fix without a claim keeps this share of `stddev`'s variance. For GNSS that is 0.45 m, the best there is without RTK.
_LEAST_WITHOUT_CLAIM = 0.05
_LEAST_WHITE_SHARE = 1e-3  # It keeps the graph well conditioned, and costs little if the noise is less still.
_LOWEST_SCALE, _HIGHEST_SCALE = 0.01, 1e6  # As for white noise, in `learning.py`.
# The search starts from so many times the variance of the residuals, since the estimate takes up some.
_OVER_RESIDUALS = 2.0
# Beside an error that persists, the odometry is taken to be sound: it errs by at most so many m² and rad² for each
# metre, as a skid-steered robot on grass does, or by this factor on its claim.
_WORST_ODOMETRY, _LOOSEST_AT_LEAST = np.array([0.03, 0.01]), 4.0
_WORST_ODOMETRY_SIGMAS = 3.0  # The prior is wide enough to reach that error within so many standard deviations.
# An error that would be more times the claim is a wrong frame or clock, and must not be hidden.
_LARGEST_FACTOR = 1000.0
_AGAINST_UNSOUND = 8.0  # Log odds. An odometry that is worse is far rarer than a source that claims too little.
# The likelihood is flat where the odometry claims far too little, so a second search starts from this factor on that.
_LOOSE_ODOMETRY = 100.0
_CLEAR_SIGMAS = 2.0  # A white source loosens the odometry if that is too tight by so many standard deviations.
_TINY = 1e-12  # It stands for zero in a division.
_ALL_WHITE = 50.0  # The logarithm of a ratio that leaves no persistent part.


class _Is(IntEnum):
    """The places of a model's parameters. All are logarithms, and the variances are factors on the claims."""

    SHIFTS = 0  # Of the odometry.
    TURNS = 1
    SECONDS = 2  # The correlation time and distance.
    METRES = 3
    WHITE = 4  # The white part of the variance over the part that persists.
    TOTAL = 5
    HEIGHT = 6  # These two are factors on the total, for z and for the orientation.
    ORIENTATION = 7


class Fit(NamedTuple):
    """A source's noise, as in `Noise`."""

    scales: Array
    share: float = 0.0
    seconds: float = 0.0
    metres: float = 0.0


class Findings(NamedTuple):
    """What a source's series says of its own noise and of an odometry's. None leaves a noise as it is."""

    fit: Fit | None
    odometry: str
    odometry_scales: Array | None


def sources_by_sensor(graph: FactorGraph, names: list[str]) -> list[list[str]]:
    """Groups that share a fit. A camera may have a topic for each landmark, and each alone says too little."""
    groups: dict[object, list[str]] = {}
    for name in names:
        source = graph.config.sources[name]
        sensor = source.role, source.frame, source.use, source.covariance, source.stddev, source.correlation_time
        groups.setdefault(sensor if source.role.is_relative else name, []).append(name)
    return list(groups.values())


def fit_persistence(graph: FactorGraph, sources: list[str]) -> Work[Findings | None]:
    """None if no fit is due."""
    noise, configured = graph.noise[sources[0]], graph.config.sources[sources[0]].correlation_time
    own = (one for one in reversed(graph.observations_from(sources)) if not one.is_closure and not one.is_map_closure)
    observations = list(islice((one for one in own if not one.via_alias and not one.is_frozen), _MOST))
    # What was disputed says nothing of the usual error, unless the claims that opened the dispute were useless.
    is_discredited, is_young = noise.scales.max() > _FAR_FROM_CLAIM, len(observations) < _YOUNG
    heeds_disputes = not (is_discredited and is_young)
    observations = [one for one in observations if not (one.is_set_aside and heeds_disputes)]
    if len(observations) < _FEWEST:
        return None
    latest, span = observations[0], observations[0].stamp - observations[-1].stamp
    growth = _FAST_GROWTH if len(observations) * SECOND > _FAST_RATE * span else _GROWTH
    wait = min(growth * span, _LONGEST_WAIT)
    if noise.fitted_at != NO_STAMP and latest.stamp - noise.fitted_at < wait:
        return None
    noise.fitted_at = latest.stamp
    if (evidence := (yield from evidence_of(graph, observations, heeds_disputes))) is None:
        return None
    yield

    prior, all_series = _prior(graph, evidence, latest, configured), _series_of(evidence, span / SECOND)
    start = prior.mean.copy()  # With too little noise, the filter would take most steps for outliers.
    start[_Is.TOTAL] = np.log(max(_OVER_RESIDUALS * evidence.misfit, _LOWEST_SCALE))
    white = yield from _posteriors(all_series, _as_white(prior), start, graph.space)
    present, with_blame = graph.noise[evidence.odometry].scales[:6], start.copy()
    with_blame[_Is.TOTAL] = max(start[_Is.TOTAL], np.log(present.max()))  # The odometry may have been blamed for it.
    persistent = yield from _posteriors(all_series, prior, with_blame, graph.space)
    start[: _Is.SECONDS] = np.log(_LOOSE_ODOMETRY)
    [loose] = yield from _posteriors(all_series[-1:], _as_white(prior), start, graph.space)
    white[-1] = max(white[-1], loose, key=lambda one: one.log_evidence)
    odds = max(
        one.log_evidence
        - other.log_evidence
        + _AGAINST_UNSOUND * bool((other.values > prior.highest)[: _Is.SECONDS].any())
        for one, other in zip(persistent, white, strict=True)
    )
    scatter = np.exp(white[0].values[_Is.TOTAL])
    may_hide = scatter < 1 / _FAR_FROM_CLAIM or (scatter > _FAR_FROM_CLAIM and is_young)
    needed = _TO_HIDE if may_hide else _TO_GO_ON if noise.persistent_share or is_discredited else _TO_PERSIST
    if configured or (odds > needed and persistent[-1].values[_Is.TOTAL] < prior.highest[_Is.TOTAL]):
        fit = _sized(persistent[0], persistent[-1], latest, graph.space, _most_for(evidence, latest))
        # Agreeing with fixes that may come from this very odometry, as AMCL's do, does not tighten it.
        lowest = np.minimum(present, 1.0) if latest.role.may_use_odometry else _LOWEST_SCALE
        scales = np.maximum(_of_odometry(persistent[-1].values), lowest)
        return Findings(fit._replace(seconds=configured or fit.seconds), evidence.odometry, scales)
    is_too_tight = _of_odometry(white[-1].values - _CLEAR_SIGMAS * np.sqrt(white[-1].variances)) > present
    return Findings(
        Fit(_bounded(_by_axis(white[0].values, graph.space), latest)) if noise.persistent_share else None,
        evidence.odometry,
        np.maximum(_of_odometry(white[-1].values), present) if is_too_tight.any() else None,
    )


def _series_of(evidence: Evidence, seconds: float) -> list[ErrorSeries]:
    """That of single observations, and that of means if it is much coarser."""
    interval = min(max(seconds / _FEWEST_MEANS, _INSTANT), _LONGEST_MEAN)
    singles, means = evidence.series(_INSTANT, _MOST_SINGLES), evidence.series(interval, _MOST_MEANS)
    count = len(evidence.runs)
    return [singles] if count <= _MOST_SINGLES and 2 * len(means.steps) > count else [singles, means]


def _prior(graph: FactorGraph, evidence: Evidence, latest: Observation, configured: float) -> Prior:
    """What drivers are like. A claim is often too small and seldom far too large, and `stddev` is a mere guess."""
    noise, measured = graph.noise, evidence.claims.max(axis=0) > 0
    loosest = np.log(np.maximum(_WORST_ODOMETRY / (evidence.variances_per_metre + _TINY), _LOOSEST_AT_LEAST))
    of_odometry = [(0.0, 0.0, 0.0)] * 2
    if evidence.odometry in noise.learning:  # The finer its claim, the further that may be from the truth.
        least = 1.5 if noise.is_modelled[evidence.odometry] else 2.0
        of_odometry = [(0.0, 2.0, max(least, room / _WORST_ODOMETRY_SIGMAS)) for room in loosest]
    has_height = not graph.planar and measured[2] and measured[:2].any()
    has_orientation = measured[graph.space :].any() and measured[: graph.space].any()
    rows = [  # In the order of `_Is`: the mean, and the standard deviations below and above it.
        *of_odometry,
        (np.log(configured), 0.0, 0.0) if configured else (np.log(20.0), 1.2, 1.2),
        (np.log(2.0), 1.2 * latest.is_sighting, 1.2 * latest.is_sighting),
        (-2.0, 2.5, 2.5),
        (0.0, 1.0 if latest.has_own_covariance else 2.0, 2.0),
        (0.0, float(has_height), float(has_height)),
        (0.0, float(has_orientation), float(has_orientation)),
    ]
    highest = np.append(loosest, np.full(len(_Is) - len(loosest), np.inf))
    highest[_Is.TOTAL] = np.log(_LARGEST_FACTOR)
    mean, below, above = np.array(rows).T
    return Prior(mean, below, above, highest)


def _as_white(prior: Prior) -> Prior:
    is_free = ~np.isin(range(len(_Is)), [_Is.WHITE, _Is.SECONDS, _Is.METRES])
    mean = np.where(np.arange(len(_Is)) == _Is.WHITE, _ALL_WHITE, prior.mean)
    return Prior(mean, prior.below * is_free, prior.above * is_free, np.full(len(_Is), np.inf))


def _posteriors(all_series: list[ErrorSeries], prior: Prior, start: Array, space: int) -> Work[list[Posterior]]:
    def scores(series: ErrorSeries, values: Array) -> Array:
        model = np.concatenate([np.exp(values[: _Is.WHITE]), [_white_share(values)], _by_axis(values, space)])
        return series.scores(model)

    posteriors = []
    for series in all_series:
        posteriors.append(most_probable(partial(scores, series), prior, start))
        yield
    return posteriors


def _white_share(values: Array) -> float:
    return float(1 / (1 + np.exp(-values[_Is.WHITE])))


def _by_axis(values: Array, space: int) -> Array:
    relative = [0.0, 0.0, values[_Is.HEIGHT]][:space] + [values[_Is.ORIENTATION]] * (2 * space - 3)
    return np.exp(values[_Is.TOTAL] + np.array(relative))


def _sized(of_singles: Posterior, of_means: Posterior, latest: Observation, space: int, most: float) -> Fit:
    """The slow part of an error hides in the estimate. So the error is given a margin, and at least what is left
    of the claim. It keeps the pace at which it was seen to change, and so lasts longer.
    """
    values = of_means.values
    total, seconds, metres = np.exp(values[[_Is.TOTAL, _Is.SECONDS, _Is.METRES]])
    white = max(np.exp(one[_Is.TOTAL]) * _white_share(one) for one in (of_singles.values, values))
    found = total * (1 - _white_share(values))
    least = 1.0 if latest.has_own_covariance or latest.is_sighting else _LEAST_WITHOUT_CLAIM
    doubt = np.interp(np.log(total), np.log([_NEARLY_RIGHT, _USELESS]), [0, 1])
    growth = max(np.exp(doubt * np.sqrt(of_means.variances[_Is.TOTAL])), (least - white) / found)
    growth = min(growth, max(most - white, white) / found)
    return Fit(
        _bounded(_by_axis(values, space) * (white + growth * found) / total, latest),
        float(min(growth * found / (white + growth * found), 1 - _LEAST_WHITE_SHARE)),
        float(min(growth * seconds, _LONGEST_CORRELATION)),
        float(growth * metres * latest.is_sighting),
    )


def _most_for(evidence: Evidence, latest: Observation) -> float:
    """The largest factor on the claims. In a landmark's own run the odometry's drift passes for its error, but its
    residuals show the truth, since it is checked by other landmarks and other visits.
    """
    return max(evidence.misfit, 1.0) if latest.is_sighting else np.inf


def _bounded(scales: Array, latest: Observation) -> Array:
    return scales.clip(1.0 if latest.has_own_covariance else _LOWEST_SCALE, _HIGHEST_SCALE)


def _of_odometry(values: Array) -> Array:
    return np.repeat(np.exp(values[: _Is.SECONDS]), 3)
