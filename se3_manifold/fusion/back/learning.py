"""`covariance: auto`: learns each source's noise from its disagreement with the others.

The method is restricted maximum likelihood on each axis's log variance: the squares left in a
source's residuals are set against the redundancy that the graph leaves it. That holds for white
noise, so `persistence_fit.py` and `self_calibration.py` have their turn first.
"""

from itertools import islice

import numpy as np

from se3_manifold.fusion.back.factor_graph import FactorGraph
from se3_manifold.fusion.back.noise_statistics import is_contradicted, most_likely_scales
from se3_manifold.fusion.back.outliers import Judge
from se3_manifold.fusion.back.persistence_fit import fit_persistence, sources_by_sensor
from se3_manifold.fusion.back.relinearising import converge_in_pieces
from se3_manifold.fusion.back.scale_search import search_scales
from se3_manifold.fusion.back.self_calibration import review_biases
from se3_manifold.fusion.back.turns import EDGES_PER_TURN, Work, at_once
from se3_manifold.fusion.exchange import NoiseEstimate
from se3_manifold.fusion.readings import PLANAR_AXES
from se3_manifold.fusion.records import COVARIANCE_PARTS, Edge, Noise, Observation
from se3_manifold.geometry.arrays import Array, apply, transpose

# Variance factors. A claim that is further off is a mistake of units or frames, which learning must not hide.
_LOWEST_SCALE, _HIGHEST_SCALE = 1e-4, 1e6
_LOWEST_OBSERVATION_SCALE = 0.01  # Observations that agree better than this probably share their error.
_ROUNDS = 6  # Of learning and solving again, in one review. The next review goes on from there.
# Changes in log variance. Below the first, a change is not worth solving again, and below the second, another round.
_LEAST_CHANGE, _SETTLED_CHANGE = 0.03, 0.1
_TINY = 1e-9  # It stands for zero where a redundancy divides.

_EDGES_FOR_AXES = 20  # The latest so many show which axes an odometry measures.
_REMEMBERED_EVIDENCE = 10.0  # Degrees of freedom. What was learnt before thinning counts for at most this.
# An axis is still if its squares per degree of freedom are below this, or below this share of the busiest axes'.
_STILL_RATIO, _STILL_SHARE = 1e-8, 1e-6
_FLAT = 1e-9  # Metres, or parts of a quaternion. An edge that rises and tilts by less is planar but for rounding.
_NO_SUM = 1e-12  # Added to both sums of an axis, so that one without data has a ratio of 1.
_BUSIEST_AXES = 3  # Every robot moves on so many: x, y and yaw.

_FEWEST_OBSERVATIONS, _MOST_OBSERVATIONS = 3, 1000  # A scatter needs three. The latest thousand bound the time.
_CLEAR_SIGMAS = 2  # A message's own covariance is loosened only if the evidence exceeds so many standard errors.

_EDGES_FOR_CONSISTENCY = 400  # The latest so many: about 40 s of two odometries.
_LEAST_REDUNDANCY = 3  # Degrees of freedom. With fewer, a consistency would be mostly chance.


