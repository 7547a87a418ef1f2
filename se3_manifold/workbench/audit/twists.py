"""Whether a twist is a measurement, such as a DVL's, or a command, and which of its axes are real."""

import re
from collections.abc import Iterator

import numpy as np

from se3_manifold.geometry.arrays import Array
from se3_manifold.workbench.audit.evidence import FAIR, STRONG, WEAK, Clue, Decision, decide, roughness
from se3_manifold.workbench.survey import Stream
from se3_manifold.workbench.trace import NOWHERE, Trace, fit_residuals, lengths

COMMAND_NAME = re.compile(r'goal|setpoint|target|cmd|command|waypoint|clicked|teleop|joy|desired', re.IGNORECASE)
_HELD_SHARE = 0.8  # Of the messages in motion. A command is held between changes; even coarse encoders flicker more.
_HALF_STEP = 0.25  # Seconds either side, over which the odometry's velocity is taken.
_LEADS = np.arange(-1.0, 1.01, 0.05)  # Seconds by which a twist may come before the motion that it describes.
_COMMAND_LEAD, _LEAD_GAIN = 0.12, 0.7  # Motors lag by over so many seconds, if that cuts the misfit to this share.
_SHARED_VALUES = 0.2  # Two sensors never agree to the last bit on this share of their messages.
_SAME_VELOCITY = 0.5  # The share of the speed within which a measured velocity lies.
_MAP_GAIN, _LEAST_GAIN = 0.6, 0.01  # The map's axes are believed if they cut the misfit to this share, less m/s.
_LEAST_SPEED, _FEWEST_SAMPLES = 0.05, 10  # m/s, or rad/s, and how many samples must be that fast.


def is_measured(stream: Stream, robot: Trace | None) -> Decision:
    """`robot` is another odometry's motion, on the stream's clock."""
    like_a_command = bool(COMMAND_NAME.search(stream.topic))
    clues = list(_clues(stream, robot))
    if robot is None and not like_a_command:
        clues.append(Clue(WEAK, 'nothing else measures the motion'))
    return decide(clues, not like_a_command, f'it is {"" if like_a_command else "not "}named like a command')


def _clues(stream: Stream, robot: Trace | None) -> Iterator[Clue]:
    if stream.twist_variances.any():
        yield Clue(STRONG, 'it has a covariance')
    if not stream.times.any():
        yield Clue(-STRONG, 'it has no stamps')
    in_motion = stream.velocities.any(axis=1)
    if in_motion.any() and np.mean([one.is_repeat for one in stream.sample], where=in_motion) > _HELD_SHARE:
        yield Clue(-WEAK, 'it holds each value exactly')
    elif roughness(stream.velocities[in_motion]).white:
        yield Clue(WEAK, "it has a sensor's noise")
    if robot is not None and (lead := _lead_over(stream, robot)) > _COMMAND_LEAD:
        yield Clue(-FAIR, f'the robot follows it {lead:.2f} s later')


def _velocities(robot: Trace, times: Array) -> Array:
    return robot.poses_at(times + _HALF_STEP).minus(robot.poses_at(times - _HALF_STEP)) / (2 * _HALF_STEP)


def _samples(stream: Stream, robot: Trace) -> tuple[Array, Array]:
    """Times that the odometry covers with room to spare, and the twists at those."""
    reach = _LEADS.max() + _HALF_STEP
    before, after = robot.piece_at(stream.times - reach), robot.piece_at(stream.times + reach)
    chosen = np.flatnonzero((before == after) & (before != NOWHERE))
    chosen = chosen[:: len(chosen) // 500 + 1]
    return stream.times[chosen], stream.velocities[chosen]


def _lead_over(stream: Stream, robot: Trace) -> float:
    """Seconds by which its speeds come before the robot's, or 0 if that is not clear."""
    times, twists = _samples(stream, robot)
    if len(times) < _FEWEST_SAMPLES:
        return 0.0
    live = stream.velocities.reshape(-1, 2, 3).any(axis=(0, 2))

    def misfit(lead: float) -> float:
        ours, theirs = (lengths(one.reshape(-1, 2, 3)) for one in (twists, _velocities(robot, times + lead)))
        return float(np.abs(ours - theirs)[:, live].sum())

    best = min(_LEADS, key=misfit)
    return float(best) if misfit(best) < _LEAD_GAIN * misfit(0.0) else 0.0


def is_own_velocity(stream: Stream, sensor: Trace) -> bool | None:
    """Whether it is the velocity of this frame along its own axes, and not along the map's. None if unknown."""
    times, twists = _samples(stream, sensor)
    if len(times) < _FEWEST_SAMPLES:
        return None
    half = slice(0, 3) if stream.velocities[:, :3].any() else slice(3, 6)
    ours, theirs = twists[:, half], _velocities(sensor, times)[:, half]
    moving = lengths(theirs) > _LEAST_SPEED
    if moving.sum() < _FEWEST_SAMPLES:
        return None
    along_map = fit_residuals(ours, sensor.poses_at(times).rotation @ theirs)
    if lengths(along_map).mean() < _MAP_GAIN * lengths(fit_residuals(ours, theirs)).mean() - _LEAST_GAIN:
        return False
    return bool(np.median(lengths(ours - theirs)[moving] / lengths(theirs)[moving]) < _SAME_VELOCITY)


def is_twist_of(stream: Stream, odometry: Stream) -> bool:
    """Whether the odometry's messages hold these very velocities, as when a driver sends both."""
    theirs = {one.velocity for one in odometry.sample if any(one.velocity)}
    ours = {one.velocity for one in stream.sample if any(one.velocity)}
    return len(ours & theirs) > _SHARED_VALUES * min(len(ours), len(theirs))
