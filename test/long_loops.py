"""A robot on a long circuit whose heading drifts, with closures that are true, false or in look-alike places."""

from dataclasses import dataclass

import numpy as np

from drives import Drive
from faulty_drives import WatchedRun
from se3_manifold import SE3
from se3_manifold.fusion.readings import NO_COVARIANCE, Reading, format_stamp
from se3_manifold.workbench.simulation import Event
from support import AUTO, at, changed, configure, diagonal

LAP, SPEED, RATE = 120.0, 2.0, 2  # Seconds, m/s and Hz. The circle is 76 m across.
_CLOSURE_STDDEV = np.array([0.05, 0.05, 0.05, 0.01, 0.01, 0.01])


@dataclass
class Circuit:
    seconds: float
    seed: int = 0
    planar: bool = True
    turn_noise: float = 0.01  # Radians for each root second. The odometry claims it.
    turn_error: float = 0.0  # Radians that the odometry turns too far in each lap.

    def __post_init__(self):
        self.drive = Drive(self.seconds, lambda _: (SPEED, 0, 0, 0, 0, 2 * np.pi / LAP), seed=self.seed)
        self._axes = np.array([1, 1, 0, 0, 0, 1] if self.planar else [1] * 6)

    def odometry(self):
        stddev = np.sqrt(RATE) * np.array([0.02, 0.02, 0.02, 0.001, 0.001, self.turn_noise]) * self._axes
        rate = (2 * np.pi + self.turn_error) / LAP
        return Drive(self.seconds, lambda _: (SPEED, 0, 0, 0, 0, rate), seed=self.seed + 1000).odometry(RATE, stddev)

    def closures(self, times, back=LAP, off=(0, 0, 0, 0, 0, 0)):
        """Each claims that the robot is where it was `back` seconds earlier, which is true only for whole laps.

        With `off`, they all agree that the robot has been moved by so much in the map.
        """
        events = []
        for seconds in times:
            here, noise = self.drive.truth(at(seconds)), _CLOSURE_STDDEV * self._axes * self.drive.random.normal(size=6)
            pose = (here.inverse() @ SE3.from_ypr(off) @ here).plus(noise).as_quat_xyzw()
            frame, claim = f'base_link@{format_stamp(at(seconds - back))}', diagonal(_CLOSURE_STDDEV**2)
            reading = Reading(at(seconds), frame, '', tuple(pose), claim, NO_COVARIANCE)
            events.append(Event(at(seconds + 0.1), 'loop_closure', reading))
        return events

    def events(self, closures):
        return sorted(self.odometry() + closures, key=lambda one: one.arrival)

    def run(self, closures, **parameters):
        return WatchedRun(configure(AUTO, two_d_mode=self.planar, **parameters), self.events(closures))

    def errors(self, track):
        return np.linalg.norm(self.drive.errors(track)[:, :3], axis=1)


def as_same_place(closures):
    """As a place recogniser sends them: the identity, with no covariance."""
    return [changed(one, values=(0, 0, 0, 0, 0, 0, 1), covariance=NO_COVARIANCE) for one in closures]
