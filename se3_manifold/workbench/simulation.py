"""A robot on a circuit, with known truth: for the demo, the tests and the benchmarks."""

import heapq
import itertools
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from se3_manifold.fusion.readings import NO_COVARIANCE, PLANAR_AXES, SECOND, Reading, format_stamp
from se3_manifold.fusion.roles import ODOMETRY_MSG, POSE_MSG, POSE_WITH_COVARIANCE_MSG
from se3_manifold.geometry import pose_ops
from se3_manifold.geometry.arrays import Array
from se3_manifold.geometry.poses import SE3
from se3_manifold.geometry.uncertain import UncertainPose

START = 1_700_000_000 * SECOND
_BLOCK = 500


class Event(NamedTuple):
    arrival: int
    source: str
    reading: Reading


def truth_events(stamps: Array, poses: SE3) -> Iterator[Event]:
    """The base's true poses in the map, for /ground_truth."""
    for stamp, pose in zip(stamps.tolist(), poses._values, strict=True):
        yield Event(stamp, 'ground_truth', Reading(stamp, 'map', '', tuple(pose), NO_COVARIANCE, NO_COVARIANCE))


@dataclass(frozen=True)
class Scenario:
    seed: int = 0
    seconds: float = 120.0
    planar: bool = False
    lap: float = 30.0  # Seconds.
    rate: float = 50.0
    drift: tuple[float, ...] = (0.02, 0.01, 0.01, 0.001, 0.0015, 0.004)  # Of odometry, in a second.
    claim: float = 1.0  # The odometry's covariance as sent, over the true one.
    closure_every: float = 2.0  # Seconds; 0 for none.
    closure_stddev: tuple[float, ...] = (0.02, 0.04, 0.03, 0.004, 0.008, 0.005)
    false_share: float = 0.0
    false_run: int = 1
    fix_every: float = 0.0
    fix_stddev: tuple[float, ...] = (0.1, 0.1, 0.1, 0.02, 0.02, 0.02)
    fix_correlation_time: float = 0.0
    fix_delay: float = 0.0  # Seconds by which the fixes are stamped too late.
    mount: tuple[float, ...] = (0, 0, 0, 0, 0, 0)  # Of the sensor of fixes: x, y, z, yaw, pitch, roll.

    def truth(self, stamps: Array) -> SE3:
        seconds = (np.asarray(stamps) - START) / SECOND
        phase = 2 * np.pi * seconds / self.lap + 0.1 * np.sin(0.7 * seconds)
        radius, slope = 10 + 2 * np.cos(3 * phase) + 0.5 * np.sin(0.05 * seconds), -6 * np.sin(3 * phase)
        tilt = 0.0 if self.planar else 1.0
        values = [
            1.3 * radius * np.cos(phase) - 15.6,
            radius * np.sin(phase),
            tilt * 1.5 * np.sin(2 * phase),
            phase + np.arctan2(radius, slope),
            tilt * -0.25 * np.cos(2 * phase),
            tilt * 0.2 * np.sin(3 * phase),
        ]
        return SE3.from_ypr(np.stack(values, -1))

    def events(self) -> Iterator[Event]:
        """In order of arrival, from the sources `odom`, `loop_closure` and `pose`. Each has its own noise,
        so adding one leaves the others as they were."""
        streams = [self.odometry(), self._closures(), self._false_closures(), self._fixes()]
        end = START + round(self.seconds * SECOND)
        return itertools.takewhile(
            lambda event: event.arrival <= end + 5_000_000, heapq.merge(*streams, key=lambda event: event.arrival)
        )

    def write(self, path: str | Path) -> None:
        """As a bag, with the truth on /ground_truth."""
        kinds = {'odom': ODOMETRY_MSG, 'loop_closure': POSE_WITH_COVARIANCE_MSG, 'pose': POSE_WITH_COVARIANCE_MSG}
        self.write_with_truth(path, kinds, self.events())

    def write_with_truth(self, path: str | Path, kinds: Mapping[str, str], *streams: Iterable[Event]) -> None:
        """A bag of these streams, each in order of arrival. `kinds` has the message type of each of their sources."""
        from se3_manifold.io.bag_writer import write_bag

        stamps = START + np.arange(int(self.seconds * 10) + 1) * SECOND // 10
        events = heapq.merge(*streams, truth_events(stamps, self.truth(stamps)), key=lambda event: event.arrival)
        write_bag(path, {**kinds, 'ground_truth': POSE_MSG}, events)

    def _random(self, stream: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, stream])

    def _axes(self, stddev: tuple[float, ...]) -> Array:
        return np.array(stddev) * (np.isin(range(6), PLANAR_AXES) if self.planar else 1)

    def odometry(self, name: str = 'odom', stream: int = 0) -> Iterator[Event]:
        random, period = self._random(stream), round(SECOND / self.rate)
        stddev = self._axes(self.drift) / np.sqrt(self.rate)
        twist_covariance = np.diag(self.claim * (stddev * self.rate) ** 2).ravel()
        pose = self.truth(np.array(START))._values
        for first in itertools.count(0, _BLOCK):
            stamps = START + period * np.arange(first, first + _BLOCK + 1)
            truth = self.truth(stamps)
            steps = (truth[:-1].inverse() @ truth[1:]).plus(stddev * random.standard_normal((_BLOCK, 6)))
            for stamp, step, velocity in zip(stamps.tolist(), steps._values, steps.log() * self.rate, strict=False):
                reading = Reading(
                    stamp, name, 'base_link', tuple(pose.tolist()), NO_COVARIANCE, twist_covariance, velocity
                )
                yield Event(stamp + 4_000_000, name, reading)
                pose = pose_ops.compose(pose, step)

    def _measured(self, stamp: int, frame_id: str, pose: SE3, stddev: Array, noise: Array) -> Reading:
        values, covariance = UncertainPose(pose.plus(stddev * noise), np.diag(stddev**2)).as_ros()
        return Reading(stamp, frame_id, '', tuple(values.tolist()), covariance.ravel(), NO_COVARIANCE)

    def _closure(self, then: int, now: int, then_T_now: SE3, random: np.random.Generator) -> Reading:
        stddev = self._axes(self.closure_stddev)
        return self._measured(now, f'base_link@{format_stamp(then)}', then_T_now, stddev, random.standard_normal(6))

    def _closures(self) -> Iterator[Event]:
        random = self._random(1)
        for count in itertools.count() if self.closure_every else ():
            seconds = self.lap + 1 + (count + random.uniform(0, 0.4)) * self.closure_every
            laps = random.integers(1, int((seconds - 1) // self.lap) + 1)
            then, now = (
                START + round(at * SECOND) for at in (seconds - laps * self.lap + random.uniform(-0.5, 0.5), seconds)
            )
            reading = self._closure(then, now, self.truth(np.array(then)).inverse() @ self.truth(np.array(now)), random)
            yield Event(now + round(random.uniform(0.1, 0.5) * self.closure_every * SECOND), 'loop_closure', reading)

    def _false_closures(self) -> Iterator[Event]:
        """Each run claims that the robot is back at a place that lies at least a sixth of a lap away."""
        random = self._random(2)
        for count in itertools.count() if self.false_share else ():
            every = self.closure_every * self.false_run * (1 - self.false_share) / self.false_share
            seconds = self.lap + (count + random.uniform(0, 0.2)) * every
            earlier = seconds - self.lap * (random.integers(int(seconds // self.lap)) + random.uniform(1 / 6, 5 / 6))
            nearby = SE3.exp(self._axes((0.5, 0.5, 0.2, 0.05, 0.05, 0.2)) * random.standard_normal(6))
            stamps = START + np.round(
                (np.array([[earlier], [seconds]]) + np.arange(self.false_run) * min(every / 6, 0.5)) * SECOND
            ).astype(np.int64)
            thens, nows = self.truth(stamps[0]), self.truth(stamps[1])
            claims = thens.inverse() @ thens[0] @ nearby @ nows[0].inverse() @ nows
            for k, (then, now) in enumerate(stamps.T.tolist()):
                yield Event(now + SECOND // 5, 'loop_closure', self._closure(then, now, claims[k], random))

    def _fixes(self) -> Iterator[Event]:
        random, mount, stddev = self._random(3), SE3.from_ypr(self.mount), self._axes(self.fix_stddev)
        persists = np.exp(-self.fix_every / self.fix_correlation_time) if self.fix_correlation_time else 0.0
        error, covariance = random.standard_normal(6), np.diag(stddev**2).ravel()
        for first in itertools.count(0, _BLOCK) if self.fix_every else ():
            stamps = START + np.round((0.3137 + self.fix_every * np.arange(first, first + _BLOCK)) * SECOND).astype(
                np.int64
            )
            for stamp, pose in zip(stamps.tolist(), (self.truth(stamps) @ mount)._values, strict=True):
                error = persists * error + np.sqrt(1 - persists**2) * random.standard_normal(6)
                turned = pose_ops.compose(pose_ops.exp(stddev * error * [0, 0, 0, 1, 1, 1]), pose)
                values = (*(pose[:3] + (stddev * error)[:3]).tolist(), *turned[3:].tolist())
                reading = Reading(stamp + round(self.fix_delay * SECOND), 'map', '', values, covariance, NO_COVARIANCE)
                yield Event(stamp + SECOND // 10, 'pose', reading)
