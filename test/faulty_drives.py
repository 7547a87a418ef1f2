"""A ground robot whose sensors go wrong, with known truth: for the tests and for benchmarks/faults.py."""

import csv
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from se3_manifold import SE3
from se3_manifold.fusion.readings import IDENTITY, NO_COVARIANCE, SECOND, Reading, format_stamp
from se3_manifold.workbench.simulation import START, Event
from support import Run, Track, configure, diagonal

RATE = 20  # Hz, of the truth and of the wheels. Every other rate divides it.
DATUM = {'latitude': 0.0, 'longitude': 10.0}
METRES_PER_DEGREE = 110574.2758, 111319.4908  # Northwards and eastwards, at the datum.
TAG_RANGE, TAG_COUNT, LAP_RADIUS = 4.0, 4, 6.0


class Sensor(NamedTuple):
    role: str
    rate: float
    stddev: tuple[float, float]  # Metres and radians: of a message, or for odometry of a second.


SENSORS = {
    'odom': Sensor('odometry', 20, (0.01, 0.002)),
    'vio': Sensor('odometry', 10, (0.02, 0.003)),
    'lidar': Sensor('odometry', 5, (0.01, 0.001)),
    'rtk': Sensor('gnss', 5, (0.02, 0.0)),
    'gps': Sensor('gnss', 2.5, (0.8, 0.0)),
    'pose': Sensor('pose', 2, (0.05, 0.02)),
    'tags': Sensor('landmark', 5, (0.02, 0.02)),
    'loop_closure': Sensor('loop_closure', 0.5, (0.03, 0.01)),
}
SHARES = {'vio': 0.3, 'lidar': 0.1, 'rtk': 0.3, 'gps': 0.4, 'pose': 0.3, 'tags': 0.3, 'loop_closure': 0.1}  # Of robots.


class Fault(NamedTuple):
    """One source, or the robot itself, goes wrong from `start` for `length` seconds.

    slip: the robot moves less than the odometry says. `size` is the share that is lost, so 1 is stuck.
    stall: the odometry stands still while the robot moves.
    unposed: the odometry fills in only its twist.
    offset: the fixes are `size` metres off.
    drift: they wander off by so many metres, and snap back.
    unturned: their orientation is the identity, with a variance of zero.
    frozen: the source repeats one message under fresh stamps.
    ahead: its stamps are `size` seconds ahead.
    silent: it sends nothing.
    moved: tag 1 is moved by `size` metres.
    twin: tag 2 has the name of tag 0.
    carried: the robot is put down `size` metres away.
    """

    kind: str
    source: str = ''
    start: float = 0.0
    length: float = np.inf
    size: float = 0.0

    def holds(self, seconds):
        return (self.start <= seconds) & (seconds < self.start + self.length)


def planar(x, y, yaw):
    return SE3.from_ypr(np.stack(np.broadcast_arrays(x, y, 0.0, yaw, 0.0, 0.0), -1))


def chained(start, steps):
    """The poses, as rows of x, y and yaw, after steps of the same form in the robot's own axes."""
    yaws = start[2] + np.append(0, np.cumsum(steps[:, 2]))
    moves = (steps[:, 0] + 1j * steps[:, 1]) * np.exp(1j * (yaws[:-1] + steps[:, 2] / 2))
    places = start[0] + 1j * start[1] + np.append(0, np.cumsum(moves))
    return np.column_stack([places.real, places.imag, yaws])


