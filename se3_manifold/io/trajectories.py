"""Reads TUM, KITTI and EuRoC trajectories, and writes TUM and the replay's CSV."""

import re
from array import array
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from se3_manifold.errors import InputError
from se3_manifold.geometry.arrays import Array
from se3_manifold.geometry.poses import SE3
from se3_manifold.io.columns import KITTI_WIDTH, named_columns, unnamed_columns
from se3_manifold.io.table_text import MAX_SECONDS, MOST_HEADER_LINES, NUMBER, fields_of, repeats_title, stamps_of
from se3_manifold.io.text import read_lines
from se3_manifold.io.text_ops import format_pose_rows

CSV_HEADER = 'stamp,x,y,z,qx,qy,qz,qw,' + ','.join(f'cov_{k}' for k in range(36)) + '\n'
_MAX_BYTES = 4 * 2**30


class Trajectory(NamedTuple):
    stamps: Array | None  # A KITTI file has none, unless its times are beside it.
    poses: Array


def write_rows(
    tum: IO[str], csv: IO[str] | None, stamps: Array, poses: Array, covariances: Array | None = None
) -> None:
    entries = b'' if csv is None or covariances is None else np.asarray(covariances, float).tobytes()
    brief, full = format_pose_rows(np.asarray(stamps, np.int64).tobytes(), np.asarray(poses, float).tobytes(), entries)
    tum.write(brief.replace(',', ' '))
    if csv is not None:
        csv.write(full)


def read_trajectory(path: str | Path) -> Trajectory:
    """A header tells the order of the columns. Without one, 8 are TUM's, 12 are KITTI's and 17 are EuRoC's."""
    values, lines = array('d'), array('q')
    times: list[str] = []
    titles: list[str] = []
    width = 0
    for number, line in enumerate(read_lines(path, _MAX_BYTES), 1):
        fields = fields_of(line)
        if not width and _is_title(fields):
            titles = [*titles[-MOST_HEADER_LINES:], line] if line.strip() else titles
            if sum(any(fields_of(title)) for title in titles) > MOST_HEADER_LINES:
                break
        elif any(fields) and not (_is_title(fields) and repeats_title(fields, titles)):
            if not width:
                width, columns = len(fields), _columns(titles, line, fields)
                kitti = len(columns) == KITTI_WIDTH
            if len(fields) != width or width < 8:
                raise InputError(
                    f'{path}:{number}: {len(fields)} values, where {width if width >= 8 else "8 (TUM) or 12 (KITTI)"}'
                    ' are expected.'
                )
            fields = [fields[at] for at in columns]
            if wrong := [field for field in fields if not NUMBER.fullmatch(field)]:
                raise InputError(f'{path}:{number}: {wrong[0][:40]!r} is not a number.')
            values.extend(map(float, fields))
            lines.append(number)
            times.append(fields[0])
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
    rows = rows[:, 1:]
    if (wrong_length := np.abs(np.linalg.norm(rows[:, 3:], axis=1) - 1) > 0.05).any():
        raise InputError(f'{path}:{lines[int(wrong_length.argmax())]}: the quaternion is not of unit length.')
    unique, first = np.unique(stamps_of(times, lines, path), return_index=True)
    return Trajectory(unique, SE3.from_quat_xyzw(rows[first])._values)


def _is_title(fields: list[str]) -> bool:
    """A row of numbers whose first is faulty is no title."""
    return not any(fields) or not (NUMBER.fullmatch(fields[0]) or sum(map(bool, map(NUMBER.fullmatch, fields))) > 6)


def _columns(titles: list[str], first_line: str, fields: list[str]) -> list[int]:
    """Those of the time and of TUM's seven values, or else all of a KITTI file's."""
    if columns := named_columns(titles, len(fields)):
        return columns
    if len(fields) == KITTI_WIDTH:
        return list(range(KITTI_WIDTH))
    is_csv = re.match(r'[^\s,;]+\s*[,;]', first_line.strip()) is not None
    in_nanoseconds = bool(NUMBER.fullmatch(fields[0])) and float(fields[0]) > MAX_SECONDS
    return unnamed_columns(len(fields), is_csv and in_nanoseconds)


def kitti_time_files(path: Path) -> list[Path]:
    """Where the times of a KITTI file may be."""
    stem, dot, suffixes = path.name.partition('.')
    return [path.parent / f'{stem}_times{dot}{suffixes}', path.parent / 'times.txt']


def _kitti_times(path: Path, count: int) -> Array | None:
    for beside in kitti_time_files(path):
        if beside.is_file():
            words = (line.strip().replace(',', '.') for line in read_lines(beside, _MAX_BYTES))
            times = {number: word for number, word in enumerate(words, 1) if NUMBER.fullmatch(word)}
            stamps = stamps_of(list(times.values()), list(times), beside)
            if len(stamps) != count or (np.diff(stamps) <= 0).any():
                raise InputError(f'{beside}: expected {count} increasing times, one for each pose of {path.name}.')
            return stamps
    return None
