"""`replay --save-map`, and `landmarks.yaml`."""

import fcntl

import numpy as np
import pytest

from se3_manifold.fusion.config import FusionConfig
from se3_manifold.io.landmarks_file import write_landmarks
from se3_manifold.io.parameters import read_config
from se3_manifold.io.state import read_state
from se3_manifold.workbench.scenes.warehouse import TAGS, Warehouse
from support import Run, changed, merged, parameter_file
from warehouse_drives import NAMES, SOURCES, Drive, survey

ON_TF = {**SOURCES, 'tags': {**SOURCES['tags'], 'topic': '/tf'}}


@pytest.fixture
def replay(cli, tmp_path):
    Warehouse(seconds=10).write(tmp_path / 'bag')

    def run(*flags, out='out', status=0, **parameters):
        config = parameter_file(tmp_path / 'c.yaml', sources=ON_TF, two_d_mode=True, **parameters)
        return cli(
            'replay',
            tmp_path / 'bag',
            '--config',
            config,
            '--out',
            tmp_path / out,
            '--no-report',
            *flags,
            status=status,
        )

    return run


def test_saving_changes_no_result_and_the_file_serves_as_a_state_file(replay, tmp_path):
    replay(out='plain')
    replay('--save-map', tmp_path / 'maps/map.db')
    for name in ('live.csv', 'smoothed.csv', 'landmarks.yaml'):
        assert (tmp_path / 'out' / name).read_bytes() == (tmp_path / 'plain' / name).read_bytes()
    assert [path.name for path in (tmp_path / 'maps').iterdir()] == ['map.db']
    resumed = Run(read_config(FusionConfig, tmp_path / 'c.yaml'), path=tmp_path / 'maps/map.db')
    last = np.loadtxt(tmp_path / 'out/smoothed.tum')[-1]
    np.testing.assert_allclose(resumed.queries.knots()[1][-1], last[1:], atol=1e-3)


def test_nothing_that_was_at_the_path_is_lost(replay, tmp_path):
    path = tmp_path / 'map.db'
    replay('--save-map', path)
    first = path.read_bytes()
    assert 'map.db.backup-1' in replay('--save-map', path, landmarks=survey(7))
    assert (tmp_path / 'map.db.backup-1').read_bytes() == first
    assert read_state(path).state.gauge.is_free
    assert 'would replace map_file' in replay('--save-map', path, map_file=str(path), status=2)
    assert 'makes no map' in replay('--save-map', tmp_path / 'other.db', map_file=str(path), status=2)
    assert 'would replace the bag' in replay('--save-map', next((tmp_path / 'bag').glob('*.mcap')), status=2)
    (tmp_path / 'notes.txt').write_text('Mine.')
    assert 'not a state file' in replay('--save-map', tmp_path / 'notes.txt', status=2)
    with open(path, 'rb') as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        assert 'a node has this state file open' in replay('--save-map', path, status=2)
    (tmp_path / 'out/landmarks.yaml').write_text('# My own survey.')
    replay()
    assert (tmp_path / 'out/landmarks.yaml').read_text() == '# My own survey.'
    assert NAMES[7] in (tmp_path / 'out/bag.landmarks.yaml').read_text()


def test_calibrate_keeps_the_survey_and_the_map_file(cli, tmp_path):
    Warehouse(seconds=10).write(tmp_path / 'bag')
    config = parameter_file(
        tmp_path / 'c.yaml', sources=ON_TF, two_d_mode=True, landmarks=survey(0, 7), map_file='a.db'
    )
    (tmp_path / 'tuned.yaml').write_text(cli('calibrate', tmp_path / 'bag', '--config', config))
    before, after = (read_config(FusionConfig, path) for path in (config, tmp_path / 'tuned.yaml'))
    assert (after.landmarks, after.map_file) == (before.landmarks, 'a.db')


@pytest.mark.parametrize('name', ['7', 'no', 'tag.v2', 'a: "b" #c', 'étagère', '{x}\n- y'])
def test_any_name_comes_back_from_the_file(tmp_path, name):
    scene = Warehouse(seconds=4)
    events = merged(scene.odometry(), (changed(one, child=name) for one in scene.sightings()))
    write_landmarks(tmp_path / 'l.yaml', Drive(scene, events).queries.landmark_map(), 'a\nbag')
    config = read_config(FusionConfig, parameter_file(tmp_path / 'c.yaml', sources=SOURCES), also=[tmp_path / 'l.yaml'])
    assert list(config.landmarks) == [name]


def test_a_tag_that_was_moved_is_given_where_it_is_now_and_one_with_a_twin_is_left_out():
    scene, names = Warehouse(seconds=140), NAMES[1:3]
    moved = {name: TAGS[name].plus([1.5, 0, 0, 0, 0, 0]) for name in names}

    def is_elsewhere(one):
        lap = (one.arrival - scene.start) // (45 * 10**9)
        return (one.reading.child == names[0] and lap >= 1) or (one.reading.child == names[1] and lap == 1)

    here, there = scene.sightings(), scene.sightings({**TAGS, **moved})
    events = merged(scene.odometry(), (one for one in here if not is_elsewhere(one)), filter(is_elsewhere, there))
    mapped = Drive(scene, events, landmarks=survey(0, 4)).finish().queries.landmark_map()
    np.testing.assert_allclose(mapped.landmarks[names[0]].pose[:2], moved[names[0]].translation[:2], atol=0.2)
    assert mapped.twins == names[1:]
    assert names[1] not in mapped.landmarks
