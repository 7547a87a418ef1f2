"""`heading`: ties the knots' yaw to a compass, whose offset from the map's axes is a vertex.

While fixes of one place leave the heading open, the compass only steers the heading that the gauge holds. In a map
that expects no fix, nothing can reveal an offset, so the map itself faces the compass's east.
"""

import math

import numpy as np

from se3_manifold.fusion.back.factor_graph import FactorGraph
from se3_manifold.fusion.back.gauge import COMPASS_OFFSET_VARIANCE, Gauge
from se3_manifold.fusion.exchange import Attitude
from se3_manifold.fusion.keys import MAP, Mount, own_knot
from se3_manifold.fusion.readings import IDENTITY, NEVER, NO_STAMP, SECOND
from se3_manifold.fusion.records import Prior, PriorKind
from se3_manifold.fusion.status import INFO, WARNING, Notices
from se3_manifold.geometry import pose_ops
from se3_manifold.geometry.arrays import Array

_CORRELATION_TIME = 10 * SECOND  # A compass errs by its heading and its surroundings, which change in about this time.
_SPACING = 2 * SECOND  # Closer priors would add little, and each one costs time.
_GATE_SIGMAS = 3.0  # A reading that is further from the estimate is disturbed.
_LEAST_GATE = 0.05  # Radians. A turn that begins while a reading is averaged explains so much.
_NAMED_AFTER = 2 * SECOND  # A shorter disturbance is a passing car, and not worth a warning.
# A compass that has been off for this long, by one angle within the gate, gets a new offset, which turns nothing.
_NEW_OFFSET_AFTER = 30 * SECOND
_MOST_OFFSETS = 20  # A compass that needs more is useless, and each one is a vertex for good.
_SCATTER_READINGS = 60  # Its real variance is a running mean over so many readings: half a minute.
_SETTLING_READINGS = 10  # A filter's yaw may take this long to settle after it starts, so it is followed untested.
_STEERING_READINGS = 40  # A held heading follows the mean of about so many,
_LEAST_STEERING = 0.005  # once that is off by so many radians.
_REVEALED_VARIANCE, _WORTH_TELLING = 0.05**2, 0.1  # An offset is told once it is known so well, and is so many radians.
_EXACT = 1e8  # The information on the offset's other axes, which stay at zero.


def _yaw_between(first: Array, second: Array) -> float:
    """The turn about the map's vertical that takes the first pose to the second."""
    turn = pose_ops.compose(second, pose_ops.inverse(first))
    return math.remainder(2 * math.atan2(turn[5], turn[6]), math.tau)


def _yawed(angle: float) -> Array:
    return pose_ops.exp(np.array([0.0, 0.0, angle]))