@dataclass(frozen=True)
class Drive:
    """The robot weaves across a field, or drives laps if it has tags or closures."""

    sources: tuple[str, ...]
    faults: tuple[Fault, ...] = ()
    seed: int = 0
    seconds: float = 70.0
    speed: float = 1.0
    planar: bool = True
    correlation_time: float = 0.0  # Of the error of `gps`.
    truth_variance = 0.0

    @property
    def parameters(self):
        sources = {name: {'role': SENSORS[name].role} for name in self.sources}
        if 'tags' in sources:
            sources['tags'] |= {'message': 'tf2_msgs/TFMessage', 'child': 'tag*'}
        return {'sources': sources, 'two_d_mode': self.planar, 'datum': DATUM}

    def sound(self):
        return replace(self, faults=())

    def truth(self, stamps):
        return self._poses[np.round((np.asarray(stamps) - START) * RATE / SECOND).astype(int)]

    def positions(self, stamps):
        return self.truth(stamps).translation

    def events(self):
        makers = {'odometry': self._odometry, 'landmark': self._sightings, 'loop_closure': self._closures}
        streams = (self._with_faults(name, makers.get(SENSORS[name].role, self._fixes)(name)) for name in self.sources)
        return sorted((one for stream in streams for one in stream), key=lambda one: one.arrival)

    # The truth.

    def _random(self, name):
        return np.random.default_rng([self.seed, *name.encode()])

    def _of_kind(self, kind, source=None):
        return [one for one in self.faults if one.kind == kind and source in (None, one.source)]

    @cached_property
    def _times(self):
        return np.arange(round(self.seconds * RATE) + 1) / RATE

    @property
    def _drives_laps(self):
        return 'tags' in self.sources or 'loop_closure' in self.sources

    @cached_property
    def _commanded(self):
        times, phase = self._times[1:], self._random('path').uniform(0, 6)
        curvature = np.full(len(times), 1 / LAP_RADIUS) if self._drives_laps else 0.2 * np.sin(0.25 * times + phase)
        return np.column_stack([np.ones(len(times)), np.zeros(len(times)), curvature]) * self.speed / RATE

    @cached_property
    def _steps(self):
        steps = self._commanded.copy()
        for fault in self._of_kind('slip'):
            steps[fault.holds(self._times[1:])] *= 1 - fault.size
        return steps

    @cached_property
    def _start(self):
        """Only fixes can tell that the map does not start at the odometry's origin."""
        has_fixes = any(SENSORS[name].role in ('gnss', 'pose') for name in self.sources)
        return self._random('start').uniform(-3, 3, 3) * has_fixes

    @cached_property
    def _poses(self):
        rows = chained(self._start, self._steps)
        for fault in self._of_kind('carried'):
            at, (way, turn) = round(fault.start * RATE), self._random('carried').uniform(-np.pi, np.pi, 2)
            there = rows[at] + [fault.size * np.cos(way), fault.size * np.sin(way), turn]
            if self._drives_laps:  # It stays on the circuit.
                arc = np.tile(self._commanded[0], (round(fault.size * RATE / self.speed), 1))
                there = chained(rows[at], arc)[-1]
            rows[at:] = chained(there, self._steps[at:])
        return planar(*rows.T)

    # The sensors.

    def _ticks(self, name):
        return range(0 if SENSORS[name].role == 'odometry' else 4, len(self._times), round(RATE / SENSORS[name].rate))

    def _event(self, name, tick, frame_id, child, values, covariance, twist_covariance=NO_COVARIANCE, twist=None):
        stamp, delay = START + tick * SECOND // RATE, 4 if SENSORS[name].role == 'odometry' else 54
        reading = Reading(stamp, frame_id, child, tuple(map(float, values)), covariance, twist_covariance, twist)
        return Event(stamp + delay * 1_000_000, name, reading)

    def _noise(self, name, count):
        shift, turn = SENSORS[name].stddev
        return self._random(name).standard_normal((count, 3)) * [shift, shift, turn]

    def _odometry(self, name):
        steps, times = self._steps.copy(), self._times[1:]
        for fault in self._of_kind('slip', name):
            steps[fault.holds(times)] = self._commanded[fault.holds(times)]
        steps += self._noise(name, len(steps)) / np.sqrt(RATE)
        for fault in self._of_kind('stall', name):
            steps[fault.holds(times)] = 0
        poses = planar(*chained(np.zeros(3), steps).T).as_quat_xyzw()
        claim = diagonal(np.repeat(SENSORS[name].stddev, 3) ** 2 * SENSORS[name].rate)
        twists, every = np.zeros((len(poses), 6)), round(RATE / SENSORS[name].rate)
        twists[every:, [0, 1, 5]] = RATE * sliding_window_view(steps, every, axis=0).mean(axis=2)
        return [
            self._event(name, k, name, 'base_link', poses[k], NO_COVARIANCE, claim, twists[k])
            for k in self._ticks(name)
        ]

    def _fixes(self, name):
        ticks = np.array(self._ticks(name))
        errors, times = self._noise(name, len(ticks)), self._times[ticks]
        if name == 'gps' and self.correlation_time:
            kept = np.exp(-1 / (SENSORS[name].rate * self.correlation_time))
            for k in range(1, len(errors)):
                errors[k] = kept * errors[k - 1] + np.sqrt(1 - kept**2) * errors[k]
        way = self._random('offset').uniform(-np.pi, np.pi)
        for fault in self._of_kind('offset', name) + self._of_kind('drift', name):
            grown = (times - fault.start) / fault.length if fault.kind == 'drift' else 1.0
            errors += np.outer(fault.size * grown * fault.holds(times), [np.cos(way), np.sin(way), 0])
        x, y, yaw = (self._poses[ticks].as_ypr()[:, [0, 1, 3]] + errors).T
        claim = diagonal(np.repeat(SENSORS[name].stddev, 3) ** 2)
        if SENSORS[name].role == 'pose':
            rows, frame_id = planar(x, y, yaw).as_quat_xyzw(), 'map'
        else:
            heights = self._random('altitude').normal(0, SENSORS[name].stddev[0], len(x))
            rows = np.column_stack([y / METRES_PER_DEGREE[0], 10 + x / METRES_PER_DEGREE[1], heights, 0 * x])
            frame_id = 'base_link'
        return [self._event(name, k, frame_id, '', row, claim) for k, row in zip(ticks.tolist(), rows, strict=True)]

    def _sightings(self, name):
        """The tags stand outside the circuit. As from apriltag_ros, they come without a covariance."""
        angles = 0.7 + 2 * np.pi * np.arange(TAG_COUNT) / TAG_COUNT
        outside = LAP_RADIUS + 1
        tags = planar(*self._start) @ planar(outside * np.sin(angles), LAP_RADIUS - outside * np.cos(angles), angles)
        ticks, events = np.array(self._ticks(name)), []
        for number, noise in enumerate(np.split(self._noise(name, TAG_COUNT * len(ticks)), TAG_COUNT)):
            moved = sum(one.size * one.holds(self._times[ticks]) for one in self._of_kind('moved') if number == 1)
            seen = self._poses[ticks].inverse() @ tags[number] @ planar(moved, 0, 0) @ planar(*noise.T)
            label = f'tag{0 if number == 2 and self._of_kind("twin") else number}'
            for tick, row in zip(ticks.tolist(), seen.as_quat_xyzw(), strict=True):
                if row[0] > 0.3 and np.hypot(*row[:2]) < TAG_RANGE:
                    events.append(self._event(name, tick, 'base_link', label, row, NO_COVARIANCE))
        return sorted(events, key=lambda one: one.arrival)

    def _closures(self, name):
        places, claim, events = self._poses.translation, diagonal(np.repeat(SENSORS[name].stddev, 3) ** 2), []
        driven = np.append(0, np.cumsum(self._steps[:, 0]))
        for tick, noise in zip(self._ticks(name), self._noise(name, len(self._times)), strict=False):
            distances = np.linalg.norm(places[driven < driven[tick] - 20] - places[tick], axis=1)
            if len(distances) and distances.min() < 1:
                then = int(distances.argmin())
                seen = self._poses[then].inverse() @ self._poses[tick] @ planar(*noise)
                frame_id = f'base_link@{format_stamp(START + then * SECOND // RATE)}'
                events.append(self._event(name, tick, frame_id, '', seen.as_quat_xyzw(), claim))
        return events

    def _with_faults(self, name, events):
        return with_message_faults(events, [one for one in self.faults if one.source == name], START)


