"""Sources that keep disagreeing. Each case is judged against the truth of a simulated drive."""

from dataclasses import replace

import numpy as np
import pytest

from faulty_drives import Drive, Fault, WatchedRun, run_of
from real_data import FaultyHusky
from se3_manifold import SE3
from se3_manifold.fusion.readings import SECOND
from support import at, changed, configure, shared

MISLED_AT_MOST = 2.0  # Seconds.


def watched(sources, fault, seconds=50, changes=None, **settings):
    drive = Drive(('odom', *sources.split()), (fault,), seconds=seconds, **settings)
    return drive, run_of(drive, **(changes or {}))


def errors(drive, track):
    return np.linalg.norm(track.poses[:, :2] - drive.positions(track.stamps)[:, :2], axis=1)


def causes(run, start, end):
    """Of each health between these times that is not `ok`."""
    during = (at(start) <= run.live.stamps) & (run.live.stamps < at(end))
    return {health.cause for health, is_in in zip(run.healths, during & ~run.is_ok, strict=True) if is_in}


def check(drive, run, worst, at_the_end=0.25):
    """From just before the fault on."""
    error = errors(drive, run.live.after(min(fault.start for fault in drive.faults) - 1))
    assert run.score(drive).longest_misled <= MISLED_AT_MOST
    assert error.max() < worst
    assert error[-1] < at_the_end


def is_warned(run, start, end):
    return not run.is_ok[(at(start) <= run.live.stamps) & (run.live.stamps < at(end))].any()


@pytest.mark.parametrize(
    ('witness', 'kind', 'size', 'length', 'planar'),
    [
        ('rtk', 'slip', 1.0, 20, True),
        ('rtk', 'slip', 0.4, 8, False),
        ('rtk', 'stall', 0, 12, True),
        ('pose', 'slip', 1.0, 5, False),
        ('pose', 'stall', 0, 15, True),
    ],
)
def test_an_odometry_that_slips_or_stalls_gives_way_to_the_fixes(witness, kind, size, length, planar):
    drive, run = watched(witness, Fault(kind, 'odom', 20, length, size), 30 + length, seed=length, planar=planar)
    check(drive, run, worst=3)
    assert is_warned(run, 22, 20 + length)
    assert any(cause.startswith('odom: it is slipping') for cause in causes(run, 20, 20 + length))
    assert run.is_ok[-1]
    assert run.live.covariances[-1, 0, 0] < 0.1**2  # The odometry is trusted again.


@pytest.mark.parametrize(
    ('source', 'size', 'length', 'planar', 'worst'),
    [('gps', 15, 10, True, 1.5), ('gps', 6, 22, False, 2), ('rtk', 0.6, 15, True, 0.3), ('pose', 3, 4, False, 0.3)],
)
def test_fixes_that_step_away_for_a_stretch_are_set_aside(source, size, length, planar, worst):
    drive, run = watched(source, Fault('offset', source, 25, length, size), 33 + length, seed=length, planar=planar)
    check(drive, run, worst, at_the_end=worst)
    assert is_warned(run, 27, 25 + length)
    assert all(cause.startswith(f'{source}: ') for cause in causes(run, 25, 55))
    assert run.is_ok[-1]
    assert f'{source}: it was wrong for' in run.notices()
    assert not any(edge.slack for edge in run.graph.edges.values())


def test_until_a_dispute_is_decided_the_covariance_covers_both_sides():
    drive, run = watched('rtk', Fault('offset', 'rtk', 20, np.inf, 8), 30)
    variances = run.live.after(21).covariances[:, [0, 1], [0, 1]]
    assert 0.8 * 8 < np.sqrt(variances.min()) < np.sqrt(variances.max()) < 1.5 * 8
    assert errors(drive, run.live.after(20)).max() < 0.5


