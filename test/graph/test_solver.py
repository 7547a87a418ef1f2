"""The compiled solver against dense NumPy, through any sequence of edits."""

import numpy as np
import pytest

from se3_manifold import SE2, SE3
from se3_manifold.graph.solver import LINEAR, POSE, RELATIVE_POSE, VECTOR, Solver
from support import numeric_jacobian


def error(measured, poses, slots):
    i, j, a, b = (poses[k] if k >= 0 else measured.identity() for k in slots)
    mismatch = measured.inverse() @ (i @ a).inverse() @ j @ b
    return mismatch.as_xy_yaw() if isinstance(mismatch, SE2) else mismatch.as_quat_xyzw()[:6] * [1, 1, 1, 2, 2, 2]


def dense_jacobian(measured, poses, slots):
    dof = measured.dof
    jacobian = np.zeros((dof, dof * len(poses)))
    for k in set(slots) - {-1, 0}:
        jacobian[:, k * dof : (k + 1) * dof] = numeric_jacobian(
            lambda d, k=k: error(measured, {**poses, k: poses[k].plus(d)}, slots), dof
        )
    return jacobian[:, dof:]


@pytest.mark.parametrize('group', [SE2, SE3])
@pytest.mark.parametrize('seed', range(2))
def test_after_random_edits_estimate_and_marginals_match_a_dense_solve(group, seed):
    random, dof, count = np.random.default_rng(seed), group.dof, 36
    truth = group.exp(random.normal(size=(count, dof)))
    solver, factors, chain = Solver(dof, len(truth._values[0]), False), {}, set()

    def add(slots):
        i, j, a, b = (truth[k] if k >= 0 else group.identity() for k in slots)
        measured, root = (
            ((i @ a).inverse() @ j @ b).plus(random.normal(0, 0.01, dof)),
            random.normal(size=(dof, dof)) + 4 * np.eye(dof),
        )
        handle = int(solver.add_factors(slots, measured._values, root.T @ root)[0])
        factors[handle] = [slots, measured, root.T @ root, 1.0]
        return handle

    solver.add_variables(truth[0]._values, fixed=True)
    for k in range(1, count):
        solver.add_variables(truth[k].plus(random.normal(0, 0.05, dof))._values)
        chain.add(add([k - 1, k, -1, -1]))
        for _ in range(2):
            add([*random.integers(k + 1, size=2), *random.choice([-1, -1, -1, 1, k], 2)])
        handle = random.choice(list(factors.keys() - chain))
        if k % 3 == 0:
            solver.remove_factor(handle)
            del factors[handle]
        else:
            factors[handle][3] = random.choice([0.0, 0.3, 2.0])
            solver.set_factors(handle, weights=factors[handle][3])
        solver.optimize(True, 5, 1e-3) if k == 20 else solver.update(k % 3, 0.05, 0.05)
    assert solver.update(30, 1e-9, 1e-9)

    poses = dict(enumerate(group._of(solver.poses(np.arange(count)))))
    jacobians = {handle: dense_jacobian(measured, poses, slots) for handle, (slots, measured, _, _) in factors.items()}
    normal, gradient = 0, 0
    for handle, (slots, measured, information, weight) in factors.items():
        normal += weight * jacobians[handle].T @ information @ jacobians[handle]
        gradient += weight * jacobians[handle].T @ information @ error(measured, poses, slots)
    covariance = np.linalg.inv(normal)
    np.testing.assert_allclose(covariance @ gradient, 0, atol=1e-8)
    np.testing.assert_allclose(solver.joint_covariance(np.arange(1, count)), covariance, atol=1e-8)
    stacked = np.vstack(list(jacobians.values()))
    np.testing.assert_allclose(solver.error_covariance(list(factors)), stacked @ covariance @ stacked.T, atol=1e-7)
    of_poses, of_errors, between = solver.all_covariances(True)
    blocks = np.pad(covariance, (dof, 0)).reshape(count, dof, count, dof)
    np.testing.assert_allclose(of_poses, blocks[range(count), :, range(count)], atol=1e-8)
    some = [*list(chain)[::9], next(iter(chain))]
    expected = [jacobians[handle] @ covariance @ jacobians[handle].T for handle in some]
    np.testing.assert_allclose(solver.error_covariances(some), expected, atol=1e-7)
    for handle in chain:
        np.testing.assert_allclose(of_errors[handle], jacobians[handle] @ covariance @ jacobians[handle].T, atol=1e-7)
        np.testing.assert_allclose(between[handle], blocks[factors[handle][0][0], :, factors[handle][0][1]], atol=1e-8)


