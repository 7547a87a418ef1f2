"""Stores, checks and exchanges pages. It has no clock and no network: messages come and go as bytes."""

import random
from collections import Counter
from dataclasses import dataclass

from se3_manifold.fusion.back.fleet import wire
from se3_manifold.fusion.back.fleet.catch_up import CatchUp, Listing
from se3_manifold.fusion.back.fleet.library import BLANK, Library, Volume
from se3_manifold.fusion.back.fleet.roster import DUPLICATE_NAME, INCOMPATIBLE, MOST_ROBOTS, Node, Roster
from se3_manifold.fusion.back.fleet.wire import Parcel, Request, Sender, Statement
from se3_manifold.fusion.back.fleet.wire_fields import Malformed, require
from se3_manifold.fusion.back.fleet.wire_pages import (
    LARGEST_ID,
    decode_contents,
    decode_log,
    encode_contents,
    encode_log,
)
from se3_manifold.fusion.config import FusionConfig
from se3_manifold.fusion.fleet_status import Contact, Traffic
from se3_manifold.fusion.pages import NO_LOG, Contents, Log, Page
from se3_manifold.fusion.readings import DAY, SECOND
from se3_manifold.fusion.records import Archive, StoredPage
from se3_manifold.fusion.status import WARNING, Notices

# Work is measured in bytes. A message counts as so many more, and so does each observation, mount or source in it.
_MESSAGE_COST, _ITEM_COST = 1000, 200
_FILL_RATE = 800_000  # A second, for the gaps of all peers together: about 450 ordinary pages.
_HEARING_RATE = 2_400_000  # A second, from one robot. It leaves room for that, and takes a fraction of a core.
# Bytes of one robot's pages that are stored: at once, as of days that were missed, and then in a second.
_STORING_BURST, _STORING_RATE = 256_000_000, 100_000
_MOST_LOGS = 2000  # Of one robot: five starts a day for a year.
_MOST_SHUNNED = 10_000  # Refused logs that are remembered, so that they are not asked for again.
_TIDY_EVERY = 2 * SECOND
_OLDEST_AGE = 2**32 - 1  # Seconds.


@dataclass(slots=True)
class _Allowance:
    """A token bucket. It may be overdrawn once, so that what is large still passes."""

    rate: float  # A second.
    most: float
    spent: float = 0.0
    at: int = 0

    def has_room(self, now: int) -> bool:
        self.spent, self.at = max(self.spent - self.rate * max(now - self.at, 0) / SECOND, 0.0), now
        return self.spent < self.most


