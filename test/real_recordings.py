"""Real recordings with ground truth, through bags and `replay`: for the tests and for benchmarks/real.py.

No noise is set by hand. Each function takes the data folder, and an empty folder to work in.
"""

import importlib
import sys
from itertools import compress
from typing import NamedTuple

import numpy as np

from drives import chained
from faulty_drives import read_replay
from fleets import INDEX_BITS, fleet_file
from real_data import HUSKY_SOURCES, INSIDE_99, against_fixes, husky_events
from se3_manifold import SE3, PoseGraph, UncertainPose
from se3_manifold.fusion.config import FusionConfig
from se3_manifold.fusion.readings import NO_COVARIANCE, SECOND, Reading, format_stamp
from se3_manifold.fusion.roles import NAV_SAT_FIX_MSG, ODOMETRY_MSG, POSE_WITH_COVARIANCE_MSG
from se3_manifold.io.bag_writer import write_bag
from se3_manifold.io.parameters import read_config
from se3_manifold.workbench.evaluation import alignment
from se3_manifold.workbench.replay import replay
from se3_manifold.workbench.simulation import Event
from support import AUTO, Track, configure

LEAST_NEES = 0.3  # Below it, a covariance is too wide to be of use.
FLEET_RATIO, FLEET_NEES = 1.6, 7.0  # The most that a robot's smoothed error over the best, and its live NEES, may be.
HUSKY_DISTANCE, HUSKY_INSIDE = 2.7, 0.9  # The limits of a HuskyResult.
FLEET = [(name, robot) for name in ('kth_r3_00', 'ntu_r3_02', 'tuhh_r3_01') for robot in 'abc']
_LATENCY = SECOND // 100  # Of a closure, so that it follows the odometry of its own stamp.


class Limits(NamedTuple):
    """The most that a case may have: metres RMS, live and smoothed, and live NEES."""

    live: float
    smoothed: float
    nees: float


# A case without limits is unsolved, and health must say so.
CASES = {
    'berlin_gnss': Limits(36, 27, 4),
    'mrclam_landmarks': Limits(0.5, 0.4, 2),
    'lecture_loops': Limits(4.2, 3.3, 2),
    'kitti05_loops': Limits(11.3, 3.0, 2),
    'plaza2_gnss': Limits(1.0, 0.35, 2.2),
    'optiodom_tricycle': Limits(0.024, 0.013, 2),
    'optiodom_omni': Limits(0.047, 0.034, 2),
    'euroc_mh05': Limits(0.16, 0.11, 3),
    'comma_gnss': Limits(0.7, 0.6, 2),
    'corridor_loops': None,
}


class CaseResult(NamedTuple):
    """Of the position, with no alignment. The NEES and the ellipse are the live estimate's."""

    live: float
    smoothed: float
    nees: float
    inside: float  # The share of the time for which the truth is inside the 99% ellipse.
    ok: float  # The share of the time for which health is `ok`.
    verdict: str

    def meets(self, limits):
        if limits is None:
            return self.verdict != 'ok' and self.ok < 1
        return self.live <= limits.live and self.smoothed <= limits.smoothed and LEAST_NEES <= self.nees <= limits.nees


class RobotResult(NamedTuple):
    """Metres RMS after one rigid alignment, and the live position's NEES with the map hanging on the first pose."""

    smoothed: float
    best: float
    nees: float
    verdict: str

    def meets(self):
        return self.smoothed <= FLEET_RATIO * self.best and self.nees <= FLEET_NEES


class HuskyResult(NamedTuple):
    """Metres RMS from the withheld fixes, and the share of them that is inside the 99% ellipse."""

    distance: float
    inside: float

    def meets(self):
        return self.distance <= HUSKY_DISTANCE and self.inside >= HUSKY_INSIDE


def scripts_of(data):
    """The data folder's own modules, which make a bag of a case and score its replay."""
    sys.path.insert(0, str(data / 'real'))
    try:
        return importlib.import_module('load'), importlib.import_module('score')
    finally:
        sys.path.pop(0)


def run_case(data, name, work):
    (load, score), folder = scripts_of(data), data / 'real' / name
    bag, config = load.write(folder, work)
    verdict = replay(bag, read_config(FusionConfig, config), work / 'out').summary['verdict']
    figures, (track, is_ok) = score.score(folder, work / 'out'), read_replay(work / 'out')
    is_scored = track.stamps / SECOND - load.EPOCH >= load.read_case(folder)[0]['score_from']
    live, smoothed = figures['live']['position'], figures['smoothed']['position']
    return CaseResult(live['rmse'], smoothed['rmse'], live['nees'], live['inside_99'], is_ok[is_scored].mean(), verdict)


class Link(NamedTuple):
    """A measured motion between two of a robot's poses, which are given by their indices."""

    first: int
    second: int
    motion: UncertainPose
    arrival: int
    is_false: bool


def link_of(entry, factor, is_false):
    """Of one of the factors of an entry in a fleet's file."""
    motion = UncertainPose.from_gtsam(
        _pose(factor['measurement']).as_matrix(), np.reshape(factor['covariance'], (6, 6))
    )
    return Link(*(factor[key] % (1 << INDEX_BITS) for key in ('key1', 'key2')), motion, entry['stamp'], is_false)


