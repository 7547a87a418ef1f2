"""The real node with an IMU, over DDS, set up as docs/robot-localization.md says."""

import re

import numpy as np
import pytest
import yaml

pytest.importorskip('rclpy')

from diagnostic_msgs.msg import DiagnosticArray
from imu_drives import OPTICAL, G, ImuDrive
from nav_msgs.msg import Odometry
from tf2_msgs.msg import TFMessage

from dds import BEST_EFFORT, serialized, stamp_of, until
from se3_manifold import SE3
from se3_manifold.fusion.roles import IMU_MSG, ODOMETRY_MSG, TF_MSG
from se3_manifold.io.messages import readings_of
from se3_manifold.ros.inputs import latched
from support import ROOT, at, merged, static


def test_one_node_replaces_both_filters_with_a_best_effort_imu_in_an_optical_frame(network):
    page = (ROOT / 'docs/robot-localization.md').read_text()
    parameters = yaml.safe_load(re.search(r'```yaml\n(.*?)```', page, re.DOTALL)[1])['/**']['ros__parameters']
    del parameters['sources']['gps']  # As the page says for a robot without a receiver.
    topics = {name: source['topic'] for name, source in parameters['sources'].items()}
    node = network.start({**parameters, 'two_d_mode': False})
    fused, transforms = network.listen(Odometry, 'odometry/fused'), network.listen(TFMessage, '/tf')
    diagnostics = network.listen(DiagnosticArray, '/diagnostics')
    mounts = network.publisher(TF_MSG, '/tf_static', latched(1))
    mounts.publish(serialized(TF_MSG, static('base_link', 'imu_link', OPTICAL)))
    publishers = {
        'odom': network.publisher(ODOMETRY_MSG, topics['wheels']),
        'imu': network.publisher(IMU_MSG, topics['imu'], BEST_EFFORT),
    }

    def in_g(rows, _):
        rows[:, 7:10] /= G

    drive = ImuDrive(12, lambda seconds: (1, 0, 0, 0, 0, 0.4 * np.clip(seconds - 3, 0, 1)), start=(0, 0, 0, 0, 0.15, 0))
    wheels = drive.wheels(turn_scale=1.3)
    network.send(publishers, merged(wheels, drive.imu(in_g, rate=100, offset=0.0, mount=OPTICAL)), per_second=360)
    until(lambda: fused and stamp_of(fused[-1]) == at(12))

    truth, last = drive.truth(at(12)), SE3.from_quat_xyzw(readings_of(ODOMETRY_MSG, fused[-1])[0].values)
    error = (truth.rotation @ last.rotation.inverse()).log()
    assert np.abs(error[:2]).max() < 0.04
    assert abs(error[2]) < 0.3  # The wheels alone are a radian off.
    links = {(one.frame_id, one.child) for message in transforms for one in readings_of(TF_MSG, message)}
    assert ('odom', 'base_link') in links
    status = until(lambda: next((one for one in diagnostics[-1].status if one.name.endswith('imu')), None))
    assert int({pair.key: pair.value for pair in status.values}['used']) > 500
    assert node.interrupt() == 0
    assert 'acceleration is in g' in node.log
    assert 'Traceback' not in node.log
