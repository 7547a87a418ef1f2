"""The standard messages as bytes: the one place that knows CDR, in which ROS 2 sends and records them.

Making a message object costs more than fusing it, so these functions go straight between bytes and Readings or poses.
A message starts with a prefix that gives its byte order. Each number is aligned to its size, counted from there.
"""

import struct
import sys
from collections.abc import Callable, Collection, Iterable, Sequence
from functools import lru_cache

import numpy as np

from se3_manifold.fusion import roles
from se3_manifold.fusion.config import SourceConfig
from se3_manifold.fusion.readings import NO_COVARIANCE, NO_POSE, SECOND, Dropped, ImuValues, Reading
from se3_manifold.geometry.arrays import Array
from se3_manifold.io.messages import taken_by

_PREFIX, _STAMP, _LENGTH, _DOUBLE, _POSE = 4, 8, 4, 8, 56  # Sizes in bytes. A length precedes each string and list.
_NAMES_KEPT = 64  # Sets of frame names whose bytes are cached: more than a node publishes.
_MOST_DIMENSIONS = 8  # Of an array's layout. An image has three, and a longer list would only take time to skip.
BYTE_ARRAY_MSG = 'std_msgs/UInt8MultiArray'
PLACEHOLDER = -1.2345678912345e300  # A coordinate whose bytes occur nowhere else in a message.


def _aligned(at: int, size: int) -> int:
    return at + (_PREFIX - at) % size


