"""Reads g2o and TORO files."""

import math
from array import array
from collections import Counter, deque
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from se3_manifold.errors import InputError
from se3_manifold.geometry import pose_ops
from se3_manifold.geometry.arrays import Array, clipped, sandwich
from se3_manifold.geometry.poses import SE2, SE3
from se3_manifold.graph.pose_graph import MAX_EDGES, MAX_POSES
from se3_manifold.io.euler_edges import over_quaternion
from se3_manifold.io.graph_file import HALF_ANGLE, MAP, PLANAR, SPATIAL, GraphFile
from se3_manifold.io.text import read_lines

_MAX_BYTES = 16 * 2**30
_MAX_VALUE = 1e30
_TORO = ((0, 0, 1, 2, 0, 1), (0, 1, 1, 2, 2, 2))


@dataclass(frozen=True)
class _Kind:
    group: Any
    ids: int
    pose: int  # How many numbers the pose takes; 6 are x, y, z, roll, pitch, yaw.
    entries: Any = ((), ())  # Rows and columns of the information values.
    prior: bool = False


_KINDS = {
    'VERTEX_SE2': _Kind(SE2, 1, 3),
    'VERTEX2': _Kind(SE2, 1, 3),
    'VERTEX': _Kind(SE2, 1, 3),
    'VERTEX_SE3:QUAT': _Kind(SE3, 1, 7),
    'VERTEX3': _Kind(SE3, 1, 6),
    'EDGE_SE2': _Kind(SE2, 2, 3, PLANAR),
    'EDGE2': _Kind(SE2, 2, 3, _TORO),
    'EDGE': _Kind(SE2, 2, 3, _TORO),
    'ODOMETRY': _Kind(SE2, 2, 3, PLANAR),  # These hold a covariance.
    'EDGE_SE3:QUAT': _Kind(SE3, 2, 7, SPATIAL),
    'EDGE3': _Kind(SE3, 2, 6, SPATIAL),
    'EDGE_PRIOR_SE2': _Kind(SE2, 1, 3, PLANAR, True),
    'EDGE_PRIOR_SE2_XY': _Kind(SE2, 1, 2, ((0, 0, 1), (0, 1, 1)), True),
    'EDGE_SE3_PRIOR': _Kind(SE3, 2, 7, SPATIAL, True),  # The second id names a PARAMS_SE3OFFSET.
    'PARAMS_SE3OFFSET': _Kind(SE3, 1, 7),
}


def read_graph(path: str | Path) -> GraphFile:
    """Read a g2o or TORO file, gzipped or not. Without vertices, the poses are chained from the edges."""
    return read_graph_and_skipped(path)[0]


def read_graph_and_skipped(path: str | Path) -> tuple[GraphFile, str]:
    """Also lists the lines of types that are not modelled, if there are any."""
    reader = _Reader(str(path))
    for number, line in enumerate(read_lines(path, _MAX_BYTES), 1):
        words = line.partition('#')[0].replace(',', '.').split()
        if words:
            reader.take(number, words)
    return reader.finish(), reader.skipped()


class _Lines:
    """The lines of one kind, packed."""

    def __init__(self, tag: str) -> None:
        self.tag, self.kind = tag, _KINDS[tag]
        self.width = self.kind.pose + len(self.kind.entries[0])
        self.numbers, self.ids, self.values = array('q'), array('Q'), array('d')


