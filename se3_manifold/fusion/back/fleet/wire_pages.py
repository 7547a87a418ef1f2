"""The bytes of a log's header and of a page's contents. The state file keeps them too, so a change needs a new
version of both formats.

Decoding is the union's only guard. It raises Malformed for anything that `pages` does not allow.
"""

import math
import struct

import numpy as np

from se3_manifold.fusion import pages
from se3_manifold.fusion.back.fleet.wire_fields import (
    LARGEST_FACTOR,
    UNIT_TOLERANCE,
    Malformed,
    Reader,
    Writer,
    require,
    yaw_of,
)
from se3_manifold.fusion.exchange import Placement
from se3_manifold.fusion.keys import Mount, Offset
from se3_manifold.fusion.pages import (
    Contents,
    End,
    EndKind,
    Log,
    NamedMount,
    Settings,
    SharedNoise,
    SharedObservation,
    Slack,
    Steps,
)
from se3_manifold.fusion.readings import MAX_COORDINATE, MAX_STAMP
from se3_manifold.geometry.arrays import Array

LARGEST_ID = 2**63 - 1  # SQLite's integers are signed.
MOST_CONTENTS = 63_000  # Bytes. With our headers and those of DDS, that fits a UDP datagram.
# An observation's ends. Its first byte is an index into this.
_PAIRS = (
    (EndKind.MAP, EndKind.OWN),
    (EndKind.OWN, EndKind.OWN),
    (EndKind.PEER, EndKind.OWN),
    (EndKind.OWN, EndKind.LANDMARK),
    (EndKind.LANDMARK, EndKind.OWN),
    (EndKind.MAP, EndKind.LANDMARK),
)
_LARGEST_VARIANCE = LARGEST_FACTOR**2


def encode_log(log: Log) -> bytes:
    writer = Writer()
    writer.put('QQQq?', log.id, log.continues, log.start, log.offset, log.two_d_mode)
    writer.name(log.robot)
    writer.datum(log.configured_datum)
    return bytes(writer.data)


def decode_log(header: bytes) -> Log:
    reader = Reader(header)
    (log, continues), start, (offset,) = reader.take('QQ'), reader.time(), reader.take('q')
    require(0 < log <= LARGEST_ID and continues <= LARGEST_ID and continues != log, "a log's id is out of range")
    require(abs(offset) <= MAX_STAMP, "a log's offset is out of range")
    two_d_mode, robot, datum = reader.flag(), reader.robot(), reader.datum()
    reader.finish()
    return Log(log, robot, start, offset, continues, two_d_mode, datum)


def encode_contents(contents: Contents, log: Log) -> bytes:
    writer = _PageWriter(log)
    writer.steps(contents.steps)
    writer.put('B', len(contents.observations))
    for observation in contents.observations:
        writer.observation(observation)
    writer.put('B', len(contents.slacks))
    for slack in contents.slacks:
        writer.put('QQ2f', *slack)
    writer.put('?', contents.settings is not None)
    if contents.settings:
        writer.settings(contents.settings)
    if any(contents.doubt):
        writer.put('2f', *contents.doubt)
    return bytes(writer.data)


def decode_contents(data: bytes, log: Log) -> Contents:
    require(len(data) <= MOST_CONTENTS, f'it has more than {MOST_CONTENTS} bytes')
    reader = _PageReader(data, log)
    contents = Contents(
        steps=reader.steps(),
        observations=tuple(reader.observation() for _ in range(reader.count(pages.MOST_OBSERVATIONS, 'observations'))),
        slacks=tuple(reader.slack() for _ in range(reader.count(pages.MOST_SLACKS, 'slacks'))),
        settings=reader.settings() if reader.flag() else None,
        doubt=reader.doubt(),
    )
    reader.finish()
    return contents


