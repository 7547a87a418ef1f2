"""Makes one observation of a window's: odometry carries them all to one stamp, where they are averaged.

A long window is stamped near its end, so that the robot does not wait for it. Its earlier members count the less, the
worse the odometry carries them.
"""

from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from se3_manifold.fusion.back.crowding import STAGGER, WINDOW, Crowd
from se3_manifold.fusion.back.factor_graph import FactorGraph
from se3_manifold.fusion.back.history import TrackHistory
from se3_manifold.fusion.back.relations import blurred
from se3_manifold.fusion.back.trial import GATE
from se3_manifold.fusion.covariances import whitener_of
from se3_manifold.fusion.readings import IDENTITY, extent_of, rotation_of
from se3_manifold.fusion.records import Observation
from se3_manifold.geometry import pose_ops
from se3_manifold.geometry.arrays import Array, sandwich, transpose

_RIDGE = 1e-12  # Share of the trace that is added to an information, so that a singular one can be solved.
_ROUNDED_INFORMATION = 1e-14  # Share of the trace below which an axis of the result is not measured.


class Average(NamedTuple):
    """What has become of a window."""

    observation: Observation
    outliers: list[Observation]  # The members that disagree with the others, and have no part in it.


def average(graph: FactorGraph, leader: TrackHistory, members: list[Observation], crowd: Crowd) -> Average | None:
    """Takes a window's members, oldest first. None if its latest ones do not agree with each other."""
    stamps = np.array([one.stamp for one in members])
    span, is_recent = max(members[-1].stamp - members[0].stamp, 1), stamps > stamps[-1] - STAGGER
    at = len(members) - (int(is_recent.sum()) + 1) // 2
    middle, sensors = members[at], _sensor_poses(graph, leader, members, is_long=not is_recent[0])
    offsets = _offsets(graph, leader, members, sensors, at)
    drift = np.tensordot(graph.noise[leader.source].scales, leader.parts(members[0].stamp, members[-1].stamp)[1], 1)
    if middle.is_sighting:
        drift = sandwich(pose_ops.adjoint(pose_ops.inverse(middle.measured), graph.dof), drift)
    # The heading may be unknown, or the wheels may slip, by as much as the robot moves in the shortest window.
    travel = extent_of(pose_ops.between(sensors[0], sensors[-1]))[0] * min(WINDOW / span, 1.0)
    whitener = middle.whitener / np.sqrt(graph.noise.of(middle).scales)[:, None]
    allowance = sandwich(whitener, drift + np.diag(graph.by_axis(travel**2, 0.0)))
    agree = _agree((offsets - np.median(offsets[is_recent], axis=0)) @ whitener.T, allowance)
    if not agree[is_recent].any():
        return None

    # All messages of the crowd share the odometry's error, so it is multiplied by their number, not to average out.
    shared_drift = len(members) * crowd.size * sandwich(whitener, drift).trace() / graph.dof
    weights = agree / (1 + shared_drift * ~is_recent * (middle.stamp - stamps) / span)
    whiteners = np.array([one.whitener for one in members])
    informations = transpose(whiteners) @ whiteners * weights[:, None, None]
    total, worth = informations.sum(0), round(weights.sum())
    mean = np.linalg.solve(total + _RIDGE * total.trace() * graph.eye, np.einsum('nij,nj->i', informations, offsets))
    # The odometry's error between the middle of the recent ones and their mean is a twelfth of that over all of them.
    recent_drift = drift * (stamps[-1] - stamps[is_recent][0]) / span / 12
    single = blurred(total / worth, recent_drift * worth * crowd.ending_together)

    is_repeated = np.array_equal(members[0].measured, members[-1].measured)  # So it stays, to be seen as frozen.
    measured = members[0].measured if is_repeated else pose_ops.compose(middle.measured, pose_ops.exp(mean))
    axes = pose_ops.to_fixed_axes(measured, graph.dof)
    merged = replace(
        middle,
        measured=measured,
        whitener=whitener_of(sandwich(axes, single), _ROUNDED_INFORMATION * single.trace()) @ axes,
        messages=worth,
        numbers=tuple(number for one in compress(members, agree) for number in one.numbers),
        interval=sum(one.interval for one in members),
    )
    return Average(merged, list(compress(members, ~agree)))


def _sensor_poses(graph: FactorGraph, leader: TrackHistory, members: list[Observation], is_long: bool) -> list[Array]:
    """On the leader's track. In a short window its biases cancel between the two halves."""
    track, placements = leader.track_over(members[0].stamp, members[-1].stamp), members[0].placements
    bases = [track.pose_at(one.stamp) for one in members]
    if is_long and leader.source in graph.calibrations:
        stamps, last = np.array([one.stamp for one in members]), bases[-1]
        motions = np.array([pose_ops.between(base, last) for base in bases])
        motions = graph.corrected(leader.source, motions, stamps, np.full_like(stamps, stamps[-1]))
        bases = [pose_ops.compose(last, pose_ops.inverse(motion)) for motion in motions]
    return [pose_ops.compose(base, placements[0].pose if placements else IDENTITY) for base in bases]


def _offsets(
    graph: FactorGraph, leader: TrackHistory, members: list[Observation], sensors: list[Array], at: int
) -> Array:
    """What each says of the stamp of the member `at`, less what that one says."""
    newest = min(graph.stamps[-1], leader.last)
    since_newest = pose_ops.between(leader.track_over(newest, newest).pose_at(newest), sensors[at])
    heading = rotation_of(pose_ops.compose(graph.pose(graph.knots[-1]), since_newest))
    offsets = []
    for one, sensor in zip(members, sensors, strict=True):
        hop = pose_ops.between(sensor, sensors[at])
        if one.is_sighting:
            carried = pose_ops.between(hop, one.measured)
        elif one.whitener[:, graph.space :].any():
            carried = pose_ops.compose(one.measured, hop)
        else:  # Its own orientation means nothing. An error in the heading cancels between the recent ones' halves.
            carried = one.measured + np.append(pose_ops.compose(heading, hop)[:3], np.zeros(4))
        offsets.append(pose_ops.log(pose_ops.between(members[at].measured, carried), graph.dof))
    return np.array(offsets)


def _agree(misfits: Array, allowance: Array) -> Array:
    """Which pass the gate. They are whitened, and from a median that is taken to be as noisy as one of them."""
    covariance = 2 * np.eye(len(allowance)) + allowance
    return np.sum(misfits * np.linalg.solve(covariance, misfits.T).T, axis=1) < GATE[len(allowance)]
