"""The fields that the fleet's messages are made of. Numbers are little-endian, and reading a field checks it."""

import math
import struct
from functools import lru_cache

import numpy as np

from se3_manifold.fusion.config import DatumConfig, is_robot_name
from se3_manifold.fusion.pages import LONGEST_NAME
from se3_manifold.fusion.readings import MAX_COORDINATE, MAX_STAMP
from se3_manifold.geometry.arrays import Array

# Of a standard deviation, a scale or a whitener's entry. Products of a few squares of it are still far from overflow.
LARGEST_FACTOR = 1e15
UNIT_TOLERANCE = 1e-5  # Of a quaternion's length: a hundred times the rounding of 32-bit floats.


class Malformed(ValueError):
    """Bytes are not what the format allows. The text is a clause that says why."""


def require(holds: object, fault: str) -> None:
    if not holds:
        raise Malformed(fault)


class Writer:
    """Gathers fields. It checks only that they can be written, and leaves their values to the reader."""

    def __init__(self) -> None:
        self.data = bytearray()

    def put(self, layout: str, *values: object) -> None:
        try:
            self.data += struct.pack('<' + layout, *values)
        except (struct.error, OverflowError) as error:
            raise Malformed(f'a number does not fit its field ({error})') from None

    def array(self, values: Array, dtype: str, shape: tuple[int, ...]) -> None:
        require(np.shape(values) == shape, f'an array has the shape {np.shape(values)} in place of {shape}')
        with np.errstate(over='ignore'):
            self.data += np.asarray(values).astype(dtype).tobytes()

    def name(self, name: str) -> None:
        text = name.encode()
        require(len(text) <= LONGEST_NAME, f'a name is longer than {LONGEST_NAME} bytes')
        self.put(f'B{len(text)}s', len(text), text)

    def quaternion(self, xyzw: Array) -> None:
        self.put('4f', *xyzw)

    def pose(self, pose: Array, is_planar: bool = False) -> None:
        if is_planar:
            self.put('2df', pose[0], pose[1], yaw_of(pose))
        else:
            self.put('3d4f', *pose)

    def matrices(self, matrices: Array, count: int, dof: int) -> None:
        """A bit for each entry that is not zero in all of them, and then those entries of each."""
        require(np.shape(matrices) == (count, dof, dof), f'a matrix is not {dof}x{dof}')
        entries = np.reshape(matrices, (count, -1))
        is_used = entries.any(axis=0)
        self.data += np.packbits(is_used, bitorder='little').tobytes()
        self.array(entries[:, is_used], '<f4', (count, int(is_used.sum())))

    def datum(self, datum: DatumConfig | None) -> None:
        self.put('?', datum is not None)
        if datum:
            self.put('4d', datum.latitude, datum.longitude, datum.altitude, datum.yaw)


def yaw_of(poses: Array) -> Array:
    """From -pi to pi, whichever sign the quaternion has."""
    z, w = poses[..., 5], poses[..., 6]
    return np.arctan2(2 * w * z, w * w - z * z)


@lru_cache(maxsize=256)
def _used_entries(mask: bytes, dof: int, is_lower: bool) -> Array:
    entries = np.flatnonzero(np.unpackbits(np.frombuffer(mask, np.uint8), bitorder='little'))
    require((entries < dof * dof).all(), 'a matrix has too many entries')
    require(not is_lower or (entries % dof <= entries // dof).all(), 'a root is not lower triangular')
    return entries


class Reader:
    """Takes fields in turn, and raises Malformed. Its comparisons are written so that NaN fails them."""

    def __init__(self, data: bytes, at: int = 0) -> None:
        self._data, self.at = data, at

    def raw(self, size: int) -> bytes:
        start, self.at = self.at, self.at + size
        require(self.at <= len(self._data), 'it is cut short')
        return self._data[start : self.at]

    def rest(self) -> bytes:
        return self.raw(len(self._data) - self.at)

    def finish(self) -> None:
        require(self.at == len(self._data), 'bytes follow its end')

    def take(self, layout: str) -> tuple:
        layout = '<' + layout
        return struct.unpack(layout, self.raw(struct.calcsize(layout)))

    def count(self, most: int, what: str) -> int:
        if (count := self.raw(1)[0]) > most:
            raise Malformed(f'it has more than {most} {what}')
        return count

    def flag(self) -> bool:
        value = self.raw(1)[0]
        require(value <= 1, 'a flag is neither 0 nor 1')
        return bool(value)

    def time(self) -> int:
        (time,) = self.take('Q')
        require(time <= MAX_STAMP, 'a time is out of range')
        return time

    def name(self) -> str:
        try:
            return self.raw(self.count(LONGEST_NAME, 'bytes in a name')).decode()
        except UnicodeDecodeError:
            raise Malformed('a name is not UTF-8') from None

    def robot(self) -> str:
        name = self.name()
        require(is_robot_name(name), "a robot's name is not fit for a namespace")
        return name

    def numbers(self, layout: str, low: float, high: float, what: str) -> tuple[float, ...]:
        numbers = self.take(layout)
        for number in numbers:
            if not low <= number <= high:
                raise Malformed(f'{what} is out of range')
        return numbers

    def table(self, rows: int, columns: int, largest: float, what: str) -> Array:
        """Of 32-bit floats."""
        table = np.frombuffer(self.raw(4 * rows * columns), '<f4')
        if not np.abs(table).max(initial=0.0) <= largest:
            raise Malformed(f'{what} is out of range')
        return table.astype(float).reshape(rows, columns)

    def quaternion(self) -> Array:
        return np.array(self._unit_quaternion())

    def pose(self, is_planar: bool = False) -> Array:
        position = self.numbers('2d' if is_planar else '3d', -MAX_COORDINATE, MAX_COORDINATE, 'a coordinate')
        if not is_planar:
            return np.array([*position, *self._unit_quaternion()])
        (yaw,) = self.numbers('f', -math.tau, math.tau, 'a yaw')
        return np.array([*position, 0.0, 0.0, 0.0, math.sin(yaw / 2), math.cos(yaw / 2)])

    def matrices(self, count: int, dof: int, is_lower: bool = False) -> Array:
        entries = _used_entries(self.raw((dof * dof + 7) // 8), dof, is_lower)
        matrices = np.zeros((count, dof * dof))
        matrices[:, entries] = self.table(count, len(entries), LARGEST_FACTOR, "a matrix's entry")
        return matrices.reshape(count, dof, dof)

    def datum(self) -> DatumConfig | None:
        if not self.flag():
            return None
        latitude, longitude, altitude, yaw = self.take('4d')
        is_on_earth = abs(latitude) <= 90 and abs(longitude) <= 360 and abs(altitude) <= MAX_COORDINATE
        require(is_on_earth and math.isfinite(yaw), 'a datum is out of range')
        return DatumConfig(latitude, longitude, altitude, yaw)

    def _unit_quaternion(self) -> list[float]:
        xyzw = self.take('4f')
        length = math.hypot(*xyzw)
        require(abs(length - 1) <= UNIT_TOLERANCE, 'a quaternion is not of unit length')
        return [part / length for part in xyzw]
