"""Which pages a node holds, which it lacks, and who sends them again.

Each node lists what it holds once a second. One that lacks a page asks a single peer that has listed it, and turns
to another if that one does not answer. Nothing is acknowledged, and a peer remembers no request. Times are steady
nanoseconds, and nodes and logs are their ids.
"""

import itertools
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

from se3_manifold.fusion.readings import NEVER, SECOND

T = TypeVar('T')
PageId = tuple[int, int]  # A log and a number.
Holding = tuple[int, int, int]  # A log, and its pages from a first up to an end. The earlier ones are forgotten.

MOST_ASKED = 100  # Pages in one turn, of all peers together: 500 a second.
MOST_LISTED = 80  # Logs in one statement, which then fits an Ethernet frame.
WINDOW = 2048  # Pages of a log that may be held beyond a gap. Asking runs this far ahead of a page that keeps failing.
SILENCE = 5 * SECOND  # A peer that has not been heard for this long is gone: five statements are seldom all lost.
_LIST_EVERY = SECOND * 9 // 10  # It falls on every fifth turn, even if that comes a little early.
_RECENT = 10 * SECOND  # A log that has grown this lately is in every statement.
_OLD_LISTED = 8  # The other logs take turns, this many in a statement.
_IN_FLIGHT = SECOND * 3 // 10  # A page that a peer has may take a turn longer to get here.
_ASK_AGAIN = SECOND * 35 // 100  # A request and its answer each wait for up to a turn.
_UNANSWERED = SECOND * 3 // 2  # Four requests. A peer that answers none of them probably cannot hear this node.
_PROBE_EVERY = SECOND  # Such a peer is asked this seldom, and only for what no other has.
_PATIENCE = 4 * SECOND  # For all peers to list a log, before pages that none of them has are given up.
_MOST_OFFERS = 2048  # Logs of one peer that are being caught up on. The rest wait for its later statements.


class Listing(NamedTuple):
    """What a node holds of some logs."""

    holdings: list[Holding]
    wants_all: bool  # It has been out of touch, so its peers should list all their logs now.


@dataclass(slots=True)
class Shelf:
    """What is held of one log: the pages from `first` up to `end` but for the `lost`, and some beyond."""

    first: int = 0
    end: int = 0
    ahead: int = 0  # A bit for each page from `end` on.
    lost: set[int] = field(default_factory=set)  # Pages that were held, and can no longer be read.
    mended_at: int = 0  # When one of those was last lost, or found again.
    grown_at: int = -NEVER

    def lacks(self, number: int) -> bool:
        return number in self.lost or (number >= self.end and not self.ahead >> (number - self.end) & 1)

    def holds(self, number: int) -> bool:
        return number >= self.first and not self.lacks(number)

    def advance(self, end: int) -> None:
        """Moves `end` to there, and on over the pages that follow without a gap."""
        self.ahead >>= end - self.end
        run = (self.ahead ^ (self.ahead + 1)).bit_length() - 1
        self.end, self.ahead = end + run, self.ahead >> run


@dataclass(slots=True)
class _Peer:
    """A node that has been heard lately."""

    heard_at: int
    offers: dict[int, range] = field(default_factory=dict)  # By log, if it has got further than this node.
    owes_since: int = NEVER  # When it was first asked, since it last answered.
    asked_at: int = 0


def in_turn(queues: Iterable[Iterable[T]]) -> Iterator[T]:
    """One item of each, and round again."""
    waiting = deque(map(iter, queues))
    while waiting:
        queue = waiting.popleft()
        for item in itertools.islice(queue, 1):
            yield item
            waiting.append(queue)


