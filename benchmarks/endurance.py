"""How cost grows with time: python benchmarks/endurance.py [day] [laps] [longer_bag] [reopen] [replay]

`replay` takes the bag and configuration in the folder that the variable RUN names, or else a simulated one.
"""

import itertools
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from common import resident_megabytes, run_parts

# isort: split
import numpy as np

from se3_manifold import SE3
from se3_manifold.io.export import read_state_graph
from se3_manifold.workbench.optimize import optimize
from se3_manifold.workbench.simulation import Scenario
from support import AUTO, Run, Track, at, configure


def yardstick():
    """A fixed piece of work, to tell a slower engine from a busier machine."""
    started, pose = time.process_time(), SE3.identity()
    for _ in range(20):
        (pose @ pose).adjoint()
    return time.process_time() - started


def hourly(hours, **parameters):
    run, rows = Run(configure(AUTO, **parameters)), []
    events = Scenario(seconds=hours * 3600, rate=10, closure_every=5).events()
    for hour, block in itertools.groupby(events, lambda one: min((one.arrival - at(0)) // (3600 * 10**9), hours - 1)):
        seconds = fixed = 0.0
        while batch := list(itertools.islice(block, 100)):
            started = time.process_time()
            run.feed(batch).estimates.clear()
            seconds, fixed = seconds + time.process_time() - started, fixed + yardstick()
        rows.append((resident_megabytes(), seconds, seconds / fixed))
        print(
            f'hour {hour + 1:2}: {len(run.model.stamps)} poses, {rows[-1][0]:.1f} MB, {seconds:.1f} s,'
            f' {seconds / fixed:.1f} yardsticks'
        )
    print(run.counts('loop_closure'))
    return rows


def day():
    rows = hourly(24, max_poses=400)
    ratios = np.mean(rows[-4:], axis=0) / np.mean(rows[1:5], axis=0)
    print('hours 21 to 24 over hours 2 to 5: memory {:.3f}, time {:.3f}, in yardsticks {:.3f}'.format(*ratios))


def laps():
    """One small circuit, with the default `max_poses`."""
    hourly(6)


def replayed(bag, out, *options):
    """The whole program's wall time and peak memory."""
    program = 'import common, sys; from se3_manifold.cli.main import main; main(); print(common.peak_megabytes())'
    command = [sys.executable, '-c', program, 'replay', Path(bag).resolve(), '--out', out, *options]
    started = time.perf_counter()
    printed = subprocess.run(command, cwd=Path(__file__).parent, capture_output=True, check=True).stdout
    return time.perf_counter() - started, float(printed.split()[-1])


def longer_bag():
    for label, lap in (('one circuit', 60), ('two laps', None)):
        times = []
        for seconds in (180, 1800):
            with tempfile.TemporaryDirectory() as folder:
                Scenario(seconds=seconds, lap=lap or seconds / 2, closure_every=4).write(f'{folder}/bag')
                taken, peak = replayed(f'{folder}/bag', folder, '--no-report')
            times.append(taken)
            print(f'{label}, {seconds} s: {taken:.1f} s, {peak:.0f} MB')
        print(f'ratio {times[1] / times[0]:.1f}')


def reopen():
    with tempfile.TemporaryDirectory() as folder:
        path, config = Path(folder) / 'map.db', configure()
        run = Run(config, path=path)
        for _, minute in itertools.groupby(
            Scenario(seconds=9800, lap=2000, rate=10, closure_every=20).events(), lambda one: one.arrival // 60e9
        ):
            run.feed(minute).save().estimates.clear()
        run.engine.archive.close()
        del run
        started = time.perf_counter()
        run = Run(config, path=path)
        taken = time.perf_counter() - started
        batch = optimize(read_state_graph(path))[2]['seconds']
        print(f'{len(run.model.stamps)} poses reopen in {taken:.2f} s; a batch solve of them takes {batch:.2f} s')


def replay():
    with tempfile.TemporaryDirectory() as folder:
        if 'RUN' in os.environ:
            run = Path(os.environ['RUN']).resolve()
            settings = {'defaults': [], 'its configuration': ['--config', run / 'config.yaml']}
        else:
            run, settings = Path(folder), {'defaults': []}
            Scenario(seconds=180).write(run / 'bag')
        for (label, options), report in itertools.product(settings.items(), [['--no-report'], []]):
            taken, peak = min(replayed(run / 'bag', folder, *options, *report) for _ in range(3))
            duration = np.ptp(Track.read(f'{folder}/live.csv').stamps) / 1e9
            print(f'{label}', *report, f': {duration / taken:.0f} times real time, {peak:.0f} MB')


if __name__ == '__main__':
    run_parts([day, laps, longer_bag, reopen, replay], sys.argv[1:])