def closure_event(then, now, then_T_now, arrival, peer=''):
    (values, covariance), frame = then_T_now.as_ros(), f'base_link@{peer and f"{peer}:"}{format_stamp(then)}'
    reading = Reading(now, frame, '', tuple(values), covariance.ravel(), NO_COVARIANCE)
    return Event(max(arrival, now) + _LATENCY, 'loop_closure', reading)


class Robot(NamedTuple):
    """One robot of COSMO-Bench, without its prior and without what links it to the others."""

    stamps: np.ndarray
    truth: SE3  # As seen from its first pose.
    steps: list[Link]
    closures: list[Link]

    def events(self):
        """The odometry gives each step's covariance in `pose.covariance`."""
        stamps, poses = self.stamps.tolist(), self._by_odometry().as_quat_xyzw().tolist()
        claims = [step.motion.covariance.ravel() for step in (self.steps[0], *self.steps)]
        events = [
            Event(stamp, 'odom', Reading(stamp, 'odom', 'base_link', tuple(pose), claim, NO_COVARIANCE))
            for stamp, pose, claim in zip(stamps, poses, claims, strict=True)
        ]
        for closure in self.closures:
            then, now = sorted([stamps[closure.first], stamps[closure.second]])
            motion = closure.motion if closure.first < closure.second else closure.motion.inverse()
            events.append(closure_event(then, now, motion, closure.arrival))
        return sorted(events, key=lambda one: one.arrival)

    def best(self):
        """The positions from a batch solve of the odometry and the true closures."""
        graph = PoseGraph()
        graph.add_pose(self._by_odometry())
        for link in self.steps + [one for one in self.closures if not one.is_false]:
            graph.add_edge(link.first, link.second, link.motion.mean, link.motion.covariance)
        graph.optimize()
        return graph.pose().translation

    def score(self, live, smoothed, verdict=''):
        rows = np.searchsorted(self.stamps, live.stamps)
        truth = self.truth.translation[rows]
        errors, covariances = (truth - live.poses[:, :3])[rows > 0], live.covariances[rows > 0, :3, :3]
        nees = np.mean(errors * np.linalg.solve(covariances, errors[..., None])[..., 0])
        return RobotResult(
            *(_aligned_error(one, truth) for one in (smoothed.poses[:, :3], self.best()[rows])), nees, verdict
        )

    def _by_odometry(self):
        return chained(SE3.identity(), SE3.from_quat_xyzw([step.motion.mean.as_quat_xyzw() for step in self.steps]))


def _aligned_error(positions, truth):
    return np.sqrt(np.mean(np.sum((alignment(positions, truth) @ positions - truth) ** 2, axis=1)))


def _pose(entry):
    w, *xyz = entry['rotation']
    return SE3.from_quat_xyzw([*entry['translation'], *xyz, w])


def read_robot(data, name, letter):
    content, first_key = fleet_file(data / 'fleet' / f'{name}_wifi.jrl.gz'), ord(letter) << INDEX_BITS
    entries, own = content['measurements'][letter], range(first_key, first_key + (1 << INDEX_BITS))
    doubtful, false = (
        set(map(tuple, content[key][letter])) for key in ('potential_outlier_factors', 'outlier_factors')
    )
    steps, closures = [], []
    for row, entry in enumerate(entries):
        for place, one in enumerate(entry['measurements']):
            if one['type'] == 'BetweenFactorPose3' and one['key1'] in own and one['key2'] in own:
                link = link_of(entry, one, (row, place) in false)
                is_step = link.second == link.first + 1 and (row, place) not in doubtful
                (steps if is_step else closures).append(link)
    stamps = np.array([entries[0]['stamp'], *(step.arrival for step in steps)])
    poses = {one['key']: one for one in content['groundtruth'][letter]}
    truth = SE3.from_quat_xyzw([_pose(poses[key]).as_quat_xyzw() for key in own[: len(stamps)]])
    return Robot(stamps, truth[0].inverse() @ truth, steps, closures)


def run_robot(data, name, letter, work):
    robot = read_robot(data, name, letter)
    write_bag(work / 'bag', {'odom': ODOMETRY_MSG, 'loop_closure': POSE_WITH_COVARIANCE_MSG}, robot.events())
    verdict = replay(work / 'bag', configure(AUTO), work / 'out').summary['verdict']
    return robot.score(*(Track.read(work / 'out' / f'{kind}.csv') for kind in ('live', 'smoothed')), verdict)


def run_husky(data, work):
    """It gets the fixes of the first 20 s in every 40."""
    events = husky_events(data / 'bags/robot_localization_test1.bag')
    fixes = [one for one in events if one.source == 'gps']
    is_withheld = [one.source == 'gps' and (one.arrival - events[0].arrival) / SECOND % 40 >= 20 for one in events]
    write_bag(
        work / 'bag', {'wheels': ODOMETRY_MSG, 'gps': NAV_SAT_FIX_MSG}, compress(events, np.logical_not(is_withheld))
    )
    replay(work / 'bag', configure(HUSKY_SOURCES, two_d_mode=True), work / 'out')
    errors, squares = against_fixes(Track.read(work / 'out/live.csv'), list(compress(events, is_withheld)), fixes[0])
    return HuskyResult(np.sqrt(np.mean(np.sum(errors**2, axis=1))), np.mean(squares < INSIDE_99))
