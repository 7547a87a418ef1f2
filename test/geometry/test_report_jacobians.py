"""The tutorial's explicit Jacobians against finite differences."""

import numpy as np
import pytest
from hypothesis import assume, example, given, settings
from hypothesis import strategies as st

from se3_manifold import SE2, SE3, SO3, InputError
from se3_manifold.geometry import camera, composition, forms, lie, manifold, matrices, planar, points
from strategies import elements, quats, tangents, vectors, yprs
from support import numeric_jacobian

INTRINSICS = (500, 480, 320, 240)
BELOW_PI = st.one_of(st.floats(0, 3.0), st.sampled_from([0.0, 1e-9, 1e-4]))


def check(analytic, function, at, form=''):
    """Differences are taken across the angles' wrap and the quaternion's change of sign."""
    at, centre = np.asarray(at, float), function(at)

    def difference(step):
        value = function(at + step)
        if form == 'quat' and value[3:] @ centre[3:] < 0:
            value[3:] *= -1
        change = value - centre
        if form in ('ypr', 'xy_yaw'):
            change[len(change) // 2 :] = (change[len(change) // 2 :] + np.pi) % (2 * np.pi) - np.pi
        return change

    np.testing.assert_allclose(
        analytic, numeric_jacobian(difference, len(at), 1e-5), atol=1e-7 * max(1, np.abs(analytic).max())
    )


def unlocked(ypr):
    assume(abs(np.cos(ypr[4])) > 0.02)


def from_vec12(values):
    return np.vstack([values.reshape(4, 3).T, [0, 0, 0, 1]])


@given(ypr=yprs(), quat=quats())
def test_conversions(ypr, quat):
    check(forms.ypr_to_quat_jacobian(ypr), forms.ypr_to_quat, ypr, 'quat')
    check(forms.normalize_quat_jacobian(quat[3:]), forms.normalize_quat, quat[3:])
    check(forms.ypr_to_matrix_jacobian(ypr), lambda p: matrices.vec12(forms.ypr_to_matrix(p)), ypr)
    check(forms.quat_to_matrix_jacobian(quat), lambda p: matrices.vec12(forms.quat_to_matrix(p)), quat)
    matrix = forms.quat_to_matrix(quat)
    check(
        forms.matrix_to_quat_jacobian(matrix),
        lambda v: forms.matrix_to_quat(from_vec12(v)),
        matrices.vec12(matrix),
        'quat',
    )
    np.testing.assert_allclose(forms.ypr_to_matrix(forms.matrix_to_ypr(matrix)), matrix, atol=1e-12)


@given(quat=quats())
def test_conversions_to_angles(quat):
    def arctangents(v):
        return np.array(
            [*v[9:], np.arctan2(v[1], v[0]), np.arctan2(-v[2], np.hypot(v[0], v[1])), np.arctan2(v[5], v[8])]
        )

    unlocked(forms.quat_to_ypr(quat))
    check(forms.quat_to_ypr_jacobian(quat), forms.quat_to_ypr, quat, 'ypr')
    check(
        forms.matrix_to_ypr_jacobian(forms.quat_to_matrix(quat)),
        arctangents,
        matrices.vec12(forms.quat_to_matrix(quat)),
        'ypr',
    )


@pytest.mark.parametrize('distance', [0, 1e-15, 1e-12, 1e-8])
def test_at_gimbal_lock_angles_are_right_and_their_jacobian_is_refused(distance):
    quat = forms.ypr_to_quat([0, 0, 0, 0.7, np.pi / 2 - distance, -2.0])
    np.testing.assert_allclose(forms.ypr_to_matrix(forms.quat_to_ypr(quat)), forms.quat_to_matrix(quat), atol=1e-13)
    with pytest.raises(InputError, match='gimbal lock.*no meaning'):
        forms.quat_to_ypr_jacobian(quat)


@pytest.mark.parametrize('operation', ['compose_point', 'inverse_compose_point'])
@given(ypr=yprs(), quat=quats(), point=vectors(3))
def test_points(operation, ypr, quat, point):
    for form, pose in (('ypr', ypr), ('quat', quat)):
        function = getattr(points, f'{form}_{operation}')
        by_pose, by_point = getattr(points, f'{form}_{operation}_jacobians')(pose, point)
        check(by_pose, lambda p, function=function: function(p, point), pose)
        check(by_point, lambda p, function=function, pose=pose: function(pose, p), point)


def check_pair(form, operation, a, b):
    function = getattr(composition, f'{form}_{operation}')
    by_a, by_b = getattr(composition, f'{form}_{operation}_jacobians')(a, b)
    check(by_a, lambda p: function(p, b), a, form)
    check(by_b, lambda p: function(a, p), b, form)


@pytest.mark.parametrize('operation', ['compose', 'inverse_compose'])
@given(a=yprs(), b=yprs())
@example(a=np.array([1, 2, 3, 2.0, 0, 0]), b=np.array([-1, 1, 2, 2.0, 0, 0]))  # MRPT's sign fault, erratum E17.
def test_angle_composition(operation, a, b):
    unlocked(getattr(composition, f'ypr_{operation}')(a, b))
    check_pair('ypr', operation, a, b)
    unlocked(composition.ypr_inverse(a))
    check(composition.ypr_inverse_jacobian(a), composition.ypr_inverse, a, 'ypr')


@pytest.mark.parametrize('operation', ['compose', 'inverse_compose'])
@given(a=quats(), b=quats())
@example(a=forms.ypr_to_quat([1, 2, 3, 2.0, 0, 0]), b=forms.ypr_to_quat([-1, 1, 2, 2.0, 0, 0]))
def test_quaternion_composition(operation, a, b):
    check_pair('quat', operation, a, b)
    check(composition.quat_inverse_jacobian(a), composition.quat_inverse, a, 'quat')


@given(a=elements(SE3), b=elements(SE3), point=vectors(3))
def test_derivatives_by_the_twelve_entries(a, b, point):
    def inverse(v):
        rotation = from_vec12(v)[:3, :3]
        return from_vec12(np.append(rotation.ravel(), -rotation.T @ v[9:]))

    A, B, padded, vec12 = a.as_matrix(), b.as_matrix(), np.append(point, 1), matrices.vec12
    check(matrices.compose_jacobians(A, B)[0], lambda v: vec12(from_vec12(v) @ B), vec12(A))
    check(matrices.compose_jacobians(A, B)[1], lambda v: vec12(A @ from_vec12(v)), vec12(B))
    check(matrices.compose_point_jacobians(A, point)[0], lambda v: (from_vec12(v) @ padded)[:3], vec12(A))
    check(matrices.compose_point_jacobians(A, point)[1], lambda p: a @ p, point)
    check(matrices.inverse_jacobian(A), lambda v: vec12(inverse(v)), vec12(A))
    check(matrices.inverse_compose_point_jacobians(A, point)[0], lambda v: (inverse(v) @ padded)[:3], vec12(A))
    check(matrices.inverse_compose_point_jacobians(A, point)[1], lambda p: a.inverse() @ p, point)


@settings(max_examples=20)
@given(a=elements(SE3), d=elements(SE3), point=vectors(3), omega=tangents(SO3))
def test_increments(a, d, point, omega):
    A, D, zero, exp = a.as_matrix(), d.as_matrix(), np.zeros(6), SE3.exp
    check(manifold.left_increment_jacobian(D), lambda e: matrices.vec12((exp(e) @ d).as_matrix()), zero)
    check(manifold.right_increment_jacobian(D), lambda e: matrices.vec12(D @ lie.pseudo_exp(e)), zero)
    check(manifold.chain_jacobian(A, D), lambda e: matrices.vec12((a @ exp(e) @ d).as_matrix()), zero)
    check(manifold.left_point_jacobian(D, point), lambda e: exp(e) @ d @ point, zero)
    check(manifold.point_from_left_jacobian(D, point), lambda e: (exp(e) @ d).inverse() @ point, zero)
    check(manifold.chain_point_jacobian(A, D, point), lambda e: a @ exp(e) @ d @ point, zero)
    check(manifold.point_from_chain_jacobian(A, D, point), lambda e: (a @ exp(e) @ d).inverse() @ point, zero)
    shift = SE3.from_parts(SO3.identity(), d.translation)
    check(manifold.chain_point_small_jacobian(D, point), lambda e: exp(e) @ shift @ point, zero)
    padded = np.vstack([np.zeros((3, 3)), manifold.quat_exp_jacobian(omega)])
    check(padded, lambda w: np.append(np.zeros(3), SO3.exp(w).as_quat_wxyz()), omega, 'quat')


@given(pose=elements(SE3, BELOW_PI))
def test_logarithm_jacobians(pose):
    chained = manifold.pseudo_log_jacobian(pose.as_matrix()) @ manifold.right_increment_jacobian(pose.as_matrix())
    check(chained, lambda e: lie.pseudo_log(pose.plus(e).as_matrix()), np.zeros(6))


@pytest.mark.parametrize('group', [SE2, SE3])
@pytest.mark.parametrize('pseudo', [True, False])
@settings(max_examples=20)
@given(data=st.data())
def test_graph_edges(group, pseudo, data):
    p1, p2 = data.draw(elements(group)), data.draw(elements(group))
    d = p1.inverse() @ p2 @ data.draw(elements(group, st.one_of(BELOW_PI, st.just(np.pi - 1e-4))))
    _, by_first, by_second = manifold.graph_edge(d, p1, p2, pseudo)
    check(by_first, lambda e: manifold.graph_edge(d, p1.plus(e), p2, pseudo)[0], np.zeros(group.dof))
    check(by_second, lambda e: manifold.graph_edge(d, p1, p2.plus(e), pseudo)[0], np.zeros(group.dof))


@settings(max_examples=20)
@given(pose=elements(SE3), seen=vectors(3).filter(lambda p: abs(p[2]) > 0.5))
def test_projections(pose, seen):
    pixel, jacobian = camera.project(INTRINSICS, seen)
    np.testing.assert_allclose(pixel, [320 + 500 * seen[0] / seen[2], 240 + 480 * seen[1] / seen[2]], atol=1e-9)
    check(jacobian, lambda p: camera.project(INTRINSICS, p)[0], seen)
    for project, point in ((camera.project_moved, pose.inverse() @ seen), (camera.project_from_pose, pose @ seen)):
        same, by_increment, by_point = project(INTRINSICS, pose.as_matrix(), point)
        np.testing.assert_allclose(same, pixel, atol=1e-8)
        check(
            by_increment,
            lambda e, f=project, p=point: f(INTRINSICS, (SE3.exp(e) @ pose).as_matrix(), p)[0],
            np.zeros(6),
        )
        check(by_point, lambda p, f=project: f(INTRINSICS, pose.as_matrix(), p)[0], point)


@given(a=elements(SE2), b=elements(SE2))
def test_planar(a, b):
    by_a, by_b = planar.compose_jacobians(a.as_xy_yaw(), b.as_xy_yaw())
    check(by_a, lambda p: (SE2.from_xy_yaw(p) @ b).as_xy_yaw(), a.as_xy_yaw(), 'xy_yaw')
    check(by_b, lambda p: (a @ SE2.from_xy_yaw(p)).as_xy_yaw(), b.as_xy_yaw(), 'xy_yaw')
    check(planar.right_increment_jacobian(a.as_xy_yaw()), lambda e: a.plus(e).as_xy_yaw(), np.zeros(3), 'xy_yaw')


@pytest.mark.parametrize('side', ['left', 'right'])
@given(x=elements(SE3), increment=tangents(SE3, BELOW_PI), extra=vectors(2))
def test_boxminus_undoes_boxplus_on_a_mixed_state(side, x, increment, extra):
    state, step = (x, np.ones(2)), np.append(increment, extra)
    moved = manifold.boxplus(state, step, side)
    expected = SE3.exp(increment) @ x if side == 'left' else x @ SE3.exp(increment)
    np.testing.assert_allclose(moved[0].as_matrix(), expected.as_matrix(), atol=1e-12)
    np.testing.assert_allclose(manifold.boxminus(moved, state, side), step, atol=1e-9)


def test_operators_and_generators():
    random = np.random.default_rng(0)
    a, b, u, v = random.normal(size=(2, 3)), random.normal(size=(4, 5)), *random.normal(size=(2, 3))
    np.testing.assert_array_equal(matrices.kron(a, b), np.kron(a, b))
    np.testing.assert_array_equal(matrices.transpose_permutation(4, 5) @ matrices.vec(b), b.ravel())
    np.testing.assert_allclose(matrices.vee(lie.bracket(matrices.hat(u), matrices.hat(v))), np.cross(u, v))
    generated = lie.matrix_exp(np.tensordot([1, 0, 0, 0, 0, 0.5], lie.se3_generators(), 1))
    np.testing.assert_allclose(forms.matrix_to_ypr(generated), [0.9589, 0.2448, 0, 0.5, 0, 0], atol=1e-4)
    for axis in (u, [0, 0, 1], [0, 0, -1]):
        p, about_z = lie.axis_angle_factors(axis, 0.8)
        np.testing.assert_allclose(
            p @ about_z @ p.T, SO3.exp(0.8 * np.divide(axis, np.linalg.norm(axis))).as_matrix(), atol=1e-14
        )
