"""The state file on a disk that is full, behind a link, deleted, damaged or read by others, and how it grows."""

import multiprocessing
import os
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from posts import Network

from se3_manifold import InputError
from se3_manifold.fusion.readings import NO_COVARIANCE, SECOND, Reading, format_stamp
from se3_manifold.io import state_pages
from se3_manifold.io.state import Store, read_state
from se3_manifold.workbench.simulation import Event, Scenario
from support import CLOSURES, ODOM, ROOT, Run, at, configure, diagonal, event


def line(start, end):
    return [event('odom', k / 10, (k / 10,), twist=0.01) for k in range(10 * start + (start > 0), 10 * end + 1)]


def drive(run, start, end):
    """With a commit each second."""
    for second in range(start, end):
        run.feed(line(second, second + 1)).save()
    return run


def saved_until(path):
    return (read_state(path).state.lead.stamp - at(0)) / SECOND


def _drive_and_die(path):
    with closing(drive(Run(configure(), path=path), 0, 20).store):
        os._exit(0)


def killed(path):
    """Twenty commits, which are all still in the log."""
    child = multiprocessing.get_context('fork').Process(target=_drive_and_die, args=(path,))
    child.start()
    child.join()
    return path


def reopened(path):
    run = Run(configure(), path=path).save()
    run.engine.step()
    run.store.close()
    return run


pytestmark = pytest.mark.filterwarnings('ignore:.*fork:DeprecationWarning')


def test_behind_a_link_all_resumes_after_a_kill_and_a_reset_keeps_the_link(tmp_path):
    (tmp_path / 'card').mkdir()
    link = tmp_path / 'map.db'
    link.symlink_to('card/real.db')
    assert saved_until(killed(link)) == 20
    run = Run(configure(), path=link)
    assert run.front.horizon == at(20)
    run.engine.start_new_map()
    drive(run, 0, 2)
    assert link.is_symlink()
    assert (saved_until(link), saved_until(tmp_path / 'card/real.db.backup-1')) == (2, 20)
    link.unlink()
    assert 'no longer leads to' in drive(run, 2, 3).store.error


