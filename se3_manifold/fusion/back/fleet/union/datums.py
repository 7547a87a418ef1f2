"""Brings each log's fixes to the fleet's datum: a configured one, or else that of the oldest log which has one."""

from se3_manifold.fusion.back.factor_graph import FactorGraph
from se3_manifold.fusion.back.fleet.union.groups import Groups
from se3_manifold.fusion.back.fleet.union.logs import Logs
from se3_manifold.fusion.back.fleet.union.tracks import LogTrack
from se3_manifold.fusion.config import DatumConfig
from se3_manifold.fusion.geodesy import map_T_other
from se3_manifold.fusion.keys import MAP
from se3_manifold.fusion.readings import IDENTITY
from se3_manifold.fusion.records import Observation
from se3_manifold.geometry import pose_ops
from se3_manifold.geometry.arrays import Array


class Datums:
    """The fleet's datum changes when an older log turns up. The fixes that are in the graph then follow."""

    def __init__(self, graph: FactorGraph, logs: Logs, groups: Groups) -> None:
        self._graph, self._logs, self._groups = graph, logs, groups
        self.datum: DatumConfig | None = None
        self._conversions: dict[LogTrack, tuple[tuple[DatumConfig | None, ...], Array]] = {}  # With their two datums.

    def convert(self, fix: Observation, track: LogTrack) -> None:
        """For one that is not in the graph yet."""
        if track in self._conversions:
            fix.measured = pose_ops.compose(self._conversions[track][1], fix.measured)

    def review(self) -> bool:
        """Call it when settings have come. True if fixes in the graph have been moved."""
        graph, has_moved = self._graph, False
        datums = {track: track.settings.datum for track in self._logs.by_id.values() if track.settings}
        owners = (track for track, datum in datums.items() if datum)
        senior = min(owners, key=lambda one: (one.log.configured_datum is None, one.seniority), default=None)
        self.datum = datums[senior] if senior else None
        for track, datum in datums.items():
            between, before = self._conversions.get(track, ((), IDENTITY))
            if between == (self.datum, datum):
                continue
            conversion = map_T_other(self.datum, datum, graph.planar)
            self._conversions[track] = (self.datum, datum), conversion
            for fix in self._groups.links.get(frozenset((MAP, track)), ()) if (conversion != before).any() else ():
                fix.measured, fix.variances = pose_ops.compose(conversion, pose_ops.between(before, fix.measured)), None
                graph.refresh(fix)
                has_moved = True
        return has_moved
