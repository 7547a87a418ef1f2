"""Gives `Frames` the joints that it wants from /tf, for the nodes and for `replay` alike."""

from collections import deque
from collections.abc import Callable, Collection
from typing import Generic, TypeVar

from se3_manifold.fusion.frames import Frames
from se3_manifold.fusion.readings import Dropped, Reading
from se3_manifold.fusion.status import WARNING, Notices

_Message = TypeVar('_Message')
_MESSAGES_KEPT = 1000  # Two seconds of a busy /tf, and twenty of a quiet one.


class TfFeed(Generic[_Message]):
    """It decodes only the wanted transforms. A joint's parent is known only from the joint itself, so it keeps the
    latest messages undecoded, to look there for whatever turns out to be wanted next.
    """

    def __init__(
        self, frames: Frames, notices: Notices, decode: Callable[[_Message, Collection[str]], list[Reading]]
    ) -> None:
        """`decode` gives a message's transforms to these children."""
        self._frames, self._notices, self._decode = frames, notices, decode
        self._recent: deque[_Message] = deque(maxlen=_MESSAGES_KEPT)
        self._children: frozenset[str] = frozenset()
        self._has_news = False

    def add(self, message: _Message) -> None:
        self._recent.append(message)
        if self._children:
            self._read(message, self._children)

    def take_news(self) -> bool:
        """Catches up with what is wanted now. True if `Frames` has been given anything since the last call."""
        while self._children is not (wanted := self._frames.wanted_children):
            new, self._children = wanted - self._children, wanted
            for message in self._recent if new else ():
                self._read(message, new)
        has_news, self._has_news = self._has_news, False
        return has_news

    def _read(self, message: _Message, children: Collection[str]) -> None:
        try:
            transforms = self._decode(message, children)
        except Dropped as why:
            self._notices.note_drop('/tf', why)
            return
        for transform in transforms:
            try:
                self._frames.add_joint(transform)
                self._has_news = True
            except Dropped as why:
                self._notices.note('/tf', why.reason, WARNING, f'ignored a transform. {why.advice}')
