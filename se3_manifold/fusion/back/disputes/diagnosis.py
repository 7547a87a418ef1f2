"""An odometry whose error is a large share of the distance driven is a fault, not noise. This guesses the cause."""

import bisect
from typing import NamedTuple

import numpy as np

from se3_manifold.fusion.back.factor_graph import FactorGraph
from se3_manifold.fusion.back.history import TrackHistory
from se3_manifold.fusion.biases import Bias
from se3_manifold.fusion.exchange import Doubt
from se3_manifold.fusion.readings import SECOND
from se3_manifold.fusion.records import Edge
from se3_manifold.geometry.arrays import Array
from se3_manifold.geometry.poses import SE3

_LOOKED_AT = 60 * SECOND  # The latest stretch of this length is judged,
_LEG, _FEWEST_LEGS = 4.0, 4  # in legs of so many metres, which stand out from the fixes' noise.
_LEARNT_FACTOR = 10.0  # Until its noise has been learnt to be so many times its claim, an odometry is not suspected,
_SLIPPING_SHARE, _SLIPPED_LATELY = 0.5, 15 * SECOND  # unless it slipped for this share of the time, and so lately.
# A sound odometry errs on a leg by less than this share of its length, and this share of its turn plus so many
# radians. A skid-steered robot on grass has two thirds of that.
_SHIFT_SHARE, _TURN_SHARE, _FREE_TURN = 0.4, 0.5, 0.25
_WRONG_SCALE = 1.25  # Worn or soft tyres are off by a smaller factor.
_STUCK_SCALE = 10.0  # Beyond this factor the robot is simply stuck.
_MIRRORED = -0.8  # The correlation between two accounts of the turns, below which one is the other's mirror image.
_WRONG_WAY = 0.3  # Radians between two accounts of the direction of travel.

_READS = "It reads too {}, so check the wheels' radius and the driver's units."
_UPSIDE_DOWN = 'It turns the wrong way, so its frame, or the base, is probably upside down.'
_TURNED = 'It moves another way than the robot faces, so a mount is probably turned. Try `calibrate`.'


class _Legs(NamedTuple):
    """The robot's motion over each leg, in its own axes."""

    shifts: Array  # x + iy, in metres.
    turns: Array  # Radians.


def diagnose(graph: FactorGraph, history: TrackHistory) -> Doubt | None:
    """A doubt if the odometry is too far off to be sound."""
    chain = graph.calibrations.get(history.source)
    if cause := (chain and _cause_of_biases(chain.estimate().mean)) or _cause_of_misfit(graph, history):
        return Doubt(history.source, f'{history.source}: its error is a large share of the distance driven. {cause}')
    return None


def _cause_of_biases(biases: Array) -> str:
    """Such biases are taken out like any others, but the driver or the configuration is at fault."""
    scale = max(1 + biases[Bias.SCALE], 1 / _STUCK_SCALE)
    if max(scale, 1 / scale) > _WRONG_SCALE:
        return _READS.format('long' if scale < 1 else 'short')
    return _UPSIDE_DOWN if biases[Bias.TURN_SCALE] < -1 else _TURNED if abs(biases[Bias.MOUNT_YAW]) > _WRONG_WAY else ''


def _cause_of_misfit(graph: FactorGraph, history: TrackHistory) -> str:
    """It compares the odometry's usual leg with the estimate's, which the other sources have then shaped."""
    start = max(history.last - _LOOKED_AT, history.recent.first, history.measured_since)
    knots = graph.knots[bisect.bisect_left(graph.stamps, start) : bisect.bisect(graph.stamps, history.last)]
    edges = {one for knot in knots for one in graph.factors_at(knot) if isinstance(one, Edge) and one.slack}
    slipped = [edge for edge in edges if edge.source == history.source]
    slipped_until = max((edge.second.stamp for edge in slipped), default=start)
    keeps_slipping = sum(edge.duration for edge in slipped) > _SLIPPING_SHARE * _LOOKED_AT
    if not keeps_slipping or history.last - slipped_until > _SLIPPED_LATELY:
        is_suspected = graph.noise[history.source].scales.max() > _LEARNT_FACTOR
        knots = [knot for knot in knots if knot.stamp >= slipped_until and is_suspected]
    if len(knots) <= _FEWEST_LEGS:
        return ''
    track = np.array([history.recent.pose_at(knot.stamp) for knot in knots])
    driven = np.append(0, np.cumsum(np.linalg.norm(np.diff(track[:, :3], axis=0), axis=1)))
    ends = np.unique(driven // _LEG, return_index=True)[1]
    if len(ends) <= _FEWEST_LEGS:
        return ''
    return _likely_cause(_legs(track[ends]), _legs(graph.poses([knots[end] for end in ends])))


def _likely_cause(measured: _Legs, estimated: _Legs) -> str:
    """It is '' if the two agree well enough, or if the robot is only stuck."""
    shifts_agree = np.median(np.abs(measured.shifts - estimated.shifts)) < _SHIFT_SHARE * _LEG
    allowed_turn = _TURN_SHARE * np.median(np.abs(measured.turns)) + _FREE_TURN
    scale = np.median(np.abs(estimated.shifts) / np.maximum(np.abs(measured.shifts), _LEG / _STUCK_SCALE))
    turns_agree = np.median(np.abs(measured.turns - estimated.turns)) < allowed_turn
    if (shifts_agree and turns_agree) or scale < 1 / _STUCK_SCALE:
        return ''
    if max(scale, 1 / scale) > _WRONG_SCALE:
        return _READS.format('long' if scale < 1 else 'short')
    if measured.turns @ estimated.turns < _MIRRORED * np.linalg.norm(measured.turns) * np.linalg.norm(estimated.turns):
        return _UPSIDE_DOWN
    if abs(np.angle(np.sum(measured.shifts * estimated.shifts.conj()))) > _WRONG_WAY:
        return _TURNED
    return 'Its distances are right but its turns are not, so a clock is probably off. `calibrate` finds the offset.'


def _legs(poses: Array) -> _Legs:
    motions = (SE3._of(poses[:-1]).inverse() @ SE3._of(poses[1:])).as_ypr()
    return _Legs(motions[:, 0] + 1j * motions[:, 1], motions[:, 3])
