"""Notices when this robot has been carried or has slipped, and only its closures to peers show it.

They then all fail the gate, and agree with each other on where the robot is. So does a run of false closures, which is
why it takes many.
"""

from se3_manifold.fusion.back.factor_graph import FactorGraph
from se3_manifold.fusion.back.fleet.rounds import Stray
from se3_manifold.fusion.back.fleet.union.agreement import Misfit, agreeing
from se3_manifold.fusion.back.fleet.union.groups import Groups
from se3_manifold.fusion.back.fleet.union.tracks import LogTrack
from se3_manifold.fusion.keys import Key, Knot
from se3_manifold.fusion.readings import extent_of
from se3_manifold.fusion.records import Observation
from se3_manifold.geometry import pose_ops

_FEWEST = 9  # Closures, as for a robot's own. Shorter runs of false ones are ordinary.
_LEAST_SHARE = 2 / 3  # Of the run, so many must agree.
_KNOTS_SEARCHED = 300  # The latest so many of a track. It bounds the time.


def find_stray(graph: FactorGraph, groups: Groups, track: LogTrack) -> Stray | None:
    """Looks at the closures to other tracks since this one was last confirmed."""
    run: list[tuple[Observation, Knot]] = []  # Newest first.
    for confirmed in reversed(track.times[-_KNOTS_SEARCHED:]):
        knot = Knot(track.name, confirmed)
        factors = (one for one in graph.factors_at(knot) if isinstance(one, Observation))
        ties = [one for one in factors if len(groups.link_of(one)) > 1 and not groups.is_crossing(one)]
        if any(one.used for one in ties):
            break
        run += [(one, knot) for one in ties if one.is_closure]
    if len(run) < _FEWEST:
        return None
    misfits = agreeing(graph, [Misfit.of(graph, *entry) for entry in run])
    if len(misfits) < max(_FEWEST, _LEAST_SHARE * len(run)):
        return None
    last, first = misfits[0], misfits[-1]
    poses = graph.poses([first.knot, track.newest_knot])
    shift, turn = map(max, *(extent_of(pose_ops.between(one, pose_ops.compose(last.motion, one))) for one in poses))
    cleared = sum(_is_confirmed_since(groups, one.observation.other_end(one.knot)) for one in misfits)
    times = min(confirmed, first.knot.stamp - 1), first.knot.stamp, last.knot.stamp
    return Stray(*times, len(misfits), shift, turn, is_at_fault=2 * cleared > len(misfits))


def _is_confirmed_since(groups: Groups, knot: Key) -> bool:
    """Whether something has tied this peer's track down at a later time. If not, the peer may be the one astray."""
    assert isinstance(knot, Knot)
    links = (link for link in groups.links_at[groups.part_at(knot)] if len(link) > 1)
    ties = (one for link in links for one in reversed(groups.links[link]) if one.used)
    return any(end.robot == knot.robot and end.stamp >= knot.stamp for one in ties for end in one.knots)
