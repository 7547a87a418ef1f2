"""The front end's health: what makes it worse, what does not, and how it improves."""

from dataclasses import replace

import numpy as np
import pytest

from se3_manifold.fusion.back.backend import Backend
from se3_manifold.fusion.exchange import Doubt
from se3_manifold.fusion.front.frontend import Frontend
from se3_manifold.fusion.readings import SECOND
from se3_manifold.fusion.tf_chain import TfChain
from se3_manifold.io.state import Store
from se3_manifold.workbench.simulation import START, Scenario
from support import FIXES, ODOM, Run, at, changed, configure, event, merged, static

WITH_FIXES = {'odom': ODOM, 'pose': FIXES}


def drive(start, end, source='odom', rate=10, late=0.0, frame_id=None):
    """Straight ahead at 1 m/s."""
    times = np.arange(round(start * rate), round(end * rate)) / rate
    return [event(source, t, (t,), frame_id=frame_id, twist=1e-4, arrival=t + late) for t in times]


def fixes(start, end, ahead=0.0, late=0.0):
    times = np.arange(start + 0.25, end, 0.5)
    return [event('pose', t + ahead, (t,), 0.01, arrival=t + late) for t in times]


class Watched:
    """Both halves, with each change of health. `edit` may change a correction, or lose it by returning None."""

    def __init__(self, sources=None, on_wall_clock=False, **parameters):
        config = configure(sources or {'odom': ODOM}, **{'two_d_mode': True, **parameters})
        self.back = Backend(config, Store(config.two_d_mode))
        self.front = Frontend(config, on_wall_clock=on_wall_clock)
        self.changes, self.estimates, self.edit = [], [], lambda correction: correction
        self.front.monitor.level.on_change = self.changes.append

    def feed(self, *streams):
        for arrival, source, reading in merged(*streams):
            self.estimates += self.front.add(source, reading, arrival)
            while batch := self.front.take_batch():
                if correction := self.edit(self.back.step(batch)):
                    self.front.apply(correction)
        return self

    @property
    def levels(self):
        return [change.health.level for change in self.changes]

    @property
    def seconds(self):
        return [(change.stamp - START) / SECOND for change in self.changes]


def test_it_is_an_error_until_there_is_odometry_and_a_fix_and_then_ok_at_once():
    run = Watched(WITH_FIXES)
    assert run.front.health == ('error', 'There is no odometry yet from odom.')
    run.feed(drive(0, 2))
    assert run.front.health == ('error', 'The robot is not localised: no fix has come yet from the source pose.')
    run.feed(drive(2, 6), fixes(2, 6))
    assert run.levels == ['error', 'ok']
    assert run.changes[1].stamp == next(one.stamp for one in run.estimates if one.localised)


@pytest.mark.parametrize('ticks', [False, True], ids=['in a bag', 'in the node'])
def test_a_gap_is_an_error_from_a_second_after_the_last_pose(ticks):
    run = Watched().feed(drive(0, 5))
    for seconds in np.arange(5, 9, 0.2) if ticks else ():
        run.front.tick(at(seconds))
        assert run.front.health.level == ('error' if seconds > 6.1 else 'ok')
    run.feed(drive(9, 14))
    assert run.levels == ['ok', 'error', 'ok']
    assert run.seconds == pytest.approx([0, 5.9, 11.1])
    assert 'no odometry' in run.changes[1].health.cause


def test_a_paused_clock_a_slow_odometry_and_a_change_of_leader_are_no_fault():
    paused = Watched().feed(drive(0, 2))
    for _ in range(100):
        paused.front.tick(at(1.9))
    assert paused.feed(drive(2, 4)).levels == ['ok']
    assert Watched().feed(drive(0, 20, rate=0.5)).levels == ['ok']
    two = Watched({'odom': ODOM, 'vio': ODOM}).feed(drive(0, 3) + drive(8, 10), drive(0, 10, 'vio', rate=1))
    assert (two.levels, {one.source for one in two.estimates}) == (['ok'], {'odom', 'vio'})


@pytest.mark.parametrize('step', [-86400, -1.5, 3600])
def test_a_clock_that_is_set_is_no_fault(step):
    run = Watched(WITH_FIXES, on_wall_clock=True).feed(drive(0, 10), fixes(0, 10))
    run.front.tick(at(9.95 + step))
    shift, later = round(step * SECOND), merged(drive(10, 20), fixes(10, 20))
    run.feed([changed(one, stamp=one.reading.stamp + shift)._replace(arrival=one.arrival + shift) for one in later])
    assert (run.levels, len(run.estimates)) == (['error', 'ok'], 200)


