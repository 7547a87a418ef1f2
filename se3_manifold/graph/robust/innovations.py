"""Tests each closure against what the map predicts for it without that closure."""

from typing import NamedTuple

import numpy as np

from se3_manifold.geometry.arrays import Array, apply, sandwich, transpose
from se3_manifold.graph.robust.problem import Problem

_UNCHECKED = 1e-8  # A closure's residual that shows less than this share of its error is rounding.
_UNCONVERGED = 1e-5  # Added to that share, which would magnify what a solve has left undone.
_BLOCK = 4  # Closures for each query of the solver. It returns their joint covariance, so more would cost more each.


class Innovations(NamedTuple):
    """For each closure, at the noise that the factors claim."""

    chi2: Array
    sharpness: Array  # For each principal axis, the precision of the prediction over that of a blind guess.
    is_checked: Array  # False if it is, or would be, the only link between its ends.


class Predictor:
    """Gives the innovations at the solver's estimate. `blind` is the variance of a blind guess on each axis."""

    def __init__(self, problem: Problem, blind: Array) -> None:
        self._problem = problem
        values, vectors = np.linalg.eigh(problem.closures.information)
        self._whiteners = np.sqrt(values.clip(0))[..., None] * transpose(vectors)
        self._blind_roots = self._whiteners * np.sqrt(blind)
        self.own_sharpness = _squared_singular_values(self._blind_roots)  # Of a prediction from a perfect map.
        self._precisions = np.zeros_like(self._whiteners)  # Of the whitened innovations, as last computed.

    def forget(self) -> None:
        """A covariance from before a neighbour was dropped is too small, and can make a true closure look hopeless."""
        self._precisions[:] = 0

    def innovations(self, kept: Array, wanted: Array, hopeless: float) -> Innovations:
        """Exact for the closures that are `kept` in the solver, and for the `wanted` ones that may fit.

        Covariances take the time. So where a closure's last one gives it a chi-square above `hopeless`, that stands.
        """
        problem = self._problem
        errors = apply(self._whiteners, problem.solver.errors(problem.closures.ids)[0])
        chi2, sharpness = np.sum(errors * apply(self._precisions, errors), axis=1), np.zeros(errors.shape)
        is_checked = ~problem.lie_apart(kept)
        rows = np.flatnonzero(kept | (wanted & is_checked & (chi2 <= hopeless)))
        is_on = kept[rows, None]

        # Along these axes the map's variance is `leverage` times the closure's own, and the closure's own is `share`
        # of the innovation's. A closure that is on has pulled the map, and only that share is left as its residual.
        leverage, axes = np.linalg.eigh(sandwich(self._whiteners[rows], self._covariances(rows, kept[rows])))
        share = np.where(is_on, 1 - leverage, 1 / (1 + leverage.clip(0))).clip(0, 1)
        share[is_on & (share < _UNCHECKED)] = 0
        along = apply(transpose(axes), errors[rows])

        roots = np.sqrt(share)[..., None] * transpose(axes)
        self._precisions[rows] = transpose(roots) @ roots * ~is_on[..., None]
        chi2[rows] = np.sum(along**2 * np.where(is_on, 1 / (share + _UNCONVERGED), share), axis=1)
        is_checked[rows] = share.any(axis=1)
        sharpness[rows] = _squared_singular_values(roots @ self._blind_roots[rows])
        return Innovations(np.where(is_checked, chi2.clip(0), 0.0), sharpness, is_checked)

    def _covariances(self, rows: Array, is_on: Array) -> Array:
        """What the map's uncertainty adds to these closures' errors."""
        solver, dof, ids = self._problem.solver, self._problem.dof, self._problem.closures.ids[rows]
        covariances, off = np.empty((len(rows), dof, dof)), np.flatnonzero(~is_on)
        if is_on.any():
            covariances[is_on] = solver.all_covariances(True)[1][ids[is_on]]
        for start in range(0, len(off), _BLOCK):
            block = off[start : start + _BLOCK]
            joint = solver.error_covariance(ids[block]).reshape(len(block), dof, len(block), dof)
            covariances[block] = np.einsum('iaib->iab', joint)
        return covariances


def _squared_singular_values(matrices: Array) -> Array:
    return np.linalg.eigvalsh(matrices @ transpose(matrices)).clip(0)
