"""What became of each message, and what the user should be told."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from se3_manifold.fusion.config import AXES
from se3_manifold.fusion.readings import SECOND, Dropped

INFO, WARNING, ERROR = 'info', 'warning', 'error'
OK = 'ok'  # Health and the verdict have this level in place of INFO.


def rounded(value: float, digits: int) -> float:
    """To this many significant digits."""
    return float(f'{value:.{digits}g}')


def by_axis(factors: Sequence[float], digits: int) -> str:
    names = AXES if len(factors) == 6 else ('x', 'y', 'yaw')
    return ', '.join(f'{rounded(factor, digits):g} ({name})' for name, factor in zip(names, factors, strict=True))


class Notice(NamedTuple):
    """Something to tell the user, with how often it has happened."""

    subject: str  # A source, a topic or a part of the node.
    kind: str
    level: str
    text: str
    times: int = 1


class Notices:
    """The latest notice of each subject and kind. Whoever shows them decides how often."""

    def __init__(self) -> None:
        self.by_key: dict[tuple[str, str], Notice] = {}

    def note(self, subject: str, kind: str, level: str, text: str) -> None:
        self.merge([Notice(subject, kind, level, f'{subject}: {text}')])

    def note_once(self, subject: str, kind: str, level: str, text: str) -> None:
        if (subject, kind) not in self.by_key:
            self.note(subject, kind, level, text)

    def note_if_new(self, subject: str, kind: str, level: str, text: str) -> None:
        """For a state that lasts, and so is not counted again until its words change."""
        known = self.by_key.get((subject, kind))
        if known is None or known.text != f'{subject}: {text}':
            self.note(subject, kind, level, text)

    def note_drop(self, source: str, why: Dropped, count: int = 1) -> None:
        what = 'a message' if count == 1 else f'{count} messages'
        self.note(source, why.reason, WARNING, f'dropped {what} ({why.reason}). {why.advice}')

    def merge(self, notices: Iterable[Notice]) -> None:
        for notice in notices:
            known = self.by_key.get(key := (notice.subject, notice.kind))
            self.by_key[key] = notice._replace(times=known.times + notice.times) if known else notice

    def take_all(self) -> tuple[Notice, ...]:
        taken, self.by_key = self.by_key, {}
        return tuple(taken.values())


class Tally(NamedTuple):
    """The back end's account of one source, over all maps."""

    taken: int  # Measurements that have reached it.
    waiting: int  # Those of them that it holds and has not judged yet.
    verdicts: Mapping[str, int]  # The rest: 'used', or the reason for a drop.
    consistency: float | None  # Recent chi-square per degree of freedom: near 1 if the noise is right.


@dataclass
class SourceStatus:
    """The front end's account of one source, with the latest that it has heard from the back end."""

    received: int = 0
    verdicts: Counter[str] = field(default_factory=Counter)  # Of the messages that the front end settled itself.
    forwarded: int = 0  # The others, which became measurements for the back end.
    tally: Tally = Tally(0, 0, {}, None)
    mended: Counter[str] = field(default_factory=Counter)
    delay: float = 0.0  # Seconds from the latest message's stamp to its arrival.
    mode: str = ''  # Where its covariance comes from.
    noise_factor: tuple[float, ...] = ()  # The variance used over the variance claimed, by axis.
    correlation_time: float = 0.0  # Seconds.
    biases: dict[str, float] = field(default_factory=dict)  # Those that are estimated, and their standard deviations.
    calibration: str = ''  # Those that stand out, in words.
    told_biases: tuple[float, ...] = ()  # Their first digits at the latest notice, so that the log is not flooded.

    @property
    def in_transit(self) -> int:
        """Measurements that the back end has not acknowledged yet."""
        return self.forwarded - self.tally.taken

    def arrived(self, stamp: int, now: int) -> None:
        self.received += 1
        self.delay = (now - stamp) / SECOND

    def summary(self) -> dict[str, Any]:
        verdicts, consistency = Counter(waiting=self.in_transit + self.tally.waiting), self.tally.consistency
        verdicts.update(self.verdicts)
        verdicts.update(self.tally.verdicts)
        return {
            'received': self.received,
            'used': verdicts.pop('used', 0),
            'dropped': {reason: count for reason, count in sorted(verdicts.items()) if count},
            'mended': dict(self.mended),
            'covariance': self.mode,
            'noise_factor': [rounded(factor, 3) for factor in self.noise_factor],
            'correlation_time': round(self.correlation_time, 2),
            'calibration': self.calibration,
            'biases': {name: rounded(value, 3) for name, value in self.biases.items()},
            'consistency': None if consistency is None else round(consistency, 3),
        }
