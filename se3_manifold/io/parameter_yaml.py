"""The YAML of a parameter file: its tabs, and its values, typed as ROS types them."""

import re
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import Any

import yaml

from se3_manifold.errors import InputError

_MAX_VALUES = 100_000  # It bounds the time that a file of nested aliases takes.
_BOOLEANS = dict.fromkeys(('y', 'yes', 'on', 'true'), True) | dict.fromkeys(('n', 'no', 'off', 'false'), False)
_INTEGER = re.compile(r'[-+]?(0|[1-9]\d{0,30}|0[0-7]{1,20}|0x[0-9a-fA-F]{1,16})', re.ASCII)
_FLOAT = re.compile(r'[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?', re.ASCII)


# Tabs.


def _indentation(line: str) -> str:
    return line[: len(line) - len(line.lstrip(' \t'))]


def without_inner_tabs(line: str) -> str:
    """ROS takes a tab between words, or before a comment, as a space. PyYAML does not."""
    if '\t' not in line:
        return line
    start = '' if line.lstrip().startswith('#') or not line.strip() else _indentation(line)
    return start + re.sub(r"""("[^"]*"|'[^']*')|\t""", lambda found: found[1] or ' ', line.lstrip(' \t'))


def first_mixed_line(lines: list[str]) -> int:
    """The number of the first line whose depth depends on the width of a tab, or 0."""
    indented = [(number, _indentation(line)) for number, line in enumerate(lines, 1) if re.match(r'[ \t]+[^\s#]', line)]
    tabs_are_usual = 2 * sum(start[0] == '\t' for _, start in indented) > len(indented)
    for number, start in indented:
        if ' \t' in start:
            return number
    for (above, above_start), (number, start) in pairwise(indented):
        if not (start.startswith(above_start) or above_start.startswith(start)):
            is_odd = (' ' if tabs_are_usual else '\t') in start
            return number if is_odd else above
    return 0


# YAML, typed as rcl types it.


class _Loader(yaml.SafeLoader):
    """Leaves a node's tag empty unless the file spells one out."""

    def resolve(self, kind: Any, value: Any, implicit: Any) -> str:
        return ''


_Entry = tuple[tuple[str, ...], Any, int, str]  # The keys that lead to a value, the value, its line, and any fault.


def entries_of(path: str | Path, lines: list[str]) -> list[_Entry]:
    entries: list[_Entry] = []
    try:
        root = yaml.compose('\n'.join(lines), _Loader)
        for entry in _walk(root, (), root.start_mark.line + 1) if root else ():
            entries.append(entry)
            if len(entries) > _MAX_VALUES:
                raise InputError(f'{path}: it holds more than {_MAX_VALUES:,} values.')
    except yaml.YAMLError as error:
        mark = getattr(error, 'problem_mark', None)
        problem = getattr(error, 'problem', None) or str(error).splitlines()[0]
        raise InputError(f'{path}:{mark.line + 1 if mark else 1}: not valid YAML: {problem}.') from None
    except RecursionError:
        raise InputError(f'{path}: it is nested too deeply.') from None
    return entries


def _walk(node: Any, keys: tuple[str, ...], line: int) -> Iterator[_Entry]:
    if not (isinstance(node, yaml.MappingNode) and node.value):
        try:
            yield keys, _value(node), line, ''
        except InputError as error:
            yield keys, None, line, f'{keys[-1] if keys else ""}: {error}'
        return
    seen = set()
    for key, value in node.value:
        name, line = key.value if isinstance(key, yaml.ScalarNode) else '?', key.start_mark.line + 1
        if name in seen and 'ros__parameters' in keys:
            yield (*keys, name), None, line, f'the key {name!r} is given twice.'
        elif name == '<<':
            yield (*keys, name), None, line, 'ROS does not take merge keys (<<). Write the values out.'
        else:
            yield from _walk(value, (*keys, name), line)
        seen.add(name)


def _value(node: Any) -> Any:
    if isinstance(node, yaml.SequenceNode):
        return [_scalar(item) if isinstance(item, yaml.ScalarNode) else '...' for item in node.value]
    return _scalar(node) if isinstance(node, yaml.ScalarNode) else None


def _scalar(node: yaml.ScalarNode) -> Any:
    text, tag = node.value, node.tag.replace('tag:yaml.org,2002:', '!!')
    if tag == '!!str' or (node.style and not tag):
        return text
    if tag == '!!float' and _FLOAT.fullmatch(text):
        return float(text)
    value = _untagged(text)
    if tag and tag != {int: '!!int', bool: '!!bool', type(None): '!!null'}.get(type(value)):
        raise InputError(f'{text!r} cannot be read as {tag}.')
    return value


def _untagged(text: str) -> Any:
    """Unlike in PyYAML, 1e-3 is a number, and y a boolean."""
    if _INTEGER.fullmatch(text):
        return int(text, 8) if re.match(r'[-+]?0\d', text) else int(text, 0)
    if _FLOAT.fullmatch(text):
        return float(text)
    return None if text in ('', '~', 'null') else _BOOLEANS.get(text.lower(), text)
