"""The track that this robot shares: one step in 0.2 s, by whichever odometry led, with a working gyro's turns."""

from typing import NamedTuple

import numpy as np

from se3_manifold.fusion.back.factor_graph import FactorGraph
from se3_manifold.fusion.back.history import TrackHistory
from se3_manifold.fusion.back.standing import squared_separation
from se3_manifold.fusion.back.trajectory import Trajectory
from se3_manifold.fusion.exchange import Calibration
from se3_manifold.fusion.kernel import bias_slopes
from se3_manifold.fusion.pages import MOST_STEPS, Steps
from se3_manifold.fusion.readings import SECOND
from se3_manifold.geometry import pose_ops
from se3_manifold.geometry.arrays import Array, transpose

_STEP = 19 * SECOND // 100  # A step ends at the first message after this, which is 0.2 s for most drivers.
_STILL_SHIFT, _STILL_TURN = 2e-3, 1e-3  # Metres and radians. A step goes on for as long as the robot moves less.
# What is not known of a bias is sent as white noise, which adds up to as much over some seconds: the first where fixes
# keep cutting its run short, and more the longer they stay away, up to the second.
_SHORTEST_RUN, _LONGEST_RUN = 3.0, 60.0
_SLIP_SIGMAS = 4.0  # Wheels whose turn differs from a working gyro's by more have slipped.
_FLOOR, _RELATIVE_FLOOR = 1e-14, 1e-9  # Added to a step's variances, outright and as a share, so that it has a root.


class _Step(NamedTuple):
    """A motion as the robot now believes it."""

    motion: Array
    covariance: Array
    is_unscaled: Array  # By axis: its noise is not mainly that of the odometry whose scales are shared.


class Stepper:
    """Cuts the track into steps. It raises IndexError if the archive has lost a stretch."""

    def __init__(self, graph: FactorGraph, trajectory: Trajectory) -> None:
        self._graph, self._trajectory = graph, trajectory
        self.odometry = trajectory.leader  # What is learnt of its noise also applies to steps that were sent before.

    @property
    def scales(self) -> Array:
        return self._graph.noise[self.odometry.source].scales[self._graph.ros_axes]

    @property
    def working_gyro(self) -> TrackHistory | None:
        return next((gyro for gyro in self._trajectory.gyros if gyro.wheel_ratio), None)

    def steps(self, start: int, end: int) -> Steps:
        """As many as a page holds. Their noise is given without `scales`."""
        graph, ends = self._graph, [start]
        steps: list[_Step] = []
        biases = self._biases_at(start)
        while ends[-1] < end and len(steps) < MOST_STEPS:
            since, odometry = ends[-1], self._odometry_after(ends[-1])
            ends.append(until := self._end_of_step(odometry, since, end))
            steps.append(self._with_gyro(self._step(odometry, since, until, biases), since, until, biases))
        motions, covariances, is_unscaled = map(np.array, zip(*steps, strict=True))
        covariances = covariances * (1 + _RELATIVE_FLOOR * graph.eye) + _FLOOR * graph.eye
        roots = transpose(np.linalg.cholesky(covariances[:, ::-1, ::-1]))[:, ::-1, ::-1]
        roots = roots / np.sqrt(np.where(is_unscaled, 1.0, self.scales))[:, :, None]
        return Steps(start, np.array(ends[1:]), motions, roots, is_unscaled @ (1 << np.arange(graph.dof)))

    def _biases_at(self, time: int) -> dict[str, Calibration]:
        """By source. Each covariance is multiplied by the seconds of the run."""
        graph = self._graph
        fixed_at = max((one.stamp for one in graph.newest_in_use() if one.role.ties_to_map), default=graph.stamps[0])
        # A variance that grows with the square of the time does so at twice its mean rate.
        run = min(_SHORTEST_RUN + 2 * max(time - fixed_at, 0) / SECOND, _LONGEST_RUN)
        estimates = {source: chain.estimate() for source, chain in graph.calibrations.items()}
        return {source: one._replace(covariance=run * one.covariance) for source, one in estimates.items()}

    def _odometry_after(self, time: int) -> TrackHistory:
        """The leader, unless only another odometry has measured that moment."""
        leader = self._trajectory.leader
        for history in (leader, *self._trajectory.odometries):
            if history.covers(time, time + 1) and not history.track_over(time, time + 1).step_at(time + 1)[2]:
                return history
        return leader

    def _end_of_step(self, odometry: TrackHistory, start: int, end: int) -> int:
        """It is at one of the odometry's own stamps, so that nothing is interpolated twice."""
        if not odometry.covers(start, start + 1):
            return min(odometry.first, end) if start < odometry.first else end
        limit = min(end, odometry.last)
        track, reached = odometry.track_over(start, limit), start
        first = track.pose_at(start)
        while reached < limit:
            following = min(track.step_at(min(reached + _STEP, limit))[1], limit)
            shift, turn = squared_separation(first, track.pose_at(following))
            if shift > _STILL_SHIFT**2 or turn > _STILL_TURN**2:
                return following if reached == start else reached
            reached = following
        return reached

    def _step(self, history: TrackHistory, start: int, end: int, biases: dict[str, Calibration]) -> _Step:
        graph, source = self._graph, history.source
        motion, parts = history.parts(start, end)
        covariance = np.einsum('p,pij->ij', graph.noise[source].scales, parts)
        if source in biases:
            seconds = (end - start) / SECOND
            slopes = bias_slopes(motion[None], np.array([seconds]), graph.planar)[0]
            motion = pose_ops.compose(motion, pose_ops.exp(slopes @ biases[source].mean))
            covariance += slopes @ biases[source].covariance @ slopes.T / seconds
        is_unscaled = (history is not self.odometry) | (2 * parts[-1].diagonal() > covariance.diagonal())
        return _Step(motion, covariance, is_unscaled)

    def _with_gyro(self, step: _Step, start: int, end: int, biases: dict[str, Calibration]) -> _Step:
        """A gyro gives the turn about each axis that it measures better, or about which the wheels have slipped."""
        graph, working = self._graph, self.working_gyro
        gyro = working or next(iter(self._trajectory.gyros), None)
        if gyro is None or not gyro.covers(start, end) or start < gyro.retracted_until:
            return step
        turned = self._step(gyro, start, end, biases)
        ours, its = (pose_ops.log(one.motion, graph.dof) for one in (step, turned))
        variances, its_variances = step.covariance.diagonal(), turned.covariance.diagonal()
        has_slipped = (ours - its) ** 2 > _SLIP_SIGMAS**2 * (variances + its_variances)
        # A gyro that has not been seen to work stands in only for what the odometry does not measure.
        taken = (its_variances < variances) | has_slipped if working else (its_variances < variances) & step.is_unscaled
        taken[: graph.space] = False
        gain = step.covariance[:, taken] @ np.linalg.pinv(step.covariance[np.ix_(taken, taken)])
        covariance = (step.covariance - gain @ step.covariance[taken]) * np.outer(~taken, ~taken)
        covariance += turned.covariance * np.outer(taken, taken) + _RELATIVE_FLOOR * np.diag(variances * ~taken)
        return _Step(pose_ops.exp(np.where(taken, its, ours)), covariance, step.is_unscaled | taken)
