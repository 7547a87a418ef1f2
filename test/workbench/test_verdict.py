"""`replay`'s verdict, `--strict`, `health.csv` and `observations.csv`, and what the report shows of them."""

import csv
import json
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

from se3_manifold.fusion.readings import SECOND, format_stamp
from se3_manifold.fusion.roles import ODOMETRY_MSG, POSE_WITH_COVARIANCE_MSG, TF_MSG
from se3_manifold.io.bag_writer import write_bag
from se3_manifold.workbench import ledger
from se3_manifold.workbench.marks import Marks
from se3_manifold.workbench.simulation import Event, Scenario
from se3_manifold.workbench.time_axis import TimeAxis
from support import CLOSURES, FIXES, ODOM, at, changed, event, parameter_file, static

KINDS = {'odom': ODOMETRY_MSG, 'tf': TF_MSG, 'tf_static': TF_MSG}
WITH_FIXES = {'odom': ODOM, 'pose': FIXES}
LOOPS = Scenario(seconds=40, lap=15, rate=5, planar=True, closure_every=1)
FIXED = replace(LOOPS, seconds=20, closure_every=0, fix_every=0.5)


def rows_of(path):
    with open(path, newline='') as stream:
        return list(csv.DictReader(stream))


@pytest.fixture
def replay(cli, tmp_path):
    """Under --strict. It checks that the exit status, the summary, the report and `observations.csv` agree."""

    def run(events, sources, verdict, report=False, **parameters):
        events = sorted(events, key=lambda one: one.arrival)
        kinds = {one.source: KINDS.get(one.source, POSE_WITH_COVARIANCE_MSG) for one in events}
        write_bag(tmp_path / 'bag', kinds, events)
        config = parameter_file(tmp_path / 'c.yaml', sources=sources, two_d_mode=True, **parameters)
        flags = ['--strict'] if report else ['--strict', '--no-report']
        printed = cli('replay', tmp_path / 'bag', '--config', config, '--out', tmp_path, *flags, status=verdict != 'ok')
        summary = json.loads((tmp_path / 'summary.json').read_text())
        assert summary['verdict'] == verdict
        assert ('verdict: ok' if verdict == 'ok' else f'the verdict is {verdict}') in printed
        if report:
            page = (tmp_path / 'report.html').read_text()
            assert f'Verdict: {verdict}.' in page
            assert ('No problem was found' in page) == (verdict == 'ok')
        rows = Counter((row['source'].lstrip("'"), row['verdict']) for row in rows_of(tmp_path / 'observations.csv'))
        assert rows == {
            (name, reason): count
            for name, counts in summary['sources'].items()
            for reason, count in {'used': counts['used'], **counts['dropped']}.items()
            if count and name != 'odom'
        }
        return summary

    return run


def test_false_closures_are_no_fault_and_each_has_its_row(replay, tmp_path):
    scenario = replace(LOOPS, false_share=0.4)
    sound = {one.reading.stamp for one in LOOPS.events()}
    replay(scenario.events(), {'odom': ODOM, 'loop_closure': CLOSURES}, 'ok')
    closures = [one.reading for one in scenario.events() if one.source == 'loop_closure']
    rows = rows_of(tmp_path / 'observations.csv')
    assert [(row['stamp'], f'base_link@{row["since"]}', row['verdict']) for row in rows] == [
        (format_stamp(one.stamp), one.frame_id, 'used' if one.stamp in sound else 'outlier') for one in closures
    ]
    assert all((float(row['squared_distance']) > 100) == (row['verdict'] == 'outlier') for row in rows)
    assert [(row['stamp'], row['level']) for row in rows_of(tmp_path / 'health.csv')] == [(format_stamp(at(0)), 'ok')]


def test_the_ragged_ends_of_a_bag_a_late_mount_and_a_lone_outlier_are_no_fault(replay, tmp_path):
    events = [one for one in FIXED.events() if one.source == 'pose' or at(3) <= one.reading.stamp <= at(17)]
    events = [changed(one, frame_id='site') if one.source == 'pose' else one for one in events]
    events += [event('pose', 10, (50,), 0.01), Event(at(5), 'tf_static', static('map', 'site', [0] * 6))]
    events.append(event('pose', 2.9, FIXED.truth(np.array(at(2.9))).as_ypr(), 0.01, arrival=4))
    summary = replay(events, WITH_FIXES, 'ok')
    assert summary['sources']['pose']['dropped'].keys() == {'outlier', 'outside_history', 'waiting'}
    health = rows_of(tmp_path / 'health.csv')
    assert [row['level'] for row in health] == ['error', 'error', 'ok']
    assert float(health[0]['stamp']) == pytest.approx(at(0.41) / SECOND, abs=0.01)


@pytest.mark.parametrize(
    ('changes', 'spoil', 'words'),
    [
        ({}, {'frame_id': 'base_link'}, 'malformed_frame_id'),
        ({}, {'frame_id': 'base_link@5'}, 'outside_history'),
        ({'topic': 'loop_closures'}, {}, 'no topic /loop_closures'),
        ({'message': 'geometry_msgs/PoseStamped'}, {}, 'wrong_type'),
    ],
)
def test_closures_that_never_get_in_fail_strict(replay, changes, spoil, words):
    events = [changed(one, **spoil) if one.source != 'odom' else one for one in replace(LOOPS, seconds=25).events()]
    summary = replay(events, {'odom': ODOM, 'loop_closure': {**CLOSURES, **changes}}, 'warning')
    assert words in summary['findings'][0]


