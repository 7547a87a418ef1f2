"""What the innovations of true closures look like, learnt from those that are kept."""

from typing import NamedTuple

import numpy as np
from scipy.special import fdtri, gammaln

from se3_manifold.geometry.arrays import Array

TAILS = np.array([4.0, 6.0, 10.0, 30.0])  # Degrees of freedom of a Student-t, from real data's to nearly Gaussian.
ENOUGH_CLOSURES = 5  # Fewer say nothing about the noise.
_UPPER = 0.9  # The quantile that shows how heavy the tail is. A few false closures among the kept do not move it.
_SCALE_WEIGHT, _SPREAD_WEIGHT = 3, 20  # What was assumed before a fit counts as so many closures.
# The gate is the median times this power of the spread. That is about 30 for Gaussian noise, and above the worst of
# several hundred true closures from real lidars.
_GATE_POWER = 2.5


class Noise(NamedTuple):
    """A Student-t distribution, and a gate for near misses, which its tail would let in."""

    dof: int
    scale: float  # The real variance over the claimed one.
    tail: float = TAILS[-1]
    spread: float = 0.0  # The upper quantile of the chi-squares over their median, if it is more than the tail's.

    @property
    def gate(self) -> float:
        """On an innovation's chi-square."""
        spread = max(self.spread, _spread(self.dof, self.tail))
        return float(self.scale * _median(self.dof, self.tail) * spread**_GATE_POWER)

    def refitted(self, chi2: Array, least_scale: float) -> 'Noise':
        if len(chi2) < ENOUGH_CLOSURES:
            return self
        median, upper = np.quantile(chi2, [0.5, _UPPER]).clip(least_scale * self.dof)
        spread = _blend(upper / median, len(chi2), _spread(self.dof, self.tail), _SPREAD_WEIGHT)
        tail = TAILS[np.argmin(np.abs(_spread(self.dof, TAILS) - spread))]
        scale = _blend(median / _median(self.dof, tail), len(chi2), self.scale, _SCALE_WEIGHT)
        return Noise(self.dof, scale, tail, spread)

    def evidence(self, chi2: Array, sharpness: Array) -> Array:
        """The log of how much likelier each innovation is from a true closure than from one that errs at random.

        A prediction earns by being sharp, so a closure gains little by fitting a map that would fit anything.
        """
        half = (self.tail + self.dof) / 2
        peak = gammaln(half) - gammaln(self.tail / 2) - self.dof / 2 * np.log(self.tail / 2)  # Over a Gaussian's.
        narrowing, misfit = 1 + sharpness / self.scale, chi2 / (self.scale * self.tail)
        blind_misfit = misfit / narrowing.max(axis=-1)  # It counts only where the noise is as large as the map.
        return np.log(narrowing).sum(axis=-1) / 2 + peak - half * (np.log1p(misfit) - np.log1p(blind_misfit))


def _median(dof: int, tail: float) -> float:
    return dof * fdtri(dof, tail, 0.5)


def _spread(dof: int, tail: float | Array) -> float:
    return fdtri(dof, tail, _UPPER) / fdtri(dof, tail, 0.5)


def _blend(value: float, weight: float, prior: float, prior_weight: float) -> float:
    """A weighted geometric mean."""
    return float(prior * (value / prior) ** (weight / (weight + prior_weight)))
