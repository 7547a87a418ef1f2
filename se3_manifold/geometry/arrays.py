"""Checks on array arguments, and helpers for batches of small matrices."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from se3_manifold.errors import InputError
from se3_manifold.geometry import pose_ops

Array = NDArray[Any]

# How far numbers that were stored as float32, or printed with six digits, may be off.
_ROUNDING = 1e-5
# Rotation matrices are often printed with three or four decimals.
_ROTATION_ROUNDING = 5e-3


def checked(values: ArrayLike, tail: tuple[int, ...], name: str) -> Array:
    """Return `values` as finite floats whose shape ends in `tail`."""
    try:
        array = np.asarray(values)
        if array.dtype.kind not in 'biufO':
            raise TypeError(f'its type is {array.dtype}')
        array = array.astype(float, copy=False)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f'{name} must be an array of real numbers: {error}') from None
    if array.ndim < len(tail) or array.shape[array.ndim - len(tail) :] != tail:
        wanted = ', '.join(['...', *map(str, tail)])
        raise InputError(f'{name} must have shape ({wanted}), not {array.shape}.')
    if not pose_ops.are_finite(array):
        raise InputError(f'{name} must be finite, but holds NaN or infinity.')
    return array


def common_batch(*shapes: tuple[int, ...]) -> tuple[int, ...]:
    if len(set(shapes)) == 1:
        return shapes[0]
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError:
        listed = ' and '.join(map(str, shapes))
        raise InputError(f'The batch shapes {listed} do not broadcast.') from None


def norm(vectors: Array) -> Array:
    return np.sqrt((vectors * vectors).sum(axis=-1, keepdims=True))


def largest_size(vectors: Array) -> Array:
    """Of the components of each. NumPy is several times as quick along the batch as along a short vector."""
    return np.abs(unstack(vectors), order='C').max(axis=0)


def unit_quaternion(values: ArrayLike, name: str) -> Array:
    quaternion = checked(values, (4,), name)
    largest = largest_size(quaternion)[..., None]
    if (largest < 1e-12).any():
        raise InputError(f'{name} is a zero quaternion, which is no rotation. The identity has w = 1.')
    quaternion = quaternion / largest
    return quaternion / norm(quaternion)


def rotation_matrix(values: ArrayLike, size: int, name: str) -> Array:
    matrix = checked(values, (size, size), name)
    off = np.abs(transpose(matrix) @ matrix - np.eye(size)).max(initial=0.0)
    if off > _ROTATION_ROUNDING:
        raise InputError(f'{name} is not a rotation: it is {off:.3g} from being orthonormal.')
    if (np.linalg.det(matrix) < 0).any():
        raise InputError(f'{name} is a reflection (determinant -1), not a rotation.')
    return matrix


def pose_matrix(values: ArrayLike, size: int, name: str) -> Array:
    matrix = checked(values, (size, size), name)
    if np.abs(matrix[..., -1, :] - np.eye(size)[-1]).max(initial=0.0) > _ROUNDING:
        raise InputError(f'The last row of {name} must be (0, ..., 0, 1). Is it transposed?')
    rotation_matrix(matrix[..., :-1, :-1], size - 1, name)
    return matrix


def covariance_matrix(values: ArrayLike, size: int, name: str = 'covariance') -> Array:
    """Return a symmetric positive semi-definite copy, mending only what rounding explains."""
    matrix = checked(values, (size, size), name)
    flat = np.array(matrix, order='C').reshape(-1, size, size)
    suspect = ~pose_ops.are_semidefinite(flat) if size in (3, 6) else np.ones(len(flat), bool)
    if suspect.any():
        flat[suspect] = _mended(flat[suspect], name)
    return flat.reshape(matrix.shape)


def _mended(flat: Array, name: str) -> Array:
    diagonal = np.abs(np.diagonal(flat, axis1=1, axis2=2))
    # Judged as correlations, so that metres cannot hide a fault in the radians.
    scale = np.sqrt(diagonal + 1e-9 * diagonal.max(axis=1, keepdims=True) + 1e-300)
    unit = scale[:, :, None] * scale[:, None, :]
    if (np.abs(flat - transpose(flat)) > _ROUNDING * unit).any():
        raise InputError(f'{name} is not symmetric.')
    flat = symmetric(flat)
    eigenvalues, vectors = np.linalg.eigh(flat / unit)
    if eigenvalues.min() < -_ROUNDING * flat.shape[-1]:
        lowest = np.linalg.eigvalsh(flat).min()
        raise InputError(f'{name} is not positive semi-definite: it has eigenvalue {lowest:.3g}.')
    return flat - symmetric((vectors * np.minimum(eigenvalues, 0)[:, None, :]) @ transpose(vectors)) * unit


def as_correlation(matrix: Array) -> tuple[Array, Array]:
    """The matrix with a unit diagonal, and what it was divided by."""
    scale = np.sqrt(np.abs(np.diagonal(matrix, axis1=-2, axis2=-1)))
    scale = np.where(scale > 0, scale, 1.0)
    unit = scale[..., :, None] * scale[..., None, :]
    return matrix / unit, unit


def inverted(matrix: Array, name: str) -> Array:
    correlation, unit = as_correlation(matrix)
    if (np.linalg.eigvalsh(correlation)[..., 0] < 1e-15).any():
        raise InputError(f'{name} is singular: some direction is exact or unknown, so it has no inverse.')
    return symmetric(np.linalg.inv(correlation) / unit)


def clipped(matrix: Array) -> Array:
    """The nearest positive semi-definite matrix."""
    eigenvalues, vectors = np.linalg.eigh(symmetric(matrix))
    return symmetric((vectors * np.maximum(eigenvalues, 0)[..., None, :]) @ transpose(vectors))


def transpose(matrices: Array) -> Array:
    return np.swapaxes(matrices, -1, -2)


def symmetric(matrices: Array) -> Array:
    return 0.5 * matrices + 0.5 * transpose(matrices)


def sandwich(jacobian: Array, covariance: Array) -> Array:
    compiled = pose_ops.sandwich(jacobian, covariance)
    return symmetric(jacobian @ covariance @ transpose(jacobian)) if compiled is None else compiled


def apply(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[..., None])[..., 0]


def with_batch(array: Array, batch: tuple[int, ...], axes: int) -> Array:
    """Broadcast all but the last `axes`. NumPy takes microseconds over that even if there is nothing to do."""
    return array if array.shape[:-axes] == batch else np.broadcast_to(array, batch + array.shape[-axes:])


def join(*parts: Array) -> Array:
    """Concatenate vectors, broadcasting their batch axes."""
    batch = common_batch(*(part.shape[:-1] for part in parts))
    return np.concatenate([with_batch(part, batch, 1) for part in parts], -1)


def blocks(rows: Sequence[Sequence[Array]]) -> Array:
    """`np.block` for matrices whose batch axes broadcast."""
    batch = common_batch(*(block.shape[:-2] for row in rows for block in row))
    height, width = sum(row[0].shape[-2] for row in rows), sum(block.shape[-1] for block in rows[0])
    whole, top = np.empty((*batch, height, width)), 0
    for row in rows:
        bottom, left = top + row[0].shape[-2], 0
        for block in row:
            whole[..., top:bottom, left : left + block.shape[-1]] = block
            left += block.shape[-1]
        top = bottom
    return whole


def block_diagonal(*parts: Array) -> Array:
    """`scipy.linalg.block_diag` for matrices whose batch axes broadcast."""
    batch = common_batch(*(part.shape[:-2] for part in parts))
    whole = np.zeros((*batch, sum(part.shape[-2] for part in parts), sum(part.shape[-1] for part in parts)))
    top = left = 0
    for part in parts:
        whole[..., top : top + part.shape[-2], left : left + part.shape[-1]] = part
        top, left = top + part.shape[-2], left + part.shape[-1]
    return whole


def from_entries(rows: Sequence[Sequence[Any]]) -> Array:
    """Build matrices from rows of scalars or batches of scalars."""
    entries = [entry for row in rows for entry in row]
    batch = np.broadcast(*entries).shape
    flat = np.empty((*batch, len(entries)))
    for at, entry in enumerate(entries):
        flat[..., at] = entry
    return flat.reshape(*batch, len(rows), len(rows[0]))


def unstack(vectors: Array) -> Array:
    return vectors.transpose(-1, *range(vectors.ndim - 1))


def skew(vectors: Array) -> Array:
    x, y, z = unstack(vectors)
    return from_entries([[0, -z, y], [z, 0, -x], [-y, x, 0]])


def wrap(angles: Array) -> Array:
    """Into (-pi, pi], leaving alone what is there already."""
    is_outside = (angles > np.pi) | (angles <= -np.pi)  # The division alone would round -pi + 4e-16 out of the range.
    return angles - 2 * np.pi * np.ceil((angles - np.pi) / (2 * np.pi)) * is_outside


def square_root(covariance: Array) -> Array:
    """Some L with L L^T = covariance. Cholesky would refuse a singular one (erratum E15)."""
    eigenvalues, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(np.maximum(eigenvalues, 0))[..., None, :]
