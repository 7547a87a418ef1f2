"""Solves a graph file, in batch or a pose at a time."""

import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from se3_manifold.errors import GraphWarning
from se3_manifold.geometry.arrays import Array
from se3_manifold.graph.pose_graph import PoseGraph
from se3_manifold.io.graph_file import MAP, GraphFile

Progress = Callable[[int, int], object]


def optimize(
    data: GraphFile, incremental: bool = False, robust: bool = False, progress: Progress = lambda done, total: None
) -> tuple[GraphFile, PoseGraph, dict[str, Any]]:
    """The solved file without its rejected edges, the graph behind it, and a summary."""
    started = time.process_time()
    summary: dict[str, Any] = {'poses': len(data.ids), 'edges': len(data.first), 'rejected': []}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter('always', GraphWarning)
        graph = data.to_graph()
        if robust or not incremental:
            solution = graph._optimize(robust, 200, progress, data.ids)
            summary.update(
                chi2_initial=solution.chi2_initial, chi2_final=solution.chi2_final, iterations=solution.iterations
            )
            if solution.rejected:
                rejected = list(solution.rejected)
                summary['rejected'] = data.ids[np.column_stack([data.first, data.second])[rejected]].tolist()
                data = _only(data, np.delete(np.arange(len(data.first)), rejected))
        else:
            summary['chi2_initial'] = graph.chi2()
        if incremental:
            graph, seconds = _pose_by_pose(data, progress)
            graph._warn()
            p50, p99, most = np.percentile(seconds, [50, 99, 100]).tolist()
            summary.update(
                chi2_final=graph.chi2(), iterations=len(seconds), update_seconds={'p50': p50, 'p99': p99, 'max': most}
            )
        solved = replace(data, poses=graph.pose())
    summary['seconds'] = time.process_time() - started
    summary['warnings'] = data.warnings + list(dict.fromkeys(str(warning.message) for warning in caught))
    return solved, graph, summary


def _only(data: GraphFile, edges: Array) -> GraphFile:
    return replace(
        data,
        first=data.first[edges],
        second=data.second[edges],
        measured=data.measured[edges],
        information=data.information[edges],
    )


def _pose_by_pose(data: GraphFile, progress: Progress) -> tuple[PoseGraph, list[float]]:
    """Adds each pose with its edges to earlier ones, then reads its estimate and covariance."""
    # Of a pose's edges, the one to its nearest predecessor comes first, and predicts it.
    low, high = np.minimum(data.first, data.second), np.maximum(data.first, data.second)
    order = np.lexsort((np.where(low == high, MAP - 1, low) * -1, high))
    data, low = _only(data, order), low[order].tolist()
    starts = np.searchsorted(high[order], np.arange(len(data.ids) + 1)).tolist()
    group = type(data.poses)
    forwards = np.where((data.first <= data.second)[:, None], data.measured._values, data.measured.inverse()._values)
    first, second, fixed = data.first.tolist(), data.second.tolist(), set(data.fixed.tolist())
    graph, seconds = PoseGraph(group), []
    for pose in range(len(data.ids)):
        started = time.process_time()
        edges = range(starts[pose], starts[pose + 1])
        if edges and 0 <= low[edges[0]] < pose and pose not in fixed:
            graph.add_pose(graph.pose(low[edges[0]]) @ group._of(forwards[edges[0]]))
        else:
            graph.add_pose(data.poses[pose], pose in fixed)
        for edge in edges:
            measured, information = group._of(data.measured._values[edge]), data.information[edge]
            if first[edge] == MAP:
                graph.add_prior(pose, measured, information=information)
            else:
                graph.add_edge(first[edge], second[edge], measured, information=information)
        graph.update()
        graph.pose(pose)
        graph.covariance(pose)
        seconds.append(time.process_time() - started)
        progress(pose, len(data.ids))
    return graph, seconds
