"""The logs that a node holds: their pages in the archive, and how far the union has read them."""

import itertools
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

from se3_manifold.fusion.back.fleet.catch_up import WINDOW, CatchUp, PageId, Shelf, in_turn
from se3_manifold.fusion.back.fleet.roster import MOST_ROBOTS
from se3_manifold.fusion.back.fleet.wire_fields import Malformed
from se3_manifold.fusion.back.fleet.wire_pages import decode_contents, decode_log, encode_log
from se3_manifold.fusion.pages import Contents, Log, Page
from se3_manifold.fusion.readings import NEVER, NO_STAMP, SECOND
from se3_manifold.fusion.records import Archive, StoredLog, StoredPage
from se3_manifold.fusion.status import WARNING, Notices

BLANK = bytes(4)  # The contents of a page that says nothing. It stands in for one that is lost for good.
MOST_LOGS = 2000  # Of one robot: five starts a day for a year.
_MOST_DECODED = 128  # New pages that are kept as decoded until they are read, which saves decoding them twice.
_MOST_FORGOTTEN = 2000  # Pages at a time, so that shortening a long history stalls nothing.
_CLOCK_IS_SET = 946_684_800 * SECOND  # The year 2000. An earlier date is simulated, or from a clock that was not set.


@dataclass(slots=True)
class Volume:
    """One log in the archive."""

    log: Log
    header: bytes
    oldest: int = 0  # Its earlier pages have been deleted.
    oldest_date: int = -NEVER  # No page is due to be forgotten before one of this date is.
    pages: int = 0  # How many are held.
    serial: int = 0  # The logs that were opened with this archive are counted from 1.
    steps_end: int = NO_STAMP  # Of such a log.
    written: int = 0  # Pages, if it was opened in this run. Those that are not released yet are not on its shelf.
    unread: int = 0  # The next page for the union.
    read_until: int = NO_STAMP  # Where the steps end that the union has been given.


def date_of(page: StoredPage, log: Log, date: int) -> int:
    """When it was written. If it came before this node's clock was set, its log tells: pages are a second apart."""
    return log.start - log.offset + page.number * SECOND if page.written < _CLOCK_IS_SET <= date else page.written


