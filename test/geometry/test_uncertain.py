"""Gaussian poses against Monte Carlo, GTSAM, the ecosystem's conventions and worked cases."""

import itertools

import numpy as np
import pytest
import scipy.linalg
import transforms3d
from scipy.spatial.transform import Rotation

from se3_manifold import SE2, SE3, SO3, InputError, UncertainPoint, UncertainPose, unscented_transform
from se3_manifold.geometry.propagation import first_order

DRAWS = 100_000
both = pytest.mark.parametrize('group', [SE2, SE3])
CONVENTIONS = [
    frame + ''.join(axes)
    for frame in 'sr'
    for axes in itertools.product('xyz', repeat=3)
    if axes[0] != axes[1] != axes[2]
]


def spread(random, size, scale=0.01):
    root = scale * (np.eye(size) + 0.4 * random.normal(size=(size, size)))
    return root @ root.T


def make(group, seed):
    random = np.random.default_rng(seed)
    return UncertainPose(group.exp(random.normal(size=group.dof)), spread(random, group.dof))


def assert_matches(covariance, samples):
    np.testing.assert_allclose(scipy.linalg.eigvalsh(np.cov(samples.T), covariance), 1, atol=0.05)


@pytest.mark.parametrize('shape', [(3, 3), (6, 6), (4, 2, 6, 6), (0, 3, 3), (5, 4, 4)])
def test_first_order_is_the_product_of_its_three_matrices(shape):
    jacobian, root = np.random.default_rng(0).normal(size=(2, *shape))
    jacobian, covariance = jacobian.swapaxes(-1, -2), root @ root.swapaxes(-1, -2)
    expected = np.einsum('...ij,...jk,...lk->...il', jacobian, covariance, jacobian)
    np.testing.assert_allclose(first_order((jacobian, covariance)), expected, rtol=0, atol=1e-12)


@both
def test_a_single_pose_is_propagated_as_one_of_a_batch_is(group):
    pose, random = make(group, 1), np.random.default_rng(2)
    batch = UncertainPose(group.stack([pose.mean]), pose.covariance)
    point = UncertainPoint(random.normal(size=group.space_dim), spread(random, group.space_dim))
    for operation in (
        UncertainPose.inverse,
        lambda a: a @ make(group, 3),
        lambda a: a @ point,
        lambda a: a @ point.mean,
    ):
        one, many = operation(pose), operation(batch)
        assert type(one) is type(many)
        np.testing.assert_allclose(one.covariance, many.covariance[0], rtol=0, atol=1e-17)
        np.testing.assert_array_equal(one.covariance, one.covariance.T)
        means = [getattr(result.mean, '_values', result.mean) for result in (one, many)]
        np.testing.assert_allclose(means[0], means[1][0], rtol=0, atol=1e-14)


@both
def test_propagation_matches_monte_carlo(group):
    a, b = make(group, 1), make(group, 2)
    point = UncertainPoint(np.arange(1.0, 1 + group.space_dim), spread(np.random.default_rng(3), group.space_dim))
    A, B, P = a.sample(DRAWS, 4), b.sample(DRAWS, 5), point.sample(DRAWS, 6)
    for result, samples in [
        (a @ b, A @ B),
        (a.inverse(), A.inverse()),
        (a.between(b), A.inverse() @ B),
        (a.mean @ b, a.mean @ B),
    ]:
        assert_matches(result.covariance, samples.minus(result.mean))
    for result, samples in [(a @ point, A @ P), (a.inverse() @ point, A.inverse() @ P), (a.mean @ point, a.mean @ P)]:
        assert_matches(result.covariance, samples)
    assert np.mean(a.mahalanobis(A[:5000]) ** 2) == pytest.approx(group.dof, rel=0.05)
    assert np.mean(point.mahalanobis(P[:5000]) ** 2) == pytest.approx(group.space_dim, rel=0.05)


@both
def test_a_shared_error_cancels_between_correlated_poses(group):
    a, step = make(group, 1), make(group, 2)
    cross = a.covariance @ step.mean.inverse().adjoint().T
    np.testing.assert_allclose(a.between(a @ step, cross).covariance, step.covariance, atol=1e-15)


