"""Puts two groups into one frame, once the observations between them agree and say how the two stand."""

from collections.abc import Iterator

import numpy as np

from se3_manifold.fusion.back.factor_graph import FactorGraph
from se3_manifold.fusion.back.fleet.union.groups import Group, Groups, by_seniority
from se3_manifold.fusion.back.outliers import Judge
from se3_manifold.fusion.back.rigid_fit import Turn, fit_part
from se3_manifold.fusion.back.trial import GATE
from se3_manifold.fusion.covariances import UNKNOWN_POSITION
from se3_manifold.fusion.keys import Key, Knot, Landmark
from se3_manifold.fusion.readings import IDENTITY
from se3_manifold.fusion.records import Observation, Prior, PriorKind
from se3_manifold.geometry import pose_ops
from se3_manifold.geometry.arrays import Array

LEAST_SUPPORT = 3  # One observation can put a group anywhere, so two others have to confirm it.
_MARGIN = 2  # A merge needs so many times the support of any rival.
_CANDIDATES, _SEEDS = 24, 6  # The latest so many observations are tried, from so many starts. They bound the time.
_FITTED = 100  # So many fixes, spread over their time, place a group.
_KNOWN_HEADING_VARIANCE = 0.05  # rad². With a wider heading, a Gaussian would not describe where the group's ends are.
_TILT_VARIANCE = 0.15**2  # rad². Where positions alone tie a group, it is taken to have started about level.


