"""Stores, checks and exchanges pages. It has no clock and no network: messages come and go as bytes."""

import random
from collections import Counter, defaultdict

from se3_manifold.fusion.back.fleet import wire
from se3_manifold.fusion.back.fleet.allowance import Allowance
from se3_manifold.fusion.back.fleet.catch_up import CatchUp, Listing
from se3_manifold.fusion.back.fleet.library import Library, Volume, date_of
from se3_manifold.fusion.back.fleet.mailbox import FILL_RATE, PAGE_COST, Mailbox
from se3_manifold.fusion.back.fleet.roster import Roster
from se3_manifold.fusion.back.fleet.wire import Parcel, Request, Sender, Sheet, Statement
from se3_manifold.fusion.back.fleet.wire_fields import require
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
from se3_manifold.fusion.status import Notices

_TIDY_EVERY = 2 * SECOND  # Old pages are forgotten and a temporary archive is committed this often.
_OLDEST_AGE = 2**32 - 1  # Seconds: the most that a message can say.


class Post:
    """One node's side of the exchange. `now` is steady time in nanoseconds, and `date` is the node's clock."""

    def __init__(self, config: FusionConfig, archive: Archive, notices: Notices, rng: random.Random) -> None:
        """Takes up the pages that the archive holds."""
        self._config, self._archive, self._rng = config, archive, rng
        self._sender = Sender(config.fleet.name, rng.getrandbits(64))
        self._catch_up, self._roster = CatchUp(), Roster(config, self._sender, notices)
        self._library = Library(archive, self._catch_up, notices)
        self._mailbox = Mailbox(self._roster, self._catch_up, self._library, notices)
        self._own: Volume | None = None
        self._unreleased: list[tuple[Volume, StoredPage]] = []
        self._outgoing: list[bytes] = []
        self._filling, self._bytes_sent = Allowance(FILL_RATE, burst=FILL_RATE / 4), 0
        self._started: int | None = None  # The `now` of the first exchange, from which `_now` counts.
        self._now = self._tidied_at = self._date = 0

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
        self._own = self._library.open_log(decode_log(encode_log(log)))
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
        date = max(own.steps_end, log.start) - log.offset if self._started is None else self._date
        page, own.written = StoredPage(own.written, date, data), own.written + 1
        self._library.put(own, page, contents, self._now, is_released=False)
        self._unreleased.append((own, page))
        return page.number

    def release(self) -> None:
        """The pages that have been written are committed, as far as that can be done. The next exchange sends them."""
        for volume, page in self._unreleased:
            self._catch_up.add(volume.log.id, page.number, self._now)
            self._send(Parcel(volume.header, [Sheet(page.number, 0, page.data)]))
        self._unreleased.clear()

    # All logs.

    def exchange(self, heard: list[bytes], now: int, date: int) -> list[bytes]:
        """Call it about five times a second. Returns the messages to publish."""
        if self._started is None:
            self._started = now
        now = max(now - self._started, self._now)
        self._now, self._date = now, date
        self._mailbox.hear(heard, now, date)
        self._fill_gaps()
        for filler, pages in self._catch_up.requests(now).items():
            self._send(Request(filler, pages))
        if listing := self._catch_up.listing(now):
            self._send(self._statement(listing))
        if now - self._tidied_at >= _TIDY_EVERY:
            self._tidy()
        outgoing, self._outgoing = self._outgoing, []
        self._bytes_sent += sum(map(len, outgoing))
        return outgoing

    def read(self, most: int) -> list[Page]:
        """Pages for the union, this robot's too: each once, and in order within its log."""
        return self._library.read(most, self._now)

    def traffic(self, now: int) -> Traffic:
        contacts, offered = self._roster.contacts(now - (self._started or 0)), self._catch_up.offered_ends()
        backlogs: Counter[str] = Counter()
        for log, volume in self._library.volumes.items():
            backlogs[volume.log.robot] += self._library.backlog(volume, offered.pop(log, 0))
        for name, contact in contacts.items():  # Of a log that has only been announced, the writer alone is known.
            backlogs[name] += offered.get(contact.log, 0)
        for name, backlog in backlogs.items():
            if name in contacts or name != self._sender.name:
                contacts[name] = contacts.get(name, Contact(None, 0, NO_LOG))._replace(backlog=backlog)
        pages = sum(volume.pages for volume in self._library.volumes.values())
        return Traffic(contacts, pages, self._bytes_sent, self._mailbox.bytes_heard, dict(self._mailbox.dropped))

    def _send(self, message: wire.Message) -> None:
        self._outgoing.append(wire.encode(self._sender, message))

    def _statement(self, listing: Listing) -> Statement:
        config, log, rank = self._config, self._own.log.id if self._own else NO_LOG, self._roster.me.rank
        return Statement(config.two_d_mode, config.datum, config.fleet.base_station, log, self._now, rank, listing)

    def _fill_gaps(self) -> None:
        sheets = defaultdict(list)  # By their log's header.
        for log, number in self._catch_up.fills(self._now):
            if not self._filling.has_room(self._now):
                break
            volume = self._library.volumes[log]
            if page := self._library.get(volume, number, self._now):
                age = round((self._date - date_of(page, volume.log, self._date)) / SECOND)
                sheets[volume.header].append(Sheet(number, min(max(age, 0), _OLDEST_AGE), page.data))
                self._filling.spent += len(page.data) + PAGE_COST
        for header, of_log in sheets.items():
            for parcel in wire.parcels(header, of_log):
                self._send(parcel)

    def _tidy(self) -> None:
        now = self._tidied_at = self._now
        self._library.tidy(now, self._date)
        if self._config.keep_history:
            self._library.forget(self._date, round(self._config.keep_history * DAY))
        self._mailbox.tidy()
        if not self._archive.durable:  # A durable one is committed only when the map in it is whole.
            self._archive.commit()
