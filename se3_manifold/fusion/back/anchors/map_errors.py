"""The errors of `map_file`, as states of the graph.

Neighbours in a map share most of their error. Priors that ignored this would average it out, and would let the
neighbours drift apart. So each vertex is pinned to its pose in the map plus a state, and each state depends on a
neighbour's exactly as it does in the map. The states form a tree (Chow and Liu, 1968), so every one has its true
variance, and the time does not grow with the map.
"""

from dataclasses import dataclass, field

import numpy as np

from se3_manifold.fusion.back.anchors.atlas import Anchor, Atlas
from se3_manifold.fusion.back.linear_states import LinearStates, Vector
from se3_manifold.fusion.records import Prior
from se3_manifold.geometry import pose_ops
from se3_manifold.geometry.arrays import Array

_PINNED_VARIANCE = 1e-6  # m² and rad². No tag stays put to better than a millimetre, and less would cost digits.
_NEIGHBOURS = 3  # So many of the nearest are tried as a new state's parent. Each costs a covariance of the map.


@dataclass(eq=False)
class _Node:
    """One anchor's error."""

    anchor: Anchor
    vector: Vector
    parent: '_Node | None' = None
    ties: list[int] = field(default_factory=list)


class MapErrors:
    """Keeps a state for each prior that comes from `map_file`."""

    def __init__(self, states: LinearStates, atlas: Atlas) -> None:
        self._states, self._atlas = states, atlas
        self._nodes: dict[Prior, _Node] = {}

    def add(self, prior: Prior, anchor: Anchor) -> None:
        """The prior is in the graph. Its record keeps the anchor's own variances, and the solver gets these."""
        dof = len(anchor.variances)
        node = _Node(anchor, self._states.add(dof))
        others = list(self._nodes.values())
        distances = np.linalg.norm(
            np.reshape([one.anchor.pose[:3] for one in others], (-1, 3)) - anchor.pose[:3], axis=1
        )
        self._hang(node, [others[index] for index in np.argsort(distances, kind='stable')[:_NEIGHBOURS]])
        self._nodes[prior] = node
        axes = pose_ops.to_fixed_axes(anchor.pose, dof)
        self._states.pin(prior.handle, node.vector, -axes.T, axes.T * anchor.known_axes @ axes / _PINNED_VARIANCE)

    def remove(self, prior: Prior) -> None:
        """Call it once the prior has left the graph. Its children take its place."""
        if (node := self._nodes.pop(prior, None)) is None:
            return
        options = [node.parent] if node.parent else []
        for child in (one for one in self._nodes.values() if one.parent is node):
            self._hang(child, options)
            options = [*options[:1], child]
        self._states.remove_factors(node.ties)
        self._states.remove(node.vector)

    def _hang(self, node: _Node, options: list[_Node]) -> None:
        """From the one that says most about it."""
        dof = len(node.anchor.variances)
        joint = self._atlas.covariance([one.anchor for one in (node, *options)])
        choices: list[tuple[_Node | None, Array, Array]] = []
        for index, parent in enumerate(options, 1):
            theirs = slice(index * dof, (index + 1) * dof)
            slope = np.linalg.solve(joint[theirs, theirs], joint[theirs, :dof]).T
            choices.append((parent, slope, joint[:dof, :dof] - slope @ joint[theirs, :dof]))
        alone = None, np.zeros((dof, dof)), joint[:dof, :dof]
        node.parent, slope, covariance = min(choices, key=lambda one: np.linalg.slogdet(one[2])[1], default=alone)
        self._states.remove_factors(node.ties)
        earlier = node.parent.vector if node.parent else None
        node.ties = [self._states.condition(earlier, node.vector, slope, covariance)]
