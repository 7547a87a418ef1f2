"""The solver beside GTSAM and g2o, on one thread: python benchmarks/solver.py GRAPH_FOLDER [PART ...]

The folder holds the graphs as NAME.g2o.gz, and optimum.tsv with the columns graph and best_chi2.
The parts are optimum, batch, incremental, robust and scale; the default is all.
"""

import csv
import itertools
import multiprocessing
import os
import sys
import time
from functools import partial
from pathlib import Path

from common import peak_megabytes, run_parts

# isort: split
import numpy as np
from scipy.stats import gmean

from se3_manifold import SE2, SE3, PoseGraph, read_graph
from se3_manifold.workbench.optimize import optimize

FIVE = ['intel', 'M3500', 'city10000', 'sphere2500', 'parking-garage']


def load(name):
    return read_graph(Path(sys.argv[1]) / f'{name}.g2o.gz')


def best_costs():
    with open(Path(sys.argv[1]) / 'optimum.tsv') as table:
        return {row['graph']: float(row['best_chi2']) for row in csv.DictReader(table, delimiter='\t')}


def optimum():
    from peers import cost_of

    for name, best in best_costs().items():
        data = load(name)
        print(f'{name:20} cost / best known {cost_of(data, optimize(data)[0].poses) / best:.6f}')


def batch():
    from peers import G2o, Gtsam

    ratios = []
    for name in FIVE:
        data, best = load(name), best_costs()[name]
        gtsam, g2o = Gtsam(data), G2o(data)
        iterations = g2o.iterations_to(best * (1 + 1e-5))
        options = (
            ['GaussNewton', 'LevenbergMarquardt'],
            ['MULTIFRONTAL_CHOLESKY', 'SEQUENTIAL_CHOLESKY'],
            ['COLAMD', 'METIS'],
        )
        runs = {
            'gtsam': _fastest([partial(gtsam.batch, *setting) for setting in itertools.product(*options)], best),
            'g2o': _fastest([partial(g2o.batch, solver, iterations) for solver in g2o.solvers()], best),
            'ours': lambda data=data: (optimize(data)[2]['seconds'],),
        }
        rounds = [{who: run()[0] for who, run in runs.items()} for _ in range(7)]
        ms = {who: 1e3 * min(times[who] for times in rounds) for who in runs}
        ratios.append(min(ms['gtsam'], ms['g2o']) / ms['ours'])
        print(f'{name:16}', *(f'{who} {value:7.1f} ms ' for who, value in ms.items()), f'ratio {ratios[-1]:.2f}')
    print(f'geometric mean {gmean(ratios):.2f}, lowest {min(ratios):.2f}')


def _fastest(settings, best):
    def seconds(run):
        try:
            taken, cost = min(run(), run())
        except RuntimeError:
            return np.inf
        return taken if cost < 1.2 * best else np.inf  # GTSAM minimises another cost.

    return min(settings, key=seconds)


def incremental():
    from peers import Gtsam

    ratios = []
    for name in FIVE:
        data, method = load(name), 'CHOLESKY'
        try:
            seconds, cost = Gtsam(data).incremental(method)
        except RuntimeError:
            seconds, cost = Gtsam(data).incremental(method := 'QR')
        ours = optimize(data, incremental=True)[2]
        ratios.append(seconds.sum() / ours['seconds'])
        print(
            f'{name:16} iSAM2 ({method}) {seconds.sum():6.2f} s, ours {ours["seconds"]:5.2f} s, ratio'
            f' {ratios[-1]:5.1f}; '
            f'p99 {1e3 * np.percentile(seconds, 99):.2f} ms, ours {1e3 * ours["update_seconds"]["p99"]:.2f} ms; '
            f"cost / iSAM2's {ours['chi2_final'] / cost:.4f}"
        )
    print(f'geometric mean {gmean(ratios):.2f}, lowest {min(ratios):.2f}')


def robust():
    from corruption import aligned_error, with_false_closures

    for name, run in itertools.product(['intel', 'M3500', 'sphere2500'], [1, 5]):
        data = load(name)
        clean = optimize(data)[0].poses.translation
        errors, seconds = [], []
        for seed in range(4):
            solved, _, summary = optimize(with_false_closures(data, run, np.random.default_rng(seed)), robust=True)
            errors.append(aligned_error(solved.poses.translation, clean))
            seconds.append(summary['seconds'])
        print(f'{name:12} runs of {run}: worst of 4 seeds {max(errors):.3%} of the diagonal, {np.mean(seconds):.1f} s')


def _solve_field(group, count):
    """A lawnmower's path over a square field, with a closure to the previous row at every fifth pose."""
    rng, side, k = np.random.default_rng(0), round(count**0.5), np.arange(count)
    row, along = np.divmod(k, side)
    flat = np.column_stack([np.where(row % 2, side - 1 - along, along), row, np.pi * (row % 2)])
    truth = SE2.from_xy_yaw(flat) if group is SE2 else SE3.from_ypr(flat @ np.eye(6)[[0, 1, 3]])
    closing = k[(row > 0) & (flat[:, 0] % 5 == 0) & (along > 0)]
    first, second = np.append(k[:-1], closing - 2 * along[closing] - 1), np.append(k[1:], closing)
    measured = (truth[first].inverse() @ truth[second]).plus(rng.normal(0, 0.01, (len(first), group.dof)))
    started = time.process_time()
    graph = PoseGraph(group)
    graph.add_pose(group.identity((count,)))
    graph.add_edge(first, second, measured, information=1e4 * np.eye(group.dof))
    solution = graph.optimize()
    seconds, (entries, flops) = time.process_time() - started, graph._solver.size()
    print(
        f'{group.__name__} {count:>9,} poses: {seconds:5.2f} s, {solution.iterations} iterations, '
        f'{peak_megabytes() / 1024:.2f} GB, factor of {entries / 1e6:.1f} M entries and '
        f'{flops / 1e9:.2f} Gflop, chi2 / expected {solution.chi2_final / (group.dof * len(closing)):.3f}'
    )


def scale():
    for group, count in [(SE2, 100_000), (SE2, 1_000_000), (SE3, 10_000), (SE3, 100_000)]:
        process = multiprocessing.get_context('spawn').Process(target=_solve_field, args=(group, count))
        process.start()
        process.join()


if __name__ == '__main__':
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    run_parts([optimum, batch, incremental, robust, scale], sys.argv[2:])
