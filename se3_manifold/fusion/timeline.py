"""Places knots in time, joins them by each odometry's edges, and hangs observations on them."""

import bisect
from typing import NamedTuple

import numpy as np

from se3_manifold.fusion.frames import Frames
from se3_manifold.fusion.history import History
from se3_manifold.fusion.intake import mount_for, root_of
from se3_manifold.fusion.links import Relation, between_bases
from se3_manifold.fusion.model import Model
from se3_manifold.fusion.readings import IDENTITY, SECOND, Dropped
from se3_manifold.fusion.records import MAP, Alias, Edge, Key, Link, Observation
from se3_manifold.geometry import pose_ops
from se3_manifold.geometry.arrays import Array, sandwich

SHARED = 1_000_000  # Stamps this close share a knot.
_STANDING_SPACING = 10 * SECOND
_MOVED, _TURNED = 0.02, 0.01
_LONG_STEP = SECOND // 4
# `level` is believed to a quarter of a degree at best, and its error is taken to last two seconds.
_LEAST_TILT_VARIANCE, _TILT_VARIANCE, _TILT_TIME = 2e-5, 1e-4, 2 * SECOND


class Anchor(NamedTuple):
    """The base at some stamp is at vertex @ offset. Without a covariance, it is the vertex itself."""

    key: Key
    offset: Array = IDENTITY
    covariance: Array | None = None


