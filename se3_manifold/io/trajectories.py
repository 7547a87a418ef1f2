"""Reads TUM, KITTI and EuRoC trajectories, and writes TUM and the replay's CSV."""

import re
from array import array
from decimal import Decimal
from operator import itemgetter
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from se3_manifold.errors import InputError
from se3_manifold.fusion.readings import MAX_STAMP, SECOND, format_stamp
from se3_manifold.geometry.arrays import Array
from se3_manifold.geometry.poses import SE3
from se3_manifold.io.text import read_lines

CSV_HEADER = 'stamp,x,y,z,qx,qy,qz,qw,' + ','.join(f'cov_{k}' for k in range(36)) + '\n'
_MAX_BYTES = 4 * 2**30
_POSE = ','.join(['%.9f'] * 3 + ['%.12f'] * 4)
# A covariance is symmetric, and formatting numbers is slow. So only its upper triangle is formatted, and then mirrored.
_UPPER = [6 * row + column for row in range(6) for column in range(row, 6)]
_TRIANGLE = ','.join(['%.12g'] * len(_UPPER))
_MIRRORED = itemgetter(*(_UPPER.index(6 * min(i, j) + max(i, j)) for i in range(6) for j in range(6)))
_NUMBER = re.compile(r'[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,3})?', re.ASCII)
_MOST_HEADER_LINES = 20
_NAMES = ('x', 'y', 'z', 'qx', 'qy', 'qz', 'qw')


class Trajectory(NamedTuple):
    stamps: Array | None  # A KITTI file has none, unless its times are beside it.
    poses: Array


def write_rows(
    tum: IO[str], csv: IO[str] | None, stamps: Array, poses: Array, covariances: Array | None = None
) -> None:
    rows = [
        f'{format_stamp(stamp)},{_POSE % tuple(pose)}'
        for stamp, pose in zip(stamps.tolist(), poses.tolist(), strict=True)
    ]
    tum.writelines(row.replace(',', ' ') + '\n' for row in rows)
    if csv is not None and covariances is not None:
        triangles = ((_TRIANGLE % tuple(values)).split(',') for values in covariances[:, _UPPER].tolist())
        csv.writelines(f'{row},{",".join(_MIRRORED(texts))}\n' for row, texts in zip(rows, triangles, strict=True))


def _fields(line: str) -> list[str]:
    line = re.sub('["\']', '', line.partition('#')[0]).strip()
    if ';' in line or '|' in line:
        return [field.strip() for field in re.split('[;|]', line.replace(',', '.').strip(';| \t'))]
    if ',' in line and not (len(line.split()) > 2 and '.' not in line and not re.search(r',\s|\s,|,$', line)):
        return [field.strip() for field in line.rstrip(', \t').split(',')]
    return line.replace(',', '.').split()


def read_trajectory(path: str | Path) -> Trajectory:
    """The format follows from the columns: 8 are TUM's, 12 are KITTI's, and EuRoC's start with nanoseconds."""
    stamps, values, lines = array('q'), array('d'), array('q')
    header: list[str] = []
    width = titles = 0
    columns = None
    for number, line in enumerate(read_lines(path, _MAX_BYTES), 1):
        fields = _fields(line)
        if not width and _is_title(fields):
            names = [name.lower() for name in _fields(line.lstrip('#/% '))]
            header, titles = names if len(names) > 6 else header, titles + any(fields)
            if titles > _MOST_HEADER_LINES:
                break
        elif any(fields) and [field.lower() for field in fields] != header:
            if not width:
                width, columns = len(fields), _named_columns(header) if len(header) == len(fields) else None
                kitti = width == 12 and not columns
            if len(fields) != width or width < 8:
                raise InputError(
                    f'{path}:{number}: {len(fields)} values, where {width if width >= 8 else "8 (TUM) or 12 (KITTI)"}'
                    ' are expected.'
                )
            fields = [fields[at] for at in columns] if columns else fields
            if wrong := [field for field in fields[: 12 if kitti else 8] if not _NUMBER.fullmatch(field)]:
                raise InputError(f'{path}:{number}: {wrong[0][:40]!r} is not a number.')
            values.extend(map(float, fields[: 12 if kitti else 8]))
            lines.append(number)
            stamps.append(0 if kitti else _stamp(fields[0], f'{path}:{number}'))
    if not lines:
        raise InputError(f'{path}: it holds no poses in the TUM, KITTI or EuRoC format.')
    rows = np.asarray(values).reshape(len(lines), -1)
    if (huge := ~(np.abs(rows[:, 1:]) < 1e12).all(axis=1)).any():
        raise InputError(f'{path}:{lines[int(huge.argmax())]}: a value is beyond 1e12.')
    if kitti:
        try:
            poses = SE3.from_matrix(np.concatenate([rows, np.tile([0, 0, 0, 1], (len(rows), 1))], 1).reshape(-1, 4, 4))
        except InputError as error:
            raise InputError(f'{path}: its 12 columns are not KITTI poses: {error}') from None
        return Trajectory(_kitti_times(Path(path), len(rows)), poses._values)
    euroc = not columns and (width == 17 or rows[0, 0] > 1e12)
    rows = rows[:, [1, 2, 3, 5, 6, 7, 4]] if euroc else rows[:, 1:]
    if (wrong_length := np.abs(np.linalg.norm(rows[:, 3:], axis=1) - 1) > 0.05).any():
        raise InputError(f'{path}:{lines[int(wrong_length.argmax())]}: the quaternion is not of unit length.')
    unique, first = np.unique(stamps, return_index=True)
    return Trajectory(unique, SE3.from_quat_xyzw(rows[first])._values)


def _is_title(fields: list[str]) -> bool:
    """A row of numbers whose first is faulty is no title."""
    return not any(fields) or not (_NUMBER.fullmatch(fields[0]) or sum(map(bool, map(_NUMBER.fullmatch, fields))) > 6)


def _named_columns(header: list[str]) -> list[int] | None:
    """Where the time and TUM's seven values are, if the header names them all."""
    names = [{'tx': 'x', 'ty': 'y', 'tz': 'z'}.get(name, name.replace('_', '')) for name in header]
    if not set(_NAMES) <= set(names):
        return None
    times = [at for at, name in enumerate(names) if name not in _NAMES]
    times.sort(key=lambda at: not re.search('time|stamp', names[at]))
    return [times[0], *map(names.index, _NAMES)] if times else None


def _stamp(text: str, place: str) -> int:
    value = Decimal(text)
    stamp = int(value if value > 10**12 else value * SECOND)
    if not 0 <= stamp < MAX_STAMP:
        raise InputError(f'{place}: {text[:40]} is no time in seconds or nanoseconds.')
    return stamp


def _kitti_times(path: Path, count: int) -> Array | None:
    stem, dot, suffixes = path.name.partition('.')
    for beside in (path.with_name(f'{stem}_times{dot}{suffixes}'), path.with_name('times.txt')):
        if beside.is_file():
            words = [line.strip().replace(',', '.') for line in read_lines(beside, _MAX_BYTES)]
            stamps = np.array([_stamp(word, str(beside)) for word in words if _NUMBER.fullmatch(word)])
            if len(stamps) != count or (np.diff(stamps) <= 0).any():
                raise InputError(f'{beside}: expected {count} increasing times, one for each pose of {path.name}.')
            return stamps
    return None
