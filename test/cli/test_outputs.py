"""No output replaces an input, another output, a state file or a bag."""

import os
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from se3_manifold import read_graph
from support import ODOM, parameter_file

GRAPH = 'VERTEX_SE2 0 0 0 0\nVERTEX_SE2 1 5 0 0\nEDGE_SE2 0 1 1 0 0 1 0 0 1 0 1\n'


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path('in.g2o').write_text(GRAPH)
    Path('out').mkdir()


@pytest.fixture
def bag():
    pytest.importorskip('rosbags')
    from se3_manifold.workbench.simulation import Scenario

    Scenario(seconds=3, rate=10).write('bag')
    return 'bag'


@pytest.fixture
def refused(cli):
    """Runs a command that must fail and leave every file as it was. It returns the message."""

    def files():
        return {path: path.read_bytes() for path in Path().rglob('*') if path.is_file()}

    def run(*words):
        before = files()
        message = cli(*words, status=2)
        assert files() == before
        return message

    return run


def linked(make, target, name):
    make(os.path.abspath(target), name)
    return name


ALIASES = {
    'itself': lambda path: path,
    'absolute': os.path.abspath,
    'roundabout': lambda path: f'out/../{path}',
    'with a slash': lambda path: f'{path}/',
    'symbolic link': lambda path: linked(os.symlink, path, 'link.png'),
    'hard link': lambda path: linked(os.link, path, 'link.png'),
    'linked folder': lambda path: linked(os.symlink, '.', 'here') + f'/{path}',
}


@pytest.mark.parametrize('alias', ALIASES)
@pytest.mark.parametrize('flag', ['--covariances', '--plot'])
def test_optimize_keeps_its_graph(refused, flag, alias):
    message = refused('optimize', 'in.g2o', '-o', 'solved.g2o', flag, ALIASES[alias]('in.g2o'))
    assert f'{flag} would replace the graph' in message


@pytest.mark.parametrize(
    'words',
    [
        '-o a.png --covariances ./a.png',
        '-o a.png --plot out/../a.png',
        '-o b.g2o --covariances a.png --plot a.png',
        '-o in.g2o --covariances in.g2o',
    ],
)
def test_optimize_keeps_its_outputs_apart(refused, words):
    assert 'would replace' in refused('optimize', 'in.g2o', *words.split())


def test_outputs_may_share_a_device(cli):
    assert '2 poses' in cli('optimize', 'in.g2o', '-o', os.devnull, '--covariances', os.devnull)


def test_the_file_that_an_output_is_first_written_to_is_no_input(refused):
    os.rename('in.g2o', '.a.g2o.partial')
    assert 'would replace the graph' in refused('optimize', '.a.g2o.partial', '-o', 'a.g2o')


@pytest.mark.parametrize('options', [[], ['--robust']])
def test_a_graph_is_solved_in_place_if_nothing_is_lost(cli, options):
    cli('optimize', 'in.g2o', '-o', 'in.g2o', *options)
    assert read_graph('in.g2o').poses.translation[1, 0] == pytest.approx(1)


@pytest.mark.parametrize('alias', ALIASES)
def test_a_graph_with_skipped_lines_is_not_solved_in_place(refused, alias):
    Path('in.g2o').write_text(GRAPH + 'VERTEX_XY 7 1 1\n')
    assert "1 'VERTEX_XY'" in refused('optimize', 'in.g2o', '-o', ALIASES[alias]('in.g2o'))


def test_a_graph_with_rejected_edges_is_not_solved_in_place(refused):
    edges = [(k, k + 1) for k in range(9)] + [(0, 9)]
    Path('in.g2o').write_text(''.join(f'EDGE_SE2 {i} {j} 1 0 0 100 0 0 100 0 1e4\n' for i, j in edges))
    assert '1 edges that --robust rejects' in refused('optimize', 'in.g2o', '-o', 'in.g2o', '--robust')


@pytest.mark.parametrize('target', ['map.db', 'map.db-wal', 'bag/bag.mcap', 'bag/metadata.yaml'])
@pytest.mark.parametrize('flags', [['-o'], ['-o', 'a.g2o', '--covariances'], ['-o', 'a.g2o', '--plot']])
def test_nothing_is_written_onto_a_database_or_a_bag(refused, bag, flags, target):
    with closing(sqlite3.connect('map.db')) as db:
        db.execute('CREATE TABLE notes (name)')
    assert 'would destroy' in refused('optimize', 'in.g2o', *flags, target)


def test_replay_keeps_a_truth_that_is_any_of_its_files(cli, refused, bag):
    pytest.importorskip('matplotlib')
    cli('replay', bag, '--out', 'out')
    written = list(Path('out').iterdir())
    assert len(written) > 1
    for path in written:
        assert 'would replace --truth' in refused('replay', bag, '--out', 'out', '--truth', path, '--no-report')
    shutil.copy('out/smoothed.tum', 'out/earlier.tum')
    assert 'live 0.000 m' in cli('replay', bag, '--out', 'out', '--truth', 'out/earlier.tum', '--no-report')


def test_replay_keeps_its_other_inputs(refused, bag):
    parameter_file(Path('out/summary.json'), sources={'odom': ODOM})
    config = linked(os.symlink, 'out/summary.json', 'robot.yaml')
    assert 'would replace --config' in refused('replay', bag, '--out', 'new/../out', '--config', config)
    shutil.copy('bag/bag.mcap', 'out/graph.g2o')
    assert 'would replace the bag' in refused('replay', 'out/graph.g2o', '--out', 'out')
    assert 'this is a bag' in refused('replay', bag, '--out', 'out')


@pytest.mark.parametrize('target', ['bag', 'bag/bag.mcap', 'in.g2o', 'link'])
def test_simulate_replaces_nothing(refused, bag, target):
    os.symlink(bag, 'link')
    assert 'exists' in refused('simulate', target)
