"""What one map's measurements are taken from: its datum, and how each landmark hangs."""

from collections.abc import Mapping

import numpy as np

from se3_manifold.fusion.config import MAX_LANDMARKS, DatumConfig, FusionConfig
from se3_manifold.fusion.readings import IDENTITY, NO_STAMP, Dropped, rotation_of
from se3_manifold.fusion.status import INFO, Notices
from se3_manifold.fusion.timeline import Timeline
from se3_manifold.geometry import pose_ops
from se3_manifold.geometry.arrays import Array


class MapReferences:
    """Each reference is fixed by the first message that needs it, and then holds for the life of the map."""

    def __init__(self, config: FusionConfig, notices: Notices) -> None:
        self.datum = config.datum
        self._planar, self._notices = config.two_d_mode, notices
        self._has_map_file = bool(config.map_file)
        self._landmarks: dict[str, Array] = {}  # Each one's height and the rotation that levels it, as one row.
        self._new_landmarks: dict[str, Array] = {}

    def start_datum(self, latitude: float, longitude: float, altitude: float) -> DatumConfig:
        self.datum = DatumConfig(latitude, longitude, altitude)
        self._notices.note(
            'datum', 'datum', INFO, f'the map starts at {latitude:.8f}, {longitude:.8f}, {altitude:.2f} m.'
        )
        return self.datum

    def levelled(self, landmark: str, pose: Array, sensor_height: float) -> Array:
        """In the plane, a landmark's heading is its turn since it was first seen, however it hangs."""
        if landmark not in self._landmarks:
            if len(self._landmarks) >= MAX_LANDMARKS:
                raise Dropped('too_many_landmarks', f'There are over {MAX_LANDMARKS} landmarks. Narrow `child`.')
            hanging = np.array([0.0, 0.0, sensor_height + pose[2], *pose_ops.inverse(pose)[3:]])
            self._landmarks[landmark] = self._new_landmarks[landmark] = hanging if self._planar else IDENTITY
        return pose_ops.compose(pose, rotation_of(self._landmarks[landmark]))

    def time_of_past(self, stamp: int, timeline: Timeline, present: int) -> int:
        """As `Timeline.time_of_past`. NO_STAMP for a time that only `map_file` can know."""
        try:
            return timeline.time_of_past(stamp, present)
        except Dropped:
            if self._has_map_file:
                return NO_STAMP
            raise

    def take_new_landmarks(self) -> dict[str, Array]:
        taken, self._new_landmarks = self._new_landmarks, {}
        return taken

    def restore(self, datum: DatumConfig | None, landmarks: Mapping[str, Array]) -> None:
        self.datum, self._landmarks = datum, dict(landmarks)
