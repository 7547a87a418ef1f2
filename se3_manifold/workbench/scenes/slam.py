"""A robot with a lidar on a mast, and a front end that picks keyframes and matches them, now and then wrongly."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from se3_manifold.fusion.readings import NO_COVARIANCE, SECOND, Reading, format_stamp
from se3_manifold.fusion.roles import POSE_WITH_COVARIANCE_MSG
from se3_manifold.geometry.arrays import Array
from se3_manifold.geometry.poses import SE3
from se3_manifold.geometry.uncertain import UncertainPose
from se3_manifold.io.bag_writer import HEADER_MSG
from se3_manifold.io.text import replacing
from se3_manifold.workbench.scenes.robot import ROBOT_KINDS, robot_events
from se3_manifold.workbench.simulation import START, Event, Scenario

LIDAR = SE3.from_ypr([0.4, 0.0, 0.9, 0.0, 0.1, 0.0])
_FIRST_SCAN, _KEYFRAME_PERIOD = 512_345_678, SECOND  # Nanoseconds. No scan has a stamp of the odometry.
_MATCHING_TIME = SECOND // 5
_FALSE_EVERY = 8  # Of so many closures, one takes the place for another that is a third of a lap away.


class _Circuit(Scenario):
    """The map starts where the odometry does, so the truth starts at zero too."""

    def truth(self, stamps: Array) -> SE3:
        return super().truth(np.array(START)).inverse() @ super().truth(stamps)


def scenario_of(seed: int) -> Scenario:
    return _Circuit(seed, seconds=70, rate=10, closure_every=0)


def _closures(scenario: Scenario, stamps: Array) -> Iterator[Event]:
    """Each keyframe after the first lap is matched with the one a lap before."""
    random, stddev = np.random.default_rng([scenario.seed, 10]), np.array(scenario.closure_stddev)
    lidar, lap = scenario.truth(stamps) @ LIDAR, round(scenario.lap * SECOND / _KEYFRAME_PERIOD)
    for old, new in enumerate(range(lap, len(stamps))):
        matched = (lidar[old].inverse() @ lidar[new]).plus(stddev * random.standard_normal(6))
        values, covariance = UncertainPose(matched, np.diag(stddev**2)).as_ros()
        named = old + lap // 3 if (old + 1) % _FALSE_EVERY == 0 else old
        stamp, frame_id = int(stamps[new]), f'lidar@{format_stamp(stamps[named])}'
        reading = Reading(stamp, frame_id, '', tuple(values.tolist()), covariance.ravel(), NO_COVARIANCE)
        yield Event(stamp + _MATCHING_TIME, 'loop_closure', reading)


def write(path: Path, seed: int) -> str:
    scenario = scenario_of(seed)
    stamps = np.arange(START + _FIRST_SCAN, START + round(scenario.seconds * SECOND), _KEYFRAME_PERIOD)
    request = Reading(0, 'lidar', '', (), NO_COVARIANCE, NO_COVARIANCE)
    keyframes = (Event(stamp, 'keyframes/add', replace(request, stamp=stamp)) for stamp in stamps.tolist())
    kinds = {**ROBOT_KINDS, 'loop_closure': POSE_WITH_COVARIANCE_MSG, 'keyframes/add': HEADER_MSG}
    robot = robot_events(scenario, {'lidar': LIDAR})
    scenario.write_with_truth(path, kinds, robot, _closures(scenario, stamps), keyframes)
    with replacing(path / 'keyframes.txt') as out:
        out.writelines(f'{format_stamp(stamp)}\n' for stamp in stamps.tolist())
    topics = '/odom, /loop_closure, /keyframes/add, /tf, /tf_static and /ground_truth'
    return f"the topics {topics}. The keyframes' stamps are in {path / 'keyframes.txt'}"
