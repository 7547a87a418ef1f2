"""What `survey` keeps of a topic of IMU messages."""

from collections import Counter
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from se3_manifold.fusion.readings import SECOND, Reading
from se3_manifold.geometry.arrays import Array

_MOST_SAMPLES = 40_000  # It bounds the memory. A full sample is thinned to every other.


@dataclass(eq=False)
class ImuStream:
    """Ask it questions only once it has taken every message."""

    topic: str
    count: int = 0
    frames: Counter[str] = field(default_factory=Counter)
    has_orientation: bool = False  # It has had one that is not the identity.
    _rows: list[tuple[float, ...]] = field(default_factory=list)  # Seconds, the delay, and the force.
    _stride: int = 1

    def take(self, reading: Reading, arrival: int) -> None:
        values = reading.values
        if self.count % self._stride == 0:
            self._rows.append((reading.stamp / SECOND, (arrival - reading.stamp) / SECOND, *values[7:10]))
            self.frames[reading.frame_id] += 1
            self.has_orientation |= any(values[:3]) and values[10] >= 0
            if len(self._rows) == _MOST_SAMPLES:
                self._rows, self._stride = self._rows[::2], 2 * self._stride
        self.count += 1

    @cached_property
    def _table(self) -> Array:
        return np.array(self._rows)

    @property
    def frame_id(self) -> str:
        return self.frames.most_common(1)[0][0]

    @property
    def times(self) -> Array:
        return self._table[:, 0]

    @property
    def forces(self) -> Array:
        return self._table[:, 2:]

    @property
    def delay(self) -> float:
        """Seconds from a stamp to its recording."""
        return float(np.median(self._table[:, 1]))

    @property
    def period(self) -> float:
        times = np.unique(self.times)
        return float(np.median(np.diff(times))) / self._stride if len(times) > 1 else 0.0
