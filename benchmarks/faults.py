"""How long random faults mislead: python benchmarks/faults.py [--runs N] [--husky BAG] [--peer CHECKOUT] [--sound]

Each run becomes a bag and goes through `replay`. The pose misleads while it is over 5 sigma and 0.25 m off and
health is `ok`. BAG is robot_localization's test1.bag. CHECKOUT is a built copy of another release, which gets the same
bags; one without health counts as always `ok`. With --sound, the runs have no fault, and false alarms are counted.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from collections import defaultdict
from pathlib import Path

import common  # noqa: F401

# isort: split
import numpy as np

from faulty_drives import SENSORS, random_drive, read_replay, score
from real_data import FaultyHusky, random_husky_fault
from se3_manifold.fusion import roles
from se3_manifold.fusion.readings import SECOND
from se3_manifold.io.bag_writer import write_bag
from support import ROOT, parameter_file

HUSKY_RUNS = 24
WORKER = """
import contextlib, io, sys
from se3_manifold.cli.main import main
for line in sys.stdin:
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        status = main(line.rstrip('\\n').split('\\t'))
    print(status, flush=True)
"""


class Release:
    """One checkout's `replay`, in a process that lasts."""

    def __init__(self, checkout):
        options = {'cwd': checkout, 'env': os.environ | {'PYTHONPATH': str(checkout)}, 'text': True, 'bufsize': 1}
        self.process = subprocess.Popen([sys.executable, '-c', WORKER], stdin=-1, stdout=-1, **options)

    def start(self, folder, out):
        self.out = folder / out
        words = ['replay', folder / 'bag', '--config', folder / 'config.yaml', '--out', self.out, '--no-report']
        print(*words, sep='\t', file=self.process.stdin)

    def result(self):
        """The live track, whether health was `ok` at each of its stamps, and the verdict."""
        if (status := self.process.stdout.readline().strip()) != '0':
            sys.exit(f'replay ended with the status {status!r} on {self.out.parent}.')
        return *read_replay(self.out), json.loads((self.out / 'summary.json').read_text()).get('verdict')


def replayed(drive, releases):
    """Each release's score, its share of time with health `ok` after 20 s, and its verdict."""
    parameters = drive.parameters
    kinds = {
        name: source.get('message', roles.CONFIGURABLE_ROLES[source['role']].messages[0])
        for name, source in parameters['sources'].items()
    }
    with tempfile.TemporaryDirectory() as name:
        write_bag(Path(name) / 'bag', kinds, drive.events())
        parameter_file(Path(name) / 'config.yaml', **parameters)
        for out, release in releases.items():
            release.start(Path(name), out)
        for out, release in releases.items():
            live, is_ok, verdict = release.result()
            result = score(live, is_ok, drive.positions(live.stamps), drive.truth_variance)
            yield out, result, is_ok[live.stamps > live.stamps[0] + 20 * SECOND].mean(), verdict


def group_of(drive):
    """A fault of the odometry can be seen only by another source that is speaking at the time."""
    fault = drive.faults[0]
    if fault.kind not in ('slip', 'stall', 'carried'):
        return fault.kind
    others = [name for name in drive.sources if name != fault.source or fault.kind == 'carried']
    kinds = {SENSORS[name].role for name in others if name != 'gps'} - (
        {'odometry'} if fault.kind == 'carried' else set()
    )
    if kinds & {'odometry', 'gnss', 'pose'}:
        return fault.kind
    return 'odometry, seen by plain GNSS alone' if 'gps' in others else 'odometry, seen only by a later tag or closure'


def print_table(groups, releases):
    print('group', 'runs', *(f'{name}: share misled, longest spell, spells over 2 s' for name in releases), sep=' | ')
    for group, by_release in groups.items():
        cells = []
        for scores in by_release.values():
            _, longest, misled, duration = np.transpose(scores)
            cells.append(f'{misled.sum() / duration.sum():.3%}, {longest.max():.1f} s, {np.sum(longest > 2)}')
        print(group, len(longest), *cells, sep=' | ')


def main(arguments):
    releases = {'ours': Release(ROOT), **({'peer': Release(arguments.peer.resolve())} if arguments.peer else {})}
    drives = [random_drive(seed) for seed in range(arguments.runs)]
    if arguments.sound:
        results = [next(replayed(drive.sound(), {'ours': releases['ours']})) for drive in drives]
        shares, failed = [one[2] for one in results], [seed for seed, one in enumerate(results) if one[3] != 'ok']
        print(f'health ok after 20 s: {np.mean(shares):.3%} in all, {min(shares):.2%} at worst')
        print(f'--strict fails on {len(failed)} of {len(drives)} runs', *failed)
        return
    runs = [((group_of(drive), 'all simulated'), drive) for drive in drives]
    if arguments.husky:
        runs += [(('Husky',), FaultyHusky(arguments.husky, random_husky_fault(seed))) for seed in range(HUSKY_RUNS)]
    groups = defaultdict(lambda: defaultdict(list))
    for names, drive in runs:
        for release, result, _, _ in replayed(drive, releases):
            for name in names:
                groups[name][release].append(result)
            if release == 'ours' and result.longest_misled > 2:
                print(f'misled for {result.longest_misled:.1f} s: {drive}', flush=True)
    print_table(dict(sorted(groups.items())), releases)


if __name__ == '__main__':
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('--runs', type=int, default=200)
    parser.add_argument('--husky', type=Path, metavar='BAG')
    parser.add_argument('--peer', type=Path, metavar='CHECKOUT')
    parser.add_argument('--sound', action='store_true')
    main(parser.parse_args())
