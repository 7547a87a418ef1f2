"""The fleet's pages in the state file."""

import shutil
import sqlite3
from contextlib import closing

import numpy as np
import pytest
from posts import START, Member, Network, contents_of, log_of, marked, numbers_in

from se3_manifold import InputError
from se3_manifold.fusion.readings import DAY, SECOND
from se3_manifold.io.state import FORMAT_VERSION, Store, read_state
from support import ROOT, Run, configure, event


def copy_of(version, planar, folder):
    return shutil.copy(ROOT / f'test/data/state_v{version}_{"se2" if planar else "se3"}.db', folder)


def rows(path, table):
    with closing(sqlite3.connect(path)) as db:
        return db.execute(f'SELECT * FROM {table}').fetchall()


@pytest.fixture
def base_file(tmp_path):
    """It holds five pages of one robot, and no map."""
    with Network() as network:
        base = network.join('base', tmp_path / 'base.db')
        network.run(5, [network.join('r1')])
        base.archive.commit()
    return base.path


@pytest.mark.parametrize('planar', [True, False])
def test_the_pages_of_a_file_of_version_6_are_read_as_they_were_written(tmp_path, planar):
    member = Member('r0', 0, copy_of(6, planar, tmp_path), two_d_mode=planar)
    with closing(member.archive):
        pages = {(page.log.robot, page.number): page for page in member.post.read(10)}
        assert member.post.last_log() == (pages['r0', 0].log, START + SECOND)
    assert sorted(pages) == [('r0', 0), ('r1', 0), ('r1', 1)]
    assert pages['r1', 1] == (log_of(planar), 1, marked(log_of(planar), 1))
    written = numbers_in(contents_of(np.random.default_rng(0), planar))
    for robot in ('r0', 'r1'):
        for ours, stored in zip(written, numbers_in(pages[robot, 0].contents), strict=True):
            assert stored == (pytest.approx(ours, rel=1e-6, abs=2e-6) if isinstance(ours, float) else ours)


@pytest.mark.parametrize('version', range(1, FORMAT_VERSION))
def test_an_older_file_takes_pages_and_keeps_its_map(tmp_path, version):
    path = copy_of(version, True, tmp_path)
    factors = len(read_state(path).factors)
    with Network() as network:
        robot = network.join('r1', path, two_d_mode=True)
        network.run(3, [robot])
        network.kill(robot)
        again = network.join('r1', path, two_d_mode=True)
        network.turn()
        assert again.numbers(robot.log) == [0, 1, 2]
        assert not robot.archive.notices.by_key
    assert len(read_state(path).factors) == factors


def test_a_base_stations_file_resumes_without_a_warning_and_is_backed_up_on_starting_over(base_file):
    base = Member('base', 0, base_file)
    with closing(base.archive):
        assert (base.archive.load(), base.archive.notices.by_key, len(base.post.read(10))) == (None, {}, 5)
        backup = base.archive.start_over()
        assert not list(base.archive.logs())
    assert (len(rows(backup, 'pages')), rows(base_file, 'pages')) == (5, [])


def test_a_base_stations_file_is_refused_as_a_map(base_file, cli, tmp_path):
    assert "as a base station's does" in cli('optimize', base_file, '-o', tmp_path / 'out.g2o', status=2)
    with pytest.raises(InputError, match=r"map_file: .* holds a fleet's pages and no map"):
        Run(configure(map_file=str(base_file)))


def test_a_robot_without_a_fleet_leaves_the_pages_alone(base_file):
    before = rows(base_file, 'logs'), rows(base_file, 'pages')
    odometry = [event('odom', k / 2, (k / 2,), twist=0.01) for k in range(60)]
    Run(configure(keep_history=SECOND / DAY), odometry, path=base_file).save().store.close()
    assert read_state(base_file)
    assert (rows(base_file, 'logs'), rows(base_file, 'pages')) == before


def test_keep_history_deletes_pages_from_the_file(tmp_path):
    with Network() as network:
        robot = network.join('r1', tmp_path / 'r1.db', keep_history=10 * SECOND / DAY)
        network.run(40, [robot])
    numbers = [number for _, number, _ in rows(robot.path, 'pages')]
    assert numbers == list(range(numbers[0], 40))
    assert 10 <= len(numbers) <= 13
    with closing(Store(False, robot.path)) as store:
        assert [log.pages for log in store.logs()] == [len(numbers)]
