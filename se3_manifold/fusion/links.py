"""Algebra on relative poses with information of any rank: what thinning does to factors."""

from typing import NamedTuple

import numpy as np

from se3_manifold.fusion.model import Model
from se3_manifold.fusion.readings import IDENTITY
from se3_manifold.fusion.records import Factor
from se3_manifold.geometry import pose_ops
from se3_manifold.geometry.arrays import Array

_MOST_TURN = 2.0


class Relation(NamedTuple):
    """first_T_second, with the information of a right perturbation.

    Where it is far from the estimate, as a few position fixes put a heading, it stands for a cost that
    is linearised at the estimate. Its error is then the logarithm, which a change of frame keeps exact.
    """

    pose: Array
    information: Array

    def reversed(self) -> 'Relation':
        back = pose_ops.inverse(self.pose)
        return Relation(back, self._in_frame(back))

    def extended(self, step: Array, covariance: Array | None = None) -> 'Relation':
        """To the frame at second @ step. `covariance` is the step's, in the old frame."""
        relation = self if covariance is None else self._blurred(covariance)
        return Relation(pose_ops.compose(self.pose, step), relation._in_frame(step))

    def rehung(self, host_T_first: Array, covariance: Array | None = None) -> 'Relation':
        """From the frame of a host, where `covariance` is that of host_T_first."""
        information = self.information
        if covariance is not None:
            carry = pose_ops.adjoint(pose_ops.inverse(self.pose), len(information))
            information = self._blurred(carry @ covariance @ carry.T).information
        return Relation(pose_ops.compose(host_T_first, self.pose), information)

    def as_factor(self, estimate: Array) -> tuple[Array, Array]:
        """The measurement and information whose g2o error has this slope and curvature at the estimate."""
        dof = len(self.information)
        step = pose_ops.log(pose_ops.between(self.pose, estimate), dof)
        if dof == 6:
            shift, turn = step[:3], np.append(step[3:] / 2, 1.0)
        else:
            shift, turn = np.append(step[:2], 0.0), np.array([0.0, 0.0, np.sin(step[2] / 2), np.cos(step[2] / 2)])
        misfit = pose_ops.compose(np.append(np.zeros(3), turn / np.sqrt(turn @ turn)), np.append(shift, IDENTITY[3:]))
        back = np.linalg.inv(pose_ops.error(misfit, dof)[1])
        return pose_ops.compose(estimate, pose_ops.inverse(misfit)), back.T @ self.information @ back

    def _in_frame(self, step: Array) -> Array:
        carry = pose_ops.adjoint(step, len(self.information))
        return carry.T @ self.information @ carry

    def _blurred(self, covariance: Array) -> 'Relation':
        # (I + A C)^-1 A is (A^-1 + C)^-1, and needs no inverse of A.
        blurred = np.linalg.solve(np.eye(len(covariance)) + self.information @ covariance, self.information)
        return Relation(self.pose, (blurred + blurred.T) / 2)


def _from_slope(estimate: Array, information: Array, pull: Array) -> Relation:
    dof, ridge = len(pull), 1e-9 + 1e-13 * information.trace()
    turns = np.arange(dof) >= (3 if dof == 6 else 2)
    for damping in (0.0, 0.3, 30.0, 3e4):  # A turn that is barely measured must not wrap around.
        step = np.linalg.solve(information + np.diag(ridge + damping * turns), pull)
        if step[turns] @ step[turns] < _MOST_TURN**2:
            break
    return Relation(pose_ops.compose(estimate, pose_ops.exp(-step)), information)


def fuse(relations: list[Relation], estimate: Array) -> Relation:
    """One relation for several. The estimate fills in what they leave open."""
    dof = len(relations[0].information)
    pull = np.sum(
        [one.information @ pose_ops.log(pose_ops.between(one.pose, estimate), dof) for one in relations], axis=0
    )
    return _from_slope(estimate, np.sum([one.information for one in relations], axis=0), pull)


def between_bases(
    model: Model, factor: Factor, information: Array, first_T_second: Array, blur: dict[str, Array]
) -> Relation:
    """The factor without its mounts, which are taken as they are now estimated, with covariance `blur`."""
    first_mount, second_mount = model.pose(factor.first_mount), model.pose(factor.second_mount)
    estimate = pose_ops.between(first_mount, pose_ops.compose(first_T_second, second_mount))
    error, jacobian = pose_ops.error(pose_ops.between(factor.measured, estimate), model.dof)
    relation = _from_slope(estimate, jacobian.T @ information @ jacobian, jacobian.T @ information @ error)
    if factor.second_mount:
        relation = relation.extended(pose_ops.inverse(second_mount), blur.get(factor.second_mount))
    return relation.rehung(first_mount, blur.get(factor.first_mount)) if factor.first_mount else relation
