"""Names the settings that have no effect, such as a mount that no source uses."""

from collections.abc import Collection, Iterator, Mapping

from se3_manifold.fusion.config import FusionConfig
from se3_manifold.fusion.frames import Frames
from se3_manifold.fusion.readings import Reading
from se3_manifold.fusion.roles import IMU_MSG, LANDMARK, NAV_SAT_FIX_MSG, TF_MSG, TWIST_MESSAGES
from se3_manifold.fusion.status import WARNING, Notices

_KIND = 'no_effect'
_MOST_FRAMES = 100  # For each source. It bounds memory against a publisher that makes up new names.


class SettingsWatch:
    """Collects the frames that each source's messages name."""

    def __init__(self, config: FusionConfig) -> None:
        self._config = config
        self._named: dict[str, set[tuple[str, str]]] = {name: set() for name in config.all_sources}

    def see(self, source: str, reading: Reading) -> None:
        if len(named := self._named[source]) < _MOST_FRAMES:
            named.add((reading.frame_id.partition('@')[0], reading.named_frame))

    def tell(self, frames: Frames, notices: Notices) -> None:
        """Call it now and then. It says each thing once, and takes back what a late static transform disproves."""
        idle = dict(idle_settings(self._config, frames, self._named))
        for key in [key for key in notices.by_key if key[1] == _KIND and key[0] not in idle]:
            del notices.by_key[key]
        for setting, text in idle.items():
            notices.note_once(setting, _KIND, WARNING, text)


def idle_settings(
    config: FusionConfig, frames: Frames, named: Mapping[str, Collection[tuple[str, str]]]
) -> Iterator[tuple[str, str]]:
    """Each one's dotted name, and why it has no effect. `named` has the pairs of frames in each source's messages."""
    sources = config.sources
    for name, source in sources.items():
        if source.child and source.message != TF_MSG:
            yield f'sources.{name}.child', f'it has no effect, since the source is not a {TF_MSG}.'
    for frame, sensor in config.sensors.items():
        if not sensor.xyz and not any(sensor.stddev):
            yield f'sensors.{frame}', 'it has no effect, since it has neither `xyz` nor `stddev`.'
        elif not sensor.xyz and sensor.parent and frames.parent(frame) not in ('', sensor.parent):
            yield f'sensors.{frame}.parent', 'it has no effect without `xyz`, since the mount is read from /tf_static.'
    yield from _idle_mounts(config, frames, named)


def _idle_mounts(
    config: FusionConfig, frames: Frames, named: Mapping[str, Collection[tuple[str, str]]]
) -> Iterator[tuple[str, str]]:
    # The frames above the base and the map join others to those, and lead on to the transforms on /tf.
    used = {*frames.chain(config.base_frame), *frames.chain(config.map_frame)}
    overridden: dict[str, str] = {}
    for name, source in config.all_sources.items():
        used.update(frames.chain(source.frame))
        for frame_id, child in named.get(name, ()):
            is_about_frame_id = source.message in (NAV_SAT_FIX_MSG, IMU_MSG) or source.role is LANDMARK
            own, other = (frame_id, '') if is_about_frame_id or source.message in TWIST_MESSAGES else (child, frame_id)
            used.update(frames.chain(other))
            if source.frame:
                overridden.update(dict.fromkeys(frames.chain(own), name))
            else:
                used.update(frames.chain(own))
    # A source that has not spoken yet may still name any frame.
    all_have_spoken = all(named.get(name) or not source.enabled for name, source in config.sources.items())
    for frame, sensor in config.sensors.items():
        if frame in used or not (sensor.xyz or any(sensor.stddev)):
            continue
        if frame in overridden:
            name = overridden[frame]
            text = f'sources.{name}.frame puts that sensor at {config.sources[name].frame!r}. Delete that `frame`.'
            yield f'sensors.{frame}', f'it has no effect, since {text}'
        elif all_have_spoken:
            yield (
                f'sensors.{frame}',
                "it has no effect, since no source's messages name that frame. Set a source's `frame`.",
            )
