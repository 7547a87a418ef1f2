from types import SimpleNamespace

import pytest

pytest.importorskip('rclpy')
pytest.importorskip('rosbags')
pytest.importorskip('mcap')

from mcap.writer import Writer

from se3_manifold.io.bags import Bag
from se3_manifold.ros import player


def test_what_cannot_be_played_is_counted_with_its_cause(tmp_path):
    writer = Writer(str(tmp_path / 'a.mcap'))
    writer.start()
    schema = writer.register_schema('std_msgs/Int32', '', b'')
    ros1, json = (writer.register_channel('/count', encoding, schema) for encoding in ('ros1', 'json'))
    for time, (channel, data) in enumerate([(ros1, b'\7\0\0\0'), *[(ros1, b'\7')] * 2, *[(json, b'7')] * 4]):
        writer.add_message(channel, time, data, time)
    writer.finish()
    sent = []
    publisher, clock = SimpleNamespace(publish=sent.append), SimpleNamespace(publish=lambda tick: None)
    with Bag(tmp_path / 'a.mcap') as bag:
        warnings = player._publish(bag, {'/count': publisher}, clock, 1.0, lambda done, total: None)
    assert sent == [b'\0\1\0\0\7\0\0\0']
    assert warnings == [
        '/count: 2 messages were left out, since they could not be converted.',
        '/count: 4 messages were left out, since they are std_msgs/Int32 in json, and the others std_msgs/Int32.',
    ]
