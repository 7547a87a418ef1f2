"""Carries `init`'s comments over to the file that `calibrate` writes, as far as they are still true of it."""

from se3_manifold.fusion.config import FusionConfig, from_parameters
from se3_manifold.io.bags import Bag
from se3_manifold.workbench.audit.draft import Draft
from se3_manifold.workbench.playback import topic_in


def keep_notes(audited: Draft, draft: Draft, config: FusionConfig, bag: Bag, namespace: str) -> None:
    """`audited` is what `init` says of the bag. Its comments are added to `draft`, whose values are `config`."""
    suggested = from_parameters(FusionConfig, audited.values)

    def keep(theirs: str, ours: str) -> None:
        draft.comments[ours] = [*audited.comments.get(theirs, ()), *draft.comments.get(ours, ())]

    draft.header += [line for line in audited.header if line not in draft.header]
    for key, value in audited.values.items():
        if audited.comments.get(key) and getattr(suggested, key) == getattr(config, key):
            draft.values.setdefault(key, value)
            keep(key, key)
    for frame, sensor in suggested.sensors.items():
        if (ours := config.sensors.get(frame)) and (ours.xyz, ours.rpy or (0, 0, 0)) == (sensor.xyz, sensor.rpy):
            keep(f'sensors.{frame}', f'sensors.{frame}')

    names = {(topic_in(bag, one.topic, namespace), one.child): name for name, one in config.sources.items()}
    for name, source in suggested.sources.items():
        our_name = names.get((topic_in(bag, source.topic, namespace), source.child))
        if our_name is None or config.sources[our_name].role is not source.role:
            continue
        keep(f'sources.{name}', f'sources.{our_name}')
        if source.use == config.sources[our_name].use:
            keep(f'sources.{name}.use', f'sources.{our_name}.use')
        if config.sources[our_name].covariance != 'auto':
            notes = draft.comments[f'sources.{our_name}']
            notes[0] = notes[0].partition(' `covariance: auto`')[0]
    topics = {topic for topic, _ in names}
    draft.left_out = {topic: why for topic, why in audited.left_out.items() if topic not in topics}
    draft.offers = {
        name: (note, source)
        for name, (note, source) in audited.offers.items()
        if name not in config.sources
        and (topic_in(bag, source['topic'], namespace), source.get('child', '')) not in names
    }
