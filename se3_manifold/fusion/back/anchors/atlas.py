"""Says where a landmark or a place of `map_file` belongs, in the terms of this robot's graph."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from se3_manifold.fusion.back.anchors.known_map import KnownMap, Site
from se3_manifold.fusion.back.factor_graph import FactorGraph
from se3_manifold.fusion.back.gauge import Gauge
from se3_manifold.fusion.exchange import Surveyed
from se3_manifold.fusion.keys import Landmark, Place
from se3_manifold.fusion.readings import IDENTITY, UNUSED_VARIANCE, rotation_of
from se3_manifold.geometry import pose_ops
from se3_manifold.geometry.arrays import Array, block_diagonal

_LEAST_VARIANCE = 1e-8  # m² and rad². It stands for a `stddev` of zero, and for the first pose of a map.
# Radians. A tag that is seen tilted by more from its survey has other axes than the user thought: those differ by
# quarter turns, and a detector errs by far less.
_LARGEST_TILT = 1.0
_TELLING_INFORMATION = 0.3  # 1/rad². Thinning leaves less than this of an orientation that was never measured.

Known = Landmark | Place


class Anchor(NamedTuple):
    """Where a vertex belongs."""

    pose: Array
    variances: Array  # Along and about the map's axes. They are infinite for an axis that is not known.
    site: Site | None = None  # None for a surveyed landmark, whose error is its own.
    is_tilted: bool = False  # Its orientation is left out, since it does not fit how the landmark is seen to hang.

    @property
    def known_axes(self) -> Array:
        return np.isfinite(self.variances)


def has_orientation(graph: FactorGraph, key: Known) -> bool:
    """Whether what has been seen of it says how it is turned."""
    factors = graph.evidence_at(key)
    return any(
        graph.noise.information(one)[graph.space :, graph.space :].trace() > _TELLING_INFORMATION for one in factors
    )


class Atlas:
    """What `map_file` holds wins over a survey, which has usually gone into that map already."""

    def __init__(self, graph: FactorGraph, gauge: Gauge, known_map: KnownMap | None) -> None:
        self._graph, self._gauge, self.known_map = graph, gauge, known_map
        self.surveyed: Mapping[str, Surveyed] = {}

    @property
    def landmarks(self) -> dict[str, Surveyed]:
        return {**self.surveyed, **(self.known_map.landmarks if self.known_map else {})}

    def knows(self, name: str) -> bool:
        return name in self.surveyed or (self.known_map is not None and name in self.known_map.landmarks)

    def anchor_of(self, key: Known) -> Anchor:
        """For a landmark that it knows and that has been seen, or a place. Raises Dropped as `KnownMap.site_of`."""
        known_map = self.known_map
        if isinstance(key, Place):
            assert known_map is not None
            site = known_map.site_of(key)
            return Anchor(site.pose, known_map.covariance([site]).diagonal() + _LEAST_VARIANCE, site)
        if known_map and key.name in known_map.landmarks:
            return self._of_landmark(key, known_map.landmarks[key.name], known_map.landmark_site(key.name))
        return self._of_landmark(key, self.surveyed[key.name], None)

    def covariance(self, anchors: Sequence[Anchor]) -> Array:
        """Their joint covariance, along and about the map's axes. An axis that is not known has a variance of 1."""
        dof, known = self._graph.dof, np.concatenate([one.known_axes for one in anchors])
        joint = block_diagonal(*(np.diag(np.where(one.known_axes, one.variances, 0)) for one in anchors))
        if self.known_map and (sites := [one.site for one in anchors if one.site]):
            in_map = np.repeat([one.site is not None for one in anchors], dof)
            joint[np.ix_(in_map, in_map)] = self.known_map.covariance(sites)
        return joint * np.outer(known, known) + np.diag(np.where(known, _LEAST_VARIANCE, 1.0))

    def _of_landmark(self, key: Landmark, landmark: Surveyed, site: Site | None) -> Anchor:
        graph, pose, turn = self._graph, landmark.pose, IDENTITY
        variances = np.where(landmark.variances < UNUSED_VARIANCE, landmark.variances + _LEAST_VARIANCE, np.inf)
        if graph.planar:
            turn = pose_ops.compose(pose, rotation_of(graph.hangings.get(key.name, IDENTITY)))
            half = math.atan2(turn[5], turn[6])
            pose = np.array([*pose[:2], 0.0, 0.0, 0.0, math.sin(half), math.cos(half)])
        elif key in graph and self._gauge.knows_up and has_orientation(graph, key):
            turn = pose_ops.compose(pose, pose_ops.inverse(graph.pose(key)))
        if is_tilted := bool(variances[5] < np.inf and math.hypot(*turn[3:5]) > math.sin(_LARGEST_TILT / 2)):
            variances[3:] = np.inf
        return Anchor(pose, variances[graph.ros_axes], site, is_tilted)
