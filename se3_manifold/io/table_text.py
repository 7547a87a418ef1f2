"""The lines of a table of numbers as people write it: their cells, the titles above them, and a column of times."""

import re
from array import array
from collections.abc import Sequence
from decimal import Decimal
from pathlib import Path

import numpy as np

from se3_manifold.errors import InputError
from se3_manifold.fusion.readings import MAX_STAMP, SECOND
from se3_manifold.geometry.arrays import Array

NUMBER = re.compile(r'[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,3})?', re.ASCII)
MOST_HEADER_LINES = 20
MAX_SECONDS = MAX_STAMP // SECOND  # A later time can only be in nanoseconds.


def fields_of(line: str) -> list[str]:
    line = re.sub('["\']', '', line.partition('#')[0]).strip()
    if ';' in line or '|' in line:
        return [field.strip() for field in re.split('[;|]', line.replace(',', '.').strip(';| \t'))]
    if ',' in line and not (len(line.split()) > 2 and '.' not in line and not re.search(r',\s|\s,|,$', line)):
        return [field.strip() for field in line.rstrip(', \t').split(',')]
    return line.replace(',', '.').split()


def names_in(line: str) -> list[str]:
    """The names in a header, in lower case, without their units, a label such as `format:` or a closing comment."""
    line = re.sub(r'\[.*?\]|\(.*?\)|["\']', '', line.lower()).lstrip('#/% \t')
    line = re.sub(r'^[\w ]+:|\s#\s.*', '', line).strip()
    return [name.strip() for name in re.split('[,;|]' if re.search('[,;|]', line) else r'\s+', line)]


def repeats_title(fields: list[str], titles: list[str]) -> bool:
    """Files that were joined have their header again."""
    return any(fields == fields_of(title.lstrip('#/% ')) for title in titles)


def stamps_of(times: list[str], lines: Sequence[int], path: str | Path) -> Array:
    """A file has one unit of time, which its median tells: nanoseconds that count from zero start small."""
    in_nanoseconds = bool(times) and np.median(np.array(times, float)) > MAX_SECONDS
    stamps = array('q')
    for text, number in zip(times, lines, strict=True):
        stamp = int(Decimal(text) * (1 if in_nanoseconds else SECOND))
        if not 0 <= stamp < MAX_STAMP:
            raise InputError(
                f'{path}:{number}: {text[:40]} is no time in {"nanoseconds" if in_nanoseconds else "seconds"}.'
            )
        stamps.append(stamp)
    return np.asarray(stamps)
