"""Tells the user of anchors that contradict each other, and widens the covariance to cover both sides."""

import math
from collections.abc import Iterable

import numpy as np

from se3_manifold.fusion.back.anchors.atlas import Anchor, Atlas, Known, has_orientation
from se3_manifold.fusion.back.anchors.consensus import MAJORITY, Consensus
from se3_manifold.fusion.back.anchors.ties import Ties
from se3_manifold.fusion.back.factor_graph import FactorGraph
from se3_manifold.fusion.exchange import Doubt
from se3_manifold.fusion.keys import Landmark
from se3_manifold.fusion.readings import NO_STAMP, extent_of
from se3_manifold.fusion.records import Observation
from se3_manifold.fusion.status import WARNING, Notices
from se3_manifold.geometry import pose_ops
from se3_manifold.geometry.arrays import Array

_SUBJECT = 'landmarks'  # Of its notices and doubts.
_MOST_NAMED = 8  # In one sentence.
_UNCONFIRMED = Doubt(
    _SUBJECT, 'The robot has just been placed in the map, and too little has confirmed that yet.', ends_for_good=True
)


class Objections:
    """What the anchors that have been seen, and do not hold, mean for the fused pose."""

    def __init__(self, graph: FactorGraph, atlas: Atlas, ties: Ties, notices: Notices) -> None:
        self._graph, self._atlas, self._ties, self._notices = graph, atlas, ties, notices
        self._motion: Array | None = None  # Of the graph, that the latest landmark in doubt asks for.
        self._named: set[Landmark] = set()
        self.doubts: tuple[Doubt, ...] = ()

    def update(self, is_confirmed: bool) -> None:
        ties, rivals = self._ties, []
        for key in (key for key in ties.rivals() if isinstance(key, Landmark)):
            if self._is_outvoted(key):
                self.name_as_wrong(key, ties.waiting[key])
            else:
                rivals.append(key)
        self._motion, self.doubts = None, ()
        if ties.anchors and rivals:
            latest, anchor = rivals[-1], ties.waiting[rivals[-1]]
            self._motion = Consensus(self._graph, self._atlas, {latest: anchor}).motion([latest])
            self.doubts = (Doubt(_SUBJECT, self.name_as_contradictory([*ties.anchors, *rivals], anchor)),)
        elif ties.anchors and not is_confirmed and self._rests_on_little():
            self.doubts = (_UNCONFIRMED,)

    def extra_variance(self) -> Array:
        """By ROS axis: what reaches from the newest knot to where a landmark that is in doubt would have it."""
        graph, variance = self._graph, np.zeros(6)
        if self._motion is not None:
            pose = graph.pose(graph.knots[-1])
            shift = math.dist(pose_ops.compose(self._motion, pose)[:3], pose[:3])
            variance[graph.ros_axes] = graph.by_axis(shift, extent_of(self._motion)[1]) ** 2
        return variance

    def name_as_contradictory(self, keys: Iterable[Known], anchor: Anchor) -> str:
        """Returns the notice. `anchor` is that of one of them."""
        names = ' and '.join(sorted(key.name for key in keys if isinstance(key, Landmark))[:_MOST_NAMED])
        text = f'what {_origin(anchor)} says of {names} contradicts what the robot sees. One of them is wrong.'
        self._notices.note_if_new(_SUBJECT, 'contradiction', WARNING, text)
        return f'{_SUBJECT}: {text}'

    def name_as_wrong(self, key: Landmark, anchor: Anchor) -> None:
        if key in self._named:
            return
        self._named.add(key)
        shift, turn = extent_of(pose_ops.between(anchor.pose, self._graph.pose(key)))
        is_turned = anchor.known_axes[-1] and has_orientation(self._graph, key)
        off = f'{shift:.2f} m' + (f' and {math.degrees(turn):.0f} degrees' if is_turned else '')
        text = f'{key.name} is seen {off} from its place in {_origin(anchor)}, and contradicts the others.'
        self._notices.note(_SUBJECT, f'disputed {key.name}', WARNING, f'{text} It is mapped where it is seen.')

    def name_as_tilted(self, name: str) -> None:
        text = f'{name} does not hang as its `rpy` says, so only its position is used.'
        self._notices.note_once(_SUBJECT, f'tilted {name}', WARNING, text)

    def _rests_on_little(self) -> bool:
        """Closures may be false, and a tag's first sighting is the likeliest to be misread or flipped."""
        ties = self._ties
        seen = [one for key in ties.anchors if isinstance(key, Landmark) for one in self._graph.evidence_at(key)]
        return len(seen) < 2 and all(isinstance(one, Observation) for one in seen)

    def _is_outvoted(self, rival: Landmark) -> bool:
        """Until one of the majority has been seen after it, the robot may have been carried off just before it."""
        ties, first = self._ties, min(self._stamps_seen(rival), default=NO_STAMP)
        is_followed = any(max(self._stamps_seen(key), default=NO_STAMP) > first for key in ties.anchors)
        return is_followed and ties.votes(ties.anchors) >= MAJORITY

    def _stamps_seen(self, key: Known) -> list[int]:
        return [knot.stamp for one in self._graph.evidence_at(key) for knot in one.knots]


def _origin(anchor: Anchor) -> str:
    return '`map_file`' if anchor.site else 'the survey'
