"""The landmarks as the user knows them: one for each name, in three dimensions, with standard deviations."""

from typing import NamedTuple

import numpy as np

from se3_manifold.fusion.back.factor_graph import FactorGraph
from se3_manifold.fusion.exchange import Surveyed
from se3_manifold.fusion.keys import Landmark
from se3_manifold.fusion.readings import IDENTITY, NO_STAMP, UNUSED_VARIANCE, rotation_of
from se3_manifold.geometry import pose_ops
from se3_manifold.geometry.arrays import Array, sandwich

# m² and rad². In the plane, a landmark's height and tilt are those of its first sighting, which is about this good.
_FIRST_SIGHTING_VARIANCE = 0.1**2
_TELLING_VARIANCE = 3.0  # rad². A landmark whose heading has a larger one was only ever seen as a point.


class _Stay(NamedTuple):
    """The first and the last stamp at which a landmark was seen in one place."""

    first: int
    last: int


def present_places(graph: FactorGraph) -> dict[str, Landmark]:
    """Where each landmark is now. One that has a twin is left out, since a sighting does not say which it is of."""
    stays: dict[str, dict[Landmark, _Stay]] = {}
    for key in graph.landmarks():
        if factors := list(graph.evidence_at(key)):
            stamps = [knot.stamp for factor in factors for knot in factor.knots] or [NO_STAMP]
            stays.setdefault(key.name, {})[key] = _Stay(min(stamps), max(stamps))
    places = {}
    for name, own in stays.items():
        *former, latest = sorted(own, key=lambda key: own[key].last)
        if all(own[key].last < own[latest].first for key in former):
            places[name] = latest
    return places


def in_space(graph: FactorGraph, key: Landmark) -> Array:
    """Its true pose. A planar graph holds it on the floor, and turned by how it hangs."""
    hanging = graph.hangings.get(key.name, IDENTITY)
    return pose_ops.compose(graph.pose(key), np.append(hanging[:3], pose_ops.inverse(rotation_of(hanging))[3:]))


def mapped_landmarks(graph: FactorGraph) -> dict[str, Surveyed]:
    """By name, as a survey would give them."""
    places = present_places(graph)
    marginals, mapped = graph.marginals() if places else None, {}
    for name, key in places.items():
        assert marginals is not None
        variances = np.full(6, _FIRST_SIGHTING_VARIANCE)
        axes = pose_ops.to_fixed_axes(graph.pose(key), graph.dof)
        variances[graph.ros_axes] = sandwich(axes, marginals.of_vertex(key)).diagonal()
        if variances[5] > _TELLING_VARIANCE:
            variances[3:] = np.inf
        mapped[name] = Surveyed(in_space(graph, key), np.where(variances < UNUSED_VARIANCE, variances, np.inf))
    return mapped
