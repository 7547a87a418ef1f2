"""Where rejected observations say that the robot is, and whether other witnesses say so too."""

import bisect
from collections.abc import Sequence
from itertools import combinations, islice, pairwise
from typing import NamedTuple

import numpy as np

from se3_manifold.fusion.back.disputes.trends import DECISIVE, LEAST_PERSISTENT
from se3_manifold.fusion.back.disputes.witnesses import Witnesses, innovations_of
from se3_manifold.fusion.back.factor_graph import FactorGraph
from se3_manifold.fusion.back.outliers import GROSS_TURN, along_rows
from se3_manifold.fusion.back.rigid_fit import Turn, rigid_fit
from se3_manifold.fusion.back.trajectory import Trajectory
from se3_manifold.fusion.back.trial import GATE
from se3_manifold.fusion.keys import Knot
from se3_manifold.fusion.readings import IDENTITY, SECOND
from se3_manifold.fusion.records import Dispute, Observation, Slip, Witness
from se3_manifold.geometry import pose_ops
from se3_manifold.geometry.arrays import Array

_SAMPLE = 20  # A longer run is sampled down to between this many and twice as many, to bound the time.
_AGREEING_SHARE = 0.8  # So much of a run must agree. The rest may be spikes.
_FITS = 3  # The motion is fitted this often, each time to the share that agreed best with the previous fit.
# Drift that an odometry may have beyond its noise, as standard deviations in metres and radians: at least, and for
# each metre driven.
_LEAST_DRIFT, _DRIFT_PER_METRE = 0.01, 0.02
_LEAST_TURN_DRIFT, _TURN_DRIFT_PER_METRE = 0.005, 0.001
# An error may be drift if it needs no more than this factor on the odometry's variance, as a steady bias does. While
# little is known of that variance, so may any error of less than this share of the distance driven.
_USUAL_DRIFT_FACTOR, _DRIFT_SHARE = 100.0, 0.3
_LOOP_DRIFT_FACTOR, _LOOP_DRIFT_SHARE = 1e3, 0.1  # Stricter for closures, since whole runs of them may be false.
_LEAST_VARIANCE = 1e-6  # m² and rad². It stands for the noise of an odometry that claims none.
_NO_FIT = 1e30  # The misfit of an observation that the motion cannot explain. It is finite, for the quantile.

_VOTERS, _VOTED_ON = 6, 10  # The witnesses that were heard last vote, each with so many of its latest observations.
_VOTE_LASTS = 60 * SECOND  # Long enough to drive from one landmark to the next.
_SAME_MOMENT = SECOND  # A vote is set against what the disputed witness said within this time of it, if anything.
_LEANING = 2.0  # Chi-square. A witness that prefers the estimate by this much holds up a ruling against the odometry.
_SAME_ACCOUNT = 1 / 3  # Two accounts are the same if they differ by less than this share of the disagreement.


class Account(NamedTuple):
    """Observations that agree, and the motion of the robot in the map that would explain them."""

    observations: list[Observation]
    motion: Array


class Votes(NamedTuple):
    """The other witnesses that have spoken since a dispute began, by how they vote."""

    against: list[Witness]  # They confirm the odometry.
    seconding: list[Witness]
    lean_against: bool


def robot_knot(observation: Observation) -> Knot:
    """The knot at which it places the robot."""
    return max(observation.knots)


def fit_to(graph: FactorGraph, observations: Sequence[Observation], since: Knot) -> Array:
    """The motion of the knots from `since` on that suits them best. Positions along a path cannot tell its tilt."""
    measures_turn = observations[-1].whitener[:, graph.space :].any()
    return rigid_fit(graph, observations, since.stamp, Turn.ANY if measures_turn else Turn.YAW)


