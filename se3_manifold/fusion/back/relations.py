"""Algebra on relative poses whose information may have any rank. Thinning restates factors with it."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from se3_manifold.fusion.back.factor_graph import FactorGraph
from se3_manifold.fusion.covariances import whitener_of
from se3_manifold.fusion.keys import SensorKey
from se3_manifold.fusion.readings import IDENTITY
from se3_manifold.fusion.records import Factor, Observation
from se3_manifold.geometry import pose_ops
from se3_manifold.geometry.arrays import Array

# Added to an information's diagonal, outright and as a share of its trace, so that a singular one can be solved.
_RIDGE, _RELATIVE_RIDGE = 1e-9, 1e-13
_MOST_TURN = 2.0  # Radians. A step must stay well short of a half turn, where it would wrap around.
_TURN_DAMPINGS = (0.0, 0.3, 30.0, 3e4)  # Information in 1/rad², tried in turn until the step is that short.


class Relation(NamedTuple):
    """first_T_second, with the information of a right perturbation.

    Where it is far from the estimate, as a few position fixes put a heading, it stands for a cost that
    is linearised at the estimate. Its error is then the logarithm, which a change of frame keeps exact.
    """

    pose: Array
    information: Array

    def reversed(self) -> 'Relation':
        back = pose_ops.inverse(self.pose)
        return Relation(back, self._information_at(back))

    def with_second_moved(self, step: Array, covariance: Array | None = None) -> 'Relation':
        """The relation to second @ step. `covariance` is the step's, in the frame of the old second."""
        relation = self if covariance is None else self._blurred(covariance)
        return Relation(pose_ops.compose(self.pose, step), relation._information_at(step))

    def with_first_moved(self, host_T_first: Array, covariance: Array | None = None) -> 'Relation':
        """The relation from a host. `covariance` is that of host_T_first."""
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

    def _information_at(self, step: Array) -> Array:
        carry = pose_ops.adjoint(step, len(self.information))
        return carry.T @ self.information @ carry

    def _blurred(self, covariance: Array) -> 'Relation':
        return Relation(self.pose, blurred(self.information, covariance))


def blurred(information: Array, covariance: Array) -> Array:
    """The information that is left when the covariance is added to the error's."""
    # (I + A C)^-1 A is (A^-1 + C)^-1, and needs no inverse of A.
    result = np.linalg.solve(np.eye(len(covariance)) + information @ covariance, information)
    return (result + result.T) / 2


def blur_observation(observation: Observation, variances: Array) -> None:
    """Adds a variance to each axis of an observation that is not in the graph yet."""
    relation = Relation(observation.measured, observation.whitener.T @ observation.whitener)
    observation.whitener = whitener_of(relation.with_second_moved(IDENTITY, np.diag(variances)).information)


def fuse(relations: list[Relation], estimate: Array) -> Relation:
    """One relation for several. The estimate fills in what they leave open."""
    dof = len(relations[0].information)
    gradients = [one.information @ pose_ops.log(pose_ops.between(one.pose, estimate), dof) for one in relations]
    return _from_gradient(estimate, np.sum([one.information for one in relations], axis=0), np.sum(gradients, axis=0))


def between_bases(
    graph: FactorGraph,
    factor: Factor,
    information: Array,
    first_T_second: Array,
    mount_covariances: Mapping[SensorKey, Array],
) -> Relation:
    """The factor without its mounts, linearised at `first_T_second`.

    The mounts are taken as they are now estimated. One that is not in `mount_covariances` is taken as exact.
    """
    first_mount, second_mount = graph.pose(factor.first_mount), graph.pose(factor.second_mount)
    estimate = pose_ops.between(first_mount, pose_ops.compose(first_T_second, second_mount))
    error, jacobian = pose_ops.error(pose_ops.between(factor.measured, estimate), graph.dof)
    relation = _from_gradient(estimate, jacobian.T @ information @ jacobian, jacobian.T @ information @ error)
    if factor.second_mount:
        covariance = mount_covariances.get(factor.second_mount)
        relation = relation.with_second_moved(pose_ops.inverse(second_mount), covariance)
    if factor.first_mount:
        relation = relation.with_first_moved(first_mount, mount_covariances.get(factor.first_mount))
    return relation


def _from_gradient(estimate: Array, information: Array, gradient: Array) -> Relation:
    """The relation whose cost has this curvature and gradient at the estimate."""
    dof, ridge = len(gradient), _RIDGE + _RELATIVE_RIDGE * information.trace()
    turns = np.arange(dof) >= (3 if dof == 6 else 2)
    for damping in _TURN_DAMPINGS:
        step = np.linalg.solve(information + np.diag(ridge + damping * turns), gradient)
        if step[turns] @ step[turns] < _MOST_TURN**2:
            break
    return Relation(pose_ops.compose(estimate, pose_ops.exp(-step)), information)
