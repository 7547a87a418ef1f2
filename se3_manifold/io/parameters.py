"""ROS parameter files. The nodes and the command line all read them here, so they read them alike."""

import difflib
import logging
import math
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import fields
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from se3_manifold.errors import InputError
from se3_manifold.fusion.config import ROS_PARAMETERS, from_parameters
from se3_manifold.io.parameter_yaml import entries_of, first_mixed_line, without_inner_tabs
from se3_manifold.io.text import read_lines

C = TypeVar('C')
MAX_BYTES = 2**20
_TAB_WIDTH = 2  # Spaces that a tab at the start of a line is read as, though YAML forbids it.
_EDITORS_TAB_WIDTHS = (4, 8, 2, 3, 6)  # Columns. At one of these, a file that mixes tabs and spaces may look right.
_WRONG_DEPTH = 'block end|mapping values|cannot start any token|belong under'  # In the words of the errors.
_LONG_KEY = 14  # Letters, from which two slips are a near miss. In a shorter key, they make laser_frame of base_frame.


class _Given(NamedTuple):
    """One value, as a file or the command line gave it."""

    name: str  # Dotted.
    value: Any
    place: str
    is_addressed: bool  # To this node by its name, and not to every node.
    fault: str = ''  # It stops this node only if the key is its own.

    @property
    def key(self) -> str:
        return self.name.partition('.')[0]


class _File:
    """What a parameter file holds for the node of this full name."""

    def __init__(self, path: str | Path, lines: list[str], node: str, any_namespace: bool) -> None:
        self.path, self.node = path, node
        self.given: list[_Given] = []
        self.others: dict[str, set[str]] = {}  # The top-level keys of each section that is for other nodes.
        self.applies = False
        for keys, value, line, fault in entries_of(path, lines):
            if 'ros__parameters' not in keys[1:]:
                raise InputError(
                    f'{path}:{line}: parameters belong under "/**:" (or the node\'s name), then "ros__parameters:".'
                )
            at = keys.index('ros__parameters', 1)
            pattern, name = '/' + '/'.join(key.strip('/') for key in keys[:at]), '.'.join(keys[at + 1 :])
            if not _applies(pattern, node, any_namespace):
                self.others.setdefault(pattern, set()).add(name.partition('.')[0])
                continue
            self.applies = True
            if name:
                self.given.append(_Given(name, value, f'{path}:{line}', not pattern.endswith('*'), fault))
        if not self.applies and not self.others:
            raise InputError(f'{path}: the file is empty.')


class _MixedIndentation(NamedTuple):
    """A file that is indented with both tabs and spaces, and the ways in which an editor may have shown it."""

    error: InputError
    as_read: _File
    as_shown: list[_File]


class Parameters:
    """The values that one node was given, in order of rising precedence. Some may be meant for other nodes."""

    def __init__(self) -> None:
        self.warnings: list[str] = []  # Of the last `build`.
        self._given: list[_Given] = []
        self._files: list[_File] = []
        self._mixed: list[_MixedIndentation] = []

    @property
    def values(self) -> dict[str, Any]:
        return {one.name: one.value for one in self._given}

    def set(self, name: str, value: Any, place: str, is_addressed: bool = False) -> None:
        self._given.append(_Given(name, value, place, is_addressed))

    def read(self, path: str | Path, node: str, any_namespace: bool = False) -> None:
        """Takes the sections of a file that apply to the node of this full name."""
        lines = [without_inner_tabs(line) for line in read_lines(path, MAX_BYTES)]
        line, as_shown = first_mixed_line(lines), []
        mixed = InputError(f'{path}:{line}: tabs and spaces are mixed in the indentation. Indent with spaces only.')
        for width in _EDITORS_TAB_WIDTHS if line else ():
            with suppress(InputError):
                as_shown.append(_File(path, [text.expandtabs(width) for text in lines], node, any_namespace))
        spaced = [re.sub(r'^\t+', lambda tabs: ' ' * _TAB_WIDTH * len(tabs[0]), text) for text in lines]
        try:
            file = _File(path, spaced, node, any_namespace)
        except InputError as error:
            # The parser notices a wrong depth on that line or on the next.
            if as_shown or (line and re.search(rf':({line}|{line + 1}): .*({_WRONG_DEPTH})', str(error))):
                raise mixed from None
            raise InputError(f'{error} Line {line} also mixes tabs and spaces.' if line else str(error)) from None
        if as_shown:
            self._mixed.append(_MixedIndentation(mixed, file, as_shown))
        self._files.append(file)
        self._given += file.given

    def build(self, kind: type[C]) -> C:
        try:
            config, self.warnings = _build(kind, self._given, self._files)
        except InputError:
            self._blame_tabs(kind)
            raise
        if self.warnings:  # A line that slid out of its section looks like another node's key.
            self._blame_tabs(kind)
        return config

    def _blame_tabs(self, kind: type) -> None:
        """Raises if a file makes better sense with its tabs at another width."""

        def complaints(file: _File) -> float:
            try:
                return len(_build(kind, file.given, [file])[1])
            except InputError:
                return math.inf

        for mixed in self._mixed:
            if min(map(complaints, mixed.as_shown)) < complaints(mixed.as_read):
                raise mixed.error from None


