"""Notices when this robot has been carried or has slipped, and only its closures to peers show it.

They then all fail the gate, and agree with each other on where the robot is. So does a run of false closures, which is
why it takes many.
"""

import math

from se3_manifold.fusion.back.factor_graph import FactorGraph
from se3_manifold.fusion.back.fleet.rounds import Stray
from se3_manifold.fusion.back.fleet.union.groups import Groups
from se3_manifold.fusion.back.fleet.union.tracks import LogTrack
from se3_manifold.fusion.keys import Knot
from se3_manifold.fusion.readings import extent_of
from se3_manifold.fusion.records import Observation
from se3_manifold.geometry import pose_ops
from se3_manifold.geometry.arrays import Array

_FEWEST = 4  # Closures. Shorter runs of false ones are ordinary.
_KNOTS_SEARCHED = 300  # The latest so many of a track. It bounds the time.
# Two closures agree if they put the robot within so many metres and radians of each other, plus so many standard
# deviations of their own, and such a share of the distance between them for the drift.
_SAME_PLACE, _SAME_HEADING, _SIGMAS, _DRIFT = 0.3, 0.15, 5.0, 0.1
_LEAST_SHARE = 2 / 3  # Of the run, so many must agree.


def find_stray(graph: FactorGraph, groups: Groups, track: LogTrack) -> Stray | None:
    """Looks at the closures to other robots since the track was last confirmed."""
    run: list[tuple[Knot, Observation]] = []  # Newest first.
    for time in reversed(track.times[-_KNOTS_SEARCHED:]):
        knot = Knot(track.name, time)
        tested = [one for one in _observations_at(graph, knot) if not groups.is_crossing(one)]
        if any(
            one.used and (one.role.ties_to_map or {knot.robot} != {end.robot for end in one.knots}) for one in tested
        ):
            break
        run += [(knot, one) for one in tested if one.is_closure and not one.used and len(groups.link_of(one)) > 1]
    if len(run) < _FEWEST:
        return None
    motions = [_motion_for(graph, *entry) for entry in run]
    agreeing = max(
        (
            [entry for entry, other in zip(run, motions, strict=True) if _agree(graph, seed, motion, entry, other)]
            for seed, motion in zip(run[:_FEWEST], motions, strict=False)
        ),
        key=len,
    )
    if len(agreeing) < max(_FEWEST, _LEAST_SHARE * len(run)):
        return None
    (last, closure), (first, _) = agreeing[0], agreeing[-1]
    motion = _motion_for(graph, last, closure)
    extents = [
        extent_of(pose_ops.between(pose, pose_ops.compose(motion, pose)))
        for pose in graph.poses([first, track.newest_knot])
    ]
    others = [one.other_end(knot) for knot, one in agreeing]
    is_at_fault = 2 * sum(
        _is_confirmed_since(graph, groups, other) for other in others if isinstance(other, Knot)
    ) > len(others)
    shift, turn = map(max, *extents)
    return Stray(min(time, first.stamp - 1), first.stamp, last.stamp, len(agreeing), shift, turn, is_at_fault)


def _observations_at(graph: FactorGraph, knot: Knot) -> list[Observation]:
    return [one for one in graph.factors_at(knot) if isinstance(one, Observation)]


def _motion_for(graph: FactorGraph, knot: Knot, closure: Observation) -> Array:
    """The motion of this end, in the fleet's frame, that would satisfy the closure."""
    claimed, estimated = graph.ends(closure)
    start, target = (estimated, claimed) if closure.second == knot else (claimed, estimated)
    return pose_ops.compose(target, pose_ops.inverse(start))


def _agree(
    graph: FactorGraph,
    seed: tuple[Knot, Observation],
    motion: Array,
    other: tuple[Knot, Observation],
    its_motion: Array,
) -> bool:
    there, here = graph.poses([seed[0], other[0]])
    shift, turn = extent_of(pose_ops.between(pose_ops.compose(motion, here), pose_ops.compose(its_motion, here)))
    stddev = 1 / math.sqrt(max(graph.noise.information(other[1])[0, 0], 1.0))
    return turn < _SAME_HEADING and shift < _SAME_PLACE + _SIGMAS * stddev + _DRIFT * math.dist(there[:3], here[:3])


def _is_confirmed_since(graph: FactorGraph, groups: Groups, knot: Knot) -> bool:
    """Whether something has tied this peer's track down at a later time. If not, the peer may be the one astray."""
    track = groups.part_at(knot)
    ties = (one for link in groups.links_at[track] if len(link) > 1 for one in reversed(groups.links[link]) if one.used)
    return any(end.robot == knot.robot and end.stamp >= knot.stamp for one in ties for end in one.knots)