class _Decoder:
    """Reads messages of one byte order. Bytes that end too soon raise struct.error, IndexError or ValueError.

    Like rclpy, it ignores what follows a message, ends a name at its first zero, and replaces what is not UTF-8.
    """

    def __init__(self, order: str) -> None:
        self._double = np.dtype(f'{order}f8')
        self._length, self._stamp, self._pose, self._status, self._fix = (
            struct.Struct(order + fields).unpack_from for fields in ('I', 'iI', '7d', 'b', '12dB')
        )
        # Of each 3 by 3 covariance, only the diagonal is read, and of the last one only its first entry.
        self._imu = struct.Struct(f'{order}4d d24xd24xd 3d d24xd24xd 3d d64x').unpack_from
        self.by_kind: dict[str, Callable[[bytes], list[Reading]]] = {
            roles.ODOMETRY_MSG: self._odometry,
            roles.POSE_WITH_COVARIANCE_MSG: self._pose_with_covariance,
            roles.POSE_MSG: self._plain_pose,
            roles.TWIST_WITH_COVARIANCE_MSG: self._twist_with_covariance,
            roles.TWIST_MSG: self._plain_twist,
            roles.NAV_SAT_FIX_MSG: self._nav_sat_fix,
            roles.IMU_MSG: self._imu_sample,
            roles.TF_MSG: self._transforms,
        }

    def _name(self, data: bytes, at: int) -> tuple[str, int]:
        """A frame's name, and where it ends. Its length counts a closing zero, or is itself zero."""
        start = _aligned(at, _LENGTH) + _LENGTH
        end = start + self._length(data, start - _LENGTH)[0]
        if data[end - 1]:
            raise ValueError("a frame's name has no closing zero")
        return data[start:end].partition(b'\0')[0].decode(errors='replace').lstrip('/'), end

    def _header(self, data: bytes, at: int = _PREFIX) -> tuple[int, str, int]:
        """The stamp, the frame, and where they end."""
        seconds, nanoseconds = self._stamp(data, at)
        frame, end = self._name(data, at + _STAMP)
        return seconds * SECOND + nanoseconds, frame, end

    def _doubles(self, data: bytes, at: int, count: int) -> Array:
        at = _aligned(at, _DOUBLE)
        numbers = np.frombuffer(data[at : at + count * _DOUBLE], self._double, count)  # Only a copy is aligned.
        return numbers if self._double.isnative else numbers.astype(np.float64)

    def _odometry(self, data: bytes) -> list[Reading]:
        stamp, frame, at = self._header(data)
        child, at = self._name(data, at)
        numbers = self._doubles(data, at, 7 + 36 + 6 + 36)
        pose = self._pose(data, _aligned(at, _DOUBLE))
        return [Reading(stamp, frame, child, pose, numbers[7:43], numbers[49:], numbers[43:49])]

    def _pose_with_covariance(self, data: bytes) -> list[Reading]:
        stamp, frame, at = self._header(data)
        pose, covariance = self._pose(data, _aligned(at, _DOUBLE)), self._doubles(data, at + _POSE, 36)
        return [Reading(stamp, frame, '', pose, covariance, NO_COVARIANCE)]

    def _plain_pose(self, data: bytes) -> list[Reading]:
        stamp, frame, at = self._header(data)
        return [Reading(stamp, frame, '', self._pose(data, _aligned(at, _DOUBLE)), NO_COVARIANCE, NO_COVARIANCE)]

    def _twist_with_covariance(self, data: bytes) -> list[Reading]:
        stamp, frame, at = self._header(data)
        numbers = self._doubles(data, at, 6 + 36)
        return [Reading(stamp, frame, '', NO_POSE, NO_COVARIANCE, numbers[6:], numbers[:6])]

    def _plain_twist(self, data: bytes) -> list[Reading]:
        stamp, frame, at = self._header(data)
        return [Reading(stamp, frame, '', NO_POSE, NO_COVARIANCE, NO_COVARIANCE, self._doubles(data, at, 6))]

    def _nav_sat_fix(self, data: bytes) -> list[Reading]:
        stamp, frame, at = self._header(data)
        after_service = _aligned(at + 1, 2) + 2  # The status takes one byte, and the service two.
        *numbers, covariance_type = self._fix(data, _aligned(after_service, _DOUBLE))
        covariance = np.zeros((6, 6))
        if covariance_type:
            covariance[:3, :3] = numbers[3:6], numbers[6:9], numbers[9:]
        return [Reading(stamp, frame, '', (*numbers[:3], *self._status(data, at)), covariance.ravel(), NO_COVARIANCE)]

    def _imu_sample(self, data: bytes) -> list[Reading]:
        stamp, frame, at = self._header(data)
        numbers = self._imu(data, _aligned(at, _DOUBLE))  # Each quantity is followed by its variances.
        quantities = numbers[:4] + numbers[7:10] + numbers[13:16]
        values = ImuValues._make(quantities + numbers[4:7] + numbers[10:13] + numbers[16:])
        return [Reading(stamp, frame, '', values, NO_COVARIANCE, NO_COVARIANCE)]

    def _transforms(self, data: bytes) -> list[Reading]:
        found, at = [], _PREFIX + _LENGTH
        for _ in range(self._length(data, _PREFIX)[0]):
            stamp, parent, at = self._header(data, at)
            child, at = self._name(data, at)
            at = _aligned(at, _DOUBLE)
            found.append(Reading(stamp, parent, child, self._pose(data, at), NO_COVARIANCE, NO_COVARIANCE))
            at += _POSE
        return found

    def byte_array(self, data: bytes) -> bytes:
        at = _PREFIX + _LENGTH
        if self._length(data, _PREFIX)[0] > _MOST_DIMENSIONS:
            raise ValueError(f'its layout has over {_MOST_DIMENSIONS} dimensions')
        for _ in range(self._length(data, _PREFIX)[0]):  # Each has a label, a size and a stride.
            at = _aligned(self._name(data, at)[1], _LENGTH) + 2 * _LENGTH
        start = at + 2 * _LENGTH  # After the layout's offset, and the length.
        end = start + self._length(data, start - _LENGTH)[0]
        if end > len(data):
            raise ValueError('its data are cut short')
        return data[start:end]


_DECODERS = {b'\0\0': _Decoder('>'), b'\0\1': _Decoder('<')}  # By the first half of the prefix.
_MALFORMED = (struct.error, IndexError, ValueError)


def _decoder_of(kind: str, data: bytes) -> _Decoder:
    if (decoder := _DECODERS.get(data[:2])) is None:
        raise Dropped('undecodable', f'It is not a valid {kind}: it does not start as plain CDR does.')
    return decoder


def _undecodable(kind: str, data: bytes, error: Exception) -> Dropped:
    return Dropped('undecodable', f'Its {len(data)} bytes are not a valid {kind}: {error}.')


def readings(kind: str, data: bytes) -> list[Reading]:
    """What a message of one of the sources' types holds. Raises Dropped if its bytes are short or malformed."""
    try:
        return _decoder_of(kind, data).by_kind[kind](data)
    except _MALFORMED as error:
        raise _undecodable(kind, data, error) from None


