"""Pose algebra beside gtsam's Python API and SciPy: python benchmarks/geometry.py [single] [batch]"""

import sys
import time
import timeit

import common

# isort: split
import gtsam
import numpy as np
from scipy.spatial.transform import Rotation

from se3_manifold import SE2, SE3, UncertainPose

COUNT = 100_000
random = np.random.default_rng(0)
roots = random.normal(0, 0.01, (2, COUNT, 6, 6))
a, b = (UncertainPose(SE3.exp(random.normal(size=(COUNT, 6))), root @ root.transpose(0, 2, 1)) for root in roots)
one, other = a[0], b[0]
(first, first_covariance), (second, second_covariance) = one.as_gtsam(), other.as_gtsam()
first, second = gtsam.Pose3(first), gtsam.Pose3(second)
by_first, by_second = np.zeros((6, 6), order='F'), np.zeros((6, 6), order='F')

# Each operation as we write it, and as gtsam does.
OPERATIONS = {
    'compose': ('x @ y', 'p * q'),
    'inverse': ('x.inverse()', 'p.inverse()'),
    'exp': ('exp(xi)', 'Expmap(their_xi)'),
    'log': ('x.log()', 'Logmap(p)'),
    'move a point': ('x @ point', 'p.transformFrom(point)'),
    'adjoint': ('x.adjoint()', 'p.AdjointMap()'),
    'as_matrix': ('x.as_matrix()', 'p.matrix()'),
}


def best_seconds(statements, names, number, rounds):
    """The CPU time of each statement, with all of them interleaved."""
    timers = [timeit.Timer(statement, timer=time.process_time, globals=names) for statement in statements]
    return np.min([[timer.timeit(number) / number for timer in timers] for _ in range(rounds)], axis=0)


def compare(name, statements, names):
    ours, theirs = best_seconds(statements, names, 5000, 25)
    print(f"{name:<22}{1e6 * ours:6.2f} us, gtsam {1e6 * theirs:5.2f} us: {ours / theirs:.2f} times gtsam's time")


def compose_with_gtsam():
    pose = first.compose(second, by_first, by_second)
    return pose, by_first @ first_covariance @ by_first.T + by_second @ second_covariance @ by_second.T


def invert_with_gtsam():
    return first.inverse(by_first), by_first @ first_covariance @ by_first.T


def single():
    for group, peer, their_order in ((SE3, gtsam.Pose3, [3, 4, 5, 0, 1, 2]), (SE2, gtsam.Pose2, [0, 1, 2])):
        xi, eta = random.normal(size=(2, group.dof))
        names = {'xi': xi, 'their_xi': xi[their_order], 'point': random.normal(size=group.space_dim)}
        names |= {'exp': group.exp, 'x': group.exp(xi), 'y': group.exp(eta)}
        names |= {'Expmap': peer.Expmap, 'Logmap': peer.Logmap}
        names |= {'p': peer.Expmap(xi[their_order]), 'q': peer.Expmap(eta[their_order])}
        np.testing.assert_allclose(
            (names['x'] @ names['y']).as_matrix(), (names['p'] * names['q']).matrix(), atol=1e-12
        )
        for name, statements in OPERATIONS.items():
            compare(f'{group.__name__} {name}', statements, names)
    np.testing.assert_allclose((one @ other).as_gtsam()[1], compose_with_gtsam()[1], atol=1e-12)
    np.testing.assert_allclose(one.inverse().as_gtsam()[1], invert_with_gtsam()[1], atol=1e-12)
    compare('UncertainPose compose', ('one @ other', 'compose_with_gtsam()'), globals())
    compare('UncertainPose inverse', ('one.inverse()', 'invert_with_gtsam()'), globals())


def batch():
    rotations = [Rotation.from_quat(pose.mean.as_quat_xyzw()[:, 3:]) for pose in (a, b)]

    def with_scipy():
        back, adjoint = rotations[1].inv().as_matrix(), np.zeros((COUNT, 6, 6))
        adjoint[:, :3, :3] = adjoint[:, 3:, 3:] = back
        adjoint[:, :3, 3:] = back @ np.cross(b.mean.translation[:, None], np.eye(3))
        pose = rotations[0] * rotations[1], a.mean.translation + rotations[0].apply(b.mean.translation)
        return pose, adjoint @ a.covariance @ adjoint.transpose(0, 2, 1) + b.covariance

    def loop_with_gtsam():
        for _ in range(COUNT):
            compose_with_gtsam()

    np.testing.assert_allclose((a @ b).covariance, with_scipy()[1], atol=1e-12)
    ours, loop, scipy = best_seconds([lambda: a @ b, loop_with_gtsam, with_scipy], None, 1, 5)
    print(
        f"{COUNT:,} compositions with covariance: {1e3 * ours:.1f} ms, {loop / ours:.0f} times as fast as gtsam's loop"
    )
    print(f'SciPy and NumPy on the batch: {1e3 * scipy:.1f} ms, ratio {scipy / ours:.1f}')


if __name__ == '__main__':
    common.run_parts([single, batch], sys.argv[1:])
