"""Which of the moving transforms on /tf is the robot's own, among joints, tags and a localiser's corrections."""

from typing import NamedTuple

import numpy as np

from se3_manifold.fusion.frames import Frames
from se3_manifold.workbench.audit.evidence import listed
from se3_manifold.workbench.audit.likeness import stands_still
from se3_manifold.workbench.survey import Stream
from se3_manifold.workbench.trace import TINY, Trace, lengths

_STEP = 0.25  # Seconds. Over this a robot's motion exceeds its noise, and is still nearly straight.
_REACH = 2.0  # Metres. An arm or a mast stays within this, so a longer path counts for the robot.
_LEAST_PATH = 0.01  # Metres. A wheel or a spinning lidar turns on the spot.
_GAP = 1.0  # Seconds. A tag is seen now and then, but odometry has no such gaps.
_SIDEWAYS_MERIT = 0.2  # What is left of the merit of a frame that does not go where it faces, as a drone need not.
_CARRIER_GAIN = 2.0  # For a frame from which sensors, wheels or tags hang.
_INVERTED_SHARE = 0.5  # Few nodes send the odometry's frame as the child.
# The least merit of a robot's transform, and of one that nothing joins to the robot that a topic shows.
_LEAST_MERIT, _LEAST_BESIDE_TOPIC = 0.05, 0.3
_STEADY = 0.8  # A path with more smoothness is called smooth, and one with less presence is said to have gaps.
_TIE, _WORTH_NAMING = 0.8, 0.2  # Shares of the best merit.


class RobotTransform(NamedTuple):
    """The transform that moves like the robot, with the robot as its child."""

    stream: Stream
    note: str


def robot_transform(transforms: list[Stream], frames: Frames, body: str = '') -> RobotTransform | None:
    """`body` is a frame that a topic has shown to be on the robot."""
    moving = [one for one in transforms if len(one.trace) > 2 and one.child_frame]
    if carrying := [one for one in moving if body and frames.connected(body, one.child_frame)]:
        return RobotTransform(carrying[0], '')
    if body and any(frames.connected(body, one.frame_id) for one in moving):
        return None  # All that hangs from the robot is a joint or a sighting.
    merits = {one: _merit(one, moving, frames) for one in moving}
    for top in (one for one in moving if not body and not _above(one, moving, frames) and one.pose_moves):
        inverted = top.inverted()
        merits[inverted] = _INVERTED_SHARE * _merit(inverted, [], frames)
    best = max(merits.values(), default=0.0)
    is_clear = best > (_LEAST_BESIDE_TOPIC if body else _LEAST_MERIT)
    tied = sorted((one for one in merits if merits[one] >= _TIE * best * is_clear), key=lambda one: -merits[one])
    named = [one for one in tied if 'odom' in one.frame_id and 'odom' not in one.child_frame]
    if not is_clear:
        note = 'No transform clearly moves like a robot, so this one was chosen by its name.'
        return RobotTransform(named[0], note) if named and not body else None
    chosen = (named or tied)[0]
    note = f'Of the transforms, {chosen.name} moves most like a robot: {_in_words(chosen.trace)}.'
    rivals = [one for one in merits if merits[one] > _WORTH_NAMING * best and one.child != chosen.child]
    if rivals:
        note += f' It could also be {listed([one.name for one in rivals], "or")}.'
    return RobotTransform(chosen, note + (' Its name broke the tie.' if named and len(tied) > 1 else ''))


def why_not_the_robot(transform: Stream) -> str:
    if not transform.pose_moves:
        return 'it never moves.'
    if transform.trace.extent < _LEAST_PATH:
        return 'it turns on the spot, as a joint does.'
    return f'it does not move like the robot: {_in_words(transform.trace)}.'


def _above(transform: Stream, transforms: list[Stream], frames: Frames) -> list[Stream]:
    return [one for one in transforms if one is not transform and frames.connected(one.child_frame, transform.frame_id)]


def _merit(transform: Stream, transforms: list[Stream], frames: Frames) -> float:
    trace, child = transform.trace, transform.child_frame
    if trace.extent < _LEAST_PATH:
        return 0.0
    for carrier in _above(transform, transforms, frames):
        if stands_still(trace, carrier.trace.of_frame(frames.find(carrier.child_frame, transform.frame_id).pose)):
            return 0.0  # It only undoes the motion of the one above it, so it is a tag.
    below = [one for one in transforms if transform in _above(one, transforms, frames)]
    carries = any(frames.connected(child, frame) for frame in frames.names()) or any(
        one.trace.extent < _REACH for one in below
    )
    merit = trace.extent / (trace.extent + _REACH) * _smoothness(trace) ** 2 * _presence(trace)
    return merit * (_SIDEWAYS_MERIT + (1 - _SIDEWAYS_MERIT) * _facing(trace) ** 2) * (_CARRIER_GAIN if carries else 1)


def _smoothness(trace: Trace) -> float:
    """1 if each step is like the one before, and near 0 for a path of jumps or of noise."""
    trace = trace.thinned(_STEP)
    steps = np.diff(trace.positions, axis=0)[np.diff(trace.pieces) == 0]
    return float(1 - lengths(np.diff(steps, axis=0)).sum() / (2 * lengths(steps).sum() + TINY)) if len(steps) else 0.0


def _presence(trace: Trace) -> float:
    """The share of its time that is not gaps."""
    intervals = np.diff(trace.times)
    return float(intervals.clip(0, _GAP).sum() / intervals.sum())


def _facing(trace: Trace) -> float:
    """1 if it moves along one of its own axes, as a vehicle does, and 0 if it moves along two alike."""
    trace = trace.thinned(_STEP)
    steps = (trace.poses[:-1].inverse() @ trace.poses[1:]).translation
    directions = steps / np.sqrt(lengths(steps)[:, None] + TINY)  # So that one jump does not outweigh the rest.
    sizes = np.linalg.eigvalsh(directions.T @ directions)
    return float((sizes[2] - sizes[1]) / (sizes[2] + TINY))


def _in_words(trace: Trace) -> str:
    manner = 'smoothly' if _smoothness(trace) > _STEADY else 'in jerks'
    return f'it ranges over {trace.extent:.1f} m {manner}' + (', with gaps' if _presence(trace) < _STEADY else '')
