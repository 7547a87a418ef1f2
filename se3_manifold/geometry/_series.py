"""Coefficients of the exponential and its Jacobians, which cancel near zero if taken as printed."""

from math import factorial
from typing import Any

import numpy as np

from se3_manifold.geometry.arrays import Array

_SMALL, _TERMS = 1.0, 10  # Below 1 rad, ten terms are exact to rounding. Beyond it, little cancels.


def trig_series(order: int, angle: Array) -> Array:
    """Sum over k of (-angle^2)^k / (2k + order)!.

    Orders 1, 2 and 3 are sin(a)/a, (1 - cos a)/a^2 and (a - sin a)/a^3.
    """
    if angle.size == 1:  # A float is many times as fast as an array of one.
        one = angle.item()
        return np.full(angle.shape, _summed(order, one) if abs(one) < _SMALL else _closed_form(order, one))
    small = np.abs(angle) < _SMALL
    return np.where(
        small, _summed(order, np.where(small, angle, 0.0)), _closed_form(order, np.where(small, 1.0, angle))
    )


def _summed(order: int, angle: Any) -> Any:
    squared, series = angle * angle, 0.0
    for k in reversed(range(_TERMS)):
        series = 1 / factorial(2 * k + order) - squared * series
    return series


def _closed_form(order: int, angle: Any) -> Any:
    closed = np.sin(angle) / angle if order % 2 else np.cos(angle)
    for lower in range(order % 2, order, 2):
        closed = (1 / factorial(lower) - closed) / (angle * angle)
    return closed


def inverse_coefficient(angle: Array) -> Array:
    """(1 - (a/2) cot(a/2)) / a^2."""
    half = angle / 2
    return (trig_series(2, half) - trig_series(3, half)) / (4 * trig_series(1, half))
