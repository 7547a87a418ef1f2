"""Saves and restores what the model does not write to the archive as it changes."""

import numpy as np

from se3_manifold.errors import InputError
from se3_manifold.fusion.gauge import Gauge
from se3_manifold.fusion.intake import Intake
from se3_manifold.fusion.model import Model
from se3_manifold.fusion.readings import SECOND
from se3_manifold.fusion.records import MAP, Saved
from se3_manifold.fusion.timeline import Timeline

_ESTIMATES_EVERY = 60 * SECOND  # They are only the guess from which a restart solves.


class Saver:
    def __init__(self, model: Model, timeline: Timeline, gauge: Gauge, intake: Intake) -> None:
        self._model, self._timeline, self._gauge, self._intake = model, timeline, gauge, intake
        self._intake_changes, self._estimates_at = -1, 0

    def map_moved(self) -> None:
        self._estimates_at = 0

    def spill(self) -> None:
        """A temporary archive takes only the old odometry."""
        if not self._model.archive.durable:
            for history in self._timeline.histories.values():
                history.save(self._model.stamps[-1], now=False)
            self._model.archive.commit()

    def save(self, estimates: bool = False) -> None:
        """Commits everything to a durable archive."""
        model, archive, timeline = self._model, self._model.archive, self._timeline
        if not archive.durable or not model.stamps:
            return
        for history in timeline.histories.values():
            history.save(model.stamps[-1], now=True)
        noise = {
            name: [one.scales.tolist(), one.correlation_time, one.evidence, one.bias.tolist()]
            for name, one in model.noise.items()
        }
        progress = timeline.leader.feed.name, timeline.horizon
        archive.put_note(
            'graph', {'gauge': self._gauge.state(), 'noise': noise, 'thinned': model.thinned, 'progress': progress}
        )
        if self._intake_changes != self._intake.changes:
            self._intake_changes = self._intake.changes
            archive.put_note('intake', self._intake.state())
        if estimates or timeline.horizon - self._estimates_at > _ESTIMATES_EVERY:
            self._estimates_at = timeline.horizon
            archive.put_estimates(np.array(model.stamps), model.solver.poses(model.variables))
            for key in [key for key in model.vertices if isinstance(key, str) and key != MAP]:
                archive.put_vertex(key, model.pose(key))
        archive.commit()

    def restore(self, saved: Saved) -> tuple[str, int]:
        """Returns the odometry that led, and its latest stamp."""
        graph, intake, configured = saved.notes['graph'], self._intake, self._intake.datum
        self._model.restore(saved)
        self._gauge.restore(graph['gauge'])
        intake.restore(saved.notes['intake'], list(self._model.observations.values()))
        if configured and configured != intake.datum:
            raise InputError(
                f'its map has {intake.datum}, and the configuration another datum. Use that one, or a new file.'
            )
        for name, history in self._timeline.histories.items():
            history.restore(saved.notes.get(f'track:{name}'))
        return graph['progress']
