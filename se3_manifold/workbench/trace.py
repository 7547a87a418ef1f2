"""One stream's motion as arrays, and the measures by which two motions are compared."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from se3_manifold.geometry.arrays import Array, transpose
from se3_manifold.geometry.poses import SE3

NOWHERE = -1  # The piece of a time for which a trace has no pose.
_GAP_PERIODS, _SHORTEST_GAP = 5, 1.0  # An interval beyond so many periods, and seconds, is not interpolated.
_LOWEST_SCALE, _HIGHEST_SCALE = 0.7, 1.4  # Skid steering and worn tyres scale a motion by no more than this.
_STRAY_SHARE = 0.01  # Of the stamps, at either end. So many may be strays, which would stretch the span.
_MOST_PAIRS = 500  # Enough for a median.
TINY = 1e-12  # It stands for zero where a length divides.


@dataclass(frozen=True, eq=False)
class Trace:
    """Poses at increasing times. Only those of one piece can be compared: a reset starts another."""

    times: Array  # Seconds.
    poses: SE3
    pieces: Array
    has_rotation: bool

    def __len__(self) -> int:
        return len(self.times)

    @cached_property
    def positions(self) -> Array:
        return self.poses.translation

    @cached_property
    def turns(self) -> Array:
        """The turns so far, added up about the parent's axes. They are the same for every frame on a rigid body."""
        rotations = self.poses.rotation
        return np.cumsum(np.vstack([np.zeros(3), (rotations[1:] @ rotations[:-1].inverse()).log()]), axis=0)

    @cached_property
    def period(self) -> float:
        return float(np.median(np.diff(self.times))) if len(self) > 1 else 0.0

    @property
    def span(self) -> tuple[float, float]:
        strays = int(_STRAY_SHARE * len(self))
        return float(self.times[strays]), float(self.times[-1 - strays])

    @property
    def extent(self) -> float:
        """Metres across the box that holds the path."""
        return float(np.linalg.norm(np.ptp(self.positions, axis=0)))

    @property
    def turned(self) -> float:
        """The same for the turns, in radians."""
        return float(np.linalg.norm(np.ptp(self.turns, axis=0)))

    def only(self, chosen: Array) -> 'Trace':
        return Trace(self.times[chosen], self.poses[chosen], self.pieces[chosen], self.has_rotation)

    def thinned(self, seconds: float) -> 'Trace':
        """With samples about this far apart, at least."""
        return self.only(np.arange(0, len(self), max(round(seconds / self.period), 1))) if self.period else self

    def delayed(self, seconds: float) -> 'Trace':
        return replace(self, times=self.times + seconds)

    def of_frame(self, child_T_frame: Array) -> 'Trace':
        """The motion of another frame on the same body."""
        return replace(self, poses=self.poses @ SE3._of(child_T_frame))

    def seen_from(self, frame_T_parent: Array) -> 'Trace':
        return replace(self, poses=SE3._of(frame_T_parent) @ self.poses)

    def piece_at(self, times: Array) -> Array:
        if len(self) < 2:
            return np.full(np.shape(times), NOWHERE)
        after = np.searchsorted(self.times, times).clip(1, len(self) - 1)
        start, end = self.times[after - 1], self.times[after]
        is_known = (start <= times) & (times <= end) & (end - start <= max(_GAP_PERIODS * self.period, _SHORTEST_GAP))
        return np.where(is_known & (self.pieces[after - 1] == self.pieces[after]), self.pieces[after], NOWHERE)

    def interpolated(self, curve: Array, times: Array) -> Array:
        """`curve` has a vector for each sample, as `positions` and `turns` have."""
        return np.stack([np.interp(times, self.times, axis) for axis in curve.T], axis=-1)

    def poses_at(self, times: Array) -> SE3:
        after = np.searchsorted(self.times, times).clip(1, len(self) - 1)
        share = (times - self.times[after - 1]) / (self.times[after] - self.times[after - 1])
        before = self.poses[after - 1]
        return before.plus(share.clip(0, 1)[:, None] * self.poses[after].minus(before))


class Pairs(NamedTuple):
    """A trace's poses at pairs of nearby times, beside another's at the same times."""

    start: SE3
    end: SE3
    other_start: SE3
    other_end: SE3

    @property
    def steps(self) -> SE3:
        return self.start.inverse() @ self.end

    @property
    def other_steps(self) -> SE3:
        return self.other_start.inverse() @ self.other_end


def pairs_of(trace: Trace, other: Trace, seconds: float, longest: float = np.inf) -> Pairs | None:
    """The pairs are from `seconds` to `longest` apart. None if `other` covers none of them."""
    ends = np.searchsorted(trace.times, trace.times + seconds)
    starts = np.flatnonzero(ends < len(trace))
    ends, theirs = ends[starts], other.piece_at(trace.times)
    usable = (trace.pieces[starts] == trace.pieces[ends]) & (theirs[starts] == theirs[ends])
    usable &= (theirs[starts] != NOWHERE) & (trace.times[ends] - trace.times[starts] <= longest)
    if not usable.any():
        return None
    starts, ends = (side[usable][:: usable.sum() // _MOST_PAIRS + 1] for side in (starts, ends))
    return Pairs(
        trace.poses[starts], trace.poses[ends], other.poses_at(trace.times[starts]), other.poses_at(trace.times[ends])
    )


def lengths(vectors: Array) -> Array:
    return np.linalg.norm(vectors, axis=-1)


def fit_residuals(points: Array, others: Array) -> Array:
    """What is left of `points` when `others` are moved, turned and slightly scaled onto them (Umeyama, 1991).

    `points` is (n, 3), and `others` may have batch axes before those.
    """
    points, others = points - points.mean(axis=0), others - others.mean(axis=-2, keepdims=True)
    left, sizes, right = np.linalg.svd(transpose(others) @ points)
    handedness = np.linalg.det(left @ right)
    left[..., 2] *= handedness[..., None]
    sizes[..., 2] *= handedness
    scale = sizes.sum(axis=-1) / (np.sum(others**2, axis=(-2, -1)) + TINY)
    return points - np.clip(scale, _LOWEST_SCALE, _HIGHEST_SCALE)[..., None, None] * others @ (left @ right)
