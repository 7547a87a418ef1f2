"""The node under `fleet.base_station`: it has no sources and no front end, and holds and draws the fleet's map."""

import gc
from functools import partial

from rclpy.node import Node

from se3_manifold.fusion.config import FusionConfig
from se3_manifold.fusion.status import Notices
from se3_manifold.ros.back_end import BackEnd, Chores
from se3_manifold.ros.fleet import Fleet
from se3_manifold.ros.fleet_markers import FleetDrawer
from se3_manifold.ros.log import Log
from se3_manifold.ros.statuses import DiagnosticsTopic, Statuses
from se3_manifold.ros.timing import TICK, TICKS_PER_SECOND, every


class BaseStationNode:
    """All of its methods run on the executor's thread, and only `close` waits for the solver."""

    def __init__(self, node: Node, config: FusionConfig) -> None:
        self._back = BackEnd(config, node.get_namespace())
        self._solver, self._notices = self._back.solver, Notices()
        self._fleet = Fleet(node, self._back.config.fleet, self._solver, self._notices)
        self._log, self._chores = Log(node.get_logger(), self._notices), Chores(self._notices)
        self._diagnostics, self._statuses = DiagnosticsTopic(node), Statuses(node, self._notices)
        self._drawer = FleetDrawer(node)
        self._ticks, self._snapshot = 0, self._solver.first_snapshot
        every(node, TICK, self._tick)
        gc.freeze()  # The collector need not walk through all that was imported.
        self._solver.start()
        node.get_logger().info("This is a base station: it ignores `sources`, and draws the fleet's map on `graph`.")

    def close(self) -> None:
        self._chores.note_failure('saving', self._back.close())
        self._tell_notices()

    def _tick(self) -> None:
        self._ticks += 1
        self._fleet.tick()
        self._chores.repeat('saving', self._solver.save_if_due)
        if self._ticks % TICKS_PER_SECOND == 0:
            self._snapshot = self._chores.take_result('reporting') or self._snapshot
            self._chores.repeat('reporting', self._solver.snapshot)
            self._diagnostics.publish([self._statuses.of_solver(self._snapshot, {}), *self._fleet.statuses()])
            if self._drawer.has_subscribers:
                draw = partial(self._drawer.draw, self._fleet.map.robots)
                self._chores.repeat('drawing', partial(self._solver.ask_fleet, draw))
        self._tell_notices()

    def _tell_notices(self) -> None:
        for correction in self._solver.corrections():
            self._notices.merge(correction.notices)
        self._log.flush()
