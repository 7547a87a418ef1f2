"""Saves and restores what the graph does not itself write to the archive as it changes, and decides when to commit."""

from collections import defaultdict, deque

from se3_manifold.errors import InputError
from se3_manifold.fusion.back.factor_graph import FactorGraph
from se3_manifold.fusion.back.gauge import Gauge
from se3_manifold.fusion.back.standing import is_near
from se3_manifold.fusion.back.trajectory import Trajectory
from se3_manifold.fusion.exchange import FINGERPRINTS_KEPT, Batch, Fingerprint, KnotEstimate, Lead, Resume
from se3_manifold.fusion.readings import DAY, NO_STAMP, SECOND
from se3_manifold.fusion.records import MapState, Observation, Progress, References, Saved

# The poses are only the guess from which a restart solves, so they are written this seldom unless the map has moved.
_POSES_EVERY = 60 * SECOND
# While the robot stands, each commit waits so many times as long as the last, up to so many turns: 30 s in the node.
_WAIT_GROWTH, _MOST_TURNS = 4, 75
_SELDOM = 10.0  # Seconds. An observation that comes this long after its predecessor is committed at once.
_FEW_FINGERPRINTS = 10  # Of fixes and sightings, whose latched publishers keep only their latest few.
_FORGET_EVERY = 10 * SECOND  # Old history is deleted in pieces this long, so that few commits pay for it.


def _fingerprint_of(one: Observation) -> tuple[str, Fingerprint]:
    return one.source, Fingerprint.of(one.role, one.stamp, one.stamp, one.since, one.landmark, one.measured)


