"""Where a frame was on the robot at a stamp, for the keyframes and for `replay --at`."""

from se3_manifold.fusion.config import FusionConfig
from se3_manifold.fusion.exchange import Placement
from se3_manifold.fusion.frames import Frames, Transform
from se3_manifold.fusion.front.placements import placement_of
from se3_manifold.fusion.keys import Mount
from se3_manifold.fusion.readings import Dropped

# base_T_frame, and the mounts whose estimate in the graph would correct that, the nearest first.
Mounting = tuple[Transform, tuple[Placement, ...]]


class Mountings:
    """A frame that has not moved gets the same object again, so that many stamps cost little."""

    def __init__(self, frames: Frames, config: FusionConfig) -> None:
        self._frames, self._config = frames, config
        self._latest: dict[str, Mounting] = {}
        self._revision = frames.revision

    def at(self, frame: str, stamp: int) -> Mounting:
        """Raises Dropped if that is not known, or not yet."""
        transform = self._frames.find(self._config.base_frame, frame)
        if self._revision != self._frames.revision:
            self._latest, self._revision = {}, self._frames.revision
        latest = self._latest.get(frame)
        if latest is None or latest[0] is not transform:
            placements = latest[1] if latest else self._uncertain_placements(frame, transform)
            latest = self._latest[frame] = transform, placements
        return latest

    def _uncertain_placements(self, frame: str, transform: Transform) -> tuple[Placement, ...]:
        found = []
        for name in (frame, transform.uncertain_frame) if transform.uncertain_frame else ():
            try:
                found.append(placement_of(name, self._frames, self._config))
            except Dropped:  # It has no fixed place on the base.
                continue
        return tuple(one for one in found if one and isinstance(one.key, Mount))
