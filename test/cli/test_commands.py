import json
import subprocess
import sys

import numpy as np
import pytest

from se3_manifold import read_graph
from se3_manifold.fusion.roles import ODOMETRY_MSG
from se3_manifold.io.bag_writer import write_bag
from se3_manifold.workbench.simulation import Scenario
from support import Track, changed, event, shared

SCENARIO = Scenario(seconds=50, rate=10)


@pytest.fixture(scope='module')
def bag(tmp_path_factory):
    SCENARIO.write(path := tmp_path_factory.mktemp('simulated') / 'bag')
    return path


def test_replay_writes_every_file_and_the_same_bytes_each_time(cli, bag, tmp_path):
    summary = cli('replay', bag, '--out', tmp_path / 'a', '--json')
    command = [sys.executable, '-m', 'se3_manifold', 'replay', bag, '--out', tmp_path / 'b', '--no-report', '--json']
    other = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    assert other['sources'] == summary['sources']
    assert summary == json.loads((tmp_path / 'a/summary.json').read_text())
    names = {'live.csv', 'smoothed.csv', 'live.tum', 'smoothed.tum', 'graph.g2o', 'health.csv', 'observations.csv'}
    assert {path.name for path in (tmp_path / 'a').iterdir()} == {
        *names,
        'landmarks.yaml',
        'summary.json',
        'report.html',
    }
    for name in names:
        assert (tmp_path / 'a' / name).read_bytes() == (tmp_path / 'b' / name).read_bytes()
    assert not (tmp_path / 'b/report.html').exists()
    assert len(Track.read(tmp_path / 'a/live.csv').stamps) == summary['sources']['odom']['used'] == 501
    solved = cli('optimize', tmp_path / 'a/graph.g2o', '-o', tmp_path / 'c.g2o', '--json')
    assert solved['poses'] == summary['poses']
    assert solved['chi2_final'] == pytest.approx(solved['chi2_initial'], rel=1e-3)


def test_max_ate_gates(cli, bag, tmp_path):
    command = ('replay', bag, '--out', tmp_path, '--no-report')
    assert 'ATE: odometry' in cli(*command, '--truth', '/ground_truth', '--max-ate', 1)
    assert 'exceeds --max-ate 0.001' in cli(*command, '--truth', '/ground_truth', '--max-ate', 0.001, status=1)
    assert 'needs --truth' in cli(*command, '--max-ate', 1, status=2)
    assert 'neither a file nor a pose topic' in cli(*command, '--truth', 'nothing', status=2)


def test_truth_as_a_topic_or_a_tum_kitti_or_euroc_file_gives_the_same_error(cli, bag, tmp_path):
    command = ('replay', bag, '--out', tmp_path, '--no-report', '--json', '--truth')
    expected = cli(*command, '/ground_truth')['truth']['live']
    stamps = Track.read(tmp_path / 'live.csv').stamps
    truth = SCENARIO.truth(stamps)
    np.savetxt(tmp_path / 'tum', np.column_stack([stamps / 1e9, truth.as_quat_xyzw()]))
    np.savetxt(tmp_path / 'kitti', truth.as_matrix()[:, :3].reshape(-1, 12))
    np.savetxt(tmp_path / 'euroc', np.column_stack([stamps, truth.as_quat_wxyz(), np.zeros((501, 9))]), delimiter=',')
    for name in ('tum', 'kitti', 'euroc'):
        assert cli(*command, tmp_path / name)['truth']['live'] == pytest.approx(expected)


def test_replay_takes_a_namespace_and_counts_bad_messages(cli, tmp_path):
    events = [event('odom', k / 10, (k / 10,))._replace(source='r1/odom') for k in range(20)]
    events[5], events[9] = changed(events[5], values=(np.nan,) * 7), changed(events[9], values=(0.0,) * 7)
    write_bag(tmp_path / 'bag', {'r1/odom': ODOMETRY_MSG}, events)
    command = ('replay', tmp_path / 'bag', '--out', tmp_path, '--no-report')
    assert 'It holds /r1/odom' in cli(*command, status=2)
    odom = cli(*command, '--namespace', 'r1', '--json')['sources']['odom']
    assert (odom['used'], odom['dropped']) == (18, {'not_finite': 1, 'zero_quaternion': 1})


def test_simulate_repeats_by_seed_and_never_overwrites(cli, tmp_path):
    contents = []
    for name, seed in (('a', 1), ('b', 1), ('c', 2)):
        cli('simulate', tmp_path / name / 'bag', '--seed', seed)
        contents.append(next((tmp_path / name).glob('bag/*.mcap')).read_bytes())
    assert contents[0] == contents[1] != contents[2]
    assert 'exists' in cli('simulate', tmp_path / 'a/bag', status=2)


def test_optimize_lists_what_it_rejects_draws_and_writes_covariances(cli, tmp_path):
    graph = read_graph(shared('data/graphs/ring.g2o.gz'))
    graph.write(tmp_path / 'in.g2o')
    with open(tmp_path / 'in.g2o', 'a') as stream:
        stream.write('EDGE_SE2 20 250 0 0 0 100 0 0 100 0 100\n')
    options = ('--robust', '--json', '--plot', tmp_path / 'a.png', '--covariances', tmp_path / 'a.csv')
    summary = cli('optimize', tmp_path / 'in.g2o', '-o', tmp_path / 'out.g2o', *options)
    assert summary['rejected'] == [[20, 250]]
    assert (tmp_path / 'a.png').read_bytes().startswith(b'\x89PNG')
    expected = read_graph(tmp_path / 'out.g2o').to_graph().covariance(300)
    row = np.loadtxt(tmp_path / 'a.csv', delimiter=',', skiprows=1)[300]
    np.testing.assert_allclose(row[1:].reshape(3, 3), expected, rtol=0.02)


@pytest.mark.parametrize(
    ('words', 'cause'),
    [
        (['optimize', 'missing.g2o', '-o', 'out.g2o'], 'missing.g2o: cannot be read'),
        (['optimize', 'good.g2o', '-o', 'no/such/folder.g2o'], 'folder.g2o: cannot be written'),
        (['optimize', 'good.g2o', '-o', 'out.g2o', '--plot', 'a.doc'], 'a.doc'),
        (['replay', 'missing', '--out', 'out'], 'missing: cannot be read'),
        (['init', '.'], 'holds no .mcap'),
        (['calibrate', 'missing', '--config', 'good.g2o'], 'good.g2o:1: parameters belong under'),
    ],
)
def test_bad_input_gets_one_message(cli, tmp_path, monkeypatch, words, cause):
    monkeypatch.chdir(tmp_path)
    (tmp_path / 'good.g2o').write_text('EDGE_SE2 0 1 1 0 0 1 0 0 1 0 1\n')
    assert cause in cli(*words, status=2)


def test_the_library_and_optimize_need_neither_ros_nor_the_extra(tmp_path):
    (tmp_path / 'a.g2o').write_text('EDGE_SE2 0 1 1 0 0 1 0 0 1 0 1\n')
    program = """
import sys
sys.modules.update(dict.fromkeys(['rclpy', 'geometry_msgs', 'rosbags', 'matplotlib', 'tqdm']))
from se3_manifold import *
from se3_manifold.cli.main import main
print(main(['optimize', 'a.g2o', '-o', 'b.g2o']), main(['init', 'bag']))
"""
    result = subprocess.run([sys.executable, '-c', program], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert result.stdout.endswith('0 2\n')
    assert '[workbench]' in result.stderr
