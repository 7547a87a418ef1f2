"""Decides who is wrong when a witness keeps disagreeing with the estimate.

Its observations are held back while the explanations compete: an earlier observation was false, the witness is wrong
for a stretch, or the odometry drifted, slipped or jumped. `doubts.py` tells the user until one of them wins.
"""

from collections.abc import Collection, Sequence
from itertools import takewhile

import numpy as np

from se3_manifold.fusion.back import trends
from se3_manifold.fusion.back.accounts import Account, Accounts, robot_knot
from se3_manifold.fusion.back.factor_graph import FactorGraph
from se3_manifold.fusion.back.gauge import Gauge
from se3_manifold.fusion.back.learning import Learner
from se3_manifold.fusion.back.outliers import Judge
from se3_manifold.fusion.back.rulings import Rulings
from se3_manifold.fusion.back.trajectory import Trajectory
from se3_manifold.fusion.back.witnesses import Witnesses, innovations_of, name_of
from se3_manifold.fusion.keys import Knot
from se3_manifold.fusion.readings import IDENTITY, NEVER, NO_STAMP, SECOND
from se3_manifold.fusion.records import Dispute, Observation, Progress, Slip, Witness
from se3_manifold.fusion.status import WARNING, Notices
from se3_manifold.geometry.arrays import Array

_WORTH_A_LOOK = 2.0  # Chi-square per axis. An observation that fits better than this completes no offset.
_WEIGH_EVERY = SECOND // 6  # A dispute has hardly changed before this.
_LATEST = 5  # So many of a dispute's latest observations say where its witness puts the robot now.
_FITTED = 20  # So many show which way it is turned, too.
_FADED = 0.5  # A dispute is over once the estimate has moved to within this share of the disagreement.
_FORGOTTEN_AFTER = 5 * SECOND  # A witness that was outvoted and has been silent for so long is no longer suspect.

# What a witness needs in order to win. False closures come in runs that agree, so they need more.
_FEWEST_TO_WIN, _FEWEST_FOR_JUMP, _FEWEST_CLOSURES = 3, 5, 9
_SHORTEST_CASE = SECOND  # A localiser's glitch is over sooner.
_LEAST_SLIP_LIMIT, _SLIP_MARGIN = 2.0, 2.5  # A slip is no faster than this in m/s, or so many times the recent peak.
# Under `auto`, an error may be the odometry's drift if it built up gradually, or in a gap of the first length. Drift
# that is back within the second is a slip.
_GAP, _DRIFT_RECURS = 5 * SECOND, 10 * SECOND

# A dispute holds up the thinning of a standing robot's knots, but only of those within this time.
_LONGEST_UNDECIDED = 60 * SECOND