def test_a_disabled_source_is_no_fault_unless_the_robot_needs_it(replay, tmp_path):
    sources = {**WITH_FIXES, 'spare': {**FIXES, 'topic': 'pose', 'enabled': False}, 'gone': {**FIXES, 'enabled': False}}
    assert replay(FIXED.events(), sources, 'ok')['sources']['spare']['dropped'] == {'disabled': 40}
    (tmp_path / 'bag').rename(tmp_path / 'first')
    summary = replay(FIXED.events(), {'odom': ODOM, 'pose': {**FIXES, 'enabled': False}}, 'error')
    assert summary['findings'][0].startswith('Health was never ok. The robot is not localised: pose is disabled.')


def test_odometry_that_dies_is_an_error_from_then_on(replay, tmp_path):
    replay([one for one in FIXED.events() if one.source == 'pose' or one.reading.stamp <= at(10)], WITH_FIXES, 'error')
    last = rows_of(tmp_path / 'health.csv')[-1]
    assert (last['stamp'], last['level']) == (format_stamp(at(11)), 'error')


def test_each_message_of_a_merged_and_thinned_stream_keeps_its_own_verdict(replay, tmp_path, monkeypatch):
    held, judged = [], ledger.Ledger.judged
    monkeypatch.setattr(ledger, '_FEWEST_TO_SWEEP', 10)
    monkeypatch.setattr(ledger.Ledger, 'judged', lambda self, *one: judged(self, *one) or held.append(len(self._open)))
    events = list(replace(FIXED, rate=20, fix_every=0.02).events())
    false = {one.reading.stamp for one in [one for one in events if one.source == 'pose'][101::97]}
    events = [
        changed(one, values=(90, *one.reading.values[1:])) if one.reading.stamp in false else one for one in events
    ]
    assert replay(events, WITH_FIXES, 'ok', max_poses=20)['poses'] < 40
    rows = rows_of(tmp_path / 'observations.csv')
    assert {row['stamp'] for row in rows if row['verdict'] == 'outlier'} == set(map(format_stamp, false))
    assert max(held) < 100 < len(rows) / 9


def test_a_bag_that_loops_has_rows_for_both_maps(replay, tmp_path):
    lap = list(replace(FIXED, seconds=10).events())
    again = [one._replace(arrival=one.arrival + 10 * SECOND + SECOND // 10) for one in lap]
    summary = replay(lap + again, WITH_FIXES, 'error', report=True)
    assert summary['sources']['pose']['used'] == 40
    assert [row['level'] for row in rows_of(tmp_path / 'health.csv')][-2:] == ['error', 'ok']
    assert 'the last of 2 maps' in (tmp_path / 'report.html').read_text()


def test_landmarks_are_named_and_their_names_stay_text(replay, tmp_path):
    names = ['=1+1', '<b>"$\\x^$",\nz', '门']
    events = [event('odom', k / 5, (k / 5,), twist=1e-4) for k in range(30)]
    events += [
        event('tf', t, (9 - t, y), frame_id='base_link', child=name) for y, name in enumerate(names) for t in (1, 2)
    ]
    tags = {'role': 'landmark', 'topic': '/tf', 'message': TF_MSG, 'child': '*'}
    replay(events, {'odom': ODOM, '@tags': tags}, 'ok', report=True)
    cells = {(row['source'], row['landmark']) for row in rows_of(tmp_path / 'observations.csv')}
    assert cells == {("'@tags", name) for name in ("'=1+1", *names[1:])}
    page = (tmp_path / 'report.html').read_text()
    assert all(f'>{text}</text>' in page for text in ('=1+1', '&lt;b&gt;"$\\x^$",?z', '门', 'sightings used (6)'))


def test_marks_stay_few_and_leave_no_observation_far_from_one():
    points = np.cumsum(np.random.default_rng(0).normal(0, 0.1, (50_000, 2)), axis=0)
    marks = Marks(np.ptp(points, axis=0), 1000)
    for block in np.split(points, 10):
        marks.add(block)
    assert (marks.count, 300 < len(marks.rows) <= 1000) == (50_000, True)
    nearest = np.linalg.norm(points[::50, None] - marks.rows, axis=2).min(axis=1)
    assert nearest.max() < 0.04 * np.ptp(points, axis=0).max()


def test_a_long_gap_takes_a_small_part_of_the_time_axis():
    seconds = np.concatenate([np.arange(0, 60, 0.1), np.arange(3600, 3660, 0.1)])
    start, before, after, end = TimeAxis(seconds).place(np.array([0, 59.9, 3600, 3659.9]))
    assert (before - start, end - after) == pytest.approx((59.9, 59.9))
    assert after - before < 0.1 * (end - start)
    assert not TimeAxis(np.arange(0.0, 600, 30)).has_gaps
