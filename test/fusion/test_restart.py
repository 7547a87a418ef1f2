"""The engine carries on from a state file."""

import shutil
import sqlite3
from contextlib import closing
from dataclasses import replace
from itertools import islice

import numpy as np
import pytest

from se3_manifold import SE3, InputError
from se3_manifold.fusion.keys import Landmark, Mount
from se3_manifold.fusion.readings import SECOND
from se3_manifold.io.state import FORMAT_VERSION, read_state
from se3_manifold.workbench.scenes.warehouse import Warehouse
from se3_manifold.workbench.simulation import Scenario
from support import (
    AUTO,
    FIXES,
    ODOM,
    ROOT,
    Run,
    against,
    at,
    changed,
    configure,
    event,
    merged,
    nees,
    with_odometry_from_zero,
)
from warehouse_drives import CLOSURE_SOURCES, SOURCES, Drive, map_closures, survey


def life(config, events, path):
    run = Run(config, events, path=path).save()
    run.store.close()
    return run


def between(events, start, end):
    return [one for one in events if at(start) <= one.arrival < at(end)]


@pytest.mark.parametrize('planar', [True, False])
@pytest.mark.parametrize('max_poses', [20000, 100])
def test_it_carries_on_as_if_unbroken_and_closures_to_earlier_lives_count(tmp_path, planar, max_poses):
    events = list(Scenario(seconds=200, planar=planar, rate=10, false_share=0.2).events())
    config = configure(two_d_mode=planar, max_poses=max_poses)
    life(config, between(events, 0, 90), tmp_path / 'map.db')
    life(config, between(events, 90, 170), tmp_path / 'map.db')
    last, unbroken = Run(config, between(events, 170, 201), path=tmp_path / 'map.db'), Run(config, events)
    sigmas, lowest, highest = against(last.live, unbroken.live)
    assert sigmas < (0.05 if max_poses > 100 else 0.5)
    assert 0.7 < lowest < highest < 1.4
    assert last.counts('loop_closure')['used'] >= 14


@pytest.mark.parametrize('planar', [True, False])
def test_when_odometry_restarts_at_zero_the_robot_stood_still_until_evidence_comes(tmp_path, planar):
    scenario = Scenario(seconds=100, planar=planar, rate=10)
    events, config = list(scenario.events()), configure(two_d_mode=planar)
    first = life(config, between(events, 0, 70), tmp_path / 'map.db')
    restarted = with_odometry_from_zero(between(events, 71, 101))
    live = Run(config, restarted, path=tmp_path / 'map.db').live
    np.testing.assert_allclose(live.poses[0], first.live.poses[-1], atol=1e-3)
    assert live.covariances[0, 0, 0] > 1
    assert live.covariances[-1, 0, 0] < 0.1
    assert nees(live.after(80), scenario).mean() < 3


def test_learnt_noise_and_verdicts_are_kept(tmp_path):
    config = configure(AUTO)
    first = life(config, Scenario(rate=10, claim=0.01, false_share=0.3).events(), tmp_path / 'map.db')
    second = Run(config, path=tmp_path / 'map.db')
    assert first.graph.noise['odom'].scales[0] > 20
    np.testing.assert_array_equal(second.graph.noise['odom'].scales, first.graph.noise['odom'].scales)
    verdicts = [[one.used for one in run.graph.observations.values()] for run in (first, second)]
    assert verdicts[0] == verdicts[1]
    assert not all(verdicts[0])


def drive_north(start, end):
    for k in range(10 * start, 10 * end):
        yield event('odom', k / 10, (k / 10,), twist=0.01)
        if k % 10 == 5:
            fix = event('gps', k / 10, variances=0.04, frame_id='base_link')
            yield changed(fix, values=(48 + k / 10 / 111_190, 11.0, 500.0, 0))


def test_the_datum_is_kept_and_another_is_refused(tmp_path):
    sources = {'odom': {'role': 'odometry'}, 'gps': {'role': 'gnss'}}
    life(configure(sources), drive_north(0, 20), tmp_path / 'map.db')
    second = life(configure(sources), drive_north(20, 30), tmp_path / 'map.db')
    np.testing.assert_allclose(second.live.poses[-1, :2], [0, 29.4], atol=0.05)
    with pytest.raises(InputError, match='another datum'):
        Run(configure(sources, datum={'latitude': 49, 'longitude': 11}), path=tmp_path / 'map.db')


