"""Finds the noise's order of magnitude, before there is anything to learn from.

A gate that is far too tight locks the truth out, and one far too loose lets lies in. So the first
observations are gated at several scales, and each outcome is scored against calling them all false.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from se3_manifold.fusion.model import Model
from se3_manifold.fusion.outliers import Hypothesis, Judge, Trial
from se3_manifold.fusion.readings import SECOND
from se3_manifold.fusion.records import Observation
from se3_manifold.geometry.arrays import Array

_ODOMETRY_SCALES = (1e-3, 1e-2, 0.1, 1.0, 10.0, 1e2, 1e3)
_FIX_SCALES = (1.0, 10.0, 100.0)
_YOUNG = 40  # Until this many observations are in use, the noise may be off by orders of magnitude.
_RUN_SPAN = 5 * SECOND
# In log likelihood, for each decade. Too tight a gate can be mended later, but too loose a one wrecks the map.
_TO_TIGHTEN, _TO_LOOSEN = 1.0, 4.0


def search_scales(
    model: Model, judge: Judge, scale_odometry: bool, scalable: list[str], vouched: Sequence[Observation]
) -> tuple[float, dict[str, float]] | None:
    """If other verdicts are more likely, adopts them, and returns the odometry's and the other sources' factors.

    The `vouched` agree with each other for longer than false ones do.
    """
    used, rejected = judge.latest(True, _YOUNG), judge.latest(False, 200)
    voters = [*(one for one in _independent(used + rejected) if one not in vouched), *vouched]
    candidates = [one for one in voters if one.used][-24:] + [one for one in voters if not one.used][-30:]
    candidates.sort(key=lambda one: one.serial)
    if len(used) >= _YOUNG or len(candidates) < 2 or (model.thinned and not rejected):
        return None
    # A false closure bends the map too far to be taken out again to first order, so all are taken out.
    was_used, closures = np.array([one.used for one in candidates]), [one for one in used if one.since >= 0]
    variables = [vertex.variable for vertex in model.vertices.values()]
    poses = model.solver.poses(variables)
    for closure in closures:
        model.set_used(closure, False)
    if closures:
        model.optimize(initialize=True)
    trial = Trial(model, candidates, lenient=False)
    best = _best(trial, was_used, scale_odometry, np.array([one.source in scalable for one in candidates]))
    if best is not None:
        judge.adopt(trial, best)
        return best.odometry_scale, {one.source: best.fix_scale for one in candidates if one.source in scalable}
    if closures:
        model.solver.set_poses(variables, poses)
        for closure in closures:
            model.set_used(closure, True)
        model.converge()
    return None


def _independent(observations: list[Observation]) -> list[Observation]:
    """False closures come in short runs that agree, so each run gets one vote."""
    chosen: list[Observation] = []
    for one in observations:
        if one.since < 0 or all(
            max(abs(one.since - other.since), abs(one.stamp - other.stamp)) >= _RUN_SPAN for other in chosen
        ):
            chosen.append(one)
    return chosen


def _best(trial: Trial, was_used: Array, scale_odometry: bool, scalable: Array) -> Hypothesis | None:
    count = len(was_used)
    seeds = sorted({0, 1, count // 4, count // 2, 3 * count // 4, count - 1})
    scales = itertools.product(
        _ODOMETRY_SCALES if scale_odometry else (1.0,), _FIX_SCALES if scalable.any() else (1.0,)
    )

    def merit(outcome: Hypothesis) -> float:
        decades = np.log10(outcome.odometry_scale)
        return outcome.score - max(_TO_LOOSEN * decades, -_TO_TIGHTEN * decades) - 3 * np.log10(outcome.fix_scale)

    best = max((trial.best(seeds, odometry, fix, scalable) for odometry, fix in scales), key=merit)
    if np.array_equal(best.used, was_used) or merit(best) < max(trial.score(was_used), trial.all_false) + 1:
        return None
    return best
