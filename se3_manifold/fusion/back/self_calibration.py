"""Decides which biases the graph estimates.

A bias that nothing can measure would only widen the covariance, and one that is hardly measured costs accuracy if the
odometry is sound. So a bias is estimated once a fix that can show it is in use. Closures and gyros show
less, and there it must first be significant. So it must with sightings, if the odometry makes a claim.
Two odometries alone show only their difference, and not whose it is.
"""

import bisect
from collections.abc import Callable
from itertools import islice

import numpy as np

from se3_manifold.fusion.back.factor_graph import FactorGraph
from se3_manifold.fusion.back.relinearising import converge_in_pieces
from se3_manifold.fusion.back.turns import EDGES_PER_TURN, Work, at_once, in_pieces
from se3_manifold.fusion.biases import ODOMETRY_STDDEVS, Bias
from se3_manifold.fusion.exchange import Calibration
from se3_manifold.fusion.keys import Mount
from se3_manifold.fusion.readings import SECOND, extent_of
from se3_manifold.fusion.records import Edge, Observation
from se3_manifold.geometry.arrays import Array

# Loops cannot tell a turn scale from a yaw per metre, and a mount's yaw only turns the whole map.
_SHOWN_BY_CLOSURES = [Bias.SCALE, Bias.YAW_PER_METRE]
_SHOWN_BY_GYROS = [Bias.TURN_SCALE, Bias.YAW_PER_METRE]
_TELLING_VARIANCE = 0.1  # rad². A fix whose heading has a larger one says nothing about a few degrees.
_DENOISE_EVERY = 4 * SECOND  # The noise of so few edges weighs little against the prior.
_LATEST_EDGES = 200  # So many show an odometry's jitter and speed. It bounds the time.
_LATEST_OBSERVATIONS = 200  # An anchor is sought among so many, for the same reason.
_SIGNIFICANT = 3.5  # Standard deviations. The test is repeated at each review, so it must be strict.
_SUSPECTED = 2.0  # Standard deviations. From here on a bias gets a closer look, and a scale widens the covariance.
_OUT_OF_PRIOR = 3.5  # A bias of so many times its prior's standard deviation gets a prior as wide as itself.
_SAME_PRIOR = 0.2  # A prior that would change by less than this share stays.
# Unequal wheels turn a narrow robot more than a wide one, and narrow robots are slow. So the prior on the yaw per
# metre is divided by the usual speed, within these m/s.
_SLOWEST, _FASTEST = 0.3, 5.0
_USUAL_QUANTILE = 0.75  # Of the edges' speeds. It leaves out the stops.


class SelfCalibration:
    """Switches the odometries' biases on, and keeps what they do to the edges up to date."""

    def __init__(self, graph: FactorGraph) -> None:
        self._graph = graph
        self._heard: set[tuple[str, int]] = set()  # Sources, each with a number of axes that it has measured.

    def take(self, observation: Observation) -> None:
        """Call it with each observation, once it has its verdict."""
        graph, kind = self._graph, (observation.source, observation.rank)
        if not observation.used or observation.is_closure or not observation.role.is_gated or kind in self._heard:
            return
        if not observation.is_sighting or any(graph.noise.is_modelled.values()):
            self._heard.add(kind)
            _switch_on(graph, _shown_by(observation))

    def denoise(self, before: int, now: int) -> None:
        """Call it as the horizon moves. From time to time it denoises the latest edges, as `BiasChain.attach` says."""
        graph = self._graph
        if graph.calibrations and now // _DENOISE_EVERY != before // _DENOISE_EVERY:
            knots = graph.knots[bisect.bisect(graph.stamps, now - 2 * _DENOISE_EVERY) :]
            factors = (one for knot in knots for one in graph.factors_at(knot) if one.second == knot)
            graph.attach_to_biases([one for one in factors if isinstance(one, Edge)], denoised=True)


