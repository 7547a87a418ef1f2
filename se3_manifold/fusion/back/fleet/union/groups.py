"""Which tracks and landmarks are in one frame. Each group is held by the fixes, or else at its oldest first pose."""

from collections import defaultdict
from dataclasses import dataclass

from se3_manifold.fusion.back.factor_graph import FactorGraph
from se3_manifold.fusion.back.fleet.union.logs import Logs
from se3_manifold.fusion.back.fleet.union.tracks import LogTrack
from se3_manifold.fusion.keys import MAP, Key, Knot
from se3_manifold.fusion.records import Observation
from se3_manifold.geometry import pose_ops
from se3_manifold.geometry.arrays import Array

Part = LogTrack | Key  # A track, a landmark or the map. It is rigid, as far as merging goes.
Link = frozenset[Part]  # The one or two parts that an observation relates.


@dataclass(eq=False)
class Group:
    """Parts that observations in use tie together."""

    parts: list[Part]
    senior: LogTrack | None  # Its first knot is fixed. None for the group of the map, which never moves.


class Groups:
    """An observation between two groups is never in use."""

    def __init__(self, graph: FactorGraph, logs: Logs) -> None:
        self._graph, self._logs = graph, logs
        self.grounded = Group([MAP], None)
        self.of: dict[Part, Group] = {MAP: self.grounded}
        self.links: dict[Link, dict[Observation, None]] = {}  # The observations, as they came.
        self.links_at: defaultdict[Part, dict[Link, None]] = defaultdict(dict)

    def part_at(self, key: Key) -> Part:
        return self._logs.by_name[key.robot] if isinstance(key, Knot) else key

    def link_of(self, observation: Observation) -> Link:
        return frozenset((self.part_at(observation.first), self.part_at(observation.second)))

    def ends_of(self, observation: Observation) -> tuple[Group, Group]:
        return self.of[self.part_at(observation.first)], self.of[self.part_at(observation.second)]

    def is_crossing(self, observation: Observation) -> bool:
        first, second = self.ends_of(observation)
        return first is not second

    def between(self, one: Group, other: Group) -> list[Observation]:
        """In the order in which they came."""
        smaller, larger = sorted((one, other), key=lambda group: len(group.parts))
        links = (
            link
            for part in smaller.parts
            for link in self.links_at[part]
            if any(self.of[end] is larger for end in link)
        )
        return sorted((observation for link in links for observation in self.links[link]), key=lambda each: each.serial)

    def keys_of(self, group: Group) -> list[Key]:
        return [key for part in group.parts for key in (part.knots() if isinstance(part, LogTrack) else [part])]

    def is_tied_to_others(self, tracks: list[LogTrack]) -> bool:
        """Whether a closure or a landmark joins one of these tracks to any other."""

        def neighbours(part: Part) -> list[Part]:
            in_use = (link for link in self.links_at[part] if any(one.used for one in self.links[link]))
            return [other for link in in_use for other in link if other not in (part, MAP)]

        near = (other for track in tracks for other in neighbours(track))
        reached = (one for part in near for one in ([part] if isinstance(part, LogTrack) else neighbours(part)))
        return any(isinstance(one, LogTrack) and one not in tracks for one in reached)

    # Editing.

    def add(self, part: Part, group: Group | None = None) -> None:
        """Without a group, it is a track by itself."""
        if group is None:
            assert isinstance(part, LogTrack)
            group = Group([], part)
        group.parts.append(part)
        self.of[part] = group

    def remove(self, landmark: Key) -> None:
        self.of.pop(landmark).parts.remove(landmark)
        del self.links_at[landmark]

    def enter(self, observation: Observation) -> None:
        link = self.link_of(observation)
        self.links.setdefault(link, {})[observation] = None
        for part in link:
            self.links_at[part][link] = None

    def forget(self, observation: Observation) -> None:
        link = self.link_of(observation)
        del self.links[link][observation]
        if not self.links[link]:
            del self.links[link]
            for part in link:
                del self.links_at[part][link]

    def move(self, group: Group, motion: Array) -> None:
        self._graph.move(self.keys_of(group), motion)

    def join(self, staying: Group, moved: Group) -> None:
        assert moved.senior
        self._graph.set_fixed(moved.senior.first_knot, False)
        for part in moved.parts:
            self.add(part, staying)

    def dissolve(self) -> None:
        """Leaves each track by itself, and no landmark in any group. The poses stay as they are."""
        self.grounded = Group([MAP], None)
        self.of = {MAP: self.grounded}
        for track in self._logs.by_id.values():
            self.add(track)
            self._graph.set_fixed(track.first_knot, True)

    def put_at_origin(self) -> None:
        """Each group that is not grounded."""
        for group in dict.fromkeys(self.of.values()):
            if group.senior:
                self.move(group, pose_ops.inverse(self._graph.pose(group.senior.first_knot)))


def by_seniority(one: Group, other: Group) -> tuple[Group, Group]:
    """The group that keeps its frame in a merge, and the one that moves."""
    keeps = one.senior is None or (other.senior is not None and one.senior.seniority < other.senior.seniority)
    return (one, other) if keeps else (other, one)
