"""Reads bags that were cut short. They have no index, so rosbags refuses them; these readers need none.

Each yields (topic, type, record time, data), and raises EOFError or ValueError where the file stops making sense.
"""

import bz2
import io
import os
import struct
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import lz4.frame

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

Record = tuple[str, str, int, bytes]
ZSTD_MAGIC = b'\x28\xb5\x2f\xfd'
_MAX_RECORD = 2**31
_DECOMPRESSORS: dict[str, Any] = {
    'zstd': zstd.ZstdDecompressor,
    'lz4': lz4.frame.LZ4FrameDecompressor,
    'bz2': bz2.BZ2Decompressor,
}


def decompress(data: bytes, method: str) -> bytes:
    """As much as there is, if the data is cut short."""
    if method in ('', 'none'):
        return data
    try:
        return _DECOMPRESSORS[method]().decompress(data, _MAX_RECORD)
    except (KeyError, OSError, RuntimeError, zstd.ZstdError) as error:
        raise ValueError(f'a {method} chunk cannot be decompressed ({error})') from None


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


def read_mcap(path: Path) -> Iterator[Record]:
    schemas: dict[int, str] = {}
    channels: dict[int, tuple[str, str]] = {}

    def records(stream: IO[bytes], end: int) -> Iterator[Record]:
        while stream.tell() < end:
            kind, size = struct.unpack('<BQ', _exactly(stream, 9))
            body = io.BytesIO(stream.read(min(size, end - stream.tell())) if kind == 6 else _exactly(stream, size))
            if kind == 3:
                number = struct.unpack('<H', _exactly(body, 2))[0]
                schemas[number] = _sized(body).decode()
            elif kind == 4:
                number, schema = struct.unpack('<HH', _exactly(body, 4))
                channels[number] = _sized(body).decode(), schemas.get(schema, '')
            elif kind == 5:
                number, _, time, _ = struct.unpack('<HIQQ', _exactly(body, 22))
                if number in channels:
                    yield *channels[number], time, body.read()
            elif kind == 6:
                _exactly(body, 28)
                method = _sized(body).decode()
                data = decompress(body.read()[8:], method)
                yield from records(io.BytesIO(data), len(data))
            elif kind == 0:
                raise EOFError('the rest is zeros')

    with open(path, 'rb') as stream:
        stream.seek(8)
        yield from records(stream, os.path.getsize(path))


def read_ros1(path: Path) -> Iterator[Record]:
    connections: dict[bytes, tuple[str, str]] = {}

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
                connections[fields[b'conn']] = fields[b'topic'].decode(), header(body)[b'type'].decode()
            elif fields.get(b'op') == b'\x02' and fields[b'conn'] in connections:
                seconds, nanoseconds = struct.unpack('<II', fields[b'time'])
                yield *connections[fields[b'conn']], seconds * 10**9 + nanoseconds, body

    with open(path, 'rb') as stream:
        stream.seek(13)
        yield from records(stream, os.path.getsize(path))
