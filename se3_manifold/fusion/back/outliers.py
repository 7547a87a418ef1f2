"""Tests observations against the estimate and against each other, and revisits the verdicts."""

from itertools import islice
from typing import NamedTuple

import numpy as np

from se3_manifold.fusion.back.factor_graph import FactorGraph, Residuals
from se3_manifold.fusion.back.relinearising import converge_near_present
from se3_manifold.fusion.back.trial import GATE, LEAP_GATE, Hypothesis, Trial, leap_length
from se3_manifold.fusion.back.turns import OBSERVATIONS_PER_TURN, Work
from se3_manifold.fusion.records import Observation
from se3_manifold.geometry.arrays import Array, apply, transpose

GROSS_TURN = 0.5  # Radians. Doubt about the noise excuses no closure that is off by more.
_MOST_TURN_VARIANCE = 2.0  # rad². Beyond it the heading is simply unknown, and shortens the way no further.

# The sizes below bound the time of one test, which must not grow with the map.
_RECENT = 2000  # Observations that are looked through for the latest of a kind.
_RIVALS, _RIVALS_AMONG = 11, 60  # In a trial, so many of the latest rejected take part: those that fit best.
_SEEDS = 3  # So many of those are each tried as the first to be believed.
_MARGIN = 1e-3  # Log likelihood. A smaller gain is a tie, and the verdicts stand.
_WITHDRAWALS = 3  # In one review. Each needs a pass over the whole graph.
_REJECTED_REVIEWED, _REJECTED_TESTED = 400, 30  # A review ranks so many by their error, and tests the best again.

_LEAST_LEFT = 1e-3  # A direction in which the rest of the graph has a smaller share of the information is untestable.
_SMALLEST_VARIANCE = 1e-9  # In whitened units. It stands for zero in a division.


def along_rows(whiteners: Array, errors: Array) -> Array:
    """Errors in metres and radians along the directions that were measured, which are the rows of a whitener."""
    lengths = np.linalg.norm(whiteners, axis=-1)
    return np.divide(apply(whiteners, errors), lengths, out=np.zeros_like(lengths), where=lengths > 0)


def left_out_distances(whiteners: Array, weights: Array, errors: Array, covariances: Array, caution: float) -> Array:
    """For factors in use: each one's squared distance from what the graph would predict without it."""
    variances, directions = np.linalg.eigh(whiteners @ covariances @ transpose(whiteners))
    along = apply(transpose(directions) @ whiteners, errors)
    left = 1 - weights[:, None] * variances
    expected = np.maximum(left**2 + caution * variances * left, _SMALLEST_VARIANCE)
    return np.sum((left > _LEAST_LEFT) * along**2 / expected, axis=1)


def _shortened(covariance: Array, space: int, squared_sigmas: float = 1.0) -> Array:
    """A heading that is off by so many standard deviations also shortens the way, which first order does not see."""
    variances = covariance.diagonal()
    shortening = variances[:space].sum() * min(squared_sigmas * variances[space:].sum(), _MOST_TURN_VARIANCE) / 2
    return covariance + shortening * np.diag(np.arange(len(variances)) < space)


class _Misfit(NamedTuple):
    """An observation in use, as tested against the graph without it."""

    observation: Observation
    squared_distance: float
    excess: float  # That over its gate. Above 1, it fails.


