"""What one map's measurements are taken from: its datum, and how each landmark hangs."""

from collections.abc import Mapping

from se3_manifold.fusion.config import DatumConfig, FusionConfig
from se3_manifold.fusion.readings import IDENTITY, Dropped, rotation_of
from se3_manifold.fusion.status import INFO, Notices
from se3_manifold.geometry import pose_ops
from se3_manifold.geometry.arrays import Array

_MAX_LANDMARKS = 10_000  # It bounds memory against a `child` that matches ever new names.


class MapReferences:
    """Each reference is fixed by the first message that needs it, and then holds for the life of the map."""

    def __init__(self, config: FusionConfig, notices: Notices) -> None:
        self.datum = config.datum
        self._planar, self._notices = config.two_d_mode, notices
        self._landmarks: dict[str, Array] = {}  # The rotation that levels each one.
        self._new_landmarks: dict[str, Array] = {}

    def start_datum(self, latitude: float, longitude: float, altitude: float) -> DatumConfig:
        self.datum = DatumConfig(latitude, longitude, altitude)
        self._notices.note(
            'datum', 'datum', INFO, f'the map starts at {latitude:.8f}, {longitude:.8f}, {altitude:.2f} m.'
        )
        return self.datum

    def levelled(self, landmark: str, pose: Array) -> Array:
        """In the plane, a landmark's heading is its turn since it was first seen, however it hangs."""
        if landmark not in self._landmarks:
            if len(self._landmarks) >= _MAX_LANDMARKS:
                raise Dropped('too_many_landmarks', f'There are over {_MAX_LANDMARKS} landmarks. Narrow `child`.')
            rotation = pose_ops.inverse(rotation_of(pose)) if self._planar else IDENTITY
            self._landmarks[landmark] = self._new_landmarks[landmark] = rotation
        return pose_ops.compose(pose, self._landmarks[landmark])

    def take_new_landmarks(self) -> dict[str, Array]:
        taken, self._new_landmarks = self._new_landmarks, {}
        return taken

    def restore(self, datum: DatumConfig | None, landmarks: Mapping[str, Array]) -> None:
        self.datum, self._landmarks = datum, dict(landmarks)