def test_a_new_map_and_a_restart_are_judged_afresh(tmp_path):
    config, path = configure(WITH_FIXES, two_d_mode=True), str(tmp_path / 'map.db')
    Run(config, merged(drive(0, 5), fixes(0, 5)), path=path).save().store.close()
    run = Run(config, path=path)
    assert run.front.health.level == 'error'
    assert run.feed(drive(5, 5.1)).front.health.level == 'ok'
    run.engine.start_new_map()
    assert 'not localised' in run.feed(drive(5.1, 5.2)).front.health.cause
    assert run.feed(merged(drive(5.2, 7), fixes(5, 7))).front.health.level == 'ok'


def test_a_doubt_is_a_warning_at_once_and_for_two_seconds_more():
    run, doubt = Watched().feed(drive(0, 2)), Doubt('odom', 'odom slips.')
    for start in range(2, 8):  # It comes and goes.
        run.edit = lambda one, start=start: one._replace(doubts=(doubt,) if start % 2 == 0 else ())
        assert run.feed(drive(start, start + 1)).front.health == ('warning', 'odom slips.')
    run.feed(drive(8, 12))
    assert run.levels == ['ok', 'warning', 'ok']
    assert 9 <= run.seconds[2] < 9.7


def test_a_solver_that_fails_or_is_stuck_is_an_error_until_it_is_back():
    run = Watched().feed(drive(0, 2))
    run.edit = lambda _: run.back.correction_after(ValueError())
    assert 'solver is failing' in run.feed(drive(2, 8)).front.health.cause
    run.edit = lambda one: one
    assert run.feed(drive(8, 12)).levels == ['ok', 'error', 'ok']
    run.edit = lambda _: None
    assert run.feed(drive(12, 20)).front.health.level == 'ok'
    assert 'solver is more than 5 s behind' in run.feed(drive(20, 24)).front.health.cause
    run.edit = lambda one: one
    run.front.apply(run.back.step(run.front.flush()))
    assert run.feed(drive(24, 27)).front.health.level == 'ok'


@pytest.mark.parametrize(('key', 'entry'), [('max_position_stddev', 7), ('max_heading_stddev', 35)])
def test_uncertainty_past_its_limit_is_a_warning_from_that_very_pose(key, entry):
    events = [changed(one, twist_covariance=np.diag([1e-9, 1e-2, 0, 0, 0, 1e-2]).ravel()) for one in drive(0, 8)]
    run = Watched(**{key: 0.05}).feed(events)
    assert run.levels == ['ok', 'warning']
    assert key in run.front.health.cause
    assert run.changes[1].stamp == next(one.stamp for one in run.estimates if one.covariance[entry] > 0.05**2)


def test_a_standard_deviation_that_hovers_at_its_limit_does_not_flicker():
    events = list(Scenario(seconds=60, planar=True, rate=10, closure_every=0, fix_every=4).events())
    stddevs = np.sqrt([one.covariance[35] for one in Watched(WITH_FIXES).feed(events).estimates])[200:]
    limit = float(np.quantile(stddevs, 0.9))
    assert np.count_nonzero(np.diff(stddevs > limit)) > 10
    run = Watched(WITH_FIXES, max_heading_stddev=limit).feed(events)
    assert run.front.health.level == 'warning'
    assert max(run.seconds) < 25


@pytest.mark.parametrize(('climb', 'use', 'level'), [(0, '', 'ok'), (0.1, '', 'warning'), (0.1, 'x y yaw', 'ok')])
def test_the_height_counts_only_where_something_measures_it(climb, use, level):
    twist = [1e-4, 1e-4, 1e3, 1e-4, 1e-4, 1e-4]
    odometry = [event('odom', t, (t, 0, climb * t), twist=twist) for t in np.arange(0, 5, 0.1)]
    sources = {'odom': ODOM, 'pose': {**FIXES, 'use': use}} if use else {'odom': ODOM}
    run = Watched(sources, two_d_mode=False).feed(odometry, fixes(0, 5) if use else [])
    assert run.estimates[-1].covariance[14] > 10**2
    assert run.front.health.level == level


def test_tf_that_stops_is_an_error_for_as_long_as_it_has_stopped():
    run = Watched()
    chain = TfChain(run.front)
    for one in drive(0, 16):
        if not at(3) < one.arrival < at(10):
            chain.add(replace(static('odom', 'base_link', [one.reading.values[0], 0, 0, 0, 0, 0]), stamp=one.arrival))
        chain.links(run.feed([one]).estimates[-1])
    assert run.levels == ['ok', 'error', 'ok']
    assert run.seconds == pytest.approx([0, 6.1, 12], abs=0.11)
    assert run.changes[1].health.cause.startswith('/tf does not match the fused pose')


