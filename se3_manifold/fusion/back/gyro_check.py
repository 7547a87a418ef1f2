"""Compares a gyro's turns with an odometry's, edge by edge. Ordinary differences are left to their noise."""

import numpy as np

from se3_manifold.fusion.back.factor_graph import FactorGraph
from se3_manifold.fusion.back.history import TrackHistory
from se3_manifold.fusion.exchange import LARGEST_GYRO_OFFSET
from se3_manifold.fusion.readings import SECOND, extent_of, rotation_of
from se3_manifold.fusion.records import Edge
from se3_manifold.geometry import pose_ops

_COMPARED_OVER = SECOND // 2  # As long as the front end may follow the leader alone.
_NOTICEABLE_TURN = 0.05  # Radians: three degrees by which the fused pose would step at each knot.
_SKID_SHARE = 0.6  # Of the larger turn. Skid-steered wheels are off by less, which calibration takes out.
_NOISE_SIGMAS = 4.0  # The noise of the two does not reach further.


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


def settle_turn(graph: FactorGraph, edge: Edge, is_confirmed: bool) -> None:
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
        difference = float(abs(turn - its_turn))
        excess = difference - LARGEST_GYRO_OFFSET * seconds - _SKID_SHARE * max(abs(turn), abs(its_turn))
        if not is_confirmed and excess > 0 and difference > _NOISE_SIGMAS * stddev:
            edge.turn_slack = _NOISE_SIGMAS**2 * difference**2
        elif is_confirmed and excess > _NOISE_SIGMAS * stddev:
            other.turn_slack = max(other.turn_slack, _NOISE_SIGMAS**2 * difference**2)
            graph.refresh(other)
