"""Cases that people have met in the field, each with the value worked out by hand."""

import itertools

import numpy as np
import pytest

from se3_manifold import SE3
from se3_manifold.fusion.readings import NO_COVARIANCE, SECOND, Reading
from se3_manifold.workbench.simulation import START, Event
from support import CLOSURES, FIXES, ODOM, Run, at, changed, configure, diagonal, event, merged, static

STEP = {'role': 'odometry', 'covariance': 'step'}
both = pytest.mark.parametrize('planar', [True, False])


def steps(count, variance, start=0, length=1.0):
    return [event('odom', k, (k * length,), [variance] * 3 + [1e-9] * 3) for k in range(start, count + 1)]


def closure(seconds, x, variance, then=0.0, arrival=None):
    return event('loop_closure', seconds, (x,), variance, f'base_link@{at(then) / SECOND:.3f}', arrival=arrival)


def end(run):
    track = run.smoothed()
    return track.poses[-1, 0], track.covariances[-1, 0, 0]


def fix(seconds, east=0.0, north=0.0, altitude=0.0, variance=1.0, status=0, frame=''):
    """Near latitude 0, longitude 10, where a degree is 110,574 m northwards and 111,319 m eastwards."""
    values = (north / 110574.2758, 10 + east / 111319.4908, altitude, status)
    return Event(
        at(seconds), 'gps', Reading(at(seconds), frame, '', values, diagonal([variance] * 3 + [0] * 3), NO_COVARIANCE)
    )


@both
def test_all_zero_covariance_means_the_model(planar):
    sources = {'odom': {**ODOM, 'stddev': [0.1, 0.1, 0.1, 1e-5, 1e-5, 1e-5]}, 'pose': FIXES}
    run = Run(
        configure(sources, two_d_mode=planar),
        [event('pose', 0, variances=1e-9), *(event('odom', k / 10, (k / 10,)) for k in range(101))],
    )
    assert (run.live.poses[-1, 0], run.live.covariances[-1, 0, 0]) == pytest.approx((10, 0.1), abs=1e-5)
    assert end(run.feed([event('pose', 10, (10.5,), 0.01)])) == pytest.approx((10.4545, 0.00909), abs=1e-4)
    assert run.front.notices.by_key['odom', 'model'].times == 1


def test_lost_odometry_is_skipped_and_its_recovery_is_no_reset():
    lost = changed(event('odom', 0.1, variances=9999, twist=9999), values=(0.0,) * 7)
    run = Run(configure(), [event('odom', 0, (5,), twist=0.01), lost, event('odom', 0.2, (5.2,), 0.01, twist=9999)])
    assert run.live.poses[-1, 0] == pytest.approx(5.2)
    assert run.counts('odom')['dropped'] == {'lost': 1}


@pytest.mark.parametrize(
    ('xs', 'kind'),
    [((5.0, 0.0, 0.1), 'reset'), ((4.9, 5.0, 80.0, 80.1), 'jump'), ((4.9, 5.0, 900.0, 5.2, 5.3), 'jump')],
)
def test_a_reset_or_jump_is_bridged_and_never_taken_as_motion(xs, kind):
    run = Run(configure(), [event('odom', k / 10, (x,), twist=0.01) for k, x in enumerate(xs)])
    assert run.live.poses[-1, 0] == pytest.approx(5.1)
    assert run.live.covariances[-1, 0, 0] > 0.01
    assert kind in run.counts('odom')['mended']


def test_driving_through_the_origin_or_slowly_reported_is_no_reset():
    run = Run(configure(), [event('odom', k / 2, (4.0 * (k - 6),), twist=0.01) for k in range(12)])
    assert (run.live.poses[-1, 0], run.counts('odom')['mended']) == (pytest.approx(20), {})


def test_gnss_without_a_covariance_a_fix_or_an_altitude():
    fixes = [
        fix(0.5, -1e6, status=-1),
        fix(1.5, 1.5, variance=np.nan),
        fix(2.5, 2.5, variance=0),
        fix(3.5, 3.5, altitude=np.nan),
    ]
    run = Run(configure({'odom': STEP, 'gps': {'role': 'gnss'}}), merged(steps(5, 0.01), fixes)).finish()
    assert (run.counts('gps')['used'], run.counts('gps')['dropped']) == (3, {'no_fix': 1})
    np.testing.assert_allclose(run.live.poses[-1, :3], [3.5, 0, 0], atol=1e-3)


