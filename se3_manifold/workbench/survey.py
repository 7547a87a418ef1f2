"""Reads a bag once, and keeps for each stream of poses, fixes or twists a bounded sample and its faults."""

from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress
from typing import NamedTuple

import numpy as np

from se3_manifold.fusion import roles
from se3_manifold.fusion.config import DatumConfig
from se3_manifold.fusion.frames import Frames
from se3_manifold.fusion.front.modes import ModeChooser
from se3_manifold.fusion.geodesy import east_north_up
from se3_manifold.fusion.readings import IDENTITY, MAX_COORDINATE, SECOND, Dropped, Reading, extent_of
from se3_manifold.fusion.roles import IMU_MSG, NAV_SAT_FIX_MSG, TF_MSG, TWIST_MESSAGES
from se3_manifold.fusion.status import Notices
from se3_manifold.geometry import pose_ops
from se3_manifold.geometry.arrays import Array
from se3_manifold.geometry.poses import SE3
from se3_manifold.io.bags import Bag
from se3_manifold.workbench.imu_stream import ImuStream
from se3_manifold.workbench.playback import Progress, topic_in
from se3_manifold.workbench.trace import NOWHERE, Trace

KINDS = frozenset(kind for role in roles.CONFIGURABLE_ROLES.values() for kind in role.messages)
RESET = 'reset to zero'
_MOST_SAMPLES, _MOST_STREAMS = 20_000, 500  # They bound the memory. A full sample is thinned to every other.
_MESSAGES_FOR_MODE = 5000  # A robot that has not moved by then does not show its covariance mode any better.
_NO_FIX = -1  # NavSatStatus.
_HIGHEST_ALTITUDE = 1e6  # Metres. Anything beyond it, like NaN, means that the receiver gives no altitude.
# A step that ends this near zero, and is longer than so many metres plus so many of the step before, is a reset.
_AT_ZERO, _RESET_LENGTH, _RESET_STEPS = 0.01, 0.5, 5
_LEAST_TRAVEL = 0.5  # Metres. The noise of a standing robot's twist does not add up to this.
_LONGEST_TWIST = 1.0  # Seconds. A twist says nothing about a longer gap.


class Sample(NamedTuple):
    """One sound message."""

    reading: Reading
    pose: Array  # For GNSS, metres from the first fix.
    velocity: tuple[float, ...]
    integral: Array  # Of the twists so far, for as long as the position has not moved.
    delay: float  # Seconds from its stamp to its recording.
    resets: int  # So far.
    is_repeat: bool  # It says bit for bit what the message before it said.


