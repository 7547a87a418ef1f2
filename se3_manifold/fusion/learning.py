"""`covariance: auto`: learns each source's noise from its disagreement with the others.

The method is restricted maximum likelihood on each axis's log variance: the squares left in a
source's residuals are set against the redundancy that the graph leaves it.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from se3_manifold.fusion.model import Model, in_blocks
from se3_manifold.fusion.outliers import Judge
from se3_manifold.fusion.readings import PLANAR_AXES, SECOND
from se3_manifold.fusion.records import Edge, Observation
from se3_manifold.fusion.scale_search import search_scales
from se3_manifold.geometry import pose_ops
from se3_manifold.geometry.arrays import Array, apply, transpose

# The prior on log variances: one error shared by a source's axes, and one of each axis's own.
_SHARED_STDDEV, _AXIS_STDDEV = 3.0, 1.0
_BOUNDS = (1e-4, 1e6)
_MOST_SPREAD = 1.4  # Residuals beyond this share of a fix's claim are not its own wander.


class Learner:
    def __init__(self, model: Model, judge: Judge) -> None:
        self._model, self._judge = model, judge
        learning = {name: model.config.sources[name] for name in model.learning}
        self._odometries = [name for name, source in learning.items() if source.role == 'odometry']
        self._others = [name for name, source in learning.items() if source.role != 'odometry']
        self.active = bool(learning)
        self._doubted = False  # The odometry has dragged the estimate further off the fixes than they allow.

    def find_scale(self, vouched: Sequence[Observation] = ()) -> bool:
        """Rescales whole sources, where the first observations call for it. True if verdicts changed."""
        model = self._model
        found = (
            search_scales(model, self._judge, bool(self._odometries), self._others, vouched) if self.active else None
        )
        if found is None:
            return False
        odometry_scale, fix_scales = found
        for name in self._odometries:
            model.noise[name].scales = _bounded(model.noise[name].scales[:6] * odometry_scale, True)
        for name, scale in fix_scales.items():
            model.noise[name].scales = _bounded(model.noise[name].scales * scale, False)
        model.reweigh({*self._odometries, *self._others})
        return True

    def learn(self, rounds: int) -> None:
        model = self._model
        remembered = {name: model.noise[name].scales.copy() for name in self._odometries} if model.thinned else {}
        for _ in range(rounds):
            spreads = model.solver.all_covariances(True)[1]
            changes = {name: self._learn_observations(name, spreads) for name in self._others}
            changes.update(
                {name: self._learn_odometry(name, spreads, remembered.get(name)) for name in self._odometries}
            )
            changed = {name for name, change in changes.items() if change > 0}
            if changed:
                model.reweigh(changed)
                model.converge()
            if max(changes.values(), default=0.0) < 0.1:
                break

    def consistency(self) -> None:
        """With several odometries, how well each one's latest edges agree with the result."""
        model = self._model
        latest = list(itertools.islice(reversed(model.edges.values()), 400))
        spreads = model.solver.all_covariances(True)[1]
        for name in {edge.source for edge in latest} & model.statuses.keys():
            squares, redundancy = self._edge_sums([edge for edge in latest if edge.source == name], spreads)
            if redundancy.sum() > 3:
                model.statuses[name].consistency = float(squares.sum() / redundancy.sum())

    def _edge_sums(self, edges: list[Edge], spreads: Array) -> tuple[Array, Array]:
        model, squares, redundancy = self._model, np.zeros(7), np.zeros(7)
        for block in in_blocks(edges):
            handles = [edge.handle for edge in block]
            parts = np.array([edge.matrix for edge in block]).reshape(len(block), 7, -1)
            information = model.solver.get_factors(handles)[2]
            pull = apply(information, model.solver.errors(handles)[0])
            left = information - information @ spreads[handles] @ information
            squares += apply(parts, (pull[:, :, None] * pull[:, None, :]).reshape(len(block), -1)).sum(0)
            redundancy += apply(parts, left.reshape(len(block), -1)).sum(0)
        scales = model.noise_of(edges[0]).scales
        return (scales * squares)[:6].clip(0), (scales * redundancy)[:6].clip(0)

    def _learn_odometry(self, name: str, spreads: Array, remembered: Array | None) -> float:
        noise = self._model.noise[name]
        edges = [edge for edge in self._model.edges.values() if edge.source == name]
        if not edges:
            return 0.0
        squares, redundancy = self._edge_sums(edges, spreads)
        measured = np.array([edge.matrix[:6] for edge in edges[-20:]]).any(axis=(0, 2, 3))
        evidence = float(np.median(redundancy[measured])) if measured.any() else 0.0
        if remembered is not None:  # Thinning has taken the evidence for what was learnt before.
            weight = min(noise.evidence, 10.0)
            squares, redundancy = squares + weight * remembered[:6] / noise.scales[:6], redundancy + weight
            evidence = max(evidence, weight)
        noise.evidence = evidence
        claimed = name not in self._model.guessed_odometries() and not self._doubted
        if claimed and not _contradicted(squares, redundancy):
            return 0.0  # A claim that is right is better than an estimate from little data.
        # An axis on which nothing ever moves, such as a planar robot's z, says nothing about the others.
        ratios = (squares + 1e-12) / (redundancy + 1e-12)
        moving = (ratios > 1e-6 * ratios[redundancy.argsort()[-3:]].max()) & (ratios > 1e-8)
        scales = _most_likely(noise.scales[:6], squares * moving, redundancy * moving)
        # Agreeing with fixes whose error persists proves nothing: AMCL's come from this very odometry.
        persistent = any(
            self._model.noise[other].persists or self._model.noise[other].correlation_time
            for other in self._model.config.sources
        )
        return self._set(
            name, _bounded(np.maximum(scales, np.minimum(noise.scales[:6], 1.0)) if persistent else scales, True)
        )

    def _learn_observations(self, name: str, spreads: Array) -> float:
        model, noise = self._model, self._model.noise[name]
        recent = (
            one for one in reversed(model.observations.values()) if one.source == name and one.used and not one.hung
        )
        used = sorted(itertools.islice(recent, 1000), key=lambda one: one.stamp)
        if len(used) < 3:
            return 0.0
        handles, rows = [one.handle for one in used], np.array([model.whitener(one) for one in used])
        shares, measured = np.array([model.share(one) for one in used])[:, None], rows.any(axis=2)
        errors = apply(rows, model.solver.errors(handles)[0])
        variances = np.diagonal(rows @ spreads[handles] @ transpose(rows), axis1=1, axis2=2)
        squares, redundancy = (
            np.sum(shares * errors**2, 0),
            np.sum(shares * measured * (1 - shares * variances).clip(0), 0),
        )
        source = model.config.sources[name]
        is_fix = source.role in ('pose', 'gnss')
        # A fix is blamed only for its scatter. A smooth misfit is the odometry's, or an error that persists.
        if is_fix:
            squares = np.minimum(squares, np.sum(shares[1:] * np.diff(errors, axis=0) ** 2, 0) / 2)
        noise.evidence = float(np.median(redundancy[measured.any(axis=0)]))
        scales = _most_likely(noise.scales, squares, redundancy)
        if used[-1].claimed:  # Never tighter than the claim, and looser only on clear evidence.
            scales = np.where(np.log(scales) > 2 * np.sqrt(2 / (redundancy + 1e-9)), scales, 1.0)
        elif noise.persists or noise.correlation_time:
            scales = np.maximum(scales, noise.scales)
        change = self._set(name, _bounded(np.maximum(scales, 0.01), False))
        if is_fix and not source.correlation_time:
            change = max(change, self._learn_correlation(name, used, errors, variances))
        return change

    def _learn_correlation(self, name: str, used: list[Observation], errors: Array, variances: Array) -> float:
        """A fix's wander cannot be told from an odometry's drift unless the odometry's noise is known.

        Where it is, the fixes are weighed down and the odometry averages the wander away. Where it is
        not, the estimate follows the fixes, and their wander is added to its covariance.
        """
        model, noise = self._model, self._model.noise[name]
        averaged = np.array([[1 if noise.correlation_time else one.count] for one in used])
        # Positions, less any that the fix pins down so tightly that it leaves no residual.
        axes = (np.sqrt(np.mean(errors**2, axis=0)) > 1e-3) & (np.mean(variances * model.share(used[-1]), axis=0) < 0.9)
        axes[model.space :] &= not axes[: model.space].any()
        interval = float(np.median(np.diff([one.stamp for one in used]))) / SECOND
        noise.persists, noise.bias = 0.0, np.zeros(6)
        if axes.any() and interval > 0:
            errors, variance = (errors / np.sqrt(averaged))[:, axes], float(np.mean((variances / averaged)[:, axes]))
            noise.persists, spread = _correlation_time(errors, variance, interval), float(np.mean(errors**2))
            if noise.persists:
                # What neither the residuals nor the graph's variance explain of the claim is in the estimate.
                rows = (
                    used[-1].matrix
                    / np.sqrt(noise.scales)[:, None]
                    @ pose_ops.to_fixed_axes(used[-1].measured, model.dof).T
                )
                claim = np.sum(np.linalg.pinv(rows, 1e-9) ** 2, axis=1)
                noise.bias[PLANAR_AXES if model.dof == 3 else slice(None)] = max(1 - spread - variance, 0.0) * claim
                self._doubted |= spread > _MOST_SPREAD and bool(self._odometries)
        found = 0.0 if model.guessed_odometries() or self._doubted else noise.persists
        change = abs(np.log((found + interval + 1e-9) / (noise.correlation_time + interval + 1e-9)))
        if change < 0.1:
            return 0.0
        noise.correlation_time = found
        return change

    def _set(self, name: str, scales: Array) -> float:
        noise = self._model.noise[name]
        change = float(np.abs(np.log(scales / noise.scales)).max())
        if change < 0.03:
            return 0.0
        noise.scales = scales
        return change


