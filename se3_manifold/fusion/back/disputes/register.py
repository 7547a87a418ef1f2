"""The open disputes. A witness's own observations open its dispute, and close it when they agree again."""

from collections.abc import Collection, Sequence
from itertools import takewhile

import numpy as np

from se3_manifold.fusion.back.disputes import trends
from se3_manifold.fusion.back.disputes.accounts import Accounts
from se3_manifold.fusion.back.disputes.witnesses import OUT_OF_ORDER, Witnesses, innovations_of, name_of
from se3_manifold.fusion.back.factor_graph import FactorGraph
from se3_manifold.fusion.back.outliers import Judge
from se3_manifold.fusion.back.trajectory import Trajectory
from se3_manifold.fusion.keys import Landmark
from se3_manifold.fusion.readings import IDENTITY, NEVER, NO_STAMP, SECOND
from se3_manifold.fusion.records import Dispute, Observation, Progress, Witness
from se3_manifold.fusion.status import WARNING, Notices

LATEST = 5  # So many of a dispute's latest observations say where its witness puts the robot now.
FEWEST, SHORTEST = 3, SECOND  # Fewer observations, or a shorter time, are a glitch and make no case.
_WORTH_A_LOOK = 2.0  # Chi-square per axis. An observation that fits better than this completes no offset.
_DORMANT_AFTER = 5 * SECOND  # A witness that was outvoted and has been silent for so long is no longer suspect.
_LEAST_SLIP_LIMIT, _SLIP_MARGIN = 2.0, 2.5  # A slip is no faster than this in m/s, or so many times the recent peak.
_LONGEST_UNDECIDED = 60 * SECOND  # A dispute holds up the thinning of a standing robot's knots for at most this time.
_MAPPED_ANEW = 'It was moved, has a twin, or was surveyed wrongly, and is mapped where it is seen.'