@both
def test_fusing_matches_monte_carlo(group):
    a = make(group, 1)
    b = UncertainPose(a.mean, make(group, 2).covariance)
    fused = UncertainPose(a.sample(20_000, 1), a.covariance).fuse(UncertainPose(b.sample(20_000, 2), b.covariance))
    assert_matches(fused.covariance.mean(0), fused.mean.minus(a.mean))
    point = UncertainPoint([0, 0], np.eye(2)).fuse(UncertainPoint([3, 3], np.diag([2, 0])))
    np.testing.assert_allclose([point.mean, point.covariance.diagonal()], [[1, 3], [2 / 3, 0]], atol=1e-12)


def test_the_unscented_transform_beats_first_order_at_30_degrees():
    pose = UncertainPose(SE3.from_ypr([1, 2, 3, 0.5, 0.3, -0.4]), np.diag([1e-4] * 3 + [np.radians(30) ** 2] * 3))
    point = UncertainPoint([2.0, 0.5, -1.0], 1e-4 * np.eye(3))
    samples, linear = pose.sample(DRAWS, 1) @ point.sample(DRAWS, 2), pose @ point
    mean, covariance = unscented_transform(lambda t, p: t @ p, pose, point)
    assert np.linalg.norm(mean - samples.mean(0)) < 0.2 * np.linalg.norm(linear.mean - samples.mean(0))
    assert np.linalg.norm(covariance - np.cov(samples.T)) < np.linalg.norm(linear.covariance - np.cov(samples.T))


def test_the_unscented_transform_takes_batches_singular_covariances_and_the_wrap():
    a = UncertainPose.from_xy_yaw([[1, 2, np.pi - 0.001], [0, 0, 1]], np.diag([0, 1e-6, 1e-4]))
    mean, covariance = unscented_transform(lambda x, y: x @ y, a, b := make(SE2, 1), alpha=0.5, kappa=0)
    np.testing.assert_allclose(mean.minus((a @ b).mean), 0, atol=2e-4)
    np.testing.assert_allclose(covariance, (a @ b).covariance, atol=1e-7)


@pytest.mark.parametrize('form', ['ypr', 'quat_wxyz', 'ros', 'ros_euler', 'gtsam', 'g2o'])
def test_forms_go_there_and_back_in_batches(form):
    pose = UncertainPose(SE3.exp(np.random.default_rng(0).normal(size=(5, 6))), make(SE3, 1).covariance)
    back = getattr(UncertainPose, f'from_{form}')(*getattr(pose, f'as_{form}')())
    np.testing.assert_allclose(back.mean.minus(pose.mean), 0, atol=1e-12)
    np.testing.assert_allclose(back[3].covariance, pose.covariance[3], atol=1e-14)


def test_conventions_by_worked_cases():
    turned = SE3.from_ypr([5, 6, 7, np.pi / 2, 0, 0])
    moved = turned @ UncertainPose.from_ros([0, 0, 0, 0, 0, 0, 1], np.diag([1, 4, 9, 0.01, 0.04, 0.09]).ravel())
    np.testing.assert_allclose(moved.as_ros()[1].diagonal(), [4, 1, 9, 0.04, 0.01, 0.09])
    np.testing.assert_allclose(moved.as_ros_euler()[1].diagonal(), [4, 1, 9, 0.01, 0.04, 0.09])
    pitched = UncertainPose.from_ros(
        SE3.from_ypr([0, 0, 0, 0, np.pi / 3, 0]).as_quat_xyzw(), np.diag([0, 0, 0, 0, 0, 0.01])
    )
    np.testing.assert_allclose(pitched.covariance[[3, 5, 3], [3, 5, 5]], [0.0075, 0.0025, -0.00433], atol=1e-6)
    edge = UncertainPose.from_g2o([0, 0, 0, 0, 0, 0, 1], np.diag([100, 100, 100, 400, 400, 400]))
    np.testing.assert_allclose(edge.covariance, 0.01 * np.eye(6))
    a = UncertainPose.from_ros([-0.33333, -0.000002, 0.1, 0.707107, 0, 0.707107, -0.000005], 0.01 * np.eye(6))
    locked = (a @ UncertainPose.from_ros([1.435644, 0, 0, 1, 0, 0, 0], 0.01 * np.eye(6))).as_ros()[0]
    np.testing.assert_allclose(locked[:3], [-0.33333, -0.000012, 1.535644], atol=1e-5)


