"""Checks each message that is heard, and hands it to the roster, the catch-up or the library, or else counts it."""

from collections import Counter

from se3_manifold.fusion.back.fleet import wire
from se3_manifold.fusion.back.fleet.allowance import Allowances
from se3_manifold.fusion.back.fleet.catch_up import CatchUp, Listing
from se3_manifold.fusion.back.fleet.library import BLANK, MOST_LOGS, Library, Volume
from se3_manifold.fusion.back.fleet.roster import INCOMPATIBLE, MOST_ROBOTS, Node, Roster
from se3_manifold.fusion.back.fleet.wire import Parcel, Sheet, Statement
from se3_manifold.fusion.back.fleet.wire_fields import Malformed, require
from se3_manifold.fusion.back.fleet.wire_pages import decode_contents, decode_log
from se3_manifold.fusion.pages import Contents, Log
from se3_manifold.fusion.readings import SECOND
from se3_manifold.fusion.records import StoredPage
from se3_manifold.fusion.status import WARNING, Notices

PAGE_COST = 1000  # In the next two rates, a page or other message counts as this many bytes more than it has.
FILL_RATE = 900_000  # Bytes a second that a node sends to fill gaps: about 500 ordinary pages.
_HEARING_RATE = 2 * FILL_RATE  # From one robot.
# Pages and their observations, slacks, mounts and sources that are decoded for one robot in a second. Each takes some
# tens of microseconds.
_DECODING_RATE = 4000
_MALFORMED_COST = 100  # Of those, since the fault may be at the end of a full page.
# Bytes of one robot's pages that are stored: in a second, and at once, as of days that were missed.
_STORING_RATE, _STORING_BURST = 100_000, 256_000_000
_ROW_COST = 100  # Bytes of the file that a page takes beside its contents.
_MOST_SHUNNED = 10_000  # Refused logs that are remembered, so that they are not asked for again.