def read_config(kind: type[C], path: str | Path | None, namespace: str = '', also: Sequence[str | Path] = ()) -> C:
    """The files `also` override the first. Keys that are taken to be another node's are logged as warnings."""
    parameters = Parameters()
    for one in [path, *also] if path else also:
        parameters.read(one, '/' + f'{namespace.strip("/")}/pose_graph'.lstrip('/'), any_namespace=not namespace)
    config = parameters.build(kind)
    for text in parameters.warnings:
        logging.getLogger('se3_manifold').warning(text)
    return config


# Whose key is it?


def _build(kind: Any, given: list[_Given], files: list[_File]) -> tuple[Any, list[str]]:
    """The configuration, and the warnings."""
    keys = [item.name for item in fields(kind)]
    known = [*keys, *ROS_PARAMETERS]
    ours: dict[str, _Given] = {}
    warnings: dict[str | Path, str] = {}  # By the key, or the file, that each is about.
    for one in given:
        if one.key in known or one.is_addressed or one.key == '<<':
            if one.fault:
                raise InputError(f'{one.place}: {one.fault}')
            ours[one.name] = one
        elif one.key not in warnings:
            warnings[one.key] = _warning_or_near_miss(one, known)
    if not any(one.key in keys for one in ours.values()):
        _refuse_misaddressed(files, set(keys))
        for file in (file for file in files if file.others):
            warnings[file.path] = f'{file.path}: it has no parameters for {file.node}, which runs on its defaults.'
    try:
        config = from_parameters(kind, {name: one.value for name, one in ours.items()})
    except InputError as error:
        raise InputError(f'{_place_of(str(error).partition(": ")[0], ours)}: {error}') from None
    return config, list(warnings.values())


def _warning_or_near_miss(unknown: _Given, known: list[str]) -> str:
    start, letters = f'{unknown.place}: {unknown.key}: unknown key', _letters(unknown.key)
    for key in known:
        if _is_within(letters, _letters(key), 2 if len(_letters(key)) >= _LONG_KEY else 1):
            raise InputError(f'{start}. Did you mean {key}?')
    close = difflib.get_close_matches(unknown.key, known, 1)
    return f"{start}, so it is taken to be another node's." + (f" This node's nearest is {close[0]}." if close else '')


def _letters(key: str) -> str:
    return re.sub(r'[-_ ]', '', key.lower())


def _is_within(typed: str, meant: str, slips: int) -> bool:
    """A slip is a letter that is added, dropped, replaced, or swapped with the next."""
    while typed and typed[:1] == meant[:1]:
        typed, meant = typed[1:], meant[1:]
    if typed == meant or not slips:
        return typed == meant
    rests = [(typed[1:], meant), (typed, meant[1:]), (typed[1:], meant[1:])]
    if typed[:2] == meant[:2][::-1]:
        rests.append((typed[2:], meant[2:]))
    return any(_is_within(*rest, slips - 1) for rest in rests)


def _refuse_misaddressed(files: list[_File], keys: set[str]) -> None:
    """For a node that has none of its keys. ROS would run it on its defaults, in silence."""
    for file in files:
        mostly_ours = [name for name, theirs in file.others.items() if len(theirs & keys) >= len(theirs - keys)]
        if mostly_ours or not any(one.applies for one in files):
            raise InputError(
                f'{file.path}: its parameters are for {", ".join(mostly_ours or file.others)}, but this node is'
                f' {file.node}, so no inputs are configured. Key them to "/**".'
            )


def _place_of(name: str, given: dict[str, _Given]) -> str:
    """Where that name was given, or else the nearest section around it."""
    while name:
        for one in given.values():
            if f'{one.name}.'.startswith(f'{name}.'):
                return one.place
        name = name.rpartition('.')[0]
    return next((one.place for one in given.values()), 'parameters')


def _applies(pattern: str, node: str, any_namespace: bool) -> bool:
    """As in ROS, except that a node's bare name also matches it inside a namespace."""
    name = node.rpartition('/')[2]
    if pattern == f'/{name}' or (any_namespace and pattern.endswith(f'/{name}')):
        return True
    wildcards = {'**': '(/[^/]+)*', '*': '/[^/]+'}
    return bool(
        re.fullmatch(''.join(wildcards.get(part, '/' + re.escape(part)) for part in pattern[1:].split('/')), node)
    )
