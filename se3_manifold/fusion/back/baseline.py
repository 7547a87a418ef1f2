"""Holds the heading until fixes of the position alone start to show it: once the odometry puts two of them apart.

The graph's own poses cannot tell when that is, since the very noise of the fixes draws them apart.
"""

import math
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

import numpy as np

from se3_manifold.fusion.back.factor_graph import FactorGraph
from se3_manifold.fusion.back.relations import between_bases
from se3_manifold.fusion.back.trajectory import Trajectory
from se3_manifold.fusion.covariances import UNKNOWN_HEADING
from se3_manifold.fusion.keys import MAP, SensorKey
from se3_manifold.fusion.readings import IDENTITY, SECOND, extent_of
from se3_manifold.fusion.records import Condensed, Factor, Observation, Prior, PriorKind
from se3_manifold.geometry import pose_ops
from se3_manifold.geometry.arrays import Array

# A new fix is compared with so many earlier ones. Mark k is renewed at every 2^k-th fix, so all ages occur.
_MARKS = 20
HELD_VARIANCE = 1e-4  # rad². While nothing measures the map's tilt or its heading, that is held to half a degree.
_LEAST_TURN = 0.1  # Radians. Less may be a standing robot's jitter.
_FACTORS_SEARCHED = 40  # After a restart, the latest fix in use is among so many.
_MOST_PRIORS = 2000  # A search for fixes passes over no more factors, which bounds its time.
_FIX_SIGMAS = 1.5  # Two fixes that are this far apart give the heading to about a radian.
_DRIFT_SIGMAS = 4.5  # A standing robot's odometry does not drift further, in a day of fixes.
# Whatever noise an odometry claims, a standing robot's drifts by no more than this, in metres and m/s.
_MOST_JITTER, _MOST_CREEP = 0.1, 0.05
_ROUNDED_SHARE = 1e-9  # A direction with a smaller share of a factor's information is not measured by it.
_NO_INFORMATION = 1e-12  # 1/m². It stands for none in a division.


def latest_at_map(graph: FactorGraph, most: int) -> list[Factor]:
    """The newest factors from the map, without an IMU's priors, which would crowd out fixes that are rare."""
    imus, factors = graph.config.imus, graph.newest_factors_at(MAP, most + _MOST_PRIORS)
    return list(islice((one for one in factors if one.source not in imus), most))


class _Mark(NamedTuple):
    """One fix, where the odometry alone puts it."""

    stamp: int
    base: Array  # The robot's pose.
    sensor: Array  # Its sensor's position.
    measured: Array  # Where the fix puts that in the map.
    drift: float  # m². The variance that the odometry has claimed since the first fix.
    stddev: float  # Metres: the fix's own, in its best horizontal direction.


class Leg(NamedTuple):
    """The way from one fix to another, along the map's axes."""

    driven: Array  # By the odometry, with the heading that is held.
    measured: Array
    stddev: float  # Metres: that of the later fix.

    @property
    def turn(self) -> float:
        """Radians about the vertical that take the first to the second."""
        (x, y), (east, north) = self.driven[:2], self.measured[:2]
        return math.atan2(x * north - y * east, x * east + y * north)