class Mailbox:
    """`now` is steady time since the node started, and `date` is the node's clock."""

    def __init__(self, roster: Roster, catch_up: CatchUp, library: Library, notices: Notices) -> None:
        self._roster, self._catch_up, self._library, self._notices = roster, catch_up, library, notices
        self._hearing = Allowances(_HEARING_RATE, burst=_HEARING_RATE)
        self._decoding = Allowances(_DECODING_RATE, burst=_DECODING_RATE)
        self._storing = Allowances(_STORING_RATE, _STORING_BURST)
        self._shunned: dict[int, None] = {}  # Logs, oldest first.
        self.dropped: Counter[str] = Counter()
        self.bytes_heard = self._now = self._date = 0

    def hear(self, messages: list[bytes], now: int, date: int) -> None:
        self._now, self._date = now, date
        for data in messages:
            self._open(data)
        self._roster.review(now)
        for log in self._roster.held_off:
            self._catch_up.shun(log)

    def tidy(self) -> None:
        for allowances in (self._hearing, self._decoding, self._storing):
            allowances.forget_idle(self._now)

    def _open(self, data: bytes) -> None:
        origin = ''
        self.bytes_heard += len(data)
        if len(data) > wire.MOST_BYTES:
            return self._drop('oversized', f'a message of {len(data)} bytes, where {wire.MOST_BYTES} are allowed.')
        try:
            version, sender, body = wire.open_envelope(data)
            origin = f' from {sender.name}'
            require(version, 'it has no format version')
            if sender == self._roster.me.sender:
                self.bytes_heard -= len(data)
            elif (node := self._roster.hear(sender, version, self._now)) is None:
                self._drop('too_many_robots', f'a message{origin}. At most {MOST_ROBOTS} robots are heard.')
            elif node.is_compatible:
                self._hear_node(node, body)
            else:
                self._count_refused(node)
        except Malformed as error:
            self._drop('damaged', f'a message{origin}, because {error}.')

    def _hear_node(self, node: Node, body: bytes) -> None:
        name = node.sender.name
        hearing = self._hearing[name, node.is_accepted]  # A second node of a name must not starve the first.
        if not hearing.has_room(self._now):
            return self._drop_flood(name)
        hearing.spent += len(body) + PAGE_COST
        message = wire.decode(body)
        if isinstance(message, Statement):
            self._roster.hear_statement(node, message)
        if not node.is_accepted:
            self._count_refused(node)
        elif isinstance(message, Statement):
            self._hear_listing(node, message.listing)
        elif isinstance(message, Parcel):
            hearing.spent += PAGE_COST * len(message.sheets[1:])
            for sheet in message.sheets:
                self._hear_sheet(node, message.header, sheet)
        elif message.filler == self._roster.me.sender.id:
            self._catch_up.hear_request(node.sender.id, message.pages)

    def _hear_listing(self, node: Node, listing: Listing) -> None:
        holdings = []
        for log, first, end in listing.holdings:
            if log in self._library.opened:  # A peer may have pages of it that were lost here, but no further ones.
                end = min(end, self._catch_up.shelves[log].end)
            if first <= end and log not in self._roster.held_off and log not in self._shunned:
                holdings.append((log, first, end))
        self._catch_up.hear_listing(node.sender.id, Listing(holdings, listing.wants_all), self._now)

    def _hear_sheet(self, node: Node, header: bytes, sheet: Sheet) -> None:
        volume, sender = self._library.by_header.get(header), node.sender.name
        log = volume.log if volume else decode_log(header)
        was_asked = self._catch_up.hear_page(node.sender.id, (log.id, sheet.number), self._now)
        if log.id in self._roster.held_off:
            self._count_refused(self._roster.held_off[log.id])
        elif not volume and log.id in self._library.volumes:
            self._drop('conflicting', f'a page from {sender}, because its log has the id of another.')
        elif log.id in self._library.opened and sheet.number >= self._catch_up.shelves[log.id].end:
            self._drop('conflicting', f'a page from {sender}, because it claims to be written by this node.')
        elif self._catch_up.wants(log.id, sheet.number):
            if volume or self._admits(log):
                self._take_new(log, sheet, sender, was_asked)
        elif volume:
            self._compare(volume, sheet, sender)

    def _admits(self, log: Log) -> bool:
        """Whether there is a place for a log that is new here. If not, its page is counted as dropped."""
        if refusal := self._roster.incompatibility(log.robot, log.two_d_mode, log.configured_datum):
            self._drop(INCOMPATIBLE, f'a page. {refusal}')
        elif not self._library.make_room(log.robot):
            limits = f'{MOST_LOGS} logs each of {MOST_ROBOTS} robots'
            self._drop('too_many_logs', f'a page of {log.robot}. At most {limits} are held. Set `keep_history`.')
        else:
            return True
        self._shunned[log.id] = None
        self._catch_up.shun(log.id)
        if len(self._shunned) > _MOST_SHUNNED:
            del self._shunned[next(iter(self._shunned))]
        return False

    def _take_new(self, log: Log, sheet: Sheet, sender: str, was_asked: bool) -> None:
        is_passed_on = log.robot != sender  # Passing on a flood must not starve the sender's own pages.
        decoding, storing = self._decoding[sender, is_passed_on], self._storing[log.robot]
        if not (decoding.has_room(self._now) and storing.has_room(self._now)):
            if not (was_asked or is_passed_on):  # The others are part of a catch-up, and are asked for again.
                self._drop_flood(sender)
            return
        try:
            contents = decode_contents(sheet.contents, log)
        except Malformed:
            decoding.spent += _MALFORMED_COST
            raise
        decoding.spent += _items_in(contents)
        storing.spent += len(sheet.contents) + _ROW_COST
        page = StoredPage(sheet.number, self._date - sheet.age * SECOND, sheet.contents)
        self._library.put(self._library.volumes.get(log.id) or self._library.add_log(log), page, contents, self._now)

    def _compare(self, volume: Volume, sheet: Sheet, sender: str) -> None:
        """A page that is not wanted: it is held, forgotten or too far ahead."""
        if self._catch_up.shelves[volume.log.id].holds(sheet.number):
            held = self._library.get(volume, sheet.number, self._now)
            if held and len({held.data, sheet.contents} - {BLANK}) > 1:
                what = f'page {sheet.number} of a log of {volume.log.robot}'
                self._drop('conflicting', f'{what} from {sender}, because it differs from the one that came first.')

    def _count_refused(self, node: Node) -> None:
        """The roster names it. What a node on probation says is only put off, since it is caught up on later."""
        if node.reason:
            self.dropped[node.reason] += 1

    def _drop_flood(self, sender: str) -> None:
        self._drop('flood', f'a message from {sender}, which sends far more than a robot should.')

    def _drop(self, reason: str, what: str) -> None:
        self.dropped[reason] += 1
        self._notices.note('fleet', reason, WARNING, f'dropped {what}')


def _items_in(contents: Contents) -> int:
    settings = contents.settings
    in_settings = len(settings.mounts) + len(settings.noise) if settings else 0
    return 1 + len(contents.observations) + len(contents.slacks) + in_settings
