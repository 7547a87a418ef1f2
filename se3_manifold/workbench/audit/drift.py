"""Whether a stream of poses drifts, as odometry does, or is absolute, as fixes are."""

from collections.abc import Iterator

import numpy as np

from se3_manifold.fusion.readings import UNUSED_VARIANCE
from se3_manifold.fusion.roles import ODOMETRY_MSG
from se3_manifold.geometry.arrays import Array
from se3_manifold.workbench.audit.evidence import FAIR, HINT, STRONG, WEAK, Clue, Decision, Roughness, decide, roughness
from se3_manifold.workbench.survey import RESET, Stream
from se3_manifold.workbench.trace import NOWHERE, Trace, fit_residuals, lengths

_MAP_NAMES = ('map', 'world', 'earth', 'utm')
SLOWEST_ODOMETRY = 0.55  # Seconds between messages. Nothing can be driven on less than about 2 Hz.
_AT_ORIGIN = 1e-3  # Metres. A measured position is never so near the origin by chance.
_LEAST_SCATTER, _CLEAR_SCATTER = (
    0.002,
    0.015,
)  # Metres. Scan matchers and cameras scatter too, but seldom by the second.
_ROUGHER = 2.0  # Scatter between two streams is the source's own if it is so many times the odometry's.
_HEADING_SAMPLES = 5  # The direction of travel is taken over so many samples either side.
_GROWTH = 2.0  # A total variance is at least so many times larger in the last tenth of a bag than in the first.
_LEAST_TRAVEL = 2.0  # Metres. Over a shorter path, an orientation need not change, and nothing has drifted yet.
_SIDEWAYS = 0.1  # The share of a path's length beyond which its width means that the robot has turned.
_FEWEST_SHARED, _PARTS = 40, 5  # Drift is the misfit of a whole path over that of its parts, of 8 samples or more.
_DRIFTED, _HELD = 2.5, 1.4  # Such ratios: beyond the first a path has drifted, and below the second it has not.
_LEAST_MISFIT = 0.02  # Metres. Interpolation and small errors of the mounts leave this much.


def is_absolute(
    stream: Stream, lead: Trace | None = None, fixes: Trace | None = None, structure: Clue | None = None
) -> Decision:
    """`lead` is another odometry and `fixes` are known to be absolute, both on the stream's clock.

    `structure` is what the transforms say of its frame.
    """
    if stream.is_integrated:
        return Decision(False, 'it gives only a twist', -2 * STRONG)
    clues = [*_message_clues(stream), *_noise_clues(stream, lead), *_drift_clues(stream.trace, lead, fixes)]
    like_a_map = is_named_like_a_map(stream.frame_id)
    tie = f'its frame {stream.frame_id!r} is {"" if like_a_map else "not "}named like a map'
    return decide([*clues, *([structure] if structure else [])], like_a_map, tie)


def is_named_like_a_map(frame: str) -> bool:
    return frame.rpartition('/')[2] in _MAP_NAMES


def scatters(stream: Stream) -> bool:
    """Whether each position has an error of its own, as a raw fix has and a filter's output has not."""
    return _roughness_of(stream.trace, None).white > _CLEAR_SCATTER


def _message_clues(stream: Stream) -> Iterator[Clue]:
    trace = stream.trace
    if stream.period > SLOWEST_ODOMETRY or len(trace) < 3:
        yield Clue(FAIR, 'it comes too seldom for odometry')
    if stream.faults[RESET]:
        yield Clue(-FAIR, 'it resets to zero')
    if lengths(trace.positions[0]) < _AT_ORIGIN:
        yield Clue(-FAIR, 'it starts exactly at its origin')
    if stream.twist_moves or stream.twist_variances.any():
        yield Clue(-WEAK, 'it comes with a twist')
    elif stream.kind == ODOMETRY_MSG:
        yield Clue(-HINT, 'it is an Odometry message')
    if not trace.has_rotation and _has_turned(trace):
        yield Clue(FAIR, 'it has positions but no orientation')
    totals = np.where(stream.variances < UNUSED_VARIANCE, stream.variances, 0.0)[:, :3].sum(axis=1)
    tenth = len(totals) // 10 + 1
    first, last = np.median(totals[:tenth]), np.median(totals[-tenth:])
    if stream.chooser.mode == 'accumulated' and last > _GROWTH * first:
        yield Clue(-STRONG, 'its covariance keeps growing')
    elif totals.any() and stream.kind != ODOMETRY_MSG:
        yield Clue(WEAK, 'it claims a bounded error')


