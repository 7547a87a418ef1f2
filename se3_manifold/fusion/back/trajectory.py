"""This robot's knots: where in time they are placed, and the edges by which each odometry joins them."""

import bisect

from se3_manifold.fusion.back.factor_graph import FactorGraph
from se3_manifold.fusion.back.gyro_check import leave_turn_open, settle_turn, turns_differ
from se3_manifold.fusion.back.history import TrackHistory
from se3_manifold.fusion.back.levelling import Leveller
from se3_manifold.fusion.back.standing import is_near, squared_separation
from se3_manifold.fusion.exchange import Lead
from se3_manifold.fusion.keys import Knot, own_knot
from se3_manifold.fusion.readings import NEVER, NO_STAMP, SECOND
from se3_manifold.fusion.records import Edge
from se3_manifold.fusion.timeline import Timeline
from se3_manifold.geometry import pose_ops
from se3_manifold.geometry.arrays import sandwich

SAME_TIME = 1_000_000  # Nanoseconds. Stamps this close share a knot, since a robot moves a millimetre or so.
# The time between knots. With several odometries it is shorter, since they are only fused at knots.
_SPACING_FOR_ONE, _SPACING_FOR_SEVERAL = SECOND // 2, SECOND // 5
_GYRO_WAIT = SECOND // 20  # A knot goes back by up to this much to meet a gyro, so that one solve does for both.
_START_OF_MOTION = 3 * SECOND // 2  # A robot that has just started stood this long ago. Standing shows a gyro's offset.
STANDING_SPACING = 10 * SECOND  # A standing robot needs knots only so that no edge grows long.
_MOVED, _TURNED = 0.02, 0.01  # Metres and radians. Less than this since the newest knot is standing.
# With several odometries, a slow one's edge passes over others' knots. So many are searched for its end.
LONGEST_EDGE_IN_KNOTS = 12


