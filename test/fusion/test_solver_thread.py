"""The back end on its real thread, with a real state file. Stepping, saving and each job fail separately."""

import os
import threading
from contextlib import closing

import pytest

from se3_manifold import InputError
from se3_manifold.fusion.back.attachment import Attacher
from se3_manifold.fusion.back.backend import Backend
from se3_manifold.fusion.back.checkpoint import Checkpoint
from se3_manifold.fusion.back.pipeline import Pipeline
from se3_manifold.fusion.back.thinning import Thinner
from se3_manifold.fusion.front.frontend import Frontend
from se3_manifold.fusion.solver_thread import SolverThread
from se3_manifold.io.state import Store, read_state
from support import Run, at, configure, event

PATIENCE = 60  # Seconds. Only a failing test waits so long.


class Threaded(Run):
    def __init__(self, path):
        self.store = Store(False, path)
        self.solver = SolverThread(configure(), self.store)
        self.front, self.estimates = Frontend(configure(), self.solver.resume), []
        self.solver.start()

    def feed(self, events):
        for arrival, source, reading in events:
            self.estimates += self.front.add(source, reading, arrival)
            for batch in iter(self.front.take_batch, None):
                self.solver.send(batch)
        return self

    def settle(self):
        """Waits for the back end to take all that there is."""
        self.solver.send(self.front.flush())
        self.solver.snapshot().result(PATIENCE)
        for correction in self.solver.corrections():
            self.front.apply(correction)
        return self

    def close(self):
        self.solver.stop()
        self.store.close()


@pytest.fixture
def run(tmp_path):
    with closing(Threaded(tmp_path / 'map.db')) as made:
        yield made


def line(start, end):
    return [event('odom', k / 10, (k / 10,), twist=0.01) for k in range(round(10 * start), round(10 * end) + 1)]


def fail(*_):
    raise RuntimeError('injected')


def test_while_every_step_fails_the_pose_saving_and_questions_go_on(run, monkeypatch):
    monkeypatch.setattr(Thinner, 'thin', fail)
    run.feed(line(0, 5)).settle().feed(line(5.1, 6)).settle()
    assert "an update failed: RuntimeError('injected')" in run.notices()
    assert run.live.poses[-1, 0] == pytest.approx(6)
    assert run.solver.save().result(PATIENCE) == ''
    assert read_state(run.store.path).state.lead.stamp == at(6)
    assert run.solver.ask(lambda queries: queries.knot_count()).result(PATIENCE) > 1


def test_a_map_that_was_saved_through_minutes_of_failing_steps_resumes(run, monkeypatch):
    run.feed(line(0, 5)).settle()
    with monkeypatch.context() as patch:
        patch.setattr(Pipeline, 'step', fail)
        for start in range(5, 200, 15):
            run.feed(line(start + 0.1, start + 15)).settle().solver.save().result(PATIENCE)
    run.close()
    assert Run(configure(), line(200.1, 201), path=run.store.path).live.poses[-1, 0] == pytest.approx(201)


def test_an_observation_that_a_step_fails_on_is_counted_and_the_next_is_used(run, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(Attacher, 'attach', fail)
        run.feed([*line(0, 2), event('loop_closure', 1, (1,), 1e-6)]).settle()
    run.feed([event('loop_closure', 2, (1.9,), 1e-6)]).settle().feed(line(2.1, 2.1))
    assert (run.counts('loop_closure')['used'], run.counts('loop_closure')['dropped']) == (1, {'internal_error': 1})
    assert run.live.poses[-1, 0] == pytest.approx(2, abs=1e-3)


def test_a_failing_save_or_question_fails_alone(run, monkeypatch):
    monkeypatch.setattr(Checkpoint, 'save', fail)
    run.feed(line(0, 2))
    for job in (run.solver.save(), run.solver.ask(fail), run.solver.start_new_map()):
        assert str(job.exception(PATIENCE)) == 'injected'
    run.feed([event('loop_closure', 2, (1.9,), 1e-6)]).settle().feed(line(2.1, 2.1))
    assert run.live.poses[-1, 0] == pytest.approx(2, abs=1e-3)
    assert 'failed' not in run.notices()


@pytest.fixture
def no_renaming(monkeypatch):
    def refuse(*_):
        raise PermissionError('read-only folder')

    monkeypatch.setattr(os, 'rename', refuse)


@pytest.mark.usefixtures('no_renaming')
def test_a_reset_that_cannot_back_the_map_up_leaves_both_halves_on_it(run):
    run.feed([*line(0, 2), event('loop_closure', 2, (1.9,), 1e-6)])
    with pytest.raises(InputError, match='cannot be backed up, so it stays'):
        run.solver.start_new_map().result(PATIENCE)
    assert run.settle().feed(line(2.1, 2.1)).live.poses[-1, 0] == pytest.approx(2, abs=1e-3)


@pytest.mark.usefixtures('no_renaming')
def test_a_rewind_that_cannot_back_the_map_up_leaves_its_file_alone_and_fusion_goes_on(run, tmp_path):
    run.feed(line(0, 10)).settle().feed([*line(0, 2), event('loop_closure', 2, (1.9,), 1e-6)]).settle()
    assert run.feed(line(2.1, 2.1)).live.poses[-1, 0] == pytest.approx(2, abs=1e-3)
    assert 'not being saved' in run.solver.save().result(PATIENCE)
    assert 'read-only folder' in run.solver.snapshot().result(PATIENCE).archive_error
    assert read_state(tmp_path / 'map.db').state.lead.stamp == at(10)


def test_a_backlog_is_worked_off_without_further_batches(run, monkeypatch):
    step, release, idle = Backend.step, threading.Event(), threading.Event()

    def watched(backend, *batches, **options):
        assert release.wait(PATIENCE)
        correction = step(backend, *batches, **options)
        if correction.tallies['loop_closure'].verdicts.get('used') == 100:
            idle.set()
        return correction

    monkeypatch.setattr(Backend, 'step', watched)
    run.feed([*line(0, 2), *(event('loop_closure', 2, (2 + k * 1e-6,), 1.0) for k in range(100))])
    release.set()
    assert idle.wait(PATIENCE)


def test_after_a_restart_it_sleeps_until_odometry_comes(tmp_path, monkeypatch):
    Run(configure(), line(0, 5), path=tmp_path / 'map.db').save().store.close()
    step, steps = Backend.step, []
    monkeypatch.setattr(Backend, 'step', lambda *arguments, **options: steps.append(1) or step(*arguments, **options))
    with closing(Threaded(tmp_path / 'map.db')) as run:
        run.feed([event('loop_closure', 5, (5,), 0.01)]).settle().settle()
        assert run.front.take_batch() is None
    assert len(steps) <= 3  # The closure's batch, and the two flushes.
    assert run.counts('loop_closure')['dropped'] == {'waiting': 1}
