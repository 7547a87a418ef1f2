"""SE(2) and SE(3)."""

from typing import Any, ClassVar, Generic, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from se3_manifold.errors import InputError
from se3_manifold.geometry._series import inverse_coefficient, trig_series
from se3_manifold.geometry.arrays import (
    Array,
    apply,
    blocks,
    checked,
    from_entries,
    join,
    norm,
    pose_matrix,
    skew,
    unstack,
    wrap,
)
from se3_manifold.geometry.group import LieGroup
from se3_manifold.geometry.rotations import SO2, SO3

R = TypeVar('R', SO2, SO3)
P = TypeVar('P', bound='_Pose[Any]')


class _Pose(LieGroup, Generic[R]):
    """A translation and a rotation, stored in that order."""

    __slots__ = ()
    _rotations: ClassVar[Any]

    @classmethod
    def from_parts(cls: type[P], rotation: R, translation: ArrayLike) -> P:
        if not isinstance(rotation, cls._rotations):
            raise InputError(f'rotation must be a {cls._rotations.__name__}, not {type(rotation).__name__}.')
        return cls._of(join(checked(translation, (cls.space_dim,), 'translation'), rotation._values))

    @property
    def rotation(self) -> R:
        return self._rotations._of(self._values[..., self.space_dim :])

    @property
    def translation(self) -> Array:
        return self._values[..., : self.space_dim].copy()

    @classmethod
    def from_matrix(cls: type[P], matrix: ArrayLike) -> P:
        m = pose_matrix(matrix, cls.space_dim + 1, 'matrix')
        return cls.from_parts(cls._rotations.from_matrix(m[..., :-1, :-1]), m[..., :-1, -1])

    def _as_matrix(self) -> Array:
        last_row = np.eye(self.space_dim + 1)[-1:]
        return blocks([[self.rotation.as_matrix(), self.translation[..., None]], [last_row]])

    def _inverse(self: P) -> P:
        back = self.rotation.inverse()
        return self._of(join(-back._act(self.translation), back._values))

    @classmethod
    def _act_jacobian_at_identity(cls, points: Array) -> Array:
        return blocks([[np.eye(cls.space_dim), cls._rotations._act_jacobian_at_identity(points)]])

    def _compose(self: P, other: P) -> P:
        return self._of(join(self._act(other.translation), self.rotation._compose(other.rotation)._values))

    def _act(self, points: Array) -> Array:
        return self.rotation._act(points) + self.translation


class SE2(_Pose[SO2]):
    """Poses in the plane. A tangent vector is (x, y, yaw)."""

    __slots__ = ()
    _identity = (0.0, 0.0, 0.0)
    _rotations = SO2
    dof, space_dim = 3, 2

    @classmethod
    def from_xy_yaw(cls, xy_yaw: ArrayLike) -> 'SE2':
        values = checked(xy_yaw, (3,), 'xy_yaw')
        return cls._of(join(values[..., :2], wrap(values[..., 2:])))

    def as_xy_yaw(self) -> Array:
        return self._values.copy()

    def _log(self) -> Array:
        x, y, yaw = unstack(self._values)
        half = yaw / 2
        cot = np.cos(half) / trig_series(1, half)
        return np.stack([cot * x + half * y, cot * y - half * x, yaw], -1)

    def _adjoint(self) -> Array:
        x, y, yaw = unstack(self._values)
        cos, sin = np.cos(yaw), np.sin(yaw)
        return from_entries([[cos, -sin, y], [sin, cos, -x], [0, 0, 1]])

    @classmethod
    def _exp(cls, xi: Array) -> 'SE2':
        x, y, yaw = unstack(xi)
        a, b = trig_series(1, yaw), yaw * trig_series(2, yaw)
        return cls._of(np.stack([a * x - b * y, b * x + a * y, wrap(yaw)], -1))

    @classmethod
    def _right_jacobian(cls, xi: Array) -> Array:
        x, y, yaw = unstack(xi)
        a, b, c = (trig_series(order, yaw) for order in (1, 2, 3))
        return from_entries([[a, yaw * b, yaw * c * x - b * y], [-yaw * b, a, b * x + yaw * c * y], [0, 0, 1]])


