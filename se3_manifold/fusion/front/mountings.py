"""Where a frame was on the robot at a stamp, for the keyframes and for `replay --at`."""

from se3_manifold.fusion.config import FusionConfig
from se3_manifold.fusion.exchange import Placement
from se3_manifold.fusion.frames import Frames, Mounting, Transform
from se3_manifold.fusion.front.placements import placement_of
from se3_manifold.fusion.keys import Mount


class Mountings:
    """A frame that has not moved gets the same object again, so that many stamps cost little."""

    def __init__(self, frames: Frames, config: FusionConfig) -> None:
        self._frames, self._config = frames, config
        self._latest: dict[str, Mounting] = {}

    def at(self, frame: str, stamp: int) -> Mounting:
        """Raises Dropped if that is not known, or not yet."""
        transform = self._frames.find_at(self._config.base_frame, frame, stamp)
        latest = self._latest.get(frame)
        if latest is None or latest[0] is not transform:
            placements = self._uncertain_placements(frame, transform)
            latest = self._latest[frame] = transform, placements
        return latest

    def _uncertain_placements(self, frame: str, transform: Transform) -> tuple[Placement, ...]:
        """The graph's vertex for a frame that moves is at its first joint that has moved."""
        if not transform.uncertain_frame:
            return ()
        frames, config = self._frames, self._config
        names = frames.first_moved(config.base_frame, frame) or frame, transform.uncertain_frame
        found = (placement_of(name, frames, config) for name in names)
        return tuple(one for one in found if one and isinstance(one.key, Mount))
