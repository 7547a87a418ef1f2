"""Decides who is wrong when a witness keeps disagreeing with the estimate.

Its observations are held back while the explanations compete: an earlier observation was false, the witness is wrong
for a stretch, or the odometry drifted, slipped or jumped. `doubts.py` tells the user until one of them wins.
"""

from se3_manifold.fusion.back.disputes import trends
from se3_manifold.fusion.back.disputes.accounts import Account, robot_knot
from se3_manifold.fusion.back.disputes.leaps import Leaps
from se3_manifold.fusion.back.disputes.register import FEWEST, LATEST, SHORTEST, Register
from se3_manifold.fusion.back.disputes.retrial import Retrial, Win
from se3_manifold.fusion.back.disputes.rulings import Rulings
from se3_manifold.fusion.back.disputes.witnesses import innovations_of
from se3_manifold.fusion.back.factor_graph import FactorGraph
from se3_manifold.fusion.back.gauge import Gauge
from se3_manifold.fusion.back.learning import Learner
from se3_manifold.fusion.back.outliers import Judge
from se3_manifold.fusion.back.trajectory import Trajectory
from se3_manifold.fusion.back.turns import at_once
from se3_manifold.fusion.readings import NO_STAMP, SECOND
from se3_manifold.fusion.records import Dispute, Observation, Progress, Slip
from se3_manifold.fusion.status import WARNING, Notices

_WEIGH_EVERY = SECOND // 6  # A dispute has hardly changed before this.
_FITTED = 20  # So many of a dispute's latest observations show which way its witness has the robot turned.
_FADED = 0.5  # A dispute is over once the estimate has moved to within this share of the disagreement.
_FEWEST_FOR_JUMP, _FEWEST_CLOSURES = 5, 9  # False closures come in runs that agree, so a jump takes more of those.
_STRAY_CLOSURES = 2  # So many false ones may come between those.
# Under `auto`, an error may be the odometry's drift if it built up gradually, or in a gap of the first length. Drift
# that is back within the second is a slip.
_GAP, _DRIFT_RECURS = 5 * SECOND, 10 * SECOND
_READMITTED = 'They are readmitted: the robot was moved, or its odometry is worse than it claims.'
_EXPLAINED = (
    'later closures fit the odometry after all, so those that had moved the robot were false, and are rejected.'
)
_OVERTURNED = 'They contradict the previous readmission, which is undone.'


