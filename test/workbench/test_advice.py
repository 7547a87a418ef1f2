"""What `init` and `calibrate` write and advise works when it is followed."""

import re
import shlex

import numpy as np
import pytest
import yaml

from se3_manifold.fusion.frames import Frames
from se3_manifold.fusion.front.idle_settings import SettingsWatch
from se3_manifold.fusion.roles import ODOMETRY_MSG, POSE_MSG
from se3_manifold.fusion.status import Notices
from support import configure, event, parameter_file, shared, static
from wandering import OPTICAL, Drive, parameters_of, replay, roles_of, words


def as_text(parameters):
    return yaml.safe_dump({'/**': {'ros__parameters': parameters}})


def calibrate(cli, bag, text, *more):
    (bag.parent / 'given.yaml').write_text(text)
    return cli('calibrate', bag, '--config', bag.parent / 'given.yaml', *more)


# Clocks.

SENSORS = {
    'gnss': lambda drive, **clock: drive.gnss('s', rate=2, **clock),
    'pose': lambda drive, **clock: drive.fixes('s', rate=2, **clock),
    'odometry': lambda drive, **clock: drive.drifting('s', ODOMETRY_MSG, 'vio', 'base_link', drift=0.01, **clock),
}


@pytest.mark.parametrize(
    ('role', 'ahead', 'copied'),
    [
        ('gnss', -18, False),
        ('gnss', -1.6e9, True),
        ('pose', -1.2, True),
        ('pose', 65, False),
        ('odometry', -7, True),
    ],
)
def test_both_find_a_clock_that_is_seconds_off(cli, tmp_path, role, ahead, copied, seed=0):
    drive = SENSORS[role](Drive(seed).wheels(), ahead=ahead, copied=copied)
    bag = drive.write(tmp_path)
    parameters = parameters_of(cli('init', bag))
    assert parameters['sources']['s']['role'] == role
    assert parameters['sources']['s'].pop('time_offset') == pytest.approx(-ahead, abs=0.25)
    found = calibrate(cli, bag, as_text(parameters), '--json')['sources']['s']
    assert abs(found['time_offset'] + ahead) < 4 * found['time_offset_stddev'] < 0.3


def test_a_late_source_on_the_right_clock_gets_no_offset(cli, tmp_path, seed=1):
    drive = Drive(seed).wheels().fixes('s')
    drive.records = [(time + 8 * 10**9 * (topic == 's'), topic, reading) for time, topic, reading in drive.records]
    text = cli('init', drive.write(tmp_path))
    assert 'time_offset' not in parameters_of(text)['sources']['s']
    assert 'delay of 8.00 s' in words(text)


def test_fixes_of_another_drive_give_no_confident_offset(cli, tmp_path, seed=2):
    drive, other = Drive(seed, 20).wheels(), Drive(seed + 100, 20).gnss(rate=2)
    drive.kinds, drive.records = drive.kinds | other.kinds, drive.records + other.records
    config = as_text({'two_d_mode': True, 'sources': {'odom': {'role': 'odometry'}, 'fix': {'role': 'gnss'}}})
    found = calibrate(cli, drive.write(tmp_path), config, '--json')['sources']['fix']
    assert (found['time_offset'], found['time_offset_stddev']) == (0, None)


def test_the_shared_bag_in_gps_time(cli, tmp_path):
    run = shared('data/faults/gps_time')
    unaware = parameter_file(
        tmp_path / 'c.yaml', two_d_mode=True, sources={'odom': {'role': 'odometry'}, 'fix': {'role': 'gnss'}}
    )
    tuned = cli('calibrate', run / 'bag', '--config', unaware)
    assert parameters_of(tuned)['sources']['fix']['time_offset'] == pytest.approx(-18, abs=0.06)


# Mounts.


def test_each_way_to_give_a_missing_mount_works(cli, tmp_path, seed=3):
    drive = Drive(seed).wheels().gnss(frame_id='antenna', rate=2, lever=(-0.5, 0.8, 0))
    bag = drive.write(tmp_path)
    text = cli('init', bag)
    assert 'Put its mount here, or add a `stddev`' in words(text)
    assert 'time_offset' not in parameters_of(text)['sources']['fix']
    replay(cli, bag, text)
    assumed = drive.error(tmp_path, align=True)
    replay(cli, bag, text.replace('xyz: [0.0, 0.0, 0.0]', 'xyz: [-0.5, 0.8, 0.0]'))
    assert drive.error(tmp_path, align=True) < 0.15 < assumed

    tuned = calibrate(cli, bag, text.replace('xyz:', 'stddev: [1.0, 1.0, 1.0, 0.0, 0.0, 0.0]\n        xyz:'))
    np.testing.assert_allclose(parameters_of(tuned)['sensors']['antenna']['xyz'][:2], [-0.5, 0.8], atol=0.15)
    assert 'taken to be at the base' not in words(tuned)


