"""Laws that every group obeys, with Jacobians against finite differences and the kernel against NumPy."""

import copy
import pickle

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

from se3_manifold import SE2, SE3, SO2, SO3, InputError
from se3_manifold.geometry import lie, pose_ops
from strategies import elements, tangents, vectors
from support import numeric_jacobian

every_group = pytest.mark.parametrize('group', [SO2, SE2, SO3, SE3])


def assert_same(a, b, atol=1e-12):
    np.testing.assert_allclose(a.as_matrix(), b.as_matrix(), atol=atol)


@every_group
@given(data=st.data())
def test_operations_match_their_matrices(group, data):
    a, b, point = data.draw(elements(group)), data.draw(elements(group)), data.draw(vectors(group.space_dim))
    np.testing.assert_allclose((a @ b).as_matrix(), a.as_matrix() @ b.as_matrix(), atol=1e-12)
    np.testing.assert_allclose(a.inverse().as_matrix(), np.linalg.inv(a.as_matrix()), atol=1e-12)
    padded = np.append(point, 1.0)[: len(a.as_matrix())]
    np.testing.assert_allclose(a @ point, (a.as_matrix() @ padded)[: group.space_dim], atol=1e-12)
    assert_same(group.from_matrix(a.as_matrix()), a)
    assert_same(group.exp(a.log()), a)
    assert_same((group.stack([a, b]) @ b)[0], a @ b)


@given(xi=tangents(SE3))
def test_exp_is_the_matrix_exponential(xi):
    np.testing.assert_allclose(SE3.exp(xi).as_matrix(), scipy.linalg.expm(lie.se3_hat(xi)), atol=1e-13)


@pytest.mark.parametrize('angle', [1e-300, 1e-12, 1e-8, 1e-4, 0.999, 1.001, np.pi - 1e-9])
def test_log_keeps_every_digit(angle):
    xi = np.array([1, -2, 3, *angle * np.array([2, -3, 6]) / 7])
    np.testing.assert_allclose(SE3.exp(xi).log(), xi, rtol=1e-14)
    np.testing.assert_allclose(SE3.exp([xi, xi]).log(), [xi, xi], rtol=1e-14)


@every_group
@given(data=st.data())
def test_jacobians_match_finite_differences(group, data):
    xi, b, point = data.draw(tangents(group)), data.draw(elements(group)), data.draw(vectors(group.space_dim))
    a, dof = group.exp(xi), group.dof
    pairs = [
        (group.right_jacobian(xi), lambda d: group.exp(xi + d).minus(a)),
        (a.inverse_jacobian(), lambda d: a.plus(d).inverse().minus(a.inverse())),
        (a.adjoint(), lambda d: (a.plus(d) @ a.inverse()).log()),
        (a.compose_jacobians(b)[0], lambda d: (a.plus(d) @ b).minus(a @ b)),
        (a.compose_jacobians(b)[1], lambda d: (a @ b.plus(d)).minus(a @ b)),
        (a.act_jacobians(point)[0], lambda d: a.plus(d) @ point),
    ]
    for analytic, function in pairs:
        np.testing.assert_allclose(analytic, numeric_jacobian(function, dof), atol=1e-8)
    np.testing.assert_allclose(
        a.act_jacobians(point)[1], numeric_jacobian(lambda d: a @ (point + d), len(point)), atol=1e-8
    )
    # The logarithm jumps at pi, so its Jacobian is checked through the exponential's.
    undone = numeric_jacobian(lambda d: group.exp(a.log() + d).minus(a), dof)
    np.testing.assert_allclose(a.log_jacobian() @ undone, np.eye(dof), atol=1e-8)


@every_group
def test_batches_broadcast_and_equal_their_elements(group):
    xi = np.random.default_rng(0).normal(size=(4, 3, group.dof))
    batch, other = group.exp(xi), group.exp(xi[0])
    assert (batch @ other).shape == (4, 3)
    assert_same((batch @ other)[2, 1], group.exp(xi[2, 1]) @ group.exp(xi[0, 1]))
    np.testing.assert_allclose(batch.log_jacobian()[2, 1], batch[2, 1].log_jacobian())
    assert group.exp(xi[:0]).inverse().as_matrix().shape[:2] == (0, 3)


