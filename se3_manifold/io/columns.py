"""Works out which columns of a trajectory file hold the time, the position and the quaternion."""

import re

from se3_manifold.io.table_text import names_in

_TUM = [0, 1, 2, 3, 4, 5, 6, 7]  # Where the time, x, y, z, qx, qy, qz and qw are.
KITTI_WIDTH = 12  # The top three rows of a pose's matrix, and no time.
_EUROC = [0, 1, 2, 3, 5, 6, 7, 4]
_EUROC_WIDTH = 17  # Its ground truth goes on with the velocity and the IMU's biases.
_AXES = [
    *(re.compile(rf'(|t|p|p_\w+|pos|position|translation)[_. ]?{axis}') for axis in 'xyz'),
    *(re.compile(rf'(q|q_\w+|quat|quaternion|orientation|rotation)[_. ]?{axis}') for axis in 'xyzw'),
]


def named_columns(titles: list[str], width: int) -> list[int] | None:
    """The columns by the last of these lines that tells them, if one does."""
    for names in map(names_in, reversed(titles)):
        if columns := _all_named(names[:width]) or (width != KITTI_WIDTH and _quaternion_named(names)):
            return columns
    return None


def unnamed_columns(width: int, is_csv_in_nanoseconds: bool) -> list[int]:
    """EuRoC's CSV may have lost some of its later columns. With none of them left, it is a TUM file."""
    return _EUROC if width == _EUROC_WIDTH or (is_csv_in_nanoseconds and width > len(_TUM)) else _TUM


def _all_named(names: list[str]) -> list[int] | None:
    columns = []
    for axis in _AXES:
        if not (matches := [name for name in names if axis.fullmatch(name)]):
            return None
        columns.append(names.index(min(matches, key=len)))  # Beside `x`, a `p_x` is something else.
    others = [at for at in range(len(names)) if at not in columns]
    others.sort(key=lambda at: not re.search('time|stamp|^t$', names[at]))
    return [others[0], *columns] if others else None


def _quaternion_named(names: list[str]) -> list[int] | None:
    """Under any other names, the last letters of the four columns after the position still give their order."""
    letters = [name[-1:] for name in names[4:8]]
    return [*_TUM[:4], *(4 + letters.index(axis) for axis in 'xyzw')] if set(letters) == set('xyzw') else None
