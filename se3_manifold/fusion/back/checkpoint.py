"""Saves and restores what the graph does not itself write to the archive as it changes."""

from se3_manifold.errors import InputError
from se3_manifold.fusion.back.factor_graph import FactorGraph
from se3_manifold.fusion.back.gauge import Gauge
from se3_manifold.fusion.back.trajectory import Trajectory
from se3_manifold.fusion.exchange import FINGERPRINTS_KEPT, Batch, Fingerprint, KnotEstimate, Lead, Resume
from se3_manifold.fusion.keys import Landmark, SensorKey
from se3_manifold.fusion.readings import NO_STAMP, SECOND
from se3_manifold.fusion.records import MapState, Observation, References, Saved
from se3_manifold.geometry.arrays import Array

# The poses are only the guess from which a restart solves, so they are written this seldom unless the map has moved.
_POSES_EVERY = 60 * SECOND


def _fingerprint_of(observation: Observation) -> Fingerprint:
    """Several closures may share their stamps, so theirs includes the pose."""
    pose = observation.measured.tobytes() if observation.is_closure else b''
    return Fingerprint(observation.stamp, observation.since, observation.landmark, pose)


class Checkpoint:
    """One map's way into and out of the archive."""

    def __init__(self, graph: FactorGraph, trajectory: Trajectory, gauge: Gauge) -> None:
        self._graph, self._trajectory, self._gauge, self._archive = graph, trajectory, gauge, graph.archive
        self._datum = graph.config.datum
        self._landmarks: dict[str, Array] = {}
        self._references_are_saved = False
        self._poses_saved_at = 0

    def take_references(self, batch: Batch) -> None:
        if batch.new_landmarks or batch.datum != self._datum:
            self._datum, self._references_are_saved = batch.datum, False
            self._landmarks.update(batch.new_landmarks)

    def archive_old_samples(self) -> None:
        """A temporary archive takes only aliases and old odometry, to keep memory bounded."""
        if not self._archive.durable:
            self._save_tracks(whole_chunks_only=True)
            self._archive.commit()

    def save(self, with_poses: bool) -> None:
        """Commits everything to a durable archive."""
        graph, archive, trajectory = self._graph, self._archive, self._trajectory
        if not archive.durable or not graph.knots:
            return
        self._save_tracks(whole_chunks_only=False)
        lead = Lead(trajectory.leader.source, trajectory.horizon)
        archive.put_map_state(MapState(self._gauge.state(), graph.noise.by_source, graph.thinned, lead))
        if not self._references_are_saved:
            archive.put_references(References(self._datum, self._landmarks))
            self._references_are_saved = True
        if with_poses or trajectory.horizon - self._poses_saved_at > _POSES_EVERY:
            self._poses_saved_at = trajectory.horizon
            archive.put_knot_poses(list(graph.stamps), graph.poses(graph.knots))
            for key in graph.vertices():
                if isinstance(key, Landmark | SensorKey):
                    archive.put_vertex(key, graph.pose(key))
        archive.commit()

    def restore(self, saved: Saved) -> None:
        configured, stored = self._datum, saved.references.datum
        if configured and stored and configured != stored:
            raise InputError(f'its map has {stored}, and the configuration another datum. Use that one, or a new file.')
        self._datum, self._landmarks = stored or configured, saved.references.landmarks
        self._graph.restore(saved)
        self._gauge.restore(saved.state.gauge)
        for name, history in self._trajectory.histories.items():
            if name in saved.tracks:
                history.restore(saved.tracks[name])

    def resume(self, estimate: KnotEstimate) -> Resume:
        """What the front end needs of the map that has just been restored."""
        odometries = {
            name: (history.state, history.recent.dump(NO_STAMP, history.last))
            for name, history in self._trajectory.histories.items()
            if history.state
        }
        latest = list(self._graph.observations.values())[-FINGERPRINTS_KEPT:]
        fingerprints = tuple((one.source, _fingerprint_of(one)) for one in latest)
        leader, knots = self._trajectory.leader.source, len(self._graph.knots)
        return Resume(estimate, knots, leader, odometries, self._datum, dict(self._landmarks), fingerprints)

    def _save_tracks(self, whole_chunks_only: bool) -> None:
        for history in self._trajectory.histories.values():
            history.save(self._graph.stamps[-1], whole_chunks_only)
