"""Removes a knot from the graph, and keeps what its factors said.

The factors move to the knot's host, which is the neighbour that it is most tightly tied to. Each is
weakened by the uncertainty of the hop between the two. They all cross that one hop, so its information
is divided among them, which is never overconfident. The tighter ones get more of it.
"""

import bisect
from collections import Counter
from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from se3_manifold.fusion.back.factor_graph import FactorGraph
from se3_manifold.fusion.back.relations import Relation, between_bases, blurred, fuse
from se3_manifold.fusion.back.trajectory import STANDING_SPACING
from se3_manifold.fusion.keys import MAP, Key, Knot, Landmark, Mount, Offset, Place, SensorKey
from se3_manifold.fusion.readings import NO_STAMP
from se3_manifold.fusion.records import Alias, Condensed, Edge, Factor, Observation, Prior, PriorKind, Progress
from se3_manifold.geometry import pose_ops
from se3_manifold.geometry.arrays import Array

_ALIAS_CANDIDATES = 3  # So many of the nearest lasting knots are tried as an alias's host. Each costs a covariance.
_MOST_TIES = 4  # A knot that is tied to more vertices has collected closures, which must not be passed on again.
_MOST_TIES_TO_MAP = 6  # The tightest so many say nearly all that a knot's ties to `map_file` do.
_RIDGE = 1e-9  # Information, or a ratio of two, that stands for none where one must be inverted.
_ROUNDED_SHARE = 1e-14  # An eigenvalue below this share of the largest is rounding error.
_UNMEASURED_SHARE = 1e-9  # So is an axis with a smaller share of the information, after several changes of frame.
_SMALLEST = 1e-30  # It stands for zero in a logarithm.
_LEAST_NEED = 0.1  # Each tie gets this share of the largest need on top of its own, so that none is wiped out.

Poses = dict[Key, Array]  # Estimates that were read before an edit, since a read after it would factor the graph again.


