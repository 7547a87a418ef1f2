"""Chooses the observations and the slack that this robot shares, as its own graph changes.

Closures are all shared, and the union judges them. Fixes and sightings are shared once this robot has come to use
them, since only it sees them at their full rate. They are withdrawn if it changes its mind.
"""

from collections import OrderedDict, deque
from typing import NamedTuple

from se3_manifold.fusion.back.crowding import Stream
from se3_manifold.fusion.back.factor_graph import FactorGraph
from se3_manifold.fusion.back.fleet.steps import Stepper
from se3_manifold.fusion.back.trajectory import Trajectory
from se3_manifold.fusion.covariances import whitener_of
from se3_manifold.fusion.exchange import PeerFrame
from se3_manifold.fusion.keys import MAP, Landmark, Place, SensorKey
from se3_manifold.fusion.pages import MOST_OBSERVATIONS, MOST_SLACKS, End, EndKind, SharedObservation, Slack
from se3_manifold.fusion.records import Edge, Factor, Observation, Prior, PriorKind

# Fixes and sightings in a page. They bound what a robot costs the others, and it still uses the rest itself.
_MOST_VOUCHED = 5
_REMEMBERED = 5000  # So many of the latest things that were shared can be taken back. Verdicts are final long before.
_MOST_OF_THE_PAST = 800  # Closures, and as many others. They take a few seconds to send.
_ANCHORS = 'anchors'  # The source of the places that a survey or `map_file` gives.
_MAP = End(EndKind.MAP)


class Outgoing(NamedTuple):
    """An observation on its way into a page."""

    shared: SharedObservation
    to_peer: Observation | None = None  # A closure that awaits the union's verdict.


