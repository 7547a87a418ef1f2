"""Jacobians between a right perturbation of a pose and the other ways to describe its error."""

import numpy as np

from se3_manifold.errors import InputError
from se3_manifold.geometry.arrays import Array, block_diagonal, blocks, from_entries, norm, skew, transpose
from se3_manifold.geometry.poses import SE2, SE3

# Within this of the lock, first-order angle variances exceed the body's by a factor of 1e14.
_GIMBAL_LOCK = 1e-7


def to_fixed_axes(pose: SE2 | SE3) -> Array:
    """To ROS's (dp, dtheta), with the true pose (p + dp, Exp(dtheta) R)."""
    return block_diagonal(pose.rotation.as_matrix(), pose.rotation.adjoint())


def to_ypr(pose: SE3) -> Array:
    angles = pose.as_ypr()
    refuse_gimbal_lock(np.cos(angles[..., 4]))
    sec, tan = 1 / np.cos(angles[..., 4]), np.tan(angles[..., 4])
    cos, sin = np.cos(angles[..., 5]), np.sin(angles[..., 5])
    rates = from_entries([[0, sin * sec, cos * sec], [0, cos, -sin], [1, sin * tan, cos * tan]])
    return block_diagonal(pose.rotation.as_matrix(), rates)


def refuse_gimbal_lock(cos_pitch: Array) -> None:
    if (np.abs(cos_pitch) < _GIMBAL_LOCK).any():
        raise InputError(
            'The pitch is 90 degrees up or down (gimbal lock). Yaw and roll then turn about one axis, '
            'so the angles have no derivative and their covariance has no meaning. '
            'Use the quaternion or the ROS form.'
        )


def from_ypr(xyz_ypr: Array) -> Array:
    cos_pitch, sin_pitch = np.cos(xyz_ypr[..., 4]), np.sin(xyz_ypr[..., 4])
    cos, sin = np.cos(xyz_ypr[..., 5]), np.sin(xyz_ypr[..., 5])
    rates = from_entries([[-sin_pitch, 0, 1], [sin * cos_pitch, cos, 0], [cos * cos_pitch, -sin, 0]])
    return block_diagonal(transpose(SE3.from_ypr(xyz_ypr).rotation.as_matrix()), rates)


def quaternion_rates(quat_wxyz: Array) -> Array:
    """The 4x3 derivative of q Exp(w) by w."""
    scalar, vector = quat_wxyz[..., :1, None], quat_wxyz[..., 1:]
    return blocks([[-vector[..., None, :]], [scalar * np.eye(3) + skew(vector)]]) / 2


def to_quat(pose: SE3) -> Array:
    """For the quaternion as it is given out, so that a change of sign reaches the Jacobian (E6)."""
    return block_diagonal(pose.rotation.as_matrix(), quaternion_rates(pose.rotation.as_quat_wxyz()))


def from_quat(xyz_wxyz: Array) -> Array:
    """For the quaternion as it was given, its normalisation included (E3)."""
    back = transpose(SE3.from_quat_wxyz(xyz_wxyz).rotation.as_matrix())
    quat = xyz_wxyz[..., 3:]
    return block_diagonal(back, 4 * transpose(quaternion_rates(quat / norm(quat) ** 2)))
