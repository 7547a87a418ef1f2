"""Compares the odometries with each other. Those that disagree are loosened, until the other sources clear one."""

import bisect
import math
from collections import Counter
from itertools import combinations

import numpy as np

from se3_manifold.fusion.back.disputes.slack import loosen, tighten
from se3_manifold.fusion.back.disputes.trends import DECISIVE
from se3_manifold.fusion.back.factor_graph import FactorGraph
from se3_manifold.fusion.back.history import TrackHistory
from se3_manifold.fusion.back.standing import squared_separation
from se3_manifold.fusion.back.trajectory import Trajectory
from se3_manifold.fusion.back.trial import GATE
from se3_manifold.fusion.readings import NEVER, NO_STAMP, SECOND
from se3_manifold.fusion.records import Progress, Split
from se3_manifold.geometry import pose_ops
from se3_manifold.geometry.arrays import Array

_WINDOWS = (SECOND, 4 * SECOND)  # A stall shows within the first, and a slip of a sixth within the second.
_CHECK_EVERY = SECOND // 6  # A little less than the time between knots.
# Sound odometries differ beyond their noise by up to so many metres and radians, plus this share of the motion.
# That allows for jitter, a worn wheel, and a mount that is a few degrees off.
_FREE_SHIFT, _FREE_TURN, _FREE_SHARE = 0.1, 0.1, 0.08
# On an axis that it does not measure, an odometry has the variance of a slow robot. This factor makes it that of any.
_UNMEASURED_FACTOR = 100.0
_LONGEST_UNMEASURED_TURN = 0.5  # Radians. After more, the shifts of two odometries are no longer comparable.
_LATE_EDGES = SECOND  # Each check loosens the edges of this much time, since a slow odometry's come late.
# An odometry whose pose does not change at all has probably stalled. It gets so many times the slack, so the others are
# followed, while their own slack still covers its account.
_STALLED_FACTOR = 100.0

Pair = tuple[TrackHistory, TrackHistory]


