"""What a witness's latest innovations show: an offset, a ramp, or a return. They see only numbers, never the graph."""

import math
from typing import NamedTuple

import numpy as np

from se3_manifold.fusion.back.trial import GATE
from se3_manifold.geometry.arrays import Array

DECISIVE = 14.0  # A difference in chi-square of this much is odds of a thousand to one.
LEAST_PERSISTENT = 0.1  # At least this share of a claimed variance is taken not to average out.
_CLIP = 4.0  # Standard deviations. No single innovation counts for more, so that a spike is no offset.
_FEWEST_FOR_ONSET = 10  # With fewer, nothing is known of how much of their error persists.
_LEVEL_FROM = 5  # The level of a disagreement is the median of so many, which ignores two spikes.
# A disagreement that was too small to be seen ending is over once so many are within this share of the gate.
_LONGEST_RETURN, _FADED_SHARE = 8, 0.25
_STEP_MARGIN = 4.0  # Times the median change from one innovation to the next, which noise does not reach.
# The ramps that are tried, in seconds: how long before the first rejection each began, and how long it rose.
_RAMP_LEADS, _RAMP_LENGTHS = np.geomspace(0.05, 30, 20), np.geomspace(0.5, 60, 14)
_LEAST_GROWTH = 1.5  # A ramp has grown by this factor within the innovations. Less is a step with some drift.
_SMOOTH_SHARE = 1 / 3  # A rise is smooth if no more than this share of it came at once.


class Innovations(NamedTuple):
    """A row for each observation, oldest first, and a column for each axis."""

    seconds: Array
    errors: Array  # Metres and radians.
    weights: Array  # The inverse of each error's expected variance, or zero where it was not measured.

    @property
    def whitened(self) -> Array:
        return (self.errors * np.sqrt(self.weights)).clip(-_CLIP, _CLIP)

    @property
    def gate(self) -> float:
        return float(GATE[np.count_nonzero(self.weights[-1])])


class Ramp(NamedTuple):
    """A disagreement that grew from nothing."""

    start: float  # Seconds, as in Innovations.
    speed: float  # m/s.
    turn_rate: float  # rad/s.


def _levels(innovations: Innovations) -> Array:
    """For each count, the chi-square of the mean of the latest so many.

    Only the share of the noise that shows as scatter from one to the next averages out.
    """
    whitened, measured = innovations.whitened, int(np.count_nonzero(innovations.weights[1:]))
    scatter = float(np.sum(np.diff(whitened, axis=0) ** 2) / (2 * max(measured, 1)))
    persistent = max(1 - scatter * (1 - 1 / math.sqrt(len(whitened))), LEAST_PERSISTENT)
    counts = np.arange(1, len(whitened) + 1)
    means = np.cumsum(whitened[::-1], axis=0) / counts[:, None]
    return np.sum(means**2, axis=1) / (max(scatter, 1 - persistent) / counts + persistent)


def offset_count(innovations: Innovations) -> int:
    """How many of the latest share an offset that fails the gate, although each may pass it alone. Usually none."""
    if len(innovations.seconds) < _FEWEST_FOR_ONSET:
        return 0
    if _levels(innovations)[1:].max() < innovations.gate:
        return 0
    sums = np.cumsum(innovations.whitened[::-1], axis=0)
    return max(int(np.argmax(np.sum(sums**2, axis=1) / np.arange(1, len(sums) + 1))) + 1, 2)


def is_step(innovations: Innovations, space: int, fastest: float) -> bool:
    """Whether the latest has left the one before faster than a slip can, and by far more than they usually differ."""
    changes = np.linalg.norm(np.diff(innovations.errors[:, :space], axis=0), axis=1)
    if len(changes) < _LEVEL_FROM:
        return False
    return bool(changes[-1] > fastest * np.diff(innovations.seconds)[-1] + _STEP_MARGIN * np.median(changes))


