"""Text files as people save them: gzipped or not, in any common encoding, with any line ending."""

import codecs
import gzip
import io
import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from se3_manifold.errors import InputError
from se3_manifold.io.text_ops import count_newlines

MAX_LINE = 100_000
_BLOCK = 2**16  # Characters. They fit in the cache, and are fewer than MAX_LINE.
_TYPOGRAPHY = {'\ufeff': '', '\u00a0': ' ', '\u2212': '-', '\x1a': ''}


def read_lines(path: str | Path, max_bytes: int) -> Iterator[str]:
    """Yields each line without its ending. `max_bytes` limits the size after decompression."""
    for _, block in read_blocks(path, max_bytes):
        yield from block.split('\n')


def read_blocks(path: str | Path, max_bytes: int) -> Iterator[tuple[int, str]]:
    """Yields many lines at a time, with a newline between each two, and the number of the first."""
    too_large = InputError(f'{path}: the file is larger than the limit of {max_bytes:,} bytes.')
    try:
        with open(path, 'rb') as raw:
            if os.fstat(raw.fileno()).st_size > max_bytes:
                raise too_large
            stream: Any = gzip.GzipFile(fileobj=raw) if raw.peek(2)[:2] == b'\x1f\x8b' else raw
            wide = stream.peek(2)[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
            text = io.TextIOWrapper(stream, 'utf-16' if wide else 'utf-8', errors='replace')
            total, number = 0, 1
            while block := text.read(_BLOCK) + text.readline(MAX_LINE):
                total += len(block)
                if total > max_bytes:
                    raise too_large
                end = _end_of_text(block)
                if lines := block[:end]:
                    yield number, _plain(lines.removesuffix('\n'))
                number += count_newlines(lines)
                if end < len(block):
                    raise InputError(f'{path}:{number}: this is not a text file (a NUL byte or an endless line).')
    except (OSError, EOFError, zlib.error, UnicodeError) as error:
        raise InputError(f'{path}: cannot be read: {getattr(error, "strerror", None) or error}.') from None


def _end_of_text(block: str) -> int:
    """Where the first line starts that is no text. Only a block's last line can be too long."""
    if (nul := block.find('\0')) >= 0:
        return block.rfind('\n', 0, nul) + 1
    last = block.rfind('\n', 0, -1) + 1
    return last if len(block) - last >= MAX_LINE else len(block)


def _plain(text: str) -> str:
    for fancy, plain in _TYPOGRAPHY.items():
        text = text.replace(fancy, plain)
    return text


def same_file(one: str | Path, other: str | Path) -> bool:
    """Through links of both kinds, and whether or not the file exists yet."""
    one, other = os.path.realpath(one), os.path.realpath(other)
    return one == other or (os.path.exists(one) and os.path.exists(other) and os.path.samefile(one, other))


def partial_of(target: Path) -> Path:
    """Where `replacing` writes first."""
    return target.with_name(f'.{target.name}.partial')


@contextmanager
def replacing(path: str | Path) -> Iterator[IO[str]]:
    """Opens a text file that takes the place of `path` only once it is whole. `.gz` is compressed."""
    target = Path(path)
    in_place = target.exists() and not target.is_file()  # Such as /dev/stdout.
    partial = target if in_place else partial_of(target)
    opener: Any = gzip.open if target.suffix == '.gz' else open
    try:
        with opener(partial, 'wt', encoding='utf-8', newline='\n') as stream:
            yield stream
        if not in_place:
            partial.replace(target)
    except OSError as error:
        raise InputError(f'{path}: cannot be written: {error.strerror}.') from None
    finally:
        if not in_place and partial.exists():
            partial.unlink()
