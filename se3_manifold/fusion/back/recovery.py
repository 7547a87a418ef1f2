"""Readmits a run of rejected observations that agree with each other: the odometry was wrong, not they."""

import bisect
from collections import deque
from typing import NamedTuple

import numpy as np

from se3_manifold.fusion.back.factor_graph import FactorGraph
from se3_manifold.fusion.back.relations import blurred
from se3_manifold.fusion.back.rigid_fit import rigid_fit
from se3_manifold.fusion.back.trajectory import LONGEST_EDGE_IN_KNOTS
from se3_manifold.fusion.back.trial import GATE
from se3_manifold.fusion.keys import Knot
from se3_manifold.fusion.readings import NEVER, NO_STAMP, SECOND
from se3_manifold.fusion.records import Condensed, Edge, Jump, Observation, Progress
from se3_manifold.geometry import pose_ops
from se3_manifold.geometry.arrays import Array

# False closures come in short runs that agree, and multipath in short bursts. A run must outlast those.
_LEAST_FIXES, _LEAST_CLOSURES, _LEAST_TIME = 5, 9, 5 * SECOND
_REJECTED_KEPT = 200  # Enough to span that time at the fastest rate that is not merged.
_RUN_SAMPLE = 20  # A longer run is sampled down to between this many and twice as many, to bound the time.
_RETRY_AFTER = SECOND // 2  # A run that did not agree has hardly changed before this.
_AGREEING_SHARE = 0.8  # So much of a run must agree. The rest may be spikes.
_FITS = 3  # The motion is fitted this often, each time to the share that agreed best with the previous fit.
# The odometry's drift during a run, as standard deviations: metres and radians at least, and for each metre driven.
_LEAST_DRIFT, _DRIFT_PER_METRE = 0.01, 0.02
_LEAST_TURN_DRIFT, _TURN_DRIFT_PER_METRE = 0.005, 0.001
_NO_FIT = 1e30  # The misfit of an observation that the motion cannot explain. It is finite, for the quantile.
# Rejected observations hold up the thinning of a standing robot's knots, unless they span the first of these
# times or ended the second ago. No readmission is coming then.
_LONGEST_UNDECIDED, _STALE_AFTER = 60 * SECOND, 30 * SECOND

_UNDO_WITHIN = 60 * SECOND  # A robot that seems to be carried back so soon had a burst of false fixes instead.
_UNDO_TOLERANCE = 0.2  # It is back if it comes within this share of the jump.
# The odometry over a jump gets a standard deviation of a metre plus so many times the jump, and this variance in
# rad², so that it no longer pulls.
_LEAST_SLACK, _SLACK_PER_METRE, _TURN_SLACK = 1, 3, 2.0
_MOST_LOOSENED = 500  # Knots. It bounds the time when nothing has been confirmed for long.


class Run(NamedTuple):
    """Rejected observations that agree, and the motion of the robot in the map that would explain them."""

    observations: list[Observation]
    motion: Array


