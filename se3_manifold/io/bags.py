"""Bags as people have them: ROS 1, db3 or MCAP; split, compressed or cut short; with or without metadata.

Each file is read by itself, and messages are decoded by the built-in definitions of the standard types.
"""

import os
import re
import sqlite3
import struct
import tempfile
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import ExitStack, closing
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from rosbags import rosbag1, rosbag2
from rosbags.rosbag2.storage_mcap import McapReader
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from se3_manifold.errors import InputError
from se3_manifold.fusion.readings import Dropped, format_stamp
from se3_manifold.fusion.roles import TF_MSG
from se3_manifold.io import salvage
from se3_manifold.io.salvage import Record
from se3_manifold.io.salvage_db3 import read_db3

_SUFFIXES = {'.mcap': b'\x89MCAP', '.db3': b'SQLite format 3', '.bag': b'#ROSBAG V2.0'}
_SALVAGERS = {'.mcap': salvage.read_mcap, '.db3': read_db3, '.bag': salvage.read_ros1}


def ros2_topic(name: str, namespace: str = '') -> str:
    """The absolute name. What ROS 1 allowed and ROS 2 does not becomes an underscore."""
    name = name if name.startswith('/') else f'{namespace}/{name.replace("~/", "pose_graph/")}'
    return ''.join('/' + re.sub(r'\W|^(?=\d)', '_', part, flags=re.ASCII) for part in name.split('/') if part)


@cache
def typestore(ros1: bool) -> Any:
    store = get_typestore(Stores.ROS1_NOETIC if ros1 else Stores.ROS2_HUMBLE)
    if 'tf2_msgs/msg/TFMessage' not in store.types:
        store.register(get_types_from_msg('geometry_msgs/TransformStamped[] transforms', 'tf2_msgs/msg/TFMessage'))
    return store


class Message(NamedTuple):
    topic: str
    kind: str  # Such as nav_msgs/Odometry.
    time: int
    data: bytes
    ros1: bool

    def decoded(self) -> Any:
        store, name = typestore(self.ros1), self.kind.replace('/', '/msg/')
        try:
            return store.deserialize_ros1(self.data, name) if self.ros1 else store.deserialize_cdr(self.cdr(), name)
        except Exception as error:  # rosbags raises whatever its generated code runs into.
            raise Dropped('undecodable', f'It is not a valid {self.kind}: {error}') from None

    def cdr(self) -> bytes:
        if self.ros1:
            return bytes(typestore(True).ros1_to_cdr(self.data, self.kind.replace('/', '/msg/')))
        return salvage.decompress(self.data, 'zstd') if self.data[:4] == salvage.ZSTD_MAGIC else self.data


class Topic(NamedTuple):
    name: str  # As recorded.
    kind: str
    messages: int


