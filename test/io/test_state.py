"""The state file by itself. test/fusion/test_restart.py has the engine carry on from it."""

import os
import signal
import sqlite3
import time
from contextlib import closing

import numpy as np
import pytest

from se3_manifold import InputError
from se3_manifold.fusion.exchange import Lead
from se3_manifold.fusion.keys import own_knot
from se3_manifold.fusion.readings import IDENTITY
from se3_manifold.fusion.records import Condensed, GaugeState, MapState, References
from se3_manifold.io import state_records, state_tracks
from se3_manifold.io.state import FORMAT_VERSION, Store, read_state
from se3_manifold.workbench.simulation import Scenario
from support import ROOT, Run, configure


@pytest.fixture
def path(tmp_path):
    Run(configure(), Scenario(seconds=40, rate=10).events(), path=tmp_path / 'map.db').save().store.close()
    return tmp_path / 'map.db'


def commit_for_ever(path, pipe):
    store = Store(False, path)
    saved = store.load()
    for number in range(saved.state.lead.stamp + 1 if saved else 0, 10**9):
        store.put_vertex(own_knot(number), IDENTITY + number)
        store.put_factor(
            number, Condensed(second=own_knot(number), measured=IDENTITY, information=np.eye(6), serial=number)
        )
        store.put_chunk('odom', number, number + 1, bytes([number % 256]) * 1000)
        store.put_map_state(MapState(GaugeState(False, True, np.zeros((3, 3)), False), {}, False, Lead('odom', number)))
        store.put_references(References(None, {}))
        store.commit()
        os.write(pipe, b'%d\n' % number)


@pytest.mark.filterwarnings('ignore:.*fork:DeprecationWarning')
def test_killed_at_200_random_moments_it_opens_with_all_that_it_had_committed(tmp_path):
    random, committed, lives = np.random.default_rng(0), -1, 0
    for life in range(200):
        if life % 20 == 0:  # Some of the kills are to fall while the file is made.
            path, committed = tmp_path / f'{life}.db', -1
        ours, theirs = os.pipe()
        if not (child := os.fork()):
            try:
                commit_for_ever(path, theirs)
            finally:
                os._exit(1)
        os.close(theirs)
        with open(ours, 'rb') as reports:
            first = reports.readline() if life % 2 else b''
            time.sleep(random.uniform(0, 0.02))
            os.kill(child, signal.SIGKILL)
            assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == -signal.SIGKILL
            committed = max([committed, *map(int, (first + reports.read()).split())])
        with closing(Store(False, path)) as store:
            saved = store.load()
            count = saved.state.lead.stamp + 1 if saved else 0
            assert count > committed
            if saved:
                lives += 1
                assert (
                    [pose[0] for _, pose in saved.vertices]
                    == [one.second.stamp for one in saved.factors]
                    == [*range(count)]
                )
                assert [chunk[0] for chunk in store.chunks('odom', 0, count)] == [k % 256 for k in range(count)]
    assert lives >= 100


@pytest.mark.parametrize(('group', 'dof'), [('se2', 3), ('se3', 6)])
def test_nothing_in_a_file_of_the_first_release_is_lost_by_reading_it(group, dof):
    path = ROOT / f'test/data/state_v1_{group}.db'
    saved = read_state(path)
    with closing(sqlite3.connect(f'{path.as_uri()}?immutable=1', uri=True)) as db:
        notes, vertices, factors, aliases = (
            dict(db.execute(f'SELECT * FROM {table}')) for table in ('notes', 'vertices', 'factors', 'aliases')
        )
    assert {one.serial: state_records.encode_factor(one) for one in saved.factors} == factors
    assert {type(one).__name__ for one in saved.factors} == {'Edge', 'Observation', 'Prior', 'Condensed'}
    assert [state_records.encode_key(key) for key, _ in saved.vertices] == list(vertices)
    assert aliases
    for stamp, data in aliases.items():
        assert state_records.encode_alias(state_records.decode_alias(stamp, data, dof)) == data
    written_again = {
        'graph': state_records.encode_map_state(saved.state),
        'intake': state_records.encode_references(saved.references),
        **{f'track:{name}': state_tracks.encode_track_state(track) for name, track in saved.tracks.items()},
    }
    assert notes.keys() == {'two_d_mode', *written_again}
    for name, note in written_again.items():
        stored = state_records.unpack(notes[name])[0]
        for noise in stored.get('noise', {}).values():
            assert not any(noise.pop())  # The variance that persisted. Where there is one, it becomes a state.
        assert stored.items() <= note.items()


def execute(path, statement):
    with closing(sqlite3.connect(path, isolation_level=None)) as db:
        db.execute(statement)


def overwrite_the_middle(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2 : len(data) // 2 + 5000] = bytes(5000)
    path.write_bytes(data)


@pytest.mark.parametrize(
    ('harm', 'cause'),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:30_000]), 'damaged'),
        (overwrite_the_middle, 'damaged'),
        (lambda path: path.write_text('shopping list\n' * 100), 'damaged'),
        (lambda path: execute(path, 'UPDATE factors SET data = CAST(data || 1 AS BLOB) WHERE serial = 1'), 'checksum'),
        (lambda path: execute(path, 'DELETE FROM vertices WHERE rowid = 3'), 'missing pose'),
        (lambda path: execute(path, f'PRAGMA user_version = {FORMAT_VERSION + 1}'), 'newer'),
        (lambda path: execute(path, 'PRAGMA application_id = 7'), 'not a state file'),
    ],
)
def test_a_bad_file_is_refused_with_the_cause_and_left_untouched(path, harm, cause):
    harm(path)
    before = path.read_bytes()
    with pytest.raises(InputError, match=f'map.db: .*{cause}'):
        Store(False, path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def test_another_two_d_mode_is_refused(path):
    before = path.read_bytes()
    with pytest.raises(InputError, match='made with two_d_mode: false'):
        Store(True, path)
    assert path.read_bytes() == before


def test_a_file_in_use_is_refused_to_a_node_but_can_be_solved(cli, path):
    with closing(Store(False, path)):
        with pytest.raises(InputError, match='another node'):
            Store(False, path)
        summary = cli('optimize', path, '-o', path.with_suffix('.g2o'), '--json')
    assert summary['poses'] == len(read_state(path).vertices) > 70
    assert 'would destroy' in cli('optimize', path.with_suffix('.g2o'), '-o', path, status=2)


def test_each_reset_keeps_its_own_backup(path):
    run, sizes = Run(configure(), path=path), []
    for seconds in (5, 10):
        sizes.append(len(run.graph.stamps))
        run.engine.start_new_map()
        run.feed(Scenario(seconds=seconds, rate=10).events())
    assert [len(read_state(f'{path}.backup-{number}').vertices) for number in (1, 2)] == sizes