@pytest.mark.parametrize(('source', 'readmit_after', 'waits'), [('rtk', None, 30), ('rtk', 8.0, 8), ('pose', None, 5)])
def test_a_robot_that_is_carried_off_is_found_after_readmit_after_and_its_past_stays(source, readmit_after, waits):
    changes = {source: {'readmit_after': readmit_after}} if readmit_after else {}
    drive, run = watched(source, Fault('carried', source, 15, size=20), 22 + waits, changes)
    check(drive, run, worst=np.inf)
    lost_until = run.live.stamps[errors(drive, run.live) > 10].max()
    assert (lost_until - at(15)) / SECOND == pytest.approx(waits + 0.5, abs=0.8)
    smoothed = run.smoothed(10)
    assert errors(drive, smoothed)[np.abs(smoothed.stamps - at(15)) > SECOND].max() < 0.25


def test_an_offset_that_outlasts_readmit_after_is_undone_as_soon_as_it_ends():
    drive, run = watched('rtk', Fault('offset', 'rtk', 15, 12, 10), 35, {'rtk': {'readmit_after': 6.0}})
    assert errors(drive, run.live.after(30)).max() < 0.25
    assert errors(drive, run.smoothed(10)).max() < 0.25
    assert 'which is undone' in run.notices()


@pytest.mark.parametrize(('source', 'length', 'worst'), [('gps', 35, 3), ('rtk', 6, 0.3), ('pose', 15, 0.4)])
def test_a_frozen_fix_is_named_and_never_followed(source, length, worst):
    drive, run = watched(source, Fault('frozen', source, 25, length), 32 + length, seed=length)
    check(drive, run, worst, at_the_end=worst)
    assert is_warned(run, 27, 25 + length)
    assert any('is frozen' in cause for cause in causes(run, 25, 28))
    assert run.finish().counts(source)['dropped']['frozen'] > 2 * length - 3
    assert run.is_ok[-1]


def test_a_fix_that_repeats_while_the_robot_stands_is_no_fault():
    drive = Drive(('odom', 'pose'), (Fault('frozen', 'pose', 1), Fault('stall', 'odom')), seconds=20, speed=0)
    run = run_of(drive).finish()
    assert run.is_ok[40:].all()
    assert 'frozen' not in run.counts('pose')['dropped']


@pytest.mark.parametrize(
    ('others', 'fault'),
    [
        ('gps pose', Fault('offset', 'rtk', 20, 20, 4)),
        ('pose', Fault('drift', 'rtk', 20, 20, 8)),
        ('vio', Fault('drift', 'rtk', 20, 20, 8)),
        ('vio', Fault('offset', 'pose', 20, 20, 4)),
    ],
)
def test_two_that_agree_outvote_a_source_of_fixes_however_precise_it_claims_to_be(others, fault):
    drive, run = watched(f'{fault.source} {others}', fault, 45)
    check(drive, run, worst=1)
    assert any(cause.startswith(f'{fault.source}: it disagrees with the other') for cause in causes(run, 20, 40))


@pytest.mark.parametrize(
    ('others', 'fault'),
    [
        ('vio lidar', Fault('slip', 'odom', 20, 12, 1)),
        ('vio lidar', Fault('stall', 'lidar', 20, 12)),
        ('vio gps', Fault('slip', 'odom', 20, 12, 1)),
        ('lidar rtk', Fault('stall', 'lidar', 20, 12)),
    ],
)
def test_two_that_agree_outvote_an_odometry_whatever_was_learnt_of_it(others, fault):
    drive, run = watched(others, fault, 40)
    check(drive, run, worst=2, at_the_end=1)
    assert is_warned(run, 22, 32)
    assert any(cause.startswith(f'{fault.source}: it is slipping') for cause in causes(run, 20, 32))


def test_two_odometries_alone_cannot_tell_and_say_so():
    drive, run = watched('vio', Fault('slip', 'odom', 15, 10, 1), 35)
    assert run.score(drive).longest_misled <= MISLED_AT_MOST
    assert any('not yet known which is right' in cause for cause in causes(run, 15, 17))
    assert errors(drive, run.live)[-1] < 3 * np.sqrt(run.live.covariances[-1, 0, 0])


