"""All that may be asked of the union. Every answer is a copy, and holds until the next round."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from itertools import islice

import numpy as np

from se3_manifold.fusion.back.bridges import Bridges, tied_poses
from se3_manifold.fusion.back.factor_graph import FactorGraph, Marginals
from se3_manifold.fusion.back.fleet.rounds import FleetFrame, OwnEstimate, Solution, Uncertain
from se3_manifold.fusion.back.fleet.union.groups import Group, Groups
from se3_manifold.fusion.back.fleet.union.leaps import Cover
from se3_manifold.fusion.back.fleet.union.logs import Logs
from se3_manifold.fusion.back.fleet.union.sources import Sources
from se3_manifold.fusion.back.fleet.union.tracks import LogTrack
from se3_manifold.fusion.back.frame_poses import fixed_axes
from se3_manifold.fusion.back.persistence import claimed_variances
from se3_manifold.fusion.config import DatumConfig, FleetConfig
from se3_manifold.fusion.fleet_status import FleetMap, FleetView, RobotPose, Trail
from se3_manifold.fusion.keys import MAP, Knot
from se3_manifold.geometry import pose_ops
from se3_manifold.geometry.arrays import Array, sandwich, transpose
from se3_manifold.geometry.poses import SE3

# A view has at most about so many knots, observations and landmarks, so that drawing it takes no longer on a large map.
_VIEW_KNOTS, _VIEW_OBSERVATIONS, _VIEW_LANDMARKS = 4000, 1000, 200
_ANCHORS_SAMPLED = 20  # The latest so many show how good a survey or a `map_file` is.


class FleetQueries:
    """Ask them on the union's thread. The fleet's frame is that of this robot's group."""

    def __init__(
        self,
        config: FleetConfig,
        graph: FactorGraph,
        logs: Logs,
        groups: Groups,
        sources: Sources,
        datum: DatumConfig | None,
    ) -> None:
        self._graph, self._logs, self._groups, self._sources, self._datum = graph, logs, groups, sources, datum
        self._own = logs.being_written(config.name)
        self._present = {robot: logs.present(robot) for robot in sorted(logs.by_robot)}
        self._is_base_station = config.base_station

    def solution(self, covers: Mapping[LogTrack, Cover]) -> Solution:
        """A robot whose estimate is not finite is left out."""
        graph, own, ends, robots = self._graph, self._own, {}, {}
        for track in filter(self._is_merged, self._present.values()):
            knot = Uncertain(graph.pose(track.newest_knot), graph.covariance(track.newest_knot))
            end = self._widened(knot.then(track.tail()), covers.get(track, Cover()).in_fleet + self._anchor_variance)
            if np.isfinite(end.pose).all() and pose_ops.are_semidefinite(end.covariance[None])[0]:
                ends[track], covariance = end, self._for_ros(self._widened(end, *track.doubt))
                robots[track.log.robot] = RobotPose(track.end - track.log.offset, end.pose, covariance)
        fleet_map = FleetMap(robots, len(graph.knots), len(graph.observations))
        if own is None or own not in ends:
            return Solution(fleet_map, 0, None)
        from_start = ends[own]
        if not self._start_is_origin:
            from_start = self._between_knots(self._start, own.newest_knot).then(own.tail())
            from_start = self._widened(from_start, covers.get(own, Cover()).from_start)
        return Solution(fleet_map, own.end, OwnEstimate(self._frame, ends[own], from_start))

    def seen_from(self, observer: str, robot: str) -> tuple[Array, Array] | None:
        """The robot's latest pose in the frame of the observer's, with its ROS covariance. None if they are apart."""
        tracks = [self._present[name] for name in (observer, robot) if name in self._present]
        if len(tracks) < 2 or self._groups.of[tracks[0]] is not self._groups.of[tracks[1]]:
            return None
        first, second = tracks
        seen = (
            first.tail().inverse().then(self._between_knots(first.newest_knot, second.newest_knot)).then(second.tail())
        )
        return seen.pose, self._for_ros(seen)

    def smoothed(self, times: Array) -> tuple[Array, Array, Array]:
        """This robot at increasing map times: which of them the union covers, and their poses and ROS covariances."""
        is_covered, poses, covariances = (
            np.zeros(len(times), bool),
            np.zeros((len(times), 7)),
            np.zeros((len(times), 36)),
        )
        for rows, estimate in self.own_estimates(times, wants_from_start=False):
            to_ros = fixed_axes(SE3._of(estimate.in_fleet.pose))[:, :, self._graph.ros_axes]
            is_covered[rows], poses[rows] = True, estimate.in_fleet.pose
            covariances[rows] = sandwich(to_ros, estimate.in_fleet.covariance).reshape(-1, 36)
        return is_covered, poses[is_covered], covariances[is_covered]

    def own_estimates(self, times: Array, wants_from_start: bool = True) -> Iterator[tuple[Array, OwnEstimate]]:
        """The same in batches, each after the indices of its times."""
        graph, is_open = self._graph, np.ones(len(times), bool)
        for track in self._lineage:
            rows = np.flatnonzero(is_open & (track.times[0] <= times) & (times <= track.end))
            if not len(rows):
                continue
            is_open[rows] = False
            bridges = Bridges(graph, track.history, times[rows], track.neighbours)
            poses = tied_poses(graph, bridges.ties)[0]
            in_fleet = from_start = Uncertain(poses._values, bridges.covariances(self._marginals))
            if wants_from_start and not self._start_is_origin:
                start = self._start
                known = graph.covariance(start), in_fleet.covariance, bridges.covariances_with(start)
                from_start = _between(SE3._of(graph.pose(start)), poses, *known, graph.ros_axes)
            yield rows, OwnEstimate(self._frame, self._widened(in_fleet, self._anchor_variance), from_start)

    def view(self) -> FleetView:
        graph, groups, trails = self._graph, self._groups, []
        for track in self._logs.by_id.values():
            knots = track.knots()[:: -(len(graph.knots) // _VIEW_KNOTS + 1)][::-1]  # Evenly spaced, with the newest.
            poses = np.vstack([graph.poses(knots), pose_ops.compose(graph.pose(track.newest_knot), track.tail().pose)])
            stamps = np.array([*(knot.stamp for knot in knots), track.end]) - track.log.offset
            trails.append(Trail(track.log.robot, self._is_merged(track), stamps, poses))
        relative = (one for one in reversed(graph.observations.values()) if one.role.is_gated)
        shown = [one for one in islice(relative, _VIEW_OBSERVATIONS) if groups.ends_of(one) == (self._group,) * 2]
        lines = graph.poses([key for one in shown for key in (one.first, one.second)])[:, :3].reshape(-1, 2, 3)
        used = np.array([one.used for one in shown], bool)
        landmarks = [key for key in graph.landmarks() if groups.of[key] is self._group][-_VIEW_LANDMARKS:]
        return FleetView(trails, lines[used], lines[~used], {key.name: graph.pose(key) for key in landmarks})

    @cached_property
    def _group(self) -> Group | None:
        """A base station shows the group with the most robots, and of equal ones that of the fixes or the oldest."""
        if not self._is_base_station:
            return self._groups.of[self._own] if self._own else None
        of_robots = [self._groups.of[track] for track in self._present.values()]
        return min(
            of_robots, key=lambda one: (-of_robots.count(one), one.senior.seniority if one.senior else ()), default=None
        )

    def _is_merged(self, track: LogTrack) -> bool:
        return self._groups.of[track] is self._group

    @cached_property
    def _lineage(self) -> list[LogTrack]:
        return list(filter(self._is_merged, self._logs.lineage(self._own.log))) if self._own else []

    @property
    def _start(self) -> Knot:
        return self._lineage[-1].first_knot

    @property
    def _start_is_origin(self) -> bool:
        return self._groups.of[self._lineage[-1]].senior is self._lineage[-1]

    @cached_property
    def _frame(self) -> FleetFrame:
        own, group = self._lineage[0], self._groups.of[self._lineage[0]]
        is_tied = self._groups.is_tied_to_others(self._lineage)
        return FleetFrame(
            group.senior is None, self._datum, self._start.stamp, is_tied, self._sources.factor_on(own.name)
        )

    @cached_property
    def _anchor_variance(self) -> float:
        """The graph averages the errors of anchors, which they mostly share. So the output gets a typical one's."""
        groups = self._groups
        links = islice(reversed(groups.links_at[MAP]), _ANCHORS_SAMPLED if self._group is groups.grounded else 0)
        anchors = [one for link in links for one in islice(groups.links[link], 1) if one.landmark]
        if len(anchors) < 2:
            return 0.0
        return float(np.median([variances[:2].max() for variances in claimed_variances(anchors)]))

    @cached_property
    def _marginals(self) -> Marginals:
        return self._graph.marginals()

    def _widened(self, uncertain: Uncertain, of_position: float, of_rotation: float = 0.0) -> Uncertain:
        return Uncertain(uncertain.pose, uncertain.covariance + np.diag(self._graph.by_axis(of_position, of_rotation)))

    def _between_knots(self, first: Knot, second: Knot) -> Uncertain:
        graph, dof = self._graph, self._graph.dof
        joint, poses = graph.joint_covariance([first, second]), SE3._of(graph.poses([first, second]))
        return _between(poses[0], poses[1], joint[:dof, :dof], joint[dof:, dof:], joint[dof:, :dof], graph.ros_axes)

    def _for_ros(self, uncertain: Uncertain) -> Array:
        return sandwich(
            pose_ops.to_fixed_axes(uncertain.pose, 6)[:, self._graph.ros_axes], uncertain.covariance
        ).ravel()


def _between(
    first: SE3, second: SE3, of_first: Array, of_second: Array, cross: Array, ros_axes: list[int]
) -> Uncertain:
    """first^-1 @ second, where `cross` is the covariance of the second with the first. The second may be a batch."""
    relative = first.inverse() @ second
    carry = relative.inverse().adjoint()[..., ros_axes, :][..., ros_axes]
    coupled = cross @ transpose(carry)
    return Uncertain(relative._values, of_second + sandwich(carry, of_first) - coupled - transpose(coupled))
