"""Weighs two explanations of an odometry's first pose after a gap: it has carried on, or it has restarted at zero.

Both use one model of how a robot moves while nobody looks. If the odometry carried on, that motion led from the last
pose to the new one. If it restarted, the motion since some moment in the gap led from zero to the new one.
"""

import math
from typing import NamedTuple

import numpy as np

from se3_manifold.fusion.front.motion_limits import MotionLimits
from se3_manifold.fusion.readings import extent_of
from se3_manifold.geometry import pose_ops
from se3_manifold.geometry.arrays import Array

_RESTART_ODDS = 0.1  # Before the poses are looked at. Most gaps are lost messages.
_AT_ONCE = 0.5  # The share of restarted drivers that publish at once, so that their first pose is all but zero.
_MOMENTS = 12  # For the others, so many moments in the gap are tried.
# The robot keeps its velocity, manoeuvres, or does something wild. For each: how often, and the standard deviation
# of where it ends, as a share of what it can cover in the time.
_HABITS = ((0.5, 0.05), (0.45, 0.4), (0.05, 1.5))
_LEAST_STDDEV = 0.02  # Metres and radians: a step's own noise.
_LARGEST_TURN_STDDEV = 1.8  # Radians: that of a heading of which nothing is known.


class GapVerdict(NamedTuple):
    """What the poses on the two sides of a gap say."""

    restart_chance: float
    is_as_expected: bool  # As motion, the step is nearer to where the robot was heading than standing still is.


def weigh_gap(
    step: Array, pose: Array, velocity: Array, seconds: float, period: float, limits: MotionLimits
) -> GapVerdict:
    """`step` leads over the gap to `pose`. `velocity` is that before the gap. A usual step takes `period` seconds."""

    def log_density(motion: Array, duration: float) -> float:
        shift, turn = extent_of(pose_ops.between(pose_ops.exp(velocity * duration), motion))
        reach, turn_reach = limits.range_in(duration)
        terms = []
        for share, spread in _HABITS:
            of_shift = _LEAST_STDDEV + spread * reach
            of_turn = min(_LEAST_STDDEV + spread * turn_reach, _LARGEST_TURN_STDDEV)
            squares = (shift / of_shift) ** 2 + (turn / of_turn) ** 2
            terms.append(math.log(share / (of_shift**2 * of_turn)) - squares / 2)
        return float(np.logaddexp.reduce(terms))

    later = math.log((1 - _AT_ONCE) / _MOMENTS)
    restarts = [math.log(_AT_ONCE) + log_density(pose, min(period, seconds) / 2)]
    restarts += [later + log_density(pose, seconds * (k + 0.5) / _MOMENTS) for k in range(_MOMENTS)]
    log_odds = math.log(_RESTART_ODDS) + np.logaddexp.reduce(restarts) - log_density(step, seconds)
    expected = pose_ops.exp(velocity * seconds)
    is_as_expected = sum(extent_of(pose_ops.between(expected, step))) < sum(extent_of(expected))
    return GapVerdict((1 + math.tanh(log_odds / 2)) / 2, is_as_expected)
