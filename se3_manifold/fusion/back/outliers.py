"""Tests observations against the estimate and against each other, and revisits the verdicts."""

from collections import deque
from itertools import islice
from typing import NamedTuple

import numpy as np

from se3_manifold.fusion.back.factor_graph import FactorGraph, Marginals, in_blocks
from se3_manifold.fusion.back.trial import GATE, Hypothesis, Trial
from se3_manifold.fusion.records import Observation, Progress
from se3_manifold.geometry.arrays import apply, transpose

_GROSS_TURN = 0.5  # Radians. Doubt about the noise excuses no closure that is off by more.
_MOST_TURN_VARIANCE = 2.0  # rad². Beyond it the heading is simply unknown, and shortens the way no further.
_CAUTION_SIGMAS = 2  # Noise that is guessed or learnt is gated at this upper bound of its estimate.
_PRIOR_EVIDENCE = 2  # Degrees of freedom that a guess at the noise is worth.

# The sizes below bound the time of one test, which must not grow with the map.
_RECENT = 2000  # Observations that are looked through for the latest of a kind.
# An appeal is a trial between so many of the latest observations in use, and of the latest rejected.
_SUSPECTS, _CONTENDERS = 8, 12
_SIGHTING_SUSPECTS, _SIGHTINGS_SEARCHED = 3, 200  # A landmark's last visit may be long ago, so it adds suspects.
_APPEAL_SEEDS = 3  # So many of the latest contenders are each tried as the first to be believed.
_APPEAL_MARGIN = 1e-3  # Log likelihood. A smaller gain is a tie, and the verdicts stand.
_WITHDRAWALS = 3  # In one review. Each needs the marginals of the whole graph.
_REJECTED_REVIEWED, _REJECTED_TESTED = 400, 30  # A review ranks so many by their error, and tests the best again.

_LEAST_LEFT = 1e-3  # A direction in which the rest of the graph has a smaller share of the information is untestable.
_SMALLEST_VARIANCE = 1e-9  # In whitened units. It stands for zero in a division.


class _Misfit(NamedTuple):
    """An observation in use, as tested against the graph without it."""

    observation: Observation
    squared_distance: float
    excess: float  # That over its gate. Above 1, it fails.