class _PageWriter(Writer):
    """Writes the parts of one page."""

    def __init__(self, log: Log) -> None:
        super().__init__()
        self._is_planar, self._dof = log.two_d_mode, 3 if log.two_d_mode else 6
        self._placements: dict[bytes, int] = {}  # Their numbers, from 1.

    def steps(self, steps: Steps | None) -> None:
        self.put('B', count := len(steps.ends) if steps else 0)
        if not steps or not count:
            return
        self.put('Q', steps.start)
        self.array(steps.ends, '<i8', (count,))
        require(np.shape(steps.motions) == (count, 7), 'it has not one pose for each step')
        if self._is_planar:
            self.array(np.column_stack([steps.motions[:, :2], yaw_of(steps.motions)]), '<f4', (count, 3))
        else:
            self.array(steps.motions, '<f4', (count, 7))
        self.matrices(steps.roots, count, self._dof)
        self.put(f'{count}B', *np.asarray(steps.unscaled).tolist())

    def observation(self, observation: SharedObservation) -> None:
        pair = observation.first.kind, observation.second.kind
        require(pair in _PAIRS, 'an observation has ends that cannot go together')
        self.put('B', _PAIRS.index(pair))
        self.name(observation.source)
        self._end(observation.first)
        self._end(observation.second)
        self.pose(observation.measured, self._is_planar and pair[0] is not EndKind.PEER)
        self.matrices(observation.whitener[None], 1, self._dof)
        self.put('I?', observation.messages, observation.is_withdrawn)

    def settings(self, settings: Settings) -> None:
        self.quaternion(settings.attitude)
        self.datum(settings.datum)
        self.put('B', len(settings.mounts))
        for frame, mount in settings.mounts.items():
            self.name(frame)
            self.quaternion(mount.rotation)
            self._placement(mount.placement)
        self.put('B', len(settings.noise))
        for source, noise in settings.noise.items():
            self.name(source)
            self.array(noise.scales, '<f4', (self._dof,))
            self.put('2fd', noise.correlation_time, noise.correlation_distance, noise.persistent_share)
            self.put('??', noise.may_grow, noise.may_shrink)

    def _end(self, end: End) -> None:
        if end.kind is EndKind.OWN:
            self.put('Q', end.time)
            self._placement(end.placement)
        elif end.kind is EndKind.PEER:
            self.put('Q', end.time)
            self.name(end.name)
            self.name(end.frame)
        elif end.kind is EndKind.LANDMARK:
            self.name(end.name)
            self.put('?', end.levelling is not None)
            if end.levelling is not None:
                self.quaternion(end.levelling)

    def _placement(self, placement: Placement | None) -> None:
        """Its number in this page, or 0 for none. The first time, the placement itself follows."""
        if placement is None:
            return self.put('B', 0)
        data = self._spell_out(placement)
        is_new = data not in self._placements
        self.put('B', self._placements.setdefault(data, len(self._placements) + 1))
        if is_new:
            self.data += data

    def _spell_out(self, placement: Placement) -> bytes:
        writer, key, covariance = Writer(), placement.key, placement.covariance
        is_exact = isinstance(key, Offset) and covariance is None
        require(is_exact or (isinstance(key, Mount) and covariance is not None), 'a placement has the wrong key')
        writer.pose(placement.pose)
        writer.put('?', is_exact)
        if isinstance(key, Offset):
            writer.name(key.xyz)
        elif covariance is not None:
            writer.name(key.frame)
            writer.put('H', key.revision)
            try:  # Rounding its Cholesky factor leaves it positive definite.
                writer.matrices(np.linalg.cholesky(covariance)[None], 1, self._dof)
            except np.linalg.LinAlgError:
                raise Malformed("a mount's covariance is not positive definite") from None
            writer.put('?', bool(placement.configured))
            if placement.configured:
                writer.put('7d', *placement.configured)
        return bytes(writer.data)


