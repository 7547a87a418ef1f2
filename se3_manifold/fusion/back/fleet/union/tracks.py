"""One log's track in the union: its samples, and the knots and edges that stand for it in the graph."""

import bisect
from itertools import pairwise
from operator import attrgetter

import numpy as np

from se3_manifold.fusion.back.factor_graph import FactorGraph
from se3_manifold.fusion.back.fleet.rounds import Uncertain
from se3_manifold.fusion.back.history import TrackHistory
from se3_manifold.fusion.back.standing import SAMPLE
from se3_manifold.fusion.back.trajectory import SAME_TIME
from se3_manifold.fusion.keys import Knot
from se3_manifold.fusion.pages import Log, Settings, Slack, Steps
from se3_manifold.fusion.readings import DAY, IDENTITY, SECOND
from se3_manifold.fusion.records import Alias, Edge
from se3_manifold.geometry import pose_ops
from se3_manifold.geometry.arrays import Array, sandwich

_SPACING = 4 * SECOND  # Between knots without an observation. An edge this long is still close to Gaussian.
# Added to each edge's variances, in m² and rad². A tighter edge would drown the digits of a direction that is open.
_EDGE_FLOOR = 1e-8
_GAP_SHIFT, _GAP_TURN = 100.0, 3.0  # Metres and radians: the standard deviations of a step whose page is lost.
_MOST_SLACKS = 10_000  # Beyond so many, the oldest are added up.
_END = attrgetter('end')


def name_of(log: Log) -> str:
    """That of its knots' robot in the graph, and of its edges' source."""
    return f'{log.robot} {log.id:x}'


