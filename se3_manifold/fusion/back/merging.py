"""Merges fixes and sightings that come faster than about 20 Hz, so that they do not swamp the graph."""

import heapq
from collections.abc import Iterator
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from se3_manifold.fusion.back.factor_graph import FactorGraph
from se3_manifold.fusion.back.relations import Relation
from se3_manifold.fusion.back.tallies import Tallies
from se3_manifold.fusion.back.trajectory import Trajectory
from se3_manifold.fusion.back.trial import GATE
from se3_manifold.fusion.covariances import whitener_of
from se3_manifold.fusion.readings import IDENTITY, SECOND, rotation_of
from se3_manifold.fusion.records import FIRST_INTERVAL, Observation, Pace, Progress
from se3_manifold.geometry import pose_ops
from se3_manifold.geometry.arrays import Array

WINDOW = SECOND // 10  # Over this time odometry is nearly exact, and the delay goes unnoticed.
_FAST_INTERVAL = 0.045  # Seconds. A stream at 20 Hz with some jitter is not merged, and a faster one is.
_LONGEST_INTERVAL = 1.0  # Seconds. A gap counts as no more, so that a fast stream is soon merged again after it.
_RIDGE = 1e-12  # Share of the trace that is added to an information, so that a singular one can be solved.
_ROUNDED_INFORMATION = 1e-14  # Share of the trace below which an axis of the result is not measured.
_PACES_SAVED = 100  # The latest so many. A stream that has been out of sight for longer is not being merged.


class Stream(NamedTuple):
    """Observations that may be merged with each other."""

    source: str
    landmark: str


class _Window(NamedTuple):
    """A stream's observations that will become one, and the horizon when the latest of them came."""

    members: list[Observation]
    touched: int