@dataclass(eq=False)
class Stream:
    """A topic, or one child frame of a TFMessage topic. Ask it questions only once it has taken every message."""

    topic: str
    kind: str
    child: str = ''
    count: int = 0
    sample: list[Sample] = field(default_factory=list)  # Spread evenly over the whole bag.
    faults: Counter[str] = field(default_factory=Counter)
    frames: Counter[tuple[str, str]] = field(default_factory=Counter)
    chooser: ModeChooser = field(default_factory=ModeChooser)
    longest_gap: float = 0.0
    pose_moves: bool = False
    twist_moves: bool = False
    datum: DatumConfig | None = None  # The first GNSS fix.
    _latest: Sample | None = None
    _position_moves: bool = False
    _step: float = 0.0
    _sound: int = 0
    _stride: int = 1

    def take(self, reading: Reading, arrival: int) -> None:
        self.count += 1
        try:
            pose, velocity = self._decode(reading)
        except Dropped as why:
            self.faults[why.reason] += 1
            return
        integral, is_repeat = IDENTITY, False
        if latest := self._latest:
            self._watch(reading, pose, latest)
            if not self._position_moves:
                seconds = min(max((reading.stamp - latest.reading.stamp) / SECOND, 0.0), _LONGEST_TWIST)
                integral = pose_ops.compose(latest.integral, pose_ops.exp(seconds * np.array(velocity)))
            is_repeat = velocity == latest.velocity and bool((pose == latest.pose).all())
        if not self.chooser.settled and self.count < _MESSAGES_FOR_MODE:
            self.chooser.watch(reading, self._step)
        self.twist_moves |= any(velocity)
        reading.twist = None
        delay = (arrival - reading.stamp) / SECOND
        self._keep(Sample(reading, pose, velocity, integral, delay, self.faults[RESET], is_repeat))

    def _decode(self, reading: Reading) -> tuple[Array, tuple[float, ...]]:
        velocity = reading.velocity()
        if not sum(map(abs, velocity)) < MAX_COORDINATE:
            if self.is_twist:
                raise Dropped('hold NaN')
            velocity = (0.0,) * 6
        if self.kind == NAV_SAT_FIX_MSG:
            return self._position_of(*reading.values), velocity
        was_without = self._latest is not None and not self._latest.reading.has_orientation
        has_more = any(reading.values[:3]) or any(velocity) or was_without
        if not reading.has_orientation and has_more and self.kind != TF_MSG:
            reading = replace(reading, values=(*reading.values[:3], *IDENTITY[3:]))
        try:
            return reading.pose(), velocity
        except Dropped:
            raise Dropped('hold NaN or a zero quaternion') from None

    def _position_of(self, latitude: float, longitude: float, altitude: float, status: float) -> Array:
        if status == _NO_FIX or latitude == longitude == 0 or not (abs(latitude) <= 90 and abs(longitude) <= 360):
            raise Dropped('have no fix')
        if not abs(altitude) < _HIGHEST_ALTITUDE:
            altitude = self.datum.altitude if self.datum else 0.0
        self.datum = self.datum or DatumConfig(latitude, longitude, altitude)
        return np.append(east_north_up(self.datum, latitude, longitude, altitude), IDENTITY[3:])

    def _watch(self, reading: Reading, pose: Array, latest: Sample) -> None:
        interval = (reading.stamp - latest.reading.stamp) / SECOND
        if interval <= 0 and '@' not in reading.frame_id:
            self.faults['repeat a stamp or come out of order'] += 1
        self.longest_gap = max(self.longest_gap, interval)
        step = float(np.linalg.norm(pose[:3] - latest.pose[:3]))
        if step > _RESET_LENGTH + _RESET_STEPS * self._step and np.abs(pose[:6]).max() < _AT_ZERO:
            self.faults[RESET] += 1
        self._step, self._position_moves = step, self._position_moves or step > 0
        self.pose_moves = self.pose_moves or bool((pose != latest.pose).any())

    def _keep(self, sample: Sample) -> None:
        self._latest = sample
        if self._sound % self._stride == 0:
            self.sample.append(sample)
            self.frames[sample.reading.frame_id.partition('@')[0], sample.reading.child] += 1
            if len(self.sample) == _MOST_SAMPLES:
                self.sample, self._stride = self.sample[::2], 2 * self._stride
        self._sound += 1

    @property
    def name(self) -> str:
        return f'{self.frame_id} -> {self.child_frame} on {self.topic}' if self.kind == TF_MSG else self.topic

    @property
    def frame_id(self) -> str:
        return self.frames.most_common(1)[0][0][0]

    @property
    def child_frame(self) -> str:
        frame_id, child = self.frames.most_common(1)[0][0]
        return '' if child == frame_id else child

    @property
    def body_frame(self) -> str:
        """The frame whose motion it gives, if it names one."""
        return self.frame_id if self.is_twist or self.kind == NAV_SAT_FIX_MSG else self.child_frame

    @property
    def is_twist(self) -> bool:
        return self.kind in TWIST_MESSAGES

    @cached_property
    def is_integrated(self) -> bool:
        """Whether its motion is in its twist, and its pose is a placeholder."""
        if self.is_twist or self._position_moves:
            return self.is_twist
        return max(extent_of(one.integral)[0] for one in self.sample) > _LEAST_TRAVEL

    @property
    def is_closure(self) -> bool:
        return sum('@' in one.reading.frame_id for one in self.sample) > len(self.sample) / 2

    @cached_property
    def times(self) -> Array:
        return np.array([one.reading.stamp for one in self.sample]) / SECOND

    @cached_property
    def period(self) -> float:
        times = np.unique(self.times)
        return float(np.median(np.diff(times))) / self._stride if len(times) > 1 else 0.0

    @cached_property
    def delay(self) -> float:
        return float(np.median([one.delay for one in self.sample]))

    @cached_property
    def variances(self) -> Array:
        return np.array([one.reading.covariance[::7] for one in self.sample])

    @cached_property
    def twist_variances(self) -> Array:
        return np.array([one.reading.twist_covariance[::7] for one in self.sample])

    @cached_property
    def velocities(self) -> Array:
        return np.array([one.velocity for one in self.sample])

    @cached_property
    def trace(self) -> Trace:
        """Its motion. A GNSS fix that repeats the one before is no measurement, and is left out."""
        chosen = [self.sample[index] for index in np.unique(self.times, return_index=True)[1]]
        if self.kind == NAV_SAT_FIX_MSG:
            chosen = [one for one in chosen if not one.is_repeat] or chosen[:1]
        values = np.array([one.integral if self.is_integrated else one.pose for one in chosen])
        times = np.array([one.reading.stamp for one in chosen]) / SECOND
        pieces = np.array([one.resets for one in chosen])
        return Trace(times, SE3._of(values), pieces, has_rotation=bool(np.ptp(values[:, 3:], axis=0).any()))

    def inverted(self) -> 'Stream':
        """As if its parent and child frames had been sent the other way round."""
        return replace(
            self,
            sample=[one._replace(pose=pose_ops.inverse(one.pose)) for one in self.sample],
            frames=Counter({(child, parent): count for (parent, child), count in self.frames.items()}),
        )

    def seen_from_parent(self, joint: 'Stream', joint_T_frame: Array) -> 'Stream':
        """As if it had been given in the parent of a transform that carries its frame. It keeps what that covers."""
        is_covered = joint.trace.piece_at(self.times) != NOWHERE
        poses = (
            (joint.trace.poses_at(self.times[is_covered]) @ SE3._of(joint_T_frame))._values if is_covered.any() else ()
        )
        sample = [
            one._replace(pose=pose_ops.compose(parent_T_frame, one.pose))
            for one, parent_T_frame in zip(compress(self.sample, is_covered), poses, strict=True)
        ]
        return replace(self, sample=sample, frames=Counter({(joint.frame_id, self.child_frame): len(sample)}))


