"""Finds rejected observations that would all move a robot alike. It is rough, since the noise may be wrong."""

import math
from typing import NamedTuple

from se3_manifold.fusion.back.factor_graph import FactorGraph
from se3_manifold.fusion.keys import Knot
from se3_manifold.fusion.readings import extent_of
from se3_manifold.fusion.records import Observation
from se3_manifold.geometry import pose_ops
from se3_manifold.geometry.arrays import Array

# Two agree if they put the robot within so many metres and radians of each other, plus so many standard deviations of
# their own, and such a share of the distance between them for the drift.
_SAME_PLACE, _SAME_HEADING, _SIGMAS, _DRIFT = 0.3, 0.15, 5.0, 0.1
_SEEDS = 4  # The first so many are each compared with all.


class Misfit(NamedTuple):
    """An observation, one of its ends, and the motion of that end in the fleet's frame which would satisfy it."""

    observation: Observation
    knot: Knot
    motion: Array

    @classmethod
    def of(cls, graph: FactorGraph, observation: Observation, knot: Knot) -> 'Misfit':
        claimed, estimated = graph.ends(observation)
        start, target = (estimated, claimed) if observation.second == knot else (claimed, estimated)
        return cls(observation, knot, pose_ops.compose(target, pose_ops.inverse(start)))


def agreeing(graph: FactorGraph, misfits: list[Misfit]) -> list[Misfit]:
    """The most that agree with one of the first few, in their order."""
    return max(([one for one in misfits if _agree(graph, seed, one)] for seed in misfits[:_SEEDS]), key=len, default=[])


def _agree(graph: FactorGraph, seed: Misfit, other: Misfit) -> bool:
    there, here = graph.poses([seed.knot, other.knot])
    shift, turn = extent_of(pose_ops.between(pose_ops.compose(seed.motion, here), pose_ops.compose(other.motion, here)))
    stddev = 1 / math.sqrt(max(graph.noise.information(other.observation)[0, 0], 1.0))
    return turn < _SAME_HEADING and shift < _SAME_PLACE + _SIGMAS * stddev + _DRIFT * math.dist(there[:3], here[:3])
