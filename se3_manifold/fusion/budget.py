"""How many poses the graph should hold.

`max_poses` is a ceiling. Laps of a small area, with closures between any two of them, fill the factor
in long before it is reached. From then on, the number of poses follows the area covered.
"""

import numpy as np

from se3_manifold.fusion.model import Model
from se3_manifold.geometry.arrays import Array

_FLOPS_PER_POSE, _FEWEST_FLOPS = 10_000, 2e8  # Of one factorisation. A higher `max_poses` allows more.
_CELL, _POSES_PER_CELL, _FEWEST_POSES = 1.0, 4, 1000
_CHECK_EVERY = 200  # Knots.


def first_in_each_cell(positions: Array, size: float) -> Array:
    cells = np.floor((positions - positions[0]) / size + 0.5).astype(np.int64)
    return np.unique(cells @ [1, 2_000_003, 4_000_000_000_039], return_index=True)[1]


class PoseBudget:
    def __init__(self, model: Model) -> None:
        self._model = model
        self.allowed = model.config.max_poses
        self._for_area = 0  # It never falls, since thinning itself empties cells.
        self._made = self._checked = 0

    @property
    def target(self) -> int:
        ceiling = self._model.config.max_poses
        return min(ceiling, self._for_area or ceiling)

    def update(self, knots_made: int) -> None:
        """`allowed` approaches `target` by one pose for each new knot, so that no update has much to fold."""
        if knots_made - self._checked >= _CHECK_EVERY:
            self._checked = knots_made
            self._measure()
        self.allowed = max(self.target, min(self.allowed, len(self._model.stamps)) - (knots_made - self._made))
        self._made = knots_made

    def _measure(self) -> None:
        model, ceiling = self._model, self._model.config.max_poses
        if self._for_area or model.solver.size()[1] > max(_FEWEST_FLOPS, _FLOPS_PER_POSE * ceiling):
            cells = len(first_in_each_cell(model.solver.poses(model.variables)[:, :3], _CELL))
            self._for_area = max(self._for_area, _FEWEST_POSES, _POSES_PER_CELL * cells)
