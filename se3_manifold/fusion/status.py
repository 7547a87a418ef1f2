"""What became of each message, and what the user should be told."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from se3_manifold.fusion.config import AXES
from se3_manifold.fusion.readings import SECOND

INFO, WARNING, ERROR = 'info', 'warning', 'error'


def by_axis(factors: Sequence[float], digits: int) -> str:
    names = AXES if len(factors) == 6 else ('x', 'y', 'yaw')
    return ', '.join(f'{float(f"{factor:.{digits}g}"):g} ({name})' for name, factor in zip(names, factors, strict=True))


@dataclass
class Notice:
    level: str
    text: str
    count: int = 1


class Notices:
    """The latest text for each kind of event. Whoever shows them decides how often."""

    def __init__(self) -> None:
        self.by_key: dict[tuple[str, str], Notice] = {}

    def note(self, subject: str, kind: str, level: str, text: str) -> None:
        known = self.by_key.get((subject, kind))
        self.by_key[subject, kind] = Notice(level, f'{subject}: {text}', known.count + 1 if known else 1)


@dataclass
class SourceStatus:
    """Each thread counts in a Counter of its own. 'used' is a verdict like the reasons for a drop."""

    received: int = 0
    on_arrival: Counter[str] = field(default_factory=Counter)
    in_solver: Counter[str] = field(default_factory=Counter)
    mended: Counter[str] = field(default_factory=Counter)
    delay: float = 0.0  # Seconds from its stamp to its arrival, of the latest message.
    mode: str = ''
    noise_factor: tuple[float, ...] = ()  # The variance used over the variance claimed, by axis.
    correlation_time: float = 0.0
    consistency: float | None = None  # Recent chi-square per degree of freedom: near 1 if the noise is right.

    def arrived(self, stamp: int, now: int) -> None:
        self.received += 1
        self.delay = (now - stamp) / SECOND

    def summary(self) -> dict[str, Any]:
        verdicts = Counter(dict(self.on_arrival))
        verdicts.update(dict(self.in_solver))
        verdicts['waiting'] = self.received - sum(verdicts.values())
        return {
            'received': self.received,
            'used': verdicts.pop('used', 0),
            'dropped': dict(sorted((+verdicts).items())),
            'mended': dict(self.mended),
            'covariance': self.mode,
            'noise_factor': [float(f'{factor:.3g}') for factor in self.noise_factor],
            'correlation_time': round(self.correlation_time, 2),
            'consistency': None if self.consistency is None else round(self.consistency, 3),
        }
