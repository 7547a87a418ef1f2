"""Odometry that has only a twist, or whose pose stays as it is, against the truth of simulated drives."""

import numpy as np
import pytest

from drives import NO_POSE, WHEELS, Drive, from_rest, weaving
from se3_manifold import SE3
from se3_manifold.fusion import roles
from se3_manifold.fusion.readings import SECOND
from se3_manifold.fusion.tf_chain import TfChain
from se3_manifold.io.bag_writer import message_of
from se3_manifold.io.messages import readings_of
from support import Run, at, changed, configure, merged, nees, static

AUTO = {'role': 'odometry'}
TWIST = {**AUTO, 'message': roles.TWIST_WITH_COVARIANCE_MSG}
DVL_MOUNT = (0.6, -0.3, -0.2, 0.8, 0, np.pi)
ODOM_FRAMES = ('odom', 'base_link')


def tumbling(seconds):
    return 1, 0.2, 0.3 * np.sin(seconds), 0.1, 0.2 * np.cos(seconds), 0.3


def run_of(events, source=AUTO, planar=True, **more):
    return Run(configure({'odom': source}, two_d_mode=planar), events, **more)


def longest_step(track):
    return np.linalg.norm(np.diff(track.poses[:, :3], axis=0), axis=1).max()


@pytest.mark.parametrize('kind', roles.TWIST_MESSAGES)
def test_a_twist_message_from_a_turned_mount_on_a_lever_arm_is_integrated(kind):
    drive = Drive(20, tumbling)
    sent = drive.twists(drive.times(20), [1e-3] * 6, DVL_MOUNT, frames=('dvl', ''))
    events = [one._replace(reading=readings_of(kind, message_of(kind, one.reading))[0]) for one in sent]
    run = run_of(events, {**AUTO, 'message': kind}, False, transforms=[static('base_link', 'dvl', DVL_MOUNT)])
    start = SE3.from_quat_xyzw(run.live.poses[0])
    assert start.log() == pytest.approx(np.zeros(6), abs=1e-9)
    assert drive.worst_error(run.live) < 0.1
    assert (run.counts('odom')['used'], run.counts('odom')['mended']) == (401, {})


@pytest.mark.parametrize('planar', [True, False])
@pytest.mark.parametrize('in_bursts', [False, True])
def test_the_covariance_of_an_integrated_twist_matches_its_error(planar, in_bursts):
    drive, squares = Drive(4, weaving if planar else tumbling), []
    times = np.sort(np.concatenate([drive.times(5) + 0.01 * k for k in range(3)])) if in_bursts else drive.times(10)
    stddev = WHEELS if planar else (0.03, 0.02, 0.04, 0.01, 0.02, 0.01)
    for _ in range(40):
        squares.append(nees(run_of(drive.twists(times, stddev), TWIST, planar).live.after(4), drive)[-1])
    assert (0.3 if in_bursts else 0.7) < np.mean(squares) < 1.3


@pytest.mark.parametrize('gap', [0.25, 2, 8])
@pytest.mark.parametrize('is_nan', [False, True])
def test_what_happens_in_a_gap_of_a_twist_is_covered_by_the_covariance(gap, is_nan):
    drive = Drive(gap + 8, lambda seconds: (0.2, 0, 0, 0, 0, 0.5) if 3.1 < seconds < 2.9 + gap else weaving(seconds))
    events = [
        changed(one, twist=np.full(6, np.nan)) if at(3) < one.arrival < at(3 + gap) else one
        for one in drive.twists(drive.times(10))
        if is_nan or not at(3) < one.arrival < at(3 + gap)
    ]
    run = run_of(events, TWIST)
    assert drive.seconds_misled(run.live) < gap + 0.2
    assert nees(run.live.after(4 + gap), drive).max() < 8
    assert ('not_finite' in run.counts('odom')['dropped']) == is_nan


def test_one_absurd_twist_is_no_motion():
    drive = Drive(6)
    events = drive.twists(drive.times(10))
    events[30] = changed(events[30], twist=np.full(6, -327.68))
    assert drive.worst_error(run_of(events, TWIST).live) < 0.4


@pytest.mark.parametrize('rotation_variance', [0, -1, 1e6, None])
def test_a_doppler_log_that_measures_no_rotation_corrects_wheels_that_slide(rotation_variance):
    drive = Drive(30, lambda seconds: (1, 0.2, 0, 0, 0, 0.4 * np.sin(0.3 * seconds) + 0.2))
    wheels = drive.odometry(stddev=(0.3, 0.3, 0, 0, 0, 0.003))
    variances = 0 if rotation_variance is None else [1e-4] * 3 + [rotation_variance] * 3
    log = drive.twists(drive.times(10, 0.03), [0.01] * 6, DVL_MOUNT, 'dvl', ('dvl', ''), variances)
    log = [changed(one, twist=one.reading.twist * [1, 1, 1, 0, 0, 0]) for one in log]
    config = configure({'odom': AUTO, 'dvl': TWIST}, two_d_mode=True)
    run = Run(config, merged(wheels, log), [static('base_link', 'dvl', DVL_MOUNT)])
    assert run.front.leader == 'odom'
    assert drive.worst_error(run.live) < 0.35 < drive.worst_error(run_of(wheels).live)
    assert np.abs(drive.errors(run.live)[:, 5]).max() < 0.03


@pytest.mark.parametrize('shift', [-3600, 3600])
def test_a_clock_that_is_set_adds_no_motion_to_a_twist(shift):
    drive = Drive(12)
    events = drive.twists(drive.times(10))
    events[60:] = [
        changed(one, stamp=one.arrival + shift * SECOND)._replace(arrival=one.arrival + shift * SECOND)
        for one in events[60:]
    ]
    run = Run(configure({'odom': TWIST}, two_d_mode=True, on_time_jump='continue'), events)
    assert np.linalg.norm(run.live.poses[-1, :3] - drive.truth(at(12)).translation) < 0.3
    assert run.live.covariances[-1, 0, 0] < 0.1


