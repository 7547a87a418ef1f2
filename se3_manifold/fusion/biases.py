"""The steady errors of an odometry or a gyro. native/biases.hpp computes what each does to a motion."""

from enum import IntEnum

import numpy as np

from se3_manifold.fusion.kernel import bias_slopes
from se3_manifold.geometry import pose_ops
from se3_manifold.geometry.arrays import Array


class Bias(IntEnum):
    """Each is what must be added to the measured motion to get the true one. They are in the base's axes."""

    SCALE = 0  # As a share of the distance.
    TURN_SCALE = 1  # As a share of the turn about z.
    MOUNT_YAW = 2  # Radians from the measured direction of travel to the true one.
    YAW_PER_METRE = 3  # Radians to the left for each metre forward, as from wheels of unequal size.
    OFFSET_X = 4  # What a gyro reads at rest, in rad/s. These three are subtracted.
    OFFSET_Y = 5
    OFFSET_Z = 6


ODOMETRY_BIASES = [Bias.SCALE, Bias.TURN_SCALE, Bias.MOUNT_YAW, Bias.YAW_PER_METRE]
GYRO_BIASES = [Bias.TURN_SCALE, Bias.OFFSET_X, Bias.OFFSET_Y, Bias.OFFSET_Z]

# Standard deviations before any data: those of wheels that were measured with a ruler, and of a consumer's gyro.
# The yaw per metre is that of a robot which drives at 1 m/s.
ODOMETRY_STDDEVS = np.array([0.03, 0.03, 0.03, 0.01, 0.0, 0.0, 0.0])
GYRO_STDDEVS = np.array([0.0, 0.01, 0.0, 0.0, 0.02, 0.02, 0.02])
# Standard deviations of their change in a minute. Tyres warm up and loads change, and so does a gyro's temperature.
WANDER = np.array([3e-4, 3e-4, 1e-4, 2e-5, 2e-4, 2e-4, 2e-4])


def moved_by(motions: Array, changes: Array) -> Array:
    """Each motion, perturbed on the right by a row of three or six numbers."""
    moved = [pose_ops.compose(motion, pose_ops.exp(change)) for motion, change in zip(motions, changes, strict=True)]
    return np.array(moved).reshape(motions.shape)


def corrected(motions: Array, seconds: Array, biases: Array, planar: bool) -> Array:
    """Measured motions with these biases taken out. `biases` has a row for each."""
    return moved_by(motions, np.einsum('nij,nj->ni', bias_slopes(motions, seconds, planar), biases))
