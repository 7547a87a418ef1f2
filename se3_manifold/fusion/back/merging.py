"""Merges fixes and sightings that come fast, so that they do not swamp the graph."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from se3_manifold.fusion.back.averaging import average
from se3_manifold.fusion.back.crowding import WINDOW, Crowd, Stream
from se3_manifold.fusion.back.factor_graph import FactorGraph
from se3_manifold.fusion.back.tallies import Tallies
from se3_manifold.fusion.back.trajectory import Trajectory
from se3_manifold.fusion.records import Observation, Progress


@dataclass
class _Window:
    """A stream's observations that will become one."""

    members: list[Observation] = field(default_factory=list)
    touched: int = 0  # The horizon when the latest of them came.
    restored: int = 0  # So many came before a restart.


class Merger:
    """Sets each observation's interval, and gathers those of fast streams in short windows."""

    def __init__(self, graph: FactorGraph, trajectory: Trajectory, tallies: Tallies) -> None:
        self._graph, self._trajectory, self._tallies = graph, trajectory, tallies
        self._windows: dict[Stream, _Window] = {}
        self._crowds = Crowd(), Crowd()  # Of the streams without a landmark, and with one.

    @property
    def has_open_windows(self) -> bool:
        return bool(self._windows)

    @property
    def crowded_sources(self) -> tuple[str, ...]:
        """Those whose messages wait in long windows, and so need not be hurried here."""
        return tuple({stream.source for stream in self._windows if self._crowd_of(stream).window > WINDOW})

    def counts(self) -> Counter[str]:
        """The messages in its windows, by source."""
        counts = Counter[str]()
        for stream, window in self._windows.items():
            counts[stream.source] += len(window.members) - window.restored
        return counts

    def held(self) -> Iterator[Observation]:
        return (member for window in self._windows.values() for member in window.members)

    def add(self, observation: Observation) -> list[Observation]:
        """Returns what is ready for the graph."""
        stream = Stream(observation.source, observation.landmark)
        crowd = self._crowd_of(stream)
        observation.interval, is_newest = crowd.hear(stream, observation.stamp)
        if not is_newest:
            return [observation]
        ready = self.close(stream) if self._ends_window(stream, observation) else []
        window = self._windows.get(stream)
        if observation.is_closure or not (window or crowd.is_fast(stream)):
            return [*ready, observation]
        window = self._windows[stream] = window or _Window()
        window.members.append(observation)
        window.touched = self._trajectory.horizon
        return ready

    def overdue(self, everything: bool) -> list[Stream]:
        """The streams that have paused with a window open."""
        horizon = self._trajectory.horizon
        waits = ((stream, horizon - window.touched) for stream, window in self._windows.items())
        return [one for one, wait in waits if everything or wait > max(WINDOW, self._crowd_of(one).window // 2)]

    def close(self, stream: Stream) -> list[Observation]:
        """The window as one observation, or its members as they are if they cannot be merged."""
        members = self._windows.pop(stream).members
        start, end = members[0].stamp, members[-1].stamp
        if len(members) == 1 or not self._trajectory.leader.covers(start, end) or start < self._graph.stamps[0]:
            return members
        try:
            merged = average(self._graph, self._trajectory.leader, members, self._crowd_of(stream))
        except (IndexError, np.linalg.LinAlgError):  # The archive has lost the odometry, or a member is absurd.
            return members
        if merged is None:
            return members
        for member in merged.outliers:
            self._tallies.count(member, 'outlier')
        return [merged.observation]

    def save(self, progress: Progress) -> None:
        progress.merging = list(self.held())
        progress.paces = {stream: pace for crowd in self._crowds for stream, pace in crowd.latest_paces()}

    def restore(self, progress: Progress) -> None:
        paces = {Stream(*stream): pace for stream, pace in progress.paces.items()}
        for crowd in self._crowds:
            crowd.restore({stream: pace for stream, pace in paces.items() if self._crowd_of(stream) is crowd})
        for member in progress.merging:
            if member.source in self._graph.config.sources:
                stream = Stream(member.source, member.landmark)
                window = self._windows.setdefault(stream, _Window(touched=self._trajectory.horizon))
                window.members.append(member)
                window.restored += 1

    def _crowd_of(self, stream: Stream) -> Crowd:
        return self._crowds[bool(stream.landmark)]

    def _ends_window(self, stream: Stream, observation: Observation) -> bool:
        if stream not in self._windows:
            return False
        first = self._windows[stream].members[0]
        same_sensor = (first.first_mount, first.second_mount) == (observation.first_mount, observation.second_mount)
        return not (same_sensor and self._crowd_of(stream).share_a_window(stream, first.stamp, observation.stamp))
