"""The search for false closures: on public graphs, on fleets, and on a bare solver as the engine would use it."""

import numpy as np
import pytest

from corruption import aligned_error, with_false_closures
from fleets import SETS, field_fleet, real_fleet
from se3_manifold import SE2, SE3, PoseGraph, read_graph
from se3_manifold.graph.robust.problem import Problem
from se3_manifold.graph.robust.rejection import reject_false_closures
from se3_manifold.graph.solver import NO_VARIABLE, Solver
from se3_manifold.workbench.optimize import optimize
from support import shared


def load(name):
    return read_graph(shared(f'data/graphs/{name}.g2o.gz'))


def assert_solves(fleet):
    solved, _, summary = optimize(fleet.data, robust=True)
    true_share, false_share = fleet.kept_shares(solved)
    assert true_share > 0.99
    assert false_share == 0
    assert fleet.error(solved) < 1.1 * fleet.best_error()
    assert summary['warnings'] == []


@pytest.mark.parametrize(
    ('name', 'run'), [('intel', 1), ('intel', 5), ('intel', 20), ('M3500', 1), ('M3500', 5), ('MIT', 1)]
)
def test_robust_rejects_as_many_false_closures_as_there_are_true_ones(name, run):
    data = load(name)
    solved, _, summary = optimize(with_false_closures(data, run, np.random.default_rng(0)), robust=True)
    assert aligned_error(solved.poses.translation, optimize(data)[0].poses.translation) < 0.002
    assert len(summary['rejected']) == pytest.approx(np.sum(np.abs(data.first - data.second) > 1), rel=0.02)


@pytest.mark.parametrize('name', ['intel', 'intel_carlone', 'MIT', 'kitti_00', 'kitti_05', 'tinyGrid3D', 'torus3D'])
def test_robust_leaves_a_clean_graph_alone(name):
    assert load(name).to_graph().optimize(robust=True).rejected == ()


@pytest.mark.parametrize('name', SETS)
def test_real_robots_with_unknown_starts_are_merged(name):
    fleet = real_fleet(shared('data/fleet'), name)
    solved = optimize(fleet.data, robust=True)[0]
    true_share, false_share = fleet.kept_shares(solved)
    assert fleet.error(solved) < 1.15 * fleet.best_error()
    assert true_share > 0.99
    assert false_share < 0.1  # Some of those labelled false are off by under a metre.


@pytest.mark.parametrize(('group', 'robots'), [(SE2, 5), (SE3, 2)])
def test_neither_the_guess_nor_the_order_or_direction_of_edges_matters(group, robots):
    fleet, rng = field_fleet(group, robots), np.random.default_rng(0)
    data = fleet.data
    flip, back = rng.random(len(data.first)) < 0.5, data.measured.inverse()
    turned = back.adjoint().transpose(0, 2, 1) @ data.information @ back.adjoint()
    fleet = fleet.changed(
        poses=group.exp(rng.normal(0, 30, (len(data.ids), group.dof))),
        first=np.where(flip, data.second, data.first),
        second=np.where(flip, data.first, data.second),
        measured=group._of(np.where(flip[:, None], back._values, data.measured._values)),
        information=np.where(flip[:, None, None], turned, data.information),
    )
    assert_solves(fleet.with_edges(rng.permutation(len(flip))))


@pytest.mark.parametrize('factor', [1e-4, 1e4])
@pytest.mark.parametrize('wrong', ['all', 'rotations', 'closures'])
def test_information_may_be_wrong_by_orders_of_magnitude(wrong, factor):
    fleet = field_fleet(SE2, seed=1)
    where = {'all': True, 'rotations': np.array([False, False, True]), 'closures': fleet.is_closure[:, None, None]}
    assert_solves(fleet.changed(information=fleet.data.information * np.where(where[wrong], factor, 1)))


@pytest.mark.parametrize('ids', ['letters', 'consecutive'])
@pytest.mark.parametrize('vertices', [True, False])
def test_a_false_closure_from_one_robots_end_to_the_next_ones_start_is_no_odometry(cli, tmp_path, ids, vertices):
    fleet = field_fleet(SE2, seed=2)
    last = np.flatnonzero(np.diff(fleet.robot))[:1]
    fleet = fleet.with_false(last, last + 1, SE2.identity((1,)), fleet.data.information[-1:])
    if ids == 'consecutive':
        fleet = fleet.changed(ids=np.arange(len(fleet.robot)))
    fleet.data.write(path := tmp_path / 'in.g2o')
    path.write_text(''.join(line for line in path.read_text().splitlines(True) if vertices or 'EDGE' in line))
    summary = cli('optimize', path, '-o', tmp_path / 'out.g2o', '--robust', '--json')
    assert summary['rejected'] == fleet.data.ids[np.c_[fleet.data.first, fleet.data.second][fleet.is_false]].tolist()
    assert fleet.error(read_graph(tmp_path / 'out.g2o')) < 1.01 * fleet.best_error()


def test_a_step_that_stands_out_is_kept_if_no_closure_spans_it():
    graph = PoseGraph(SE2)
    graph.add_pose(SE2.from_xy_yaw(np.outer(np.arange(200) % 120, [1, 0, 0])))
    graph.add_edge(np.arange(199), np.arange(1, 200), SE2.from_xy_yaw([1, 0, 0]), 0.01 * np.eye(3))
    assert graph.optimize(robust=True).rejected == ()
    assert graph.pose(199).translation == pytest.approx([199, 0])