class _File:
    """One storage file. `topics` counts messages by recorded name and type."""

    def __init__(self, path: Path, stack: ExitStack) -> None:
        self.name, self.path = str(path), path
        self.cut_short = ''
        self.topics: Counter[tuple[str, str]] = Counter()
        if self._magic().startswith(salvage.ZSTD_MAGIC):
            self.path = Path(stack.enter_context(tempfile.TemporaryDirectory())) / 'whole'
            with open(self.path, 'wb') as target:
                salvage.decompress_file(path, target)
        self.suffix = next((suffix for suffix, magic in _SUFFIXES.items() if self._magic().startswith(magic)), '')
        if not self.suffix:
            raise InputError(
                f'{path}: this is {"not a ROS 1 bag, a db3 or an MCAP file" if self._magic() else "an empty file"}.'
            )
        if self.path != path:
            self.path = self.path.rename(self.path.with_suffix(self.suffix))
        try:
            self.topics.update(self._index())
        except Exception as error:  # Whatever a damaged file makes the library raise.
            self.cut_short, self.topics = str(error), Counter()
            self.topics.update(record[:2] for record in self.records(None, []))
            if not self.topics:
                raise InputError(f'{path}: no message can be read from it: {error}') from None

    def _magic(self) -> bytes:
        with open(self.path, 'rb') as stream:
            return stream.read(16)

    def _reader(self) -> Any:
        return (rosbag1.Reader if self.suffix == '.bag' else McapReader)(self.path)

    def _database(self) -> sqlite3.Connection:
        mode = 'mode=ro' if os.path.exists(f'{self.path}-wal') else 'immutable=1'
        return sqlite3.connect(f'{self.path.resolve().as_uri()}?{mode}', uri=True)

    def _index(self) -> Counter[tuple[str, str]]:
        found: Counter[tuple[str, str]] = Counter()
        if self.suffix == '.db3':
            with closing(self._database()) as db:
                counts = dict(db.execute('SELECT topic_id, count(*) FROM messages GROUP BY topic_id').fetchall())
                for number, name, kind in db.execute('SELECT id, name, type FROM topics'):
                    found[name, kind] += counts.get(number, 0)
            return found
        reader = self._reader()
        reader.open()
        with closing(reader):
            for connection in reader.connections:
                found[connection.topic, connection.msgtype] += connection.msgcount
        return found

    def records(self, names: Collection[str] | None, warnings: list[str]) -> Iterator[Record]:
        time, problem = None, self.cut_short
        try:
            for record in self._read(names):
                time = record[2]
                if names is None or record[0] in names:
                    yield record
        except (
            EOFError,
            ValueError,
            KeyError,
            OSError,
            RuntimeError,
            struct.error,
            sqlite3.Error,
            rosbag1.ReaderError,
            rosbag2.ReaderError,
            salvage.zstd.ZstdError,
        ) as error:
            problem = str(error)
        if problem:
            where = (
                'before its first message' if time is None else f'after the message recorded at {format_stamp(time)}'
            )
            warnings.append(
                f'{self.name}: the file is cut short or damaged ({problem.rstrip(".")}). Reading stopped {where}.'
            )

    def _read(self, names: Collection[str] | None) -> Iterator[Record]:
        if self.cut_short:
            yield from _SALVAGERS[self.suffix](self.path)
        elif self.suffix == '.db3':
            with closing(self._database()) as db:
                rows = db.execute('SELECT id, name, type FROM topics')
                topics = {row[0]: row[1:] for row in rows if names is None or row[1] in names}
                chosen = f'+topic_id IN ({", ".join("?" * len(topics))})'
                query = f'SELECT topic_id, timestamp, data FROM messages WHERE {chosen} ORDER BY timestamp, id'
                for number, time, data in db.execute(query, list(topics)):
                    yield *topics[number], time, data
        else:
            reader = self._reader()
            reader.open()
            with closing(reader):
                connections = [one for one in reader.connections if names is None or one.topic in names]
                for connection, time, data in reader.messages(connections) if connections else ():
                    yield connection.topic, connection.msgtype, time, data


class Bag:
    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        self.warnings: list[str] = []
        self.topics: dict[str, Topic] = {}  # By ROS 2 name.
        self._files: list[_File] = []
        with ExitStack() as stack:
            paths = self._paths()
            for one in paths:
                try:
                    self._files.append(_File(one, stack))
                except (InputError, OSError) as error:
                    cause = str(error) if isinstance(error, InputError) else f'{one}: cannot be read: {error.strerror}.'
                    if not self._files and one == paths[-1]:
                        raise InputError(cause) from None
                    self.warnings.append(f'{cause} It is left out.')
            self._stack = stack.pop_all()
        for (name, kind), count in (item for file in self._files for item in file.topics.items()):
            known = self.topics.get(ros2_topic(name))
            self.topics[ros2_topic(name)] = Topic(name, _kind(kind), count + (known.messages if known else 0))

    def __enter__(self) -> 'Bag':
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def _paths(self) -> list[Path]:
        folder = self.path.parent if self.path.name == 'metadata.yaml' else self.path
        if not folder.is_dir():
            return [folder]
        names = {
            one.name for one in folder.iterdir() if re.search(r'^[^.].*\.(mcap|db3|bag)(\.zstd|\.active)?$', one.name)
        }
        names -= {f'{name}.zstd' for name in names}  # Playing a compressed bag leaves both behind.
        if not names:
            raise InputError(f'{folder}: this folder holds no .mcap, .db3 or .bag file.')
        return [
            folder / name
            for name in sorted(names, key=lambda name: [part.zfill(30) for part in re.split(r'(\d+)', name)])
        ]

    def contents(self) -> str:
        listed = [f'{topic.name} ({topic.kind}, {topic.messages} messages)' for _, topic in sorted(self.topics.items())]
        return f'It holds {", ".join(listed) or "no topics"}.'

    def messages(self, topics: Collection[str]) -> Iterator[Message]:
        """Those on these ROS 2 topics, in recorded order."""
        for file in self._files:
            wanted = {name: ros2_topic(name) for name, _ in file.topics if ros2_topic(name) in topics}
            found: list[str] = []
            for name, kind, time, data in file.records(wanted, found):
                yield Message(wanted[name], _kind(kind), time, data, file.suffix == '.bag')
            self.warnings += [warning for warning in found if warning not in self.warnings]


@cache
def _kind(name: str) -> str:
    name = name.replace('/msg/', '/')
    return TF_MSG if name == 'tf/tfMessage' else name