def test_altitude_that_is_never_given_stays_unknown_and_harms_nothing():
    fixes = [fix(k + 0.5, k + 0.5, altitude=np.nan, variance=0.01) for k in range(9)]
    run = Run(
        configure({'odom': STEP, 'gps': {'role': 'gnss', 'covariance': 'message'}}), merged(steps(10, 0.01), fixes)
    ).finish()
    assert run.live.covariances[-1, 2, 2] >= 1e6
    assert 0.01 < run.live.covariances[-1, 0, 0] < 0.03
    assert run.engine.snapshot().unobserved == ('z', 'roll', 'pitch')


@both
@pytest.mark.parametrize('heading', [0.3, 2.0, np.pi, -2.5])
@pytest.mark.parametrize('standing', [0, 60])
def test_heading_comes_from_motion_alone_with_a_lever_arm_and_a_turned_datum(planar, heading, standing):
    def base(seconds):
        return SE3.from_ypr([30, -20, 0, heading, 0, 0]) @ SE3.from_ypr([max(seconds - standing, 0), 0, 0, 0, 0, 0])

    turned = SE3.from_ypr([0, 0, 0, 0.5, 0, 0])
    odometry = [event('odom', k / 10, (max(k / 10 - standing, 0),), twist=1e-4) for k in range(10 * standing + 201)]
    fixes = [fix(k, *(turned @ base(k) @ [-0.8, 0.4, 1.0]), variance=0.01, frame='mast') for k in range(standing + 20)]
    config = configure(
        {'odom': ODOM, 'gps': {'role': 'gnss', 'covariance': 'message'}},
        two_d_mode=planar,
        datum={'latitude': 0, 'longitude': 10, 'yaw': 0.5},
    )
    run = Run(config, merged(odometry, fixes), [static('base_link', 'mast', [-0.8, 0.4, 1.0, 0, 0, 0])])
    np.testing.assert_allclose(SE3.from_quat_xyzw(run.live.poses[-1]).minus(base(standing + 20)), 0, atol=0.02)
    assert run.counts('gps')['dropped'] == {}


def test_an_under_constrained_graph_keeps_running_with_a_large_variance():
    fixes = [event('pose', k, (k,), 0.01) for k in range(3)]
    track = Run(configure({'odom': STEP, 'pose': {**FIXES, 'use': 'x y z'}}), merged(steps(2, 0.01), fixes)).smoothed()
    np.testing.assert_allclose(track.poses, [[k, 0, 0, 0, 0, 0, 1] for k in range(3)], atol=1e-6)
    assert 0.35**2 > track.covariances[1, 3, 3] > 0.01 > track.covariances[1, 0, 0]  # Its odometry is planar.


@both
def test_a_closure_needs_only_stamps(planar):
    config = configure({'odom': STEP, 'loop_closure': CLOSURES}, two_d_mode=planar)
    run = Run(config, [*steps(10, 0.01), closure(10, 9.5, 0.01), closure(10, 1, 0.01, then=-5)])
    assert end(run) == pytest.approx((9.54545, 0.00909), abs=1e-5)
    assert run.counts('loop_closure')['dropped'] == {'outside_history': 1}
    # Between stamps, and before the odometry has got there: 9 m claimed over 9 steps' worth of noise.
    run = Run(config, [closure(9.5, 8.5, 0.01, then=0.5, arrival=0), *steps(10, 0.01)])
    assert end(run) == pytest.approx((9.55, 0.019), abs=1e-5)


@both
def test_a_false_closure_is_rejected_with_its_distance(planar):
    run = Run(
        configure({'odom': STEP, 'loop_closure': CLOSURES}, two_d_mode=planar),
        [*steps(20, 1e-4), closure(20, 0, 0.0025)],
    )
    assert end(run)[0] == pytest.approx(20)
    assert 'd² = 88889' in run.notices()


@both
@pytest.mark.parametrize('position', range(4))
@pytest.mark.parametrize('nudge', [0, 1e-6])
def test_a_false_closure_that_got_in_is_withdrawn_in_any_order(planar, position, nudge):
    closures = [closure(10, 10 + k * nudge, 0.0025) for k in range(3)]
    closures.insert(position, closure(10, 9, 0.0025))
    run = Run(configure({'odom': STEP, 'loop_closure': CLOSURES}, two_d_mode=planar), steps(10, 0.04) + closures)
    assert end(run)[0] == pytest.approx(10, abs=1e-4)
    assert run.counts('loop_closure')['dropped'] == ({'outlier': 1} if nudge else {'outlier': 1, 'duplicate': 2})


