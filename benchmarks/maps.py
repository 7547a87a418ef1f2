"""Surveys, saved maps and moving mounts in simulation: python benchmarks/maps.py [PART ...]"""

import sys
import tempfile
import time
from collections import Counter, defaultdict
from dataclasses import replace
from itertools import groupby
from pathlib import Path

from common import resident_megabytes, run_parts

# isort: split
import numpy as np
import yaml

from panning import STDDEV, Head
from se3_manifold.fusion.readings import SECOND
from se3_manifold.fusion.roles import TF_MSG
from se3_manifold.io.landmarks_file import write_landmarks
from se3_manifold.workbench.replay import replay
from se3_manifold.workbench.scenes.warehouse import TAGS, Warehouse
from support import ODOM, Track, configure, merged
from warehouse_drives import CLOSURE_SOURCES, NAMES, Drive, make_map, map_closures, survey

RUNS = 30


def honesty():
    """Each run has a map of its own, so that the maps' errors are sampled too."""
    for planar in (True, False):
        results = defaultdict(list)
        for seed in range(RUNS):
            with tempfile.TemporaryDirectory() as folder:
                for name, drive, frame in _drives(Path(folder), seed, planar):
                    metres, sigmas = (each[drive.is_ok] for each in drive.errors(frame=frame))
                    results[name].append((drive.nees(frame), np.mean(metres**2), metres.max(), np.mean(sigmas < 3)))
        for name, rows in results.items():
            nees, squares, _, inside = np.mean(rows, axis=0)
            print(
                f'{"SE(2)" if planar else "SE(3)"} {name}: NEES {nees:.2f}, RMS {squares**0.5:.3f} m,'
                f' worst {np.max(rows, axis=0)[2]:.2f} m, {inside:.1%} within 3 sigma'
            )


def _drives(folder, seed, planar):
    first, surveyed = Warehouse(seed=seed), survey(0, 4)
    second = Warehouse(seed=seed + RUNS, phase=seed / RUNS, start=5 * SECOND)
    origin, plan = first.truth(np.array(first.start)), None
    on_plan = make_map(folder / 'plan.db', first, landmarks=surveyed, two_d_mode=planar)
    yield 'mapping with two surveyed tags', on_plan, plan
    yield 'in that map', Drive(second, map_file=str(folder / 'plan.db'), two_d_mode=planar), plan
    write_landmarks(folder / 'landmarks.yaml', on_plan.queries.landmark_map(), 'a drive')
    landmarks = yaml.safe_load((folder / 'landmarks.yaml').read_text())['/**']['ros__parameters']['landmarks']
    yield 'by its landmarks.yaml', Drive(second, landmarks=landmarks, two_d_mode=planar), plan
    free = make_map(folder / 'free.db', first, two_d_mode=planar)
    yield 'in a map without a survey', Drive(second, map_file=str(folder / 'free.db'), two_d_mode=planar), origin
    write_landmarks(folder / 'landmarks.yaml', free.queries.landmark_map(), 'a drive')
    landmarks = yaml.safe_load((folder / 'landmarks.yaml').read_text())['/**']['ros__parameters']['landmarks']
    yield 'by the landmarks.yaml of that', Drive(second, landmarks=landmarks, two_d_mode=planar), origin
    make_map(folder / 'thin.db', first, two_d_mode=planar, max_poses=100)
    for name, file in (('by closures, a fifth false', 'free.db'), ('the same in a thinned map', 'thin.db')):
        events = merged(second.odometry(), map_closures(second, first, false_share=0.2))
        yield (
            name,
            Drive(second, events, sources=CLOSURE_SOURCES, map_file=str(folder / file), two_d_mode=planar),
            origin,
        )


