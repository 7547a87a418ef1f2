"""ROS parameter files. The nodes and the command line all read them here, so they read them alike."""

import re
from pathlib import Path
from typing import Any, TypeVar

import yaml

from se3_manifold.errors import InputError
from se3_manifold.fusion.config import ROS_PARAMETERS, from_parameters
from se3_manifold.io.text import read_lines

C = TypeVar('C')
_MAX_BYTES, _MAX_VALUES = 2**20, 100_000
_BOOLEANS = dict.fromkeys(('y', 'yes', 'on', 'true'), True) | dict.fromkeys(('n', 'no', 'off', 'false'), False)
_INTEGER = re.compile(r'[-+]?(0|[1-9]\d{0,30}|0[0-7]{1,20}|0x[0-9a-fA-F]{1,16})', re.ASCII)
_FLOAT = re.compile(r'[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?', re.ASCII)


class Parameters:
    """Dotted names with their values, and where each was given."""

    def __init__(self) -> None:
        self.values: dict[str, Any] = {}
        self._places: dict[str, str] = {}
        self._for_others: list[str] = []

    def set(self, name: str, value: Any, place: str) -> None:
        self.values[name], self._places[name] = value, place

    def read(self, path: str | Path, node: str, any_namespace: bool = False) -> None:
        """Takes the sections of a file that apply to the node of this full name."""
        lines = [re.sub(r'^\t+', lambda tabs: '  ' * len(tabs[0]), line) for line in read_lines(path, _MAX_BYTES)]
        entries: dict[tuple[str, ...], tuple[Any, int]] = {}
        try:
            _walk(yaml.compose('\n'.join(lines), yaml.SafeLoader), (), entries, str(path))
        except yaml.YAMLError as error:
            mark = getattr(error, 'problem_mark', None)
            problem = getattr(error, 'problem', None) or str(error).splitlines()[0]
            raise InputError(f'{path}:{mark.line + 1 if mark else 1}: not valid YAML: {problem}.') from None
        except RecursionError:
            raise InputError(f'{path}: it is nested too deeply.') from None
        sections = {}
        for keys, (value, line) in entries.items():
            if 'ros__parameters' not in keys[1:]:
                raise InputError(
                    f'{path}:{line}: parameters belong under "/**:" (or the node\'s name), then "ros__parameters:".'
                )
            at = keys.index('ros__parameters', 1)
            pattern = '/' + '/'.join(key.strip('/') for key in keys[:at])
            sections[pattern] = _applies(pattern, node, any_namespace)
            if sections[pattern] and keys[at + 1 :]:
                self.set('.'.join(keys[at + 1 :]), value, f'{path}:{line}')
        if not sections:
            raise InputError(f'{path}: the file is empty.')
        if not all(sections.values()):
            others = ', '.join(name for name, applies in sections.items() if not applies)
            if not any(sections.values()) or self._is_empty():
                self._for_others.append(
                    f'{path}: its parameters are for {others}, but this node is {node}, so no inputs are configured.'
                    ' Key them to "/**".'
                )

    def _is_empty(self) -> bool:
        return all(name.partition('.')[0] in ROS_PARAMETERS for name in self.values)

    def build(self, kind: type[C]) -> C:
        if self._for_others and self._is_empty():
            raise InputError(self._for_others[0])
        try:
            return from_parameters(kind, self.values)
        except InputError as error:
            key = str(error).partition(':')[0]
            while key and not any(name.startswith(key) for name in self._places):
                key = key.rpartition('.')[0]
            place = next((place for name, place in self._places.items() if name.startswith(key)), 'parameters')
            raise InputError(f'{place}: {error}') from None


def read_config(kind: type[C], path: str | Path | None, namespace: str = '') -> C:
    parameters = Parameters()
    if path:
        parameters.read(path, '/' + f'{namespace.strip("/")}/pose_graph'.lstrip('/'), any_namespace=not namespace)
    return parameters.build(kind)


def _applies(pattern: str, node: str, any_namespace: bool) -> bool:
    """As in ROS, except that a node's bare name also matches it inside a namespace."""
    name = node.rpartition('/')[2]
    if pattern == f'/{name}' or (any_namespace and pattern.endswith(f'/{name}')):
        return True
    wildcards = {'**': '(/[^/]+)*', '*': '/[^/]+'}
    return bool(
        re.fullmatch(''.join(wildcards.get(part, '/' + re.escape(part)) for part in pattern[1:].split('/')), node)
    )


def _walk(node: Any, keys: tuple[str, ...], entries: dict[tuple[str, ...], tuple[Any, int]], path: str) -> None:
    if node is None:
        return
    line = node.start_mark.line + 1
    if len(entries) > _MAX_VALUES:
        raise InputError(f'{path}: it holds more than {_MAX_VALUES:,} values.')
    if isinstance(node, yaml.MappingNode) and node.value:
        names = [key.value if isinstance(key, yaml.ScalarNode) else '?' for key, _ in node.value]
        seen = set()
        for name, (key, value) in zip(names, node.value, strict=True):
            if name in seen and keys:
                raise InputError(f'{path}:{key.start_mark.line + 1}: the key {name!r} is given twice.')
            seen.add(name)
            _walk(value, (*keys, name), entries, path)
    elif isinstance(node, yaml.SequenceNode):
        entries[keys] = [_scalar(item) if isinstance(item, yaml.ScalarNode) else '...' for item in node.value], line
    else:
        entries[keys] = _scalar(node) if isinstance(node, yaml.ScalarNode) else None, line


def _scalar(node: yaml.ScalarNode) -> Any:
    """Typed as rcl types it, which PyYAML does not: 1e-3 is a number, and y a boolean."""
    text = node.value
    if node.style:
        return text
    if _INTEGER.fullmatch(text):
        return int(text, 8) if re.match(r'[-+]?0\d', text) else int(text, 0)
    if _FLOAT.fullmatch(text):
        return float(text)
    return None if text in ('', '~', 'null') else _BOOLEANS.get(text.lower(), text)
