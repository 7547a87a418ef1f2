"""The node does the same under the lean executor, the stock one, and a program's own.

With SE3_MANIFOLD_STOCK_EXECUTOR=1 in the environment, all other tests of the nodes run under the stock one too.
"""

import sys
from contextlib import closing, suppress

import pytest

pytest.importorskip('rclpy')

import rclpy
from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Odometry
from rclpy.qos import QoSProfile
from rosgraph_msgs.msg import Clock
from std_msgs.msg import Empty
from std_srvs.srv import Trigger
from tf2_msgs.msg import TFMessage

from dds import BEST_EFFORT, await_status, serialized, stamp_of, until
from se3_manifold.fusion.roles import IMU_MSG, ODOMETRY_MSG, POSE_WITH_COVARIANCE_MSG, TF_MSG
from se3_manifold.io.messages import set_stamp
from se3_manifold.ros.executor import STOCK_SWITCH, LeanExecutor
from se3_manifold.ros.inputs import SubscriptionEventCallbacks, latched
from support import ODOM, at, event, parameter_file, static

NODE = 'import sys; from se3_manifold.ros.main import pose_graph_node; sys.exit(pose_graph_node())'
# rclpy's executor has imported the real module by then, so only the lean one misses the class.
MOVED_API = f"""
import types, rclpy.executors, rclpy.impl.implementation_singleton as private
private.rclpy_implementation = types.SimpleNamespace(**vars(private.rclpy_implementation))
del private.rclpy_implementation.WaitSet
{NODE}
"""
OWN_EXECUTOR = """
import signal, sys, rclpy
from se3_manifold.fusion.config import FusionConfig
from se3_manifold.ros.parameters import configure
from se3_manifold.ros.pose_graph import PoseGraphNode

stopped = []
rclpy.init(args=[])
signal.signal(signal.SIGINT, lambda *_: stopped.append(True))
node = rclpy.create_node('pose_graph')
wiring = PoseGraphNode(node, configure(node, FusionConfig, sys.argv[-1:], []))
while not stopped:
    rclpy.spin_once(node, timeout_sec=0.1)
signal.signal(signal.SIGINT, signal.SIG_IGN)
wiring.close()
"""
WAYS = {
    'lean': (NODE, '', ''),
    'stock': (NODE, '1', f'because {STOCK_SWITCH} is set'),
    'moved_api': (MOVED_API, '', 'because its wait set is not as expected (AttributeError'),
    'own': (OWN_EXECUTOR, '', ''),
}


def damaged(kind, reading):
    """Cut within the header, cut within the numbers, and with a name that claims more bytes than there are."""
    data = serialized(kind, reading)
    name = reading.frame_id.encode()
    return data[:8], data[:-8], data.replace(bytes([len(name) + 1, 0, 0, 0]) + name, b'\xff\xff\xff\x7f' + name)


@pytest.mark.parametrize('way', WAYS)
def test_the_node_answers_counts_bad_bytes_follows_the_clock_serves_and_exits(network, monkeypatch, way):
    program, switch, reason = WAYS[way]
    monkeypatch.setenv(STOCK_SWITCH, switch)
    sources = {'odom': ODOM, 'imu': {'role': 'imu', 'topic': 'imu'}}
    path = parameter_file(network.folder / 'node.yaml', '/**', sources=sources, state_file='map.db', use_sim_time=True)
    node = network.run(sys.executable, '-c', program, '--ros-args', '--params-file', path)
    fused, transforms = network.listen(Odometry, 'odometry/fused'), network.listen(TFMessage, '/tf')
    diagnostics, clock = network.listen(DiagnosticArray, '/diagnostics'), Clock()
    publishers = {'odom': network.publisher(ODOMETRY_MSG, 'odom'), 'imu': network.publisher(IMU_MSG, 'imu')}
    set_stamp(clock.clock, at(1))
    network.publisher(Clock, '/clock').publish(clock)

    events = [event('odom', k / 10, (k / 10,), twist=0.01) for k in range(11)]
    network.send(publishers, events[:5])
    for data in damaged(ODOMETRY_MSG, events[5].reading):
        publishers['odom'].publish(data)
        publishers['imu'].publish(data[:100])
    statics = network.publisher(TF_MSG, '/tf_static', latched(3))
    statics.publish(damaged(TF_MSG, static('base_link', 'imu', [0] * 6))[1])
    network.send(publishers, events[5:])
    until(lambda: len(fused) == 11 and transforms and stamp_of(transforms[-1].transforms[0]) == at(1.1))
    assert [one.pose.pose.position.x for one in fused] == pytest.approx([k / 10 for k in range(11)])

    assert network.call('pose_graph/save').success
    assert network.set_parameter('/pose_graph', 'sources.odom.enabled', False)
    await_status(diagnostics, 'odom', message='disabled', received='14', **{'dropped.undecodable': '3'})
    await_status(diagnostics, 'imu', received='3', **{'dropped.undecodable': '3'})
    assert stamp_of(diagnostics[-1]) == at(1)
    assert node.interrupt() == 0
    assert f'not a valid {TF_MSG}' in node.log
    assert reason in node.log
    assert ('stock executor' in node.log) == bool(reason)
    assert 'Traceback' not in node.log
    assert 'could not be handled' not in node.log