def test_after_a_night_switched_off_it_is_on_the_same_map(tmp_path):
    life(configure(), [event('odom', k / 10, (k / 10,), twist=0.01) for k in range(101)], tmp_path / 'map.db')
    morning = [event('odom', 40_000 + k / 10, (k / 10,), twist=0.01) for k in range(51)]
    closure = event('loop_closure', 40_002, (12.5,), 1e-4, arrival=40_003)
    run = Run(configure(), [*morning[:31], closure, *morning[31:]], path=tmp_path / 'map.db')
    assert run.live.poses[[0, -1], 0] == pytest.approx([10, 15.5], abs=0.01)


def test_a_clock_that_starts_again_does_not_cost_the_map(tmp_path):
    """A robot without a battery-backed clock boots into the past, and a simulator starts at zero."""
    life(configure(), [event('odom', k / 10, (k / 10,), twist=0.01) for k in range(1001)], tmp_path / 'map.db')
    run = Run(configure(), [event('odom', k / 10, (k / 10,), twist=0.01) for k in range(51)], path=tmp_path / 'map.db')
    assert len(run.estimates) == 51
    assert 'went backwards' in run.notices()
    assert Run(configure(), path=tmp_path / 'map.db.backup-1').front.horizon == at(100)


def all_kinds_of_record(planar):
    """The run behind test/data/state_v*.db, which hold its first 50 s."""
    scenario = Scenario(4, 70, planar, lap=20, rate=5, false_share=0.5, fix_every=4, mount=(0.5, 0, 0.5, 0, 0, 0))
    stamps = np.arange(1, 70, 3)
    tag = scenario.truth(np.array([at(k) for k in stamps])).inverse() @ SE3.from_ypr([3, 4, 0, 1, 0, 0])
    sightings = [event('tag', k, pose, 0.01, 'base_link') for k, pose in zip(stamps, tag.as_ypr(), strict=True)]
    events = merged(scenario.events(), islice(scenario.odometry('vio', 5), 350), sightings)
    sources = {**AUTO, 'vio': ODOM, 'pose': {**FIXES, 'frame': 'camera'}, 'tag': {'role': 'landmark'}}
    sensors = {'camera': {'xyz': [0.5, 0, 0.5], 'stddev': [0.05] * 6}}
    datum = {'latitude': 48.1, 'longitude': 11.5}
    return scenario, list(events), configure(sources, two_d_mode=planar, max_poses=40, sensors=sensors, datum=datum)


@pytest.mark.parametrize('version', range(1, FORMAT_VERSION + 1))
@pytest.mark.parametrize('planar', [True, False])
def test_a_file_of_each_version_opens_whole(tmp_path, version, planar):
    scenario, events, config = all_kinds_of_record(planar)
    path = shutil.copy(ROOT / f'test/data/state_v{version}_{"se2" if planar else "se3"}.db', tmp_path)
    run = Run(config, path=path)
    assert {Landmark('tag'), Mount('camera')} < set(run.graph.vertices())
    assert len(run.graph.stamps) >= 40
    assert {one.used for one in run.graph.observations.values()} == {True, False}
    live = run.feed(between(events, 50, 71)).live
    assert run.counts('loop_closure')['used'] >= 9  # To stamps that only the file's aliases and odometry know.
    assert 0.3 < nees(live, scenario).mean() < 2
    assert live.covariances[:, 0, 0].max() < 0.02

    run.save().store.close()
    with closing(sqlite3.connect(path)) as db:
        assert db.execute('PRAGMA user_version').fetchone()[0] == FORMAT_VERSION
    again = Run(config, path=path)
    assert again.graph.stamps == run.graph.stamps
    again.feed([one for one in events if one.source == 'loop_closure'][-20:])
    assert again.finish().counts('loop_closure')['dropped'] == {'duplicate': 20}


@pytest.mark.parametrize('version', range(1, FORMAT_VERSION + 1))
def test_a_kidnapping_just_after_a_restart_loosens_only_the_latest_odometry(tmp_path, version):
    _, events, config = all_kinds_of_record(planar=True)
    path = shutil.copy(ROOT / f'test/data/state_v{version}_se2.db', tmp_path)
    odometry = [one for one in between(events, 50, 60) if one.source == 'odom']
    scenario = Scenario(4, 60, True, lap=20, fix_every=0.5, closure_every=0, mount=(0.5, 0, 0.5, 0, 0, 0))
    fixes = [one for one in between(scenario.events(), 50, 60) if one.source == 'pose']
    carried = [changed(one, values=(one.reading.values[0] + 30, *one.reading.values[1:])) for one in fixes]
    run = Run(replace(config, max_poses=1000), merged(odometry, carried), path=path)
    assert 'readmitted' in run.notices()
    assert min(edge.first.stamp for edge in run.graph.edges.values() if edge.slack) > at(48)


