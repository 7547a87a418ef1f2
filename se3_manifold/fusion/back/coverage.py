"""Which odometry knows where the robot was at a past time."""

from collections.abc import Iterator

import numpy as np

from se3_manifold.fusion.back.bridges import Bridges
from se3_manifold.fusion.back.factor_graph import FactorGraph
from se3_manifold.fusion.back.history import TrackHistory
from se3_manifold.fusion.back.standing import is_near
from se3_manifold.fusion.back.trajectory import SAME_TIME, Trajectory
from se3_manifold.fusion.exchange import silence_limit
from se3_manifold.fusion.readings import SECOND
from se3_manifold.geometry.arrays import Array

_LONGEST_GUESS = SECOND  # Over a longer silence of the odometry, the robot may have gone anywhere on its way.
# Times are bridged in groups of at most so many, and so long, which bounds the odometry that is in memory.
_GROUP_SIZE, _GROUP_LENGTH = 2000, 60 * SECOND
_NEARBY = SECOND  # An odometry that runs for so long on either side of a time reaches the knots of a moving robot.


def bridges_to(graph: FactorGraph, trajectory: Trajectory, times: Array) -> Iterator[tuple[Array, Bridges]]:
    """Groups of indices into these increasing map times, with their bridges. A time that is not known is in none."""
    if not graph.knots:
        return
    first, last = graph.stamps[0], trajectory.horizon
    start, stop = np.searchsorted(times, [first - SAME_TIME, last + SAME_TIME + 1])
    times = times.clip(first, last)  # A stamp may have been rounded on its way through a float.
    while start < stop:
        end = min(start + _GROUP_SIZE, stop, np.searchsorted(times, times[start] + _GROUP_LENGTH))
        sources = np.array([_best_odometry(trajectory, time) for time in times[start:end].tolist()])
        for source in sorted(set(sources.tolist()) - {''}):
            indices = start + np.flatnonzero(sources == source)
            yield from _bridged(graph, trajectory.histories[source], times, indices)
        start = end


def _bridged(
    graph: FactorGraph, history: TrackHistory, times: Array, indices: Array
) -> Iterator[tuple[Array, Bridges]]:
    """If the archive has lost a part of their history, the rest is found by halving."""
    try:
        yield indices, Bridges(graph, history, times[indices])
    except IndexError:
        for half in np.array_split(indices, 2) if len(indices) > 1 else ():
            yield from _bridged(graph, history, times, half)


def _best_odometry(trajectory: Trajectory, time: int) -> str:
    """Its name, or '' if none will do. The knots hold what all have measured, so it only has to fill in the way."""
    options = []
    for history in trajectory.odometries:
        if not history.covers(time, time):
            continue
        try:
            track = history.track_over(time, time)
            start, end, bridged = track.step_at(time)
        except IndexError:  # `keep_history` has let it go.
            continue
        is_long = end - start > max(_LONGEST_GUESS, silence_limit(history.period))
        is_inside = min(time - start, end - time) > SAME_TIME
        if is_long and is_inside and (bridged or not is_near(track.pose_at(start), track.pose_at(end))):
            continue  # A long step of standing hides nothing.
        is_brief = not history.covers(time - _NEARBY, min(time + _NEARBY, trajectory.horizon))
        options.append((bridged, is_brief, not history.is_fast, history is not trajectory.leader, history.source))
    return min(options)[-1] if options else ''