def _bounded(scales: Array, odometry: bool) -> Array:
    return np.append(scales.clip(*_BOUNDS), 1.0) if odometry else scales.clip(*_BOUNDS)


def _contradicted(squares: Array, redundancy: Array) -> bool:
    """A likelihood-ratio test of the present noise, on all axes together and on each."""
    squares, redundancy = np.append(squares, squares.sum()) + 0.1, np.append(redundancy, redundancy.sum()) + 0.1
    ratios = squares - redundancy - redundancy * np.log(squares / redundancy)
    return bool(ratios[-1] > 7 or ratios.max() > 10)


def _most_likely(scales: Array, squares: Array, redundancy: Array) -> Array:
    """Minimises sum(redundancy x + squares exp(-x)) / 2 over the change x in log variance, plus the prior."""
    prior = np.linalg.inv(_AXIS_STDDEV**2 * np.eye(len(scales)) + _SHARED_STDDEV**2)
    change = np.zeros(len(scales))
    for _ in range(20):
        curvature = squares * np.exp(-change) / 2
        slope = redundancy / 2 - curvature + prior @ (np.log(scales) + change)
        step = np.linalg.solve(prior + np.diag(curvature), slope).clip(-1, 1)
        change -= step
        if np.abs(step).max() < 1e-3:
            break
    return scales * np.exp(change.clip(-3, 3))


def _correlation_time(errors: Array, variance: float, interval: float) -> float:
    """From whitened residuals, and the estimate's own variance in the same units.

    The fit absorbs the slow part of the error, so the residuals' own spread says little. What they
    do show is how fast the error changes, which is set against the spread that the fix claims.
    """
    count, spread = len(errors), float(np.mean(errors**2))

    def variogram(lag: int) -> float:
        return float(np.mean((errors[lag:] - errors[:-lag]) ** 2)) / 2

    first = variogram(1)
    smooth = count >= 30 and first < spread * (0.8 - 2 / np.sqrt(errors.size))
    if not smooth and not (first < 0.25 and (count < 30 or variance > 0.15)):
        return 0.0
    lag = 2
    while lag < min(count // 4, 50) and variogram(lag) < 0.5 * spread:
        lag += 1
    total = max(1.0, 1.2 * spread, 1.2 * variogram(lag))
    rate = np.log((total - first) / (total - variogram(lag))) / ((lag - 1) * interval)
    return float((total - first) / total / max(rate, 1 / 300))
