import shutil
import sqlite3
from contextlib import closing

import pytest
from rosbags import rosbag1, rosbag2

from se3_manifold import InputError
from se3_manifold.fusion.roles import ODOMETRY_MSG, POSE_WITH_COVARIANCE_MSG, TF_MSG
from se3_manifold.io.bag_files import ZSTD_MAGIC
from se3_manifold.io.bag_writer import message_of, write_bag
from se3_manifold.io.bags import Bag, typestore
from se3_manifold.io.salvage import zstd
from se3_manifold.workbench.simulation import Event
from support import FIXES, ODOM, at, changed, event, merged, parameter_file, shared, static

TYPE = 'nav_msgs/msg/Odometry'
EVENTS = [event('odom', k / 10, (k / 10,), twist=0.01) for k in range(3000)]
STAMPS = [one.arrival for one in EVENTS]


def serialized(one):
    return typestore(False).serialize_cdr(message_of(ODOMETRY_MSG, one.reading), TYPE)


def write_ros2(folder, storage='MCAP', mode='NONE', events=EVENTS):
    writer = rosbag2.Writer(folder, version=8, storage_plugin=rosbag2.StoragePlugin[storage])
    if mode != 'NONE':
        writer.set_compression(rosbag2.CompressionMode[mode], rosbag2.CompressionFormat.ZSTD)
    with writer:
        connection = writer.add_connection('/odom', TYPE, typestore=typestore(False))
        for one in events:
            writer.write(connection, one.arrival, serialized(one))
    return next(path for path in folder.iterdir() if path.suffix != '.yaml')


def write_ros1(path, compression=None):
    writer = rosbag1.Writer(path)
    if compression:
        writer.set_compression(rosbag1.Writer.CompressionFormat[compression])
    with writer:
        connection = writer.add_connection('odom', TYPE, typestore=typestore(True))
        for one in EVENTS:
            writer.write(connection, one.arrival, typestore(False).cdr_to_ros1(serialized(one), TYPE))
    return path


def stamps_in(path):
    with Bag(path) as bag:
        return [one.readings()[0].stamp for one in bag.messages(['/odom'])], bag.warnings


FORMATS = {
    'ros1': lambda folder: write_ros1(folder / 'a.bag'),
    'ros1 lz4': lambda folder: write_ros1(folder / 'a.bag', 'LZ4'),
    'ros1 bz2': lambda folder: write_ros1(folder / 'a.bag', 'BZ2'),
    'db3': lambda folder: write_ros2(folder / 'a', 'SQLITE3'),
    'db3, each message compressed': lambda folder: write_ros2(folder / 'a', 'SQLITE3', 'MESSAGE'),
    'db3.zstd': lambda folder: write_ros2(folder / 'a', 'SQLITE3', 'FILE'),
    'mcap': lambda folder: write_ros2(folder / 'a'),
    'mcap, chunks compressed': lambda folder: write_ros2(folder / 'a', 'MCAP', 'STORAGE'),
    'mcap.zstd': lambda folder: write_ros2(folder / 'a', 'MCAP', 'FILE'),
}


@pytest.mark.parametrize('name', FORMATS)
def test_every_format_reads_alike_as_a_file_or_a_folder(tmp_path, name):
    path = FORMATS[name](tmp_path)
    assert stamps_in(path) == stamps_in(path.parent) == (STAMPS, [])


@pytest.mark.parametrize('name', FORMATS)
def test_a_bag_cut_short_gives_what_is_readable_and_says_where_it_stopped(tmp_path, name):
    path = FORMATS[name](tmp_path)
    (path.parent / 'metadata.yaml').unlink(missing_ok=True)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 7 // 10])
    stamps, warnings = stamps_in(path.parent)
    assert 1000 < len(stamps) <= len(STAMPS)
    assert stamps == STAMPS[: len(stamps)]
    assert f'stopped after the message recorded at {stamps[-1] // 10**9}.' in warnings[0]


def test_compressed_splits_without_metadata_or_definitions_go_in_numeric_order(tmp_path):
    (tmp_path / 'bag').mkdir()
    for number in range(11):
        part = write_ros2(tmp_path / f'part{number}', 'SQLITE3', events=EVENTS[10 * number : 10 * number + 10])
        with closing(sqlite3.connect(part)) as db:
            db.execute('DROP TABLE message_definitions')
        (tmp_path / f'bag/run_{number}.db3.zstd').write_bytes(zstd.compress(part.read_bytes()))
    (tmp_path / 'bag/run_11.db3').touch()
    stamps, warnings = stamps_in(tmp_path / 'bag')
    assert stamps == STAMPS[:110]
    assert 'run_11.db3: this is an empty file' in warnings[0]


