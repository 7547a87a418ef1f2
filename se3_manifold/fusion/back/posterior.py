"""The most probable values of a few parameters, from the log likelihoods of a series' steps."""

import math
import sys
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from se3_manifold.geometry.arrays import Array

_ITERATIONS, _SETTLED = 15, 0.05  # The search ends once a step gains less log likelihood than the second.
_LONGEST_STEP, _NUDGE = 2.0, 1e-4  # In a parameter, which is a logarithm. The second is for finite differences.
_SHORTER, _LONGER = (0.3, 0.1), (2.0, 4.0)  # Shares of a step that are tried if it loses, and if it gains.


class Prior(NamedTuple):
    """Gaussian on each parameter, with other standard deviations below and above its mean. Zero holds it there."""

    mean: Array
    below: Array
    above: Array
    highest: Array

    def stddevs(self, values: Array) -> Array:
        return np.where(values < self.mean, self.below, self.above)


class Posterior(NamedTuple):
    """By Laplace's approximation."""

    values: Array
    variances: Array
    log_evidence: float  # The logarithm of the model's probability, up to a constant of the series.


def most_probable(scores: Callable[[Array], Array], prior: Prior, start: Array) -> Posterior:
    """`scores` gives each step's log likelihood.

    The scatter of the steps' slopes stands for the curvature (Berndt, Hall, Hall and Hausman, 1974).
    """
    free = np.flatnonzero(prior.above)

    def tried(values: Array) -> tuple[float, Array, Array]:
        values = np.minimum(values, prior.highest)
        of_steps, sigmas = scores(values), (values - prior.mean)[free] / prior.stddevs(values)[free]
        score = float(of_steps.sum() - sigmas @ sigmas / 2)
        # The worst score is finite, so that two of them can be subtracted.
        return score if math.isfinite(score) else -sys.float_info.max, values, of_steps

    best, values, of_steps = tried(np.where(prior.above > 0, start, prior.mean))
    for _ in range(_ITERATIONS):
        slopes = np.array([scores(values + nudge) - of_steps for nudge in _NUDGE * np.eye(len(values))[free]]) / _NUDGE
        slopes, weights = np.where(np.isfinite(slopes), slopes, 0.0), prior.stddevs(values)[free] ** -2
        centred, step = slopes - slopes.mean(axis=1, keepdims=True), np.zeros(len(values))
        curvature = centred @ centred.T + np.diag(weights)
        gradient = slopes.sum(axis=1) - weights * (values - prior.mean)[free]
        moves = (values < prior.highest)[free] | (gradient < 0)
        step[free[moves]] = np.linalg.solve(curvature[np.ix_(moves, moves)], gradient[moves])
        step *= min(1.0, _LONGEST_STEP / (np.abs(step).max() + _NUDGE))
        options = [(best, values, of_steps), tried(values + step)]
        options += [tried(values + share * step) for share in (_LONGER if options[1][0] > best else _SHORTER)]
        before, (best, values, of_steps) = best, max(options, key=lambda option: option[0])
        if not best - before > _SETTLED:
            break
    variances = np.zeros(len(values))
    variances[free] = np.linalg.inv(curvature).diagonal()
    return Posterior(values, variances, best - (np.linalg.slogdet(curvature)[1] - np.log(weights).sum()) / 2)
