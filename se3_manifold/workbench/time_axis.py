"""The time axis that the report's plots share. A long gap takes little room on it, so that it squeezes nothing."""

import numpy as np

from se3_manifold.geometry.arrays import Array
from se3_manifold.workbench.ticks import Axis, numbered_axis, round_step

# A gap is drawn shorter if it is longer than this many seconds, than so many usual steps, and than this share
# of the time without gaps. It is then drawn as long as that share.
_SHORTEST_GAP, _STEPS_IN_A_GAP, _GAP_SHARE = 10.0, 20, 0.1
_SHORTEST_AXIS = 1e-3  # Seconds, for a bag of one pose.
_TITLE = 'time (s)'


class TimeAxis:
    """Gives each time a place on the axis. Without a long gap, that is the time itself."""

    def __init__(self, seconds: Array) -> None:
        """`seconds` are the times at which there is something to draw."""
        seconds = np.sort(seconds)
        steps = np.diff(seconds)
        is_long = steps > max(_SHORTEST_GAP, _STEPS_IN_A_GAP * float(np.median(steps)))
        covered = max(steps[~is_long].sum(), _SHORTEST_GAP)
        gaps = np.flatnonzero(is_long & (steps > _GAP_SHARE * covered))
        # The start and the end of each stretch between gaps.
        self._times = np.concatenate(
            [seconds[:1], np.column_stack([seconds[gaps], seconds[gaps + 1]]).ravel(), seconds[-1:]]
        )
        lengths = np.diff(self._times)
        lengths[1::2] = _GAP_SHARE * covered / max(np.sqrt(len(gaps)), 1)  # Many gaps share the room.
        self._places = seconds[0] + np.concatenate([[0], np.cumsum(lengths)])

    @property
    def has_gaps(self) -> bool:
        return len(self._times) > 2

    @property
    def ends(self) -> tuple[float, float]:
        return self._places[0], max(self._places[-1], self._places[0] + _SHORTEST_AXIS)

    @property
    def gaps(self) -> Array:
        """The places at which each starts and ends."""
        return self._places[1:-1].reshape(-1, 2)

    def place(self, seconds: Array) -> Array:
        return np.interp(seconds, self._times, self._places)

    def broken(self, seconds: Array, *columns: Array) -> list[Array]:
        """The places and the columns, with NaN in each gap so that no line crosses it."""
        gaps = np.searchsorted(seconds, self._times[1:-1].reshape(-1, 2).mean(axis=1))
        return [np.insert(column, gaps, np.nan) for column in (self.place(seconds), *columns)]

    def axis(self, most_ticks: int) -> Axis:
        if not self.has_gaps:
            return numbered_axis(_TITLE, *self.ends, most_ticks)
        times = self._ticks(most_ticks)
        return Axis(_TITLE, *self.ends, self.place(np.array(times)).tolist(), [f'{time:,.10g}' for time in times])

    def _ticks(self, most: int) -> list[float]:
        """Round times within the stretches, far enough apart for their labels."""
        room = (self._places[-1] - self._places[0]) / most
        step = max(round_step(room * most, most), 1.0)
        ticks: list[float] = []
        for start, end in self._times.reshape(-1, 2):
            for time in np.arange(np.ceil(start / step) * step, end, step).tolist() or [round(start)]:
                if not ticks or np.ptp(self.place(np.array([ticks[-1], time]))) > room / 1.5:
                    ticks.append(time + 0.0)  # Adding zero turns -0 into 0.
        return ticks
