"""Writes this robot's log: decides when a page is due, and where one log ends and the next begins."""

import bisect
from collections.abc import Mapping
from itertools import islice
from typing import NamedTuple

from se3_manifold.fusion.back.factor_graph import FactorGraph
from se3_manifold.fusion.back.fleet.post import Post
from se3_manifold.fusion.back.fleet.rounds import Ticket
from se3_manifold.fusion.back.fleet.sharing import Sharing
from se3_manifold.fusion.back.fleet.steps import Stepper
from se3_manifold.fusion.back.fleet.wire_pages import decode_contents, encode_contents
from se3_manifold.fusion.back.standing import is_near
from se3_manifold.fusion.back.trajectory import Trajectory
from se3_manifold.fusion.exchange import NamedMount
from se3_manifold.fusion.pages import (
    LONGEST_NAME,
    MOST_SOURCES,
    NO_LOG,
    TRACK,
    Contents,
    Log,
    Settings,
    SharedNoise,
    Steps,
)
from se3_manifold.fusion.readings import NO_STAMP, SECOND
from se3_manifold.fusion.records import Observation
from se3_manifold.fusion.timeline import Stretch

_PAGE_EVERY = 9 * SECOND // 10  # With five looks a second, that is once a second.
_PARKED_PAGE_EVERY = 5 * SECOND  # Each page is a commit, so a parked robot with a state file spares its disk.
_SETTINGS_EVERY = 60  # Pages. They are repeated for a node that lacks the log's start, as after `keep_history`.
_MOST_PAGES_AT_ONCE = 3  # It bounds the turn of a robot that has much to tell.
_FRESH_KNOT = 7 * SECOND // 10  # A page ends at the newest knot if that is no older, where the estimate is wanted.
_LONGEST_CATCH_UP = 3600 * SECOND  # Of a robot that has run outside the fleet. Sending it takes about 12 s.


class Written(NamedTuple):
    """What one look has led to."""

    pages: list[int]  # Their numbers.
    closures: dict[Ticket, Observation]  # Those to peers.
    refused: list[Observation]  # Those to peers that no page can hold.
    faults: list[str]  # What was left out, and why.


