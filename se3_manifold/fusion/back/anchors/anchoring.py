"""Places the map on its anchors, and finds the anchors that are wrong.

At first, what the robot sees is mapped as if it were unknown, and the graph is moved onto the largest group of anchors
that agree. So the first tag cannot lock out the others. Once a group or a fix has confirmed where the map is, a
vertex starts at its anchor, and its observations have to pass the gate and the disputes like any others.
"""

import math

import numpy as np

from se3_manifold.fusion.back.anchors.atlas import Anchor, Atlas, Known
from se3_manifold.fusion.back.anchors.closures import place_named_by
from se3_manifold.fusion.back.anchors.consensus import CONFIRMING_VOTES, Consensus, has_orientation, votes_of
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
_RETRY_EVERY = SECOND // 2  # An anchor that is being seen and does not fit is tried again this often.
# Three anchors of which no two agree blame the odometry, if it is under `auto` and this factor on its variance will do.
_MOST_DRIFT_FACTOR, _BLAMING_ODOMETRY = 100.0, 3
_ELSEWHERE = 1.0  # Metres. A landmark that is seen further from its anchor may have a twin there, or be put back.
_FIXES_SEARCHED = 100  # After a restart, a fix in use is among the latest so many factors from the map.


class Anchoring:
    """Call `prepare` before an observation is attached, and `take` once it has its verdict."""

    def __init__(
        self, graph: FactorGraph, trajectory: Trajectory, gauge: Gauge, atlas: Atlas, notices: Notices
    ) -> None:
        self._graph, self._trajectory, self._gauge, self.atlas, self._notices = graph, trajectory, gauge, atlas, notices
        self._ties, self._survey = Ties(graph, atlas), Survey({}, is_awaited=False)
        self._waiting: dict[Known, Anchor] = {}  # They have been seen, and have no prior. The latest is last.
        self._is_confirmed = self._has_fix = self._has_news = False
        self._tried_at = NO_STAMP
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
        anchor = self.atlas.anchor_of(key)
        if anchor.is_tilted and observation.whitener[:, graph.space :].any():
            text = f'{observation.landmark} does not hang as its `rpy` says, so only its position is used.'
            self._notices.note(_SUBJECT, f'tilted {observation.landmark}', WARNING, text)
        if self.is_confirmed:
            self._ties.tie(key, anchor)

    def take(self, observation: Observation) -> None:
        self._has_fix |= observation.used and observation.role.ties_to_map
        key, horizon = observation.known_end, self._trajectory.horizon
        is_known = isinstance(key, Place) or (isinstance(key, Landmark) and self.atlas.knows(key.name))
        if key is None or not is_known or key in self._ties:
            if self._waiting and self.is_confirmed:
                self._settle()
            return
        is_new = key not in self._waiting
        self._waiting[key] = self.atlas.anchor_of(key) if is_new else self._waiting.pop(key)
        if is_new or horizon - self._tried_at >= _RETRY_EVERY:
            self._tried_at = horizon
            self._settle()

    def review(self) -> None:
        """Call it after the noise has been learnt."""
        self._forget_places()
        if self.is_confirmed:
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
        self._is_confirmed = self._votes() >= CONFIRMING_VOTES

    def _settle(self) -> None:
        self._rival, self.doubts = None, ()
        if waiting := [key for key in self._waiting if self._is_seen(key)]:
            self._graph.converge()
            if not self.is_confirmed:
                self._place_on_largest_group(waiting[: -_CANDIDATES - 1 : -1])
        if self.is_confirmed:
            for key in [key for key in waiting if key in self._waiting]:
                self._tie_or_give_up(key, self._waiting.pop(key))
        else:
            self._find_doubts()

    def _place_on_largest_group(self, waiting: list[Known]) -> None:
        """`waiting` has the latest first."""
        graph, tied = self._graph, [key for key in self._ties.anchors if self._is_seen(key)]
        anchors = {key: self._ties.anchors.get(key) or self._waiting[key] for key in (*tied, *waiting)}
        consensus, caution = Consensus(graph, self.atlas, anchors), graph.noise.caution()
        seeds = [tied] * bool(tied) + [[key] for key in waiting[:_SEEDS]]
        group = max((consensus.grown(one, caution) for one in seeds), key=consensus.votes)
        if len(group) == 1 and len(anchors) >= _BLAMING_ODOMETRY and graph.noise.learning_odometries:
            loosely = consensus.grown(group, _MOST_DRIFT_FACTOR)
            group = loosely if len(loosely) == len(anchors) else group
        if consensus.votes(group) > consensus.votes(tied) and consensus.shows_heading(group):
            self._place_on({key: anchors[key] for key in group}, consensus)
        elif tied and (rivals := [key for key in waiting if isinstance(key, Landmark)]):
            self._rival = consensus.motion(rivals[:1])

    def _place_on(self, group: dict[Known, Anchor], consensus: Consensus) -> None:
        if not self._ties.anchors or not group.keys() >= self._ties.anchors.keys():
            for key, anchor in list(self._ties.anchors.items()):
                self._ties.untie(key)
                self._waiting[key] = anchor
            self._gauge.place(consensus.motion(list(group)), measures_tilt=consensus.is_oriented(list(group)))
        for key in group:
            if key in self._waiting:
                self._ties.tie(key, self._waiting.pop(key))
        self._graph.optimize()
        self.large_moves += 1
        self._is_confirmed = self._votes() >= CONFIRMING_VOTES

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
        shift, turn = extent_of(pose_ops.between(anchor.pose, graph.pose(key)))
        if shift > _ELSEWHERE:
            self._ties.tie(Landmark(key.name, len(graph.places_of(key.name))), anchor)
        else:
            self._ties.mark_as_wrong(key, anchor)
        turned = (
            f' and {math.degrees(turn):.0f} degrees' if anchor.known_axes[-1] and has_orientation(graph, key) else ''
        )
        text = (
            f'{key.name} is seen {shift:.2f} m{turned} from where {_origin(anchor)} has it, and contradicts the others.'
        )
        self._notices.note(_SUBJECT, f'disputed {key.name}', WARNING, f'{text} It is mapped where it is seen.')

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
            key = keys[excess.argmax()]
            self._waiting[key] = self._ties.anchors[key]
            self._ties.untie(key)
            graph.optimize()
            self.large_moves += 1
            self._is_confirmed = self._votes() >= CONFIRMING_VOTES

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

    def _votes(self) -> int:
        return sum(votes_of(self._graph, key, one) for key, one in self._ties.anchors.items() if self._is_seen(key))

    # What the user is told.

    def _find_doubts(self) -> None:
        tied = self._ties.anchors
        rivals = {key: one for key, one in self._waiting.items() if isinstance(key, Landmark) and self._is_seen(key)}
        if tied and rivals:
            names = ' and '.join(sorted(key.name for key in (*tied, *rivals) if isinstance(key, Landmark)))
            text = (
                f'the places that {_origin(next(iter(rivals.values())))} gives {names} contradict what the robot sees,'
                ' and it is not yet known which is right.'
            )
            self._notices.note_if_new(_SUBJECT, 'contradiction', WARNING, text)
            self.doubts = (Doubt(_SUBJECT, f'{_SUBJECT}: {text}'),)
        elif tied and all(isinstance(key, Place) for key in tied):
            text = 'map_file: a closure has placed the robot in the map, and too few others have confirmed that yet.'
            self.doubts = (Doubt('map_file', text),)
        elif len(rivals) > 1:
            names = ' and '.join(sorted(key.name for key in rivals)[:_SEEDS])
            text = f'{names} do not place the robot: they contradict each other, or are too close to give a heading.'
            self._notices.note_if_new(_SUBJECT, 'contradiction', WARNING, text)


def _origin(anchor: Anchor) -> str:
    return '`map_file`' if anchor.site else 'the survey'
