"""`init`, then `replay` with what it printed."""

import re

import pytest
import yaml

from se3_manifold.fusion.roles import NAV_SAT_FIX_MSG, ODOMETRY_MSG, POSE_WITH_COVARIANCE_MSG, TF_MSG
from se3_manifold.io.bag_writer import write_bag
from support import at, changed, event, merged, shared
from wandering import parameters_of, replay_unedited


def roles_in(folder):
    return sorted(source['role'] for source in parameters_of((folder / 'found.yaml').read_text())['sources'].values())


def words(text):
    return ' '.join(text.replace('#', ' ').split())


@pytest.mark.parametrize(
    ('name', 'roles'),
    [
        ('evo_nav2_turtlebot.mcap', ['odometry', 'pose']),
        ('evo_ROS_example.bag', ['odometry', 'odometry']),
        ('fuse_turtlebot3.bag', ['imu', 'odometry']),
        ('evo_tf_example.bag', ['odometry']),
        ('evo_tf_example', ['odometry']),
        ('formats/plotjuggler_pose', ['imu', 'odometry']),
    ],
)
def test_real_bags(cli, tmp_path, name, roles):
    replay_unedited(cli, shared(f'data/bags/{name}'), tmp_path)
    assert roles_in(tmp_path) == roles


def test_the_husky_with_a_report_that_draws_every_fix_and_says_what_its_numbers_are(cli, tmp_path):
    replay_unedited(cli, shared('data/bags/robot_localization_test1.bag'), tmp_path, options=())
    assert roles_in(tmp_path) == ['gnss', 'imu', 'odometry']
    page = (tmp_path / 'report.html').read_text()
    assert page[page.index('<h2>Map') : page.index('<h2>The 3σ')].count('<use') > 989
    assert re.search(r'x ×[\d,.]+</span>, <span class="whole">y ×[\d,.]+</span>, <span class="whole">yaw ×', page)
    assert '`' not in page
    assert len(page) < 1e6


def test_tags_are_offered_as_comments_that_work(cli, tmp_path):
    bag = shared('data/runs/tags/bag')
    lines = cli('init', bag).splitlines()
    offer = lines.index('      # tags:')
    (tmp_path / 'c.yaml').write_text('\n'.join(lines[:offer] + [line.replace('# ', '') for line in lines[offer:]]))
    tags = cli('replay', bag, '--config', tmp_path / 'c.yaml', '--out', tmp_path, '--no-report', '--json')['sources']
    assert tags['tags']['used'] >= 0.9 * tags['tags']['received'] > 0


def test_it_names_what_is_wrong_with_the_data(cli, tmp_path):
    sentinels = [1e-3, 1e-3, 1e12, 1e12, 1e12, 1e-3]
    times = [k / 10 for k in range(300) if not 100 < k < 130]
    odometry = [event('odom', t, (t if t < 20 else t - 20,), child='base_link', twist=sentinels) for t in times]
    late = [event('amcl', t, (t,), 0.01, arrival=t + 2) for t in range(28)]
    gps = [
        changed(event('gps', t, variances=1, frame_id='antenna'), stamp=at(t + 1000), values=(48, 11 + t * 1e-5, 0, 0))
        for t in range(30)
    ]
    copies = [[one._replace(source=topic) for one in odometry] for topic in ('odometry/filtered', 'ground_truth')]
    rival = [event('tf', t, child='odom') for t in range(30)]
    kinds = dict.fromkeys(['odom', 'odometry/filtered', 'ground_truth'], ODOMETRY_MSG)
    kinds.update(amcl=POSE_WITH_COVARIANCE_MSG, gps=NAV_SAT_FIX_MSG, tf=TF_MSG)
    write_bag(tmp_path / 'bag', kinds, merged(odometry, late, gps, rival, *copies))
    text = cli('init', tmp_path / 'bag')

    parameters = yaml.safe_load(text)['/**']['ros__parameters']
    assert set(parameters['sources']) == {'odom', 'amcl', 'gps'}
    assert parameters['sources']['gps']['time_offset'] == -1000
    assert parameters['sensors']['antenna']['xyz'] == [0, 0, 0]
    for finding in (
        'gaps, the longest of 3.0 s',
        '1 of its messages reset to zero',
        'marks z, roll, pitch as unused',
        'delay of 2.00 s',
        'on another clock',
        "no transform from base_link to 'antenna'",
        'tf_broadcast: false',
        'Left out /ground_truth',
        'Left out /odometry/filtered',
    ):
        assert finding in words(text)


@pytest.mark.parametrize('frame', ['yes', '1e3', 'a: b\n  publish_tf: false #', '"quoted" \\ é'])
def test_frame_names_stay_text(cli, tmp_path, frame):
    odometry = [event('odom', k / 10, (k / 10,), frame_id=frame, child='base_link') for k in range(20)]
    write_bag(tmp_path / 'bag', {'odom': ODOMETRY_MSG}, odometry)
    replay_unedited(cli, tmp_path / 'bag', tmp_path)
    parameters = yaml.safe_load((tmp_path / 'found.yaml').read_text())['/**']['ros__parameters']
    assert parameters['odom_frame'] == frame
    assert 'publish_tf' not in parameters


@pytest.mark.parametrize(
    ('name', 'holds'), [('talker_mcap', '/topic (std_msgs/String, 10'), ('empty_sqlite3', '/rosout')]
)
def test_a_bag_with_nothing_usable_lists_what_it_holds(cli, tmp_path, name, holds):
    bag = shared(f'data/bags/formats/{name}')
    assert holds in cli('init', bag, status=2)
    assert holds in cli('replay', bag, '--out', tmp_path, status=2)
