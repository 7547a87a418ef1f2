"""A sound IMU: its gyro, gravity and compass, and its samples' timing. All is checked against the truth."""

import numpy as np
import pytest
from imu_drives import AT_BASE, OPTICAL, ImuDrive, fused, imu_config, imu_events, parked

from drives import from_rest, weaving
from se3_manifold import SE3
from se3_manifold.errors import InputError
from se3_manifold.fusion.readings import SECOND
from support import Run, at, changed, configure, merged, nees, static

HEADING = {'heading': True}


def stddevs(run):
    return np.sqrt(run.live.covariances.diagonal(axis1=1, axis2=2))


def warnings(run):
    return [notice.text for notice in run.front.notices.by_key.values() if notice.level != 'info']


@pytest.mark.parametrize(('planar', 'claims', 'seed'), [(True, False, 0), (True, True, 1), (False, False, 2)])
def test_a_gyro_with_an_offset_carries_the_robot_through_an_outage(planar, claims, seed):
    drive = ImuDrive(90, start=(0, 0, 0, 1, 0, 0), seed=seed)
    streams = drive.wheels(claims=claims), drive.imu(claims=claims, mount=OPTICAL), drive.rtk(until=60)
    run = fused(imu_config(planar, gnss=True), *streams, mount=OPTICAL)
    error = drive.errors(run.live)[-1, :2]
    assert np.linalg.norm(error) < 0.6
    assert error @ np.linalg.solve(run.live.covariances[-1, :2, :2], error) < 9.2
    assert stddevs(run)[-1, :2].max() < 0.6
    assert not warnings(run)


def test_the_gyro_holds_the_heading_of_skidding_wheels_without_an_alarm():
    drive = ImuDrive(40, from_rest(10, lambda seconds: (0.5, 0, 0, 0, 0, 0.8 * np.sin(0.5 * seconds))))
    run, levels = fused(imu_config()), set()
    for one in merged(drive.wheels(turn_scale=1.6), drive.imu()):
        levels.add(run.feed([one]).front.health.level)
    assert np.abs(drive.errors(run.live)[:, 5]).max() < 0.25  # The wheels alone are two radians off.
    assert levels == {'ok'}


def test_an_odometry_that_measures_no_turns_is_turned_by_the_gyro():
    drive = ImuDrive(40, from_rest(1, lambda seconds: (1, 0, 0, 0, 0, 0.3 + 0.3 * np.sin(0.4 * seconds))))
    speed = {'role': 'odometry', 'message': 'geometry_msgs/TwistWithCovarianceStamped', 'use': 'x y'}
    config = configure({'odom': speed, 'imu': {'role': 'imu'}}, two_d_mode=True)
    assert drive.worst_error(fused(config, drive.twists(drive.times(20)), drive.imu(offset=0.0)).live) < 0.5


def test_a_doppler_log_on_a_lever_arm_does_not_take_its_swing_for_the_robot_s_motion():
    drive, mount = ImuDrive(40, from_rest(1, lambda _: (1, 0, 0, 0, 0, 0.1))), (1.5, -0.3, 0, 0.8, 0, 0)
    log = drive.twists(drive.times(20), [0.01] * 6, mount, 'odom', ('dvl', ''), [1e-4] * 3 + [-1] * 3)
    speed = {'role': 'odometry', 'message': 'geometry_msgs/TwistWithCovarianceStamped'}
    config = configure({'odom': speed, 'imu': {'role': 'imu'}}, two_d_mode=True)
    mounts = [static('base_link', 'dvl', mount), static('base_link', 'imu_link', AT_BASE)]
    assert drive.worst_error(Run(config, merged(log, drive.imu(offset=0.0)), mounts).live) < 0.5


def test_on_a_steady_circle_the_offset_is_not_taken_for_a_turn_scale():
    drive = ImuDrive(60, lambda _: (1, 0, 0, 0, 0, 0.2))
    run = fused(imu_config(), drive.wheels(), drive.imu(rate=20))
    assert np.abs(drive.errors(run.live)[:, 5]).max() < 0.7  # Three times the wheels' standard deviation.
    assert stddevs(run)[-1, 5] < 0.3


def test_a_robot_that_is_lifted_and_turned_follows_its_gyro():
    def lifted(seconds):
        return (0, 0, 0, 0, 0, 0.5 * (17 < seconds < 20)) if 15 < seconds < 22 else weaving(seconds)

    drive = ImuDrive(35, from_rest(0, lifted))
    wheels = ImuDrive(35, from_rest(0, lambda seconds: parked(0) if 15 < seconds < 22 else weaving(seconds))).wheels()
    assert abs(drive.errors(fused(imu_config(), wheels, drive.imu()).live)[-1, 5]) < 0.15


