"""Readmits a run of rejected observations that agree with each other: the odometry was wrong, not they."""

import bisect
from collections import deque
from typing import NamedTuple

import numpy as np

from se3_manifold.fusion.gauge import move, rigid_fit
from se3_manifold.fusion.model import Model
from se3_manifold.fusion.outliers import GATE, rank
from se3_manifold.fusion.readings import MAX_STAMP, SECOND
from se3_manifold.fusion.records import Edge, Observation
from se3_manifold.geometry import pose_ops
from se3_manifold.geometry.arrays import Array

# False closures come in short runs that agree, and multipath in short bursts. A run must outlast those.
_LEAST_FIXES, _LEAST_CLOSURES, _LEAST_TIME = 5, 9, 5 * SECOND
_UNDO_WITHIN = 60 * SECOND


class _Jump(NamedTuple):
    trusted: int  # The robot was moved between these stamps,
    since: int
    motion: Array  # by this.


class Recovery:
    def __init__(self, model: Model) -> None:
        self._model = model
        self._run: deque[Observation] = deque(maxlen=200)
        self._trusted = -1  # The latest stamp that an observation in use vouches for.
        self._next_try = 0
        self._jump: _Jump | None = None

    @property
    def undecided_from(self) -> int:
        return (
            min(self._trusted, self._run[0].stamp)
            if self._run
            and self._run[-1].stamp - self._run[0].stamp < 60 * SECOND
            and self._model.stamps[-1] - self._run[-1].stamp < 30 * SECOND
            else MAX_STAMP
        )

    def accepted(self, observation: Observation) -> None:
        """It ends the run if it ties the present to what came before the run."""
        if self._run:
            start = self._run[0].stamp
            earlier = observation.since < start
            if observation.landmark:
                seen = next(iter(self._model.vertices[observation.second].factors.values()))
                earlier = getattr(seen, 'stamp', -1) < start
            if not earlier or observation.stamp < start:
                return
        self._run.clear()
        self._next_try = 0
        self._trusted = max(self._trusted, observation.stamp)

    def rejected(self, observation: Observation) -> tuple[list[Observation], Array] | None:
        """The run that it completes, if any, and the motion of the robot that would explain that run."""
        if observation.hung or observation.stamp <= self._trusted:
            return None
        self._run.append(observation)
        if observation.stamp < self._next_try or not (run := self._latest_run()):
            return None
        self._next_try = observation.stamp + SECOND // 2
        since = min(self._knot(one) for one in run)
        agreeing, motion = run, pose_ops.exp(np.zeros(6))
        for share in (0.8, 0.8, 1.0):  # Fit again without the worst, so that a spike in the run does no harm.
            motion = rigid_fit(self._model, list(agreeing), since)
            misfits = np.array([self._misfit(one, motion, since, run) for one in run])
            agreeing = [one for one, misfit in zip(run, misfits, strict=True) if misfit <= np.quantile(misfits, share)]
        agreeing = [one for one, misfit in zip(run, misfits, strict=True) if misfit < 1]
        if len(agreeing) < 0.8 * len(run) or observation not in agreeing:
            return None
        return agreeing, motion

    def _latest_run(self) -> list[Observation]:
        run: list[Observation] = []
        for one in reversed(self._run):
            if one.handle >= 0 and not one.used:
                run.append(one)
                enough = _LEAST_CLOSURES if any(each.since >= 0 for each in run) else _LEAST_FIXES
                if len(run) >= enough and run[0].stamp - one.stamp >= _LEAST_TIME:
                    return run[:: -max(len(run) // 20, 1)] + (
                        [run[0]] if (len(run) - 1) % max(len(run) // 20, 1) else []
                    )
        return []

    @staticmethod
    def _knot(observation: Observation) -> int:
        return max(key for key in (observation.first, observation.second) if isinstance(key, int))

    def _misfit(self, observation: Observation, motion: Array, since: int, run: list[Observation]) -> float:
        """Its distance after the motion, as a share of the gate, allowing for drift during the run."""
        model = self._model
        if all(isinstance(key, int) and key >= since for key in (observation.first, observation.second)):
            return 1e30
        claimed, estimated = model.ends(observation)
        if observation.second == self._knot(observation):
            estimated = pose_ops.compose(motion, estimated)
        else:
            claimed = pose_ops.compose(motion, claimed)
        rows = model.whitener(observation)
        error = rows @ pose_ops.error(pose_ops.between(claimed, estimated), model.dof)[0]
        travel = float(np.linalg.norm(model.pose(self._knot(run[-1]))[:3] - model.pose(since)[:3]))
        drift = np.repeat([0.01 + 0.02 * travel, 0.005 + 0.001 * travel], [model.space, model.dof - model.space])
        return float(error @ np.linalg.solve((rows * drift**2) @ rows.T + model.eye, error) / GATE[rank(observation)])

    def readmit(self, run: list[Observation], motion: Array) -> str:
        """Returns what to tell the user."""
        model, since, jump = self._model, min(self._knot(one) for one in run), self._jump
        here = model.pose(since)
        shift = float(np.linalg.norm(pose_ops.compose(motion, here)[:3] - here[:3]))
        outcome = f'{len(run)} rejected observations agree with each other, {shift:.1f} m from the estimate. '
        back = pose_ops.compose(pose_ops.inverse(jump.motion), here) if jump else here
        if (
            jump
            and since - jump.since < _UNDO_WITHIN
            and np.linalg.norm(pose_ops.compose(motion, here)[:3] - back[:3]) < 0.2 * shift
        ):
            for one in model.observations.values():
                if one.used and jump.since <= one.stamp <= self._trusted and one.since < jump.since:
                    model.set_used(one, False)
            self._loosen(jump.trusted, jump.since, 0.0)
            self._move_from(jump.since, pose_ops.inverse(jump.motion))
            model.optimize()
            self._jump, self._trusted = None, jump.trusted
            self._next_try = 0
            return outcome + 'They contradict the previous readmission, which is undone.'
        self.jump(since, motion, shift)
        for one in run:
            model.set_used(one, True)
        model.optimize()
        self._run.clear()
        self._trusted = max(one.stamp for one in run)
        return outcome + 'They are readmitted: the robot was moved, or its odometry is worse than it claims.'

    def jump(self, since: int, motion: Array, shift: float, anywhere: bool = True) -> None:
        """Loosens the odometry before the knot `since`, and moves the knots from there on."""
        stamps = self._model.stamps
        previous = stamps[max(bisect.bisect_left(stamps, since) - 1, 0)]
        trusted = min(max(self._trusted, stamps[0]), previous) if anywhere else previous
        self._loosen(trusted, since, (1 + 3 * shift) ** 2)
        self._move_from(since, motion)
        self._jump = _Jump(trusted, since, motion) if anywhere else None
        if not anywhere:
            self._run.clear()
            self._trusted = since

    def _move_from(self, since: int, motion: Array) -> None:
        model = self._model
        move(model, model.variables[bisect.bisect_left(model.stamps, since) :], motion)

    def _loosen(self, start: int, end: int, variance: float) -> None:
        """Nobody knows when between the two it happened, so the slack is spread by time."""
        model = self._model
        first = bisect.bisect(model.stamps, start)
        knots = model.stamps[
            max(first, bisect.bisect_left(model.stamps, end) - 500) : bisect.bisect(model.stamps, end) + 12
        ]
        begin = model.stamps[max(bisect.bisect_left(model.stamps, knots[0]) - 1, 0)] if knots else end
        for knot in knots:
            for factor in list(model.vertices[knot].factors.values()):
                others = [key for key in (factor.first, factor.second) if isinstance(key, int) and key < knot]
                if isinstance(factor, Observation) or not others or others[0] >= end:
                    continue
                share = (min(knot, end) - max(others[0], begin)) / max(end - begin, 1)
                if isinstance(factor, Edge):
                    factor.slack, factor.turn_slack = share * variance, share * 2.0 * (variance > 0)
                elif others[0] >= begin and variance:  # Thinned odometry, which cannot be tightened again.
                    slack = share * np.diag(np.repeat([variance, 2.0], [model.space, model.dof - model.space]))
                    factor.matrix = np.linalg.solve(model.eye + factor.matrix @ slack, factor.matrix)
                    factor.matrix = (factor.matrix + factor.matrix.T) / 2
                model.changed(factor)