class Disputes:
    """The open disputes, by witness, and the verdict on each observation that can be tested."""

    def __init__(
        self, graph: FactorGraph, trajectory: Trajectory, gauge: Gauge, judge: Judge, learner: Learner, notices: Notices
    ) -> None:
        self._graph, self._trajectory, self._gauge = graph, trajectory, gauge
        self._judge, self._learner, self._notices = judge, learner, notices
        self.witnesses, self.rulings = Witnesses(graph, trajectory), Rulings(graph, trajectory)
        self._accounts = Accounts(graph, trajectory, self.witnesses)
        self.open: dict[Witness, Dispute] = {}
        self.large_moves = 0  # How often the map, or a part of it, has been moved as a whole.
        self.noise_has_changed = False  # So a review should learn it afresh.
        self._drifted_at = NO_STAMP

    @property
    def undecided_from(self) -> int:
        """The stamp from which a ruling may yet move the knots."""
        since = min((one.since for one in self.open.values() if not one.is_outvoted), default=NEVER)
        return max(since, self._trajectory.horizon - _LONGEST_UNDECIDED)

    def hear(self, observation: Observation, passes: bool) -> None:
        """Takes an observation that is in the graph, switched off, and that passed the gate or not."""
        record = self.witnesses.record(observation.witness)
        is_late = observation.stamp < max(record[-1].stamp if record else 0, self.rulings.final_until + 1)
        if is_late or observation.via_alias:  # It says nothing about the present.
            observation.innovation = None
            self._graph.set_used(observation, passes)
        else:
            if self.witnesses.is_frozen(observation):
                self._graph.set_frozen(observation)
            self.witnesses.add(observation)
            self._follow_witness(observation, passes and not observation.is_frozen)
        if not passes and not observation.is_frozen:
            self._blame_an_earlier_one(observation)
        for dispute in list(self.open.values()):
            if dispute.witness in self.open:
                self._weigh(dispute, observation)
        self._watch_slip(observation)

    def expire(self, disabled: Collection[str]) -> None:
        """Closes the disputes that nobody carries on. A source that the user disables has lost."""
        for dispute in list(self.open.values()):
            record = self.witnesses.record(dispute.witness)
            if (
                not record
                or dispute.source in disabled
                or (dispute.is_outvoted and self._trajectory.horizon - record[-1].stamp > _FORGOTTEN_AFTER)
            ):
                self._close(dispute)

    def reconsider(self) -> None:
        """The estimate or the noise has changed. The witnesses that now pass the gate are believed."""
        for dispute in list(self.open.values()):
            live = [one for one in self.members(dispute) if not one.is_frozen]
            self._graph.update()
            if not live or self._judge.test(live[-1]):
                self._concede(dispute)

    def relocate(self, knot: Knot, motion: Array, shift: float) -> None:
        """The user has said where the robot is, which ends all disputes."""
        self.rulings.relocate(knot, motion, shift)
        for witness in self.open:
            self.witnesses.forget(witness)
        self.open.clear()

    def members(self, dispute: Dispute) -> list[Observation]:
        """Its latest observations, oldest first."""
        return [one for one in self._run_of(dispute) if one.in_graph and not one.used]

    def save(self, progress: Progress) -> None:
        progress.disputes, progress.drifted_at = list(self.open.values()), self._drifted_at
        self.witnesses.save(progress)
        self.rulings.save(progress)

    def restore(self, progress: Progress) -> None:
        self.open, self._drifted_at = {one.witness: one for one in progress.disputes}, progress.drifted_at
        self.witnesses.restore(progress)
        self.rulings.restore(progress)

    # A witness's own observations open and close its dispute.

    def _follow_witness(self, observation: Observation, agrees: bool) -> None:
        dispute, record = self.open.get(observation.witness), self.witnesses.record(observation.witness)
        if dispute is None:
            count = self._offset_count(observation) if agrees else 1
            if not count:
                self._graph.set_used(observation, True)
                return
            dispute = self._open_dispute(list(record)[-count:])
        elif observation.is_closure:
            self._graph.set_used(observation, agrees)
        elif agrees and (count := self._returned_count(dispute)):
            self._believe(list(record)[-count:-1])
            self._graph.set_used(observation, True)
            if not self._map_landmark_anew(dispute):
                self._close(dispute)
            return
        run = self._run_of(dispute)[-_LATEST:]
        if not observation.is_closure and trends.agree_with_each_other(innovations_of(run)):
            self._graph.set_aside([one for one in run if one.in_graph and not one.used], True)

    def _offset_count(self, observation: Observation) -> int:
        if observation.is_closure or observation.squared_distance < _WORTH_A_LOOK * observation.rank:
            return 0
        return trends.offset_count(innovations_of(self.witnesses.record(observation.witness)))

    def _returned_count(self, dispute: Dispute) -> int:
        """After a lone outlier, passing the gate is enough."""
        run = self._run_of(dispute)
        if sum(not one.used and not one.is_frozen for one in run) <= 2:
            return 1
        innovations = innovations_of(self.witnesses.record(dispute.witness))
        return trends.returned_count(innovations, len(run), dispute.began_with_step)

    def _open_dispute(self, members: list[Observation]) -> Dispute:
        for one in members:
            if one.in_graph:
                self._graph.set_used(one, False)
        since = max(self.witnesses.confirmed_until(members[0], members[-1]), self.rulings.final_until)
        dispute = Dispute(members[0].witness, members[0].source, members[0].stamp, since, IDENTITY)
        innovations = innovations_of(self.witnesses.record(dispute.witness))
        dispute.began_with_step = len(members) == 1 and trends.is_step(
            innovations, self._graph.space, self._fastest_slip()
        )
        self.open[dispute.witness] = dispute
        return dispute

    def _close(self, dispute: Dispute) -> None:
        """Its witness was wrong, and what that said meanwhile stays aside."""
        aside, name = [one for one in self._run_of(dispute) if one.is_set_aside], name_of(dispute.witness)
        if len(aside) >= _FEWEST_TO_WIN and aside[-1].stamp - dispute.start >= _SHORTEST_CASE:
            fault, seconds = 'frozen' if aside[-1].is_frozen else 'wrong', (aside[-1].stamp - dispute.start) / SECOND
            off = float(np.linalg.norm(innovations_of(aside[-1:]).errors[0, : self._graph.space]))
            text = f'was {fault} for {seconds:.0f} s, by {off:.1f} m in the end, and was set aside.'
            subject = 'it' if name == dispute.source else name
            self._notices.note(dispute.source, f'disputed {name}', WARNING, f'{subject} {text}')
        del self.open[dispute.witness]
        self.witnesses.drop_set_aside(dispute.witness)

    def _run_of(self, dispute: Dispute) -> list[Observation]:
        record = self.witnesses.record(dispute.witness)
        return list(takewhile(lambda one: one.stamp >= dispute.start, reversed(record)))[::-1]

    # The explanations.

    def _blame_an_earlier_one(self, rejected: Observation) -> None:
        """A false observation that got in makes the true ones after it look false."""
        dispute = self.open.get(rejected.witness)
        rivals = [one for one in self.members(dispute)[-_LATEST:] if not one.is_frozen] if dispute else []
        if self._judge.retry(self.witnesses.unverified(rejected), rejected, rivals):
            self._gauge.align_if_young()
            self._solve()
            if dispute and rejected.used:
                self._concede(dispute)

    def _weigh(self, dispute: Dispute, heard: Observation) -> None:
        members = self.members(dispute)
        is_closure = not members or members[-1].is_closure
        if is_closure and heard.used and self.witnesses.reaches_back(heard, dispute.start - 1):
            self._close(dispute)
        if dispute.witness not in self.open or not members or heard.stamp < dispute.next_try:
            return
        dispute.next_try = heard.stamp + _WEIGH_EVERY
        if is_closure:
            self._weigh_closures(dispute, members, heard)
        elif self._accounts.share_left(members[-_LATEST:]) < _FADED:
            self._concede(dispute)
        else:
            self._put_to_the_vote(dispute, members)

    def _weigh_closures(self, dispute: Dispute, members: list[Observation], heard: Observation) -> None:
        account = self._lasting_account(dispute, members, _FEWEST_CLOSURES) if heard is members[-1] else None
        # Odometry that claims too much is commoner than a robot that was carried off.
        if account and self._learner.find_scale(vouched=account.observations):
            self._gauge.align_if_young()
            self._solve()
            self._close(dispute)
            self._judge.review()
        elif account and not self._overturn(dispute, account.observations):
            self._rule_jump(dispute, account)

    def _put_to_the_vote(self, dispute: Dispute, members: list[Observation]) -> None:
        accounts, live = self._accounts, [one for one in members if not one.is_frozen]
        dispute.motion = accounts.motion_for(members[-_FITTED:])
        if len(members) < _FEWEST_TO_WIN:
            return
        votes = accounts.votes(dispute, members)
        dispute.odometries_agree = dispute.odometries_agree or accounts.odometries_agree(dispute, members[-1])
        dispute.is_outvoted = bool(votes.against) or dispute.odometries_agree
        if members[-1].is_frozen or len(live) < _FEWEST_TO_WIN:
            return
        has_lasted = live[-1].stamp - dispute.start >= _SHORTEST_CASE
        if has_lasted and set(votes.against) <= {self.rulings.winner} and self._overturn(dispute, live[-_LATEST:]):
            return
        if votes.against and self._map_landmark_anew(dispute):
            return
        if votes.seconding and len(votes.seconding) > len(votes.against):
            self._rule_against_odometry(dispute, live, self._ramp(dispute))
            self.rulings.make_final()
        elif has_lasted and not votes.lean_against:
            self._weigh_alone(dispute, live)

    def _weigh_alone(self, dispute: Dispute, live: list[Observation]) -> None:
        """No other witness has taken sides."""
        if self.witnesses.needs_a_second(dispute.witness):
            return
        ramp = None if dispute.odometries_agree else self._ramp(dispute)
        if ramp or (not dispute.odometries_agree and self._drift(dispute, live, None)):
            self._rule_against_odometry(dispute, live, ramp)
        elif account := self._lasting_account(dispute, live, _FEWEST_FOR_JUMP):
            self._rule_jump(dispute, account)

    def _lasting_account(self, dispute: Dispute, live: list[Observation], fewest: int) -> Account | None:
        """What the witness has said for `readmit_after`, if it has agreed with itself."""
        patience, end = self.witnesses.patience(dispute.source), live[-1].stamp
        if len(live) < fewest or end - dispute.start < self.witnesses.patience(
            dispute.source, dispute.odometries_agree
        ):
            return None
        return self._accounts.agreed(live[-max(sum(end - one.stamp < patience for one in live) + 1, fewest) :])

    def _ramp(self, dispute: Dispute) -> Slip | None:
        """The slip that would explain it, if the disagreement grew from nothing."""
        if dispute.began_with_step:
            return None
        heard = [one for one in self.witnesses.record(dispute.witness) if one.used or one.stamp >= dispute.start]
        ramp = trends.ramp_in(
            innovations_of(heard), len(self._run_of(dispute)), self._graph.space, self._fastest_slip()
        )
        if ramp is None:
            return None
        start = min(dispute.since, max(heard[-1].stamp + round(ramp.start * SECOND), heard[0].stamp))
        return Slip(dispute.witness, start, ramp.speed, ramp.turn_rate, heard[-1].stamp)

    def _fastest_slip(self) -> float:
        state = self._trajectory.leader.state
        return max(_LEAST_SLIP_LIMIT, _SLIP_MARGIN * state.speed if state else 0.0)

    def _drift(self, dispute: Dispute, live: list[Observation], ramp: Slip | None) -> float:
        """The factor on the odometry's noise that explains the disagreement, or 0 if it is no matter of noise."""
        is_learnt = self._trajectory.leader.source in self._graph.noise.learning_odometries
        if not is_learnt or live[-1].stamp - self._drifted_at < _DRIFT_RECURS:
            return 0.0
        if ramp:
            return self._accounts.drift_factor(ramp.start, live[-1], self._accounts.motion_for(live[-2:]))
        account = self._accounts.agreed(live[:_LATEST]) if dispute.start - dispute.since >= _GAP else None
        return self._accounts.drift_factor(dispute.since, account.observations[0], account.motion) if account else 0.0

    # Rulings.

    def _rule_against_odometry(self, dispute: Dispute, live: list[Observation], slip: Slip | None) -> None:
        if factor := self._drift(dispute, live, slip):
            self._learner.loosen_odometries(factor)
            self.noise_has_changed, self._drifted_at = True, live[-1].stamp
        elif not slip and (account := self._accounts.agreed(live[-2 * _LATEST :])):
            self._rule_jump(dispute, account)
            return
        else:
            self.rulings.begin_slip(slip or self._accounts.steady_slip(dispute, live[-1]))
        self._concede(dispute)
        self._graph.converge()
        self.reconsider()

    def _rule_jump(self, dispute: Dispute, account: Account) -> None:
        knot = robot_knot(self._accounts.sharing(account, self._all_of(dispute))[0])
        self._tell(
            dispute, account, 'They are readmitted: the robot was moved, or its odometry is worse than it claims.'
        )
        self.rulings.jump(dispute.witness, dispute.since, knot, account.motion)
        self._adopt(dispute, account.observations)
        self._judge.review()

    def _overturn(self, dispute: Dispute, latest: list[Observation]) -> bool:
        """True if the witness puts the robot where the odometry had, before that was overruled."""
        if self.rulings.winner is None:
            return False
        motions = [self.rulings.motion_back(robot_knot(one)) for one in latest]
        if not self._accounts.is_explained_by(latest, motions):
            return False
        account = Account(latest[-1:], motions[-1])
        self._tell(dispute, account, 'They contradict the previous readmission, which is undone.')
        if self.rulings.overturn():
            self._adopt(dispute, [])
        else:
            self._rule_jump(dispute, account)
            self.rulings.make_final()
        return True

    def _map_landmark_anew(self, dispute: Dispute) -> bool:
        """A landmark that has lost was moved, or has a twin. Either way its other place is a landmark too."""
        live = [one for one in self.members(dispute) if one.is_sighting and not one.is_frozen]
        if len(live) < _FEWEST_FOR_JUMP or live[-1].stamp - dispute.start < _SHORTEST_CASE:
            return False
        account, name = self._accounts.agreed(live[-2 * _LATEST :]), name_of(dispute.witness)
        if account is None:
            return False
        text = f'{name} was seen {self._shift(account):.1f} m from its place. It was moved, or it has a twin.'
        if not self._graph.remap_landmark(self._accounts.sharing(account, live)):
            return False
        self._notices.note(dispute.source, f'disputed {name}', WARNING, text)
        del self.open[dispute.witness]
        self.witnesses.forget(dispute.witness)
        return True

    def _adopt(self, dispute: Dispute, agreeing: list[Observation]) -> None:
        for one in agreeing:
            self._graph.set_used(one, True)
        self._solve()
        self._concede(dispute)
        self.reconsider()

    def _concede(self, dispute: Dispute) -> None:
        """The witness was right, so each of its observations has only the gate to pass."""
        self._believe(self._all_of(dispute))
        del self.open[dispute.witness]
        self.witnesses.forget(dispute.witness)

    def _watch_slip(self, heard: Observation) -> None:
        slip = self.rulings.slip
        if slip and heard.used and heard.witness == slip.witness:
            self._graph.converge()
            record = [one for one in self.witnesses.record(slip.witness) if one.used and one.in_graph]
            if record and self.rulings.watch_slip(record):
                self._graph.converge()
                self.witnesses.forget(slip.witness)

    def _all_of(self, dispute: Dispute) -> list[Observation]:
        """Its observations that are not in use, also those that have left the witness's record."""
        recent = takewhile(lambda one: one.stamp > dispute.since - _GAP, reversed(self._graph.observations.values()))
        own = (one for one in recent if one.witness == dispute.witness and one.stamp >= dispute.start)
        return [one for one in own if not one.used and not one.is_frozen and not one.via_alias][::-1]

    def _believe(self, observations: Sequence[Observation]) -> None:
        for one in observations:
            if one.in_graph and not one.used and not one.is_frozen:
                self._graph.set_aside([one], False)
                self._graph.update()
                self._graph.set_used(one, self._judge.test(one))

    def _solve(self) -> None:
        """The estimate may now be far from where it belongs."""
        self._graph.optimize()
        self.large_moves += 1

    def _shift(self, account: Account) -> float:
        return float(
            np.linalg.norm(self._accounts.displacement(account.motion, robot_knot(account.observations[0]))[:3])
        )

    def _tell(self, dispute: Dispute, account: Account, outcome: str) -> None:
        found = f'rejected observations agree with each other, {self._shift(account):.1f} m from the estimate.'
        self._notices.note(dispute.source, 'readmitted', WARNING, f'{found} {outcome}')
