"""Finds the noise's order of magnitude, before there is anything to learn from.

A gate that is far too tight locks the truth out, and one far too loose lets lies in. So the first
observations are gated at several scales, and each outcome is scored against calling them all false.
"""

import itertools
from typing import NamedTuple

import numpy as np

from se3_manifold.fusion.back.factor_graph import FactorGraph
from se3_manifold.fusion.back.outliers import Judge
from se3_manifold.fusion.back.trial import Hypothesis, Trial
from se3_manifold.fusion.readings import SECOND
from se3_manifold.fusion.records import Observation
from se3_manifold.geometry.arrays import Array

# The variance factors that are tried. Learning can close the rest of a decade, and never tightens an observation.
_ODOMETRY_SCALES = (1e-3, 1e-2, 0.1, 1.0, 10.0, 1e2, 1e3)
_OBSERVATION_SCALES = (1.0, 10.0, 100.0)
_YOUNG = 40  # Until this many observations are in use, the noise may be off by orders of magnitude.
_REJECTED_CONSIDERED = 200  # Enough to hold some true ones when nine in ten are false.
_USED_TRIED, _REJECTED_TRIED = 24, 30  # A trial's time grows with the cube of its size, so only the latest take part.
_RUN_SPAN = 5 * SECOND  # Closures whose ends are both this close are one run.
# What a decade of change costs, in log likelihood. Too tight a gate can be mended later, but too loose a one
# wrecks the map.
_TO_TIGHTEN, _TO_LOOSEN, _TO_LOOSEN_OBSERVATIONS = 1.0, 4.0, 3.0
_MARGIN = 1.0  # Log likelihood. For a smaller gain, the verdicts stand.


class Scales(NamedTuple):
    """Factors on the variance: one for all odometries that are being learnt, and one for each other source."""

    odometry: float
    others: dict[str, float]


def search_scales(graph: FactorGraph, judge: Judge, scale_odometry: bool, scalable: list[str]) -> Scales | None:
    """If other verdicts are more likely under other noise, adopts them and returns that noise.

    `scalable` names the sources of observations whose noise may change.
    """
    used, rejected = judge.latest(True, _YOUNG), judge.latest(False, _REJECTED_CONSIDERED)
    candidates = _candidates(used + rejected)
    if len(used) >= _YOUNG or len(candidates) < 2 or (graph.thinned and not rejected):
        return None
    # A false closure bends the map too far to be taken out again to first order, so all are really taken out.
    was_used, closures = np.array([one.used for one in candidates]), [one for one in used if one.is_closure]
    keys = graph.vertices()
    poses = graph.poses(keys)
    for closure in closures:
        graph.set_used(closure, False)
    if closures:
        graph.optimize(initialize=True)
    trial = Trial(graph, candidates, lenient=False)
    # A trial takes an error that persists for the odometry's, so its good fit is no reason to tighten that.
    lowest = 1.0 if any(map(graph.noise.has_state, candidates)) else 0.0
    of_odometry = [scale for scale in _ODOMETRY_SCALES if scale >= lowest] if scale_odometry else [1.0]
    best = _best(trial, was_used, of_odometry, np.array([one.source in scalable for one in candidates]))
    if best is not None:
        judge.adopt(trial, best)
        others = {one.source: best.observation_scale for one in candidates if one.source in scalable}
        return Scales(best.odometry_scale, others)
    if closures:
        graph.set_poses(keys, poses)
        for closure in closures:
            graph.set_used(closure, True)
        graph.converge()
    return None


def independent(observations: list[Observation]) -> list[Observation]:
    """One closure of each burst, and all other observations. False closures come in short runs that agree."""
    kept: list[Observation] = []
    for one in observations:
        if not any(_in_one_run(one, other) for other in kept):
            kept.append(one)
    return kept


def _candidates(observations: list[Observation]) -> list[Observation]:
    """Those that vote, oldest first."""
    voters = independent(observations)
    used, rejected = [one for one in voters if one.used], [one for one in voters if not one.used]
    return sorted(used[-_USED_TRIED:] + rejected[-_REJECTED_TRIED:], key=lambda one: one.serial)


def _in_one_run(one: Observation, other: Observation) -> bool:
    if one.since is None or other.since is None:
        return False
    return max(abs(one.since - other.since), abs(one.stamp - other.stamp)) < _RUN_SPAN


def _best(trial: Trial, was_used: Array, of_odometry: list[float], scalable: Array) -> Hypothesis | None:
    """The most likely hypothesis, if it has other verdicts and is clearly better than the present ones."""
    count = len(was_used)
    seeds = sorted({0, 1, count // 4, count // 2, 3 * count // 4, count - 1})  # Spread out, as any may be false.
    scales = itertools.product(of_odometry, _OBSERVATION_SCALES if scalable.any() else (1.0,))
    best = max((trial.best(seeds, odometry, others, scalable) for odometry, others in scales), key=_merit)
    if np.array_equal(best.used, was_used):
        return None
    return None if _merit(best) < max(trial.score(was_used), trial.score_if_all_false) + _MARGIN else best


def _merit(hypothesis: Hypothesis) -> float:
    """Its log likelihood, less the cost of the change in noise that it needs."""
    decades = np.log10(hypothesis.odometry_scale)
    score = hypothesis.score - max(_TO_LOOSEN * decades, -_TO_TIGHTEN * decades)
    return score - _TO_LOOSEN_OBSERVATIONS * np.log10(hypothesis.observation_scale)
