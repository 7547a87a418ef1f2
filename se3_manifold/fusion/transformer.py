"""Carries a pose and its covariance over static transforms and joints, for `pose_transformer`."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from se3_manifold.fusion.config import TransformerConfig
from se3_manifold.fusion.covariances import mended_covariance
from se3_manifold.fusion.frames import Frames, carry
from se3_manifold.fusion.readings import SECOND, Dropped, Reading
from se3_manifold.fusion.roles import ODOMETRY_MSG
from se3_manifold.geometry import pose_ops
from se3_manifold.geometry.arrays import Array

_LARGEST_VARIANCE = 9e11  # A driver's mark for an unused axis is cut to this, so that sums with it stay finite.
_VELOCITY_TIME = SECOND // 50  # A joint's velocity is its mean over so long before the stamp: about one of its samples.


class Transformed(NamedTuple):
    """The answer to one message."""

    reading: Reading  # The pose of the target child in the target frame.
    child_T_target: Array  # The target child's pose in the old one.
    velocity: Array | None  # For an Odometry, the target child's twist against the old one, if a joint moves it.


def transformed(config: TransformerConfig, frames: Frames, reading: Reading) -> Transformed:
    """Raises Dropped, which is a NotYet if /tf has not reached the message's stamp."""
    frame = config.frame or reading.named_frame or 'base_link'
    parent, child = config.target_frame or reading.frame_id, config.target_child_frame or frame
    pose, stamp = reading.pose(), reading.stamp
    frames.want(child, seen_from=frame)  # So that both sides are listened to at once.
    before, after = frames.find_at(parent, reading.frame_id, stamp), frames.find_at(frame, child, stamp)
    velocity = None
    if config.message == ODOMETRY_MSG and frames.first_moved(frame, child):
        earlier = frames.find_at(frame, child, stamp - _VELOCITY_TIME)
        velocity = pose_ops.log(pose_ops.between(earlier.pose, after.pose), 6) * SECOND / _VELOCITY_TIME
    covariance = mended_covariance(np.minimum(reading.covariance, _LARGEST_VARIANCE).reshape(6, 6))
    if covariance is None:
        raise Dropped('bad_covariance', 'Its covariance holds NaN or a negative variance. Check the driver.')
    pose, covariance = carry(before, pose, covariance, after)
    result = replace(reading, frame_id=parent, child=child, values=tuple(pose.tolist()), covariance=covariance)
    result.pose()  # Refuses one that the transforms have moved out of range.
    return Transformed(result, after.pose, velocity)