@pytest.mark.parametrize('yaw_offset', [None, 0.0], ids=['accelerometer', 'orientation'])
@pytest.mark.parametrize('gnss', [False, True])
def test_gravity_holds_the_tilt_of_a_robot_that_starts_on_a_slope_and_corners_hard(yaw_offset, gnss):
    drive = ImuDrive(30, from_rest(3, lambda _: (4, 0, 0, 0, 0, 0.5)), start=(0, 0, 0, 0, 0.2, 0))  # 0.2 g sideways.
    mount = (0.5, 0.2, 0.3, 1.0, 0.0, np.pi)
    streams = drive.wheels(0.003), drive.imu(yaw_offset=yaw_offset, mount=mount), drive.rtk() if gnss else []
    run = fused(imu_config(planar=False, gnss=gnss), *streams, mount=mount)
    live = run.live.after(6)
    errors = drive.errors(live)[:, 3:5]
    assert np.abs(errors).max() < 0.05
    assert np.mean(errors**2 / live.covariances[:, [3, 4], [3, 4]]) < 2
    assert stddevs(run)[-1, 3:5].max() < 0.05
    assert not warnings(run)


@pytest.mark.parametrize('planar', [True, False])
def test_a_parked_robot_has_its_compass_heading_with_room_for_an_offset(planar):
    drive = ImuDrive(20, parked, start=(0, 0, 0, 2.5, 0, 0))
    run = fused(imu_config(planar, True, HEADING), drive.wheels(), drive.imu(yaw_offset=0.0), drive.rtk(stddev=1.0))
    assert np.abs(drive.errors(run.live.after(2))[:, 5]).max() < np.radians(1)
    assert 0.9 < stddevs(run)[-1, 5] < 1.1


@pytest.mark.parametrize(('planar', 'offset'), [(True, 1.97), (False, -3.1)])
def test_motion_reveals_a_compass_offset_of_any_size_and_the_compass_then_bounds_the_drift(planar, offset):
    def without_rates(rows, _):
        rows[:, 13] = -1

    drive = ImuDrive(120, from_rest(4), start=(0, 0, 0, 2, 0, 0))
    streams = drive.wheels(claims=True), drive.imu(without_rates, rate=20, yaw_offset=offset), drive.rtk(until=40)
    run = fused(imu_config(planar, True, HEADING), *streams)
    assert nees(run.live.after(2), drive).mean() < 2
    assert stddevs(run)[-1, 5] < 0.14  # The wheels alone drift by 0.28.
    assert np.abs(drive.errors(run.live.after(10))[:, 5]).max() < 0.3
    assert 'degrees from the true heading' in run.notices()


def test_without_fixes_the_map_faces_east():
    drive = ImuDrive(30, from_rest(3), start=(0, 0, 0, -2, 0, 0))
    run = fused(imu_config(imu=HEADING), drive.wheels(), drive.imu(yaw_offset=0.0))
    assert drive.worst_error(run.live) < 1.0
    assert nees(run.live.after(2), drive).mean() < 2
    assert run.front.health.level == 'ok'


def test_400_hz_add_no_more_to_the_graph_and_the_track_than_50_hz():
    drive, sizes = ImuDrive(10), []
    times, rows = drive.samples(rate=50)
    for fine in (times, np.arange(times[0], times[-1], 1 / 400)):
        samples = imu_events(fine, np.column_stack([np.interp(fine, times, column) for column in rows.T]))
        run = fused(imu_config(planar=False), drive.wheels(), samples)
        assert run.counts('imu')['used'] == len(fine)
        sizes.append((len(run.graph.edges), len(run.queries._trajectory.gyros[0].recent)))
    assert np.all(np.divide(*sizes[::-1]) < 1.3)


def test_an_imu_is_no_odometry():
    with pytest.raises(InputError, match='none has the role odometry'):
        configure({'imu': {'role': 'imu'}})
    with pytest.raises(InputError, match='heading: it is for the role imu'):
        configure({'odom': {'role': 'odometry', 'heading': True}})
    drive = ImuDrive(10)
    run = fused(imu_config(), [one for one in drive.wheels() if one.arrival < at(5)], drive.imu())
    assert run.live.stamps[-1] < at(5)
    assert 'no odometry' in run.front.health.cause


@pytest.mark.parametrize('trouble', ['late', 'gappy', 'silent', 'slow', 'stray stamp', 'late mount', 'time_offset'])
def test_an_imu_helps_as_far_as_its_samples_come(trouble):
    drive = ImuDrive(40, from_rest(10))
    samples = drive.imu(delay=0.8 * (trouble == 'late'), rate=5 if trouble == 'slow' else 50)
    if trouble == 'gappy':
        samples = [one for k, one in enumerate(samples) if k % 7 > 1 and not at(20) < one.arrival < at(21)]
    elif trouble == 'silent':
        samples = [one for one in samples if one.arrival < at(38)]
    elif trouble == 'stray stamp':
        samples[600] = changed(samples[600], stamp=at(4000))
    elif trouble == 'time_offset':
        samples = [changed(one, stamp=one.reading.stamp - 500 * SECOND) for one in samples]
    config = imu_config(imu={'time_offset': 500.0 * (trouble == 'time_offset')})
    events, mount = list(merged(drive.wheels(0.06), samples)), [static('base_link', 'imu_link', (0,) * 6)]
    run = Run(config, events[:100], [] if trouble == 'late mount' else mount)
    run.engine.add_transforms(mount)
    run.feed(events[100:])
    assert np.abs(drive.errors(run.smoothed())[:, 5]).max() < 0.2  # The wheels alone drift by 0.35.
    assert nees(run.live.after(20), drive).mean() < 3
    assert run.counts('imu')['used'] >= len(samples) - 1


