"""`covariance: auto`: learns each source's noise from its disagreement with the others.

The method is restricted maximum likelihood on each axis's log variance: the squares left in a
source's residuals are set against the redundancy that the graph leaves it.
"""

from collections.abc import Sequence
from itertools import islice

import numpy as np

from se3_manifold.fusion.back.factor_graph import FactorGraph, Marginals, in_blocks
from se3_manifold.fusion.back.noise_statistics import correlation_time, is_contradicted, most_likely_scales
from se3_manifold.fusion.back.outliers import Judge
from se3_manifold.fusion.back.scale_search import search_scales
from se3_manifold.fusion.readings import PLANAR_AXES, SECOND
from se3_manifold.fusion.records import COVARIANCE_PARTS, Edge, Noise, Observation
from se3_manifold.geometry import pose_ops
from se3_manifold.geometry.arrays import Array, apply, transpose

# Variance factors. A claim that is further off is a mistake of units or frames, which learning must not hide.
_LOWEST_SCALE, _HIGHEST_SCALE = 1e-4, 1e6
_LOWEST_OBSERVATION_SCALE = 0.01  # Observations that agree better than this probably share their error.
_ROUNDS = 6  # Of learning and solving again, in one review. The next review goes on from there.
# Changes in log variance. Below the first, a change is not worth solving again, and below the second, another round.
_LEAST_CHANGE, _SETTLED_CHANGE = 0.03, 0.1
_LEAST_TIME_CHANGE = 0.1  # The same as the first, for the logarithm of a correlation time.
_TINY = 1e-9  # It stands for zero where a redundancy or a time divides.
_ROUNDED_SHARE = 1e-9  # A direction with a smaller share of a fix's whitener is not measured by it.

_EDGES_FOR_AXES = 20  # The latest so many show which axes an odometry measures.
_REMEMBERED_EVIDENCE = 10.0  # Degrees of freedom. What was learnt before thinning counts for at most this.
# An axis is still if its squares per degree of freedom are below this, or below this share of the busiest axes'.
_STILL_RATIO, _STILL_SHARE = 1e-8, 1e-6
_FLAT = 1e-9  # Metres, or parts of a quaternion. An edge that rises and tilts by less is planar but for rounding.
_NO_SUM = 1e-12  # Added to both sums of an axis, so that one without data has a ratio of 1.
_BUSIEST_AXES = 3  # Every robot moves on so many: x, y and yaw.

_FEWEST_OBSERVATIONS, _MOST_OBSERVATIONS = 3, 1000  # A scatter needs three. The latest thousand bound the time.
_CLEAR_SIGMAS = 2  # A message's own covariance is loosened only if the evidence exceeds so many standard errors.
# An axis shows how an error persists only if it has residuals, in standard deviations, and the estimate's
# variance there is below this share of the fix's. Otherwise the fix pins the estimate down alone.
_LEAST_RESIDUAL, _PINNED_SHARE = 1e-3, 0.9
_MOST_WANDER = 1.4  # Residuals beyond this share of a fix's claimed variance are the odometry's drift.

_EDGES_FOR_CONSISTENCY = 400  # The latest so many: about 40 s of two odometries.
_LEAST_REDUNDANCY = 3  # Degrees of freedom. With fewer, a consistency would be mostly chance.


