"""What the commands print beside their results."""

import json
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from typing import Any


@contextmanager
def progress_bar(unit: str) -> Iterator[Callable[[int, int], object]]:
    if not sys.stderr.isatty() or find_spec('tqdm') is None:
        yield lambda done, total: None
        return
    from tqdm import tqdm

    with tqdm(unit=f' {unit}', leave=False, delay=0.3) as bar:

        def show(done: int, total: int) -> None:
            bar.total = total
            bar.update(done - bar.n)

        yield show


def warn(lines: Iterable[str]) -> None:
    for line in lines:
        print(f'warning: {line}', file=sys.stderr)


def print_json(value: Any) -> None:
    print(json.dumps(value, indent=2))
