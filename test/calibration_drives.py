"""A ground robot whose wheels are biased and whose fixes' error persists, with known truth."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from faulty_drives import DATUM, METRES_PER_DEGREE, chained, planar
from se3_manifold.fusion.readings import NO_COVARIANCE, SECOND, Reading
from se3_manifold.workbench.simulation import START, Event
from support import Run, configure, diagonal, merged

RATE = 10  # Hz, of the wheels.


@dataclass(frozen=True)
class Outing:
    """It weaves across a field. The biases are as in `Bias`: what must be added to the wheels' motion."""

    seed: int = 0
    seconds: float = 120.0
    planar: bool = True
    biases: tuple[float, ...] = (0, 0, 0, 0)
    weave: float = 0.25  # The peak curvature, in rad/m.
    parked: tuple[float, float] = (0, 0)  # From and until, in seconds.
    wheel_noise: tuple[float, float] = (0.01, 0.003)  # Metres and radians in a second.
    wheel_claim: float = 1.0  # The variance that they send, over the true one.
    role: str = 'gnss'
    rate: float = 2.0
    stddev: float = 0.05  # Of a fix. A pose's heading has a third of it.
    correlation_time: float = 0.0
    claim: float = 1.0
    outage: tuple[float, float] = (0, 0)
    floating: tuple[float, float] = (0, 0)  # RTK is not fixed then, and errs by 50 times as much, as it says.

    def config(self, **parameters):
        sources = {'odom': {'role': 'odometry'}, 'fix': {'role': self.role}}
        return configure(sources, two_d_mode=self.planar, datum=DATUM, **parameters)

    def run(self, **parameters):
        return Run(self.config(**parameters), self.events())

    def truth(self, stamps):
        return planar(*self._rows[np.round((np.asarray(stamps) - START) * RATE / SECOND).astype(int)].T)

    def position_errors(self, track):
        """Metres, and NEES per horizontal axis."""
        errors = (self.truth(track.stamps).translation - track.poses[:, :3])[:, :2]
        squares = np.sum(errors * np.linalg.solve(track.covariances[:, :2, :2], errors[..., None])[..., 0], axis=1)
        return np.linalg.norm(errors, axis=1), squares / 2

    def events(self):
        return list(merged(self._wheels(), self._fixes()))

    @cached_property
    def _times(self):
        return np.arange(round(self.seconds * RATE) + 1) / RATE

    @cached_property
    def _nominal(self):
        """What the wheels would read without noise."""
        times = self._times[1:]
        moves = ~((self.parked[0] <= times) & (times < self.parked[1]))
        curvature = self.weave * np.sin(0.25 * times + self.seed)
        return np.column_stack([np.ones(len(times)), 0 * times, curvature]) * moves[:, None] / RATE

    @cached_property
    def _rows(self):
        (scale, turn_scale, mount_yaw, yaw_per_metre), (forward, _, turn) = self.biases, self._nominal.T
        steps = [(1 + scale) * forward, mount_yaw * forward, (1 + turn_scale) * turn + yaw_per_metre * forward]
        return chained(np.random.default_rng([self.seed, 0]).uniform(-3, 3, 3), np.column_stack(steps))

    def _wheels(self):
        stddevs = np.array(self.wheel_noise)[[0, 0, 1]]
        noise = np.random.default_rng([self.seed, 1]).standard_normal(self._nominal.shape) * stddevs / np.sqrt(RATE)
        claim = diagonal(np.repeat(self.wheel_noise, 3) ** 2 * RATE * self.wheel_claim)
        for tick, pose in enumerate(planar(*chained(np.zeros(3), self._nominal + noise).T).as_quat_xyzw()):
            stamp = START + tick * SECOND // RATE
            yield Event(stamp, 'odom', Reading(stamp, 'odom', 'base_link', tuple(pose), NO_COVARIANCE, claim))

    def _fixes(self):
        random = np.random.default_rng([self.seed, 2])
        kept = np.exp(-1 / (self.rate * self.correlation_time)) if self.correlation_time else 0.0
        error = random.standard_normal(4)
        for tick in range(2, len(self._times), round(RATE / self.rate)):
            error = kept * error + np.sqrt(1 - kept**2) * random.standard_normal(4)
            seconds, stamp = self._times[tick], START + tick * SECOND // RATE
            if self.outage[0] <= seconds < self.outage[1]:
                continue
            stddev = self.stddev * (50 if self.floating[0] <= seconds < self.floating[1] else 1)
            x, y, yaw, z = np.append(self._rows[tick], 0) + stddev * error * [1, 1, 1 / 3, 1]
            claim = diagonal(np.repeat([stddev, stddev / 3], 3) ** 2 * self.claim)
            if self.role == 'gnss':
                frame, values = 'base_link', (y / METRES_PER_DEGREE[0], 10 + x / METRES_PER_DEGREE[1], z, 0)
            else:
                frame, values = 'map', tuple(planar(x, y, yaw).as_quat_xyzw())
            yield Event(stamp + SECOND // 20, 'fix', Reading(stamp, frame, '', values, claim, NO_COVARIANCE))
