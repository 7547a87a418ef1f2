"""What IMU drivers really send. Each fault is mended or named, and leaves the pose no worse than without the IMU."""

from functools import cache

import numpy as np
import pytest
from imu_drives import OPTICAL, G, ImuDrive, fused, imu_config

from drives import from_rest
from se3_manifold import SO3
from support import nees

QUATERNION, RATES, FORCE = slice(0, 4), slice(4, 7), slice(7, 10)
ORIENTATION_MARK, RATES_MARK, FORCE_MARK = 10, 13, 16
UPSIDE_DOWN = (0, 0, 0, 0, 0, np.pi)


def scaled(columns, factor):
    def spoil(rows, _):
        rows[:, columns] *= factor

    return spoil


def replaced(*pairs, start=0.0):
    """Each pair is some columns and their value. With None, they keep the one that they have at `start`."""

    def spoil(rows, times):
        for columns, value in pairs:
            rows[times > start, columns] = rows[times > start][0, columns] if value is None else value

    return spoil


def added(column, value, start=0.0, end=np.inf):
    def spoil(rows, times):
        rows[(start < times) & (times < end), column] += value

    return spoil


def with_nan(rows, _):
    rows[::37, 4], rows[5::41, 8], rows[7::43, 1] = np.nan, np.inf, np.nan


def north_east_down(rows, _):
    swap = SO3.from_quat_xyzw([0.5**0.5, 0.5**0.5, 0, 0])
    rows[:, QUATERNION] = (swap @ SO3.from_quat_xyzw(rows[:, QUATERNION])).as_quat_xyzw()


def drive_on(slope):
    return ImuDrive(30, from_rest(5), start=(0, 0, 0, 0, slope, 0), seed=1)


def run_with(slope=0.0, heading=False, **options):
    drive = drive_on(slope)
    run = fused(imu_config(planar=False, imu={'heading': heading}), drive.wheels(), drive.imu(**options))
    return drive, run, ' '.join(notice.text for notice in run.front.notices.by_key.values() if notice.subject == 'imu')


@cache
def error_without_imu():
    drive = drive_on(0.0)
    return drive.worst_error(fused(imu_config(planar=False, imu=None), drive.wheels()).live)


@pytest.mark.parametrize(
    ('words', 'options'),
    [
        ('acceleration is in g', {'spoil': scaled(FORCE, 1 / G)}),
        ('in degrees a second, and are converted', {'spoil': scaled(RATES, 180 / np.pi)}),
        ('identity or zero', {'spoil': replaced((QUATERNION, (0, 0, 0, 1)), (ORIENTATION_MARK, 0))}),
        ('identity or zero', {'spoil': replaced((ORIENTATION_MARK, 0))}),
        ('', {'spoil': replaced((QUATERNION, (0.5, 0.5, 0.5, 0.5)))}),  # It is marked with -1.
        ('gravity removed', {'spoil': replaced((FORCE, 0)), 'yaw_offset': 0.0}),
        ('NaN', {'spoil': with_nan, 'yaw_offset': 0.0}),
        ('north-east-down', {'spoil': north_east_down, 'yaw_offset': 0.0}),
        ('stays the same', {'spoil': replaced((QUATERNION, None), start=10), 'yaw_offset': 0.0}),
        ('', {'spoil': added(6, 30, 20, 20.03)}),
    ],
)
def test_what_is_sound_of_a_faulty_imu_is_still_used(words, options):
    drive, run, told = run_with(slope=0.15, **options)
    assert words in told
    assert np.abs(drive.errors(run.live.after(2))[:, 3:5]).max() < 0.05
    assert abs(drive.errors(run.smoothed())[-1, 5]) < 0.1 < error_without_imu()
    assert nees(run.live.after(2), drive).mean() < 2


@pytest.mark.parametrize(
    ('words', 'options'),
    [
        ('gravity upside down', {'mount': UPSIDE_DOWN}),
        ('gravity upside down', {'mount': UPSIDE_DOWN, 'yaw_offset': 0.0, 'heading': True}),
        ('gravity sideways', {'mount': OPTICAL}),
        ('misses turns', {'mount': OPTICAL, 'spoil': replaced((FORCE_MARK, -1))}),
        ('turns against the odometry', {'spoil': scaled(6, -1)}),
        ('all zero', {'spoil': replaced((RATES, 0))}),
        ('marked as absent', {'spoil': replaced((RATES, 5.0), (RATES_MARK, -1))}),
        ('frozen', {'spoil': replaced((RATES, None), start=20)}),
        ('offset is more than', {'offset': 0.2}),
        ('gives no gravity', {'spoil': added(9, -G)}),
        ('neither 9.8', {'spoil': scaled(FORCE, 1000 / G)}),
        ('gives no heading', {'heading': True}),
    ],
)
def test_a_fault_is_named_and_does_no_harm(words, options):
    drive, run, told = run_with(**options)
    assert words in told
    assert drive.worst_error(run.live) < 1.05 * error_without_imu()
    assert np.abs(drive.errors(run.live.after(12))[:, 3:5]).max() < 0.05
    assert nees(run.live.after(2), drive).mean() < 3


def test_a_gyro_that_fails_on_the_way_raises_a_doubt_and_is_then_taken_back():
    drive, causes = drive_on(0.0), []
    run = fused(imu_config())
    run.front.monitor.level.on_change = lambda _: causes.append(run.front.health.cause)
    events = sorted(drive.wheels() + drive.imu(added(6, 0.4, start=15)), key=lambda one: one.arrival)
    run.feed(events)
    assert any('it turns while the odometry does not' in cause for cause in causes)
    assert 'does not turn as the odometry does' in run.notices()
    assert abs(drive.errors(run.live)[-1, 5]) < 0.3


@pytest.mark.parametrize(
    ('words', 'options'),
    [
        ('probably mirrored', {'yaw_offset': 0.0, 'spoil': scaled(2, -1)}),
        ('probably disturbed', {'yaw_offset': lambda times: 0.7 * ((times > 22) & (times < 35))}),
        ('probably disturbed', {'yaw_offset': lambda times: 0.7 * (times > 22)}),
    ],
)
def test_a_wrong_compass_is_named_and_does_not_turn_the_robot(words, options):
    drive = ImuDrive(60, from_rest(5), start=(0, 0, 0, 1, 0, 0))
    run = fused(imu_config(gnss=True, imu={'heading': True}), drive.wheels(), drive.imu(**options), drive.rtk(until=20))
    assert words in run.notices()
    assert np.abs(drive.errors(run.live.after(10))[:, 5]).max() < 0.15
    assert nees(run.live.after(10), drive).mean() < 2
