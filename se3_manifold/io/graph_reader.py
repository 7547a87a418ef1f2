"""Reads g2o and TORO files."""

from collections import deque
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from se3_manifold.errors import InputError
from se3_manifold.geometry import pose_ops
from se3_manifold.geometry.arrays import Array, clipped, largest_size, sandwich
from se3_manifold.geometry.poses import SE2, SE3
from se3_manifold.io.euler_edges import over_quaternion
from se3_manifold.io.graph_file import HALF_ANGLE, MAP, GraphFile
from se3_manifold.io.graph_lines import GraphLines, Kind, Table

_MAX_VALUE = 1e30


class _Vertices(NamedTuple):
    """Columns with a row for each line of the file that gives a pose."""

    lines: Array
    ids: Array
    poses: Array


class _Edges(NamedTuple):
    """Columns with a row for each edge or prior. A prior has its pose's id at both ends."""

    lines: Array
    ends: Array
    is_prior: Array
    measured: Array
    information: Array


_Part = TypeVar('_Part', _Vertices, _Edges)


def read_graph(path: str | Path) -> GraphFile:
    """Read a g2o or TORO file, gzipped or not. Without vertices, the poses are chained from the edges."""
    return read_graph_and_skipped(path)[0]


def read_graph_and_skipped(path: str | Path) -> tuple[GraphFile, str]:
    """Also lists the lines of types that are not modelled, if there are any."""
    lines = GraphLines(path)
    return _Builder(lines).build(), lines.skipped()


