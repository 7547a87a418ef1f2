"""Covariances as messages send them, and as the graph needs them."""

import math

import numpy as np

from se3_manifold.fusion.readings import PLANAR_AXES
from se3_manifold.geometry import pose_ops
from se3_manifold.geometry.arrays import Array, as_correlation, clipped

# The variances that say "nothing is known": a kilometre, in m², and about a half turn, in rad².
UNKNOWN_POSITION, UNKNOWN_HEADING = 1e6, 10.0

_LARGEST_ENTRY = 1e12  # Beyond it an entry is a driver's mark or garbage, and mending would keep no digits.
_ROUNDED_ZERO = -1e-9  # A variance down to this is zero with a rounding error. A lower one is a fault.
_GARBAGE_CORRELATION = 10.0  # A correlation this far beyond 1 means that only the diagonal was filled in properly.
_ROUNDED_CORRELATION = 1e-5  # Mending that changes no correlation by more has only undone float32 rounding.
# Clipping alone would leave a direction exact, so the correlations are also shrunk by a tenth.
_KEPT_SHARE, _DIAGONAL_SHARE = 0.9, 0.1
# A pivot below this share of its diagonal entry, or too small to divide by, is rounding error.
_RELATIVE_PIVOT, _SMALLEST_PIVOT = 1e-10, 1e-30


def unlocalised_variance(planar: bool) -> Array:
    """By ROS axis: what is added to the output while the robot waits for its first fix."""
    variance = np.repeat([UNKNOWN_POSITION, UNKNOWN_HEADING], 3)
    return variance * np.isin(range(6), PLANAR_AXES) if planar else variance


def mended_covariance(matrix: Array) -> Array | None:
    """The matrix itself if it is a covariance up to rounding, a mended one if it nearly is, and otherwise None."""
    if pose_ops.are_semidefinite(matrix[None])[0]:
        return matrix
    if not np.abs(matrix).max() < _LARGEST_ENTRY or matrix.diagonal().min() < _ROUNDED_ZERO:
        return None
    correlation, unit = as_correlation(matrix)
    if np.abs(correlation).max() > _GARBAGE_CORRELATION:
        return np.diag(matrix.diagonal().clip(0))
    mended = clipped(correlation)
    if np.abs(mended - correlation).max() < _ROUNDED_CORRELATION:
        matrix[:] = mended * unit
        return matrix
    return (_KEPT_SHARE * mended + _DIAGONAL_SHARE * np.diag(mended.diagonal())) * unit


def whitener_of(information: Array, negligible: float = 0.0) -> Array:
    """Lower-triangular rows W with W^T W = information. A row is zero where the information is `negligible`."""
    rest, rows = information.copy(), np.zeros_like(information)
    for k in reversed(range(len(rest))):
        if rest[k, k] > _RELATIVE_PIVOT * information[k, k] + negligible + _SMALLEST_PIVOT:
            rows[k, : k + 1] = rest[k, : k + 1] / math.sqrt(rest[k, k])
            rest -= np.outer(rows[k], rows[k])
    return rows
