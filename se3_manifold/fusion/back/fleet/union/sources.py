"""The noise of each log's sources: what the writer says of it, and a factor that the union may find on top.

A robot whose only check is its peers cannot learn its noise alone. Every node finds the same factors from the same
pages, and they stay at 1 unless the residuals clearly contradict the writer.
"""

from itertools import islice

import numpy as np

from se3_manifold.fusion.back.factor_graph import FactorGraph
from se3_manifold.fusion.back.fleet.union.tracks import name_of
from se3_manifold.fusion.back.learning import edge_sums, observation_residuals
from se3_manifold.fusion.back.turns import at_once
from se3_manifold.fusion.pages import TRACK, Log, Settings, SharedNoise
from se3_manifold.fusion.records import COVARIANCE_PARTS, Noise
from se3_manifold.geometry.arrays import Array

# Standard errors by which a factor differs from 1. It is ignored below the first, and counts in full from the second.
# The ramp between them keeps two nodes that have nearly the same pages from deciding differently.
_CHANCE_SIGMAS, _CLEAR_SIGMAS = 2.5, 4.0
_LEAST_REDUNDANCY = 3.0  # Degrees of freedom. Fewer say nothing about a variance.
_LOWEST, _HIGHEST = 1e-2, 1e6  # Factors on a variance.
_LARGEST_STEP, _LEAST_CHANGE = 3.0, 0.05  # In log variance: the most in one round, and what is worth solving again.
_MOST_CLOSURES = 1000  # Of one source. The latest so many bound the time.


def source_name(log: Log, source: str) -> str:
    return name_of(log) if source == TRACK else f'{name_of(log)} {source}'


class Sources:
    """Keeps the graph's `noise` up to date."""

    def __init__(self, graph: FactorGraph) -> None:
        self._graph = graph
        self._told: dict[str, SharedNoise] = {}
        self._factors: dict[str, Array] = {}  # On the variances of the translation and of the rotation.

    def add_track(self, log: Log) -> None:
        self._graph.noise.by_source.setdefault(name_of(log), Noise(np.ones(COVARIANCE_PARTS)))

    def take(self, log: Log, settings: Settings) -> None:
        changed = []
        for source, told in settings.noise.items():
            name = source_name(log, source)
            known, self._told[name] = self._told.get(name), told
            if known is None or known[1:] != told[1:] or not np.array_equal(known.scales, told.scales):
                self._apply(name, is_track=source == TRACK)
                changed.append(name)
        at_once(self._graph.reweigh(changed))

    def factor_on(self, track: str) -> float:
        """How many times noisier than its writer thinks a track has been found, or 1."""
        return float(self._factors[track].max(initial=1.0)) if track in self._factors else 1.0

    def learn(self) -> bool:
        """One round, from the solved graph. True if any noise has changed."""
        changed = []
        found = {name: self._new_factors(name, told) for name, told in self._told.items() if told.may_grow}
        for name, factors in found.items():
            if np.abs(np.log(factors / self._factors.get(name, 1.0))).max() > _LEAST_CHANGE:
                self._factors[name] = factors
                self._apply(name, is_track=bool(self._graph.edges_of[name]))
                changed.append(name)
        at_once(self._graph.reweigh(changed))
        return bool(changed)

    def _apply(self, name: str, is_track: bool) -> None:
        graph, told = self._graph, self._told[name]
        scales = told.scales * graph.by_axis(*self._factors.get(name, (1.0, 1.0)))
        if is_track:
            graph.noise.by_source[name] = Noise(np.ones(COVARIANCE_PARTS))
            graph.noise[name].scales[graph.ros_axes] = scales
        else:
            graph.noise.by_source[name] = Noise(
                scales,
                told.correlation_time,
                persistent_share=told.persistent_share if told.correlation_time else 0.0,
                correlation_distance=told.correlation_distance,
            )

    def _new_factors(self, name: str, told: SharedNoise) -> Array:
        """By Förstner's estimate of variance components."""
        graph, factors = self._graph, self._factors.get(name, np.ones(2))
        closures = (one for one in reversed(graph.observations_of[name].values()) if one.used and one.is_closure)
        if graph.edges_of[name]:
            sums = np.array(at_once(edge_sums(graph, list(graph.edges_of[name].values()))))[:, graph.ros_axes]
        elif latest := list(islice(closures, _MOST_CLOSURES)):
            residuals, weights, _, redundancy = observation_residuals(graph, latest)
            sums = np.array([np.sum(weights * residuals**2, axis=0), redundancy])
        else:  # Fixes and sightings are left to their owner, which has all of them.
            return factors
        squares, redundancy = np.add.reduceat(sums, [0, graph.space], axis=1)
        ratios = squares / np.maximum(redundancy, np.finfo(float).tiny)
        logs = np.log(factors * ratios.clip(np.exp(-_LARGEST_STEP), np.exp(_LARGEST_STEP)))
        # The likelihood ratio against a factor of 1, as a number of standard errors.
        sigmas = np.sqrt(redundancy * (np.expm1(logs) - logs))
        weights = ((sigmas - _CHANCE_SIGMAS) / (_CLEAR_SIGMAS - _CHANCE_SIGMAS)).clip(0, 1)
        found = np.exp(weights * logs).clip(_LOWEST if told.may_shrink else 1.0, _HIGHEST)
        return np.where(redundancy >= _LEAST_REDUNDANCY, found, factors)
