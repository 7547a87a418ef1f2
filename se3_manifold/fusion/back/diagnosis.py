"""An odometry whose error is a large share of the distance driven is a fault, not noise. This guesses the cause."""

import bisect
from itertools import pairwise

import numpy as np

from se3_manifold.fusion.back.factor_graph import FactorGraph
from se3_manifold.fusion.back.history import TrackHistory
from se3_manifold.fusion.exchange import Doubt
from se3_manifold.fusion.readings import SECOND
from se3_manifold.geometry.arrays import Array
from se3_manifold.geometry.poses import SE3

_LOOKED_AT = 60 * SECOND  # The latest stretch of this length is judged,
_LEG, _FEWEST_LEGS = 2.0, 5  # in legs of so many metres, which stand out from the fixes' noise.
# Learnt standard deviations over one metre, in metres and radians. A skid-steered robot on grass has half of these.
_MOST_SHIFT, _MOST_TURN = 0.7, 0.35
_LEARNT_FACTOR = 10.0  # Noise that is within this factor of the claim is the driver's own word, and no finding.
_WRONG_SCALE = 1.25  # Worn or soft tyres are off by a smaller factor.
_STUCK_SCALE = 10.0  # Beyond this factor the robot is simply stuck.
_MIRRORED = -0.5  # The correlation between two accounts of the turns, below which one is the other's mirror image.
_WRONG_WAY = 0.3  # Radians between two accounts of the direction of travel.


def diagnose(graph: FactorGraph, history: TrackHistory, keeps_slipping: bool) -> Doubt | None:
    """A doubt if the odometry's learnt noise is beyond belief, or if it keeps slipping while the robot moves."""
    start = max(history.last - _LOOKED_AT, history.recent.first, history.measured_since)
    knots = graph.knots[bisect.bisect_left(graph.stamps, start) : bisect.bisect(graph.stamps, history.last)]
    is_learnt = graph.noise[history.source].scales.max() > _LEARNT_FACTOR
    if len(knots) < _FEWEST_LEGS or not (keeps_slipping or is_learnt):
        return None
    measured = np.array([history.recent.pose_at(knot.stamp) for knot in knots])
    driven = np.append(0, np.cumsum(np.linalg.norm(np.diff(measured[:, :3], axis=0), axis=1)))
    ends = np.unique(driven // _LEG, return_index=True)[1]
    if len(ends) <= _FEWEST_LEGS:
        return None
    if not keeps_slipping and not _is_too_noisy(graph, history, [knots[end].stamp for end in ends]):
        return None
    cause = _likely_cause(SE3._of(measured[ends]), SE3._of(graph.poses([knots[end] for end in ends])))
    text = f'{history.source}: its error is a large share of the distance driven. {cause}'
    return Doubt(history.source, text) if cause else None


def _is_too_noisy(graph: FactorGraph, history: TrackHistory, stamps: list[int]) -> bool:
    scales = graph.noise[history.source].scales[:6]
    legs = (history.parts(start, end)[1][:6] for start, end in pairwise(stamps))
    variances = np.median([np.tensordot(scales, parts, 1).diagonal() for parts in legs], axis=0) / _LEG
    return bool(variances[:2].max() > _MOST_SHIFT**2 or variances[-1] > _MOST_TURN**2)


def _likely_cause(measured: SE3, estimated: SE3) -> str:
    """From the poses at the ends of the legs, by the odometry and by the estimate. '' if the robot is only stuck."""
    ours, theirs = _chords(measured), _chords(estimated)
    scale = np.abs(ours).sum() / max(np.abs(theirs).sum(), _LEG / _STUCK_SCALE)
    if scale > _STUCK_SCALE:
        return ''
    if max(scale, 1 / scale) > _WRONG_SCALE:
        return f"It reads too {'long' if scale > 1 else 'short'}, so check the wheels' radius and the driver's units."
    our_turns, their_turns = (np.angle(chords[1:] * chords[:-1].conj()) for chords in (ours, theirs))
    if our_turns @ their_turns < _MIRRORED * np.linalg.norm(our_turns) * np.linalg.norm(their_turns):
        return 'It turns the wrong way, so its frame, or the base, is probably upside down.'
    our_ways, their_ways = (_planar((poses[:-1].inverse() @ poses[1:]).translation) for poses in (measured, estimated))
    if abs(np.angle(np.sum(our_ways * their_ways.conj()))) > _WRONG_WAY:
        return 'It moves another way than the robot faces, so a mount is probably turned. Try `calibrate`.'
    return 'Its distances and its turns look right, so a clock is probably off. `calibrate` finds the offset.'


def _chords(poses: SE3) -> Array:
    return np.diff(_planar(poses.translation))


def _planar(points: Array) -> Array:
    """As complex numbers."""
    return points[:, 0] + 1j * points[:, 1]