def sampled(observations: Sequence[Observation]) -> list[Observation]:
    """Evenly spread, with the last."""
    return list(observations[:: -max(len(observations) // _SAMPLE, 1)])[::-1]


class Accounts:
    """Fits and compares accounts. It changes nothing."""

    def __init__(self, graph: FactorGraph, trajectory: Trajectory, witnesses: Witnesses) -> None:
        self._graph, self._trajectory, self._witnesses = graph, trajectory, witnesses

    def motion_for(self, observations: Sequence[Observation]) -> Array:
        """The motion that suits them best. It is a pure shift unless they clearly show a turn."""
        graph, knots = self._graph, [robot_knot(one) for one in observations]
        motion, whitener = fit_to(graph, observations, min(knots)), graph.noise.whitener(observations[-1])
        places = graph.poses(knots)[:, :3]
        lever = np.linalg.norm(places - places.mean(axis=0)) * np.abs(whitener).max()
        if whitener[:, graph.space :].any() or (2 * np.linalg.norm(motion[3:6]) * lever) ** 2 > DECISIVE:
            return motion
        return rigid_fit(graph, observations, min(knots).stamp, Turn.NONE)

    def is_explained_by(self, observations: list[Observation], motions: list[Array]) -> bool:
        """Whether moving the robot by these motions, one for each of them, takes away most of their mean error."""
        before = np.mean([self._error(one, IDENTITY) for one in observations], axis=0)
        after = np.mean([self._error(*pair) for pair in zip(observations, motions, strict=True)], axis=0)
        return bool(np.linalg.norm(after) < _SAME_ACCOUNT * np.linalg.norm(before))

    def is_one_run(self, account: Account) -> bool:
        """Over a long time the odometry may drift so far that unrelated closures seem to agree. Those fail this."""
        closures = account.observations
        explained = [self.is_explained_by([one], [account.motion]) for one in closures]
        return bool(np.mean(explained) >= _AGREEING_SHARE) and all(map(self.agreed, pairwise(closures)))

    def alike(self, closure: Observation, others: list[Observation]) -> list[Observation]:
        """Those of the others that the motion which satisfies this closure would explain too."""
        claimed, estimated = self._graph.ends(closure)
        motion = pose_ops.compose(claimed, pose_ops.inverse(estimated))

        def is_alike(one: Observation) -> bool:
            before, after = (float(np.sum(self._error(one, each) ** 2)) for each in (IDENTITY, motion))
            return after < max(_SAME_ACCOUNT**2 * before, GATE[one.rank])

        return list(filter(is_alike, others))

    def displacement(self, motion: Array, knot: Knot) -> Array:
        """How far the motion takes the robot at this knot, as a pose in the robot's own frame."""
        pose = self._graph.pose(knot)
        return pose_ops.between(pose, pose_ops.compose(motion, pose))

    def shift(self, account: Account) -> float:
        """The metres by which it moves the robot at its first observation."""
        return float(np.linalg.norm(self.displacement(account.motion, robot_knot(account.observations[0]))[:3]))

    def stands_out(self, account: Account) -> bool:
        """Whether it differs from the present estimate by more than one observation's noise."""
        mean = np.mean([self._error(one, IDENTITY) for one in account.observations], axis=0)
        return bool(mean @ mean > GATE[account.observations[-1].rank])

    def agreed(self, observations: Sequence[Observation]) -> Account | None:
        """The account that most of them share, if they do, and the last is among those."""
        candidates = best = sampled(observations)
        since = min(map(robot_knot, candidates))
        drift = self._drift(since, robot_knot(candidates[-1]), with_bias=True)
        for _ in range(_FITS):
            motion = fit_to(self._graph, best, since)
            misfits = np.array([self._share_of_gate(one, motion, since, drift) for one in candidates])
            limit = np.quantile(misfits, _AGREEING_SHARE)
            best = [one for one, misfit in zip(candidates, misfits, strict=True) if misfit <= limit]
        agreeing = [one for one, misfit in zip(candidates, misfits, strict=True) if misfit < 1]
        return (
            Account(agreeing, motion) if len(agreeing) >= _AGREEING_SHARE * len(misfits) and misfits[-1] < 1 else None
        )

    def share_left(self, observations: list[Observation]) -> float:
        """Their mean error at the present estimate, over the mean of their innovations."""
        _, errors, weights = innovations_of(observations)
        rows = np.array([self._graph.noise.whitener(one) for one in observations])
        now, then = along_rows(rows, self._graph.errors(observations)).mean(axis=0), errors.mean(axis=0)
        return float(np.sqrt((now**2 @ weights[-1] + 1) / (then**2 @ weights[-1] + 1)))

    def steady_slip(self, dispute: Dispute, latest: Observation) -> Slip:
        """The slip that would have added up to the disagreement since the pose was last confirmed."""
        error = pose_ops.log(self.displacement(dispute.motion, robot_knot(latest)), self._graph.dof)
        shift, turn = np.split(error * SECOND / max(latest.stamp - dispute.since, SECOND), [self._graph.space])
        turn_rate = float(np.linalg.norm(turn)) * bool(latest.whitener[:, self._graph.space :].any())
        return Slip(dispute.witness, dispute.since, float(np.linalg.norm(shift)), turn_rate, latest.stamp)

    def sharing(self, account: Account, observations: Sequence[Observation]) -> list[Observation]:
        """The account's own observations and those of these that fit it too, oldest first."""
        last = robot_knot(account.observations[-1])

        def fits(one: Observation) -> bool:
            knot = robot_knot(one)
            return self._share_of_gate(one, account.motion, knot, self._drift(knot, last, with_bias=True)) < 1

        return sorted({*account.observations, *filter(fits, observations)}, key=lambda one: one.serial)

    def votes(self, dispute: Dispute, members: list[Observation]) -> Votes:
        against, seconding, lean_against = [], [], False
        oldest = max(dispute.start, self._trajectory.horizon - _VOTE_LASTS)
        for witness, record in islice(self._witnesses.others(dispute.witness), _VOTERS):
            spoken = [
                one
                for one in islice(reversed(record), _VOTED_ON)
                if one.stamp >= oldest and one.in_graph and not one.is_frozen
                if (one.used or not one.is_closure) and self._witnesses.reaches_back(one, dispute.since)
            ]
            if not spoken:
                continue
            as_estimated, as_disputed = self._misfits(spoken, members)
            if as_disputed - as_estimated > _LEANING and spoken[0].used:
                lean_against = True
                against += [witness] * (as_disputed - as_estimated > DECISIVE)
            elif len(spoken) > 1 and as_disputed + DECISIVE < as_estimated:
                seconding += [witness] * (as_disputed < _SAME_ACCOUNT * as_estimated)
        return Votes(against, seconding, lean_against)

    def odometries_agree(self, dispute: Dispute, latest: Observation) -> bool:
        """Whether two odometries have measured the disputed stretch alike, whatever their noise is said to be."""
        start, knot = dispute.since, robot_knot(latest)
        histories = self._trajectory.odometries
        measured = [one for one in histories if one.measured_since <= start and one.covers(start, knot.stamp)]
        if len(measured) < 2:
            return False
        displacement = _size(self.displacement(dispute.motion, knot))
        motions = [one.parts(start, knot.stamp)[0] for one in measured]
        return any(_size(pose_ops.between(*pair)) < _SAME_ACCOUNT * displacement for pair in combinations(motions, 2))

    def drift_factor(self, start: int, observation: Observation, motion: Array) -> float:
        """The factor on the leader's variance since `start` that makes this motion an ordinary error.

        It is 0 if the odometry's noise cannot be so far from what is known of it.
        """
        graph, space, knot, leader = self._graph, self._graph.space, robot_knot(observation), self._trajectory.leader
        error, covariance = pose_ops.log(self.displacement(motion, knot), graph.dof), self._noise(start, knot.stamp)
        axes = slice(None) if observation.whitener[:, space:].any() else slice(space)
        covariance = covariance + _LEAST_VARIANCE * graph.eye
        factor = max(float(error[axes] @ np.linalg.solve(covariance[axes, axes], error[axes])) / len(error[axes]), 1.0)
        is_small = np.linalg.norm(error[:space]) < _DRIFT_SHARE * self._distance_driven(start, knot.stamp)
        is_credible = is_small and graph.noise[leader.source].evidence * np.log(factor) < 2 * DECISIVE
        return factor if factor < _USUAL_DRIFT_FACTOR or is_credible else 0.0

    def is_slight(self, closure: Observation) -> bool:
        """Whether its error is small for the length of its loop, so that doubt about the noise may excuse it."""
        shift, turn = map(np.linalg.norm, np.split(self._graph.errors([closure])[0], [self._graph.space]))
        return bool(turn < GROSS_TURN and shift < _LOOP_DRIFT_SHARE * self._distance_driven(*sorted(closure.stamps)))

    def most_drift_factor(self, closure: Observation) -> float:
        """The largest factor on the leader's variance by which its loop may have drifted."""
        evidence = self._graph.noise[self._trajectory.leader.source].evidence
        is_credible = self.is_slight(closure) and evidence * np.log(_LOOP_DRIFT_FACTOR) < 2 * DECISIVE
        return _LOOP_DRIFT_FACTOR if is_credible else _USUAL_DRIFT_FACTOR

    def _distance_driven(self, start: int, end: int) -> float:
        graph = self._graph
        path = graph.poses(graph.knots[bisect.bisect_left(graph.stamps, start) : bisect.bisect(graph.stamps, end)])
        return float(np.linalg.norm(np.diff(path[:, :3], axis=0), axis=1).sum())

    def _misfits(self, spoken: list[Observation], members: list[Observation]) -> tuple[float, float]:
        """The chi-square of another witness's mean error: at the estimate, and where the members put the robot."""
        graph, (start, end) = self._graph, (spoken[-1].stamp - _SAME_MOMENT, spoken[0].stamp + _SAME_MOMENT)
        nearest = sampled([one for one in members if start <= one.stamp <= end])
        if len(nearest) < _FITS:
            nearest = sorted(members, key=lambda one: abs(one.stamp - spoken[0].stamp))[:_VOTED_ON]
        whitener = graph.noise.whitener(spoken[0])
        gap = min(((robot_knot(one), robot_knot(spoken[0])) for one in nearest), key=_duration)
        covariance = (whitener * self._drift(min(gap), max(gap), with_bias=False)) @ whitener.T
        covariance += (1 / len(spoken) + LEAST_PERSISTENT) * graph.eye
        means = [
            np.mean([self._error(one, motion) for one in spoken], 0) for motion in (IDENTITY, self.motion_for(nearest))
        ]
        as_estimated, as_disputed = (float(mean @ np.linalg.solve(covariance, mean)) for mean in means)
        return as_estimated, as_disputed

    def _share_of_gate(self, observation: Observation, motion: Array, since: Knot, drift: Array) -> float:
        if observation.is_closure and min(observation.knots) >= since:  # Both of its ends move.
            return _NO_FIT
        whitener, error = self._graph.noise.whitener(observation), self._error(observation, motion)
        covariance = (whitener * drift) @ whitener.T + self._graph.eye
        return float(error @ np.linalg.solve(covariance, error) / GATE[observation.rank])

    def _error(self, observation: Observation, motion: Array) -> Array:
        """Whitened, after the robot has made this motion in the map."""
        claimed, estimated = self._graph.ends(observation)
        if observation.second == robot_knot(observation):
            estimated = pose_ops.compose(motion, estimated)
        else:
            claimed = pose_ops.compose(motion, claimed)
        error = pose_ops.error(pose_ops.between(claimed, estimated), self._graph.dof)[0]
        return self._graph.noise.whitener(observation) @ error

    def _drift(self, start: Knot, end: Knot, with_bias: bool) -> Array:
        """The variance on each axis by which the odometry may err between two knots, whichever way it faces."""
        graph, space = self._graph, self._graph.space
        variances = self._noise(start.stamp, end.stamp).diagonal()
        travel = float(np.linalg.norm(graph.pose(end)[:3] - graph.pose(start)[:3])) * with_bias
        return graph.by_axis(variances[:space].max(), variances[space:].max()) + self._least_drift(travel) ** 2

    def _least_drift(self, travel: float) -> Array:
        shift, turn = _LEAST_DRIFT + _DRIFT_PER_METRE * travel, _LEAST_TURN_DRIFT + _TURN_DRIFT_PER_METRE * travel
        return self._graph.by_axis(shift, turn)

    def _noise(self, start: int, end: int) -> Array:
        """The covariance of the leader's motion, or zero where its track is no longer known."""
        leader = self._trajectory.leader
        try:
            return np.tensordot(self._graph.noise[leader.source].scales, leader.parts(start, max(start, end))[1], 1)
        except IndexError:
            return 0 * self._graph.eye


def _duration(ends: tuple[Knot, Knot]) -> int:
    return abs(ends[1].stamp - ends[0].stamp)


def _size(motion: Array) -> float:
    """Metres plus radians."""
    return float(np.linalg.norm(motion[:3]) + 2 * np.linalg.norm(motion[3:6]))
