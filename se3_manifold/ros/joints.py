"""Follows the mounts on /tf that a node's messages need."""

from collections.abc import Callable

from se3_manifold.fusion.frames import Frames
from se3_manifold.fusion.status import Notices
from se3_manifold.io.cdr import transforms_in
from se3_manifold.io.tf_feed import TfFeed
from se3_manifold.ros.static_frames import StaticFrames
from se3_manifold.ros.tf_listener import TfListener


class Joints:
    """It needs /tf only while some frame has been asked for that /tf_static does not place."""

    def __init__(
        self,
        listener: TfListener,
        static: StaticFrames,
        frames: Frames,
        notices: Notices,
        on_news: Callable[[], object],
    ) -> None:
        self._listener, self._static, self._frames, self._on_news = listener, static, frames, on_news
        self._feed = TfFeed(frames, notices, transforms_in)
        self._is_listening = False
        listener.readers.append(self._feed.add)

    def catch_up(self) -> None:
        """Takes in what has come on /tf, and calls `on_news` if any of that is about a mount."""
        is_needed = bool(self._frames.wanted_children)
        if is_needed != self._is_listening and not (is_needed and self._static.is_awaited()):
            self._is_listening = is_needed
            self._listener.set_needed(self, is_needed)
        if is_needed:
            self._listener.poll()
        while self._feed.take_news():
            self._on_news()
