"""Bags as people have them: ROS 1, db3 or MCAP; split, compressed or cut short; with or without metadata.

Each file is read by itself, and messages are decoded as the standard types, whatever definitions it holds.
"""

import os
import re
import sqlite3
import struct
import tempfile
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import rosbags  # noqa: F401  # So that a missing extra shows at once. Its parts are slow to import, and wait for ROS 1.

from se3_manifold.errors import InputError
from se3_manifold.fusion.config import SourceConfig
from se3_manifold.fusion.readings import Dropped, Reading
from se3_manifold.fusion.roles import TF_MSG
from se3_manifold.io import cdr, salvage
from se3_manifold.io.bag_files import ZSTD_MAGIC, files_of, format_of
from se3_manifold.io.mcap_file import McapFile
from se3_manifold.io.messages import readings_of, taken_by
from se3_manifold.io.salvage import Channel, Record
from se3_manifold.io.salvage_db3 import read_db3

_SALVAGERS = {'.db3': read_db3, '.bag': salvage.read_ros1}
_ROS_ENCODINGS = ('cdr', 'ros1')


def ros2_topic(name: str, namespace: str = '') -> str:
    """The absolute name. What ROS 1 allowed and ROS 2 does not becomes an underscore."""
    name = name if name.startswith('/') else f'{namespace}/{name.replace("~/", "pose_graph/")}'
    return ''.join('/' + re.sub(r'\W|^(?=\d)', '_', part, flags=re.ASCII) for part in name.split('/') if part)


@cache
def typestore(ros1: bool) -> Any:
    from rosbags.typesys import Stores, get_types_from_msg, get_typestore

    store = get_typestore(Stores.ROS1_NOETIC if ros1 else Stores.ROS2_HUMBLE)
    if 'tf2_msgs/msg/TFMessage' not in store.types:
        store.register(get_types_from_msg('geometry_msgs/TransformStamped[] transforms', 'tf2_msgs/msg/TFMessage'))
    return store


class Message(NamedTuple):
    """One recorded message, still serialised."""

    topic: str
    kind: str  # Such as nav_msgs/Odometry.
    time: int
    data: bytes
    ros1: bool

    def readings(self) -> list[Reading]:
        """Of a type that a source may have. This and the next two raise Dropped on short or malformed bytes."""
        return readings_of(self.kind, self.decoded()) if self.ros1 else cdr.readings(self.kind, self._plain())

    def readings_for(self, source: SourceConfig, base_frame: str) -> list[Reading]:
        if self.kind != source.message:
            raise Dropped('wrong_type', f'{self.topic} carries {self.kind}, not {source.message}. Set `message`.')
        return taken_by(source, base_frame, self.readings())

    def transforms_to(self, children: Collection[str]) -> list[Reading]:
        if self.ros1:
            return [one for one in self.readings() if one.child in children]
        return cdr.transforms_in(self._plain(), children)

    def _plain(self) -> bytes:
        try:
            return self.cdr()
        except ValueError as error:
            raise Dropped('undecodable', f'It is not a valid {self.kind}: {error}') from None

    def decoded(self) -> Any:
        """As an object of rosbags."""
        store, name = typestore(self.ros1), self.kind.replace('/', '/msg/')
        try:
            return store.deserialize_ros1(self.data, name) if self.ros1 else store.deserialize_cdr(self.cdr(), name)
        except Exception as error:  # rosbags raises whatever its generated code runs into.
            raise Dropped('undecodable', f'It is not a valid {self.kind}: {error}') from None

    def cdr(self) -> bytes:
        if self.ros1:
            return bytes(typestore(True).ros1_to_cdr(self.data, self.kind.replace('/', '/msg/')))
        return salvage.decompress(self.data, 'zstd') if self.data[:4] == ZSTD_MAGIC else self.data


class Topic(NamedTuple):
    name: str  # As recorded.
    kind: str
    messages: int


@contextmanager
def _ros1_reader(path: Path) -> Iterator[Any]:
    from rosbags import rosbag1

    try:
        with rosbag1.Reader(path) as reader:
            yield reader
    except rosbag1.ReaderError as error:
        raise ValueError(str(error)) from None


