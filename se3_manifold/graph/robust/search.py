"""The search for the most probable set of true closures."""

from collections.abc import Callable
from itertools import islice

import numpy as np

from se3_manifold.geometry.arrays import Array
from se3_manifold.graph.robust.hypotheses import Hypothesis, Judge
from se3_manifold.graph.robust.problem import Problem
from se3_manifold.graph.robust.trials import Trial, propose

_LARGE_CLUSTER = 12  # Closures. The search starts from such clusters, since false runs are seldom so long.
_CRUMPLED = 30  # Times the short cycles' noise. If that start shows more, the largest cluster alone is tried too.
_SURE = 3.0  # Log odds at which closures are admitted all at once.
_NEARLY_AS_SURE = 2.0  # Below that, those within so much of the surest are.
_ROUNDS = 100  # Of admitting and dropping. It only bounds the time.
_ADMISSIONS = 2  # A closure that has been admitted and dropped so often stays out, or two rivals could alternate.
# A trial is up against the whole map if it takes more rounds than these to drop what contradicts it, or if it drops
# so many closures more than twice its own.
_EVICTIONS = 3
_BETTER = 0.1  # A smaller gain in the score is the solver's tolerance.
# A sweep ends when too many trials in a row have failed. A trial's time follows the graph's axes, so the patience is
# this effort divided by them, and as much again for each merge. It is no clock, so that results are repeatable.
_EFFORT, _LEAST_PATIENCE, _MOST_PATIENCE = 200_000, 6, 60
_FEW = 0.3  # If the first start leaves out no greater share, it may just have gone astray, and all are a second start.
_SWEEPS = 4  # A sweep follows another only if that found something better.


class Search:
    """It settles the delegates from one start. `try_alternatives` may improve on that, and `finish` does the rest."""

    def __init__(self, problem: Problem, least_first_scale: float = 0.0) -> None:
        self._problem, self.judge = problem, Judge(problem, least_first_scale)
        self.clusters, self._none = self.judge.clusters, np.zeros(problem.count, bool)
        guess, size = problem.estimate(), self.clusters.size
        self._best = self._settle(self.judge.eligible & (size >= _LARGE_CLUSTER), self._none)
        if self._best.noise.scale > _CRUMPLED * self.clusters.scale:
            score = self.judge.score(self._best)
            problem.restore(guess)
            cautious = self._settle(self.judge.eligible & (size >= max(size.max(), _LARGE_CLUSTER)), self._none)
            self._best = cautious if self.judge.score(cautious) > score else self._best
            problem.restore(self._best.estimate)

    def try_alternatives(self, on_trial: Callable[[], object]) -> None:
        """Takes a second start, and then the outcome of each trial, if it scores better."""
        judge = self.judge
        if 0 < np.sum(judge.eligible & ~self._best.kept) <= _FEW * judge.eligible.sum():
            score, with_all = judge.score(self._best), self._settle(judge.eligible, self._none)
            self._best = with_all if judge.score(with_all) > score else self._best
        for _ in range(_SWEEPS):
            before, tried = self._best, set[bytes]()
            while better := self._first_improvement(tried, on_trial):
                self._best = better
            if self._best is before:
                break

    def _first_improvement(self, tried: set[bytes], on_trial: Callable[[], object]) -> Hypothesis | None:
        """Skips the trials that are in `tried`, and adds the others to it."""
        problem, best = self._problem, self._best
        axes = problem.dof * (problem.vertex_count + problem.count)
        patience = min(max(_EFFORT // axes, _LEAST_PATIENCE) * (1 + problem.joins(best.kept)), _MOST_PATIENCE)
        problem.restore(best.estimate)
        score = self.judge.score(best)
        trials = (trial for trial in propose(problem, self.judge, best) if trial.key not in tried)
        for trial in islice(trials, patience):
            on_trial()
            tried.add(trial.key)
            problem.restore(best.estimate)
            outcome = self._outcome(trial)
            if outcome and (outcome.kept != best.kept).any() and self.judge.score(outcome) > score + _BETTER:
                return outcome
        return None

    def finish(self) -> Hypothesis:
        """Takes in the closures that the delegates stood for, and leaves the solver at the result.

        Large clusters go first, so that a small one's delegate meets a stiff map before its followers prop it up.
        """
        judge, best = self.judge, self._best
        self._problem.restore(best.estimate)
        is_large = self.clusters.size >= _LARGE_CLUSTER
        following = is_large & ~judge.eligible & best.kept[self.clusters.delegate]
        judge.widen(is_large)
        best = self._settle(best.kept | following, self._none)
        judge.widen(~self._none)
        best = self._settle(best.kept, self._none)
        # Where no closure is plainly false, those that fail only narrowly are the tail of the true ones.
        if not best.kept.all() and best.is_plausible.all():
            if (with_all := judge.solve(~self._none)).is_plausible.all():
                return with_all
            return judge.solve(best.kept)
        return best

    def _settle(self, kept: Array, held: Array) -> Hypothesis:
        """Drops the worst misfits, or else admits the surest closures, or else joins parts, until nothing changes.

        The closures `held` take part only once the others have settled.
        """
        hypothesis, admissions = self.judge.solve(kept), np.zeros(len(kept), int)
        for _ in range(_ROUNDS):
            change = self._next_change(hypothesis, ~held & (hypothesis.kept | (admissions < _ADMISSIONS)))
            if change.any():
                admissions += change & ~hypothesis.kept
                hypothesis = self.judge.solve(hypothesis.kept ^ change)
            elif held.any():
                held = self._none
            else:
                break
        return hypothesis

    def _next_change(self, hypothesis: Hypothesis, free: Array) -> Array:
        if (worst := _worst_misfits(hypothesis, free)).any():
            return worst
        waiting, is_checked = free & self.judge.eligible & ~hypothesis.kept, hypothesis.innovations.is_checked
        if (fitting := waiting & is_checked & hypothesis.fits).any():
            return fitting & (hypothesis.log_odds >= min(hypothesis.log_odds[fitting].max() - _NEARLY_AS_SURE, _SURE))
        return self._bridges(hypothesis.kept, np.flatnonzero(waiting & ~is_checked))

    def _bridges(self, kept: Array, candidates: Array) -> Array:
        """One closure to join each two groups of parts, from the largest cluster between them."""
        chosen, groups = self._none.copy(), self._problem.groups(kept)
        for closure in candidates[np.argsort(-self.clusters.size[candidates], kind='stable')]:
            first, second = groups[self._problem.parts[closure]]
            if first != second:
                chosen[closure], groups[groups == second] = True, first
        return chosen

    def _outcome(self, trial: Trial) -> Hypothesis | None:
        """What contradicts the forced closures is judged by the noise from before they bent the map."""
        kept = self._best.kept & ~trial.banned | trial.forced
        allowance = 2 * np.sum(trial.forced) + _EVICTIONS
        for _ in range(_EVICTIONS + 1):
            misfits = _worst_misfits(self.judge.solve(kept, self._best.noise), ~trial.forced)
            if not misfits.any():
                return self._settle(kept, trial.forced | trial.banned)
            kept, allowance = kept & ~misfits, allowance - np.sum(misfits)
            if allowance < 0:
                break
        return None


def _worst_misfits(hypothesis: Hypothesis, free: Array) -> Array:
    """One false closure makes its true neighbours misfit too, but by less."""
    misfits = free & hypothesis.kept & hypothesis.innovations.is_checked & ~hypothesis.fits
    chi2 = hypothesis.innovations.chi2
    return misfits & (chi2 >= chi2[misfits].max(initial=0) / 2)