@every_group
def test_a_single_element_is_computed_as_one_of_a_batch_is(group):
    """The first is compiled, and the second is NumPy's. The angles lie on both sides of each series' limit."""
    angles = np.array([0, 1e-300, 1e-9, 0.0316, 0.0317, 0.0632, 0.0633, 0.999, 2.001, np.pi - 1e-9, np.pi, 4, 50])
    random, turns = np.random.default_rng(0), 1 if group.space_dim == 2 else 3
    xi = random.normal(size=(2 * len(angles), group.dof))
    xi[:, -turns:] *= np.append(angles, -angles)[:, None] / np.linalg.norm(xi[:, -turns:], axis=1, keepdims=True)
    # By columns, so that the numbers of one element do not lie side by side.
    xi, points = np.asfortranarray(xi), np.asfortranarray(random.normal(size=(len(xi), group.space_dim)))
    batch = group._of(np.asfortranarray(group.exp(xi)._values))
    for operation in (
        lambda at: group.exp(xi[at]).as_matrix(),
        lambda at: batch[at].log(),
        lambda at: batch[at].inverse().as_matrix(),
        lambda at: batch[at].adjoint(),
        lambda at: (batch[at] @ batch[::-1][at]).as_matrix(),
        lambda at: batch[at] @ points[at],
        lambda at: group.right_jacobian(xi[at]),
    ):
        np.testing.assert_allclose([operation(at) for at in range(len(xi))], operation(slice(None)), rtol=0, atol=2e-14)


@pytest.mark.parametrize('kind', [list, np.int64, np.float32, '>f8'])
def test_any_real_numbers_will_do(kind):
    xi = np.array([1.0, 2, 3, 0, -1, 2])
    given = xi.tolist() if kind is list else xi.astype(kind)
    assert_same(SE3.exp(given), SE3.exp(xi), atol=0)
    np.testing.assert_array_equal(SE3.exp(xi) @ given[:3], SE3.exp(xi) @ xi[:3])


def test_a_subclass_stays_itself_and_a_result_can_be_copied():
    class Mount(SE3):
        pass

    mount = Mount.exp(np.arange(6.0))
    for element in (mount.inverse().inverse(), mount @ Mount.identity(), copy.deepcopy(mount)):
        assert type(element) is Mount
        assert_same(element, mount)
    assert_same(pickle.loads(pickle.dumps(SE3.exp(np.arange(6.0)))), mount)
    with pytest.raises(InputError, match='Mount with SE3'):
        mount @ SE3.identity()


@given(xi=tangents(SE3), other=elements(SE3))
def test_the_compiled_poses_match_numpy(xi, other):
    pose = SE3.exp([xi])
    a, b = pose.as_quat_xyzw()[0], other.as_quat_xyzw()
    assert_same(SE3.from_quat_xyzw(pose_ops.exp(xi)), pose[0])
    assert_same(SE3.exp([pose_ops.log(a, 6)]), pose)
    assert_same(SE3.from_quat_xyzw(pose_ops.between(a, b)), (pose.inverse() @ other)[0])
    np.testing.assert_allclose(pose_ops.adjoint(a, 6), pose.adjoint()[0], atol=1e-12)


def test_a_rounded_rotation_is_mended_to_the_nearest():
    rounded = SO3.exp([0.3, -1.2, 2.0]).as_matrix().round(3)
    np.testing.assert_allclose(SO3.from_matrix(rounded).as_matrix(), scipy.linalg.polar(rounded)[0], atol=1e-12)


@pytest.mark.parametrize(
    ('make', 'cause'),
    [
        (lambda: SE3.exp([1, 2, 3]), r'shape \(..., 6\), not \(3,\)'),
        (lambda: SE3.exp([np.nan] * 6), 'finite'),
        (lambda: SE3.exp(np.full(6, np.inf)), 'finite'),
        (lambda: SE3.exp(np.zeros(7)), r'not \(7,\)'),
        (lambda: SE3.identity() @ np.array([0, np.nan, 0]), 'points must be finite'),
        (lambda: SE2.identity() @ np.zeros(3), r'shape \(..., 2\)'),
        (lambda: SE3.exp('abcdef'), 'real numbers'),
        (lambda: SO3.from_quat_xyzw([0, 0, 0, 0]), 'zero quaternion'),
        (lambda: SO3.from_matrix(np.diag([1, 1, -1])), 'reflection'),
        (lambda: SO3.from_matrix(2 * np.eye(3)), 'not a rotation'),
        (lambda: SE3.from_matrix(SE3.exp([1, 0, 0, 0, 0, 0]).as_matrix().T), 'transposed'),
        (lambda: SE3.identity() @ SE2.identity(), 'SE3 with SE2'),
        (lambda: SE3.identity((2,)) @ SE3.identity((3,)), 'do not broadcast'),
        (lambda: SO3.from_euler([0, 0, 0], 'xyz'), 'sxyz'),
    ],
)
def test_bad_input_is_named(make, cause):
    with pytest.raises(InputError, match=cause):
        make()
