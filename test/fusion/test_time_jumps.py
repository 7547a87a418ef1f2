"""The clock is set forward and back under a robot with wheels and tags, and the map stays."""

import numpy as np
import pytest

from se3_manifold import SE3
from se3_manifold.fusion.readings import DAY, SECOND, format_stamp
from se3_manifold.io.state import read_state
from se3_manifold.workbench.simulation import Scenario
from support import CLOSURES, ODOM, Run, at, changed, configure, event, merged, with_odometry_from_zero

SCENARIO = Scenario(0, 50, planar=True, lap=20, rate=10, closure_every=0, drift=(0.05, 0.03, 0, 0, 0, 0.01))
SOURCES = {'odom': ODOM, 'loop_closure': CLOSURES, 'tag': {'role': 'landmark', 'covariance': 'message'}}
JUMP_AT = at(30.05)


def config(on_time_jump='continue', **sources):
    return configure({**SOURCES, **sources}, two_d_mode=True, on_time_jump=on_time_jump)


def truth(seconds):
    return SCENARIO.truth(np.array(at(seconds)))


def closure(since, seconds):
    pose = (truth(since).inverse() @ truth(seconds)).as_ypr()
    return event('loop_closure', seconds, pose, 1e-4, f'base_link@{format_stamp(at(since))}', arrival=seconds + 0.3)


def drive(*more):
    """The sightings arrive 0.12 s late, so one is on its way when the clock jumps."""
    tag = SE3.from_ypr([-15, 0, 0, 1, 0, 0])
    sightings = [
        event('tag', seconds, (truth(seconds).inverse() @ tag).as_ypr(), 1e-4, 'base_link', arrival=seconds + 0.12)
        for seconds in np.arange(0.02, 49, 0.2)
    ]
    return list(merged(SCENARIO.events(), sightings, [closure(10.33, 40), closure(35.5, 45)], *more))


def with_clock_set(events, seconds, arrivals_too=True, start=JUMP_AT):
    def on_clock(time):
        return time + round(seconds * SECOND) * (time >= start)

    for one in events:
        frame, _, since = one.reading.frame_id.partition('@')
        frame_id = f'{frame}@{format_stamp(on_clock(int(since.replace(".", ""))))}' if since else frame
        one = changed(one, stamp=on_clock(one.reading.stamp), frame_id=frame_id)
        yield one._replace(arrival=on_clock(one.arrival)) if arrivals_too else one


@pytest.fixture(scope='module')
def undisturbed():
    return Run(config(), drive()).finish()


def assert_same_poses(run, undisturbed, tolerance=0.01):
    ours, theirs = run.live, undisturbed.live
    np.testing.assert_allclose(ours.poses[:, :3], theirs.poses[-len(ours.poses) :, :3], atol=tolerance)
    assert ours.covariances[-1, 5, 5] == pytest.approx(theirs.covariances[-1, 5, 5], rel=0.02)
    assert run.finish().counts('loop_closure')['used'] == 2


def time_notices(run):
    return [notice for notice in run.front.notices.by_key.values() if notice.subject == 'time']


@pytest.mark.parametrize('node_clock_too', [True, False])
@pytest.mark.parametrize('seconds', [-1e9, -5, -1.5, -0.7, 5, 3600, 30 * 86400])
def test_a_clock_that_is_set_changes_nothing_but_the_stamps_and_gives_one_line(undisturbed, seconds, node_clock_too):
    events = list(with_clock_set(drive(), seconds, node_clock_too))
    run = Run(config(), events)
    assert run.live.stamps.tolist() == [one.reading.stamp for one in events if one.source == 'odom']
    assert_same_poses(run, undisturbed, 0.01 if node_clock_too else 0.2)  # Else some poses come late, in a burst.
    assert [run.counts(name)['dropped'] for name in SOURCES] == [{}, {}, {}]
    (notice,) = time_notices(run)
    assert (notice.times, f'{abs(seconds):.1f} s' in notice.text) == (1, True)
    assert run.queries.knots()[0][[0, -1]].tolist() == run.live.stamps[[0, -1]].tolist()


