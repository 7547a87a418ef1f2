"""Keeps the graph bounded by folding knots into their neighbours.

A knot's factors move to the neighbour that it is most tightly tied to. They all cross the same
hop, so they share out its information, which is never overconfident. The tighter ones get more.
"""

import bisect
from collections import Counter, deque

import numpy as np

from se3_manifold.fusion.budget import PoseBudget, first_in_each_cell
from se3_manifold.fusion.links import Relation, between_bases, fuse
from se3_manifold.fusion.model import Model
from se3_manifold.fusion.readings import SECOND
from se3_manifold.fusion.records import MAP, Alias, Edge, Factor, Key, Link, Observation
from se3_manifold.fusion.timeline import Timeline
from se3_manifold.geometry import pose_ops
from se3_manifold.geometry.arrays import Array

_OPEN_PER_POSE = 5  # Observations that stay open to revision.
_HOSTS = 3  # How many of the nearest lasting knots are tried for an alias.
_STILL, _STILL_TURN = 0.1, 0.05
_STILL_FOR, _STILL_KNOTS = 2 * SECOND, 5


class Thinner:
    def __init__(self, model: Model, timeline: Timeline) -> None:
        self._model, self._timeline = model, timeline
        self._budget = PoseBudget(model)
        self._victims: deque[int] = deque()
        self._cell = 0.125
        self._keepers, self._places = np.zeros(0, np.int64), np.zeros((0, 3))
        self._examined = -1  # The latest knot that was tested for standing, and the odometry at the latest one kept.
        self._rest: tuple[str, Array] | None = None
        self._frozen: Counter[str] = Counter()

    def thin(self, undecided_from: int) -> None:
        """Knots from `undecided_from` on hold observations that are still being judged."""
        model = self._model
        for stamp in self._standing(undecided_from):
            self._fold(stamp)
        self._budget.update(self._timeline.knots_made)
        while len(model.stamps) > self._budget.allowed:
            if not self._victims:
                self._choose()
            if (stamp := self._victims.popleft()) in model.vertices:
                self._fold(stamp)
        while len(model.observations) > _OPEN_PER_POSE * model.config.max_poses:
            oldest = next(iter(model.observations.values()))
            if oldest.used and oldest.first != oldest.second:
                self._put(
                    oldest.first, oldest.second, self._relation(oldest, oldest.second, {}), oldest.second_mount, {}
                )
            model.remove(oldest)

    def _standing(self, undecided_from: int) -> list[int]:
        model, leader = self._model, self._timeline.leader
        stamps, track, found = model.stamps, leader.feed.odometer, []
        for at in range(bisect.bisect(stamps, max(self._examined, track.first - 1)), len(stamps) - 1):
            stamp, factors = stamps[at], model.vertices[stamps[at]].factors.values()
            observed = any(isinstance(factor, Observation) for factor in factors)
            too_soon = stamps[-1] - stamp < _STILL_FOR or (observed and len(stamps) - at <= _STILL_KNOTS)
            if too_soon or stamp >= undecided_from or stamps[-1] > track.last:
                break
            self._examined, pose = stamp, track.pose_at(stamp)
            still = (
                at > 0 and self._rest is not None and self._rest[0] == leader.feed.name and _near(self._rest[1], pose)
            )
            moved_by_hand = any(isinstance(factor, Edge) and factor.slack for factor in factors)
            if (
                still
                and not moved_by_hand
                and _near(pose, track.pose_at(stamps[-1]))
                and stamp > leader.feed.whole_since
            ):
                found.append(stamp)
            else:
                self._rest = (leader.feed.name, pose)
        return found

    def _choose(self) -> None:
        """Keeps the newest two fifths, and the oldest knot in each cell of a grid that holds at most as many."""
        model, share = self._model, self._budget.target * 2 // 5
        old = len(model.stamps) - share
        positions = model.solver.poses(model.variables[:old])[:, :3]
        while len(keepers := first_in_each_cell(positions, self._cell)) > share:
            self._cell *= 1.5
        self._keepers, self._places = np.array(model.stamps[:old])[keepers], positions[keepers]
        self._victims = deque(np.delete(np.array(model.stamps[:old]), keepers).tolist())

    def _fold(self, stamp: int) -> None:
        model = self._model
        model.solver.update()
        factors = list(model.vertices[stamp].factors.values())
        # Read first: each read after an edit would factor the graph again.
        keys = list({key: None for factor in factors for key in (factor.first, factor.second)})
        poses = dict(zip(keys, model.solver.poses([model.vertices[key].variable for key in keys]), strict=True))
        grouped: dict[Key, list[Relation]] = {}
        antenna = None
        for factor in factors:
            other = factor.first if factor.second == stamp else factor.second
            if other != stamp and self._worth_keeping(factor):
                grouped.setdefault(other, []).append(self._relation(factor, stamp, poses))
                antenna = factor.second_mount if factor.first == MAP else antenna
        ties = {
            other: fuse(group, self._between(other, stamp, poses)) if len(group) > 1 else group[0]
            for other, group in grouped.items()
        }
        host = self._host(stamp, ties)
        model.archive.put_alias(self._alias(stamp, host, MAP in ties, poses))
        for factor in factors:
            model.remove(factor)
        hop = ties.pop(host)
        covariance = np.linalg.inv(hop.information + 1e-9 * model.eye)
        needs = np.sqrt([np.sum(covariance * relation.information).clip(0) + 1e-9 for relation in ties.values()])
        needs = np.minimum(needs, 1.0) + 0.1 * needs.max(initial=0.0).clip(0, 1)
        for (other, relation), need in zip(ties.items(), needs, strict=True):
            moved = relation.extended(pose_ops.inverse(hop.pose), needs.sum() / need * covariance)
            self._put(other, host, moved, antenna if other == MAP else None, poses)
        model.remove_vertex(stamp)
        model.thinned = True

    def _alias(self, stamp: int, host: Key, has_fixes: bool, poses: dict[Key, Array]) -> Alias:
        """Records where the knot is as seen from whichever vertex knows that best, of those that will stay."""
        model = self._model
        options = [MAP if has_fixes and isinstance(host, int) and host > stamp else host]
        nearest = self._keepers[np.argsort(np.sum((self._places - poses[stamp][:3]) ** 2, axis=1))[:_HOSTS]].tolist()
        options += [key for key in nearest if key not in (host, stamp) and key in model.vertices]
        aliases = [
            Alias(stamp, key, self._between(key, stamp, poses), model.relative_covariance(key, stamp))
            for key in options
        ]
        return min(aliases, key=lambda alias: np.log(alias.covariance.diagonal().clip(1e-30)).sum())

    def _worth_keeping(self, factor: Factor) -> bool:
        return self._model.weight(factor) > 0 and not (isinstance(factor, Link) and factor.purpose == 'level')

    def _host(self, stamp: int, ties: dict[Key, Relation]) -> Key:
        older = [key for key in ties if isinstance(key, int) and key < stamp]
        if len(ties) == 2 and len(older) == 1 and all(isinstance(key, int) for key in ties):
            return older[0]  # In a chain either neighbour is exact, and the older one stays.
        spectra = np.linalg.eigvalsh(np.array([relation.information for relation in ties.values()]))
        tightness = dict(zip(ties, np.log(np.maximum(spectra, 1e-30)).sum(1), strict=True))
        whole = [key for key, values in zip(ties, spectra, strict=True) if values[0] > 1e-9 + 1e-14 * values[-1]]
        # Closures that were passed on to the next knot, and the next, would pile up on one.
        if len(older) > 1 or len(ties) > 4:
            whole = [key for key in whole if not isinstance(key, int) or key < stamp] or whole
        return max(whole or ties, key=tightness.__getitem__)

    def _between(self, first: Key, second: Key, poses: dict[Key, Array]) -> Array:
        return pose_ops.between(*(poses[key] if key in poses else self._model.pose(key) for key in (first, second)))

    def _relation(self, factor: Factor, towards: Key, poses: dict[Key, Array]) -> Relation:
        model = self._model
        information = model.weight(factor) * model.information(factor)
        if isinstance(factor, Edge) and not factor.first_mount:
            relation = Relation(factor.measured, information)
        else:
            # A mount's error is shared by all who freeze it, so each later one counts for less.
            mounts = [key for key in (factor.first_mount, factor.second_mount) if key and key.startswith('mount:')]
            self._frozen.update(mounts)
            blur = {key: self._frozen[key] * model.covariance(key) for key in mounts}
            relation = between_bases(
                model, factor, information, self._between(factor.first, factor.second, poses), blur
            )
        return relation if factor.second == towards else relation.reversed()

    def _put(self, first: Key, second: Key, relation: Relation, mount: str | None, poses: dict[Key, Array]) -> None:
        model = self._model
        estimate = self._between(first, second, poses)
        fewer = min(model.vertices[first].factors, model.vertices[second].factors, key=len)
        for factor in list(fewer.values()):
            if (
                isinstance(factor, Link)
                and factor.purpose == 'thinned'
                and {factor.first, factor.second} == {first, second}
            ):
                relation = fuse([relation, self._relation(factor, second, poses)], estimate)
                model.remove(factor)
        # Position fixes stay at their antenna, where they hold whatever the heading turns out to be.
        mount = mount if first == MAP and mount and mount.startswith('offset:') else None
        if mount:
            relation, estimate = relation.extended(model.pose(mount)), pose_ops.compose(estimate, model.pose(mount))
        measured, information = relation.as_factor(estimate)
        model.add(Link(first=first, second=second, second_mount=mount, measured=measured, matrix=information))


def _near(first: Array, second: Array) -> bool:
    motion = pose_ops.between(first, second)
    return bool(motion[:3] @ motion[:3] < _STILL**2 and 4 * motion[3:6] @ motion[3:6] < _STILL_TURN**2)
