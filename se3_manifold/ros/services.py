"""`~/reset` and `~/save`. Their work is done on the solver's thread, while the executor goes on with messages."""

import concurrent.futures
from collections.abc import Awaitable, Callable
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.node import Node
from rclpy.task import Future
from std_srvs.srv import Trigger

from se3_manifold.errors import InputError
from se3_manifold.fusion.back.queries import Queries
from se3_manifold.fusion.solver_thread import SolverThread
from se3_manifold.io import landmarks_file
from se3_manifold.io.export import graph_file_of
from se3_manifold.io.text import replacing
from se3_manifold.io.trajectories import write_rows

T = TypeVar('T')


class Services:
    """Each call succeeds or fails by itself, and always gets an answer."""

    def __init__(
        self,
        node: Node,
        solver: SolverThread,
        state_file: Path | None,
        flush: Callable[[], object],
        follow: Callable[[], object],
    ) -> None:
        """`flush` sends the back end all that the front end has, and `follow` does the reverse."""
        self._solver, self._state_file, self._flush, self._follow = solver, state_file, flush, follow
        for name, work in (('~/reset', self._reset), ('~/save', self._save)):
            # In a group of its own, a call that waits holds up no other callback.
            node.create_service(Trigger, name, _answering(work), callback_group=ReentrantCallbackGroup())

    async def _reset(self) -> str:
        self._flush()
        fate = await _result_of(self._solver.start_new_map())
        self._follow()  # So that nothing is answered from the old map once the caller has heard of the new one.
        return f'Started a new map. {fate}'.strip()

    async def _save(self) -> str:
        if self._state_file is None:
            raise InputError('There is nowhere to save to: set the parameter state_file.')
        self._flush()
        if error := await _result_of(self._solver.save(with_poses=True)):
            raise InputError(error)
        return await _result_of(self._solver.ask(partial(_export, self._state_file)))


def _answering(work: Callable[[], Awaitable[str]]) -> Callable[[Any, Any], Awaitable[Any]]:
    async def answer(_: Any, response: Any) -> Any:
        try:
            response.success, response.message = True, await work()
        except InputError as error:
            response.success, response.message = False, str(error)
        except Exception as error:
            response.success, response.message = False, f'It failed: {error!r}. Please report this.'
        return response

    return answer


async def _result_of(job: 'concurrent.futures.Future[T]') -> T:
    """rclpy's executor can only await its own kind of future."""
    done = Future()
    job.add_done_callback(lambda _: done.set_result(True))
    await done
    return job.result()


def _export(state_file: Path, queries: Queries) -> str:
    if not queries.knot_count():
        raise InputError('There is no map yet: no odometry has arrived.')
    stem = state_file if state_file.suffix in ('.g2o', '.tum') else state_file.with_suffix('')
    graph_file_of(queries.plain_graph()).write(f'{stem}.g2o')
    with replacing(f'{stem}.tum') as tum:
        write_rows(tum, None, *queries.knots())
    if not (mapped := queries.landmark_map()).landmarks:
        return f'Saved {state_file}, {stem}.g2o and {stem}.tum.'
    landmarks = landmarks_file.path_in(state_file.parent, state_file.name, replaces_others=False)
    landmarks_file.write_landmarks(landmarks, mapped, state_file.name)
    return f'Saved {state_file}, {stem}.g2o, {stem}.tum and {landmarks}.'
