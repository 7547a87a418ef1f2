"""The logs that have a track in the union, and which of them a time or a peer's stamp lies in."""

from collections import defaultdict
from collections.abc import Iterator, Mapping

from se3_manifold.fusion.back.fleet.union.tracks import LogTrack
from se3_manifold.fusion.pages import NO_LOG, Log
from se3_manifold.fusion.readings import OTHER_CLOCK


class Logs:
    """By id, by the name of their knots, and by robot."""

    def __init__(self) -> None:
        self.by_id: dict[int, LogTrack] = {}
        self.by_name: dict[str, LogTrack] = {}
        self.by_robot: defaultdict[str, list[LogTrack]] = defaultdict(list)  # The latest first.
        self.live: Mapping[str, int] = {}  # By robot: the id of the log that it is writing.

    def add(self, track: LogTrack) -> None:
        self.by_id[track.log.id] = self.by_name[track.name] = track
        tracks = self.by_robot[track.log.robot]
        tracks.append(track)
        tracks.sort(key=lambda one: (one.log.start, one.name), reverse=True)

    def being_written(self, robot: str) -> LogTrack | None:
        track = self.by_id.get(self.live.get(robot, NO_LOG))
        return track if track and track.log.robot == robot else None

    def present(self, robot: str) -> LogTrack:
        """The one that the robot is writing, or else its latest. Its clock may have gone back since another."""
        return self.being_written(robot) or self.by_robot[robot][0]

    def lineage(self, log: Log) -> Iterator[LogTrack]:
        """The tracks of one map, from this log's back to the earliest that is known."""
        seen, ids = set(), [log.id, log.continues]
        while ids:
            if (track := self.by_id.get(ids.pop(0))) and track not in seen and track.log.robot == log.robot:
                seen.add(track)
                ids.append(track.log.continues)
                yield track

    def at_time(self, log: Log, time: int) -> tuple[LogTrack, int] | None:
        """The track that covers a time of this log's map, and the time there. None while there is none."""
        for track in self.lineage(log):
            if track.covers(time):
                return track, time
            if track.log.start <= time:
                return None
            if not track.log.continues:  # The front end may remember more than a node that has lost its map.
                return self.at_stamp(log.robot, time - track.log.offset)
        return None

    def at_stamp(self, robot: str, stamp: int) -> tuple[LogTrack, int] | None:
        """The same for a stamp of this robot's clock. If that has shown it twice, the present log goes first."""
        live, options = self.being_written(robot), self.by_robot.get(robot, [])
        if live and live.log.start <= stamp + live.log.offset <= live.end + OTHER_CLOCK:
            options = [live]  # It may be about to reach the stamp.
        return next(((one, stamp + one.log.offset) for one in options if one.covers(stamp + one.log.offset)), None)
