"""Drives in the warehouse scene, for the tests and the benchmark of maps and surveys."""

import re
from types import SimpleNamespace

import numpy as np

from se3_manifold import SE3
from se3_manifold.fusion.readings import NO_COVARIANCE, SECOND, Reading, format_stamp
from se3_manifold.workbench.scenes.warehouse import BASE_T_CAMERA, CAMERA, LAP, TAGS, Warehouse
from se3_manifold.workbench.simulation import Event
from support import Run, configure, nees

SOURCES = {'odom': {'role': 'odometry'}, 'tags': {'role': 'landmark', 'message': 'tf2_msgs/TFMessage', 'child': 'tag*'}}
CLOSURE_SOURCES = {'odom': {'role': 'odometry'}, 'closures': {'role': 'loop_closure'}}
NAMES = list(TAGS)


def static_of(parent, child, pose):
    return Reading(0, parent, child, tuple(pose.as_quat_xyzw()), NO_COVARIANCE, NO_COVARIANCE)


MOUNT = static_of('base_link', CAMERA, BASE_T_CAMERA)


def survey(*numbers, oriented=True, moved=None):
    """`moved` gives wrong entries: by number, the metres by which x is off."""
    entries = {}
    for number in numbers:
        x, y, z, yaw, pitch, roll = TAGS[NAMES[number]].as_ypr().tolist()
        entries[NAMES[number]] = {'xyz': [x + (moved or {}).get(number, 0), y, z]}
        entries[NAMES[number]] |= {'rpy': [roll, pitch, yaw]} if oriented else {}
    return entries


class Drive(Run):
    """A run that also keeps the health at each fused pose."""

    def __init__(self, scene, events=None, transforms=(), path='', sources=SOURCES, **parameters):
        self.scene, self.healths = scene, []
        config = configure(sources, **{'two_d_mode': True, **parameters})
        super().__init__(config, scene.events() if events is None else events, [MOUNT, *transforms], path)

    def feed(self, events):
        for one in events:
            super().feed([one])
            self.healths += [self.front.health] * (len(self.estimates) - len(self.healths))
        return self

    @property
    def seconds(self):
        return (self.live.stamps - self.scene.start) / SECOND

    @property
    def is_ok(self):
        return np.array([health.level == 'ok' for health in self.healths])

    def errors(self, track=None, frame=None):
        """Metres from the truth, and that in the position's largest standard deviation. `frame` is the map's pose."""
        track = track or self.live
        truth = self._truth(frame).truth(track.stamps).translation
        metres = np.linalg.norm(track.poses[:, :3] - truth, axis=1)
        return metres, metres / np.sqrt(np.linalg.eigvalsh(track.covariances[:, :3, :3])[:, -1] + 1e-12)

    def nees(self, frame=None):
        """Its mean while health is ok, on the axes that the robot moves on."""
        track, on_floor = self.live.only(self.is_ok & (self.seconds > 1)), np.isin(range(6), [0, 1, 5])
        return float(
            nees(
                track._replace(covariances=track.covariances * np.outer(on_floor, on_floor)), self._truth(frame)
            ).mean()
        )

    def named(self):
        """The landmarks that are said to contradict the others."""
        return set(re.findall(r'(tag\S+) is seen [^:]* contradicts the others', self.notices()))

    def _truth(self, frame):
        return SimpleNamespace(
            truth=lambda stamps: (SE3.identity() if frame is None else frame).inverse() @ self.scene.truth(stamps)
        )


def make_map(path, scene=Warehouse(), **options):  # noqa: B008
    drive = Drive(scene, path=path, **options).finish()
    drive.engine.commit(with_poses=True)
    drive.store.close()
    return drive


def first_sighting(scene, names=NAMES):
    """In seconds."""
    return next((one.arrival - scene.start) / SECOND for one in scene.sightings() if one.reading.child in names)


def map_closures(scene, mapped, every=1.0, false_share=0.0, stddev=(0.03, 0.03, 0.03, 0.01, 0.01, 0.01)):
    """From a place recogniser that holds the scans of the drive `mapped`. A false one names a place far away."""
    random, events = np.random.default_rng([scene.seed, 7]), []
    for seconds in np.arange(2.013, scene.seconds - 1, every):
        now, same_place = scene.start + round(seconds * SECOND), (seconds + (scene.phase - mapped.phase) * LAP) % LAP
        laps = random.integers(int(mapped.seconds // LAP))
        then = mapped.start + round(
            np.clip(same_place + laps * LAP + random.uniform(-1, 1), 0.1, mapped.seconds - 0.2) * SECOND
        )
        seen = (mapped.truth(np.array(then)).inverse() @ scene.truth(np.array(now))).plus(
            stddev * random.standard_normal(6)
        )
        if random.random() < false_share:
            then = mapped.start + round((same_place + random.uniform(0.2, 0.8) * LAP) % LAP * SECOND)
        covariance = np.diag(np.square(stddev)).ravel()
        reading = Reading(
            now, f'base_link@{format_stamp(then)}', '', tuple(seen.as_quat_xyzw()), covariance, NO_COVARIANCE
        )
        events.append(Event(now + SECOND // 5, 'closures', reading))
    return events
