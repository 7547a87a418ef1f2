"""Fleets without ROS: python benchmarks/fleet.py DATA_FOLDER [real] [honesty] [crowd]

The folder holds fleet/. `real` replays its three sets, `honesty` scores the covariances of simulated fleets, and
`crowd` measures one robot among twenty for an hour. Each part takes minutes.
"""

import multiprocessing
import pickle
import random
import sys
import tempfile
import time
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing
from itertools import count, islice, product
from pathlib import Path

from common import peak_megabytes, run_parts

# isort: split
import numpy as np
from real import heading, in_scratch, row, yes_or_no

from fleet_drives import (
    CLOSURE_STDDEV,
    DRIFT,
    NEES_LIMITS,
    ROUND,
    TIES,
    FleetDrive,
    Honesty,
    Member,
    matrix_of,
    values_of,
)
from fleet_recordings import MOST_MEAN_RATIO, run_fleet
from fleets import SETS
from se3_manifold.fusion.back.fleet.post import Post
from se3_manifold.fusion.covariances import whitener_of
from se3_manifold.fusion.exchange import NamedMount
from se3_manifold.fusion.pages import (
    NO_LOG,
    TRACK,
    Contents,
    End,
    EndKind,
    Settings,
    SharedNoise,
    SharedObservation,
    Steps,
)
from se3_manifold.fusion.readings import IDENTITY, PLANAR_AXES, SECOND
from se3_manifold.fusion.status import Notices
from se3_manifold.io.state import Store
from se3_manifold.workbench.simulation import START
from support import configure

FLEETS_OF_A_KIND = 12
CROWD = {'robots': 20, 'seconds': 3600.0, 'every': 5.0, 'size': 8.0, 'false_share': 0.05, 'has_mounts': False}
MOST_MEGABYTES = 500
_ROUNDS_A_PAGE = round(1 / ROUND)
_SETTINGS_EVERY = 60  # Pages, as a robot repeats them.
_ROWS, _LOOKS = 6, 10  # Of the crowd's table, and how often the peers are scored for each.


def real():
    heading('Set', 'Error', 'Best', 'Ratio', 'True closures kept', 'False ones kept', 'Meets its limits')
    ratios = []
    for name in SETS:
        one = in_scratch(run_fleet, Path(sys.argv[1]), name)
        kept = (f'{verdicts["used"]} of {verdicts.total()}' for verdicts in (one.true, one.false))
        row(name, f'{one.error:.2f} m', f'{one.best:.2f} m', f'{one.ratio:.2f}', *kept, yes_or_no(one.meets()))
        ratios.append(one.ratio)
    row('Mean', '', '', f'{np.mean(ratios):.2f}', '', '', yes_or_no(np.mean(ratios) <= MOST_MEAN_RATIO))


def honesty():
    """Of the live estimates. A row is too small a sample for the limits, which apply to all fleets together."""
    everything, kinds = Honesty(), ('own', 'own in the fleet', 'peer in the fleet', 'peer from here')
    heading('Fleets of three', *(kind.capitalize() for kind in kinds), 'Merged when looked at')

    def show(title, scores):
        merged = f'{scores.looks - scores.unmerged} of {scores.looks}'
        row(title, *(f'{scores.nees[kind]:.2f}' for kind in kinds), merged)

    for number, (planar, ties) in enumerate(product((True, False), TIES)):
        scores = Honesty()
        for seed in range(number * FLEETS_OF_A_KIND, (number + 1) * FLEETS_OF_A_KIND):
            scores.add(FleetDrive(seed, planar, ties, seconds=24, false_share=0.05))
        show(f'{FLEETS_OF_A_KIND} in {"SE(2)" if planar else "SE(3)"}, by {" and ".join(ties)}', scores)
        everything.include(scores)
    show(f'All {2 * len(TIES) * FLEETS_OF_A_KIND}', everything)
    low, high = NEES_LIMITS
    print(f'\nAll are from {low} to {high}:', yes_or_no(all(low <= nees <= high for nees in everything.nees.values())))


# One robot in a crowd. Its peers' messages are made beforehand, by the product's own Post but with no engine.


def _shared_closure(reading):
    peer, _, then = reading.frame_id.partition('@')[2].rpartition(':')
    then = int(then.replace('.', ''))
    first = End(EndKind.PEER, then, peer, 'lidar') if peer else End(EndKind.OWN, then)
    rows = matrix_of(reading.values)[:3, :3] / CLOSURE_STDDEV[PLANAR_AXES, None]  # The noise is in the parent's axes.
    second = End(EndKind.OWN, reading.stamp)
    return SharedObservation('closures', first, second, np.array(reading.values), whitener_of(rows.T @ rows))


