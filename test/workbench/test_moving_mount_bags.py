"""`init`, `replay` and `calibrate` on bags in which the camera's head, and the tags that it sees, are on /tf."""

import re

import pytest

from panning import MAST, SOURCES, STDDEV, Head
from se3_manifold.fusion.readings import SECOND
from se3_manifold.fusion.roles import TF_MSG
from support import ODOM, Track, changed, parameter_file
from wandering import parameters_of, replay, words

TAGS = {'topic': '/tf', 'role': 'landmark', 'message': TF_MSG, 'child': 'tag*', 'stddev': STDDEV.tolist()}


@pytest.mark.parametrize('planar', [True, False])
def test_a_camera_that_pans_is_as_accurate_as_a_fixed_one(cli, tmp_path, planar):
    errors = []
    for swing in (0, 1):
        head = Head(seed=2, seconds=10, planar=planar, swing=swing)
        bag = head.write(tmp_path / f'bag{swing}', head.events(head.sightings(source='tf')))
        sources = {'odom': ODOM, 'tags': TAGS}
        config = parameter_file(tmp_path / 'c.yaml', two_d_mode=planar, publish_tf=planar, sources=sources)
        summary = replay(cli, bag, config.read_text())
        assert (summary['sources']['tags']['used'], summary['verdict']) == (150, 'ok')
        assert len((tmp_path / 'observations.csv').read_text().splitlines()) == 151
        errors.append(head.score(Track.read(tmp_path / 'live.csv'))[0])
    assert errors[1] < 1.5 * errors[0] < 0.12


@pytest.mark.parametrize('swing', [0, 1])
def test_init_finds_the_tags_and_freezes_no_joint(cli, tmp_path, swing):
    head = Head(seconds=14, swing=swing, tf_rate=10)
    bag = head.write(tmp_path / 'bag', head.events(head.sightings(source='tf'), head.closures()))
    text = cli('init', bag)
    assert 'sensors' not in parameters_of(text)
    assert "The transforms to 'tag*' stand still in the world" in words(text)
    assert re.findall(r'#   child: (.*)', text) == ['"tag*"']
    assert parameters_of(text)['sources']['loop_closure']['frame'] == 'camera'
    assert replay(cli, bag, text)['sources']['loop_closure']['used'] == 7


def test_calibrate_finds_a_clock_and_a_mount_before_the_joint_and_freezes_none_behind_it(cli, tmp_path):
    head = Head(seconds=15, tf_rate=15)
    late = [changed(one, stamp=one.reading.stamp + SECOND // 25) for one in head.fixes()]
    stddev = [0.0, 0.0, 0.0, 0.0, 0.0, 0.1]
    sensors = {'mast': {'xyz': MAST[:3], 'rpy': [0.0, 0.0, MAST[3] + 0.08], 'stddev': stddev}}
    sensors['tilt'] = {'stddev': [0.001] * 3 + [0.0] * 3}
    sources = {'odom': ODOM, 'pose': SOURCES['pose']}
    config = parameter_file(tmp_path / 'c.yaml', two_d_mode=True, sources=sources, sensors=sensors)
    text = cli('calibrate', head.write(tmp_path / 'bag', head.events(late)), '--config', config)
    found = parameters_of(text)
    assert found['sources']['pose']['time_offset'] == pytest.approx(-0.04, abs=0.01)
    assert found['sensors']['mast']['rpy'][2] == pytest.approx(MAST[3], abs=0.01)
    assert found['sensors']['tilt'] == sensors['tilt']
    assert 'It moves on the robot, so it is left as given' in words(text)
    assert 'no effect' not in text
