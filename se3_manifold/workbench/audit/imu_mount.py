"""Guesses how an IMU is turned on the robot, for a bag that has no transform to it."""

from typing import NamedTuple

import numpy as np

from se3_manifold.geometry.arrays import Array
from se3_manifold.geometry.poses import SE3
from se3_manifold.geometry.rotations import SO3
from se3_manifold.workbench.trace import Trace

_WINDOW = 1.0  # Seconds over which the accelerations are compared.
_MOST_WINDOWS = 20_000  # It bounds the memory against a stray stamp.
_LEAST_GRAVITY = 0.5  # In g or in m/s². A smaller mean force is no gravity.
_CLEAR_CORRELATION = 0.5  # Between the two accelerations. Vibration and slopes alone give less,
_CHANCE_SIGMAS = 4.0  # if there are enough windows.


class Guess(NamedTuple):
    """A mount of whole quarter turns, as nearly all are."""

    pose: SE3  # base_T_imu.
    up: str  # The IMU's axis that points up, or '' if there is no gravity.
    knows_forward: bool


def guess_mount(times: Array, forces: Array, robot: Trace) -> Guess:
    """Gravity shows which axis is up, and the robot's acceleration which one is forward."""
    is_sound = np.isfinite(forces).all(axis=1)
    times, forces = times[is_sound], forces[is_sound]
    mean = np.median(forces, axis=0) if len(forces) else np.zeros(3)
    if np.linalg.norm(mean) < _LEAST_GRAVITY:
        return Guess(SE3.identity(), '', False)
    axis = int(np.abs(mean).argmax())
    up, forward = np.sign(mean[axis]) * np.eye(3)[axis], np.eye(3)[(axis + 1) % 3]
    level = np.array([forward, np.cross(up, forward), up])
    yaw = _yaw_by_acceleration(times, forces @ level.T, robot)
    rotation = SO3.exp([0.0, 0.0, yaw or 0.0]) @ SO3.from_matrix(level)
    return Guess(SE3.from_parts(rotation, np.zeros(3)), '-' * bool(mean[axis] < 0) + 'xyz'[axis], yaw is not None)


def _yaw_by_acceleration(times: Array, forces: Array, robot: Trace) -> float | None:
    """`forces` have their z up. Horizontal vectors are complex numbers here."""
    grid = np.arange(robot.times[0], min(robot.times[-1], robot.times[0] + _MOST_WINDOWS * _WINDOW), _WINDOW)
    if len(grid) < 3 or not robot.has_rotation:
        return None
    # Each second difference of the path, in the base's axes, against the mean force around its middle.
    change = np.diff(robot.interpolated(robot.positions, grid), 2, axis=0)
    rotations = robot.poses[np.searchsorted(robot.times, grid[1:-1])].rotation
    driven = (rotations.inverse() @ change)[:, :2] @ [1, 1j]
    bins = np.round((times - grid[1]) / _WINDOW)
    inside = (bins >= 0) & (bins < len(driven))
    bins, forces = bins[inside].astype(int), forces[inside]
    counts, x, y = (np.bincount(bins, weights, len(driven)) for weights in (None, forces[:, 0], forces[:, 1]))
    is_used = (counts > 0) & (robot.piece_at(grid[:-2]) == robot.piece_at(grid[2:]))
    if not is_used.any():
        return None
    driven, felt = driven[is_used], (x + 1j * y)[is_used] / counts[is_used]
    driven, felt = driven - driven.mean(), felt - felt.mean()
    product, size = np.vdot(felt, driven), np.linalg.norm(felt) * np.linalg.norm(driven)
    if abs(product) <= max(_CLEAR_CORRELATION, _CHANCE_SIGMAS / np.sqrt(len(felt))) * size:
        return None
    return float(np.round(np.angle(product) / (np.pi / 2)) * np.pi / 2)
