"""The solver's thread as a node holds it: with its files, and the chores that it is given again and again."""

from collections.abc import Callable
from concurrent.futures import Future
from contextlib import ExitStack, closing
from typing import Any

from se3_manifold.errors import InputError
from se3_manifold.fusion.config import FusionConfig
from se3_manifold.fusion.solver_thread import SolverThread
from se3_manifold.fusion.status import ERROR, Notices
from se3_manifold.io.map_file import opened_map
from se3_manifold.io.state import Store


class BackEnd:
    """Opens the files, and makes the solver's thread without starting it."""

    def __init__(self, config: FusionConfig, namespace: str) -> None:
        self._files = files = ExitStack()
        config, self.known_map = files.enter_context(opened_map(config.in_namespace(namespace)))
        self.config = config  # With the name in the fleet, and the datum of `map_file`.
        self.store = files.enter_context(closing(Store(config.two_d_mode, config.state_file)))
        scratch = files.enter_context(closing(Store(config.two_d_mode))) if config.fleet.topic else None
        try:
            self.solver = SolverThread(config, self.store, self.known_map, scratch)
        except InputError as error:
            raise InputError(f'{config.state_file}: {error}') from None

    def close(self) -> 'Future[str]':
        """Waits for all that the solver was given, and for a last save, which it returns."""
        last_save = self.solver.save(with_poses=True)
        self.solver.stop()
        self._files.close()
        return last_save


class Chores:
    """Jobs for another thread, by name. One that fails becomes a notice."""

    def __init__(self, notices: Notices) -> None:
        self._notices = notices
        self._jobs: dict[str, Future[Any]] = {}

    def repeat(self, chore: str, submit: Callable[[], 'Future[Any]']) -> None:
        """Unless the previous turn is still waiting, so that chores do not pile up behind a slow step."""
        if previous := self._jobs.get(chore):
            if not previous.done():
                return
            self.note_failure(chore, previous)
        self._jobs[chore] = submit()

    def take_result(self, chore: str) -> Any:
        """That of its latest turn, once. It is None while that turn waits, and if it has failed."""
        job = self._jobs.get(chore)
        return self._jobs.pop(chore).result() if job and job.done() and not job.exception() else None

    def note_failure(self, chore: str, job: 'Future[Any]') -> None:
        if error := job.exception():
            self._notices.note('solver', chore, ERROR, f'{chore} failed: {error!r}. Please report this.')