def drive(seconds, fix_at, use='x y z roll pitch yaw', planar=True, speed=1.0):
    odometry = [event('odom', k / 5, (speed * k / 5,), twist=[5e-4] * 3 + [1e-6] * 3) for k in range(5 * seconds + 1)]
    fixes = [event('pose', k, pose, [0.25] * 3 + [0.01] * 3) for k in range(seconds) if (pose := fix_at(k))]
    return Run(configure({'odom': ODOM, 'pose': {**FIXES, 'use': use}}, two_d_mode=planar), merged(odometry, fixes))


@both
@pytest.mark.parametrize('use', ['x y', 'x y z roll pitch yaw'])
def test_fixes_that_agree_are_readmitted_and_a_spike_is_not(planar, use):
    run = drive(85, lambda k: (500,) if k in (5, 72) else None if 10 < k < 70 else (1.1 * k,), use, planar)
    assert run.live.poses[-1, 0] == pytest.approx(93.5, abs=1)
    assert run.counts('pose')['dropped'] == {'outlier': 2}
    assert 'readmitted' in run.notices()


@pytest.mark.parametrize('use', ['x y', 'x y yaw'])
def test_a_readmission_is_undone(use):
    run = drive(60, lambda k: (k, 700 if 20 <= k < 30 else 0), use)
    assert run.live.after(28).poses[0, 1] == pytest.approx(700, abs=2)
    assert np.abs(run.smoothed().poses[:, 1]).max() < 0.1
    assert run.counts('pose')['dropped'] == {'outlier': 10}


@both
@pytest.mark.parametrize('speed', [0, 1])
def test_a_kidnapped_robot_recovers(planar, speed):
    run = drive(
        60,
        lambda k: (speed * k,) if k < 30 else (-40, 25 - speed * (k - 30), 0, -np.pi / 2),
        planar=planar,
        speed=speed,
    )
    expected = SE3.from_ypr([-40, 25 - 30 * speed, 0, -np.pi / 2, 0, 0])
    np.testing.assert_allclose(SE3.from_quat_xyzw(run.live.poses[-1]).minus(expected), 0, atol=0.05)
    assert run.counts('pose')['dropped'] == {}


@both
def test_a_false_first_fix_is_withdrawn(planar):
    run = drive(20, lambda k: (k,) if k else (300, 50, 0, 2.0), planar=planar)
    np.testing.assert_allclose(run.live.poses[-1, :2], [20, 0], atol=0.1)
    assert run.finish().counts('pose')['dropped'] == {'outlier': 1}


@pytest.mark.parametrize('clock_loops', [True, False])
def test_a_looping_bag_gives_one_reset_and_the_same_second_pass(clock_loops):
    once = list(
        merged(
            [event('odom', k / 10, (k / 10,), twist=0.01, child='wheel') for k in range(411)],
            [closure(30, 29.9, 0.01, 0.05)],
        )
    )
    again = once if clock_loops else [one._replace(arrival=one.arrival + 42 * SECOND) for one in once]
    run = Run(configure(), once + again, [static('base_link', 'wheel', [1, 0, 0, 0, 0, 0])])
    for column in run.live:
        np.testing.assert_allclose(column[:411], column[411:], atol=1e-9)
    assert run.front.notices.by_key['time', 'rewound'].times == 1


@pytest.mark.parametrize(
    ('shift', 'reason'),
    [(-0.15, 'out_of_order'), (-0.1, 'duplicate'), (-3, 'out_of_order'), (2, 'future_stamp'), (1e7, 'future_stamp')],
)
@pytest.mark.parametrize('repeats', [1, 3])
def test_a_stray_stamp_is_counted_and_stalls_nothing(shift, reason, repeats):
    events = [event('odom', k / 10, (k / 10,), twist=0.01) for k in range(100)]
    events[50:50] = repeats * [changed(events[50], stamp=at(5 + shift))]
    run = Run(configure(), events)
    assert (len(run.estimates), run.counts('odom')['dropped']) == (100, {reason: repeats})


def test_a_first_message_from_the_future_stalls_nothing():
    events = [event('odom', k / 10, (k / 10,), twist=0.01) for k in range(20)]
    run = Run(configure(), [changed(events[0], stamp=at(1e6)), *events])
    assert run.live.stamps[-20:].tolist() == [one.reading.stamp for one in events]


