"""All that other packages may ask of the back end. Every answer is a copy, and asking changes no result."""

import heapq
import math
from collections.abc import Mapping
from copy import deepcopy
from itertools import islice
from typing import NamedTuple

import numpy as np

from se3_manifold.fusion import roles
from se3_manifold.fusion.back.anchors.atlas import Atlas
from se3_manifold.fusion.back.anchors.known_map import KnownMap
from se3_manifold.fusion.back.clock_offsets import OFFSET_STDDEV, ClockOffsets, MountEstimate, estimate_offsets
from se3_manifold.fusion.back.export import PlainGraph, plain_graph
from se3_manifold.fusion.back.factor_graph import FactorGraph
from se3_manifold.fusion.back.fleet.union.queries import FleetQueries
from se3_manifold.fusion.back.gauge import Gauge
from se3_manifold.fusion.back.landmarks import in_space, mapped_landmarks
from se3_manifold.fusion.back.noise import NoiseModels
from se3_manifold.fusion.back.pipeline import Pipeline
from se3_manifold.fusion.back.smoothing import Refine, Smoother
from se3_manifold.fusion.back.tallies import Tallies
from se3_manifold.fusion.back.trajectory import Trajectory
from se3_manifold.fusion.biases import Bias
from se3_manifold.fusion.config import DatumConfig, FusionConfig, SourceConfig
from se3_manifold.fusion.exchange import Surveyed
from se3_manifold.fusion.keys import MAP
from se3_manifold.fusion.records import Archive, Noise, Saved
from se3_manifold.geometry.arrays import Array

__all__ = [
    'OFFSET_STDDEV',
    'ClockOffsets',
    'FleetQueries',
    'KnownMap',
    'LandmarkMap',
    'MountEstimate',
    'PlainGraph',
    'Queries',
    'View',
    'known_map_of',
    'saved_plain_graph',
]

# A view has at most so many knots, observations and landmarks, so that drawing it takes no longer on a large map.
_VIEW_KNOTS, _VIEW_OBSERVATIONS, _VIEW_LANDMARKS = 2000, 500, 200


class View(NamedTuple):
    """A bounded picture of the graph, for `path` and `graph`."""

    stamps: Array
    poses: Array
    kept: Array  # Line segments, (n, 2, 3): a closure's two ends, or from the robot to what it measured.
    rejected: Array
    landmarks: dict[str, Array]  # The poses of those nearest to the robot, by label.


class LandmarkMap(NamedTuple):
    """All that a robot needs in order to localise by the landmarks."""

    landmarks: dict[str, Surveyed]
    twins: list[str]  # These are seen in several places, and so are left out.
    datum: DatumConfig | None
    is_localised: bool  # If not, the landmarks that were mapped are in the odometry's frame, and are left out too.