class Learner:
    """Corrects the noise of the sources under `auto`, and weighs their factors again."""

    def __init__(self, graph: FactorGraph, judge: Judge) -> None:
        self._graph, self._noise, self._judge = graph, graph.noise, judge
        self._odometries = graph.noise.learning_odometries
        self._others = [name for name in graph.noise.learning if name not in self._odometries]

    def find_scale(self, vouched: Sequence[Observation] = ()) -> bool:
        """Rescales whole sources, where the first observations call for it. True if verdicts changed."""
        noise = self._noise
        if not noise.learning:
            return False
        found = search_scales(self._graph, self._judge, bool(self._odometries), self._others, vouched)
        if found is None:
            return False
        for name in self._odometries:
            noise[name].scales = _odometry_scales(noise[name].scales[:6] * found.odometry)
        for name, scale in found.others.items():
            noise[name].scales = (noise[name].scales * scale).clip(_LOWEST_SCALE, _HIGHEST_SCALE)
        self._graph.reweigh(set(noise.learning))
        return True

    def loosen_odometries(self, factor: float) -> None:
        """They have been seen to drift by more than was thought. Learning goes on from there."""
        for name in self._odometries:
            self._noise[name].scales = _odometry_scales(self._noise[name].scales[:6] * factor)
        self._graph.reweigh(set(self._odometries))

    def learn(self) -> None:
        graph = self._graph
        # Thinning has taken away the evidence for what was learnt before, so that is remembered.
        remembered = {name: self._noise[name].scales for name in self._odometries} if graph.thinned else {}
        for _ in range(_ROUNDS if self._noise.learning else 0):
            marginals, guessed = graph.marginals(), self._noise.guessed_odometries()
            changes = {name: self._learn_observations(name, marginals) for name in self._others}
            # Odometries that the fixes have just loosened are learnt in the next round, from fresh residuals.
            for name in self._odometries if guessed == self._noise.guessed_odometries() else ():
                changes[name] = self._learn_odometry(name, marginals, remembered.get(name))
            if changed := {name for name, change in changes.items() if change > 0}:
                graph.reweigh(changed)
                graph.converge()
            if max(changes.values()) < _SETTLED_CHANGE:
                break

    def odometry_consistency(self) -> dict[str, float]:
        """Chi-square per degree of freedom of each odometry's latest edges, where something checks them."""
        latest = list(islice(reversed(self._graph.edges.values()), _EDGES_FOR_CONSISTENCY))
        marginals, consistency = self._graph.marginals(), {}
        for name in self._graph.config.odometries:
            if edges := [edge for edge in latest if edge.source == name]:
                squares, redundancy = self._edge_sums(edges, marginals)
                if redundancy.sum() > _LEAST_REDUNDANCY:
                    consistency[name] = float(squares.sum() / redundancy.sum())
        return consistency

    def _edge_sums(self, edges: list[Edge], marginals: Marginals) -> tuple[Array, Array]:
        """The squares and the redundancy of one odometry's edges, by the sensor's axes."""
        graph, squares, redundancy = self._graph, np.zeros(COVARIANCE_PARTS), np.zeros(COVARIANCE_PARTS)
        for block in in_blocks(edges):
            parts = np.array([edge.covariance_parts for edge in block]).reshape(len(block), COVARIANCE_PARTS, -1)
            information = graph.as_solved(block)[1]
            pull = apply(information, graph.errors(block))
            left = information - information @ marginals.of_errors(block) @ information
            squares += apply(parts, (pull[:, :, None] * pull[:, None, :]).reshape(len(block), -1)).sum(0)
            redundancy += apply(parts, left.reshape(len(block), -1)).sum(0)
        scales = self._noise.of(edges[0]).scales
        return (scales * squares)[:6].clip(0), (scales * redundancy)[:6].clip(0)

    def _learn_odometry(self, name: str, marginals: Marginals, remembered: Array | None) -> float:
        """Returns the largest change in log variance."""
        noise, edges = self._noise[name], [edge for edge in self._graph.edges.values() if edge.source == name]
        if not edges:
            return 0.0
        squares, redundancy = self._edge_sums(edges, marginals)
        measured = np.array([edge.covariance_parts[:6] for edge in edges[-_EDGES_FOR_AXES:]]).any(axis=(0, 2, 3))
        evidence = float(np.median(redundancy[measured])) if measured.any() else 0.0
        if remembered is not None:
            weight = min(noise.evidence, _REMEMBERED_EVIDENCE)
            squares, redundancy = squares + weight * remembered[:6] / noise.scales[:6], redundancy + weight
            evidence = max(evidence, weight)
        noise.evidence = evidence
        # An odometry that stays in its plane fits a flat floor perfectly, which says nothing of its other axes.
        counts = ~(self._axes_out_of_plane(edges[-_EDGES_FOR_AXES:]) & (squares < redundancy))
        squares, redundancy = squares * counts, redundancy * counts
        if name not in self._noise.guessed_odometries() and not is_contradicted(squares, redundancy):
            return 0.0  # A claim that is right is better than an estimate from little data.
        # An axis on which nothing ever moves, such as a planar robot's z, says nothing about the others.
        ratios = (squares + _NO_SUM) / (redundancy + _NO_SUM)
        busiest = ratios[redundancy.argsort()[-_BUSIEST_AXES:]].max()
        moving = (ratios > _STILL_SHARE * busiest) & (ratios > _STILL_RATIO)
        scales = most_likely_scales(noise.scales[:6], squares * moving, redundancy * moving)
        # Agreeing with fixes whose error persists proves nothing: AMCL's come from this very odometry.
        if any(_error_persists(self._noise[source]) for source in self._graph.config.sources):
            scales = np.maximum(scales, np.minimum(noise.scales[:6], 1.0))
        return _set_scales(noise, _odometry_scales(scales))

    def _axes_out_of_plane(self, edges: list[Edge]) -> Array:
        """Which of the sensor's axes move the base out of its plane, if these edges never do."""
        if self._graph.planar or np.abs([edge.measured[2:5] for edge in edges]).max() > _FLAT:
            return np.zeros(6, bool)
        variances = np.sum([edge.covariance_parts[:6] for edge in edges], axis=0).diagonal(axis1=1, axis2=2)
        return variances[:, 2:5].sum(axis=1) > variances[:, PLANAR_AXES].sum(axis=1)

    def _learn_observations(self, name: str, marginals: Marginals) -> float:
        """Returns the largest change in log variance, or in the logarithm of the correlation time."""
        graph, noise, source = self._graph, self._noise[name], self._graph.config.sources[name]
        newest_first = reversed(graph.observations.values())
        in_use = (one for one in newest_first if one.source == name and one.used and not one.via_alias)
        used = sorted(islice(in_use, _MOST_OBSERVATIONS), key=lambda one: one.stamp)
        if len(used) < _FEWEST_OBSERVATIONS:
            return 0.0
        whiteners = np.array([self._noise.whitener(one) for one in used])
        weights, measured = np.array([self._noise.weight_if_used(one) for one in used])[:, None], whiteners.any(axis=2)
        residuals = apply(whiteners, graph.errors(used))
        variances = np.diagonal(whiteners @ marginals.of_errors(used) @ transpose(whiteners), axis1=1, axis2=2)
        squares = np.sum(weights * residuals**2, 0)
        redundancy = np.sum(weights * measured * (1 - weights * variances).clip(0), 0)
        # A fix is blamed only for its scatter. A smooth misfit is the odometry's, or an error that persists.
        if source.role.ties_to_map:
            squares = np.minimum(squares, np.sum(weights[1:] * np.diff(residuals, axis=0) ** 2, 0) / 2)
        noise.evidence = float(np.median(redundancy[measured.any(axis=0)]))
        scales = most_likely_scales(noise.scales, squares, redundancy)
        if used[-1].has_own_covariance:  # Never tighter than the claim, and looser only on clear evidence.
            scales = np.where(np.log(scales) > _CLEAR_SIGMAS * np.sqrt(2 / (redundancy + _TINY)), scales, 1.0)
        elif _error_persists(noise):
            scales = np.maximum(scales, noise.scales)
        change = _set_scales(noise, scales.clip(_LOWEST_OBSERVATION_SCALE, _HIGHEST_SCALE))
        if source.role.ties_to_map and not source.correlation_time:
            change = max(change, self._learn_correlation(noise, used, residuals, variances))
        return change

    def _learn_correlation(self, noise: Noise, fixes: list[Observation], residuals: Array, variances: Array) -> float:
        """A fix's wander cannot be told from an odometry's drift unless the odometry's noise is known.

        Where it is, the fixes are weighed down and the odometry averages the wander away. Where it is
        not, the estimate follows the fixes, and their wander is added to its covariance.
        """
        space = self._graph.space
        pinned = np.mean(variances * self._noise.weight_if_used(fixes[-1]), axis=0)
        axes = (np.sqrt(np.mean(residuals**2, axis=0)) > _LEAST_RESIDUAL) & (pinned < _PINNED_SHARE)
        axes[space:] &= not axes[:space].any()  # Rotations count only if no position does.
        interval = float(np.median(np.diff([one.stamp for one in fixes]))) / SECOND
        noise.found_correlation_time, noise.hidden_variance = 0.0, np.zeros(6)
        if axes.any() and interval > 0:
            averaged = np.array([[1 if noise.correlation_time else one.messages] for one in fixes])
            residuals = (residuals / np.sqrt(averaged))[:, axes]
            of_estimate, of_residuals = float(np.mean((variances / averaged)[:, axes])), float(np.mean(residuals**2))
            noise.found_correlation_time = correlation_time(residuals, of_estimate, interval)
            if noise.found_correlation_time:
                # What neither the residuals nor the graph's variance explain of the claim is in the estimate.
                unexplained = max(1 - of_residuals - of_estimate, 0.0)
                noise.hidden_variance[self._graph.ros_axes] = unexplained * self._variance_of(fixes[-1], noise)
                if of_residuals > _MOST_WANDER and not self._noise.guessed_odometries():
                    self.loosen_odometries(of_residuals)
        weighed_by = 0.0 if self._noise.guessed_odometries() else noise.found_correlation_time
        change = abs(np.log((weighed_by + interval + _TINY) / (noise.correlation_time + interval + _TINY)))
        if change < _LEAST_TIME_CHANGE:
            return 0.0
        noise.correlation_time = weighed_by
        return change

    def _variance_of(self, fix: Observation, noise: Noise) -> Array:
        """Along the map's axes, with what has been learnt. It is zero for an axis that the fix leaves open."""
        whitener = fix.whitener / np.sqrt(noise.scales)[:, None]
        whitener = whitener @ pose_ops.to_fixed_axes(fix.measured, self._graph.dof).T
        return np.sum(np.linalg.pinv(whitener, _ROUNDED_SHARE) ** 2, axis=1)


def _error_persists(noise: Noise) -> bool:
    return bool(noise.found_correlation_time or noise.correlation_time)


def _odometry_scales(by_axis: Array) -> Array:
    """Bounded, and with the factor of the part that is never rescaled."""
    return np.append(by_axis.clip(_LOWEST_SCALE, _HIGHEST_SCALE), 1.0)


def _set_scales(noise: Noise, scales: Array) -> float:
    """Returns the largest change in log variance. The array is replaced, since the front end may hold the old one."""
    change = float(np.abs(np.log(scales / noise.scales)).max())
    if change < _LEAST_CHANGE:
        return 0.0
    noise.scales = scales
    return change
