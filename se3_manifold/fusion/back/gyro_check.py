"""Compares a gyro's turns with an odometry's, edge by edge. Ordinary differences are left to their noise."""

import math

import numpy as np

from se3_manifold.fusion.back.factor_graph import FactorGraph
from se3_manifold.fusion.back.history import TrackHistory
from se3_manifold.fusion.biases import ODOMETRY_STDDEVS, Bias
from se3_manifold.fusion.exchange import LARGEST_GYRO_OFFSET
from se3_manifold.fusion.readings import SECOND, extent_of, rotation_of
from se3_manifold.fusion.records import Edge
from se3_manifold.geometry import pose_ops
from se3_manifold.geometry.arrays import Array

_COMPARED_OVER = SECOND // 2  # As long as the front end may follow the leader alone.
_NOTICEABLE_TURN = 0.05  # Radians: three degrees by which the fused pose would step at each knot.
_SKID_SHARE = 0.6  # Of the odometry's turn. Skid-steered wheels are off by less, which calibration takes out.
_NOISE_SIGMAS = 4.0  # The noise of the two does not reach further.
_OFFSET_CHANGE = 0.015  # rad/s. However well an offset is known, a change this small is still learnt.
_UNMEASURED_TURN = 10.0  # rad². Even an hour of such edges says nothing of another source's biases.
_WORTH_WIDENING = 2.0  # A turn scale of so many times its prior's standard deviation gets a prior as wide as itself.
_GIVES_WAY = 100.0  # Times the square of the difference. With so much slack, it says next to nothing.


def turns_differ(gyro: TrackHistory, odometry: TrackHistory) -> bool:
    """Whether the two have lately turned the robot by noticeably different angles."""
    end = min(gyro.last, odometry.last)
    start = end - _COMPARED_OVER
    if gyro.is_silent_at(odometry.last) or not all(0 <= one.recent.first <= start for one in (gyro, odometry)):
        return False
    turns = (
        rotation_of(pose_ops.between(one.recent.pose_at(start), one.recent.pose_at(end))) for one in (gyro, odometry)
    )
    return extent_of(pose_ops.between(*turns))[1] > _NOTICEABLE_TURN


def settle_turn(graph: FactorGraph, edge: Edge, gyro: TrackHistory) -> None:
    """Call it before a gyro's edge is added. Where an odometry turns quite otherwise, one of the two gives way.

    A gyro that has been seen to work is believed, as when the robot is lifted or its wheels spin. Otherwise the
    difference would be put down to its offset. One that has not may be upside down or in degrees.
    """
    seconds, turn = edge.duration / SECOND, pose_ops.log(edge.measured, graph.dof)[-1]
    for other in list(graph.factors_at(edge.second)):
        if not isinstance(other, Edge) or other.first != edge.first or other.source in graph.config.imus:
            continue
        if not other.measures_turn:
            _bend(graph, other, turn)
            continue
        its_turn = pose_ops.log(other.measured, graph.dof)[-1]
        stddev = np.sqrt(sum(graph.noise.of(one).scales @ one.covariance_parts[:, -1, -1] for one in (edge, other)))
        difference, share = math.remainder(turn - its_turn, math.tau), _SKID_SHARE if gyro.wheel_ratio else 0.0
        free = _NOISE_SIGMAS * stddev + share * abs(its_turn)
        if abs(difference) <= free:
            continue
        offset, doubt = _offset_of(graph, gyro)
        if abs(difference - offset * seconds) <= free + doubt * seconds:
            continue
        if gyro.wheel_ratio:
            other.turn_slack = max(other.turn_slack, _GIVES_WAY * difference**2)
            graph.refresh(other)
        else:
            edge.turn_slack = _GIVES_WAY * difference**2
            gyro.doubted_edges.append(edge)
    gyro.knows_offset = True


def clear_doubts(graph: FactorGraph, gyro: TrackHistory) -> None:
    """Once a gyro has been seen to work, the edges in which it gave way count in full."""
    while gyro.wheel_ratio and gyro.doubted_edges:
        if (edge := gyro.doubted_edges.pop()).in_graph:
            edge.turn_slack = 0.0
            graph.refresh(edge)
            settle_turn(graph, edge, gyro)


def calibrate_turns(graph: FactorGraph, gyro: TrackHistory, leader: TrackHistory) -> None:
    """Estimates the leader's turn scale once a gyro has shown it to be off, whatever its `covariance` says.

    Otherwise the gyro's own scale would give way. Any sooner, a steady circle could not tell it from the offset.
    """
    if gyro.wheel_ratio not in (0.0, 1.0):
        stddevs = graph.noise[leader.source].bias_stddevs.copy()
        seen = max(abs(1 / gyro.wheel_ratio - 1), ODOMETRY_STDDEVS[Bias.TURN_SCALE])
        if seen > _WORTH_WIDENING * stddevs[Bias.TURN_SCALE]:
            stddevs[Bias.TURN_SCALE] = seen
            graph.set_bias_stddevs(leader.source, stddevs)


def leave_turn_open(edge: Edge) -> Array:
    """Widens the turn of an edge that does not measure one. Many such would claim that the robot goes straight.

    Returns how its motion changes with the turn. A sensor on a lever arm then shifts the base too.
    """
    parts = edge.covariance_parts = edge.covariance_parts.copy()
    by_turn = parts[-1, -1] / parts[-1, -1, -1]
    parts[-1] += max(_UNMEASURED_TURN - parts[-1, -1, -1], 0.0) * np.outer(by_turn, by_turn)
    return by_turn


def _bend(graph: FactorGraph, edge: Edge, turn: float) -> None:
    """Gives an edge that measures no turn the gyro's."""
    tangent = pose_ops.log(edge.measured, graph.dof)
    edge.measured = pose_ops.exp(tangent + leave_turn_open(edge) * (turn - tangent[-1]))
    graph.refresh(edge)


def _offset_of(graph: FactorGraph, gyro: TrackHistory) -> tuple[float, float]:
    """About the base's z as now estimated, and by how much it may differ from that, in rad/s."""
    if not gyro.knows_offset:
        return 0.0, LARGEST_GYRO_OFFSET
    mean, covariance, _ = graph.calibrations[gyro.source].estimate()
    stddev = float(np.sqrt(covariance[Bias.OFFSET_Z, Bias.OFFSET_Z]))
    return float(mean[Bias.OFFSET_Z]), max(_NOISE_SIGMAS * stddev, _OFFSET_CHANGE)
