"""Brings the union's latest solution to bear on the newest knot, which is what the front end predicts from."""

import numpy as np

from se3_manifold.fusion.back.disputes.doubts import LEAP_ODDS
from se3_manifold.fusion.back.disputes.slack import loosen_once
from se3_manifold.fusion.back.factor_graph import FactorGraph
from se3_manifold.fusion.back.fleet.blending import Blend, Blender
from se3_manifold.fusion.back.fleet.rounds import OwnEstimate, Solution, Stray, Uncertain
from se3_manifold.fusion.back.gauge import Gauge
from se3_manifold.fusion.back.standing import is_near
from se3_manifold.fusion.back.trajectory import Trajectory
from se3_manifold.fusion.config import DatumConfig
from se3_manifold.fusion.exchange import Doubt, KnotEstimate
from se3_manifold.fusion.readings import NO_STAMP, SECOND
from se3_manifold.fusion.status import WARNING, Notices
from se3_manifold.geometry import pose_ops
from se3_manifold.geometry.arrays import Array, sandwich

# The union hears of a jump a page later than the robot does, so only a longer disagreement is a doubt.
_DISAGREEMENT_LASTS = 3 * SECOND
_DISAGREEMENT = Doubt('fleet', 'fleet: the peers put the robot elsewhere than its own sources do, and are followed.')
_STRAY = Doubt(
    'fleet', 'fleet: closures to peers keep disagreeing with the odometry, and it is not yet known which is right.'
)
# So many closures, over so long a time, overrule the odometry. Two places that look alike seldom give as many.
_CLOSURES_FOR_JUMP, _JUMP_LASTS = 20, 10 * SECOND
_JUMP_MARGIN = 2.0  # The odometry is loosened by so many times the jump, which then costs next to nothing.
_FOLLOW_EVERY = 10 * SECOND  # Moving the whole graph takes time, and only `path` and `graph` show it.


