"""`replay --robots`, and the scene that `simulate` writes for it."""

import csv
import json
import shlex
from collections import Counter

import numpy as np
import pytest
import yaml

from fleet_drives import FleetDrive, matrix_of
from se3_manifold.fusion.readings import SECOND, format_stamp
from se3_manifold.fusion.roles import ODOMETRY_MSG
from se3_manifold.io.bag_writer import write_bag
from support import Track, changed, parameter_file

DRIVE = FleetDrive(seconds=16, rate=5, every=1.0, clocks_apart=1000.0)
ALL = 'r1,r2,r3'


def configuration(path, drive=DRIVE):
    """It has no `fleet.topic`."""
    return parameter_file(path, **{key: value for key, value in drive.parameters().items() if key != 'fleet'})


@pytest.fixture(scope='module')
def recording(tmp_path_factory):
    folder = tmp_path_factory.mktemp('fleet')
    DRIVE.write(folder / 'bag')
    return folder / 'bag', '--config', configuration(folder / 'config.yaml')


def files_in(folder):
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob('*') if path.is_file()}


def rows_of(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def worst_error(out, drive, names):
    """In metres, with the frame tied to the first robot's first pose."""
    tracks = {name: Track.read(out / name / 'fleet.csv') for name in names}
    truths = {name: drive.truth_at(name, track.stamps) for name, track in tracks.items()}
    fleet_T_world = matrix_of(tracks[drive.first].poses[0]) @ np.linalg.inv(truths[drive.first][0])
    return max(np.abs((fleet_T_world @ truths[name])[:, :3, 3] - tracks[name].poses[:, :3]).max() for name in names)


def test_the_command_that_simulate_prints_puts_all_robots_on_one_map(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    command = shlex.split(cli('simulate', 'my bag', '--scene', 'fleet').splitlines()[-1])
    summary = cli(*command[1:], '--strict', '--max-ate', 0.5, '--json')
    assert summary['groups'] == [['r1', 'r2', 'r3']]
    assert summary['truth']['ate'] < 0.1
    verdicts = sum((Counter(one['fleet']['closures_to_peers']) for one in summary['robots'].values()), Counter())
    assert verdicts.keys() == {'used', 'outlier'}
    assert 3 <= verdicts['outlier'] <= verdicts.total() // 6
    report = (tmp_path / 'out/report.html').read_text()
    assert report.count('<svg') == 1
    assert 'observations rejected' in report
    for name in summary['robots']:
        assert f'href="{name}/report.html"' in report
        assert f'Replay of {name} in my bag' in (tmp_path / 'out' / name / 'report.html').read_text()


def test_robots_on_different_clocks_share_a_frame_and_two_runs_give_the_same_files(cli, recording, tmp_path):
    for out in ('one', 'two'):
        summary = cli('replay', *recording, '--robots', ALL, '--out', tmp_path / out, '--json')
    out = tmp_path / 'one'
    assert files_in(out) == files_in(tmp_path / 'two')
    assert json.loads((out / 'summary.json').read_text()) == summary
    assert worst_error(out, DRIVE, DRIVE.names) < 0.3
    for name in DRIVE.names:
        fleet, smoothed = (rows_of(out / name / f'{kind}.csv') for kind in ('fleet', 'smoothed'))
        assert [row['stamp'] for row in fleet] == [row['stamp'] for row in smoothed]
        assert list(fleet[0]) == list(smoothed[0])
        rows = rows_of(out / name / 'observations.csv')
        named = [f'lidar@{row["peer"] and row["peer"] + ":"}{row["since"]}' for row in rows]
        assert sorted(named) == sorted(one.reading.frame_id for one in DRIVE.events(name) if one.source == 'closures')
        assert {row['verdict'] for row in rows} == {'used'}
        assert any(float(row['squared_distance']) > 0 for row in rows if row['peer'])
        assert summary['robots'][name]['sources']['closures']['used'] == len(rows)


def test_a_robot_that_is_never_merged_is_a_finding_and_has_a_map_of_its_own(cli, tmp_path):
    drive = FleetDrive(seconds=16, rate=5, every=0.7)

    def is_apart_from_r3(name, event):
        return event.source != 'closures' or (name != 'r3' and '@r3:' not in event.reading.frame_id)

    drive.write(tmp_path / 'bag', is_apart_from_r3)
    words = tmp_path / 'bag', '--config', configuration(tmp_path / 'c.yaml'), '--robots', ALL, '--out', tmp_path / 'out'
    errors = cli('replay', *words, '--strict', status=1)
    assert 'r3: It is not merged with any other robot' in errors
    assert 'the bag has no topic /r3/closures' in errors
    summary = json.loads((tmp_path / 'out/summary.json').read_text())
    assert summary['groups'] == [['r1', 'r2'], ['r3']]
    assert [one['verdict'] for one in summary['robots'].values()] == ['ok', 'ok', 'warning']
    assert (tmp_path / 'out/report.html').read_text().count('<svg') == 2
    assert len(rows_of(tmp_path / 'out/r3/fleet.csv')) == summary['robots']['r3']['rows']


def test_robots_that_were_recorded_a_year_apart_are_merged_under_their_configured_names(cli, tmp_path):
    drive, year = FleetDrive(robots=2, seconds=12, rate=5, every=1.0), 365 * 86_400 * SECOND
    kinds = {f'site/{name}/{topic}': ODOMETRY_MSG for name in drive.names for topic in ('odom', 'closures')}
    events = [
        (event.arrival + number * year, f'site/{name}/{event.source}', event.reading)
        for number, name in enumerate(drive.names)
        for event in drive.events(name)
    ]
    write_bag(tmp_path / 'bag', kinds, events)
    sections = {}
    for name in drive.names:
        mount = drive.courses[name].mounts['lidar']
        lidar = {'xyz': mount[:3, 3].tolist(), 'rpy': [0.0, 0.0, float(np.arctan2(mount[1, 0], mount[0, 0]))]}
        parameters = drive.parameters() | {'sensors': {'lidar': lidar}, 'fleet': {'name': name}}
        parameters['sources']['closures']['message'] = ODOMETRY_MSG
        sections[f'/site/{name}/pose_graph'] = {'ros__parameters': parameters}
    (tmp_path / 'c.yaml').write_text(yaml.safe_dump(sections))
    flags = '--config', tmp_path / 'c.yaml', '--robots', '/site/r1, site/r2'
    cli('replay', tmp_path / 'bag', *flags, '--out', tmp_path / 'out')
    assert worst_error(tmp_path / 'out/site', drive, drive.names) < 0.3


def test_closures_to_a_robot_that_is_left_out_are_a_finding(cli, recording, tmp_path):
    summary = cli('replay', *recording, '--robots', 'r1', '--out', tmp_path, '--no-report', '--json')
    count = sum(':' in one.reading.frame_id for one in DRIVE.events('r1'))
    assert any(f'r1: {count} of its closures name a robot that is not in' in text for text in summary['findings'])
    assert not any('not merged' in text for text in summary['findings'])


def test_each_robot_gets_its_own_truth_stamps_and_map(cli, recording, tmp_path):
    stamps = {name: format_stamp(DRIVE.stamp(name, 8.03)) for name in DRIVE.names}
    for name, stamp in stamps.items():
        (tmp_path / f'{name}.txt').write_text(stamp)
    flags = '--truth', 'truth', '--at', tmp_path / '{robot}.txt', '--save-map', tmp_path / '{robot}.db', '--no-report'
    summary = cli('replay', *recording, '--robots', ALL, '--out', tmp_path / 'out', *flags, '--json')
    assert 0 < summary['truth']['ate'] < 0.1
    assert not list(tmp_path.rglob('*.html'))
    for name, stamp in stamps.items():
        assert summary['robots'][name]['truth']['smoothed']['ate'] < 0.1
        assert [row['stamp'] for row in rows_of(tmp_path / 'out' / name / 'at.csv')] == [stamp]
        assert cli('optimize', tmp_path / f'{name}.db', '-o', tmp_path / 'map.g2o', '--json')['poses'] > 10


def test_a_robot_whose_odometry_is_of_no_use_does_not_cost_the_others_their_files(cli, tmp_path):
    odometry = [one for one in DRIVE.events('r1') if one.source == 'odom'][:10]
    events = [(one.arrival, 'good/odom', one.reading) for one in odometry]
    events += [(one.arrival, 'bad/odom', changed(one, values=(np.nan,) * 7).reading) for one in odometry]
    write_bag(tmp_path / 'bag', {'good/odom': ODOMETRY_MSG, 'bad/odom': ODOMETRY_MSG}, events)
    error = cli('replay', tmp_path / 'bag', '--robots', 'bad,good', '--out', tmp_path / 'out', status=2)
    assert 'bad: ' in error
    assert 'no odometry message could be used' in error
    assert len(rows_of(tmp_path / 'out/good/live.csv')) == len(rows_of(tmp_path / 'out/good/fleet.csv')) == 10
    assert not files_in(tmp_path / 'out/bad')
    assert json.loads((tmp_path / 'out/summary.json').read_text())['verdict'] == 'error'


@pytest.mark.parametrize(
    ('flags', 'words'),
    [
        (['--robots', ''], "'' is no namespace"),
        (['--robots', 'r1,,r2'], "'' is no namespace"),
        (['--robots', 'r1,../r2'], "'../r2' is no namespace"),
        (['--robots', 'r1,/r1'], 'r1 is listed twice'),
        (['--robots', 'r1,r9'], 'The namespaces with odometry are r1, r2, r3.'),
        (['--robots', ALL, '--namespace', 'r1'], 'leave --namespace out'),
        (['--robots', ALL, '--truth', '/r1/truth'], '--truth: each robot needs its own'),
        (['--robots', ALL, '--save-map', 'map.db'], '--save-map: each robot needs its own'),
        (['--robots', ALL, '--save-map', '{robot}/../map.db'], '--save-map would replace --save-map'),
        (['--robots', ALL, '--save-map', 'out/{robot}/fleet.csv'], "would replace replay's fleet.csv"),
    ],
)
def test_bad_flags_are_refused_before_anything_is_written(cli, recording, tmp_path, monkeypatch, flags, words):
    monkeypatch.chdir(tmp_path)
    assert words in cli('replay', *recording, '--out', 'out', *flags, status=2)
    assert not list(tmp_path.iterdir())


def test_without_the_flag_the_fleets_parameters_change_nothing(cli, recording, tmp_path):
    with_fleet = parameter_file(tmp_path / 'c.yaml', **DRIVE.parameters())
    for out, config in (('without', recording[2]), ('with', with_fleet)):
        cli('replay', recording[0], '--config', config, '--namespace', 'r1', '--out', tmp_path / out)
        (tmp_path / out / 'summary.json').unlink()
    assert files_in(tmp_path / 'with') == files_in(tmp_path / 'without')
    assert 'peer' not in rows_of(tmp_path / 'with/observations.csv')[0]