class Post:
    """One node's side of the exchange. `now` is steady time in nanoseconds, and `date` is the node's clock."""

    def __init__(self, config: FusionConfig, archive: Archive, notices: Notices, rng: random.Random) -> None:
        """Takes up the pages that the archive holds."""
        self._config, self._archive, self._notices, self._rng = config, archive, notices, rng
        self._sender = Sender(config.fleet.name, rng.getrandbits(64))
        self._catch_up, self._roster = CatchUp(), Roster(config, self._sender, notices)
        self._library = Library(archive, self._catch_up, notices)
        self._own: Volume | None = None
        self._unreleased: list[tuple[Volume, StoredPage]] = []
        self._outgoing: list[bytes] = []
        self._shunned: dict[int, None] = {}  # Logs, oldest first.
        self._filling = _Allowance(_FILL_RATE, _FILL_RATE / 4)
        self._hearing: dict[str, _Allowance] = {}  # By sender.
        self._storing: dict[str, _Allowance] = {}  # By writer.
        self._dropped: Counter[str] = Counter()
        self._bytes_sent = self._bytes_heard = self._now = self._tidied_at = 0
        self._date: int | None = None  # None until the first exchange.

    # This robot's log.

    def last_log(self) -> tuple[Log, int] | None:
        """The latest log that was opened with this archive and has steps, and the time at which they end."""
        own = [one for one in self._library.volumes.values() if one.serial and one.steps_end >= 0]
        latest = max(own, key=lambda volume: volume.serial, default=None)
        return (latest.log, latest.steps_end) if latest and latest.log.robot == self._sender.name else None

    def open_log(self, start: int, offset: int, continues: int) -> Log:
        """`write` goes to it from now on."""
        config, volumes, log_id = self._config, self._library.volumes, NO_LOG
        while log_id in (NO_LOG, continues) or log_id in volumes:
            log_id = (self._rng.getrandbits(63) ^ start) & LARGEST_ID  # A later start differs even with the same seed.
        log = Log(log_id, self._sender.name, start, offset, continues, config.two_d_mode, config.datum)
        serial = max((volume.serial for volume in volumes.values()), default=0) + 1
        self._own = self._library.add_log(decode_log(encode_log(log)))
        self._own.serial = serial
        return self._own.log

    def write(self, contents: Contents) -> int:
        """Stores a page, and returns its number. It can be read at once, as peers will read it, but is sent only after
        `release`. Raises ValueError, and writes nothing, if peers would refuse it."""
        assert self._own, 'open_log comes first'
        own, log = self._own, self._own.log
        data = encode_contents(contents, log)
        contents = decode_contents(data, log)
        if contents.steps:
            require(contents.steps.start >= own.steps_end, 'its steps begin before the earlier ones end')
            own.steps_end = int(contents.steps.ends[-1])
        date = max(own.steps_end, log.start) - log.offset if self._date is None else self._date
        page, own.written = StoredPage(own.written, date, data), own.written + 1
        self._library.put(own, page, contents, self._now, is_released=False)
        self._unreleased.append((own, page))
        return page.number

    def release(self) -> None:
        """The pages that have been written are committed, as far as that can be done. The next exchange sends them."""
        for volume, page in self._unreleased:
            self._catch_up.add(volume.log.id, page.number, self._now)
            self._send(Parcel(volume.header, page.number, 0, page.data))
        self._unreleased.clear()

    # All logs.

    def exchange(self, heard: list[bytes], now: int, date: int) -> list[bytes]:
        """Call it about five times a second. Returns the messages to publish."""
        if self._date is None:
            self._roster.me.first_heard = self._roster.me.last_heard = now
        self._now, self._date = now, date
        for data in heard:
            self._hear(data, date)
        self._roster.review(now)
        self._fill_gaps(date)
        for filler, pages in self._catch_up.requests(now).items():
            self._send(Request(filler, pages))
        if listing := self._catch_up.listing(now):
            self._send(self._statement(listing))
        if now - self._tidied_at >= _TIDY_EVERY:
            self._tidy(date)
        outgoing, self._outgoing = self._outgoing, []
        self._bytes_sent += sum(map(len, outgoing))
        return outgoing

    def read(self, most: int) -> list[Page]:
        """Pages for the union, this robot's too: each once, and in order within its log."""
        return self._library.read(most, self._now)

    def traffic(self, now: int) -> Traffic:
        contacts, offered = self._roster.contacts(now), self._catch_up.offered_ends()
        backlogs: Counter[str] = Counter()
        for log, volume in self._library.volumes.items():
            backlogs[volume.log.robot] += self._library.backlog(volume, offered.pop(log, 0))
        for name, contact in contacts.items():  # Of a log that has only been announced, the writer alone is known.
            backlogs[name] += offered.get(contact.log, 0)
        for name, backlog in backlogs.items():
            if name in contacts or name != self._sender.name:
                contacts[name] = contacts.get(name, Contact(None, 0, NO_LOG))._replace(backlog=backlog)
        pages = sum(volume.pages for volume in self._library.volumes.values())
        return Traffic(contacts, pages, self._bytes_sent, self._bytes_heard, dict(self._dropped))

    # Hearing.

    def _hear(self, data: bytes, date: int) -> None:
        origin = ''
        try:
            if len(data) > wire.MOST_BYTES:
                self._bytes_heard += len(data)
                return self._drop('oversized', f'a message of {len(data)} bytes, where {wire.MOST_BYTES} are allowed.')
            self._bytes_heard += len(data)
            version, sender, body = wire.open_envelope(data)
            if sender == self._sender:
                self._bytes_heard -= len(data)
                return
            origin = f' from {sender.name}'
            require(version, 'it has no format version')
            node = self._roster.hear(sender, version, self._now)
            if node is None:
                return self._drop('too_many_robots', f'a message{origin}. At most {MOST_ROBOTS} robots are heard.')
            self._hear_node(node, body, date)
        except Malformed as error:
            self._drop('damaged', f'a message{origin}, because {error}.')

    def _hear_node(self, node: Node, body: bytes, date: int) -> None:
        name = node.sender.name
        if node.reason not in ('', DUPLICATE_NAME):
            self._dropped[node.reason] += 1
            return
        # A second node of a name must not use up what the first may send.
        key = f'{name} again' if node.reason or node.is_on_probation else name
        allowance = self._hearing.get(key) or self._hearing.setdefault(key, _Allowance(_HEARING_RATE, _HEARING_RATE))
        if not allowance.has_room(self._now):
            return self._drop('flood', f'a message from {name}, which sends far more than a robot should.')
        allowance.spent += len(body) + _MESSAGE_COST
        message = wire.decode(body)
        if isinstance(message, Statement):
            self._roster.hear_statement(node, message)
        if node.reason:
            self._dropped[node.reason] += 1
        elif isinstance(message, Statement):
            self._hear_listing(node, message.listing)
        elif isinstance(message, Request):
            if message.filler == self._sender.id:
                self._catch_up.hear_request(node.sender.id, message.pages)
        elif not node.is_on_probation:
            self._hear_parcel(node, message, allowance, date)

    def _hear_listing(self, node: Node, listing: Listing) -> None:
        unwanted = self._roster.refused_logs | {self._own.log.id if self._own else NO_LOG}
        holdings = [one for one in listing.holdings if one[0] not in unwanted and one[0] not in self._shunned]
        self._catch_up.hear_listing(node.sender.id, listing._replace(holdings=holdings), self._now)

    def _hear_parcel(self, node: Node, parcel: Parcel, allowance: _Allowance, date: int) -> None:
        volume = self._library.by_header.get(parcel.header)
        log, number = volume.log if volume else decode_log(parcel.header), parcel.number
        self._catch_up.hear_page(node.sender.id, (log.id, number))
        if log.id in self._roster.refused_logs:
            self._dropped[DUPLICATE_NAME] += 1
        elif not volume and not self._admits(node, log):
            return
        elif volume and volume is self._own and number >= self._catch_up.shelves[log.id].end:
            self._drop('conflicting', f'a page from {node.sender.name} that claims to be written by this node.')
        elif self._catch_up.wants(log.id, number):
            contents = decode_contents(parcel.contents, log)
            allowance.spent += _ITEM_COST * _items_in(contents)
            self._store(volume or self._library.add_log(log), parcel, contents, date)
        elif volume:
            self._compare(volume, parcel, node.sender.name)

    def _admits(self, node: Node, log: Log) -> bool:
        """Whether there is a place for a log that is new here. If not, its page is counted as dropped."""
        library = self._library
        if log.id in library.volumes:
            self._drop('conflicting', f'a page from {node.sender.name} whose log has the id of another.')
            return False
        if library.logs_of[log.robot] >= _MOST_LOGS:
            empty = (one for one in library.volumes.values() if one.log.robot == log.robot and not one.pages)
            if forgotten := next((one for one in empty if one is not self._own), None):
                library.remove_log(forgotten)
        if refusal := self._roster.incompatibility(log.robot, log.two_d_mode, log.configured_datum):
            self._drop(INCOMPATIBLE, f'a page. {refusal}')
        elif log.robot not in library.logs_of and len(library.logs_of) >= MOST_ROBOTS:
            self._drop('too_many_robots', f'a page of {log.robot}. The logs of at most {MOST_ROBOTS} robots are kept.')
        elif library.logs_of[log.robot] >= _MOST_LOGS:
            self._drop('too_many_logs', f'a page of {log.robot}, which has {_MOST_LOGS} logs. Set `keep_history`.')
        else:
            return True
        self._shunned[log.id] = None
        self._catch_up.shun(log.id)
        if len(self._shunned) > _MOST_SHUNNED:
            del self._shunned[next(iter(self._shunned))]
        return False

    def _store(self, volume: Volume, parcel: Parcel, contents: Contents, date: int) -> None:
        robot = volume.log.robot
        storing = self._storing.get(robot) or self._storing.setdefault(robot, _Allowance(_STORING_RATE, _STORING_BURST))
        if not storing.has_room(self._now):
            return self._drop('flood', f'a page of {robot}, which writes far more than a robot should.')
        storing.spent += len(parcel.contents)
        page = StoredPage(parcel.number, date - parcel.age * SECOND, parcel.contents)
        self._library.put(volume, page, contents, self._now)

    def _compare(self, volume: Volume, parcel: Parcel, sender: str) -> None:
        """A page that is not wanted: it is held, forgotten or too far ahead."""
        volume.seen_end = max(volume.seen_end, parcel.number + 1)
        held = self._archive.page_from(volume.log.id, parcel.number)
        if held and held.number == parcel.number and len({held.data, parcel.contents} - {BLANK, b''}) > 1:
            what = f'page {parcel.number} of a log of {volume.log.robot}'
            self._drop('conflicting', f'{what} from {sender}, because it differs from the one that came first.')

    def _drop(self, reason: str, what: str) -> None:
        self._dropped[reason] += 1
        self._notices.note('fleet', reason, WARNING, f'dropped {what}')

    # Speaking.

    def _send(self, message: wire.Message) -> None:
        self._outgoing.append(wire.encode(self._sender, message))

    def _statement(self, listing: Listing) -> Statement:
        config, me = self._config, self._roster.me
        log, uptime = self._own.log.id if self._own else NO_LOG, max(self._now - me.first_heard, 0)
        return Statement(config.two_d_mode, config.datum, config.fleet.base_station, log, uptime, me.rank, listing)

    def _fill_gaps(self, date: int) -> None:
        for log, number in self._catch_up.fills(self._now):
            if not self._filling.has_room(self._now):
                return
            volume = self._library.volumes[log]
            if page := self._library.get(volume, number, self._now):
                age = min(max(round((date - page.written) / SECOND), 0), _OLDEST_AGE)
                self._send(Parcel(volume.header, number, age, page.data))
                self._filling.spent += len(page.data) + _MESSAGE_COST

    def _tidy(self, date: int) -> None:
        now = self._tidied_at = self._now
        self._library.blank_out_lost(now, date)
        if self._config.keep_history:
            self._library.forget(before=date - round(self._config.keep_history * DAY))
        for allowances in (self._hearing, self._storing):
            for name in [name for name, one in allowances.items() if one.has_room(now) and not one.spent]:
                del allowances[name]
        if not self._archive.durable:  # A durable one is committed only when the map in it is whole.
            self._archive.commit()


def _items_in(contents: Contents) -> int:
    settings = contents.settings
    return len(contents.observations) + (len(settings.mounts) + len(settings.noise) if settings else 0)
