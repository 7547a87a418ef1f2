"""Where a sensor's frame sits in the graph."""

import numpy as np

from se3_manifold.fusion.config import FusionConfig
from se3_manifold.fusion.exchange import NamedMount, Placement
from se3_manifold.fusion.frames import Frames
from se3_manifold.fusion.keys import Mount, Offset
from se3_manifold.fusion.pages import LONGEST_NAME, MOST_MOUNTS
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


def named_mounts(frames: Frames, config: FusionConfig) -> dict[str, NamedMount]:
    """The frames that are fixed on the robot. If there are too many, those that the configuration names come first."""
    base = config.base_frame
    names = [base, *(source.frame for source in config.sources.values()), *config.sensors, *frames.names()]
    fixed = [
        name for name in dict.fromkeys(names) if frames.connected(base, name) and len(name.encode()) <= LONGEST_NAME
    ]
    return {
        name: NamedMount(frames.find(base, name).pose[3:], placement_of(name, frames, config))
        for name in fixed[:MOST_MOUNTS]
    }
