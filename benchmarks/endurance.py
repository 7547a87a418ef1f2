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

from se3_manifold.io.export import read_state_graph
from se3_manifold.workbench.optimize import optimize
from se3_manifold.workbench.simulation import Scenario
from support import AUTO, Run, Track, at, configure


class Drive:
    """An engine on a one-minute circuit."""

    def __init__(self, **parameters):
        self.run = Run(configure(AUTO, **parameters))
        self._events = Scenario(seconds=37 * 3600, rate=10, closure_every=5).events()
        self.hours = 0.0

    def step(self):
        """The CPU time of the next hundred messages."""
        batch, started = list(itertools.islice(self._events, 100)), time.process_time()
        self.run.feed(batch).estimates.clear()
        self.hours = (batch[-1].arrival - at(0)) / 3600e9
        return time.process_time() - started

    def until(self, hours):
        """The memory at the end of each hour."""
        memory = []
        for hour in range(1, hours + 1):
            seconds = 0.0
            while self.hours < hour:
                seconds += self.step()
            memory.append(resident_megabytes())
            print(f'hour {hour:2}: {len(self.run.graph.stamps)} poses, {memory[-1]:.1f} MB, {seconds:.1f} s')
        return memory


def day():
    old, young = Drive(max_poses=400), Drive(max_poses=400)
    memory = old.until(24)
    print(f'memory, hours 21 to 24 over hours 2 to 5: {np.mean(memory[-4:]) / np.mean(memory[1:5]):.3f}')
    print(old.run.counts('loop_closure'))
    # Taking turns with a younger engine tells a slower engine from a busier machine.
    young.until(1)
    for first in (2, 6, 10):
        seconds = np.zeros(2)
        while young.hours < first + 3:
            seconds += old.step(), young.step()
        print(f'update time, after a day over hours {first} to {first + 3}: {seconds[0] / seconds[1]:.3f}')


def laps():
    """With the default `max_poses`."""
    Drive().until(6)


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
        run.store.close()
        del run
        started = time.perf_counter()
        run = Run(config, path=path)
        taken = time.perf_counter() - started
        batch = optimize(read_state_graph(path))[2]['seconds']
        print(f'{len(run.graph.stamps)} poses reopen in {taken:.2f} s; a batch solve of them takes {batch:.2f} s')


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
