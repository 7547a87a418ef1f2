"""The logs that a node holds: their pages in the archive, and how far the union has read them."""

import itertools
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

from se3_manifold.fusion.back.fleet.catch_up import CatchUp, PageId, Shelf, in_turn
from se3_manifold.fusion.back.fleet.wire_fields import Malformed
from se3_manifold.fusion.back.fleet.wire_pages import decode_contents, decode_log, encode_log
from se3_manifold.fusion.pages import Contents, Log, Page
from se3_manifold.fusion.readings import NO_STAMP
from se3_manifold.fusion.records import Archive, StoredLog, StoredPage
from se3_manifold.fusion.status import WARNING, Notices

BLANK = bytes(4)  # The contents of a page that says nothing. It stands in for one that is lost for good.
_MOST_DECODED = 128  # New pages that are kept as decoded until they are read, which saves decoding them twice.
_MOST_FORGOTTEN = 2000  # Pages at a time, so that shortening a long history stalls nothing.


@dataclass(slots=True)
class Volume:
    """One log in the archive."""

    log: Log
    header: bytes
    oldest: int = 0  # Its earlier pages have been deleted.
    pages: int = 0  # How many are held.
    serial: int = 0  # The logs that were opened with this archive are counted from 1.
    steps_end: int = NO_STAMP  # Of such a log.
    written: int = 0  # Pages, if it was opened in this run. Those that are not released yet are not on its shelf.
    unread: int = 0  # The next page for the union.
    read_until: int = NO_STAMP  # Where the steps end that the union has been given.
    seen_end: int = 0  # One past the highest number that has been heard.


class Library:
    """Keeps the archive and the shelves of `catch_up` in step. `now` is steady time, and `date` the node's clock."""

    def __init__(self, archive: Archive, catch_up: CatchUp, notices: Notices) -> None:
        self._archive, self._catch_up, self._notices = archive, catch_up, notices
        self.volumes: dict[int, Volume] = {}
        self.by_header: dict[bytes, Volume] = {}
        self.logs_of: Counter[str] = Counter()  # By robot.
        self._decoded: dict[PageId, Contents] = {}
        self._last_read = ''  # The robot whose turn came last.
        for stored in archive.logs():
            self._take_up(stored)

    def add_log(self, log: Log) -> Volume:
        volume = Volume(log, encode_log(log))
        self.volumes[log.id] = self.by_header[volume.header] = volume
        self.logs_of[log.robot] += 1
        self._catch_up.shelves.setdefault(log.id, Shelf())
        return volume

    def remove_log(self, volume: Volume) -> None:
        """One that has no pages."""
        del self.volumes[volume.log.id], self.by_header[volume.header], self._catch_up.shelves[volume.log.id]
        self.logs_of -= Counter([volume.log.robot])
        self._archive.put_log(volume.log.id, None)

    def put(self, volume: Volume, page: StoredPage, contents: Contents, now: int, is_released: bool = True) -> None:
        log = volume.log.id
        volume.pages += page.number not in self._catch_up.shelves[log].lost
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
        self._lose(volume, range(number, max(page.number, number + 1) if page else self._end(volume)), now)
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

    def blank_out_lost(self, now: int, date: int) -> None:
        for volume in self.volumes.values():
            for number in self._catch_up.beyond_recovery(volume.log.id, now):
                self.put(volume, StoredPage(number, date, BLANK), Contents(), now)
                text = f'no peer has the lost pages of {volume.log.robot}, so they are skipped.'
                self._notices.note('fleet', 'skipped_pages', WARNING, text)

    def forget(self, before: int) -> None:
        """Deletes the pages that were written before this date, unless they are about to be read or released."""
        room = _MOST_FORGOTTEN
        for volume in self.volumes.values():
            log, oldest = volume.log.id, volume.oldest
            while room and volume.pages and (page := self._archive.page_from(log, volume.oldest)):
                is_due = volume.unread <= page.number < self._end(volume)
                is_unreleased = self._catch_up.shelves[log].end <= page.number < volume.written
                if page.written >= before or is_due or is_unreleased:
                    break
                volume.oldest, volume.pages, room = page.number + 1, volume.pages - 1, room - 1
            if volume.oldest > oldest:
                volume.unread = max(volume.unread, volume.oldest)
                self._archive.forget_pages(log, volume.oldest)
                self._catch_up.forget(log, volume.oldest)
                self._save(volume)

    def backlog(self, volume: Volume, offered_end: int) -> int:
        shelf = self._catch_up.shelves[volume.log.id]
        end = max(self._end(volume), shelf.end + shelf.ahead.bit_length(), volume.seen_end, offered_end)
        return end - volume.unread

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
            self._catch_up.add(log, page.number, -(2**63))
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
            self._lose(volume, range(number, number + 1), now)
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

    def _lose(self, volume: Volume, numbers: range, now: int) -> None:
        shelf = self._catch_up.shelves[volume.log.id]
        self._catch_up.lose(volume.log.id, range(max(numbers.start, shelf.first), min(numbers.stop, shelf.end)), now)
        text = (
            f'page {numbers.start} of a log of {volume.log.robot} is damaged or was not saved. Peers are asked for it.'
        )
        self._notices.note('fleet', 'lost_pages', WARNING, text)