def _pages_of(drive, name):
    """By the round in which each is written. The drive's odometry must have one step in a round."""
    odometry, closures = defaultdict(list), defaultdict(list)
    for arrival, source, reading in drive.events(name):
        (odometry if source == 'odom' else closures)[(arrival - START) // SECOND + 1].append(reading)
    noise = dict.fromkeys((TRACK, 'closures'), SharedNoise(np.ones(3), 0.0, 0.0, 0.0, False, False))
    settings = Settings(IDENTITY[3:], None, {'lidar': NamedMount(IDENTITY[3:], None)}, noise)
    root, pages, readings = np.diag(DRIFT[PLANAR_AXES] * np.sqrt(ROUND)), {}, []
    for number, (second, new) in enumerate(odometry.items()):
        if len(readings := [*readings[-1:], *new]) > 1:
            stamps, poses = np.array([one.stamp for one in readings]), matrix_of([one.values for one in readings])
            motions, rows = values_of(np.linalg.inv(poses[:-1]) @ poses[1:]), len(readings) - 1
            steps = Steps(int(stamps[0]), stamps[1:], motions, np.tile(root, (rows, 1, 1)), np.zeros(rows, int))
            observations = tuple(map(_shared_closure, closures[second]))
            has_settings = not pages or number % _SETTINGS_EVERY == 0
            due = second * _ROUNDS_A_PAGE + drive.names.index(name) % _ROUNDS_A_PAGE
            pages[due] = Contents(steps, observations, (), settings if has_settings else None)
    return pages


def _sent_by(drive, name):
    """Each round in which it runs, with its messages."""
    pages, config = _pages_of(drive, name), configure(**drive.parameters()).in_namespace(name)
    with closing(Store(drive.planar)) as store:
        post = Post(config, store, Notices(), random.Random(name))
        post.open_log(pages[min(pages)].steps.start, 0, NO_LOG)
        for number in sorted(pages):
            post.write(pages[number])
            post.release()
            yield number, post.exchange([], now := round(number * ROUND * SECOND), now)


def _write_inputs(path, crowd):
    """Those of r1, for each round: its own messages at 50 Hz, and what it hears."""
    rounds, peers = defaultdict(lambda: ([], [])), FleetDrive(rate=1 / ROUND, **crowd)
    for event in FleetDrive(rate=50, **crowd).events('r1'):
        rounds[int((event.arrival - START) / SECOND / ROUND) + 1][0].append(event)
    for name in peers.names[1:]:
        for number, messages in _sent_by(peers, name):
            rounds[number + 1][1].extend(messages)
    with open(path, 'wb') as out:
        for number in range(max(rounds) + 1):
            pickle.dump(rounds[number], out)


def _rounds_of(member, path):
    """Runs them, and gives the seconds of CPU that each one's messages and its exchange took."""
    with open(path, 'rb') as inputs:
        for number in count():
            (events, heard), started = pickle.load(inputs), time.process_time()
            for arrival, source, reading in events:
                member.engine.add(source, reading, arrival)
                member.engine.catch_up()
            fed = time.process_time()
            member.map = member.engine.exchange(heard, round(number * ROUND * SECOND)).map or member.map
            yield fed - started, time.process_time() - fed


def _accuracy(errors):
    """The cells for the RMS distance and the NEES."""
    if not errors:
        return '', ''
    distance = np.sqrt(np.mean([np.sum(one.vector[:2] ** 2) for one in errors]))
    return f'{distance:.2f} m', f'{np.mean([one.nees for one in errors]):.2f}'


def _live_through(path, crowd):
    """Prints the figures of the process that runs r1's engine, with the union solved in line."""
    drive = FleetDrive(rate=50, **crowd)
    member, span = Member(drive, 'r1', {}, ''), round(drive.seconds / _ROWS)
    rounds = _rounds_of(member, path)
    heading('Minutes', 'Peak memory', 'CPU', 'Longest exchange', 'Poses', 'Observations', "Peers' error", 'Their NEES')
    for number in range(1, _ROWS + 1):
        costs, errors = [], []
        for _ in range(_LOOKS):
            costs += islice(rounds, round(span / ROUND / _LOOKS))
            errors += member.errors_of_peers() if member.map and member.map.robots else []
        share, longest = np.sum(costs) / span, np.max(costs, axis=0)[1]
        used = f'{peak_megabytes():.0f} MB', f'{share:.1%}', f'{longest:.2f} s'
        size = f'{member.map.knots:,}', f'{member.map.observations:,}'
        row(f'{number * span / 60:g}', *used, *size, *_accuracy(errors))
        sys.stdout.flush()
    is_met = peak_megabytes() < MOST_MEGABYTES and len(member.map.robots) == drive.robots
    print(f'\nAll are merged, in under {MOST_MEGABYTES} MB:', yes_or_no(is_met), flush=True)


def _in_new_process(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context('spawn')) as pool:
        pool.submit(function, *arguments).result()


def crowd():
    with tempfile.TemporaryDirectory() as folder:
        for function in (_write_inputs, _live_through):
            _in_new_process(function, Path(folder) / 'inputs', CROWD)


if __name__ == '__main__':
    run_parts([real, honesty, crowd], sys.argv[2:]) if len(sys.argv) > 1 else sys.exit(__doc__)
