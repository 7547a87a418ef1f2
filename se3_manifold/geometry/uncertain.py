"""Gaussian poses and points."""

from typing import Any, overload

import numpy as np
from numpy.typing import ArrayLike

from se3_manifold.errors import InputError
from se3_manifold.geometry import charts, pose_ops, single
from se3_manifold.geometry.arrays import (
    Array,
    apply,
    as_correlation,
    blocks,
    checked,
    common_batch,
    covariance_matrix,
    inverted,
    sandwich,
    square_root,
    transpose,
    with_batch,
)
from se3_manifold.geometry.poses import SE2, SE3

Seed = int | np.random.Generator | None
_SWAP_ANGLES = np.eye(6)[[0, 1, 2, 5, 4, 3]]
_SWAP_BLOCKS = np.eye(6)[[3, 4, 5, 0, 1, 2]]
_HALF_ANGLES = np.diag([1.0, 1.0, 1.0, 0.5, 0.5, 0.5])


class UncertainPoint:
    """A Gaussian point in the plane or in space, or a batch of them."""

    __slots__ = ('covariance', 'mean')
    __array_ufunc__ = None
    mean: Array
    covariance: Array

    def __init__(self, mean: ArrayLike, covariance: ArrayLike) -> None:
        point = checked(mean, (), 'mean')
        if point.shape[-1:] not in ((2,), (3,)):
            raise InputError(f'mean must have shape (..., 2) or (..., 3), not {point.shape}.')
        self.mean, self.covariance = _broadcast(point, covariance_matrix(covariance, point.shape[-1]))

    @classmethod
    def _of(cls, mean: Array, covariance: Array) -> 'UncertainPoint':
        point = object.__new__(cls)
        point.mean, point.covariance = mean, covariance
        return point

    def __repr__(self) -> str:
        return f'UncertainPoint({self.mean!r}, {self.covariance!r})'

    def __rmatmul__(self, pose: SE2 | SE3) -> 'UncertainPoint':
        return _exact(pose) @ self

    def sample(self, count: int, seed: Seed = None) -> Array:
        """`count` draws, along a new first axis."""
        return self.mean + _draw(self.covariance, count, seed)

    def mahalanobis(self, other: 'UncertainPoint | ArrayLike') -> Array:
        """The distance (not its square) to a point, under both covariances if it has one."""
        uncertain = isinstance(other, UncertainPoint)
        point: Any = other
        where = checked(point.mean if uncertain else point, self.mean.shape[-1:], 'other')
        common_batch(self.mean.shape[:-1], where.shape[:-1])
        return _distance(where - self.mean, self.covariance + (point.covariance if uncertain else 0))

    def fuse(self, other: 'UncertainPoint') -> 'UncertainPoint':
        """Combine two independent estimates of one point."""
        checked(other.mean, self.mean.shape[-1:], 'other')
        common_batch(self.mean.shape[:-1], other.mean.shape[:-1])
        gain, covariance = _combine(self.covariance, other.covariance)
        return self._of(self.mean + apply(gain, other.mean - self.mean), covariance)