class Queries:
    """Questions about one map. Ask them on the thread that steps the back end."""

    def __init__(
        self, graph: FactorGraph, trajectory: Trajectory, gauge: Gauge, atlas: Atlas, refine: Refine | None = None
    ) -> None:
        self._graph, self._trajectory, self._gauge, self._atlas = graph, trajectory, gauge, atlas
        self._refine = refine

    def knot_count(self) -> int:
        return len(self._graph.knots)

    def knots(self) -> tuple[Array, Array]:
        """The stamps and poses of all knots."""
        return self._trajectory.timeline.stamps_of(np.array(self._graph.stamps)), self._graph.poses(self._graph.knots)

    def noise(self, source: str) -> Noise:
        return deepcopy(self._graph.noise[source])

    def landmarks(self) -> dict[str, Array]:
        """Their poses in the map, by name. One that was moved or has a twin has further places, which are numbered."""
        names = {key: key.name + f' (place {key.revision + 1})' * bool(key.revision) for key in self._graph.landmarks()}
        seen = {name: in_space(self._graph, key) for key, name in names.items()}
        known = {name: one.pose.copy() for name, one in self._atlas.landmarks.items()}
        return {**known, **seen} if self._gauge.localised or not known else known

    def landmark_map(self) -> LandmarkMap:
        """Those of `map_file` are given as it has them, and surveyed ones that were never seen as they were given."""
        graph, atlas, is_localised = self._graph, self._atlas, self._gauge.localised
        mapped = mapped_landmarks(graph) if is_localised else {}
        twins = sorted({key.name for key in graph.landmarks() if key.revision} - mapped.keys() - atlas.landmarks.keys())
        landmarks = {**atlas.surveyed, **mapped, **(atlas.known_map.landmarks if atlas.known_map else {})}
        return LandmarkMap(deepcopy(landmarks), twins, graph.datum, is_localised)

    def smoother(self) -> Smoother:
        """It gives the pose at past map times with hindsight, until the next step."""
        return Smoother(self._graph, self._trajectory, self._gauge, self._refine)

    def view(self) -> View:
        graph = self._graph
        knots = graph.knots[:: -(len(graph.knots) // _VIEW_KNOTS + 1)][::-1]  # Evenly spaced, with the newest.
        latest = list(islice(reversed(graph.observations.values()), _VIEW_OBSERVATIONS))
        ends = [key for one in latest for key in (one.first, one.second)]
        poses = graph.poses([*ends, *knots])
        lines = poses[: len(ends), :3].reshape(-1, 2, 3).copy()
        is_fix = np.array([one.first == MAP for one in latest], bool)
        used = np.array([one.used for one in latest], bool)
        lines[is_fix, 0] = graph.as_solved(latest)[0][is_fix, :3]
        stamps = self._trajectory.timeline.stamps_of(np.array([knot.stamp for knot in knots], np.int64))
        landmarks, robot = self.landmarks(), poses[-1, :3]
        nearest = heapq.nsmallest(_VIEW_LANDMARKS, landmarks.items(), key=lambda one: math.dist(one[1][:3], robot))
        return View(stamps, poses[len(ends) :], lines[used], lines[~used], dict(sorted(nearest)))

    def plain_graph(self) -> PlainGraph:
        return plain_graph(self._graph, first_is_held=not self._gauge.is_free)

    def clock_offsets(self, reference: str, applied: Mapping[str, float]) -> ClockOffsets:
        """As `clock_offsets.estimate_offsets`."""
        return estimate_offsets(self._graph, self._trajectory, reference, applied)


def known_map_of(saved: Saved, archive: Archive) -> KnownMap:
    """A saved map to localise in. `archive` has its odometry, and must not be the file itself.

    Raises InputError if it cannot be solved.
    """
    gyros = {name for name, noise in saved.state.noise.items() if noise.bias_stddevs[Bias.OFFSET_Z]}
    sources = {name: SourceConfig(roles.IMU if name in gyros else roles.ODOMETRY) for name in saved.tracks}
    config, tallies = FusionConfig(two_d_mode=saved.two_d_mode, sources=sources), Tallies(())
    pipeline = Pipeline(FactorGraph(config, NoiseModels(config), archive, tallies), tallies)
    pipeline.restore(saved)
    return KnownMap(pipeline.graph, pipeline.trajectory)


def saved_plain_graph(saved: Saved, scratch: Archive) -> PlainGraph:
    """A saved map as it was stored, with no configuration. `scratch` is an empty archive."""
    config = FusionConfig(two_d_mode=saved.two_d_mode, sources={'': SourceConfig(roles.ODOMETRY)})
    graph = FactorGraph(config, NoiseModels(config), scratch, Tallies(()))
    graph.restore(saved)
    first_is_held = not saved.state.gauge.is_free
    if graph.calibrations or any(map(graph.noise.has_state, graph.observations.values())):
        graph.set_fixed(graph.knots[0], first_is_held)
        graph.optimize()  # The values of biases and of errors that persist are not stored.
    return plain_graph(graph, first_is_held)
