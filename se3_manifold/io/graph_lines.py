"""Sorts the lines of a g2o or TORO file by their kind, and turns their words into numbers."""

import math
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from se3_manifold.errors import InputError
from se3_manifold.geometry.arrays import Array
from se3_manifold.geometry.poses import SE2, SE3
from se3_manifold.graph.pose_graph import MAX_EDGES, MAX_POSES
from se3_manifold.io.graph_file import PLANAR, SPATIAL
from se3_manifold.io.text import read_blocks
from se3_manifold.io.text_ops import scan_rows

_MAX_BYTES = 16 * 2**30
_TORO = ((0, 0, 1, 2, 0, 1), (0, 1, 1, 2, 2, 2))
_IDENTITY = ' '.join(map(str, np.eye(6)[SPATIAL]))
_MOST_SKIPPED_TAGS = 20  # Any more are counted together, so that a file of another format gives a short message.
_SHOWN = 40  # Characters of a word in a message.


@dataclass(frozen=True)
class Kind:
    """What follows a tag."""

    group: Any
    ids: int
    pose: int  # How many numbers the pose takes; 6 are x, y, z, roll, pitch, yaw.
    entries: Any = ((), ())  # Rows and columns of the information values.
    prior: bool = False


_KINDS = {
    'VERTEX_SE2': Kind(SE2, 1, 3),
    'VERTEX2': Kind(SE2, 1, 3),
    'VERTEX': Kind(SE2, 1, 3),
    'VERTEX_SE3:QUAT': Kind(SE3, 1, 7),
    'VERTEX3': Kind(SE3, 1, 6),
    'EDGE_SE2': Kind(SE2, 2, 3, PLANAR),
    'EDGE2': Kind(SE2, 2, 3, _TORO),
    'EDGE': Kind(SE2, 2, 3, _TORO),
    'ODOMETRY': Kind(SE2, 2, 3, PLANAR),  # These hold a covariance.
    'EDGE_SE3:QUAT': Kind(SE3, 2, 7, SPATIAL),
    'EDGE3': Kind(SE3, 2, 6, SPATIAL),
    'EDGE_PRIOR_SE2': Kind(SE2, 1, 3, PLANAR, True),
    'EDGE_PRIOR_SE2_XY': Kind(SE2, 1, 2, ((0, 0, 1), (0, 1, 1)), True),
    'EDGE_SE3_PRIOR': Kind(SE3, 2, 7, SPATIAL, True),  # The second id names a PARAMS_SE3OFFSET.
    'PARAMS_SE3OFFSET': Kind(SE3, 1, 7),
}


class Table:
    """The lines of one kind, packed as `scan_rows` does it."""

    def __init__(self, tag: str) -> None:
        self.tag, self.kind = tag, _KINDS[tag]
        self.has_information = len(self.kind.entries[0]) > 0
        self.words = self.kind.ids + self.kind.pose + len(self.kind.entries[0])  # After the tag.
        self.rows = bytearray()

    def columns(self) -> tuple[Array, Array, Array]:
        """Line numbers, ids and values. No row can be added while these views last."""
        cells, first_value = np.frombuffer(self.rows, np.uint64).reshape(-1, 1 + self.words), 1 + self.kind.ids
        return cells.view(np.int64)[:, 0], cells[:, 1:first_value], cells.view(float)[:, first_value:]


class GraphLines:
    """All that a file says. Each line is well formed, but their values and their ids have yet to be checked."""

    def __init__(self, path: str | Path) -> None:
        self.name = str(path)
        self.tables: dict[str, Table] = {}
        self.fixed: list[tuple[int, int]] = []  # Each begins with its line's number.
        self.same: list[tuple[int, int, int]] = []
        self.other_vertices: set[str] = set()
        self.warnings: list[str] = []
        self._skipped: Counter[str] = Counter()
        for number, block in read_blocks(path, _MAX_BYTES):
            text = block if block.isascii() else re.sub(r'[^\S\n]', ' ', block)  # The scanner knows ASCII's spaces.
            scan_rows(text.replace(',', '.'), number, self._table_of, self._complete_or_refuse)
            self._check_limits()

    def error(self, number: int, cause: str) -> InputError:
        return InputError(f'{self.name}:{number}: {cause}')

    def skipped(self) -> str:
        return ', '.join(f'{count} {tag!r}' for tag, count in self._skipped.most_common())

    def _table_of(self, number: int, tag: str, rest: str) -> tuple[bytearray, int, int] | None:
        tag = tag.upper()
        if tag not in _KINDS:
            self._take_other(number, tag, rest.split())
            return None
        table = self.tables.get(tag) or self._open(number, tag)
        return table.rows, table.kind.ids, table.words

    def _open(self, number: int, tag: str) -> Table:
        for other in self.tables.values():
            if other.kind.group is not _KINDS[tag].group:
                raise self.error(number, f'{tag} follows {other.tag}: a graph is planar or spatial, not both.')
        return self.tables.setdefault(tag, Table(tag))

    def _take_other(self, number: int, tag: str, words: list[str]) -> None:
        if tag == 'FIX' and words:
            self.fixed += [(number, name) for name in self._ids(number, words)]
        elif tag == 'EQUIV' and len(words) == 2:
            first, second = self._ids(number, words)
            self.same.append((number, first, second))
        elif tag in ('FIX', 'EQUIV'):
            raise self.error(number, f'{tag} has the wrong number of ids.')
        else:
            is_listed = len(self._skipped) < _MOST_SKIPPED_TAGS or tag in self._skipped
            self._skipped[tag[:_SHOWN] if is_listed else 'other'] += 1
            if tag.startswith('VERTEX'):
                self.other_vertices.update(words[:1])

    def _complete_or_refuse(self, number: int, tag: str, rest: str) -> None:
        table, words = self.tables[tag.upper()], rest.split()
        if table.tag == 'EDGE3' and len(words) == table.kind.ids + table.kind.pose:  # TORO itself allows this.
            if not self.warnings:
                self.warnings.append(f'{self.name}:{number}: EDGE3 without information; the identity stands in.')
            return scan_rows(f'{tag} {rest} {_IDENTITY}', number, self._table_of, self._complete_or_refuse)
        if len(words) != table.words:
            raise self.error(number, f'{table.tag} needs {table.words} values, and has {len(words)}.')
        self._ids(number, words[: table.kind.ids])
        wrong = next(word for word in words[table.kind.ids :] if not _is_number(word))
        raise self.error(number, f'{wrong[:_SHOWN]!r} is not a number.')

    def _ids(self, number: int, words: list[str]) -> list[int]:
        for word in words:
            if not (word.isascii() and word.isdigit() and len(word) < 21 and int(word) < 2**64):
                raise self.error(number, f'{word[:_SHOWN]!r} is not an id: ids are whole numbers from 0 to 2^64 - 1.')
        return [int(word) for word in words]

    def _check_limits(self) -> None:
        for table in self.tables.values():
            numbers, limit = table.columns()[0], MAX_EDGES if table.has_information else MAX_POSES
            if len(numbers) > limit:
                raise self.error(numbers[limit], f'the limits are {MAX_POSES:,} poses and {MAX_EDGES:,} edges.')


def _is_number(word: str) -> bool:
    try:
        return math.isfinite(float(word))
    except ValueError:
        return False
