"""Which anchors agree with each other: whether one motion of the whole graph would put all of them in place."""

from collections.abc import Mapping, Sequence
from itertools import combinations

import numpy as np

from se3_manifold.fusion.back.anchors.atlas import Anchor, Atlas, Known, has_orientation
from se3_manifold.fusion.back.factor_graph import FactorGraph
from se3_manifold.fusion.back.rigid_fit import UPRIGHT_VARIANCE, Turn, best_motion
from se3_manifold.fusion.back.trial import GATE
from se3_manifold.fusion.covariances import UNKNOWN_POSITION
from se3_manifold.fusion.keys import Landmark
from se3_manifold.fusion.readings import IDENTITY, UNUSED_VARIANCE, rotation_of
from se3_manifold.geometry import pose_ops
from se3_manifold.geometry.arrays import Array, block_diagonal, sandwich
from se3_manifold.geometry.poses import SE3

# Two positions give the heading once they are so many of their distance's standard deviations apart.
_BASELINE_SIGMAS = 5.0
# A landmark with an orientation has three votes. One without, which says less, and a closure, which is false more
# often, have two.
_FULL_VOTE, _LESSER_VOTE = 3, 2
MAJORITY = 6  # Votes: two of the first kind, or three of the second. Fewer may all be wrong together.


def votes_of(graph: FactorGraph, key: Known, anchor: Anchor) -> int:
    is_full = isinstance(key, Landmark) and anchor.known_axes[-1] and has_orientation(graph, key)
    return _FULL_VOTE if is_full else _LESSER_VOTE


class Consensus:
    """Some vertices as the graph has them, and where they belong. It holds until the graph changes."""

    def __init__(self, graph: FactorGraph, atlas: Atlas, anchors: Mapping[Known, Anchor]) -> None:
        self._graph, self._anchors, self._index = graph, anchors, {key: at for at, key in enumerate(anchors)}
        self._poses = dict(zip(anchors, graph.poses(list(anchors)), strict=True))
        self._of_graph = graph.joint_covariance(list(anchors))
        self._of_anchors = atlas.covariance(list(anchors.values()))
        self._oriented = {key for key, one in anchors.items() if one.known_axes[-1] and has_orientation(graph, key)}

    def votes(self, group: Sequence[Known]) -> int:
        return sum(votes_of(self._graph, key, self._anchors[key]) for key in group)

    def largest_group(self, seeds: Sequence[Known], caution: float) -> list[Known]:
        """Of those that grow from one of the seeds: the one with most votes, and of equals the one that fits best."""
        groups = [self.grown(seed, caution) for seed in seeds]
        return max(groups, key=lambda group: (self.votes(group), -self._misfit(group, caution)))

    def grown(self, seed: Known, caution: float) -> list[Known]:
        """The seed, and the others that agree with it. `caution` is a factor on the graph's covariance."""
        others = sorted(
            (key for key in self._anchors if key != seed), key=lambda key: self._misfit([seed, key], caution)
        )
        group, misfit = [seed], 0.0
        for key in others:
            if (with_key := self._misfit([*group, key], caution)) - misfit < GATE[self._graph.dof]:
                group, misfit = [*group, key], with_key
        return group

    def fits_in_place(self, key: Known, caution: float) -> bool:
        """Whether it is where it belongs, in a graph that does not move."""
        errors, covariance, _ = self._errors([key], IDENTITY, caution)
        return bool(errors @ np.linalg.solve(covariance, errors) < GATE[len(errors)])

    def is_oriented(self, group: Sequence[Known]) -> bool:
        return not self._oriented.isdisjoint(group)

    def shows_heading(self, group: Sequence[Known]) -> bool:
        if self.is_oriented(group):
            return True
        motion = self.motion(group)
        return any(self._are_apart(pair, motion) for pair in combinations(group, 2))

    def motion(self, group: Sequence[Known]) -> Array:
        """Of the graph, in the map's frame, that puts them in place."""
        starts = [self._poses[key] for key in group]
        targets = [self._anchors[key].pose for key in group]
        turns = [
            pose_ops.compose(target, pose_ops.inverse(start))
            for key, start, target in zip(group, starts, targets, strict=True)
            if key in self._oriented
        ]
        # A radian counts as much as a metre, which is near enough for a start.
        pull = sum((pose_ops.to_fixed_axes(turn, 6)[:3, :3] for turn in turns), np.zeros((3, 3)))
        freedom = Turn.ANY if turns else Turn.YAW
        positions = np.array(starts)[:, :3], np.array(targets)[:, :3]
        return best_motion(*positions, np.ones(len(group)), pull, Turn.YAW if self._graph.planar else freedom)

    def _are_apart(self, pair: tuple[Known, Known], motion: Array) -> bool:
        way, dof = (self._anchors[pair[1]].pose - self._anchors[pair[0]].pose)[:2], self._graph.dof
        slope = np.zeros(2 * dof)
        slope[:2], slope[dof : dof + 2] = -way, way
        return bool((way @ way) ** 2 > _BASELINE_SIGMAS**2 * slope @ self._covariance(pair, motion, 1.0) @ slope)

    def _misfit(self, group: Sequence[Known], caution: float) -> float:
        """The chi-square that is left when the graph is free to move, as long as it stays roughly upright."""
        graph = self._graph
        if len(group) < 2:
            return 0.0
        errors, covariance, by_motion = self._errors(group, self.motion(group), caution)
        freedom = graph.by_axis(UNKNOWN_POSITION, UPRIGHT_VARIANCE)
        freedom[-1] = UNUSED_VARIANCE
        return float(errors @ np.linalg.solve(covariance + by_motion * freedom @ by_motion.T, errors))

    def _errors(self, group: Sequence[Known], motion: Array, caution: float) -> tuple[Array, Array, Array]:
        """Along the axes that are known: the errors, their covariance, and their slopes by a further motion."""
        graph = self._graph
        ours = SE3._of(motion) @ SE3._of(np.array([self._poses[key] for key in group]))
        theirs = SE3._of(np.array([self._anchors[key].pose for key in group]))
        errors = np.hstack([ours.translation - theirs.translation, (ours.rotation @ theirs.rotation.inverse()).log()])
        arms = (np.append(ours.translation[0] - position, IDENTITY[3:]) for position in ours.translation)
        by_motion = np.vstack([pose_ops.adjoint(arm, graph.dof) for arm in arms])
        rows = np.concatenate([self._anchors[key].known_axes & self._axes_seen(key) for key in group])
        covariance = self._covariance(group, motion, caution)[np.ix_(rows, rows)]
        return errors[:, graph.ros_axes].ravel()[rows], covariance, by_motion[rows]

    def _axes_seen(self, key: Known) -> Array:
        return self._graph.by_axis(1, key in self._oriented).astype(bool)

    def _covariance(self, group: Sequence[Known], motion: Array, caution: float) -> Array:
        dof = self._graph.dof
        rows = (dof * np.array([self._index[key] for key in group])[:, None] + np.arange(dof)).ravel()
        turned = (pose_ops.compose(rotation_of(motion), self._poses[key]) for key in group)
        axes = block_diagonal(*(pose_ops.to_fixed_axes(pose, dof) for pose in turned))
        return caution * sandwich(axes, self._of_graph[np.ix_(rows, rows)]) + self._of_anchors[np.ix_(rows, rows)]
