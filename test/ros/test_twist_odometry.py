"""The real node with a twist as its only odometry, over DDS."""

import time

import numpy as np
import pytest

pytest.importorskip('rclpy')

from nav_msgs.msg import Odometry
from tf2_msgs.msg import TFMessage

from dds import serialized, stamp_of, until
from drives import Drive
from se3_manifold.fusion.roles import ODOMETRY_MSG, TF_MSG, TWIST_MESSAGES
from se3_manifold.io.messages import readings_of
from support import at

MOUNT = (0.6, -0.3, -0.2, 0.8, 0.0, 3.0)


@pytest.mark.parametrize('kind', TWIST_MESSAGES)
def test_a_twist_on_a_mount_gives_the_pose_the_twist_and_the_transforms_of_the_base(network, kind):
    drive = Drive(3, lambda _: (1, 0, 0, 0, 0, 0.3))
    node = network.start(
        {
            'sources': {'dvl': {'role': 'odometry', 'message': kind}},
            'sensors': {'log': {'xyz': list(MOUNT[:3]), 'rpy': list(MOUNT[:2:-1])}},
            'publish_odom_tf': True,
        }
    )
    fused, transforms = network.listen(Odometry, 'odometry/fused'), network.listen(TFMessage, '/tf')
    events = drive.twists(drive.times(20), [1e-4] * 6, MOUNT, 'dvl', ('log', ''))
    publisher = network.publisher(kind, 'dvl')
    for one in events:
        publisher.publish(serialized(kind, one.reading))
        time.sleep(0.01)

    def odom_links():
        return [one for message in transforms for one in readings_of(TF_MSG, message) if one.frame_id == 'odom']

    until(lambda: stamp_of(fused[-1]) == at(3) == odom_links()[-1].stamp)

    truth, last = drive.truth(at(3)).as_quat_xyzw(), readings_of(ODOMETRY_MSG, fused[-1])[0]
    np.testing.assert_allclose(last.values, truth, atol=1e-3)
    np.testing.assert_allclose(last.velocity(), (1, 0, 0, 0, 0, 0.3), atol=1e-3)
    assert odom_links()[-1].child == 'base_link'
    np.testing.assert_allclose(odom_links()[-1].values, truth, atol=1e-3)
    assert node.interrupt() == 0
    assert 'Traceback' not in node.log