class Compass:
    """Tests each reading against the estimate, and gives a knot a prior every few seconds."""

    def __init__(self, graph: FactorGraph, gauge: Gauge, source: str, notices: Notices) -> None:
        self._graph, self._gauge, self._source, self._notices = graph, gauge, source, notices
        self._name = f'compass of {source}'
        self._learns = graph.config.sources[source].covariance == 'auto'
        self._offset: Mount | None = None  # The one in use: map_T_east.
        self._told_of: Mount | None = None  # The latest whose angle the user has been told.
        self._latest = NO_STAMP  # The knot that got the latest prior.
        self._scatter = 0.0  # rad².
        self._disturbance: tuple[int, float] | None = None  # Since when the readings have been off, and by how much.
        self._disturbed_since = NO_STAMP  # The same, whatever the angle.
        self._steered, self._to_steer = 0, 0.0  # Readings, and their mean angle from the heading that is held.
        self._steered_disturbances = 0  # Readings in a row.

    @property
    def awaits_first_prior(self) -> bool:
        return self._latest == NO_STAMP and not self._gauge.holds_heading

    def take(self, heading: Attitude) -> None:
        """It is at the stamp of a knot."""
        graph, gauge = self._graph, self._gauge
        graph.update()
        angle = _yaw_between(graph.pose(own_knot(heading.stamp)), heading.pose)
        if gauge.holds_heading:
            self._steer(angle, heading.variance)
            return
        if self._offset is None and not gauge.faces_east:
            self._start(angle)
        elif not self._passes(heading, angle):
            return
        if self._latest == NO_STAMP or heading.stamp - self._latest >= _SPACING:
            self._add_prior(heading)
            self._tell_of_offset()

    def retract(self, since: int) -> None:
        for prior in self._priors():
            if prior.knots[0].stamp >= since:
                self._graph.remove(prior)
        self._offset, self._steered, self._gauge.is_steered = None, 0, False
        self._latest = NO_STAMP
        if self._gauge.faces_east and not self._priors():
            self._gauge.face_east(None)

    def resume(self) -> None:
        offsets = self._offsets()
        self._gauge.compass_offsets += offsets
        self._offset = offsets[-1] if offsets else None
        self._latest = max((prior.knots[0].stamp for prior in self._priors()), default=NO_STAMP)

    def _start(self, angle: float) -> None:
        if self._gauge.may_face_east:
            self._gauge.face_east(angle)
            return
        for prior in self._priors():  # A fix has moved a map that faced east.
            if prior.first_mount is None:
                self._graph.remove(prior)
        self._add_offset(-angle, expected=0.0 if self._gauge.is_free else -angle)

    def _steer(self, angle: float, variance: float) -> None:
        is_off = abs(angle) > max(_GATE_SIGMAS * math.sqrt(variance), _LEAST_GATE)
        if is_off and self._steered >= _SETTLING_READINGS:
            self._steered_disturbances += 1
            if self._steered_disturbances == _SETTLING_READINGS:
                self._tell_of_disturbance(angle)
            return
        self._steered, self._steered_disturbances = 1 if is_off else self._steered + 1, 0
        self._to_steer += (angle - self._to_steer) / min(self._steered, _STEERING_READINGS)
        self._gauge.is_steered = True
        if abs(self._to_steer) > _LEAST_STEERING:
            self._gauge.steer(self._to_steer)
            self._to_steer = 0.0

    def _passes(self, heading: Attitude, angle: float) -> bool:
        """`angle` leads from the estimate to the reading, without the offset."""
        graph, knot = self._graph, own_knot(heading.stamp)
        error = math.remainder(angle + _yaw_between(IDENTITY, graph.pose(self._offset)), math.tau)
        covariance = graph.relative_covariance(self._offset, knot) if self._offset else graph.covariance(knot)
        vertical = pose_ops.to_fixed_axes(heading.pose, graph.dof)[-1]
        predicted, own = float(vertical @ covariance @ vertical), max(heading.variance, self._scatter)
        gate = max(_GATE_SIGMAS * math.sqrt(predicted + own), _LEAST_GATE)
        if abs(error) <= gate:
            self._disturbance, self._disturbed_since = None, NO_STAMP
            self._scatter += self._learns * (max(error**2 - predicted, 0.0) - self._scatter) / _SCATTER_READINGS
            return True
        if self._disturbance is None or abs(math.remainder(error - self._disturbance[1], math.tau)) > gate:
            self._disturbance = heading.stamp, error
        if self._disturbed_since == NO_STAMP:
            self._disturbed_since = heading.stamp
        elif heading.stamp - self._disturbed_since >= _NAMED_AFTER:
            self._disturbed_since = NEVER
            self._tell_of_disturbance(error)
        if heading.stamp - self._disturbance[0] < _NEW_OFFSET_AFTER or len(self._offsets()) >= _MOST_OFFSETS:
            return False
        self._add_offset(-angle, expected=-angle)
        return True

    def _add_offset(self, angle: float, expected: float) -> None:
        graph = self._graph
        self._offset, self._latest = Mount(self._name, len(self._offsets())), NO_STAMP
        information = _EXACT * graph.eye
        information[-1, -1] = 1 / COMPASS_OFFSET_VARIANCE
        graph.add_vertex(self._offset, _yawed(angle))
        graph.add(Prior(second=self._offset, measured=_yawed(expected), information=information, kind=PriorKind.MOUNT))
        self._gauge.compass_offsets.append(self._offset)

    def _add_prior(self, heading: Attitude) -> None:
        graph, knot = self._graph, own_knot(heading.stamp)
        share = 1.0 if self._latest == NO_STAMP else math.tanh((heading.stamp - self._latest) / (2 * _CORRELATION_TIME))
        self._latest = heading.stamp
        vertical = pose_ops.to_fixed_axes(heading.pose, graph.dof)[-1]
        prior = Prior(
            source=self._source,
            first_mount=self._offset,
            second=knot,
            measured=heading.pose,
            information=share / max(heading.variance, self._scatter) * np.outer(vertical, vertical),
            kind=PriorKind.LEVEL,  # Thinning drops a prior of this kind, since the knots that stay have their own.
        )
        graph.add(prior)

    def _offsets(self) -> list[Mount]:
        return [key for revision in range(_MOST_OFFSETS + 1) if (key := Mount(self._name, revision)) in self._graph]

    def _priors(self) -> list[Prior]:
        priors = (one for one in self._graph.factors_at(MAP) if isinstance(one, Prior) and one.source == self._source)
        return [prior for prior in priors if not prior.second_mount and prior.kind is PriorKind.LEVEL]

    def _tell_of_offset(self) -> None:
        graph = self._graph
        if self._offset in (None, self._told_of) or not self._gauge.is_free:
            return
        if self._offset and graph.covariance(self._offset)[-1, -1] < _REVEALED_VARIANCE:
            self._told_of, angle = self._offset, -_yaw_between(IDENTITY, graph.pose(self._offset))
            if abs(angle) > _WORTH_TELLING:
                text = f'its yaw reads {math.degrees(angle):+.0f} degrees from the true heading, which is allowed for.'
                self._notices.note(self._source, 'heading_offset', INFO, text)

    def _tell_of_disturbance(self, error: float) -> None:
        text = (
            f'its heading is {math.degrees(abs(error)):.0f} degrees from what the other sources say, so it is not used'
            ' while that lasts. The compass is probably disturbed: move it away from steel and motors, calibrate it,'
            ' or set `heading: false`.'
        )
        self._notices.note(self._source, 'heading_disturbed', WARNING, text)
