"""Takes what each IMU says of the tilt and the heading to the knots, and takes back what was wrong."""

import bisect
from collections import deque
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from se3_manifold.fusion.back.compass import Compass
from se3_manifold.fusion.back.factor_graph import FactorGraph
from se3_manifold.fusion.back.gauge import Gauge
from se3_manifold.fusion.back.gravity import Gravity
from se3_manifold.fusion.back.gyro_check import calibrate_turns, clear_doubts
from se3_manifold.fusion.back.history import TrackHistory
from se3_manifold.fusion.back.standing import is_near
from se3_manifold.fusion.back.trajectory import Trajectory
from se3_manifold.fusion.exchange import Attitude, ImuPart, Retraction
from se3_manifold.fusion.readings import SECOND, rotation_of
from se3_manifold.fusion.status import Notices
from se3_manifold.geometry import pose_ops

_USUAL_OFFSET = 0.01  # rad/s. A gyro's track still holds its offset, so carrying an attitude along it errs by this.
_KNOTS_SEARCHED = 100  # For the one at which the robot came to rest. A standing robot has far fewer.
_HEADING_AXES, _TILT_AXES = slice(-1, None), slice(3, 5)  # Among a pose's.


class Attitudes:
    """One IMU's gravity and compass, on one map."""

    def __init__(
        self, graph: FactorGraph, trajectory: Trajectory, gauge: Gauge, gyro: TrackHistory, notices: Notices
    ) -> None:
        self._graph, self._trajectory, self._gyro = graph, trajectory, gyro
        self._gravity = Gravity(graph, gauge, gyro.source)
        self._compass = Compass(graph, gauge, gyro.source, notices)
        self._tilts: deque[Attitude] = deque()  # These two wait for the horizon.
        self._headings: deque[Attitude] = deque()

    def advance(self) -> None:
        """Call it when there are new knots and edges."""
        while self._gyro.imu_updates:
            update = self._gyro.imu_updates.pop(0)
            for retraction in update.retractions:
                self._retract(retraction)
            self._tilts += update.tilts
            self._headings += update.headings
        clear_doubts(self._graph, self._gyro)
        calibrate_turns(self._graph, self._gyro, self._trajectory.leader)
        for tilt in self._at_knots(self._tilts, _TILT_AXES, self._gravity):
            self._gravity.take(tilt)
        for heading in self._at_knots(self._headings, _HEADING_AXES, self._compass):
            self._compass.take(heading)

    def resume(self) -> None:
        """After a restart."""
        self._gravity.resume()
        self._compass.resume()

    def _retract(self, retraction: Retraction) -> None:
        graph, (part, since, until) = self._graph, retraction
        if part is ImuPart.HEADING:
            self._headings.clear()
            self._compass.retract(since)
        elif part is ImuPart.GRAVITY:
            self._tilts.clear()
            self._gravity.retract(since)
        else:
            self._gyro.retracted_until, self._gyro.knows_offset = until, False
            if chain := graph.calibrations.get(self._gyro.source):  # Thinning may have kept a wrong offset.
                chain.switched_off_at = until
            for edge in list(graph.edges_of[self._gyro.source].values()):
                if edge.second.stamp > since:
                    graph.remove(edge)

    def _at_knots(self, waiting: deque[Attitude], axes: slice, taker: Gravity | Compass) -> Iterator[Attitude]:
        """Those that the horizon has passed, each carried back to the knot before it."""
        stamps = self._graph.stamps
        while waiting and waiting[0].stamp <= self._trajectory.horizon:
            attitude = waiting.popleft()
            if at := bisect.bisect(stamps, attitude.stamp):
                with suppress(IndexError):  # The archive has lost the track.
                    stamp = self._came_to_rest(at - 1) if taker.awaits_first_prior else stamps[at - 1]
                    if options := list(self._carried(attitude, stamp, axes)):
                        yield min(options, key=lambda one: one.variance)

    def _came_to_rest(self, at: int) -> int:
        """The stamp of the first knot at the place of this one. Thinning keeps it, and drops the others' priors."""
        track, stamps = self._trajectory.leader.recent, self._graph.stamps
        here, rest = track.pose_at(stamps[at]), stamps[at]
        for stamp in reversed(stamps[max(at - _KNOTS_SEARCHED, 0) : at]):
            if stamp < max(track.first, self._trajectory.leader.measured_since) or not is_near(
                track.pose_at(stamp), here
            ):
                break
            rest = stamp
        return rest

    def _carried(self, attitude: Attitude, stamp: int, axes: slice) -> Iterator[Attitude]:
        """By the gyro, and by the leader."""
        for history in (self._gyro, self._trajectory.leader):
            if history.covers(stamp, attitude.stamp):
                motion, parts = history.parts(stamp, attitude.stamp)
                variance = np.tensordot(self._graph.noise[history.source].scales, parts, 1).diagonal()[axes].max()
                if history.is_gyro:
                    variance += (_USUAL_OFFSET * (attitude.stamp - stamp) / SECOND) ** 2
                pose = rotation_of(pose_ops.compose(attitude.pose, pose_ops.inverse(motion)))
                yield Attitude(stamp, pose, attitude.variance + float(variance))
