"""Shortens a standing robot's odometry before it is archived, so that parking hardly grows the file."""

from itertools import pairwise

import numpy as np

from se3_manifold.fusion.readings import SECOND
from se3_manifold.geometry import pose_ops
from se3_manifold.geometry.arrays import Array
from se3_manifold.geometry.poses import SE3

STILL_SHIFT, STILL_TURN = 0.1, 0.05  # Metres and radians. A robot that stays within these is parked.
_MOST_CREEP = 0.5  # Radians. A gyro's offset turns its track by less within the longest step.
_UNCHANGED = 1e-10  # Metres, or parts of a quaternion: what rounding leaves of no motion at all.
_STILL_HEADING_NOISE = 1e-6  # rad² in a second, or 3 degrees in an hour.
# As in native/track.hpp.
SAMPLE = np.dtype([('stamp', 'i8'), ('pose', 'f8', 7), ('root', 'f4', (6, 6)), ('unscaled', 'u4'), ('bridged', 'u4')])
_SHORTEST, _LONGEST = SECOND // 2, 5 * SECOND  # Of a step that replaces others. The longest costs 2 MB a day.
# The samples that go must lie this close to the step that replaces them: so many of its standard
# deviations, plus so many metres or radians.
_SIGMAS, _NEGLIGIBLE = 2.0, 1e-3


def squared_separation(first: Array, second: Array) -> tuple[float, float]:
    """The distance between two poses and the small angle between them, in m² and rad²."""
    x, y, z, qx, qy, qz, _ = pose_ops.between(first, second).tolist()
    return x * x + y * y + z * z, 4 * (qx * qx + qy * qy + qz * qz)


def is_near(first: Array, second: Array) -> bool:
    shift, turn = squared_separation(first, second)
    return shift < STILL_SHIFT**2 and turn < STILL_TURN**2


def hold_heading_if_still(motion: Array, parts: Array, seconds: float) -> None:
    """Cuts the noise of the heading in a covariance's parts, if the odometry has not changed by one bit.

    A driver claims the same noise standing as driving, but wheels that do not turn at all do not turn the robot.
    """
    if not max(map(abs, motion[:6].tolist())) < _UNCHANGED:
        return
    claimed, most = parts[:6, -1, -1].sum(), _STILL_HEADING_NOISE * seconds
    if claimed > most:
        share = np.sqrt(most / claimed)
        parts[:6, -1, :] *= share
        parts[:6, :, -1] *= share


def shortened(dumped: bytes, exact_at: int, may_creep: bool = False) -> bytes:
    """A `Track.dump` with each few seconds of standing as one step. The pose at the stamp `exact_at` is unchanged.

    With `may_creep`, a slow and steady turn is standing too, as that of a gyro's offset is.
    """
    samples = np.frombuffer(dumped, SAMPLE)
    stamps = samples['stamp']
    if stamps[-1] - stamps[0] < _SHORTEST:
        return dumped
    exact = int(np.searchsorted(stamps, exact_at))
    cuts = [*np.flatnonzero(np.diff(stamps // _LONGEST)), 0, exact - 1, exact, len(samples) - 1]
    pieces = [samples[:1]]
    for start, end in pairwise(np.unique(np.clip(cuts, 0, len(samples) - 1))):
        steps = samples[start + 1 : end + 1]
        pieces.append(_as_one_step(steps) if _is_standing(samples[start], steps, may_creep) else steps)
    return b''.join(piece.tobytes() for piece in pieces)


def _is_standing(start: Array, steps: Array, may_creep: bool) -> bool:
    shift, turn = squared_separation(start['pose'].copy(), steps['pose'][-1].copy())
    has_moved = shift >= STILL_SHIFT**2 or turn >= (_MOST_CREEP if may_creep else STILL_TURN) ** 2
    if steps['stamp'][-1] - start['stamp'] < _SHORTEST or has_moved:
        return False
    if steps['bridged'].any() or (steps['unscaled'] != steps['unscaled'][0]).any():
        return False
    motions = SE3._of(steps['pose'].copy()).minus(SE3._of(start['pose'].copy()))
    shares = (steps['stamp'] - start['stamp']) / (steps['stamp'][-1] - start['stamp'])
    stddevs = np.sqrt(np.square(steps['root'], dtype=float).sum(axis=(0, 1)))
    limits = np.minimum(_SIGMAS * stddevs + _NEGLIGIBLE, np.repeat([STILL_SHIFT, STILL_TURN], 3))
    return bool((np.abs(motions - shares[:, None] * motions[-1]) <= limits).all())


def _as_one_step(steps: Array) -> Array:
    """The noise of each of the sensor's axes keeps the direction of its largest step, and the sum of all."""
    squares = np.square(steps['root'], dtype=float).sum(axis=2)
    largest, total = squares.max(axis=0), squares.sum(axis=0)
    growth = np.sqrt(np.divide(total, largest, out=np.zeros(6), where=largest > 0))
    step = steps[-1:].copy()
    step['root'] = steps['root'][squares.argmax(axis=0), range(6)] * growth[:, None]
    return step
