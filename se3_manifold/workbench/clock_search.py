"""Finds a source's clock offset when that may be seconds, or a whole epoch. `init` and `calibrate` both start here.

There are two witnesses. The motion: short windows of the source's path and of its turns are fitted rigidly
onto the leading odometry's, at each offset. And the recorder: a message cannot arrive before it was measured,
and seldom arrives long after. The first is the likelihood and the second the prior, so each settles what the
other cannot. A slalom fits at every period, and a straight line fits anywhere.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from se3_manifold.fusion.roles import NAV_SAT_FIX_MSG
from se3_manifold.geometry.arrays import Array
from se3_manifold.geometry.poses import SE3
from se3_manifold.workbench.survey import Stream
from se3_manifold.workbench.trace import NOWHERE, TINY, Trace, fit_residuals, lengths

# The offsets that are tried, in seconds: so far either side of each one that the stamps suggest, in coarse steps.
# The best few peaks are then tried in fine ones.
_REACH, _COARSE_STEP, _FINE_STEP, _PEAKS_REFINED = 120.0, 0.4, 0.04, 6
_WINDOW_SECONDS = (6.0, 18.0, 54.0)  # Short windows suit an odometry that drifts fast, and long ones noisy fixes.
_MOST_WINDOWS, _FEWEST_SAMPLES, _MOST_SAMPLES = 12, 5, 24  # Of each length, and in each. They bound the time.
_TIMES_COUNTED = 2  # Windows of different lengths share their samples.
_FLOOR, _RELATIVE_FLOOR = 0.003, 0.003  # Metres or radians, and a share of the motion. No fit is really better.
_LEAST_FREEDOM = 2.0  # Degrees of freedom, of a window whose residuals are all one smooth curve.
_CHANCE_SIGMAS = 1.5  # One offset beats another only by what exceeds so many standard errors across the windows.
_FLAT = 0.01  # The share of its extent within which a path's height stays if the odometry is planar.

_USUAL_OFFSET = 0.15  # Seconds. Drivers' delays shift the stamps of a sound clock by about this.
_UNKNOWN_LEVER = 0.5  # Metres. A sensor that is this far ahead of where it is taken to be seems to be early.
_SLOWEST = 0.2  # m/s. It bounds the time that such a lever stands for.
_CLOCK_IS_OFF, _RECORDER_COPIES_STAMPS = 0.1, 0.1  # Prior probabilities. Converters log a message at its stamp.
_USUAL_CLOCK_ERROR = 30.0  # Seconds. Leap seconds and a missing NTP give errors of this order.
_USUAL_LATENCY, _USUAL_LEAD = 0.3, 0.1  # Seconds by which a source is slower, or quicker, than the odometry.
_SLOWEST_ODOMETRY = 2.0  # Seconds. With a longer delay, the recorder is on another clock than the odometry.
_OVERLAP_POWER = 10  # Streams are recorded together, so an offset that halves their overlap is 1000 times less likely.
_TOGETHER_ODDS = (1.0, 3.0, 300.0)  # For an offset at which neither, one or both of their ends fall together.
_SAME_OFFSET = 1.5  # Seconds. Offsets this near to each other are one answer.
_LEAST_OFFSET = 0.4  # Seconds. A smaller one is within reach of the graph's own estimate.
_LIKELY, _WORTH_NAMING = 0.5, 0.02  # Probabilities: of an offset that is used, and of a rival that is told.
_REFUTED, _NEARBY = 3.0, 5.0  # The motion backs an offset if one within 5 s fits worse by this log likelihood.


class Clock(NamedTuple):
    """A source's clock against the leading odometry's."""

    offset: float = 0.0  # Seconds to add to its stamps. It is 0 unless an offset was found.
    by_motion: bool = False  # The motion fits this offset better than others.
    by_recorder: bool = False  # The times of recording agree with the offset.
    rival: float | None = None  # Another offset that is plausible.
    is_unknown: bool = False  # The stamps are probably wrong, but no one offset is likely.

    @property
    def is_sure(self) -> bool:
        return self.rival is None and not self.is_unknown

    @property
    def has_distant_rival(self) -> bool:
        """The graph can choose between offsets that are near each other, but not between these."""
        return self.rival is not None and abs(self.rival - self.offset) > 2 * _SAME_OFFSET

    def in_words(self, lead: str, given: float = 0.0) -> str:
        """`given` is as for `find_clock`."""
        other = '' if self.rival is None else f'{given + self.rival:+.2f} s'
        if self.is_unknown:
            return (
                f'WARNING: its stamps seem to be on another clock than those of {lead}, but the bag does not show by'
                f' how much. Record one with turns and stops, or set `time_offset`. The best guess is {other}.'
            )
        rival = other and f' `time_offset` could also be {other}.'
        if not self.offset:
            return rival and f'Its clock is taken to agree with that of {lead}.{rival}'
        witnesses = ['its motion'] * self.by_motion + ['the times of recording'] * self.by_recorder
        return (
            f'WARNING: its stamps are on another clock than those of {lead}, {abs(given + self.offset):.1f} s'
            f' {"behind" if given + self.offset > 0 else "ahead"}, going by'
            f' {" and ".join(witnesses) or "when the two start and end"}.{rival}'
        )


class _Window(NamedTuple):
    """A short stretch of one of the source's curves, and the whole of the odometry's."""

    times: Array
    points: Array
    lead: Trace
    lead_curve: Array

    def residuals(self, offsets: Array) -> Array:
        return fit_residuals(self.points, self.lead.interpolated(self.lead_curve, self.times + offsets[:, None]))

    def log_misfits(self, offsets: Array) -> Array:
        """NaN where the odometry does not cover it."""
        first, last = (self.lead.piece_at(time + offsets) for time in self.times[[0, -1]])
        covered, misfits = (first == last) & (first != NOWHERE), np.full(len(offsets), np.nan)
        if covered.any():
            floor = _FLOOR**2 + _RELATIVE_FLOOR**2 * self.points.var(axis=0).sum()
            misfits[covered] = np.log(np.mean(lengths(self.residuals(offsets[covered])) ** 2, axis=1) + floor)
        return misfits

    def freedom(self, offset: float) -> float:
        """How many independent samples its residuals amount to, by their correlation from one to the next."""
        residuals = self.residuals(np.array([offset]))[0]
        correlation = max(np.sum(residuals[1:] * residuals[:-1]) / (np.sum(residuals**2) + TINY), 0.0)
        return max(len(residuals) * (1 - correlation) / (1 + correlation), _LEAST_FREEDOM)


def find_clock(
    stream: Stream, lead: Stream, lead_trace: Trace | None, given: float = 0.0, mount_is_known: bool = True
) -> Clock:
    """`lead_trace` is the odometry's motion at the stream's frame, or None if the stream shows no such motion.

    `given` is the offset that is configured already. The result is what to add to that.
    """
    if len(stream.sample) < 2 or not stream.times.any():
        return Clock()
    trace, lateness = stream.trace.delayed(given), stream.delay - given - lead.delay
    if lead_trace is not None and stream.kind == NAV_SAT_FIX_MSG and _is_flat(lead_trace):
        trace = replace(trace, poses=SE3.from_parts(trace.poses.rotation, trace.positions * [1, 1, 0]))
    offsets = _offsets_to_try(0.0, lateness, *np.subtract(lead.trace.span, trace.span))
    windows = [] if lead_trace is None else list(_windows(trace, lead_trace))
    log_likelihood = _log_likelihood(windows, offsets)
    blur = _USUAL_OFFSET
    if not mount_is_known and not trace.has_rotation:
        blur += _UNKNOWN_LEVER / max(_speed(lead.trace), _SLOWEST)
    likelihood = _blurred(np.exp(log_likelihood), blur)
    if_sound, if_off = _priors(offsets, lateness, lead.delay)
    evidence = likelihood * _recorded_together(trace, lead.trace, offsets, lateness)
    clock = _verdict(offsets, evidence * if_sound, evidence * if_off)
    if not clock.offset:
        return clock
    away = np.abs(offsets - clock.offset)
    by_motion = likelihood[away < _NEARBY].min() < np.exp(-_REFUTED) * likelihood[away.argmin()]
    by_recorder = abs(clock.offset - lateness) < min(_SAME_OFFSET, abs(clock.offset) / 2)
    offset = lateness if by_recorder and not by_motion else clock.offset  # Then the delays are taken to be equal.
    return clock._replace(offset=offset, by_motion=bool(by_motion), by_recorder=by_recorder)


def _verdict(offsets: Array, if_sound: Array, if_off: Array) -> Clock:
    """The two arrays are the posterior's parts: that the clock is sound, and that it is off."""
    is_small = np.abs(offsets) < _LEAST_OFFSET
    sound, if_off = float(if_sound.sum() + if_off[is_small].sum()), np.where(is_small, 0.0, if_off)
    total = sound + if_off.sum()
    if not total:
        return Clock()
    answers = sorted([(0.0, sound / total), *_two_best(offsets, if_off / total)], key=lambda answer: -answer[1])
    (offset, probability), (second, second_probability) = answers[:2]
    if probability < _LIKELY and offset:
        return Clock(rival=offset, is_unknown=True)
    return Clock(offset, rival=second if second_probability > _WORTH_NAMING else None)


