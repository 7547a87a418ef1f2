"""A drive with an IMU, and the ways in which its driver can be wrong."""

import numpy as np

from drives import Drive, chained
from se3_manifold import SE3, SO3
from se3_manifold.fusion.readings import NO_COVARIANCE, ImuValues, Reading
from se3_manifold.workbench.simulation import Event
from support import Run, at, configure, diagonal, merged, static

G = 9.81
DATUM = {'latitude': 0.0, 'longitude': 10.0}
OPTICAL = (0.1, 0.0, 0.3, -np.pi / 2, 0.0, -np.pi / 2)  # x, y, z, yaw, pitch, roll.
AT_BASE = (0, 0, 0, 0, 0, 0)
_STEP = 0.01  # That of Drive.


def parked(seconds):
    return 0, 0, 0, 0, 0, 0


class ImuDrive(Drive):
    def wheels(self, heading_noise=0.03, rate=20, claims=False, turn_scale=1.0):
        """Planar. They err by 0.02 m, and in heading by so many radians, for each root metre."""
        times = self.times(rate)
        truth = self.truth([at(one) for one in times])
        steps = (truth[:-1].inverse() @ truth[1:]).log() * [1, 1, 0, 0, 0, turn_scale]
        stddevs = np.sqrt(np.abs(steps[:, :1]) + np.abs(steps[:, 5:])) * [0.02, 0.005, 0, 0, 0, heading_noise]
        steps += stddevs * self.random.standard_normal(steps.shape)
        poses = chained(SE3.identity(), SE3.exp(steps)).as_quat_xyzw().tolist()
        variances = np.square(rate * np.vstack([stddevs[:1], stddevs])) + 1e-10
        return [
            Event(
                at(one),
                'odom',
                Reading(at(one), 'odom', 'base_link', tuple(pose), NO_COVARIANCE, diagonal(claims * of)),
            )
            for one, pose, of in zip(times, poses, variances, strict=True)
        ]

    def samples(self, rate=50, offset=0.01, mount=AT_BASE, claims=False, yaw_offset=None, yaw_noise=0.02):
        """Stamps, and rows of ImuValues. There is an orientation only with a `yaw_offset`, which may be a function."""
        times, base_T_imu, noise = self.times(rate)[1:-1], SE3.from_ypr(mount), self.random.standard_normal
        index = np.round(times / _STEP).astype(int)
        before, after = (self._velocities[k] @ base_T_imu.inverse().adjoint().T for k in (index - 1, index))
        linear, angular = np.split((before + after) / 2, 2, axis=1)
        map_R_imu = (self._poses[index] @ base_T_imu).rotation
        force = (after - before)[:, :3] / _STEP + np.cross(angular, linear) + map_R_imu.inverse() @ np.array([0, 0, G])
        rows = np.zeros((len(times), len(ImuValues._fields)))
        rows[:, 4:7] = angular + offset + 0.002 * noise((len(times), 3))
        rows[:, 7:10] = force + 0.03 + 0.05 * noise((len(times), 3))
        rows[:, 13:16] = claims * 0.002**2
        if yaw_offset is None:
            rows[:, 10] = -1
        else:
            errors = noise((len(times), 3)) * [0.005, 0.005, yaw_noise]
            errors[:, 2] += yaw_offset(times) if callable(yaw_offset) else yaw_offset
            turn = SO3.exp(errors * [0, 0, 1]) @ SO3.exp(errors * [1, 1, 0])
            rows[:, :4], rows[:, 10:13] = (
                (turn @ map_R_imu).as_quat_xyzw(),
                claims * np.square([0.005, 0.005, yaw_noise]),
            )
        return times, rows

    def imu(self, spoil=None, delay=0.0, **options):
        """`spoil` changes the rows in place, given the times."""
        times, rows = self.samples(**options)
        if spoil:
            spoil(rows, times)
        return imu_events(times, rows, delay)

    def rtk(self, until=np.inf, rate=2, stddev=0.02):
        return [one for one in self.gnss(rate, stddev) if one.reading.stamp <= at(min(until, self.seconds))]


def imu_events(times, rows, delay=0.0):
    return [
        Event(at(one + delay), 'imu', Reading(at(one), 'imu_link', '', ImuValues(*row), NO_COVARIANCE, NO_COVARIANCE))
        for one, row in zip(times, rows.tolist(), strict=True)
    ]


def imu_config(planar=True, gnss=False, imu=(), **parameters):
    """With `imu=None` there is no IMU."""
    sources = {'odom': {'role': 'odometry'}}
    sources |= {} if imu is None else {'imu': {'role': 'imu', **dict(imu)}}
    sources |= {'gps': {'role': 'gnss', 'frame': 'base_link'}} if gnss else {}
    return configure(sources, two_d_mode=planar, **({'datum': DATUM} if gnss else {}), **parameters)


def fused(config, *streams, mount=AT_BASE, path=''):
    return Run(config, merged(*streams), [static('base_link', 'imu_link', mount)], path)
