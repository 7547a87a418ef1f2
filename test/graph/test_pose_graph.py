import csv

import numpy as np
import pytest

from se3_manifold import SE2, SE3, GraphWarning, InputError, PoseGraph, read_graph
from se3_manifold.workbench.optimize import optimize
from support import shared

GRAPHS = (
    'city10000 intel intel_carlone kitti_00 kitti_05 M3500 M3500a M3500c manhattanOlson3500 MIT parking-garage ring'
    ' smallGrid3D sphere2500 tinyGrid3D torus3D'
)


def best_cost(name):
    with open(shared('data/graphs/optimum.tsv')) as table:
        return next(float(row['best_chi2']) for row in csv.DictReader(table, delimiter='\t') if row['graph'] == name)


def load(name):
    return read_graph(shared(f'data/graphs/{name}.g2o.gz'))


def along_x(group, x):
    return group.exp(np.multiply.outer(x, np.eye(group.dof)[0]))


def chain(group, steps, variance=0.01):
    graph = PoseGraph(group)
    graph.add_pose(along_x(group, np.arange(steps + 1.0)))
    graph.add_edge(np.arange(steps), np.arange(1, steps + 1), along_x(group, 1.0), variance * np.eye(group.dof))
    return graph


@pytest.mark.parametrize('name', GRAPHS.split())
def test_default_options_reach_the_best_known_cost(name):
    data = load(name)
    solved, _, summary = optimize(data)
    mismatch = data.measured.inverse() @ solved.poses[data.first].inverse() @ solved.poses[data.second]
    errors = mismatch.as_xy_yaw() if mismatch.dof == 3 else mismatch.as_quat_xyzw()[:, :6] * [1, 1, 1, 2, 2, 2]
    assert np.einsum('ni,nij,nj->', errors, data.information, errors) == pytest.approx(summary['chi2_final'], rel=1e-6)
    assert summary['chi2_final'] < 1.001 * best_cost(name)
    assert summary['warnings'] == []


@pytest.mark.parametrize('name', ['intel', 'intel_carlone', 'MIT', 'parking-garage', 'smallGrid3D'])
def test_pose_by_pose_ends_near_the_optimum(name):
    assert optimize(load(name), incremental=True)[2]['chi2_final'] < 1.01 * best_cost(name)


def test_stiff_edges_do_not_hold_the_steps_back():
    """Each full step strains them so much that the cost rises, unless it is corrected."""
    assert load('parking-garage').to_graph().optimize().iterations <= 3


def test_a_file_saved_in_a_local_minimum_is_solved_anew():
    graph = load('MIT').to_graph()
    assert graph._solver.optimize(False, 300, 1e-9)[1] > 5 * best_cost('MIT')
    assert graph.optimize().chi2_final < 1.001 * best_cost('MIT')


@pytest.mark.parametrize('group', [SE2, SE3])
def test_marginals_of_a_worked_case(group):
    axes = [0, 1, group.dof - 1]
    prior, step = np.full((2, group.dof), 1e-10)
    prior[axes], step[axes] = [0.09, 0.09, 0.01], [0.04, 0.04, 0.01]
    graph = PoseGraph(group)
    graph.add_pose(group.identity((3,)))
    graph.add_prior(0, group.identity(), np.diag(prior))
    graph.add_edge([0, 1], [1, 2], along_x(group, 2.0), np.diag(step))
    graph.optimize()
    np.testing.assert_allclose(
        graph.covariance(2)[np.ix_(axes, axes)], [[0.17, 0, 0], [0, 0.37, 0.06], [0, 0.06, 0.03]], atol=1e-9
    )
    np.testing.assert_allclose(graph.between(1, 2).covariance, np.diag(step), atol=1e-12)
    np.testing.assert_allclose(
        graph.joint_covariance([1, 2])[group.dof :, group.dof :], graph.covariance()[2], atol=1e-12
    )


def test_marginals_match_gtsam():
    gtsam = pytest.importorskip('gtsam')
    solved, graph, _ = optimize(load('ring'))
    factors, values = gtsam.NonlinearFactorGraph(), gtsam.Values()
    for key, row in enumerate(solved.poses.as_xy_yaw()):
        values.insert(key, gtsam.Pose2(*row))
    for i, j, row, information in zip(
        solved.first, solved.second, solved.measured.as_xy_yaw(), solved.information, strict=True
    ):
        factors.add(
            gtsam.BetweenFactorPose2(i, j, gtsam.Pose2(*row), gtsam.noiseModel.Gaussian.Information(information))
        )
    factors.add(gtsam.PriorFactorPose2(0, values.atPose2(0), gtsam.noiseModel.Isotropic.Sigma(3, 1e-7)))
    theirs = gtsam.Marginals(factors, values).marginalCovariance(200)
    np.testing.assert_allclose(np.linalg.eigvals(np.linalg.solve(theirs, graph.covariance(200))).real, 1, atol=0.01)


@pytest.mark.parametrize('group', [SE2, SE3])
def test_an_edge_can_be_reweighted_and_removed(group):
    graph = chain(group, 10)
    edge = graph.add_edge(0, 10, along_x(group, 9.5), 0.01 * np.eye(group.dof))
    for edit, x, variance in [
        (lambda: None, 9.54545, 0.00909),
        (lambda: graph.set_weight(edge, 0.1), 9.75, 0.05),
        (lambda: graph.remove_edge(edge), 10, 0.1),
    ]:
        edit()
        graph.update()
        assert (graph.pose(10).translation[0], graph.covariance(10)[0, 0]) == pytest.approx((x, variance), abs=1e-5)
    assert graph.add_edge(0, 1, group.identity(), np.eye(group.dof)) != edge
    with pytest.raises(InputError, match='has been removed'):
        graph.remove_edge(edge)


