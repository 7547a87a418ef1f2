"""Reads a list of stamps: one a line, alone or as a column of a table such as a TUM or CSV file."""

import re
from array import array
from pathlib import Path

from se3_manifold.errors import InputError
from se3_manifold.geometry.arrays import Array
from se3_manifold.io.table_text import MOST_HEADER_LINES, NUMBER, fields_of, names_in, repeats_title, stamps_of
from se3_manifold.io.text import read_lines

MAX_STAMPS = 1_000_000  # A day of scans at 10 Hz. Their poses and covariances take 350 MB.
_MAX_BYTES = 2**30  # So many rows of live.csv fit.
_EXAMPLE = 'such as 1712345678.25'
# A decimal comma, commas between thousands, or seconds and nanoseconds side by side. Taking the first part alone
# would give a wrong stamp that looks right.
_IN_PARTS = re.compile(r'\d{1,10} (\d+|\d{3,} .*)', re.ASCII)
_FAULTY_VALUE = re.compile(r'(\S*\s)?[-+.]?\d[\d.,:/ T-]{5,}|(nan|inf|n/a)$', re.IGNORECASE)  # It is no title.
_SPREADSHEET_ERROR = re.compile(r'#(N/A|[A-Z/0]+[!?])')  # It is no comment.


def read_stamps(path: str | Path) -> Array:
    """In nanoseconds, exactly, and in the order of the file. They are the first column, unless a header says not."""
    times: list[str] = []
    titles: list[str] = []
    lines, column = array('q'), 0
    for number, line in enumerate(read_lines(path, _MAX_BYTES), 1):
        fields = [line] if _SPREADSHEET_ERROR.match(line) else fields_of(line)
        if not times and _is_title(fields):
            titles = [*titles[-MOST_HEADER_LINES:], line] if line.strip() else titles
            continue
        if not any(fields):
            continue
        column = column if times else _named_column(titles, len(fields))
        text = fields[column] if column < len(fields) else ''
        if not NUMBER.fullmatch(text):
            if times and repeats_title(fields, titles):
                continue
            raise InputError(f'{path}:{number}: {text[:40]!r} is not a stamp in seconds, {_EXAMPLE}.')
        if _IN_PARTS.fullmatch(' '.join(fields[column:])):
            raise InputError(
                f'{path}:{number}: {line[:40]!r} may be one stamp or several columns. Write it as one number with a'
                f' decimal point, {_EXAMPLE}.'
            )
        if len(times) == MAX_STAMPS:
            raise InputError(f'{path}: it has more than the limit of {MAX_STAMPS:,} stamps. Split it.')
        times.append(text)
        lines.append(number)
    if not times:
        raise InputError(f'{path}: it holds no stamps. Write one on each line, in seconds, {_EXAMPLE}.')
    return stamps_of(times, lines, path)


def _is_title(fields: list[str]) -> bool:
    if not any(fields):
        return True
    is_faulty = _FAULTY_VALUE.match(fields[0]) or _SPREADSHEET_ERROR.match(fields[0])
    return not (is_faulty or NUMBER.fullmatch(fields[0]) or any('.' in one and NUMBER.fullmatch(one) for one in fields))


def _named_column(titles: list[str], width: int) -> int:
    """`rostopic echo -p` has the time of arrival first, so a stamp comes before a time."""
    for names in map(names_in, reversed(titles)):
        for word in ('stamp', 'time') if len(names) == width else ():
            if found := [at for at, name in enumerate(names) if word in name]:
                return found[0]
    return 0
