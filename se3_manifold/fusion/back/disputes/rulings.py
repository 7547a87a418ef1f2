"""Carries out a ruling against the odometry: it jumped, or it is slipping. The latest ruling can be overturned."""

import bisect

import numpy as np

from se3_manifold.fusion.back.disputes.accounts import fit_to, robot_knot
from se3_manifold.fusion.back.disputes.slack import loosen, loosen_once, loosened, stamp_before, tighten
from se3_manifold.fusion.back.factor_graph import FactorGraph
from se3_manifold.fusion.back.trajectory import Trajectory
from se3_manifold.fusion.keys import Knot, own_knot
from se3_manifold.fusion.readings import NEVER, SECOND
from se3_manifold.fusion.records import Condensed, Edge, Observation, Progress, Ruling, Slip, Witness
from se3_manifold.geometry import pose_ops
from se3_manifold.geometry.arrays import Array

# The odometry over a jump gets a standard deviation of a metre plus so many times the jump, and this variance in
# rad², so that it no longer pulls.
_LEAST_SLACK, _SLACK_PER_METRE, _TURN_SLACK = 1, 3, 2.0

# A slip is a steady error, and slack is white noise. It gets the variance of an error that lasts this many seconds.
_SLIP_PERSISTS = 4.0
# Fixes of the position alone cannot see a slipping robot turn. So its heading gets this variance in rad² when the
# slip begins, and this much more each second.
_TURN_AT_ONSET, _TURN_EACH_SECOND = 0.25, 0.02
_LATE_EDGES = 2 * SECOND  # A slow odometry's edges come this long after their knots.
# A slip is over when, for long enough to add up to so many of the witness's standard deviations, it has had less than
# this share of its speed.
_SLIP_SIGMAS, _SLIP_OVER = 10.0, 1 / 3
_SHORTEST_WATCH, _LONGEST_WATCH = (
    SECOND,
    15 * SECOND,
)  # The bounds on that time. The second also ends an unwatched slip.

_OVERTURN_WITHIN = 120 * SECOND  # A robot that seems to be carried back so soon had false observations instead.


