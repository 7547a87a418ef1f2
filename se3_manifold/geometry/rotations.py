"""SO(2) and SO(3)."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from se3_manifold.errors import InputError
from se3_manifold.geometry._series import trig_series
from se3_manifold.geometry.arrays import (
    Array,
    apply,
    blocks,
    checked,
    from_entries,
    join,
    norm,
    rotation_matrix,
    skew,
    transpose,
    unit_quaternion,
    unstack,
    wrap,
)
from se3_manifold.geometry.group import LieGroup


class SO2(LieGroup):
    """Rotations of the plane. A tangent vector has shape (..., 1)."""

    __slots__ = ()
    _identity = (0.0,)
    dof, space_dim = 1, 2

    @classmethod
    def from_angle(cls, angle_rad: ArrayLike) -> 'SO2':
        return cls._exp(checked(angle_rad, (), 'angle_rad')[..., None])

    def as_angle(self) -> Array:
        return self._values[..., 0].copy()

    @classmethod
    def from_matrix(cls, matrix: ArrayLike) -> 'SO2':
        m = rotation_matrix(matrix, 2, 'matrix')
        return cls.from_angle(np.arctan2(m[..., 1, 0] - m[..., 0, 1], m[..., 0, 0] + m[..., 1, 1]))

    def _as_matrix(self) -> Array:
        cos, sin = np.cos(self._values[..., 0]), np.sin(self._values[..., 0])
        return from_entries([[cos, -sin], [sin, cos]])

    def _log(self) -> Array:
        return self._values.copy()

    def _inverse(self) -> 'SO2':
        return self._exp(-self._values)

    def _adjoint(self) -> Array:
        return np.ones((*self.shape, 1, 1))

    @classmethod
    def _exp(cls, xi: Array) -> 'SO2':
        return cls._of(wrap(xi))

    @classmethod
    def _right_jacobian(cls, xi: Array) -> Array:
        return np.ones((*xi.shape, 1))

    @classmethod
    def _act_jacobian_at_identity(cls, points: Array) -> Array:
        return from_entries([[-points[..., 1]], [points[..., 0]]])

    def _compose(self, other: 'SO2') -> 'SO2':
        return self._exp(self._values + other._values)

    def _act(self, points: Array) -> Array:
        return apply(self.as_matrix(), points)


class SO3(LieGroup):
    """Rotations of space. Quaternions come out with a scalar part of zero or more."""

    __slots__ = ()
    _identity = (0.0, 0.0, 0.0, 1.0)
    dof, space_dim = 3, 3

    @classmethod
    def from_quat_xyzw(cls, quat_xyzw: ArrayLike) -> 'SO3':
        """ROS's, tf_transformations' and SciPy's order. Any length but zero will do."""
        return cls._of(unit_quaternion(quat_xyzw, 'quat_xyzw'))

    @classmethod
    def from_quat_wxyz(cls, quat_wxyz: ArrayLike) -> 'SO3':
        """The tutorial's and transforms3d's order."""
        return cls._of(unit_quaternion(quat_wxyz, 'quat_wxyz')[..., [1, 2, 3, 0]])

    def as_quat_xyzw(self) -> Array:
        return np.where(self._values[..., 3:] < 0, -self._values, self._values) + 0.0

    def as_quat_wxyz(self) -> Array:
        return self.as_quat_xyzw()[..., [3, 0, 1, 2]]

    @classmethod
    def from_euler(cls, angles_rad: ArrayLike, axes: str = 'sxyz') -> 'SO3':
        """In any of transforms3d's 24 conventions. The default is ROS's roll, pitch, yaw."""
        angles = checked(angles_rad, (3,), 'angles_rad')
        euler = _euler_module(axes)
        quats = [euler.euler2quat(*row, axes) for row in angles.reshape(-1, 3)]
        return cls.from_quat_wxyz(np.reshape(quats, (*angles.shape[:-1], 4)))

    def as_euler(self, axes: str = 'sxyz') -> Array:
        euler = _euler_module(axes)
        # Near gimbal lock the entries that tell the outer angles apart are rounding error.
        # Zeroed, they send transforms3d down its singular branch, which is then the exact one.
        matrices = self.as_matrix().reshape(-1, 3, 3)
        matrices[np.abs(matrices) < 1e-14] = 0
        return np.reshape([euler.mat2euler(m, axes) for m in matrices], (*self.shape, 3))

    @classmethod
    def from_matrix(cls, matrix: ArrayLike) -> 'SO3':
        m = rotation_matrix(matrix, 3, 'matrix')
        trace = np.trace(m, axis1=-2, axis2=-1)[..., None, None]
        axis = (m - transpose(m))[..., [2, 0, 1], [1, 2, 0]][..., None]
        # This is 4 q q^T (erratum E6). Squaring makes its largest row the nearest rotation's.
        outer = blocks([[m + transpose(m) + (1 - trace) * np.eye(3), axis], [transpose(axis), 1 + trace]])
        outer = np.linalg.matrix_power(outer, 4)
        best = np.argmax(np.diagonal(outer, axis1=-2, axis2=-1), axis=-1)
        quat = np.take_along_axis(outer, best[..., None, None], axis=-2)[..., 0, :]
        return cls._of(quat / norm(quat))

    def _as_matrix(self) -> Array:
        x, y, z, w = unstack(self._values)
        return from_entries([
            [1 - 2 * (y * y + z * z), 2 * (x * y - w * z), 2 * (x * z + w * y)],
            [2 * (x * y + w * z), 1 - 2 * (x * x + z * z), 2 * (y * z - w * x)],
            [2 * (x * z - w * y), 2 * (y * z + w * x), 1 - 2 * (x * x + y * y)],
        ])  # fmt: skip

    def _log(self) -> Array:
        quat = self.as_quat_xyzw()
        half_angle = np.arctan2(norm(quat[..., :3]), quat[..., 3:])
        return 2 * quat[..., :3] / trig_series(1, half_angle)

    def _inverse(self) -> 'SO3':
        return self._of(self._values * [-1.0, -1.0, -1.0, 1.0])

    def _adjoint(self) -> Array:
        return self.as_matrix()

    @classmethod
    def _exp(cls, xi: Array) -> 'SO3':
        half_angle = norm(xi) / 2
        return cls._of(join(trig_series(1, half_angle) * xi / 2, np.cos(half_angle)))

    @classmethod
    def _right_jacobian(cls, xi: Array) -> Array:
        angle, hat = norm(xi)[..., None], skew(xi)
        return np.eye(3) - trig_series(2, angle) * hat + trig_series(3, angle) * (hat @ hat)

    @classmethod
    def _act_jacobian_at_identity(cls, points: Array) -> Array:
        return -skew(points)

    def _compose(self, other: 'SO3') -> 'SO3':
        u, a = self._values[..., :3], self._values[..., 3:]
        v, b = other._values[..., :3], other._values[..., 3:]
        quat = join(a * v + b * u + np.cross(u, v), a * b - np.sum(u * v, -1, keepdims=True))
        return self._of(quat / norm(quat))

    def _act(self, points: Array) -> Array:
        twice = 2 * np.cross(self._values[..., :3], points)
        return points + self._values[..., 3:] * twice + np.cross(self._values[..., :3], twice)


def _euler_module(axes: str) -> Any:
    # Imported on use: an old transforms3d fails under a new NumPy, and the node does not need it.
    from transforms3d import euler

    valid = isinstance(axes, str) and len(axes) == 4 and axes[0] in 'sr' and set(axes[1:]) <= set('xyz')
    if not valid or axes[2] in (axes[1], axes[3]):
        raise InputError(f"axes must be 's' (static) or 'r' (rotating) and three axes, like 'sxyz', not {axes!r}.")
    return euler
