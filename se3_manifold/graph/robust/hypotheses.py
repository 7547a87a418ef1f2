"""Solves the map with a set of closures, and says how probable each closure and the whole set are."""

from typing import NamedTuple

import numpy as np
from scipy.special import betaln

from se3_manifold.geometry.arrays import Array
from se3_manifold.graph.robust.cycles import find_clusters
from se3_manifold.graph.robust.innovations import Innovations, Predictor
from se3_manifold.graph.robust.noise import ENOUGH_CLOSURES, TAILS, Noise
from se3_manifold.graph.robust.problem import Problem

_HOPELESS = 10  # Times the gate. Even the heaviest tail of true closures ends before it.
_FINEST_NOISE = 1e-4  # Metres or radians. Closures are taken to err by this much even in a file without noise.
_PRIOR_TRUE, _PRIOR_FALSE = 2, 1  # Closures that each kind is credited with, which is the benefit of the doubt.
_SCALE_STEPS = np.linspace(-5, 5, 41)  # Logs of a set's scale of noise over that of the short cycles.


class Hypothesis(NamedTuple):
    """That the closures `kept` are the true ones."""

    kept: Array
    estimate: Array
    cost: float
    innovations: Innovations
    noise: Noise
    log_odds: Array  # Of each closure being true, given the verdicts on all others.

    @property
    def fits(self) -> Array:
        return (self.log_odds > 0) & (self.innovations.chi2 < self.noise.gate)

    @property
    def is_plausible(self) -> Array:
        return self.innovations.chi2 < np.where(self.log_odds > 0, _HOPELESS, 1) * self.noise.gate


class Judge:
    """Makes and scores hypotheses about the closures that are `eligible`. At first those are the delegates.

    The share of true closures is learnt for each kind: by the tracks that they join, and by whether they are lone.
    So a closure needs the more evidence, the more of its kind are false.
    """

    def __init__(self, problem: Problem, least_first_scale: float) -> None:
        self._problem = problem
        self._trusted_cost = problem.solve(np.zeros(problem.count, bool))
        self._blind = problem.extent() ** 2 / (2 * np.pi)  # A Gaussian of this variance is as dense as an even spread.
        claimed = np.diagonal(problem.closures.information, 0, 1, 2)
        self._least_scale = _FINEST_NOISE**2 * (np.median(claimed[claimed > 0]) if claimed.any() else 1.0)
        self.clusters = find_clusters(problem, max(self._least_scale, least_first_scale))
        self.eligible = self.clusters.delegate == np.arange(problem.count)
        self._first_noise = Noise(problem.dof, self.clusters.scale)
        self._gate = self._first_noise.gate  # The latest.
        self._predictor = Predictor(problem, self._blind)
        tracks = np.where(problem.is_track[problem.parts], problem.parts, -1)
        kinds = np.column_stack([np.sort(tracks, axis=1), self.clusters.size == 1])
        self._kind = np.unique(kinds, axis=0, return_inverse=True)[1].ravel()
        self._cluster_odds = np.log(self.clusters.size)  # False closures come in runs too, but in shorter ones.

    def widen(self, joining: Array) -> None:
        """Makes more closures eligible."""
        self.eligible = self.eligible | joining
        self._predictor.forget()

    def solve(self, kept: Array, noise: Noise | None = None) -> Hypothesis:
        """The noise is learnt from the kept closures. If it is given instead, only those are tested."""
        cost = self._problem.solve(kept)
        innovations = self._predictor.innovations(kept, kept if noise else self.eligible, _HOPELESS * self._gate)
        noise = noise or self._first_noise.refitted(innovations.chi2[kept & innovations.is_checked], self._least_scale)
        self._gate = noise.gate
        true, false = (counts[self._kind] for counts in self._counts(kept))
        prior = np.log((true - kept) / (false - (self.eligible & ~kept))) + self._cluster_odds
        log_odds = prior + noise.evidence(innovations.chi2, innovations.sharpness)
        return Hypothesis(kept, self._problem.estimate(), cost, innovations, noise, log_odds)

    def score(self, hypothesis: Hypothesis) -> float:
        """Its log probability with the poses integrated out, less a constant. The solver has to be at it."""
        problem, kept = self._problem, hypothesis.kept
        # The cost that the closures add is shared out among them, so that the heavy tail can forgive a few.
        chi2 = hypothesis.innovations.chi2[kept]
        shares = chi2 * (max(hypothesis.cost - self._trusted_cost, 0) / chi2.sum() if chi2.any() else 0)
        sharpness, joins = self._predictor.own_sharpness[kept], problem.joins(kept)

        def fit(step: float, tail: float) -> float:
            noise = Noise(problem.dof, max(self._first_noise.scale * np.exp(step), self._least_scale), tail)
            placing = joins * np.log(self._blind / noise.scale).sum() / 2  # A part could have been anywhere.
            return noise.evidence(shares, sharpness).sum() - placing - abs(step)

        steps = _SCALE_STEPS if len(chi2) >= ENOUGH_CLOSURES else [0.0]
        best_fit = max(fit(step, tail) for step in steps for tail in TAILS[[0, -1]])
        stiffness = problem.log_determinant(kept, self._first_noise.scale / self._blind) / 2
        true, false = self._counts(kept)
        return float(best_fit - stiffness + betaln(true, false).sum() + self._cluster_odds[kept].sum())

    def _counts(self, kept: Array) -> tuple[Array, Array]:
        """Of the true and of the false closures of each kind."""
        return np.bincount(self._kind, kept) + _PRIOR_TRUE, np.bincount(
            self._kind, self.eligible & ~kept
        ) + _PRIOR_FALSE
