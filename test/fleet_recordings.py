"""COSMO-Bench's real fleets through a bag and `replay --robots`: for the tests and for benchmarks/fleet.py.

No robot knows its start, each gets its closures when it really did, false ones too, and no noise is set by hand.
"""

import csv
from collections import Counter, defaultdict
from typing import NamedTuple

import numpy as np

from corruption import rms_after_alignment
from fleets import INDEX_BITS, fleet_file, real_fleet
from real_recordings import closure_event, link_of, read_robot
from se3_manifold.fusion.readings import format_stamp
from se3_manifold.fusion.roles import ODOMETRY_MSG, POSE_WITH_COVARIANCE_MSG
from se3_manifold.io.bag_writer import write_bag
from se3_manifold.workbench.fleet_replay import replay_fleet
from se3_manifold.workbench.replay import Request
from support import AUTO, Track, configure

MOST_RATIO, MOST_MEAN_RATIO, LEAST_KEPT = 1.5, 1.2, 0.97  # Of the error over the best, and of the true closures.
ROBOTS = 'abc'


class FleetResult(NamedTuple):
    """Errors are metres RMS over all robots, after one rigid alignment."""

    error: float
    best: float
    rows: float  # The share of the poses that have a row in fleet.csv.
    true: Counter  # The verdicts on the true closures,
    false: Counter  # and on the false ones.
    summary: dict

    @property
    def ratio(self):
        return self.error / self.best

    @property
    def kept(self):
        return self.true['used'] / self.true.total()

    def meets(self):
        return self.ratio <= MOST_RATIO and self.kept >= LEAST_KEPT and self.rows == 1


def _closures(content, robots, letter):
    """Each of one robot's closures: its message, its `stamp`, `since` and `peer` in observations.csv, and its label."""
    false = set(map(tuple, content['outlier_factors'][letter]))
    for row, place in sorted(content['potential_outlier_factors'][letter]):
        entry = content['measurements'][letter][row]
        one = entry['measurements'][place]
        link, (first, second) = link_of(entry, one, False), (chr(one[key] >> INDEX_BITS) for key in ('key1', 'key2'))
        ends = [(first, int(robots[first].stamps[link.first])), (second, int(robots[second].stamps[link.second]))]
        (other, then), (_, now) = in_order = sorted(ends, key=lambda end: (end[0] == letter, end[1]))
        peer = '' if other == letter else other
        event = closure_event(then, now, link.motion if in_order == ends else link.motion.inverse(), link.arrival, peer)
        yield event, (format_stamp(now), format_stamp(then), peer), (row, place) in false


def write_fleet_bag(data, name, path):
    """Returns the robots, and for each of them whether its closures are false, by their cells in observations.csv."""
    content = fleet_file(data / 'fleet' / f'{name}_wifi.jrl.gz')
    robots, labels, events, kinds = {letter: read_robot(data, name, letter) for letter in ROBOTS}, {}, [], {}
    for letter, robot in robots.items():
        own, labels[letter] = robot._replace(closures=[]).events(), defaultdict(list)
        for event, cells, is_false in _closures(content, robots, letter):
            own.append(event)
            labels[letter][cells].append(is_false)
        events += [event._replace(source=f'{letter}/{event.source}') for event in own]
        kinds |= {f'{letter}/odom': ODOMETRY_MSG, f'{letter}/loop_closure': POSE_WITH_COVARIANCE_MSG}
    write_bag(path, kinds, sorted(events, key=lambda event: event.arrival))
    return robots, labels


def run_fleet(data, name, work):
    """`work` is an empty folder."""
    (robots, labels), reference = write_fleet_bag(data, name, work / 'bag'), real_fleet(data / 'fleet', name)
    outcome = replay_fleet(work / 'bag', [Request(configure(AUTO), letter) for letter in ROBOTS], work / 'out')
    ours, theirs, verdicts = [], [], {False: Counter(), True: Counter()}
    for number, (letter, robot) in enumerate(robots.items()):
        track = Track.read(work / 'out' / letter / 'fleet.csv')
        ours.append(track.poses[:, :3])
        theirs.append(reference.positions[reference.robot == number][np.searchsorted(robot.stamps, track.stamps)])
        with open(work / 'out' / letter / 'observations.csv', newline='') as stream:
            for row in csv.DictReader(stream):
                verdicts[labels[letter][row['stamp'], row['since'], row['peer']].pop(0)][row['verdict']] += 1
        assert not any(labels[letter].values()), 'A closure has no row in observations.csv.'
    error = rms_after_alignment(np.vstack(ours), np.vstack(theirs))
    rows = sum(map(len, ours)) / len(reference.positions)
    return FleetResult(error, reference.best_error(), rows, verdicts[False], verdicts[True], outcome.summary)
