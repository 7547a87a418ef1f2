"""Places the map on its anchors, and finds the anchors that are wrong.

At first, what the robot sees is mapped as if it were unknown, and the graph is moved onto the largest group of anchors
that agree. So the first tag cannot lock out the others. Once a group or a fix has confirmed where the map is, a
vertex starts at its anchor, and its observations have to pass the gate and the disputes like any others.
"""

import math

import numpy as np

from se3_manifold.fusion.back.anchors.atlas import Anchor, Atlas, Known
from se3_manifold.fusion.back.anchors.closures import place_named_by
from se3_manifold.fusion.back.anchors.consensus import MAJORITY, Consensus
from se3_manifold.fusion.back.anchors.objections import Objections
from se3_manifold.fusion.back.anchors.ties import Ties
from se3_manifold.fusion.back.baseline import latest_at_map
from se3_manifold.fusion.back.factor_graph import FactorGraph
from se3_manifold.fusion.back.gauge import Gauge
from se3_manifold.fusion.back.landmarks import present_places
from se3_manifold.fusion.back.outliers import left_out_distances
from se3_manifold.fusion.back.trajectory import Trajectory
from se3_manifold.fusion.back.trial import GATE
from se3_manifold.fusion.covariances import whitener_of
from se3_manifold.fusion.exchange import Survey
from se3_manifold.fusion.keys import Landmark, Place
from se3_manifold.fusion.readings import NO_STAMP, SECOND, Dropped
from se3_manifold.fusion.records import Observation, Prior
from se3_manifold.fusion.status import Notices

_CANDIDATES, _SEEDS = 16, 4  # The latest so many anchors are compared, in groups that start from so many.
# The lead in votes that confirms where the map is. People mistype, so it takes one surveyed tag more than a majority.
_LEAD_IN_MAP_FILE, _LEAD_IN_SURVEY = MAJORITY, MAJORITY * 3 // 2
_RETRY_EVERY = SECOND // 2  # While no two anchors agree, one that is being seen is tried again this often.
# Three anchors of which no two agree blame the odometry, if it is under `auto` and this factor on its variance will do.
_MOST_DRIFT_FACTOR, _BLAMING_ODOMETRY = 100.0, 3
_ELSEWHERE = 1.0  # Metres. A landmark that is seen further from its anchor may have a twin there, or be put back.
_FIXES_SEARCHED = 100  # After a restart, a fix in use is among the latest so many factors from the map.


