"""Compares a gyro's turns with an odometry's, edge by edge. Ordinary differences are left to their noise."""

import numpy as np

from se3_manifold.fusion.back.factor_graph import FactorGraph
from se3_manifold.fusion.back.history import TrackHistory
from se3_manifold.fusion.biases import ODOMETRY_STDDEVS, Bias
from se3_manifold.fusion.exchange import LARGEST_GYRO_OFFSET
from se3_manifold.fusion.readings import SECOND, extent_of, rotation_of
from se3_manifold.fusion.records import Edge
from se3_manifold.geometry import pose_ops

_COMPARED_OVER = SECOND // 2  # As long as the front end may follow the leader alone.
_NOTICEABLE_TURN = 0.05  # Radians: three degrees by which the fused pose would step at each knot.
_SKID_SHARE = 0.6  # Of the odometry's turn. Skid-steered wheels are off by less, which calibration takes out.
_NOISE_SIGMAS = 4.0  # The noise of the two does not reach further.
_OFFSET_CHANGE = 0.015  # rad/s. However well an offset is known, a change this small is still learnt.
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
        if other.covariance_parts[-1, -1, -1] > 0 and not other.covariance_parts[:-1, -1, -1].any():
            continue  # It has not measured the turn.
        its_turn = pose_ops.log(other.measured, graph.dof)[-1]
        stddev = np.sqrt(sum(graph.noise.of(one).scales @ one.covariance_parts[:, -1, -1] for one in (edge, other)))
        difference, free = float(turn - its_turn), _NOISE_SIGMAS * stddev + _SKID_SHARE * abs(its_turn)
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
    gyro.knows_offset = True


def calibrate_turns(graph: FactorGraph, gyro: TrackHistory, leader: TrackHistory) -> None:
    """Once a gyro works, it shows each odometry's turn scale. Without that, the gyro's own scale would give way."""
    for source in graph.config.odometries if gyro.wheel_ratio else ():
        if not (stddevs := graph.noise[source].bias_stddevs.copy())[Bias.TURN_SCALE]:
            seen = abs(1 / gyro.wheel_ratio - 1) if source == leader.source else 0.0
            stddevs[Bias.TURN_SCALE] = max(ODOMETRY_STDDEVS[Bias.TURN_SCALE], seen)
            graph.set_bias_stddevs(source, stddevs)


def _offset_of(graph: FactorGraph, gyro: TrackHistory) -> tuple[float, float]:
    """About the base's z as now estimated, and by how much it may differ from that, in rad/s."""
    if not gyro.knows_offset:
        return 0.0, LARGEST_GYRO_OFFSET
    mean, covariance, _ = graph.calibrations[gyro.source].estimate()
    stddev = float(np.sqrt(covariance[Bias.OFFSET_Z, Bias.OFFSET_Z]))
    return float(mean[Bias.OFFSET_Z]), max(_NOISE_SIGMAS * stddev, _OFFSET_CHANGE)