def _has_turned(trace: Trace) -> bool:
    spreads = np.linalg.svd(trace.positions - trace.positions.mean(axis=0), compute_uv=False)
    return trace.extent > _LEAST_TRAVEL and len(spreads) > 1 and spreads[1] > _SIDEWAYS * spreads[0]


def _noise_clues(stream: Stream, lead: Trace | None) -> Iterator[Clue]:
    noise = _roughness_of(stream.trace, lead)
    if noise.white > _LEAST_SCATTER:
        weight = STRONG if noise.white > _CLEAR_SCATTER else WEAK
        yield Clue(weight, f'its positions scatter by about {100 * noise.white:.1f} cm without adding up')
    elif noise.walk:
        yield Clue(-WEAK, 'its errors add up from step to step')


def _roughness_of(trace: Trace, lead: Trace | None) -> Roughness:
    """Between slow messages the robot's own motion hides the noise, unless the odometry's is taken off."""
    own = _across_the_path(trace.positions, trace)
    if any(own) or lead is None or not (shared := _shared(trace, lead)):
        return own
    odometry = lead.interpolated(lead.positions, shared.times)
    white = _across_the_path(fit_residuals(shared.positions, odometry), shared).white
    return Roughness(white) if white > _ROUGHER * _across_the_path(lead.positions, lead).white else own


def _across_the_path(series: Array, trace: Trace) -> Roughness:
    later, earlier = (
        np.clip(np.arange(len(trace)) + shift, 0, len(trace) - 1) for shift in (_HEADING_SAMPLES, -_HEADING_SAMPLES)
    )
    return roughness(series, trace.positions[later] - trace.positions[earlier])


def _shared(trace: Trace, other: Trace) -> Trace | None:
    """The longest part of `trace` that one piece of `other` covers."""
    pieces = other.piece_at(trace.times)
    if (pieces == NOWHERE).all():
        return None
    return trace.only(pieces == np.bincount(pieces[pieces != NOWHERE]).argmax())


def _drift_clues(trace: Trace, lead: Trace | None, fixes: Trace | None) -> Iterator[Clue]:
    if fixes is None or trace.period > SLOWEST_ODOMETRY or not (misfits := _misfits(fixes, trace)):
        return
    whole, parts = misfits
    if whole > _DRIFTED * parts:
        yield Clue(-STRONG, f'it wanders {whole:.1f} m from the fixes')
    elif whole < _HELD * parts and lead and (theirs := _misfits(fixes, lead)) and theirs[0] > _DRIFTED * whole:
        yield Clue(STRONG, 'it stays with the fixes while the odometry wanders')


def _misfits(fixes: Trace, trace: Trace) -> tuple[float, float] | None:
    """The usual metres between the two after a fit of the whole path, and after one of each part."""
    shared = _shared(fixes, trace)
    if not shared or len(shared) < _FEWEST_SHARED or shared.extent < _LEAST_TRAVEL:
        return None
    both = shared.positions, trace.interpolated(trace.positions, shared.times)
    parts = np.vstack([*map(fit_residuals, *(np.array_split(one, _PARTS) for one in both))])
    whole, partly = (float(np.median(lengths(one))) + _LEAST_MISFIT for one in (fit_residuals(*both), parts))
    return whole, partly
