"""The messages on the fleet's topic. docs/state-file.md describes them, and `wire_pages` has what a page says.

Every format version starts with the same envelope, so that a node can name a peer whose messages it cannot read.
"""

import itertools
import struct
import zlib
from typing import NamedTuple

from se3_manifold.fusion.back.fleet.catch_up import MOST_ASKED, MOST_LISTED, Holding, Listing, PageId
from se3_manifold.fusion.back.fleet.wire_fields import Malformed, Reader, Writer, require
from se3_manifold.fusion.back.fleet.wire_pages import LARGEST_ID
from se3_manifold.fusion.config import DatumConfig

VERSION = 1
MOST_BYTES = 64_000  # Of a message. With the headers of DDS, that fits a UDP datagram.
_MAGIC = b'SE3F'
_SEAL = struct.Struct('<4sI')  # The magic, and the CRC-32 of all that follows.
_STATEMENT, _REQUEST, _PARCEL = range(3)
_HOLDING, _PAGE_ID, _SHEET = struct.Struct('<QII'), struct.Struct('<QI'), struct.Struct('<IIH')
# A parcel gathers pages up to this many bytes, which leaves an Ethernet frame room for the envelope and for DDS.
# A larger one would be sent in fragments, and be lost with any of them.
_FULL_PARCEL = 1340
_MOST_SHEETS = 10  # So that one loss does not take a long stretch of small pages.
_LAST_NUMBER = 2**31  # Of a page: 68 years at one a second. Counting on from it still fits the field.


class Sender(NamedTuple):
    """One run of a node."""

    name: str
    id: int  # Random.


class Statement(NamedTuple):
    """Who a node is, and what it holds."""

    two_d_mode: bool
    configured_datum: DatumConfig | None
    is_base_station: bool
    log: int  # The one that it is writing, or NO_LOG.
    uptime: int  # Nanoseconds.
    rank: int  # Of the live nodes of one name, that with the lowest rank and then id is accepted.
    listing: Listing


class Request(NamedTuple):
    """The pages that one node is asked to send again."""

    filler: int  # That node's id.
    pages: list[PageId]


class Sheet(NamedTuple):
    """A page as it travels. It is decoded only if it is new."""

    number: int
    age: int  # Seconds since it was written, so that passing it on does not make it young again.
    contents: bytes


class Parcel(NamedTuple):
    """Some pages of one log."""

    header: bytes
    sheets: list[Sheet]


Message = Statement | Request | Parcel


class Envelope(NamedTuple):
    """A message whose checksum holds."""

    version: int
    sender: Sender
    body: bytes


def parcels(header: bytes, sheets: list[Sheet]) -> list[Parcel]:
    """A message costs its hearers more than its bytes do, so small pages travel together."""
    packed: list[Parcel] = []
    room = 0
    for sheet in sheets:
        size = _SHEET.size + len(sheet.contents)
        if size > room or len(packed[-1].sheets) == _MOST_SHEETS:
            packed.append(Parcel(header, []))
            room = _FULL_PARCEL - len(header)
        packed[-1].sheets.append(sheet)
        room -= size
    return packed


def encode(sender: Sender, message: Message) -> bytes:
    writer = Writer()
    writer.put('BQ', VERSION, sender.id)
    writer.name(sender.name)
    if isinstance(message, Parcel):
        writer.put(f'BB{len(message.header)}sB', _PARCEL, len(message.header), message.header, len(message.sheets))
        for number, age, contents in message.sheets:
            writer.data += _SHEET.pack(number, age, len(contents)) + contents
    elif isinstance(message, Request):
        writer.put('BQB', _REQUEST, message.filler, len(message.pages))
        writer.data += b''.join(itertools.starmap(_PAGE_ID.pack, message.pages))
    else:
        writer.put('B??', _STATEMENT, message.two_d_mode, message.is_base_station)
        writer.datum(message.configured_datum)
        holdings, wants_all = message.listing
        writer.put('QQI?B', message.log, message.uptime, message.rank, wants_all, len(holdings))
        writer.data += b''.join(itertools.starmap(_HOLDING.pack, holdings))
    return _SEAL.pack(_MAGIC, zlib.crc32(writer.data)) + writer.data


def open_envelope(data: bytes) -> Envelope:
    """Raises Malformed."""
    require(len(data) >= _SEAL.size and data.startswith(_MAGIC), "it does not begin as the fleet's messages do")
    require(_SEAL.unpack_from(data)[1] == zlib.crc32(data[_SEAL.size :]), 'it fails its checksum')
    reader = Reader(data, _SEAL.size)
    version, node = reader.take('BQ')
    return Envelope(version, Sender(reader.robot(), node), reader.rest())


def decode(body: bytes) -> Message:
    """The body of an envelope of this version. Raises Malformed."""
    reader = Reader(body)
    (kind,) = reader.take('B')
    message: Message
    if kind == _PARCEL:
        header, count = reader.raw(*reader.take('B')), reader.count(_MOST_SHEETS, 'pages')
        message = Parcel(header, [_decode_sheet(reader) for _ in range(count)])
    elif kind == _REQUEST:
        (filler,), count = reader.take('Q'), reader.count(MOST_ASKED, 'pages in a request')
        message = Request(filler, list(_PAGE_ID.iter_unpack(reader.raw(count * _PAGE_ID.size))))
    elif kind == _STATEMENT:
        message = _decode_statement(reader)
    else:
        raise Malformed('it is of an unknown kind')
    reader.finish()
    return message


def _decode_sheet(reader: Reader) -> Sheet:
    number, age, size = _SHEET.unpack(reader.raw(_SHEET.size))
    require(number <= _LAST_NUMBER, "a page's number is out of range")
    return Sheet(number, age, reader.raw(size))


def _decode_statement(reader: Reader) -> Statement:
    two_d_mode, is_base_station, datum = reader.flag(), reader.flag(), reader.datum()
    (log, uptime, rank), wants_all = reader.take('QQI'), reader.flag()
    rows = reader.raw(reader.count(MOST_LISTED, 'logs in a statement') * _HOLDING.size)
    holdings: list[Holding] = list(_HOLDING.iter_unpack(rows))
    is_sound = all(0 < one <= LARGEST_ID and first <= end <= _LAST_NUMBER + 1 for one, first, end in holdings)
    require(is_sound and log <= LARGEST_ID, 'a log that it lists is out of range')
    return Statement(two_d_mode, datum, is_base_station, log, uptime, rank, Listing(holdings, wants_all))
