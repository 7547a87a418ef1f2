"""`keyframes/add` and `keyframes` of the real node, over DDS."""

import sys

import numpy as np
import pytest

pytest.importorskip('rclpy')

from diagnostic_msgs.msg import DiagnosticArray
from nav_msgs.msg import Odometry, Path
from rclpy.qos import HistoryPolicy, QoSProfile
from std_msgs.msg import Header

from dds import KINDS, serialized, stamp_of, until
from se3_manifold import SE3
from se3_manifold.fusion.readings import SECOND
from se3_manifold.fusion.roles import TF_MSG
from se3_manifold.io.messages import set_stamp
from se3_manifold.ros.inputs import latched
from se3_manifold.workbench.simulation import Scenario
from support import CLOSURES, FIXES, ODOM, at, changed, event, parameter_file, static

LIDAR = (0.4, 0.1, 0.9, 0.5, 0.1, 0.0)
LIMIT = 1200  # In place of the real one, which takes seconds to reach.
NODE = f"""
import sys
from se3_manifold.ros import keyframes, main
keyframes.MAX_KEYFRAMES, keyframes._TICKS_PER_TURN = {LIMIT}, 1
sys.exit(main.pose_graph_node())
"""


class FrontEnd:
    """A robot's drivers, and a program that asks for keyframes."""

    def __init__(self, network, sources, **parameters):
        config = parameter_file(network.folder / 'c.yaml', sources=sources, **parameters)
        self.network = network
        self.program = network.run(sys.executable, '-c', NODE, '--ros-args', '--params-file', config)
        self.paths = network.listen(Path, 'keyframes', latched(100))
        self._fused = network.listen(Odometry, 'odometry/fused')
        self._publishers = {name: network.publisher(KINDS[name], name) for name in sources}
        self._add = network.publisher(Header, 'keyframes/add', QoSProfile(history=HistoryPolicy.KEEP_ALL))

    def ask(self, stamps, frame=''):
        for stamp in stamps:
            header = Header(frame_id=frame)
            set_stamp(header.stamp, stamp)
            self._add.publish(header)

    def drive(self, events):
        self.network.send(self._publishers, events)
        last = [one.reading.stamp for one in events if one.source == 'odom'][-1]
        until(lambda: self._fused and stamp_of(self._fused[-1]) == last)

    def poses_at(self, stamps):
        """Once the latest Path has exactly these."""
        until(lambda: self.paths and list(map(stamp_of, self.paths[-1].poses)) == stamps, what='those keyframes')
        return poses_in(self.paths[-1])

    def await_log(self, text):
        until(lambda: text in self.program.log, what=text)


def poses_in(path):
    assert {one.header.frame_id for one in (path, *path.poses)} == {'map'}
    parts = [(one.pose.position, one.pose.orientation) for one in path.poses]
    return SE3.from_quat_xyzw(np.reshape([(p.x, p.y, p.z, q.x, q.y, q.z, q.w) for p, q in parts], (-1, 7)))


def worst(poses, truth):
    return np.linalg.norm(poses.translation - truth.translation, axis=1).max()


def test_keyframes_wait_follow_the_closures_through_thinning_and_end_with_their_map(network):
    drift, stddev = (0.02, 0.02, 0.02, 0.005, 0.005, 0.005), (0.005,) * 3 + (0.001,) * 3
    scenario = Scenario(1, 30, lap=20, rate=10, drift=drift, closure_every=1.0, closure_stddev=stddev)
    odometry, closures = ([one for one in scenario.events() if one.source == name] for name in ('odom', 'loop_closure'))
    robot = FrontEnd(network, {'odom': ODOM, 'loop_closure': CLOSURES}, max_poses=40)
    stamps = [at(seconds) + 7 for seconds in np.arange(0.53, 30, 1.0)]
    truth = scenario.truth(np.array(stamps)) @ SE3.from_ypr(LIDAR)

    robot.ask([*stamps[::-1], *stamps[:3], at(-5)], 'lidar')  # Before both their odometry and their frame.
    robot.await_log("the frame 'lidar' is not known")
    mounts = network.publisher(TF_MSG, '/tf_static', latched(1))
    mounts.publish(serialized(TF_MSG, static('base_link', 'lidar', LIDAR)))
    robot.drive(odometry[:200])
    robot.poses_at(stamps[:20])
    robot.await_log('The stamp 1699999995.000000000 is outside the history')

    robot.drive(odometry[200:-1])
    drifted = worst(robot.poses_at(stamps), truth)
    robot.drive([*closures, odometry[-1]])
    until(lambda: worst(robot.poses_at(stamps), truth) < min(drifted / 2, 0.4))

    # A repeat changes nothing. The diagnostics count the seconds in which nothing may be sent.
    beats = network.listen(DiagnosticArray, '/diagnostics')
    until(lambda: beats)
    sent = len(robot.paths)
    robot.ask(stamps, 'lidar')
    until(lambda: len(beats) >= 2)
    assert len(robot.paths) == sent

    robot.ask(stamps[:1])  # The base, at a stamp that the lidar has too.
    both = robot.poses_at([stamps[0], *stamps])
    np.testing.assert_allclose((both[1].inverse() @ both[0]).as_ypr(), LIDAR, atol=1e-6)

    burst = [at(1) + 1_000_000 * k for k in range(LIMIT)]
    robot.ask(burst)
    robot.await_log(f'{LIMIT:,} keyframes already')
    robot.poses_at(sorted([stamps[0], *stamps, *burst[: -len(stamps) - 1]]))

    assert network.call('/pose_graph/reset').success
    late = network.listen(Path, 'keyframes', latched(1))
    until(lambda: late and not late[-1].poses)
    assert robot.program.interrupt() == 0
    assert 'Traceback' not in robot.program.log
    assert 'fromLL' not in robot.program.log


def test_keyframes_are_held_back_until_a_fix_and_keep_their_stamps_when_the_clock_goes_back(network):
    robot, step = FrontEnd(network, {'odom': ODOM, 'pose': FIXES}, on_time_jump='continue'), 3 * SECOND
    events = [event('odom', k / 10, (k / 10,), child='base_link', twist=1e-4) for k in range(80)]
    robot.drive(events[:50])
    robot.ask([at(1.05)])
    robot.await_log('held back until the robot is localised')
    assert not robot.paths

    robot.drive([event('pose', 4.9, (104.9, 50), 1e-4), events[50]])
    robot.ask([at(5.55) - step])  # The odometry has had this stamp once already, and has yet to show the jump.
    robot.poses_at([at(1.05), at(5.55) - step])
    robot.drive([changed(one, stamp=one.reading.stamp - step) for one in events[51:]])
    expected = [(101.05, 50, 0), (105.55, 50, 0)]
    until(lambda: np.allclose(robot.poses_at([at(1.05), at(5.55) - step]).translation, expected, atol=0.01))