class _PageReader(Reader):
    """Reads and checks the parts of one page."""

    def __init__(self, data: bytes, log: Log) -> None:
        super().__init__(data)
        self._start, self._is_planar, self._dof = log.start, log.two_d_mode, 3 if log.two_d_mode else 6
        self._placements: list[Placement | None] = [None]

    def steps(self) -> Steps | None:
        if not (count := self.count(pages.MOST_STEPS, 'steps')):
            return None
        start, *ends = times = self.take(f'{count + 1}q')
        require(self._start <= start and ends[-1] <= MAX_STAMP, "a step's time is out of range")
        require(all(map(int.__lt__, times, ends)), 'the times of its steps do not increase')
        motions, roots, unscaled = self._motions(count), self.matrices(count, self._dof, True), self.take(f'{count}B')
        require(max(unscaled) < 1 << self._dof, 'a step marks a row that it does not have')
        return Steps(start, np.array(ends, np.int64), motions, roots, np.array(unscaled, np.int64))

    def observation(self) -> SharedObservation:
        (pair,) = self.take('B')
        require(pair < len(_PAIRS), 'an observation has ends that cannot go together')
        source, first, second = self.name(), self._end(_PAIRS[pair][0]), self._end(_PAIRS[pair][1])
        measured = self.pose(self._is_planar and first.kind is not EndKind.PEER)
        whitener, (messages,) = self.matrices(1, self._dof)[0], self.take('I')
        require(np.count_nonzero(whitener) and messages, 'an observation measures nothing')
        return SharedObservation(source, first, second, measured, whitener, messages, self.flag())

    def slack(self) -> Slack:
        start, end = self.time(), self.time()
        require(start <= end, 'a slack ends before it starts')
        return Slack(start, end, *self.numbers('2f', 0.0, _LARGEST_VARIANCE, "a slack's variance"))

    def settings(self) -> Settings:
        attitude, datum = self.quaternion(), self.datum()
        mounts = {
            self.name(): NamedMount(self.quaternion(), self._placement())
            for _ in range(self.count(pages.MOST_MOUNTS, 'mounts'))
        }
        noise = {self.name(): self._noise() for _ in range(self.count(pages.MOST_SOURCES, 'sources'))}
        return Settings(attitude, datum, mounts, noise)

    def doubt(self) -> tuple[float, float]:
        """It ends the page, and is left out if it is zero."""
        if len(self._data) - self.at != struct.calcsize('<2f'):
            return 0.0, 0.0
        position, rotation = self.numbers('2f', 0.0, _LARGEST_VARIANCE, "a doubt's variance")
        return position, rotation

    def _motions(self, count: int) -> Array:
        table = self.table(count, 3 if self._is_planar else 7, MAX_COORDINATE, "a step's motion")
        if self._is_planar:
            motions, half_yaws = np.zeros((count, 7)), table[:, 2] / 2
            motions[:, :2], motions[:, 5], motions[:, 6] = table[:, :2], np.sin(half_yaws), np.cos(half_yaws)
            return motions
        lengths = [math.hypot(*xyzw) for xyzw in table[:, 3:].tolist()]
        require(max(max(lengths) - 1, 1 - min(lengths)) <= UNIT_TOLERANCE, 'a quaternion is not of unit length')
        table[:, 3:] /= np.array(lengths)[:, None]
        return table

    def _noise(self) -> SharedNoise:
        scales = np.array(self.numbers(f'{self._dof}f', 1 / _LARGEST_VARIANCE, _LARGEST_VARIANCE, 'a scale'))
        time, distance = self.numbers('2f', 0.0, LARGEST_FACTOR, 'a correlation time or distance')
        (share,) = self.take('d')
        require(0 <= share < 1, 'a persistent share is out of range')
        return SharedNoise(scales, time, share, distance, may_grow=self.flag(), may_shrink=self.flag())

    def _end(self, kind: EndKind) -> End:
        if kind is EndKind.OWN:
            return End(kind, self.time(), placement=self._placement())
        if kind is EndKind.PEER:
            return End(kind, self.time(), self.robot(), self.name())
        if kind is EndKind.LANDMARK:
            require(name := self.name(), 'a landmark has no name')
            return End(kind, name=name, levelling=self.quaternion() if self.flag() else None)
        return End(kind)

    def _placement(self) -> Placement | None:
        (number,) = self.take('B')
        require(number <= len(self._placements), 'it names a placement that it does not have')
        if number == len(self._placements):
            pose = self.pose()
            self._placements.append(Placement(Offset(self.name()), pose) if self.flag() else self._mount(pose))
        return self._placements[number]

    def _mount(self, pose: Array) -> Placement:
        key, factor = Mount(self.name(), *self.take('H')), self.matrices(1, self._dof, True)[0]
        covariance = factor @ factor.T
        try:
            np.linalg.cholesky(covariance)
        except np.linalg.LinAlgError:
            raise Malformed("a mount's covariance is not positive definite") from None
        configured = self.numbers('7d', -MAX_COORDINATE, MAX_COORDINATE, 'a coordinate') if self.flag() else ()
        return Placement(key, pose, covariance, configured)