class Arbiter:
    """Hears each observation that can be tested, and weighs the open disputes in its light."""

    def __init__(
        self, graph: FactorGraph, trajectory: Trajectory, gauge: Gauge, judge: Judge, learner: Learner, notices: Notices
    ) -> None:
        self._graph, self._trajectory, self._gauge = graph, trajectory, gauge
        self._judge, self._learner, self._notices = judge, learner, notices
        self.register, self.rulings = Register(graph, trajectory, judge, notices), Rulings(graph, trajectory)
        self._witnesses, self._accounts = self.register.witnesses, self.register.accounts
        self.leaps = Leaps(graph, judge, self._witnesses, self.rulings)
        self._retrial = Retrial(graph, judge, self._accounts, self.leaps)
        self.large_moves = 0  # How often the map, or a part of it, has been moved as a whole.
        self.needs_review = False  # The noise or the map has changed, so a review should not wait until it is due.
        self._drifted_at = NO_STAMP

    def hear(self, observation: Observation, passes: bool) -> None:
        """It is in the graph, switched off, and has passed the gate or not."""
        self.register.take(observation, passes)
        if not passes and observation.is_closure and (win := self._retrial.hear(observation)):
            self._follow_up(win, observation)
        elif not passes and not observation.is_frozen:
            self._blame_an_earlier_one(observation)
        for dispute in list(self.register.open.values()):
            if dispute.witness in self.register.open and not self.register.is_dormant(dispute):
                self._weigh(dispute, observation)
        self._watch_slip(observation)

    def solve_after_new_verdicts(self) -> None:
        """The estimate may now be far from where it belongs."""
        self._gauge.align_if_young()
        self._graph.optimize()
        self.large_moves += 1

    def save(self, progress: Progress) -> None:
        progress.drifted_at = self._drifted_at
        self.register.save(progress)
        self.rulings.save(progress)

    def restore(self, progress: Progress) -> None:
        self._drifted_at = progress.drifted_at
        self.register.restore(progress)
        self.rulings.restore(progress)

    # Which explanation wins.

    def _follow_up(self, win: Win, closure: Observation) -> None:
        if win.factor > 1:
            self._loosen_odometries(win.factor, closure.stamp)
        if win.undoes_jump:
            self.rulings.make_final()
            self._notices.note(closure.source, 'readmitted', WARNING, _EXPLAINED)
        self.large_moves, self.needs_review = self.large_moves + 1, True
        if dispute := self.register.open.get(closure.witness):
            self.register.concede(dispute)

    def _blame_an_earlier_one(self, rejected: Observation) -> None:
        """A false observation that got in makes the true ones after it look false."""
        dispute = self.register.open.get(rejected.witness)
        rivals = [one for one in self.register.members(dispute)[-LATEST:] if not one.is_frozen] if dispute else []
        if self._judge.retry(self._witnesses.unverified(rejected), rejected, rivals):
            self.solve_after_new_verdicts()
            if dispute and rejected.used:
                self.register.concede(dispute)

    def _weigh(self, dispute: Dispute, heard: Observation) -> None:
        members = self.register.members(dispute)
        gets_no_vote = not members or members[-1].is_closure  # Anything that confirms the odometry ends it.
        if gets_no_vote and heard.used and self._witnesses.reaches_back(heard, dispute.start - 1):
            self.register.close(dispute)
        elif members and heard.stamp >= dispute.next_try:
            dispute.next_try = heard.stamp + _WEIGH_EVERY
            if gets_no_vote:
                self._weigh_closures(dispute, members)
            elif self._accounts.share_left(members[-LATEST:]) < _FADED:
                self.register.concede(dispute)
            else:
                self._put_to_the_vote(dispute, members)

    def _weigh_closures(self, dispute: Dispute, members: list[Observation]) -> None:
        latest = min(max(len(members), _FEWEST_CLOSURES), _FEWEST_CLOSURES + _STRAY_CLOSURES)
        account = self._lasting_account(dispute, members, latest)
        if account is None or len(account.observations) < _FEWEST_CLOSURES or not self._accounts.is_one_run(account):
            return
        # Odometry that claims too much is commoner than a robot that was carried off.
        most_factor = self._accounts.most_drift_factor(members[-1]) if self._may_drift_at(members[-1].stamp) else 1.0
        # The oldest decides, since it has had the least time to drift.
        if win := self._retrial.hear_run(account.observations, most_factor):
            self._follow_up(win, members[-1])
        elif not self._overturn(dispute, account.observations):
            self._rule_jump(dispute, account)

    def _put_to_the_vote(self, dispute: Dispute, members: list[Observation]) -> None:
        accounts, live = self._accounts, [one for one in members if not one.is_frozen]
        dispute.motion = accounts.motion_for(members[-_FITTED:])
        if len(members) < FEWEST:
            return
        votes = accounts.votes(dispute, members)
        dispute.odometries_agree = dispute.odometries_agree or accounts.odometries_agree(dispute, members[-1])
        dispute.is_outvoted = bool(votes.against) or dispute.odometries_agree
        if members[-1].is_frozen or len(live) < FEWEST:
            return
        has_lasted = live[-1].stamp - dispute.start >= SHORTEST
        if has_lasted and set(votes.against) <= {self.rulings.winner} and self._overturn(dispute, live[-LATEST:]):
            return
        if votes.against and self.register.map_landmark_anew(dispute):
            return
        if len(votes.seconding) > len(votes.against):
            self._rule_against_odometry(dispute, live, self._ramp(dispute))
            self.rulings.make_final()
        elif has_lasted and not votes.lean_against:
            self._weigh_alone(dispute, live)

    def _weigh_alone(self, dispute: Dispute, live: list[Observation]) -> None:
        """No other witness has taken sides."""
        if self._witnesses.needs_a_second(dispute.witness):
            # Drift puts each landmark off in a way of its own, so a second one need only disagree too.
            if not dispute.odometries_agree and self.register.has_company(dispute) and self._drift(dispute, live, None):
                self._rule_against_odometry(dispute, live, None)
        elif not dispute.odometries_agree and ((ramp := self._ramp(dispute)) or self._drift(dispute, live, None)):
            self._rule_against_odometry(dispute, live, ramp)
        elif account := self._lasting_account(dispute, live, _FEWEST_FOR_JUMP):
            self._rule_jump(dispute, account)

    def _lasting_account(self, dispute: Dispute, live: list[Observation], fewest: int) -> Account | None:
        """What the witness has said for `readmit_after`, if it has agreed with itself."""
        end, patience = live[-1].stamp, self._witnesses.patience(dispute.source, dispute.odometries_agree)
        if len(live) < fewest or end - dispute.start < patience:
            return None
        count = sum(end - one.stamp < self._witnesses.patience(dispute.source) for one in live) + 1
        return self._accounts.agreed(live[-max(count, fewest) :])

    def _ramp(self, dispute: Dispute) -> Slip | None:
        """The slip that would explain it, if the disagreement grew from nothing."""
        if dispute.began_with_step:
            return None
        heard = [one for one in self._witnesses.record(dispute.witness) if one.used or one.stamp >= dispute.start]
        disputed = len(self.register.run_of(dispute))
        ramp = trends.ramp_in(innovations_of(heard), disputed, self._graph.space, self.register.fastest_slip)
        if ramp is None:
            return None
        start = min(dispute.since, max(heard[-1].stamp + round(ramp.start * SECOND), heard[0].stamp))
        return Slip(dispute.witness, start, ramp.speed, ramp.turn_rate, heard[-1].stamp)

    def _drift(self, dispute: Dispute, live: list[Observation], ramp: Slip | None) -> float:
        """The factor on the odometry's noise that explains the disagreement, or 0 if it is no matter of noise."""
        if not self._may_drift_at(live[-1].stamp):
            return 0.0
        if ramp:
            return self._accounts.drift_factor(ramp.start, live[-1], self._accounts.motion_for(live[-2:]))
        account = self._accounts.agreed(live[:LATEST]) if dispute.start - dispute.since >= _GAP else None
        return self._accounts.drift_factor(dispute.since, account.observations[0], account.motion) if account else 0.0

    def _may_drift_at(self, stamp: int) -> bool:
        is_learnt = self._trajectory.leader.source in self._graph.noise.learning_odometries
        return is_learnt and stamp - self._drifted_at >= _DRIFT_RECURS

    # What follows when the odometry has lost.

    def _loosen_odometries(self, factor: float, stamp: int) -> None:
        self._learner.loosen_odometries(factor)
        self.needs_review, self._drifted_at = True, stamp

    def _rule_against_odometry(self, dispute: Dispute, live: list[Observation], slip: Slip | None) -> None:
        if factor := self._drift(dispute, live, slip):
            self._loosen_odometries(factor, live[-1].stamp)
        elif not slip and (account := self._accounts.agreed(live[-2 * LATEST :])):
            self._rule_jump(dispute, account)
            return
        else:
            self.rulings.begin_slip(slip or self._accounts.steady_slip(dispute, live[-1]))
        self.register.concede(dispute)
        self._graph.converge()
        self.register.reconsider()

    def _rule_jump(self, dispute: Dispute, account: Account, outcome: str = _READMITTED) -> None:
        self._tell(dispute, account, outcome)
        first = self._accounts.sharing(account, self.register.all_held_back(dispute))[0]
        self.rulings.jump(dispute.witness, dispute.since, robot_knot(first), account.motion, first.is_closure)
        for one in account.observations:
            self._graph.set_used(one, True)
        self._solve_and_concede(dispute)
        if self._graph.is_small:
            at_once(self._judge.review())
        else:
            self.needs_review = True

    def _overturn(self, dispute: Dispute, latest: list[Observation]) -> bool:
        """True if the witness puts the robot where the odometry had, before that was overruled."""
        if self.rulings.winner is None:
            return False
        motions = [self.rulings.motion_back(robot_knot(one)) for one in latest]
        if not self._accounts.is_explained_by(latest, motions):
            return False
        account = Account(latest[-1:], motions[-1])
        self._tell(dispute, account, _OVERTURNED)
        if self.rulings.overturn():
            self._solve_and_concede(dispute)
        else:
            self._rule_jump(dispute, account, _OVERTURNED)
            self.rulings.make_final()
        return True

    def _solve_and_concede(self, dispute: Dispute) -> None:
        self._graph.optimize()
        self.large_moves += 1
        self.register.concede(dispute)
        self.register.reconsider()

    def _watch_slip(self, heard: Observation) -> None:
        slip = self.rulings.slip
        if slip and heard.used and heard.witness == slip.witness:
            self._graph.converge()
            record = [one for one in self._witnesses.record(slip.witness) if one.used and one.in_graph]
            if record and self.rulings.watch_slip(record):
                self._graph.converge()
                self._witnesses.forget(slip.witness)

    def _tell(self, dispute: Dispute, account: Account, outcome: str) -> None:
        found = f'rejected observations agree with each other, {self._accounts.shift(account):.1f} m from the estimate.'
        self._notices.note(dispute.source, 'readmitted', WARNING, f'{found} {outcome}')