class Adviser:
    """For one map. The robot's own graph gets no measurement from it, so nothing comes back to be counted twice."""

    def __init__(self, graph: FactorGraph, trajectory: Trajectory, gauge: Gauge, notices: Notices) -> None:
        self._graph, self._trajectory, self._gauge, self._notices = graph, trajectory, gauge, notices
        self.blender = Blender(graph, trajectory, gauge)
        self._solution: Solution | None = None
        self.in_fleet: KnotEstimate | None = None
        self.doubts: tuple[Doubt, ...] = ()
        self.doubted = np.zeros(6)  # What all of the robot's doubts add to its variances, by ROS axis.
        self._large_moves = 0
        self._stale_before = NO_STAMP  # The robot was moved within its map then, which older solutions lack.
        self._agreed_at = self._followed_at = self._ruled_at = NO_STAMP

    @property
    def datum(self) -> DatumConfig | None:
        """The fleet's, once the robot's map has been put there."""
        own = self._solution.own if self._solution and self._gauge.follows_peers else None
        return own.frame.datum if own else None

    def take(self, solution: Solution | None) -> None:
        """If the peers have long put the robot elsewhere, its odometry is loosened where it must have been wrong."""
        self._solution = solution
        if (stray := self._stray) is None or not stray.is_at_fault or stray.first <= self._ruled_at:
            return
        if stray.closures >= _CLOSURES_FOR_JUMP and stray.last - stray.first >= _JUMP_LASTS:
            self._ruled_at = stray.last
            variances = (_JUMP_MARGIN * stray.shift) ** 2, (_JUMP_MARGIN * stray.turn) ** 2
            loosen_once(self._graph, stray.confirmed, stray.first, *variances)
            self._graph.converge()
            text = f'its peers put the robot {stray.shift:.1f} m from its odometry. It was carried, or has slipped.'
            self._notices.note('fleet', 'jump', WARNING, text)

    def advise(self, own: KnotEstimate, of_gauge: Array, large_moves: int) -> KnotEstimate:
        """Peers can make up for the part `of_gauge` of the extra variance. The rest is from doubts, and stays."""
        if large_moves != self._large_moves:
            self._large_moves, self._stale_before = large_moves, own.stamp
        graph, carried = self._graph, self._carried_to(own.stamp)
        own = own._replace(extra_variance=own.extra_variance + self._variance_of_stray())
        doubted = own.extra_variance - of_gauge
        axes = pose_ops.to_fixed_axes(own.pose, graph.dof)
        covariance = sandwich(axes, own.covariance) + np.diag(of_gauge[graph.ros_axes])
        blend = self.blender.blend(own.pose[None], covariance[None], carried) if carried else None
        self.in_fleet, self.doubted = None, doubted
        if carried:
            poses, covariances = carried.in_fleet
            self.in_fleet = KnotEstimate(own.stamp, poses[0], covariances[0], own.scales, doubted, True)
        self._gauge.follows_peers = blend is not None and not own.localised
        self._update_doubts(own.stamp, disagrees=blend is not None and bool(blend.disagrees[0]))
        if blend is None:
            return own
        if self._gauge.follows_peers:
            self._follow(own, blend.poses[0])
        return self._as_estimate(own, blend, axes)._replace(extra_variance=doubted)

    @property
    def _stray(self) -> Stray | None:
        return self._solution.stray if self._solution else None

    def _variance_of_stray(self) -> Array:
        """By ROS axis."""
        variances, graph = np.zeros(6), self._graph
        if self._stray:
            variances[graph.ros_axes] = LEAP_ODDS * graph.by_axis(self._stray.shift, self._stray.turn) ** 2
        return variances

    def _update_doubts(self, time: int, disagrees: bool) -> None:
        if not disagrees or self._agreed_at == NO_STAMP:
            self._agreed_at = time
        holds = {_STRAY: self._stray is not None, _DISAGREEMENT: time - self._agreed_at >= _DISAGREEMENT_LASTS}
        self.doubts = tuple(filter(holds.get, holds))

    def _as_estimate(self, own: KnotEstimate, blend: Blend, own_axes: Array) -> KnotEstimate:
        back = pose_ops.to_fixed_axes(blend.poses[0], self._graph.dof).T
        gain = back @ blend.own_gains[0] @ own_axes
        calibrations = {
            source: one if one.with_pose is None else one._replace(with_pose=gain @ one.with_pose)
            for source, one in own.calibrations.items()
        }
        covariance = sandwich(back, blend.covariances[0])
        return own._replace(
            pose=blend.poses[0].copy(), covariance=covariance, localised=True, calibrations=calibrations
        )

    def _carried_to(self, time: int) -> OwnEstimate | None:
        """By the leader, as a batch of one."""
        graph, leader, solution = self._graph, self._trajectory.leader, self._solution
        if solution is None or solution.own is None or solution.time < self._stale_before:
            return None
        start, end = sorted((solution.time, time))
        try:
            motion, parts = leader.parts(start, end)
        except IndexError:  # The archive has lost it.
            return None
        if not leader.covers(start, end):
            return None
        motion = graph.corrected(leader.source, motion[None], np.array([start]), np.array([end]))[0]
        noise = np.einsum('p,pij->ij', solution.own.frame.noise_factor * graph.noise[leader.source].scales, parts)
        driven = Uncertain(motion, noise) if solution.time <= time else Uncertain(motion, noise).inverse()
        frame, *known = solution.own
        return OwnEstimate(frame, *(Uncertain(*(part[None] for part in one.then(driven))) for one in known))

    def _follow(self, own: KnotEstimate, pose: Array) -> None:
        """A map that is not localised may lie anywhere, so it is put where the robot is."""
        if own.stamp - self._followed_at >= _FOLLOW_EVERY and not is_near(own.pose, pose):
            self._followed_at = own.stamp
            motion = pose_ops.flatten(pose_ops.compose(pose, pose_ops.inverse(own.pose)))
            motion[:3] += pose[:3] - pose_ops.compose(motion, own.pose)[:3]
            self._gauge.follow(motion)
