"""Writes parameter files that ROS and PyYAML read alike."""

import json
import re
import textwrap
from collections.abc import Mapping
from typing import Any

_PLAIN = re.compile(r'[A-Za-z_/][\w/]*( [a-z]+)*', re.ASCII)
_TYPED = {'y', 'n', 'yes', 'no', 'on', 'off', 'true', 'false', 'null', 'nan', 'inf', 'infinity'}


def scalar(value: Any) -> str:
    if isinstance(value, str):
        return value if _PLAIN.fullmatch(value) and value.lower() not in _TYPED else _quoted(value)
    if isinstance(value, (list, tuple)):
        return f'[{", ".join(scalar(float(item)) for item in value)}]'
    if isinstance(value, float):  # PyYAML takes 1e-05 for a string.
        return re.sub(r'^(-?\d+)e', r'\1.0e', repr(float(value) + 0.0))
    return json.dumps(value)


def _quoted(text: str) -> str:
    return '"' + ''.join(c if ' ' <= c <= '~' and c not in '"\\' else f'\\U{ord(c):08x}' for c in text) + '"'


def comment(text: str, depth: int = 0) -> list[str]:
    """Whatever the text holds, it stays a comment."""
    printable = ''.join(character if character.isprintable() else '?' for character in text)
    start = '  ' * depth + '# '
    return textwrap.wrap(printable, 116, initial_indent=start, subsequent_indent=start + '  ', break_on_hyphens=False)


def section(values: Mapping[str, Any], comments: Mapping[str, list[str]], depth: int, path: str = '') -> list[str]:
    """`comments` go above the key whose dotted name they are filed under."""
    lines = []
    for key, value in values.items():
        lines += [line for text in comments.get(path + key, ()) for line in comment(text, depth)]
        start = f'{"  " * depth}{scalar(key)}:'
        lines += (
            [start, *section(value, comments, depth + 1, f'{path}{key}.')]
            if isinstance(value, Mapping)
            else [f'{start} {scalar(value)}']
        )
    return lines


def config_text(
    header: list[str], values: Mapping[str, Any], comments: Mapping[str, list[str]], footer: list[str]
) -> str:
    lines = [line for text in header for line in comment(text)]
    return '\n'.join([*lines, '/**:', '  ros__parameters:', *section(values, comments, 2), *footer]) + '\n'