class Folder:
    """Folds knots into their neighbours, and leaves aliases for them in the archive."""

    def __init__(self, graph: FactorGraph) -> None:
        self._graph = graph
        self._lasting: list[Knot] = []
        self._lasting_positions = np.zeros((0, 3))
        self._mount_uses: Counter[Mount] = Counter()  # Factors that have taken each mount's estimate for good.
        self._standing_alias_at = NO_STAMP  # The latest knot of a standing robot that was given an alias.
        self._hosts_until = NO_STAMP  # No later knot is an alias's host.

    def set_lasting_knots(self, knots: list[Knot], positions: Array) -> None:
        """Old knots that are meant to stay, and so make good hosts for aliases."""
        self._lasting, self._lasting_positions = knots, positions

    def fold(self, knot: Knot, is_standing: bool = False, into_map: bool = False) -> None:
        """With `into_map`, its alias says where it is in the map, and no longer follows the graph."""
        graph = self._graph
        factors = list(graph.factors_at(knot))
        with ExitStack() as stack:
            for source, chain in graph.calibrations.items():
                if edges := [one for one in factors if isinstance(one, Edge) and one.source == source]:
                    stack.enter_context(chain.keeping_what_is_known(edges))
            self._fold(knot, is_standing, into_map)
        if any(isinstance(one, Observation) and one.used for one in factors):
            for source in graph.calibrations:
                graph.noise[source].thinned_drift = 0.0

    def _fold(self, knot: Knot, is_standing: bool, into_map: bool) -> None:
        graph = self._graph
        graph.update()
        factors = list(graph.factors_at(knot))
        keys = list(dict.fromkeys(key for factor in factors for key in (factor.first, factor.second)))
        poses = dict(zip(keys, graph.poses(keys), strict=True))
        kept = [factor for factor in factors if not factor.is_self_loop and self._is_worth_keeping(factor)]
        ties = self._ties(knot, kept, poses)
        antenna = next((factor.second_mount for factor in reversed(kept) if factor.first == MAP), None)
        host = _choose_host(knot, ties)
        if is_standing:
            self._leave_standing_alias(knot, list(ties), poses)
        else:
            host_goes_next = isinstance(host, Knot) and host.stamp > knot.stamp
            self._leave_alias(knot, [MAP if into_map or (MAP in ties and host_goes_next) else host], poses)
        for factor in factors:
            graph.remove(factor)
        hop = ties.pop(host)
        hop_covariance = np.linalg.inv(hop.information + _RIDGE * graph.eye)
        needs = _needs(hop_covariance, list(ties.values()))
        for (other, tie), need in zip(ties.items(), needs, strict=True):
            moved = tie.with_second_moved(pose_ops.inverse(hop.pose), needs.sum() / need * hop_covariance)
            self._add_condensed(other, host, moved, antenna, poses)
        graph.remove_knot(knot)
        if graph.config.map_file and isinstance(host, Knot):
            self._forget_loose_ties(host)
        graph.thinned = True

    def condense(self, observation: Observation) -> None:
        """Makes its verdict final: it is removed, and what it said is kept if it is in use."""
        if observation.used and not observation.is_self_loop:
            relation = self._relation(observation, observation.second, {})
            self._add_condensed(observation.first, observation.second, relation, observation.second_mount, {})
        self._graph.remove(observation)

    def save(self, progress: Progress) -> None:
        progress.standing_alias_at, progress.hosts_until = self._standing_alias_at, self._hosts_until
        progress.mount_uses = dict(self._mount_uses)

    def restore(self, progress: Progress) -> None:
        self._standing_alias_at, self._hosts_until = progress.standing_alias_at, progress.hosts_until
        self._mount_uses = Counter(progress.mount_uses)

    def _forget_loose_ties(self, knot: Knot) -> None:
        """Of those to what `map_file` holds. Otherwise the oldest knot would collect one to each landmark."""
        graph = self._graph
        ties = [one for one in graph.factors_at(knot) if isinstance(one, Condensed)]
        ties = [one for one in ties if one.other_end(knot) in graph.anchored or isinstance(one.other_end(knot), Place)]
        ties.sort(key=lambda tie: tie.information.diagonal()[: graph.space].sum())
        for tie in ties[:-_MOST_TIES_TO_MAP]:
            graph.remove(tie)

    def _is_worth_keeping(self, factor: Factor) -> bool:
        """The host has a tilt prior of its own."""
        is_tilt = isinstance(factor, Prior) and factor.kind is PriorKind.LEVEL
        return self._graph.noise.weight(factor) > 0 and not is_tilt

    def _ties(self, knot: Knot, factors: list[Factor], poses: Poses) -> dict[Key, Relation]:
        """One relation to the knot from each of its neighbours."""
        groups: dict[Key, list[Relation]] = {}
        for factor in factors:
            groups.setdefault(factor.other_end(knot), []).append(self._relation(factor, knot, poses))
        return {
            other: fuse(group, self._between(other, knot, poses)) if len(group) > 1 else group[0]
            for other, group in groups.items()
        }

    def _leave_standing_alias(self, knot: Knot, tied_to: list[Key], poses: Poses) -> None:
        """Most get none, since odometry leads to them from the nearest alias. So none may be a host."""
        graph = self._graph
        if knot.stamp - self._standing_alias_at >= STANDING_SPACING or knot.stamp <= self._hosts_until:
            self._standing_alias_at = knot.stamp
            arrival = graph.knots[bisect.bisect_left(graph.stamps, knot.stamp) - 1]
            self._leave_alias(knot, [arrival, *(key for key in tied_to if not isinstance(key, Knot))], poses)

    def _leave_alias(self, knot: Knot, options: list[Key], poses: Poses) -> None:
        """Where the knot is, as seen from whichever vertex knows that best, of these and the lasting knots."""
        graph = self._graph
        options = [key for key in options if not isinstance(key, Place)] or [graph.knots[0]]  # Places come and go.
        by_distance = np.argsort(np.sum((self._lasting_positions - poses[knot][:3]) ** 2, axis=1))
        nearest = [self._lasting[index] for index in by_distance[:_ALIAS_CANDIDATES]]
        options += [key for key in nearest if key not in (*options, knot) and key in graph]
        aliases = [
            Alias(knot, key, self._between(key, knot, poses), graph.relative_covariance(key, knot)) for key in options
        ]
        best = min(aliases, key=lambda alias: np.log(alias.covariance.diagonal().clip(_SMALLEST)).sum())
        if isinstance(best.host, Knot):
            self._hosts_until = max(self._hosts_until, best.host.stamp)
        graph.put_alias(best)

    def _between(self, first: Key, second: Key, poses: Poses) -> Array:
        return pose_ops.between(*(poses[key] if key in poses else self._graph.pose(key) for key in (first, second)))

    def _relation(self, factor: Factor, towards: Key, poses: Poses) -> Relation:
        """The factor, without its mounts and states, as a relation that ends at `towards`."""
        graph = self._graph
        information = graph.noise.information(factor)
        if isinstance(factor, Observation):
            information = information * graph.persistent_errors.weight_alone(factor)
        elif isinstance(factor, Edge) and factor.source in graph.calibrations:
            measured, of_biases = graph.calibrations[factor.source].settled(factor)
            factor, information = replace(factor, measured=measured), blurred(information, of_biases)
        if isinstance(factor, Edge) and not factor.first_mount:
            relation = Relation(factor.measured, information)
        else:
            # A mount's error is shared by all factors that take its estimate, so each later one counts for less.
            mounts = [key for key in (factor.first_mount, factor.second_mount) if isinstance(key, Mount)]
            self._mount_uses.update(mounts)
            covariances: dict[SensorKey, Array] = {key: self._mount_uses[key] * graph.covariance(key) for key in mounts}
            first_T_second = self._between(factor.first, factor.second, poses)
            relation = between_bases(graph, factor, information, first_T_second, covariances)
        return relation if factor.second == towards else relation.reversed()

    def _add_condensed(
        self, first: Key, second: Key, relation: Relation, sensor: SensorKey | None, poses: Poses
    ) -> None:
        """Adds the relation to the graph, fused with any condensed factor between the same two vertices."""
        if self._graph.config.map_file and all(key == MAP or key in self._graph.anchored for key in (first, second)):
            return  # It would add to the map for good, and robots that share the map would drift apart.
        if isinstance(first, Landmark) and isinstance(second, Knot):  # So that it holds however the landmark is turned.
            first, second, relation = second, first, relation.reversed()
        graph, estimate = self._graph, self._between(first, second, poses)
        less_busy = min(first, second, key=lambda key: len(graph.factors_at(key)))
        for factor in list(graph.factors_at(less_busy)):
            if isinstance(factor, Condensed) and {factor.first, factor.second} == {first, second}:
                relation = fuse([relation, self._relation(factor, second, poses)], estimate)
                graph.remove(factor)
        # Position fixes stay at their antenna, where they hold whatever the heading turns out to be.
        antenna = sensor if first == MAP and isinstance(sensor, Offset) else None
        if antenna:
            relation = relation.with_second_moved(graph.pose(antenna))
            estimate = pose_ops.compose(estimate, graph.pose(antenna))
        measured, information = relation.as_factor(estimate)
        if isinstance(
            second, Landmark
        ):  # The solver would turn one without an orientation by rounding errors for ever.
            is_measured = information.diagonal() > _UNMEASURED_SHARE * information.diagonal().max()
            information = information * np.outer(is_measured, is_measured)
        graph.add(
            Condensed(first=first, second=second, second_mount=antenna, measured=measured, information=information)
        )


