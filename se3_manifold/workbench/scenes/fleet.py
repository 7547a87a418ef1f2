"""Three robots on circuits that cross, which match their scans with each other's. Only the first has GNSS."""

import heapq
import shlex
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from se3_manifold.fusion.readings import SECOND, format_stamp
from se3_manifold.fusion.roles import NAV_SAT_FIX_MSG, POSE_MSG, POSE_WITH_COVARIANCE_MSG
from se3_manifold.geometry.arrays import Array
from se3_manifold.geometry.poses import SE3
from se3_manifold.io.bag_writer import write_bag
from se3_manifold.io.text import replacing
from se3_manifold.workbench.scenes import rover
from se3_manifold.workbench.scenes.robot import ROBOT_KINDS, robot_events
from se3_manifold.workbench.simulation import START, Event, Scenario, truth_events

_LIDAR = SE3.from_ypr([0.4, 0.0, 0.9, 0.0, 0.0, 0.0])
# By name: the seconds for which it waits and then drives, and its circuit's x, y and yaw.
_ROBOTS = {'r1': (0, 75, (0.0, 0.0, 0.0)), 'r2': (6, 70, (-9.0, 19.0, 1.4)), 'r3': (14, 55, (-20.0, -5.0, 2.9))}
_WITH_FIXES = 'r1'
_LAP = 45.0  # Seconds, at about 2 m/s.
_FIRST_SCAN, _SCAN_PERIOD, _MATCHING_TIME = 512_345_678, SECOND, SECOND // 2  # Nanoseconds.
_REACH = 4.0  # Metres within which two scans can be matched.
_FALSE_EVERY = 12  # Of so many closures, one takes the place for another that is a third of a lap away.
_KINDS = {
    **ROBOT_KINDS,
    'loop_closure': POSE_WITH_COVARIANCE_MSG,
    'gps/fix': NAV_SAT_FIX_MSG,
    'ground_truth': POSE_MSG,
}
_CONFIG = f"""\
/**:
  ros__parameters:
    two_d_mode: true
    fleet: {{topic: /fleet}}
    datum: {{latitude: {rover.DATUM.latitude}, longitude: {rover.DATUM.longitude}, altitude: {rover.DATUM.altitude}}}
    sources:
      odom: {{role: odometry}}
      loop_closure: {{role: loop_closure}}
/{_WITH_FIXES}/pose_graph:  # Only this robot has a receiver.
  ros__parameters:
    sources:
      gps: {{role: gnss, topic: gps/fix}}
"""


@dataclass(frozen=True)
class _Robot(Scenario):
    """Its drive is worked out from START, as any scenario's, and then delayed."""

    name: str = ''
    delay: int = 0
    place: tuple[float, ...] = (0.0, 0.0, 0.0)  # Of its circuit.

    def truth(self, stamps: Array) -> SE3:
        x, y, yaw = self.place
        return SE3.from_ypr([x, y, 0.0, yaw, 0.0, 0.0]) @ super().truth(stamps)

    def scans(self) -> tuple[Array, SE3]:
        """Their delayed stamps, and the lidar's true poses."""
        stamps = np.arange(START + _FIRST_SCAN, START + round(self.seconds * SECOND), _SCAN_PERIOD)
        return stamps + self.delay, self.truth(stamps) @ _LIDAR

    def sensors(self) -> Iterator[Event]:
        stamps = START + np.arange(round(self.seconds * self.rate) + 1) * round(SECOND / self.rate)
        mounts = {'lidar': _LIDAR, 'gps_link': rover.ANTENNA}
        fixes = rover.fixes(self) if self.name == _WITH_FIXES else ()
        streams = robot_events(self, mounts), fixes, truth_events(stamps, self.truth(stamps))
        for arrival, topic, reading in heapq.merge(*streams, key=lambda event: event.arrival):
            delayed = replace(reading, stamp=reading.stamp + self.delay)
            yield Event(arrival + self.delay, f'{self.name}/{topic}', delayed)

    def closures(self, scans: dict[str, tuple[Array, SE3]]) -> Iterator[Event]:
        """Each scan is matched with the nearest earlier one of some robot, if there is one within reach."""
        random, stddev, count = self._random(10), self._axes(self.closure_stddev), 0
        own_stamps, own_poses = scans[self.name]
        for number, stamp in enumerate(own_stamps.tolist()):
            here = own_poses[number]
            if not (matches := list(self._matches(stamp, here, scans))):
                continue
            (name, index), count = matches[random.integers(len(matches))], count + 1
            stamps, poses = scans[name]
            named = index if count % _FALSE_EVERY else abs(index - round(self.lap / 3))
            frame_id = f'lidar@{"" if name == self.name else f"{name}:"}{format_stamp(stamps[named])}'
            reading = self._measured(stamp, frame_id, poses[index].inverse() @ here, stddev, random.standard_normal(6))
            yield Event(stamp + _MATCHING_TIME, f'{self.name}/loop_closure', reading)

    def _matches(self, stamp: int, here: SE3, scans: dict[str, tuple[Array, SE3]]) -> Iterator[tuple[str, int]]:
        for name, (stamps, poses) in scans.items():
            before = stamp - (round(self.lap / 2 * SECOND) if name == self.name else 0)
            distances = np.linalg.norm(poses.translation[stamps < before] - here.translation, axis=1)
            if distances.min(initial=np.inf) < _REACH:
                yield name, int(distances.argmin())


def write(path: Path, seed: int) -> str:
    robots = [
        _Robot(len(_ROBOTS) * seed + number, seconds, True, _LAP, 10, name=name, delay=wait * SECOND, place=place)
        for number, (name, (wait, seconds, place)) in enumerate(_ROBOTS.items())
    ]
    scans = {robot.name: robot.scans() for robot in robots}
    streams = [stream for robot in robots for stream in (robot.sensors(), robot.closures(scans))]
    kinds = {f'{name}/{topic}': kind for name in _ROBOTS for topic, kind in _KINDS.items()}
    write_bag(path, kinds, heapq.merge(*streams, key=lambda event: event.arrival))
    with replacing(path / 'config.yaml') as out:
        out.write(_CONFIG)
    flags = '--config', str(path / 'config.yaml'), '--robots', ','.join(_ROBOTS), '--truth', 'ground_truth'
    return (
        f'the topics odom, loop_closure, tf, tf_static and ground_truth of {", ".join(_ROBOTS)}, and'
        f' /{_WITH_FIXES}/gps/fix\nTo replay it:\n'
        f'{shlex.join(["se3-manifold", "replay", str(path), *flags, "--out", "out"])}'
    )
