"""How many knots the graph should hold.

`max_poses` is a ceiling. Laps of a small area, with closures between any two of them, fill the Cholesky
factor in long before it is reached. From then on, the number of knots follows the area covered. Many sources fill the
memory long before it too, and then the number of knots follows the factors that each has.
"""

import numpy as np

from se3_manifold.fusion.back.factor_graph import FactorGraph
from se3_manifold.geometry.arrays import Array

# One factorisation may take this many flops for each pose of `max_poses`, and never fewer than the second
# figure, which is some tens of milliseconds. A graph that needs more has filled in.
_FLOPS_PER_POSE, _FEWEST_FLOPS = 10_000, 2e8
_CHAIN_FLOPS = 100  # For each knot, times the cube of its axes. A shallow tree may take so many without any closure.
_CELL = 1.0  # Metres. The area covered is counted in cubes of this size.
_KNOTS_PER_CELL, _FEWEST_KNOTS = 4, 1000  # Thinning to this keeps closures and smoothing accurate.
# A knot has up to so many edges and observations on an ordinary robot. Beyond those, the graph has room for one to
# every second pose of `max_poses`, and for at least the second figure, which is some 20 MB.
_USUAL_FACTORS, _FEWEST_EXTRA_FACTORS = 4, 5000
_FEWEST_CROWDED_KNOTS = 200  # However many factors they have, the latest of so many span a dispute.
_KNOTS_PER_CHECK = 200  # Counting cells reads every knot, so it is done this seldom.
_CELL_HASH = (1, 2_000_003, 4_000_000_000_039)  # Cells that are under a million apart get different numbers.


def first_in_each_cell(positions: Array, size: float) -> Array:
    """The index of the first position in each cube of a grid."""
    cells = np.floor((positions - positions[0]) / size + 0.5).astype(np.int64)
    return np.unique(cells @ _CELL_HASH, return_index=True)[1]


class KnotBudget:
    """`allowed` approaches `target` by one for each new knot, so that no step has much to thin."""

    def __init__(self, graph: FactorGraph) -> None:
        self._graph, self._ceiling = graph, graph.config.max_poses
        self.allowed = self._ceiling
        self.for_area = 0  # Zero until the graph has filled in. It never falls, since thinning empties cells.
        self._made_at_update = self._made_at_check = 0

    def resume(self, for_area: int, knots_made: int) -> None:
        self.for_area, self._made_at_update = for_area, knots_made
        self._made_at_check = knots_made - knots_made % _KNOTS_PER_CHECK

    @property
    def target(self) -> int:
        graph, knots = self._graph, len(self._graph.knots)
        extra_factors = max(len(graph.edges) + len(graph.observations) - _USUAL_FACTORS * knots, 1)
        for_factors = knots * max(self._ceiling // 2, _FEWEST_EXTRA_FACTORS) // extra_factors
        return min(self._ceiling, self.for_area or self._ceiling, max(for_factors, _FEWEST_CROWDED_KNOTS))

    def update(self, knots_made: int) -> None:
        if knots_made - self._made_at_check >= _KNOTS_PER_CHECK:
            self._made_at_check = knots_made
            self._measure_area()
        new_knots, self._made_at_update = knots_made - self._made_at_update, knots_made
        self.allowed = max(self.target, min(self.allowed, len(self._graph.knots)) - new_knots)

    def _measure_area(self) -> None:
        graph = self._graph
        of_chain = _CHAIN_FLOPS * graph.dof**3 * len(graph.knots)
        if self.for_area or graph.factorisation_flops() > max(_FEWEST_FLOPS, _FLOPS_PER_POSE * self._ceiling, of_chain):
            cells = len(first_in_each_cell(graph.poses(graph.knots)[:, :3], _CELL))
            self.for_area = max(self.for_area, _FEWEST_KNOTS, _KNOTS_PER_CELL * cells)