def review_biases(graph: FactorGraph, relearn: Callable[[str], None]) -> Work[None]:
    """Renews the priors, takes in biases that have become significant, and drops those that no longer are.

    `relearn` learns an odometry's noise again from the graph as it is.
    """
    changed = [_drop_faded(graph)]
    changed += [_renew_prior(graph, source) for source in graph.config.odometries if source in graph.calibrations]
    for source in graph.noise.learning_odometries:
        if (bias := _most_significant(graph, source, relearn)) is not None:
            _switch_on(graph, [bias])  # For all of them, since they check each other.
            changed.append(True)
    if any(changed):
        yield from converge_in_pieces(graph)
    yield from denoise_all(graph)


def suspected_variance(graph: FactorGraph, source: str, is_anchored: bool) -> Array:
    """By ROS axis: what a scale that is suspected, but not estimated, would do to the newest knot.

    It acts from where the map is held: its first knot, or else the latest sighting of an anchor.
    """
    noise = graph.noise[source]
    if not noise.suspected_scale or noise.bias_stddevs[Bias.SCALE]:
        return np.zeros(6)
    latest = islice(reversed(graph.observations.values()), _LATEST_OBSERVATIONS if is_anchored else 0)
    seen = (one.known_end for one in latest if one.used and one.known_end)
    held_at = next((key for key in seen if key in graph.anchored), graph.knots[0])
    away = graph.pose(graph.knots[-1])[:3] - graph.pose(held_at)[:3]
    return np.append(noise.suspected_scale * away, np.zeros(3)) ** 2


def denoise_all(graph: FactorGraph) -> Work[None]:
    """As `SelfCalibration.denoise`, for a graph that has been solved as a whole."""
    for source in list(graph.calibrations):
        yield from _denoise(graph, source)
    if graph.calibrations:
        yield from converge_in_pieces(graph)


def _denoise(graph: FactorGraph, source: str) -> Work[None]:
    edges = graph.edges_of[source].values()
    latest = sorted(islice(reversed(edges), _LATEST_EDGES), key=lambda edge: edge.first.stamp)
    is_compared = graph.by_axis(len(graph.config.odometries), len(graph.config.motion_sources)) > 1
    graph.calibrations[source].measure_jitter(latest, is_compared)
    for piece in in_pieces(edges, EDGES_PER_TURN):
        graph.attach_to_biases(piece, denoised=True)
        yield


def _switch_on(graph: FactorGraph, biases: list[Bias]) -> None:
    for source in graph.noise.learning_odometries:
        if missing := [bias for bias in biases if not graph.noise[source].bias_stddevs[bias]]:
            graph.set_bias_stddevs(source, _with(graph.noise[source].bias_stddevs, missing))


def _shown_by(observation: Observation) -> list[Bias]:
    """A mount's yaw is the angle between the heading and the way. An estimated sensor mount would take it up."""
    information = np.square(observation.whitener).sum(axis=0)
    has_place, has_heading = information[:2].any(), information[-1] > 1 / _TELLING_VARIANCE or observation.is_sighting
    is_rigid = not any(isinstance(key, Mount) for key in observation.keys)
    shown = [Bias.TURN_SCALE, Bias.YAW_PER_METRE] if has_place or has_heading else []
    return shown + [Bias.SCALE] * bool(has_place) + [Bias.MOUNT_YAW] * bool(has_place and has_heading and is_rigid)


def _renew_prior(graph: FactorGraph, source: str) -> bool:
    """A skid-steered robot turns by a third less than its wheels say, which the prior must not resist."""
    stddevs, sizes = graph.noise[source].bias_stddevs, np.abs(graph.calibrations[source].estimate().mean)
    if _has_only_closures(graph):
        sizes[Bias.SCALE] = 0.0  # Only the prior keeps closures from shrinking the map.
    usual = stddevs.copy()
    edges = list(islice(reversed(graph.edges_of[source].values()), _LATEST_EDGES))
    if edges and stddevs[Bias.YAW_PER_METRE]:
        speed = np.quantile([extent_of(edge.measured)[0] * SECOND / edge.duration for edge in edges], _USUAL_QUANTILE)
        usual[Bias.YAW_PER_METRE] = ODOMETRY_STDDEVS[Bias.YAW_PER_METRE] / np.clip(speed, _SLOWEST, _FASTEST)
    renewed = np.where(sizes > _OUT_OF_PRIOR * usual, sizes, usual)
    if np.allclose(renewed, stddevs, rtol=_SAME_PRIOR, atol=0):
        return False
    graph.noise[source].bias_stddevs = renewed
    graph.calibrations[source].renew_prior()
    return True


