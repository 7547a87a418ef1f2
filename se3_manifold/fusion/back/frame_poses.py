"""From the base's smoothed poses to those of a frame on the robot, by its mount as the graph has estimated it."""

from collections.abc import Iterator, Sequence
from itertools import count, takewhile

import numpy as np

from se3_manifold.fusion.back.factor_graph import FactorGraph
from se3_manifold.fusion.exchange import Placement
from se3_manifold.fusion.frames import Mounting
from se3_manifold.fusion.keys import Mount
from se3_manifold.fusion.records import Prior
from se3_manifold.geometry.arrays import Array, sandwich, skew, transpose
from se3_manifold.geometry.poses import SE3

_SAME_MOUNT = 1e-9  # Metres, or parts of a quaternion. Configured mounts that differ by less were rounded differently.


def fixed_axes(poses: SE3) -> Array:
    """What turns a right perturbation into one along and about the map's axes, as in a ROS covariance."""
    return SE3.from_parts(poses.rotation, np.zeros(3)).adjoint()


def _lever(start: SE3, end: SE3) -> Array:
    """What carries such a perturbation from one frame of a rigid body to another."""
    jacobian = np.tile(np.eye(6), (len(end), 1, 1))
    jacobian[:, :3, 3:] = -skew(end.translation - start.translation)
    return jacobian


def _estimate_of(graph: FactorGraph, placements: tuple[Placement, ...]) -> tuple[Mount, Array] | None:
    """The vertex of the first of them that is estimated, and the pose that it had by the configuration."""
    for placement in placements:
        assert isinstance(placement.key, Mount)
        for key in takewhile(graph.__contains__, (Mount(placement.key.frame, revision) for revision in count())):
            prior = next(factor for factor in graph.factors_at(key) if isinstance(factor, Prior))
            if prior.configured and np.allclose(prior.configured, placement.configured, rtol=0, atol=_SAME_MOUNT):
                return key, placement.pose
    return None


class Mounts:
    """One for each of some times. Times that share a mounting share the object, which keeps this quick."""

    def __init__(self, graph: FactorGraph, mountings: Sequence[Mounting]) -> None:
        self._graph, distinct = graph, list({id(one): one for one in mountings}.values())
        numbers = {id(one): number for number, one in enumerate(distinct)}
        self._of = np.array([numbers[id(one)] for one in mountings], int)
        self._transforms = [transform for transform, _ in distinct]
        estimates = {key: _estimate_of(graph, one) for key, one in {id(one): one for _, one in distinct}.items()}
        self._estimates = [estimates[id(placements)] for _, placements in distinct]
        poses = SE3._of(np.array([transform.pose for transform in self._transforms]))
        for (key, configured), chosen in self._by_vertex():
            correction = SE3._of(graph.pose(key)) @ SE3._of(configured).inverse()
            poses._values[chosen] = (correction @ poses[chosen])._values
        self.base_T_frame = poses[self._of]

    @property
    def vertices(self) -> list[Mount]:
        """Those that the graph estimates."""
        return [key for (key, _), _ in self._by_vertex()]

    def covariances(self, base: SE3, of_base: Array, with_vertices: dict[Mount, Array]) -> Array:
        """The frame's, in ROS's convention, as `of_base` is.

        `with_vertices` has the cross-covariances of the base's right perturbations with each of `vertices`. They
        matter: a sensor that has measured its own pose knows it better than the base and the mount are known.
        """
        graph, axes, frame = self._graph, self._graph.ros_axes, base @ self.base_T_frame
        from_base, base_axes = _lever(base, frame), fixed_axes(base)
        total = sandwich(from_base, of_base)
        as_configured = np.array([transform.covariance for transform in self._transforms])[self._of]
        as_configured = sandwich(fixed_axes(self.base_T_frame), as_configured)
        for (key, _), of_distinct in self._by_vertex():
            chosen, vertex = of_distinct[self._of], base @ SE3._of(graph.pose(key))
            from_vertex = (_lever(vertex, frame) @ fixed_axes(vertex))[:, :, axes]
            coupled = (from_base @ base_axes)[:, :, axes] @ with_vertices[key] @ transpose(from_vertex)
            total[chosen] += (sandwich(from_vertex, graph.covariance(key)) + coupled + transpose(coupled))[chosen]
            left_open = ~np.isin(range(6), axes)  # A planar graph says nothing of height and tilt.
            as_configured[chosen] *= np.outer(left_open, left_open)
        return total + sandwich(base_axes, as_configured)

    def _by_vertex(self) -> Iterator[tuple[tuple[Mount, Array], Array]]:
        """Each estimate, and which of the distinct mountings it corrects."""
        for key, estimate in {one[0]: one for one in self._estimates if one}.items():
            yield estimate, np.array([one is not None and one[0] == key for one in self._estimates])