class UncertainPose:
    """A Gaussian on SE(3) or SE(2), or a batch of them.

    The true pose is `mean @ Exp(xi)`, and `covariance` is that of xi = (translation, rotation).
    Operands are taken as independent, and uncertainty is carried to first order.
    """

    __slots__ = ('covariance', 'mean')
    __array_ufunc__ = None
    mean: Any  # SE3 or SE2
    covariance: Array

    def __init__(self, mean: SE2 | SE3, covariance: ArrayLike) -> None:
        values, self.covariance = _broadcast(_pose(mean)._values, covariance_matrix(covariance, mean.dof))
        self.mean = mean._of(values)

    @classmethod
    def _of(cls, mean: SE2 | SE3, covariance: Array) -> 'UncertainPose':
        pose = object.__new__(cls)
        pose.mean, pose.covariance = mean, covariance
        return pose

    @classmethod
    def _from_chart(cls, mean: SE2 | SE3, jacobian: Array, covariance: ArrayLike) -> 'UncertainPose':
        given = covariance_matrix(covariance, jacobian.shape[-1])
        common_batch(mean.shape, given.shape[:-2])
        values, tangent = _broadcast(mean._values, sandwich(jacobian, given))
        return cls._of(mean._of(values), tangent)

    def __repr__(self) -> str:
        return f'UncertainPose({self.mean!r}, {self.covariance!r})'

    def __getitem__(self, index: Any) -> 'UncertainPose':
        batch = index if isinstance(index, tuple) else (index,)
        return self._of(self.mean[index], self.covariance[(*batch, slice(None), slice(None))])

    @overload
    def __matmul__(self, other: 'UncertainPose | SE2 | SE3') -> 'UncertainPose': ...
    @overload
    def __matmul__(self, other: UncertainPoint | ArrayLike) -> UncertainPoint: ...
    def __matmul__(self, other: Any) -> Any:
        """Compose with a pose, or move a point. Either may be uncertain or exact."""
        if not isinstance(other, UncertainPose):
            return self @ _exact(other) if isinstance(other, (SE2, SE3)) else self._move(other)
        if (one := single.compose_uncertain(self, other)) is not None:
            return one
        a, cov_a, b, cov_b = self.mean._values, self.covariance, other.mean._values, other.covariance
        if a.shape != b.shape:
            batch = common_batch(self.mean.shape, self.mean._partner(other.mean).shape)
            a, b = with_batch(a, batch, 1), with_batch(b, batch, 1)
            cov_a, cov_b = with_batch(cov_a, batch, 2), with_batch(cov_b, batch, 2)
        values, covariance = pose_ops.compose_uncertain(a, cov_a, b, cov_b)
        return self._of(self.mean._of(values), covariance)

    def __rmatmul__(self, pose: SE2 | SE3) -> 'UncertainPose':
        return _exact(pose) @ self

    def _move(self, point: Any) -> UncertainPoint:
        uncertain = isinstance(point, UncertainPoint)
        local = self.mean._points(point.mean if uncertain else point)
        one = single.move_uncertain(self, local, point.covariance if uncertain else None, UncertainPoint)
        if one is not None:
            return one
        by_pose, by_point = self.mean.act_jacobians(local)
        covariance = sandwich(by_pose, self.covariance)
        if uncertain:
            covariance = covariance + sandwich(by_point, point.covariance)
        return UncertainPoint._of(self.mean @ local, covariance)

    def inverse(self) -> 'UncertainPose':
        if (one := single.invert_uncertain(self)) is not None:
            return one
        return self._of(self.mean.inverse(), sandwich(self.mean.adjoint(), self.covariance))

    def between(self, other: 'UncertainPose', cross_covariance: ArrayLike | None = None) -> 'UncertainPose':
        """`self.inverse() @ other`, where `cross_covariance` is E[xi_self xi_other^T]."""
        if cross_covariance is None:
            return self.inverse() @ other
        dof = self.mean.dof
        relative = self.mean.inverse() @ other.mean
        cross = checked(cross_covariance, (dof, dof), 'cross_covariance')
        joint = blocks([[self.covariance, cross], [transpose(cross), other.covariance]])
        joint = covariance_matrix(joint, 2 * dof, 'The joint covariance, with cross_covariance,')
        return self._from_chart(relative, blocks([[-relative.inverse().adjoint(), np.eye(dof)]]), joint)

    def sample(self, count: int, seed: Seed = None) -> Any:
        """`count` draws: a batch of poses with a new first axis."""
        return self.mean.plus(_draw(self.covariance, count, seed))

    def mahalanobis(self, other: 'UncertainPose | SE2 | SE3') -> Array:
        """The distance (not its square) to a pose, under both covariances if it has one."""
        other = other if isinstance(other, UncertainPose) else _exact(other)
        offset, covariance = other._seen_from(self.mean)
        return _distance(offset, self.covariance + covariance)

    def fuse(self, other: 'UncertainPose') -> 'UncertainPose':
        """The most likely pose, given two independent estimates of it."""
        mean = self.mean
        for _ in range(50):
            (first, cov_first), (second, cov_second) = self._seen_from(mean), other._seen_from(mean)
            gain, covariance = _combine(cov_first, cov_second)
            step = first + apply(gain, second - first)
            mean = mean.plus(step)
            if np.abs(step).max(initial=0.0) < 1e-12:
                break
        return self._of(mean, covariance)

    def _seen_from(self, origin: Any) -> tuple[Array, Array]:
        """This Gaussian's mean and covariance in the tangent space at `origin`."""
        offset = self.mean.minus(origin)
        return offset, sandwich(self.mean._right_jacobian(-offset), self.covariance)

    @classmethod
    def from_ypr(cls, xyz_ypr: ArrayLike, covariance: ArrayLike) -> 'UncertainPose':
        """The tutorial's (x, y, z, yaw, pitch, roll), with a 6x6 covariance of those numbers."""
        values = checked(xyz_ypr, (6,), 'xyz_ypr')
        return cls._from_chart(SE3.from_ypr(values), charts.from_ypr(values), covariance)

    def as_ypr(self) -> tuple[Array, Array]:
        return self._spatial().as_ypr(), sandwich(charts.to_ypr(self.mean), self.covariance)

    @classmethod
    def from_quat_wxyz(cls, xyz_wxyz: ArrayLike, covariance: ArrayLike) -> 'UncertainPose':
        """The tutorial's (x, y, z, qr, qx, qy, qz), with a 7x7 covariance of those numbers."""
        values = checked(xyz_wxyz, (7,), 'xyz_wxyz')
        return cls._from_chart(SE3.from_quat_wxyz(values), charts.from_quat(values), covariance)

    def as_quat_wxyz(self) -> tuple[Array, Array]:
        return self._spatial().as_quat_wxyz(), sandwich(charts.to_quat(self.mean), self.covariance)

    @classmethod
    def from_xy_yaw(cls, xy_yaw: ArrayLike, covariance: ArrayLike) -> 'UncertainPose':
        """The tutorial's planar (x, y, yaw), with a 3x3 covariance of those numbers."""
        mean = SE2.from_xy_yaw(xy_yaw)
        return cls._from_chart(mean, transpose(charts.to_fixed_axes(mean)), covariance)

    def as_xy_yaw(self) -> tuple[Array, Array]:
        if not isinstance(self.mean, SE2):
            raise InputError('as_xy_yaw is for SE(2), and this pose is in SE(3).')
        return self.mean.as_xy_yaw(), sandwich(charts.to_fixed_axes(self.mean), self.covariance)

    @classmethod
    def from_ros(cls, xyz_xyzw: ArrayLike, covariance: ArrayLike) -> 'UncertainPose':
        """ROS's pose, with rotation about the parent's fixed axes: 6x6, or a message's 36 numbers."""
        mean = SE3.from_quat_xyzw(xyz_xyzw)
        return cls._from_chart(mean, transpose(charts.to_fixed_axes(mean)), _six_by_six(covariance))

    def as_ros(self) -> tuple[Array, Array]:
        """(x, y, z, qx, qy, qz, qw) and a 6x6. A planar pose has zeros for z, roll and pitch."""
        if isinstance(self.mean, SE3):
            return self.mean.as_quat_xyzw(), sandwich(charts.to_fixed_axes(self.mean), self.covariance)
        values, covariance = self.as_xy_yaw()
        spatial = SE3.from_ypr(values @ np.eye(6)[[0, 1, 3]])
        return spatial.as_quat_xyzw(), sandwich(np.eye(6)[:, [0, 1, 5]], covariance)

    @classmethod
    def from_ros_euler(cls, xyz_xyzw: ArrayLike, covariance: ArrayLike) -> 'UncertainPose':
        """ROS's pose, from a driver whose covariance is of (x, y, z, roll, pitch, yaw)."""
        mean = SE3.from_quat_xyzw(xyz_xyzw)
        return cls._from_chart(mean, charts.from_ypr(mean.as_ypr()) @ _SWAP_ANGLES, _six_by_six(covariance))

    def as_ros_euler(self) -> tuple[Array, Array]:
        return self._spatial().as_quat_xyzw(), sandwich(_SWAP_ANGLES, self.as_ypr()[1])

    @classmethod
    def from_gtsam(cls, matrix: ArrayLike, covariance: ArrayLike) -> 'UncertainPose':
        """`pose.matrix()` of a Pose3 (whose covariance has rotation first) or of a Pose2."""
        if checked(matrix, (), 'matrix').shape[-1:] == (3,):
            return cls(SE2.from_matrix(matrix), covariance)
        return cls._from_chart(SE3.from_matrix(matrix), _SWAP_BLOCKS, covariance)

    def as_gtsam(self) -> tuple[Array, Array]:
        order = _SWAP_BLOCKS if isinstance(self.mean, SE3) else np.eye(3)
        return self.mean.as_matrix(), sandwich(order, self.covariance)

    @classmethod
    def from_g2o(cls, values: ArrayLike, information: ArrayLike) -> 'UncertainPose':
        """An EDGE_SE3:QUAT's 7 numbers and its half-angle information, or an EDGE_SE2's 3."""
        if checked(values, (), 'values').shape[-1:] == (3,):
            return cls(
                SE2.from_xy_yaw(values), inverted(covariance_matrix(information, 3, 'information'), 'information')
            )
        covariance = inverted(covariance_matrix(information, 6, 'information'), 'information')
        return cls._from_chart(SE3.from_quat_xyzw(values), np.linalg.inv(_HALF_ANGLES), covariance)

    def as_g2o(self) -> tuple[Array, Array]:
        if isinstance(self.mean, SE2):
            return self.mean.as_xy_yaw(), inverted(self.covariance, 'covariance')
        return self.mean.as_quat_xyzw(), inverted(sandwich(_HALF_ANGLES, self.covariance), 'covariance')

    def _spatial(self) -> SE3:
        if not isinstance(self.mean, SE3):
            raise InputError('This form is for SE(3). A planar pose has as_xy_yaw and as_ros.')
        return self.mean


