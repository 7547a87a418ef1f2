"""False closures, for the tests and the benchmarks."""

import itertools
from dataclasses import replace

import numpy as np

from se3_manifold import SE3
from se3_manifold.workbench.optimize import optimize
from se3_manifold.workbench.simulation import START, Event, Scenario


class NearMisses(Scenario):
    """Its false closures are off by only 2 to 6 m and up to 0.6 rad, which worse odometry could explain."""

    def _false_closures(self):
        random = self._random(2)
        for count in itertools.count() if self.false_share else ():
            every = self.closure_every * self.false_run * (1 - self.false_share) / self.false_share
            seconds = self.lap + (count + random.uniform(0, 0.2)) * every
            starts = np.array([[random.uniform(1, seconds - 10)], [seconds]])
            shift = random.normal(size=3) * [1, 1, 0 if self.planar else 0.3]
            shift *= random.uniform(2, 6) / np.linalg.norm(shift)
            error = SE3.from_ypr([*shift, random.uniform(-0.6, 0.6), 0, 0])
            stamps = START + np.round((starts + np.arange(self.false_run) * min(every / 6, 0.5)) * 1e9).astype(np.int64)
            thens, nows = self.truth(stamps[0]), self.truth(stamps[1])
            claims = thens.inverse() @ nows[0] @ error @ nows[0].inverse() @ nows
            for k, (then, now) in enumerate(stamps.T.tolist()):
                yield Event(now + 200_000_000, 'loop_closure', self._closure(then, now, claims[k], random))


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


def rms_after_alignment(points, reference):
    points, reference = points - points.mean(0), reference - reference.mean(0)
    u, _, vt = np.linalg.svd(points.T @ reference)
    return np.sqrt(np.mean(np.sum((points @ u @ vt - reference) ** 2, axis=1)))


def aligned_error(points, reference):
    """RMS after rigid alignment, as a share of the map's diagonal."""
    return rms_after_alignment(points, reference) / np.linalg.norm(np.ptp(reference, axis=0))
