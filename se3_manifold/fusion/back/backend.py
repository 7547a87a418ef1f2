"""The back end's one entrance: batches go in, and corrections come out."""

from collections import Counter
from collections.abc import Callable

from se3_manifold.fusion.back.anchors.known_map import KnownMap
from se3_manifold.fusion.back.factor_graph import FactorGraph
from se3_manifold.fusion.back.fleet.member import FleetSetup
from se3_manifold.fusion.back.learning import noise_estimates
from se3_manifold.fusion.back.noise import NoiseModels
from se3_manifold.fusion.back.pipeline import Pipeline
from se3_manifold.fusion.back.queries import FleetQueries, Queries
from se3_manifold.fusion.back.tallies import Tallies, VerdictListener
from se3_manifold.fusion.config import FusionConfig
from se3_manifold.fusion.exchange import Batch, Correction, Resume, Snapshot
from se3_manifold.fusion.fleet_status import FleetNews
from se3_manifold.fusion.records import Archive
from se3_manifold.fusion.status import ERROR


class Backend:
    """The half that the solver's thread owns, with its archive. It holds one map at a time."""

    def __init__(
        self,
        config: FusionConfig,
        archive: Archive,
        learn_all: bool = False,
        on_verdict: VerdictListener | None = None,
        known_map: KnownMap | None = None,
        fleet: FleetSetup | None = None,
    ) -> None:
        """With `learn_all`, noise is learnt even for sources that are otherwise taken at their word.

        `known_map` is that of `map_file`. `fleet` is needed if `fleet.topic` is set.
        """
        self._known_map, self._fleet = known_map, fleet
        self._config, self._archive, self._learn_all = config, archive, learn_all
        self._tallies = Tallies(config.all_sources, on_verdict)
        self._epoch, self._map = 0, self._new_map()

    @property
    def has_backlog(self) -> bool:
        """Whether another step would have work without another batch."""
        return self._map.has_backlog

    @property
    def has_notices(self) -> bool:
        return bool(self._tallies.notices.by_key or self._archive.notices.by_key)

    @property
    def queries(self) -> Queries:
        """About the present map."""
        return Queries(self._map.graph, self._map.trajectory, self._map.gauge, self._map.atlas)

    @property
    def queries_with_peers(self) -> Queries:
        """The same, with what the union adds to smoothed poses. Only a thread that also runs the union may ask."""
        pipeline = self._map
        refine = pipeline.fleet.refine if pipeline.fleet else None
        return Queries(pipeline.graph, pipeline.trajectory, pipeline.gauge, pipeline.atlas, refine)

    @property
    def fleet_queries(self) -> FleetQueries:
        """Only the union's thread may ask them."""
        assert self._map.fleet
        return self._map.fleet.union.queries

    def resume(self) -> Resume | None:
        """Restores the archive's map, if it holds one. Call it once, before the first step."""
        saved = self._archive.load()
        resume = self._map.restore(saved) if saved else None
        if self._fleet:
            self._map.join_fleet(self._fleet)
        return resume

    def step(
        self, *batches: Batch, finish: bool = False, before_review: Callable[[Correction], object] | None = None
    ) -> Correction:
        """Takes in the batches, in order, and does a bounded amount of work. With `finish`, it does all of it.

        A review can be slow, so `before_review` is given a correction that does not wait for it.
        """

        def answer_early() -> None:
            if before_review:
                before_review(self.take_correction())

        for batch in batches:
            self._receive(batch)
        self._map.step(finish, answer_early)
        return self.take_correction()

    def exchange(self, heard: list[bytes], now: int, date: int, finish: bool = False) -> FleetNews:
        """Takes the messages that have come on `fleet.topic`. Call it about five times a second.

        `now` is steady time, and `date` is the node's clock, by which pages age. With `finish`, no more will come.
        """
        return self._map.exchange(heard, now, date, finish)

    def take_correction(self) -> Correction:
        """With the estimate and the notices that are new since the previous one."""
        pipeline, fleet = self._map, self._map.fleet
        return Correction(
            self._epoch,
            pipeline.take_estimate(),
            len(pipeline.graph.knots),
            pipeline.trajectory.horizon,
            pipeline.next_batch_at,
            pipeline.pending.backlog(pipeline.trajectory.horizon),
            pipeline.doubts,
            self._tallies.report(pipeline.pending.counts() + (fleet.waiting() if fleet else Counter())),
            self._tallies.notices.take_all() + self._archive.notices.take_all(),
            pipeline.pending.crowded_sources,
            fleet.adviser.in_fleet if fleet else None,
            fleet.adviser.datum if fleet else None,
        )

    def correction_after(self, error: Exception) -> Correction:
        """In place of the one that a failed step did not return."""
        self._tallies.notices.note('solver', 'failed', ERROR, f'an update failed: {error!r}. Please report this.')
        return self.take_correction()

    def snapshot(self) -> Snapshot:
        graph, gauge = self._map.graph, self._map.gauge
        sizes = len(graph.knots), len(graph.edges), len(graph.observations)
        localised, unobserved = (True, ()) if gauge.follows_peers else (gauge.localised, gauge.unobserved())
        return Snapshot(*sizes, localised, unobserved, noise_estimates(graph), self._archive.error)

    def save(self, with_poses: bool = False) -> str:
        """Commits the map to a durable archive. Returns why that failed, or ''.

        The poses are only the guess from which a restart solves. Without `with_poses`, they may be a minute old.
        """
        self._map.save(with_poses)
        return self._archive.error

    def save_if_due(self) -> None:
        """Call it a few times a second. It commits while the robot moves, and ever more seldom while it stands."""
        self._map.save_if_due()

    def start_new_map(self) -> str:
        """Returns what became of the old map, or '' if it is not kept. If it raises, the old map stays."""
        fate = self._set_map_aside()
        self._start_epoch(self._epoch + 1)
        return fate

    def _receive(self, batch: Batch) -> None:
        if batch.epoch > self._epoch:  # The front end is on a new map already, so there is no way back.
            try:
                self._set_map_aside()
            except Exception as error:
                self._archive.stop_saving(str(error))
            self._start_epoch(batch.epoch)
        if batch.epoch == self._epoch:
            self._map.receive(batch)
        else:
            for measurement in batch.measurements:
                self._tallies.count(self._tallies.take(measurement), 'reset')

    def _set_map_aside(self) -> str:
        error = self.save(with_poses=True)
        backup = self._archive.start_over()
        if backup and error:
            self._tallies.notices.note('state_file', 'backup', ERROR, f'{backup} lacks the latest changes: {error}')
            return f'The old one is {backup}, without its latest changes: {error}'
        return backup and f'The old one is {backup}.'

    def _start_epoch(self, epoch: int) -> None:
        for observation in self._map.pending.held() + (self._map.fleet.held() if self._map.fleet else []):
            self._tallies.count(observation, 'reset')
        self._epoch, self._map = epoch, self._new_map()
        if self._fleet:
            self._map.join_fleet(self._fleet)

    def _new_map(self) -> Pipeline:
        noise = NoiseModels(self._config, self._learn_all)
        if self._known_map:
            noise.start_from(self._known_map.noise)
        graph = FactorGraph(self._config, noise, self._archive, self._tallies)
        return Pipeline(graph, self._tallies, self._known_map)