class Library:
    """Keeps the archive and the shelves of `catch_up` in step. `now` is steady time, and `date` the node's clock."""

    def __init__(self, archive: Archive, catch_up: CatchUp, notices: Notices) -> None:
        self._archive, self._catch_up, self._notices = archive, catch_up, notices
        self.volumes: dict[int, Volume] = {}
        self.by_header: dict[bytes, Volume] = {}
        self.opened: set[int] = set()  # The logs that this node has opened since it started.
        self._logs_of: Counter[str] = Counter()  # By robot.
        self._decoded: dict[PageId, Contents] = {}
        self._last_read = ''  # The robot whose turn came last.
        for stored in archive.logs():
            self._take_up(stored)

    def add_log(self, log: Log) -> Volume:
        volume = Volume(log, encode_log(log))
        self.volumes[log.id] = self.by_header[volume.header] = volume
        self._logs_of[log.robot] += 1
        self._catch_up.shelves.setdefault(log.id, Shelf())
        return volume

    def open_log(self, log: Log) -> Volume:
        """One that this node writes."""
        serial = max((volume.serial for volume in self.volumes.values()), default=0) + 1
        volume = self.add_log(log)
        volume.serial = serial
        self.opened.add(log.id)
        return volume

    def make_room(self, robot: str) -> bool:
        """For another of its logs. Logs whose pages have all been forgotten give way. False if that is not enough."""
        counts = self._logs_of

        def is_full() -> bool:
            return counts[robot] >= MOST_LOGS if robot in counts else len(counts) >= MOST_ROBOTS

        for volume in [one for one in self.volumes.values() if not one.pages] if is_full() else ():
            log, is_in_the_way = volume.log, robot not in counts or volume.log.robot == robot
            if is_in_the_way and log.id not in self.opened and is_full():
                del self.volumes[log.id], self.by_header[volume.header], self._catch_up.shelves[log.id]
                counts -= Counter([log.robot])
                self._archive.put_log(log.id, None)
        return not is_full()

    def put(self, volume: Volume, page: StoredPage, contents: Contents, now: int, is_released: bool = True) -> None:
        log = volume.log.id
        volume.pages += page.number not in self._catch_up.shelves[log].lost
        volume.oldest_date = min(volume.oldest_date, page.written)
        self._archive.put_page(log, page)
        if is_released:
            self._catch_up.add(log, page.number, now)
        if len(self._decoded) >= _MOST_DECODED:
            del self._decoded[next(iter(self._decoded))]
        self._decoded[log, page.number] = contents
        self._save(volume)

    def get(self, volume: Volume, number: int, now: int) -> StoredPage | None:
        """A page that should be held. If it cannot be read, it is wanted again."""
        page = self._archive.page_from(volume.log.id, number)
        if page and page.number == number and page.data:
            return page
        self._lose(volume, number, now)
        return None

    def read(self, most: int, now: int) -> list[Page]:
        """Robots take turns, and so do the logs of each."""
        by_robot: dict[str, list[Iterator[Page]]] = {}
        for volume in self.volumes.values():
            if volume.unread < self._end(volume):
                by_robot.setdefault(volume.log.robot, []).append(self._unread(volume, now))
        robots = sorted(by_robot, key=lambda robot: (robot <= self._last_read, robot))
        pages = list(itertools.islice(in_turn(in_turn(by_robot[robot]) for robot in robots), most))
        for page in pages:  # To the back of the queue.
            self.volumes[page.log.id], self._last_read = self.volumes.pop(page.log.id), page.log.robot
        return pages

    def tidy(self, now: int, date: int) -> None:
        shelves = self._catch_up.shelves
        for log in shelves.keys() - self.volumes.keys() - self._catch_up.offered_ends().keys():
            del shelves[log]  # Its start was skipped, and then no page of it came.
        for volume in self.volumes.values():
            for number in self._catch_up.beyond_recovery(volume.log.id, now):
                self.put(volume, StoredPage(number, date, BLANK), Contents(), now)
                text = f'no peer has the lost pages of {volume.log.robot}, so they are skipped.'
                self._notices.note('fleet', 'skipped_pages', WARNING, text)

    def forget(self, date: int, kept: int) -> None:
        """Deletes the pages that are older than `kept`, unless they are about to be read or released."""
        room = _MOST_FORGOTTEN
        for volume in [volume for volume in self.volumes.values() if volume.oldest_date < date - kept]:
            log, oldest, shelf = volume.log.id, volume.oldest, self._catch_up.shelves[volume.log.id]
            while room:
                page = self._archive.page_from(log, volume.oldest)
                if page is None:
                    volume.oldest_date, volume.pages = NEVER, 0
                    break
                volume.oldest_date = date_of(page, volume.log, date)
                is_due = min(volume.unread, shelf.end) <= page.number < self._end(volume)
                if volume.oldest_date >= date - kept or is_due:
                    break
                volume.oldest, volume.pages, room = page.number + 1, max(volume.pages - 1, 0), room - 1
            if volume.oldest > oldest:
                volume.unread = max(volume.unread, volume.oldest)
                self._archive.forget_pages(log, volume.oldest)
                self._catch_up.forget(log, volume.oldest)
                self._save(volume)

    def backlog(self, volume: Volume, offered_end: int) -> int:
        shelf = self._catch_up.shelves[volume.log.id]
        return max(self._end(volume), shelf.end + shelf.ahead.bit_length(), offered_end) - volume.unread

    def _end(self, volume: Volume) -> int:
        return max(self._catch_up.shelves[volume.log.id].end, volume.written)

    def _save(self, volume: Volume) -> None:
        log, first = volume.log.id, self._catch_up.shelves[volume.log.id].first
        stored = StoredLog(volume.header, first, self._end(volume), volume.pages, volume.serial, volume.steps_end)
        self._archive.put_log(log, stored)

    def _take_up(self, stored: StoredLog) -> None:
        try:
            volume = self.add_log(decode_log(stored.header))
        except Malformed as error:
            return self._notices.note('fleet', 'lost_pages', WARNING, f'a stored log is skipped, because {error}.')
        volume.pages, volume.serial, volume.steps_end = stored.pages, stored.serial, stored.steps_end
        log, number = volume.log.id, stored.end
        self._catch_up.shelves[log] = Shelf(stored.first, stored.end)
        while (page := self._archive.page_from(log, number)) and self._catch_up.wants(log, page.number):
            self._catch_up.add(log, page.number, now=-NEVER)
            number = page.number + 1

    def _unread(self, volume: Volume, now: int) -> Iterator[Page]:
        log, shelf = volume.log, self._catch_up.shelves[volume.log.id]
        while volume.unread < self._end(volume):
            if volume.unread < shelf.first:  # Before a stretch that all had forgotten, some pages may still be here.
                page = self._archive.page_from(log.id, volume.unread)
                volume.unread = min(page.number, shelf.first) if page else shelf.first
            number = volume.unread
            if number == self._end(volume) or number in shelf.lost:
                return
            contents = self._decoded.pop((log.id, number), None) or self._decode(volume, number, now)
            if contents is None and number >= shelf.first:
                return
            volume.unread += 1
            if contents:
                yield Page(log, number, self._without_overlap(volume, contents))

    def _decode(self, volume: Volume, number: int, now: int) -> Contents | None:
        try:
            return decode_contents(page.data, volume.log) if (page := self.get(volume, number, now)) else None
        except Malformed:
            self._lose(volume, number, now)
            return None

    def _without_overlap(self, volume: Volume, contents: Contents) -> Contents:
        """No page by itself shows that its steps go back in time."""
        if contents.steps and contents.steps.start < volume.read_until:
            text = f'steps of {volume.log.robot} are skipped, because they begin before its earlier ones end.'
            self._notices.note('fleet', 'overlapping_steps', WARNING, text)
            return contents._replace(steps=None)
        if contents.steps:
            volume.read_until = int(contents.steps.ends[-1])
        return contents

    def _lose(self, volume: Volume, number: int, now: int) -> None:
        """Damage seldom takes one page alone, so the following ones are checked and asked for with it."""
        log, shelf = volume.log, self._catch_up.shelves[volume.log.id]
        if shelf.first <= number < shelf.end:
            lost, end, at = set(range(number, min(number + WINDOW, shelf.end))), number + WINDOW, number + 1
            while (page := self._archive.page_from(log.id, at)) and page.number < end:
                if page.data:
                    lost.discard(page.number)
                at = page.number + 1
            self._catch_up.lose(log.id, lost, now)
        text = f'page {number} of a log of {log.robot} is damaged or was not saved. Peers are asked for it.'
        self._notices.note('fleet', 'lost_pages', WARNING, text)
