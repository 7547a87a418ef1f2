"""Weighs sets of verdicts on some observations against each other, without changing the graph."""

import math
from typing import NamedTuple

import numpy as np

from se3_manifold.fusion.back.factor_graph import FactorGraph
from se3_manifold.fusion.kernel import gate_in_turn
from se3_manifold.fusion.records import Observation
from se3_manifold.geometry.arrays import Array, apply

# Chi-square at 99.999%, by degrees of freedom. At 99%, the true closures that are lost cost accuracy.
GATE = np.array([0.0, 19.51, 23.03, 25.90, 28.47, 30.86, 33.11])
_LEAP, _LEAP_SIGMAS = 3.0, 10.0  # A leap is longer than so many metres, and so many of its own standard deviations.
# The same at 90%. A false leap does great harm, while a true one that fails only waits for another closure.
LEAP_GATE = np.array([0.0, 2.71, 4.61, 6.25, 7.78, 9.24, 10.64])
# An outlier is taken to fall anywhere within this many metres and radians. Were it wider, huge noise
# would explain false closures better than calling them false does.
_OUTLIER_SHIFT, _OUTLIER_TURN = 3.0, 0.3
_LEAST_OUTLIER_REACH = 10.0  # Standard deviations. However loose an observation is, an outlier lies well outside it.
# With less than this share of a direction's information left once the observations are taken out, only they
# observed it. It then gets this variance, in units of their own.
_LEAST_LEFT, _FREE_VARIANCE = 1e-5, 1e8
_WEAK_PASS = 0.05  # Log likelihood. Passing a test that anything would pass is worth at most this: a tie-break.


def leap_length(observation: Observation, error: Array) -> float:
    """Metres by which a closure moves the robot, if a false one would wreck the map by that, and otherwise 0.

    The error is as `along_rows` gives it. Its few radians are lost among the metres.
    """
    if not observation.is_closure or (length := math.hypot(*error.tolist())) < _LEAP:
        return 0.0
    return length if np.linalg.norm(np.linalg.norm(observation.whitener, axis=1) * error) > _LEAP_SIGMAS else 0.0


class Hypothesis(NamedTuple):
    """A verdict on each observation of a trial, under factors on the noise, with its log likelihood."""

    score: float
    used: Array
    odometry_scale: float
    observation_scale: float


class Trial:
    """Some observations, and what the rest of the graph jointly predicts for them, whitened."""

    def __init__(self, graph: FactorGraph, observations: list[Observation], lenient: bool = True) -> None:
        """If `lenient`, passing a test that anything would pass counts for little, but not against."""
        self.observations, self._dof, self._lenient = observations, graph.dof, lenient
        count, dof = len(observations), graph.dof
        self.used = np.array([one.used for one in observations])  # The verdicts as they stand.
        self._weights = np.array([graph.noise.weight_if_used(one) for one in observations])
        self._weights_as_solved = np.array([graph.noise.weight(one) for one in observations])
        whiteners = np.array([graph.noise.whitener(one) for one in observations])
        joint = (whiteners @ graph.error_covariance(observations).reshape(count, dof, -1)).reshape(count * dof, -1)
        joint = (whiteners @ joint.T.reshape(count, dof, -1)).reshape(count * dof, -1)
        errors, joint = self._without_used(apply(whiteners, graph.errors(observations)).ravel(), joint)
        self._errors, self._predicted = errors, np.ascontiguousarray(joint)
        tightness = np.linalg.norm(whiteners, axis=2)
        self._ranks = np.count_nonzero(tightness, axis=1)
        is_leap = [one.innovation is not None and leap_length(one, one.innovation[0]) > 0 for one in observations]
        self._limits = np.where(is_leap, LEAP_GATE[self._ranks], GATE[self._ranks])
        reach = np.maximum(tightness * graph.by_axis(_OUTLIER_SHIFT, _OUTLIER_TURN), _LEAST_OUTLIER_REACH)
        self._score_as_outlier = -np.sum(np.log(2 * reach) * (tightness > 0), axis=1)
        self.score_if_all_false = float(self._score_as_outlier.sum())

    def fits_alone(self, index: int) -> bool:
        """Whether one of them passes the gate when none of the others is used."""
        block = slice(index * self._dof, (index + 1) * self._dof)
        error, covariance = self._errors[block], self._predicted[block, block] + np.eye(self._dof)
        return bool(error @ np.linalg.solve(covariance, error) < self._limits[index])

    def score(self, used: Array) -> float:
        """The log likelihood of these verdicts."""
        order, always_or_never = np.argsort(~used, kind='stable'), np.where(used, np.inf, -1.0)
        return self._gate(order, always_or_never, 1.0, 1.0, np.ones(len(used))).score

    def best(
        self,
        seeds: list[int],
        odometry_scale: float = 1.0,
        observation_scale: float = 1.0,
        scalable: Array | bool = False,
    ) -> Hypothesis:
        """Gates them in turn, starting from each seed, and keeps the most likely outcome.

        The odometry's variance is scaled, and so is that of the observations that `scalable` marks.
        """
        everyone, noise = np.arange(len(self.used)), np.where(scalable, observation_scale, np.ones(len(self.used)))
        outcomes = [
            self._gate(np.roll(everyone, -seed), self._limits, odometry_scale, observation_scale, noise)
            for seed in seeds
        ]
        return max(outcomes, key=lambda outcome: outcome.score)

    def _without_used(self, errors: Array, joint: Array) -> tuple[Array, Array]:
        """The errors and their covariance, to first order, had the observations in use been left out."""
        inside = np.flatnonzero(np.repeat(self.used, self._dof))
        if not len(inside):
            return errors, joint
        root = np.sqrt(np.repeat(self._weights_as_solved, self._dof)[inside])
        cross = joint[:, inside] * root
        left, directions = np.linalg.eigh(np.eye(len(inside)) - root[:, None] * cross[inside])
        free, cross = left < _LEAST_LEFT, cross @ directions
        gain = np.where(free, _FREE_VARIANCE, 1 / np.maximum(left, _LEAST_LEFT))
        errors = errors + cross @ (np.where(free, 0.0, gain) * (directions.T @ (root * errors[inside])))
        return errors, joint + (cross * gain) @ cross.T

    def _gate(
        self, order: Array, limits: Array, odometry_scale: float, observation_scale: float, noise: Array
    ) -> Hypothesis:
        predicted = self._predicted if odometry_scale == 1 else odometry_scale * self._predicted
        squares, log_det = gate_in_turn(self._errors, predicted, noise, self._weights, limits, order.astype(np.intc))
        used = squares <= limits
        log_det -= (self._dof - self._ranks) * np.log(noise)
        likelihood = -(squares + log_det + self._ranks * np.log(2 * np.pi)) / 2
        if self._lenient:
            weak_pass = self._score_as_outlier + _WEAK_PASS * (1 - squares / GATE[self._ranks])
            likelihood = np.maximum(likelihood, weak_pass)
        score = float(np.where(used, likelihood, self._score_as_outlier).sum())
        return Hypothesis(-math.inf if math.isnan(score) else score, used, odometry_scale, observation_scale)