class Anchoring:
    """Call `prepare` before an observation is attached, and `take` once it has its verdict."""

    def __init__(
        self, graph: FactorGraph, trajectory: Trajectory, gauge: Gauge, atlas: Atlas, notices: Notices
    ) -> None:
        self._graph, self._trajectory, self._gauge, self._atlas = graph, trajectory, gauge, atlas
        self._ties = Ties(graph, gauge, atlas)
        self._survey_revision: int | None = None
        self.objections = Objections(graph, atlas, self._ties, notices)
        self._is_confirmed = self._has_fix = self._has_news = False
        self._tried_at = NO_STAMP
        self.large_moves = 0

    @property
    def is_confirmed(self) -> bool:
        return self._is_confirmed or (self._has_fix and self._gauge.is_determined)

    def take_survey(self, survey: Survey) -> None:
        """Only takes note. `follow_survey` does the work."""
        if survey.revision != self._survey_revision:
            self._survey_revision, self._atlas.surveyed, self._has_news = survey.revision, survey.landmarks, True
            self._gauge.awaits_anchors = survey.is_awaited

    def restore(self) -> None:
        graph = self._graph
        self._ties.restore()
        latest = latest_at_map(graph, _FIXES_SEARCHED)
        self._has_fix = any(one.knots and not isinstance(one, Prior) and graph.noise.weight(one) for one in latest)
        self._gauge.is_anchored = bool(self._ties.anchors)
        self._renew_anchors()
        for key in [key for key, anchor in self._ties.anchors.items() if self._atlas.known_map and not anchor.site]:
            self._ties.untie(key)  # It may be of a former `map_file`. If it is surveyed, it is soon tied again.

    def follow_survey(self) -> None:
        """Anchors that are new or have changed may be of landmarks that the graph has already."""
        if self._has_news:
            self._has_news = False
            self._renew_anchors()
            self._settle()

    def prepare(self, observation: Observation) -> None:
        """Raises Dropped for a closure to a time that is no longer known."""
        graph, known_map = self._graph, self._atlas.known_map
        if observation.is_closure and known_map:
            if place := place_named_by(observation, known_map, graph, self._trajectory, self._gauge.localised):
                observation.first, observation.since = place, None
            elif self.is_confirmed and graph.thinned and graph.stamps[0] < min(observation.stamps) < graph.stamps[1]:
                raise Dropped('forgotten')
        key = observation.first if isinstance(observation.first, Place) else Landmark(observation.landmark)
        if key in graph or (isinstance(key, Landmark) and not self._atlas.knows(key.name)):
            return
        anchor = self._anchor_for(key, observation)
        if self.is_confirmed:
            self._ties.tie(key, anchor)

    def take(self, observation: Observation) -> None:
        self._has_fix |= observation.used and observation.role.ties_to_map
        key, horizon = observation.known_end, self._trajectory.horizon
        is_known = isinstance(key, Place) or (isinstance(key, Landmark) and self._atlas.knows(key.name))
        if key is None or not is_known or key in self._ties:
            if self._ties.waiting and self.is_confirmed:
                self._settle()
            elif self.objections.doubts:
                self.objections.update(self.is_confirmed)
            return
        is_new = key not in self._ties.waiting
        self._ties.waiting[key] = self._anchor_for(key, observation) if is_new else self._ties.waiting.pop(key)
        if is_new or (len(self._ties.anchors) < 2 and horizon - self._tried_at >= _RETRY_EVERY):
            self._tried_at = horizon
            self._settle()

    def review(self) -> None:
        """Call it after the noise has been learnt."""
        self._forget_places()
        self._withdraw_worst_survey()
        self._settle()

    # Which anchors hold.

    def _anchor_for(self, key: Known, observation: Observation) -> Anchor:
        anchor = self._atlas.anchor_of(key)
        if anchor.is_tilted and observation.whitener[:, self._graph.space :].any():
            self.objections.name_as_tilted(observation.landmark)
        return anchor

    def _renew_anchors(self) -> None:
        graph, atlas = self._graph, self._atlas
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
                self._ties.waiting[key] = anchor
        self._count_votes()

    def _settle(self) -> None:
        if self._ties.rivals():
            self._graph.converge()
            if not self.is_confirmed:
                self._place_on_largest_group()
        for key in self._ties.rivals() if self.is_confirmed else ():
            self._tie_or_give_up(key, self._ties.waiting.pop(key))
        self.objections.update(self.is_confirmed)

    def _place_on_largest_group(self) -> None:
        graph, ties = self._graph, self._ties
        former, latest = {key: one for key, one in ties.anchors.items() if ties.is_seen(key)}, ties.rivals()[::-1]
        anchors = {**former, **{key: ties.waiting[key] for key in latest[:_CANDIDATES]}}
        if len(former) > 1:  # They would bend the graph in their own favour. One alone only holds it.
            ties.put_back(list(former)[1:])
            graph.converge()
        consensus = Consensus(graph, self._atlas, anchors)
        group = consensus.largest_group([*list(former)[:_SEEDS], *latest[:_SEEDS]], graph.noise.caution())
        if len(group) == 1 and len(anchors) >= _BLAMING_ODOMETRY and graph.noise.learning_odometries:
            loosely = consensus.grown(group[0], _MOST_DRIFT_FACTOR)
            group = loosely if len(loosely) == len(anchors) else group
        if not consensus.shows_heading(group):
            if not former and len(group) < len(anchors) and isinstance(latest[0], Landmark):
                self.objections.name_as_contradictory(anchors, anchors[latest[0]])
            group = list(former)
        if group and ties.anchors.keys().isdisjoint(group):
            ties.put_back(list(ties.anchors))
            self._gauge.place(consensus.motion(group), measures_tilt=consensus.is_oriented(group))
        if untied := [key for key in group if key not in ties]:
            for key in untied:
                ties.tie(key, ties.waiting.pop(key))
            graph.optimize()
            self.large_moves += 1
        self._count_votes()

    def _tie_or_give_up(self, key: Known, anchor: Anchor) -> None:
        graph = self._graph
        if Consensus(graph, self._atlas, {key: anchor}).fits_in_place(key, graph.noise.caution()):
            self._ties.tie(key, anchor)
        elif isinstance(key, Landmark):
            self._give_up(key, anchor)
        else:  # Its closures were false.
            for factor in list(graph.factors_at(key)):
                if isinstance(factor, Observation):
                    graph.set_used(factor, False)
                else:
                    graph.remove(factor)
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
        self.objections.name_as_wrong(key, anchor)

    def _withdraw_worst_survey(self) -> None:
        """A wrong survey may pass for drift when it is first seen. Later laps show it."""
        graph = self._graph
        if not (keys := [key for key, anchor in self._ties.anchors.items() if not anchor.site]):
            return
        priors = [self._ties.prior_of(key) for key in keys]
        whiteners = np.array([whitener_of(prior.information) for prior in priors])
        covariances, weights = graph.error_covariances(priors), np.ones(len(priors))
        distances = left_out_distances(whiteners, weights, graph.errors(priors), covariances, graph.noise.caution())
        excess = distances / GATE[np.count_nonzero(whiteners.any(axis=2), axis=1)]
        if excess.max() > 1:
            self._ties.put_back([keys[excess.argmax()]])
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
                self._ties.waiting.pop(place, None)
                graph.remove_vertex(place)

    def _count_votes(self) -> None:
        """False closures are ordinary, so only landmarks count against."""
        tied = self._ties.anchors
        against: dict[Known, Anchor] = {
            key: one for key, one in self._ties.waiting.items() if isinstance(key, Landmark)
        }
        needed = _LEAD_IN_MAP_FILE if all(anchor.site for anchor in tied.values()) else _LEAD_IN_SURVEY
        self._is_confirmed = self._ties.votes(tied) - self._ties.votes(against) >= needed
