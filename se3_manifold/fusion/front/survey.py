"""The landmarks whose places the user has given: under `landmarks`, or as map → tag on /tf_static."""

from fnmatch import fnmatchcase

import numpy as np

from se3_manifold.fusion.config import FusionConfig, LandmarkConfig
from se3_manifold.fusion.exchange import Survey, Surveyed
from se3_manifold.fusion.frames import Frames
from se3_manifold.fusion.roles import LANDMARK, TF_MSG
from se3_manifold.fusion.status import WARNING, Notices
from se3_manifold.geometry.arrays import Array
from se3_manifold.geometry.poses import SE3


def survey_of(config: FusionConfig, frames: Frames, notices: Notices) -> Survey:
    """The parameter wins over /tf_static. Any static frame in the map counts, once a landmark of its name is seen."""
    landmarks = {
        name: _surveyed(frames.find(config.map_frame, name).pose, config.landmarks.get(name), has_orientation=True)
        for name in frames.names()
        if name != config.map_frame and frames.connected(config.map_frame, name)
    }
    is_awaited = any(_may_be_seen(name, config) for name in landmarks)
    if config.awaits_datum:
        if is_awaited:
            text = 'its tags are not used as surveyed landmarks, since GNSS needs a `datum` that fits them. Set one.'
            notices.note_once('/tf_static', 'no_datum', WARNING, text)
        landmarks, is_awaited = {}, False
    for name, given in config.landmarks.items():
        if given.xyz:
            pose = SE3.from_ypr([*given.xyz, *reversed(given.rpy or (0, 0, 0))])._values
            landmarks[name] = _surveyed(pose, given, has_orientation=bool(given.rpy))
    return Survey(landmarks, is_awaited or config.has_known_places, frames.revision)


def _surveyed(pose: Array, given: LandmarkConfig | None, has_orientation: bool) -> Surveyed:
    variances = np.square((given or LandmarkConfig()).stddev)
    return Surveyed(pose, np.where(has_orientation or np.arange(6) < 3, variances, np.inf))


def _may_be_seen(name: str, config: FusionConfig) -> bool:
    return any(
        fnmatchcase(name, source.child) if source.message == TF_MSG else name == source_name
        for source_name, source in config.sources.items()
        if source.role is LANDMARK
    )
