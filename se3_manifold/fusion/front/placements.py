"""Where a sensor's frame sits in the graph."""

import numpy as np

from se3_manifold.fusion.config import FusionConfig
from se3_manifold.fusion.exchange import Placement
from se3_manifold.fusion.frames import Frames
from se3_manifold.fusion.keys import Mount, Offset
from se3_manifold.fusion.readings import IDENTITY, PLANAR_AXES
from se3_manifold.geometry import pose_ops
from se3_manifold.geometry.arrays import sandwich

_VARIANCE_FLOOR = 1e-10  # m² and rad². It lets a mount's covariance be inverted when a `stddev` is zero.
_SAME_PLACE = 1e-6  # Metres. An optical frame differs from its camera's by a rotation alone.


def placement_of(frame: str, frames: Frames, config: FusionConfig) -> Placement | None:
    """The frame's position, with the base's axes. None if it is exactly at the base. Joints are at rest."""
    base, planar = config.base_frame, config.two_d_mode
    mount = frames.find_at_rest(base, frame)
    pose = np.array([*mount.pose[:2], 0.0 if planar else mount.pose[2], *IDENTITY[3:]])
    if not mount.uncertain_frame:
        return Placement(Offset(' '.join(map(repr, pose[:3].tolist()))), pose) if pose[:3].any() else None
    uncertain = frames.find_at_rest(base, mount.uncertain_frame)
    shares_error = np.allclose(uncertain.pose[:3], mount.pose[:3], rtol=0, atol=_SAME_PLACE)
    name, configured = (mount.uncertain_frame, uncertain.pose) if shares_error else (frame, mount.pose)
    covariance = sandwich(pose_ops.to_fixed_axes(mount.pose, 6), mount.covariance) + _VARIANCE_FLOOR * np.eye(6)
    axes = PLANAR_AXES if planar else list(range(6))
    return Placement(Mount(name), pose, covariance[np.ix_(axes, axes)], tuple(configured.tolist()))