@pytest.mark.parametrize('seconds', [3600, 30 * 86400])
@pytest.mark.parametrize('speed', [0, 1])
@pytest.mark.parametrize('on_time_jump', ['continue', 'reset'])
def test_a_clock_that_is_set_forward_adds_no_uncertainty(seconds, speed, on_time_jump):
    events = [event('odom', k / 10, (speed * k / 10,), twist=1e-4) for k in range(320)]
    run = Run(config(on_time_jump), with_clock_set(events, seconds))
    np.testing.assert_allclose(run.live.covariances, Run(config(), events).live.covariances, atol=1e-9)
    assert [notice.times for notice in time_notices(run)] == [1]


@pytest.mark.parametrize(('speed', 'gap'), [(1, 3), (1, 60), (0, 3)])
def test_a_real_gap_is_no_jump_of_the_clock(speed, gap):
    events = [event('odom', k / 10, (5 + speed * k / 10,), twist=1e-4) for k in range(10 * gap + 100)]
    run = Run(config(), events[:50] + events[-50:])
    assert run.live.covariances[-1, 5, 5] == pytest.approx(Run(config(), events).live.covariances[-1, 5, 5], rel=1e-3)
    assert not time_notices(run)


def test_a_parked_robots_long_gap_is_real_if_the_node_saw_the_time_pass():
    run = Run(config(), [event('odom', k / 10, (5,), twist=1e-4) for k in range(50)])
    for seconds in np.arange(5, 100, 0.2):
        run.front.tick(at(seconds))
    assert run.feed([event('odom', 100, (5,), twist=1e-4)]).estimates[-1].map_time == at(100)


def test_a_driver_that_stamps_from_zero_for_two_seconds_costs_no_message(undisturbed):
    def from_zero(one):
        return one.source == 'odom' and JUMP_AT < one.reading.stamp < JUMP_AT + 2 * SECOND

    events = drive([closure(31.07, 42)])
    run = Run(config(), [changed(one, stamp=one.reading.stamp - JUMP_AT) if from_zero(one) else one for one in events])
    np.testing.assert_allclose(run.live.poses[:, :3], undisturbed.live.poses[:, :3], atol=0.2)
    assert [run.finish().counts(name)['dropped'] for name in SOURCES] == [{}, {}, {}]


@pytest.mark.parametrize('seconds', [-1.5, -86400, 3600])
def test_two_odometries_cross_a_jump_together(seconds):
    events = drive(
        one._replace(arrival=one.arrival - 1000)
        for one, _ in zip(SCENARIO.odometry('vio', 5), range(500), strict=False)
    )
    run = Run(config(vio=ODOM), with_clock_set(events, seconds))
    assert_same_poses(run, Run(config(vio=ODOM), events))
    assert (run.counts('vio')['dropped'], [notice.times for notice in time_notices(run)]) == ({}, [1])


@pytest.mark.parametrize('on_time_jump', ['continue', 'reset'])
@pytest.mark.parametrize('has_second', [False, True])
def test_a_driver_whose_stamps_leap_ahead_for_a_while_costs_no_map(on_time_jump, has_second):
    wheels = [event('odom', k / 10, (k / 10,), twist=0.01) for k in range(100)]
    wheels[30:50] = [changed(one, stamp=one.reading.stamp + DAY) for one in wheels[30:50]]
    visual = [event('vio', k / 2, (k / 2,), twist=0.01, frame_id='world') for k in range(20 * has_second)]
    run = Run(config(on_time_jump, vio=ODOM), merged(wheels, visual))
    assert run.live.stamps[-40:].tolist() == [one.reading.stamp for one in wheels[-40:]]
    assert (run.graph.stamps[0], run.live.poses[-1, 0]) == (at(0), pytest.approx(9.9))


