"""A bounded picture of the graph, for `path`, `graph` and the report."""

from itertools import islice
from typing import NamedTuple

import numpy as np

from se3_manifold.fusion.model import Model
from se3_manifold.geometry.arrays import Array
from se3_manifold.geometry.poses import SE3

_MOST_POSES, _MOST_OBSERVATIONS = 2000, 500


class View(NamedTuple):
    stamps: Array
    poses: Array
    kept: Array  # Line segments, (n, 2, 3): a closure's two ends, or from the robot to what it measured.
    rejected: Array


def view_of(model: Model) -> View:
    every = slice(None, None, -(len(model.stamps) // _MOST_POSES + 1))
    latest = list(islice(reversed(model.observations.values()), _MOST_OBSERVATIONS))
    slots, measured, _, _ = model.solver.get_factors([one.handle for one in latest])
    poses = model.solver.poses(np.append(slots[:, :2], model.variables[every][::-1]))
    lines = poses[: 2 * len(latest), :3].reshape(-1, 2, 3).copy()
    is_fix = slots[:, 0] == model.vertices['map'].variable
    lines[is_fix, 0] = SE3._of(measured[is_fix]).translation
    used = np.array([one.used for one in latest], bool)
    return View(np.array(model.stamps[every][::-1], np.int64), poses[2 * len(latest) :], lines[used], lines[~used])
