"""Chapter 2 of the tutorial: carrying Gaussians through a function."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from se3_manifold.errors import InputError
from se3_manifold.geometry.arrays import (
    Array,
    checked,
    common_batch,
    covariance_matrix,
    sandwich,
    square_root,
    symmetric,
)
from se3_manifold.geometry.poses import SE2, SE3
from se3_manifold.geometry.uncertain import UncertainPoint, UncertainPose

__all__ = ['first_order', 'unscented_transform']


def first_order(*terms: tuple[ArrayLike, ArrayLike]) -> Array:
    """The sum of J C J^T over (Jacobian, covariance) pairs, one for each independent input."""
    parts = []
    for jacobian, covariance in terms:
        matrix = checked(jacobian, (), 'jacobian')
        if matrix.ndim < 2:
            raise InputError(f'jacobian must have shape (..., m, n), not {matrix.shape}.')
        parts.append(sandwich(matrix, covariance_matrix(covariance, matrix.shape[-1])))
    return np.asarray(sum(parts))


def unscented_transform(
    function: Callable[..., Any],
    *inputs: UncertainPose | UncertainPoint,
    alpha: float = 1.0,
    beta: float = 2.0,
    kappa: float | None = None,
) -> tuple[Any, Array]:
    """Mean and covariance of `function(*inputs)` by the scaled unscented transform.

    `function` is called once, with the sigma points of each independent input along a new first
    axis. It returns a batch of poses (the covariance is then of a right perturbation) or of vectors.
    By default kappa is 3 - n, which matches a Gaussian's fourth moment along each axis and keeps
    the points at 1.73 sigma however many inputs there are.
    """
    if not inputs or not all(isinstance(item, (UncertainPose, UncertainPoint)) for item in inputs):
        raise InputError('unscented_transform needs one or more UncertainPose or UncertainPoint.')
    batch = common_batch(*(item.covariance.shape[:-2] for item in inputs))
    size = sum(item.covariance.shape[-1] for item in inputs)
    spread = alpha**2 * (3.0 if kappa is None else size + kappa)
    if not spread > 0:
        raise InputError(f'alpha^2 (n + kappa) must be positive, and is {spread} for n = {size}.')
    arguments, start = [], 1
    for item in inputs:
        width = item.covariance.shape[-1]
        root = np.broadcast_to(square_root(spread * item.covariance), (*batch, width, width))
        offsets = np.zeros((2 * size + 1, *batch, width))
        offsets[start : start + width] = np.moveaxis(root, -1, 0)
        offsets[start + size : start + size + width] = -np.moveaxis(root, -1, 0)
        arguments.append(item.mean.plus(offsets) if isinstance(item, UncertainPose) else item.mean + offsets)
        start += width
    result = function(*arguments)
    on_group = isinstance(result, (SE2, SE3))
    images: Any = result if on_group else checked(result, (), 'The result of the function')
    if (images.shape if on_group else images.shape[:-1]) != (2 * size + 1, *batch):
        raise InputError(f'The function must return a pose or a vector for each of {(2 * size + 1, *batch)} inputs.')
    # Differences from the central image do not wrap (erratum E15), and in their terms the
    # covariance is a sum of squares, even where the central weight is negative.
    offsets = images[1:].minus(images[0]) if on_group else images[1:] - images[0]
    shift = offsets.sum(0) / (2 * spread)
    covariance = np.einsum('k...i,k...j->...ij', offsets, offsets) / (2 * spread)
    covariance = symmetric(covariance + (beta - alpha**2) * shift[..., :, None] * shift[..., None, :])
    if on_group:
        return images[0].plus(shift), sandwich(images.right_jacobian(shift), covariance)
    return images[0] + shift, covariance