class Survey(NamedTuple):
    """What a bag holds."""

    streams: list[Stream]  # Those that have a sound message.
    frames: Frames
    unusable: dict[str, str]  # The other topics of a usable type, each with what is wrong.
    static: list[Reading]
    imus: list[ImuStream]
    tf_topic: str  # The topic that the node has as /tf.


def survey(bag: Bag, progress: Progress, namespace: str = '', without: Collection[str] = ()) -> Survey:
    """The static transforms are those that a node in `namespace` hears. The topics `without` are not read."""
    static_topic = topic_in(bag, '/tf_static', namespace)
    topics = [
        name
        for name, topic in bag.topics.items()
        if topic.kind in KINDS and name not in without and (name == static_topic or not name.endswith('/tf_static'))
    ]
    total = sum(bag.topics[name].messages for name in topics)
    streams: dict[tuple[str, str], Stream] = {}
    static: dict[str, Reading] = {}
    imus: dict[str, ImuStream] = {}
    undecodable = Counter[str]()
    for done, message in enumerate(bag.messages(topics)):
        try:
            readings = message.readings() if message.kind in KINDS else []
        except Dropped:
            undecodable[message.topic] += 1
            continue
        for reading in readings:
            key = (message.topic, reading.child if message.kind == TF_MSG else '')
            if message.topic == static_topic:
                static[reading.child] = reading
                continue
            if message.kind == IMU_MSG:
                imus.setdefault(message.topic, ImuStream(message.topic)).take(reading, message.time)
            elif key not in streams and (len(streams) < _MOST_STREAMS or message.kind != TF_MSG):
                streams[key] = Stream(message.topic, message.kind, key[1])
            if key in streams:
                streams[key].take(reading, message.time)
        if done % 500 == 0:
            progress(done, total)
    bag.warnings += [f'{count} messages on {topic} cannot be decoded.' for topic, count in undecodable.items()]
    frames = Frames({}, '')
    frames.add_all(list(static.values()), Notices())
    sound = [stream for _, stream in sorted(streams.items()) if stream.sample]
    unusable = {
        topic: _why_unusable([one for one in streams.values() if one.topic == topic], undecodable[topic])
        for topic in sorted({*topics} - {static_topic, *imus} - {one.topic for one in sound})
    }
    by_topic = [imus[topic] for topic in sorted(imus)]
    return Survey(sound, frames, unusable, list(static.values()), by_topic, topic_in(bag, '/tf', namespace))


def _why_unusable(streams: list[Stream], undecodable: int) -> str:
    faults = sum((one.faults for one in streams), Counter({'cannot be decoded': undecodable}))
    return f'all its messages {", or ".join(faults)}.' if faults else 'it has no messages.'