def _choose_host(knot: Knot, ties: dict[Key, Relation]) -> Key:
    older = [key for key in ties if isinstance(key, Knot) and key.stamp < knot.stamp]
    if len(ties) == 2 and len(older) == 1 and all(isinstance(key, Knot) for key in ties):
        return older[0]  # In a chain either neighbour is exact, and the older one stays.
    spectra = np.linalg.eigvalsh(np.array([relation.information for relation in ties.values()]))
    tightness = dict(zip(ties, np.log(np.maximum(spectra, _SMALLEST)).sum(1), strict=True))
    full_rank = [
        key for key, values in zip(ties, spectra, strict=True) if values[0] > _RIDGE + _ROUNDED_SHARE * values[-1]
    ]
    # Closures that were passed on to the next knot, and the next, would pile up on one.
    if len(older) > 1 or len(ties) > _MOST_TIES:
        full_rank = [key for key in full_rank if key in older or not isinstance(key, Knot)] or full_rank
    return max(full_rank or ties, key=tightness.__getitem__)


def _needs(hop_covariance: Array, ties: list[Relation]) -> Array:
    """Each tie's claim on the hop's information: the hop's error, in that tie's standard deviations, up to 1."""
    needs = np.sqrt([np.sum(hop_covariance * tie.information).clip(0) + _RIDGE for tie in ties])
    return np.minimum(needs, 1.0) + _LEAST_NEED * needs.max(initial=0.0).clip(0, 1)
