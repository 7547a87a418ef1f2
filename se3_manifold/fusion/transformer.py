"""Carries a pose and its covariance over static transforms, for `pose_transformer`."""

from dataclasses import replace

import numpy as np

from se3_manifold.fusion.config import TransformerConfig
from se3_manifold.fusion.covariances import mended_covariance
from se3_manifold.fusion.frames import Frames, carry
from se3_manifold.fusion.readings import Dropped, Reading
from se3_manifold.geometry.arrays import Array

_LARGEST_VARIANCE = 9e11  # A driver's mark for an unused axis is cut to this, so that sums with it stay finite.


def transformed(config: TransformerConfig, frames: Frames, reading: Reading) -> tuple[Reading, Array]:
    """The pose of the target child in the target frame, and that child's pose in the old one."""
    frame = config.frame or reading.named_frame or 'base_link'
    parent, child = config.target_frame or reading.frame_id, config.target_child_frame or frame
    pose, before, after = reading.pose(), frames.find(parent, reading.frame_id), frames.find(frame, child)
    covariance = mended_covariance(np.minimum(reading.covariance, _LARGEST_VARIANCE).reshape(6, 6))
    if covariance is None:
        raise Dropped('bad_covariance', 'Its covariance holds NaN or a negative variance. Check the driver.')
    pose, covariance = carry(before, pose, covariance, after)
    result = replace(reading, frame_id=parent, child=child, values=tuple(pose.tolist()), covariance=covariance)
    result.pose()  # Refuses one that the transforms have moved out of range.
    return result, after.pose
