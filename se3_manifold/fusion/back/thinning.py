"""Keeps the graph bounded: chooses the knots to thin away. `folding` removes them."""

import bisect
from collections import deque

import numpy as np

from se3_manifold.fusion.back.budget import KnotBudget, first_in_each_cell
from se3_manifold.fusion.back.factor_graph import FactorGraph
from se3_manifold.fusion.back.folding import Folder
from se3_manifold.fusion.back.standing import is_near
from se3_manifold.fusion.back.trajectory import Trajectory
from se3_manifold.fusion.keys import Knot
from se3_manifold.fusion.readings import NO_STAMP, SECOND
from se3_manifold.fusion.records import Edge, Observation, Progress
from se3_manifold.geometry.arrays import Array

# With `map_file`, only so many of the latest knots stay, and the first. They span a dispute, and show the noise.
WINDOW = 500
_OBSERVATIONS_PER_POSE = 5  # For each of `max_poses`, so many stay open to revision. Older ones are condensed.
# The newest knots get two fifths of the budget, and the old ones that stay as many. The last fifth is room to
# grow, so that choosing is rare.
_KEPT_FIFTHS = 2
_FIRST_CELL, _CELL_GROWTH = 0.125, 1.5  # Metres, and a factor. The grid coarsens in steps until its knots fit.
# A standing robot's knot stays for this long, and with observations for this many knots, so that late messages
# and disputes still find it.
_STILL_FOR, _STILL_KNOTS = 2 * SECOND, 5


class Thinner:
    """Thins the knots of a standing robot at once, and others when the graph is over its budget."""

    def __init__(self, graph: FactorGraph, trajectory: Trajectory) -> None:
        self._graph, self._trajectory = graph, trajectory
        self._budget, self._folder = KnotBudget(graph), Folder(graph)
        self._chosen: deque[Knot] = deque()  # To be thinned, oldest first.
        self._cell = _FIRST_CELL
        self._examined_until = NO_STAMP  # The latest knot that was tested for standing.
        self._rest: tuple[str, Array] | None = None  # The leader, and its pose, at the latest of those that stayed.

    def thin(self, undecided_from: int, is_placed: bool) -> None:
        """Knots from the stamp `undecided_from` on hold observations that are still being judged.

        With `is_placed`, the graph will not be moved onto other anchors.
        """
        graph = self._graph
        for knot in self._find_standing(undecided_from):
            self._folder.fold(knot, is_standing=True)
        while graph.config.map_file and len(graph.knots) > min(WINDOW, graph.config.max_poses):
            self._folder.fold(graph.knots[1], into_map=is_placed)
        self._budget.update(self._trajectory.knots_made)
        while len(graph.knots) > self._budget.allowed:
            if not self._chosen:
                self._choose()
            if (knot := self._chosen.popleft()) in graph:
                self._folder.fold(knot)
        while len(graph.observations) > _OBSERVATIONS_PER_POSE * graph.config.max_poses:
            self._folder.condense(next(iter(graph.observations.values())))

    def save(self, progress: Progress) -> None:
        """The knots to thin next are not saved. They are chosen again."""
        progress.cell, progress.examined_until, progress.rest = self._cell, self._examined_until, self._rest
        progress.knots_for_area = self._budget.for_area
        self._folder.save(progress)

    def restore(self, progress: Progress) -> None:
        self._cell = max(progress.cell, _FIRST_CELL)
        self._examined_until, self._rest = progress.examined_until, progress.rest
        self._budget.resume(progress.knots_for_area, progress.knots_made)
        self._folder.restore(progress)

    def _find_standing(self, undecided_from: int) -> list[Knot]:
        """Of the knots not examined yet, those between which and now the robot has stood."""
        graph, leader = self._graph, self._trajectory.leader
        track, newest, standing = leader.recent, graph.stamps[-1], []
        start = bisect.bisect(graph.stamps, max(self._examined_until, track.first - 1))
        for at in range(start, len(graph.knots) - 1):
            knot, factors = graph.knots[at], graph.factors_at(graph.knots[at])
            observed = any(isinstance(factor, Observation) for factor in factors)
            too_soon = newest - knot.stamp < _STILL_FOR or (observed and len(graph.knots) - at <= _STILL_KNOTS)
            if too_soon or knot.stamp >= undecided_from or newest > track.last:
                break
            self._examined_until, pose = knot.stamp, track.pose_at(knot.stamp)
            was_carried = any(isinstance(factor, Edge) and factor.slack for factor in factors)
            measured = knot.stamp > leader.measured_since and not was_carried
            if at > 0 and measured and self._is_at_rest(pose) and is_near(pose, track.pose_at(newest)):
                standing.append(knot)
            else:
                self._rest = (leader.source, pose)
        return standing

    def _is_at_rest(self, pose: Array) -> bool:
        if self._rest is None:
            return False
        source, rest_pose = self._rest
        return source == self._trajectory.leader.source and is_near(rest_pose, pose)

    def _choose(self) -> None:
        """Keeps the newest knots, and the oldest in each cell of a grid."""
        graph, kept = self._graph, self._budget.target * _KEPT_FIFTHS // 5
        old = graph.knots[: len(graph.knots) - kept]
        positions = graph.poses(old)[:, :3]
        while len(lasting := first_in_each_cell(positions, self._cell)) > kept:
            self._cell *= _CELL_GROWTH
        self._folder.set_lasting_knots([old[index] for index in lasting], positions[lasting])
        self._chosen = deque(old[index] for index in np.delete(np.arange(len(old)), lasting))
