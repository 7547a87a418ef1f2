"""Wires the front end to the topics, and the back end to its thread."""

import gc
import sys
import time
from functools import partial

from rclpy.node import Node

from se3_manifold.fusion.config import FusionConfig
from se3_manifold.fusion.front.frontend import Frontend
from se3_manifold.fusion.readings import Dropped, Estimate, Reading
from se3_manifold.fusion.roles import IMU_MSG, TF_MSG
from se3_manifold.io.cdr import readings_for
from se3_manifold.ros.back_end import BackEnd, Chores
from se3_manifold.ros.base_station import BaseStationNode
from se3_manifold.ros.diagnostics import Diagnostics
from se3_manifold.ros.earth import Earth
from se3_manifold.ros.fleet import Fleet
from se3_manifold.ros.fleet_poses import OwnPose
from se3_manifold.ros.health import HealthTopic
from se3_manifold.ros.inputs import Input
from se3_manifold.ros.joints import Joints
from se3_manifold.ros.keyframes import Keyframes
from se3_manifold.ros.log import Log
from se3_manifold.ros.markers import GraphDrawer
from se3_manifold.ros.outputs import Outputs
from se3_manifold.ros.parameters import follow_switches
from se3_manifold.ros.services import Services
from se3_manifold.ros.static_frames import StaticFrames
from se3_manifold.ros.tf_listener import TfListener
from se3_manifold.ros.timing import TICK, TICKS_PER_SECOND, every
from se3_manifold.ros.transforms import Transforms

_TICKS_PER_SAVE = 2  # A power cut then loses under half a second, and the disk is not synced at every step.
# Seconds within which the front end gets the interpreter back from the solver's thread. Each handover costs CPU, and
# a tenth of this takes a tenth more of it in all.
_SWITCH_INTERVAL = 1e-3


