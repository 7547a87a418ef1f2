"""Algebra on relative poses with information of any rank: what thinning does to factors."""

from typing import NamedTuple

import numpy as np

from se3_manifold.fusion.model import Model
from se3_manifold.fusion.records import Factor
from se3_manifold.geometry import _poses
from se3_manifold.geometry._arrays import Array


class Relation(NamedTuple):
    """first_T_second, with the information of a right perturbation."""

    pose: Array
    information: Array

    def reversed(self) -> 'Relation':
        back = _poses.inverse(self.pose)
        return Relation(back, self._in_frame(back))

    def extended(self, step: Array, covariance: Array | None = None) -> 'Relation':
        """To the frame at second @ step. `covariance` is the step's, in the old frame."""
        relation = self if covariance is None else self._blurred(covariance)
        return Relation(_poses.compose(self.pose, step), relation._in_frame(step))

    def rehung(self, host_T_first: Array, covariance: Array | None = None) -> 'Relation':
        """From the frame of a host, where `covariance` is that of host_T_first."""
        information = self.information
        if covariance is not None:
            carry = _poses.adjoint(_poses.inverse(self.pose), len(information))
            information = self._blurred(carry @ covariance @ carry.T).information
        return Relation(_poses.compose(host_T_first, self.pose), information)

    def _in_frame(self, step: Array) -> Array:
        carry = _poses.adjoint(step, len(self.information))
        return carry.T @ self.information @ carry

    def _blurred(self, covariance: Array) -> 'Relation':
        # (I + A C)^-1 A is (A^-1 + C)^-1, and needs no inverse of A.
        blurred = np.linalg.solve(np.eye(len(covariance)) + self.information @ covariance, self.information)
        return Relation(self.pose, (blurred + blurred.T) / 2)


def fuse(relations: list[Relation], estimate: Array) -> Relation:
    """One relation for several, linearised at the estimate, which also fills in what they leave open."""
    dof = len(relations[0].information)
    information, pull = np.zeros((dof, dof)), np.zeros(dof)
    for relation in relations:
        error, jacobian = _poses.error(_poses.between(relation.pose, estimate), dof)
        weighted = jacobian.T @ relation.information
        information += weighted @ jacobian
        pull += weighted @ error
    ridge = 1e-9 + 1e-13 * information.trace()
    return Relation(
        _poses.compose(estimate, _poses.exp(-np.linalg.solve(information + ridge * np.eye(dof), pull))), information
    )


def between_bases(
    model: Model, factor: Factor, information: Array, first_T_second: Array, blur: dict[str, Array]
) -> Relation:
    """The factor without its mounts, which are taken as they are now estimated, with covariance `blur`."""
    first_mount, second_mount = model.pose(factor.first_mount), model.pose(factor.second_mount)
    estimate = _poses.between(first_mount, _poses.compose(first_T_second, second_mount))
    relation = fuse([Relation(factor.measured, information)], estimate)
    if factor.second_mount:
        relation = relation.extended(_poses.inverse(second_mount), blur.get(factor.second_mount))
    return relation.rehung(first_mount, blur.get(factor.first_mount)) if factor.first_mount else relation