def test_a_mount_is_copied_only_if_tf_lacks_it_and_a_camera_without_one_is_turned(cli, tmp_path, seed=4):
    drive = Drive(seed).wheels().gnss(frame_id='a', rate=2, lever=(1, 0, 0))
    drive.joint('base_link', 'b', lambda t: (0.4, 0, 0, 0)).joint('b', 'a', lambda t: (0.6, 0, 0, 0), topic='other_tf')
    bag = drive.sightings('dock', 'c', kind=POSE_MSG, mount=(0, 0, 0, *OPTICAL[3:])).write(tmp_path)
    text = cli('init', bag)
    assert parameters_of(text)['sensors']['a']['xyz'] == [0.6, 0, 0]
    assert 'b' not in parameters_of(text)['sensors']
    assert roles_of(text)['/dock'] == 'landmark'
    assert all(source['used'] > 0.95 * source['received'] for source in replay(cli, bag, text)['sources'].values())


@pytest.mark.parametrize(
    ('source', 'sensor', 'expected'),
    [
        ({}, 'gps', ''),
        ({}, 'mast', ''),
        ({'frame': 'other'}, 'other', ''),
        (
            {'frame': 'base_link'},
            'gps',
            "sensors.gps: it has no effect, since sources.fix.frame puts that sensor at 'b",
        ),
        ({}, 'gsp', "sensors.gsp: it has no effect, since no source's messages name that frame"),
        ({'child': 'gps'}, 'gps', 'sources.fix.child: it has no effect'),
    ],
)
def test_a_setting_without_effect_is_named(source, sensor, expected):
    sources = {'odom': {'role': 'odometry'}, 'fix': {'role': 'gnss', **source}}
    config, notices = configure(sources, sensors={sensor: {'xyz': [1, 0, 0]}}), Notices()
    frames, watch = Frames(config.sensors, config.base_frame), SettingsWatch(config)
    frames.add_all([static('mast', 'gps', (0, 0, 1, 0, 0, 0))], notices)
    watch.see('odom', event('odom', 0, child='base_link').reading)
    watch.tell(frames, notices)
    assert not any(subject.startswith('sensors') for subject, _ in notices.by_key)
    watch.see('fix', event('fix', 0, frame_id='gps').reading)
    watch.tell(frames, notices)
    assert [notice.text[: len(expected)] for notice in notices.by_key.values()] == [expected] * bool(expected)


# The tuned file.


def test_the_tuned_file_starts_from_the_noise_that_was_learnt_and_keeps_the_warnings(cli, tmp_path, seed=5):
    drive = Drive(seed, 90).wheels(claim=0.001).gnss(frame_id='antenna', rate=2).twist('cmd_vel', noise=0, hold=2)
    bag = drive.write(tmp_path)
    text = cli('init', bag)
    tuned = calibrate(cli, bag, text)
    for kept in ("no transform from base_link to 'antenna'", 'Left out /cmd_vel'):
        assert kept in words(text)
        assert kept in words(tuned)
    odometry = parameters_of(tuned)['sources']['odom']
    assert odometry['covariance'] == 'model'
    assert 0.003 < odometry['stddev'][0] < 0.03
    errors = [(replay(cli, bag, one), drive.error(tmp_path, 3, align=True))[1] for one in (text, tuned)]
    assert errors[1] != errors[0]
    assert errors[1] < 1.1 * errors[0]


# Namespaces.


@pytest.mark.parametrize(('tf', 'start'), [('r1/tf_static', 'ros2 launch'), ('tf_static', 'ros2 run')])
def test_a_namespaced_bag_gets_relative_topics(cli, tmp_path, tf, start, seed=6):
    drive = (
        Drive(seed, 10)
        .wheels('r1/wheels/odom')
        .gnss('r1/fix', 'antenna', 1)
        .static('base_link', 'antenna', [0] * 6, tf)
    )
    bag = drive.write(tmp_path)
    text = cli('init', bag)
    assert roles_of(text) == {'wheels/odom': 'odometry', 'fix': 'gnss'}
    assert start in text
    (tmp_path / 'c.yaml').write_text(text)
    names = {'BAG': bag, 'FILE': tmp_path / 'c.yaml', 'DIR': tmp_path}
    command = [names.get(word, word) for word in shlex.split(re.search('To replay it: se3-manifold (.*)', text)[1])]
    assert cli(*command, '--no-report', '--json')['sources']['fix']['used'] == 10


def test_the_file_of_one_robot_serves_the_other(cli, tmp_path, seed=7):
    drive, other = (Drive(seed + k, 10).wheels('', tf=f'r{k}/tf').fixes(f'r{k}/amcl', rate=1) for k in (1, 2))
    drive.kinds, drive.records = drive.kinds | other.kinds, drive.records + other.records
    bag = drive.write(tmp_path)
    text = cli('init', bag)
    assert roles_of(text) == {'tf': 'odometry', 'amcl': 'pose'}
    assert 'also holds /r2' in words(text)
    replay(cli, bag, text, '--namespace', 'r2')
    assert other.error(tmp_path) < 0.3


def test_the_prefix_of_a_driver_is_no_namespace(cli, tmp_path):
    text = cli('init', Drive(0, 5).wheels('wheels/odom').gnss('gps/fix').write(tmp_path))
    assert set(roles_of(text)) == {'/wheels/odom', '/gps/fix'}