@pytest.mark.parametrize(('source', 'frames'), [(TWIST, ('', '')), (AUTO, ODOM_FRAMES)])
def test_restarts_change_nothing_of_an_integrated_twist(tmp_path, source, frames):
    drive = Drive(9)
    events, estimates = drive.twists(drive.times(10), frames=frames), []
    for part in (events[:20], events[20:60], events[60:]):
        run = run_of(part, source, path=tmp_path / 'map.db').save()
        estimates += run.estimates
        run.store.close()
    np.testing.assert_allclose([one.pose for one in estimates], run_of(events, source).live.poses, atol=1e-6)


def test_the_transforms_of_a_twist_lead_to_the_fused_pose():
    drive = Drive(5)
    run = Run(configure({'odom': TWIST}, publish_odom_tf=True), drive.twists(drive.times(10)))
    map_T_odom, odom_T_base = TfChain(run.front).links(run.estimates[-1])
    assert map_T_odom.pose == pytest.approx(NO_POSE, abs=1e-6)
    assert odom_T_base.pose[:3] == pytest.approx(drive.truth(at(5)).translation, abs=0.15)


@pytest.mark.parametrize('values', [NO_POSE, (0.0,) * 7, (3.0, -2.0, 0.0, 0.0, 0.0, 0.6, 0.8)])
@pytest.mark.parametrize(('rate', 'standing', 'variances'), [(50, 0, None), (5, 4, 0)])
def test_a_pose_that_never_changes_gives_way_to_the_twist(values, rate, standing, variances):
    start = SE3.from_quat_xyzw(values if any(values) else NO_POSE).as_ypr()
    drive = Drive(40 + standing, from_rest(standing), start, seed=rate)
    events = drive.twists(drive.times(rate), frames=ODOM_FRAMES, variances=variances)
    run = run_of(changed(one, values=values) for one in events)
    assert drive.worst_error(run.live) < 1
    assert drive.seconds_misled(run.live) < 1
    assert run.front.notices.by_key['odom', 'twist_only'].level == 'info'


def test_a_position_that_never_changes_beside_a_live_orientation_gives_way_too():
    drive = Drive(20)
    run = run_of(changed(one, values=(0.0, 0.0, 0.0, *one.reading.values[3:])) for one in drive.odometry())
    assert drive.worst_error(run.live) < 0.4
    assert 'twist is integrated' in run.notices()


@pytest.mark.parametrize(('rate', 'stddev'), [(50, 0.02), (10, 0.1)])
def test_a_standing_robot_with_a_noisy_and_biased_twist_stays_where_it_is(rate, stddev):
    drive = Drive(100, lambda _: (0.01, 0, 0, 0, 0, 0.02))
    run = run_of(drive.twists(drive.times(rate), [stddev] * 6, frames=ODOM_FRAMES))
    assert not run.live.poses[:, :6].any()
    assert 'integrated' not in run.notices()


@pytest.mark.parametrize(('every', 'quantum', 'speed'), [(20, 0, 1), (40, 0, 0.5), (1, 0.1, 0.05), (1, 0.5, 0.2)])
def test_a_slow_or_coarse_pose_has_the_last_word_over_a_twist_that_is_a_tenth_too_fast(every, quantum, speed):
    drive = Drive(40, lambda seconds: (speed * (seconds < 30), 0, 0, 0, 0, 0))
    events = drive.twists(drive.times(20), frames=ODOM_FRAMES)
    for k, one in enumerate(events):
        x = drive.truth(events[k - k % every].arrival).translation[0]
        x = round(x / quantum) * quantum if quantum else x
        events[k] = changed(one, values=(x, *NO_POSE[1:]), twist=1.1 * one.reading.twist)
    run = run_of(events)
    assert run.live.poses[-1, 0] == pytest.approx(30 * speed, abs=0.1 + quantum / 2)
    assert 'integrated' not in run.notices()
    assert not run.counts('odom')['mended']


@pytest.mark.parametrize('seconds', [0.5, 2, 10])
@pytest.mark.parametrize('afterwards', ['catches up', 'carries on', 'restarts', 'was blank'])
def test_a_pose_that_freezes_and_comes_alive_makes_no_jump_and_counts_nothing_twice(seconds, afterwards):
    drive = Drive(seconds + 10)
    events, start, end = drive.odometry(20), 100, 100 + int(20 * seconds)
    frozen, resumed = (SE3.from_quat_xyzw(events[k].reading.values) for k in (start, end - 1))
    shift = {'carries on': frozen @ resumed.inverse(), 'restarts': resumed.inverse()}.get(afterwards, SE3.identity())
    held = (0.0,) * 7 if afterwards == 'was blank' else events[start].reading.values
    events[start + 1 : end] = [changed(one, values=held) for one in events[start + 1 : end]]
    events[end:] = [
        changed(one, values=tuple((shift @ SE3.from_quat_xyzw(one.reading.values)).as_quat_xyzw()))
        for one in events[end:]
    ]
    run = run_of(events)
    assert drive.worst_error(run.live) < 0.3
    assert longest_step(run.live) < 0.25
    assert ('integrated' in run.notices()) == (seconds == 10 or afterwards == 'was blank')


def test_a_twist_that_has_stalled_together_with_its_pose_is_not_followed():
    events = Drive(10).odometry()
    events[50:] = [
        changed(one, values=events[50].reading.values, twist=events[50].reading.twist) for one in events[50:]
    ]
    poses = run_of(events).live.poses
    np.testing.assert_allclose(poses[-1], poses[50], atol=1e-9)
