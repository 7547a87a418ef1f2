"""What is to be said of one source's messages: their covariance, their faults and their placeholders."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from se3_manifold.fusion.config import AXES
from se3_manifold.fusion.readings import UNUSED_VARIANCE
from se3_manifold.fusion.roles import Role
from se3_manifold.workbench.survey import RESET, Stream
from se3_manifold.workbench.trace import NOWHERE, Trace, lengths

_GAP_PERIODS, _SHORTEST_GAP = 5, 0.5  # An interval beyond so many periods, and seconds, is a gap.
_NOTICED_DELAY = 0.5  # Seconds.
_FROZEN_DISTANCE, _FROZEN_REPEATS = 1.0, 3  # Metres that the robot covers while a fix is repeated so often.
_NOTICED_TURN = 0.2  # Radians. A measured orientation would have shown this.
_NOTICED_CLIMB = 0.5  # Metres. A measured height would have shown this.


class Axes(NamedTuple):
    """The axes that a source really measures, and why the others are left out."""

    use: tuple[str, ...] = AXES
    note: str = ''


def measured_axes(stream: Stream, role: Role, robot: Trace) -> Axes:
    """`robot` is the leading odometry's motion, on the stream's clock."""
    trace = stream.trace
    meanwhile = robot.only((trace.times[0] <= robot.times) & (robot.times <= trace.times[-1]))
    has_turned = len(meanwhile) > 1 and meanwhile.turned > _NOTICED_TURN
    if stream.is_twist and has_turned and not stream.velocities[:, 3:].any():
        return Axes(AXES[:3], 'Its angular velocity stays zero while the robot turns, so it was never measured.')
    if stream.is_twist and stream.twist_moves and not stream.velocities[:, :3].any():
        return Axes(AXES[3:], 'Its linear velocity stays zero, so it was never measured.')
    if role.is_motion or stream.datum or stream.is_closure or trace.has_rotation:
        return Axes()
    claims_none = stream.variances[:, :3].any() and not stream.variances[:, 3:].any()
    if not (has_turned or claims_none):
        return Axes()
    never = f'Its orientation never changes{" while the robot turns" if has_turned else " and has no variance"}'
    has_climbed = len(meanwhile) > 1 and np.ptp(meanwhile.positions[:, 2]) > _NOTICED_CLIMB
    if has_climbed and not np.ptp(trace.positions[:, 2]):
        return Axes(AXES[:2], f'{never}, and nor does its height. They are placeholders that were never measured.')
    return Axes(AXES[:3], f'{never}. It is a placeholder that was never measured, so the heading comes from motion.')


def notes_on(stream: Stream, role: Role, robot: Trace, lateness: float) -> list[str]:
    """`lateness` is how many seconds more its messages take to arrive than the leading odometry's."""
    rate = f' at {1 / stream.period:.3g} Hz' if stream.period else ''
    notes = [f'{stream.count} messages{rate}, in {stream.frame_id!r}. {_covariance_note(stream, role)}']
    if lateness > _NOTICED_DELAY and stream.times.any():
        notes.append(f'It has a delay of {lateness:.2f} s. Each message acts at its own stamp, so that does no harm.')
    return [*notes, *_placeholders(stream, role, robot), *_faults(stream, role, robot)]


def _covariance_note(stream: Stream, role: Role) -> str:
    if role.is_motion:
        return f'`covariance: auto` will choose `{stream.chooser.mode}`, because {stream.chooser.reason}.'
    if not stream.variances.any():
        return 'Its covariance is all zero, so the default `stddev` stands in and is corrected from the data.'
    is_constant = (stream.variances == stream.variances[0]).all()
    return f'Its covariance is {"constant" if is_constant else "filled in for each message"}.'


def _placeholders(stream: Stream, role: Role, robot: Trace) -> Iterator[str]:
    if role.is_motion and stream.is_integrated and not stream.is_twist:
        yield 'Its pose never moves while its twist does. The pose is a placeholder, so the twist is integrated.'
    elif role.is_motion and not stream.trace.extent and not stream.trace.has_rotation:
        yield 'WARNING: it never moves. Either the robot stood still, or the driver fills in nothing.'
    elif role.is_motion and stream.is_twist and not stream.velocities[:, 3:].any() and not robot.has_rotation:
        yield 'WARNING: its angular velocity stays zero. If the robot turned, nothing here has measured that.'
    if not role.is_motion and not stream.is_closure and (runs := _frozen_runs(stream, robot)):
        seconds, metres = max(runs)
        yield (
            f'WARNING: it is frozen{f" {len(runs)} times, at the longest" if len(runs) > 1 else ""} for'
            f' {seconds:.0f} s: it repeats one value under fresh stamps while the odometry moves {metres:.0f} m.'
            ' Such repeats are not measurements.'
        )


def _frozen_runs(stream: Stream, robot: Trace) -> list[tuple[float, float]]:
    """The seconds that each one lasts, and the metres that the robot gets away meanwhile."""
    edges = np.diff([0, *(one.is_repeat for one in stream.sample), 0])
    runs = []
    for first, end in zip(np.flatnonzero(edges > 0), np.flatnonzero(edges < 0), strict=True):
        times = stream.times[max(first - 1, 0) : end]
        times = times[robot.piece_at(times) != NOWHERE] if end - first >= _FROZEN_REPEATS else times[:0]
        if len(times):
            positions = robot.interpolated(robot.positions, times)
            runs.append((float(np.ptp(times)), float(lengths(positions - positions[0]).max())))
    return [run for run in runs if run[1] > _FROZEN_DISTANCE]


def _faults(stream: Stream, role: Role, robot: Trace) -> Iterator[str]:
    for fault, count in stream.faults.items():
        if role.is_motion or fault != RESET:
            yield f'WARNING: {count} of its messages {fault}.'
    if not stream.times.any():
        yield 'WARNING: its stamps are all zero, so its messages cannot be placed in time. Mend the driver.'
    variances = np.maximum(stream.variances, stream.twist_variances)
    shares = np.mean(variances >= UNUSED_VARIANCE, axis=0)
    if marked := [axis for axis, share in zip(AXES, shares, strict=True) if share > 0.5]:
        yield f'A sentinel covariance marks {", ".join(marked)} as unused. Those axes are not believed.'
    if np.isnan(variances).any():
        yield 'WARNING: some covariances hold NaN. `stddev` stands in for those.'
    if role.is_periodic:
        if stream.period and stream.longest_gap > max(_GAP_PERIODS * stream.period, _SHORTEST_GAP):
            yield f'WARNING: it has gaps, the longest of {stream.longest_gap:.1f} s.'
        silence = robot.times[-1] - stream.times.max()
        if stream.times.max() > robot.times[0] and silence > _GAP_PERIODS * max(stream.period, 1):
            yield f'WARNING: it falls silent {silence:.0f} s before the leading odometry does.'
