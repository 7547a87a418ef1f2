"""A camera's pose and its covariance from 2D-3D matches, by least squares on the manifold."""

import numpy as np

from se3_manifold import SE3, UncertainPose
from se3_manifold.geometry import camera, manifold, propagation

INTRINSICS = (500.0, 500.0, 320.0, 240.0)
PIXEL_STDDEV = 0.5


def locate(points: np.ndarray, pixels: np.ndarray, guess: SE3) -> UncertainPose:
    def residuals(world_T_camera: SE3) -> tuple[np.ndarray, np.ndarray]:
        predicted, by_increment, _ = camera.project_from_pose(INTRINSICS, world_T_camera.as_matrix(), points)
        return (predicted - pixels) / PIXEL_STDDEV, by_increment / PIXEL_STDDEV

    # The tutorial's projection Jacobians are for an increment on the left.
    pose, covariance = manifold.least_squares(residuals, guess, side='left')
    return UncertainPose(pose, propagation.first_order((pose.inverse().adjoint(), covariance)))


def simulate(seed: int) -> tuple[SE3, UncertainPose]:
    random = np.random.default_rng(seed)
    truth = SE3.from_ypr([1.0, -2.0, 0.5, 0.8, -0.3, 2.0])
    seen = random.uniform([-2, -1.5, 4], [2, 1.5, 9], (30, 3))
    pixels = camera.project(INTRINSICS, seen)[0] + random.normal(0, PIXEL_STDDEV, (30, 2))
    return truth, locate(truth @ seen, pixels, guess=truth.plus([0.5, -0.5, 0.5, 0.2, -0.2, 0.3]))


if __name__ == '__main__':
    true_pose, estimate = simulate(0)
    mean, spread = estimate.as_ypr()
    print('x, y, z, yaw, pitch, roll')
    print('true     ', true_pose.as_ypr().round(4))
    print('estimated', mean.round(4))
    print('1 sigma  ', np.sqrt(spread.diagonal()).round(4))
