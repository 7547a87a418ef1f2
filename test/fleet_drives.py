"""Simulated fleets with ground truth, and their engines on links that can fail: for the tests and benchmarks/fleet.py.

The generator and the scores use nothing of the product but its records. Poses are 4x4 matrices, and times are seconds
on one true clock.
"""

import math
from collections import defaultdict, deque
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, permutations
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from se3_manifold.fusion.engine import Engine
from se3_manifold.fusion.readings import NO_COVARIANCE, SECOND, Reading
from se3_manifold.fusion.roles import NAV_SAT_FIX_MSG, ODOMETRY_MSG, POSE_MSG, POSE_WITH_COVARIANCE_MSG, TF_MSG
from se3_manifold.io.bag_writer import write_bag
from se3_manifold.io.state import Store
from se3_manifold.workbench.simulation import START, Event
from support import configure, diagonal

NEES_LIMITS = (0.8, 1.25)
TIES = [('closures',), ('landmarks',), ('gnss',), ('gnss', 'closures')]
ROUND = 0.2  # Seconds between two exchanges.
# Standard deviations, in metres and radians.
DRIFT = np.array([0.03, 0.02, 0.015, 0.003, 0.004, 0.008])  # Of the odometry, in a second.
CLOSURE_STDDEV = np.array([0.04, 0.06, 0.05, 0.008, 0.012, 0.01])
SIGHTING_STDDEV = np.array([0.05, 0.04, 0.06, 0.02, 0.015, 0.02])
FIX_STDDEV = np.array([0.1, 0.1, 0.2])
_PLANAR = [0, 1, 5]
_LAP = 20.0  # Seconds, at about 1.5 m/s.
_TAGS, _RANGE = 8, 4.5  # Landmarks round the circuit, and the metres within which one is seen.
_SITE = (48.137, 11.575, 520.0)  # The world's origin. Its axes point east, north and up there.
_EQUATOR, _ECCENTRICITY2 = 6378137.0, 6.69437999014e-3  # WGS 84.
_SOURCES = {
    'odom': {'role': 'odometry', 'covariance': 'twist'},
    'closures': {'role': 'loop_closure', 'covariance': 'message'},
    'landmarks': {'role': 'landmark', 'covariance': 'message', 'message': ODOMETRY_MSG},
    'gnss': {'role': 'gnss', 'covariance': 'message'},
}
_KINDS = {'odom': ODOMETRY_MSG, 'closures': POSE_WITH_COVARIANCE_MSG, 'landmarks': ODOMETRY_MSG}
_KINDS |= {'gnss': NAV_SAT_FIX_MSG, 'tf_static': TF_MSG, 'truth': POSE_MSG}


def matrices(positions, rotations):
    poses = np.zeros((*np.shape(positions)[:-1], 4, 4))
    poses[..., :3, :3], poses[..., :3, 3], poses[..., 3, 3] = rotations.as_matrix(), positions, 1
    return poses


def matrix_of(values):
    """From x, y, z, qx, qy, qz, qw."""
    values = np.array(values)
    return matrices(values[..., :3], Rotation.from_quat(values[..., 3:]))


def values_of(poses):
    return np.concatenate([poses[..., :3, 3], Rotation.from_matrix(poses[..., :3, :3]).as_quat()], -1)


def _from_ypr(x, y, z, yaw, pitch, roll):
    return matrices(np.stack([x, y, z], -1), Rotation.from_euler('ZYX', np.stack([yaw, pitch, roll], -1)))


def _earth_T_local(latitude, longitude, altitude):
    """The frame east, north, up at a place."""
    north, east = np.radians([latitude, longitude])
    radius = _EQUATOR / math.sqrt(1 - _ECCENTRICITY2 * math.sin(north) ** 2)
    across, up = (radius + altitude) * math.cos(north), (radius * (1 - _ECCENTRICITY2) + altitude) * math.sin(north)
    turn = Rotation.from_euler('ZX', [east + np.pi / 2, np.pi / 2 - north])
    return matrices([across * math.cos(east), across * math.sin(east), up], turn)


def _place_of(point):
    """The latitude, longitude and altitude of a point in the world."""
    x, y, z, _ = _earth_T_local(*_SITE) @ [*point, 1]
    across, north = math.hypot(x, y), math.radians(_SITE[0])
    for _ in range(4):
        radius = _EQUATOR / math.sqrt(1 - _ECCENTRICITY2 * math.sin(north) ** 2)
        north = math.atan2(z + _ECCENTRICITY2 * radius * math.sin(north), across)
    return math.degrees(north), math.degrees(math.atan2(y, x)), across / math.cos(north) - radius


