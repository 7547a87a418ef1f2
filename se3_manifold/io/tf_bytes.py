"""Picks a few transforms out of a serialised TFMessage. On a busy /tf, decoding every message would cost a core."""

import struct
from collections.abc import Collection

from se3_manifold.fusion.readings import NO_COVARIANCE, SECOND, Dropped, Reading

_PREFIX = 4  # Bytes before the CDR data, which is aligned from there. The second is odd for little-endian data.
# By that byte: a length, a stamp with the length that follows it, and a pose.
_FORMATS = [tuple(struct.Struct(order + fields) for fields in ('I', 'iII', '7d')) for order in '><']


def transforms_in(data: bytes, children: Collection[str]) -> list[Reading]:
    """Those whose child frame is one of these. Raises Dropped if the bytes are no TFMessage."""
    if not any(child.encode() in data for child in children):
        return []
    found = []
    try:
        length, stamp_and_length, pose = _FORMATS[data[1] & 1]
        at = _PREFIX + length.size
        for _ in range(length.unpack_from(data, _PREFIX)[0]):
            seconds, nanoseconds, size = stamp_and_length.unpack_from(data, at)
            parent, at = _text(data, at + stamp_and_length.size, size, length.size)
            child, at = _text(data, at + length.size, length.unpack_from(data, at)[0], 8)
            values, at = pose.unpack_from(data, at), at + pose.size
            if child in children:
                stamp = seconds * SECOND + nanoseconds
                found.append(Reading(stamp, parent, child, values, NO_COVARIANCE, NO_COVARIANCE))
    except (struct.error, IndexError) as error:
        raise Dropped('undecodable', f'It is not a valid TFMessage: {error}.') from None
    return found


def _text(data: bytes, at: int, size: int, next_alignment: int) -> tuple[str, int]:
    """A frame's name, whose size counts its closing zero, and where the next field starts."""
    end = at + size
    return data[at : end - 1].decode(errors='replace').lstrip('/'), end + (_PREFIX - end) % next_alignment
