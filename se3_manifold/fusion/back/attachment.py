"""Finds the vertices that an observation is about, and adds it to the graph there."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from se3_manifold.fusion.back.aliases import neighbours
from se3_manifold.fusion.back.factor_graph import FactorGraph
from se3_manifold.fusion.back.history import TrackHistory
from se3_manifold.fusion.back.relations import between_bases, blur_observation
from se3_manifold.fusion.back.standing import squared_separation
from se3_manifold.fusion.back.trajectory import SAME_TIME, Trajectory
from se3_manifold.fusion.covariances import whitener_of
from se3_manifold.fusion.keys import MAP, Key, Landmark, Mount, Place, SensorKey
from se3_manifold.fusion.readings import IDENTITY, SECOND, Dropped
from se3_manifold.fusion.records import Alias, Observation
from se3_manifold.geometry import pose_ops
from se3_manifold.geometry.arrays import Array, sandwich

_LONG_STEP = SECOND // 4  # Within a shorter step of odometry, the velocity is as good as constant.
_LOOK_BACK = 2 * SECOND  # The velocity before a long step is taken over at most this time, so that it is recent.
_OLDEST_FIX = 1e8  # Seconds: three years. A fix that is older than the map by more is on another clock.
_MOST_BLUR = 100.0  # Metres or radians. A wider standard deviation would say no more, and would cost digits.
_NO_ODOMETRY = 'The odometry at its stamp is no longer known.'


class _Site(NamedTuple):
    """The base at some stamp is at vertex @ offset. Without a covariance, it is the vertex itself."""

    vertex: Key
    offset: Array = IDENTITY
    covariance: Array | None = None


def nearest_hop(graph: FactorGraph, trajectory: Trajectory, stamp: int) -> tuple[Alias, Array, Array]:
    """The best way to a stamp: a knot, the motion from there, and the covariance as seen from the knot's host.

    Raises Dropped if there is none.
    """
    try:
        options = [
            (alias, *hop) for alias in neighbours(graph, stamp) for hop in _hops(graph, trajectory, alias, stamp)
        ]
    except IndexError:  # The archive has lost it.
        options = []
    if not options:
        raise Dropped('outside_history', _NO_ODOMETRY)
    return min(options, key=lambda option: float(option[2].trace()))


def _hops(graph: FactorGraph, trajectory: Trajectory, alias: Alias, stamp: int) -> Iterator[tuple[Array, Array]]:
    """By each odometry."""
    start, end = sorted((alias.knot.stamp, stamp))
    for history in trajectory.odometries:
        if history.covers(start + SAME_TIME, end - SAME_TIME):
            motion, parts = history.parts(start, end)
            motion = graph.corrected(history.source, motion[None], np.array([start]), np.array([end]))[0]
            noise = np.tensordot(graph.noise[history.source].scales, parts, 1)
            if stamp < alias.knot.stamp:
                motion, noise = pose_ops.inverse(motion), sandwich(pose_ops.adjoint(motion, graph.dof), noise)
            # Observations that share an alias share its error, so each later one counts for less.
            of_alias = sandwich(pose_ops.adjoint(pose_ops.inverse(motion), graph.dof), alias.covariance)
            yield motion, noise + (1 + alias.uses) * of_alias


def allow_for_bow(
    graph: FactorGraph, observation: Observation, history: TrackHistory, stamp: int, long_step: int
) -> None:
    """Inside a long step of a track the path is a guess. It is the worse, the more the velocity changed."""
    start, end, bridged = history.track_over(stamp, stamp).step_at(stamp)
    earlier = max(start - (end - start), history.first, start - _LOOK_BACK)
    if bridged or end - start < long_step or min(stamp - start, end - stamp) <= SAME_TIME or earlier == start:
        return
    before = pose_ops.log(history.parts(earlier, start)[0], graph.dof)
    during = pose_ops.log(history.parts(start, end)[0], graph.dof)
    # Under steady acceleration, this is how far the path bows away from the interpolated one.
    share = (stamp - start) / (end - start)
    bow = (during - before * (end - start) / (start - earlier)) * share * (1 - share) / 2
    shift, turn = bow[: graph.space], bow[graph.space :]
    blur_observation(observation, graph.by_axis(float(shift @ shift), float(turn @ turn)))


class Attacher:
    """Puts observations on their knots, making those where need be."""

    def __init__(self, graph: FactorGraph, trajectory: Trajectory) -> None:
        self._graph, self._trajectory = graph, trajectory

    def attach(self, observation: Observation) -> None:
        """Adds the observation to the graph, switched off. Raises Dropped if it is about an unknown time."""
        graph = self._graph
        if min(observation.stamps) < graph.stamps[0] - SAME_TIME:
            raise Dropped('outside_history', 'It is about a time before the odometry began. Are both on one clock?')
        second = self._site_at(observation.stamp)
        first = _Site(MAP) if observation.since is None else self._site_at(observation.since)
        self._add_sensors(observation)
        if observation.is_sighting:
            first, second = second, _Site(self._landmark_of(observation, second))
        elif isinstance(observation.first, Place):
            first = _Site(self._place_of(observation, observation.first, second))
        observation.first, observation.second = first.vertex, second.vertex
        self._allow_for_interpolation(observation)
        if first.covariance is not None or second.covariance is not None:
            self._move_to_hosts(observation, first, second)
        graph.add(observation)

    def carry_to_start(self, fix: Observation) -> None:
        """A latched fix may be older than the map. It then holds for the first knot, if the robot was standing."""
        graph, leader = self._graph, self._trajectory.leader
        start = graph.stamps[0]
        age, span = (start - fix.stamp) / SECOND, min(leader.last - start, SECOND)
        if not 0 < age <= _OLDEST_FIX:
            return
        velocity = np.ones(graph.dof)  # Until there is odometry to tell, the robot may be moving.
        if span > 0:
            velocity = pose_ops.log(leader.parts(start, start + span)[0], graph.dof) * SECOND / span
        speed, turn_rate = (float(np.linalg.norm(part)) for part in np.split(velocity, [graph.space]))
        blur_observation(fix, np.minimum(graph.by_axis(speed, turn_rate) * age, _MOST_BLUR) ** 2)
        fix.stamp = start

    def _add_sensors(self, observation: Observation) -> None:
        """The graph says which vertex stands for each mount."""
        vertices = {one.key: self._graph.add_sensor(one) for one in observation.placements}
        first, second = observation.first_mount, observation.second_mount
        observation.first_mount, observation.second_mount = first and vertices[first], second and vertices[second]

    def _landmark_of(self, sighting: Observation, base: _Site) -> Landmark:
        """A new one is placed where this sighting says. Of one with several places, the nearest is taken."""
        graph, places = self._graph, self._graph.places_of(sighting.landmark)
        if len(places) == 1:
            return places[0]
        map_T_base = pose_ops.compose(graph.pose(base.vertex), base.offset)
        seen = pose_ops.compose(pose_ops.compose(map_T_base, graph.pose(sighting.first_mount)), sighting.measured)
        if not places:
            graph.add_vertex(Landmark(sighting.landmark), seen)
            return Landmark(sighting.landmark)
        return min(places, key=lambda place: sum(squared_separation(graph.pose(place), seen)))

    def _place_of(self, closure: Observation, place: Place, base: _Site) -> Place:
        """A new one is put where this closure says."""
        graph = self._graph
        if place not in graph:
            sensor = pose_ops.compose(
                pose_ops.compose(graph.pose(base.vertex), base.offset), graph.pose(closure.second_mount)
            )
            place_T_sensor = pose_ops.compose(graph.pose(closure.first_mount), closure.measured)
            graph.add_vertex(place, pose_ops.compose(sensor, pose_ops.inverse(place_T_sensor)))
        return place

    def _site_at(self, stamp: int) -> _Site:
        try:
            if knot := self._trajectory.knot_at(stamp):
                return _Site(knot)
        except IndexError:  # The archive is damaged, or gave up old odometry while the disk was full.
            raise Dropped('outside_history', _NO_ODOMETRY) from None
        alias, motion, noise = nearest_hop(self._graph, self._trajectory, stamp)
        if alias.is_thinned:
            self._graph.put_alias(alias._replace(uses=alias.uses + 1))
        return _Site(alias.host, pose_ops.compose(alias.offset, motion), noise)

    def _move_to_hosts(self, observation: Observation, first: _Site, second: _Site) -> None:
        """Restates it between the two sites' vertices, weakened by the uncertainty of their offsets."""
        graph = self._graph
        ends = [pose_ops.compose(graph.pose(site.vertex), site.offset) for site in (first, second)]
        mounts = [key for key in (observation.first_mount, observation.second_mount) if isinstance(key, Mount)]
        mount_covariances: dict[SensorKey, Array] = {key: graph.covariance(key) for key in mounts}
        first_T_second = pose_ops.between(*ends)
        if observation.rank == graph.dof:  # It leaves nothing for the estimate, which may be far off, to fill in.
            first_T_sensor = pose_ops.compose(graph.pose(observation.first_mount), observation.measured)
            first_T_second = pose_ops.compose(first_T_sensor, pose_ops.inverse(graph.pose(observation.second_mount)))
        information = graph.noise.information(observation)
        relation = between_bases(graph, observation, information, first_T_second, mount_covariances)
        relation = relation.with_second_moved(pose_ops.inverse(second.offset), second.covariance)
        relation = relation.with_first_moved(first.offset, first.covariance)
        observation.measured, observation.whitener = relation.pose, whitener_of(relation.information)
        observation.first_mount = observation.second_mount = None
        observation.via_alias = True

    def _allow_for_interpolation(self, observation: Observation) -> None:
        graph, leader = self._graph, self._trajectory.leader
        if leader.is_fast and self._trajectory.has_several_odometries:
            return
        for stamp in observation.stamps:
            if leader.covers(stamp, stamp):
                allow_for_bow(graph, observation, leader, stamp, _LONG_STEP)
