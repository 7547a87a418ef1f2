"""Chooses the odometry that leads. Every other stream is then judged against it."""

import re
from typing import NamedTuple

from se3_manifold.fusion.roles import NAV_SAT_FIX_MSG, ODOMETRY_MSG
from se3_manifold.workbench.audit.drift import SLOWEST_ODOMETRY, is_absolute
from se3_manifold.workbench.audit.evidence import listed
from se3_manifold.workbench.audit.likeness import follows
from se3_manifold.workbench.audit.mounts import Mounts
from se3_manifold.workbench.audit.robot_transform import robot_transform
from se3_manifold.workbench.audit.tf_owner import distance_from
from se3_manifold.workbench.audit.twists import COMMAND_NAME, is_measured
from se3_manifold.workbench.survey import Stream

# No data tell a filter's output from a smooth sensor's.
ESTIMATOR_NAME = re.compile(r'filtered|fused|[eu]kf|odometry/(gps|global|local)|/sensors/.*/pose$', re.IGNORECASE)
_FEWEST_MESSAGES = 3
_LONGEST_DELAY = 1.0  # Seconds. An odometry that is further from the recorder's clock is on another.


class Lead(NamedTuple):
    """The leading odometry."""

    stream: Stream
    notes: list[str]
    transform: Stream | None = None  # The robot's own on /tf. If that drifts, the lead is the same.
    owns_transform: bool = False


def choose_lead(topics: list[Stream], mounts: Mounts) -> Lead | None:
    poses = [one for one in topics if _could_lead(one, topics, mounts)]
    decisions = {one: is_absolute(one) for one in poses}
    drifting = [one for one in poses if not decisions[one].is_yes]
    twists = [one for one in topics if one.is_twist and len(one.trace) > 1 and is_measured(one, None).is_yes]
    first = min([*drifting, *twists], key=_rank, default=None)
    robot = robot_transform(mounts.moving, mounts.frames, first.body_frame if first else '')
    if robot and first and not _describe_one_robot(robot.stream, first, mounts):
        robot = None
    if robot and not (first and _is_unfit_to_lead(robot.stream, first)):
        owners = [one for one in poses if distance_from(robot.stream, one, mounts.frames) == 0]
        owner = min(owners, key=lambda one: one.kind != ODOMETRY_MSG, default=robot.stream)
        same = [f'It is the same as {robot.stream.name}, by which Nav2 drives.'] if owners else []
        return Lead(owner, [*filter(None, [robot.note]), *same], robot.stream, owns_transform=True)
    if first:
        notes = [f'It drifts, because {decisions[first].reason}.'] if first in decisions and first.pose_moves else []
        if equals := [one.name for one in drifting if one is not first and _rank(one)[0] == _rank(first)[0]]:
            notes.append(f'{listed(equals, "or")} could lead as well. The names, and then the rates, broke the tie.')
        return Lead(first, notes, robot.stream if robot else None)
    dense = [one for one in poses if one.period <= SLOWEST_ODOMETRY or one.kind == ODOMETRY_MSG]
    if last_resort := min(dense, key=lambda one: (not one.trace.has_rotation, decisions[one].weight), default=None):
        reason = decisions[last_resort].reason
        return Lead(last_resort, [f'WARNING: it looks absolute, because {reason}. But the bag has no other odometry.'])
    return None


def is_command(stream: Stream) -> bool:
    """A robot that follows a stream of poses moves like it, so only a name can tell such a stream from a sensor."""
    return bool(COMMAND_NAME.search(stream.topic)) and not stream.variances.any() and stream.kind != ODOMETRY_MSG


def _could_lead(stream: Stream, topics: list[Stream], mounts: Mounts) -> bool:
    if stream.is_twist or stream.kind == NAV_SAT_FIX_MSG or stream.is_closure or is_command(stream):
        return False
    bodies = {one.frame_id if one.is_closure else one.child_frame for one in topics} - {''}
    is_seen_from_robot = any(mounts.frames.connected(body, stream.frame_id) for body in bodies)
    return len(stream.trace) >= _FEWEST_MESSAGES and not is_seen_from_robot


def _rank(stream: Stream) -> tuple[tuple[bool, ...], tuple[bool, ...], float]:
    """Lowest first: by the data, then by the names, and then by the rate."""
    is_still = not stream.trace.extent
    is_off_clock = _LONGEST_DELAY < abs(stream.delay)
    by_data = (is_still, not stream.trace.has_rotation, stream.is_twist, not stream.body_frame, is_off_clock)
    frame_id, child = (frame.rpartition('/')[2] for frame in (stream.frame_id, stream.body_frame))
    by_name = (bool(ESTIMATOR_NAME.search(stream.topic)), frame_id != 'odom', not child.startswith('base'))
    return by_data, by_name, round(stream.period, 3)


def _describe_one_robot(transform: Stream, odometry: Stream, mounts: Mounts) -> bool:
    if mounts.frames.connected(odometry.body_frame, transform.child_frame):
        return True
    return follows(transform.trace, odometry.trace) is not False


def _is_unfit_to_lead(transform: Stream, odometry: Stream) -> bool:
    if not transform.pose_moves:
        return odometry.trace.extent > 0
    return transform.frame_id != odometry.frame_id and is_absolute(transform, odometry.trace).is_yes
