"""Decides whether a closure is to the map of `map_file`, or to this robot's own past. Their clocks may overlap."""

import math

import numpy as np

from se3_manifold.fusion.back.anchors.known_map import KnownMap
from se3_manifold.fusion.back.factor_graph import FactorGraph
from se3_manifold.fusion.back.trajectory import SAME_TIME, Trajectory
from se3_manifold.fusion.keys import Place
from se3_manifold.fusion.readings import IDENTITY, NO_STAMP, Dropped
from se3_manifold.fusion.records import Observation
from se3_manifold.geometry import pose_ops
from se3_manifold.geometry.arrays import Array

# Until the robot is localised, a closure is to its own past if it fits the odometry to within so many metres plus
# radians, and so many standard deviations of the drift.
_FITS_OWN_PAST, _DRIFT_SIGMAS = 1.0, 4.0


def release_if_to_map(observation: Observation, known_map: KnownMap) -> None:
    """The map's clock may be ahead of this robot's, and a closure to the map must not wait for that time."""
    stamp = observation.named_stamp
    if stamp is not None and max(observation.stamps) > observation.stamp and known_map.place_at(stamp):
        observation.since = NO_STAMP


def place_named_by(
    closure: Observation, known_map: KnownMap, graph: FactorGraph, trajectory: Trajectory, is_localised: bool
) -> Place | None:
    """None if it is to the robot's own past. Where both cover its stamp, it is to the one that it fits better."""
    stamp, since, leader = closure.named_stamp, closure.since, trajectory.leader
    if stamp is None or since is None or (place := known_map.place_at(stamp)) is None:
        return None
    is_on_own_clock = abs(trajectory.timeline.stamps_of(since) - stamp) <= SAME_TIME
    if not (is_on_own_clock and leader.covers(*sorted(closure.stamps))):
        return place
    try:
        to_own_past = _misfit(closure, _driven(trajectory, since, closure.stamp))
        if not is_localised:
            drift = np.tensordot(graph.noise[leader.source].scales, leader.parts(*sorted(closure.stamps))[1], 1)
            return None if to_own_past < _FITS_OWN_PAST + _DRIFT_SIGMAS * math.sqrt(drift.trace()) else place
        here = pose_ops.compose(graph.pose(graph.knots[-1]), _driven(trajectory, graph.stamps[-1], closure.stamp))
    except IndexError:  # The robot no longer has its own odometry of that time.
        return place
    try:
        to_map = _misfit(closure, pose_ops.between(known_map.site_of(place).pose, here))
    except Dropped:
        return None
    return place if to_map < to_own_past else None


def _driven(trajectory: Trajectory, start: int, end: int) -> Array:
    motion = trajectory.leader.parts(*sorted((start, end)))[0]
    return motion if start <= end else pose_ops.inverse(motion)


def _misfit(closure: Observation, then_T_now: Array) -> float:
    """Metres plus radians, if the base made this motion."""
    mounts = {one.key: one.pose for one in closure.placements}
    first, second = (mounts[key] if key else IDENTITY for key in (closure.first_mount, closure.second_mount))
    error = pose_ops.between(closure.measured, pose_ops.between(first, pose_ops.compose(then_T_now, second))).tolist()
    return math.hypot(*error[:3]) + 2 * math.hypot(*error[3:6])