class Learner:
    """Corrects the noise of the sources under `auto`, and weighs their factors again."""

    def __init__(self, graph: FactorGraph, judge: Judge) -> None:
        self._graph, self._noise, self._judge = graph, graph.noise, judge
        self._odometries = graph.noise.learning_odometries
        self._others = [name for name in graph.noise.learning if name not in self._odometries]

    def find_scale(self) -> bool:
        """Rescales whole sources, where the first observations call for it. True if verdicts changed."""
        noise = self._noise
        if not noise.learning:
            return False
        found = search_scales(self._graph, self._judge, bool(self._odometries), self._others)
        if found is None:
            return False
        for name in self._odometries:
            noise[name].scales = _odometry_scales(noise[name].scales[:6] * found.odometry)
        for name, scale in found.others.items():
            noise[name].scales = (noise[name].scales * scale).clip(_LOWEST_SCALE, _HIGHEST_SCALE)
        at_once(self._graph.reweigh(noise.learning))
        return True

    def loosen_odometries(self, factor: float) -> None:
        """They have been seen to drift by more than was thought. Learning goes on from there."""
        for name in self._odometries:
            self._noise[name].scales = _odometry_scales(self._noise[name].scales[:6] * factor)
        at_once(self._graph.reweigh(self._odometries))

    def learn(self) -> Work[None]:
        graph = self._graph
        yield from self._learn_persistence()
        yield from converge_in_pieces(graph)
        yield from review_biases(graph, self._relearn)
        # Thinning has taken away the evidence for what was learnt before, so that is remembered.
        remembered = {name: self._noise[name].scales for name in self._odometries} if graph.thinned else {}
        for _ in range(_ROUNDS if self._noise.learning else 0):
            guessed, changes = self._noise.guessed_odometries(), {}
            for name in self._others:
                changes[name] = self._learn_observations(name)
                yield
            # Odometries that the fixes have just loosened are learnt in the next round, from fresh residuals.
            for name in self._odometries if guessed == self._noise.guessed_odometries() else ():
                changes[name] = yield from self._learn_odometry(name, remembered.get(name))
            if changed := {name for name, change in changes.items() if change > 0}:
                yield from graph.reweigh(changed)
                yield from converge_in_pieces(graph)
            if max(changes.values()) < _SETTLED_CHANGE:
                break

    def odometry_consistency(self) -> dict[str, float]:
        """Chi-square per degree of freedom of each odometry's latest edges, where something checks them."""
        latest = list(islice(reversed(self._graph.edges.values()), _EDGES_FOR_CONSISTENCY))
        consistency = {}
        for name in self._graph.config.odometries:
            if edges := [edge for edge in latest if edge.source == name]:
                squares, redundancy = at_once(edge_sums(self._graph, edges))
                if redundancy.sum() > _LEAST_REDUNDANCY:
                    consistency[name] = float(squares.sum() / redundancy.sum())
        return consistency

    def _relearn(self, odometry: str) -> None:
        graph = self._graph
        remembered = self._noise[odometry].scales if graph.thinned else None
        for _ in range(_ROUNDS):
            if not (change := at_once(self._learn_odometry(odometry, remembered))):
                break
            at_once(graph.reweigh([odometry]))
            graph.update()
            if change < _SETTLED_CHANGE:
                break

    def _learn_persistence(self) -> Work[None]:
        graph, changed = self._graph, set()
        for names in sources_by_sensor(graph, self._others):
            if (findings := (yield from fit_persistence(graph, names))) is None:
                continue
            fit, odometry, scales = findings
            if fit:
                for noise in (self._noise[name] for name in names):
                    noise.scales, noise.persistent_share, noise.correlation_time, noise.correlation_distance = fit
                changed.update(names)
            is_alone = graph.config.motion_sources == self._odometries == [odometry]  # Several check each other.
            is_white = not self._noise[names[0]].persistent_share
            if scales is not None and is_alone and (is_white or self._only_persistent_fixes()):
                self._noise[odometry].scales = _odometry_scales(scales)
                changed.add(odometry)
        yield from graph.reweigh(changed)

    def _only_persistent_fixes(self) -> bool:
        """Whether nothing else checks the odometry. Its residuals then hold what their model misses."""
        graph = self._graph
        heard = {one.source for one in graph.newest_in_use() if one.role.is_gated}
        are_such = (name in graph.config.fix_sources and self._noise[name].persistent_share for name in heard)
        return len(graph.config.motion_sources) == 1 and bool(heard) and all(are_such)

    def _learn_odometry(self, name: str, remembered: Array | None) -> Work[float]:
        """Returns the largest change in log variance."""
        noise, edges = self._noise[name], list(self._graph.edges_of[name].values())
        if not edges:
            return 0.0
        squares, redundancy = yield from edge_sums(self._graph, edges)
        measured = np.array([edge.covariance_parts[:6] for edge in edges[-_EDGES_FOR_AXES:]]).any(axis=(0, 2, 3))
        evidence = float(np.median(redundancy[measured])) if measured.any() else 0.0
        if remembered is not None:
            weight = min(noise.evidence, _REMEMBERED_EVIDENCE)
            squares, redundancy = squares + weight * remembered[:6] / noise.scales[:6], redundancy + weight
            evidence = max(evidence, weight)
        noise.evidence = evidence
        if self._only_persistent_fixes():
            return 0.0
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
        if any(self._noise[source].correlation_time for source in self._graph.config.sources):
            scales = np.maximum(scales, np.minimum(noise.scales[:6], 1.0))
        return _set_scales(noise, _odometry_scales(scales))

    def _axes_out_of_plane(self, edges: list[Edge]) -> Array:
        """Which of the sensor's axes move the base out of its plane, if these edges never do."""
        if self._graph.planar or np.abs([edge.measured[2:5] for edge in edges]).max() > _FLAT:
            return np.zeros(6, bool)
        variances = np.sum([edge.covariance_parts[:6] for edge in edges], axis=0).diagonal(axis1=1, axis2=2)
        return variances[:, 2:5].sum(axis=1) > variances[:, PLANAR_AXES].sum(axis=1)

    def _learn_observations(self, name: str) -> float:
        """Returns the largest change in log variance. The noise of a source whose error persists is not learnt here."""
        graph, noise, source = self._graph, self._noise[name], self._graph.config.sources[name]
        in_use = (one for one in reversed(graph.observations_of[name].values()) if one.used and not one.via_alias)
        used = sorted(islice(in_use, _MOST_OBSERVATIONS), key=lambda one: one.stamp)
        if len(used) < _FEWEST_OBSERVATIONS or noise.persistent_share:
            return 0.0
        residuals, weights, measured, redundancy = observation_residuals(graph, used)
        squares = np.sum(weights * residuals**2, 0)
        # A fix is blamed only for its scatter. A smooth misfit is the odometry's, or an error that persists.
        if source.role.ties_to_map:
            squares = np.minimum(squares, np.sum(weights[1:] * np.diff(residuals, axis=0) ** 2, 0) / 2)
        noise.evidence = float(np.median(redundancy[measured.any(axis=0)]))
        scales = most_likely_scales(noise.scales, squares, redundancy)
        if used[-1].has_own_covariance:  # Never tighter than the claim, and looser only on clear evidence.
            scales = np.where(np.log(scales) > _CLEAR_SIGMAS * np.sqrt(2 / (redundancy + _TINY)), scales, 1.0)
        elif noise.correlation_time:
            scales = np.maximum(scales, noise.scales)
        return _set_scales(noise, scales.clip(_LOWEST_OBSERVATION_SCALE, _HIGHEST_SCALE))