def with_message_faults(events, faults, start):
    """One source's events, with the faults that need no truth."""
    kept = []
    for one in events:
        reading, seconds = one.reading, (one.reading.stamp - start) / SECOND
        sizes = {fault.kind: fault.size for fault in faults if fault.holds(seconds)}
        if 'frozen' in sizes and kept:
            reading = replace(kept[-1].reading, stamp=reading.stamp)
        if 'ahead' in sizes:
            reading = replace(reading, stamp=reading.stamp + round(sizes['ahead'] * SECOND))
        if 'unposed' in sizes:
            reading = replace(reading, values=tuple(IDENTITY))
        if 'unturned' in sizes:
            covariance = diagonal([*reading.covariance[:21:7], 0, 0, 0])
            reading = replace(reading, values=(*reading.values[:3], *IDENTITY[3:]), covariance=covariance)
        if 'silent' not in sizes:
            kept.append(one._replace(reading=reading))
    return kept


def random_drive(seed, seconds=120.0):
    """Wheels and some other sensors, with one fault that those sensors can have."""
    random, sources = np.random.default_rng([seed, 12]), ['odom']
    while len(sources) < 2:
        sources += [name for name, share in SHARES.items() if random.random() < share]
    having = {role: [name for name in sources if SENSORS[name].role == role] for role in ('odometry', 'gnss', 'pose')}
    fixes, tags, odometries = having['gnss'] + having['pose'], ['tags'] * ('tags' in sources), having['odometry']
    targets = {
        'slip': ['odom'], 'stall': odometries, 'unposed': ['odom'], 'silent': odometries, 'carried': fixes + tags,
        'offset': having['gnss'], 'frozen': fixes, 'ahead': having['gnss'], 'unturned': having['pose'],
        'moved': tags, 'twin': tags,
    }  # fmt: skip
    kind = str(random.choice([kind for kind, names in targets.items() if names]))
    source = str(random.choice(targets[kind]))
    sizes = {'slip': (0.3, 2), 'offset': (3 if source == 'gps' else 0.5, 30), 'ahead': (2, 20), 'moved': (0.5, 3)}
    size = float(np.exp(random.uniform(*np.log(sizes.get(kind, (2, 30))))))
    fault = Fault(kind, source, random.uniform(25, 70), random.uniform(2, 6 if kind == 'silent' else 28), size)
    if kind in ('unposed', 'ahead', 'unturned', 'twin'):
        fault = fault._replace(start=0.0)
    if kind in ('unposed', 'ahead', 'unturned', 'twin', 'moved', 'carried'):
        fault = fault._replace(length=np.inf)
    fault = fault._replace(size=min(size, 1.0)) if kind == 'slip' else fault
    return Drive(tuple(sources), (fault,), seed, seconds, random.uniform(0.5, 2), bool(random.random() < 0.7))