class SE3(_Pose[SO3]):
    """Poses in space. A tangent vector is (translation, rotation)."""

    __slots__ = ()
    _identity = (0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 1.0)
    _rotations = SO3
    dof, space_dim = 6, 3

    @classmethod
    def from_quat_xyzw(cls, xyz_xyzw: ArrayLike) -> 'SE3':
        """From (x, y, z, qx, qy, qz, qw), as in ROS, g2o and TUM files."""
        values = checked(xyz_xyzw, (7,), 'xyz_xyzw')
        return cls.from_parts(SO3.from_quat_xyzw(values[..., 3:]), values[..., :3])

    @classmethod
    def from_quat_wxyz(cls, xyz_wxyz: ArrayLike) -> 'SE3':
        """From (x, y, z, qr, qx, qy, qz), as in the tutorial."""
        values = checked(xyz_wxyz, (7,), 'xyz_wxyz')
        return cls.from_parts(SO3.from_quat_wxyz(values[..., 3:]), values[..., :3])

    @classmethod
    def from_ypr(cls, xyz_ypr: ArrayLike) -> 'SE3':
        """From (x, y, z, yaw, pitch, roll), with R = Rz(yaw) Ry(pitch) Rx(roll)."""
        values = checked(xyz_ypr, (6,), 'xyz_ypr')
        cy, cp, cr = unstack(np.cos(values[..., 3:] / 2))
        sy, sp, sr = unstack(np.sin(values[..., 3:] / 2))
        quat = [
            sr * cp * cy - cr * sp * sy,
            cr * sp * cy + sr * cp * sy,
            cr * cp * sy - sr * sp * cy,
            cr * cp * cy + sr * sp * sy,
        ]
        return cls._of(join(values[..., :3], np.stack(quat, -1)))

    def as_quat_xyzw(self) -> Array:
        return join(self.translation, self.rotation.as_quat_xyzw())

    def as_quat_wxyz(self) -> Array:
        return join(self.translation, self.rotation.as_quat_wxyz())

    def as_ypr(self) -> Array:
        """(x, y, z, yaw, pitch, roll). At gimbal lock the roll is 0."""
        (p11, p12, p13), (p21, p22, p23), (p31, _, _) = np.moveaxis(self.rotation.as_matrix(), (-2, -1), (0, 1))
        cos_pitch = np.hypot(p11, p21)
        locked = cos_pitch < 1e-13
        yaw = np.where(locked, np.arctan2(-p12, p22), np.arctan2(p21, p11))
        # Taking the roll from the yaw keeps the pair right however near the lock is (erratum E4).
        cos, sin = np.cos(yaw), np.sin(yaw)
        roll = np.where(locked, 0.0, np.arctan2(p13 * sin - p23 * cos, p22 * cos - p12 * sin))
        return join(self.translation, np.stack([yaw, np.arctan2(-p31, cos_pitch), roll], -1))

    def _log(self) -> Array:
        omega, t = self.rotation.log(), self.translation
        once = np.cross(omega, t)
        return join(t - once / 2 + inverse_coefficient(norm(omega)) * np.cross(omega, once), omega)

    def _adjoint(self) -> Array:
        rotation = self.rotation.as_matrix()
        return blocks([[rotation, skew(self.translation) @ rotation], [np.zeros((3, 3)), rotation]])

    @classmethod
    def _exp(cls, xi: Array) -> 'SE3':
        omega = xi[..., 3:]
        return cls._of(join(apply(SO3._right_jacobian(-omega), xi[..., :3]), SO3._exp(omega)._values))

    @classmethod
    def _right_jacobian(cls, xi: Array) -> Array:
        # The diagonal block is I - b w + c w^2. The corner is its derivative along the translation.
        omega = xi[..., 3:]
        angle, w, v = norm(omega)[..., None], skew(omega), skew(xi[..., :3])
        b, c, d, e = (trig_series(order, angle) for order in (2, 3, 4, 5))
        along = np.sum(omega * xi[..., :3], -1)[..., None, None]
        corner = -b * v + c * (w @ v + v @ w) + along * ((c - 2 * d) * w + (3 * e - d) * (w @ w))
        diagonal = SO3._right_jacobian(omega)
        return blocks([[diagonal, corner], [np.zeros((3, 3)), diagonal]])
