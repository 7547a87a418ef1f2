"""Compares two accounts of one transform, such as a topic and /tf. Nav2 drives by the one on /tf."""

import numpy as np

from se3_manifold.fusion.frames import Frames
from se3_manifold.geometry.poses import SE3
from se3_manifold.workbench.survey import Stream
from se3_manifold.workbench.trace import NOWHERE, lengths

# A topic is the one on /tf if their positions differ by less than so many metres, plus what the robot
# covers in so many seconds, since a node may stamp the two a little apart.
_SAME_PLACE, _SAME_TIME = 0.05, 0.1
_USUAL = 95  # The percentile that counts. A reset, or a gap in one of them, makes a few samples differ.


def distance_from(transform: Stream, odometry: Stream, frames: Frames) -> float | None:
    """Metres by which the two usually differ, or 0 if they are the same. None if they cannot be compared."""
    child = odometry.child_frame or transform.child_frame
    if not (frames.connected(odometry.frame_id, transform.frame_id) and frames.connected(child, transform.child_frame)):
        return None
    theirs = transform.trace.of_frame(frames.find(transform.child_frame, child).pose)
    ours = odometry.trace.only(theirs.piece_at(odometry.trace.times) != NOWHERE)
    if not len(ours):
        return None
    positions = SE3._of(frames.find(transform.frame_id, odometry.frame_id).pose) @ ours.positions
    distance = np.percentile(lengths(positions - theirs.interpolated(theirs.positions, ours.times)), _USUAL)
    speed = np.percentile(lengths(np.diff(theirs.positions, axis=0)) / np.diff(theirs.times), _USUAL)
    return float(distance) if distance > _SAME_PLACE + _SAME_TIME * speed else 0.0
