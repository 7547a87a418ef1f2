"""Small bags of a robot that wanders on a floor, with whatever sensors, names and faults a test asks for."""

import numpy as np
import yaml

from se3_manifold import SE3
from se3_manifold.fusion.config import DatumConfig
from se3_manifold.fusion.geodesy import east_north_up
from se3_manifold.fusion.readings import Reading
from se3_manifold.fusion.roles import NAV_SAT_FIX_MSG, ODOMETRY_MSG, POSE_WITH_COVARIANCE_MSG, TF_MSG, TWIST_MSG
from se3_manifold.io.bag_writer import write_bag
from support import Track, at, diagonal, static

HERE = SE3.identity()
OPTICAL = (0.2, 0, 0.3, -np.pi / 2, 0, -np.pi / 2)
FLIPPED = (0, 0, 0, 0, 0, np.pi)
NORTH_EAST_DOWN = (0, 0, 0, np.pi / 2, 0, np.pi)
DATUM = DatumConfig(-33.9, 18.4, 40.0)
PLANAR = np.array([1, 1, 0, 0, 0, 1])


def pose(*values):
    """The start of (x, y, z, yaw, pitch, roll)."""
    return SE3.from_ypr([*values, *[0] * (6 - len(values))])


def words(text):
    return ' '.join(text.replace('#', ' ').split())


def parameters_of(text):
    return yaml.safe_load(text)['/**']['ros__parameters']


def roles_of(text):
    return {source['topic']: source['role'] for source in parameters_of(text)['sources'].values()}


