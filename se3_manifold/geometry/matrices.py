"""Chapter 7 of the tutorial: matrix operators, and derivatives by the 12 entries of a 4x4 pose.

The inverse is taken to be (R^T, -R^T t) off the group too (erratum E14).
"""

import numpy as np
from numpy.typing import ArrayLike

from se3_manifold.errors import InputError
from se3_manifold.geometry.arrays import Array, blocks, checked, join, pose_matrix, skew, transpose

__all__ = [
    'compose_jacobians',
    'compose_point_jacobians',
    'hat',
    'inverse_compose_point_jacobians',
    'inverse_jacobian',
    'kron',
    'transpose_permutation',
    'vec',
    'vec12',
    'vee',
]


def _matrix(values: ArrayLike) -> Array:
    matrix = checked(values, (), 'matrix')
    if matrix.ndim < 2:
        raise InputError(f'matrix must have shape (..., m, n), not {matrix.shape}.')
    return matrix


def vec(matrix: ArrayLike) -> Array:
    """7.1: the columns, stacked."""
    columns = transpose(_matrix(matrix))
    return columns.reshape(*columns.shape[:-2], columns.shape[-2] * columns.shape[-1])


def vec12(pose: ArrayLike) -> Array:
    """7.2: the columns of the top three rows, stacked."""
    return vec(checked(pose, (4, 4), 'pose')[..., :3, :])


def kron(a: ArrayLike, b: ArrayLike) -> Array:
    """7.1: the Kronecker product, of each pair in a batch."""
    product = _matrix(a)[..., :, None, :, None] * _matrix(b)[..., None, :, None, :]
    m, p, n, q = product.shape[-4:]
    return product.reshape(*product.shape[:-4], m * p, n * q)


def transpose_permutation(rows: int, columns: int) -> Array:
    """7.1: the matrix that takes vec(A) to vec(A^T), for an A of this size."""
    return np.eye(rows * columns)[np.arange(rows * columns).reshape(columns, rows).T.ravel()]


def hat(vector: ArrayLike) -> Array:
    """7.1: the matrix of the cross product with `vector`."""
    return skew(checked(vector, (3,), 'vector'))


def vee(matrix: ArrayLike) -> Array:
    """7.1: the inverse of `hat`."""
    return checked(matrix, (3, 3), 'matrix')[..., [2, 0, 1], [1, 2, 0]]


def compose_jacobians(a: ArrayLike, b: ArrayLike) -> tuple[Array, Array]:
    """7.3.1: of A B, 12x12 by A and by B."""
    first, second = np.broadcast_arrays(pose_matrix(a, 4, 'a'), pose_matrix(b, 4, 'b'))
    return kron(transpose(second), np.eye(3)), kron(np.eye(4), first[..., :3, :3])


def compose_point_jacobians(pose: ArrayLike, point: ArrayLike) -> tuple[Array, Array]:
    """7.3.2: of A p, 3x12 by A and 3x3 by p."""
    homogeneous = join(checked(point, (3,), 'point'), np.ones(1))
    both = blocks([[kron(homogeneous[..., None, :], np.eye(3)), pose_matrix(pose, 4, 'pose')[..., :3, :3]]])
    return both[..., :12], both[..., 12:]


def inverse_jacobian(pose: ArrayLike) -> Array:
    """7.3.3: of A^-1, 12x12."""
    of_origin, _ = inverse_compose_point_jacobians(pose, np.zeros(3))
    return blocks([[transpose_permutation(3, 3), np.zeros((9, 3))], [of_origin]])


def inverse_compose_point_jacobians(pose: ArrayLike, point: ArrayLike) -> tuple[Array, Array]:
    """7.3.4: of A^-1 p, 3x12 by A and 3x3 by p."""
    matrix = pose_matrix(pose, 4, 'pose')
    offset = checked(point, (3,), 'point') - matrix[..., :3, 3]
    by_pose = blocks([[kron(np.eye(3), offset[..., None, :]), -transpose(matrix[..., :3, :3])]])
    return by_pose, -by_pose[..., 9:]