class Trajectory:
    """Grows the chain of knots as the leader advances, and splits it where an observation needs a knot."""

    def __init__(self, graph: FactorGraph) -> None:
        self._graph = graph
        self.odometries = [TrackHistory(name, graph.archive, graph.planar) for name in graph.config.odometries]
        self.gyros = [TrackHistory(name, graph.archive, graph.planar, is_gyro=True) for name in graph.config.imus]
        self.histories = {history.source: history for history in (*self.odometries, *self.gyros)}
        self.leader = self.odometries[0]
        for odometry in self.odometries:  # Wheels that stand exactly show a gyro's offset.
            odometry.holds_heading = bool(self.gyros)
        self.horizon = NO_STAMP  # The stamp that the leader's track has reached.
        self.timeline = Timeline()  # Only to save it, and to give times as stamps.
        self.has_several_odometries = len(self.histories) > 1  # Here a gyro counts, since there is something to solve.
        self.spacing = self._choose_spacing()
        self.knots_made = 0
        self._levellers = {name: Leveller(graph, history) for name, history in self.histories.items()}
        self._wanted: dict[str, int] = {}  # By slow odometry: a stamp of its own that waits for a knot.
        self._bridge_ends: dict[str, int] = {}  # By odometry: the end of its latest bridged step that has a knot.

    def advance(self, lead: Lead) -> None:
        """Adds the knots and edges that are due, now that the leader's track reaches further."""
        self.leader, self.horizon = self.histories[lead.source], lead.stamp
        horizon, stamps = self.horizon, self._graph.stamps
        newest, self.spacing = stamps[-1], self._choose_spacing()
        for history in (*self.odometries, *(one for one in self.gyros if one.last - one.measured_since > self.spacing)):
            # The front end cannot predict from a knot before a step that was not measured, and a gyro's edge that
            # holds such a step says nothing.
            if self._bridge_ends.get(history.source, stamps[0]) < history.measured_since <= horizon:
                self._bridge_ends[history.source] = history.measured_since
                self.knot_at(history.measured_since)
        if horizon - newest >= self.spacing and (horizon - newest >= STANDING_SPACING or self._moved_since(newest)):
            if self.gyros and _START_OF_MOTION + self.spacing < horizon - newest and self._moved_since(newest):
                self.knot_at(horizon - _START_OF_MOTION)
            self.knot_at(self._latest_with_gyros())
        for name, history in self.histories.items():
            self._catch_up(history)
            self._levellers[name].advance(horizon)

    def resume(self, lead: Lead, knots_made: int) -> None:
        """After a restart. The knots and edges that were due up to the saved lead are in the graph already."""
        self.knots_made, self.horizon = knots_made, self._graph.stamps[-1]
        if lead.source in self._graph.config.odometries:
            self.leader, self.horizon = self.histories[lead.source], max(lead.stamp, self.horizon)
        for name, history in self.histories.items():
            self._levellers[name].resume()
            if NO_STAMP < history.measured_since <= self.horizon:
                self._bridge_ends[name] = history.measured_since

    def knot_at(self, stamp: int) -> Knot | None:
        """The knot for a stamp up to the horizon, made if need be. None where the graph has been thinned."""
        knots = self._graph.knots
        at = bisect.bisect(self._graph.stamps, stamp)
        nearest = min(knots[max(at - 1, 0) : at + 1], key=lambda knot: abs(knot.stamp - stamp))
        if abs(nearest.stamp - stamp) <= SAME_TIME:
            return nearest
        return self._split(own_knot(stamp), at) if at < len(knots) else self._extend(own_knot(stamp))

    def next_edge_at(self) -> int:
        """The stamp by which an odometry that lags will probably have reached the newest knot."""
        return min(
            (
                max(self.horizon + 1, history.last + history.period)
                for history in self.histories.values()
                if history.joined_until < self._graph.stamps[-1] and not history.is_silent_at(self.horizon)
            ),
            default=NEVER,
        )

    def _choose_spacing(self) -> int:
        """The front end follows the leader alone, so it needs knots more often while a gyro turns otherwise."""
        is_corrected = any(turns_differ(gyro, self.leader) for gyro in self.gyros)
        return _SPACING_FOR_SEVERAL if len(self.odometries) > 1 or is_corrected else _SPACING_FOR_ONE

    def _latest_with_gyros(self) -> int:
        """The horizon, or the end of a gyro's track if that is just before it."""
        earliest = max(self.horizon - _GYRO_WAIT, self._graph.stamps[-1] + SAME_TIME) if self.leader.is_fast else NEVER
        return min([self.horizon, *(gyro.last for gyro in self.gyros if gyro.last > earliest)])

    def _moved_since(self, start: int) -> bool:
        """The leader may have stalled, so another odometry counts too, once it has moved beyond its jitter."""
        track = self.leader.track_over(start, self.horizon)
        shift, turn = squared_separation(track.pose_at(max(start, track.first)), track.pose_at(self.horizon))
        others = (one.recent for one in self.histories.values() if one is not self.leader and one.last > start)
        has_other_moved = (not is_near(one.pose_at(max(start, one.first)), one.pose_at(one.last)) for one in others)
        return shift > _MOVED**2 or turn > _TURNED**2 or any(has_other_moved)

    def _extend(self, knot: Knot) -> Knot:
        self._catch_up(self.leader)
        newest = self._graph.knots[-1]
        edge = self._edge(self.leader, newest, knot)
        self._add_knot_at_end_of(edge)
        self._graph.add(edge)
        if self.leader.joined_until < newest.stamp:
            self._join(self.leader, newest)
        self.leader.joined_until = knot.stamp
        return knot

    def _split(self, knot: Knot, at: int) -> Knot | None:
        """Cuts the edges that pass over a new knot, which goes to place `at`. So no noise is counted twice."""
        graph = self._graph
        spanning = [
            factor
            for later in graph.knots[at : at + (LONGEST_EDGE_IN_KNOTS if self.has_several_odometries else 1)]
            for factor in graph.factors_at(later)
            if isinstance(factor, Edge) and factor.source in self.histories
            if factor.second == later and factor.first.stamp < knot.stamp
        ]
        of_gyros = [edge for edge in spanning if self.histories[edge.source].is_gyro]
        if not (spanning := [edge for edge in spanning if edge not in of_gyros]):
            return None
        # A slow source says nothing of how the robot moved between its stamps, so it is cut only if it must be.
        spanning.sort(key=lambda edge: edge.duration)
        cut = [edge for edge in spanning if self.histories[edge.source].is_fast] or spanning[:1]
        cut += of_gyros
        pieces = []
        for edge in cut:
            for start, end in ((edge.first, knot), (knot, edge.second)):
                piece = self._edge(self.histories[edge.source], start, end)
                share = piece.duration / edge.duration
                piece.slack, piece.turn_slack = share * edge.slack, share * edge.turn_slack
                pieces.append(piece)
        self._add_knot_at_end_of(pieces[0])
        for edge in cut:
            graph.remove(edge)
        for piece in pieces:
            if self.histories[piece.source].is_gyro:
                settle_turn(graph, piece, self.histories[piece.source])
            graph.add(piece)
        return knot

    def _add_knot_at_end_of(self, edge: Edge) -> None:
        graph, motion = self._graph, edge.measured
        if edge.first_mount:
            mount = graph.pose(edge.first_mount)
            motion = pose_ops.compose(pose_ops.compose(mount, motion), pose_ops.inverse(mount))
        graph.add_vertex(edge.second, pose_ops.compose(graph.pose(edge.first), motion))
        self.knots_made += 1

    def _edge(self, history: TrackHistory, start: Knot, end: Knot) -> Edge:
        """If the odometry's mount is uncertain, the edge is the sensor's own motion."""
        motion, parts = history.parts(start.stamp, end.stamp)
        mount = None
        if placement := history.placement:
            mount = self._graph.add_sensor(placement)
            motion = pose_ops.between(placement.pose, pose_ops.compose(motion, placement.pose))
            parts = sandwich(pose_ops.adjoint(pose_ops.inverse(placement.pose), self._graph.dof), parts)
        edge = Edge(
            source=history.source,
            first=start,
            second=end,
            first_mount=mount,
            second_mount=mount,
            measured=motion,
            covariance_parts=parts,
        )
        if history is not self.leader and not history.is_gyro and not edge.measures_turn:
            leave_turn_open(edge)
        return edge

    def _catch_up(self, history: TrackHistory) -> None:
        """Adds a track's edges for the knots that it has reached since it last did."""
        if history.is_empty:
            return
        if history.is_fast or (history is self.leader and history.joined_until == NO_STAMP):
            stamps = self._graph.stamps
            start = bisect.bisect(stamps, max(history.joined_until, history.first - SAME_TIME))
            for knot in self._graph.knots[start : bisect.bisect(stamps, history.last)]:
                self._join(history, knot)
        elif history is not self.leader:
            self._catch_up_at_own_stamps(history)

    def _catch_up_at_own_stamps(self, history: TrackHistory) -> None:
        """A slow odometry is not interpolated. It gets knots of its own, once the leader has reached them."""
        wanted = self._wanted.setdefault(history.source, history.last)
        if wanted > self.horizon:
            return
        del self._wanted[history.source]
        is_due = wanted - history.joined_until >= self.spacing and wanted >= self._graph.stamps[0]
        if is_due and (knot := self.knot_at(wanted)):
            self._join(history, knot)

    def _join(self, history: TrackHistory, knot: Knot) -> None:
        start, history.joined_until = own_knot(history.joined_until), knot.stamp
        if start not in self._graph or not history.retracted_until <= start.stamp < knot.stamp:
            return
        # The leader's edge is there already, so one inside a step that was not measured would add nothing.
        end = min(knot.stamp, history.last)
        _, step_end, bridged = history.track_over(end, end).step_at(end)
        if not bridged or step_end < end:
            edge = self._edge(history, start, knot)
            if history.is_gyro:
                settle_turn(self._graph, edge, history)
            self._graph.add(edge)
