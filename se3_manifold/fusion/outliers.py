"""Tests observations against the estimate and against each other, and revisits the verdicts."""

import itertools
from collections import deque
from typing import NamedTuple

import numpy as np

from se3_manifold.fusion.kernel import gate_in_turn
from se3_manifold.fusion.model import Model, in_blocks
from se3_manifold.fusion.records import Observation
from se3_manifold.geometry.arrays import Array, apply, transpose

# Chi-square at 99.999%, by degrees of freedom. At 99% the true closures that are lost cost accuracy.
GATE = np.array([0.0, 19.51, 23.03, 25.90, 28.47, 30.86, 33.11])
_SUSPECTS, _CONTENDERS = 8, 12
_GROSS_TURN = 0.5  # Radians. Doubt about the noise excuses no error this large.
# An outlier is taken to fall anywhere within this many metres and radians. Were it wider, huge noise
# would explain false closures better than calling them false does.
_SCATTER = (3.0, 0.3)


class Hypothesis(NamedTuple):
    score: float
    used: Array
    odometry_scale: float
    fix_scale: float


def rank(observation: Observation) -> int:
    return int(np.count_nonzero(observation.matrix.any(axis=1)))


class Trial:
    """Some observations, and what the rest of the graph predicts for them jointly, whitened."""

    def __init__(self, model: Model, observations: list[Observation], lenient: bool = True) -> None:
        """If `lenient`, passing a test that anything would pass counts for little, but not against."""
        self.observations, dof = observations, model.dof
        count, handles = len(observations), [one.handle for one in observations]
        rows = np.array([model.whitener(one) for one in observations])
        joint = model.solver.error_covariance(handles).reshape(count, dof, count * dof)
        joint = (rows @ (rows @ joint).reshape(count * dof, -1).T.reshape(count, dof, -1)).reshape(count * dof, -1)
        errors = apply(rows, model.solver.errors(handles)[0]).ravel()
        self._shares = np.array([model.share(one) for one in observations])
        self.used = np.array([one.used for one in observations])
        inside = np.flatnonzero(np.repeat(self.used, dof))
        if len(inside):  # Take the used ones out again. A direction that only they observe becomes free.
            root = np.sqrt(np.repeat(self._shares, dof)[inside])
            spread = joint[:, inside] * root
            left, vectors = np.linalg.eigh(np.eye(len(inside)) - root[:, None] * spread[inside])
            free, spread = left < 1e-5, spread @ vectors
            gain = np.where(free, 1e8, 1 / np.maximum(left, 1e-5))
            errors = errors + spread @ (np.where(free, 0.0, gain) * (vectors.T @ (root * errors[inside])))
            joint = joint + (spread * gain) @ spread.T
        self._errors, self._prior = errors, np.ascontiguousarray(joint)
        sizes = np.linalg.norm(rows, axis=2)
        self._ranks = np.count_nonzero(sizes, axis=1)
        reach = np.maximum(sizes * np.repeat(_SCATTER, [model.space, dof - model.space]), 10.0)
        self._as_outlier = -np.sum(np.log(2 * reach) * (sizes > 0), axis=1)
        self._dof, self._lenient = dof, lenient
        self.all_false = float(self._as_outlier.sum())

    def fits_alone(self, index: int, caution: float) -> bool:
        block = slice(index * self._dof, (index + 1) * self._dof)
        spread = caution * self._prior[block, block] + np.eye(self._dof)
        return bool(self._errors[block] @ np.linalg.solve(spread, self._errors[block]) < GATE[self._ranks[index]])

    def score(self, used: Array) -> float:
        order, limits = np.argsort(~used, kind='stable'), np.where(used, np.inf, -1.0)
        return self._run(order, limits, 1.0, 1.0, np.ones(len(used))).score

    def best(
        self, seeds: list[int], odometry_scale: float = 1.0, fix_scale: float = 1.0, scalable: Array | None = None
    ) -> Hypothesis:
        """Gates them in turn, starting from each seed, and keeps the most likely outcome."""
        everyone, noise = (
            np.arange(len(self.used)),
            np.where(False if scalable is None else scalable, fix_scale, np.ones(len(self.used))),
        )
        outcomes = [
            self._run(np.roll(everyone, -seed), GATE[self._ranks], odometry_scale, fix_scale, noise) for seed in seeds
        ]
        return max(outcomes, key=lambda outcome: outcome.score)

    def _run(self, order: Array, limits: Array, odometry_scale: float, fix_scale: float, noise: Array) -> Hypothesis:
        prior = self._prior if odometry_scale == 1 else odometry_scale * self._prior
        distance, log_det = gate_in_turn(self._errors, prior, noise, self._shares, limits, order.astype(np.intc))
        used = distance <= limits
        log_det -= (self._dof - self._ranks) * np.log(noise)
        likelihood = -(distance + log_det + self._ranks * np.log(2 * np.pi)) / 2
        if self._lenient:
            likelihood = np.maximum(likelihood, self._as_outlier + 0.05 * (1 - distance / GATE[self._ranks]))
        score = np.where(used, likelihood, self._as_outlier).sum()
        return Hypothesis(float(np.nan_to_num(score, nan=-np.inf)), used, odometry_scale, fix_scale)