def test_the_gyro_spans_a_long_gap_in_the_odometry():
    drive = ImuDrive(70, from_rest(5))
    run = fused(
        imu_config(), [one for one in drive.wheels(0.06) if not at(20) < one.arrival < at(60)], drive.imu(rate=20)
    )
    assert abs(drive.errors(run.live)[-1, 5]) < 0.15
    assert not warnings(run)


def test_two_antennas_give_a_heading_and_leave_the_tilt_to_the_accelerometer():
    def yaw_alone(rows, _):
        rows[:, :2] = 0.0

    drive = ImuDrive(20, from_rest(5), start=(0, 0, 0, 1, 0.2, 0))
    run = fused(imu_config(planar=False, imu=HEADING), drive.wheels(), drive.imu(yaw_alone, yaw_offset=0.0))
    assert np.abs(drive.errors(run.live)[-1, 3:]).max() < 0.05
    assert not warnings(run)


@pytest.mark.parametrize('seconds', [-1000, 1000])
def test_stamps_on_another_clock_are_named_and_not_used(seconds):
    drive = ImuDrive(10)
    wheels, samples = drive.wheels(), [changed(one, stamp=one.reading.stamp + seconds * SECOND) for one in drive.imu()]
    run = fused(imu_config(), wheels, samples)
    assert f'{seconds:+d} s from those of odom' in run.notices()
    assert run.counts('imu')['used'] == 0
    assert np.allclose(run.live.poses, fused(imu_config(imu=None), wheels).live.poses, atol=1e-6)


@pytest.mark.parametrize('seconds', [-3600, 3600])
def test_the_imu_follows_a_clock_that_is_set(seconds):
    drive = ImuDrive(40, from_rest(10))
    jump = seconds * SECOND
    events = [
        one
        if one.arrival < at(20)
        else changed(one, stamp=one.reading.stamp + jump)._replace(arrival=one.arrival + jump)
        for one in merged(drive.wheels(0.06), drive.imu())
    ]
    run = Run(imu_config(on_time_jump='continue'), events, [static('base_link', 'imu_link', (0,) * 6)])
    error = SE3.from_quat_xyzw(run.estimates[-1].pose).minus(drive.truth(at(40)))
    assert abs(error[5]) < 0.15
    assert run.counts('imu')['used'] > 0.99 * run.counts('imu')['received']
    assert all(text.startswith('time:') for text in warnings(run))


def test_a_disabled_imu_is_only_counted_and_helps_again_when_enabled():
    drive = ImuDrive(40, from_rest(10))
    events, run = list(merged(drive.wheels(0.06), drive.imu())), fused(imu_config())
    for start, end, enabled in ((0, 20, True), (20, 21, False), (21, 41, True)):
        run.front.set_enabled('imu', enabled)
        run.feed(one for one in events if at(start) <= one.arrival < at(end))
    assert run.counts('imu')['dropped'] == {'disabled': 50}
    assert abs(drive.errors(run.live)[-1, 5]) < 0.2


@pytest.mark.parametrize(('before', 'after'), [(HEADING, HEADING), (None, HEADING), (HEADING, None)])
@pytest.mark.parametrize('gnss', [False, True])
def test_a_restart_keeps_the_map_also_when_an_imu_is_added_or_removed(tmp_path, before, after, gnss):
    yaw = 1.0 * (gnss or before is not None)  # A map that has started without a compass does not turn for one.
    drive = ImuDrive(30, from_rest(5), start=(0, 0, 0, yaw, 0.1 * (before is not None), 0))
    samples, fixes = drive.imu(yaw_offset=2.0 * (gnss or before is None)), drive.rtk(until=20) if gnss else []
    events = list(merged(drive.wheels(), samples, fixes))
    for imu, start, end in ((before, 0, 15), (after, 15.3, 31)):
        part = [one for one in events if at(start) <= one.arrival < at(end) and (imu or one.source != 'imu')]
        run = fused(imu_config(False, gnss, imu), part, path=str(tmp_path / 'map.db')).save()
        run.store.close()
    assert nees(run.live, drive).mean() < 3
    assert drive.worst_error(run.live) < 3
    assert not warnings(run)


def test_thinning_keeps_the_tilt_and_the_heading():
    drive = ImuDrive(60, from_rest(5), start=(0, 0, 0, 1, 0.1, 0))
    streams = drive.wheels(), drive.imu(yaw_offset=2.0), drive.rtk(until=40)
    run = fused(imu_config(False, True, HEADING, max_poses=30), *streams)
    assert len(run.graph.knots) <= 30
    assert np.abs(drive.errors(run.live.after(10))[:, 3:]).max() < 0.15
    assert nees(run.live.after(10), drive).mean() < 2
