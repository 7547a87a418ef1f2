"""Follows the base's poses at many past times while the graph changes, without reading their odometry each time."""

import numpy as np

from se3_manifold.fusion.back.bridges import TIE, tied_poses
from se3_manifold.fusion.back.coverage import bridges_to
from se3_manifold.fusion.back.factor_graph import FactorGraph
from se3_manifold.fusion.back.trajectory import Trajectory
from se3_manifold.geometry.arrays import Array
from se3_manifold.geometry.poses import SE3

_MOST_TIED = 500  # Times in one turn. The solver then pauses for a tenth of a second or so, even on the disk's history.
# Metres and radians. A tie is made again once the mismatch between its knots has changed by more, since the odometry
# may then have been loosened or calibrated. Less than that cannot move its pose by more.
_STALE_MISMATCH = np.repeat([5e-3, 1e-3], 3)
_ENTRY = np.dtype(
    [
        ('time', 'i8'),
        ('is_tied', '?'),
        ('is_unknown', '?'),  # The history does not have this time.
        ('tie', TIE),
        ('knots', 'i8', 2),  # The stamps of the graph's knots on either side when it was tied.
        ('mismatch', 'f8', 6),  # Likewise.
    ]
)


class Follower:
    """Keeps a tie for each time, on one map. It belongs to the thread that steps the back end."""

    def __init__(self, graph: FactorGraph, trajectory: Trajectory) -> None:
        self._graph, self._trajectory = graph, trajectory
        self._entries = np.zeros(0, _ENTRY)  # By time.

    def poses(self, times: Array) -> tuple[Array, SE3] | None:
        """Which of these map times are known, and the poses at those. None if that takes further turns."""
        distinct, of = np.unique(times, return_inverse=True)
        entries = self._entries_for(distinct)
        knots = self._knots_around(distinct)
        has_hosts = [first in self._graph and last in self._graph for first, last in entries['tie']['hosts'].tolist()]
        entries['is_tied'] &= np.array(has_hosts, bool) & (entries['knots'] == knots).all(axis=1)
        tied, untied = np.flatnonzero(entries['is_tied']), np.flatnonzero(~entries['is_tied'] & ~entries['is_unknown'])
        if len(untied) > _MOST_TIED:
            self._tie(untied[:_MOST_TIED], knots)
            return None

        poses = np.zeros((len(entries), 7))
        if len(tied):
            of_tied, mismatch = tied_poses(self._graph, entries['tie'][tied])
            poses[tied] = of_tied._values
            staleness = (np.abs(mismatch - entries['mismatch'][tied]) / _STALE_MISMATCH).max(axis=1)
            stalest = np.argsort(-staleness)[: min(np.count_nonzero(staleness > 1), _MOST_TIED - len(untied))]
            untied = np.union1d(untied, tied[stalest])
        poses[untied] = self._tie(untied, knots)
        is_known = entries['is_tied'][of]
        return is_known, SE3._of(poses[of[is_known]])

    def _entries_for(self, times: Array) -> Array:
        if not np.array_equal(times, self._entries['time']):
            entries = np.zeros(len(times), _ENTRY)
            _, new, old = np.intersect1d(times, self._entries['time'], assume_unique=True, return_indices=True)
            entries['time'], entries[new] = times, self._entries[old]
            self._entries = entries
        return self._entries

    def _knots_around(self, times: Array) -> Array:
        stamps = np.array(self._graph.stamps, np.int64)
        after = np.searchsorted(stamps, times, 'right')
        return stamps[np.column_stack([after - 1, after]).clip(0, len(stamps) - 1)]

    def _tie(self, chosen: Array, knots: Array) -> Array:
        """Ties these entries, or marks them as unknown. Returns their poses."""
        entries, poses = self._entries, np.zeros((len(chosen), 7))
        entries['is_tied'][chosen], entries['knots'][chosen] = False, knots[chosen]
        for indices, bridges in bridges_to(self._graph, self._trajectory, entries['time'][chosen]):
            at = chosen[indices]
            found, entries['mismatch'][at] = tied_poses(self._graph, bridges.ties)
            entries['tie'][at], entries['is_tied'][at], poses[indices] = bridges.ties, True, found._values
        entries['is_unknown'][chosen] = ~entries['is_tied'][chosen]
        return poses
