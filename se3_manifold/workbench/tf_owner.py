"""Finds which of a bag's odometry topics is the one on /tf. Nav2 drives by that one."""

import numpy as np

from se3_manifold.fusion.frames import Frames
from se3_manifold.fusion.readings import IDENTITY, SECOND
from se3_manifold.geometry.arrays import Array
from se3_manifold.geometry.poses import SE3
from se3_manifold.workbench.survey import Stream

# A topic is the one on /tf if their positions differ by less than so many metres, plus what the robot
# covers in so many seconds, since a node may stamp the two a little apart.
_SAME_PLACE, _SAME_TIME = 0.05, 0.1
_USUAL = 95  # The percentile that counts. A reset, or a gap in one of them, makes a few samples differ.


def transform_of(odometry: Stream, transforms: list[Stream], frames: Frames) -> Stream | None:
    """The stream of /tf that moves the same body in the same frame."""
    return next((one for one in transforms if _are_comparable(one, odometry, frames)), None)


def distance_from(transform: Stream, odometry: Stream, frames: Frames) -> float | None:
    """Metres by which the two usually differ, or 0 if they are the same. None if they cannot be compared."""
    if not _are_comparable(transform, odometry, frames):
        return None
    times, positions = _positions(transform, frames.find(transform.child, _child_of(odometry)).pose)
    our_times, ours = _positions(odometry, IDENTITY)
    inside = (our_times >= times[0]) & (our_times <= times[-1])
    if len(times) < 2 or not inside.any():
        return None
    theirs = np.column_stack([np.interp(our_times[inside], times, axis) for axis in positions.T])
    distance = np.percentile(np.linalg.norm(ours[inside] - theirs, axis=1), _USUAL)
    speed = np.percentile(np.linalg.norm(np.diff(positions, axis=0), axis=1) / np.diff(times), _USUAL)
    return float(distance) if distance > _SAME_PLACE + _SAME_TIME * speed else 0.0


def _child_of(odometry: Stream) -> str:
    return odometry.child_frame or 'base_link'


def _are_comparable(transform: Stream, odometry: Stream, frames: Frames) -> bool:
    return odometry.frame_id == transform.frame_id and frames.connected(_child_of(odometry), transform.child)


def _positions(stream: Stream, child_T_frame: Array) -> tuple[Array, Array]:
    """Increasing times in seconds, and where the frame was."""
    stamps, firsts = np.unique([reading.stamp for reading in stream.sample], return_index=True)
    poses = SE3._of(np.array([stream.sample[index].pose() for index in firsts]))
    return stamps / SECOND, (poses @ SE3._of(child_T_frame)).translation
