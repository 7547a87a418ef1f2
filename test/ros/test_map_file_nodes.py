"""One real node maps the warehouse, and two more localise in its file at once."""

from dataclasses import replace

import numpy as np
import pytest
import yaml

pytest.importorskip('rclpy')

from diagnostic_msgs.msg import DiagnosticStatus
from nav_msgs.msg import Odometry
from visualization_msgs.msg import MarkerArray

from dds import serialized, stamp_of, until
from se3_manifold.fusion.readings import SECOND
from se3_manifold.fusion.roles import ODOMETRY_MSG, TF_MSG
from se3_manifold.ros.inputs import latched
from se3_manifold.workbench.scenes.warehouse import TAGS, Warehouse
from support import merged
from warehouse_drives import MOUNT, SOURCES, survey

PARAMETERS = {'two_d_mode': True, 'sources': {'odom': SOURCES['odom'], 'tags': {**SOURCES['tags'], 'topic': 'seen'}}}


class Robot:
    def __init__(self, network, name, scene, **parameters):
        self.name, self.scene = name, scene
        self.node = network.start({**PARAMETERS, **parameters}, '-r', f'__ns:=/{name}')

    def connect(self, network):
        self.fused = network.listen(Odometry, f'/{self.name}/odometry/fused')
        self.health = network.listen(DiagnosticStatus, f'/{self.name}/health', latched(100))
        self._odometry = network.publisher(ODOMETRY_MSG, f'/{self.name}/odom')
        self._tags = network.publisher(TF_MSG, f'/{self.name}/seen')
        return self

    def events(self):
        for one in self.scene.events():
            yield one._replace(arrival=one.arrival - self.scene.start, source=(self, one.source))

    def send(self, source, reading):
        publisher, kind = (self._odometry, ODOMETRY_MSG) if source == 'odom' else (self._tags, TF_MSG)
        publisher.publish(serialized(kind, reading))
        if source == 'odom':  # In step with the node, however slow the machine is.
            until(lambda: reading.stamp - (stamp_of(self.fused[-1]) if self.fused else self.scene.start) < SECOND)

    def error(self):
        """Of the latest fused pose: metres, and standard deviations."""
        latest = self.fused[-1]
        position, truth = latest.pose.pose.position, self.scene.truth(np.array(stamp_of(latest))).translation
        metres = np.hypot(position.x - truth[0], position.y - truth[1])
        return metres, metres / np.sqrt(latest.pose.covariance[0] + latest.pose.covariance[7])


def drive(*robots):
    for _, (robot, source), reading in merged(*(robot.events() for robot in robots)):
        robot.send(source, reading)


def test_two_nodes_localise_at_once_in_the_file_that_a_third_has_saved(network):
    path = network.folder / 'map.db'
    static = network.publisher(TF_MSG, '/tf_static', latched(1), wait=False)
    static.publish(serialized(TF_MSG, MOUNT))
    (network.folder / 'landmarks.yaml').write_text('# My own survey.\n')
    mapper = Robot(network, 'mapper', Warehouse(seconds=55), state_file=str(path), landmarks=survey(0, 4))
    markers = network.listen(MarkerArray, '/mapper/graph')
    drive(mapper.connect(network))
    labels = until(lambda: markers and len(found := [one for one in markers[-1].markers if one.text]) == 8 and found)
    for label in labels:
        np.testing.assert_allclose(
            [label.pose.position.x, label.pose.position.y], TAGS[label.text].translation[:2], atol=0.3
        )
    assert network.call('/mapper/pose_graph/save').message.endswith('map.db.landmarks.yaml.')
    assert (network.folder / 'landmarks.yaml').read_text() == '# My own survey.\n'
    saved = yaml.safe_load((network.folder / 'map.db.landmarks.yaml').read_text())['/**']['ros__parameters'][
        'landmarks'
    ]
    for name, tag in TAGS.items():
        np.testing.assert_allclose(saved[name]['xyz'], tag.translation, atol=0.25)
    assert mapper.node.interrupt() == 0

    before, scene = path.read_bytes(), Warehouse(seed=1, seconds=12, phase=0.2, start=5 * SECOND)
    scenes = {'one': scene, 'two': replace(scene, phase=0.85, start=2 * Warehouse.start // 3)}
    robots = [Robot(network, name, one, map_file=str(path)) for name, one in scenes.items()]
    refused = network.start({**PARAMETERS, 'map_file': str(path), 'state_file': str(path)})
    drive(*(robot.connect(network) for robot in robots))
    for robot in robots:
        assert any(one.level == DiagnosticStatus.OK for one in robot.health), {one.message for one in robot.health}
        assert any('not localised' in one.message for one in robot.health)
        assert robot.error()[0] < 0.3 and robot.error()[1] < 3
        assert '8 landmarks' in robot.node.log
        assert robot.node.interrupt() == 0
    assert refused.process.wait(20) == 2
    assert 'is also the state_file' in refused.log
    assert path.read_bytes() == before
    assert [one.name for one in network.folder.glob('map.db-*')] == []