@pytest.mark.parametrize(
    ('changes', 'verdict'),
    [
        ({'frame_id': 'base_link'}, 'malformed_frame_id'),
        ({'frame_id': 'base_link@1e9'}, 'malformed_frame_id'),
        ({'frame_id': f'mars@{START // SECOND}'}, 'unknown_frame'),
        ({'stamp': at(1e6)}, 'future_stamp'),
        ({'stamp': at(20)}, 'waiting'),
        ({'values': (5, 0, 0, 0, 0, 0, -1)}, 'used'),
        ({'covariance': diagonal(np.nan)}, 'used'),
        ({'covariance': diagonal(-1)}, 'used'),
        ({'covariance': (np.eye(6) + np.eye(6, k=1) / 2).ravel()}, 'used'),
        ({'covariance': diagonal(1e12)}, 'no_axes'),
    ],
)
def test_a_bad_closure_is_mended_or_counted_and_the_next_is_used(changes, verdict):
    run = Run(
        configure({'odom': STEP, 'loop_closure': CLOSURES}),
        [*steps(10, 0.01), changed(closure(5, 5, 0.01, arrival=10), **changes), closure(10, 10, 0.01)],
    )
    assert run.finish().counts('loop_closure')['dropped'] == ({} if verdict == 'used' else {verdict: 1})
    assert end(run)[0] == pytest.approx(10)


def test_a_message_whose_transform_is_merely_late_is_used():
    run = Run(
        configure({'odom': STEP, 'pose': {**FIXES, 'frame': 'camera'}}), [event('pose', 0, (3,), 0.01), *steps(1, 0.01)]
    )
    assert "between 'base_link' and 'camera'" in run.notices()
    run.engine.add_transforms([static('camera', 'base_link', [-1, 0, 0, 0, 0, 0])])
    assert (end(run)[0], run.counts('pose')['dropped']) == (pytest.approx(3), {})


@pytest.mark.parametrize(
    ('source', 'variances'), [({'use': 'x y yaw'}, 0.01), ({}, [0.01, 0.01, 1e12, 1e12, 1.7e308, 0.01])]
)
def test_unused_axes_of_a_fix_are_not_believed(source, variances):
    fixes = [event('pose', 0, variances=1e-4), event('partial', 2, (2.1, 0, 50), variances)]
    run = Run(configure({'odom': STEP, 'pose': FIXES, 'partial': {**FIXES, **source}}), merged(steps(2, 0.005), fixes))
    np.testing.assert_allclose(run.smoothed().poses[-1, :3], [2.05, 0, 0], atol=1e-3)


def test_odometry_with_sentinels_yields_those_axes_to_another_source():
    wheels = [event('odom', k / 10, (k / 10,), twist=[1e-4, 1e-4, 1e12, 1e12, 1e12, 1e-4]) for k in range(101)]
    visual = [event('vio', k / 10, (k / 10, 0, k / 100), twist=1e-4, frame_id='world') for k in range(101)]
    track = Run(configure({'odom': ODOM, 'vio': ODOM}), merged(wheels, visual)).smoothed()
    np.testing.assert_allclose(track.poses[-1, :3], [10, 0, 1], atol=0.01)
    assert track.covariances[-1, 2, 2] < 0.01


def test_a_time_offset_moves_both_stamps_of_a_closure():
    config = configure({'odom': STEP, 'loop_closure': {**CLOSURES, 'time_offset': -100}})
    assert end(Run(config, [*steps(10, 0.01), closure(110, 9.5, 0.01, then=100, arrival=10)]))[0] == pytest.approx(
        9.54545, abs=1e-5
    )


def test_initialpose_overrides_an_earlier_one():
    clicks = [
        event('initialpose', k, pose, [0.25, 0.25, 0, 0, 0, 0.07])
        for k, pose in ((2, (10, 0)), (6, (0, 30, 0, np.pi / 2)))
    ]
    run = Run(configure({'odom': STEP}), merged(steps(10, 1e-4), clicks))
    np.testing.assert_allclose(run.live.poses[[1, 5, 10], :2], [[1, 0], [13, 0], [0, 34]], atol=0.2)


def test_a_flood_is_bounded_and_starves_no_other_source():
    run = Run(configure({'odom': STEP, 'loop_closure': CLOSURES, 'pose': FIXES}), steps(10, 0.01))
    for _, source, reading in itertools.chain(
        (closure(10, 10 + k * 1e-9, 1.0) for k in range(3000)), [event('pose', 10, (50,), 1e-4)]
    ):
        run.engine.add(source, reading, at(10))
    run.engine.step()
    assert run.counts('pose')['used'] == 1
    assert run.counts('loop_closure')['dropped']['overflow'] == 1000