class Register:
    """Gives each observation its first verdict, and holds back those of a witness that is in dispute."""

    def __init__(self, graph: FactorGraph, trajectory: Trajectory, judge: Judge, notices: Notices) -> None:
        self._graph, self._trajectory, self._judge, self._notices = graph, trajectory, judge, notices
        self.witnesses = Witnesses(graph, trajectory)
        self.accounts = Accounts(graph, trajectory, self.witnesses)
        self.open: dict[Witness, Dispute] = {}
        self._final_until = NO_STAMP  # The user has said where the robot was then, so nothing earlier is disputed.

    @property
    def undecided_from(self) -> int:
        """The stamp from which a ruling may yet move the knots."""
        since = min((one.since for one in self.open.values() if not one.is_outvoted), default=NEVER)
        return max(since, self._trajectory.horizon - _LONGEST_UNDECIDED)

    @property
    def fastest_slip(self) -> float:
        state = self._trajectory.leader.state
        return max(_LEAST_SLIP_LIMIT, _SLIP_MARGIN * state.speed if state else 0.0)

    def run_of(self, dispute: Dispute) -> list[Observation]:
        """What its witness's record holds from its start on, oldest first."""
        record = self.witnesses.record(dispute.witness)
        return list(takewhile(lambda one: one.stamp >= dispute.start, reversed(record)))[::-1]

    def members(self, dispute: Dispute) -> list[Observation]:
        """Those of its run that are held back."""
        return [one for one in self.run_of(dispute) if one.in_graph and not one.used]

    def all_held_back(self, dispute: Dispute) -> list[Observation]:
        """As `members`, also those that have left the record, but none that is frozen."""
        newest_first = reversed(self._graph.observations.values())
        recent = takewhile(lambda one: one.stamp > dispute.since - OUT_OF_ORDER, newest_first)
        own = (one for one in recent if one.witness == dispute.witness and one.stamp >= dispute.start)
        return [one for one in own if not one.used and not one.is_frozen and not one.via_alias][::-1]

    def take(self, observation: Observation, passes: bool) -> None:
        """It is in the graph, switched off, and has passed the gate or not."""
        record = self.witnesses.record(observation.witness)
        if observation.via_alias or observation.stamp < max(record[-1].stamp if record else 0, self._final_until + 1):
            if not observation.is_closure:  # It is late, so it says nothing about the present. A closure may be a leap.
                observation.innovation = None
            self._graph.set_used(observation, passes)
            return
        if self.witnesses.is_frozen(observation):
            self._graph.set_frozen(observation)
        self.witnesses.add(observation)
        dispute, agrees = self.open.get(observation.witness), passes and not observation.is_frozen
        if dispute is None:
            if count := self._offset_count(observation) if agrees else 1:
                self._set_aside_if_alike(self._open(observation.witness, count))
            else:
                self._graph.set_used(observation, True)
        elif observation.is_closure:
            self._graph.set_used(observation, agrees)
        elif agrees and (count := self._returned_count(dispute)):
            self._believe(self.run_of(dispute)[-count:-1])
            self._graph.set_used(observation, True)
            if not self.map_landmark_anew(dispute):
                self.close(dispute)
        else:
            self._set_aside_if_alike(dispute)

    def close(self, dispute: Dispute) -> None:
        """Its witness was wrong, and what that said meanwhile stays aside."""
        aside = [one for one in self.run_of(dispute) if one.is_set_aside]
        if len(aside) >= FEWEST and (length := aside[-1].stamp - dispute.start) >= SHORTEST:
            fault = 'frozen' if aside[-1].is_frozen else 'wrong'
            off = np.linalg.norm(innovations_of(aside[-1:]).errors[0, : self._graph.space])
            self.tell(
                dispute, f'was {fault} for {length / SECOND:.0f} s, by {off:.1f} m in the end, and was set aside.'
            )
        del self.open[dispute.witness]
        self.witnesses.drop_set_aside(dispute.witness)

    def concede(self, dispute: Dispute) -> None:
        """Its witness was right, so each of its observations has only the gate to pass."""
        self._believe(self.all_held_back(dispute))
        self._forget(dispute)

    def map_landmark_anew(self, dispute: Dispute) -> bool:
        """A landmark that has lost was moved, or has a twin. Either way its other place is a landmark too."""
        sightings = [one for one in self.members(dispute) if one.is_sighting and not one.is_frozen]
        if len(sightings) < LATEST or sightings[-1].stamp - dispute.start < SHORTEST:
            return False
        account = self.accounts.agreed(sightings[-2 * LATEST :])
        if account is None or not self.accounts.stands_out(account):
            return False
        shift = self.accounts.shift(account)
        if not self._graph.remap_landmark(self.accounts.sharing(account, sightings)):
            return False
        if dispute.witness in self._graph.anchored:
            self.tell(
                dispute, f'is seen {shift:.2f} m from its known place, and contradicts the others. {_MAPPED_ANEW}'
            )
        else:
            self.tell(dispute, f'was seen {shift:.1f} m from its place. It was moved, or it has a twin.')
        self._forget(dispute)
        return True

    def reconsider(self) -> None:
        """The estimate or the noise has changed. The witnesses that now pass the gate are believed."""
        for dispute in list(self.open.values()):
            if (members := self.members(dispute)) and not members[-1].is_frozen:
                self._graph.update()
                if self._judge.test(members[-1]):
                    self.concede(dispute)

    def is_dormant(self, dispute: Dispute) -> bool:
        """Whether its witness was outvoted, and has been silent since."""
        record = self.witnesses.record(dispute.witness)
        return not record or (dispute.is_outvoted and self._trajectory.horizon - record[-1].stamp > _DORMANT_AFTER)

    def has_company(self, dispute: Dispute) -> bool:
        """Whether another witness has a case against the odometry too, although it may tell another story."""
        others = (one for one in self.open.values() if one is not dispute and not one.is_outvoted)
        cases = ([one for one in self.members(other) if one.is_set_aside and not one.is_frozen] for other in others)
        return any(len(case) >= FEWEST for case in cases)

    def expire(self, disabled: Collection[str]) -> None:
        """Closes the disputes that nobody carries on. A landmark's goes on when it is next seen."""
        for dispute in list(self.open.values()):
            goes_on = isinstance(dispute.witness, Landmark) and self.witnesses.record(dispute.witness)
            if dispute.source in disabled or (self.is_dormant(dispute) and not goes_on):
                self.close(dispute)

    def end_all(self, stamp: int) -> None:
        """The user has said where the robot was at this stamp."""
        self._final_until = stamp
        for dispute in list(self.open.values()):
            self._forget(dispute)

    def tell(self, dispute: Dispute, predicate: str) -> None:
        """Each witness has one notice, which its latest news replaces."""
        self._notices.note(
            dispute.source, f'disputed {name_of(dispute.witness)}', WARNING, sentence(dispute, predicate)
        )

    def save(self, progress: Progress) -> None:
        progress.disputes, progress.final_until = list(self.open.values()), self._final_until
        self.witnesses.save(progress)

    def restore(self, progress: Progress) -> None:
        self.open, self._final_until = {one.witness: one for one in progress.disputes}, progress.final_until
        self.witnesses.restore(progress)

    def _offset_count(self, observation: Observation) -> int:
        if observation.is_closure or observation.squared_distance < _WORTH_A_LOOK * observation.rank:
            return 0
        return trends.offset_count(innovations_of(self.witnesses.record(observation.witness)))

    def _returned_count(self, dispute: Dispute) -> int:
        """After a lone outlier, passing the gate is enough."""
        run = self.run_of(dispute)
        if sum(not one.used and not one.is_frozen for one in run) < FEWEST:
            return 1
        innovations = innovations_of(self.witnesses.record(dispute.witness))
        return trends.returned_count(innovations, len(run), dispute.began_with_step)

    def _open(self, witness: Witness, count: int) -> Dispute:
        """Over its latest so many observations, which are withdrawn if they are in use."""
        record = list(self.witnesses.record(witness))
        for one in record[-count:]:
            if one.in_graph:
                self._graph.set_used(one, False)
        first = record[-count]
        since = max(self.witnesses.confirmed_until(first, record[-1]), self._final_until)
        is_step = count == 1 and trends.is_step(innovations_of(record), self._graph.space, self.fastest_slip)
        self.open[witness] = Dispute(witness, first.source, first.stamp, since, IDENTITY, began_with_step=is_step)
        return self.open[witness]

    def _set_aside_if_alike(self, dispute: Dispute) -> None:
        """Rejections that merely scatter stay open to a review, which may find that the source is noisy."""
        latest = self.run_of(dispute)[-LATEST:]
        if not latest[-1].is_closure and trends.agree_with_each_other(innovations_of(latest)):
            self._graph.set_aside([one for one in latest if one.in_graph and not one.used], True)

    def _believe(self, observations: Sequence[Observation]) -> None:
        for one in observations:
            if one.in_graph and not one.used and not one.is_frozen:
                self._graph.set_aside([one], False)
                self._graph.update()
                self._graph.set_used(one, self._judge.test(one))

    def _forget(self, dispute: Dispute) -> None:
        del self.open[dispute.witness]
        self.witnesses.forget(dispute.witness)


def sentence(dispute: Dispute, predicate: str) -> str:
    """About its witness, to follow the name of its source."""
    name = name_of(dispute.witness)
    return f'{"it" if name == dispute.source else name} {predicate}'