class Timeline:
    def __init__(self, model: Model, histories: dict[str, History], frames: Frames) -> None:
        self._model, self.histories, self._frames = model, histories, frames
        self.leader = next(iter(histories.values()))
        self.horizon = -1
        self.spacing = SECOND // 2 if len(histories) == 1 else SECOND // 5
        self.knots_made = 0
        self._wanted: dict[str, int] = {}  # By source: a stamp of its own that waits for a knot.
        self._tilts: dict[str, tuple[int, Array, float]] = {}
        self._marked: dict[str, int] = {}

    def advance(self, leader: str, horizon: int) -> None:
        """The leader's track now reaches `horizon`."""
        self.leader, self.horizon = self.histories[leader], horizon
        last = self._model.stamps[-1]
        for name, history in self.histories.items():
            # The fast path cannot start from a knot before an unmeasured step.
            if self._marked.get(name, self._model.stamps[0]) < history.feed.whole_since <= horizon:
                self._marked[name] = history.feed.whole_since
                self.knot_at(history.feed.whole_since)
        if horizon - last >= self.spacing and (horizon - last >= _STANDING_SPACING or self._moved(last, horizon)):
            self.knot_at(horizon)
        for history in self.histories.values():
            self._catch_up(history)
            if history.feed.tilt and self._model.dof == 6:
                self._keep_level(history)

    def _moved(self, start: int, end: int) -> bool:
        track = self.leader.window(start, end)
        motion = pose_ops.between(track.pose_at(max(start, track.first)), track.pose_at(end))
        return bool(motion[:3] @ motion[:3] > _MOVED**2 or 4 * motion[3:6] @ motion[3:6] > _TURNED**2)

    def knot_at(self, stamp: int) -> int | None:
        """The knot for a stamp up to the horizon, made if need be. None where the graph has been thinned."""
        stamps = self._model.stamps
        at = bisect.bisect(stamps, stamp)
        nearest = min(stamps[max(at - 1, 0) : at + 1], key=lambda knot: abs(knot - stamp))
        if abs(nearest - stamp) <= SHARED:
            return nearest
        if at < len(stamps):
            return self._split(stamp, at)
        self._catch_up(self.leader)
        start = stamps[-1]
        edge = self._edge(self.leader, start, stamp)
        self._new_knot(stamp, start, edge)
        self._model.add(edge)
        if self.leader.linked < start:
            self._join(self.leader, start)
        self.leader.linked = stamp
        return stamp

    def _new_knot(self, stamp: int, start: int, edge: Edge) -> None:
        model = self._model
        motion = edge.measured
        if edge.first_mount:
            mount = model.pose(edge.first_mount)
            motion = pose_ops.compose(pose_ops.compose(mount, motion), pose_ops.inverse(mount))
        model.add_vertex(stamp, pose_ops.compose(model.pose(start), motion))
        self.knots_made += 1

    def _edge(self, history: History, start: int, end: int) -> Edge:
        motion, parts = history.parts(start, end)
        feed, config, key = history.feed, self._model.config, None
        if feed.mount.uncertain and (
            mount := mount_for(self._frames, config.base_frame, feed.frame, config.two_d_mode)
        ):
            self._model.add_mount(mount)
            motion, key = pose_ops.between(mount.pose, pose_ops.compose(motion, mount.pose)), mount.key
            parts = sandwich(pose_ops.adjoint(pose_ops.inverse(mount.pose), self._model.dof), parts)
        return Edge(
            source=feed.name, first=start, second=end, first_mount=key, second_mount=key, measured=motion, matrix=parts
        )

    def _split(self, stamp: int, at: int) -> int | None:
        model = self._model
        spanning = [
            factor
            for knot in model.stamps[at : at + (1 if len(self.histories) == 1 else 12)]
            for factor in model.vertices[knot].factors.values()
            if isinstance(factor, Edge) and factor.source in self.histories
            if factor.second == knot and int(factor.first) < stamp
        ]
        if not spanning:
            return None
        # A slow source says nothing of how the robot moved between its stamps, so it is cut only if it must be.
        spanning.sort(key=lambda edge: int(edge.second) - int(edge.first))
        cut = [edge for edge in spanning if self.histories[edge.source].fast] or spanning[:1]
        pieces = []
        for edge in cut:
            start, end = int(edge.first), int(edge.second)
            for begin, finish in ((start, stamp), (stamp, end)):
                piece = self._edge(self.histories[edge.source], begin, finish)
                share = (finish - begin) / (end - start)
                piece.slack, piece.turn_slack = share * edge.slack, share * edge.turn_slack
                pieces.append(piece)
        self._new_knot(stamp, int(pieces[0].first), pieces[0])
        for edge in cut:
            model.remove(edge)
        for piece in pieces:
            model.add(piece)
        return stamp

    def _catch_up(self, history: History) -> None:
        """Gives a track's edges for the knots that it has reached since it last did."""
        stamps, name = self._model.stamps, history.feed.name
        if not history.covers(history.last, history.last):
            return
        if history.fast or history is self.leader:
            at = bisect.bisect(stamps, max(history.linked, history.first - SHARED))
            for knot in stamps[at : bisect.bisect(stamps, history.last)] if history.fast or history.linked < 0 else ():
                self._join(history, knot)
            return
        wanted = self._wanted.setdefault(name, history.last)
        if wanted <= self.horizon:
            del self._wanted[name]
            if wanted - history.linked >= self.spacing and wanted >= stamps[0] and (own := self.knot_at(wanted)):
                self._join(history, own)

    def _join(self, history: History, knot: int) -> None:
        start, history.linked = history.linked, knot
        if start not in self._model.vertices or start >= knot:
            return
        # The leader's edge is there already, so one inside an unmeasured step would add nothing.
        end = min(knot, history.last)
        _, step_end, bridged = history.window(end, end).step_at(end)
        if not bridged or step_end < end:
            self._model.add(self._edge(history, start, knot))

    def _keep_level(self, history: History) -> None:
        name, tilt = history.feed.name, history.feed.tilt
        assert tilt is not None
        stamp, pose, variance = self._tilts.setdefault(name, tilt)
        previous = self._marked.get(f'level:{name}', 0)
        if stamp > self.horizon:
            return
        del self._tilts[name]
        at = bisect.bisect(self._model.stamps, stamp) - 1
        knot = self._model.stamps[at]
        if at < 0 or knot <= previous or not history.covers(knot, stamp) or history.feed.whole_since > knot:
            return
        self._marked[f'level:{name}'] = knot
        pose = pose_ops.compose(pose, pose_ops.inverse(history.parts(knot, stamp)[0]))
        variance = max(variance, _LEAST_TILT_VARIANCE) if 0 < variance < _TILT_VARIANCE else _TILT_VARIANCE
        # The length of the error about the two horizontal axes does not depend on the heading.
        rows = pose_ops.to_fixed_axes(pose, 6)[3:5]
        weight = np.tanh((knot - previous) / (2 * _TILT_TIME)) / variance
        self._model.add(Link(source=name, second=knot, measured=pose, matrix=weight * rows.T @ rows, purpose='level'))

    def hang(self, observation: Observation) -> None:
        """Adds the observation to the graph, switched off."""
        model, stamps = self._model, (observation.since, observation.stamp)
        if min(stamp for stamp in stamps if stamp >= 0) < model.stamps[0] - SHARED:
            raise Dropped('outside_history', 'It is about a time before the odometry began. Are both on one clock?')
        now = self.anchor(observation.stamp)
        first, second = (self.anchor(observation.since) if observation.since >= 0 else Anchor(MAP)), now
        for mount in observation.mounts:
            model.add_mount(mount)
        if observation.landmark:
            first, second = now, Anchor(f'landmark:{observation.landmark}')
            if second.key not in model.vertices:
                sensor = pose_ops.compose(
                    pose_ops.compose(model.pose(now.key), now.offset), model.pose(observation.first_mount)
                )
                model.add_vertex(second.key, pose_ops.compose(sensor, observation.measured))
        observation.first, observation.second = first.key, second.key
        self._allow_for_interpolation(observation)
        if first.covariance is not None or second.covariance is not None:
            self._move(observation, first, second)
        model.add(observation)

    def _move(self, observation: Observation, first: Anchor, second: Anchor) -> None:
        model = self._model
        ends = [pose_ops.compose(model.pose(anchor.key), anchor.offset) for anchor in (first, second)]
        blur = {mount.key: model.covariance(mount.key) for mount in observation.mounts if mount.covariance is not None}
        about = pose_ops.between(*ends)
        if observation.matrix.any(
            axis=1
        ).all():  # It leaves nothing for the estimate, which may be far off, to fill in.
            sensor = pose_ops.compose(model.pose(observation.first_mount), observation.measured)
            about = pose_ops.compose(sensor, pose_ops.inverse(model.pose(observation.second_mount)))
        relation = between_bases(model, observation, model.information(observation), about, blur)
        relation = relation.extended(pose_ops.inverse(second.offset), second.covariance).rehung(
            first.offset, first.covariance
        )
        observation.measured, observation.matrix, observation.hung = relation.pose, root_of(relation.information), True
        observation.first_mount = observation.second_mount = None

    def _allow_for_interpolation(self, observation: Observation) -> None:
        """Inside a long step the path is a guess, the worse the more the velocity changed."""
        if self.leader.fast and len(self.histories) > 1:
            return
        for stamp in (observation.since, observation.stamp):
            if not self.leader.covers(stamp, stamp):
                continue
            start, end, bridged = self.leader.window(stamp, stamp).step_at(stamp)
            earlier = max(2 * start - end, self.leader.first, start - 2 * SECOND)
            if bridged or end - start < _LONG_STEP or min(stamp - start, end - stamp) <= SHARED or earlier == start:
                continue
            dof, share = self._model.dof, (stamp - start) / (end - start)
            before, during = (
                pose_ops.log(self.leader.parts(*span)[0], dof) for span in ((earlier, start), (start, end))
            )
            change = (during - before * (end - start) / (start - earlier)) * share * (1 - share) / 2
            space = self._model.space
            spread = np.repeat([change[:space] @ change[:space], change[space:] @ change[space:]], [space, dof - space])
            relation = Relation(observation.measured, observation.matrix.T @ observation.matrix)
            observation.matrix = root_of(relation.extended(IDENTITY, np.diag(spread)).information)

    def anchor(self, stamp: int) -> Anchor:
        try:
            knot = self.knot_at(stamp)
            if knot is not None:
                return Anchor(knot)
            options = [found for near in self.neighbours(stamp) for found in self._carried(near, stamp)]
        except IndexError:
            options = []
        if not options:
            raise Dropped('outside_history', 'The odometry at its stamp is no longer known.')
        _, anchor, alias = min(options, key=lambda option: option[0])
        if alias.host != alias.stamp:
            self._model.archive.put_alias(alias._replace(uses=alias.uses + 1))
        return anchor

    def neighbours(self, stamp: int) -> list[Alias]:
        """The nearest knots at or before the stamp and after it, thinned or not, each hung on a living vertex."""
        model, found = self._model, []
        at = bisect.bisect(model.stamps, stamp)
        for later, knots in ((False, model.stamps[max(at - 1, 0) : at]), (True, model.stamps[at : at + 1])):
            options = [Alias(knot, knot, IDENTITY, 0 * model.eye) for knot in knots]
            if model.thinned and (alias := model.archive.alias_near(stamp + later, later)):
                options.append(alias)
            if options:
                found.append(self._resolved(min(options, key=lambda option: abs(option.stamp - stamp))))
        return found

    def _resolved(self, alias: Alias) -> Alias:
        chain = [alias]
        while chain[-1].host not in self._model.vertices:
            host = self._model.archive.alias_near(int(chain[-1].host), False)
            if host is None or host.stamp != chain[-1].host:
                raise IndexError('the archive has lost a knot')
            chain.append(host)
        found = chain.pop()
        for link in reversed(chain):
            carry = pose_ops.adjoint(pose_ops.inverse(link.offset), self._model.dof)
            covariance = carry @ found.covariance @ carry.T + link.covariance
            found = link._replace(
                host=found.host, offset=pose_ops.compose(found.offset, link.offset), covariance=covariance
            )
            self._model.archive.put_alias(found)
        return found

    def _carried(self, alias: Alias, stamp: int) -> list[tuple[float, Anchor, Alias]]:
        model, options = self._model, []
        for name, history in self.histories.items():
            if not history.covers(min(alias.stamp, stamp) + SHARED, max(alias.stamp, stamp) - SHARED):
                continue
            motion, parts = history.parts(min(alias.stamp, stamp), max(alias.stamp, stamp))
            noise = np.tensordot(model.noise[name].scales, parts, 1)
            if stamp < alias.stamp:
                motion, noise = pose_ops.inverse(motion), sandwich(pose_ops.adjoint(motion, model.dof), noise)
            # Observations that share a hop share its error, so each later one counts for less.
            noise = noise + (1 + alias.uses) * sandwich(
                pose_ops.adjoint(pose_ops.inverse(motion), model.dof), alias.covariance
            )
            options.append(
                (float(noise.trace()), Anchor(alias.host, pose_ops.compose(alias.offset, motion), noise), alias)
            )
        return options