class CrossCheck:
    """Follows at most one split between odometries at a time."""

    def __init__(self, graph: FactorGraph, trajectory: Trajectory) -> None:
        self._graph, self._trajectory = graph, trajectory
        self.split: Split | None = None
        self._checked_at = NO_STAMP

    def check(self) -> bool:
        """Call it as the tracks grow. True if a split has just begun."""
        horizon, is_new = self._trajectory.horizon, self.split is None
        if len(self._trajectory.odometries) < 2 or horizon - self._checked_at < _CHECK_EVERY:
            return False
        elapsed, self._checked_at = horizon - self._checked_at, horizon
        live = [one for one in self._trajectory.odometries if not one.is_empty]
        pairs = combinations((one for one in live if not one.is_silent_at(horizon)), 2)
        apart = {pair: window for pair in pairs if (window := self._window_apart(pair))}
        if not apart:
            self.split = None
            return False
        pair, window = next(iter(apart.items()))
        if self.split is None:
            counts = Counter(one.source for pair in apart for one in pair)
            suspects = [name for name, count in counts.items() if count == max(counts.values())]
            self.split = Split(self._span(pair, window)[0], suspects, list(counts), np.zeros(2), np.zeros(2))
        self._add_difference(self.split, pair, window if is_new else elapsed)
        self.loosen_new_edges(self.split.start if is_new else NEVER)
        if len(self.split.suspects) > 1 and not is_new:
            self._clear_the_innocent(self.split)
        return is_new

    def loosen_new_edges(self, start: int = NEVER) -> None:
        """The slack adds up to the square of the whole difference, since that is one error and not many."""
        if split := self.split:
            start = min(start, max(split.start, self._trajectory.horizon - _LATE_EDGES))
            rate, turn_rate = 2 * split.total * split.rates
            for name in split.suspects:
                factor = _STALLED_FACTOR if _stands_exactly(self._trajectory.histories[name]) else 1.0
                loosen(self._graph, start, NEVER, factor * rate, factor * turn_rate, [name])

    def save(self, progress: Progress) -> None:
        progress.split, progress.cross_checked_at = self.split, self._checked_at

    def restore(self, progress: Progress) -> None:
        self._checked_at, split = progress.cross_checked_at, progress.split
        self.split = split if split and set(split.involved) <= set(self._trajectory.histories) else None

    def _span(self, pair: Pair, length: int) -> tuple[int, int]:
        """The latest that both have measured, between stamps of the slower one."""
        slower = max(pair, key=lambda one: one.period).recent
        earliest = max(max(one.measured_since, one.recent.first) for one in pair)
        end = min(one.last for one in pair)
        if end <= earliest:
            return end, end
        before, after, _ = slower.step_at(end)
        end = max(after if after == end else before, earliest)
        before, after, _ = slower.step_at(max(end - length, earliest))
        return min(before if before >= earliest else after, end), end

    def _window_apart(self, pair: Pair) -> int:
        """The shortest window over which they disagree, or 0."""
        graph = self._graph
        for window in _WINDOWS:
            start, end = self._span(pair, window)
            if start == end:
                return 0
            (first, of_first), (second, of_second) = (one.parts(start, end) for one in pair)
            excess = self._excess(first, second, of_first[-1] + of_second[-1])
            if excess.any():
                covariance = self._covariance(pair[0], of_first) + self._covariance(pair[1], of_second)
                if _squared_distance(excess, graph.noise.caution() * covariance) > GATE[graph.dof] / 2:
                    return window
        return 0

    def _difference(self, first: Array, second: Array, unmeasured: Array) -> Array:
        """Between two motions, as far as both were measured. `unmeasured` is the covariance of the rest."""
        graph = self._graph
        whole, free = pose_ops.log(pose_ops.between(first, second), graph.dof), graph.by_axis(_FREE_SHIFT, _FREE_TURN)
        measured = free**2 * np.linalg.solve(np.diag(free**2) + _UNMEASURED_FACTOR * unmeasured, whole)
        return measured * (self._sizes(whole - measured)[1] < _LONGEST_UNMEASURED_TURN)

    def _excess(self, first: Array, second: Array, unmeasured: Array) -> Array:
        """Their difference, less what sound odometries may differ by."""
        shift, turn = squared_separation(first, second)
        if shift / _FREE_SHIFT**2 + turn / _FREE_TURN**2 < 1:  # As it mostly is, and then the rest would come to zero.
            return np.zeros(self._graph.dof)
        difference = self._difference(first, second, unmeasured)
        longer = np.maximum(*(self._sizes(pose_ops.log(one, self._graph.dof)) for one in (first, second)))
        free = np.array([_FREE_SHIFT, _FREE_TURN]) + _FREE_SHARE * longer
        return difference * self._graph.by_axis(*(1 - free / np.maximum(self._sizes(difference), free)))

    def _sizes(self, tangent: Array) -> Array:
        """Metres and radians."""
        return np.array([math.hypot(*tangent[: self._graph.space]), math.hypot(*tangent[self._graph.space :])])

    def _covariance(self, history: TrackHistory, parts: Array) -> Array:
        return np.tensordot(self._graph.noise[history.source].scales, parts, 1)

    def _add_difference(self, split: Split, pair: Pair, length: int) -> None:
        start, end = self._span(pair, length)
        if start < end:
            (first, of_first), (second, of_second) = (one.parts(start, end) for one in pair)
            difference = self._difference(first, second, of_first[-1] + of_second[-1])
            split.rates = self._sizes(difference) * SECOND / (end - start)
            split.total = split.total + split.rates * length / SECOND

    def _clear_the_innocent(self, split: Split) -> None:
        """With the suspects loosened, the estimate is what the other sources say. Those that match it are cleared."""
        graph, histories = self._graph, [self._trajectory.histories[name] for name in split.suspects]
        first = bisect.bisect(graph.stamps, max(split.start, *(one.measured_since for one in histories)) - 1)
        last = bisect.bisect(graph.stamps, min(one.last for one in histories)) - 1
        if last <= first:
            return
        graph.converge()
        start, end = graph.knots[first], graph.knots[last]
        estimate, misfits = pose_ops.between(graph.pose(start), graph.pose(end)), {}
        uncertainty = graph.relative_covariance(start, end)
        for one in histories:
            motion, parts = one.parts(start.stamp, end.stamp)
            excess = self._excess(motion, estimate, parts[-1])
            misfits[one.source] = _squared_distance(excess, uncertainty + self._covariance(one, parts))
        best = min(misfits, key=misfits.__getitem__)
        if misfits[best] < DECISIVE < max(misfits.values()) - misfits[best]:
            split.suspects.remove(best)
            tighten(graph, split.start, NEVER, [best])


def _stands_exactly(history: TrackHistory) -> bool:
    start = history.recent.step_at(history.last)[0]
    return bool(np.array_equal(history.recent.pose_at(start), history.recent.pose_at(history.last)))


def _squared_distance(error: Array, covariance: Array) -> float:
    """The floor keeps the covariance of odometry that stands still from being singular."""
    return float(error @ np.linalg.solve(covariance + (_FREE_SHIFT / 100) ** 2 * np.eye(len(error)), error))