def _drop_faded(graph: FactorGraph) -> bool:
    """Drops biases that closures made significant by chance, unless thinning has made them final. True if any went."""
    chains = [graph.calibrations[source] for source in graph.noise.learning_odometries if source in graph.calibrations]
    if not chains or graph.thinned or not _has_only_closures(graph):
        return False
    sigmas = np.max([_significance(chain.estimate(), 0.0) for chain in chains], axis=0)
    faded = [bias for bias in _SHOWN_BY_CLOSURES if 0 < sigmas[bias] < _SUSPECTED]
    if not faded:
        return False
    for chain in chains:
        stddevs = graph.noise[chain.source].bias_stddevs.copy()
        stddevs[faded] = 0.0
        graph.set_bias_stddevs(chain.source, stddevs)
    return True


def _has_only_closures(graph: FactorGraph) -> bool:
    others = graph.observations.values() if len(graph.observations) > len(graph.closures) else ()
    return not any(one.used and not one.is_closure for one in others)


def _most_significant(graph: FactorGraph, source: str, relearn: Callable[[str], None]) -> Bias | None:
    """Tries the biases that are left out, with one linear step. None if none of them is significant.

    It never pauses, since the pose would meanwhile follow biases that are only being tried.
    """
    noise, closures = graph.noise[source], [one for one in graph.closures.values() if one.used]
    stddevs, scales, evidence = noise.bias_stddevs, noise.scales, noise.evidence
    shown = {*(_SHOWN_BY_CLOSURES if closures else ()), *(_SHOWN_BY_GYROS if graph.config.imus else ())}
    if sightings := [one for one in graph.newest_in_use() if one.is_sighting]:
        shown.update(_shown_by(max(sightings, key=lambda one: one.serial)))
    candidates, noise.suspected_scale = [bias for bias in sorted(shown) if not stddevs[bias]], 0.0
    if not candidates or not graph.edges_of[source]:
        return None
    misfit = float(graph.costs([*closures, *graph.edges.values()]).sum()) if closures else 0.0
    graph.set_bias_stddevs(source, _with(stddevs, candidates))
    at_once(_denoise(graph, source))
    graph.update()
    sigmas = _significance(graph.calibrations[source].estimate(), misfit)
    is_guessed = source in graph.noise.guessed_odometries()
    if is_guessed and _SUSPECTED < sigmas[candidates].max() <= _SIGNIFICANT:
        relearn(source)  # The noise was learnt without the bias, and so has grown to hide it.
        sigmas = _significance(graph.calibrations[source].estimate(), misfit)
    best = max(candidates, key=sigmas.__getitem__)
    is_significant = bool(sigmas[best] > _SIGNIFICANT)
    if is_guessed and Bias.SCALE in candidates and sigmas[Bias.SCALE] > _SUSPECTED:
        noise.suspected_scale = float(graph.calibrations[source].estimate().mean[Bias.SCALE])
    graph.set_bias_stddevs(source, stddevs)
    if not is_significant and noise.scales is not scales:
        noise.scales, noise.evidence = scales, evidence
        at_once(graph.reweigh([source]))
    graph.update()
    return best if is_significant else None


def _with(stddevs: Array, biases: list[Bias]) -> Array:
    return np.where(np.isin(range(len(Bias)), biases), ODOMETRY_STDDEVS, stddevs)


def _significance(calibration: Calibration, misfit: float) -> Array:
    """In standard deviations. `misfit` is the chi-square of the closures and the edges.

    Closures that say only "the same place" fit better the smaller the map is. That pulls on the scale with a force
    of up to that chi-square, which is no evidence.
    """
    variances, sizes = calibration.covariance.diagonal(), np.abs(calibration.mean)
    sizes[Bias.SCALE] -= misfit * variances[Bias.SCALE] * (calibration.mean[Bias.SCALE] < 0)
    return np.divide(sizes, np.sqrt(variances), out=np.zeros(len(Bias)), where=variances > 0)
