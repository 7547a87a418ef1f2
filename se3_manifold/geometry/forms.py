"""Chapters 1 and 2 of the tutorial: the three forms of a pose, and conversions between them.

`ypr` is (x, y, z, yaw, pitch, roll), `quat` is (x, y, z, qr, qx, qy, qz) and `matrix` is 4x4.
A quaternion is normalised on the way in, Jacobians included, and comes out with qr >= 0.
"""

import numpy as np
from numpy.typing import ArrayLike

from se3_manifold.geometry import charts
from se3_manifold.geometry.arrays import (
    Array,
    blocks,
    checked,
    from_entries,
    norm,
    pose_matrix,
    unit_quaternion,
    unstack,
)
from se3_manifold.geometry.manifold import right_increment_jacobian
from se3_manifold.geometry.poses import SE3

__all__ = [
    'matrix_to_quat',
    'matrix_to_quat_jacobian',
    'matrix_to_ypr',
    'matrix_to_ypr_jacobian',
    'normalize_quat',
    'normalize_quat_jacobian',
    'quat_to_matrix',
    'quat_to_matrix_jacobian',
    'quat_to_ypr',
    'quat_to_ypr_jacobian',
    'ypr_to_matrix',
    'ypr_to_matrix_jacobian',
    'ypr_to_quat',
    'ypr_to_quat_jacobian',
]


def normalize_quat(quat_wxyz: ArrayLike) -> Array:
    """1.2.2: four numbers, scaled to unit length. The sign stays."""
    return unit_quaternion(quat_wxyz, 'quat_wxyz')


def normalize_quat_jacobian(quat_wxyz: ArrayLike) -> Array:
    """1.2.2: 4x4. It is a projection, not the identity, even at unit length (erratum E3)."""
    unit = normalize_quat(quat_wxyz)
    length = norm(np.asarray(quat_wxyz, float))[..., None]
    return (np.eye(4) - unit[..., :, None] * unit[..., None, :]) / length


def ypr_to_quat(ypr: ArrayLike) -> Array:
    """2.1.1."""
    return SE3.from_ypr(ypr).as_quat_wxyz()


def ypr_to_quat_jacobian(ypr: ArrayLike) -> Array:
    """2.1.2: 7x6."""
    return charts.to_quat(SE3.from_ypr(ypr)) @ charts.from_ypr(checked(ypr, (6,), 'ypr'))


def quat_to_ypr(quat: ArrayLike) -> Array:
    """2.2.1, in all four quadrants (E4). At gimbal lock the roll is 0."""
    return SE3.from_quat_wxyz(quat).as_ypr()


def quat_to_ypr_jacobian(quat: ArrayLike) -> Array:
    """2.2.2: 6x7. There is none at gimbal lock."""
    return charts.to_ypr(SE3.from_quat_wxyz(quat)) @ charts.from_quat(checked(quat, (7,), 'quat'))


def ypr_to_matrix(ypr: ArrayLike) -> Array:
    """2.3.1."""
    return SE3.from_ypr(ypr).as_matrix()


def ypr_to_matrix_jacobian(ypr: ArrayLike) -> Array:
    """12x6, of vec12."""
    return right_increment_jacobian(ypr_to_matrix(ypr)) @ charts.from_ypr(checked(ypr, (6,), 'ypr'))


def quat_to_matrix(quat: ArrayLike) -> Array:
    """2.4.1."""
    return SE3.from_quat_wxyz(quat).as_matrix()


def quat_to_matrix_jacobian(quat: ArrayLike) -> Array:
    """12x7, of vec12."""
    return right_increment_jacobian(quat_to_matrix(quat)) @ charts.from_quat(checked(quat, (7,), 'quat'))


def matrix_to_ypr(matrix: ArrayLike) -> Array:
    """2.5.1."""
    return SE3.from_matrix(matrix).as_ypr()


def matrix_to_ypr_jacobian(matrix: ArrayLike) -> Array:
    """2.5.2, as corrected by E1: 6x12, by vec12, of the tutorial's arctangent formulas (E14)."""
    pose = pose_matrix(matrix, 4, 'matrix')
    p11, p21, p31 = unstack(pose[..., :3, 0])
    p32, p33 = pose[..., 2, 1], pose[..., 2, 2]
    k, m = p11**2 + p21**2, p32**2 + p33**2
    root, n = np.sqrt(k), k + p31**2
    charts.refuse_gimbal_lock(root)
    angles = from_entries([
        [-p21 / k, p11 / k, 0, 0, 0, 0, 0, 0, 0],
        [p11 * p31 / (n * root), p21 * p31 / (n * root), -root / n, 0, 0, 0, 0, 0, 0],
        [0, 0, 0, 0, 0, p33 / m, 0, 0, -p32 / m],
    ])  # fmt: skip
    return blocks([[np.zeros((3, 9)), np.eye(3)], [angles, np.zeros((3, 3))]])


def matrix_to_quat(matrix: ArrayLike) -> Array:
    """2.6.1, with no detour through the angles (E6)."""
    return SE3.from_matrix(matrix).as_quat_wxyz()


def matrix_to_quat_jacobian(matrix: ArrayLike) -> Array:
    """7x12, by vec12, of the nearest rotation's quaternion."""
    return charts.to_quat(SE3.from_matrix(matrix)) @ np.linalg.pinv(right_increment_jacobian(matrix))
