"""A robot whose camera sits off the axes of a pan-tilt head, with known truth."""

from dataclasses import dataclass, replace

import numpy as np

from se3_manifold import SE3, UncertainPose
from se3_manifold.fusion.readings import NO_COVARIANCE, SECOND, Reading, format_stamp
from se3_manifold.fusion.roles import NAV_SAT_FIX_MSG, ODOMETRY_MSG, POSE_WITH_COVARIANCE_MSG, TF_MSG
from se3_manifold.io.bag_writer import write_bag
from se3_manifold.io.tf_feed import TfFeed
from se3_manifold.workbench.simulation import START, Event, Scenario
from support import ODOM, Run, at, changed, configure, merged, nees, static

# base_link -> mast => pan => tilt -> camera, of which the two in the middle are on /tf.
MAST, CAMERA = [0.4, -0.1, 0.6, 0.3, 0, 0], [0.35, 0.15, 0.1, -np.pi / 2, 0, -np.pi / 2]
STATIC = [static('base_link', 'mast', MAST), static('tilt', 'camera', CAMERA)]
TAGS = SE3.from_ypr([[-6, 9, 1, 1, 0, 1.5], [-14, -6, 2, -2, 0.2, 1.5], [-24, 4, 0.5, 0, 0, 1.5]])
STDDEV = np.array([0.02, 0.02, 0.04, 0.01, 0.01, 0.005])
KINDS = {'odom': ODOMETRY_MSG, 'tf': TF_MSG, 'tf_static': TF_MSG, 'tags': ODOMETRY_MSG, 'gps': NAV_SAT_FIX_MSG}
KINDS |= dict.fromkeys(['pose', 'loop_closure'], POSE_WITH_COVARIANCE_MSG)
SOURCES = {
    'tags': {'role': 'landmark', 'message': ODOMETRY_MSG, 'covariance': 'message'},
    'pose': {'role': 'pose', 'frame': 'camera', 'covariance': 'message'},
    'loop_closure': {'role': 'loop_closure', 'frame': 'camera', 'covariance': 'message'},
    'gps': {'role': 'gnss', 'covariance': 'message'},
}


@dataclass(frozen=True)
class Head:
    seed: int = 0
    seconds: float = 20.0
    planar: bool = True
    swing: float = 1.0  # Radians of pan. With 0 it stands still.
    tf_rate: float = 23.0
    tf_delay: float = 0.06  # Seconds. The observations take 0.02, so they come before their transforms.

    @property
    def drive(self):
        return Scenario(self.seed, self.seconds, self.planar, lap=40, rate=10, closure_every=0)

    def stamps(self, rate, phase):
        return START + np.round(np.arange(phase, self.seconds, 1 / rate) * SECOND).astype(np.int64)

    def joints(self, stamps):
        seconds = (stamps - START) / SECOND
        pan, tilt = np.zeros((2, len(stamps), 6))
        pan[:, 2], pan[:, 3] = 0.3, self.swing * np.sin(1.3 * seconds + 0.5)
        tilt[:, 0], tilt[:, 4] = 0.1, 0.3 * self.swing * np.sin(0.9 * seconds)
        return SE3.from_ypr(pan), SE3.from_ypr(tilt)

    def mount(self, stamps):
        pan, tilt = self.joints(stamps)
        return SE3.from_ypr(MAST) @ pan @ tilt @ SE3.from_ypr(CAMERA)

    def camera(self, stamps):
        return self.drive.truth(stamps) @ self.mount(stamps)

    def transforms(self):
        stamps = self.stamps(self.tf_rate, -0.113)
        stamps = np.append(stamps, stamps[-1] + stamps[1] - stamps[0])
        links = zip(('mast', 'pan'), ('pan', 'tilt'), self.joints(stamps), strict=True)
        return list(merged(*(self._events('tf', stamps, *link, delay=self.tf_delay) for link in links)))

    def sightings(self, rate=5.0, source='tags'):
        stamps = self.stamps(rate, 0.137)
        seen = (self._noisy(self.camera(stamps).inverse() @ TAGS[k], k) for k in range(3))
        return list(merged(*(self._events(source, stamps, 'camera', f'tag{k}', *one) for k, one in enumerate(seen))))

    def fixes(self):
        stamps = self.stamps(4, 0.137)
        return self._events('pose', stamps, 'map', '', *self._noisy(self.camera(stamps), 3))

    def closures(self):
        """Each goes back to the first second."""
        now = self.stamps(1, self.seconds / 2 + 0.137)
        then = at(0.2) + np.arange(len(now)) * SECOND // len(now)
        events = self._events(
            'loop_closure', now, '', '', *self._noisy(self.camera(then).inverse() @ self.camera(now), 4)
        )
        return [changed(one, frame_id=f'camera@{format_stamp(since)}') for one, since in zip(events, then, strict=True)]

    def events(self, *observations, transforms=None):
        return list(merged(self.drive.events(), self.transforms() if transforms is None else transforms, *observations))

    def write(self, path, events):
        write_bag(path, KINDS, [*(Event(at(-1), 'tf_static', one) for one in STATIC), *events])
        return path

    def configure(self, name, source=(), **parameters):
        return configure({'odom': ODOM, name: {**SOURCES[name], **dict(source)}}, two_d_mode=self.planar, **parameters)

    def score(self, track):
        """The RMS error in metres, and the mean NEES for each axis."""
        track = track.after(3)
        errors = track.poses[:, :3] - self.drive.truth(track.stamps).translation
        return np.sqrt(np.mean(np.sum(errors**2, axis=1))), nees(track, self.drive).mean()

    def _noisy(self, poses, stream):
        noise = STDDEV * np.random.default_rng([self.seed, 10 + stream]).standard_normal((len(poses), 6))
        uncertain = UncertainPose(poses.plus(noise), np.tile(np.diag(STDDEV**2), (len(poses), 1, 1)))
        return uncertain.mean, uncertain.as_ros()[1].reshape(-1, 36)

    def _events(self, source, stamps, parent, child, poses, covariances=None, delay=0.02):
        blank = Reading(0, parent, child, (), NO_COVARIANCE, NO_COVARIANCE)
        covariances = [NO_COVARIANCE] * len(stamps) if covariances is None else covariances
        return [
            Event(
                stamp + round(delay * SECOND), source, replace(blank, stamp=stamp, values=tuple(pose), covariance=own)
            )
            for stamp, pose, own in zip(stamps.tolist(), poses.as_quat_xyzw().tolist(), covariances, strict=True)
        ]


class HeadRun(Run):
    """It takes the events of the source `tf` as the node takes /tf."""

    def __init__(self, config, events=(), transforms=STATIC):
        super().__init__(config, transforms=transforms)
        self._feed = TfFeed(self.front.frames, self.front.notices, lambda one, children: [one][: one.child in children])
        self.front.want_configured_frames()
        self.feed(events)

    def feed(self, events):
        for one in events:
            if one.source == 'tf':
                self._feed.add(one.reading)
            else:
                super().feed([one])
            while self._feed.take_news():
                self.estimates += self.engine.add_transforms([])
                self.engine.catch_up()
        return self