class _Builder:
    """Checks the values and the ids of a file's lines, and makes one graph of them."""

    def __init__(self, lines: GraphLines) -> None:
        self._lines, self._name, self._fail = lines, lines.name, lines.error
        self._warnings = list(lines.warnings)

    def build(self) -> GraphFile:
        decoded = {tag: self._decode(table) for tag, table in self._lines.tables.items()}
        offsets = decoded.pop('PARAMS_SE3OFFSET', None)
        skipped = self._lines.skipped()
        if not decoded:
            raise InputError(f'{self._name}: no g2o or TORO poses or edges. Its lines are: {skipped or "none"}.')
        if skipped:
            self._warnings.append(f'{self._name}: lines of types that are not modelled were left out: {skipped}.')
        vertices, edges = [], []
        for tag, (numbers, ids, poses, information) in decoded.items():
            group, prior = type(poses), self._lines.tables[tag].kind.prior
            if information is None:
                vertices.append(_Vertices(numbers, ids[:, 0], poses._values))
                continue
            if tag == 'EDGE_SE3_PRIOR' and offsets:
                _, offset_ids, offset_poses, _ = offsets
                self._refuse(numbers, ~np.isin(ids[:, 1], offset_ids), 'no PARAMS_SE3OFFSET has that id.')
                order = np.argsort(offset_ids[:, 0])
                back = offset_poses[order[np.searchsorted(offset_ids[order, 0], ids[:, 1])]].inverse()
                poses, information = poses @ back, sandwich(back.adjoint().transpose(0, 2, 1), information)
            ends = ids[:, [0, 0]] if prior else ids
            edges.append(_Edges(numbers, ends, np.full(len(ids), prior), poses._values, information))
        return self._assemble(
            group,
            _in_file_order(vertices) if vertices else None,
            _in_file_order(edges) if edges else _no_edges(group),
        )

    def _decode(self, table: Table) -> tuple[Array, Array, Any, Array | None]:
        """Line numbers, ids, poses and information matrices."""
        kind, (numbers, ids, values) = table.kind, table.columns()
        self._refuse(numbers, ~(np.abs(values) <= _MAX_VALUE), f'a value is NaN, or beyond {_MAX_VALUE:g}.')
        if kind.pose == 7:
            self._refuse(numbers, largest_size(values[:, 3:7]) < 1e-12, 'the quaternion is zero.')
            poses: Any = SE3.from_quat_xyzw(values[:, :7])
        elif kind.pose == 6:
            poses = SE3.from_ypr(values[:, [0, 1, 2, 5, 4, 3]])
        else:
            poses = SE2.from_xy_yaw(values[:, :3] if kind.pose == 3 else values[:, :3] * [1, 1, 0])
        if not table.has_information:
            return numbers, ids, poses, None
        information = self._mend(numbers, _matrices(values, kind))
        if kind.pose == 7:
            information *= HALF_ANGLE
        elif kind.pose == 6:
            information = over_quaternion(poses, information) * HALF_ANGLE
        elif table.tag == 'ODOMETRY':
            variances = np.linalg.eigvalsh(information)
            self._refuse(numbers, variances[:, 0] < 1e-30 + 1e-14 * variances[:, -1], 'the covariance is singular.')
            information = clipped(np.linalg.inv(information))
        return numbers, ids, poses, information

    def _refuse(self, numbers: Array, wrong: Array, cause: str) -> None:
        """`wrong` has a flag or a row of flags for each line."""
        if wrong.any():
            raise self._fail(numbers[np.nonzero(wrong)[0]].min(), cause)

    def _mend(self, numbers: Array, information: Array) -> Array:
        suspect = np.flatnonzero(~pose_ops.are_semidefinite(information))
        if not len(suspect):
            return information
        eigenvalues = np.linalg.eigvalsh(information[suspect])
        indefinite = suspect[eigenvalues[:, 0] < -1e-12 * np.abs(eigenvalues[:, -1])]
        information[suspect] = clipped(information[suspect])
        if len(indefinite):
            self._warnings.append(
                f'{self._name}:{numbers[indefinite[0]]}: indefinite information matrix ({len(indefinite)} in all), '
                'mended by setting its negative eigenvalues to zero.'
            )
        return information

    def _assemble(self, group: Any, vertices: _Vertices | None, edges: _Edges) -> GraphFile:
        ids, poses = self._by_id(vertices) if vertices else (np.unique(edges.ends), None)
        first, second = self._indices(ids, edges).T
        first, measured, information = np.where(edges.is_prior, MAP, first), edges.measured, edges.information

        def index(number: int, name: int) -> int:
            at = int(np.searchsorted(ids, np.uint64(name)))
            if at == len(ids) or int(ids[at]) != name:
                raise self._fail(number, f'vertex {name} is missing.')
            return at

        if self._lines.same:  # As edges a thousand times as tight as any other, so that every id stays.
            pairs = np.array([[index(number, a), index(number, b)] for number, a, b in self._lines.same])
            tight = 1e6 * information.max(initial=1.0) * np.eye(group.dof)
            first, second = np.append(first, pairs[:, 0]), np.append(second, pairs[:, 1])
            measured = np.vstack([measured, group.identity((len(pairs),))._values])
            information = np.concatenate([information, np.tile(tight, (len(pairs), 1, 1))])
            self._warnings.append(f'{self._name}: {len(pairs)} EQUIV lines became tight edges.')
        others = self._lines.other_vertices
        held = {index(number, name) for number, name in self._lines.fixed if str(name) not in others or name in ids}
        if poses is None:
            poses = _chained(group, len(ids), first, second, measured)
        fixed = np.array(sorted(held), int)
        return GraphFile(ids, group._of(poses), fixed, first, second, group._of(measured), information, self._warnings)

    def _by_id(self, vertices: _Vertices) -> tuple[Array, Array]:
        """The ids in order, each once, and their poses."""
        if (vertices.ids[1:] > vertices.ids[:-1]).all():
            return vertices.ids.copy(), vertices.poses
        ids, where, which = np.unique(vertices.ids, return_index=True, return_inverse=True)
        poses = vertices.poses[where]
        self._refuse(
            vertices.lines, vertices.poses != poses[which], 'this vertex was already given, with another pose.'
        )
        return ids, poses

    def _indices(self, ids: Array, edges: _Edges) -> Array:
        """Where the ends of the edges are among these sorted ids."""
        is_gapless = int(ids[-1] - ids[0]) == len(ids) - 1  # As in most files. Searching takes ten times as long.
        indices = edges.ends - ids[0] if is_gapless else np.searchsorted(ids, edges.ends)
        indices = np.minimum(indices, len(ids) - 1).astype(np.intp)
        if (missing := ids[indices] != edges.ends).any():
            row, end = np.argwhere(missing)[0]
            raise self._fail(edges.lines[row], f'the edge names vertex {edges.ends[row, end]}, which is missing.')
        return indices


def _matrices(values: Array, kind: Kind) -> Array:
    """The symmetric matrices whose entries follow the poses. An entry that the file does not give is zero."""
    rows, columns = kind.entries
    source = np.zeros((kind.group.dof, kind.group.dof), np.intp)
    source[rows, columns] = source[columns, rows] = kind.pose + np.arange(len(rows))
    matrices = values.take(source, axis=1)
    matrices[:, source == 0] = 0
    return matrices


def _no_edges(group: Any) -> _Edges:
    ends, information = np.zeros((0, 2), np.uint64), np.zeros((0, group.dof, group.dof))
    return _Edges(np.zeros(0, int), ends, np.zeros(0, bool), group.identity((0,))._values, information)


def _in_file_order(parts: list[_Part]) -> _Part:
    if len(parts) == 1:
        return parts[0]
    order = np.argsort(np.concatenate([part.lines for part in parts]), kind='stable')
    return type(parts[0])(*(np.concatenate(column)[order] for column in zip(*parts, strict=True)))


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
