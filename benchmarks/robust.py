"""The search for false closures: python benchmarks/robust.py DATA_FOLDER [PART ...]

The folder holds graphs/NAME.g2o.gz and fleet/NAME_wifi.jrl.gz. The parts are fleet, corrupted and gnc, which needs
gtsam; the default is all.
"""

import sys
import time
from pathlib import Path

from common import run_parts

# isort: split
import numpy as np

from corruption import aligned_error, with_false_closures
from fleets import SETS, real_fleet
from se3_manifold import SE3, read_graph
from se3_manifold.workbench.optimize import optimize

# Each graph, the length of its runs of false closures, and the number of seeds.
CORRUPTED = [('MIT', 1, 16)] + [
    (name, run, 3) for name in ('intel', 'M3500', 'sphere2500', 'parking-garage') for run in (1, 5)
]
CLOSE = 0.002  # Of the map's diagonal.


def _report(name, case, solved, seconds):
    ratio, (true_share, false_share) = case.error(solved) / case.best_error(), case.kept_shares(solved)
    print(
        f'{name:12} {case.error(solved):6.2f} m, {ratio:5.2f} times the best; keeps {true_share:6.1%} of the true '
        f'closures and {false_share:5.1%} of the false; {seconds:.1f} s'
    )
    return ratio


def fleet():
    ratios = []
    for name in SETS:
        case = real_fleet(Path(sys.argv[1]) / 'fleet', name)
        solved, _, summary = optimize(case.data, robust=True)
        ratios.append(_report(name, case, solved, summary['seconds']))
    print(f'mean {np.mean(ratios):.2f}, highest {max(ratios):.2f}')


def corrupted():
    for name, run, seeds in CORRUPTED:
        data = read_graph(Path(sys.argv[1]) / 'graphs' / f'{name}.g2o.gz')
        clean, errors, seconds = optimize(data)[0].poses.translation, [], []
        for seed in range(seeds):
            solved, _, summary = optimize(with_false_closures(data, run, np.random.default_rng(seed)), robust=True)
            errors.append(aligned_error(solved.poses.translation, clean))
            seconds.append(summary['seconds'])
        print(
            f'{name:14} runs of {run}: {np.sum(np.less(errors, CLOSE))} of {seeds} seeds within {CLOSE:.1%} of the '
            f'diagonal, median {np.median(errors):.3%}, worst {max(errors):.3%}; at most {max(seconds):.1f} s'
        )


def gnc():
    """GTSAM's graduated non-convexity, with its defaults. It is told the odometry, and starts where we do."""
    import gtsam
    from peers import Gtsam

    for name in SETS:
        case = real_fleet(Path(sys.argv[1]) / 'fleet', name)
        data, graph, guess = case.data, gtsam.NonlinearFactorGraph(), gtsam.Values()
        peer, parameters = Gtsam(data), gtsam.GncLMParams()
        for factor in [*peer.factors, peer.prior]:
            graph.add(factor)
        for key, pose in enumerate(peer.poses):
            guess.insert(key, pose)
        parameters.setKnownInliers([*np.flatnonzero(~case.is_closure).tolist(), len(peer.factors)])
        started = time.process_time()
        optimizer = gtsam.GncLMOptimizer(graph, guess, parameters)
        result = optimizer.optimize()
        seconds = time.process_time() - started
        poses = SE3.from_matrix([result.atPose3(key).matrix() for key in range(len(peer.poses))])
        _report(name, case, case.with_edges(optimizer.getWeights()[:-1] > 0.5).changed(poses=poses).data, seconds)


if __name__ == '__main__':
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    run_parts([fleet, corrupted, gnc], sys.argv[2:])
