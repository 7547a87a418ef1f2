"""Places the map on its anchors, and finds the anchors that are wrong.

At first, what the robot sees is mapped as if it were unknown, and the graph is moved onto the largest group of anchors
that agree. So the first tag cannot lock out the others. Once a group or a fix has confirmed where the map is, a
vertex starts at its anchor, and its observations have to pass the gate and the disputes like any others.
"""

import math
from collections.abc import Mapping

import numpy as np

from se3_manifold.fusion.back.anchors.atlas import Anchor, Atlas, Known, has_orientation
from se3_manifold.fusion.back.anchors.closures import place_named_by
from se3_manifold.fusion.back.anchors.consensus import Consensus, votes_of
from se3_manifold.fusion.back.anchors.ties import Ties
from se3_manifold.fusion.back.baseline import latest_at_map
from se3_manifold.fusion.back.factor_graph import FactorGraph
from se3_manifold.fusion.back.gauge import Gauge
from se3_manifold.fusion.back.landmarks import present_places
from se3_manifold.fusion.back.outliers import left_out_distances
from se3_manifold.fusion.back.trajectory import Trajectory
from se3_manifold.fusion.back.trial import GATE
from se3_manifold.fusion.covariances import whitener_of
from se3_manifold.fusion.exchange import Doubt, Survey
from se3_manifold.fusion.keys import Landmark, Place
from se3_manifold.fusion.readings import NO_STAMP, SECOND, Dropped, extent_of
from se3_manifold.fusion.records import Observation, Prior
from se3_manifold.fusion.status import WARNING, Notices
from se3_manifold.geometry import pose_ops
from se3_manifold.geometry.arrays import Array

_SUBJECT = 'landmarks'  # Of its notices and doubts.
_CANDIDATES, _SEEDS = 16, 4  # The latest so many anchors are compared, in groups that start from so many.
# It takes a lead of so many votes to confirm where the map is: two tags of `map_file`, or three surveyed ones, since
# people mistype. The first number is also what it takes to outvote an anchor.
_MAJORITY, _MAJORITY_IN_SURVEY = 6, 9
_RETRY_EVERY = SECOND // 2  # While no two anchors agree, one that is being seen is tried again this often.
# Three anchors of which no two agree blame the odometry, if it is under `auto` and this factor on its variance will do.
_MOST_DRIFT_FACTOR, _BLAMING_ODOMETRY = 100.0, 3
_ELSEWHERE = 1.0  # Metres. A landmark that is seen further from its anchor may have a twin there, or be put back.
_MOST_NAMED = 8  # In one sentence.
_FIXES_SEARCHED = 100  # After a restart, a fix in use is among the latest so many factors from the map.