class Checkpoint:
    """One map's way into and out of the archive."""

    def __init__(self, graph: FactorGraph, trajectory: Trajectory, gauge: Gauge) -> None:
        self._graph, self._trajectory, self._gauge, self._archive = graph, trajectory, gauge, graph.archive
        self._fingerprints: defaultdict[str, deque[int]] = defaultdict(deque)  # By source: their serials.
        self._last_fingerprint = 0
        self._references_are_saved = self._has_news = False
        self._saved_at = self._poses_saved_at = self._forgotten_at = 0
        self._turns_waited = self._turns_to_wait = 0

    def receive(self, batch: Batch) -> None:
        if batch.new_landmarks or batch.datum != self._graph.datum or batch.timeline != self._trajectory.timeline:
            self._graph.datum, self._trajectory.timeline = batch.datum, batch.timeline
            self._references_are_saved = False
            self._graph.hangings.update(batch.new_landmarks)
        for measurement in batch.measurements if self._archive.durable else ():
            self._remember(measurement.source, measurement.fingerprint)

    def note_judged(self, observation: Observation) -> None:
        self._has_news |= observation.interval > _SELDOM

    def archive_old_samples(self) -> None:
        """A temporary archive takes only aliases and old odometry, to keep memory bounded."""
        if not self._archive.durable:
            self._save_tracks(whole_chunks_only=True)
            self._archive.commit()

    def take_turn(self) -> bool:
        """Whether this periodic turn should commit. Most of a parked robot's do not, to spare its disk."""
        self._turns_waited += 1
        has_news = self._has_news or not self._references_are_saved or self._has_moved_since(self._saved_at)
        if not has_news and self._turns_waited < self._turns_to_wait:
            return False
        self._turns_waited, self._turns_to_wait = 0, min(_WAIT_GROWTH * self._turns_waited, _MOST_TURNS)
        return True

    def save(self, progress: Progress, with_poses: bool) -> None:
        """Commits everything to a durable archive."""
        graph, archive, horizon = self._graph, self._archive, self._trajectory.horizon
        poses_are_old = horizon - self._poses_saved_at > _POSES_EVERY and self._has_moved_since(self._saved_at)
        self._save_tracks(whole_chunks_only=False)
        lead = Lead(self._trajectory.leader.source, horizon)
        uses_map_file = bool(graph.config.map_file)
        archive.put_map_state(MapState(self._gauge.state(), graph.noise.by_source, graph.thinned, lead, uses_map_file))
        archive.put_progress(progress)
        if not self._references_are_saved:
            archive.put_references(References(graph.datum, graph.hangings, self._trajectory.timeline))
        if with_poses or poses_are_old:
            self._poses_saved_at = horizon
            archive.put_knot_poses(list(graph.stamps), graph.poses(graph.knots))
            for key in graph.other_vertices():
                archive.put_vertex(key, graph.pose(key))
        self._saved_at, self._references_are_saved, self._has_news = horizon, True, False
        archive.commit()

    def restore(self, saved: Saved) -> None:
        if saved.state.uses_map_file and not self._graph.config.map_file:
            raise InputError(
                "it holds a robot's latest stretch in a `map_file`, and is no map itself. Use another file."
            )
        if self._graph.config.map_file and not saved.state.uses_map_file:
            raise InputError(
                'it holds a map of its own, which localising in `map_file` would thin away. Use another file.'
            )
        configured, stored = self._graph.datum, saved.references.datum
        if configured and stored and configured != stored:
            raise InputError(f'its map has {stored}, and the configuration another datum. Use that one, or a new file.')
        self._graph.datum, self._graph.hangings = stored or configured, saved.references.landmarks
        self._trajectory.timeline, self._saved_at = saved.references.timeline, saved.state.lead.stamp
        self._graph.restore(saved)
        self._gauge.restore(saved.state.gauge)
        for name, history in self._trajectory.histories.items():
            if name in saved.tracks:
                history.restore(saved.tracks[name], self._graph.stamps[-1])
                self._graph.noise.take_mode(name, saved.tracks[name].odometry.mode)
        for serial, (source, _) in saved.fingerprints.items():
            self._fingerprints[source].append(serial)
        self._last_fingerprint = max(saved.fingerprints, default=0)

    def resume(self, saved: Saved, estimate: KnotEstimate) -> Resume:
        """What the front end needs of the map that has just been restored."""
        trajectory, odometries = self._trajectory, {}
        for name, history in trajectory.histories.items():
            if history.state:
                odometries[name] = history.state, history.recent.dump(NO_STAMP, history.last)
        lead = Lead(trajectory.leader.source, max(trajectory.horizon, estimate.stamp))
        latest = list(self._graph.observations.values())[-FINGERPRINTS_KEPT:]
        knots, fingerprints = len(self._graph.knots), (*map(_fingerprint_of, latest), *saved.fingerprints.values())
        return Resume(
            estimate,
            knots,
            lead,
            self._trajectory.timeline,
            odometries,
            self._graph.datum,
            dict(self._graph.hangings),
            fingerprints,
        )

    def _remember(self, source: str, fingerprint: Fingerprint) -> None:
        """So that a message which a latched publisher sends again after a restart is known, even once thinned."""
        serials = self._fingerprints[source]
        self._last_fingerprint += 1
        serials.append(self._last_fingerprint)
        self._archive.put_fingerprint(self._last_fingerprint, (source, fingerprint))
        while len(serials) > (FINGERPRINTS_KEPT if fingerprint.pose else _FEW_FINGERPRINTS):
            self._archive.put_fingerprint(serials.popleft(), None)

    def _has_moved_since(self, time: int) -> bool:
        leader = self._trajectory.leader
        if leader.is_empty:
            return False
        track = leader.recent
        then = track.pose_at(min(max(time, track.first), track.last))
        return leader.measured_since > time or not is_near(then, track.pose_at(track.last))

    def _save_tracks(self, whole_chunks_only: bool) -> None:
        newest, kept = self._graph.stamps[-1], round(self._graph.config.keep_history * DAY)
        for history in self._trajectory.histories.values():
            history.save(newest, whole_chunks_only)
        if kept and newest - self._forgotten_at > _FORGET_EVERY:
            self._forgotten_at = newest
            self._archive.forget_aliases(before=newest - kept)
            for history in self._trajectory.histories.values():
                history.forget_before(newest - kept)
