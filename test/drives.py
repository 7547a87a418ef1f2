"""A robot that drives by a given velocity, and what its sensors say. The truth is integrated in fine steps."""

import numpy as np

from se3_manifold import SE3
from se3_manifold.fusion.readings import NO_COVARIANCE, SECOND, Reading
from se3_manifold.io.bags import Bag
from se3_manifold.io.messages import readings_for
from se3_manifold.workbench.simulation import START, Event
from support import Run, at, configure, diagonal, shared

NO_POSE = (0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 1.0)
WHEELS = (0.03, 0.01, 0.0, 0.0, 0.0, 0.01)  # The standard deviations of a twist.
_STEP = 0.01  # Seconds.


def weaving(seconds):
    return 1 + 0.2 * np.sin(seconds), 0, 0, 0, 0, 0.3 * np.sin(0.4 * seconds)


def from_rest(until, then=weaving):
    return lambda seconds: np.multiply(then(seconds - until), np.clip(seconds - until, 0, 1))


def chained(start, steps):
    """`start`, and then each product with one more of the steps, by doubling."""
    poses, span = np.vstack([start.as_quat_xyzw(), steps.as_quat_xyzw()]), 1
    while span < len(poses):
        poses[span:] = (SE3.from_quat_xyzw(poses[:-span]) @ SE3.from_quat_xyzw(poses[span:])).as_quat_xyzw()
        span *= 2
    return SE3.from_quat_xyzw(poses)


class Drive:
    def __init__(self, seconds, velocity=weaving, start=(0, 0, 0, 0, 0, 0), seed=0):
        self.seconds, self.random = seconds, np.random.default_rng(seed)
        self._velocities = np.array([velocity(one) for one in np.arange(0, seconds + 0.1, _STEP) + _STEP / 2], float)
        self._poses = chained(SE3.from_ypr(start), SE3.exp(_STEP * self._velocities))

    def truth(self, stamps):
        return self._poses[np.round((np.asarray(stamps) - START) / SECOND / _STEP).astype(int)]

    def times(self, rate, start=0.0):
        return np.round(np.arange(start, self.seconds + 1e-6, 1 / rate), 2)

    def twists(self, times, stddev=WHEELS, mount=(0, 0, 0, 0, 0, 0), source='odom', frames=('', ''), variances=None):
        """Messages with no pose. The twist is that of a sensor on this mount."""
        velocities = self._velocities[np.round(times / _STEP).astype(int)] @ SE3.from_ypr(mount).inverse().adjoint().T
        velocities = velocities + stddev * self.random.standard_normal(velocities.shape)
        claim = diagonal(np.square(stddev) if variances is None else variances)
        return [
            Event(at(one), source, Reading(at(one), *frames, NO_POSE, NO_COVARIANCE, claim, velocity))
            for one, velocity in zip(times, velocities, strict=True)
        ]

    def odometry(self, rate=10, stddev=WHEELS, source='odom', variances=None, flat=False):
        """Messages with a pose that starts at zero, and a twist. `flat` wheels know nothing of slopes."""
        times = self.times(rate)
        truth = self.truth([at(one) for one in times])
        steps = (truth[:-1].inverse() @ truth[1:]).log() * ([1, 1, 0, 0, 0, 1] if flat else 1)
        steps += (
            np.divide(stddev, rate)
            * self.random.standard_normal(steps.shape)
            * (np.abs(steps).max(axis=1) > 1e-9)[:, None]
        )
        poses = chained(SE3.identity(), SE3.exp(steps)).as_quat_xyzw().tolist()
        claim = diagonal(np.square(stddev) if variances is None else variances)
        return [
            Event(at(one), source, Reading(at(one), source, 'base_link', tuple(pose), NO_COVARIANCE, claim, velocity))
            for one, pose, velocity in zip(times, poses, rate * np.vstack([steps[:1], steps]), strict=True)
        ]

    def positions(self, rate, stddev, arm=(0, 0, 0), correlation_time=0.0):
        """The times, and where a point on the robot is measured to be."""
        times = self.times(rate, 0.2)
        errors = self.random.standard_normal((len(times), 3))
        kept = np.exp(-1 / rate / correlation_time) if correlation_time else 0.0
        for k in range(1, len(errors)):
            errors[k] = kept * errors[k - 1] + np.sqrt(1 - kept**2) * errors[k]
        points = (self.truth([at(one) for one in times]) @ SE3.from_ypr([*arm, 0, 0, 0])).translation
        return times, points + np.multiply(stddev, errors)

    def gnss(self, rate, stddev, arm=(0, 0, 0), correlation_time=0.0):
        """For the datum at latitude 0 and longitude 10, from the frame `antenna`."""
        claim = diagonal([*np.broadcast_to(np.square(stddev), 3), 0, 0, 0])
        events = []
        for one, (east, north, up) in zip(*self.positions(rate, stddev, arm, correlation_time), strict=True):
            values = (north / 110574.2758, 10 + east / 111319.4908, up, 0)
            events.append(Event(at(one + 0.01), 'gps', Reading(at(one), 'antenna', '', values, claim, NO_COVARIANCE)))
        return events

    def errors(self, track):
        """Along and about the map's axes, as in a ROS covariance."""
        truth, ours = self.truth(track.stamps), SE3.from_quat_xyzw(track.poses)
        return np.hstack([truth.translation - ours.translation, (truth.rotation @ ours.rotation.inverse()).log()])

    def worst_error(self, track):
        return np.linalg.norm(self.errors(track)[:, :3], axis=1).max()

    def seconds_misled(self, track):
        """The longest time for which the position is over 5 standard deviations and 0.25 m off."""
        errors, covariances = self.errors(track)[:, :3], track.covariances[:, :3, :3] + 1e-12 * np.eye(3)
        squares = np.sum(errors * np.linalg.solve(covariances, errors[..., None])[..., 0], axis=1)
        is_sound = (squares <= 25) | (np.linalg.norm(errors, axis=1) <= 0.25)
        return np.diff([track.stamps[0], *track.stamps[is_sound], track.stamps[-1]]).max() / SECOND


class Recorded(Drive):
    """One of the shared bags of faults. Its sources are named after their topics."""

    def __init__(self, name):
        self._folder = shared(f'data/faults/{name}')
        self._rows = np.loadtxt(self._folder / 'truth.tum')

    def truth(self, stamps):
        nearest = np.abs(self._rows[:, 0] - np.asarray(stamps)[:, None] / SECOND).argmin(axis=1)
        return SE3.from_quat_xyzw(self._rows[nearest, 1:])

    def run(self, sources, **parameters):
        config = configure(sources, **parameters)
        with Bag(self._folder / 'bag') as bag:
            events = [
                Event(one.time, one.topic[1:], reading)
                for one in bag.messages({f'/{name}' for name in sources})
                for reading in readings_for(config.sources[one.topic[1:]], config.base_frame, one.decoded())
            ]
        return Run(config, events)
