"""`replay` beside another checkout's, as whole commands: python benchmarks/replay.py PEER_CHECKOUT [RUN_FOLDER ...]

The peer must be built in place. Each run's folder holds `bag` and `config.yaml`, and two simulated runs of ten minutes
are added. The times are of the CPU, with the start-up and the report. Both sides keep their bytecode, as an installed
package does.
"""

import os
import resource
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import common  # noqa: F401

# isort: split
from se3_manifold.workbench.simulation import Scenario
from support import CLOSURES, FIXES, ODOM, ROOT, parameter_file

PROGRAM = 'import sys; from se3_manifold.cli.main import main; sys.exit(main())'
SIMULATED = {
    '10 min of closures': (Scenario(seconds=600, lap=120, closure_every=4), {'loop_closure': CLOSURES}),
    '10 min of fixes': (Scenario(seconds=600, lap=120, closure_every=0, fix_every=1), {'pose': FIXES}),
}
MOST_ROUNDS, SECONDS_FOR_A_RUN = 3, 12  # No further round starts once a run has taken this long.


def cpu_seconds(checkout, run, scratch):
    environment = os.environ | {'PYTHONPATH': str(checkout), 'PYTHONPYCACHEPREFIX': str(scratch / 'bytecode')}
    environment.pop('PYTHONDONTWRITEBYTECODE', None)
    words = ['replay', run / 'bag', '--config', run / 'config.yaml', '--out', scratch / 'out']
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    subprocess.run(
        [sys.executable, '-c', PROGRAM, *words], cwd=checkout, env=environment, capture_output=True, check=True
    )
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def simulate(folder, scenario, sources):
    folder.mkdir()
    scenario.write(folder / 'bag')
    parameter_file(folder / 'config.yaml', sources={'odom': ODOM, **sources})
    return folder


def main(peer, runs, scratch):
    warm_up = simulate(scratch / 'warm-up', Scenario(seconds=5), {})
    for checkout in (ROOT, peer):
        cpu_seconds(checkout, warm_up, scratch)
    ratios = []
    for run in [*runs, *(simulate(scratch / name, *made_of) for name, made_of in SIMULATED.items())]:
        rounds = []
        while len(rounds) < MOST_ROUNDS and sum(map(sum, rounds)) < SECONDS_FOR_A_RUN:
            rounds.append([cpu_seconds(checkout, run, scratch) for checkout in (ROOT, peer)])
        ours, theirs = map(min, zip(*rounds, strict=True))
        ratios.append(theirs / ours)
        print(f'{run.name:20} ours {ours:5.2f} s, peer {theirs:5.2f} s, ratio {ratios[-1]:.2f}', flush=True)
    print(f'geometric mean {statistics.geometric_mean(ratios):.2f}, lowest {min(ratios):.2f}')


if __name__ == '__main__':
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    peer, *runs = (Path(word).resolve() for word in sys.argv[1:])
    with tempfile.TemporaryDirectory() as folder:
        main(peer, runs, Path(folder))