class Rulings:
    """Loosens the odometry where it was wrong, and nowhere else. The caller gives the verdicts and solves."""

    def __init__(self, graph: FactorGraph, trajectory: Trajectory) -> None:
        self._graph, self._trajectory = graph, trajectory
        self.slip: Slip | None = None
        self._latest: Ruling | None = None

    @property
    def winner(self) -> Witness | None:
        """The witness that won the latest ruling, while that can still be overturned."""
        ruling, leader = self._latest, self._trajectory.leader
        if ruling is None or self._trajectory.horizon - ruling.stamp > _OVERTURN_WITHIN:
            return None
        is_measured = leader.covers(ruling.since, ruling.since) and leader.measured_since <= ruling.since
        return ruling.witness if is_measured and own_knot(ruling.since) in self._graph else None

    def loosened_for(self, closure: Observation) -> list[Edge]:
        """The edges that the latest ruling has loosened before this closure, if that was won by its source."""
        ruling = self._latest
        if ruling is None or ruling.witness != closure.witness or not ruling.since < closure.stamp <= ruling.stamp:
            return []
        return loosened(self._graph, ruling.since, closure.stamp)

    def make_final(self) -> None:
        self._latest = None

    def jump(self, witness: Witness, since: int, knot: Knot, motion: Array, is_revocable: bool) -> None:
        """At some time between the stamp `since` and the knot, the robot made this motion in the map."""
        here = self._graph.pose(knot)
        shift = float(np.linalg.norm(pose_ops.compose(motion, here)[:3] - here[:3]))
        self._jump(since, knot, motion, shift, is_revocable)
        self._note(witness, since)

    def relocate(self, knot: Knot, motion: Array, shift: float) -> None:
        """The user says that the robot was moved just before this knot, by up to `shift` metres."""
        self._jump(knot.stamp, knot, motion, shift)
        self._latest = self.slip = None

    def begin_slip(self, slip: Slip) -> None:
        """The odometry is loosened from the slip's start on, until `watch_slip` sees it agree again."""
        graph, end = self._graph, self._graph.stamps[-1]
        seconds, (rate, turn_rate) = (end - slip.start) / SECOND, _slack_rates(slip)
        growth = max(seconds / _SLIP_PERSISTS, 1.0)
        loosen_once(graph, slip.start, end, rate * seconds * growth, turn_rate * seconds * growth + _TURN_AT_ONSET)
        goes_on = self.slip and self._latest and self._latest.witness == slip.witness
        self._note(slip.witness, self._latest.since if goes_on and self._latest else slip.start)
        self.slip = slip

    def loosen_new_edges(self) -> None:
        if slip := self.slip:
            end = self._graph.stamps[-1]
            loosen(self._graph, max(slip.start, end - _LATE_EDGES), end, *_slack_rates(slip))
            if self._trajectory.horizon - slip.seen_at > _LONGEST_WATCH:
                self.slip = None

    def watch_slip(self, record: list[Observation]) -> bool:
        """Takes the observations in use of the witness that sees the slip. True if the slip has ended."""
        graph, slip, latest = self._graph, self.slip, record[-1]
        assert slip is not None
        self.slip, speeds = slip._replace(seen_at=latest.stamp), graph.by_axis(slip.speed, slip.turn_rate)
        sigmas_each_second = float(np.linalg.norm(graph.noise.whitener(latest) * speeds, axis=1).max())
        watch = np.clip(
            _SLIP_SIGMAS * SECOND / max(sigmas_each_second, _SLIP_SIGMAS / 60), _SHORTEST_WATCH, _LONGEST_WATCH
        )
        watched = [one for one in record if one.stamp >= latest.stamp - watch]
        first = record[max(len(record) - len(watched) - 1, 0)]
        seconds = (latest.stamp - first.stamp) / SECOND
        if seconds * SECOND < watch / 2 or first.stamp < slip.start:
            return False
        if self._mismatch(first, latest) > _SLIP_OVER * (slip.speed + slip.turn_rate) * seconds:
            return False
        self.slip, sound = None, watched[len(watched) // 2 :]
        self._follow_odometry_from(robot_knot(sound[0]))
        self._move_from(robot_knot(sound[0]).stamp, fit_to(graph, sound, robot_knot(sound[0])))
        return True

    def motion_back(self, knot: Knot) -> Array:
        """What would take the robot at this knot to where the odometry had it, before the latest ruling."""
        graph, ruling = self._graph, self._latest
        assert ruling is not None
        driven = self._trajectory.leader.parts(ruling.since, max(knot.stamp, ruling.since))[0]
        by_odometry = pose_ops.compose(graph.pose(own_knot(ruling.since)), driven)
        return pose_ops.compose(by_odometry, pose_ops.inverse(graph.pose(knot)))

    def overturn(self) -> bool:
        """Sets aside what was believed over the odometry, unless thinning has made some of that final."""
        graph, ruling = self._graph, self._latest
        assert ruling is not None
        self._latest = self.slip = None
        knots = graph.knots[bisect.bisect(graph.stamps, ruling.since) :]
        factors = [factor for knot in knots for factor in graph.factors_at(knot)]
        if any(isinstance(factor, Condensed) for factor in factors):
            return False
        for one in factors:
            if isinstance(one, Observation) and one.used and one.witness == ruling.witness:
                graph.set_used(one, False)
                graph.set_aside([one], True)
        self._follow_odometry_from(own_knot(ruling.since))
        return True

    def save(self, progress: Progress) -> None:
        progress.slip, progress.ruling = self.slip, self._latest

    def restore(self, progress: Progress) -> None:
        self.slip, self._latest = progress.slip, progress.ruling

    def _note(self, witness: Witness, since: int) -> None:
        self._latest = Ruling(witness, stamp_before(self._graph, since + 1), self._trajectory.horizon)

    def _jump(self, since: int, knot: Knot, motion: Array, shift: float, is_revocable: bool = False) -> None:
        start = min(since, stamp_before(self._graph, knot.stamp))
        loosen_once(
            self._graph, start, knot.stamp, (_LEAST_SLACK + _SLACK_PER_METRE * shift) ** 2, _TURN_SLACK, is_revocable
        )
        self._move_from(knot.stamp, motion)

    def _move_from(self, stamp: int, motion: Array) -> None:
        graph = self._graph
        graph.move(graph.knots[bisect.bisect_left(graph.stamps, stamp) :], motion)

    def _follow_odometry_from(self, start: Knot) -> None:
        """Tightens it from this knot on, and puts the later knots where it says."""
        graph, leader = self._graph, self._trajectory.leader
        tighten(graph, start.stamp, NEVER)
        knots = graph.knots[bisect.bisect(graph.stamps, start.stamp) :]
        if knots and leader.covers(start.stamp, start.stamp):
            track = leader.track_over(start.stamp, leader.last)
            map_T_track = pose_ops.compose(graph.pose(start), pose_ops.inverse(track.pose_at(start.stamp)))
            graph.set_poses(knots, np.array([track.pose_at(min(knot.stamp, leader.last)) for knot in knots]))
            graph.move(knots, map_T_track)

    def _mismatch(self, first: Observation, last: Observation) -> float:
        """Metres plus radians between the estimate's motion and the odometry's, as far as the witness can tell."""
        graph, (start, end) = self._graph, (robot_knot(first), robot_knot(last))
        ours = pose_ops.between(graph.pose(start), graph.pose(end))
        theirs = self._trajectory.leader.parts(start.stamp, end.stamp)[0]
        if not last.whitener[:, graph.space :].any():
            return float(abs(np.linalg.norm(ours[:3]) - np.linalg.norm(theirs[:3])))
        return float(np.linalg.norm(pose_ops.log(pose_ops.between(ours, theirs), graph.dof)))


def _slack_rates(slip: Slip) -> tuple[float, float]:
    """In m² and rad² for each second."""
    return slip.speed**2 * _SLIP_PERSISTS, slip.turn_rate**2 * _SLIP_PERSISTS + _TURN_EACH_SECOND
