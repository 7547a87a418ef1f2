"""A pose graph as a file holds it, and writing it as g2o."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from se3_manifold.geometry.arrays import Array
from se3_manifold.geometry.poses import SE2
from se3_manifold.graph.pose_graph import PoseGraph
from se3_manifold.io.text import replacing

MAP = -1  # Stands for the first pose of a prior.
HALF_ANGLE = np.outer([1, 1, 1, 0.5, 0.5, 0.5], [1, 1, 1, 0.5, 0.5, 0.5])
PLANAR = ((0, 0, 0, 1, 1, 2), (0, 1, 2, 1, 2, 2))
SPATIAL = np.triu_indices(6)


@dataclass
class GraphFile:
    """A pose graph as a file holds it. Poses are in the order of their ids.

    `first` and `second` index the poses, with `first` -1 for a prior. `information` is in radians,
    as `PoseGraph` takes it. `warnings` lists what was mended or left out on reading.
    """

    ids: Array
    poses: Any
    fixed: Array
    first: Array
    second: Array
    measured: Any
    information: Array
    warnings: list[str] = field(default_factory=list)

    def to_graph(self) -> PoseGraph:
        """Pose k and edge k of the result are pose k and edge k here."""
        graph = PoseGraph(type(self.poses))
        graph.add_pose(self.poses)
        graph.set_fixed(self.fixed)
        is_prior = self.first == MAP
        cuts = [0, *(np.flatnonzero(np.diff(is_prior)) + 1), len(is_prior)]
        for run in map(slice, cuts, cuts[1:]):
            if is_prior[run].any():
                graph.add_prior(self.second[run], self.measured[run], information=self.information[run])
            else:
                graph.add_edge(self.first[run], self.second[run], self.measured[run], information=self.information[run])
        return graph

    def write(self, path: str | Path) -> None:
        """As g2o, with every digit."""
        planar = isinstance(self.poses, SE2)
        vertex, edge = ('VERTEX_SE2', 'EDGE_SE2') if planar else ('VERTEX_SE3:QUAT', 'EDGE_SE3:QUAT')
        prior = 'EDGE_PRIOR_SE2 {}' if planar else 'EDGE_SE3_PRIOR {} 0'
        rows, columns = PLANAR if planar else SPATIAL
        information = (self.information if planar else self.information / HALF_ANGLE)[:, rows, columns]
        ids = self.ids.tolist()
        with replacing(path) as out:
            if not planar and (self.first == MAP).any():
                out.write('PARAMS_SE3OFFSET 0 0 0 0 0 0 0 1\n')
            for name, pose in zip(ids, self.poses._values, strict=True):
                out.write(f'{vertex} {name} {" ".join(map(repr, pose.tolist()))}\n')
            for i, j, values in zip(
                self.first, self.second, np.hstack([self.measured._values, information]), strict=True
            ):
                start = prior.format(ids[j]) if i == MAP else f'{edge} {ids[i]} {ids[j]}'
                out.write(f'{start} {" ".join(map(repr, values.tolist()))}\n')
            out.writelines(f'FIX {ids[index]}\n' for index in self.fixed)
