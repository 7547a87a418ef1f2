"""The solver's thread: solves, saves and draws, so that the fast path never waits."""

import threading
import time
from collections import deque
from collections.abc import Callable

from nav_msgs.msg import Path
from rclpy.node import Node
from visualization_msgs.msg import MarkerArray

from se3_manifold.fusion.engine import Engine
from se3_manifold.fusion.status import ERROR
from se3_manifold.fusion.views import view_of
from se3_manifold.ros.pictures import graph_message, path_message

_SAVE_EVERY, _DRAW_EVERY = 0.4, 1.0


class Worker(threading.Thread):
    def __init__(self, node: Node, engine: Engine) -> None:
        super().__init__(name='solver', daemon=True)
        self._engine = engine
        self._path, self._graph = node.create_publisher(Path, 'path', 1), node.create_publisher(MarkerArray, 'graph', 1)
        self.wake = threading.Event()
        self.jobs: deque[Callable[[], object]] = deque()
        self._stopping = False
        self._saved = self._drawn = 0.0

    def run(self) -> None:
        engine = self._engine
        while not self._stopping:
            if not engine.due:
                self.wake.wait(_SAVE_EVERY)
            self.wake.clear()
            try:
                with engine.lock:
                    self._turn()
            except Exception as error:  # The last good estimate goes on being served.
                engine.notices.note('solver', 'failed', ERROR, f'an update failed: {error!r}. Please report this.')
        with engine.lock:
            engine.solve()
            engine.backend.saver.save(estimates=True)

    def _turn(self) -> None:
        engine, now = self._engine, time.monotonic()
        engine.solve()
        if now - self._saved >= _SAVE_EVERY:
            self._saved = now
            engine.backend.saver.save()
        while self.jobs:
            self.jobs.popleft()()
        if now - self._drawn >= _DRAW_EVERY:
            self._drawn = now
            engine.backend.describe()
            self._draw()

    def _draw(self) -> None:
        model = self._engine.backend.model
        wanted = [
            (publisher, draw)
            for publisher, draw in ((self._path, path_message), (self._graph, graph_message))
            if publisher.get_subscription_count()
        ]
        if wanted and model.stamps:
            view = view_of(model)
            for publisher, draw in wanted:
                publisher.publish(draw(view, model.config.map_frame))

    def stop(self) -> None:
        self._stopping = True
        self.wake.set()
        self.join()
