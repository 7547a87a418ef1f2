"""The estimators behind `covariance: auto`. They see only residuals, never the graph.

`squares` is an axis's sum of squared whitened residuals, and `redundancy` is the degrees of freedom that
the graph leaves it. The two are equal, on average, when the noise is right.
"""

import numpy as np

from se3_manifold.geometry.arrays import Array

# The prior on log variances. Drivers are wrong by up to a few hundred times on all axes together, and by a
# few times on one axis against another.
_SHARED_STDDEV, _AXIS_STDDEV = 3.0, 1.0
_NEWTON_STEPS, _NEWTON_TOLERANCE = 20, 1e-3  # The problem is convex and small, so it ends well within these.
_LONGEST_STEP = 1.0  # In log variance. A longer Newton step on an exponential overshoots.
_LARGEST_CHANGE = 3.0  # In log variance. After more than that, the residuals must be computed again.

_PSEUDO_COUNT = 0.1  # Added to both sums, so that an axis without data contradicts nothing.
# Chi-square with one degree of freedom: about 99% for all axes together, and 99.8% for each of the several.
_CONTRADICTED_TOGETHER, _CONTRADICTED_ALONE = 7, 10

_ENOUGH_RESIDUALS = 30  # With fewer, their own variance is too uncertain to compare with.
# Residuals are smooth if successive ones differ by under this share of their variance, less so many standard errors.
_SMOOTH_SHARE, _SMOOTH_SIGMAS = 0.8, 2
_FAR_BELOW_CLAIM = 0.25  # Fixes that scatter by under this share of their claimed variance hide a slow error,
_ABSORBING_VARIANCE = 0.15  # if the estimate is loose enough to have absorbed it. This is a share of the claim too.
_LONGEST_LAG, _RESIDUALS_PER_LAG = 50, 4  # The variogram is read at short lags, where many pairs support it.
_RISEN_SHARE = 0.5  # Its slope is taken up to where it reaches this share of the residuals' variance.
_SILL_MARGIN = 1.2  # The error's whole variance is at least this times what the residuals show of it.
_LONGEST_CORRELATION = 300  # Seconds. Residuals cannot tell a slower error from a constant one.


def is_contradicted(squares: Array, redundancy: Array) -> bool:
    """A likelihood-ratio test of the present noise, on all axes together and on each."""
    squares = np.append(squares, squares.sum()) + _PSEUDO_COUNT
    redundancy = np.append(redundancy, redundancy.sum()) + _PSEUDO_COUNT
    statistics = squares - redundancy - redundancy * np.log(squares / redundancy)
    return bool(statistics[-1] > _CONTRADICTED_TOGETHER or statistics.max() > _CONTRADICTED_ALONE)


def most_likely_scales(scales: Array, squares: Array, redundancy: Array) -> Array:
    """Minimises sum(redundancy x + squares exp(-x)) / 2 over the change x in log variance, plus the prior."""
    prior = np.linalg.inv(_AXIS_STDDEV**2 * np.eye(len(scales)) + _SHARED_STDDEV**2)
    change = np.zeros(len(scales))
    for _ in range(_NEWTON_STEPS):
        curvature = squares * np.exp(-change) / 2
        slope = redundancy / 2 - curvature + prior @ (np.log(scales) + change)
        step = np.linalg.solve(prior + np.diag(curvature), slope).clip(-_LONGEST_STEP, _LONGEST_STEP)
        change -= step
        if np.abs(step).max() < _NEWTON_TOLERANCE:
            break
    return scales * np.exp(change.clip(-_LARGEST_CHANGE, _LARGEST_CHANGE))


def correlation_time(residuals: Array, estimate_variance: float, interval: float) -> float:
    """Seconds for which an error persists, or 0. It takes whitened residuals that are `interval` seconds apart.

    The fit absorbs the slow part of the error, so the residuals' own variance says little. What they
    do show is how fast the error changes, which is set against the variance that the fix claims.
    """
    count, variance = len(residuals), float(np.mean(residuals**2))

    def variogram(lag: int) -> float:
        return float(np.mean((residuals[lag:] - residuals[:-lag]) ** 2)) / 2

    white, enough = variogram(1), count >= _ENOUGH_RESIDUALS
    is_smooth = enough and white < variance * (_SMOOTH_SHARE - _SMOOTH_SIGMAS / np.sqrt(residuals.size))
    hides_slow_error = white < _FAR_BELOW_CLAIM and (not enough or estimate_variance > _ABSORBING_VARIANCE)
    if not is_smooth and not hides_slow_error:
        return 0.0
    lag = 2
    while lag < min(count // _RESIDUALS_PER_LAG, _LONGEST_LAG) and variogram(lag) < _RISEN_SHARE * variance:
        lag += 1
    sill = max(1.0, _SILL_MARGIN * variance, _SILL_MARGIN * variogram(lag))
    rate = np.log((sill - white) / (sill - variogram(lag))) / ((lag - 1) * interval)
    return float((sill - white) / sill / max(rate, 1 / _LONGEST_CORRELATION))