class Baseline:
    """Some of the fixes that have been used while the heading is held."""

    def __init__(self, graph: FactorGraph, trajectory: Trajectory) -> None:
        self._graph, self._trajectory = graph, trajectory
        self._marks: list[_Mark] = []  # The latest is the first.
        self._count = 0
        self._hold: Prior | None = None  # On the heading at the latest fix. The gauge's own is on the first knot.
        self._turned = 0.0  # Radians by the odometry, since that heading was last taken from the estimate.
        self._sensor: SensorKey | None = None  # That of the latest.

    def add(self, fix: Observation) -> None:
        mark = self._mark_of(fix)
        self._hold_heading_at(fix, mark)
        self._marks = [mark if self._count % 2**k == 0 else self._marks[k] for k in range(_MARKS)]
        self._count, self._sensor = self._count + 1, fix.second_mount

    def leg_to(self, fix: Observation) -> Leg | None:
        """From the earlier fix that is most clearly elsewhere, if any is."""
        if not self._marks:
            return None
        new = self._mark_of(fix)
        old = max(self._marks, key=lambda mark: _separation(mark, new))
        if _separation(old, new) <= 1:
            return None
        map_T_track = pose_ops.compose(self._graph.pose(fix.second), pose_ops.inverse(new.base))
        return Leg(
            pose_ops.to_fixed_axes(map_T_track, 6)[:3, :3] @ (new.sensor - old.sensor),
            new.measured - old.measured,
            new.stddev,
        )

    def reach(self, stamp: int) -> float:
        """Metres from the fixes to the robot at this stamp: the arm on which an error of the heading moves it."""
        if not self._marks:
            return 0.0
        latest, position = self._marks[0], self._carried(stamp)[0][:3]
        spread = min(max(math.dist(latest.sensor, old.sensor) for old in self._marks), _FIX_SIGMAS * latest.stddev)
        return math.dist(position[:2], latest.sensor[:2]) + spread

    @property
    def place(self) -> Array | None:
        """Where the latest fix is in the map."""
        return self._marks[0].measured if self._marks else None

    def follow(self, motion: Array) -> None:
        """The map has been turned by this motion, and the heading that is held turns with it."""
        if (hold := self._hold) and hold.in_graph:
            hold.measured = pose_ops.compose(motion, hold.measured)
            self._graph.refresh(hold)

    def release(self) -> None:
        """Stops holding the heading, and leaves only a position in what thinning has made of the fixes.

        Thinning took the odometry's jitter for a baseline, so those factors confirm whatever heading was held.
        """
        graph, space = self._graph, self._graph.space
        self._remove_hold()
        for factor in [one for one in graph.factors_at(MAP) if isinstance(one, Condensed) and one.first == MAP]:
            mount, estimate = factor.second_mount or self._sensor, graph.pose(factor.second)
            relation = between_bases(graph, factor, factor.information, estimate, {})
            relation, estimate = (
                relation.with_second_moved(graph.pose(mount)),
                pose_ops.compose(estimate, graph.pose(mount)),
            )
            information = np.zeros_like(relation.information)
            information[:space, :space] = relation.information[:space, :space]
            slope = relation.information @ pose_ops.log(pose_ops.between(relation.pose, estimate), graph.dof)
            measured = pose_ops.compose(estimate, pose_ops.exp(-np.linalg.pinv(information, _ROUNDED_SHARE) @ slope))
            graph.remove(factor)
            graph.add(Condensed(second=factor.second, second_mount=mount, measured=measured, information=information))

    def resume(self) -> None:
        """After a restart, it starts again from the latest fix."""
        latest = latest_at_map(self._graph, _FACTORS_SEARCHED)
        priors = (one for one in latest if isinstance(one, Prior) and one.kind is PriorKind.LEVEL)
        self._hold = next((one for one in priors if not one.source), None)
        fixes = (one for one in latest if isinstance(one, Observation) and one.used and not one.via_alias)
        if fix := next(fixes, None):
            self._marks, self._count, self._sensor = [self._mark_of(fix)] * _MARKS, 1, fix.second_mount

    def _hold_heading_at(self, fix: Observation, mark: _Mark) -> None:
        """Otherwise fixes that wander would swing the robot about, as far as its odometry's noise allows."""
        graph, hold = self._graph, self._hold
        if not self._marks:
            return
        motion = pose_ops.between(self._marks[0].base, mark.base)
        self._turned += extent_of(motion)[1]
        if hold and self._turned < _LEAST_TURN:
            pose = pose_ops.compose(hold.measured, motion)
        else:  # Other sources have their say about a real turn.
            pose, self._turned = graph.pose(fix.second), 0.0
        self._remove_hold()
        vertical = pose_ops.to_fixed_axes(pose, graph.dof)[-1]
        information = np.outer(vertical, vertical) / HELD_VARIANCE
        self._hold = Prior(second=fix.second, measured=pose, information=information, kind=PriorKind.LEVEL)
        graph.add(self._hold)  # Thinning drops a prior of this kind.

    def _remove_hold(self) -> None:
        if self._hold and self._hold.in_graph:
            self._graph.remove(self._hold)

    def _mark_of(self, fix: Observation) -> _Mark:
        graph = self._graph
        base, drift = self._carried(fix.stamp)
        # Two fixes share most of an error that persists, so what is learnt of that must not delay the heading.
        whitener = fix.whitener if graph.noise.has_state(fix) else graph.noise.whitener(fix)
        rows = (whitener @ pose_ops.to_fixed_axes(fix.measured, graph.dof).T)[:, :2]
        stddev = 1 / math.sqrt(np.square(rows).sum(axis=0).max() / fix.messages + _NO_INFORMATION)
        sensor = pose_ops.compose(base, graph.pose(fix.second_mount))[:3]
        return _Mark(fix.stamp, base, sensor, fix.measured[:3], drift, stddev)

    def _carried(self, stamp: int) -> tuple[Array, float]:
        """The robot's pose and the drift at a stamp, from the latest mark."""
        if not self._marks:
            return IDENTITY, 0.0
        latest = self._marks[0]
        try:
            motion, parts = self._trajectory.leader.parts(*sorted((latest.stamp, stamp)))
        except IndexError:  # The archive has lost the odometry.
            return latest.base, latest.drift
        motion = motion if stamp >= latest.stamp else pose_ops.inverse(motion)
        drift = parts.sum(axis=0).diagonal()[: self._graph.space].max()
        return pose_ops.compose(latest.base, motion), latest.drift + float(drift)


class YoungHeading:
    """The doubt about a heading that motion has only just shown, beyond what the graph's covariance holds."""

    def __init__(self, trajectory: Trajectory, leg: Leg, stamp: int) -> None:
        self._trajectory, self._stamp, self._stddev = trajectory, stamp, leg.stddev
        self._way = float(np.linalg.norm(leg.driven))  # Metres by the odometry, up to that stamp.

    def add(self, fix: Observation) -> None:
        if fix.stamp > self._stamp:
            with suppress(IndexError):  # The archive has lost the odometry.
                self._way += extent_of(self._trajectory.leader.parts(self._stamp, fix.stamp)[0])[0]
            self._stamp = fix.stamp

    def variances(self) -> Array:
        """By ROS axis.

        While the way is hardly longer than one fix's error, the estimate may also be in the wrong valley of the cost.
        That doubt fades fast.
        """
        of_valley = (_FIX_SIGMAS * self._stddev / self._way) ** 4
        of_position = of_valley * self._way**2
        return np.array([of_position, of_position, 0.0, 0.0, 0.0, min(of_valley, UNKNOWN_HEADING)])


def _separation(old: _Mark, new: _Mark) -> float:
    """Their distance by the odometry, over the least that tells something."""
    seconds = abs(new.stamp - old.stamp) / SECOND
    drift = min(_DRIFT_SIGMAS * math.sqrt(new.drift - old.drift), _MOST_JITTER + _MOST_CREEP * seconds)
    return math.dist(new.sensor, old.sensor) / (_FIX_SIGMAS * max(new.stddev, old.stddev) + drift)
