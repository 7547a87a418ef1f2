"""All that other packages may ask of the back end. Every answer is a copy, and asking changes no result."""

from collections.abc import Mapping
from copy import deepcopy
from itertools import islice
from typing import NamedTuple

import numpy as np

from se3_manifold.fusion import roles
from se3_manifold.fusion.back.clock_offsets import OFFSET_STDDEV, ClockOffsets, MountEstimate, estimate_offsets
from se3_manifold.fusion.back.export import PlainGraph, plain_graph
from se3_manifold.fusion.back.factor_graph import FactorGraph
from se3_manifold.fusion.back.gauge import Gauge
from se3_manifold.fusion.back.noise import NoiseModels
from se3_manifold.fusion.back.smoothing import Smoother
from se3_manifold.fusion.back.tallies import Tallies
from se3_manifold.fusion.back.trajectory import Trajectory
from se3_manifold.fusion.config import FusionConfig, SourceConfig
from se3_manifold.fusion.keys import MAP
from se3_manifold.fusion.records import Archive, Noise, Saved
from se3_manifold.geometry.arrays import Array

__all__ = [
    'OFFSET_STDDEV',
    'ClockOffsets',
    'MountEstimate',
    'PlainGraph',
    'Queries',
    'View',
    'saved_plain_graph',
]

# A view has at most so many knots and observations, so that drawing it takes no longer on a large map.
_VIEW_KNOTS, _VIEW_OBSERVATIONS = 2000, 500


class View(NamedTuple):
    """A bounded picture of the graph, for `path` and `graph`."""

    stamps: Array
    poses: Array
    kept: Array  # Line segments, (n, 2, 3): a closure's two ends, or from the robot to what it measured.
    rejected: Array


class Queries:
    """Questions about one map. Ask them on the thread that steps the back end."""

    def __init__(self, graph: FactorGraph, trajectory: Trajectory, gauge: Gauge) -> None:
        self._graph, self._trajectory, self._gauge = graph, trajectory, gauge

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
        return {name: self._graph.pose(key).copy() for key, name in names.items()}

    def smoother(self) -> Smoother:
        """It gives the pose at past map times with hindsight, until the next step."""
        return Smoother(self._graph, self._trajectory, self._gauge)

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
        return View(stamps, poses[len(ends) :], lines[used], lines[~used])

    def plain_graph(self) -> PlainGraph:
        return plain_graph(self._graph, first_is_held=not self._gauge.is_free)

    def clock_offsets(self, reference: str, applied: Mapping[str, float]) -> ClockOffsets:
        """As `clock_offsets.estimate_offsets`."""
        return estimate_offsets(self._graph, self._trajectory, reference, applied)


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