class Sharing:
    """Listens to the robot's own graph, and hands out what is new."""

    def __init__(self, graph: FactorGraph, trajectory: Trajectory, stepper: Stepper) -> None:
        self._graph, self._trajectory, self._stepper = graph, trajectory, stepper
        self._queue: deque[Outgoing] = deque()
        self._offers: dict[Stream, deque[Observation]] = {}  # The latest in use that have not been shared.
        self._turns: dict[Stream, int] = {}  # When each stream was last served, by the count of those shared.
        self._served = 0
        self._vouched: OrderedDict[Observation | End, SharedObservation] = OrderedDict()  # An anchor's key is its end.
        self._slacks: OrderedDict[tuple[int, int], Slack] = OrderedDict()
        self._changed_slacks: dict[tuple[int, int], Slack] = {}

    @property
    def has_news(self) -> bool:
        """Whether there is something that cannot wait for a parked robot's next page."""
        return bool(self._queue or self._changed_slacks)

    @property
    def has_full_page(self) -> bool:
        return len(self._queue) >= MOST_OBSERVATIONS

    @property
    def queued(self) -> int:
        return len(self._queue)

    def waiting(self) -> list[Observation]:
        return [one.to_peer for one in self._queue if one.to_peer]

    # Listening.

    def add_closure(self, closure: Observation) -> None:
        assert closure.since is not None
        self._queue.append(Outgoing(self._shared(closure, self._own_end(closure, closure.since, closure.first_mount))))

    def add_closure_to_peer(self, closure: Observation, peer: PeerFrame) -> None:
        first = End(EndKind.PEER, peer.stamp, peer.robot, peer.frame)
        self._queue.append(Outgoing(self._shared(closure, first), closure))

    def add_past(self, since: int) -> None:
        """What the graph holds from this time on, of a map that was made outside the fleet."""
        graph = self._graph
        for factor in (*graph.edges.values(), *graph.factors_at(MAP)):
            if not isinstance(factor, Observation) and all(knot.stamp >= since for knot in factor.knots):
                self.note_change(factor)
        held = [one for one in graph.observations.values() if min(one.stamps) >= since and not one.via_alias]
        for closure in _evenly([one for one in held if one.is_closure]):
            self.add_closure(closure)
        for observation in _evenly([one for one in held if one.used and not one.is_closure and _is_as_named(one)]):
            self._queue.append(Outgoing(self._vouch_for(observation)))

    def note_change(self, factor: Factor) -> None:
        if isinstance(factor, Edge):
            self._note_slack(factor)
        elif isinstance(factor, Prior) and factor.kind is PriorKind.ANCHOR:
            self._note_anchor(factor)
        elif isinstance(factor, Observation) and not (factor.is_closure or factor.via_alias):
            self._note_verdict(factor)

    # Handing out.

    def take_observations(self) -> list[Outgoing]:
        """For one page."""
        taken = [self._queue.popleft() for _ in range(min(len(self._queue), MOST_OBSERVATIONS - _MOST_VOUCHED))]
        for _ in range(_MOST_VOUCHED):
            if self._offers:
                taken.append(Outgoing(self._vouch_for_next()))
        return taken

    def take_slacks(self) -> tuple[Slack, ...]:
        return tuple(self._changed_slacks.pop(span) for span in list(self._changed_slacks)[:MOST_SLACKS])

    def _vouch_for_next(self) -> SharedObservation:
        """The stream that has waited longest goes first, so that a landmark which is seen once is not left out."""
        stream = min(self._offers, key=lambda one: self._turns.get(one, 0))
        self._served = self._turns[stream] = self._served + 1
        observation = self._offers[stream].popleft()
        if not self._offers[stream]:
            del self._offers[stream]
        return self._vouch_for(observation)

    def _vouch_for(self, observation: Observation) -> SharedObservation:
        if isinstance(observation.second, Landmark):
            first = self._own_end(observation, observation.stamp, observation.first_mount)
            shared = self._shared(observation, first)._replace(second=self._known_end(observation.second))
        else:
            first = self._known_end(observation.first) if isinstance(observation.first, Place) else _MAP
            shared = self._shared(observation, first)
        self._remember(observation, shared)
        return shared

    def _note_verdict(self, observation: Observation) -> None:
        stream = Stream(observation.source, observation.landmark)
        offers = self._offers.setdefault(stream, deque(maxlen=_MOST_VOUCHED))
        if not observation.used:
            if not observation.counted_messages and _is_as_named(observation):  # An earlier run may have shared it.
                self._vouch_for(observation)
            self._withdraw(observation)
            if observation in offers:
                offers.remove(observation)
        elif observation not in offers and observation not in self._vouched and _is_as_named(observation):
            offers.append(observation)
        if not offers:
            del self._offers[stream]

    def _note_anchor(self, prior: Prior) -> None:
        assert isinstance(prior.second, Landmark | Place)
        end = self._known_end(prior.second)
        key = End(end.kind, name=end.name)
        if not prior.information.any():
            self._withdraw(key)
        elif key not in self._vouched and not (isinstance(prior.second, Landmark) and prior.second.revision):
            shared = SharedObservation(_ANCHORS, _MAP, end, prior.measured, whitener_of(prior.information))
            self._queue.append(Outgoing(shared))
            self._remember(key, shared)

    def _note_slack(self, edge: Edge) -> None:
        """Only that of the sources which the track is made of."""
        span, gyro = (edge.first.stamp, edge.second.stamp), self._stepper.working_gyro
        if not (edge.slack or edge.turn_slack or span in self._slacks):
            return
        slack = before = self._slacks.get(span, Slack(*span, 0.0, 0.0))
        is_followed = edge.source in (self._stepper.odometry.source, self._trajectory.leader.source)
        if is_followed:
            slack = slack._replace(shift=edge.slack)
        if edge.source == gyro.source if gyro else is_followed:
            slack = slack._replace(turn=edge.turn_slack)
        if slack != before:
            self._slacks[span] = self._changed_slacks[span] = slack
            if len(self._slacks) > _REMEMBERED:
                self._slacks.popitem(last=False)

    def _remember(self, key: Observation | End, shared: SharedObservation) -> None:
        self._vouched[key] = shared
        if len(self._vouched) > _REMEMBERED:
            self._vouched.popitem(last=False)

    def _withdraw(self, key: Observation | End) -> None:
        if shared := self._vouched.pop(key, None):
            self._queue.append(Outgoing(shared._replace(is_withdrawn=True)))

    def _shared(self, observation: Observation, first: End) -> SharedObservation:
        second = self._own_end(observation, observation.stamp, observation.second_mount)
        return SharedObservation(
            observation.source, first, second, observation.measured, observation.whitener, observation.messages
        )

    def _known_end(self, key: Landmark | Place) -> End:
        graph = self._graph
        if isinstance(key, Place):
            return End(EndKind.LANDMARK, name=f'map_file@{key.stamp}')
        hanging = graph.hangings.get(key.name) if graph.planar else None
        return End(EndKind.LANDMARK, name=key.name, levelling=None if hanging is None else hanging[3:])

    def _own_end(self, observation: Observation, time: int, mount: SensorKey | None) -> End:
        """A closure is heard of before its sensors are in the graph, and a restored observation has no placements."""
        if mount is None:
            return End(EndKind.OWN, time)
        placement = next((one for one in observation.placements if one.key == mount), None)
        return End(EndKind.OWN, time, placement=placement or self._graph.placement_of(mount))


def _is_as_named(observation: Observation) -> bool:
    """A landmark's further place is this robot's own affair."""
    return not (isinstance(observation.second, Landmark) and observation.second.revision)


def _evenly(observations: list[Observation]) -> list[Observation]:
    return observations[:: len(observations) // _MOST_OF_THE_PAST + 1]