def edge_sums(graph: FactorGraph, edges: list[Edge]) -> Work[tuple[Array, Array]]:
    """The squares and the redundancy of one odometry's edges, by the sensor's axes."""
    squares, redundancy = np.zeros(COVARIANCE_PARTS), np.zeros(COVARIANCE_PARTS)
    scales = graph.noise.of(edges[0]).scales
    for piece in graph.residuals(edges, EDGES_PER_TURN):
        count, information = len(piece.factors), piece.information
        parts = np.array([edge.covariance_parts for edge in piece.factors]).reshape(count, COVARIANCE_PARTS, -1)
        pull = apply(information, piece.errors)
        left = information - information @ piece.covariances @ information
        squares += apply(parts, (pull[:, :, None] * pull[:, None, :]).reshape(count, -1)).sum(0)
        redundancy += apply(parts, left.reshape(count, -1)).sum(0)
        yield
    return (scales * squares)[:6].clip(0), (scales * redundancy)[:6].clip(0)


def observation_residuals(graph: FactorGraph, used: list[Observation]) -> tuple[Array, Array, Array, Array]:
    """With a row for each: the whitened residuals, the weights and the axes that it measures. Then their redundancy."""
    whiteners = graph.noise.whiteners(used)
    weights = np.array([graph.noise.weight_if_used(one) for one in used])[:, None]
    measured = np.asarray(whiteners.any(axis=2))
    variances = np.diagonal(whiteners @ graph.error_covariances(used) @ transpose(whiteners), axis1=1, axis2=2)
    redundancy = np.sum(weights * measured * (1 - weights * variances).clip(0), 0)
    return apply(whiteners, graph.errors(used)), weights, measured, redundancy


def noise_estimates(graph: FactorGraph) -> dict[str, NoiseEstimate]:
    """What is known of each source, for the user."""
    return {
        name: NoiseEstimate(
            noise.scales,
            noise.correlation_time,
            name in graph.noise.learning,
            noise.persistent_share,
            graph.calibrations[name].estimate() if name in graph.calibrations else None,
        )
        for name, noise in graph.noise.by_source.items()
    }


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
