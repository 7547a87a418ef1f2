"""What the message of each role says, as one function for each role. `measurements` does what they have in common."""

import re
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from se3_manifold.fusion import roles
from se3_manifold.fusion.config import FusionConfig, SourceConfig, is_robot_name
from se3_manifold.fusion.exchange import PeerFrame
from se3_manifold.fusion.frames import Frames
from se3_manifold.fusion.front.references import MapReferences
from se3_manifold.fusion.geodesy import east_north_up
from se3_manifold.fusion.readings import IDENTITY, MAX_STAMP, SECOND, UNUSED_VARIANCE, Dropped, Reading
from se3_manifold.geometry import pose_ops
from se3_manifold.geometry.arrays import Array

_CLOSURE_FRAME = re.compile(r'(.*)@(?:([^@:]+):)?(\d{1,12})(?:\.(\d{0,9}))?', re.ASCII)
_NO_FIX = -1  # NavSatStatus. A driver that never sets the status sends -2, "unknown", and is believed.
_MAX_ALTITUDE = 1e6  # Metres. Anything beyond it, like NaN, means that the receiver gives no altitude.


class Context(NamedTuple):
    """What a role's function may consult beside the message."""

    name: str
    source: SourceConfig
    config: FusionConfig
    frames: Frames
    references: MapReferences


class Claim(NamedTuple):
    """What a message says: the pose of a child in a parent frame, whose axes are those of its covariance."""

    pose: Array  # parent_T_child.
    parent_pose: Array  # map_T_parent for a fix, and otherwise base_T_parent.
    child_frame: str = ''  # The child, if it is a frame on the robot.
    parent_frame: str = ''  # The parent, if it is a frame on the robot.
    since: int | None = None  # The parent's stamp, if that is not the message's.
    landmark: str = ''  # The child, if it is a landmark.
    axes: tuple[bool, ...] = (True,) * 6  # Which of x, y, z, roll, pitch and yaw the message can measure.
    peer: PeerFrame | None = None  # The parent, if it is a frame on another robot.


def _pose_or_position(reading: Reading, role: roles.Role) -> Array:
    """A position that is filled in stands by itself, with the identity in place of an orientation of all zeros."""
    if (
        reading.has_orientation
        or role.acts_at_once
        or not (any(reading.values) or 0 < reading.covariance[0] < UNUSED_VARIANCE)
    ):
        return reading.pose()
    return replace(reading, values=(*reading.values[:3], *IDENTITY[3:])).pose()


def _pose_fix(reading: Reading, context: Context) -> Claim:
    pose, config = _pose_or_position(reading, context.source.role), context.config
    map_T_parent = context.frames.find(config.map_frame, reading.frame_id).pose
    return Claim(pose, map_T_parent, context.source.frame or reading.named_frame or config.base_frame)


def _gnss_fix(reading: Reading, context: Context) -> Claim:
    base, references = context.config.base_frame, context.references
    antenna = context.source.frame or reading.frame_id or base
    context.frames.find_at(base, antenna, reading.stamp)  # A fix that is dropped for it must not become the datum.
    latitude, longitude, altitude, status = reading.values
    if status == _NO_FIX or latitude == longitude == 0:
        raise Dropped('no_fix')
    if not (abs(latitude) <= 90 and abs(longitude) <= 360):
        raise Dropped('not_finite', 'Its latitude or longitude is NaN or out of range. Check the driver.')
    has_altitude = abs(altitude) < _MAX_ALTITUDE
    if not has_altitude:
        altitude = references.datum.altitude if references.datum else 0.0
    datum = references.datum or references.start_datum(latitude, longitude, altitude)
    if context.config.two_d_mode:  # The plane is then the datum's, for `fromLL` too, however high the robot is.
        altitude = datum.altitude
    pose = np.array([*east_north_up(datum, latitude, longitude, altitude), *IDENTITY[3:]])
    map_T_east_north_up = pose_ops.exp(np.array([0.0, 0.0, -datum.yaw]))
    return Claim(pose, map_T_east_north_up, antenna, axes=(True, True, has_altitude, False, False, False))


def _loop_closure(reading: Reading, context: Context) -> Claim:
    pose, source = reading.pose(), context.source
    named, fleet = split_frame_id(reading.frame_id, source.time_offset), context.config.fleet
    robot, parent, since = named
    if robot and not fleet.topic:
        advice = f'It is a closure to the robot {robot}. That needs `fleet.topic`, or `replay --robots`.'
        raise Dropped('malformed_frame_id', advice)
    if robot and robot != fleet.name:
        own_twin = parent.replace(f'{robot}/', f'{fleet.name}/', 1) if parent.startswith(f'{robot}/') else parent
        return Claim(pose, IDENTITY, source.frame or reading.named_frame or own_twin, peer=named)
    base_T_parent = context.frames.find_at(context.config.base_frame, parent, since).pose
    return Claim(pose, base_T_parent, source.frame or reading.named_frame or parent, parent, since)


def _sighting(reading: Reading, context: Context) -> Claim:
    pose, base = _pose_or_position(reading, context.source.role), context.config.base_frame
    parent = context.source.frame or reading.frame_id or base
    base_T_parent = context.frames.find_at(base, parent, reading.stamp).pose
    return Claim(pose, base_T_parent, parent_frame=parent, landmark=reading.named_frame or context.name)


def split_frame_id(frame_id: str, time_offset: float) -> PeerFrame:
    """A closure's `frame@robot:seconds`. In `frame@seconds`, the robot is ''."""
    match = _CLOSURE_FRAME.fullmatch(frame_id.strip())
    if match and match[1]:
        robot = (match[2] or '').strip('/')
        stamp = int(match[3]) * SECOND + int((match[4] or '').ljust(9, '0')) + round(time_offset * SECOND)
        if 0 <= stamp < MAX_STAMP and (match[2] is None or is_robot_name(robot)):
            return PeerFrame(robot, match[1], stamp)
    raise Dropped(
        'malformed_frame_id',
        f'Its frame_id is {frame_id[:100]!r}. A closure names a frame and a time: base_link@1712345678.25.',
    )


# Each function raises Dropped for a message that it cannot use.
CLAIM_OF: dict[roles.Role, Callable[[Reading, Context], Claim]] = {
    roles.POSE: _pose_fix,
    roles.INITIAL_POSE: _pose_fix,
    roles.GNSS: _gnss_fix,
    roles.LOOP_CLOSURE: _loop_closure,
    roles.LANDMARK: _sighting,
}
