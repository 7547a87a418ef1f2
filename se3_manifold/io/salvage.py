"""What the readers of damaged bags share, and the one for ROS 1, which needs no index as rosbags does.

Each yields records, and raises EOFError or ValueError where the file stops making sense.
"""

import bz2
import io
import os
import struct
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

import lz4.frame

from se3_manifold.fusion.readings import format_stamp

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

_MAX_RECORD = 2**31  # Bytes. A length beyond it is damage, and must not be allocated.
_DECOMPRESSORS: dict[str, Any] = {
    'zstd': zstd.ZstdDecompressor,
    'lz4': lz4.frame.LZ4FrameDecompressor,
    'bz2': bz2.BZ2Decompressor,
}


class Channel(NamedTuple):
    """A topic as it was recorded, with its type and the encoding of its messages."""

    topic: str
    kind: str
    encoding: str = 'cdr'


Record = tuple[Channel, int, bytes]  # With the time at which it was recorded, and the data.


def damage_warning(name: str, problem: str, last_time: int | None) -> str:
    where = 'before its first message'
    if last_time is not None:
        where = f'after the message recorded at {format_stamp(last_time)}'
    return f'{name}: the file is cut short or damaged ({problem.rstrip(".")}). Reading stopped {where}.'


def decompress(data: bytes, method: str, limit: int = _MAX_RECORD) -> bytes:
    """As much as there is, if the bytes are cut short. They may be several frames."""
    if method in ('', 'none'):
        return data
    if method not in _DECOMPRESSORS:
        raise ValueError(f'the compression {method[:40]!r} is not known')
    frames, room = [], min(limit, _MAX_RECORD)
    try:
        while data and room:
            decompressor = _DECOMPRESSORS[method]()
            frames.append(decompressor.decompress(data, room))
            data, room = decompressor.unused_data, room - len(frames[-1])
    except (OSError, RuntimeError, zstd.ZstdError) as error:
        if not frames:
            raise ValueError(f'a {method} chunk cannot be decompressed: {error}') from None
    return b''.join(frames)


def decompress_file(path: Path, target: IO[bytes]) -> None:
    """What is lost shows when the result is read."""
    decompressor = zstd.ZstdDecompressor()
    with open(path, 'rb') as stream:
        try:
            while data := stream.read(2**16):
                while data:
                    decompressor = zstd.ZstdDecompressor() if decompressor.eof else decompressor
                    target.write(decompressor.decompress(data))
                    data = decompressor.unused_data
        except zstd.ZstdError:
            pass


def _exactly(stream: IO[bytes], size: int) -> bytes:
    data = stream.read(size) if size < _MAX_RECORD else b''
    if len(data) < size:
        raise EOFError('a record is cut short')
    return data


def _sized(stream: IO[bytes]) -> bytes:
    return _exactly(stream, struct.unpack('<I', _exactly(stream, 4))[0])


def read_ros1(path: Path) -> Iterator[Record]:
    connections: dict[bytes, Channel] = {}

    def header(data: bytes) -> dict[bytes, bytes]:
        stream, found = io.BytesIO(data), {}
        while stream.tell() < len(data):
            name, _, found[name] = _sized(stream).partition(b'=')
        return found

    def records(stream: IO[bytes], end: int) -> Iterator[Record]:
        while stream.tell() < end:
            fields = header(_sized(stream))
            if fields.get(b'op') == b'\x05':
                # The chunk that was being written has no length yet, and runs to the end of the file.
                size = struct.unpack('<I', _exactly(stream, 4))[0] or end
                data = decompress(stream.read(min(size, end - stream.tell())), fields[b'compression'].decode())
                yield from records(io.BytesIO(data), len(data))
                continue
            body = _sized(stream)
            if fields.get(b'op') == b'\x07':
                connections[fields[b'conn']] = Channel(
                    fields[b'topic'].decode(), header(body)[b'type'].decode(), 'ros1'
                )
            elif fields.get(b'op') == b'\x02' and fields[b'conn'] in connections:
                seconds, nanoseconds = struct.unpack('<II', fields[b'time'])
                yield connections[fields[b'conn']], seconds * 10**9 + nanoseconds, body

    with open(path, 'rb') as stream:
        stream.seek(13)
        yield from records(stream, os.path.getsize(path))
