"""Runs an engine over a bag, with the solver in line so that results repeat."""

from collections.abc import Callable, Collection, Iterator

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
_MESSAGES_BETWEEN_REPORTS = 500  # Of progress.


def topic_in(bag: Bag, topic: str, namespace: str) -> str:
    """The launch files move /tf and /tf_static into the namespace."""
    moved = ros2_topic(topic.lstrip('/'), namespace)
    return moved if topic in ('/tf', '/tf_static') and moved in bag.topics else ros2_topic(topic, namespace)


def check_sources(bag: Bag, config: FusionConfig, namespace: str, is_in_fleet: bool = False) -> None:
    enabled = [config.sources[name] for name in config.odometries if config.sources[name].enabled]
    if not enabled:
        raise InputError(
            f'sources: every odometry is disabled. Set `enabled: true` on {" or ".join(config.odometries)}.'
        )
    wanted = [topic_in(bag, source.topic, namespace) for source in enabled]
    if not any(topic in bag.topics and bag.topics[topic].messages for topic in wanted):
        endings = (f'/{source.topic}' for source in enabled)
        found = [topic.removesuffix(end) for end in endings for topic in bag.topics if topic.endswith(end)]
        robots = sorted({one[1:] for one in found if one} - {namespace})
        if is_in_fleet and robots:
            cure = f'The namespaces with odometry are {", ".join(robots)}.'
        elif any(found[:1]):
            cure = f'Try --namespace {found[0][1:]}.'
        else:
            cure = '`se3-manifold init` writes a configuration for a bag.'
        raise InputError(f'{bag.path}: no odometry on {" or ".join(wanted)}. {bag.contents()} {cure}')


class Feed:
    """Gives one engine the messages of its namespace."""

    def __init__(self, bag: Bag, engine: Engine, namespace: str, chain: TfChain | None = None) -> None:
        """`chain` is given the bag's /tf."""
        self._bag, self._engine, self._namespace, self._chain = bag, engine, namespace, chain
        front = engine.front
        self._routes: dict[str, list[str]] = {}
        for name, source in front.sources.items():
            self._routes.setdefault(topic_in(bag, source.topic, namespace), []).append(name)
        self._static, self._moving = (topic_in(bag, topic, namespace) for topic in ('/tf_static', '/tf'))
        self.topics = {*self._routes, self._static, self._moving}
        self._joints = TfFeed(front.frames, front.notices, Message.transforms_to)
        front.want_configured_frames()

    def take(self, message: Message) -> Iterator[Estimate]:
        """Each estimate is yielded before the back end has had its turn."""
        engine, front, joints = self._engine, self._engine.front, self._joints
        try:
            if message.topic == self._static and message.kind == TF_MSG:
                yield from engine.add_transforms(message.readings())
            elif message.topic == self._moving and message.kind == TF_MSG:
                joints.add(message)
                if self._chain:
                    for transform in message.transforms_to(self._chain.wanted_children()):
                        self._chain.add(transform)
        except Dropped as why:
            front.notices.note_drop(message.topic, why)
        while joints.take_news():
            yield from engine.add_transforms([])
        for name in self._routes.get(message.topic, ()):
            try:
                for reading in message.readings_for(front.sources[name], engine.config.base_frame):
                    yield from engine.add(name, reading, message.time)
            except Dropped as why:
                front.add_unreadable(name, why, now=message.time)
        while joints.take_news():  # The message may have named a new frame.
            yield from engine.add_transforms([])
        engine.catch_up()

    def finish(self) -> None:
        """Call it at the end of the bag."""
        bag, front = self._bag, self._engine.front
        self._engine.step(finish=True)
        for name, source in front.config.sources.items():
            if source.enabled and not front.statuses[name].received:
                topic = topic_in(bag, source.topic, self._namespace)
                front.notices.note(name, 'silent', *_why_silent(bag, source, topic))


def messages(bag: Bag, topics: Collection[str], progress: Progress | None = None) -> Iterator[Message]:
    total = sum(bag.topics[topic].messages for topic in topics if topic in bag.topics)
    for done, message in enumerate(bag.messages(topics)):
        yield message
        if progress and done % _MESSAGES_BETWEEN_REPORTS == 0:
            progress(done, total)


def run(bag: Bag, engine: Engine, namespace: str = '') -> Iterator[Estimate]:
    feed = Feed(bag, engine, namespace)
    for message in bag.messages(feed.topics):
        yield from feed.take(message)
    feed.finish()


def _why_silent(bag: Bag, source: SourceConfig, topic: str) -> tuple[str, str]:
    """A level and a text. A run may well close no loop, and a recorder then may not have the default topic."""
    if topic not in bag.topics:
        may_be_absent = source.role.is_relative and source.topic == DEFAULT_CLOSURE_SOURCE
        return INFO if may_be_absent else WARNING, f'the bag has no topic {topic}.'
    if bag.topics[topic].messages and source.message == TF_MSG:
        return WARNING, f'no transform on {topic} is one of its own. Check `child`.'
    return INFO if source.role is LOOP_CLOSURE else WARNING, f'the bag has no message on {topic}.'