def _is_flat(trace: Trace) -> bool:
    """Then a receiver's altitude has nothing to match, and is only noise."""
    centred = trace.positions - trace.positions.mean(axis=0)
    return bool(np.sqrt(max(np.linalg.eigvalsh(centred.T @ centred / len(trace))[0], 0.0)) < _FLAT * trace.extent)


def _speed(trace: Trace) -> float:
    return float(np.median(lengths(np.diff(trace.positions, axis=0)) / np.diff(trace.times))) if len(trace) > 1 else 0.0


def _offsets_to_try(*centres: float) -> Array:
    reach = round(_REACH / _FINE_STEP)
    steps = [round(centre / _FINE_STEP) + np.arange(-reach, reach + 1) for centre in centres]
    return np.unique(steps) * _FINE_STEP


def _windows(trace: Trace, lead: Trace) -> Iterator[_Window]:
    curves = [(trace.positions, lead.positions)]
    if trace.has_rotation and lead.has_rotation:
        curves.append((trace.turns, lead.turns))
    for seconds in _WINDOW_SECONDS:
        is_new = (np.diff((trace.times - trace.span[0]) // seconds) != 0) | (np.diff(trace.pieces) != 0)
        groups = np.split(np.arange(len(trace)), np.flatnonzero(is_new) + 1)
        groups = [_evenly(group, _MOST_SAMPLES) for group in groups if len(group) >= _FEWEST_SAMPLES]
        for curve, lead_curve in curves if groups else ():
            # A window in which the robot stands shows little, so those with the most motion come first.
            spreads = np.array([curve[group].var(axis=0).sum() for group in groups])
            for index in _evenly(np.flatnonzero(spreads > spreads.mean() / 10), _MOST_WINDOWS):
                yield _Window(trace.times[groups[index]], curve[groups[index]], lead, lead_curve)


def _evenly(values: Array, most: int) -> Array:
    return values[np.linspace(0, len(values) - 1, min(most, len(values))).round().astype(int)]


def _log_likelihood(windows: list[_Window], offsets: Array) -> Array:
    """Against the best offset's. Each window has a noise of its own, so one in which the wheels slip does no harm."""
    stride = round(_COARSE_STEP / _FINE_STEP)
    tried = np.arange(0, len(offsets), stride)
    misfits = np.array([window.log_misfits(offsets[tried]) for window in windows]).reshape(-1, len(tried))
    is_covered = np.isfinite(misfits).any(axis=1)
    windows, misfits = [one for one, kept in zip(windows, is_covered, strict=True) if kept], misfits[is_covered]
    if not windows:
        return np.zeros(len(offsets))
    typical = np.nanmedian(misfits, axis=1, keepdims=True)
    gains = np.nansum(typical - misfits, axis=0)
    peaks = np.flatnonzero((gains >= np.roll(gains, 1)) & (gains >= np.roll(gains, -1)))
    centres = [*tried[peaks[np.argsort(-gains[peaks])[:_PEAKS_REFINED]]], np.abs(offsets).argmin()]
    finer = np.setdiff1d(np.add.outer(centres, np.arange(-stride, stride + 1)).clip(0, len(offsets) - 1), tried)
    tried = np.append(tried, finer)
    misfits = np.hstack([misfits, [window.log_misfits(offsets[finer]) for window in windows]])

    best = np.nansum(typical - misfits, axis=0).argmax()
    weights = np.array([[window.freedom(offsets[tried[best]]) / 2] for window in windows]) / _TIMES_COUNTED
    # Two offsets are compared on the windows that both cover. How many those are is the prior's business.
    losses = np.ma.masked_invalid(weights * (misfits - misfits[:, [best]]))
    chance = _CHANCE_SIGMAS * losses.std(axis=0) * np.sqrt(losses.count(axis=0))
    order = np.argsort(tried)
    return -np.interp(offsets, offsets[tried[order]], (losses.sum(axis=0) - chance).filled(0.0).clip(0)[order])


def _blurred(likelihood: Array, stddev: float) -> Array:
    steps = np.arange(-round(8 * stddev / _FINE_STEP), round(8 * stddev / _FINE_STEP) + 1)
    return np.convolve(likelihood, _normal(steps * _FINE_STEP, stddev), mode='same')


def _normal(values: Array, stddev: float) -> Array:
    return np.exp(-0.5 * (values / stddev) ** 2) / (stddev * np.sqrt(2 * np.pi))


def _priors(offsets: Array, lateness: float, lead_delay: float) -> tuple[Array, Array]:
    """For a clock that is sound, and for one that is off.

    `lateness` is how much longer after its stamp a message is recorded than the odometry's are.
    """
    usual_lead = max(_USUAL_LEAD, lead_delay if lead_delay < _SLOWEST_ODOMETRY else 0.0)

    def latency(seconds: Array) -> Array:
        late, early = np.clip(seconds, 0, None), np.clip(-seconds, 0, None)
        return (1 + late / _USUAL_LATENCY) ** -3 * np.exp(-early / usual_lead)

    honest, copied = latency(lateness - offsets), latency(np.array(lateness))
    recorder = (1 - _RECORDER_COPIES_STAMPS) * honest + _RECORDER_COPIES_STAMPS * copied
    if_sound, if_off = (1 - _CLOCK_IS_OFF) * _normal(offsets, _USUAL_OFFSET), _CLOCK_IS_OFF / (2 * _USUAL_CLOCK_ERROR)
    return recorder * if_sound, recorder * if_off


def _recorded_together(trace: Trace, lead: Trace, offsets: Array, lateness: float) -> Array:
    """A weight for each offset, since the streams of one bag mostly overlap, and often start or end together."""
    (start, end), (lead_start, lead_end) = trace.span, lead.span
    shared = np.minimum(end + offsets, lead_end) - np.maximum(start + offsets, lead_start)
    overlap = (shared + _SAME_OFFSET).clip(0) / (min(end - start, lead_end - lead_start) + _SAME_OFFSET)
    together = sum(np.abs(offsets - aligned) < _SAME_OFFSET for aligned in (lead_start - start, lead_end - end))
    # Messages that are merely late also start and end earlier. Then the recorder has said all that there is to say.
    return overlap**_OVERLAP_POWER * (np.take(_TOGETHER_ODDS, together) if abs(lateness) < _SAME_OFFSET else 1.0)


def _two_best(offsets: Array, posterior: Array) -> list[tuple[float, float]]:
    """The likeliest answers, each as its mean offset and its probability."""
    found, width = [], np.ones(2 * round(_SAME_OFFSET / _FINE_STEP) + 1)
    for _ in range(2):
        centre = offsets[np.convolve(posterior, width, mode='same').argmax()]
        peak = offsets[np.where(np.abs(offsets - centre) <= _SAME_OFFSET, posterior, -1).argmax()]
        near = np.abs(offsets - peak) <= _SAME_OFFSET
        probability = float(posterior[near].sum())
        found.append((float(peak + (offsets[near] - peak) @ posterior[near] / (probability + TINY)), probability))
        posterior = np.where(np.abs(offsets - peak) <= 2 * _SAME_OFFSET, 0.0, posterior)
    return found