class Drive:
    def __init__(self, seed=0, seconds=30, start=(4, -3, 0, 0.7)):
        self.random, self.seconds, self.kinds, self.records = np.random.default_rng(seed), seconds, {}, []
        self._times = np.arange(-2, seconds + 2, 0.01)
        waves = np.sin(self._times[:, None] * self.random.uniform(0.15, 0.8, 4) + self.random.uniform(0, 6, 4))
        speed, turn = 1 + waves[:, :2] @ [0.3, 0.2], waves[:, 2:] @ [0.3, 0.2]
        yaw = 0.01 * np.cumsum(turn)
        place = 0.01 * np.cumsum(speed * np.exp(1j * yaw))
        self._values = np.column_stack([place.real, place.imag, yaw])
        self._origin = HERE
        self._origin = pose(*start) @ self.truth(np.zeros(1))[0].inverse()

    def truth(self, times):
        x, y, yaw = (np.interp(times, self._times, one) for one in self._values.T)
        return self._origin @ SE3.from_ypr(np.column_stack([x, y, 0 * x, yaw, 0 * x, 0 * x]))

    def times(self, rate):
        return np.arange(self.random.uniform(0, 0.01), self.seconds, 1 / rate)

    def add(self, topic, kind, times, rows, frame_id, child='', variances=0, twists=None, twist_variances=0, **clock):
        """`ahead` is how far its clock is off. With `copied`, the recorder logs each message at its stamp."""
        ahead, rows = clock.get('ahead', 0), rows.as_quat_xyzw() if isinstance(rows, SE3) else rows
        self.kinds[topic] = kind
        for k, time in enumerate(times):
            covariances = diagonal(variances), diagonal(twist_variances)
            twist = None if twists is None else twists[k]
            reading = Reading(at(time) + round(ahead * 1e9), frame_id, child, tuple(rows[k]), *covariances, twist)
            self.records.append((reading.stamp if clock.get('copied') else at(time + 0.02), topic, reading))
        return self

    def static(self, parent, child, values, topic='tf_static'):
        self.kinds[topic] = TF_MSG
        self.records.append((at(-1), topic, static(parent, child, pose(*values).as_ypr())))
        return self

    def dead_reckoning(self, rate=10, drift=0.01):
        times = self.times(rate)
        truth = self.truth(times)
        stddev = drift * np.array([1, 1, 0, 0, 0, 0.3]) / np.sqrt(rate)
        steps = (truth[:-1].inverse() @ truth[1:]).plus(stddev * self.random.standard_normal((len(times) - 1, 6)))
        poses = [HERE]
        for k in range(len(steps)):
            poses.append(poses[-1] @ steps[k])
        return times, SE3.stack(poses), np.vstack([np.zeros(6), steps.log() * rate]), (stddev * rate) ** 2

    def wheels(self, topic='odom', frame_id='odom', child='base_link', tf='', mount=(0,), world=(0,), claim=1, **more):
        times, poses, twists, variances = self.dead_reckoning()
        poses, twists = pose(*world).inverse() @ poses @ pose(*mount), twists @ pose(*mount).inverse().adjoint().T
        if tf:
            self.add(tf, TF_MSG, times, poses, frame_id, child)
        if topic:
            self.add(topic, ODOMETRY_MSG, times, poses, frame_id, child, 0, twists, claim * variances, **more)
        return self

    def drifting(self, topic, kind, frame_id, child='', origin=(0,), drift=0.02, **more):
        times, poses, _, _ = self.dead_reckoning(drift=drift)
        return self.add(topic, kind, times, pose(*origin) @ poses, frame_id, child, **more)

    def fixes(self, topic, frame_id='map', kind=POSE_WITH_COVARIANCE_MSG, rate=5, stddev=0.05, mount=(0,), **more):
        times, stddevs = self.times(rate), stddev * np.array([1, 1, 0, 0, 0, 0.3])
        poses = self.truth(times).plus(stddevs * self.random.standard_normal((len(times), 6))) @ pose(*mount)
        return self.add(topic, kind, times, poses, frame_id, **{'variances': stddevs**2, **more})

    def gnss(self, topic='fix', frame_id='base_link', rate=5, stddev=0.03, lever=(0, 0, 0), frozen=(0, 0), **more):
        times = self.times(rate)
        points = self.truth(times) @ np.array(lever, float) + stddev * self.random.standard_normal((len(times), 3))
        is_frozen = (frozen[0] < times) & (times < frozen[1])
        points[is_frozen] = points[is_frozen.argmax()]
        origin = np.array([DATUM.latitude, DATUM.longitude, DATUM.altitude])
        slopes = np.column_stack([east_north_up(DATUM, *(origin + step)) for step in 1e-4 * np.eye(3)]) / 1e-4
        rows = np.column_stack([origin + np.linalg.solve(slopes, points.T).T, 0 * times])
        return self.add(topic, NAV_SAT_FIX_MSG, times, rows, frame_id, variances=[stddev**2] * 3 + [0] * 3, **more)

    def twist(self, topic, frame_id='base_link', kind=TWIST_MSG, noise=0.02, axes=PLANAR, early=0, hold=0, **more):
        times = self.times(10)
        when = (times // hold + 0.5) * hold if hold else times + early
        twists = self.truth(when + 0.05).minus(self.truth(when - 0.05)) / 0.1
        twists = axes * (twists + noise * self.random.standard_normal(twists.shape))
        return self.add(topic, kind, times, SE3.identity((len(times),)), frame_id, twists=twists, **more)

    def sightings(self, topic, frame_id, child='', kind=TF_MSG, place=(15, 5, 1), mount=OPTICAL, **more):
        times = self.times(5)
        poses = (self.truth(times) @ pose(*mount)).inverse() @ pose(*place)
        noise = np.repeat([0.01, 0.003], 3) * self.random.standard_normal((len(times), 6))
        return self.add(topic, kind, times, poses.plus(noise), frame_id, child, **more)

    def joint(self, parent, child, values_at, topic='tf'):
        """`values_at` gives x, y, z and yaw for an array of times."""
        times = self.times(10)
        values = np.column_stack([*np.broadcast_arrays(*values_at(times), times)[:4], 0 * times, 0 * times])
        return self.add(topic, TF_MSG, times, SE3.from_ypr(values), parent, child)

    def write(self, folder):
        write_bag(folder / 'bag', self.kinds, sorted(self.records, key=lambda record: record[0]))
        return folder / 'bag'

    def error(self, folder, after=5, align=False):
        """The largest of a replay's live errors, in metres. With `align`, the map may be shifted, as GNSS's is."""
        track = Track.read(folder / 'live.csv').after(after)
        errors = track.poses[:, :2] - self.truth((track.stamps - at(0)) / 1e9).translation[:, :2]
        return np.linalg.norm(errors - align * np.median(errors, axis=0), axis=1).max()


def replay(cli, bag, text, *more):
    (bag.parent / 'c.yaml').write_text(text)
    return cli('replay', bag, '--config', bag.parent / 'c.yaml', '--out', bag.parent, '--no-report', '--json', *more)


def replay_unedited(cli, bag, folder, options=('--no-report',)):
    """With the configuration that `init` prints, which is left in `found.yaml`."""
    (folder / 'found.yaml').write_text(cli('init', bag))
    summary = cli('replay', bag, '--config', folder / 'found.yaml', '--out', folder, '--json', *options)
    for name, source in summary['sources'].items():
        assert source['used'] >= 0.9 * source['received'] > 0, name
    return summary
