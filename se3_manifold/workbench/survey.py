"""Reads a bag once, and keeps for each pose-like stream a bounded sample and its faults."""

from collections import Counter
from dataclasses import dataclass, field
from itertools import islice

import numpy as np

from se3_manifold.fusion.frames import Frames
from se3_manifold.fusion.front.modes import ModeChooser
from se3_manifold.fusion.readings import SECOND, Dropped, Reading
from se3_manifold.fusion.roles import NAV_SAT_FIX_MSG, ODOMETRY_MSG, POSE_MSG, POSE_WITH_COVARIANCE_MSG, TF_MSG
from se3_manifold.fusion.status import Notices
from se3_manifold.geometry.arrays import Array
from se3_manifold.io.bags import Bag
from se3_manifold.io.messages import readings_of
from se3_manifold.workbench.playback import Progress

_SAMPLE, _MOST_STREAMS = 20_000, 500


@dataclass(eq=False)
class Stream:
    """A topic, or one child frame of a TFMessage topic."""

    topic: str
    kind: str
    child: str = ''
    count: int = 0
    sample: list[Reading] = field(default_factory=list)  # The first of those that are sound.
    delays: list[float] = field(default_factory=list)
    faults: Counter[str] = field(default_factory=Counter)
    frames: Counter[tuple[str, str]] = field(default_factory=Counter)
    chooser: ModeChooser = field(default_factory=ModeChooser)
    longest_gap: float = 0.0
    first: int = -1
    last: int = -1
    _previous: Array | None = None
    _step: float = 0.0

    def take(self, reading: Reading, arrival: int) -> None:
        self.count += 1
        if self.kind == NAV_SAT_FIX_MSG:
            if reading.values[3] == -1:
                self.faults['have no fix'] += 1
                return
        else:
            try:
                self._watch(reading, reading.pose())
            except Dropped:
                self.faults['hold NaN or a zero quaternion'] += 1
                return
        if reading.stamp <= self.last and '@' not in reading.frame_id:
            self.faults['repeat a stamp or come out of order'] += 1
        if self.last >= 0:
            self.longest_gap = max(self.longest_gap, (reading.stamp - self.last) / SECOND)
        self.first, self.last = reading.stamp if self.first < 0 else self.first, reading.stamp
        if len(self.sample) < _SAMPLE:
            reading.twist = None
            self.sample.append(reading)
            self.delays.append((arrival - reading.stamp) / SECOND)
            self.frames[reading.frame_id.partition('@')[0], reading.child] += 1

    def _watch(self, reading: Reading, pose: Array) -> None:
        step = 0.0 if self._previous is None else float(np.linalg.norm(pose[:3] - self._previous[:3]))
        if step > 0.5 + 5 * self._step and np.abs(pose[:6]).max() < 0.01:
            self.faults['reset to zero'] += 1
        if not self.chooser.settled and self.count < 5000:
            self.chooser.watch(reading, step)
        self._previous, self._step = pose, step

    @property
    def frame_id(self) -> str:
        return self.frames.most_common(1)[0][0][0]

    @property
    def child_frame(self) -> str:
        frame_id, child = self.frames.most_common(1)[0][0]
        return '' if child == frame_id else child

    @property
    def period(self) -> float:
        stamps = np.unique([reading.stamp for reading in self.sample])
        return float(np.median(np.diff(stamps))) / SECOND if len(stamps) > 1 else 0.0

    @property
    def delay(self) -> float:
        return float(np.median(self.delays))

    def poses(self) -> Array:
        return np.array([reading.pose() for reading in islice(self.sample, 0, None, len(self.sample) // 2000 + 1)])


def survey(bag: Bag, progress: Progress) -> tuple[list[Stream], Frames]:
    kinds = (ODOMETRY_MSG, POSE_MSG, POSE_WITH_COVARIANCE_MSG, NAV_SAT_FIX_MSG, TF_MSG)
    topics = [name for name, topic in bag.topics.items() if topic.kind in kinds]
    total = sum(bag.topics[name].messages for name in topics)
    streams: dict[tuple[str, str], Stream] = {}
    frames, undecodable = Frames({}, ''), Counter[str]()
    for done, message in enumerate(bag.messages(topics)):
        try:
            readings = readings_of(message.kind, message.decoded()) if message.kind in kinds else []
        except Dropped:
            undecodable[message.topic] += 1
            continue
        if message.topic.endswith('/tf_static'):
            frames.add_all(readings, Notices())
            continue
        for reading in readings:
            key = (message.topic, reading.child if message.kind == TF_MSG else '')
            if key in streams or len(streams) < _MOST_STREAMS:
                (streams.get(key) or streams.setdefault(key, Stream(message.topic, message.kind, key[1]))).take(
                    reading, message.time
                )
        if done % 500 == 0:
            progress(done, total)
    bag.warnings += [f'{count} messages on {topic} cannot be decoded.' for topic, count in undecodable.items()]
    return [stream for _, stream in sorted(streams.items()) if stream.sample], frames