class Writer:
    """One map's logs. Each start of the node, and each jump of its clock, opens another."""

    def __init__(self, graph: FactorGraph, trajectory: Trajectory, post: Post) -> None:
        self._graph, self._trajectory, self._post = graph, trajectory, post
        self._stepper = Stepper(graph, trajectory)
        self.sharing = Sharing(graph, trajectory, self._stepper)
        self.log: Log | None = None
        self._mounts: Mapping[str, NamedMount] = {}
        self.doubt = 0.0, 0.0  # As in `Contents`.
        self._restored_at = trajectory.horizon  # NO_STAMP for a new map.
        self._until = 0  # The time at which the steps that have been written end.
        self._written_at: int | None = None
        self._settings_sent: tuple[object, ...] = ()
        self._pages_since_settings = 0

    def take_mounts(self, mounts: Mapping[str, NamedMount]) -> None:
        self._mounts, self._settings_sent = mounts, ()

    def write_due(self, now: int, finish: bool) -> Written:
        """With `finish`, all that is left."""
        written = Written([], {}, [], [])
        while (finish or len(written.pages) < _MOST_PAGES_AT_ONCE) and self._is_due(now, finish):
            self._write_page(now, finish, written)
        return written

    def _is_due(self, now: int, finish: bool) -> bool:
        leader, horizon = self._trajectory.leader, self._trajectory.horizon
        # After a restart, only the first odometry shows what the clock has done.
        if not self._graph.knots or horizon <= max(self._graph.stamps[0], self._restored_at) or leader.is_empty:
            return False
        if self.log is None or self._written_at is None:
            return True
        if self._until >= horizon and not self.sharing.has_news:
            return False
        waited = now - self._written_at
        if finish or waited >= _PARKED_PAGE_EVERY:
            return True
        return waited >= _PAGE_EVERY and not (self._graph.archive.durable and self._is_parked())

    def _is_parked(self) -> bool:
        track = self._trajectory.leader.recent
        if self.sharing.has_news or not track.first <= self._until <= track.last:
            return False
        return is_near(track.pose_at(self._until), track.pose_at(track.last))

    def _write_page(self, now: int, finish: bool, written: Written) -> None:
        """Observations wait until the steps have caught up, so that they are in the newest log."""
        log, horizon, newest = self._log_to_write(), self._trajectory.horizon, self._graph.stamps[-1]
        goal = newest if not finish and newest > max(self._until, horizon - _FRESH_KNOT) else horizon
        steps = self._take_steps(min([goal, *(one.after for one in self._stretches_after(log.start))]))
        is_level = self._until >= goal
        outgoing = []
        for one in self.sharing.take_observations() if is_level else ():
            if fault := _fault_of(Contents(observations=(one.shared,)), log):
                written.faults.append(f'a message of {one.shared.source}, because {fault}')
                written.refused.extend([one.to_peer] if one.to_peer else [])
            else:
                outgoing.append(one)
        slacks = self.sharing.take_slacks() if is_level else ()
        self._written_at = now if is_level and not self.sharing.has_full_page else None
        contents = Contents(steps, tuple(one.shared for one in outgoing), slacks, self._take_settings(), self.doubt)
        number = self._write(contents, log, written)
        written.pages.append(number)
        for place, one in enumerate(outgoing):
            if one.to_peer:
                written.closures[Ticket(log.id, number, place)] = one.to_peer

    def _write(self, contents: Contents, log: Log, written: Written) -> int:
        try:
            return self._post.write(contents)
        except ValueError:  # Something in it is absurd. The rest is still worth telling.
            parts = contents._asdict()
            faults = {name: _fault_of(Contents(**{name: part}), log) for name, part in parts.items()}
            written.faults.extend(f'its {name}, because {fault}' for name, fault in faults.items() if fault)
            return self._post.write(Contents(**{name: part for name, part in parts.items() if not faults[name]}))

    def _take_steps(self, end: int) -> Steps | None:
        if end <= self._until:
            return None
        try:
            steps = self._stepper.steps(self._until, end)
        except (IndexError, ValueError):  # That odometry is lost or absurd. Readers take the gap as unknown motion.
            self._until = end
            return None
        self._until = int(steps.ends[-1])
        return steps

    def _log_to_write(self) -> Log:
        if self.log is None:
            return self._open_first()
        if any(one.after <= self._until for one in self._stretches_after(self.log.start)):
            return self._open(self._until, self.log.id)
        return self.log

    def _open_first(self) -> Log:
        """A restored map carries on its last log. If it has none, or only an old one, its latest hour is shared."""
        graph, horizon = self._graph, self._trajectory.horizon
        self._stepper.odometry = self._trajectory.leader
        if self._restored_at == NO_STAMP:
            return self._open(graph.stamps[0], NO_LOG)
        last, end = self._post.last_log() or (None, 0)
        if last and 0 <= horizon - end <= _LONGEST_CATCH_UP:
            return self._open(end, last.id)
        start = graph.stamps[min(bisect.bisect_left(graph.stamps, horizon - _LONGEST_CATCH_UP), len(graph.stamps) - 1)]
        self.sharing.add_past(start)
        return self._open(start, NO_LOG)

    def _stretches_after(self, time: int) -> list[Stretch]:
        return [one for one in self._trajectory.timeline.stretches if one.after > time]

    def _open(self, start: int, continues: int) -> Log:
        offset = start + 1 - int(self._trajectory.timeline.stamps_of(start + 1))
        self.log, self._until, self._settings_sent = self._post.open_log(start, offset, continues), start, ()
        return self.log

    def _take_settings(self) -> Settings | None:
        """If they have changed, or are due again."""
        graph = self._graph
        sources = (
            name
            for name, source in graph.config.sources.items()
            if not source.role.is_motion and len(name.encode()) <= LONGEST_NAME
        )
        noise = {name: self._noise_of(name) for name in islice(sources, MOST_SOURCES - 1)}
        noise[TRACK] = self._noise_of(self._stepper.odometry.source)._replace(scales=self._stepper.scales)
        summary = (graph.datum, [(one.scales.tobytes(), *one[1:]) for one in noise.values()])
        self._pages_since_settings += 1
        if summary == self._settings_sent and self._pages_since_settings < _SETTINGS_EVERY:
            return None
        self._settings_sent, self._pages_since_settings = summary, 0
        return Settings(graph.pose(graph.knots[0])[3:], graph.datum, self._mounts, noise)

    def _noise_of(self, source: str) -> SharedNoise:
        models, noise = self._graph.noise, self._graph.noise[source]
        is_learnt = source in models.learning
        persistence = noise.correlation_time, noise.persistent_share, noise.correlation_distance
        return SharedNoise(noise.scales, *persistence, is_learnt, is_learnt and models.is_modelled.get(source, False))


def _fault_of(contents: Contents, log: Log) -> str:
    """Why peers would refuse them, or ''."""
    try:
        decode_contents(encode_contents(contents, log), log)
    except ValueError as error:
        return str(error)
    return ''