@pytest.mark.parametrize('name', ['surveyed', 'localised'])
def test_a_file_with_anchors_opens_whole(tmp_path, name):
    """They hold the first 60 s of these drives, and the second robot localises in the first one's file."""
    scene, events, options = anchored_run(name)
    drive = Drive(
        scene,
        events[len(events) * 2 // 3 :],
        path=shutil.copy(ROOT / f'test/data/state_v5_{name}.db', tmp_path),
        **options,
    )
    assert drive.is_ok.all()
    assert drive.errors()[0].max() < 0.3
    assert drive.errors()[1].max() < 4
    assert bool(drive.graph.places()) == (name == 'localised')


def anchored_run(name):
    first, second = Warehouse(), Warehouse(seed=1, phase=0.37, start=5 * SECOND)
    if name == 'surveyed':
        return first, list(first.events()), {'landmarks': survey(0, 4), 'max_poses': 60}
    events = list(merged(second.events(), map_closures(second, replace(first, seconds=50), every=3)))
    options = {'map_file': str(ROOT / 'test/data/state_v5_surveyed.db'), 'sources': {**SOURCES, **CLOSURE_SOURCES}}
    return second, events, {**options, 'max_poses': 40}


def line(start, end, x=0.0):
    return [event('odom', k / 10, (x + k / 10,), twist=0.01) for k in range(round(10 * start), round(10 * end))]


@pytest.mark.parametrize('stamp', [0, at(5), at(5.05), at(1e6)], ids=['unstamped', 'past', 'ahead', 'another clock'])
@pytest.mark.parametrize('max_poses', [20000, 20])
def test_a_latched_initialpose_that_comes_again_is_a_duplicate(tmp_path, stamp, max_poses):
    config = configure(max_poses=max_poses)
    click = changed(event('initialpose', 5.01, (5.4,), 0.25), stamp=stamp)
    life(config, merged(line(0, 60), [click]), tmp_path / 'map.db')
    run = Run(config, [click._replace(arrival=at(60)), *line(60, 65)], path=tmp_path / 'map.db')
    assert run.live.poses[-1, 0] == pytest.approx(65.3, abs=0.01)
    assert run.counts('initialpose')['dropped'] == {'duplicate': 1}


def test_after_being_switched_off_initialpose_moves_the_robot_and_not_the_map(tmp_path):
    life(configure(), line(0, 10), tmp_path / 'map.db')
    life(configure(), line(100, 101, x=-100), tmp_path / 'map.db')
    later = merged(line(101, 103, x=-100), [event('initialpose', 102, (3, 4), 0.01)])
    run = Run(configure(), later, path=tmp_path / 'map.db')
    np.testing.assert_allclose(run.queries.knots()[1][0, :2], 0, atol=1e-6)
    np.testing.assert_allclose(run.live.poses[-1, :2], [3.9, 4], atol=0.02)


@pytest.mark.parametrize('change', [{'xyz': [0.8, 0, 0]}, {'rpy': [0, 0, 0.06]}, {}])
def test_a_mount_that_is_given_a_new_place_holds_from_then_on(tmp_path, change):
    def drive(sensor, start, end):
        mount = (*sensor['xyz'], *sensor['rpy'][::-1])
        scenario = Scenario(1, end, True, rate=10, closure_every=0, fix_every=0.2, mount=mount)
        config = configure(sources, two_d_mode=True, sensors={'camera': sensor})
        return scenario, life(config, between(scenario.events(), start, end), tmp_path / 'map.db')

    sources = {'odom': ODOM, 'pose': {**FIXES, 'frame': 'camera'}}
    sensor = {'xyz': [0.5, 0, 0], 'rpy': [0, 0, 0], 'stddev': [0.02] * 6}
    drive(sensor, 0, 30)
    scenario, run = drive({**sensor, **change}, 30, 50)
    assert nees(run.live, scenario).mean() < 2
    assert run.counts('pose')['dropped'] == {}
    mounts = [key for key, _ in read_state(tmp_path / 'map.db').vertices if isinstance(key, Mount)]
    assert len(mounts) == (2 if change else 1)