def bytes_in(data: bytes) -> bytes:
    """The `data` of a UInt8MultiArray, whatever its layout. Raises Dropped as `readings` does."""
    try:
        return _decoder_of(BYTE_ARRAY_MSG, data).byte_array(data)
    except _MALFORMED as error:
        raise _undecodable(BYTE_ARRAY_MSG, data, error) from None


def readings_for(source: SourceConfig, base_frame: str, data: bytes) -> list[Reading]:
    return taken_by(source, base_frame, readings(source.message, data))


def transforms_in(data: bytes, children: Collection[str]) -> list[Reading]:
    """A TFMessage's transforms to these frames. On a busy /tf most messages name none, and are not decoded."""
    for child in children:
        if child.encode() in data:
            return [one for one in readings(roles.TF_MSG, data) if one.child in children]
    return []


# Encoding, in this machine's byte order. Poses, twists and covariances are arrays of doubles, as in a Reading.

_OWN_PREFIX = b'\0\1\0\0' if sys.byteorder == 'little' else b'\0\0\0\0'
_pack_length, _pack_stamp = struct.Struct('=I').pack, struct.Struct('=II').pack


def _stamp(stamp: int) -> bytes:
    seconds, nanoseconds = divmod(stamp, SECOND)
    return _pack_stamp(seconds % 2**32, nanoseconds)  # Seconds that do not fit wrap around, as in rclpy.


@lru_cache(_NAMES_KEPT)
def _names(at: int, frames: tuple[str, ...], next_size: int = _DOUBLE) -> bytes:
    """The frames' names as they are written from offset `at`, with the padding for the number that follows."""
    data = b''
    for frame in frames:
        name = frame.encode() + b'\0'
        data += bytes(-len(data) % _LENGTH) + _pack_length(len(name)) + name
    return data.ljust(_aligned(at + len(data), next_size) - at, b'\0')


def stamped(stamp: int, frames: tuple[str, ...], *arrays: Array) -> bytes:
    """A message that has a header, perhaps a child frame, and then only doubles: an Odometry or any stamped pose."""
    return b''.join([_OWN_PREFIX, _stamp(stamp), _names(_PREFIX + _STAMP, frames), *map(np.ndarray.tobytes, arrays)])


def byte_array(content: bytes) -> bytes:
    """A UInt8MultiArray with an empty layout."""
    return _OWN_PREFIX + bytes(2 * _LENGTH) + _pack_length(len(content)) + content


def tf_message(transforms: Sequence[tuple[str, str, int, Array]]) -> bytes:
    """Each transform is a parent frame, a child frame, a stamp and a pose."""
    data = _OWN_PREFIX + _pack_length(len(transforms))
    for parent, child, stamp, pose in transforms:
        data += _stamp(stamp) + _names(len(data) + _STAMP, (parent, child)) + pose.tobytes()
    return data


def path_message(stamps: Array, poses: Array, frame: str) -> bytes:
    """A Path of at least one pose, with the last one's stamp. It is made without a Python loop over the poses."""
    data = _OWN_PREFIX + _stamp(int(stamps[-1])) + _names(_PREFIX + _STAMP, (frame,), _LENGTH)
    data += _pack_length(len(stamps))
    # Only the first pose's padding depends on what precedes it, since each one ends with a double.
    data += _stamp(int(stamps[0])) + _names(len(data) + _STAMP, (frame,)) + poses[0].tobytes()
    name = np.frombuffer(_names(_PREFIX + _STAMP, (frame,)), np.uint8)
    rest = np.empty((len(stamps) - 1, _STAMP + len(name) + _POSE), np.uint8)
    rest[:, :_STAMP] = np.column_stack(np.divmod(stamps[1:], SECOND)).astype(np.uint32).view(np.uint8)
    rest[:, _STAMP:-_POSE] = name
    rest[:, -_POSE:] = np.ascontiguousarray(poses[1:]).view(np.uint8)
    return data + rest.tobytes()


def with_points(markers: bytes, point_lists: Iterable[Array]) -> bytes:
    """Puts each list of points in the place of the next point whose coordinates are all PLACEHOLDER.

    Marker's fields differ between ROS distributions, so rclpy serialises the rest of the MarkerArray.
    """
    pieces = markers.split(np.full(3, PLACEHOLDER).tobytes())
    for index, points in enumerate(point_lists):
        # Colour, lifetime, `frame_locked` and the count fill 32 bytes, so no padding follows the count.
        pieces[index] = pieces[index][:-_LENGTH] + _pack_length(points.size // 3) + points.tobytes()
    return b''.join(pieces)