def test_static_transforms_in_the_first_split_serve_the_later_ones(cli, tmp_path):
    kinds = {'odom': ODOMETRY_MSG, 'pose': POSE_WITH_COVARIANCE_MSG, 'tf_static': TF_MSG}
    mounts = [Event(at(0), 'tf_static', static('base_link', name, [1, 0, 0, 0, 0, 0])) for name in ('lidar', 'camera')]
    write_bag(tmp_path / 'run_0', kinds, mounts + EVENTS[:600])
    write_bag(tmp_path / 'run_1', kinds, merged(EVENTS[600:700], [event('pose', 65, (66,), 0.01)]))
    (tmp_path / 'bag').mkdir()
    for path in tmp_path.glob('run_*/*.mcap'):
        shutil.copy(path, tmp_path / 'bag')
    sources = {'odom': ODOM, **{name: {**FIXES, 'topic': 'pose', 'frame': name} for name in ('lidar', 'camera')}}
    options = ('--config', parameter_file(tmp_path / 'c.yaml', sources=sources), '--out', tmp_path, '--json')
    whole, later = (cli('replay', tmp_path / name, *options, '--no-report') for name in ('bag', 'run_1'))
    assert whole['sources']['lidar']['used'] == whole['sources']['camera']['used'] == 1
    assert later['sources']['camera']['dropped'] == {'unknown_frame': 1}
    assert "between 'base_link' and 'camera'" in ' '.join(later['findings'])


def test_a_split_bag_of_rosbag2_itself_is_whole():
    with Bag(shared('data/bags/formats/split_mcap')) as bag:
        times = [one.time for one in bag.messages(bag.topics)]
    assert len(times) == 6074
    assert times == sorted(times)


@pytest.mark.parametrize(
    ('content', 'cause'),
    [
        (None, 'No such file'),
        (b'', 'an empty file'),
        (b'hello', 'not a ROS 1 bag'),
        (b'\x89MCAP0\r\n\x01', 'no message'),
    ],
)
def test_an_unreadable_bag_is_named_with_the_cause(tmp_path, content, cause):
    if content is not None:
        (tmp_path / 'a.mcap').write_bytes(content)
    with pytest.raises(InputError, match=f'a.mcap: .*{cause}'):
        Bag(tmp_path / 'a.mcap')


def test_short_or_malformed_messages_are_counted_as_undecodable(cli, tmp_path):
    path, whole = write_ros2(tmp_path / 'a', 'SQLITE3', events=EVENTS[:30]), bytes(serialized(EVENTS[0]))
    damaged = [b'', whole[:3], whole[:-1], b'\1' * len(whole), whole[:12] + b'\xff' * 800, ZSTD_MAGIC + b'\xff' * 20]
    with closing(sqlite3.connect(path, isolation_level=None)) as bag:
        bag.executemany(
            'UPDATE messages SET data = ? WHERE id = ?', zip([*damaged, 'text'], range(5, 30, 3), strict=False)
        )
    config = parameter_file(tmp_path / 'c.yaml', sources={'odom': ODOM})
    odom = cli('replay', path, '--config', config, '--out', tmp_path, '--json')['sources']['odom']
    assert (odom['used'], odom['dropped']) == (23, {'undecodable': 7})


def test_a_db3_cut_short_keeps_messages_that_span_pages(tmp_path):
    sizes = [*range(3900, 4200, 7), *range(1000, 90_000, 4001)]
    events = [changed(one, child='x' * size) for one, size in zip(EVENTS, sizes, strict=False)]
    path = write_ros2(tmp_path / 'a', 'SQLITE3', events=events)
    path.write_bytes(path.read_bytes()[:-100_000])
    with Bag(path) as bag:
        found = [len(one.decoded().child_frame_id) for one in bag.messages(['/odom'])]
    assert found == sizes[:-2]


@pytest.mark.parametrize('name', ['linked/link.db3', 'linked'])
def test_a_db3_behind_a_link_keeps_the_messages_in_its_log(tmp_path, name):
    path = write_ros2(tmp_path / 'a', 'SQLITE3', events=EVENTS[:10])
    (tmp_path / 'linked').mkdir()
    (tmp_path / 'linked/link.db3').symlink_to(path)
    with closing(sqlite3.connect(path, isolation_level=None)) as recorder:
        recorder.execute('PRAGMA journal_mode = WAL')
        rows = [(one.arrival, serialized(one)) for one in EVENTS[10:30]]
        recorder.executemany('INSERT INTO messages (topic_id, timestamp, data) VALUES (1, ?, ?)', rows)
        assert stamps_in(tmp_path / name) == (STAMPS[:30], [])
