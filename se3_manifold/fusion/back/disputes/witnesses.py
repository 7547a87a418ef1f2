"""Who has said what lately. A witness is a source of fixes or closures, or one landmark however often it is seen."""

from collections import deque
from collections.abc import Iterator, Sequence
from itertools import islice, takewhile

import numpy as np

from se3_manifold.fusion.back.baseline import latest_at_map
from se3_manifold.fusion.back.disputes.trends import Innovations
from se3_manifold.fusion.back.factor_graph import FactorGraph
from se3_manifold.fusion.back.standing import STILL_SHIFT, STILL_TURN, squared_separation
from se3_manifold.fusion.back.trajectory import Trajectory
from se3_manifold.fusion.back.trial import GATE
from se3_manifold.fusion.keys import MAP, Landmark
from se3_manifold.fusion.readings import NEVER, NO_STAMP, SECOND
from se3_manifold.fusion.records import Condensed, Factor, Observation, Prior, Progress, Witness

# A witness's record holds what it said in this time, in which a slip stands out from plain GNSS, or in its
# `readmit_after`. It always has room for the first of these counts, and never holds more than the second.
_RECORD_TIME, _FEWEST_KEPT, _MOST_KEPT = 20 * SECOND, 40, 600
_MOST_INNOVATIONS = 200  # Trends are sought in the latest so many. It bounds the time.
_MOST_WITNESSES = 64  # Those that were heard last. More landmarks are never in view at once.
_SEARCHED = 1000  # Factors that are looked through for a witness's last agreement. It bounds the time.
OUT_OF_ORDER = 5 * SECOND  # Sources differ in their delay, and so in the order of their stamps, by less than this.
# Two odometries that agree outvote a source, but not for good, since they cannot tell where the robot is. Unless the
# user has chosen a `readmit_after`, the source must outlast the default by this time.
_AGAINST_TWO_ODOMETRIES = 30 * SECOND
_SUSPECTS = 8  # Only the latest so many observations in use may be blamed for a rejection.
# A witness is verified once more than so many of its observations are in use, or once they span this time. From then
# on only its latest may turn out false, and only if the prediction for that was so many times as loose as itself.
_FEW, _BRIEF, _LOOSE_PREDICTION = 3, 5 * SECOND, 4.0


def name_of(witness: Witness) -> str:
    return witness.name if isinstance(witness, Landmark) else witness


def innovations_of(observations: Sequence[Observation]) -> Innovations:
    """Their times are given in seconds from the last of them."""
    latest = list(observations)[-_MOST_INNOVATIONS:]
    errors, weights = np.array([one.innovation for one in latest]).swapaxes(0, 1)
    return Innovations(np.array([one.stamp - latest[-1].stamp for one in latest]) / SECOND, errors, weights)