class CatchUp:
    """One node's part. In each turn it is told what was heard, and then asked for `listing`, `requests` and `fills`."""

    def __init__(self) -> None:
        self.shelves: dict[int, Shelf] = {}
        self._peers: dict[int, _Peer] = {}
        self._behind_since: dict[int, int] = {}  # By log.
        self._stuck_since: dict[int, int] = {}  # Likewise, while all who offer it have forgotten its next page.
        self._asked: dict[PageId, int] = {}  # When.
        self._sent: dict[PageId, int] = {}
        self._requests: dict[int, list[PageId]] = {}  # This turn's, by node.
        self._unlisted: list[int] = []  # The logs whose turn has not come in this round.
        self._is_listing_all = False
        self._listed_at = self._met_at = -NEVER

    def wants(self, log: int, number: int) -> bool:
        shelf = self.shelves.get(log) or Shelf()
        return number < shelf.end + WINDOW and shelf.lacks(number)

    def add(self, log: int, number: int, now: int) -> None:
        """A page that it `wants`."""
        shelf = self.shelves.setdefault(log, Shelf())
        if number in shelf.lost:
            shelf.lost.remove(number)
            shelf.mended_at = now
        else:
            shelf.ahead |= 1 << (number - shelf.end)
            shelf.advance(shelf.end)
            shelf.grown_at = now

    def lose(self, log: int, numbers: set[int], now: int) -> None:
        shelf = self.shelves[log]
        shelf.lost.update(sorted(numbers)[: max(WINDOW - len(shelf.lost), 0)])
        shelf.mended_at = self._met_at = now

    def beyond_recovery(self, log: int, now: int) -> list[int]:
        """The lost pages, once no peer has sent any for a while."""
        shelf = self.shelves[log]
        return sorted(shelf.lost) if now - shelf.mended_at > _PATIENCE else []

    def forget(self, log: int, before: int) -> None:
        """Earlier pages are no longer offered, nor wanted."""
        shelf = self.shelves.setdefault(log, Shelf())
        shelf.first, shelf.lost = max(shelf.first, before), {number for number in shelf.lost if number >= before}
        shelf.advance(max(shelf.end, before))

    def shun(self, log: int) -> None:
        """Stops asking for a log, until a peer lists it again."""
        for peer in self._peers.values():
            peer.offers.pop(log, None)

    def offered_ends(self) -> dict[int, int]:
        """By log: how far peers have got, where that is further than this node."""
        ends: dict[int, int] = {}
        for peer in self._peers.values():
            ends.update({log: max(offer.stop, ends.get(log, 0)) for log, offer in peer.offers.items()})
        return ends

    # Hearing.

    def hear_listing(self, node: int, listing: Listing, now: int) -> None:
        peer = self._hear(node, now)
        for log, first, end in listing.holdings:
            shelf = self.shelves.get(log)
            is_news = (end > shelf.end or shelf.lost) if shelf else end > first
            if is_news and (log in peer.offers or len(peer.offers) < _MOST_OFFERS):
                peer.offers[log] = range(first, end)
        if listing.wants_all and not self._is_listing_all:
            self._is_listing_all, self._unlisted = True, list(self.shelves)

    def hear_request(self, node: int, pages: list[PageId]) -> None:
        """Several come at once after DDS has held them up. The latest goes first."""
        self._requests[node] = [*dict.fromkeys(pages + self._requests.get(node, []))][: 2 * MOST_ASKED]

    def hear_page(self, node: int, page: PageId, now: int) -> bool:
        """Whether it was asked for."""
        peer = self._hear(node, now)
        if page in self._asked:
            peer.owes_since = NEVER
        return page in self._asked

    def _hear(self, node: int, now: int) -> _Peer:
        if node not in self._peers:
            self._peers[node], self._met_at, self._listed_at = _Peer(now), now, -NEVER
        self._peers[node].heard_at = now
        return self._peers[node]

    # Speaking.

    def listing(self, now: int) -> Listing | None:
        """None unless a statement is due. That is in every turn while all logs are being listed."""
        if now - self._listed_at < _LIST_EVERY and not self._is_listing_all:
            return None
        self._listed_at, self._unlisted = now, self._unlisted or list(self.shelves)
        logs = [log for log, shelf in self.shelves.items() if now - shelf.grown_at < _RECENT][-MOST_LISTED // 2 :]
        room = MOST_LISTED if self._is_listing_all else len(logs) + _OLD_LISTED
        while self._unlisted and len(logs) < room:
            if (log := self._unlisted.pop()) in self.shelves and log not in logs:
                logs.append(log)
        self._is_listing_all &= bool(self._unlisted)
        holdings = [(log, self.shelves[log].first, self.shelves[log].end) for log in logs]
        return Listing(holdings, wants_all=now - self._met_at < _PATIENCE)

    def requests(self, now: int) -> dict[int, list[PageId]]:
        """By the peer that is asked. Peers and logs share the turn evenly, so that none holds up the others."""
        self._peers = {node: peer for node, peer in self._peers.items() if now - peer.heard_at < SILENCE}
        self._asked = {page: at for page, at in self._asked.items() if now - at < _ASK_AGAIN}
        offers = self._offers()
        self._behind_since = {log: self._behind_since.get(log, now) for log in offers}
        self._skip_forgotten(offers, now)
        wanted = defaultdict(list)
        for log, by_node in offers.items():
            if now - self._behind_since[log] >= _IN_FLIGHT and (node := self._filler(log, by_node, now)) is not None:
                wanted[node].append(self._missing(log, by_node[node]))
        queues = [zip(itertools.repeat(node), in_turn(logs)) for node, logs in wanted.items()]
        requests = defaultdict(list)
        for node, page in itertools.islice(in_turn(queues), MOST_ASKED):
            requests[node].append(page)
            peer, self._asked[page] = self._peers[node], now
            peer.asked_at, peer.owes_since = now, min(peer.owes_since, now)
        return requests

    def fills(self, now: int) -> Iterator[PageId]:
        """The pages that peers have asked for in this turn. The caller takes as many as it may send."""
        requests, self._requests = self._requests, {}
        self._sent = {page: at for page, at in self._sent.items() if now - at < _IN_FLIGHT}
        for page in in_turn(requests.values()):
            log, number = page
            if log in self.shelves and self.shelves[log].holds(number) and page not in self._sent:
                self._sent[page] = now
                yield page

    def _skip_forgotten(self, offers: dict[int, dict[int, range]], now: int) -> None:
        """Pages are skipped only when peers say that they are forgotten, and never because none has them yet."""
        starts = {log: min(offer.start for offer in by_node.values()) for log, by_node in offers.items()}
        stuck = [log for log, start in starts.items() if start > (self.shelves.get(log) or Shelf()).end]
        self._stuck_since = {log: self._stuck_since.get(log, now) for log in stuck}
        for log, since in self._stuck_since.items():
            if since == now:  # Another peer may still have them.
                self._met_at = now
            elif now - since > _PATIENCE:
                self.forget(log, before=starts[log])

    def _offers(self) -> dict[int, dict[int, range]]:
        """By log and node. It drops those that have been caught up with."""
        offers: dict[int, dict[int, range]] = defaultdict(dict)
        for node, peer in self._peers.items():
            peer.offers = {log: offer for log, offer in peer.offers.items() if offer.stop > self._next(log)}
            if not peer.offers:
                peer.owes_since = NEVER
            for log, offer in peer.offers.items():
                offers[log][node] = offer
        return offers

    def _next(self, log: int) -> int:
        shelf = self.shelves.get(log)
        return min(shelf.lost, default=shelf.end) if shelf else 0

    def _filler(self, log: int, offers: dict[int, range], now: int) -> int | None:
        """Nodes that lack the same pages choose the same peer, which then sends them once for all."""
        needed = self._next(log)
        holders = [node for node, offer in offers.items() if needed in offer]
        if answering := [node for node in holders if not self._is_deaf(node, now)]:
            return min(answering, key=lambda node: node ^ log)
        return next((node for node in holders if now - self._peers[node].asked_at >= _PROBE_EVERY), None)

    def _is_deaf(self, node: int, now: int) -> bool:
        return now - self._peers[node].owes_since > _UNANSWERED

    def _missing(self, log: int, offer: range) -> Iterator[PageId]:
        shelf = self.shelves.get(log) or Shelf()
        for number in itertools.chain(sorted(shelf.lost), range(shelf.end, min(offer.stop, shelf.end + WINDOW))):
            if number in offer and shelf.lacks(number) and (log, number) not in self._asked:
                yield log, number
