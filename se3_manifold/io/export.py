"""The engine's graph as a graph file."""

from contextlib import closing
from pathlib import Path

import numpy as np

from se3_manifold.errors import InputError
from se3_manifold.fusion.back.queries import PlainGraph, saved_plain_graph
from se3_manifold.geometry.arrays import Array
from se3_manifold.geometry.poses import SE2, SE3
from se3_manifold.io.graph_file import GraphFile
from se3_manifold.io.state import Store, read_state
from se3_manifold.io.state_reader import refuse_if_only_pages


def graph_file_of(graph: PlainGraph) -> GraphFile:
    def on_group(rows: Array) -> SE2 | SE3:
        return SE2.from_xy_yaw(SE3._of(rows).as_ypr()[:, [0, 1, 3]]) if graph.planar else SE3._of(rows)

    ids, fixed, (first, second) = np.arange(len(graph.poses)), np.arange(int(graph.first_is_held)), graph.ends.T
    return GraphFile(ids, on_group(graph.poses), fixed, first, second, on_group(graph.measured), graph.information)


def read_state_graph(path: str | Path) -> GraphFile:
    saved = read_state(path)
    if saved is None:
        refuse_if_only_pages(Path(path))
        raise InputError(f'{path}: the state file holds no map yet.')
    with closing(Store(saved.two_d_mode)) as scratch:
        return graph_file_of(saved_plain_graph(saved, scratch))