class Merger:
    """Sets each observation's interval, and gathers those of fast streams in short windows."""

    def __init__(self, graph: FactorGraph, trajectory: Trajectory, tallies: Tallies) -> None:
        self._graph, self._trajectory, self._tallies = graph, trajectory, tallies
        self._windows: dict[Stream, _Window] = {}
        self._paces: dict[Stream, Pace] = {}

    @property
    def has_open_windows(self) -> bool:
        return bool(self._windows)

    def held(self) -> Iterator[Observation]:
        return (member for window in self._windows.values() for member in window.members)

    def add(self, observation: Observation) -> list[Observation]:
        """Returns what is ready for the graph."""
        stream = Stream(observation.source, observation.landmark)
        pace = self._paces.get(stream)
        observation.interval = abs(observation.stamp - pace.stamp) / SECOND if pace else FIRST_INTERVAL
        if pace and observation.stamp < pace.stamp:  # It is late, so it stands for no more than a usual interval.
            observation.interval = min(observation.interval, pace.interval)
            return [observation]
        usual = ((pace.interval if pace else _LONGEST_INTERVAL) + min(observation.interval, _LONGEST_INTERVAL)) / 2
        self._paces[stream] = Pace(observation.stamp, usual)
        ready = self.close(stream) if self._ends_window(stream, observation) else []
        window = self._windows.get(stream)
        if observation.is_closure or (usual > _FAST_INTERVAL and not window):
            return [*ready, observation]
        self._windows[stream] = _Window([*(window.members if window else ()), observation], self._trajectory.horizon)
        return ready

    def overdue(self, everything: bool) -> list[Stream]:
        """The streams that have paused with a window open."""
        horizon = self._trajectory.horizon
        return [stream for stream, window in self._windows.items() if everything or horizon - window.touched > WINDOW]

    def close(self, stream: Stream) -> list[Observation]:
        """The window as one observation, or its members as they are if they cannot be merged."""
        members = self._windows.pop(stream).members
        start, end = members[0].stamp, members[-1].stamp
        if len(members) == 1 or not self._trajectory.leader.covers(start, end) or start < self._graph.stamps[0]:
            return members
        try:
            return self._merged(members)
        except (IndexError, np.linalg.LinAlgError):  # The archive has lost the odometry, or a member is absurd.
            return members

    def save(self, progress: Progress) -> None:
        progress.merging = list(self.held())
        progress.paces = dict(heapq.nlargest(_PACES_SAVED, self._paces.items(), key=lambda item: item[1].stamp))

    def restore(self, progress: Progress) -> None:
        self._paces = {Stream(*stream): pace for stream, pace in progress.paces.items()}
        for member in progress.merging:
            if member.source in self._graph.config.sources:
                stream = Stream(member.source, member.landmark)
                self._windows.setdefault(stream, _Window([], self._trajectory.horizon)).members.append(member)

    def _ends_window(self, stream: Stream, observation: Observation) -> bool:
        if stream not in self._windows:
            return False
        first = self._windows[stream].members[0]
        same_sensor = (first.first_mount, first.second_mount) == (observation.first_mount, observation.second_mount)
        return observation.stamp - first.stamp >= WINDOW or not same_sensor

    def _merged(self, members: list[Observation]) -> list[Observation]:
        """Carries each to the middle one's stamp by odometry, and averages those that agree."""
        graph, leader, middle = self._graph, self._trajectory.leader, members[len(members) // 2]
        start, end = members[0].stamp, members[-1].stamp
        track, mount = leader.track_over(start, end), middle.placements[0].pose if middle.placements else IDENTITY
        sensors = [pose_ops.compose(track.pose_at(one.stamp), mount) for one in members]
        offsets = self._offsets_from_middle(members, sensors)
        drift = np.tensordot(graph.noise[leader.source].scales, leader.parts(start, end)[1], 1)
        agree = self._agree(middle, offsets, drift, float(np.sum((sensors[-1] - sensors[0])[:3] ** 2)))
        if not agree.any():
            return members
        informations = np.array([one.whitener.T @ one.whitener for one in members])[agree]
        total, count = informations.sum(0), int(agree.sum())
        weighted = np.einsum('nij,nj->i', informations, offsets[agree])
        mean = np.linalg.solve(total + _RIDGE * total.trace() * graph.eye, weighted)
        # The odometry's error between the middle and the mean of the others is a twelfth of the window's.
        single = Relation(middle.measured, total / count).with_second_moved(IDENTITY, drift * count / 12).information
        is_repeated = np.array_equal(members[0].measured, members[-1].measured)  # So it stays, to be seen as frozen.
        measured = members[0].measured if is_repeated else pose_ops.compose(middle.measured, pose_ops.exp(mean))
        axes = pose_ops.to_fixed_axes(measured, graph.dof)
        whitener = whitener_of(axes @ single @ axes.T, _ROUNDED_INFORMATION * single.trace()) @ axes
        for member, agrees in zip(members, agree, strict=True):
            if not agrees:
                self._tallies.count(member, 'outlier')
        interval = sum(one.interval for one in members)
        merged = replace(middle, measured=measured, whitener=whitener, messages=count, interval=interval)
        merged.restored_messages = sum(one.restored_messages for one in compress(members, agree))
        merged.numbers = tuple(number for one in compress(members, agree) for number in one.numbers)
        return [merged]

    def _offsets_from_middle(self, members: list[Observation], sensors: list[Array]) -> Array:
        """What each says of the middle one's stamp, less what that one says. `sensors` are their poses on the track.

        Carrying a position needs a heading, but an error in that cancels between the window's two halves.
        """
        graph, leader = self._graph, self._trajectory.leader
        middle, sensor_at_middle = members[len(members) // 2], sensors[len(members) // 2]
        newest = min(graph.stamps[-1], leader.last)
        since_newest = pose_ops.between(leader.track_over(newest, newest).pose_at(newest), sensor_at_middle)
        heading = rotation_of(pose_ops.compose(graph.pose(graph.knots[-1]), since_newest))
        offsets = []
        for one, sensor in zip(members, sensors, strict=True):
            hop = pose_ops.between(sensor, sensor_at_middle)
            if one.is_sighting:
                carried = pose_ops.between(hop, one.measured)
            elif one.whitener[:, graph.space :].any():
                carried = pose_ops.compose(one.measured, hop)
            else:  # Its own orientation means nothing.
                carried = one.measured + np.append(pose_ops.compose(heading, hop)[:3], np.zeros(4))
            offsets.append(pose_ops.log(pose_ops.between(middle.measured, carried), graph.dof))
        return np.array(offsets)

    def _agree(self, middle: Observation, offsets: Array, drift: Array, squared_travel: float) -> Array:
        """Which offsets pass the gate against their median, whatever the heading is."""
        graph = self._graph
        whitener = middle.whitener / np.sqrt(graph.noise.of(middle).scales)[:, None]
        misfits = (offsets - np.median(offsets, axis=0)) @ whitener.T
        # The median is taken to be as noisy as one member.
        covariance = 2 * graph.eye + whitener @ (drift + np.diag(graph.by_axis(squared_travel, 0.0))) @ whitener.T
        return np.sum(misfits * np.linalg.solve(covariance, misfits.T).T, axis=1) < GATE[graph.dof]
