"""SE(3) composition with covariance, beside gtsam's Python API and SciPy: python benchmarks/geometry.py"""

import timeit

import common  # noqa: F401

# isort: split
import gtsam
import numpy as np
from scipy.spatial.transform import Rotation

from se3_manifold import SE3, UncertainPose

COUNT = 100_000
random = np.random.default_rng(0)
roots = random.normal(0, 0.01, (2, COUNT, 6, 6))
a, b = (UncertainPose(SE3.exp(random.normal(size=(COUNT, 6))), root @ root.transpose(0, 2, 1)) for root in roots)
one, other = a[0], b[0]
(first, first_covariance), (second, second_covariance) = one.as_gtsam(), other.as_gtsam()
first, second = gtsam.Pose3(first), gtsam.Pose3(second)
by_first, by_second = np.zeros((6, 6), order='F'), np.zeros((6, 6), order='F')
rotations = [Rotation.from_quat(pose.mean.as_quat_xyzw()[:, 3:]) for pose in (a, b)]


def with_gtsam():
    pose = first.compose(second, by_first, by_second)
    return pose, by_first @ first_covariance @ by_first.T + by_second @ second_covariance @ by_second.T


def with_scipy():
    back, adjoint = rotations[1].inv().as_matrix(), np.zeros((COUNT, 6, 6))
    adjoint[:, :3, :3] = adjoint[:, 3:, 3:] = back
    adjoint[:, :3, 3:] = back @ np.cross(b.mean.translation[:, None], np.eye(3))
    pose = rotations[0] * rotations[1], a.mean.translation + rotations[0].apply(b.mean.translation)
    return pose, adjoint @ a.covariance @ adjoint.transpose(0, 2, 1) + b.covariance


np.testing.assert_allclose((one @ other).as_gtsam()[1], with_gtsam()[1], atol=1e-12)
np.testing.assert_allclose((a @ b).covariance, with_scipy()[1], atol=1e-12)
runs = [(lambda: one @ other, 20_000), (with_gtsam, 20_000), (lambda: a @ b, 1), (with_scipy, 1)]
ours, theirs, batch, scipy = np.min([[timeit.timeit(run, number=n) / n for run, n in runs] for _ in range(9)], axis=0)
print(f'one: {1e6 * ours:.2f} us, gtsam {1e6 * theirs:.2f} us, ratio {theirs / ours:.1f}')
print(f"{COUNT:,}: {1e3 * batch:.1f} ms, {COUNT * theirs / batch:.0f} times as fast as gtsam's loop")
print(f'SciPy and NumPy on the batch: {1e3 * scipy:.1f} ms, ratio {scipy / batch:.1f}')
