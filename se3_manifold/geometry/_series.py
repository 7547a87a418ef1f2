"""Coefficients of the exponential and its Jacobians, which cancel near zero if taken as printed."""

from math import factorial

import numpy as np

from se3_manifold.geometry.arrays import Array


def trig_series(order: int, angle: Array) -> Array:
    """Sum over k of (-angle^2)^k / (2k + order)!.

    Orders 1, 2 and 3 are sin(a)/a, (1 - cos a)/a^2 and (a - sin a)/a^3.
    """
    small = np.abs(angle) < 1  # Ten terms are exact to rounding there, and beyond it little cancels.
    squared = np.where(small, angle, 0.0) ** 2
    series = np.zeros_like(squared)
    for k in reversed(range(10)):
        series = 1 / factorial(2 * k + order) - squared * series
    large = np.where(small, 1.0, angle)
    closed = np.sin(large) / large if order % 2 else np.cos(large)
    for lower in range(order % 2, order, 2):
        closed = (1 / factorial(lower) - closed) / large**2
    return np.where(small, series, closed)


def inverse_coefficient(angle: Array) -> Array:
    """(1 - (a/2) cot(a/2)) / a^2."""
    half = angle / 2
    return (trig_series(2, half) - trig_series(3, half)) / (4 * trig_series(1, half))
