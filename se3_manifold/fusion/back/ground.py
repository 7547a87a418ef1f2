"""What ground is like. A planar odometry has not measured z, roll or pitch, whatever variance it claims for them."""

import math

import numpy as np

from se3_manifold.geometry import pose_ops
from se3_manifold.geometry.arrays import Array

GROUND_TILT_VARIANCE = 0.1**2  # rad². Few ramps are steeper than twice this.
# The variances that a metre of ground adds to z, roll and pitch, in m² and rad². The foot of a ramp, where the
# pitch changes by 10 degrees within 2 m, is then within three standard deviations.
ROUGHNESS = np.array([1e-4, 2e-3, 2e-3])
# A free tilt lets a longer mast explain the fixes' noise, so an estimated mount would grow. With one, the ground only
# rises and falls.
ROUGHNESS_IN_HEIGHT = np.array([1e-2, 0.0, 0.0])


def slope_covariance(motion: Array, roughness: Array) -> Array:
    """What the ground adds to the covariance at the end of a planar motion. It acts halfway, on average."""
    halfway = pose_ops.adjoint(pose_ops.exp(-pose_ops.log(motion, 6) / 2), 6)[:, 2:5]
    return halfway * (math.hypot(motion[0], motion[1]) * roughness) @ halfway.T
