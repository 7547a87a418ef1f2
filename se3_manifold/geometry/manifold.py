"""Chapter 10 of the tutorial: optimisation on the manifold.

Poses are 4x4 matrices, except where a function says that it takes group elements. Derivatives
by an increment e are at e = 0, and hold for the true and the pseudo exponential alike.
"""

from collections.abc import Callable
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from se3_manifold.errors import InputError
from se3_manifold.geometry import charts, matrices
from se3_manifold.geometry._series import trig_series
from se3_manifold.geometry.arrays import (
    Array,
    block_diagonal,
    blocks,
    checked,
    join,
    norm,
    rotation_matrix,
    skew,
)
from se3_manifold.geometry.group import LieGroup
from se3_manifold.geometry.lie import se3_generators, so3_generators
from se3_manifold.geometry.poses import SE2, SE3
from se3_manifold.geometry.rotations import SO3

__all__ = [
    'boxminus',
    'boxplus',
    'chain_jacobian',
    'chain_point_jacobian',
    'chain_point_small_jacobian',
    'graph_edge',
    'least_squares',
    'left_increment_jacobian',
    'left_point_jacobian',
    'point_from_chain_jacobian',
    'point_from_left_jacobian',
    'pseudo_log_jacobian',
    'quat_exp_jacobian',
    'right_increment_jacobian',
    'se3_exp_jacobian_at_zero',
    'so3_exp_jacobian_at_zero',
    'so3_log_jacobian',
]

Side = Literal['right', 'left']


def _is_left(side: Side) -> bool:
    if side not in ('right', 'left'):
        raise InputError(f"side must be 'right' or 'left', not {side!r}.")
    return side == 'left'


def boxplus(x: Any, increment: ArrayLike, side: Side = 'right') -> Any:
    """10.2: x Exp(e) or Exp(e) x for a group element; x + e for a vector.

    A tuple of those is one state, whose members share out the increment in turn.
    """
    left = _is_left(side)
    if isinstance(x, tuple):
        sizes = [part.dof if isinstance(part, LieGroup) else np.shape(part)[-1] for part in x]
        shares = np.split(checked(increment, (sum(sizes),), 'increment'), np.cumsum(sizes)[:-1], -1)
        return tuple(boxplus(part, share, side) for part, share in zip(x, shares, strict=True))
    if not isinstance(x, LieGroup):
        return checked(x, (), 'x') + checked(increment, np.shape(x)[-1:], 'increment')
    return x.exp(increment) @ x if left else x.plus(increment)


def boxminus(y: Any, x: Any, side: Side = 'right') -> Array:
    """10.2: the increment that `boxplus`, on the same side (erratum E13), takes from x to y."""
    left = _is_left(side)
    if isinstance(x, tuple):
        return join(*(boxminus(to, start, side) for to, start in zip(y, x, strict=True)))
    if not isinstance(x, LieGroup):
        return checked(y, np.shape(x)[-1:], 'y') - checked(x, (), 'x')
    return (y @ x.inverse()).log() if left else y.minus(x)


def least_squares(
    residuals: Callable[[Any], tuple[ArrayLike, ArrayLike]],
    start: Any,
    side: Side = 'right',
    max_iterations: int = 100,
) -> tuple[Any, Array]:
    """10.1, 10.2: minimise a sum of squares over a state that `boxplus` takes.

    `residuals(state)` returns m residuals and their m x n derivative by an increment on `side`.
    Returns the best state found and (J^T J)^-1, its covariance if the residuals have unit variance.
    """

    def evaluate(state: Any) -> tuple[Array, Array]:
        values, jacobian = residuals(state)
        flat = checked(values, (), 'residuals').ravel()
        return flat, checked(jacobian, (), 'jacobian').reshape(len(flat), -1)

    state, damping = start, 1e-9
    errors, jacobian = evaluate(state)
    for _ in range(max_iterations):
        normal = jacobian.T @ jacobian
        step = np.linalg.lstsq(normal + damping * np.diag(np.diag(normal)), -jacobian.T @ errors, rcond=None)[0]
        if np.abs(step).max() < 1e-12:
            break
        trial = boxplus(state, step, side)
        trial_errors, trial_jacobian = evaluate(trial)
        if trial_errors @ trial_errors < errors @ errors:
            state, errors, jacobian, damping = trial, trial_errors, trial_jacobian, damping / 10
        else:
            damping = max(damping * 10, 1e-6)
    if np.linalg.matrix_rank(jacobian) < jacobian.shape[1]:
        raise InputError('The residuals leave a direction of the state undetermined. Add measurements.')
    return state, np.linalg.inv(jacobian.T @ jacobian)


