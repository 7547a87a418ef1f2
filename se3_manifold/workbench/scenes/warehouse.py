"""A robot that drives round the shelves of a warehouse, and sees tags on the walls. Its truth is on the floor plan."""

import heapq
import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from se3_manifold.fusion.readings import NO_COVARIANCE, SECOND, Reading
from se3_manifold.fusion.roles import POSE_MSG
from se3_manifold.geometry.arrays import Array
from se3_manifold.geometry.poses import SE3
from se3_manifold.workbench.scenes.robot import ROBOT_KINDS
from se3_manifold.workbench.simulation import START, Event, truth_events

CAMERA = 'camera_optical'
BASE_T_CAMERA = SE3.from_ypr([0.25, 0.0, 0.6, -math.pi / 2, 0.0, -math.pi / 2])  # It looks ahead.
# Each tag's x and y on the floor plan, and the direction that it faces. Its z axis points out of the wall.
_WALL_PLACES = ((20, 5, 180), (20, 9, 180), (14, 12, -90), (6, 12, -90), (0, 7, 0), (0, 3, 0), (6, 0, 90), (14, 0, 90))
TAGS = {
    f'tag36h11:{number}': SE3.from_ypr([x, y, 0.8, math.radians(facing + 90), 0.0, math.pi / 2])
    for number, (x, y, facing) in enumerate(_WALL_PLACES)
}
LAP = 45.0  # Seconds, at about 0.85 m/s.
_ODOMETRY_RATE, _CAMERA_RATE, _TRUTH_RATE = 20, 5, 10  # Hz.
_RANGE, _HALF_VIEW = 5.0, 0.65  # Metres and radians within which a tag is seen.
_SIGHTING_STDDEV = (0.02, 0.02, 0.03, 0.02, 0.02, 0.02)  # Metres and radians, along and about the tag's axes.
_ODOMETRY_DELAY, _CAMERA_DELAY = SECOND // 200, SECOND // 15
_CAMERA_PHASE = SECOND // 77  # So that no image has a stamp of the odometry.


@dataclass(frozen=True)
class Warehouse:
    """One drive. The odometry starts at zero wherever the robot is, and the detector sends no covariance."""

    seed: int = 0
    seconds: float = 2 * LAP
    start: int = START  # The first stamp.
    phase: float = 0.7  # The share of a lap at which the robot starts.
    drift: tuple[float, ...] = (0.015, 0.005, 0.0, 0.0, 0.0, 0.008)  # Of the odometry, in a second.

    def truth(self, stamps: Array) -> SE3:
        angle = 2 * np.pi * ((np.asarray(stamps) - self.start) / SECOND / LAP + self.phase)
        x, y = 10 + 8 * np.cos(angle), 6 + 4 * np.sin(angle)
        yaw = np.arctan2(4 * np.cos(angle), -8 * np.sin(angle))
        return SE3.from_ypr(np.stack([x, y, 0 * x, yaw, 0 * x, 0 * x], -1))

    def events(self) -> Iterator[Event]:
        """In order of arrival, from the sources `odom` and `tags`."""
        return heapq.merge(self.odometry(), self.sightings(), key=lambda event: event.arrival)

    def odometry(self) -> Iterator[Event]:
        stamps, stddev = self._stamps(_ODOMETRY_RATE), np.array(self.drift) / math.sqrt(_ODOMETRY_RATE)
        truth, noise = self.truth(stamps), self._random(0).standard_normal((len(stamps) - 1, 6))
        steps, pose = (truth[:-1].inverse() @ truth[1:]).plus(stddev * noise), SE3.identity()
        covariance = np.diag((stddev * _ODOMETRY_RATE) ** 2).ravel()
        for index, (stamp, twist) in enumerate(zip(stamps.tolist(), steps.log() * _ODOMETRY_RATE, strict=False)):
            reading = Reading(
                stamp, 'odom', 'base_link', tuple(pose._values.tolist()), NO_COVARIANCE, covariance, twist
            )
            yield Event(stamp + _ODOMETRY_DELAY, 'odom', reading)
            pose = pose @ steps[index]

    def sightings(self, tags: dict[str, SE3] = TAGS) -> Iterator[Event]:
        stamps, random = self._stamps(_CAMERA_RATE)[:-1] + _CAMERA_PHASE, self._random(1)
        camera_T_map, found = (self.truth(stamps) @ BASE_T_CAMERA).inverse(), []
        for name, map_T_tag in tags.items():
            seen = camera_T_map @ map_T_tag
            x, _, z = seen.translation.T
            in_view = (np.hypot(x, z) < _RANGE) & (np.abs(np.arctan2(x, z)) < _HALF_VIEW)
            noisy = seen.plus(np.array(_SIGHTING_STDDEV) * random.standard_normal((len(stamps), 6)))._values
            for stamp, pose in zip(stamps[in_view].tolist(), noisy[in_view].tolist(), strict=True):
                reading = Reading(stamp, CAMERA, name, tuple(pose), NO_COVARIANCE, NO_COVARIANCE)
                found.append(Event(stamp + _CAMERA_DELAY, 'tags', reading))
        return iter(sorted(found, key=lambda event: event.arrival))

    def write(self, path: Path) -> str:
        """As a bag. Returns the words that say what is in it."""
        from se3_manifold.io.bag_writer import write_bag

        mount = Reading(self.start, 'base_link', CAMERA, tuple(BASE_T_CAMERA._values), NO_COVARIANCE, NO_COVARIANCE)
        stamps = self._stamps(_TRUTH_RATE)
        truth = truth_events(stamps, self.truth(stamps))
        on_tf = (event._replace(source='tf') for event in self.events())
        streams = [Event(self.start, 'tf_static', mount)], on_tf, self.odometry(), truth
        write_bag(path, {**ROBOT_KINDS, 'ground_truth': POSE_MSG}, heapq.merge(*streams, key=lambda one: one.arrival))
        return 'the topics /odom, /tf, /tf_static and /ground_truth'

    def _stamps(self, rate: int) -> Array:
        return self.start + np.arange(round(self.seconds * rate) + 1) * (SECOND // rate)

    def _random(self, stream: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, stream, round(1000 * self.phase)])


def write(path: Path, seed: int) -> str:
    return Warehouse(seed).write(path)
