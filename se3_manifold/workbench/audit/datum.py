"""Places the map of a source of pose fixes on the Earth, so that they and GNSS agree."""

import numpy as np

from se3_manifold.fusion.config import DatumConfig
from se3_manifold.fusion.geodesy import east_north_up
from se3_manifold.workbench.trace import NOWHERE, Trace

_FEWEST_FIXES = 10
_LARGEST_YAW_STDDEV = 0.05  # Radians. A path that is short beside its noise does not show which way the map faces.
_FIXES_PER_ERROR = 10  # A receiver's error persists, so about so many fixes count as one.
_ROUNDS = 4  # Of Newton's method. The Earth is so nearly flat that each gains three digits.
_NUDGE = 1e-5  # Degrees, about a metre.


def datum_of(in_map: Trace, gnss: Trace, first_fix: DatumConfig) -> DatumConfig | None:
    """The traces are the antenna's, on one clock. `gnss` is in metres from `first_fix`."""
    sparse, dense = sorted((in_map, gnss), key=lambda one: -one.period)
    times = sparse.times[dense.piece_at(sparse.times) != NOWHERE]
    if len(times) < _FEWEST_FIXES:
        return None
    ours, theirs = (one.interpolated(one.positions, times) for one in (in_map, gnss))
    ours_flat, theirs_flat = ((one - one.mean(axis=0)) @ [1, 1j, 0] for one in (ours, theirs))
    yaw = float(np.angle(np.vdot(ours_flat, theirs_flat)))
    misfit = np.mean(np.abs(theirs_flat - ours_flat * np.exp(1j * yaw)) ** 2)
    if _FIXES_PER_ERROR * misfit >= _LARGEST_YAW_STDDEV**2 * np.sum(np.abs(ours_flat) ** 2):
        return None
    origin = (theirs.mean(axis=0) @ [1, 1j, 0]) - (ours.mean(axis=0) @ [1, 1j, 0]) * np.exp(1j * yaw)
    target = np.array([origin.real, origin.imag, np.mean(theirs[:, 2] - ours[:, 2])])
    place = np.array([first_fix.latitude, first_fix.longitude, first_fix.altitude])
    for _ in range(_ROUNDS):
        here = east_north_up(first_fix, *place)
        slopes = np.column_stack([east_north_up(first_fix, *(place + step)) - here for step in _NUDGE * np.eye(3)])
        place += _NUDGE * np.linalg.solve(slopes, target - here)
    latitude, longitude, altitude = place.tolist()
    return DatumConfig(round(latitude, 9), round(longitude, 9), round(altitude, 3), round(yaw, 6))