class Judge:
    def __init__(self, model: Model) -> None:
        self._model = model
        self._contenders: deque[Observation] = deque(maxlen=_CONTENDERS)

    def caution(self) -> float:
        """Odometry noise that is guessed or learnt is gated at its upper 2-sigma bound."""
        known = [self._model.noise[name].evidence for name in self._model.guessed_odometries()]
        return float(np.exp(2 * np.sqrt(2 / (2 + min(known))))) if known else 1.0

    def passes(self, observation: Observation) -> bool:
        """Tests an observation that is not in use against what the graph predicts."""
        model, rows, space = self._model, self._model.whitener(observation), self._model.space
        predicted = model.solver.error_covariance(observation.handle)
        misfit = model.solver.errors(observation.handle)[0][0]
        error, gross = rows @ misfit, observation.since >= 0 and np.linalg.norm(misfit[space:]) > _GROSS_TURN

        def distance(caution: float) -> float:
            spread = caution * predicted
            # An uncertain heading also shortens the way, which first order does not see.
            variances = spread.diagonal()
            spread[range(space), range(space)] += variances[:space].sum() * min(variances[space:].sum(), 2.0) / 2
            return float(error @ np.linalg.solve(rows @ spread @ rows.T + model.eye, error))

        observation.distance, limit = distance(1.0), GATE[rank(observation)]
        return bool(observation.distance < limit or (not gross and distance(self.caution()) < limit))

    def latest(self, used: bool, count: int) -> list[Observation]:
        recent = itertools.islice(reversed(self._model.observations.values()), 2000)
        return list(itertools.islice((one for one in recent if one.used == used and one.role != 'initial'), count))[
            ::-1
        ]

    def appeal(self, rejected: Observation) -> bool:
        """A false observation that got in makes the true ones after it look false. So the latest
        ones in use are taken out, and compete with those rejected. True if verdicts changed."""
        model, suspects = self._model, self.latest(True, _SUSPECTS)
        if rejected.landmark:
            sightings = itertools.islice(reversed(model.vertices[rejected.second].factors.values()), 200)
            earlier = [one for one in sightings if isinstance(one, Observation) and one.used and one not in suspects]
            suspects = earlier[:3] + suspects
        if not suspects or not Trial(model, [*suspects, rejected]).fits_alone(len(suspects), 1.0):
            return False
        self._contenders.append(rejected)
        contenders = [one for one in reversed(self._contenders) if one.handle >= 0 and not one.used]
        trial = Trial(model, contenders + suspects)
        best = trial.best(list(range(min(len(contenders), 3))))
        return best.score > trial.score(trial.used) + 1e-3 and self.adopt(trial, best)

    def adopt(self, trial: Trial, hypothesis: Hypothesis) -> bool:
        for observation, used in zip(trial.observations, hypothesis.used.tolist(), strict=True):
            self._model.set_used(observation, used)
            if not used and observation not in self._contenders:
                self._contenders.append(observation)
        return not np.array_equal(trial.used, hypothesis.used)

    def review(self) -> bool:
        """Withdraws what the others now contradict, and readmits what they now allow."""
        changed = False
        for _ in range(3):
            if not self._withdraw_worst():
                break
            self._model.converge()
            changed = True
        rejected = self.latest(False, 400)
        misfit = self._model.solver.errors([one.handle for one in rejected])[1]
        for index in np.argsort(misfit, kind='stable')[:30]:
            if self.passes(rejected[index]):
                self._model.set_used(rejected[index], True)
                self._model.converge()
                changed = True
        return changed

    def _withdraw_worst(self) -> bool:
        model, caution = self._model, self.caution()
        used = [one for one in model.observations.values() if one.used and one.role != 'initial']
        if not used:
            return False
        spreads, worst = model.solver.all_covariances(True)[1], (1.0, 0.0, used[0])
        for block in in_blocks(used):
            handles, rows = [one.handle for one in block], np.array([model.whitener(one) for one in block])
            shares = np.array([model.share(one) for one in block])[:, None]
            # Along each direction, the error and its variance had this observation been left out.
            variances, vectors = np.linalg.eigh(rows @ spreads[handles] @ transpose(rows))
            errors = apply(transpose(vectors) @ rows, model.solver.errors(handles)[0])
            left = 1 - shares * variances
            distances = np.sum(
                (left > 1e-3) * errors**2 / np.maximum(left**2 + caution * variances * left, 1e-9), axis=1
            )
            excess = distances / GATE[np.count_nonzero(rows.any(axis=2), axis=1)]
            if excess.max() > worst[0]:
                worst = (excess.max(), float(distances[excess.argmax()]), block[excess.argmax()])
        if worst[1]:
            worst[2].distance = worst[1]
            model.set_used(worst[2], False)
        return bool(worst[1])
