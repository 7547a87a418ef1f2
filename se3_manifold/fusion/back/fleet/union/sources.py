"""The noise of each log's sources: what the writer says of it, and a factor that the union may find on top.

A robot whose only check is its peers cannot learn its noise alone. The factors stay at 1 until the residuals clearly
contradict the writers. From then on they are the most likely ones, as `learning.py` finds them for one robot.
"""

from itertools import islice

import numpy as np

from se3_manifold.fusion.back.factor_graph import FactorGraph
from se3_manifold.fusion.back.fleet.union.tracks import name_of
from se3_manifold.fusion.back.learning import edge_sums, observation_residuals
from se3_manifold.fusion.back.noise_statistics import most_likely_scales
from se3_manifold.fusion.back.turns import at_once
from se3_manifold.fusion.pages import TRACK, Log, Settings, SharedNoise
from se3_manifold.fusion.records import COVARIANCE_PARTS, Noise
from se3_manifold.geometry.arrays import Array

_CONTRADICTED = 4.0  # Standard errors of a variance. Each source is looked at many times, so chance reaches three.
# A source of closures is blamed only on its own evidence: not below the first, and in full from the second. The ramp
# keeps two nodes that have nearly the same pages from deciding differently.
_CHANCE_SIGMAS, _CLEAR_SIGMAS = 2.0, 3.5
_LOWEST, _HIGHEST = 1e-2, 1e6  # Factors on a variance.
_LEAST_CHANGE = 0.05  # In log variance. Less is not worth solving again.
_TINY = 1e-9  # It stands for zero among the sums.
_MOST_CLOSURES = 1000  # Of one source. The latest so many bound the time.


def source_name(log: Log, source: str) -> str:
    """That of its observations in the graph. The source of its edges is the log's own name."""
    return f'{name_of(log)} {source}'


class Sources:
    """Keeps the graph's `noise` up to date."""

    def __init__(self, graph: FactorGraph) -> None:
        self._graph = graph
        self._told: dict[str, SharedNoise] = {}
        self._factors: dict[str, Array] = {}  # On the variances of the translation and of the rotation.
        self._is_contradicted = False

    def add_track(self, log: Log) -> None:
        self._graph.noise.by_source.setdefault(name_of(log), Noise(np.ones(COVARIANCE_PARTS)))

    def take(self, log: Log, settings: Settings) -> None:
        changed = []
        for source, told in settings.noise.items():
            name = name_of(log) if source == TRACK else source_name(log, source)
            known, self._told[name] = self._told.get(name), told
            if known is None or known[1:] != told[1:] or not np.array_equal(known.scales, told.scales):
                if known and name in self._factors:  # The writer may just have learnt what the union had found.
                    growth = [part.mean() for part in np.split(told.scales / known.scales, [self._graph.space])]
                    self._factors[name] = (self._factors[name] / growth).clip(*_limits(told))
                self._apply(name, is_track=source == TRACK)
                changed.append(name)
        at_once(self._graph.reweigh(changed))

    def factor_on(self, track: str) -> float:
        """How many times noisier than its writer thinks a track has been found, or 1."""
        return float(self._factors[track].max(initial=1.0)) if track in self._factors else 1.0

    def learn(self) -> bool:
        """One round, from the solved graph. True if any noise has changed."""
        sums = {name: own for name, told in self._told.items() if told.may_grow and (own := self._sums(name)).any()}
        # Odometry that claims too little keeps almost no residuals of its own. The closures show it instead.
        together = [*sums.values(), sum(sums.values(), np.zeros((2, 2)))]
        self._is_contradicted |= any(_excess_sigmas(*(own + _TINY)).max() > _CONTRADICTED for own in together)
        changed = []
        for name, own in sums.items():
            factors = self._most_likely(name, *own)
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

    def _sums(self, name: str) -> Array:
        """The squares and the redundancy, of the translation and of the rotation."""
        graph = self._graph
        closures = (one for one in reversed(graph.observations_of[name].values()) if one.used and one.is_closure)
        if graph.edges_of[name]:
            sums = np.array(at_once(edge_sums(graph, list(graph.edges_of[name].values()))))[:, graph.ros_axes]
        elif latest := list(islice(closures, _MOST_CLOSURES)):
            residuals, weights, _, redundancy = observation_residuals(graph, latest)
            sums = np.array([np.sum(weights * residuals**2, axis=0), redundancy])
        else:  # Fixes and sightings are left to their owner, which has all of them.
            return np.zeros((2, 2))
        return np.add.reduceat(sums, [0, graph.space], axis=1)

    def _most_likely(self, name: str, squares: Array, redundancy: Array) -> Array:
        told, factors = self._told[name], self._factors.get(name, np.ones(2))
        if not (self._is_contradicted or told.may_shrink):
            return factors
        found = most_likely_scales(factors, squares, redundancy)
        if not self._graph.edges_of[name]:
            sigmas = _excess_sigmas(found * redundancy + _TINY, redundancy + _TINY)
            found **= ((sigmas - _CHANCE_SIGMAS) / (_CLEAR_SIGMAS - _CHANCE_SIGMAS)).clip(0, 1)
        return found.clip(*_limits(told))


def _limits(told: SharedNoise) -> tuple[float, float]:
    return _LOWEST if told.may_shrink else 1.0, _HIGHEST


def _excess_sigmas(squares: Array, redundancy: Array) -> Array:
    """The likelihood ratio for a larger variance than the present one, as a number of standard errors."""
    ratios = np.maximum(squares / redundancy, 1.0)
    return np.sqrt(redundancy * (ratios - 1 - np.log(ratios)))