@pytest.mark.parametrize(('use', 'speed'), [('yaw', 15), ('x y', 4)])
def test_an_odometry_is_not_held_to_axes_that_it_does_not_measure(use, speed):
    run = run_of(Drive(('odom', 'vio'), seconds=30, speed=speed), vio={'use': use})
    assert not any('disagrees' in cause for cause in causes(run, 0, 30))
    assert not any(edge.slack for edge in run.graph.edges.values())


def test_an_odometry_that_measures_no_turn_still_sees_wheels_spin():
    _, run = watched('vio', Fault('slip', 'odom', 15, 10, 1), 20, {'vio': {'use': 'x y'}})
    assert is_warned(run, 17, 20)


def test_two_sources_of_fixes_that_agree_need_not_wait_for_readmit_after():
    drive, run = watched('rtk gps', Fault('carried', 'rtk', 20, size=20), 30)
    check(drive, run, worst=np.inf)
    assert errors(drive, run.live.after(23)).max() < 0.5


@pytest.mark.parametrize(
    ('fault', 'name', 'planar'),
    [
        (Fault('twin', 'tags'), 'tag0', True),
        (Fault('moved', 'tags', 30, size=1), 'tag1', True),
        (Fault('moved', 'tags', 30, size=2.5), 'tag1', False),
    ],
)
def test_a_tag_that_was_moved_or_has_a_twin_is_named_and_mapped_anew(fault, name, planar):
    drive, run = watched('tags', fault, 62, speed=1.5, planar=planar)
    check(drive, run, worst=0.4, at_the_end=0.4)
    assert f'tags: {name} was seen' in run.notices()
    assert {one for one in run.queries.landmarks() if one.startswith(name) or 'place' in one} == {
        name,
        f'{name} (place 2)',
    }


def test_a_tag_that_is_moved_as_it_leaves_the_view_is_still_suspect_on_the_next_lap():
    drive, run = watched('tags', Fault('moved', 'tags', 34.5, size=2), 62, {'odom': {'covariance': 'model'}}, speed=1.5)
    check(drive, run, worst=0.6, at_the_end=0.4)
    assert not causes(run, 45, 55)
    assert 'tags: tag1 was seen' in run.notices()


@pytest.mark.parametrize('seed', [1, 2])  # With some others, the drift is small enough to pass for the tags' own error.
def test_two_tags_that_are_off_in_different_ways_show_that_the_odometry_claims_too_much(seed):
    drive = Drive(('odom', 'tags'), seed=seed, seconds=55, speed=1.5)
    events = (changed(one, twist_covariance=one.reading.twist_covariance / 1000) for one in drive.events())
    run = WatchedRun(configure(**drive.parameters), events)
    assert not causes(run, 50, 55)
    assert not any(one.revision for one in run.graph.landmarks())
    assert run.graph.noise['odom'].scales[0] > 100


def test_a_robot_that_is_carried_among_tags_waits_for_a_second_one():
    drive, run = watched('tags', Fault('carried', 'tags', 30, size=4), 55, speed=1.5)
    assert errors(drive, run.live)[-1] < 0.4
    assert not any(one.revision for one in run.graph.landmarks())


@pytest.mark.parametrize('source', ['rtk', 'gps', 'pose'])
def test_a_lone_outlier_raises_no_alarm(source):
    _, run = watched(source, Fault('offset', source, 24.9, 0.31, 30), 30)
    assert run.finish().counts(source)['dropped'] in ({'outlier': 1}, {'outlier': 2})
    assert not causes(run, 20, 30)


@pytest.mark.parametrize(
    ('sources', 'planar', 'correlation_time'),
    [
        ('rtk', False, 0),
        ('gps', True, 0),
        ('gps', False, 20),
        ('pose', True, 0),
        ('tags', False, 0),
        ('loop_closure', True, 0),
        ('vio gps pose', True, 0),
    ],
)
def test_sound_sensors_raise_no_alarm(sources, planar, correlation_time):
    run = run_of(Drive(('odom', *sources.split()), seconds=60, planar=planar, correlation_time=correlation_time))
    assert not causes(run, 20, 60)
    assert not any(edge.slack for edge in run.graph.edges.values())