class Witnesses:
    """Each witness's record: its latest observations in time order, each with its innovation."""

    def __init__(self, graph: FactorGraph, trajectory: Trajectory) -> None:
        self._graph, self._trajectory = graph, trajectory
        self._records: dict[Witness, deque[Observation]] = {}  # The one that was heard last is last.

    def record(self, witness: Witness) -> deque[Observation]:
        return self._records.get(witness) or deque()

    def others(self, witness: Witness) -> Iterator[tuple[Witness, deque[Observation]]]:
        """With their records. The one that was heard last comes first."""
        return ((other, record) for other, record in reversed(self._records.items()) if other != witness and record)

    def patience(self, source: str, against_two_odometries: bool = False) -> int:
        """Its `readmit_after`. A saved map may name a source that is no longer configured."""
        if (configured := self._graph.config.sources.get(source)) is None:
            return 0
        is_longer = against_two_odometries and configured.readmit_after == configured.role.readmit_after
        return round(configured.readmit_after * SECOND) + _AGAINST_TWO_ODOMETRIES * is_longer

    def add(self, observation: Observation) -> None:
        record = self._records.pop(observation.witness, None) or deque(maxlen=_MOST_KEPT)
        record.append(observation)
        oldest = observation.stamp - max(_RECORD_TIME, self.patience(observation.source) + SECOND)
        while len(record) > _FEWEST_KEPT and record[0].stamp < oldest:
            record.popleft()
        self._records[observation.witness] = record
        if len(self._records) > _MOST_WITNESSES:
            del self._records[next(iter(self._records))]

    def drop_set_aside(self, witness: Witness) -> None:
        kept = (one for one in self.record(witness) if not one.is_set_aside)
        self._records[witness] = deque(kept, maxlen=_MOST_KEPT)

    def forget(self, witness: Witness) -> None:
        """Its innovations are from an estimate that has since been given up."""
        self._records.pop(witness, None)

    def is_frozen(self, observation: Observation) -> bool:
        """Whether it repeats its witness's last value bit for bit, although the odometry says that the robot moved."""
        value, leader, space = observation.measured.tobytes(), self._trajectory.leader, self._graph.space
        same = list(takewhile(lambda one: one.measured.tobytes() == value, reversed(self.record(observation.witness))))
        if not same or observation.is_closure or observation.is_map_closure or same[0].is_frozen:
            return bool(same) and same[0].is_frozen
        if np.linalg.matrix_rank(observation.whitener[:, :space]) < 2:
            return False  # A constant height, say, is no fault.
        track = leader.recent
        ends = (track.pose_at(min(max(one.stamp, track.first), track.last)) for one in (same[-1], observation))
        shift, turn = squared_separation(*ends)
        return shift > STILL_SHIFT**2 or (turn > STILL_TURN**2 and bool(observation.whitener[:, space:].any()))

    def confirmed_until(self, first: Observation, latest: Observation) -> int:
        """The last stamp before a run of disagreements at which some witness would have noticed one of that size."""
        graph, space, own = self._graph, self._graph.space, self._last_agreement(first)
        errors = innovations_of([latest]).errors[0]
        squares = graph.by_axis(errors[:space] @ errors[:space] / space, errors[space:] @ errors[space:])
        stamps, heard = [own, graph.stamps[0]], {first.witness}
        recent = islice(reversed(graph.observations.values()), _SEARCHED)
        for one in takewhile(lambda one: one.stamp > own - OUT_OF_ORDER, recent):
            if one.used and not one.via_alias and one.stamp < first.stamp and one.witness not in heard:
                heard.add(one.witness)
                if np.sum(graph.noise.whitener(one) ** 2 * squares) > GATE[one.rank]:
                    stamps += [one.stamp] * (own == NO_STAMP or self.reaches_back(one, own))
        return max(stamps)

    def needs_a_second(self, witness: Witness) -> bool:
        """Landmarks get moved and misread, so one alone never outvotes an odometry that has other witnesses."""
        if not isinstance(witness, Landmark):
            return False
        from_map = (one for one in latest_at_map(self._graph, _SEARCHED) if not isinstance(one, Prior))
        has_fixes = any(map(self._graph.noise.weight, from_map))
        return has_fixes or len(self._graph.landmarks()) > 1

    def unverified(self, rejected: Observation) -> list[Observation]:
        """The observations in use that may be blamed for a rejection, oldest first."""
        recent = islice(reversed(self._graph.observations.values()), _SEARCHED)
        latest = list(islice((one for one in recent if one.used and one.role.is_gated), _SUSPECTS))
        suspects = [one for one in latest if one.is_closure]
        speakers = {one.witness: one for one in (*latest, rejected) if not one.is_closure}
        for speaker in speakers.values():
            believed = list(islice(self._believed(speaker), _FEW + 1))
            own = [one for one in believed if isinstance(one, Observation)]
            is_young = len(own) == len(believed) <= _FEW and (not own or own[0].stamp - own[-1].stamp < _BRIEF)
            suspects += own if is_young else [one for one in own[:1] if one in latest and self._was_hardly_tested(one)]
        return sorted(suspects, key=lambda one: one.serial)

    def believed_against_the_gate(self) -> list[str]:
        """Without `reject_outliers`: the sources whose latest few observations have all failed the gate."""
        if self._graph.config.reject_outliers:
            return []
        latest = (list(islice(reversed(record), _FEW)) for record in self._records.values() if len(record) >= _FEW)
        recent = (few for few in latest if self._trajectory.horizon - few[0].stamp < _BRIEF)
        return sorted({few[0].source for few in recent if all(one.squared_distance > GATE[one.rank] for one in few)})

    def reaches_back(self, observation: Observation, stamp: int) -> bool:
        """Whether it ties the robot to something that was known by this stamp."""
        if not isinstance(observation.second, Landmark):
            return observation.reaches_before(stamp + 1)
        if observation.second in self._graph.anchored:
            return True
        oldest = next(iter(self._graph.factors_at(observation.second)))
        return not isinstance(oldest, Observation) or oldest.stamp <= stamp

    def save(self, progress: Progress) -> None:
        firsts = (next((one for one in record if one.in_graph), None) for record in self._records.values())
        progress.record_starts = [one.serial for one in firsts if one]

    def restore(self, progress: Progress) -> None:
        starts = {one.witness: one.serial for one in self._graph.observations_among(progress.record_starts)}
        disputed_from = {dispute.witness: dispute.start for dispute in progress.disputes}
        for one in self._graph.observations.values() if starts else ():
            is_kept = not one.is_set_aside or one.stamp >= disputed_from.get(one.witness, NEVER)
            if one.serial >= starts.get(one.witness, NEVER) and is_kept and self._was_on_time(one):
                self.add(one)

    def _was_on_time(self, observation: Observation) -> bool:
        if observation.innovation is None or observation.via_alias:
            return False
        record = self.record(observation.witness)
        return not record or record[-1].stamp <= observation.stamp

    def _was_hardly_tested(self, observation: Observation) -> bool:
        if observation.innovation is None:
            return True
        own_weights = np.sum(self._graph.noise.whitener(observation) ** 2, axis=1)
        return bool((own_weights > _LOOSE_PREDICTION * observation.innovation[1]).any())

    def _believed(self, observation: Observation) -> Iterator[Observation | Condensed]:
        """What is in use of the same witness, newest first, and what thinning has left of that."""
        graph = self._graph
        factors = graph.newest_factors_at(observation.second if observation.is_sighting else MAP, _SEARCHED)
        for factor in (
            islice(reversed(graph.observations.values()), _SEARCHED) if observation.is_map_closure else factors
        ):
            is_own = isinstance(factor, Observation) and factor.used and factor.witness == observation.witness
            if isinstance(factor, Observation | Condensed) and (is_own or isinstance(factor, Condensed)):
                yield factor

    def _last_agreement(self, observation: Observation) -> int:
        """The latest stamp before this observation at which its witness was believed, or NO_STAMP."""
        if observation.is_closure:
            believed: Iterator[Factor] = (one for one in reversed(self._graph.observations.values()) if one.used)
        else:
            believed = self._believed(observation)
        stamps = (max(one.knots).stamp for one in islice(believed, _MOST_KEPT) if one.knots)
        return next((stamp for stamp in stamps if stamp < observation.stamp), NO_STAMP)
