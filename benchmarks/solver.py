"""The solver beside Ceres, GTSAM and g2o, on one thread: python benchmarks/solver.py FOLDER [PART ...] [GRAPH ...]

The folder holds the graphs as GRAPH.g2o.gz, and optimum.tsv with the columns graph and best_chi2.
The parts are optimum, batch, incremental and scale. The default is all parts, and the five usual graphs.
Ceres is compiled against Debian's or Ubuntu's package: apt-get install libceres-dev libopenblas0-serial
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
ROUNDS = 7  # In which the batch solvers take turns. Each one's best time counts.


def load(name):
    return read_graph(Path(sys.argv[1]) / f'{name}.g2o.gz')


def best_costs():
    with open(Path(sys.argv[1]) / 'optimum.tsv') as table:
        return {row['graph']: float(row['best_chi2']) for row in csv.DictReader(table, delimiter='\t')}


def named_graphs():
    return [name for name in sys.argv[2:] if name in best_costs()]


def optimum():
    from peers import cost_of

    for name in named_graphs() or best_costs():
        data, best = load(name), best_costs()[name]
        print(f'{name:20} cost / best known {cost_of(data, optimize(data)[0].poses) / best:.6f}')


def batch():
    ratios = {}
    for name in named_graphs() or FIVE:
        data, best = load(name), best_costs()[name]
        runs = _fastest_settings(data, best)
        runs['ours'] = partial(_solve, data)
        rounds = [{who: run() for who, run in runs.items()} for _ in range(ROUNDS)]
        ms = {who: 1e3 * min(results[who][0] for results in rounds) for who in runs}
        print(f'{name:16}', *(f'{who} {ms[who]:6.1f} ms ({rounds[0][who][1] / best:.5f}) ' for who in runs))
        ours = ms.pop('ours')
        for who, taken in [*ms.items(), ('the fastest', min(ms.values()))]:
            ratios.setdefault(who, []).append(taken / ours)
    print('In brackets: the cost over the best known. GTSAM minimises another.')
    for who, values in ratios.items():
        print(f'ratio to {who:11}', *(f'{value:5.1f}' for value in values), f' {_overall(values)}')


def _solve(data):
    summary = optimize(data)[2]
    return summary['seconds'], summary['chi2_final']


def _overall(ratios):
    return f'geometric mean {gmean(ratios):.2f}, lowest {min(ratios):.2f}'


def _fastest_settings(data, best):
    """By peer, a call that returns its seconds and its cost. A peer that never comes near the best cost is left out."""
    from peers import Ceres, G2o, Gtsam, ceres_driver

    def seconds(run):
        try:
            taken, cost = run()
        except RuntimeError:
            return np.inf
        if taken < 0.2:  # Seconds. A short run is disturbed more, and is cheap to repeat.
            taken = min(taken, run()[0])
        return taken if cost < 1.2 * best else np.inf  # GTSAM minimises another cost.

    goal, ceres, gtsam, g2o = best * (1 + 1e-5), Ceres(data), Gtsam(data), G2o(data)
    iterations = g2o.iterations_to(goal)
    settings = {
        'Ceres': [partial(ceres.batch, library, goal) for library in Ceres.LIBRARIES if ceres_driver()],
        'g2o': [partial(g2o.batch, solver, iterations) for solver in g2o.solvers()],
        'GTSAM': [partial(gtsam.batch, *setting) for setting in itertools.product(*Gtsam.OPTIONS)],
    }
    timed = {who: {run: seconds(run) for run in runs} for who, runs in settings.items()}
    return {who: min(times, key=times.get) for who, times in timed.items() if np.isfinite([*times.values()]).any()}


def incremental():
    from peers import Gtsam

    ratios = []
    for name in named_graphs() or FIVE:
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
    print(_overall(ratios))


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
    run_parts([optimum, batch, incremental, scale], [word for word in sys.argv[2:] if word not in named_graphs()])