def test_composition_matches_gtsam():
    gtsam = pytest.importorskip('gtsam')
    a, b = make(SE3, 1), make(SE3, 2)
    (first, cov_first), (second, cov_second) = a.as_gtsam(), b.as_gtsam()
    jacobians = [np.zeros((6, 6), order='F') for _ in range(2)]
    product = gtsam.Pose3(first).compose(gtsam.Pose3(second), *jacobians)
    theirs = UncertainPose.from_gtsam(
        product.matrix(), first_order((jacobians[0], cov_first), (jacobians[1], cov_second))
    )
    np.testing.assert_allclose(theirs.covariance, (a @ b).covariance, atol=1e-15)


def test_quaternions_and_matrices_pass_to_scipy_and_transforms3d():
    ours = SO3.exp([0.3, -1.2, 2.0])
    np.testing.assert_allclose(Rotation.from_quat(ours.as_quat_xyzw()).as_matrix(), ours.as_matrix(), atol=1e-14)
    np.testing.assert_allclose(
        SO3.from_quat_xyzw(Rotation.from_rotvec(ours.log()).as_quat()).minus(ours), 0, atol=1e-14
    )
    np.testing.assert_allclose(transforms3d.quaternions.quat2mat(ours.as_quat_wxyz()), ours.as_matrix(), atol=1e-14)
    np.testing.assert_allclose(
        SO3.from_quat_wxyz(transforms3d.quaternions.mat2quat(ours.as_matrix())).minus(ours), 0, atol=1e-14
    )


def test_quaternions_and_matrices_pass_to_tf_transformations():
    tf = pytest.importorskip('tf_transformations')
    ours = SE3.from_parts(SO3.from_quat_xyzw(tf.quaternion_from_euler(0.1, -0.7, 2.5)), [0, 0, 0])
    np.testing.assert_allclose(ours.as_ypr()[3:], [2.5, -0.7, 0.1])
    np.testing.assert_allclose(tf.quaternion_matrix(ours.rotation.as_quat_xyzw()), ours.as_matrix(), atol=1e-14)


@pytest.mark.parametrize('axes', CONVENTIONS)
def test_all_24_euler_conventions_match_scipy(axes):
    angles = np.array(
        [[0.3, 0.9, -2.0], [1.0, np.pi / 2, 0.4], [1.0, 0.0, 0.4], [1.0, np.pi, -0.4], [-2, -np.pi / 2, 3]]
    )
    ours = SO3.from_euler(angles, axes)
    theirs = Rotation.from_euler(axes[1:] if axes[0] == 's' else axes[1:].upper(), angles)
    np.testing.assert_allclose(ours.as_matrix(), theirs.as_matrix(), atol=1e-14)
    np.testing.assert_allclose(SO3.from_euler(ours.as_euler(axes), axes).minus(ours), 0, atol=1e-12)


@pytest.mark.parametrize(
    ('covariance', 'cause'),
    [
        (np.eye(5), r'shape \(..., 6, 6\)'),
        (np.eye(6) + np.eye(6, k=1) / 10, 'not symmetric'),
        (np.diag([1e4, 1e4, 1e4, 1e-4, 1e-4, -1e-4]), 'not positive semi-definite'),
        (np.ones((6, 6)) - np.eye(6), 'not positive semi-definite'),
        (np.full((6, 6), np.nan), 'finite'),
    ],
)
def test_a_bad_covariance_is_named(covariance, cause):
    with pytest.raises(InputError, match=cause):
        UncertainPose.from_ypr(np.zeros(6), covariance)


def test_rounding_is_mended_and_gimbal_lock_is_explained():
    direction = np.arange(1.0, 7.0) / 7
    mended = UncertainPose(SE3.identity(), np.outer(direction, direction).astype(np.float32)).covariance
    assert np.linalg.eigvalsh(mended)[0] > -1e-15
    with pytest.raises(InputError, match='gimbal lock.*no meaning'):
        UncertainPose.from_ypr([0, 0, 0, 0.3, np.pi / 2, 0], 0.01 * np.eye(6)).as_ypr()