class Judge:
    """Gives verdicts. None is final while its observation is in the graph."""

    def __init__(self, graph: FactorGraph) -> None:
        self._graph = graph
        self._contenders: deque[Observation] = deque(maxlen=_CONTENDERS)  # Rejected, but they might be right.

    def test(self, observation: Observation) -> bool:
        """Whether an observation that is not in use fits what the graph predicts. Sets its `squared_distance`."""
        graph, space = self._graph, self._graph.space
        whitener, predicted = graph.noise.whitener(observation), graph.error_covariance([observation])
        error = graph.errors([observation])[0]
        whitened = whitener @ error

        def squared_distance(caution: float) -> float:
            covariance = caution * predicted
            # An uncertain heading also shortens the way, which first order does not see.
            variances = covariance.diagonal()
            shortening = variances[:space].sum() * min(variances[space:].sum(), _MOST_TURN_VARIANCE) / 2
            covariance[range(space), range(space)] += shortening
            return float(whitened @ np.linalg.solve(whitener @ covariance @ whitener.T + graph.eye, whitened))

        observation.squared_distance, limit = squared_distance(1.0), GATE[observation.rank]
        if observation.squared_distance < limit:
            return True
        is_gross = observation.is_closure and np.linalg.norm(error[space:]) > _GROSS_TURN
        return bool(not is_gross and squared_distance(self._caution()) < limit)

    def latest(self, used: bool, count: int) -> list[Observation]:
        """Of the gated observations with this verdict, oldest first."""
        recent = islice(reversed(self._graph.observations.values()), _RECENT)
        return list(islice((one for one in recent if one.used == used and one.role.is_gated), count))[::-1]

    def appeal(self, rejected: Observation) -> bool:
        """Lets the latest observations in use compete with those rejected. True if verdicts changed.

        A false observation that got in makes the true ones after it look false.
        """
        suspects = self._suspects(rejected)
        if not suspects or not Trial(self._graph, [*suspects, rejected]).fits_alone(len(suspects)):
            return False
        self._contenders.append(rejected)
        contenders = [one for one in reversed(self._contenders) if one.in_graph and not one.used]
        trial = Trial(self._graph, contenders + suspects)
        best = trial.best(list(range(min(len(contenders), _APPEAL_SEEDS))))
        return best.score > trial.score(trial.used) + _APPEAL_MARGIN and self.adopt(trial, best)

    def adopt(self, trial: Trial, hypothesis: Hypothesis) -> bool:
        """Gives the hypothesis's verdicts. True if any changed."""
        for observation, used in zip(trial.observations, hypothesis.used.tolist(), strict=True):
            self._graph.set_used(observation, used)
            if not used and observation not in self._contenders:
                self._contenders.append(observation)
        return not np.array_equal(trial.used, hypothesis.used)

    def review(self) -> bool:
        """Withdraws what the others now contradict, and takes in what they now allow. True if verdicts changed."""
        graph, changed = self._graph, False
        for _ in range(_WITHDRAWALS):
            misfit = self._worst_misfit()
            if misfit is None:
                break
            misfit.observation.squared_distance = misfit.squared_distance
            graph.set_used(misfit.observation, False)
            graph.converge()
            changed = True
        rejected = self.latest(False, _REJECTED_REVIEWED)
        for index in np.argsort(graph.costs(rejected), kind='stable')[:_REJECTED_TESTED]:
            if self.test(rejected[index]):
                graph.set_used(rejected[index], True)
                graph.converge()
                changed = True
        return changed

    def save(self, progress: Progress) -> None:
        progress.contenders = [one.serial for one in self._contenders]

    def restore(self, progress: Progress) -> None:
        self._contenders.extend(self._graph.observations_among(progress.contenders))

    def _caution(self) -> float:
        """The factor on the predicted covariance that allows for odometry whose noise is not yet well known."""
        noise = self._graph.noise
        evidence = [noise[name].evidence for name in noise.guessed_odometries()]
        # A variance from n degrees of freedom has a relative standard deviation of sqrt(2 / n).
        return float(np.exp(_CAUTION_SIGMAS * np.sqrt(2 / (_PRIOR_EVIDENCE + min(evidence))))) if evidence else 1.0

    def _suspects(self, rejected: Observation) -> list[Observation]:
        suspects = self.latest(True, _SUSPECTS)
        if not rejected.is_sighting:
            return suspects
        sightings = self._graph.newest_factors_at(rejected.second, _SIGHTINGS_SEARCHED)
        earlier = [one for one in sightings if isinstance(one, Observation) and one.used and one not in suspects]
        return earlier[:_SIGHTING_SUSPECTS] + suspects

    def _worst_misfit(self) -> _Misfit | None:
        """The observation in use that fails its gate by most, if any fails."""
        used = [one for one in self._graph.observations.values() if one.used and one.role.is_gated]
        if not used:
            return None
        marginals, caution = self._graph.marginals(), self._caution()
        misfits = [self._worst_in(block, marginals, caution) for block in in_blocks(used)]
        return max((misfit for misfit in misfits if misfit.excess > 1), key=lambda one: one.excess, default=None)

    def _worst_in(self, observations: list[Observation], marginals: Marginals, caution: float) -> _Misfit:
        graph = self._graph
        whiteners = np.array([graph.noise.whitener(one) for one in observations])
        weights = np.array([graph.noise.weight_if_used(one) for one in observations])[:, None]
        # Along each direction, the error and its variance had this observation been left out.
        variances, directions = np.linalg.eigh(whiteners @ marginals.of_errors(observations) @ transpose(whiteners))
        errors = apply(transpose(directions) @ whiteners, graph.errors(observations))
        left = 1 - weights * variances
        expected = np.maximum(left**2 + caution * variances * left, _SMALLEST_VARIANCE)
        squared_distances = np.sum((left > _LEAST_LEFT) * errors**2 / expected, axis=1)
        excess = squared_distances / GATE[np.count_nonzero(whiteners.any(axis=2), axis=1)]
        worst = excess.argmax()
        return _Misfit(observations[worst], float(squared_distances[worst]), float(excess[worst]))
