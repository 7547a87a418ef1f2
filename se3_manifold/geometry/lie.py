"""Chapters 8 and 9 of the tutorial: the Lie algebras, and the maps that SO3 and SE3 do not have.

The true exponentials and logarithms are the groups' `exp` and `log`.
"""

import numpy as np
from numpy.typing import ArrayLike

from se3_manifold.errors import InputError
from se3_manifold.geometry.arrays import Array, blocks, checked, join, norm, skew
from se3_manifold.geometry.poses import SE3
from se3_manifold.geometry.rotations import SO3

__all__ = [
    'axis_angle_factors',
    'bracket',
    'matrix_exp',
    'pseudo_exp',
    'pseudo_log',
    'se3_generators',
    'se3_hat',
    'so3_generators',
]


def _square(values: ArrayLike, name: str) -> Array:
    matrix = checked(values, (), name)
    if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2]:
        raise InputError(f'{name} must have shape (..., n, n), not {matrix.shape}.')
    return matrix


def bracket(a: ArrayLike, b: ArrayLike) -> Array:
    """8.1.6: A B - B A."""
    first = _square(a, 'a')
    second = checked(b, first.shape[-2:], 'b')
    return first @ second - second @ first


def matrix_exp(matrix: ArrayLike) -> Array:
    """8.1.6: the sum of the exponential's power series."""
    from scipy.linalg import expm  # On use: SciPy triples the time that importing the package takes.

    square = _square(matrix, 'matrix')
    return np.reshape([expm(one) for one in square.reshape(-1, *square.shape[-2:])], square.shape)


def so3_generators() -> Array:
    """9.2: the three 3x3 generators."""
    return skew(np.eye(3))


def se3_hat(xi: ArrayLike) -> Array:
    """9.3: the 4x4 matrix of a tangent vector."""
    tangent = checked(xi, (6,), 'xi')
    return blocks([[skew(tangent[..., 3:]), tangent[..., :3, None]], [np.zeros((1, 4))]])


def se3_generators() -> Array:
    """9.3: the six 4x4 generators, translations first (erratum E7)."""
    return se3_hat(np.eye(6))


def axis_angle_factors(axis: ArrayLike, angle_rad: ArrayLike) -> tuple[Array, Array]:
    """9.4.1: P and Rz(angle), such that the turn about `axis` is P Rz P^T. Any axis will do (E10)."""
    direction = checked(axis, (3,), 'axis')
    if (norm(direction) == 0).any():
        raise InputError('axis is the zero vector.')
    z = direction / norm(direction)
    helper = np.eye(3)[np.argmin(np.abs(z), axis=-1)]
    y = np.cross(z, helper)
    y /= norm(y)
    about_z = SO3.exp(checked(angle_rad, (), 'angle_rad')[..., None] * [0.0, 0.0, 1.0])
    return np.stack([np.cross(y, z), y, z], -1), about_z.as_matrix()


def pseudo_exp(xi: ArrayLike) -> Array:
    """9.4.2: the 4x4 pose with the rotation's exponential and the translation as it is."""
    tangent = checked(xi, (6,), 'xi')
    return SE3.from_parts(SO3.exp(tangent[..., 3:]), tangent[..., :3]).as_matrix()


def pseudo_log(pose: ArrayLike) -> Array:
    """9.4.2: the inverse of `pseudo_exp`."""
    element = SE3.from_matrix(pose)
    return join(element.translation, element.rotation.log())
