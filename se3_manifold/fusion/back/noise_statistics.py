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
