"""Keeps Python's garbage collector from going over the whole graph, which would stop both threads meanwhile."""

import gc

_FREEZE_EVERY = 5000  # Factors. The collector goes over their objects in some milliseconds.


class Freezer:
    """Hides what exists from the collector, as a map grows. Such objects are still freed once nothing refers to them.

    Only those that are left in a cycle stay, as an earlier map is. So each new map shows everything again.
    """

    def __init__(self) -> None:
        gc.unfreeze()
        self._frozen_at = 0

    def keep_up(self, factors_made: int) -> None:
        if factors_made - self._frozen_at >= _FREEZE_EVERY:
            self._frozen_at = factors_made
            gc.collect()
            gc.freeze()
