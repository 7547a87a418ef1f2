"""Both halves in one thread, for `replay` and the tests. The same input then always gives the same output."""

import random
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import replace

from se3_manifold.fusion.back.backend import Backend
from se3_manifold.fusion.back.fleet.member import FleetSetup
from se3_manifold.fusion.back.fleet.rounds import Solution
from se3_manifold.fusion.back.queries import FleetQueries, KnownMap, Queries
from se3_manifold.fusion.back.tallies import VerdictListener
from se3_manifold.fusion.config import FleetConfig, FusionConfig
from se3_manifold.fusion.exchange import Batch, Snapshot
from se3_manifold.fusion.fleet_status import FleetNews
from se3_manifold.fusion.front.frontend import Frontend
from se3_manifold.fusion.front.journal import Journal
from se3_manifold.fusion.readings import Estimate, Reading
from se3_manifold.fusion.records import Archive


class Engine:
    """Passes the front end's batches to the back end, and its corrections back. Call `catch_up` after each message."""

    def __init__(
        self,
        config: FusionConfig,
        archive: Archive,
        learn_all: bool = False,
        journal: Journal | None = None,
        on_verdict: VerdictListener | None = None,
        known_map: KnownMap | None = None,
        scratch: Archive | None = None,
    ) -> None:
        """`Backend` and `Frontend` describe the options. A fleet needs `scratch`, which is a temporary archive."""
        fleet = None
        if scratch and config.fleet.topic:
            fleet = FleetSetup(scratch, random.Random(config.fleet.name), _run_now)  # Seeded, to be repeatable.
        self.config = config = config if fleet else replace(config, fleet=FleetConfig())
        self._back = Backend(config, archive, learn_all, on_verdict, known_map, fleet)
        self.front = Frontend(config, self._back.resume(), journal=journal)
        # If set, each map that ends is finished, and this is called while `queries` is still about that map.
        self.on_map_end: Callable[[], object] | None = None

    @property
    def queries(self) -> Queries:
        return self._back.queries_with_peers

    @property
    def fleet_queries(self) -> FleetQueries:
        return self._back.fleet_queries

    def add(self, source: str, reading: Reading, now: int) -> list[Estimate]:
        """As `Frontend.add`."""
        estimates = self.front.add(source, reading, now)
        self._close_ended_maps()
        return estimates

    def add_transforms(self, transforms: list[Reading]) -> list[Estimate]:
        """As `Frontend.add_transforms`."""
        estimates = self.front.add_transforms(transforms)
        self._close_ended_maps()
        return estimates

    def catch_up(self) -> None:
        """Steps the back end until it has nothing to do."""
        while batch := self.front.take_batch():
            self._step_with(batch)

    def step(self, finish: bool = False) -> None:
        """Steps the back end once, with all that is new. With `finish`, it holds nothing back for later."""
        if finish:
            self.front.stop_waiting()
        self._step_with(self.front.flush(), finish)

    def exchange(self, heard: list[bytes], now: int, finish: bool = False) -> FleetNews:
        """As `Backend.exchange`. The union is solved before it returns."""
        news = self._back.exchange(heard, now, now, finish)
        self.front.apply(self._back.take_correction())
        return news

    def snapshot(self) -> Snapshot:
        """The back end's state. The sources' statuses are brought up to date with it."""
        snapshot = self._back.snapshot()
        self.front.apply_snapshot(snapshot)
        return snapshot

    def save(self) -> None:
        self.step()
        self._back.save()

    def commit(self, with_poses: bool = False) -> None:
        """Saves what the back end has, without stepping it, so that the results stay as they would be."""
        self._back.save(with_poses)

    def start_new_map(self) -> None:
        """What the service `~/reset` does."""
        self.step()
        self._back.start_new_map()
        self.front.apply(self._back.take_correction())
        self.catch_up()

    def _step_with(self, batch: Batch, finish: bool = False) -> None:
        self.front.apply(self._back.step(batch, finish=finish))

    def _close_ended_maps(self) -> None:
        while self.on_map_end and (last := self.front.take_ended_map()):
            self._step_with(last, finish=True)
            self.on_map_end()


def _run_now(work: Callable[[], Solution]) -> 'Future[Solution]':
    done: Future[Solution] = Future()
    done.set_result(work())
    return done