def test_disabling_the_source_in_dispute_ends_the_dispute():
    drive = Drive(('odom', 'rtk'), (Fault('offset', 'rtk', 15, np.inf, 8),), seconds=30)
    run = WatchedRun(configure(**drive.parameters), [one for one in drive.events() if one.arrival < at(20)])
    assert not run.is_ok[-1]
    run.front.set_enabled('rtk', False)
    run.feed(one for one in drive.events() if one.arrival >= at(20))
    assert not causes(run, 24, 30)
    assert run.live.covariances[-1, 0, 0] < 1


def test_without_outlier_rejection_a_disagreement_is_still_told():
    drive = Drive(('odom', 'rtk'), (Fault('slip', 'odom', 15, 10, 1),), seconds=25)
    run = WatchedRun(configure(**drive.parameters, reject_outliers=False), drive.events())
    assert any('`reject_outliers` is off' in cause for cause in causes(run, 15, 17))


@pytest.mark.parametrize(
    ('spoil', 'words'),
    [
        (lambda row: row * [2, 2, 2, 1, 1, 1], 'reads too long'),
        (lambda row: row * [1, -1, 1, -1, 1, 1], 'turns the wrong way'),
        (lambda row: row + np.array([0, 0, 0, 1.2, 0, 0]), 'a mount is probably turned'),
    ],
)
def test_an_odometry_that_errs_by_much_of_the_way_is_a_fault_with_a_likely_cause(spoil, words):
    drive = Drive(('odom', 'pose'), seconds=40)
    events = [
        changed(one, values=tuple(SE3.from_ypr(spoil(SE3.from_quat_xyzw(one.reading.values).as_ypr())).as_quat_xyzw()))
        if one.source == 'odom'
        else one
        for one in drive.events()
    ]
    run = WatchedRun(configure(**drive.parameters), events)
    assert words in run.notices()
    assert not run.is_ok[-1]


@pytest.mark.parametrize('ahead', [18, -18])
def test_a_receiver_on_another_clock_is_named(ahead):
    drive, run = watched('gps', Fault('ahead', 'gps', size=ahead), 45)
    assert run.score(drive).longest_misled <= MISLED_AT_MOST
    assert 'time_offset' in run.healths[-1].cause


def test_a_stall_of_the_husky_does_not_pass_for_its_receiver_s_wander():
    faulty = FaultyHusky(shared('data/bags/robot_localization_test1.bag'), Fault('stall', 'wheels', 118.8, 20))
    end = faulty.events()[0].arrival + 145 * SECOND
    run = WatchedRun(configure(**faulty.parameters), (one for one in faulty.events() if one.arrival < end))
    assert run.score(faulty).longest_misled <= MISLED_AT_MOST


def test_multipath_on_the_husky_costs_no_more_than_an_outage():
    faulty = FaultyHusky(shared('data/bags/robot_localization_test1.bag'), Fault('offset', 'gps', 60, 10, 15))
    without = replace(faulty, fault=faulty.fault._replace(kind='silent'))
    end = faulty.events()[0].arrival + 90 * SECOND
    runs = [
        WatchedRun(configure(**one.parameters), (event for event in one.events() if event.arrival < end))
        for one in (faulty, without)
    ]
    ours, best = (SE3.from_quat_xyzw(run.live.poses) for run in runs)
    differences = (best.inverse() @ ours).as_ypr()
    assert runs[0].score(faulty).longest_misled <= MISLED_AT_MOST
    # The first sound fix is held back until the next one, 0.4 s later, agrees with it.
    assert np.count_nonzero(np.linalg.norm(differences[:, :2], axis=1) > 1) <= 5
    assert np.degrees(np.abs(differences[:, 3]).max()) < 10
