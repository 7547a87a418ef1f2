"""The range of a plot's axis, and round numbers along it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

_STEPS = (1, 2, 2.5, 5, 10)  # Times a power of ten.
_ROUNDING = 1e-9  # Of a step. A tick that misses an end of the axis by no more is still drawn.
_LONGEST_LABEL = 6  # Characters, without the sign. For longer ones, the title takes an offset or a factor.


class Axis(NamedTuple):
    """It runs from `low` to `high`, and has a label for each tick."""

    title: str
    low: float
    high: float
    ticks: Sequence[float]
    labels: Sequence[str]


def round_step(span: float, most_steps: int) -> float:
    power = 10.0 ** math.floor(math.log10(span / most_steps))
    return next(step * power for step in _STEPS if step * power * (most_steps + _ROUNDING) >= span)


def numbered_axis(title: str, low: float, high: float, most_steps: int) -> Axis:
    step = round_step(high - low, most_steps)
    ticks = [k * step for k in range(math.ceil(low / step - _ROUNDING), math.floor(high / step + _ROUNDING) + 1)]
    values = ticks
    if _are_long(_labels(values, step)) and not low <= 0 <= high:  # Such as a map in UTM coordinates.
        values, title = [tick - ticks[0] for tick in ticks], f'{title}, from {_labels(ticks, step)[0]}'
    if _are_long(_labels(values, step)):
        exponent = math.floor(math.log10(step) + _ROUNDING)
        values, step, title = [value / 10**exponent for value in values], step / 10**exponent, f'{title} ×1e{exponent}'
    return Axis(title, low, high, ticks, _labels(values, step))


def _labels(values: list[float], step: float) -> list[str]:
    """With as many decimals as the step has."""
    digits, exponent = f'{step:.1e}'.split('e')
    decimals = max(digits.endswith('5') - int(exponent), 0)
    return [f'{value:,.{decimals}f}'.replace('-', '−') for value in values]


def _are_long(labels: list[str]) -> bool:
    return any(len(label.lstrip('−')) > _LONGEST_LABEL for label in labels)