class PoseGraphNode:
    """All of its methods run on the executor's thread, and only `close` waits for the solver."""

    def __init__(self, node: Node, config: FusionConfig) -> None:
        self._back = back = BackEnd(config, node.get_namespace())
        config, known_map, self._solver = back.config, back.known_map, back.solver
        resume = self._solver.resume
        simulated, clock = node.get_parameter('use_sim_time').value, node.get_clock()
        self._front = front = Frontend(config, resume, on_wall_clock=not simulated)
        self._now = (lambda: clock.now().nanoseconds) if simulated else time.time_ns

        self._logger = node.get_logger()
        self._log = Log(self._logger, front.notices)
        self._fleet = Fleet(node, config.fleet, self._solver, front.notices) if config.fleet.topic else None
        self._health = HealthTopic(node, front)
        self._static_frames = StaticFrames(node, front.frames, front.notices, self._on_transforms)
        listener = TfListener(node)
        self._joints = Joints(
            listener, self._static_frames, front.frames, front.notices, lambda: self._on_transforms([])
        )
        publishes_tf = config.publish_tf or config.publish_odom_tf
        self._transforms = Transforms(node, front, listener, self._static_frames.is_awaited) if publishes_tf else None
        self._outputs = Outputs(node, front, self._transforms.publish if self._transforms else None)
        self._earth = Earth(node, front)
        self._fleet_pose = OwnPose(node, front) if self._fleet else None
        self._keyframes = Keyframes(node, front, self._solver, self._flush)
        self._drawer = GraphDrawer(node, config.map_frame)
        self._streams: list[Input] = []  # Those whose newest messages matter most.
        self._imus: list[Input] = []  # They are too fast to wake the executor, so each fused pose is followed by them.
        self._inputs = self._subscribe(node)
        self._diagnostics = Diagnostics(node, front, self._inputs)
        Services(node, self._solver, back.store.path, self._flush, self._take_corrections)
        follow_switches(node, self._on_switch)
        self._ticks, self._snapshot = 0, self._solver.first_snapshot
        self._chores = Chores(front.notices)
        every(node, TICK, self._tick)

        sys.setswitchinterval(_SWITCH_INTERVAL)
        gc.freeze()  # The collector need not walk through all that was imported.
        self._solver.start()
        sources = ', '.join(f'{name} ({one.role}, {self._inputs[name].topic})' for name, one in config.sources.items())
        self._logger.info(f'Fusing {sources}.' + (f' Resumed a map of {resume.knots} poses.' if resume else ''))
        if known_map:
            held = f'{known_map.knot_count} poses and {len(known_map.landmarks)} landmarks'
            self._logger.info(f'Localising in {config.map_file}, which has {held}.')

    def close(self) -> None:
        self._flush()
        self._chores.note_failure('saving', self._back.close())
        self._take_corrections()
        self._log.flush()

    def _subscribe(self, node: Node) -> dict[str, Input]:
        """Sources with one topic and type share a subscription."""
        sources, inputs = self._front.sources, {}
        sharing: dict[tuple[str, str], list[str]] = {}
        for name, source in sources.items():
            sharing.setdefault((source.topic, source.message), []).append(name)
        for (topic, message_type), names in sharing.items():
            wants_history = not any(sources[name].role.is_motion for name in names)
            is_imu = message_type == IMU_MSG
            on_message, on_lost = (
                partial(self._add if is_imu else self._on_message, names),
                partial(self._count_lost, names),
            )
            shared = Input(node, topic, message_type, on_message, on_lost, wants_history, is_polled=is_imu)
            if is_imu:
                self._imus.append(shared)
            if not wants_history or message_type == TF_MSG:
                self._streams.append(shared)
            inputs.update(dict.fromkeys(names, shared))
        return inputs

    # Messages. A node never dies of one.

    def _on_message(self, names: list[str], data: bytes) -> None:
        self._take_corrections()
        if self._front.frames.wanted_children:
            self._joints.catch_up()
        horizon, wanted = self._front.horizon, self._front.frames.wanted_children
        self._add(names, data)
        if self._front.frames.wanted_children is not wanted:  # The message has named a new frame.
            self._joints.catch_up()
        if self._imus and self._front.horizon != horizon:
            for imu in self._imus:
                imu.catch_up()
        self._send_batches()

    def _add(self, names: list[str], data: bytes) -> None:
        front, now = self._front, self._now()
        for name in names:
            try:
                readings = readings_for(front.sources[name], front.config.base_frame, data)
            except Exception as error:
                front.add_unreadable(name, error if isinstance(error, Dropped) else _internal_error(error))
                continue
            for reading in readings:
                try:
                    estimates = front.add(name, reading, now)
                except Exception as error:
                    front.drop(name, _internal_error(error))
                else:
                    self._publish(estimates)

    def _count_lost(self, names: list[str], why: Dropped, count: int) -> None:
        for name in names:
            self._front.add_unreadable(name, why, count)

    def _on_transforms(self, transforms: list[Reading]) -> None:
        self._take_corrections()
        self._publish(self._front.add_transforms(transforms))
        self._send_batches()

    def _on_switch(self, source: str, enabled: bool) -> None:
        if enabled != self._front.is_enabled(source):
            self._front.set_enabled(source, enabled)
            self._logger.info(f'{source} is {"enabled" if enabled else "disabled"}.')

    def _publish(self, estimates: list[Estimate]) -> None:
        for estimate in estimates:
            self._outputs.publish(estimate)
            self._earth.publish(estimate)
            if self._fleet_pose:
                self._fleet_pose.publish(estimate)

    # The solver's thread.

    def _take_corrections(self) -> None:
        for correction in self._solver.corrections():
            self._front.apply(correction)

    def _send_batches(self) -> None:
        while batch := self._front.take_batch():
            self._solver.send(batch)

    def _flush(self) -> None:
        self._send_batches()
        self._solver.send(self._front.flush())

    # Housekeeping.

    def _tick(self) -> None:
        self._ticks += 1
        each_second = self._ticks % TICKS_PER_SECOND == 0
        if self._static_frames.is_settled():
            self._front.want_configured_frames()
        self._joints.catch_up()
        self._front.tick(self._now())
        self._take_corrections()
        self._take_snapshot()
        if self._ticks % _TICKS_PER_SAVE == 0:
            self._flush()
            self._chores.repeat('saving', self._solver.save_if_due)
        if (self._ticks + 1) % TICKS_PER_SECOND == 0:  # A tick ahead, so that diagnostics find it fresh.
            self._chores.repeat('reporting', self._solver.snapshot)
            if self._drawer.has_subscribers:
                self._chores.repeat('drawing', partial(self._solver.ask, self._drawer.draw))
        if self._fleet:
            self._fleet.tick()
        self._earth.tick()
        self._keyframes.tick()
        self._static_frames.tick()
        if self._transforms:
            self._transforms.tick()
        for stream in self._streams:
            stream.catch_up()
        for subscription in set(self._inputs.values()):
            if each_second or not subscription.publishers:
                subscription.follow_publishers()
        if each_second:
            self._health.publish()
            self._diagnostics.publish(self._snapshot, self._fleet.statuses() if self._fleet else [])
        self._log.flush()

    def _take_snapshot(self) -> None:
        if snapshot := self._chores.take_result('reporting'):
            self._snapshot = snapshot
            self._front.apply_snapshot(snapshot)


def robot_or_base_station(node: Node, config: FusionConfig) -> PoseGraphNode | BaseStationNode:
    return (BaseStationNode if config.fleet.base_station else PoseGraphNode)(node, config)


def _internal_error(error: Exception) -> Dropped:
    return Dropped('internal_error', f'Please report this: {error!r}')
