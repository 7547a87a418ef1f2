"""The front end and the back end apart, as in the node, but in one thread, so that each run repeats exactly."""

import dataclasses
import pickle
from collections import deque
from enum import Enum
from itertools import islice

import numpy as np
import pytest
from imu_drives import AT_BASE, ImuDrive, imu_config

from faulty_drives import Drive, Fault
from se3_manifold import SE3
from se3_manifold.fusion import exchange
from se3_manifold.fusion.back.backend import Backend
from se3_manifold.fusion.back.merging import Merger
from se3_manifold.fusion.front.frontend import Frontend
from se3_manifold.fusion.readings import NO_COVARIANCE, SECOND, Reading
from se3_manifold.io.state import Store
from se3_manifold.workbench.simulation import Event, Scenario
from support import AUTO, CLOSURES, FIXES, ODOM, Run, against, at, configure, diagonal, event, merged, nees, static

both = pytest.mark.parametrize('planar', [True, False])


class Apart(Run):
    """Each step takes `lag()` nanoseconds of the messages' time, and each record goes through `wire`."""

    def __init__(self, config, lag=lambda: 0, wire=lambda record: record, path=''):
        self.store, self._lag, self._wire = Store(config.two_d_mode, path), lag, wire
        self.back = Backend(config, self.store)
        self.front = Frontend(config, wire(self.back.resume()))
        self.estimates, self._batches, self._corrections, self._busy_until = [], [], deque(), 0

    def feed(self, events, after_each=lambda: None):
        for arrival, source, reading in events:
            self._exchange(arrival)
            self.estimates += self.front.add(source, reading, arrival)
            self._exchange(arrival)
            after_each()
        return self

    def _exchange(self, now):
        while True:
            self._batches += map(self._wire, iter(self.front.take_batch, None))
            if now < self._busy_until:
                return
            if self._corrections:
                self.front.apply(self._corrections.popleft())
            elif self._batches:
                batches, self._batches, self._busy_until = self._batches, [], now + self._lag()
                self._send(self.back.step(*batches, before_review=self._send))
            else:
                return

    def _send(self, correction):
        self._corrections.append(self._wire(correction))

    def finish(self):
        self._lag = lambda: 0
        self._exchange(self._busy_until)
        self.front.apply(self._wire(self.back.step(self._wire(self.front.flush()), finish=True)))
        self.front.apply_snapshot(self._wire(self.back.snapshot()))
        return self

    @property
    def queries(self):
        return self.back.queries


def seeded_lag(seed, longest):
    """Mostly short, with a long review now and then. `longest` is in seconds."""
    random = np.random.default_rng(seed)
    return lambda: round(longest * random.uniform() ** 4 * SECOND)


def every_role(planar):
    """With a second odometry that takes the lead, an uncertain mount, `level`, and fixes fast enough to be merged."""
    scenario = Scenario(3, 16, planar, lap=8, rate=20, false_share=0.3, fix_every=0.03, mount=(0.5, 0, 0.5, 0, 0, 0))
    seconds = np.arange(1, 16, 1.5)
    truth = scenario.truth(np.array([at(k) for k in seconds]))
    tag = (truth.inverse() @ SE3.from_ypr([3, 4, 0, 1, 0, 0])).as_ypr()
    sightings = [event('tag', k, pose, 0.01, 'base_link') for k, pose in zip(seconds, tag, strict=True)]
    gnss = [
        Event(at(k), 'gps', Reading(at(k), '', '', (y / 110574, 10 + x / 111319, z, 0), diagonal(4), NO_COVARIANCE))
        for k, (x, y, z) in zip(seconds, truth.translation, strict=True)
    ]
    events = merged(
        (one for one in scenario.events() if one.source != 'odom' or not at(10) < one.arrival < at(13)),
        islice(scenario.odometry('vio', 5), 320),
        sightings,
        gnss,
        [event('initialpose', seconds[-2], truth[-2].as_ypr(), 0.25)],
    )
    sources = {
        **AUTO,
        'vio': {**ODOM, 'level': True, 'frame': 'vio_link'},
        'pose': {**FIXES, 'frame': 'camera'},
        'tag': {'role': 'landmark'},
        'gps': {'role': 'gnss'},
    }
    sensors = {'camera': {'xyz': [0.5, 0, 0.5]}, 'vio_link': {'xyz': [0, 0, 0], 'stddev': [0.01] * 6}}
    config = configure(
        sources, two_d_mode=planar, sensors=sensors, datum={'latitude': 0, 'longitude': 10}, max_poses=60
    )
    return config, list(events)


