"""Files that the `mcap` library writes, against what its own reader finds in them."""

import io
import itertools
import random
import re
import struct
import tracemalloc

import pytest

pytest.importorskip('rosbags')
pytest.importorskip('mcap')

from mcap.reader import NonSeekingReader, SeekingReader
from mcap.writer import CompressionType, IndexType, Writer

from se3_manifold import InputError
from se3_manifold.fusion.roles import ODOMETRY_MSG
from se3_manifold.io.bag_writer import message_of
from se3_manifold.io.bags import Bag, typestore
from support import at, event

TYPE = 'nav_msgs/msg/Odometry'
TOPICS = ['/odom', '/notes', '/late']
COUNT = 60
TIMES = {
    'in order': [at(k) for k in range(COUNT)],
    'jittered': [at(k // 2) - k % 2 * 1000 for k in range(COUNT)],
    'shuffled, with ties': [at(k // 4) for k in random.Random(0).sample(range(COUNT), COUNT)],
}
STORAGES = {'unchunked': {'use_chunking': False}, **{one.name: {'compression': one} for one in CompressionType}}
INDEXES = [IndexType.ALL, IndexType.NONE, IndexType.CHUNK, IndexType.MESSAGE, IndexType.CHUNK | IndexType.MESSAGE]
SWITCHES = ['repeat_channels', 'repeat_schemas', 'use_statistics', 'use_summary_offsets', 'enable_crcs']
NO_SUMMARY = {'index_types': IndexType.NONE, **dict.fromkeys(SWITCHES, False)}


def record(op, body):
    return struct.pack('<BQ', op, len(body)) + body


def written(times=TIMES['in order'], halfway=b'', **options):
    """Three topics, of which one has no schema and one starts late, with other records between their messages."""
    stream = io.BytesIO()
    writer = Writer(stream, **{'chunk_size': 500, **options})
    writer.start('ros2')
    schema = writer.register_schema(TYPE, 'ros2msg', b'')
    channels = [writer.register_channel('/odom', 'cdr', schema), writer.register_channel('/notes', 'json', 0)]
    for k, time in enumerate(times):
        if k == len(times) // 2:
            writer.add_attachment(0, 0, 'map.png', 'image/png', bytes(100))
            writer.add_metadata('robot', {'name': 'r1'})
            stream.write(record(0x80, b'private') + halfway)
            channels.append(writer.register_channel('/late', 'cdr', writer.register_schema('a/msg/B', 'unknown', b'')))
        writer.add_message(channels[k % len(channels)], time, f'message {k:03} '.encode() * 3, time)
    writer.finish()
    return stream.getvalue()


def theirs(content):
    messages = NonSeekingReader(io.BytesIO(content)).iter_messages(log_time_order=True)
    return [(channel.topic, message.log_time, message.data) for _, channel, message in messages]


@pytest.fixture
def ours(tmp_path):
    def read(content, topics=TOPICS):
        (tmp_path / 'a.mcap').write_bytes(content)
        with Bag(tmp_path / 'a.mcap') as bag:
            return [(one.topic, one.time, one.data) for one in bag.messages(topics)], bag

    return read


@pytest.mark.parametrize(
    ('storage', 'order'), [('unchunked', 'jittered'), *((storage, 'shuffled, with ties') for storage in STORAGES)]
)
def test_every_layout_reads_whole(ours, storage, order):
    expected = theirs(written(TIMES[order]))
    assert len(expected) == COUNT
    counts = {topic: sum(one[0] == topic for one in expected) for topic in TOPICS}
    for indexes, *switches in itertools.product(INDEXES, *[(True, False)] * len(SWITCHES)):
        options = {'index_types': indexes, **STORAGES[storage], **dict(zip(SWITCHES, switches, strict=True))}
        found, bag = ours(written(TIMES[order], enable_data_crcs=options['enable_crcs'], **options))
        assert found == expected, options
        assert [one.data for one in bag.messages(['/late'])] == [one[2] for one in expected if one[0] == '/late']
        assert {name: topic.messages for name, topic in bag.topics.items()} == counts, options
        assert [bag.topics[name].kind for name in TOPICS] == [ODOMETRY_MSG, 'no type in json', 'a/B'], options
        assert bag.warnings == [], options


@pytest.mark.parametrize('indexes', [IndexType.ALL, IndexType.NONE])
def test_a_message_between_chunks_is_read_too(ours, indexes):
    content = written(halfway=record(0x05, struct.pack('<HIQQ', 1, 0, at(2.5), 0) + b'loose'), index_types=indexes)
    found, bag = ours(content)
    assert ('/odom', at(2.5), b'loose') in found
    assert (found, bag.warnings) == (theirs(content), [])


@pytest.mark.parametrize('options', [{}, NO_SUMMARY])
def test_a_file_without_messages_is_sound(ours, options):
    found, bag = ours(written([], **options))
    assert (found, bag.warnings) == ([], [])


@pytest.mark.parametrize(
    ('profile', 'schema_encoding', 'encoding'),
    [('ros2', 'unknown', 'cdr'), ('', 'ros2idl', 'cdr'), ('x-ours', '', 'cdr'), ('ros1', 'ros1msg', 'ros1')],
)
def test_odometry_is_replayed_under_any_profile_and_beside_json(cli, tmp_path, profile, schema_encoding, encoding):
    writer = Writer(str(tmp_path / 'a.mcap'))
    writer.start(profile)
    name = ODOMETRY_MSG if encoding == 'ros1' else TYPE
    odom = writer.register_channel('/odom', encoding, writer.register_schema(name, schema_encoding, b''))
    mirror = writer.register_channel('/mirror', 'json', writer.register_schema(name, 'jsonschema', b'{}'))
    for k in range(20):
        one = event('odom', k / 10, (k / 10,))
        data = typestore(False).serialize_cdr(message_of(ODOMETRY_MSG, one.reading), TYPE)
        data = typestore(False).cdr_to_ros1(data, TYPE) if encoding == 'ros1' else data
        writer.add_message(odom, one.arrival, bytes(data), one.arrival)
        writer.add_message(mirror, one.arrival, b'{}', one.arrival)
    writer.finish()
    summary = cli('replay', tmp_path / 'a.mcap', '--out', tmp_path, '--no-report', '--json')
    assert summary['sources']['odom']['used'] == 20
    assert 'damaged' not in str(summary['findings'])
    assert float((tmp_path / 'live.tum').read_text().splitlines()[-1].split()[1]) == pytest.approx(1.9)
    with Bag(tmp_path / 'a.mcap') as bag:
        assert '/mirror (nav_msgs/Odometry in json, 20 messages)' in bag.contents()


def chunks_of(content):
    return SeekingReader(io.BytesIO(content)).get_summary().chunk_indexes


def flipped(content, offset):
    return content[:offset] + bytes([content[offset] ^ 0xFF]) + content[offset + 1 :]


@pytest.mark.parametrize('compression', CompressionType)
@pytest.mark.parametrize('options', [{}, {'index_types': IndexType.CHUNK}, {'repeat_channels': False}])
def test_a_damaged_chunk_loses_only_its_own_messages_and_they_are_counted(ours, compression, options):
    content = written(compression=compression, **options)
    chunk = chunks_of(content)[1]
    kept = [one for one in theirs(content) if not chunk.message_start_time <= one[1] <= chunk.message_end_time]
    found, bag = ours(flipped(content, chunk.chunk_start_offset + chunk.chunk_length - chunk.compressed_size // 2))
    assert found == kept
    assert f'1 of its chunks, recorded between {chunk.message_start_time // 10**9}.' in bag.warnings[0]
    assert sum(map(int, re.findall(r'(\d+) on /', bag.warnings[1]))) == COUNT - len(kept) > 0


def test_a_damaged_summary_loses_nothing(ours):
    content = written()
    found, bag = ours(flipped(content, content.rindex(b'/odom')))
    assert found == theirs(content)
    assert 'its summary does not match its checksum' in bag.warnings[0]


@pytest.mark.parametrize('storage', STORAGES)
@pytest.mark.parametrize('zeros', [0, 4096])
def test_a_file_cut_anywhere_gives_its_start_and_a_warning(ours, storage, zeros):
    content = written(**STORAGES[storage])
    expected, lengths = [one[:2] for one in theirs(content)], []
    for size in range(8, len(content), 53):
        try:
            found, bag = ours(content[:size] + bytes(zeros))
        except InputError as error:
            assert 'no message can be read' in str(error)
            assert not lengths
            continue
        # Without chunks, nothing tells whether zeros at the end belong to the last message.
        sound = len(found) - (storage == 'unchunked' and bool(zeros))
        assert [one[:2] for one in found if one[:2] in expected][:sound] == expected[:sound]
        assert 'cut short' in bag.warnings[0]
        lengths.append(len(found))
    assert lengths == sorted(lengths)
    assert lengths[-1] == COUNT


@pytest.mark.parametrize('options', [{}, {'use_chunking': False}, {'compression': CompressionType.NONE, **NO_SUMMARY}])
def test_no_damaged_byte_raises_anything_but_an_input_error(ours, options):
    content, counts = written(**{'enable_crcs': False, **options}), []
    for offset in range(0, len(content), 23):
        try:
            counts.append(len(ours(flipped(content, offset))[0]))
        except InputError as error:
            assert 'a.mcap: ' in str(error)
    assert sorted(counts)[len(counts) // 2] == COUNT


def test_chunks_without_a_wanted_topic_are_not_opened(ours):
    content = written(use_statistics=False)
    first = chunks_of(content)[0]
    found, bag = ours(flipped(content, first.chunk_start_offset + first.chunk_length - 20), ['/late'])
    assert (found, bag.warnings) == ([one for one in theirs(content) if one[0] == '/late'], [])


@pytest.mark.parametrize('options', [{}, {'use_chunking': False}])
def test_memory_stays_bounded_when_everything_overlaps(tmp_path, monkeypatch, options):
    monkeypatch.setattr('se3_manifold.io.time_order._MOST_HELD', 2**20)
    count, size = 400, 100_000
    writer = Writer(str(tmp_path / 'a.mcap'), **options)
    writer.start()
    channel = writer.register_channel('/image', 'cdr', 0)
    for time in random.Random(0).sample(range(count), count):
        writer.add_message(channel, time, bytes([time % 256]) * size, time)
    writer.finish()
    tracemalloc.start()
    try:
        with Bag(tmp_path / 'a.mcap') as bag:
            found = [(one.time, one.data[-1], len(one.data)) for one in bag.messages(['/image'])]
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert found == [(time, time % 256, size) for time in range(count)]
    assert peak < count * size / 3