def test_a_reset_while_another_process_reads_gives_a_whole_backup(tmp_path):
    path = tmp_path / 'map.db'
    run = drive(Run(configure(), path=path), 0, 2)
    program = 'import sqlite3, sys; db = sqlite3.connect(sys.argv[1]); db.execute("BEGIN")\n'
    program += 'print(*db.execute("SELECT count(*) FROM vertices").fetchone(), flush=True); input()'
    with subprocess.Popen(
        [sys.executable, '-c', program, path], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as reader:
        assert int(reader.stdout.readline()) > 1
        drive(run, 2, 10).engine.start_new_map()
        drive(run, 0, 1)
        reader.communicate(b'\n')
    assert saved_until(shutil.copy(tmp_path / 'map.db.backup-1', tmp_path / 'alone.db')) == 10
    drive(run, 1, 3)
    assert saved_until(path) == 3


@pytest.mark.parametrize(
    'remove',
    [
        lambda path: path.unlink(),
        lambda path: Path(f'{path}-wal').unlink(),
        lambda path: path.rename(path.with_name('elsewhere.db')),
        lambda path: shutil.rmtree(path.parent),
    ],
    ids=['file', 'log', 'moved', 'folder'],
)
def test_a_file_that_is_deleted_under_the_node_is_written_again(tmp_path, remove):
    path = tmp_path / 'maps/map.db'
    run = drive(Run(configure(), path=path), 0, 70)
    remove(path)
    drive(run, 70, 72).engine.step()
    assert (run.store.error, saved_until(path), 'written again' in run.notices()) == ('', 72, True)
    with pytest.raises(InputError, match='another node'):
        Store(False, path)
    run.store.close()
    later = Run(
        configure(), [*line(72, 73), event('loop_closure', 73, (72.77,), 0.01, 'base_link@1700000000.23')], path=path
    )
    assert later.counts('loop_closure')['used'] == 1


def test_a_file_that_is_replaced_or_emptied_under_the_node_is_an_error(tmp_path):
    replaced, emptied = (drive(Run(configure(), path=tmp_path / name), 0, 2) for name in ('a.db', 'b.db'))
    (tmp_path / 'notes').write_text('precious')
    (tmp_path / 'notes').rename(tmp_path / 'a.db')
    os.truncate(tmp_path / 'b.db', 0)
    assert 'another file has taken its place' in drive(replaced, 2, 3).store.error
    assert 'cut it short' in drive(emptied, 2, 3).store.error
    with pytest.raises(InputError, match='cannot be backed up'):
        replaced.engine.start_new_map()
    assert (tmp_path / 'a.db').read_text() == 'precious'


def test_a_map_that_is_new_says_so_and_one_that_is_resumed_says_nothing(tmp_path):
    path = tmp_path / 'mistyped/map.db'
    assert 'map.db did not exist, so a new map is started' in reopened(path).notices()
    assert reopened(killed(path)).notices() == reopened(path).notices() == ''
    os.truncate(path, 1)
    with pytest.raises(InputError, match='damaged'):
        reopened(path)
    os.truncate(path, 0)
    assert 'holds no map, so a new map is started' in reopened(path).notices()


def test_a_log_that_is_gone_is_reported(tmp_path):
    path = tmp_path / 'map.db'
    drive(Run(configure(), path=path), 0, 1).store.close()
    Path(f'{killed(path)}-wal').unlink()
    assert 'Its last changes may be lost' in reopened(path).notices()


def flipped(data, bit):
    changed = bytearray(data)
    changed[bit // 8] ^= 1 << bit % 8
    return changed


def outcome(folder, files):
    """What a node says on opening these files, and how much of the map it has."""
    folder.mkdir()
    for name, data in files.items():
        (folder / name).write_bytes(data)
    try:
        run = reopened(folder / 'map.db')
    except InputError as error:
        return str(error), None
    return run.notices(), (len(run.graph.stamps), len(run.graph.edges), run.front.horizon)


def test_a_flipped_bit_in_the_log_is_always_reported(tmp_path):
    path = killed(tmp_path / 'map.db')
    database, log, random = path.read_bytes(), Path(f'{path}-wal').read_bytes(), np.random.default_rng(0)
    frame = 24 + 4096
    in_headers = [*range(3, 8 * 56, 17), *range(8 * (len(log) - frame), 8 * (len(log) - frame + 24), 17)]
    for bit in [*in_headers, *random.integers(8 * len(log), size=20)]:
        said, _ = outcome(tmp_path / str(bit), {'map.db': database, 'map.db-wal': flipped(log, bit)})
        assert 'is damaged' in said, bit


def test_a_flipped_bit_in_the_file_is_reported_or_harmless(tmp_path):
    drive(Run(configure(), path=tmp_path / 'map.db'), 0, 3).store.close()
    data, random = (tmp_path / 'map.db').read_bytes(), np.random.default_rng(0)
    whole = outcome(tmp_path / 'whole', {'map.db': data})
    in_use = np.flatnonzero(np.frombuffer(data, np.uint8))
    offsets = np.unique([*random.choice(in_use[in_use < 4096], 80), *random.choice(in_use, 40)])
    outcomes = [outcome(tmp_path / str(at), {'map.db': flipped(data, 8 * at + at % 8)}) for at in offsets]
    assert all(one == whole or one[0] for one in outcomes)
    assert sum(one != whole for one in outcomes) > 50


# A full disk.


def on_a_small_disk(tmp_path, story):
    """Runs one of this file's functions on a real file system of 4 MB, in a mount namespace of its own."""
    mount = ['unshare', '-rm', 'sh', '-c', 'mount -t tmpfs -o size=4m none "$0" && exec "$@"', tmp_path]
    if not shutil.which('unshare') or subprocess.run([*mount, 'true'], capture_output=True).returncode:
        pytest.skip('this machine lets no user mount a small file system')
    program = (
        f'import runpy, pathlib; runpy.run_path({__file__!r})[{story.__name__!r}](pathlib.Path({str(tmp_path)!r}))'
    )
    paths = os.pathsep.join([str(ROOT / 'test'), *sys.path])
    done = subprocess.run(
        [*mount, sys.executable, '-c', program], capture_output=True, text=True, env={**os.environ, 'PYTHONPATH': paths}
    )
    assert done.returncode == 0, done.stderr


def fill(folder):
    with open(folder / 'filler', 'ab', buffering=0) as filler, pytest.raises(OSError, match='No space'):
        while True:
            filler.write(bytes(4096))
    return folder / 'filler'


def starting_on_a_full_disk(folder):
    drive(Run(configure(), path=folder / 'closed.db'), 0, 20).store.close()
    Path(f'{killed(folder / "killed.db")}-shm').unlink()
    shutil.copy(ROOT / 'test/data/state_v1_se3.db', folder / 'old.db')
    filler = fill(folder)
    old = Store(False, folder / 'old.db')
    assert len(old.load().vertices) >= 40
    runs = {name: Run(configure(), path=folder / f'{name}.db') for name in ('closed', 'killed', 'new')}
    for name, run in runs.items():
        assert len(run.graph.stamps) == (0 if name == 'new' else 41)
        assert 'Is the disk full?' in drive(run, 20, 22).store.error
    filler.unlink()
    for name, run in runs.items():
        assert (drive(run, 22, 23).store.error, saved_until(folder / f'{name}.db')) == ('', 23)


def time_going_back_on_a_full_disk(folder):
    run = drive(Run(configure(), path=folder / 'map.db'), 0, 20)
    filler = fill(folder)
    drive(drive(run, 20, 30), 0, 5).engine.step()
    assert (len(run.estimates), run.counts('odom')['used'], run.counts('odom')['dropped']) == (352, 352, {})
    assert 'backup-1 lacks the latest changes' in run.notices()
    filler.unlink()
    assert drive(run, 5, 6).store.error == ''
    assert (saved_until(folder / 'map.db'), saved_until(folder / 'map.db.backup-1')) == (6, 20)


def a_fleet_on_a_full_disk(folder):
    state_pages._MOST_PENDING = 20_000
    with Network() as network:
        base, robot = network.join('base', folder / 'base.db'), network.join('r1')
        network.run(3, [robot])
        base.archive.commit()
        network.kill(base)
        filler = fill(folder)
        base = network.join('base', base.path)
        for _ in range(10):
            robot.write(30)
            network.run(1)
            base.archive.commit()
            assert len(base.archive._pages._pages) < 70
        assert 'Is the disk full?' in base.archive.error
        assert ('state_file', 'pages_given_up') in base.archive.notices.by_key
        assert base.read == robot.read
        filler.unlink()
        base.archive.commit()
        network.kill(base)
        base = network.join('base', base.path)
        network.run(6)
        assert base.read == robot.read


@pytest.mark.parametrize('story', [starting_on_a_full_disk, time_going_back_on_a_full_disk, a_fleet_on_a_full_disk])
def test_on_a_full_disk_fusion_goes_on_and_saving_resumes_with_room(tmp_path, story):
    on_a_small_disk(tmp_path, story)


# Growth.


def parked(start, end, random):
    """Noisy odometry at 20 Hz, and GNSS at 2 Hz."""
    for k in range(20 * start, 20 * end):
        yield event('odom', k / 20 + random.uniform(0, 1e-3), (5 + random.normal(0, 1e-4),), twist=1e-4)
        if k % 10 == 1:
            values = (48 + random.normal(0, 1e-5), 11 + random.normal(0, 1e-5), 500.0, 0)
            yield Event(at(k / 20), 'gps', Reading(at(k / 20 - 0.03), '', '', values, diagonal(1), NO_COVARIANCE))


def bytes_in_use(path):
    with closing(sqlite3.connect(path)) as db:
        pages, free, size = (
            db.execute(f'PRAGMA {name}').fetchone()[0] for name in ('page_count', 'freelist_count', 'page_size')
        )
    return (pages - free) * size


def test_a_parked_robot_seldom_commits_and_a_closure_can_still_name_any_moment(tmp_path):
    sources = {'odom': ODOM, 'gps': {'role': 'gnss', 'covariance': 'message'}, 'loop_closure': CLOSURES}
    run, random = Run(configure(sources, two_d_mode=True), path=tmp_path / 'map.db'), np.random.default_rng(0)
    commits = []
    for second in range(200):
        run.feed(parked(second, second + 1, random)).engine.step()
        run.engine._back.save_if_due()
        commits.append(saved_until(tmp_path / 'map.db') if second % 10 == 0 else 0)
    assert len(set(commits[80:]) - {0}) <= 3
    with closing(sqlite3.connect(tmp_path / 'map.db')) as db:
        stored = [db.execute(f'SELECT sum(length(data)) FROM {table}').fetchone()[0] for table in ('aliases', 'chunks')]
    assert sum(stored) / saved_until(tmp_path / 'map.db') * 86400 < 15e6

    run.feed([event('loop_closure', 199, (0,), 1e-4, f'base_link@{format_stamp(at(55.5))}', arrival=200)])
    run.engine._back.save_if_due()
    assert (run.counts('loop_closure')['used'], saved_until(tmp_path / 'map.db') > 199) == (1, True)


def test_shortened_odometry_keeps_its_noise(tmp_path):
    odometry = [event('odom', k / 20, (0,), twist=[1e-4, 4e-4, 1e-4, 1e-6, 1e-6, 1e-6]) for k in range(2001)]
    run = Run(configure(), odometry, path=tmp_path / 'map.db').save()
    assert sum(map(len, run.store.chunks('odom', at(0), at(100)))) < 30 * 216
    run.store.close()
    _, parts = Run(configure(), path=tmp_path / 'map.db').queries._trajectory.leader.parts(at(1), at(93))
    np.testing.assert_allclose(parts.sum(0).diagonal()[:2], np.array([1e-4, 4e-4]) / 20 * 92, rtol=1e-5)


def test_keep_history_bounds_the_file_and_only_closures_to_forgotten_times_are_dropped(tmp_path):
    config, sizes = configure(max_poses=40, keep_history=100 / 86400, two_d_mode=True), []
    events = list(Scenario(seconds=600, planar=True, rate=5, closure_every=4).events())
    for start in range(0, 600, 200):
        run = Run(config, path=tmp_path / 'map.db')
        for second in range(start, start + 200, 5):
            run.feed(one for one in events if at(second) <= one.arrival < at(second + 5)).save()
        run.store.close()
        sizes.append(bytes_in_use(tmp_path / 'map.db'))
    assert sizes[2] < 1.15 * sizes[0]
    closures = [one.reading for one in events if one.source == 'loop_closure' and one.arrival >= at(400)]
    ages = np.array([one.stamp / SECOND - float(one.frame_id.partition('@')[2]) for one in closures])
    counts = run.counts('loop_closure')
    assert 0 < np.sum(ages < 100) <= counts['used'] <= np.sum(ages < 125)
    assert counts['dropped'].keys() == {'outside_history'}
