"""Tells the user of the disputes that have lasted, and widens the covariance to cover both of their sides."""

from collections.abc import Iterator

import numpy as np

from se3_manifold.fusion.back.disputes.arbiter import Arbiter
from se3_manifold.fusion.back.disputes.cross_check import CrossCheck
from se3_manifold.fusion.back.disputes.diagnosis import diagnose
from se3_manifold.fusion.back.disputes.leaps import Leap
from se3_manifold.fusion.back.disputes.register import FEWEST, sentence
from se3_manifold.fusion.back.disputes.witnesses import name_of
from se3_manifold.fusion.back.factor_graph import FactorGraph
from se3_manifold.fusion.back.trajectory import Trajectory
from se3_manifold.fusion.exchange import Doubt
from se3_manifold.fusion.readings import NEVER, SECOND, rotation_of
from se3_manifold.fusion.records import Dispute, Split
from se3_manifold.fusion.status import WARNING, Notices
from se3_manifold.geometry import pose_ops
from se3_manifold.geometry.arrays import Array

# A dispute is told once it has stood for this long, so that a fast source's spike raises no alarm. A driver may
# repeat its last value for the second time, until it has a new one.
_TOLD_AFTER, _FROZEN_TOLD_AFTER = SECOND // 2, SECOND
# One rejection is enough only if nothing had confirmed the pose for this long. The next would then come too late.
_UNCONFIRMED = 3 * SECOND // 2
# Until then the covariance allows for the chance that a lone rejection is the first of many. It stays within this share
# of the limits, so that it raises no alarm either.
_LONE_ODDS, _UNTOLD_SHARE = 1 / 8, 0.5
_LEAP_TOLD_AFTER = 10 * SECOND  # By then the closures that follow a true leap have usually confirmed it.
LEAP_ODDS = 0.25  # The covariance allows for this chance that a leap which nothing has confirmed is false.
_PREDICTED_FOR = 0.5  # Seconds for which the front end may follow a faulty odometry beyond the newest knot.
_DIAGNOSE_EVERY = 5 * SECOND  # What is learnt of an odometry changes slowly.


