import copy
import pickle
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from se3_manifold import SE2, SE3, GraphWarning, InputError, PoseGraph

WAYS = {'copy': copy.copy, 'deepcopy': copy.deepcopy, 'pickle': lambda graph: pickle.loads(pickle.dumps(graph))}
LAP = 12  # Poses.


def drive(graph, poses, seed):
    """Noisy laps, each pose tied to the one a lap before it."""
    group, random = graph.group, np.random.default_rng(seed)
    covariance, step = 1e-3 * np.eye(group.dof), np.zeros(group.dof)
    step[[0, -1]] = 1, 2 * np.pi / LAP
    if not len(graph):
        graph.add_pose(group.identity())
    for _ in range(poses):
        odometry, closure = group.exp(step + random.normal(0, 0.01, group.dof)), random.normal(0, 0.01, group.dof)
        new = graph.add_pose(graph.pose(len(graph) - 1) @ odometry)
        graph.add_edge(new - 1, new, odometry, covariance)
        if new >= LAP:
            graph.add_edge(new - LAP, new, group.exp(closure), covariance)
        graph.update()
    return graph


def edit(graph):
    graph.remove_edge([14, 20])
    graph.set_weight([16, 22], [0, 0.3])
    graph.set_fixed(5)
    graph.add_prior(9, graph.pose(8), information=np.eye(graph.group.dof))


MOMENTS = {
    'after an update': lambda graph: None,
    'with edits waiting': edit,
    'after edits and an update': lambda graph: (edit(graph), graph.update()),
    'after an unfinished solve': lambda graph: (edit(graph), graph.optimize(max_iterations=1)),
    'as a part comes loose': lambda graph: graph.set_weight([0, 12], 0),
}


def assert_alike(one, other):
    np.testing.assert_allclose(one.pose().as_matrix(), other.pose().as_matrix(), atol=1e-9)
    assert one.chi2() == pytest.approx(other.chi2(), rel=1e-8)


@pytest.mark.filterwarnings('ignore::se3_manifold.GraphWarning')
@pytest.mark.parametrize('group', [SE2, SE3])
@pytest.mark.parametrize('moment', MOMENTS)
@pytest.mark.parametrize('way', WAYS)
def test_a_copy_behaves_as_the_original_does(group, moment, way):
    original = drive(PoseGraph(group), 30, seed=0)
    MOMENTS[moment](original)
    twin = WAYS[way](original)
    assert_alike(twin, original)
    np.testing.assert_allclose(twin.covariance(), original.covariance(), atol=1e-11)
    for carry_on in (PoseGraph.update, lambda graph: drive(graph, 15, seed=1), PoseGraph.optimize):
        carry_on(original)
        carry_on(twin)
        assert_alike(twin, original)


@pytest.mark.parametrize('way', WAYS)
def test_a_copy_keeps_the_numbers_of_edges_and_shares_nothing(way):
    original = drive(PoseGraph(SE2), 30, seed=0)
    edit(original)
    poses, cost = original.pose().as_matrix(), original.chi2()
    twin = WAYS[way](original)
    np.testing.assert_allclose(twin.chi2([15, 16, 21]), original.chi2([15, 16, 21]))
    with pytest.raises(InputError, match='Edge 14 has been removed'):
        twin.chi2(14)
    twin.remove_edge(15)
    drive(twin, 5, seed=1).optimize()
    np.testing.assert_allclose(twin.pose(5).as_matrix(), poses[5], atol=1e-12)
    np.testing.assert_allclose(original.pose().as_matrix(), poses, atol=1e-12)
    assert original.chi2() == pytest.approx(cost)


@pytest.mark.parametrize('way', WAYS)
def test_an_empty_graph_can_be_copied(way):
    assert_alike(drive(WAYS[way](PoseGraph(SE3)), 3, seed=0), drive(PoseGraph(SE3), 3, seed=0))


def two_poses():
    graph = PoseGraph(SE2)
    graph.add_pose(SE2.identity((2,)))
    return graph


def add_unit_cost(graph):
    return graph.add_edge(0, 1, SE2.from_xy_yaw([1, 0, 0]), np.eye(3))


def test_edges_can_be_added_while_an_error_is_handled():
    graph = two_poses()
    try:
        graph.chi2(7)
    except InputError:  # Its traceback keeps the failed call's variables alive.
        assert [add_unit_cost(graph) for _ in range(20)] == list(range(20))
    assert graph.chi2() == 20


def test_threads_share_a_graph():
    graph = two_poses()

    def work(_):
        kept, removed = add_unit_cost(graph), add_unit_cost(graph)
        graph.chi2()
        copy.copy(graph)
        graph.remove_edge(removed)
        return kept, removed

    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        with ThreadPoolExecutor(4) as pool:
            numbers = list(pool.map(work, range(300)))
    finally:
        sys.setswitchinterval(interval)
    assert sorted(np.ravel(numbers)) == list(range(600))
    assert graph.chi2() == graph.optimize().chi2_initial == 300


def test_an_interrupted_robust_solve_changes_nothing(monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    graph = drive(PoseGraph(SE2), 30, seed=0)
    graph.add_edge(3, 21, SE2.identity(), 1e-3 * np.eye(3))
    before = copy.copy(graph)
    monkeypatch.setattr('se3_manifold.graph.robust.search.Search.try_alternatives', interrupt)
    with pytest.raises(KeyboardInterrupt):
        graph.optimize(robust=True)
    assert_alike(graph, before)


def test_a_warning_points_at_the_caller():
    with pytest.warns(GraphWarning, match='separate components') as caught:
        two_poses().optimize()
    assert caught[0].filename == __file__