@pytest.mark.parametrize('seconds', [-5, -86400, -1.6e9, 30 * 86400])
def test_after_a_restart_on_another_clock_it_is_as_if_unbroken(tmp_path, undisturbed, seconds):
    events = drive()
    Run(config(), [one for one in events if one.arrival < JUMP_AT], path=tmp_path / 'map.db').save().store.close()
    later = [one for one in events if one.arrival > JUMP_AT]
    run = Run(config(), with_clock_set(later, seconds), path=tmp_path / 'map.db')
    assert_same_poses(run, undisturbed, 0.2)
    assert len(run.estimates) == 200
    assert not list(tmp_path.glob('*.backup-*'))


@pytest.mark.parametrize('seconds', [-5, -86400, -1.6e9])
def test_after_a_reboot_in_the_past_with_odometry_from_zero_the_tags_find_the_robot(tmp_path, seconds):
    events = drive()
    Run(config(), [one for one in events if one.arrival < JUMP_AT], path=tmp_path / 'map.db').save().store.close()
    later = with_odometry_from_zero([one for one in events if one.arrival > at(32)])
    run = Run(config(), with_clock_set(later, seconds), path=tmp_path / 'map.db')
    errors = np.linalg.norm(run.live.poses[:, :3] - [truth(k / 10).translation for k in range(320, 501)], axis=1)
    assert (errors < 4 * np.sqrt(run.live.covariances[:, 0, 0] + run.live.covariances[:, 1, 1])).all()
    assert errors[10:].max() < 0.4
    assert run.finish().counts('loop_closure')['used'] == 2


def test_booting_in_1970_and_then_on_the_right_clock_again_and_again_keeps_the_map(tmp_path):
    for boot in range(8):
        start = at(boot * 1000) if boot % 2 == 0 else 20 * SECOND
        events = [event('odom', k / 10, (k / 10,), twist=0.01) for k in range(50)]
        run = Run(config(), with_clock_set(events, (start - at(0)) / SECOND, start=0), path=tmp_path / 'map.db')
        assert run.live.poses[-1, 0] == pytest.approx(4.9 * (boot + 1))
        run.save().store.close()
    assert read_state(tmp_path / 'map.db').state.lead.stamp < at(0) + 4 * DAY


def test_a_closure_names_the_latest_stretch_that_covers_its_stamp():
    events = list(with_clock_set([event('odom', k / 10, (k / 10,), twist=0.01) for k in range(501)], -10))
    closures = [
        event('loop_closure', 40, (x,), 1e-4, f'base_link@{format_stamp(at(since))}')
        for since, x in ((25, 15), (15, 35))
    ]
    run = Run(config(), [*events, *closures]).finish()
    assert (run.counts('loop_closure')['used'], run.live.poses[-1, 0]) == (2, pytest.approx(50))


@pytest.mark.parametrize('on_time_jump', ['continue', 'reset'])
def test_one_stale_message_and_then_silence_under_a_thousand_sightings_is_one_drop(on_time_jump):
    odometry = [event('odom', k / 10, (min(k, 100) / 10,), twist=1e-4) for k in range(350)]
    stale = changed(odometry[101], stamp=at(2))
    sightings = [event('tag', 10.2 + k / 50, (1,), 1e-4, 'base_link') for k in range(1200)]
    run = Run(config(on_time_jump), [*odometry[:101], stale, *sightings])
    assert run.counts('tag')['dropped'] == {'waiting': 1200}
    run.feed(odometry[-5:]).finish()
    assert (run.counts('odom')['dropped'], run.counts('tag')['dropped']) == ({'out_of_order': 1}, {})
    assert (run.graph.stamps[0], time_notices(run)) == (at(0), [])


def test_old_messages_that_are_delivered_again_are_no_jump():
    events = [event('odom', k / 10, (k / 10,), twist=0.01) for k in range(100)]
    again = [one._replace(arrival=at(5)) for one in events[42:50]]
    run = Run(config(), [*events[:50], *again, *events[50:]])
    assert (len(run.estimates), run.counts('odom')['dropped'], time_notices(run)) == (100, {'out_of_order': 8}, [])