@pytest.mark.parametrize('group', [SE2, SE3])
@pytest.mark.parametrize('name', ['covariance', 'information'])
def test_an_edge_has_the_noise_that_it_was_given_in_any_form(group, name):
    random, dof = np.random.default_rng(0), group.dof
    roots = random.normal(size=(5, dof, dof)) * np.logspace(-3, 2, dof)[:, None]
    plain = roots @ roots.swapaxes(1, 2)
    rounded = plain * (1 + 1e-9 * random.normal(size=plain.shape))
    nearly_singular = np.ones((dof, dof)) + 1e-6 * np.eye(dof)
    strided, whole = np.repeat(plain, 2, axis=2)[..., ::2], np.diag(np.arange(1, dof + 1))
    for given in (plain[0], plain, rounded[0], rounded, nearly_singular, strided, whole, whole.tolist(), plain[:0]):
        graph = chain(group, 1)
        edges = graph.add_edge(0, 1, group.identity(), **{name: given})
        held = graph._solver.get_factors(edges)[2].reshape(np.shape(given))
        np.testing.assert_array_equal(held, held.swapaxes(-1, -2))
        symmetric = (given + np.swapaxes(given, -1, -2)) / 2
        np.testing.assert_allclose(held, symmetric if name == 'information' else np.linalg.inv(symmetric), rtol=1e-6)


def test_an_update_costs_what_it_changes():
    graph = chain(SE2, 3000)
    graph.update()
    before = graph._solver.refactored
    for k in range(3000, 3100):
        graph.add_edge(k, graph.add_pose(along_x(SE2, k + 1.0)), along_x(SE2, 1.0), np.eye(3))
        graph.add_edge(k - 3, k + 1, along_x(SE2, 4.0), np.eye(3))
        graph.update()
    assert graph._solver.refactored - before < 100 * 50


def test_a_direction_that_nothing_observes_is_held_and_named():
    graph = chain(SE3, 2)
    graph.add_prior([0, 1, 2], along_x(SE3, np.arange(3.0) + 5), information=np.diag([100, 100, 100, 0, 0, 0]))
    with pytest.warns(GraphWarning, match='roll of pose'):
        graph.optimize()
    np.testing.assert_allclose(graph.pose().as_ypr(), [[x, 0, 0, 0, 0, 0] for x in (5, 6, 7)], atol=1e-9)
    assert graph.covariance(1)[3, 3] > 1e5
    assert graph.covariance(1)[0, 0] < 0.01


def test_separate_components_are_each_held_until_an_edge_joins_them():
    graph = chain(SE2, 3)
    graph.remove_edge(1)
    with pytest.warns(GraphWarning, match='2 separate components'):
        graph.optimize()
    graph.add_edge(1, 2, along_x(SE2, 5.0), np.eye(3))
    graph.update()
    np.testing.assert_allclose(graph.pose().translation[:, 0], [0, 1, 6, 7], atol=1e-9)


@pytest.mark.parametrize(
    ('call', 'cause'),
    [
        (lambda g: g.add_edge(0, 9, SE2.identity(), np.eye(3)), 'no pose 9'),
        (lambda g: g.add_edge(0, 1.0, SE2.identity(), np.eye(3)), 'integer'),
        (lambda g: g.add_edge(0, 1, SE3.identity(), np.eye(3)), 'must be an SE2'),
        (lambda g: g.add_edge(0, 1, SE2.identity()), 'either the covariance or the information'),
        (lambda g: g.add_edge(0, 1, SE2.identity(), np.zeros((3, 3))), 'singular'),
        (lambda g: g.add_edge([0, 1], [1, 2, 2], SE2.identity(), np.eye(3)), 'broadcast'),
        (lambda g: g.add_edge(0, 1, SE2.identity(), np.ones((3, 3)) + 2e-16 * np.eye(3)), 'singular'),
        (lambda g: g.add_edge(0, 1, SE2.identity(), np.eye(6)), 'must have shape'),
        (lambda g: g.add_edge(0, 1, SE2.identity(), np.tri(3)), 'covariance is not symmetric'),
        (lambda g: g.add_edge(0, 1, SE2.identity(), information=np.diag([1, 1, np.inf])), 'must be finite'),
        (lambda g: g.add_edge(0, 1, SE2.identity(), information=np.diag([1, np.nan, 1])), 'must be finite'),
        (lambda g: g.add_prior(1, SE2.identity(), information=2 - np.eye(3)), 'not positive semi-definite'),
        (lambda g: g.add_edge(0, 1, SE2.identity(), np.array([np.eye(3), -np.eye(3)])), 'not positive semi-definite'),
        (lambda g: g.add_edge([], [], SE2.identity(), -np.eye(3)), 'not positive semi-definite'),
        (lambda g: g.set_weight(0, -1), 'negative'),
        (lambda g: g.covariance(-1), 'no pose -1'),
        (lambda g: g.joint_covariance(np.zeros(5000, int)), 'at most'),
    ],
)
def test_bad_input_is_named_and_changes_nothing(call, cause):
    graph = chain(SE2, 2)
    with pytest.raises(InputError, match=cause):
        call(graph)
    assert graph.optimize().chi2_final == 0
