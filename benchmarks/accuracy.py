"""How right the engine is on simulated runs: python benchmarks/accuracy.py [PART ...]

The parts are honesty, false_closures, wrong_noise, correlated, biases, imu and thinning; the default is all.
"Best" is the engine itself, told the true noise and shown only the true closures.
test/workbench/test_runs.py holds that to GTSAM's batch solution.
"""

import os
import sys

from common import run_parts

# isort: split
import itertools
from dataclasses import replace

import numpy as np
from imu_drives import ImuDrive, fused, imu_config, parked

from calibration_drives import Outing
from corruption import NearMisses
from se3_manifold.workbench.simulation import Scenario
from support import AUTO, CLOSURES, FIXES, ODOM, Run, against, configure, nees

SEEDS = range(int(os.environ.get('SEEDS', '10')))
GROUPS = {'SE(2)': True, 'SE(3)': False}


def run(scenario, sources=None, **parameters):
    return Run(configure(sources, two_d_mode=scenario.planar, **parameters), scenario.events())


def worst(results):
    sigmas, lowest, highest = np.transpose(results)
    return (
        f'worst of {len(results)}: {sigmas.max():.2f} sigma, covariance x{lowest.min():.2f} to x{highest.max():.2f}'
        f' (medians {np.median(sigmas):.2f}, x{np.median(lowest):.2f}, x{np.median(highest):.2f})'
    )


def honesty():
    for (name, planar), sources in itertools.product(GROUPS.items(), [None, AUTO]):
        live, smoothed = [], []
        for seed in range(200):
            scenario = Scenario(seed, seconds=70, planar=planar, rate=10)
            result = run(scenario, sources)
            live.append(nees(result.live.after(1), scenario).mean())
            smoothed.append(nees(result.smoothed(5).after(1), scenario).mean())
        print(
            f'{name} {"auto" if sources else "as told"}: NEES per axis over 200 runs: live {np.mean(live):.3f},'
            f' smoothed {np.mean(smoothed):.3f}'
        )


def false_closures():
    for kind, share, sources in itertools.product([Scenario, NearMisses], [0.5, 0.9], [None, AUTO]):
        results = []
        for planar, length, seed in itertools.product(GROUPS.values(), [1, 4], SEEDS):
            clean = kind(seed, planar=planar, rate=10)
            live = run(replace(clean, false_share=share, false_run=length), sources).live
            results.append(against(live.after(1), run(clean).live))
        missed = sum(result[0] > 0.5 for result in results)
        print(f'{kind.__name__}, {share:.0%} false, {"auto" if sources else "as told"}: {worst(results)}')
        print(f'    {missed} beyond 0.5 sigma')


def wrong_noise():
    for (name, planar), (claim, share) in itertools.product(GROUPS.items(), [(0, 0), (0.01, 0), (100, 0), (0, 0.5)]):
        results = []
        for seed in SEEDS:
            true = Scenario(seed, seconds=180, planar=planar, rate=10)
            results.append(
                against(run(replace(true, claim=claim, false_share=share), AUTO).live.after(132), run(true).live)
            )
        print(f'{name} claim x{claim:g}, {share:.0%} false, after 50 closures: {worst(results)}')


def correlated():
    settings = {
        'as independent': (ODOM, FIXES, False),
        'correlation_time: 20': (ODOM, {**FIXES, 'correlation_time': 20}, True),
        'auto for the fixes': (ODOM, {'role': 'pose'}, True),
        'auto for both': ({'role': 'odometry'}, {'role': 'pose'}, True),
    }
    for (name, planar), (label, (odometry, fixes, gate)) in itertools.product(GROUPS.items(), settings.items()):
        values, times = [], []
        for seed in SEEDS:
            scenario = Scenario(
                seed,
                200,
                planar,
                rate=10,
                closure_every=0,
                fix_every=0.2,
                fix_correlation_time=20,
                fix_stddev=(1, 1, 1, 0.1, 0.1, 0.1),
            )
            result = run(scenario, {'odom': odometry, 'pose': fixes}, reject_outliers=gate).finish()
            values.append(nees(result.live.after(1), scenario).mean())
            times.append(result.counts('pose')['correlation_time'])
        print(
            f'{name} {label}: NEES per axis {np.mean(values):.2f}, correlation time {min(times):.0f} to'
            f' {max(times):.0f} s'
        )


def biases():
    for name, planar in GROUPS.items():
        scenarios = [
            Scenario(seed, 70, planar, rate=10, closure_every=0, fix_every=1) for seed in range(3 * len(SEEDS))
        ]
        sources = {'odom': {'role': 'odometry'}, 'pose': {'role': 'pose'}}
        values = [nees(run(one, sources).live.after(5), one).mean() for one in scenarios]
        print(f'{name} unbiased odometry with fixes, auto: NEES per axis {np.mean(values):.2f}')
        outings = [Outing(seed, 60, planar, (0.067, -0.04, 0.03, 0.01), role='pose') for seed in range(3 * len(SEEDS))]
        values = [one.position_errors(one.run().live.after(5))[1].mean() for one in outings]
        print(f'{name} wheels with four biases: NEES per horizontal axis {np.mean(values):.2f}')


def imu():
    for name, planar in GROUPS.items():
        errors, squares = [], []
        for seed in range(2 * len(SEEDS)):
            drive = ImuDrive(90, start=(0, 0, 0, 1, 0, 0), seed=seed)
            live = fused(imu_config(planar, gnss=True), drive.wheels(), drive.imu(), drive.rtk(until=60)).live
            errors.append(drive.errors(live)[-1, :2])
            squares.append(errors[-1] @ np.linalg.solve(live.covariances[-1, :2, :2], errors[-1]) / 2)
        print(
            f'{name} after 30 m of outage: {np.hypot(*np.transpose(errors)).max():.2f} m, NEES {np.mean(squares):.2f}'
        )
        drive = ImuDrive(20, parked, start=(0, 0, 0, 2.5, 0, 0))
        streams = drive.wheels(), drive.imu(yaw_offset=0.0), drive.rtk(stddev=1.0)
        live = fused(imu_config(planar, True, {'heading': True}), *streams).live.after(2)
        degrees, stddev = np.degrees(np.abs(drive.errors(live)[:, 5]).max()), np.sqrt(live.covariances[-1, 5, 5])
        print(f'{name} parked with a compass: {degrees:.2f} degrees off, with a standard deviation of {stddev:.2f} rad')


def thinning():
    for name, planar in GROUPS.items():
        scenario, sources = (
            Scenario(0, 3600, planar, rate=10, closure_every=3),
            {'odom': ODOM, 'loop_closure': CLOSURES},
        )
        thinned = run(scenario, sources, max_poses=400)
        counts = thinned.counts('loop_closure')
        sigmas, lowest, highest = against(thinned.live.after(1), run(scenario, sources, max_poses=10_000_000).live)
        print(
            f'{name} an hour in {len(thinned.graph.stamps)} poses: {counts["used"] / counts["received"]:.1%} of'
            f' closures used, {sigmas:.2f} sigma, covariance x{lowest:.2f} to x{highest:.2f}'
        )


if __name__ == '__main__':
    run_parts([honesty, false_closures, wrong_noise, correlated, biases, imu, thinning], sys.argv[1:])