def test_in_a_shallow_tree_a_change_to_a_long_chain_refactors_little_of_it():
    count, solver = 2000, Solver(3, 3, False, shallow=True)
    poses = solver.add_variables([[x, 0, 0] for x in range(count)])
    solver.add_factors([-1, 0, -1, -1], [0, 0, 0], np.eye(3))
    slots = [[pose, pose + 1, -1, -1] for pose in poses[:-1]]
    edges = solver.add_factors(slots, [[1, 0, 0]] * len(slots), [np.eye(3)] * len(slots))
    solver.update()
    for edge in edges[::400]:
        before = solver.refactored
        solver.set_factors(edge, [2, 0, 0])
        solver.update()
        assert solver.refactored - before < 100
    np.testing.assert_allclose(solver.poses(count - 1), [[count - 1 + 5, 0, 0]], atol=1e-3)


@pytest.mark.parametrize(('back_and_forth', 'most'), [(False, 22), (True, 17)])
def test_updates_foresee_closures_along_an_earlier_lap_whatever_the_ids(back_and_forth, most):
    """Without looking ahead, an update refactors 28 and 20 poses on average."""
    random, lap, count = np.random.default_rng(0), 45, 450
    solver, poses, row = Solver(6, 7, True), [], SE3.identity()._values
    for spare in random.permutation(solver.add_variables([row] * count)):
        solver.remove_variable(spare)
    solver.update()
    for k in range(count):
        poses += solver.add_variables(row).tolist()
        beside = k - 2 * (k % lap) - 1 if back_and_forth else k - lap
        for earlier in {k - 1, beside} & set(range(k)):
            solver.add_factors([poses[earlier], poses[k], -1, -1], row, np.eye(6))
        solver.update()
    assert poses != sorted(poses)
    assert solver.refactored < most * count
    incremental = solver.joint_covariance(poses[::40])
    solver.optimize(False, 1, 1e-5)
    np.testing.assert_allclose(incremental, solver.joint_covariance(poses[::40]), atol=1e-9)


@pytest.mark.parametrize(('group', 'live'), [(SE2, 2), (SE3, 3)])
@pytest.mark.parametrize('batch', [True, False])
def test_axes_that_are_not_live_stay_put_and_have_no_variance(group, live, batch):
    """Pose 2 may only shift. The dense solve has no columns for its rotation."""
    random, dof = np.random.default_rng(0), group.dof
    truth = group.exp(random.normal(size=(4, dof)))
    solver, guess = Solver(dof, len(truth._values[0]), False), truth.plus(random.normal(0, 0.05, (4, dof)))
    for k in range(4):
        solver.add_variables(guess[k]._values, fixed=k == 0, kind=POSE, live_axes=live if k == 2 else None)
    factors = [([i, j, -1, -1], truth[i].inverse() @ truth[j]) for i, j in [(0, 1), (1, 2), (2, 3), (0, 3)]]
    for slots, measured in factors:
        solver.add_factors(slots, measured._values, np.eye(dof), kind=RELATIVE_POSE)
    assert solver.optimize(True, 50, 1e-16)[3] if batch else solver.update(30, 1e-9, 1e-9)

    poses = dict(enumerate(group._of(solver.poses(np.arange(4)))))
    np.testing.assert_allclose(poses[2].rotation.minus(guess[2].rotation), 0, atol=1e-12)
    columns = np.delete(np.arange(3 * dof), range(dof + live, 2 * dof))
    jacobian = np.vstack([dense_jacobian(measured, poses, slots) for slots, measured in factors])[:, columns]
    errors = np.concatenate([error(measured, poses, slots) for slots, measured in factors])
    np.testing.assert_allclose(jacobian.T @ errors, 0, atol=1e-7)
    covariance = np.zeros((3 * dof, 3 * dof))
    covariance[np.ix_(columns, columns)] = np.linalg.inv(jacobian.T @ jacobian)
    np.testing.assert_allclose(solver.joint_covariance([1, 2, 3]), covariance, atol=1e-7)
    np.testing.assert_allclose(solver.all_covariances()[0][2], covariance[dof : 2 * dof, dof : 2 * dof], atol=1e-7)
    assert solver.unobserved() == []


def test_an_unknown_kind_or_too_many_axes_is_refused_and_adds_nothing():
    solver = Solver(3, 3, False)
    for options in ({'kind': 99}, {'kind': -1}, {'live_axes': 0}, {'live_axes': 4}):
        with pytest.raises(ValueError, match='is no valid'):
            solver.add_variables(np.zeros(3), **options)
    assert solver.add_variables(np.zeros(3)).tolist() == [0]
    with pytest.raises(ValueError, match='99 is no valid kind of factor'):
        solver.add_factors([-1, 0, -1, -1], np.zeros(3), np.eye(3), kind=99)
    assert solver.add_factors([-1, 0, -1, -1], np.zeros(3), np.eye(3)).tolist() == [0]


