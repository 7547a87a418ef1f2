"""How much each factor counts, given what is known of its source's noise."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from se3_manifold.fusion.biases import GYRO_STDDEVS, Bias
from se3_manifold.fusion.config import FusionConfig
from se3_manifold.fusion.records import COVARIANCE_PARTS, Edge, Factor, Noise, Observation, SettledFactor
from se3_manifold.geometry.arrays import Array

# Added to every edge's variances, in m² or rad² and as a share of each. Information beyond the inverse of
# this would drown the digits of weak directions.
_EDGE_FLOOR, _RELATIVE_EDGE_FLOOR = 1e-10, 1e-12
# The weight of the first fix whose error persists. In full it would overlap with its successors, and leave
# the start overconfident.
_FIRST_WEIGHT = 0.75
_LEAST_WEIGHT = 1e-6  # A weight of zero would switch a factor off, as if it had been rejected.
_CAUTION_SIGMAS = 2  # Noise that is guessed or learnt is gated at this upper bound of its estimate.
_PRIOR_EVIDENCE = 2  # Degrees of freedom that a guess at the noise is worth.


class NoiseModels:
    """Each source's noise on one map, and the information and weight that follow for its factors."""

    def __init__(self, config: FusionConfig, learn_all: bool = False) -> None:
        """With `learn_all`, noise is learnt even for sources that are otherwise taken at their word."""
        self._config, sources = config, config.sources
        self._dof, space = (3, 2) if config.two_d_mode else (6, 3)
        self._eye, self._turn_axes = np.eye(self._dof), np.diag(np.arange(self._dof) >= space).astype(float)
        self._floor, self._inflation = _EDGE_FLOOR * self._eye, 1 + _RELATIVE_EDGE_FLOOR * self._eye
        self.by_source = {
            name: Noise(self._unit_scales(source.role.is_motion), source.correlation_time)
            for name, source in sources.items()
        }
        self.learning = [name for name, source in sources.items() if learn_all or source.covariance == 'auto']
        self.learning = [name for name in self.learning if name not in config.imus]  # The front end measures theirs.
        self.learning_odometries = [name for name in self.learning if sources[name].role.is_motion]
        for name, source in sources.items():
            if source.role.is_gyro:  # No gyro is without an offset, whatever is known of its noise.
                unseen = [Bias.OFFSET_X, Bias.OFFSET_Y] if config.two_d_mode else []
                self[name].bias_stddevs = GYRO_STDDEVS * ~np.isin(range(len(Bias)), unseen)
        # By odometry: whether its noise now comes from `stddev`, and not from its messages.
        self.is_modelled = {name: sources[name].has_modelled_noise for name in config.odometries}

    def __getitem__(self, source: str) -> Noise:
        return self.by_source[source]

    def of(self, factor: Factor) -> Noise:
        """Its source may be `initialpose`, or one that a saved map names and the configuration no longer does."""
        if factor.source not in self.by_source:
            self.by_source[factor.source] = Noise(self._unit_scales(isinstance(factor, Edge)))
        return self.by_source[factor.source]

    def take_mode(self, odometry: str, mode: str) -> None:
        """`mode` is where its covariance now comes from, or '' if that is not known."""
        if mode:
            self.is_modelled[odometry] = mode == 'model'

    def guessed_odometries(self) -> list[str]:
        """Those under `auto` that make no claim about their noise, or whose claim has been corrected."""
        return [name for name in self.learning_odometries if self.is_modelled[name] or (self[name].scales != 1).any()]

    def caution(self) -> float:
        """The factor on a predicted covariance that allows for odometry whose noise is not yet well known."""
        evidence = [self[name].evidence for name in self.guessed_odometries()]
        # A variance from n degrees of freedom has a relative standard deviation of sqrt(2 / n).
        return math.exp(_CAUTION_SIGMAS * math.sqrt(2 / (_PRIOR_EVIDENCE + min(evidence)))) if evidence else 1.0

    def whitener(self, observation: Observation) -> Array:
        """The observation's own, corrected by what has been learnt and for the messages that were averaged."""
        if observation.via_alias:
            return observation.whitener
        noise = self.of(observation)
        averaged = 1 if noise.correlation_time else observation.messages
        return observation.whitener * np.sqrt(averaged / noise.scales)[:, None]

    def whiteners(self, observations: Sequence[Observation]) -> Array:
        """As `whitener`, for many at once."""
        noises, unit = [self.of(one) for one in observations], np.ones(self._dof)
        pairs = list(zip(observations, noises, strict=True))
        scales = np.array([unit if one.via_alias else noise.scales for one, noise in pairs])
        averaged = np.array([1 if one.via_alias or noise.correlation_time else one.messages for one, noise in pairs])
        return np.array([one.whitener for one in observations]) * np.sqrt(averaged[:, None] / scales)[:, :, None]

    def has_state(self, observation: Observation) -> bool:
        """Whether the part of its error that persists is a state of the graph, while it is in use."""
        return self.of(observation).persistent_share > 0 and not observation.via_alias

    def weight_if_used(self, observation: Observation) -> float:
        """What it adds to its predecessors, as a share of an independent observation.

        With rho = exp(-interval / correlation time), a first-order Gauss-Markov error leaves (1 - rho) / (1 + rho).
        """
        correlation_time = self.of(observation).correlation_time
        if not correlation_time:
            return 1.0
        if observation.is_first_of_source:
            return _FIRST_WEIGHT
        return self.weight_at_share(observation, math.tanh(observation.interval / (2 * correlation_time)))

    def weight_at_share(self, observation: Observation, share: float) -> float:
        """Its weight without a state, if the part of its error that persists counts for this share."""
        persistent = self.of(observation).persistent_share or 1.0
        return 1 / ((1 - persistent) / observation.messages + persistent / max(share, _LEAST_WEIGHT))

    def weight(self, factor: Factor) -> float:
        """What its information is multiplied by in the solver. It is zero for a rejected observation."""
        if not isinstance(factor, Observation):
            return 1.0
        if factor.used and self.has_state(factor):  # Only the white part of its error is left.
            return factor.messages / (1 - self.of(factor).persistent_share)
        return self.weight_if_used(factor) if factor.used else 0.0

    def information(self, factor: Factor) -> Array:
        if isinstance(factor, Edge):
            parts = factor.covariance_parts
            covariance = (self.of(factor).scales @ parts.reshape(COVARIANCE_PARTS, -1)).reshape(parts.shape[1:])
            return self._inverse(covariance, self._slack(factor))
        if isinstance(factor, Observation):
            whitener = self.whitener(factor)
            return whitener.T @ whitener
        assert isinstance(factor, SettledFactor)
        return factor.information

    def edge_informations(self, edges: list[Edge]) -> Array:
        parts = np.array([edge.covariance_parts for edge in edges]).reshape(len(edges), COVARIANCE_PARTS, -1)
        scales = np.array([self.of(edge).scales for edge in edges])
        covariances = (scales[:, None, :] @ parts).reshape(-1, self._dof, self._dof)
        return self._inverse(covariances, np.array([self._slack(edge) for edge in edges]))

    def restore(self, saved: dict[str, Noise]) -> None:
        """What was learnt holds, unless the configuration now gives the noise or the source has another role."""
        for name, noise in saved.items():
            source = self._config.sources.get(name)
            if source is None:
                self.by_source[name] = noise
            elif name in self.learning and _is_of_same_kind(noise, self[name]):
                noise.correlation_time = source.correlation_time or noise.correlation_time
                self.by_source[name] = noise
            elif source.role.is_gyro and noise.bias_stddevs[Bias.OFFSET_Z]:
                self[name].bias_stddevs, self[name].thinned_drift = noise.bias_stddevs, noise.thinned_drift

    def start_from(self, of_map: Mapping[str, Noise]) -> None:
        """A source under `auto` is taken to be no better than its namesake was on the robot that made the map."""
        for name in self.learning:
            if (theirs := of_map.get(name)) and _is_of_same_kind(theirs, ours := self[name]):
                ours.scales = np.maximum(theirs.scales, 1.0)
                if theirs.persistent_share:
                    ours.persistent_share = theirs.persistent_share
                    ours.correlation_distance = theirs.correlation_distance
                    ours.correlation_time = ours.correlation_time or theirs.correlation_time

    def _slack(self, edge: Edge) -> Array:
        """What is added to its covariance, with the floor."""
        if not (edge.slack or edge.turn_slack):
            return self._floor
        return self._floor + edge.slack * self._eye + (edge.turn_slack - edge.slack) * self._turn_axes

    def _inverse(self, covariances: Array, slacks: Array) -> Array:
        return np.linalg.inv(covariances * self._inflation + slacks)

    def _unit_scales(self, for_odometry: bool) -> Array:
        return np.ones(COVARIANCE_PARTS if for_odometry else self._dof)


def _is_of_same_kind(one: Noise, other: Noise) -> bool:
    """Of observations, of an odometry, or of a gyro."""
    kinds = [(len(each.scales), bool(each.bias_stddevs[Bias.OFFSET_Z])) for each in (one, other)]
    return kinds[0] == kinds[1]
