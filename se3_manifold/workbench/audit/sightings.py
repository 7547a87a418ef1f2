"""Whether something that is seen from the robot is a landmark, and which transforms on /tf are."""

import re
from fnmatch import fnmatchcase
from typing import NamedTuple

from se3_manifold.workbench.audit.drift import is_named_like_a_map
from se3_manifold.workbench.audit.likeness import motion_in_world, stands_still
from se3_manifold.workbench.audit.mounts import AT_BASE, OPTICAL, Mounts
from se3_manifold.workbench.audit.robot import Robot
from se3_manifold.workbench.clock_search import Clock, find_clock
from se3_manifold.workbench.survey import Stream

_TAG_NAME = re.compile(r'tag|aruco|marker|fiducial|\d+h\d+', re.IGNORECASE)
_CAMERA_NAME = re.compile('camera|optical')
_STILL_UNMOUNTED = 0.35  # As `likeness.stands_still`, but stricter, since two mounts are tried.
_FEWEST_TO_JUDGE = 20  # Sightings: a second or two of a camera.
_MOST_OFFERS = 10


class Sighting(NamedTuple):
    """A stream that is seen from a frame on the robot."""

    is_still: bool | None  # None if the bag cannot tell.
    clock: Clock


class Offer(NamedTuple):
    """A source of tags that the user may switch on."""

    topic: str
    pattern: str
    camera: str
    clock: Clock
    note: str


def judge_sighting(stream: Stream, robot: Robot, mounts: Mounts) -> Sighting:
    steadied = mounts.steadied(robot.base, stream)
    if not steadied.sample:  # Its joint is on another clock.
        return Sighting(None, find_clock(stream, robot.lead, None))
    stream = steadied
    camera, clock = robot.trace(stream.frame_id), find_clock(stream, robot.lead, None)
    is_still = stands_still(stream.trace.delayed(clock.offset), camera)
    if is_still is False and stream.trace.has_rotation and stream.trace.extent:
        # Seen from a landmark, the camera moves as the robot does. That may show a clock that the recorder did not.
        other = find_clock(stream.inverted(), robot.lead, camera)
        if other.offset and stands_still(stream.trace.delayed(other.offset), camera):
            return Sighting(True, other)
    return Sighting(is_still, clock)


def mount_if_camera(stream: Stream, robot: Robot, mounts: Mounts) -> bool:
    """For a stream in a frame that nothing places. If that is a camera on the robot, its mount is assumed."""
    if is_named_like_a_map(stream.frame_id) or not stream.frame_id or stream.frame_id == robot.lead.frame_id:
        return False
    trace = stream.trace.delayed(find_clock(stream, robot.lead, None).offset)
    ahead, optical = (motion_in_world(trace, robot.trace().of_frame(one.as_quat_xyzw())) for one in (AT_BASE, OPTICAL))
    if ahead is None or optical is None:
        is_camera, is_optical = bool(_CAMERA_NAME.search(stream.frame_id)), 'optical' in stream.frame_id
    else:
        is_camera, is_optical = min(ahead, optical) < _STILL_UNMOUNTED, optical < ahead
    if is_camera:
        mounts.assume(robot.base, stream.frame_id, OPTICAL if is_optical else AT_BASE)
    return is_camera


def tag_offers(transforms: list[Stream], robot: Robot, mounts: Mounts) -> list[Offer]:
    tags: dict[Stream, Sighting] = {}
    parents = {one.frame_id for one in transforms}
    for one in transforms:
        is_leaf = not robot.carries(one.child) and one.child not in parents and one.child != robot.lead.frame_id
        joints = mounts.joints_between(robot.base, one.frame_id)
        if not is_leaf or any(joint.topic != mounts.tf_topic for joint in joints):
            continue
        if joints or robot.carries(one.frame_id) or mount_if_camera(one, robot, mounts):
            sighting = judge_sighting(one, robot, mounts)
            if sighting.is_still or (sighting.is_still is None and _TAG_NAME.search(one.child)):
                tags[one] = sighting
    groups: dict[tuple[str, str], list[Stream]] = {}
    for one in tags:
        pattern = re.sub(r'\d+$', '*', literal(one.child))
        if any(fnmatchcase(other.child, pattern) for other in transforms if other not in tags and _is_no_tag(other)):
            pattern = literal(one.child)
        groups.setdefault((one.topic, pattern), []).append(one)
    return [_offer(*key, {one: tags[one] for one in group}) for key, group in sorted(groups.items())][:_MOST_OFFERS]


def _is_no_tag(transform: Stream) -> bool:
    """One that was glimpsed only briefly may still be a tag like the others."""
    return len(transform.trace) > _FEWEST_TO_JUDGE


def _offer(topic: str, pattern: str, tags: dict[Stream, Sighting]) -> Offer:
    if any(one.is_still for one in tags.values()):
        note = f'The transforms to {pattern!r} stand still in the world while the robot moves, as tags do.'
    else:
        note = f'The transforms to {pattern!r} are named like tags, but the bag does not show that they stand still.'
    most_seen = max(tags, key=lambda one: one.count)
    return Offer(topic, pattern, most_seen.frame_id, tags[most_seen].clock, note)


def literal(frame: str) -> str:
    """A glob that matches only this name."""
    return re.sub(r'([*?[])', r'[\1]', frame)
