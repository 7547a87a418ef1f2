"""Work on the whole graph, cut into pieces so that it can be spread over the solver's turns.

Such work is a generator, and each `yield` is a pause. The graph changes during a pause, so a factor that was listed
before one may have left the graph after it.
"""

from collections.abc import Generator, Iterable, Iterator
from typing import TypeVar

from se3_manifold.fusion.records import Factor

T = TypeVar('T')
F = TypeVar('F', bound=Factor)
Work = Generator[None, None, T]

# So many factors take some ten milliseconds. An observation costs more than an edge, as its state may need work too.
EDGES_PER_TURN, OBSERVATIONS_PER_TURN = 1000, 300


def at_once(work: Work[T]) -> T:
    """Does it without a pause, and returns its result."""
    while True:
        try:
            next(work)
        except StopIteration as end:
            return end.value


def in_pieces(factors: Iterable[F], size: int) -> Iterator[list[F]]:
    """Those that are still in the graph when their piece is due. The last piece comes first.

    The newest factors matter most to the robot, and are the cheapest to change, being near the root of the tree.
    """
    listed = list(factors)
    for end in range(len(listed), 0, -size):
        if piece := [factor for factor in listed[max(end - size, 0) : end] if factor.in_graph]:
            yield piece