class _Reader:
    def __init__(self, name: str) -> None:
        self._name = name
        self._lines: dict[str, _Lines] = {}
        self._fixed: list[tuple[int, int]] = []
        self._same: list[tuple[int, int, int]] = []
        self._skipped: Counter[str] = Counter()
        self._other_vertices: set[str] = set()
        self._warnings: list[str] = []

    def _fail(self, number: int, cause: str) -> InputError:
        return InputError(f'{self._name}:{number}: {cause}')

    def take(self, number: int, words: list[str]) -> None:
        tag = words[0].upper()
        lines = self._lines.get(tag) or self._open(number, tag, words)
        if lines is None:
            return
        count = lines.kind.ids
        if len(words) != 1 + count + lines.width:
            words = self._completed(number, lines, words)
        try:
            lines.ids.extend(map(int, words[1 : 1 + count]))
            lines.values.extend(map(float, words[1 + count :]))
        except (ValueError, OverflowError):
            self._ids(number, words[1 : 1 + count])
            wrong = next(word for word in words[1 + count :] if not _is_number(word))
            raise self._fail(number, f'{wrong[:40]!r} is not a number.') from None
        lines.numbers.append(number)
        if len(lines.numbers) > (MAX_EDGES if lines.width > lines.kind.pose else MAX_POSES):
            raise self._fail(number, f'the limits are {MAX_POSES:,} poses and {MAX_EDGES:,} edges.')

    def _open(self, number: int, tag: str, words: list[str]) -> _Lines | None:
        if tag in _KINDS:
            for other in self._lines.values():
                if other.kind.group is not _KINDS[tag].group:
                    raise self._fail(number, f'{tag} follows {other.tag}: a graph is planar or spatial, not both.')
            return self._lines.setdefault(tag, _Lines(tag))
        if tag == 'FIX' and len(words) > 1:
            self._fixed += [(number, name) for name in self._ids(number, words[1:])]
        elif tag == 'EQUIV' and len(words) == 3:
            first, second = self._ids(number, words[1:])
            self._same.append((number, first, second))
        elif tag in ('FIX', 'EQUIV'):
            raise self._fail(number, f'{tag} has the wrong number of ids.')
        else:
            self._skipped[tag[:40] if len(self._skipped) < 20 or tag in self._skipped else 'other'] += 1
            if tag.startswith('VERTEX'):
                self._other_vertices.update(words[1:2])
        return None

    def _ids(self, number: int, words: list[str]) -> list[int]:
        for word in words:
            if not (word.isascii() and word.isdigit() and len(word) < 21 and int(word) < 2**64):
                raise self._fail(number, f'{word[:40]!r} is not an id: ids are whole numbers from 0 to 2^64 - 1.')
        return [int(word) for word in words]

    def _completed(self, number: int, lines: _Lines, words: list[str]) -> list[str]:
        if lines.tag == 'EDGE3' and len(words) == 9:  # TORO itself allows this.
            if not any('identity' in warning for warning in self._warnings):
                self._warnings.append(f'{self._name}:{number}: EDGE3 without information; the identity stands in.')
            return words + [str(value) for value in np.eye(6)[SPATIAL]]
        raise self._fail(number, f'{lines.tag} needs {lines.kind.ids + lines.width} values, and has {len(words) - 1}.')

    def _decode(self, lines: _Lines) -> tuple[Array, Array, Any, Array]:
        """Line numbers, ids, poses and information matrices."""
        kind, numbers = lines.kind, np.asarray(lines.numbers)
        values = np.asarray(lines.values).reshape(-1, lines.width)
        self._refuse(numbers, ~(np.abs(values) <= _MAX_VALUE).all(1), f'a value is NaN, or beyond {_MAX_VALUE:g}.')
        information = np.zeros((len(values), *[kind.group.dof if lines.width > kind.pose else 0] * 2))
        rows, columns = (np.asarray(indices, int) for indices in kind.entries)
        information[:, rows, columns] = information[:, columns, rows] = values[:, kind.pose :]
        if kind.pose == 7:
            self._refuse(numbers, np.abs(values[:, 3:7]).max(1) < 1e-12, 'the quaternion is zero.')
            poses: Any = SE3.from_quat_xyzw(values[:, :7])
        elif kind.pose == 6:
            poses = SE3.from_ypr(values[:, [0, 1, 2, 5, 4, 3]])
        else:
            poses = SE2.from_xy_yaw(values[:, :3] * [1, 1, kind.pose == 3])
        if information.size:
            information = self._mend(numbers, information)
            if kind.pose == 7:
                information *= HALF_ANGLE
            elif kind.pose == 6:
                information = over_quaternion(poses, information) * HALF_ANGLE
            elif lines.tag == 'ODOMETRY':
                variances = np.linalg.eigvalsh(information)
                self._refuse(numbers, variances[:, 0] < 1e-30 + 1e-14 * variances[:, -1], 'the covariance is singular.')
                information = clipped(np.linalg.inv(information))
        return numbers, np.asarray(lines.ids).reshape(-1, kind.ids), poses, information

    def _refuse(self, numbers: Array, wrong: Array, cause: str) -> None:
        if wrong.any():
            raise self._fail(numbers[wrong].min(), cause)

    def _mend(self, numbers: Array, information: Array) -> Array:
        suspect = np.flatnonzero(~pose_ops.are_semidefinite(information))
        eigenvalues = np.linalg.eigvalsh(information[suspect])
        indefinite = suspect[eigenvalues[:, 0] < -1e-12 * np.abs(eigenvalues[:, -1])]
        information[suspect] = clipped(information[suspect])
        if len(indefinite):
            self._warnings.append(
                f'{self._name}:{numbers[indefinite[0]]}: indefinite information matrix ({len(indefinite)} in all), '
                'mended by setting its negative eigenvalues to zero.'
            )
        return information

    def skipped(self) -> str:
        return ', '.join(f'{count} {tag!r}' for tag, count in self._skipped.most_common())

    def finish(self) -> GraphFile:
        decoded = {tag: self._decode(lines) for tag, lines in self._lines.items()}
        offsets = decoded.pop('PARAMS_SE3OFFSET', None)
        found = self.skipped()
        if not decoded:
            raise InputError(f'{self._name}: no g2o or TORO poses or edges. Its lines are: {found or "none"}.')
        if found:
            self._warnings.append(f'{self._name}: lines of types that are not modelled were left out: {found}.')
        group = _KINDS[next(iter(decoded))].group
        nothing = group.identity((0,))._values
        vertices = [(np.zeros(0, int), np.zeros(0, np.uint64), nothing)]
        edges = [
            (
                np.zeros(0, int),
                np.zeros((0, 2), np.uint64),
                np.zeros(0, bool),
                nothing,
                np.zeros((0, group.dof, group.dof)),
            )
        ]
        for tag, (numbers, ids, poses, information) in decoded.items():
            if not information.size:
                vertices.append((numbers, ids[:, 0], poses._values))
                continue
            if tag == 'EDGE_SE3_PRIOR' and offsets:
                self._refuse(numbers, ~np.isin(ids[:, 1], offsets[1]), 'no PARAMS_SE3OFFSET has that id.')
                order = np.argsort(offsets[1][:, 0])
                offset = offsets[2][order[np.searchsorted(offsets[1][order, 0], ids[:, 1])]]
                poses = poses @ offset.inverse()
                information = sandwich(offset.inverse().adjoint().transpose(0, 2, 1), information)
            prior = _KINDS[tag].prior
            edges.append(
                (numbers, ids[:, [0, 0 if prior else 1]], np.full(len(ids), prior), poses._values, information)
            )
        return self._assemble(group, _in_file_order(vertices), _in_file_order(edges))

    def _assemble(self, group: Any, vertices: list[Array], edges: list[Array]) -> GraphFile:
        (vertex_lines, names, values), (edge_lines, ends, is_prior, measured, information) = vertices, edges
        ids, where = np.unique(names if len(names) else ends, return_index=True)
        if len(names):
            differs = (values != values[where][np.searchsorted(ids, names)]).any(1)
            self._refuse(vertex_lines, differs, 'this vertex was already given, with another pose.')
        missing = ~np.isin(ends, ids)
        if missing.any():
            row = np.flatnonzero(missing.any(1))[0]
            raise self._fail(edge_lines[row], f'the edge names vertex {ends[row][missing[row]][0]}, which is missing.')
        first, second = np.searchsorted(ids, ends).T

        def index(number: int, name: int) -> int:
            at = int(np.searchsorted(ids, np.uint64(name)))
            if at == len(ids) or int(ids[at]) != name:
                raise self._fail(number, f'vertex {name} is missing.')
            return at

        if self._same:  # As edges a thousand times as tight as any other, so that every id stays.
            pairs = np.array([[index(number, a), index(number, b)] for number, a, b in self._same])
            tight = 1e6 * information.max(initial=1.0) * np.eye(group.dof)
            first, second = np.append(first, pairs[:, 0]), np.append(second, pairs[:, 1])
            is_prior = np.append(is_prior, np.zeros(len(pairs), bool))
            measured = np.vstack([measured, group.identity((len(pairs),))._values])
            information = np.concatenate([information, np.tile(tight, (len(pairs), 1, 1))])
            self._warnings.append(f'{self._name}: {len(pairs)} EQUIV lines became tight edges.')
        first = np.where(is_prior, MAP, first)
        held = {index(n, name) for n, name in self._fixed if str(name) not in self._other_vertices or name in ids}
        poses = values[where] if len(names) else _chained(group, len(ids), first, second, measured)
        fixed = np.array(sorted(held), int)
        return GraphFile(ids, group._of(poses), fixed, first, second, group._of(measured), information, self._warnings)