@pytest.mark.parametrize(('true', 'false_runs'), [(0, 0), (2, 0), (0, 3)])
def test_a_robot_is_not_merged_on_too_little_evidence(true, false_runs):
    fleet = field_fleet(SE2, seed=3)
    data, robots = fleet.data, fleet.robot[np.c_[fleet.data.first, fleet.data.second]]
    is_link = ((robots == 2).sum(axis=1) == 1) & ~fleet.is_false
    fleet = fleet.with_edges(~is_link | (np.cumsum(is_link) <= true))
    for run in range(false_runs):  # Four closures that agree through the odometry.
        first, second = 20 * run + np.arange(4), 160 + 27 * run + np.arange(4)
        claims = (data.poses[first].inverse() @ data.poses[first[0]]) @ (
            data.poses[second[0]].inverse() @ data.poses[second]
        )
        fleet = fleet.with_false(first, second, claims, data.information[-4:])
    solved, _, summary = optimize(fleet.data, robust=True)
    assert np.array_equal(solved.first >= 160, solved.second >= 160)
    assert (fleet.robot[solved.first] != fleet.robot[solved.second]).any()
    assert solved.poses[160].log() == pytest.approx([0, 0, 0])
    assert 'not merged' in summary['warnings'][0]
    assert f'{data.ids[0]}, {data.ids[160]}.' in summary['warnings'][0]


def test_the_result_is_repeatable():
    first, second = (optimize(field_fleet(SE3, 2).data, robust=True)[0] for _ in range(2))
    assert np.array_equal(first.poses.as_matrix(), second.poses.as_matrix())


@pytest.mark.parametrize('variance', [1e-4, 1.0, 100.0])
@pytest.mark.parametrize('miss', [0.0, 2.0])
def test_a_lone_closure_within_its_claimed_noise_is_kept(variance, miss):
    graph = PoseGraph(SE2)
    graph.add_pose(SE2.identity((4,)))
    graph.add_edge([0, 1, 2], [1, 2, 3], SE2.from_xy_yaw([1, 0, 0]), variance * np.eye(3))
    graph.add_edge(0, 3, SE2.from_xy_yaw([3 + miss * variance**0.5, 0, 0]), variance * np.eye(3))
    assert graph.optimize(robust=True).rejected == ()


def test_the_log_determinant_is_that_of_the_solvers_own_covariance():
    fleet = field_fleet(SE3, robots=1, poses=30)
    graph = fleet.with_edges(~fleet.is_false).data.to_graph()
    edges = np.arange(np.sum(~fleet.is_false))
    problem = Problem(graph._solver, edges[:29], edges[29:])
    problem.solve(kept := np.ones(problem.count, bool))
    expected = -np.linalg.slogdet(graph.joint_covariance(np.arange(1, 30)))[1]
    assert problem.log_determinant(kept, np.zeros(6)) == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize('dof', [3, 6])
def test_a_bare_solver_with_mounts_and_landmarks_is_cleaned(dof):
    """As in the engine: rows are spatial even in the plane, nothing is anchored, and ids do not follow time."""
    rng, fleet = np.random.default_rng(4), field_fleet(SE2 if dof == 3 else SE3, robots=2, seed=4)
    axes = [0, 1, 5] if dof == 3 else slice(None)

    def spatial(poses):
        return poses if dof == 6 else SE3.from_ypr(poses.as_xy_yaw() @ np.eye(6)[[0, 1, 3]])

    def shifts(stddev, count):
        tangents = np.zeros((count, 6))
        tangents[:, axes] = rng.normal(0, stddev, (count, dof))
        return SE3.exp(tangents)

    def add(first, second, first_mount, second_mount, measured, information):
        slots = np.column_stack(np.broadcast_arrays(first, second, first_mount, second_mount))
        return solver.add_factors(slots, measured.as_quat_xyzw(), information)

    data, closures, none = fleet.data, fleet.is_closure, NO_VARIABLE
    best = spatial(optimize(fleet.with_edges(~fleet.is_false).data)[0].poses)
    solver, order, mounts = Solver(dof, 7, anchor=False), rng.permutation(len(best)), shifts(0.7, 2)
    knots = solver.add_variables(spatial(data.poses)[order].as_quat_xyzw())[np.argsort(order)]
    solver.set_fixed(knots[0], True)
    cameras, tags = solver.add_variables(mounts.as_quat_xyzw()), solver.add_variables(shifts(0, 4).as_quat_xyzw())
    tight, measured = 1e4 * np.eye(dof), spatial(data.measured)
    steps, loops = fleet.with_edges(~closures).data, fleet.with_edges(closures).data
    trusted = [
        add(knots[steps.first], knots[steps.second], none, none, measured[~closures], steps.information),
        add(none, cameras, none, none, mounts, [tight, tight]),
    ]
    a, b = fleet.robot[loops.first], fleet.robot[loops.second]
    seen = mounts[a].inverse() @ measured[closures] @ mounts[b]
    between = add(knots[loops.first], knots[loops.second], cameras[a], cameras[b], seen, loops.information)
    viewers, tag = rng.integers(len(best), size=40), np.arange(40) % 4
    named = np.where(np.arange(40) < 5, (tag + 1) % 4, tag)  # Five sightings name the wrong tag.
    seen = (best[viewers] @ mounts[fleet.robot[viewers]]).inverse() @ best[10 * tag] @ shifts(0.01, 40)
    sightings = add(knots[viewers], tags[named], cameras[fleet.robot[viewers]], none, seen, [tight] * 40)

    doubtful = np.append(between, sightings)
    information = solver.get_factors(doubtful)[2]
    verdict = reject_false_closures(solver, np.concatenate(trusted), doubtful)
    assert sorted(verdict.rejected) == [*between[fleet.is_false[closures]], *sightings[:5]]
    assert np.array_equal(solver.get_factors(doubtful)[3], ~np.isin(doubtful, verdict.rejected))
    assert np.array_equal(solver.get_factors(doubtful)[2], information)
    assert np.abs(solver.poses(knots)[:, :3] - best.translation).max() < 0.5
