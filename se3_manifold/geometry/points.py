"""Chapters 3 and 4 of the tutorial: pose (+) point and point (-) pose, in the forms of `forms`.

Each `_jacobians` function returns the derivative by the pose, then by the point.
"""

import numpy as np
from numpy.typing import ArrayLike

from se3_manifold.geometry import charts
from se3_manifold.geometry.arrays import Array, blocks, checked, skew
from se3_manifold.geometry.poses import SE3

__all__ = [
    'quat_compose_point',
    'quat_compose_point_jacobians',
    'quat_inverse_compose_point',
    'quat_inverse_compose_point_jacobians',
    'ypr_compose_point',
    'ypr_compose_point_jacobians',
    'ypr_compose_point_small_rotation_jacobian',
    'ypr_inverse_compose_point',
    'ypr_inverse_compose_point_jacobians',
]


def ypr_compose_point(ypr: ArrayLike, point: ArrayLike) -> Array:
    """3.1.1: R p + t."""
    return SE3.from_ypr(ypr) @ point


def ypr_compose_point_jacobians(ypr: ArrayLike, point: ArrayLike) -> tuple[Array, Array]:
    """3.1.2: 3x6 and 3x3."""
    by_pose, by_point = SE3.from_ypr(ypr).act_jacobians(point)
    return by_pose @ charts.from_ypr(checked(ypr, (6,), 'ypr')), by_point


def ypr_compose_point_small_rotation_jacobian(point: ArrayLike) -> Array:
    """3.1.2: the 3x6 derivative by the pose, with all angles taken as zero."""
    return blocks([[np.eye(3), -skew(checked(point, (3,), 'point'))[..., ::-1]]])


def quat_compose_point(quat: ArrayLike, point: ArrayLike) -> Array:
    """3.2.1."""
    return SE3.from_quat_wxyz(quat) @ point


def quat_compose_point_jacobians(quat: ArrayLike, point: ArrayLike) -> tuple[Array, Array]:
    """3.2.2: 3x7 and 3x3."""
    by_pose, by_point = SE3.from_quat_wxyz(quat).act_jacobians(point)
    return by_pose @ charts.from_quat(checked(quat, (7,), 'quat')), by_point


def ypr_inverse_compose_point(ypr: ArrayLike, point: ArrayLike) -> Array:
    """4.1.1: R^T (p - t)."""
    return SE3.from_ypr(ypr).inverse() @ point


def ypr_inverse_compose_point_jacobians(ypr: ArrayLike, point: ArrayLike) -> tuple[Array, Array]:
    """4.1.2: 3x6 and 3x3."""
    return _seen_from(SE3.from_ypr(ypr), charts.from_ypr(checked(ypr, (6,), 'ypr')), point)


def quat_inverse_compose_point(quat: ArrayLike, point: ArrayLike) -> Array:
    """4.2.1."""
    return SE3.from_quat_wxyz(quat).inverse() @ point


def quat_inverse_compose_point_jacobians(quat: ArrayLike, point: ArrayLike) -> tuple[Array, Array]:
    """4.2.2: 3x7 and 3x3."""
    return _seen_from(SE3.from_quat_wxyz(quat), charts.from_quat(checked(quat, (7,), 'quat')), point)


def _seen_from(pose: SE3, chart: Array, point: ArrayLike) -> tuple[Array, Array]:
    by_inverse, by_point = pose.inverse().act_jacobians(point)
    return by_inverse @ pose.inverse_jacobian() @ chart, by_point