class WatchedRun(Run):
    """Also keeps the health at each fused pose."""

    def __init__(self, *arguments, **options):
        self.healths = []
        super().__init__(*arguments, **options)

    def feed(self, events):
        for one in events:
            known = len(self.estimates)
            self.estimates += self.engine.add(one.source, one.reading, one.arrival)
            self.healths += [self.front.health] * (len(self.estimates) - known)
            self.engine.catch_up()
        return self

    @property
    def is_ok(self):
        return np.array([health.level == 'ok' for health in self.healths])

    def score(self, drive):
        live = self.live
        return score(live, self.is_ok, drive.positions(live.stamps), drive.truth_variance)


def run_of(drive, **changes):
    """`changes` has further keys for some of the sources."""
    parameters = drive.parameters
    sources = {name: keys | changes.get(name, {}) for name, keys in parameters.pop('sources').items()}
    return WatchedRun(configure(sources, **parameters), drive.events())


def read_replay(folder):
    """The live track that `replay` wrote, and whether health was `ok` at each stamp. Without health it always was."""
    live = Track.read(folder / 'live.csv')
    if not (folder / 'health.csv').exists():
        return live, np.ones(len(live.stamps), bool)
    with open(folder / 'health.csv', newline='') as stream:
        rows = list(csv.DictReader(stream))
    starts = [int(row['stamp'].replace('.', '')) for row in rows]
    return live, np.array([row['level'] == 'ok' for row in rows])[np.searchsorted(starts, live.stamps, 'right') - 1]


class Score(NamedTuple):
    """A live track against the truth. Times are in seconds."""

    worst_error: float
    longest_misled: float
    misled: float  # In all.
    duration: float


def score(live, is_ok, truth, truth_variance=0.0):
    """The pose misleads while it is over 5 sigma and 0.25 m off, in the plane, and health is `ok`."""
    errors, stamps = live.poses[:, :2] - truth[:, :2], live.stamps
    covariances = live.covariances[:, :2, :2] + (truth_variance + 1e-12) * np.eye(2)
    squares = np.sum(errors * np.linalg.solve(covariances, errors[..., None])[..., 0], axis=1)
    distances, steps = np.linalg.norm(errors, axis=1), np.diff(stamps, prepend=stamps[0]) / SECOND
    misleads = (squares > 25) & (distances > 0.25) & is_ok
    spells = np.bincount(np.cumsum(~misleads), steps * misleads)
    localised = covariances[:, 0, 0] < 1e5
    return Score(distances[localised].max(initial=0), spells.max(), spells.sum(), steps.sum())