def returned_count(innovations: Innovations, disputed: int, began_with_step: bool) -> int:
    """How many of the latest `disputed` agree with the estimate again, and clearly not with those before them.

    The estimate may have drifted meanwhile, so stepping back by the first step counts as agreeing too.
    """
    _, errors, weights = innovations
    disputed = min(disputed, len(errors))
    step = np.median(errors[-disputed:][:_LEVEL_FROM], axis=0) * began_with_step
    levels, gains = _levels(innovations), [DECISIVE]
    for count in range(1, min(disputed - 1, _LONGEST_RETURN) + 1):
        latest = errors[-count:]
        change = latest - np.median(errors[-disputed:-count][-_LEVEL_FROM:], axis=0)
        to_estimate = np.sum(weights[-count:] * (change**2 - latest**2))
        stepping_back = np.sum(weights[-disputed] * (change**2 - (change + step) ** 2))
        gains.append(max(to_estimate, stepping_back) if levels[count - 1] < innovations.gate else 0.0)
    if (count := int(np.argmax(gains))) or (began_with_step and step**2 @ weights[-1] < innovations.gate):
        return count  # If the step is lost in the estimate's drift, fading away proves nothing.
    has_faded = disputed > _LONGEST_RETURN and levels[_LONGEST_RETURN - 1] < _FADED_SHARE * innovations.gate
    return _LONGEST_RETURN if has_faded else 0


def agree_with_each_other(innovations: Innovations) -> bool:
    """Whether they share most of their error, which scatter would not."""
    _, errors, weights = innovations
    changes, sizes = np.diff(errors, axis=0) ** 2 @ weights[-1], errors**2 @ weights[-1]
    return len(errors) > 1 and bool(np.median(changes) < np.median(sizes))


def ramp_in(innovations: Innovations, disputed: int, space: int, fastest: float) -> Ramp | None:
    """The ramp of at most `fastest` m/s by which the disagreement grew, if it clearly did not come as a step."""
    return _fitted_ramp(innovations, disputed, space, fastest) or _smooth_rise(innovations, space, fastest)


def _smooth_rise(innovations: Innovations, space: int, fastest: float) -> Ramp | None:
    """An error that wanders fits no ramp well. But it changes so little at a time that a step would stand out."""
    seconds, errors, weights = innovations
    whitened = errors * np.sqrt(weights[-1])
    sizes, steps = np.linalg.norm(whitened, axis=1), np.linalg.norm(np.diff(whitened, axis=0), axis=1)
    lowest = int(sizes.argmin())
    if sizes[-1] < _LEAST_GROWTH * sizes[lowest] or steps[lowest:].max() > _SMOOTH_SHARE * sizes[-1]:
        return None
    rates = (errors[-1] - errors[lowest]) / max(seconds[-1] - seconds[lowest], _RAMP_LENGTHS[0])
    ramp = Ramp(float(seconds[lowest]), float(np.linalg.norm(rates[:space])), float(np.linalg.norm(rates[space:])))
    return ramp if ramp.speed <= fastest else None


def _fitted_ramp(innovations: Innovations, disputed: int, space: int, fastest: float) -> Ramp | None:
    """The likeliest, if it explains the disagreement decisively better than any step."""
    seconds, errors, weights = innovations
    disputed = min(disputed, len(seconds))
    starts, lengths = (grid.ravel() for grid in np.meshgrid(seconds[-disputed] - _RAMP_LEADS, _RAMP_LENGTHS))
    shapes = ((seconds - starts[:, None]) / lengths[:, None]).clip(0, 1)
    heights, gains = _fit(shapes, errors, weights)
    speeds = np.linalg.norm(heights[:, :space], axis=1) / lengths
    gains *= (speeds <= fastest) & (shapes[:, -1] >= _LEAST_GROWTH * shapes[:, 0])
    best = gains.argmax()
    if gains[best] < _fit(np.tri(len(seconds)).T, errors, weights)[1].max() + DECISIVE:
        return None
    return Ramp(float(starts[best]), float(speeds[best]), float(np.linalg.norm(heights[best, space:]) / lengths[best]))


def _fit(shapes: Array, errors: Array, weights: Array) -> tuple[Array, Array]:
    """For each shape, its most likely height on each axis, and the chi-square that it explains."""
    overlaps, norms = shapes @ (weights * errors), shapes**2 @ weights
    heights = np.divide(overlaps, norms, out=np.zeros_like(norms), where=norms > 0)
    return heights, np.sum(heights * overlaps, axis=1)
