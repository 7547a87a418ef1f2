"""What the report's figures and the pictures share: the colours, and how a map is seen."""

from typing import NamedTuple

import numpy as np

from se3_manifold.geometry.arrays import Array
from se3_manifold.workbench.svg import Pen

BLUE, ORANGE, GREEN, RED, PURPLE = '#2a78d6', '#eb8a34', '#1baf7a', '#e34948', '#7a5cc7'
TRACK_PENS = {
    'truth': Pen('black', 2.4, 0.25),
    'odometry': Pen(ORANGE, 1.0, 0.9),
    'live': Pen(BLUE, 1.0, 0.9),
    'smoothed': Pen(PURPLE, 1.0, 0.9),
}
# For the robots of a fleet, in turn. Green and red are left to the verdicts.
ROBOT_COLOURS = (BLUE, ORANGE, PURPLE, '#17a2b8', '#8c564b', '#d661b4', '#b08900', '#555555')
UNCERTAINTY_PEN = Pen(BLUE, opacity=0.2, marker='disc')
_ELLIPSES = 40  # About so many are drawn along a path.
_LARGEST_ELLIPSE = 10.0  # Metres by which one may be wider than the path. A larger one would cover the map.


class Ellipses(NamedTuple):
    """Each has two radii, and the angle of the first from the horizontal axis."""

    centres: Array
    radii: Array
    degrees: Array


def view_axes(points: Array) -> list[int]:
    """Seen from above, unless the path lies in another plane, as a camera's does."""
    extent = np.ptp(points, axis=0)
    return [0, 1] if len(extent) == 2 or extent[2] <= 2 * extent[:2].min() else sorted(np.argsort(extent)[1:].tolist())


def three_sigma_ellipses(positions: Array, covariances: Array, shown: list[int]) -> Ellipses:
    every = slice(None, None, max(len(covariances) // _ELLIPSES, 1))
    values, vectors = np.linalg.eigh(covariances[every][:, shown][:, :, shown])
    radii = 3 * np.sqrt(values.clip(0))
    small = 2 * radii[:, 1] < np.ptp(positions, axis=0).max() + _LARGEST_ELLIPSE
    degrees = np.degrees(np.arctan2(vectors[small, 1, 0], vectors[small, 0, 0]))
    return Ellipses(positions[every][small][:, shown], radii[small], degrees)