def test_the_transformer_counts_bad_bytes_and_goes_on(network):
    node = network.start(program='pose_transformer_node')
    heard, good = network.listen(PoseWithCovarianceStamped, 'out'), event('pose', 1, (2, 1), 0.01).reading
    publisher = network.publisher(POSE_WITH_COVARIANCE_MSG, 'in')
    for data in (*damaged(POSE_WITH_COVARIANCE_MSG, good), serialized(POSE_WITH_COVARIANCE_MSG, good)):
        publisher.publish(data)
    until(lambda: heard and 'undecodable' in node.log)
    assert [stamp_of(one) for one in heard] == [at(1)]


@pytest.fixture(params=['', '1'], ids=['lean', 'stock'])
def spun(network, monkeypatch, request):
    """A node, and a function that spins it until a condition holds. Only a ZeroDivisionError is forgiven."""
    monkeypatch.setenv(STOCK_SWITCH, request.param)
    node = rclpy.create_node('spun', context=network.node.context)

    def turn_and_ask(condition):
        with suppress(ZeroDivisionError):
            executor.turn()
        return condition()

    with closing(LeanExecutor(node)) as executor:
        yield node, lambda condition: until(lambda: turn_and_ask(condition))
    node.destroy_node()


def test_a_flood_whose_callback_raises_starves_no_topic_timer_service_or_event(network, spun):
    (node, spin_until), seen = spun, set()
    flood = node.create_publisher(Empty, 'flood', 10)

    def on_flood(message):
        flood.publish(message)  # So its queue is never empty.
        seen.add('flood')
        raise ZeroDivisionError

    node.create_subscription(Empty, 'flood', on_flood, 10)
    flood.publish(Empty())
    spin_until(lambda: seen)
    node.create_subscription(Empty, 'quiet', lambda _: seen.add('topic'), latched(1))
    node.create_timer(0.01, lambda: seen.add('timer') or 1 / 0)
    node.create_service(Trigger, 'call', lambda _, response: seen.add('service') or response)
    events = SubscriptionEventCallbacks(incompatible_qos=lambda _: seen.add('event'))
    node.create_subscription(Empty, 'unfit', print, QoSProfile(depth=1), event_callbacks=events)
    network.publisher(Empty, 'quiet', latched(1), wait=False).publish(Empty())
    network.publisher(Empty, 'unfit', BEST_EFFORT, wait=False)
    client = network.node.create_client(Trigger, 'call')
    assert client.wait_for_service(20)
    call = client.call_async(Trigger.Request())
    spin_until(lambda: call.done() and seen == {'flood', 'topic', 'timer', 'service', 'event'})


def test_a_callback_may_replace_a_subscription_that_has_a_message_waiting(network, spun):
    (node, spin_until), heard = spun, []

    def replace_second(_):
        node.destroy_subscription(second)
        node.create_subscription(Empty, 'both', lambda _: heard.append('new'), latched(1))

    node.create_subscription(Empty, 'both', replace_second, latched(1))
    second = node.create_subscription(Empty, 'both', lambda _: None, latched(1))
    network.publisher(Empty, 'both', latched(1), wait=False).publish(Empty())
    spin_until(lambda: heard)
    until(lambda: node.count_subscribers('both') == 2)
