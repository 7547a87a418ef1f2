"""Finds the vertices that a shared observation is about, and states it between them."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from se3_manifold.fusion.back.attachment import allow_for_bow
from se3_manifold.fusion.back.factor_graph import FactorGraph
from se3_manifold.fusion.back.fleet.rounds import WAITING
from se3_manifold.fusion.back.fleet.union.logs import Logs
from se3_manifold.fusion.back.fleet.union.sources import source_name
from se3_manifold.fusion.back.fleet.union.tracks import LogTrack
from se3_manifold.fusion.exchange import NamedMount, Placement
from se3_manifold.fusion.keys import MAP, Key, Landmark, Mount, SensorKey
from se3_manifold.fusion.pages import End, EndKind, Log, SharedObservation
from se3_manifold.fusion.readings import IDENTITY, SECOND, Dropped
from se3_manifold.fusion.records import FIRST_INTERVAL, Observation
from se3_manifold.fusion.roles import LANDMARK, LOOP_CLOSURE, Role
from se3_manifold.geometry import pose_ops
from se3_manifold.geometry.arrays import Array

# The union takes these as they are. The writer has judged its fixes, and a log's start is where the one before was.
VOUCHED_FIX = Role('vouched fix', (), (), ties_to_map=True, is_gated=False)
CONTINUATION = Role('continuation', (), (), is_gated=False)
_CONTINUATION_STDDEV = 1e-4  # Metres and radians. It stands for zero.
_LONG_STEP = SECOND // 10  # Every shared step of a moving robot is longer, and so allows for the path's bow.


class NotYet(Dropped):
    """A page that an observation needs has not come. `reason` is its verdict for the time being."""


class _Site(NamedTuple):
    """One end: a sensor on a track, or else a vertex that is no knot."""

    track: LogTrack | None = None
    time: int = 0
    placement: Placement | None = None
    vertex: Key = MAP
    turn: Array = IDENTITY  # From the frame that stands for it in the graph to the one that was measured.


class Placer:
    """Makes the knots and the sensors that an observation needs, but adds neither the observation nor a landmark."""

    def __init__(self, graph: FactorGraph, logs: Logs) -> None:
        self._graph, self._logs = graph, logs
        self._levellings: dict[str, Array] = {}  # By landmark: that of the first robot which was heard to see it.
        self._latest: dict[tuple[str, str], int] = {}  # By source and landmark: the time of the latest observation.

    def place(self, log: Log, shared: SharedObservation) -> Observation:
        """A fix stays in its writer's map. Raises NotYet, or Dropped if it can never be placed."""
        graph, role = self._graph, _role_of(shared)
        first, second = self._site(log, shared.first), self._site(log, shared.second)
        measured = pose_ops.compose(pose_ops.compose(first.turn, shared.measured), pose_ops.inverse(second.turn))
        observation = Observation(
            source=source_name(log, shared.source),
            role=role,
            stamp=second.time if second.track else first.time,
            since=first.time if role is LOOP_CLOSURE else None,
            landmark=next((one.vertex.name for one in (first, second) if isinstance(one.vertex, Landmark)), ''),
            measured=pose_ops.flatten(measured) if graph.planar else measured,
            whitener=shared.whitener @ pose_ops.adjoint(pose_ops.inverse(second.turn), graph.dof),
            messages=shared.messages,
        )
        observation.first, observation.first_mount = self._vertices(first, observation)
        observation.second, observation.second_mount = self._vertices(second, observation)
        if not shared.is_withdrawn:
            self._set_interval(observation)
        return observation

    def continuation(self, log: Log) -> Observation:
        """That it starts where the log which it continues then was. Raises as `place` does."""
        earlier, later = self._logs.by_id.get(log.continues), self._logs.by_id[log.id]
        if earlier is None or earlier.log.robot != log.robot or not earlier.covers(log.start):
            raise NotYet(WAITING)
        if not later.covers(log.start):  # Its first pages have been forgotten.
            raise Dropped('outside_history')
        with _if_still_known():
            first = earlier.knot_at(log.start)
        return Observation(
            source=CONTINUATION.name,
            role=CONTINUATION,
            stamp=log.start,
            first=first,
            second=later.first_knot,
            measured=IDENTITY,
            whitener=self._graph.eye / _CONTINUATION_STDDEV,
        )

    def _site(self, log: Log, end: End) -> _Site:
        if end.kind is EndKind.MAP:
            return _Site()
        if end.kind is EndKind.LANDMARK:
            return _Site(vertex=Landmark(end.name), turn=self._turn_of_landmark(end))
        is_own = end.kind is EndKind.OWN
        found = self._logs.at_time(log, end.time) if is_own else self._logs.at_stamp(end.name, end.time)
        if found is None:
            raise NotYet(WAITING)
        if is_own:
            return _Site(*found, end.placement)
        mount = _mount_of(found[0], end.frame)
        return _Site(*found, mount.placement, turn=np.append(IDENTITY[:3], mount.rotation))

    def _turn_of_landmark(self, end: End) -> Array:
        """In the plane each robot gives a landmark the heading that it first saw it from. They differ by a turn."""
        if end.levelling is None or not self._graph.planar:
            return IDENTITY
        levelling = np.append(IDENTITY[:3], end.levelling)
        return pose_ops.flatten(pose_ops.between(self._levellings.setdefault(end.name, levelling), levelling))

    def _vertices(self, site: _Site, observation: Observation) -> tuple[Key, SensorKey | None]:
        track, placement = site.track, site.placement
        if track is None:
            return site.vertex, None
        with _if_still_known():
            knot = track.knot_at(site.time)
            allow_for_bow(self._graph, observation, track.history, knot.stamp, _LONG_STEP)
        if placement and isinstance(placement.key, Mount):
            placement = placement._replace(key=Mount(f'{track.log.robot} {placement.key.frame}'))
        return knot, placement and self._graph.add_sensor(placement)

    def _set_interval(self, observation: Observation) -> None:
        """The writer shares only some, so the weight of an error that persists goes by those."""
        stream = observation.source, observation.landmark
        latest = self._latest.get(stream)
        observation.interval = FIRST_INTERVAL if latest is None else abs(observation.stamp - latest) / SECOND
        self._latest[stream] = observation.stamp


@contextmanager
def _if_still_known() -> Iterator[None]:
    """`keep_history` deletes old samples."""
    try:
        yield
    except IndexError:
        raise Dropped('outside_history') from None


def _role_of(shared: SharedObservation) -> Role:
    if shared.first.kind is EndKind.MAP:
        return VOUCHED_FIX
    return LANDMARK if EndKind.LANDMARK in (shared.first.kind, shared.second.kind) else LOOP_CLOSURE


def _mount_of(track: LogTrack, frame: str) -> NamedMount:
    """The frame may be named with or without the robot's prefix."""
    if track.settings is None:
        raise NotYet(WAITING)
    prefix, mounts = f'{track.log.robot}/', track.settings.mounts
    if found := mounts.get(frame) or mounts.get(prefix + frame) or mounts.get(frame.removeprefix(prefix)):
        return found
    raise NotYet('unknown_frame')
