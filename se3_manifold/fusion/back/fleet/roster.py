"""The nodes that are heard on the fleet's topic, and which of them are refused."""

from collections import defaultdict
from dataclasses import dataclass

from se3_manifold.fusion.back.fleet.catch_up import SILENCE
from se3_manifold.fusion.back.fleet.wire import VERSION, Sender, Statement
from se3_manifold.fusion.config import DatumConfig, FusionConfig
from se3_manifold.fusion.fleet_status import Contact
from se3_manifold.fusion.pages import NO_LOG
from se3_manifold.fusion.readings import SECOND
from se3_manifold.fusion.status import ERROR, WARNING, Notices

MOST_ROBOTS = 128  # Names. It is several times the fleet whose union one computer can solve.
_MOST_NAMESAKES = 4  # Nodes of one name that are told apart. A further one replaces the latest to have come.
# Two nodes of one name are both alive once they have been heard side by side for this long. No message is that late.
_OVERLAP = 2 * SECOND
_HIGHEST_RANK = 2**32 - 1
NEWER_VERSION, INCOMPATIBLE, DUPLICATE_NAME = 'newer_version', 'incompatible', 'duplicate_name'


@dataclass(slots=True, eq=False)
class Node:
    """One run of a node, as far as it has been heard."""

    sender: Sender
    first_heard: int
    last_heard: int
    log: int = NO_LOG
    is_base_station: bool = False
    rank: int = 0
    reason: str = ''  # What its messages are counted under, if it is refused.
    refusal: str = ''
    is_on_probation: bool = False  # It is too soon to tell whether it is a restart or a second node of its name.

    @property
    def is_compatible(self) -> bool:
        return self.reason not in (NEWER_VERSION, INCOMPATIBLE)

    @property
    def is_accepted(self) -> bool:
        return not self.reason and not self.is_on_probation

    def overlaps(self, other: 'Node') -> bool:
        return min(self.last_heard, other.last_heard) - max(self.first_heard, other.first_heard) > _OVERLAP