def _is_number(word: str) -> bool:
    try:
        return math.isfinite(float(word))
    except ValueError:
        return False


def _in_file_order(parts: list[Any]) -> list[Array]:
    columns = [np.concatenate(column) for column in zip(*parts, strict=True)]
    order = np.argsort(columns[0], kind='stable')
    return [column[order] for column in columns]


def _chained(group: Any, count: int, first: Array, second: Array, measured: Array) -> Array:
    """Poses along a spanning tree that follows consecutive ids wherever it can."""
    steps = measured if group is SE3 else SE3.from_ypr(measured @ np.eye(6)[[0, 1, 3]])._values
    touching: list[list[tuple[int, int]]] = [[] for _ in range(count)]
    for edge, (i, j) in enumerate(zip(first.tolist(), second.tolist(), strict=True)):
        if i != MAP:
            touching[i].append((j, edge))
            touching[j].append((i, ~edge))
    poses, placed = SE3.identity((count,))._values, bytearray(count)
    for root in range(count):
        queue = deque([(root, root, 0)])
        while queue:
            pose, parent, edge = queue.popleft()
            if placed[pose]:
                continue
            placed[pose] = 1
            if pose != root:
                poses[pose] = pose_ops.compose(
                    poses[parent], steps[edge] if edge >= 0 else pose_ops.inverse(steps[~edge])
                )
            for other, link in touching[pose]:
                (queue.appendleft if abs(other - pose) == 1 else queue.append)((other, pose, link))
    return poses if group is SE3 else SE3._of(poses).as_ypr()[:, [0, 1, 3]]