class Error(NamedTuple):
    """How far an estimate is from the truth, on the axes that count."""

    vector: np.ndarray
    covariance: np.ndarray

    @property
    def nees(self):
        """Per axis."""
        return self.vector @ np.linalg.solve(self.covariance, self.vector) / len(self.vector)


class Course(NamedTuple):
    """What is particular to one robot."""

    start: float
    clock: int  # Its stamp at the time 0.
    phase: float  # Radians round the circuit.
    pace: float  # Radians a second. Some robots drive the other way round.
    radius: float
    mounts: dict  # base_T_frame, by frame.


@dataclass(frozen=True)
class FleetDrive:
    """Robots r1, r2, ... on one hilly circuit. Each starts at a place and a time of its own, with odometry at zero."""

    seed: int = 0
    planar: bool = True
    ties: tuple = ('closures',)  # Some of closures, landmarks and gnss.
    robots: int = 3
    seconds: float = 20.0
    stagger: float = 1.5  # Between two robots' starts, which come in no order of their names.
    clocks_apart: float = 0.0  # Seconds between two robots' clocks.
    rate: float = 10.0  # Of the odometry.
    every: float = 1.5  # Seconds between a robot's closures, and between its images. Fixes come three times as often.
    own_share: float = 0.2  # Of the closures, those to the robot's own past,
    false_share: float = 0.0  # and those that are false.
    without_fixes: tuple = ()  # The robots that are configured for GNSS, and get none.
    auto: bool = False  # Whether the engines learn the noise, or are told it.
    size: float = 1.0  # Of the circuit, which is then about 10 m across.
    has_mounts: bool = True  # If not, all sensors are at the base.

    @cached_property
    def names(self):
        return [f'r{number + 1}' for number in range(self.robots)]

    @cached_property
    def courses(self):
        random, tilt, courses = np.random.default_rng([self.seed, 0]), float(not self.planar), {}
        reach = self.has_mounts * np.array([0.6, 0.4, 0.5, 3, 0.4 * tilt, 0.4 * tilt])  # Of a mount, by axis.
        for name, turn in zip(self.names, random.permutation(self.robots).tolist(), strict=True):
            mounts = {frame: _from_ypr(*random.uniform(-1, 1, 6) * reach) for frame in ('lidar', 'camera', 'antenna')}
            start, clock = (
                turn * self.stagger + random.uniform(0, 0.1),
                START + round(turn * self.clocks_apart * SECOND),
            )
            pace = random.choice([-1, 1]) * random.uniform(0.85, 1.15) * 2 * np.pi / _LAP / self.size
            phase, radius = random.uniform(0, 2 * np.pi), 4 * self.size + random.uniform(0, 1.5)
            courses[name] = Course(start, clock, phase, pace, radius, mounts)
        return courses

    @property
    def first(self):
        """The robot that starts first."""
        return min(self.names, key=lambda name: self.courses[name].start)

    def parameters(self):
        """The same for all robots."""
        sources = {
            name: _SOURCES[name] | ({'covariance': 'auto'} if self.auto else {}) for name in ('odom', *self.ties)
        }
        return {'sources': sources, 'two_d_mode': self.planar, 'fleet': {'topic': '/fleet'}}

    # The truth.

    def stamp(self, name, time):
        return self.courses[name].clock + round(time * SECOND)

    def time(self, name, stamps):
        return (np.asarray(stamps) - self.courses[name].clock) / SECOND

    def truth(self, name, times):
        """world_T_base."""
        course, tilt, times = self.courses[name], float(not self.planar), np.asarray(times, float)
        angle, way = course.phase + course.pace * times + 0.05 / self.size * np.sin(0.6 * times), np.sign(course.pace)
        x, y = 1.2 * course.radius * np.cos(angle), course.radius * np.sin(angle)
        yaw = np.arctan2(way * np.cos(angle), -way * 1.2 * np.sin(angle))
        hills = tilt * 0.5 * np.sin(2 * angle), tilt * -0.2 * way * np.cos(2 * angle), tilt * 0.15 * np.sin(angle)
        return _from_ypr(x, y, hills[0], yaw, *hills[1:])

    def truth_at(self, name, stamps):
        """On that robot's clock."""
        return self.truth(name, self.time(name, stamps))

    def error(self, truth, pose, covariance):
        """Of a pose with a ROS covariance, both as the product gives them."""
        pose, axes = matrix_of(pose), _PLANAR if self.planar else range(6)
        shift, turn = truth[:3, 3] - pose[:3, 3], Rotation.from_matrix(truth[:3, :3] @ pose[:3, :3].T).as_rotvec()
        return Error(np.append(shift, turn)[axes], np.reshape(covariance, (6, 6))[np.ix_(axes, axes)])

    def datum_T_world(self, latitude, longitude, altitude):
        return np.linalg.inv(_earth_T_local(latitude, longitude, altitude)) @ _earth_T_local(*_SITE)

    # The messages.

    def transforms(self, name):
        return [
            Reading(0, 'base_link', frame, tuple(values_of(mount).tolist()), NO_COVARIANCE, NO_COVARIANCE)
            for frame, mount in self.courses[name].mounts.items()
        ]

    def events(self, name):
        """In order of arrival, which is on the true clock, counted from START."""
        makers = {'odom': self._odometry, 'closures': self._closures, 'landmarks': self._sightings, 'gnss': self._fixes}
        events = [
            Event(START + round(arrival * SECOND), source, reading)
            for number, (source, make) in enumerate(makers.items())
            if source in ('odom', *self.ties)
            for arrival, reading in make(name, np.random.default_rng([self.seed, 1 + self.names.index(name), number]))
        ]
        return sorted(events, key=lambda event: event.arrival)

    def write(self, path, keep=lambda name, event: True):
        """As a bag, with each robot's topics in its namespace, and its true poses on `truth`."""
        events = []
        for name in self.names:
            own = self.events(name)
            stamps = [event.reading.stamp for event in own if event.source == 'odom']
            poses = values_of(self.truth_at(name, stamps)).tolist()
            own += [
                Event(own[0].arrival, 'truth', Reading(stamp, 'world', '', tuple(pose), NO_COVARIANCE, NO_COVARIANCE))
                for stamp, pose in zip(stamps, poses, strict=True)
            ]
            own[:0] = [Event(own[0].arrival, 'tf_static', transform) for transform in self.transforms(name)]
            events += [event._replace(source=f'{name}/{event.source}') for event in own if keep(name, event)]
        kinds = {f'{name}/{topic}': kind for name in self.names for topic, kind in _KINDS.items()}
        write_bag(path, kinds, sorted(events, key=lambda event: event.arrival))

    def _noise(self, stddev, random, *shape):
        return stddev * random.standard_normal((*shape, 6)) * (np.isin(range(6), _PLANAR) if self.planar else 1)

    def _times(self, name, period, random):
        """They fall between the odometry's stamps."""
        times = np.arange(self.courses[name].start + 0.3, self.seconds - 0.5, period)
        return times + random.uniform(0, 0.2, len(times))

    def _measured(self, stamp, frames, pose, stddev, random):
        """The noise is along and about the parent's axes, as a ROS covariance has it."""
        noise = self._noise(stddev, random)
        turn = Rotation.from_rotvec(noise[3:]) * Rotation.from_matrix(pose[:3, :3])
        values = (*(pose[:3, 3] + noise[:3]).tolist(), *turn.as_quat().tolist())
        return Reading(stamp, *frames, values, diagonal(stddev**2), NO_COVARIANCE)

    def _odometry(self, name, random):
        times, stddev = np.arange(self.courses[name].start, self.seconds, 1 / self.rate), DRIFT / math.sqrt(self.rate)
        truth, noise = self.truth(name, times), self._noise(stddev, random, len(times) - 1)
        steps = np.linalg.inv(truth[:-1]) @ truth[1:] @ matrices(noise[:, :3], Rotation.from_rotvec(noise[:, 3:]))
        poses, claim = np.array([*accumulate(steps, np.matmul, initial=np.eye(4))]), diagonal((stddev * self.rate) ** 2)
        for time, pose in zip(times.tolist(), values_of(poses).tolist(), strict=True):
            yield time + 0.004, Reading(self.stamp(name, time), 'odom', 'base_link', tuple(pose), NO_COVARIANCE, claim)

    def _closures(self, name, random):
        """Each is to the nearest of a few earlier scans of some robot, and arrives up to two seconds late."""
        peers = [other for other in self.names if other != name]
        for now in self._times(name, self.every, random).tolist():
            other = name if random.random() < self.own_share else peers[random.integers(len(peers))]
            earliest, latest = self.courses[other].start + 0.05, now - (3 if other == name else 0.1)
            if latest < earliest:
                continue
            scans, here = random.uniform(earliest, latest, round(8 * self.size)), self._sensor(name, 'lidar', now)
            there = self._sensor(other, 'lidar', scans)
            nearest = np.linalg.norm(there[:, :3, 3] - here[:3, 3], axis=1).argmin()
            pose, then = np.linalg.inv(there[nearest]) @ here, self.stamp(other, scans[nearest])
            if random.random() < self.false_share:
                way = random.uniform(0, 2 * np.pi)
                pose = pose @ _from_ypr(4 * math.cos(way), 4 * math.sin(way), 0, random.uniform(-3, 3), 0, 0)
            frame_id = f'lidar@{"" if other == name else f"{other}:"}{then // SECOND}.{then % SECOND:09d}'
            reading = self._measured(self.stamp(name, now), (frame_id, ''), pose, CLOSURE_STDDEV, random)
            yield now + random.uniform(0.05, 2), reading

    def _sightings(self, name, random):
        angles, radius = np.linspace(0, 2 * np.pi, round(_TAGS * self.size), endpoint=False), 4 * self.size + 3
        x, y, level = (1.2 * radius - 0.4) * np.cos(angles), radius * np.sin(angles), np.zeros_like(angles)
        tags = _from_ypr(x, y, level + 1, angles, level, level)
        for now in self._times(name, self.every, random).tolist():
            for number, seen in enumerate(np.linalg.inv(self._sensor(name, 'camera', now)) @ tags):
                if np.linalg.norm(seen[:2, 3]) < _RANGE:
                    frames = 'camera', f'tag{number}'
                    yield now + 0.1, self._measured(self.stamp(name, now), frames, seen, SIGHTING_STDDEV, random)

    def _fixes(self, name, random):
        claim = diagonal([*FIX_STDDEV**2, 0, 0, 0])
        for now in () if name in self.without_fixes else self._times(name, self.every / 3, random).tolist():
            place = _place_of(self._sensor(name, 'antenna', now)[:3, 3] + FIX_STDDEV * random.standard_normal(3))
            yield now + 0.1, Reading(self.stamp(name, now), 'antenna', '', (*place, 0), claim, NO_COVARIANCE)

    def _sensor(self, name, frame, times):
        return self.truth(name, times) @ self.courses[name].mounts[frame]