class Pickler:
    """A wire that shares nothing, and keeps what was sent in order to see whether the sender changes it later."""

    def __init__(self):
        self.sent, self.types = [], set()

    def __call__(self, record):
        self._check_frozen(record)
        self.sent.append((record, pickle.dumps(record)))
        copy = pickle.loads(self.sent[-1][1])
        self.sent.append((copy, pickle.dumps(copy)))
        return copy

    def _check_frozen(self, value):
        self.types.add(type(value))
        if dataclasses.is_dataclass(value):
            assert value.__dataclass_params__.frozen, type(value)
        elif type(value) is dict or isinstance(value, tuple):
            for item in value.values() if type(value) is dict else value:
                self._check_frozen(item)
        else:
            assert value is None or isinstance(value, (int, float, str, bytes, Enum, np.ndarray)), type(value)


def assert_same_apart_as_together(config, events, wire, folder):
    """Over a restart."""
    folder.mkdir()
    for life in (events[: len(events) * 2 // 3], events[len(events) * 2 // 3 :]):
        apart = Apart(config, wire=wire, path=folder / 'apart.db').feed(life).finish()
        together = Run(config, life, path=folder / 'together.db').finish()
        for ours, theirs in zip(apart.live, together.live, strict=True):
            np.testing.assert_array_equal(ours, theirs)
        assert [apart.counts(name) for name in config.sources] == [together.counts(name) for name in config.sources]
        assert apart.notices() == together.notices().replace('together.db', 'apart.db')
        for run, back in ((apart, apart.back), (together, together.engine._back)):
            back.save()
            run.store.close()


def test_every_record_that_crosses_is_frozen_plain_data_and_pickling_it_changes_nothing(tmp_path):
    wire = Pickler()
    for planar in (True, False):
        assert_same_apart_as_together(*every_role(planar), wire, tmp_path / str(planar))
    twist = {'role': 'odometry', 'message': 'geometry_msgs/TwistStamped'}
    Apart(configure({'odom': twist}), wire=wire).feed([event('odom', 0, frame_id='')]).finish()
    surveyed = configure({'odom': ODOM, 'tag': {'role': 'landmark'}}, landmarks={'tag': {'xyz': [1, 2, 0]}})
    Apart(surveyed, wire=wire).feed([event('odom', 0)]).finish()
    to_peer = event('loop_closure', 0, frame_id='base_link@r2:1')
    in_fleet = Frontend(configure(fleet={'topic': '/fleet', 'name': 'r1'}))
    in_fleet.add(to_peer.source, to_peer.reading, to_peer.arrival)
    wire(in_fleet.flush())
    frozen = Drive(('odom', 'pose'), (Fault('frozen', 'pose', 2),), seconds=5)
    Apart(configure(**frozen.parameters), wire=wire).feed(frozen.events()).finish()
    turning = ImuDrive(20, lambda seconds: (1, 0, 0, 0, 0, 0.5 * np.sin(seconds)))

    def reverse_gyro(rows, times):
        rows[times > 10, 4:7] *= -1

    with_imu = Apart(imu_config(planar=False), wire=wire)
    with_imu.front.add_transforms([static('base_link', 'imu_link', AT_BASE)])
    with_imu.feed(merged(turning.wheels(), turning.imu(reverse_gyro))).finish()
    assert all(pickle.dumps(record) == data for record, data in wire.sent)
    records = {kind for kind in vars(exchange).values() if isinstance(kind, type) and issubclass(kind, tuple)}
    assert records <= wire.types


@both
@pytest.mark.parametrize('seed', range(3))
def test_a_solver_that_lags_delays_no_output_and_ends_on_the_same_map(planar, seed):
    scenario = Scenario(seed, 35, planar, lap=15, rate=20, closure_every=1, false_share=0.3, fix_every=2)
    config = configure({'odom': ODOM, 'loop_closure': CLOSURES, 'pose': FIXES}, two_d_mode=planar)
    lagging, in_line = Apart(config, seeded_lag(seed, 3)).feed(scenario.events()), Run(config, scenario.events())
    np.testing.assert_array_equal(lagging.live.stamps, in_line.live.stamps)
    assert not np.array_equal(lagging.live.poses, in_line.live.poses)
    assert against(lagging.live.after(5), in_line.live)[1] > 0.95  # What is late is missing, never invented.
    assert nees(lagging.live.after(5), scenario).mean() < 2
    sigmas, lowest, highest = against(lagging.smoothed(5), in_line.smoothed(5))
    assert sigmas < 0.02
    assert 0.98 < lowest < highest < 1.02
    assert all(lagging.counts(name)['dropped'] == in_line.counts(name)['dropped'] for name in config.sources)


@pytest.mark.parametrize('seed', range(3))
def test_a_solver_that_lags_does_not_make_the_pose_jump_when_the_leader_changes(seed):
    scenario = Scenario(seed, 30, rate=20, closure_every=0)
    wheels = (one for one in scenario.events() if not at(10) < one.arrival < at(20))
    run = Apart(configure({'odom': ODOM, 'vio': ODOM}), seeded_lag(seed, 2))
    live = run.feed(merged(wheels, islice(scenario.odometry('vio', 7), 600))).live.after(0.1)
    errors = SE3.from_quat_xyzw(live.poses).translation - scenario.truth(live.stamps).translation
    assert {one.source for one in run.estimates if at(11) < one.stamp < at(19)} == {'vio'}
    assert np.diff(live.stamps).max() <= 0.3 * SECOND
    assert np.abs(np.diff(errors, axis=0)).max() < 0.1
    assert nees(live, scenario).mean() < 3


def line(seconds):
    return [event('odom', k / 10, (k / 10,), twist=0.01) for k in range(10 * seconds + 1)]


def test_after_a_rewind_the_front_end_does_not_wait_and_the_old_maps_corrections_are_ignored():
    """The back end is busy with a closure that moves the robot by 0.3 m when time goes back."""
    lag, again = [0], [one._replace(arrival=one.arrival + 11 * SECOND) for one in line(12)]
    run = Apart(configure(), lambda: lag[0]).feed(line(10))
    lag[0] = 12 * SECOND
    run.feed([event('loop_closure', 10, (9.7,), 1e-6), event('loop_closure', 50, (50,), 1e-6, arrival=10)])
    lag[0] = 0
    run.feed(again[:60])
    assert (len(run.estimates), run.counts('loop_closure')['dropped']) == (161, {'waiting': 2})
    np.testing.assert_allclose(run.feed(again[60:]).live.poses[101:, 0], np.arange(121) / 10, atol=1e-9)
    assert (run.counts('loop_closure')['used'], run.counts('loop_closure')['dropped']) == (1, {'reset': 1})


def test_a_reset_by_the_back_end_reaches_the_front_end_and_counts_what_was_on_its_way():
    run = Apart(configure({'odom': ODOM, 'pose': FIXES})).feed(line(2))
    run.feed(event('pose', 2 - k / 100, (12 - k / 100,), 0.01, arrival=2) for k in range(9, -1, -1))
    merging = run.counts('pose')['dropped']['waiting']
    run.back.start_new_map()
    run.front.add(*event('pose', 2.005, (12,), 0.01)[1:], at(2))
    run.front.apply(run.back.take_correction())
    run.feed(line(3)[21:])
    assert run.counts('pose')['dropped'] == {'reset': merging + 1}
    assert (run.live.poses[-1, 0], run.estimates[-1].localised) == (pytest.approx(3), False)


def unaccounted(run):
    summaries = {name: run.counts(name) for name in run.front.sources}
    left = {name: one['received'] - one['used'] - sum(one['dropped'].values()) for name, one in summaries.items()}
    return {name: count for name, count in left.items() if count}


@pytest.mark.parametrize('seed', range(2))
def test_under_lag_the_counts_add_up_after_every_message(seed):
    (config, events), waiting = every_role(planar=True), set()
    run = Apart(config, seeded_lag(seed, 1))

    def check():
        assert unaccounted(run) == {}
        waiting.add(run.counts('pose')['dropped'].get('waiting', 0))

    run.feed([*events, *(one._replace(arrival=one.arrival + 25 * SECOND) for one in events[:400])], check)
    assert 'went backwards' in run.notices()
    assert max(waiting) > 10


def test_the_counts_show_a_message_that_is_lost(monkeypatch):
    """`waiting` is counted where the messages are, and is not what is left over."""
    monkeypatch.setattr(Merger, 'add', lambda self, observation: [])
    assert unaccounted(Run(configure(), [*line(2), event('loop_closure', 2, (2,), 0.01)])) == {'loop_closure': 1}


def test_the_front_end_keeps_only_the_odometry_since_the_latest_correction():
    run = Apart(configure(), seeded_lag(0, 2)).feed(line(300))
    assert 0 < len(run.front._map.odometries['odom'].track) < 60


def test_a_back_end_that_never_answers_costs_no_output_and_a_flood_stays_bounded():
    run = Apart(configure(), lambda: 10**6 * SECOND).feed(line(60))
    run.feed(event('loop_closure', 60, (60 + k * 1e-6,), 1.0) for k in range(2100))
    assert (len(run.estimates), run.live.poses[-1, 0], run.front.lag > 59) == (601, pytest.approx(60), True)
    assert run.counts('loop_closure')['dropped'] == {'overflow': 100, 'waiting': 2000}