def _pose(value: Any) -> SE2 | SE3:
    if not isinstance(value, (SE2, SE3)):
        raise InputError(f'Expected an SE2 or an SE3, not {type(value).__name__}.')
    return value


def _exact(pose: Any) -> UncertainPose:
    return UncertainPose._of(pose, np.zeros((*_pose(pose).shape, pose.dof, pose.dof)))


def _broadcast(mean: Array, covariance: Array) -> tuple[Array, Array]:
    batch = common_batch(mean.shape[:-1], covariance.shape[:-2])
    return with_batch(mean, batch, 1).copy(), with_batch(covariance, batch, 2).copy()


def _six_by_six(covariance: ArrayLike) -> Array:
    values = checked(covariance, (), 'covariance')
    return values.reshape(*values.shape[:-1], 6, 6) if values.shape[-1:] == (36,) else values


def _draw(covariance: Array, count: int, seed: Seed) -> Array:
    noise = np.random.default_rng(seed).standard_normal((count, *covariance.shape[:-1]))
    return apply(square_root(covariance), noise)


def _distance(offset: Array, covariance: Array) -> Array:
    """Infinite where the offset has a part that the covariance rules out."""
    correlation, unit = as_correlation(covariance)
    solved = apply(np.linalg.pinv(correlation, 1e-13, hermitian=True) / unit, offset)
    left_over = np.abs(apply(covariance, solved) - offset).max(-1) > 1e-9 + 1e-3 * np.abs(offset).max(-1)
    return np.where(left_over, np.inf, np.sqrt(np.maximum(np.sum(offset * solved, -1), 0)))


def _combine(first: Array, second: Array) -> tuple[Array, Array]:
    """The gain towards the second estimate, and the combined covariance. Either may be singular."""
    correlation, unit = as_correlation(first + second)
    gain = first @ (np.linalg.pinv(correlation, 1e-13, hermitian=True) / unit)
    return gain, sandwich(np.eye(gain.shape[-1]) - gain, first) + sandwich(gain, second)