@pytest.mark.parametrize(('dof', 'width'), [(3, 3), (3, 7), (6, 7)])
@pytest.mark.parametrize('anchor', [True, False])
def test_no_sequence_of_calls_with_any_values_crashes(dof, width, anchor):
    random, refused = np.random.default_rng(dof), 0

    def numbers(*shape):
        values = random.normal(size=shape)
        return np.where(random.random(shape) < 0.01, random.choice([np.nan, np.inf, 1e300, 0.0]), values)

    def ids(*shape):
        return random.integers(-1, 14, shape)

    calls = [
        lambda: solver.add_variables(numbers(3, width), random.random() < 0.1),
        lambda: solver.add_variables(numbers(width), live_axes=random.integers(dof + 2)),
        lambda: solver.add_factors(ids(4), numbers(width), numbers(dof, dof), random.choice([0, 1])),
        lambda: solver.add_factors([*ids(2), -1, -1], numbers(width), np.eye(dof)),
        lambda: solver.add_edges([*ids(2), -1, -1], numbers(width), np.diag(abs(numbers(dof))), random.random() < 0.5),
        lambda: solver.remove_variable(ids()),
        lambda: solver.remove_factor(ids()),
        lambda: solver.set_fixed(ids(), random.random() < 0.5),
        lambda: solver.set_poses(ids(2), numbers(2, width)),
        lambda: solver.set_factors(ids(2), weights=numbers(2)),
        lambda: solver.set_factors(ids(2), numbers(width)),
        lambda: solver.update(random.integers(3), 0.1, 0.1),
        lambda: solver.optimize(random.random() < 0.5, random.integers(4), 1e-5),
        lambda: solver.poses(ids(3)),
        lambda: solver.errors(ids(2)),
        lambda: solver.joint_covariance(ids(random.integers(3))),
        lambda: solver.error_covariance(ids(2)),
        lambda: solver.error_covariances(ids(3)),
        lambda: solver.all_covariances(True),
        lambda: (solver.unobserved(), solver.anchors(), solver.size()),
    ]
    for _ in range(150):
        solver = Solver(dof, width, anchor)
        for call in random.choice(calls, 150):
            try:
                call()
            except (IndexError, ValueError):
                refused += 1
    assert 1000 < refused < 15_000


@pytest.mark.parametrize('group', [SE2, SE3])
@pytest.mark.parametrize('batch', [True, False])
def test_terms_in_vectors_match_a_dense_solve(group, batch):
    random, dof, count = np.random.default_rng(0), group.dof, 8
    truth = group.exp(random.normal(size=(count, dof)))
    solver, width, factors = Solver(dof, len(truth._values[0]), False), len(truth._values[0]), {}
    solver.add_variables(truth[0]._values, fixed=True)
    solver.add_variables(truth[1:]._values)
    vectors = solver.add_variables(np.zeros((3, width)), kind=VECTOR)
    for vector in vectors:
        handle = solver.add_factors([-1] * 4, np.pad(np.full(dof, 0.1), (0, width - dof)), np.eye(dof), kind=LINEAR)
        solver.set_terms(handle, [vector, -1], [np.eye(dof)] * 2)
    for i, j in [*((k - 1, k) for k in range(1, count)), (0, 4), (2, 7), (1, 6)]:
        measured = (truth[i].inverse() @ truth[j]).plus(random.normal(0, 0.02, dof))
        handle = int(solver.add_factors([i, j, -1, -1], measured._values, 100 * np.eye(dof))[0])
        for _ in range(2):  # The second terms replace the first.
            chosen, slopes = random.choice(3, 2, replace=False), random.normal(0, 0.1, (2, dof, dof))
            solver.set_terms(handle, vectors[chosen], slopes)
            solver.update(1, 0.05, 0.05)
        factors[handle] = [i, j, -1, -1], measured, chosen, slopes
    solver.optimize(True, 50, 1e-16) if batch else solver.update(30, 1e-9, 1e-9)

    poses, values = dict(enumerate(group._of(solver.poses(np.arange(count))))), solver.poses(vectors)[:, :dof]
    rows, errors = [np.eye((count + 2) * dof)[-3 * dof :]], [values.ravel() - 0.1]
    for slots, measured, chosen, slopes in factors.values():
        by_vectors = np.zeros((3, dof, dof))
        by_vectors[chosen] = slopes
        rows.append(10 * np.hstack([dense_jacobian(measured, poses, slots), *by_vectors]))
        errors.append(10 * (error(measured, poses, slots) + np.hstack(by_vectors) @ values.ravel()))
    jacobian = np.vstack(rows)
    np.testing.assert_allclose(np.linalg.lstsq(jacobian, np.concatenate(errors), rcond=None)[0], 0, atol=1e-7)
    np.testing.assert_allclose(10 * solver.errors(list(factors))[0], errors[1:], atol=1e-9)
    covariance = solver.joint_covariance([*range(1, count), *vectors])
    np.testing.assert_allclose(covariance, np.linalg.inv(jacobian.T @ jacobian), atol=1e-7)
    with pytest.raises(ValueError, match='still in use'):
        solver.remove_variable(vectors[0])
    with pytest.raises(ValueError, match='names a pose'):
        solver.set_terms(handle, [1, -1], slopes)
    with pytest.raises(ValueError, match='wrong kind'):
        solver.add_factors([0, vectors[0], -1, -1], measured._values, np.eye(dof))