def three_tags():
    """The hall has only three tags, of which two are surveyed."""
    for planar in (True, False):
        rows = []
        for seed in range(RUNS):
            scene = Warehouse(seed=seed, phase=seed / RUNS)
            events = merged(scene.odometry(), scene.sightings({NAMES[n]: TAGS[NAMES[n]] for n in (7, 2, 4)}))
            drive = Drive(scene, events, landmarks=survey(2, 4), two_d_mode=planar)
            live, smoothed = drive.errors()[0][drive.is_ok], drive.errors(drive.smoothed(5))[0]
            third = np.linalg.norm(drive.queries.landmarks()[NAMES[7]][:3] - TAGS[NAMES[7]].translation)
            rows.append((np.sqrt(np.mean(live**2)), live.max(), np.sqrt(np.mean(smoothed**2)), smoothed.max(), third))
        names = ('live RMS', 'live peak', 'smoothed RMS', 'smoothed peak', 'the third tag')
        figures = zip(names, np.median(rows, axis=0), np.max(rows, axis=0), strict=True)
        print(
            'SE(2)' if planar else 'SE(3)',
            ', '.join(f'{name} {mid:.2f} (worst {top:.2f}) m' for name, mid, top in figures),
        )


def wrong_surveys():
    for metres in (0.0, 0.3, 0.5, 1.0):
        outcomes = Counter()
        for seed in range(RUNS):
            tags = ((7, 0, 2), (7, 0, 2, 4), (7, 0, 2, 4, 5), tuple(range(8)))[seed % 4]
            wrong = tags[seed // 4 % len(tags)]
            named = Drive(Warehouse(seed=seed), landmarks=survey(*tags, moved={wrong: metres})).finish().named()
            outcomes['that tag' if named == {NAMES[wrong]} else 'another' if named else 'none'] += 1
        print(f'One tag is surveyed {metres} m off. Named: {dict(outcomes)}')


def flat():
    """Each half hour's CPU time is given over that of the second, since the first also fills the window."""
    with tempfile.TemporaryDirectory() as folder:
        make_map(Path(folder) / 'map.db', landmarks=survey(0, 4))
        scene = replace(Warehouse(seed=1), seconds=3 * 3600)
        events = list(scene.events())
        drive, times = Drive(scene, (), map_file=f'{folder}/map.db'), []
        for half_hour, part in groupby(events, lambda one: (one.arrival - scene.start) // (1800 * SECOND)):
            drive.estimates, drive.healths = [], []
            started = time.process_time()
            drive.feed(part)
            times.append(time.process_time() - started)
            print(
                f'{(half_hour + 1) / 2} h: {times[-1] / times[min(half_hour, 1)]:.2f} times the CPU time,'
                f' {resident_megabytes():.0f} MB, {len(drive.graph.vertices())} vertices, NEES {drive.nees():.2f}'
            )


def panning():
    """The same drives are replayed from bags, with the camera's head at rest and swinging."""
    tags = {'topic': '/tf', 'role': 'landmark', 'message': TF_MSG, 'child': 'tag*', 'stddev': STDDEV.tolist()}

    def score(head):
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            bag = head.write(folder / 'bag', head.events(head.sightings(source='tf')))
            replay(bag, configure({'odom': ODOM, 'tags': tags}, two_d_mode=head.planar), folder)
            return head.score(Track.read(folder / 'live.csv'))

    for planar in (True, False):
        fixed, pans = (np.array([score(Head(seed, 30, planar, swing)) for seed in range(RUNS)]) for swing in (0, 1))
        print(
            'SE(2)' if planar else 'SE(3)',
            'fixed: RMS {:.4f} m, NEES {:.2f};'.format(*fixed.mean(axis=0)),
            'panning: RMS {:.4f} m, NEES {:.2f};'.format(*pans.mean(axis=0)),
            f'worst ratio {np.max(pans[:, 0] / fixed[:, 0]):.2f}',
        )


if __name__ == '__main__':
    run_parts([honesty, three_tags, wrong_surveys, flat, panning], sys.argv[1:])