class Recovery:
    """Follows the observations that have been rejected since the pose was last confirmed."""

    def __init__(self, graph: FactorGraph) -> None:
        self._graph = graph
        self._rejected: deque[Observation] = deque(maxlen=_REJECTED_KEPT)
        self._confirmed_until = NO_STAMP  # The latest stamp that an observation in use vouches for.
        self._next_try = 0
        self._last_jump: Jump | None = None

    @property
    def undecided_from(self) -> int:
        """The stamp from which a readmission may yet move the knots."""
        if not self._rejected:
            return NEVER
        first, last = self._rejected[0].stamp, self._rejected[-1].stamp
        is_open = last - first < _LONGEST_UNDECIDED and self._graph.stamps[-1] - last < _STALE_AFTER
        return min(self._confirmed_until, first) if is_open else NEVER

    def note_accepted(self, observation: Observation) -> None:
        """It ends the run of rejections if it ties the present to what came before that run."""
        if self._rejected and not self._spans(observation, self._rejected[0].stamp):
            return
        self._rejected.clear()
        self._next_try = 0
        self._confirmed_until = max(self._confirmed_until, observation.stamp)

    def note_rejected(self, observation: Observation) -> Run | None:
        """Returns the run that it completes, if any."""
        if observation.via_alias or observation.stamp <= self._confirmed_until:
            return None
        self._rejected.append(observation)
        if observation.stamp < self._next_try or not (candidates := self._latest_long_run()):
            return None
        self._next_try = observation.stamp + _RETRY_AFTER
        run = self._fit(candidates)
        agrees = len(run.observations) >= _AGREEING_SHARE * len(candidates) and observation in run.observations
        return run if agrees else None

    def readmit(self, run: Run) -> str:
        """Moves the robot onto the run, or undoes the previous readmission. Returns what to tell the user."""
        graph, since, jump = self._graph, _first_knot(run.observations), self._last_jump
        here = graph.pose(since)
        there = pose_ops.compose(run.motion, here)[:3]
        shift = float(np.linalg.norm(there - here[:3]))
        found = f'{len(run.observations)} rejected observations agree with each other, {shift:.1f} m from the estimate.'
        if jump and since.stamp - jump.since < _UNDO_WITHIN:
            before_jump = pose_ops.compose(pose_ops.inverse(jump.motion), here)[:3]
            if np.linalg.norm(there - before_jump) < _UNDO_TOLERANCE * shift:
                self._undo(jump)
                return f'{found} They contradict the previous readmission, which is undone.'
        confirmed_until = min(max(self._confirmed_until, graph.stamps[0]), self._stamp_before(since.stamp))
        self._last_jump = Jump(confirmed_until, since.stamp, run.motion)
        self._jump(self._last_jump, shift)
        for observation in run.observations:
            graph.set_used(observation, True)
        graph.optimize()
        self._rejected.clear()
        self._confirmed_until = max(one.stamp for one in run.observations)
        return f'{found} They are readmitted: the robot was moved, or its odometry is worse than it claims.'

    def relocate(self, knot: Knot, motion: Array, shift: float) -> None:
        """The user says that the robot was moved just before this knot, by up to `shift` metres."""
        self._jump(Jump(self._stamp_before(knot.stamp), knot.stamp, motion), shift)
        self._last_jump, self._confirmed_until = None, knot.stamp
        self._rejected.clear()

    def save(self, progress: Progress) -> None:
        progress.rejected = [one.serial for one in self._rejected]
        progress.confirmed_until, progress.next_try = self._confirmed_until, self._next_try
        progress.last_jump = self._last_jump

    def restore(self, progress: Progress) -> None:
        self._rejected.extend(self._graph.observations_among(progress.rejected))
        self._confirmed_until, self._next_try = progress.confirmed_until, progress.next_try
        self._last_jump = progress.last_jump

    def _spans(self, observation: Observation, stamp: int) -> bool:
        """Whether it ties a time from `stamp` on to something that was known before."""
        if observation.stamp < stamp:
            return False
        if not observation.is_sighting:
            return observation.reaches_before(stamp)
        oldest = next(iter(self._graph.factors_at(observation.second)))
        return not isinstance(oldest, Observation) or oldest.stamp < stamp

    def _latest_long_run(self) -> list[Observation]:
        """The latest rejected observations, oldest first, if they are enough and span enough time."""
        newest_first: list[Observation] = []
        for one in reversed(self._rejected):
            if one.in_graph and not one.used:
                newest_first.append(one)
                enough = _LEAST_CLOSURES if any(each.is_closure for each in newest_first) else _LEAST_FIXES
                if len(newest_first) >= enough and newest_first[0].stamp - one.stamp >= _LEAST_TIME:
                    sample = newest_first[:: -max(len(newest_first) // _RUN_SAMPLE, 1)]
                    return sample if sample[-1] is newest_first[0] else [*sample, newest_first[0]]
        return []

    def _fit(self, candidates: list[Observation]) -> Run:
        """The motion that suits most of them, and those that it suits."""
        since, newest, best = _first_knot(candidates), max(candidates[-1].knots), candidates
        for _ in range(_FITS):
            motion = rigid_fit(self._graph, best, since.stamp)
            misfits = np.array([self._misfit(one, motion, since, newest) for one in candidates])
            limit = np.quantile(misfits, _AGREEING_SHARE)
            best = [one for one, misfit in zip(candidates, misfits, strict=True) if misfit <= limit]
        return Run([one for one, misfit in zip(candidates, misfits, strict=True) if misfit < 1], motion)

    def _misfit(self, observation: Observation, motion: Array, since: Knot, newest: Knot) -> float:
        """Its squared distance after the motion, as a share of the gate, allowing for drift during the run."""
        graph = self._graph
        if observation.is_closure and min(observation.knots) >= since:  # Both of its ends move.
            return _NO_FIT
        claimed, estimated = graph.ends(observation)
        if observation.second == max(observation.knots):
            estimated = pose_ops.compose(motion, estimated)
        else:
            claimed = pose_ops.compose(motion, claimed)
        whitener = graph.noise.whitener(observation)
        error = whitener @ pose_ops.error(pose_ops.between(claimed, estimated), graph.dof)[0]
        travel = float(np.linalg.norm(graph.pose(newest)[:3] - graph.pose(since)[:3]))
        drift = graph.by_axis(
            _LEAST_DRIFT + _DRIFT_PER_METRE * travel, _LEAST_TURN_DRIFT + _TURN_DRIFT_PER_METRE * travel
        )
        covariance = (whitener * drift**2) @ whitener.T + graph.eye
        return float(error @ np.linalg.solve(covariance, error) / GATE[observation.rank])

    def _jump(self, jump: Jump, shift: float) -> None:
        self._set_slack(jump, (_LEAST_SLACK + _SLACK_PER_METRE * shift) ** 2, _TURN_SLACK)
        self._move_from(jump.since, jump.motion)

    def _undo(self, jump: Jump) -> None:
        graph = self._graph
        for one in graph.observations.values():
            if one.used and jump.since <= one.stamp <= self._confirmed_until and one.reaches_before(jump.since):
                graph.set_used(one, False)
        self._set_slack(jump, 0.0, 0.0)
        self._move_from(jump.since, pose_ops.inverse(jump.motion))
        graph.optimize()
        self._last_jump, self._confirmed_until, self._next_try = None, jump.confirmed_until, 0

    def _stamp_before(self, stamp: int) -> int:
        """That of the previous knot, or of the first."""
        stamps = self._graph.stamps
        return stamps[max(bisect.bisect_left(stamps, stamp) - 1, 0)]

    def _move_from(self, since: int, motion: Array) -> None:
        self._graph.move(self._graph.knots[bisect.bisect_left(self._graph.stamps, since) :], motion)

    def _set_slack(self, jump: Jump, variance: float, turn_variance: float) -> None:
        """Loosens the odometry over the jump. Nobody knows when it happened, so the slack is spread by time."""
        graph, stamps, end = self._graph, self._graph.stamps, jump.since
        first = max(bisect.bisect(stamps, jump.confirmed_until), bisect.bisect_left(stamps, end) - _MOST_LOOSENED)
        knots = graph.knots[first : bisect.bisect(stamps, end) + LONGEST_EDGE_IN_KNOTS]
        start = self._stamp_before(knots[0].stamp) if knots else end
        for knot in knots:
            for factor in list(graph.factors_at(knot)):
                other = factor.other_end(knot)
                if not isinstance(other, Knot) or other.stamp >= min(knot.stamp, end):
                    continue
                share = (min(knot.stamp, end) - max(other.stamp, start)) / max(end - start, 1)
                if isinstance(factor, Edge):
                    factor.slack, factor.turn_slack = share * variance, share * turn_variance
                    graph.refresh(factor)
                elif isinstance(factor, Condensed):
                    if other.stamp >= start and variance:  # Thinned odometry, which cannot be tightened again.
                        slack = share * np.diag(graph.by_axis(variance, turn_variance))
                        factor.information = blurred(factor.information, slack)
                    graph.refresh(factor)


def _first_knot(observations: list[Observation]) -> Knot:
    """The earliest knot at which one of them places the robot."""
    return min(max(observation.knots) for observation in observations)
