"""The covariance of a pose that is carried along a heading which is hardly known."""

import numpy as np

from se3_manifold.fusion.exchange import KnotEstimate
from se3_manifold.geometry import pose_ops
from se3_manifold.geometry.arrays import Array

_VAGUE_VARIANCE = 0.05  # rad². Within 13 degrees, first order describes the position's error well enough.
# First order misses the share 1 - cos(a) along the way, and a - sin(a) across it, for an error a of the heading. Their
# mean squares are 3/4 and 5/12 of the variance's square and cube while a is small, and these if a may be anything.
_MOST_ALONG, _MOST_ACROSS = 1.5, 1.8


def is_vague(knot: KnotEstimate) -> bool:
    return knot.localised and knot.covariance[-1, -1] + knot.extra_variance[5] > _VAGUE_VARIANCE


def with_heading_carried(knot: KnotEstimate) -> KnotEstimate:
    """Moves the heading's extra variance into the covariance, where it spreads to the position as the robot drives."""
    vertical = pose_ops.to_fixed_axes(knot.pose, len(knot.covariance))[-1]
    covariance = knot.covariance + knot.extra_variance[5] * np.outer(vertical, vertical)
    return knot._replace(covariance=covariance, extra_variance=np.append(knot.extra_variance[:5], 0.0))


def allow_for_curvature(covariance: Array) -> None:
    """Widens a ROS covariance, since a wrong heading moves the position along a circle, and not along its tangent."""
    of_heading = covariance[35]
    if of_heading > _VAGUE_VARIANCE:
        x, y = covariance[11] / of_heading, -covariance[5] / of_heading  # The way that has been driven.
        axes = np.array([[x, -y], [y, x]])
        shares = min(3 / 4 * of_heading**2, _MOST_ALONG), min(5 / 12 * of_heading**3, _MOST_ACROSS)
        covariance.reshape(6, 6)[:2, :2] += axes * shares @ axes.T
