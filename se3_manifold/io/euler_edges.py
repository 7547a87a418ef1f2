"""The information of an EDGE3 line, as g2o reads it (types/slam3d_addons/edge_se3_euler.cpp).

The file's matrix is over x, y, z, roll, pitch and yaw. g2o leaves the translation alone, and converts the angles by
their derivative by the vector part of the measurement's quaternion. That is exact only for small turns, but it is what
defines g2o's cost.
"""

import numpy as np

from se3_manifold.geometry.arrays import Array, sandwich
from se3_manifold.geometry.poses import SE3

_STEP = 1e-6  # Of the central differences, in a quaternion's component. It is g2o's.
_TRACELESS_W = 0.5  # A rotation matrix has a positive trace if its quaternion's w is larger than this.


def over_quaternion(measured: SE3, information: Array) -> Array:
    """The information over x, y, z, qx, qy and qz, as an EDGE_SE3:QUAT line would hold it."""
    quat_xyzw = measured.rotation.as_quat_xyzw()
    # g2o gets its quaternions from matrices, by Eigen, which solves for one component and makes it positive.
    by_trace = np.abs(quat_xyzw[:, 3]) > _TRACELESS_W
    solved_for = np.where(by_trace, 3, np.abs(quat_xyzw[:, :3]).argmax(axis=1))
    quat_xyzw = quat_xyzw * np.sign(np.take_along_axis(quat_xyzw, solved_for[:, None], axis=1))
    jacobian = np.tile(np.eye(6), (len(quat_xyzw), 1, 1))
    for axis, step in enumerate(_STEP * np.eye(4)[:3]):
        change = _roll_pitch_yaw(quat_xyzw + step, by_trace) - _roll_pitch_yaw(quat_xyzw - step, by_trace)
        jacobian[:, 3:, 3 + axis] = ((change + np.pi) % (2 * np.pi) - np.pi) / (2 * _STEP)
    return sandwich(jacobian.transpose(0, 2, 1), information)


def _roll_pitch_yaw(quat_xyzw: Array, by_trace: Array) -> Array:
    """Of quaternions that are not quite of unit length, after their way to a matrix and back."""
    vector, w = quat_xyzw[:, :3].copy(), quat_xyzw[:, 3].copy()
    w[by_trace] = np.sqrt(1 - np.sum(vector[by_trace] ** 2, axis=1))
    vector[by_trace] *= (quat_xyzw[by_trace, 3] / w[by_trace])[:, None]
    x, y, z = vector.T
    roll = np.arctan2(2 * (w * x + y * z), 1 - 2 * (x * x + y * y))
    pitch = np.arcsin(np.clip(2 * (w * y - x * z), -1, 1))
    yaw = np.arctan2(2 * (w * z + x * y), 1 - 2 * (y * y + z * z))
    return np.column_stack([roll, pitch, yaw])