class _File:
    """One db3 or ROS 1 file, called `name` in messages. `counts` has the number of messages on each channel."""

    def __init__(self, path: Path, name: str, suffix: str) -> None:
        self.name, self.path, self.suffix = name, path, suffix
        self.cut_short = ''
        try:
            self.counts = self._index()
        except Exception as error:  # Whatever a damaged file makes the library raise.
            self.cut_short = str(error)
            self.counts = Counter(channel for channel, _, _ in self.records(None, []))
            if not self.counts:
                raise InputError(f'{name}: no message can be read from it: {error}') from None

    def _database(self) -> sqlite3.Connection:
        real = self.path.resolve()  # SQLite keeps its log beside the file itself, and not beside a link to it.
        mode = 'mode=ro' if os.path.exists(f'{real}-wal') else 'immutable=1'
        return sqlite3.connect(f'{real.as_uri()}?{mode}', uri=True)

    def _index(self) -> Counter[Channel]:
        found: Counter[Channel] = Counter()
        if self.suffix == '.db3':
            with closing(self._database()) as db:
                counts = dict(db.execute('SELECT topic_id, count(*) FROM messages GROUP BY topic_id').fetchall())
                for number, name, kind in db.execute('SELECT id, name, type FROM topics'):
                    found[Channel(name, kind)] += counts.get(number, 0)
            return found
        with _ros1_reader(self.path) as reader:
            for connection in reader.connections:
                found[Channel(connection.topic, connection.msgtype, 'ros1')] += connection.msgcount
        return found

    def records(self, names: Collection[str] | None, warnings: list[str]) -> Iterator[Record]:
        time, problem = None, self.cut_short
        try:
            for channel, time, data in self._read(names):
                if names is None or channel.topic in names:
                    yield channel, time, data
        except (
            EOFError,
            ValueError,
            KeyError,
            OSError,
            RuntimeError,
            struct.error,
            sqlite3.Error,
            salvage.zstd.ZstdError,
        ) as error:
            problem = str(error)
        if problem:
            warnings.append(salvage.damage_warning(self.name, problem, time))

    def _read(self, names: Collection[str] | None) -> Iterator[Record]:
        if self.cut_short:
            yield from _SALVAGERS[self.suffix](self.path)
        elif self.suffix == '.db3':
            with closing(self._database()) as db:
                rows = db.execute('SELECT id, name, type FROM topics')
                topics = {row[0]: Channel(*row[1:]) for row in rows if names is None or row[1] in names}
                chosen = f'+topic_id IN ({", ".join("?" * len(topics))})'
                columns = "topic_id, timestamp, CAST(ifnull(data, '') AS BLOB)"  # A damaged cell may have any type.
                query = f'SELECT {columns} FROM messages WHERE {chosen} ORDER BY timestamp, id'
                for number, time, data in db.execute(query, list(topics)):
                    yield topics[number], time, data
        else:
            with _ros1_reader(self.path) as reader:
                channels = {one.id: Channel(one.topic, one.msgtype, 'ros1') for one in reader.connections}
                connections = [one for one in reader.connections if names is None or one.topic in names]
                for connection, time, data in reader.messages(connections) if connections else ():
                    yield channels[connection.id], time, data


def _open(path: Path, stack: ExitStack) -> _File | McapFile:
    whole = path
    if format_of(path) == '.zstd':
        whole = Path(stack.enter_context(tempfile.TemporaryDirectory())) / 'whole'
        with open(whole, 'wb') as target:
            salvage.decompress_file(path, target)
    suffix = format_of(whole)
    if suffix == '.mcap':
        return McapFile(whole, str(path))
    if suffix in _SALVAGERS:
        return _File(whole, str(path), suffix)
    what = 'not a ROS 1 bag, a db3 or an MCAP file' if whole.stat().st_size else 'an empty file'
    raise InputError(f'{path}: this is {what}.')


class Bag:
    """The files of one recording. `warnings` grows as reading comes upon damage."""

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        self.warnings: list[str] = []
        self.topics: dict[str, Topic] = {}  # By ROS 2 name.
        self._files: list[_File | McapFile] = []
        with ExitStack() as stack:
            paths = files_of(self.path)
            for one in paths:
                try:
                    self._files.append(_open(one, stack))
                except (InputError, OSError) as error:
                    cause = str(error) if isinstance(error, InputError) else f'{one}: cannot be read: {error.strerror}.'
                    if not self._files and one == paths[-1]:
                        raise InputError(cause) from None
                    self.warnings.append(f'{cause} It is left out.')
            self._stack = stack.pop_all()
        by_name: dict[str, Counter[Channel]] = {}
        for channel, count in (item for file in self._files for item in file.counts.items()):
            by_name.setdefault(ros2_topic(channel.topic), Counter())[channel] += count
        for name, counts in by_name.items():
            chief = max(counts.items(), key=_usefulness)[0]
            self.topics[name] = Topic(chief.topic, _kind(chief), counts.total())

    def __enter__(self) -> 'Bag':
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def contents(self) -> str:
        listed = [f'{topic.name} ({topic.kind}, {topic.messages} messages)' for _, topic in sorted(self.topics.items())]
        return f'It holds {", ".join(listed) or "no topics"}.'

    def messages(self, topics: Collection[str]) -> Iterator[Message]:
        """Those on these ROS 2 topics, in recorded order."""
        for file in self._files:
            wanted = {one.topic: ros2_topic(one.topic) for one in file.counts if ros2_topic(one.topic) in topics}
            found: list[str] = []
            for channel, time, data in file.records(wanted, found):
                yield Message(wanted[channel.topic], _kind(channel), time, data, channel.encoding == 'ros1')
            self.warnings += [warning for warning in found if warning not in self.warnings]


def _usefulness(counted: tuple[Channel, int]) -> tuple[bool, int]:
    """Of channels that share a topic, the fullest one that can be decoded gives the topic its type."""
    channel, count = counted
    return bool(count and channel.kind) and channel.encoding in _ROS_ENCODINGS, count


@cache
def _kind(channel: Channel) -> str:
    """A foreign encoding is part of the name, so that nothing takes such a message for one of ROS."""
    name = channel.kind.replace('/msg/', '/') or 'no type'
    if channel.encoding not in _ROS_ENCODINGS:
        return f'{name} in {channel.encoding}'
    return TF_MSG if name == 'tf/tfMessage' else name
