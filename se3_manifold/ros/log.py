"""A log that does not repeat itself."""

import time
from typing import Any, NamedTuple

from se3_manifold.fusion.status import ERROR, INFO, WARNING, Notice, Notices

REPEAT_AFTER = 60.0  # Seconds. A fault that lasts then stays in sight without burying other lines.


class _Shown(NamedTuple):
    """A notice's count when it was last logged, and the monotonic time of that."""

    times: int
    at: float


class Log:
    """Shows each notice when it first happens, and again at most once a minute while it recurs."""

    def __init__(self, logger: Any, notices: Notices) -> None:
        self._logger, self._notices = logger, notices
        self._shown: dict[tuple[str, str], _Shown] = {}

    def flush(self) -> None:
        for key, notice in self._notices.by_key.items():
            if not _is_due(notice, self._shown.get(key)):
                continue
            self._shown[key] = _Shown(notice.times, time.monotonic())
            # rclpy ties a severity to each line of code that logs.
            if notice.level == INFO:
                self._logger.info(notice.text)
            elif notice.level == WARNING:
                self._logger.warning(notice.text)
            elif notice.level == ERROR:
                self._logger.error(notice.text)


def _is_due(notice: Notice, shown: _Shown | None) -> bool:
    """Jumps in time and a fleet's merges are rare and explain much, so each is logged."""
    if shown is None:
        return True
    is_event = notice.subject == 'time' or (notice.subject, notice.level) == ('fleet', INFO)
    return notice.times != shown.times and (is_event or time.monotonic() - shown.at >= REPEAT_AFTER)
