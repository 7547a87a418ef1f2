"""The back end on a thread of its own, for the node. The caller's thread never waits for it, except in `stop`."""

import random
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from queue import SimpleQueue
from typing import Any, NamedTuple, TypeVar

from se3_manifold.fusion.back.backend import Backend
from se3_manifold.fusion.back.fleet.member import FleetSetup
from se3_manifold.fusion.back.queries import FleetQueries, KnownMap, Queries
from se3_manifold.fusion.config import FusionConfig
from se3_manifold.fusion.exchange import Batch, Correction, Snapshot
from se3_manifold.fusion.fleet_status import FleetNews
from se3_manifold.fusion.records import Archive

T = TypeVar('T')


class _Job(NamedTuple):
    """Work other than stepping. Its result or its exception goes to the future, and affects nothing else."""

    work: Callable[[], Any]
    future: 'Future[Any]'


class SolverThread:
    """Owns a back end and its archive. A job runs after the batches that were sent before it."""

    def __init__(
        self, config: FusionConfig, archive: Archive, known_map: KnownMap | None = None, scratch: Archive | None = None
    ) -> None:
        """A fleet needs `scratch`, which is a temporary archive. Its union gets a thread of its own."""
        self._union_thread, self._is_stopping = ThreadPoolExecutor(1, 'union'), threading.Event()  # It starts on use.
        fleet = None
        if scratch and config.fleet.topic:
            fleet = FleetSetup(scratch, random.Random(), self._union_thread.submit, self._check_stop)
        self._back = Backend(config, archive, known_map=known_map, fleet=fleet)
        self.resume = self._back.resume()  # For the front end, if the archive held a map.
        self.first_snapshot = self._back.snapshot()
        self._inbox: SimpleQueue[Batch | _Job | None] = SimpleQueue()  # None ends the thread.
        self._corrections: SimpleQueue[Correction] = SimpleQueue()
        self._thread = threading.Thread(target=self._run, name='solver', daemon=True)

    # For the front end's thread.

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        """Returns once all that was sent has been done."""
        self._inbox.put(None)
        self._thread.join()
        self._is_stopping.set()  # The union follows from the pages, so nothing is lost with its unfinished work.
        self._union_thread.shutdown(cancel_futures=True)

    def send(self, batch: Batch) -> None:
        self._inbox.put(batch)

    def corrections(self) -> Iterator[Correction]:
        """Those that have come since the last call."""
        while not self._corrections.empty():
            yield self._corrections.get()

    def ask(self, question: Callable[[Queries], T]) -> 'Future[T]':
        """`question` runs on the solver's thread, so it must not touch the front end."""
        return self._submit(lambda: question(self._back.queries))

    def exchange(self, heard: list[bytes], now: int, date: int) -> 'Future[FleetNews]':
        """As `Backend.exchange`."""
        return self._submit(lambda: self._exchange(heard, now, date))

    def ask_fleet(self, question: Callable[[FleetQueries], T]) -> 'Future[T]':
        """`question` runs on the union's thread."""
        return self._union_thread.submit(lambda: question(self._back.fleet_queries))

    def snapshot(self) -> 'Future[Snapshot]':
        return self._submit(self._back.snapshot)

    def save(self, with_poses: bool = False) -> 'Future[str]':
        """As `Backend.save`."""
        return self._submit(lambda: self._back.save(with_poses))

    def save_if_due(self) -> 'Future[None]':
        return self._submit(self._back.save_if_due)

    def start_new_map(self) -> 'Future[str]':
        """As `Backend.start_new_map`. The front end follows when it applies the next correction."""
        return self._submit(self._start_new_map)

    def _submit(self, work: Callable[[], T]) -> 'Future[T]':
        job = _Job(work, Future())
        self._inbox.put(job)
        return job.future

    # On the solver's thread.

    def _run(self) -> None:
        items: list[Batch | _Job | None] = []
        while not any(item is None for item in items):
            items = [] if self._back.has_backlog else [self._inbox.get()]
            items += [self._inbox.get() for _ in range(self._inbox.qsize())]
            batches = [item for item in items if isinstance(item, Batch)]
            if batches or self._back.has_backlog:
                self._step(batches)
            for job in (item for item in items if isinstance(item, _Job)):
                try:
                    job.future.set_result(job.work())
                except Exception as error:
                    job.future.set_exception(error)

    def _step(self, batches: list[Batch]) -> None:
        try:
            correction = self._back.step(*batches, before_review=self._corrections.put)
        except Exception as error:  # The front end goes on from the last good estimate.
            correction = self._back.correction_after(error)
        self._corrections.put(correction)

    def _exchange(self, heard: list[bytes], now: int, date: int) -> FleetNews:
        news = self._back.exchange(heard, now, date)
        if news.map or self._back.has_notices:
            self._corrections.put(self._back.take_correction())
        return news

    def _check_stop(self) -> None:
        """On the union's thread."""
        if self._is_stopping.is_set():
            raise CancelledError

    def _start_new_map(self) -> str:
        fate = self._back.start_new_map()
        self._corrections.put(self._back.take_correction())
        return fate
