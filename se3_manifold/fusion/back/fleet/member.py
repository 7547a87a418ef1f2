"""This node's part in the fleet: it writes pages, exchanges them, and has the union solve them."""

import random
from collections import Counter
from collections.abc import Callable
from concurrent.futures import Future
from typing import NamedTuple

import numpy as np

from se3_manifold.fusion.back.factor_graph import FactorGraph
from se3_manifold.fusion.back.fleet.advice import Adviser
from se3_manifold.fusion.back.fleet.peer_closures import PeerClosures
from se3_manifold.fusion.back.fleet.post import Post
from se3_manifold.fusion.back.fleet.rounds import Round, Solution
from se3_manifold.fusion.back.fleet.union.union import Union
from se3_manifold.fusion.back.fleet.writer import Writer
from se3_manifold.fusion.back.gauge import Gauge
from se3_manifold.fusion.back.tallies import Tallies
from se3_manifold.fusion.back.trajectory import Trajectory
from se3_manifold.fusion.exchange import QUEUE_LIMIT, PeerFrame
from se3_manifold.fusion.fleet_status import FleetMap, FleetNews, Traffic
from se3_manifold.fusion.readings import SECOND, Dropped
from se3_manifold.fusion.records import Archive, Observation
from se3_manifold.fusion.status import ERROR, INFO, WARNING
from se3_manifold.geometry.arrays import Array

_PAGES_PER_ROUND = 400  # A backlog is solved in pieces of about a second, between which the fused pose gains from it.
_ROUND_EVERY = 3 * SECOND // 2  # Without a page of its own to set the pace, as for a base station.


class FleetSetup(NamedTuple):
    """What the fleet needs from whoever runs the back end. It lasts through resets."""

    scratch: Archive  # A temporary archive, for the union alone.
    rng: random.Random  # For the ids of logs.
    run: Callable[[Callable[[], Solution]], 'Future[Solution]']  # Has a round of the union done, at once or later.
    check_stop: Callable[[], object] = lambda: None  # The union calls it during long work. It raises to end that.


class Member:
    """For one map. It runs on the solver's thread, and gives the union one round at a time."""

    def __init__(
        self, graph: FactorGraph, trajectory: Trajectory, gauge: Gauge, tallies: Tallies, setup: FleetSetup
    ) -> None:
        self._config, self._ros_axes, self._tallies, self._setup = graph.config, graph.ros_axes, tallies, setup
        self._post = Post(graph.config, graph.archive, tallies.notices, setup.rng)
        self.writer = Writer(graph, trajectory, self._post)
        self.adviser = Adviser(graph, trajectory, gauge, tallies.notices)
        self._closures = PeerClosures(tallies)
        graph.on_change = self.writer.sharing.note_change
        self.union = Union(graph.config, setup.scratch, setup.check_stop)  # Only its own thread may touch it.
        self._round: Future[Solution] | None = None
        self._round_at: int | None = None
        self._is_round_due = self._has_unreleased = False
        self._now = 0  # At the latest exchange.
        self._merged: set[str] = set()

    def add_closure_to_peer(self, closure: Observation, peer: PeerFrame) -> None:
        if self.writer.sharing.queued >= QUEUE_LIMIT:
            self._tallies.drop(closure, Dropped('overflow', 'Too many wait for odometry. Is it arriving?'))
        else:
            self.writer.sharing.add_closure_to_peer(closure, peer)

    def waiting(self) -> Counter[str]:
        """The closures to peers that have no verdict yet, by source."""
        return self._closures.unjudged + Counter(one.source for one in self.writer.sharing.waiting())

    def held(self) -> list[Observation]:
        return self.writer.sharing.waiting() + self._closures.held()

    def exchange(
        self, heard: list[bytes], now: int, date: int, finish: bool, commit: Callable[[], object]
    ) -> FleetNews:
        """`now` is steady, and `date` is the node's clock. A page is committed before anyone hears of it."""
        self._now = now
        self.write(finish)
        if self._has_unreleased:
            commit()
            self._post.release()
            self._has_unreleased, self._is_round_due = False, True
        outgoing = self._post.exchange(heard, now, date)
        solved, traffic = self._take_solution(), self._post.traffic(now)
        is_due = finish or self._is_round_due or self._round_at is None or now - self._round_at >= _ROUND_EVERY
        if self._round is None and is_due:
            self._start_round(traffic, now, finish)
            solved, traffic = self._take_solution() or solved, self._post.traffic(now)
        return FleetNews(outgoing, traffic, solved)

    def refine(self, times: Array, poses: Array, covariances: Array) -> None:
        """Blends the union into smoothed poses and their ROS covariances (n, 6, 6), in place."""
        axes = np.array(self._ros_axes)
        for rows, estimate in self.union.queries.own_estimates(times):
            entries = np.ix_(rows, axes, axes)
            if blend := self.adviser.blender.blend(poses[rows], covariances[entries], estimate):
                poses[rows], covariances[entries] = blend.poses, blend.covariances

    def write(self, everything: bool) -> None:
        """The pages that are due. They are sent by the next exchange."""
        self.writer.doubt = float(self.adviser.doubted[:3].max()), float(self.adviser.doubted[3:].max())
        pages, closures, refused, faults = self.writer.write_due(self._now, everything)
        self._has_unreleased |= bool(pages)
        for fault in faults:
            self._tallies.notices.note('fleet', 'not_shared', WARNING, f'the peers cannot be told of {fault}.')
        for closure in refused:
            self._tallies.count(closure, 'not_shared')
        for ticket, closure in closures.items():
            self._closures.add(ticket, closure)

    def _start_round(self, traffic: Traffic, now: int, finish: bool) -> None:
        pages, live_logs = self._post.read(_PAGES_PER_ROUND), {name: one.log for name, one in traffic.contacts.items()}
        if self.writer.log:
            live_logs[self._config.fleet.name] = self.writer.log.id
        self._is_round_due = len(pages) >= _PAGES_PER_ROUND
        if pages or finish:
            work = Round(pages, live_logs, finish)
            self._round, self._round_at = self._setup.run(lambda: self.union.solve(work)), now

    def _take_solution(self) -> FleetMap | None:
        if self._round is None or not self._round.done():
            return None
        done, self._round = self._round, None
        if error := done.exception():
            self.adviser.take(None)
            text = f"the fleet's map could not be solved: {error!r}. The robot goes on alone. Please report this."
            self._tallies.notices.note('fleet', 'failed', ERROR, text)
            return None
        self.adviser.take(solution := done.result())
        self._closures.take(solution.verdicts)
        robots = {*solution.map.robots}  # One robot alone is no merge, even on a base station.
        self._tell_of_merges(robots - {self._config.fleet.name} if len(robots) > 1 else set())
        return solution.map

    def _tell_of_merges(self, merged: set[str]) -> None:
        if merged - self._merged:
            self._tallies.notices.note('fleet', 'merged', INFO, f'now merged with {", ".join(sorted(merged))}.')
        if parted := self._merged - merged:
            text = f'no longer merged with {", ".join(sorted(parted))}: a merge was undone, or a map was started anew.'
            self._tallies.notices.note('fleet', 'parted', INFO, text)
        self._merged = merged