class Member:
    """One life of a robot's node."""

    def __init__(self, drive, name, parameters, path):
        config = configure(**{**drive.parameters(), **parameters}).in_namespace(name)
        self._drive, self._name = drive, name
        self.stores = Store(drive.planar, path), Store(drive.planar)
        self.engine = Engine(config, self.stores[0], scratch=self.stores[1])
        self.engine.add_transforms(drive.transforms(name))
        self.inbox, self.estimates = [], []
        self.traffic = self.map = None  # The latest of each.

    def errors_of_peers(self):
        """Of each merged peer as seen from this robot."""
        drive, name, queries = self._drive, self._name, self.engine.fleet_queries
        truths = {robot: drive.truth_at(robot, latest.stamp) for robot, latest in self.map.robots.items()}
        here_T_world = np.linalg.inv(truths.pop(name))
        return [drive.error(here_T_world @ truth, *queries.seen_from(name, peer)) for peer, truth in truths.items()]

    def close(self):
        for store in self.stores:
            store.close()


class FleetRun:
    """The engines of a drive. Each starts with its first message.

    `loss` is the share of the messages that a hearer misses. A robot in `cut_off` neither hears nor is heard. With a
    `folder`, each robot has a state file there. `parameters` are added to the drive's.
    """

    def __init__(self, drive, loss=0.0, folder=None, **parameters):
        self.drive, self.loss, self.cut_off = drive, loss, set()
        self.members = {}  # Those that are running, by name.
        self.map_T_world = {}  # Of each robot's own map.
        self.fleet_T_world = None
        self._folder, self._parameters, self._rounds, self._killed = folder, parameters, 0, set()
        self._events = {name: deque(drive.events(name)) for name in drive.names}
        self._random = np.random.default_rng(drive.seed)

    @property
    def time(self):
        return self._rounds * ROUND

    def until(self, time):
        while self.time < time - ROUND / 2:
            self._rounds += 1
            for name, events in self._events.items():
                while events and events[0].arrival <= START + self.time * SECOND:
                    self.give(name, events.popleft())
            self._exchange()
        return self

    def skip_to(self, time):
        """The messages before then are lost."""
        self._rounds = round(time / ROUND)
        for events in self._events.values():
            while events[0].arrival < START + time * SECOND:
                events.popleft()

    def finish(self):
        """Runs to the end, and until all that can be heard has been."""
        self.until(self.drive.seconds + 2)
        for member in self.members.values():
            member.engine.step(finish=True)
        self.until(self.time + 3)
        for _ in range(round(60 / ROUND)):
            if any(contact.backlog for one in self.members.values() for contact in one.traffic.contacts.values()):
                self.until(self.time + ROUND)
        self._exchange(finish=True)
        return self

    def kill(self, name, save=True):
        """Its messages are lost until `revive`. Without `save`, so is what it has not committed."""
        member = self.members.pop(name)
        if save and self._folder:
            member.engine.save()
        member.close()
        self._killed.add(name)

    def revive(self, name, with_state=True):
        self._killed.remove(name)
        if not (with_state and self._folder):
            self.map_T_world.pop(name, None)
            for path in self._folder.glob(f'{name}.db*') if self._folder else ():
                path.unlink()

    def close(self):
        for member in self.members.values():
            member.close()

    def give(self, name, event):
        if name in self._killed:
            return
        if name not in self.members:
            path = self._folder / f'{name}.db' if self._folder else ''
            self.members[name] = Member(self.drive, name, self._parameters, path)
        member, now = self.members[name], event.arrival - START + self.drive.courses[name].clock
        member.estimates += member.engine.add(event.source, event.reading, now)
        member.engine.catch_up()
        if name not in self.map_T_world:
            self._find_map(name, member)

    def _find_map(self, name, member):
        """A map lies at its datum, or else at the robot's first pose. The fleet's frame is the first robot's map."""
        if datum := member.engine.front.datum:
            self.map_T_world[name] = self.drive.datum_T_world(datum.latitude, datum.longitude, datum.altitude)
        elif member.estimates and 'gnss' not in self.drive.ties:
            first = member.estimates[0]
            self.map_T_world[name] = matrix_of(first.pose) @ np.linalg.inv(self.drive.truth_at(name, first.stamp))
        if self.fleet_T_world is None:
            self.fleet_T_world = self.map_T_world.get(name)

    def _exchange(self, finish=False):
        sent = {}
        for name, member in self.members.items():
            heard, member.inbox = member.inbox, []
            news = member.engine.exchange(heard, round(self.time * SECOND), finish)
            sent[name], member.traffic, member.map = news.outgoing, news.traffic, news.map or member.map
        for sender, hearer in permutations(self.members, 2):
            if not self.cut_off & {sender, hearer}:
                self.members[hearer].inbox += [one for one in sent[sender] if self._random.random() >= self.loss]

    # Scores.

    def is_merged(self):
        return all(one.map and len(one.map.robots) == self.drive.robots for one in self.members.values())

    def errors(self):
        """Of all that the robots say now, by kind."""
        found, drive = defaultdict(list), self.drive
        for name, member in self.members.items():
            estimate, robots = member.estimates[-1], member.map.robots
            truth, in_fleet = drive.truth_at(name, estimate.stamp), member.engine.front.fleet_pose(estimate)
            found['own'].append(drive.error(self.map_T_world[name] @ truth, estimate.pose, estimate.covariance))
            found['own in the fleet'].append(drive.error(self.fleet_T_world @ truth, *in_fleet[1:]))
            found['peer in the fleet'] += [
                drive.error(self.fleet_T_world @ drive.truth_at(peer, stamp), pose, covariance)
                for peer, (stamp, pose, covariance) in robots.items()
                if peer != name
            ]
            found['peer from here'] += member.errors_of_peers()
        return found


class Honesty:
    """The NEES per axis over many fleets, by the kinds of `FleetRun.errors`."""

    def __init__(self):
        self._squares = defaultdict(list)
        self.looks = self.unmerged = 0  # How often a fleet was looked at, and was not scored since it was not merged.

    def add(self, drive, looks=3, **options):
        """Looks at the live estimates at times that are spread over the last two fifths of the drive."""
        run = FleetRun(drive, **options)
        for time in np.linspace(drive.seconds, 0.6 * drive.seconds, looks)[::-1]:
            self.looks += 1
            if not run.until(time).is_merged():
                self.unmerged += 1
                continue
            for kind, errors in run.errors().items():
                self._squares[kind] += [error.nees for error in errors]
        run.close()
        return self

    def include(self, other):
        self.looks, self.unmerged = self.looks + other.looks, self.unmerged + other.unmerged
        for kind, squares in other._squares.items():
            self._squares[kind] += squares

    @property
    def nees(self):
        return {kind: float(np.mean(squares)) for kind, squares in self._squares.items()}
