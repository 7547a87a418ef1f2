"""The topic `health`, and `enabled`, in the real node over DDS."""

import time

import pytest

pytest.importorskip('rclpy')

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus
from nav_msgs.msg import Odometry

from dds import serialized, until
from se3_manifold.fusion.roles import ODOMETRY_MSG, POSE_WITH_COVARIANCE_MSG, TF_MSG
from se3_manifold.ros.inputs import latched
from support import FIXES, ODOM, event, static

OK, WARN, ERROR = DiagnosticStatus.OK, DiagnosticStatus.WARN, DiagnosticStatus.ERROR


def test_health_follows_the_odometry_the_fixes_the_switches_and_tf(network):
    node = network.start({'two_d_mode': True, 'sources': {'odom': ODOM, 'pose': {**FIXES, 'enabled': False}}})
    health, diagnostics = (
        network.listen(DiagnosticStatus, 'health', latched(100)),  # It hears nothing of a topic that is not latched.
        network.listen(DiagnosticArray, '/diagnostics'),
    )
    fused = network.listen(Odometry, 'odometry/fused')
    odometry, fixes = network.publisher(ODOMETRY_MSG, 'odom'), network.publisher(POSE_WITH_COVARIANCE_MSG, 'pose')
    steps = iter(range(10**6))

    def drive():
        """A tenth of a second at 1 m/s, in less time."""
        seconds = next(steps) / 10
        fixes.publish(serialized(POSE_WITH_COVARIANCE_MSG, event('pose', seconds, (seconds,), 0.01).reading))
        odometry.publish(serialized(ODOMETRY_MSG, event('odom', seconds, (seconds,), twist=1e-4).reading))
        time.sleep(0.01)

    def says(level, words=''):
        return health and health[-1].level == level and words in health[-1].message

    def status(name):
        found = [one for message in diagnostics[-1:] for one in message.status if one.name == f'pose_graph: {name}']
        return found[0] if found else DiagnosticStatus()

    until(lambda: says(ERROR, 'no odometry yet'))
    until(lambda: drive() or says(ERROR, 'not localised: pose is disabled'))
    until(lambda: drive() or 'dropped.disabled' in [pair.key for pair in status('pose').values])
    assert (status('pose').level, status('pose').message) == (OK, 'disabled')

    for name, value in (('two_d_mode', False), ('sources.pose.enabled', 1), ('sources.pose.enabled', None)):
        assert not network.set_parameter('/pose_graph', name, value)
    assert network.set_parameter('/pose_graph', 'sources.pose.enabled', True)
    until(lambda: drive() or (says(OK) and status('health').message == health[-1].message))

    until(lambda: says(ERROR, 'nothing usable comes from odom'), 5)
    heard = len(health)
    until(lambda: len(health) > heard, 3)  # It is repeated, though nothing changes.
    until(lambda: drive() or says(OK))

    assert network.set_parameter('/pose_graph', 'sources.odom.enabled', False)
    until(lambda: says(ERROR, 'odom is disabled'))
    for _ in range(20):
        drive()
    assert network.set_parameter('/pose_graph', 'sources.odom.enabled', True)
    until(lambda: drive() or says(OK))
    latest = fused[-1]
    seconds = latest.header.stamp.sec % 10**5 + latest.header.stamp.nanosec / 1e9
    assert latest.pose.pose.position.x == pytest.approx(seconds, abs=0.01)

    rival = network.publisher(TF_MSG, '/tf', wait=False)
    transform = serialized(TF_MSG, static('map', 'odom', [1, 0, 0, 0, 0, 0]))
    until(lambda: drive() or rival.publish(transform) or says(ERROR, '/tf does not match'))
    until(lambda: drive() or says(OK))
    assert WARN not in {one.level for one in health}
    assert 'odom is disabled.' in node.log