class Judge:
    """Gives verdicts. None is final while its observation is in the graph."""

    def __init__(self, graph: FactorGraph) -> None:
        self._graph = graph
        self.long_closures: set[Observation] = set()  # Those that may be leaps, by some test. `Leaps` clears it out.

    def test(self, observation: Observation) -> bool:
        """Whether an observation that is not in use fits what the graph predicts.

        It sets `squared_distance`, and the first time also `innovation`. A closure's is set again when it passes, so
        that it says how far that moves the robot.
        """
        graph = self._graph
        whitener, predicted = graph.noise.whitener(observation), graph.error_covariance([observation])
        error = graph.errors([observation])[0]
        passes = self._passes(observation, whitener, error, predicted)
        if observation.innovation is None or (passes and observation.is_closure):
            variances = 1 + graph.noise.caution() * np.sum(whitener @ predicted * whitener, axis=1)
            observation.innovation = np.array([along_rows(whitener, error), np.sum(whitener**2, axis=1) / variances])
            self.note_if_long(observation)
        return passes

    def note_if_long(self, observation: Observation) -> None:
        if observation.innovation is not None and leap_length(observation, observation.innovation[0]):
            self.long_closures.add(observation)

    def may_be_drift(self, closure: Observation, cost: float) -> bool:
        """False if solving with it would surely add more than this chi-square, however the path may bend."""
        graph = self._graph
        covariance = _shortened(graph.error_covariance([closure]), graph.space, cost)
        return self._squared_distance(graph.noise.whitener(closure), graph.errors([closure])[0], covariance) < cost

    def latest(self, used: bool, count: int) -> list[Observation]:
        """Of the gated observations with this verdict, oldest first. Those that a dispute set aside are left out."""
        recent = islice(reversed(self._graph.observations.values()), _RECENT)
        chosen = (one for one in recent if one.used == used and one.role.is_gated and not one.is_set_aside)
        return list(islice(chosen, count))[::-1]

    def retry(self, suspects: list[Observation], rejected: Observation, rivals: list[Observation]) -> bool:
        """Lets these observations in use compete with some that were rejected. True if verdicts changed."""
        if self._graph.persistent_errors.step_distance(rejected) > GATE[rejected.rank]:
            return False  # A trial does not see steps.
        if not suspects or not Trial(self._graph, [*suspects, rejected]).fits_alone(len(suspects)):
            return False
        # One that was rejected before all of the suspects came cannot have been locked out by them.
        candidates = dict.fromkeys(rivals + self.latest(False, _RIVALS_AMONG))
        others = [one for one in candidates if one is not rejected and one.serial > suspects[0].serial]
        best_fitting: list[int] = (
            np.argsort(self._graph.costs(others), kind='stable')[:_RIVALS].tolist() if others else []
        )
        contenders = [rejected, *(others[index] for index in best_fitting)]
        trial = Trial(self._graph, contenders + suspects)
        best = trial.best(list(range(min(len(contenders), _SEEDS))))
        return best.score > trial.score(trial.used) + _MARGIN and self.adopt(trial, best)

    def adopt(self, trial: Trial, hypothesis: Hypothesis) -> bool:
        """Gives the hypothesis's verdicts. True if any changed."""
        for observation, used in zip(trial.observations, hypothesis.used.tolist(), strict=True):
            self._graph.set_used(observation, used)
        return not np.array_equal(trial.used, hypothesis.used)

    def review(self) -> Work[bool]:
        """Withdraws what the others now contradict, and takes in what they now allow. True if verdicts changed."""
        graph, changed = self._graph, False
        for _ in range(_WITHDRAWALS):
            misfit = yield from self._worst_misfit()
            if misfit is None or not misfit.observation.in_graph:
                break
            misfit.observation.squared_distance = misfit.squared_distance
            graph.set_used(misfit.observation, False)
            yield from self._take_in(misfit.observation)
            changed = True
        rejected = self.latest(False, _REJECTED_REVIEWED)
        for index in np.argsort(graph.costs(rejected), kind='stable')[:_REJECTED_TESTED]:
            one = rejected[index]
            if one.in_graph and not (one.used or one.is_set_aside) and self.test(one):
                graph.set_used(one, True)
                yield from self._take_in(one)
                changed = True
        return changed

    def _take_in(self, observation: Observation) -> Work[None]:
        """Solves after its verdict has changed. Only a closure's bends the graph far from itself."""
        if observation.is_closure:
            self._graph.converge()
        else:
            converge_near_present(self._graph, observation)
        yield

    def _passes(self, observation: Observation, whitener: Array, error: Array, predicted: Array) -> bool:
        space, limit = self._graph.space, GATE[observation.rank]
        # A leap that fails may yet pass when it is solved with, so it gets no allowance for what first order misses.
        if observation.is_closure and leap_length(observation, along_rows(whitener, error)):
            observation.squared_distance = self._squared_distance(whitener, error, predicted)
            return bool(observation.squared_distance < LEAP_GATE[observation.rank])
        observation.squared_distance = self._squared_distance(whitener, error, _shortened(predicted, space))
        if (step := self._graph.persistent_errors.step_distance(observation)) > limit:
            observation.squared_distance = max(step, observation.squared_distance)
            return False
        if observation.squared_distance < limit:
            return True
        if observation.is_closure and np.linalg.norm(error[space:]) > GROSS_TURN:
            return False
        cautious = _shortened(self._graph.noise.caution() * predicted, space)
        return bool(self._squared_distance(whitener, error, cautious) < limit)

    def _squared_distance(self, whitener: Array, error: Array, predicted: Array) -> float:
        whitened = whitener @ error
        return float(whitened @ np.linalg.solve(whitener @ predicted @ whitener.T + self._graph.eye, whitened))

    def _worst_misfit(self) -> Work[_Misfit | None]:
        """The observation in use that fails its gate by most, if any fails."""
        misfits = []
        for residuals in self._graph.residuals(self._graph.observations.values(), OBSERVATIONS_PER_TURN):
            misfits.append(self._worst_in(residuals))
            yield
        return max((misfit for misfit in misfits if misfit.excess > 1), key=lambda one: one.excess, default=None)

    def _worst_in(self, residuals: Residuals[Observation]) -> _Misfit:
        noise, observations = self._graph.noise, residuals.factors
        whiteners, weights = noise.whiteners(observations), np.array([noise.weight(one) for one in observations])
        distances = left_out_distances(whiteners, weights, residuals.errors, residuals.covariances, noise.caution())
        # One that has been taken in since the residuals were read is not in them yet.
        counts = np.array([one.used and one.role.is_gated for one in observations])
        counts &= residuals.information.any(axis=(1, 2))
        excess = counts * distances / GATE[np.count_nonzero(whiteners.any(axis=2), axis=1)]
        worst = excess.argmax()
        return _Misfit(observations[worst], float(distances[worst]), float(excess[worst]))
