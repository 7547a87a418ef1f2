"""Runs an engine over a bag, with the solver in line so that results repeat."""

from collections.abc import Callable, Iterator

from se3_manifold.errors import InputError
from se3_manifold.fusion.config import DEFAULT_CLOSURE_SOURCE, FusionConfig, SourceConfig
from se3_manifold.fusion.engine import Engine
from se3_manifold.fusion.readings import Dropped, Estimate
from se3_manifold.fusion.roles import LOOP_CLOSURE, TF_MSG
from se3_manifold.fusion.status import INFO, WARNING
from se3_manifold.fusion.tf_chain import TfChain
from se3_manifold.io.bags import Bag, Message, ros2_topic
from se3_manifold.io.tf_feed import TfFeed

Progress = Callable[[int, int], object]  # Messages done, and in all.


def topic_in(bag: Bag, topic: str, namespace: str) -> str:
    """The launch files move /tf and /tf_static into the namespace."""
    moved = ros2_topic(topic.lstrip('/'), namespace)
    return moved if topic in ('/tf', '/tf_static') and moved in bag.topics else ros2_topic(topic, namespace)


def check_sources(bag: Bag, config: FusionConfig, namespace: str) -> None:
    enabled = [config.sources[name] for name in config.odometries if config.sources[name].enabled]
    if not enabled:
        raise InputError(
            f'sources: every odometry is disabled. Set `enabled: true` on {" or ".join(config.odometries)}.'
        )
    wanted = [topic_in(bag, source.topic, namespace) for source in enabled]
    if not any(topic in bag.topics and bag.topics[topic].messages for topic in wanted):
        endings = (f'/{source.topic}' for source in enabled)
        found = [topic.removesuffix(end) for end in endings for topic in bag.topics if topic.endswith(end)]
        cure = (
            f'Try --namespace {found[0][1:]}.'
            if any(found[:1])
            else '`se3-manifold init` writes a configuration for a bag.'
        )
        raise InputError(f'{bag.path}: no odometry on {" or ".join(wanted)}. {bag.contents()} {cure}')


def run(
    bag: Bag,
    engine: Engine,
    namespace: str = '',
    also: tuple[str, Callable[[Message], object]] | None = None,
    progress: Progress | None = None,
    chain: TfChain | None = None,
) -> Iterator[Estimate]:
    """`also` is a further topic, and what to do with its messages. `chain` is given the bag's /tf."""
    config, front = engine.config, engine.front
    routes: dict[str, list[str]] = {}
    for name, source in front.sources.items():
        routes.setdefault(topic_in(bag, source.topic, namespace), []).append(name)
    static, moving = (topic_in(bag, topic, namespace) for topic in ('/tf_static', '/tf'))
    topics = {*routes, static, moving, *(also[:1] if also else ())}
    joints = TfFeed(front.frames, front.notices, Message.transforms_to)
    front.want_configured_frames()
    total = sum(bag.topics[topic].messages for topic in topics if topic in bag.topics)
    for done, message in enumerate(bag.messages(topics)):
        if also and message.topic == also[0]:
            also[1](message)
        try:
            if message.topic == static and message.kind == TF_MSG:
                yield from engine.add_transforms(message.readings())
            elif message.topic == moving and message.kind == TF_MSG:
                joints.add(message)
                if chain:
                    for transform in message.transforms_to(chain.wanted_children()):
                        chain.add(transform)
        except Dropped as why:
            front.notices.note_drop(message.topic, why)
        while joints.take_news():
            yield from engine.add_transforms([])
        for name in routes.get(message.topic, ()):
            try:
                for reading in message.readings_for(front.sources[name], config.base_frame):
                    yield from engine.add(name, reading, message.time)
            except Dropped as why:
                front.add_unreadable(name, why, now=message.time)
        while joints.take_news():  # The message may have named a new frame.
            yield from engine.add_transforms([])
        engine.catch_up()
        if progress and done % 500 == 0:
            progress(done, total)
    engine.step(finish=True)
    for name, source in config.sources.items():
        if source.enabled and not front.statuses[name].received:
            front.notices.note(name, 'silent', *_why_silent(bag, source, topic_in(bag, source.topic, namespace)))


def _why_silent(bag: Bag, source: SourceConfig, topic: str) -> tuple[str, str]:
    """A level and a text. A run may well close no loop, and a recorder then may not have the default topic."""
    if topic not in bag.topics:
        may_be_absent = source.role.is_relative and source.topic == DEFAULT_CLOSURE_SOURCE
        return INFO if may_be_absent else WARNING, f'the bag has no topic {topic}.'
    if bag.topics[topic].messages and source.message == TF_MSG:
        return WARNING, f'no transform on {topic} is one of its own. Check `child`.'
    return INFO if source.role is LOOP_CLOSURE else WARNING, f'the bag has no message on {topic}.'
