"""`init` and `replay` on a bag in which a filter owns odom → base_link."""

from dataclasses import replace

import pytest
import yaml

from se3_manifold.fusion.roles import ODOMETRY_MSG, TF_MSG
from se3_manifold.io.bag_writer import write_bag
from se3_manifold.workbench.simulation import Scenario
from support import ODOM, changed, merged, parameter_file, shared


def write(path, with_filter_topic=True):
    good = Scenario(seconds=30, planar=True, lap=100, rate=20, closure_every=0)
    wheels = replace(good, seed=1, rate=10, drift=(0.05, 0.01, 0, 0, 0, 0.05)).events()
    copies = [[one._replace(source=topic) for one in good.events()] for topic in ('tf', 'odometry/filtered')]
    wheel = [changed(one, frame_id='base_link', child='wheel') for one in copies[0]]
    kinds = {'odom': ODOMETRY_MSG, 'odometry/filtered': ODOMETRY_MSG, 'tf': TF_MSG}
    write_bag(path, kinds, merged(wheels, wheel, *copies[: 1 + with_filter_topic]))
    return path


def replay(cli, bag, config):
    return cli('replay', bag, '--config', config, '--out', config.parent, '--no-report', '--json')


def test_replay_shows_that_the_source_is_not_what_is_on_tf(cli, tmp_path):
    config = parameter_file(tmp_path / 'c.yaml', two_d_mode=True, sources={'odom': ODOM})
    summary = replay(cli, write(tmp_path / 'bag'), config)
    assert summary['tf']['from_fused'] < 0.1 < 1 < summary['tf']['from_odometry']
    assert any('on /tf is not the odometry odom' in finding for finding in summary['findings'])


@pytest.mark.parametrize(('with_filter_topic', 'topic'), [(True, '/odometry/filtered'), (False, '/tf')])
def test_init_takes_the_odometry_that_matches_tf(cli, tmp_path, with_filter_topic, topic):
    bag, config = write(tmp_path / 'bag', with_filter_topic), tmp_path / 'c.yaml'
    config.write_text(text := cli('init', bag))
    assert [one['topic'] for one in yaml.safe_load(text)['/**']['ros__parameters']['sources'].values()] == [topic]
    assert 'Left out /odom:' in text
    summary = replay(cli, bag, config)
    assert summary['tf'] == {'from_odometry': 0, 'from_fused': 0}
    assert not any('/tf' in finding for finding in summary['findings'])


def test_a_recorded_robot_whose_driver_owns_the_transform_has_no_finding(cli, tmp_path):
    bag, config = shared('data/bags/evo_nav2_turtlebot.mcap'), tmp_path / 'c.yaml'
    config.write_text(cli('init', bag))
    summary = replay(cli, bag, config)
    assert max(summary['tf'].values()) < 0.01
    assert not any('/tf' in finding for finding in summary['findings'])
