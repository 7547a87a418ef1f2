"""A rover with wheels and an RTK receiver, which loses the sky while it drives through a barn."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from se3_manifold.fusion.config import DatumConfig
from se3_manifold.fusion.geodesy import place_of
from se3_manifold.fusion.readings import NO_COVARIANCE, SECOND, Reading
from se3_manifold.fusion.roles import NAV_SAT_FIX_MSG
from se3_manifold.geometry.poses import SE3
from se3_manifold.workbench.scenes.robot import ROBOT_KINDS, robot_events
from se3_manifold.workbench.simulation import START, Event, Scenario

DATUM = DatumConfig(48.137, 11.575, 520.0)  # As in config/rover.yaml.
INDOORS = (35.0, 55.0)  # Seconds from the start.
ANTENNA = SE3.from_ypr([-0.3, 0.0, 1.2, 0.0, 0.0, 0.0])
_DRIFT = (0.03, 0.01, 0.0, 0.0, 0.0, 0.012)  # Of wheels on grass, in a second: metres and radians.
_FIX_PERIOD, _FIX_DELAY = SECOND // 2, SECOND // 10
_FIX_STDDEV = np.array([0.05, 0.05, 0.1])  # Metres east, north and up.
_NO_FIX, _RTK_FIX = -1, 2  # NavSatStatus.


def scenario_of(seed: int) -> Scenario:
    return Scenario(seed, seconds=80, planar=True, lap=70, rate=10, drift=_DRIFT, closure_every=0)


def fixes(scenario: Scenario) -> Iterator[Event]:
    stamps = np.arange(START + _FIX_PERIOD // 3, START + round(scenario.seconds * SECOND), _FIX_PERIOD)
    errors = _FIX_STDDEV * np.random.default_rng([scenario.seed, 10]).standard_normal((len(stamps), 3))
    covariance = np.diag([*_FIX_STDDEV**2, 0.0, 0.0, 0.0]).ravel()
    for stamp, point in zip(stamps.tolist(), (scenario.truth(stamps) @ ANTENNA).translation + errors, strict=True):
        is_indoors = INDOORS[0] <= (stamp - START) / SECOND < INDOORS[1]
        values = (np.nan, np.nan, np.nan, _NO_FIX) if is_indoors else (*place_of(DATUM, point), _RTK_FIX)
        yield Event(stamp + _FIX_DELAY, 'gps/fix', Reading(stamp, 'gps_link', '', values, covariance, NO_COVARIANCE))


def write(path: Path, seed: int) -> str:
    scenario, kinds = scenario_of(seed), {**ROBOT_KINDS, 'gps/fix': NAV_SAT_FIX_MSG}
    scenario.write_with_truth(path, kinds, robot_events(scenario, {'gps_link': ANTENNA}), fixes(scenario))
    return 'the topics /odom, /gps/fix, /tf, /tf_static and /ground_truth'
