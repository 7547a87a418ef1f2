"""The graph as a plain pose graph, for other solvers."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from se3_manifold.fusion.back.factor_graph import FactorGraph
from se3_manifold.fusion.back.relations import between_bases
from se3_manifold.fusion.keys import MAP, Key
from se3_manifold.fusion.records import Edge, Factor, Observation, Prior
from se3_manifold.geometry import pose_ops
from se3_manifold.geometry.arrays import Array, symmetric

_MAP_INDEX = -1


class PlainGraph(NamedTuple):
    """Knots in time order and then landmarks and places, with edges between them. Mounts and outliers are gone."""

    planar: bool
    poses: Array
    first_is_held: bool  # No fix ties the map down, so its first pose does.
    ends: Array  # (n, 2) indices into `poses`. A first end of -1 is the map, so that edge is a prior.
    measured: Array
    information: Array


def plain_graph(graph: FactorGraph, first_is_held: bool) -> PlainGraph:
    keys: list[Key] = [*graph.knots, *graph.landmarks(), *graph.places()]
    index: dict[Key, int] = {MAP: _MAP_INDEX, **{key: at for at, key in enumerate(keys)}}
    poses = graph.poses([*keys, MAP])
    every = {factor.serial: factor for key in keys for factor in graph.factors_at(key)}
    factors = [one for _, one in sorted(every.items()) if not one.is_self_loop and graph.noise.weight(one) > 0]
    measured, information = graph.as_solved(factors)
    measured = _without_states(graph, factors, measured)
    for row, factor in enumerate(factors):
        if isinstance(factor, Prior):  # The solver may hold its error as a state.
            information[row] = factor.information
    ends = np.array([(index[factor.first], index[factor.second]) for factor in factors], int).reshape(-1, 2)
    for row, factor in enumerate(factors):
        if factor.first_mount or factor.second_mount or factor.second == MAP:
            relation = between_bases(
                graph,
                replace(factor, measured=measured[row]),
                information[row],
                pose_ops.between(*poses[ends[row]]),
                {},
            )
            if factor.second == MAP:
                relation, ends[row] = relation.reversed(), ends[row, ::-1].copy()
            measured[row], information[row] = relation.as_factor(pose_ops.between(*poses[ends[row]]))
    return PlainGraph(graph.planar, poses[:-1], first_is_held and bool(keys), ends, measured, symmetric(information))


def _without_states(graph: FactorGraph, factors: list[Factor], measured: Array) -> Array:
    """The measurements with the estimated biases and persistent errors taken out, so that the optimum stays."""
    for row, factor in enumerate(factors):
        if isinstance(factor, Edge) and factor.source in graph.calibrations:
            stamps = np.array([[factor.first.stamp], [factor.second.stamp]])
            measured[row] = graph.corrected(factor.source, measured[row, None], *stamps)[0]
        elif isinstance(factor, Observation) and graph.noise.has_state(factor):
            measured[row] = pose_ops.compose(
                measured[row], pose_ops.exp(-graph.persistent_errors.estimated_error(factor))
            )
    return measured