@pytest.mark.parametrize('configured', [0.0, 10.0])
def test_stamps_that_run_ahead_are_named_with_the_offset_that_cures_them(configured):
    def run_with(offset):
        sources = {'odom': ODOM, 'pose': {**FIXES, 'time_offset': offset}}
        return Watched(sources).feed(drive(0, 25), fixes(0, 25, ahead=4))

    run, cure = run_with(configured), 'set `sources.pose.time_offset` to -4.0'
    assert run.levels == ['error', 'warning']
    assert cure in run.front.health.cause
    assert cure in run.front.notices.by_key['pose', 'stamps_ahead'].text
    assert run_with(-4.0).levels == ['error', 'ok']


def test_health_is_ok_again_once_the_stamps_are_right_and_a_stray_one_is_no_fault():
    run = Watched(WITH_FIXES, reject_outliers=False)
    run.feed(drive(0, 30), fixes(0, 5) + fixes(5, 5.5, ahead=500) + fixes(6, 10) + fixes(10, 20, 100) + fixes(20, 30))
    assert run.levels == ['error', 'ok', 'warning', 'ok']
    assert 10 < run.seconds[2] < 12


@pytest.mark.parametrize(('odometry_late', 'fixes_late'), [(3.0, 0.0), (0.0, 3.0)])
def test_a_late_delivery_is_no_fault_but_is_a_hint_for_a_doubt(odometry_late, fixes_late):
    events = list(merged(drive(0, 20, late=odometry_late), fixes(0, 20, late=fixes_late)))
    run = Watched(WITH_FIXES).feed(events[:-60])
    assert run.levels == ['error', 'ok']
    run.edit = lambda one: one._replace(doubts=(Doubt('pose', 'pose disagrees.'),))
    cause = run.feed(events[-60:-20]).front.health.cause
    assert cause.startswith('pose disagrees. The stamps of pose run 3.0 s')
    assert cause.endswith(f'`sources.pose.time_offset` to {fixes_late - odometry_late}.')


def test_a_disabled_source_is_counted_and_never_suspect():
    run = Watched(WITH_FIXES).feed(drive(0, 5), fixes(0, 5))
    run.edit = lambda one: one._replace(doubts=(Doubt('pose', 'pose disagrees.'),))
    assert run.feed(drive(5, 8), fixes(5, 8, ahead=100)).front.health.level == 'warning'
    run.front.set_enabled('pose', False)
    assert run.feed(drive(8, 12), fixes(8, 12, ahead=100)).front.health.level == 'ok'
    assert run.front.statuses['pose'].summary()['dropped']['disabled'] == 8


def test_with_its_only_fixes_or_its_only_odometry_disabled_it_says_so():
    run = Watched({'odom': ODOM, 'pose': {**FIXES, 'enabled': False}}).feed(drive(0, 3), fixes(0, 3))
    assert 'not localised: pose is disabled' in run.front.health.cause
    run.front.set_enabled('pose', True)
    assert run.feed(drive(3, 5), fixes(3, 5)).front.health.level == 'ok'
    run.front.set_enabled('odom', False)
    assert run.front.health == ('error', 'There is no odometry: odom is disabled.')


@pytest.mark.parametrize('on_wall_clock', [False, True])
@pytest.mark.parametrize('seconds', [0.1, 0.6, 5, 40])
@pytest.mark.parametrize('others', [[], ['vio']], ids=['alone', 'beside another'])
def test_odometry_that_is_enabled_again_neither_jumps_nor_counts_twice(others, seconds, on_wall_clock):
    run = Watched(dict.fromkeys(['odom', *others], ODOM), on_wall_clock)
    for start, end, enabled in ((0, 3, True), (3, 3 + seconds, False), (3 + seconds, 6 + seconds, True)):
        run.front.set_enabled('odom', enabled)
        run.feed(*(drive(start, end, name) for name in ['odom', *others]))
    assert [one.pose[0] for one in run.estimates] == pytest.approx([(one.stamp - START) / 1e9 for one in run.estimates])
    counts = run.front.statuses['odom'].summary()
    assert (counts['dropped'], counts['mended']) == ({'disabled': round(10 * seconds)}, {})
    assert (run.estimates[-1].source, run.front.health.level) == ('odom', 'ok')


@pytest.mark.parametrize('shift', [300.0, -8.0], ids=['spun', 'restarted'])
def test_what_an_odometry_did_while_it_was_disabled_is_not_motion(shift):
    run = Watched({'odom': ODOM, 'vio': ODOM}).feed(drive(0, 3), drive(0, 3, 'vio'))
    run.front.set_enabled('odom', False)
    run.feed(drive(3, 8), drive(3, 8, 'vio')).front.set_enabled('odom', True)
    run.feed([event('odom', k / 10, (k / 10 + shift,), twist=1e-4) for k in range(80, 110)], drive(8, 11, 'vio'))
    assert run.estimates[-1].pose[0] == pytest.approx(10.9, abs=0.01)
    assert run.levels == ['ok']
