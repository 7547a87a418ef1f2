"""map → odom → base, composed here as a listener would, is the fused pose."""

from dataclasses import replace

import numpy as np
import pytest

from se3_manifold import SE3
from se3_manifold.fusion.readings import SECOND
from se3_manifold.fusion.tf_chain import TfChain
from se3_manifold.workbench.simulation import Event, Scenario
from support import FIXES, ODOM, Run, at, changed, configure, event, merged, static

SCENARIO = Scenario(seconds=20, planar=True, lap=100, rate=10, closure_every=0, fix_every=1)
SLIPPING = replace(SCENARIO, drift=(0.02, 0.01, 0, 0, 0, 0.1))


def pose_of(reading):
    return SE3.from_quat_xyzw(reading.values)


def on_tf(pose_at, parent='odom', child='base_link', rate=30, delay=0.02):
    for seconds in np.arange(0, 21, 1 / rate):
        reading = static(parent, child, pose_at(at(seconds)).as_ypr())
        yield Event(at(seconds + delay), 'tf', replace(reading, stamp=at(seconds)))


def filtered(stamp):
    """The filter's frame lies elsewhere, and is a little tilted."""
    return SE3.from_ypr([40, -70, 0.3, 2, 0.02, 0]) @ SCENARIO.truth(np.array(stamp))


class Robot(Run):
    def __init__(self, events, transforms=(), **parameters):
        sources = parameters.pop('sources', {'odom': ODOM, 'pose': FIXES})
        super().__init__(configure(sources, two_d_mode=True, **parameters), transforms=transforms)
        self.chain, self.sent = TfChain(self.front), []
        for one in events:
            if one.source != 'tf':
                done = len(self.estimates)
                self.sent += [(each, self.chain.links(each)) for each in self.feed([one]).estimates[done:]]
            elif one.reading.child in self.chain.wanted_children():
                self.chain.add(one.reading)

    def errors(self, odom_T_base):
        """Metres or radians, for each map → odom."""
        errors = [
            (SE3.from_quat_xyzw(links[0].pose) @ odom_T_base(one.stamp)).minus(SE3.from_quat_xyzw(one.pose))
            for one, links in self.sent
            if links and links[0].child == 'odom'
        ]
        return np.abs(errors).max(axis=1)

    def about_tf(self):
        return {kind: notice.level for (subject, kind), notice in self.front.notices.by_key.items() if subject == '/tf'}


@pytest.mark.parametrize(('rate', 'delay'), [(30, 0.02), (10, 0.0), (5, 0.05), (50, -0.1)])
def test_when_a_filter_owns_the_transform(rate, delay):
    robot = Robot(merged(SLIPPING.events(), on_tf(filtered, rate=rate, delay=delay)))
    assert np.percentile(robot.errors(filtered), 50) < 0.04
    assert robot.errors(filtered).max() < 0.15
    assert robot.about_tf() == {'apart': 'warning'}
    assert robot.chain.apart > 70


def test_through_static_and_moving_frames_between_odom_and_the_base():
    def sway(stamp):
        return SE3.from_ypr([0, 0, 0.3, 0, 0.05 * np.sin((stamp - at(0)) / SECOND), 0])

    def footprint(stamp):
        return start.inverse() @ filtered(stamp) @ (sway(stamp) @ SE3.from_ypr(body)).inverse()

    start, body = SE3.from_ypr([1, 2, 0, 0.5, 0, 0]), [0.2, 0, 0.1, 0, 0, 0]
    moving = on_tf(footprint, 'start', 'footprint'), on_tf(sway, 'footprint', 'body', rate=50)
    statics = [static('odom', 'start', start.as_ypr()), static('body', 'base_link', body)]
    assert Robot(merged(SCENARIO.events(), *moving), statics).errors(filtered).max() < 0.03


@pytest.mark.parametrize('lead', [1000, -1000], ids=['after', 'before'])
def test_when_the_driver_owns_it_the_chain_is_exact_even_at_a_reset(lead):
    odometry = [event('odom', k / 10, (k % 60 / 10,), twist=0.01) for k in range(100)]
    copies = [changed(one._replace(source='tf', arrival=one.arrival + lead), child='base_link') for one in odometry]
    robot = Robot(merged(odometry, copies), sources={'odom': ODOM})
    poses = {one.reading.stamp: pose_of(one.reading) for one in odometry}
    assert robot.errors(poses.get).max() < 1e-9
    assert (robot.about_tf(), robot.estimates[-1].pose[0]) == ({}, pytest.approx(9.8))


@pytest.mark.parametrize('publish_odom_tf', [False, True])
def test_in_the_plane_with_odometry_whose_frame_starts_at_a_pitched_lidar(publish_odom_tf):
    mount = SE3.from_ypr([0.3, 0, 0.5, 0, np.radians(30), 0])

    def odom_T_base(stamp):
        return mount.inverse() @ SE3.from_ypr([(stamp - at(0)) / SECOND, 0, 0, 0, 0, 0])

    lidar = [event('odom', k / 10, (odom_T_base(at(k / 10)) @ mount).as_ypr(), child='lidar') for k in range(101)]
    statics = [static('base_link', 'lidar', mount.as_ypr())]
    robot = Robot(lidar, statics, sources={'odom': ODOM}, publish_odom_tf=publish_odom_tf)
    own = {one.stamp: SE3.from_quat_xyzw(links[-1].pose) for one, links in robot.sent}
    assert robot.errors(own.get if publish_odom_tf else odom_T_base).max() < 1e-9
    assert np.linalg.norm(robot.live.poses[-1] - robot.live.poses[0]) == pytest.approx(10)


def test_its_own_odom_transform_goes_to_the_top_of_the_robots_tree():
    footprint_T_base = [0.1, 0, 0.2, 0.3, 0, 0]
    robot = Robot(SCENARIO.events(), [static('base_footprint', 'base_link', footprint_T_base)], publish_odom_tf=True)
    assert {(link.parent, link.child) for _, links in robot.sent for link in links} == {
        ('map', 'odom'),
        ('odom', 'base_footprint'),
    }
    own = {one.stamp: SE3.from_quat_xyzw(links[-1].pose) @ SE3.from_ypr(footprint_T_base) for one, links in robot.sent}
    assert robot.errors(own.get).max() < 1e-9


def test_a_base_that_is_fixed_to_odom_gets_no_second_parent():
    robot = Robot(SCENARIO.events(), [static('odom', 'base_link', [0] * 6)], publish_odom_tf=True)
    assert {link.child for _, links in robot.sent for link in links} == {'odom'}
    assert 'would give it two parents' in robot.notices()


@pytest.mark.parametrize(
    ('transforms', 'fault'),
    [
        (lambda: on_tf(filtered, parent='odom_combined'), "hangs from 'odom_combined'"),
        (lambda: (one for one in on_tf(filtered) if one.arrival < at(10)), 'has stopped'),
        (lambda: (changed(one, stamp=one.reading.stamp + 10**12) for one in on_tf(filtered)), 'another clock'),
        (lambda: on_tf(lambda _: filtered(at(0)), delay=0.3), 'from the fused pose'),
    ],
)
def test_a_chain_that_cannot_be_made_right_is_named(transforms, fault):
    assert fault in Robot(merged(SCENARIO.events(), transforms())).notices()