class Roster:
    """Times are steady nanoseconds since this node started."""

    def __init__(self, config: FusionConfig, sender: Sender, notices: Notices) -> None:
        self._config, self._notices = config, notices
        self.me = Node(sender, 0, 0)
        self._nodes: defaultdict[str, dict[int, Node]] = defaultdict(dict)  # By name and id.
        self.held_off: dict[int, Node] = {}  # Second nodes of a name and those on probation, by the log they write.
        self._told: set[Sender] = set()  # The refused nodes that a notice has named.
        self._named: set[str] = set()  # All names that notices have had.

    def hear(self, sender: Sender, version: int, now: int) -> Node | None:
        """None if there is no room for another name."""
        if sender.name not in self._nodes and not self._make_room(now):
            return None
        namesakes = self._nodes[sender.name]
        node = namesakes.get(sender.id)
        if node is None or now - node.last_heard >= SILENCE:
            namesakes.pop(sender.id, None)
            if len(namesakes) >= _MOST_NAMESAKES:
                namesakes.popitem()
            node = namesakes[sender.id] = Node(sender, now, now)
            node.is_on_probation = len(self._rivals(sender.name, now)) > 1
        node.last_heard = now
        if version > VERSION:
            node.reason = NEWER_VERSION
            node.refusal = (
                f'{sender.name} is refused, because its format version {version} is newer than {VERSION}, which this'
                ' release reads. Run the same release on all robots.'
            )
        return node

    def hear_statement(self, node: Node, statement: Statement) -> None:
        me = self.me
        node.log, node.is_base_station, node.rank = statement.log, statement.is_base_station, statement.rank
        if refusal := self.incompatibility(node.sender.name, statement.two_d_mode, statement.configured_datum):
            node.reason, node.refusal = INCOMPATIBLE, refusal
        # Clocks cannot say which of two came first. So the younger one steps back, and all go by the stated ranks.
        if node.sender.name == me.sender.name and statement.uptime > node.last_heard + _OVERLAP:
            me.rank = min(max(me.rank, node.rank + 1), _HIGHEST_RANK)

    def incompatibility(self, name: str, two_d_mode: bool, datum: DatumConfig | None) -> str:
        """Why a robot with this configuration is refused, or ''."""
        if two_d_mode != self._config.two_d_mode:
            return f'{name} is refused, because it has two_d_mode: {str(two_d_mode).lower()}. Give all robots the same.'
        if datum and self._config.datum and datum != self._config.datum:
            return f'{name} is refused, because it is configured with another datum, {datum}. Give all robots the same.'
        return ''

    def review(self, now: int) -> None:
        """Settles who is refused for its name, and forgets the nodes that a later one has replaced."""
        self.me.last_heard, self.held_off, refused = now, {}, []
        for name, namesakes in self._nodes.items():
            if len(namesakes) > 1:
                latest = max(namesakes.values(), key=lambda node: node.last_heard)
                kept = [node for node in namesakes.values() if node is latest or now - node.last_heard < SILENCE]
                self._nodes[name] = namesakes = {node.sender.id: node for node in kept}
            rivals = self._rivals(name, now)
            for node in namesakes.values():
                if node.is_compatible:
                    self._settle_name(node, [one for one in rivals if one is not node] if node in rivals else [])
                if node.reason:
                    refused.append(node)
        for node in refused:
            if node.sender not in self._told:
                self._tell_of(node)
        self._told = {node.sender for node in refused}

    def contacts(self, now: int) -> dict[str, Contact]:
        """Without their backlogs. This node's own name is among them only while another node has it."""
        contacts = {}
        for name, namesakes in self._nodes.items():
            node = max(namesakes.values(), key=lambda node: (not node.reason, node.last_heard))
            refusal = next((one.refusal for one in namesakes.values() if one.reason), '')
            silence = now - node.last_heard
            if name != self.me.sender.name or (refusal and silence < SILENCE):
                contacts[name] = Contact(silence / SECOND, 0, node.log, node.is_base_station, refusal)
        return contacts

    def _rivals(self, name: str, now: int) -> list[Node]:
        """The live and compatible nodes of a name."""
        nodes = [node for node in self._nodes[name].values() if node.is_compatible]
        return [node for node in nodes if now - node.last_heard < SILENCE] + [self.me] * (name == self.me.sender.name)

    def _settle_name(self, node: Node, others: list[Node]) -> None:
        name, me = node.sender.name, self.me
        alive = [other for other in others if node.overlaps(other)]
        node.is_on_probation = any(
            other.first_heard <= node.first_heard and other not in alive and me.last_heard - other.last_heard < _OVERLAP
            for other in others
        )
        if me in alive:
            which = 'this one' if _precedence(node) < _precedence(me) else 'the other'
            refusal = f'Another live node is also named {name}, and the fleet refuses {which}.'
        elif any(_precedence(other) < _precedence(node) for other in alive):
            refusal = f'Two live nodes are named {name}, and the second of them is refused.'
        else:
            refusal = ''
        node.reason = refusal and DUPLICATE_NAME
        node.refusal = refusal and f'{refusal} Give each robot a namespace or `fleet.name` of its own.'
        if refusal or node.is_on_probation:
            self.held_off[node.log] = node

    def _tell_of(self, node: Node) -> None:
        """Each name has its own kind of notice, up to a limit, since notices are kept for good."""
        name = node.sender.name
        if len(self._named) < MOST_ROBOTS:
            self._named.add(name)
        level = ERROR if node.reason == DUPLICATE_NAME and name == self.me.sender.name else WARNING
        self._notices.note(
            'fleet', f'{node.reason} {name}' if name in self._named else node.reason, level, node.refusal
        )

    def _make_room(self, now: int) -> bool:
        if len(self._nodes) >= MOST_ROBOTS:
            _, name = min((node.last_heard, name) for name, one in self._nodes.items() for node in one.values())
            if all(now - node.last_heard >= SILENCE for node in self._nodes[name].values()):
                del self._nodes[name]
        return len(self._nodes) < MOST_ROBOTS


def _precedence(node: Node) -> tuple[int, int]:
    return node.rank, node.sender.id