class LogTrack:
    """Its first knot starts at the identity. Old samples are archived, and IndexError means that they are gone."""

    def __init__(self, graph: FactorGraph, log: Log, start: int) -> None:
        self._graph, self.log, self.name = graph, log, name_of(log)
        self.history = TrackHistory(self.name, graph.archive, graph.planar)
        self.history.first = start
        self.settings: Settings | None = None
        self.doubt = 0.0, 0.0  # That of its latest page.
        self.times = [start]  # Of its knots.
        self._edges: dict[int, Edge] = {}  # By the time at which they end.
        self._slacks: list[Slack] = []  # In time order, without overlaps.
        self._end_pose = IDENTITY
        self._load(np.array([start]), IDENTITY[None], np.zeros((1, graph.dof, graph.dof)), np.zeros(1, int))
        graph.add_vertex(self.first_knot, IDENTITY, fixed=True)

    @property
    def first_knot(self) -> Knot:
        return Knot(self.name, self.times[0])

    @property
    def newest_knot(self) -> Knot:
        return Knot(self.name, self.times[-1])

    @property
    def end(self) -> int:
        return self.history.last

    @property
    def seniority(self) -> tuple[bool, int, str]:
        """The least of a group gives it its frame. A log that continues another never comes before that one."""
        return bool(self.log.continues), self.log.start, self.name

    def knots(self) -> list[Knot]:
        return [Knot(self.name, time) for time in self.times]

    def covers(self, time: int) -> bool:
        return self.times[0] - SAME_TIME <= time <= self.end + SAME_TIME

    # Pages.

    def extend(self, steps: Steps) -> None:
        graph, end = self._graph, self.end
        if steps.start > end:
            roots = np.diag(graph.by_axis(_GAP_SHIFT, _GAP_TURN))[None]
            self._load(np.array([steps.start]), IDENTITY[None], roots, np.array([2**graph.dof - 1]))
            self.knot_at(end)
            self.knot_at(steps.start)
        if (is_new := steps.ends > self.end).any():
            self._load(*(column[is_new] for column in steps[1:]))
        for time in steps.ends.tolist():  # At the same times on every robot, however the pages came.
            if time // _SPACING > end // _SPACING:
                self.knot_at(time)
            end = max(end, time)
        self.history.save(self.times[-1], whole_chunks_only=True)
        if (kept := round(graph.config.keep_history * DAY)) and steps.start // _SPACING != end // _SPACING:
            self.history.forget_before(end - kept)

    def loosen(self, slack: Slack) -> None:
        first = bisect.bisect(self._slacks, slack.start, key=_END)
        last = bisect.bisect_left(self._slacks, slack.end, key=attrgetter('start'))
        spans = [slack, *self._slacks[first:last]]
        self._slacks[first:last] = [slack] if slack.shift or slack.turn else []
        if len(self._slacks) > _MOST_SLACKS:
            older, newer = self._slacks[:2]
            self._slacks[:2] = [Slack(older.start, newer.end, older.shift + newer.shift, older.turn + newer.turn)]
        start, end = min(one.start for one in spans), max(one.end for one in spans)
        for time in self.times[max(bisect.bisect(self.times, start), 1) : bisect.bisect_left(self.times, end) + 1]:
            edge = self._edges[time]
            edge.slack, edge.turn_slack = self._slack_over(edge.first.stamp, time)
            self._graph.refresh(edge)

    # Knots.

    def knot_at(self, time: int) -> Knot:
        """For a time that it covers. It is made if need be."""
        graph, at = self._graph, bisect.bisect(self.times, time)
        nearest = min(self.times[max(at - 1, 0) : at + 1], key=lambda one: abs(one - time))
        if abs(nearest - time) <= SAME_TIME:
            return Knot(self.name, nearest)
        ends = [self.times[at - 1], min(time, self.end), *self.times[at : at + 1]]
        pieces = [self._edge(start, end, *self.history.parts(start, end)) for start, end in pairwise(ends)]
        knot = pieces[0].second
        if knot not in graph:
            graph.add_vertex(knot, pose_ops.compose(graph.pose(pieces[0].first), pieces[0].measured))
            self.times.insert(at, knot.stamp)
            self._replace([self._edges[one] for one in ends[2:]], pieces)
        return knot

    def is_bare(self, time: int) -> bool:
        """Whether the knot lies between two edges, and holds nothing else."""
        factors = self._graph.factors_at(Knot(self.name, time))
        return len(factors) == 2 and all(isinstance(factor, Edge) for factor in factors)

    def remove_bare_knot(self, time: int) -> None:
        at = bisect.bisect_left(self.times, time)
        before, after = self._edges[time], self._edges[self.times[at + 1]]
        carry = pose_ops.adjoint(pose_ops.inverse(after.measured), self._graph.dof)
        motion = pose_ops.compose(before.measured, after.measured)
        parts = sandwich(carry, before.covariance_parts) + after.covariance_parts
        self._replace([before, after], [self._edge(before.first.stamp, after.second.stamp, motion, parts)])
        self._graph.remove_knot(before.second)
        del self.times[at]

    def neighbours(self, time: int) -> list[Alias]:
        """As `aliases.neighbours`."""
        at = max(bisect.bisect(self.times, time), 1)
        knots = [Knot(self.name, one) for one in self.times[at - 1 : at + 1]]
        return [Alias(knot, knot, IDENTITY, 0 * self._graph.eye) for knot in knots]

    def tail(self) -> Uncertain:
        """The motion from its newest knot to its end."""
        graph, start = self._graph, self.times[-1]
        motion, parts = self.history.parts(start, self.end)
        slack = np.diag(graph.by_axis(*self._slack_over(start, self.end)))
        return Uncertain(motion, np.einsum('p,pij->ij', graph.noise[self.name].scales, parts) + slack)

    def _load(self, ends: Array, motions: Array, roots: Array, unscaled: Array) -> None:
        axes, samples = np.array(self._graph.ros_axes), np.zeros(len(ends), SAMPLE)
        samples['stamp'], samples['root'][:, axes[:, None], axes] = ends, roots
        samples['unscaled'] = (unscaled[:, None] >> np.arange(len(axes)) & 1) @ (1 << axes)
        for index, motion in enumerate(motions):
            pose = self._end_pose = pose_ops.compose(self._end_pose, motion)
            samples['pose'][index] = pose
        pose[3:] /= np.linalg.norm(pose[3:])
        self.history.recent.load(samples.tobytes())

    def _edge(self, start: int, end: int, motion: Array, parts: Array) -> Edge:
        parts[-1] += _EDGE_FLOOR * self._graph.eye
        slack, turn_slack = self._slack_over(start, end)
        return Edge(
            source=self.name,
            first=Knot(self.name, start),
            second=Knot(self.name, end),
            measured=motion,
            covariance_parts=parts,
            slack=slack,
            turn_slack=turn_slack,
        )

    def _replace(self, old: list[Edge], new: list[Edge]) -> None:
        for edge in old:
            self._graph.remove(self._edges.pop(edge.second.stamp))
        for edge in new:
            self._graph.add(edge)
            self._edges[edge.second.stamp] = edge

    def _slack_over(self, start: int, end: int) -> tuple[float, float]:
        """Each is shared out by time."""
        shift = turn = 0.0
        for at in range(bisect.bisect(self._slacks, start, key=_END), len(self._slacks)):
            if (one := self._slacks[at]).start >= end:
                break
            share = (min(one.end, end) - max(one.start, start)) / max(one.end - one.start, 1)
            shift, turn = shift + share * one.shift, turn + share * one.turn
        return shift, turn