class GroupMerger:
    """Fixes, anchors and continuations are trusted. Closures and sightings must agree with each other."""

    def __init__(self, graph: FactorGraph, groups: Groups, judge: Judge, rejects_outliers: bool) -> None:
        self._graph, self._groups, self._judge = graph, groups, judge
        self._least_support = LEAST_SUPPORT if rejects_outliers else 1
        self._level_priors: dict[Knot, Prior] = {}

    def merge(self, news: list[Observation]) -> list[Observation]:
        """Tries the pairs of groups that these lie between. Returns the observations that can now be tested."""
        groups, freed = self._groups, []
        waiting = sorted(news, key=lambda one: one.role.is_gated)
        while waiting := [one for one in waiting if groups.is_crossing(one)]:
            staying, moving = by_seniority(*groups.ends_of(waiting[0]))
            between = groups.between(staying, moving)
            trusted = [one for one in between if not one.role.is_gated]
            doubtful = [one for one in between if one.role.is_gated and not one.is_set_aside][-_CANDIDATES:]
            placing = trusted[:: -(len(trusted) // _FITTED + 1)]
            agreed = placing if self._says_heading(placing) else self._best_agreement(moving, doubtful)
            if not agreed:
                waiting = [one for one in waiting if {*groups.ends_of(one)} != {staying, moving}]
                continue
            self._place(moving, agreed)
            groups.join(staying, moving)
            for observation in (*agreed, *trusted):
                self._graph.set_used(observation, True)
            self._graph.converge()
            freed += [one for one in between if not one.used]
            # What each of the two had too little of may be enough together.
            waiting += [next(iter(own)) for own in groups.links.values()]
        return freed

    def regroup(self) -> list[Observation]:
        """Derives the groups again, after verdicts have changed. Returns the observations that need a test."""
        graph, groups = self._graph, self._groups
        groups.dissolve()
        for prior in self._level_priors.values():
            graph.remove(prior)
        self._level_priors.clear()
        for landmark in graph.landmarks():
            self._adopt(landmark)
        for observation in graph.observations.values():
            ends = groups.ends_of(observation)
            is_rigid = observation.rank == graph.dof and not observation.role.ties_to_map
            if observation.used and is_rigid and ends[0] is not ends[1] and groups.grounded not in ends:
                groups.join(*by_seniority(*ends))
        crossing = [one for one in graph.observations.values() if groups.is_crossing(one)]
        for observation in crossing:
            graph.set_used(observation, False)
        groups.put_at_origin()
        return [one for one in self.merge(crossing) if not one.is_set_aside]

    def _adopt(self, landmark: Landmark) -> None:
        """It goes to the group of a track that has seen it, and to where that has seen it."""
        graph, groups = self._graph, self._groups
        seen = [one for one in graph.factors_at(landmark) if isinstance(one, Observation)]
        best = max(seen, key=lambda one: (one.role.is_gated, one.used, one.rank))
        groups.add(landmark, groups.of[groups.part_at(best.other_end(landmark))])
        if not best.used or best.rank < graph.dof:
            graph.set_poses([landmark], where_seen(graph, best, landmark)[None])
            graph.set_used(best, True)

    def _best_agreement(self, moving: Group, candidates: list[Observation]) -> list[Observation]:
        """The largest set that agrees, if it is large enough and has no rival."""
        if len(candidates) < self._least_support:
            return []
        sets: list[list[Observation]] = []
        for seeds in self._seeds(candidates):
            if not any({*seeds} <= {*agreed} for agreed in sets):
                sets.append(self._agreeing_with(seeds, moving, candidates))
            if len(sets) >= _SEEDS or len(sets[-1]) * (_MARGIN + 1) >= _MARGIN * len(candidates):
                break
        best = max(sets, key=len, default=[])
        rivals = max((len({*agreed} - {*best}) for agreed in sets), default=0)
        return best if len(best) >= max(self._least_support, _MARGIN * rivals) else []

    def _seeds(self, candidates: list[Observation]) -> Iterator[list[Observation]]:
        """The least that places a group: one observation of a whole pose, or two of positions. The newest first.

        Vague positions may do it only all together.
        """
        for index, newest in reversed(list(enumerate(candidates))):
            options = (
                [newest],
                *([other, newest] for other in candidates[:index] if other.landmark != newest.landmark),
            )
            if seeds := next(filter(self._says_heading, options), None):
                yield seeds
        if candidates[-1].rank < self._graph.dof and self._says_heading(candidates):
            yield candidates

    def _agreeing_with(
        self, seeds: list[Observation], moving: Group, candidates: list[Observation]
    ) -> list[Observation]:
        """Tries the merge, and undoes it."""
        graph, agreed = self._graph, list(seeds)
        assert moving.senior
        keys, first = self._groups.keys_of(moving), moving.senior.first_knot
        before, had_prior = graph.poses(keys), first in self._level_priors
        self._place(moving, seeds)
        graph.set_fixed(first, False)
        for seed in seeds:
            graph.set_used(seed, True)
        graph.converge()
        fits = (graph.costs(seeds) < GATE[[seed.rank for seed in seeds]]).all()
        for index in np.argsort(graph.costs(candidates), kind='stable') if fits else ():
            if not (other := candidates[index]).used and self._judge.test(other):
                agreed.append(other)
                graph.set_used(other, True)
                graph.converge()
        for observation in agreed:
            graph.set_used(observation, False)
        if not had_prior and first in self._level_priors:
            graph.remove(self._level_priors.pop(first))
        graph.set_poses(keys, before)
        graph.set_fixed(first, True)
        return agreed if fits else []

    def _place(self, moving: Group, observations: list[Observation]) -> None:
        """Moves the group onto them. What they leave open of its height and its tilt is held by a weak prior."""
        graph, groups = self._graph, self._groups
        assert moving.senior
        first = moving.senior.first_knot
        says_tilt = graph.planar or any(one.rank == graph.dof for one in observations)
        if not says_tilt:  # Its frame is its first pose, which may itself be tilted.
            attitude = np.append(IDENTITY[:3], moving.senior.settings.attitude) if moving.senior.settings else IDENTITY
            groups.move(moving, pose_ops.compose(attitude, pose_ops.inverse(graph.pose(first))))

        def moves(key: Key) -> bool:
            return groups.of[groups.part_at(key)] is moving

        groups.move(moving, fit_part(graph, observations, moves, Turn.ANY if says_tilt else Turn.YAW))
        if not says_tilt and first not in self._level_priors:
            pose = graph.pose(first)
            axes = pose_ops.to_fixed_axes(pose, graph.dof)
            information = axes.T * [0, 0, 1 / UNKNOWN_POSITION, 1 / _TILT_VARIANCE, 1 / _TILT_VARIANCE, 0] @ axes
            self._level_priors[first] = Prior(
                second=first, measured=pose, information=information, kind=PriorKind.GAUGE
            )
            graph.add(self._level_priors[first])

    def _says_heading(self, observations: list[Observation]) -> bool:
        """Whether they tie x, y and the heading of one group to the other: by their rotations, or by their spread."""
        graph, noise = self._graph, self._graph.noise
        if not observations:
            return False
        ends = np.array([graph.ends(one) for one in observations])
        axes = np.array([pose_ops.to_fixed_axes(pose, graph.dof) for pose in ends[:, 0]])
        information = np.array([noise.weight_if_used(one) * noise.information(one) for one in observations])
        information = axes @ information @ axes.swapaxes(1, 2)
        weights = np.linalg.eigvalsh(information[:, :2, :2])[:, 0]
        if not weights.sum() > 1 / UNKNOWN_POSITION:
            return False
        # Each group's own positions, since the noise of one side is no baseline.
        is_flipped = np.array(
            [self._groups.ends_of(one) != self._groups.ends_of(observations[0]) for one in observations]
        )
        places = np.where(is_flipped[:, None, None], ends[:, ::-1, :2], ends[:, :, :2])
        spreads = weights @ np.square(places - np.average(places, 0, weights.clip(0))).sum(axis=2)
        return bool(information[:, -1, -1].sum() + spreads.min() > 1 / _KNOWN_HEADING_VARIANCE)


def where_seen(graph: FactorGraph, observation: Observation, landmark: Landmark) -> Array:
    """The landmark's pose by this observation alone. It need not be in the graph yet."""
    if observation.second == landmark:
        sensor = pose_ops.compose(graph.pose(observation.first), graph.pose(observation.first_mount))
        return pose_ops.compose(sensor, observation.measured)
    sensor = pose_ops.compose(graph.pose(observation.second), graph.pose(observation.second_mount))
    return pose_ops.compose(sensor, pose_ops.inverse(observation.measured))