class Anchoring:
    """Call `prepare` before an observation is attached, and `take` once it has its verdict."""

    def __init__(
        self, graph: FactorGraph, trajectory: Trajectory, gauge: Gauge, atlas: Atlas, notices: Notices
    ) -> None:
        self._graph, self._trajectory, self._gauge, self.atlas, self._notices = graph, trajectory, gauge, atlas, notices
        self._ties, self._survey = Ties(graph, gauge, atlas), Survey({}, is_awaited=False)
        self._waiting: dict[Known, Anchor] = {}  # They have been seen, and have no prior. The latest is last.
        self._is_confirmed = self._has_fix = self._has_news = False
        self._tried_at = NO_STAMP
        self._named: set[Landmark] = set()  # The user has been told that these are wrong.
        self._rival: Array | None = None  # The motion of the graph that the latest landmark in doubt asks for.
        self.doubts: tuple[Doubt, ...] = ()
        self.large_moves = 0

    @property
    def is_confirmed(self) -> bool:
        return self._is_confirmed or (self._has_fix and self._gauge.is_determined)

    def take_survey(self, survey: Survey) -> None:
        """Only takes note. `follow_survey` does the work."""
        if survey is not self._survey:
            self._survey, self.atlas.surveyed, self._has_news = survey, survey.landmarks, True
            self._gauge.awaits_anchors = survey.is_awaited

    def restore(self) -> None:
        graph = self._graph
        self._ties.restore()
        latest = latest_at_map(graph, _FIXES_SEARCHED)
        self._has_fix = any(one.knots and not isinstance(one, Prior) and graph.noise.weight(one) for one in latest)
        self._gauge.is_anchored = bool(self._ties.anchors)
        self._renew_anchors()
        for key in [key for key, anchor in self._ties.anchors.items() if self.atlas.known_map and not anchor.site]:
            self._ties.untie(key)  # It may be of a former `map_file`. If it is surveyed, it is soon tied again.

    def follow_survey(self) -> None:
        """Anchors that are new or have changed may be of landmarks that the graph has already."""
        if self._has_news:
            self._has_news = False
            self._renew_anchors()
            self._settle()

    def received(self, observation: Observation) -> Observation:
        """The map's clock may be ahead of this robot's, and a closure to the map must not wait for that time."""
        known_map, stamp = self.atlas.known_map, observation.named_stamp
        if (
            known_map
            and stamp is not None
            and max(observation.stamps) > observation.stamp
            and known_map.place_at(stamp)
        ):
            observation.since = NO_STAMP
        return observation

    def prepare(self, observation: Observation) -> None:
        """Raises Dropped for a closure to a time that is no longer known."""
        graph, known_map = self._graph, self.atlas.known_map
        if observation.is_closure and known_map:
            if place := place_named_by(observation, known_map, graph, self._trajectory, self._gauge.localised):
                observation.first, observation.since = place, None
            elif self.is_confirmed and graph.thinned and graph.stamps[0] < min(observation.stamps) < graph.stamps[1]:
                raise Dropped('forgotten')
        key = observation.first if isinstance(observation.first, Place) else Landmark(observation.landmark)
        if key in graph or (isinstance(key, Landmark) and not self.atlas.knows(key.name)):
            return
        anchor = self._anchor_for(key, observation)
        if self.is_confirmed:
            self._ties.tie(key, anchor)

    def take(self, observation: Observation) -> None:
        self._has_fix |= observation.used and observation.role.ties_to_map
        key, horizon = observation.known_end, self._trajectory.horizon
        is_known = isinstance(key, Place) or (isinstance(key, Landmark) and self.atlas.knows(key.name))
        if key is None or not is_known or key in self._ties:
            if self._waiting and self.is_confirmed:
                self._settle()
            elif self.doubts:
                self._find_doubts()
            return
        is_new = key not in self._waiting
        self._waiting[key] = self._anchor_for(key, observation) if is_new else self._waiting.pop(key)
        if is_new or (len(self._ties.anchors) < 2 and horizon - self._tried_at >= _RETRY_EVERY):
            self._tried_at = horizon
            self._settle()

    def review(self) -> None:
        """Call it after the noise has been learnt."""
        self._forget_places()
        self._withdraw_worst_survey()
        self._settle()

    def extra_variance(self) -> Array:
        """By ROS axis: what reaches from the newest knot to where a landmark that is in doubt would have it."""
        graph, variance = self._graph, np.zeros(6)
        if self._rival is not None:
            pose = graph.pose(graph.knots[-1])
            shift = math.dist(pose_ops.compose(self._rival, pose)[:3], pose[:3])
            variance[graph.ros_axes] = graph.by_axis(shift, extent_of(self._rival)[1]) ** 2
        return variance

    # Which anchors hold.

    def _anchor_for(self, key: Known, observation: Observation) -> Anchor:
        anchor = self.atlas.anchor_of(key)
        if anchor.is_tilted and observation.whitener[:, self._graph.space :].any():
            text = f'{observation.landmark} does not hang as its `rpy` says, so only its position is used.'
            self._notices.note_once(_SUBJECT, f'tilted {observation.landmark}', WARNING, text)
        return anchor

    def _renew_anchors(self) -> None:
        graph, atlas = self._graph, self.atlas
        places = present_places(graph)
        landmarks = [places.get(key.name, key) for key in graph.landmarks() if not key.revision]
        for key in (*(key for key in landmarks if atlas.knows(key.name)), *(graph.places() if atlas.known_map else ())):
            try:
                anchor = atlas.anchor_of(key)
            except Dropped:  # It is a place of another map than this one.
                if key in self._ties:
                    self._ties.untie(key)
                continue
            if key not in self._ties or not self._ties.renew(key, anchor):
                self._waiting[key] = anchor
        self._count_votes()

    def _settle(self) -> None:
        if self._rivals():
            self._graph.converge()
            if not self.is_confirmed:
                self._place_on_largest_group()
        for key in self._rivals() if self.is_confirmed else ():
            self._tie_or_give_up(key, self._waiting.pop(key))
        self._find_doubts()

    def _place_on_largest_group(self) -> None:
        graph, ties = self._graph, self._ties
        former, latest = {key: one for key, one in ties.anchors.items() if self._is_seen(key)}, self._rivals()[::-1]
        anchors = {**former, **{key: self._waiting[key] for key in latest[:_CANDIDATES]}}
        if len(former) > 1:  # They would bend the graph in their own favour. One alone only holds it.
            self._untie(list(former)[1:])
            graph.converge()
        consensus = Consensus(graph, self.atlas, anchors)
        group = consensus.largest_group([*list(former)[:_SEEDS], *latest[:_SEEDS]], graph.noise.caution())
        if len(group) == 1 and len(anchors) >= _BLAMING_ODOMETRY and graph.noise.learning_odometries:
            loosely = consensus.grown(group[0], _MOST_DRIFT_FACTOR)
            group = loosely if len(loosely) == len(anchors) else group
        if not consensus.shows_heading(group):
            group = list(former)
        if group and ties.anchors.keys().isdisjoint(group):
            self._untie(list(ties.anchors))
            self._gauge.place(consensus.motion(group), measures_tilt=consensus.is_oriented(group))
        if untied := [key for key in group if key not in ties]:
            for key in untied:
                ties.tie(key, self._waiting.pop(key))
            graph.optimize()
            self.large_moves += 1
        self._count_votes()

    def _untie(self, keys: list[Known]) -> None:
        for key in keys:
            self._waiting[key] = self._ties.anchors[key]
            self._ties.untie(key)

    def _tie_or_give_up(self, key: Known, anchor: Anchor) -> None:
        graph = self._graph
        if Consensus(graph, self.atlas, {key: anchor}).fits_in_place(key, graph.noise.caution()):
            self._ties.tie(key, anchor)
        elif isinstance(key, Landmark):
            self._give_up(key, anchor)
        else:  # Its closures were false.
            for factor in list(graph.factors_at(key)):
                graph.set_used(factor, False) if isinstance(factor, Observation) else graph.remove(factor)
            graph.set_poses([key], anchor.pose[None])
            self._ties.tie(key, anchor)
        graph.converge()

    def _give_up(self, key: Landmark, anchor: Anchor) -> None:
        """It stays where it is seen, as an unknown landmark."""
        graph = self._graph
        if math.dist(anchor.pose[:3], graph.pose(key)[:3]) > _ELSEWHERE:
            self._ties.tie(Landmark(key.name, len(graph.places_of(key.name))), anchor)
        else:
            self._ties.mark_as_wrong(key, anchor)
        self._name_as_wrong(key, anchor)

    def _withdraw_worst_survey(self) -> None:
        """A wrong survey may pass for drift when it is first seen. Later laps show it."""
        graph = self._graph
        if not (keys := [key for key, anchor in self._ties.anchors.items() if not anchor.site]):
            return
        priors = [self._ties.prior_of(key) for key in keys]
        whiteners = np.array([whitener_of(prior.information) for prior in priors])
        covariances, weights = graph.marginals().of_errors(priors), np.ones(len(priors))
        distances = left_out_distances(whiteners, weights, graph.errors(priors), covariances, graph.noise.caution())
        excess = distances / GATE[np.count_nonzero(whiteners.any(axis=2), axis=1)]
        if excess.max() > 1:
            self._untie([keys[excess.argmax()]])
            graph.optimize()
            self.large_moves += 1
            self._count_votes()

    def _forget_places(self) -> None:
        """Those that no closure in the graph names any more."""
        graph = self._graph
        for place in graph.places():
            if all(isinstance(factor, Prior) for factor in graph.factors_at(place)):
                if place in self._ties:
                    self._ties.untie(place)
                self._waiting.pop(place, None)
                graph.remove_place(place)

    def _is_seen(self, key: Known) -> bool:
        factors = self._graph.factors_at(key)
        return any(self._graph.noise.weight(one) for one in factors if not isinstance(one, Prior))

    def _rivals(self) -> list[Known]:
        """Those that have been seen and have no prior. The latest is last."""
        return [key for key in self._waiting if self._is_seen(key)]

    def _votes(self, anchors: Mapping[Known, Anchor]) -> int:
        return sum(votes_of(self._graph, key, anchor) for key, anchor in anchors.items() if self._is_seen(key))

    def _count_votes(self) -> None:
        """False closures are ordinary, so only landmarks count against."""
        tied = self._ties.anchors
        against: dict[Known, Anchor] = {key: one for key, one in self._waiting.items() if isinstance(key, Landmark)}
        needed = _MAJORITY if all(anchor.site for anchor in tied.values()) else _MAJORITY_IN_SURVEY
        self._is_confirmed = self._votes(tied) - self._votes(against) >= needed

    # What the user is told.

    def _find_doubts(self) -> None:
        tied, rivals = self._ties.anchors, [key for key in self._rivals() if isinstance(key, Landmark)]
        self._rival, self.doubts = None, ()
        for key in [key for key in rivals if self._is_outvoted(key)]:
            self._name_as_wrong(key, self._waiting[key])
            rivals.remove(key)
        names = ' and '.join(sorted(key.name for key in (*tied, *rivals) if isinstance(key, Landmark))[:_MOST_NAMED])
        if tied and rivals:
            anchor = self._waiting[rivals[-1]]
            self._rival = Consensus(self._graph, self.atlas, {rivals[-1]: anchor}).motion(rivals[-1:])
            text = f'the places of {names} in {_origin(anchor)} contradict what the robot sees. One of them is wrong.'
            self._notices.note_if_new(_SUBJECT, 'contradiction', WARNING, text)
            self.doubts = (Doubt(_SUBJECT, f'{_SUBJECT}: {text}'),)
        elif tied and not self.is_confirmed and self._rests_on_little():
            text = 'The robot has just been placed in the map, and too little has confirmed that yet.'
            self.doubts = (Doubt(_SUBJECT, text, ends_for_good=True),)
        elif len(rivals) > 1:
            text = f'{names} do not place the robot: they contradict each other, or are too close to give a heading.'
            self._notices.note_if_new(_SUBJECT, 'contradiction', WARNING, text)

    def _rests_on_little(self) -> bool:
        """Closures may be false, and a tag's first sighting is the likeliest to be misread or flipped."""
        graph, landmarks = self._graph, [key for key in self._ties.anchors if isinstance(key, Landmark)]
        factors = [one for key in landmarks for one in graph.factors_at(key) if not isinstance(one, Prior)]
        in_use = [one for one in factors if graph.noise.weight(one)]
        return len(in_use) < 2 and all(isinstance(one, Observation) for one in in_use)

    def _is_outvoted(self, rival: Landmark) -> bool:
        """Until one of the majority has been seen after it, the robot may have been carried off just before it."""
        tied = self._ties.anchors
        first = min(self._stamps_seen(rival), default=NO_STAMP)
        is_followed = any(max(self._stamps_seen(key), default=NO_STAMP) > first for key in tied)
        return is_followed and self._votes(tied) >= _MAJORITY

    def _stamps_seen(self, key: Known) -> list[int]:
        graph = self._graph
        return [knot.stamp for one in graph.factors_at(key) if graph.noise.weight(one) for knot in one.knots]

    def _name_as_wrong(self, key: Landmark, anchor: Anchor) -> None:
        if key in self._named:
            return
        self._named.add(key)
        shift, turn = extent_of(pose_ops.between(anchor.pose, self._graph.pose(key)))
        is_turned = anchor.known_axes[-1] and has_orientation(self._graph, key)
        off = f'{shift:.2f} m' + (f' and {math.degrees(turn):.0f} degrees' if is_turned else '')
        text = f'{key.name} is seen {off} from its place in {_origin(anchor)}, and contradicts the others.'
        self._notices.note(_SUBJECT, f'disputed {key.name}', WARNING, f'{text} It is mapped where it is seen.')


def _origin(anchor: Anchor) -> str:
    return '`map_file`' if anchor.site else 'the survey'