class Doubts:
    """What the disputes and the cross-check of the odometries mean for the fused pose."""

    def __init__(
        self, graph: FactorGraph, trajectory: Trajectory, arbiter: Arbiter, cross_check: CrossCheck, notices: Notices
    ) -> None:
        self._graph, self._trajectory, self._notices = graph, trajectory, notices
        self._register, self._rulings, self._cross_check = arbiter.register, arbiter.rulings, cross_check
        self._leaps = arbiter.leaps
        self._leap: Leap | None = None  # The one that is in doubt.
        self._diagnosed: list[Doubt] = []
        self._diagnosed_in = -1  # Counts the periods of map time.
        self.present: tuple[Doubt, ...] = ()

    @property
    def next_due_at(self) -> int:
        """The stamp at which another dispute will have lasted."""
        dues = (self._due_at(one) for one in self._register.open.values())
        return min((due for due in dues if due > self._trajectory.horizon), default=NEVER)

    def update(self) -> None:
        """Each new doubt is also a notice, so that it is logged and becomes a finding."""
        self._leap = self._leaps.in_doubt()
        present = dict(self._find())
        for doubt, kind in present.items():
            if doubt not in self.present:
                self._notices.note(doubt.source, kind, WARNING, doubt.cause.removeprefix(f'{doubt.source}: '))
        self.present = tuple(present)

    def extra_variance(self) -> Array:
        """By ROS axis."""
        graph, variance = self._graph, np.zeros(self._graph.dof)
        for dispute in self._register.open.values():
            if not dispute.is_outvoted:
                variance = np.maximum(variance, self._cover(dispute))
        if self._leap:
            variance = np.maximum(variance, graph.by_axis(LEAP_ODDS * self._leap.shift**2, 0.0))
        slip, split = self._rulings.slip, self._cross_check.split
        if slip:
            variance += graph.by_axis(slip.speed, slip.turn_rate) ** 2 * _PREDICTED_FOR**2
        if split and self._trajectory.leader.source in split.suspects:
            variance += graph.by_axis(*split.rates) ** 2 * _PREDICTED_FOR**2
        by_ros_axis = np.zeros(6)
        by_ros_axis[graph.ros_axes] = variance
        return by_ros_axis

    def _cover(self, dispute: Dispute) -> Array:
        """The variance that reaches from the newest knot to where the witness would have it."""
        graph, config = self._graph, self._graph.config
        pose, record = graph.pose(graph.knots[-1]), self._register.witnesses.record(dispute.witness)
        there = pose_ops.compose(dispute.motion, pose)
        turn = pose_ops.log(rotation_of(dispute.motion), graph.dof)[graph.space :]
        squares = np.append((there - pose)[: graph.space], turn) ** 2
        squares[:2] = squares[:2].sum()  # The output has no room for a direction.
        if self._due_at(dispute) <= self._trajectory.horizon:
            return squares
        if not record or record[-1].is_frozen:
            return 0 * squares
        limits = graph.by_axis(config.max_position_stddev, config.max_heading_stddev) * _UNTOLD_SHARE
        return np.minimum(squares * (1 if record[-1].stamp > dispute.start else _LONE_ODDS), limits**2)

    def _find(self) -> Iterator[tuple[Doubt, str]]:
        """Each doubt, the gravest first, with the kind of its notice."""
        # The slack of a jump would pass for an odometry that keeps slipping.
        for doubt in () if self._leap and self._leap.loosened else self._diagnose():
            yield doubt, 'diagnosis'
        for dispute in sorted(self._lasting(), key=lambda one: one.is_outvoted):
            yield self._of_dispute(dispute), f'disputed {name_of(dispute.witness)}'
        if self._leap and self._is_told(self._leap):
            yield _of_leap(self._leap), 'leap'
        if split := self._cross_check.split:
            yield _of_split(split), 'split'
        if slip := self._rulings.slip:
            source, witness = self._trajectory.leader.source, name_of(slip.witness)
            yield Doubt(source, f'{source}: it is slipping, stuck or stalled, so {witness} is followed.'), 'slipping'
        for source in self._register.witnesses.believed_against_the_gate():
            yield Doubt(source, f'{source}: it disagrees with the rest, but `reject_outliers` is off.'), 'disputed'

    def _diagnose(self) -> list[Doubt]:
        horizon = self._trajectory.horizon
        if horizon // _DIAGNOSE_EVERY != self._diagnosed_in:
            live = (one for one in self._trajectory.histories.values() if not one.is_silent_at(horizon))
            self._diagnosed = [doubt for one in live if (doubt := diagnose(self._graph, one))]
            self._diagnosed_in = horizon // _DIAGNOSE_EVERY
        return self._diagnosed

    def _lasting(self) -> list[Dispute]:
        return [one for one in self._register.open.values() if self._due_at(one) <= self._trajectory.horizon]

    def _due_at(self, dispute: Dispute) -> int:
        """Runs of false closures are ordinary, so those are never told. Closures to `map_file` are, if they agree."""
        record = self._register.witnesses.record(dispute.witness)
        if self._register.is_dormant(dispute) or record[-1].is_closure:
            return NEVER
        if record[-1].is_map_closure and sum(one.is_set_aside for one in self._register.run_of(dispute)) < FEWEST:
            return NEVER
        is_repeated = record[-1].stamp > dispute.start
        if record[-1].is_frozen:
            return dispute.start + _FROZEN_TOLD_AFTER if is_repeated else NEVER
        return dispute.start + _TOLD_AFTER if is_repeated or dispute.start - dispute.since >= _UNCONFIRMED else NEVER

    def _is_told(self, leap: Leap) -> bool:
        """A short leap does no more harm than the user allows, unless it overruled the odometry."""
        has_waited = self._trajectory.horizon - leap.closure.stamp >= _LEAP_TOLD_AFTER
        return bool(leap.loosened) or (has_waited and leap.shift > self._graph.config.max_position_stddev)

    def _of_dispute(self, dispute: Dispute) -> Doubt:
        if self._register.witnesses.record(dispute.witness)[-1].is_frozen:
            text = 'is frozen: it repeats one value while the odometry moves. The odometry is followed.'
        elif dispute.is_outvoted:
            text = 'disagrees with the other sources, which agree with each other, so it is set aside.'
        else:
            text = 'disagrees with the odometry, and it is not yet known which is right.'
        return Doubt(dispute.source, f'{dispute.source}: {sentence(dispute, text)}')


def _of_leap(leap: Leap) -> Doubt:
    source, moved = leap.closure.source, f'moved the robot by {leap.shift:.0f} m'
    if leap.loosened:
        text = f'its closures have {moved} against the odometry. It was carried, or two places look alike'
    else:
        text = f'one closure has {moved}, and no other has confirmed it'
    return Doubt(source, f'{source}: the map is in doubt: {text}.')


def _of_split(split: Split) -> Doubt:
    source, cleared = split.suspects[0], [name for name in split.involved if name not in split.suspects]
    if cleared:
        text = f'it is slipping, stuck or stalled: {" and ".join(cleared)} and the other sources outvote it.'
    else:
        text = f'it disagrees with {" and ".join(split.suspects[1:])}, and it is not yet known which is right.'
    return Doubt(source, f'{source}: {text}')
