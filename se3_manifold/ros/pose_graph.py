"""Wires the engine to topics and services."""

import gc
import sys
import time
from functools import partial
from typing import Any

import numpy as np
from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.node import Node
from rclpy.task import Future
from std_srvs.srv import Trigger

from se3_manifold.errors import InputError
from se3_manifold.fusion.config import FusionConfig
from se3_manifold.fusion.engine import Engine
from se3_manifold.fusion.readings import Dropped, Estimate
from se3_manifold.io.export import graph_of
from se3_manifold.io.messages import deliver, deliver_static
from se3_manifold.io.state import Store
from se3_manifold.io.text import replacing
from se3_manifold.io.trajectories import write_rows
from se3_manifold.ros.diagnostics import Diagnostics
from se3_manifold.ros.links import Input, Log, StaticFrames, every
from se3_manifold.ros.outputs import Outputs
from se3_manifold.ros.worker import Worker

_TICK = 0.2


class PoseGraphNode:
    def __init__(self, node: Node, config: FusionConfig) -> None:
        self._store = Store(config.two_d_mode, config.state_file)
        try:
            self._engine = engine = Engine(config, self._store)
        except InputError as error:
            raise InputError(f'{config.state_file}: {error}') from None
        simulated, clock = node.get_parameter('use_sim_time').value, node.get_clock()
        self._now = (lambda: clock.now().nanoseconds) if simulated else time.time_ns
        self._outputs, self._worker = Outputs(node, engine), Worker(node, engine)
        self._log = Log(node.get_logger(), engine.notices)
        self._static = StaticFrames(node, engine.frames, lambda message: self._publish(deliver_static(engine, message)))
        sharing: dict[tuple[str, str], list[str]] = {}
        for name, source in engine.sources.items():
            sharing.setdefault((source.topic or name, source.message), []).append(name)
        self._inputs: dict[str, Input] = {}
        for (topic, kind), names in sharing.items():
            history = not any(name in engine.feeds for name in names)
            self._inputs.update(
                dict.fromkeys(names, Input(node, topic, kind, partial(self._on_message, names), history))
            )
        self._diagnostics = Diagnostics(node, engine, self._inputs, self._outputs)
        node.create_service(Trigger, '~/reset', self._on_reset)
        node.create_service(Trigger, '~/save', self._on_save, callback_group=ReentrantCallbackGroup())
        self._ticks = 0
        every(node, _TICK, self._tick)
        # The fast path gets the interpreter back from the solver within this time, and the
        # collector need not walk through all that was imported.
        sys.setswitchinterval(1e-4)
        gc.freeze()
        self._worker.start()
        resumed = f' Resumed a map of {len(engine.backend.model.stamps)} poses.' if engine.backend.model.stamps else ''
        sources = ', '.join(
            f'{name} ({source.role}, {self._inputs[name].topic})' for name, source in config.sources.items()
        )
        node.get_logger().info(f'Fusing {sources}.{resumed}')

    def _on_message(self, names: list[str], message: Any) -> None:
        now = self._now()
        for name in names:
            try:
                self._publish(deliver(self._engine, name, message, now))
            except Exception as error:  # A node never dies of a message.
                self._engine.fail(name, Dropped('internal_error', f'Please report this: {error!r}'))

    def _publish(self, estimates: list[Estimate]) -> None:
        for estimate in estimates:
            self._outputs.publish(estimate)
        if self._engine.due:
            self._worker.wake.set()

    def _tick(self) -> None:
        self._ticks += 1
        slow = self._ticks % round(1 / _TICK) == 0
        self._static.follow()
        for wire in set(self._inputs.values()):
            if slow or not wire.publishers:
                wire.follow()
        if slow:
            self._diagnostics.tick()
        self._log.flush()

    def _on_reset(self, _: Any, response: Any) -> Any:
        try:
            self._engine.reset()
            kept = f' The old one is {self._store.backup}.' if self._store.backup else ''
            response.success, response.message = True, f'Started a new map.{kept}'
        except InputError as error:
            response.success, response.message = False, str(error)
        return response

    async def _on_save(self, _: Any, response: Any) -> Any:
        done = Future()

        def job() -> None:
            outcome = False, 'Saving failed: see the log.'
            try:
                outcome = True, self._save()
            except InputError as error:
                outcome = False, str(error)
            finally:
                done.set_result(outcome)

        self._worker.jobs.append(job)
        self._worker.wake.set()
        response.success, response.message = await done
        return response

    def _save(self) -> str:
        backend, path = self._engine.backend, self._store.path
        if path is None:
            raise InputError('There is nowhere to save to: set the parameter state_file.')
        if not backend.model.stamps:
            raise InputError('There is no map yet: no odometry has arrived.')
        backend.saver.save(estimates=True)
        if self._store.error:
            raise InputError(self._store.error)
        stem = path if path.suffix in ('.g2o', '.tum') else path.with_suffix('')
        graph_of(backend.model, held=not backend.gauge.free).write(f'{stem}.g2o')
        with replacing(f'{stem}.tum') as tum:
            write_rows(tum, None, np.array(backend.model.stamps), backend.model.solver.poses(backend.model.variables))
        return f'Saved {path}, {stem}.g2o and {stem}.tum.'

    def close(self) -> None:
        self._worker.stop()
        self._log.flush()
        self._store.close()
