"""What ground is like. A planar odometry has not measured z, roll or pitch, whatever variance it claims for them."""

import math

import numpy as np

from se3_manifold.geometry import pose_ops
from se3_manifold.geometry.arrays import Array

GROUND_TILT_VARIANCE = 0.1**2  # rad². Few ramps are steeper than twice this.
# The variances that a metre of ground adds to z, roll and pitch, in m² and rad². The foot of a ramp, where the
# pitch changes by 10 degrees within 2 m, is then within three standard deviations. Ramps are mostly taken head on,
# so roll changes less.
_ROUGHNESS = np.array([1e-4, 2e-4, 2e-3])


def slope_covariance(motion: Array) -> Array:
    """What the ground adds to the covariance at the end of a planar motion. It acts halfway, on average."""
    halfway = pose_ops.adjoint(pose_ops.exp(-pose_ops.log(motion, 6) / 2), 6)[:, 2:5]
    return halfway * (math.hypot(motion[0], motion[1]) * _ROUGHNESS) @ halfway.T
