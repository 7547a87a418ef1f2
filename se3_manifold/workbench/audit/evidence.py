"""Decides a question by the clues in the data. A name is asked only if those leave it open."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from se3_manifold.geometry.arrays import Array
from se3_manifold.workbench.trace import TINY, lengths

# A clue's weight, roughly as log odds. A sum below the first is a tie, so it takes two hints to decide.
WEAK, FAIR, STRONG = 1.0, 2.0, 3.0
HINT = WEAK / 2
# Third differences take out smooth motion. Over three samples instead of one, the variance of what is left stays as
# it is for white noise, triples for a random walk, and grows 729 times for motion. These bounds lie between those.
_STRIDE, _MOST_FOR_WHITE, _MOST_FOR_WALK = 3, 1.8, 6.0
_THIRD_DIFFERENCE_GAIN = 20  # 1 + 9 + 9 + 1: the variance of a third difference of white noise.
_FEWEST_SAMPLES = 25  # With fewer, the two variances are too uncertain to compare.
_ROUNDING = 1e-6  # Less noise than this is that of the arithmetic.
_USUAL = 90  # The percentile of the differences that count. The rest may be jumps.


class Clue(NamedTuple):
    """A fact about the data. Its weight is positive if it speaks for the answer yes."""

    weight: float
    fact: str


class Decision(NamedTuple):
    """An answer, with its reason as a clause that follows "because"."""

    is_yes: bool
    reason: str
    weight: float  # Of all the clues together.

    @property
    def is_tie(self) -> bool:
        return abs(self.weight) < WEAK


def decide(clues: Iterable[Clue], tie_break: bool, tie_reason: str) -> Decision:
    clues = sorted(clues, key=lambda clue: -abs(clue.weight))
    weight = sum(clue.weight for clue in clues)
    if abs(weight) < WEAK:
        return Decision(tie_break, f'the data leave it open, and {tie_reason}', weight)
    reason = listed([clue.fact for clue in clues if clue.weight * weight > 0])
    if against := [clue.fact for clue in clues if clue.weight * weight < 0 and abs(clue.weight) >= WEAK]:
        reason += f', although {listed(against)}'
    return Decision(weight > 0, reason, weight)


def listed(items: list[str], last: str = 'and') -> str:
    return f'{", ".join(items[:-1])} {last} {items[-1]}' if len(items) > 1 else ''.join(items)


class Roughness(NamedTuple):
    """The noise of a series from one sample to the next. Both are zero if its own motion hides that."""

    white: float = 0.0  # The size of an error that is new in each sample.
    walk: float = 0.0  # The same, of one that adds up.


def roughness(series: Array, along: Array | None = None) -> Roughness:
    """`along` is a direction for each sample that does not count, since uneven stamps put an error there."""
    if len(series) < _FEWEST_SAMPLES:
        return Roughness()
    variances = []
    for stride in (1, _STRIDE):
        differences = series
        for _ in range(3):
            differences = differences[stride:] - differences[:-stride]
        if along is not None:
            middle = along[3 * stride // 2 :][: len(differences)]
            unit = middle / (lengths(middle)[:, None] + TINY)
            differences = differences - unit * np.sum(unit * differences, axis=1, keepdims=True)
        squares = lengths(differences) ** 2
        variances.append(float(squares[squares <= np.percentile(squares, _USUAL)].mean()))
    size, growth = float(np.sqrt(variances[0] / _THIRD_DIFFERENCE_GAIN)), variances[1] / (variances[0] + TINY)
    if size < _ROUNDING or growth > _MOST_FOR_WALK:
        return Roughness()
    return Roughness(white=size) if growth < _MOST_FOR_WHITE else Roughness(walk=size)
