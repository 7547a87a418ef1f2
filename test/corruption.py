"""False closures for graph files, for the tests and for benchmarks/solver.py."""

from dataclasses import replace

import numpy as np

from se3_manifold.workbench.optimize import optimize


def with_false_closures(data, run, rng):
    """As many false closures as true ones, in runs that agree with each other through the odometry."""
    true = np.flatnonzero(np.abs(data.first - data.second) > 1)
    count, poses = len(true) // run, optimize(data)[0].poses
    a, b = rng.integers(len(poses) - run, size=(2, 2 * count))
    a, b = (ends[np.abs(a - b) > 20][:count, None] for ends in (a, b))
    first, second = a + np.arange(run), b + np.arange(run)
    claim = poses.exp(rng.normal(0, 0.3, (count, 1, poses.dof)))
    measured = (poses[first].inverse() @ poses[a]) @ claim @ (poses[b].inverse() @ poses[second])
    return replace(
        data,
        first=np.append(data.first, first),
        second=np.append(data.second, second),
        measured=poses._of(np.vstack([data.measured._values, measured._values.reshape(first.size, -1)])),
        information=np.concatenate([data.information, data.information[rng.choice(true, first.size)]]),
    )


def aligned_error(points, reference):
    """RMS after rigid alignment, as a share of the map's diagonal."""
    points, reference = points - points.mean(0), reference - reference.mean(0)
    u, _, vt = np.linalg.svd(points.T @ reference)
    return np.sqrt(np.mean(np.sum((points @ u @ vt - reference) ** 2, axis=1))) / np.linalg.norm(
        np.ptp(reference, axis=0)
    )