def so3_exp_jacobian_at_zero() -> Array:
    """10.3.1: 9x3."""
    return matrices.vec(so3_generators()).T


def quat_exp_jacobian(omega: ArrayLike) -> Array:
    """10.3.1: 4x3, of `SO3.exp(omega).as_quat_wxyz()`, at any omega, zero included (E10)."""
    return charts.quaternion_rates(SO3.exp(omega).as_quat_wxyz()) @ SO3.right_jacobian(omega)


def se3_exp_jacobian_at_zero() -> Array:
    """10.3.1: 12x6."""
    return matrices.vec12(se3_generators()).T


def so3_log_jacobian(rotation: ArrayLike) -> Array:
    """10.3.2: 3x9, of the trace formula (E14).

    Its entries grow without bound towards pi. Use `SO3.log_jacobian` for an increment (E9).
    """
    omega = SO3.from_matrix(rotation_matrix(rotation, 3, 'rotation')).log()
    angle = norm(omega)[..., None]
    if (np.pi - angle < 1e-9).any():
        raise InputError('The rotation is a half turn, where the logarithm jumps and has no derivative.')
    sinc = trig_series(1, angle)
    by_trace = (trig_series(3, angle) - trig_series(2, angle)) / (2 * sinc**2)
    return so3_exp_jacobian_at_zero().T / (2 * sinc) + by_trace * omega[..., None] * np.eye(3).ravel()


def left_increment_jacobian(d: ArrayLike) -> Array:
    """10.3.3: 12x6, of Exp(e) D."""
    return chain_jacobian(np.eye(4), d)


def right_increment_jacobian(d: ArrayLike) -> Array:
    """10.3.4: 12x6, of D Exp(e)."""
    return chain_jacobian(d, np.eye(4))


def left_point_jacobian(d: ArrayLike, point: ArrayLike) -> Array:
    """10.3.5: 3x6, of Exp(e) D p."""
    return blocks([[np.eye(3), -skew(SE3.from_matrix(d) @ point)]])


def point_from_left_jacobian(d: ArrayLike, point: ArrayLike) -> Array:
    """10.3.6: 3x6, of (Exp(e) D)^-1 p."""
    return -SE3.from_matrix(d).inverse().act_jacobians(point)[0]


def chain_jacobian(a: ArrayLike, d: ArrayLike) -> Array:
    """10.3.7: 12x6, of A Exp(e) D."""
    by_first, by_second = matrices.compose_jacobians(a, d)
    return by_second @ by_first @ se3_exp_jacobian_at_zero()


def chain_point_jacobian(a: ArrayLike, d: ArrayLike, point: ArrayLike) -> Array:
    """10.3.8: 3x6, of A Exp(e) D p."""
    return SE3.from_matrix(a).act_jacobians(SE3.from_matrix(d) @ point)[0]


def chain_point_small_jacobian(d: ArrayLike, point: ArrayLike) -> Array:
    """10.3.8: the same, with the rotations of A and D taken as the identity."""
    return left_point_jacobian(np.eye(4), SE3.from_matrix(d).translation + checked(point, (3,), 'point'))


def point_from_chain_jacobian(a: ArrayLike, d: ArrayLike, point: ArrayLike) -> Array:
    """10.3.9: 3x6, of (A Exp(e) D)^-1 p."""
    return point_from_left_jacobian(d, SE3.from_matrix(a).inverse() @ point)


def graph_edge(d: Any, p1: Any, p2: Any, pseudo: bool = True) -> tuple[Array, Array, Array]:
    """10.3.10 and B.2.7: the error of D^-1 P1^-1 P2, and its derivatives by right increments of P1, P2.

    Takes SE3 or SE2 elements. The tutorial's Jacobians belong to the pseudo-logarithm (E11); with
    `pseudo=False` error and Jacobians are the true logarithm's.
    """
    if not isinstance(d, (SE2, SE3)) or type(p1) is not type(d):
        raise InputError('graph_edge takes three SE3, or three SE2.')
    relative = p1.inverse() @ p2
    mismatch = d.inverse() @ relative
    if pseudo:
        error = join(mismatch.translation, mismatch.rotation.log())
        by_second = block_diagonal(mismatch.rotation.as_matrix(), mismatch.rotation.log_jacobian())
    else:
        error, by_second = mismatch.log(), mismatch.log_jacobian()
    return error, -by_second @ relative.inverse().adjoint(), by_second


def pseudo_log_jacobian(pose: ArrayLike) -> Array:
    """10.3.11: 6x12."""
    rotation = checked(pose, (4, 4), 'pose')[..., :3, :3]
    return blocks([[np.zeros((3, 9)), np.eye(3)], [so3_log_jacobian(rotation), np.zeros((3, 3))]])
