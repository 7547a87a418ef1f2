"""Sensors whose mounts are on /tf, against the truth and against the same sensor on a head that stands still."""

from dataclasses import replace

import numpy as np
import pytest

from panning import CAMERA, MAST, SOURCES, STATIC, Head, HeadRun
from se3_manifold import SE3
from se3_manifold.fusion.config import TransformerConfig
from se3_manifold.fusion.frames import Frames
from se3_manifold.fusion.geodesy import east_north_up
from se3_manifold.fusion.keys import Mount, Offset
from se3_manifold.fusion.readings import NO_COVARIANCE, SECOND, Dropped, ImuValues, Reading
from se3_manifold.fusion.roles import TF_MSG
from se3_manifold.fusion.status import Notices
from se3_manifold.fusion.transformer import transformed
from se3_manifold.workbench.simulation import Event
from support import ODOM, at, changed, configure, diagonal, event, merged, static

SHORT = Head(seconds=8)


def run(head, name, observations, source=(), transforms=None, **parameters):
    return HeadRun(
        head.configure(name, source, **parameters), head.events(observations, transforms=transforms)
    ).finish()


def sensors_in(done):
    return [key for key in done.graph._vertices if isinstance(key, (Mount, Offset))]


def on_tf(parent, child, pose, seconds, ahead=0.0):
    return [Event(at(one), 'tf', replace(static(parent, child, pose), stamp=at(one + ahead))) for one in seconds]


def still_head(seconds, ahead=0.0):
    return list(
        merged(
            on_tf('mast', 'pan', [0, 0, 0.3, 0, 0, 0], seconds, ahead),
            on_tf('pan', 'tilt', [0.1, 0, 0, 0, 0, 0], seconds, ahead),
        )
    )


@pytest.mark.parametrize('planar', [True, False])
@pytest.mark.parametrize(
    ('name', 'messages'), [('tags', Head.sightings), ('pose', Head.fixes), ('loop_closure', Head.closures)]
)
def test_a_head_that_moves_is_as_accurate_as_one_that_stands(planar, name, messages):
    scores = []
    for swing in (0, 1):
        head = Head(seed=1, seconds=12, planar=planar, swing=swing)
        done = run(head, name, sent := messages(head))
        assert (done.counts(name)['used'], done.notices(), len(sensors_in(done))) == (len(sent), '', 1)
        scores.append(head.score(done.live))
    (fixed_error, fixed_nees), (error, nees) = scores
    assert error < 1.2 * fixed_error
    assert nees == pytest.approx(fixed_nees, rel=0.3)


def test_fast_sightings_from_a_moving_camera_are_merged():
    head = replace(SHORT, seconds=5)
    done = run(head, 'tags', sent := head.sightings(rate=40))
    assert done.counts('tags')['used'] >= 0.98 * len(sent)
    assert done.engine.snapshot().observations < len(sent) / 3
    assert head.score(done.live)[0] < 0.05


def test_the_error_of_interpolating_a_slow_joint_is_in_the_covariance():
    head = Head(seconds=12, tf_rate=2)
    done = run(head, 'tags', head.sightings())
    assert 'outlier' not in done.counts('tags')['dropped']
    assert done.counts('tags')['consistency'] < 2


def test_an_antenna_on_the_head_has_its_lever_arm_turned_by_the_fused_heading():
    head, datum = Head(seconds=15), {'latitude': 48.0, 'longitude': 11.0, 'altitude': 0.0}
    config, stamps = head.configure('gps', datum=datum), head.stamps(5, 0.137)
    origin = np.array([*datum.values()])
    slopes = np.column_stack([east_north_up(config.datum, *(origin + step)) for step in 1e-4 * np.eye(3)]) / 1e-4
    points = head.camera(stamps).translation + np.random.default_rng(0).normal(0, 0.02, (len(stamps), 3))
    fixes = [
        Event(stamp, 'gps', Reading(stamp, 'camera', '', (*place, 0), diagonal([4e-4] * 3 + [0] * 3), NO_COVARIANCE))
        for stamp, place in zip(stamps.tolist(), origin + np.linalg.solve(slopes, points.T).T, strict=True)
    ]
    done = HeadRun(config, head.events(fixes)).finish()
    error, nees = head.score(done.live.after(6))
    assert (done.counts('gps')['used'], len(sensors_in(done))) == (len(fixes), 1)
    assert error < 0.05  # The lever arm is 0.47 m.
    assert nees < 2


def test_a_sighting_that_is_seconds_late_finds_its_mount():
    sightings = SHORT.sightings(rate=2)
    late = [*sightings[:3], *(one._replace(arrival=one.arrival + 4 * SECOND) for one in sightings[3:])]
    runs = [run(SHORT, 'tags', sent) for sent in (sightings, late)]
    np.testing.assert_allclose(runs[1].smoothed().poses, runs[0].smoothed().poses, atol=2e-3)


def test_the_mount_is_looked_up_at_the_stamp_with_its_time_offset():
    behind = [changed(one, stamp=one.reading.stamp - SECOND // 2) for one in SHORT.fixes()]
    runs = run(SHORT, 'pose', SHORT.fixes()), run(SHORT, 'pose', behind, {'time_offset': 0.5})
    np.testing.assert_array_equal(*(one.live.poses for one in runs))


@pytest.mark.parametrize(('period', 'ahead', 'lost'), [(0.1, 0.1, 0), (0.02, 0.5, 1), (1, 1, 0), (2.5, 0, 0)])
def test_a_fixed_mount_that_is_repeated_on_tf_acts_like_a_static_one(period, ahead, lost):
    head, sensors = replace(SHORT, swing=0), {'camera': {'stddev': [0.01] * 6}}
    links = still_head(np.arange(-0.2, 8.1, period), ahead)
    done = run(head, 'pose', head.fixes(), transforms=links, sensors=sensors)
    config, statics = head.configure('pose', sensors=sensors), [*STATIC, *(one.reading for one in links[:2])]
    expected = HeadRun(config, head.events(head.fixes()[lost:], transforms=[]), statics).finish()
    assert (done.counts('pose')['dropped'], done.notices()) == ({'no_transform': lost} if lost else {}, '')
    np.testing.assert_allclose(done.live.poses[-1], expected.live.poses[-1], atol=1e-6)
    assert not expected.front.frames.wanted_children


@pytest.mark.parametrize(('end', 'advice'), [(99, 'Has that transform stopped'), (4, 'moved in a gap of 2.0 s')])
def test_while_a_joint_is_silent_its_messages_are_dropped_and_it_is_named(end, advice):
    links = [one for one in SHORT.transforms() if one.reading.child == 'pan' or not at(2) < one.reading.stamp < at(end)]
    done = run(SHORT, 'pose', SHORT.fixes(), transforms=links)
    counts = done.counts('pose')
    assert counts['dropped'] == ({'no_transform': 8} if end == 4 else {'no_transform': 12, 'waiting': 12})
    assert counts['used'] + sum(counts['dropped'].values()) == counts['received'] == 32
    assert 'pan -> tilt' in done.notices()
    assert advice in done.notices()


def test_a_closure_to_before_the_joint_was_followed_is_dropped_with_the_cure():
    head = Head(seconds=12)
    done = run(
        head, 'loop_closure', head.closures(), transforms=[one for one in head.transforms() if one.arrival > at(5)]
    )
    assert done.counts('loop_closure')['dropped'] == {'no_transform': 6}
    assert "A source's `frame` is followed from the start" in done.notices()


@pytest.mark.parametrize(('on_time_jump', 'step'), [('continue', -1.5), ('continue', 3600), ('reset', -4)])
def test_no_mount_is_taken_from_the_other_side_of_a_jump_of_the_clock(on_time_jump, step):
    def stepped(one):
        shift = round(step * SECOND) * (one.reading.stamp > at(4.15))
        return changed(one, stamp=one.reading.stamp + shift)._replace(arrival=one.arrival + shift)

    events = SHORT.events(SHORT.fixes())
    done = HeadRun(SHORT.configure('pose', on_time_jump=on_time_jump), map(stepped, events)).finish()
    counts = done.counts('pose')
    assert counts['used'] >= 30
    assert set(counts['dropped']) <= {'no_transform'}
    assert counts['used'] + sum(counts['dropped'].values()) == 32
    assert np.linalg.norm(done.live.poses[-1, :3] - SHORT.drive.truth(np.array(at(8))).translation) < 0.06


def test_an_uncertain_mount_before_the_joint_is_estimated_and_one_behind_it_widens_each_message():
    head, stddev = Head(seconds=15), [0.0, 0.0, 0.0, 0.0, 0.0, 0.1]
    askew = {'mast': {'xyz': MAST[:3], 'rpy': [0.0, 0.0, MAST[3] + 0.08], 'stddev': stddev}}
    done = run(head, 'pose', head.fixes(), sensors=askew)
    (mount,) = sensors_in(done)
    assert SE3.from_quat_xyzw(done.graph.pose(mount)).as_ypr()[3] == pytest.approx(-0.08, abs=0.01)
    assert done.notices() == ''

    askew = {
        'camera': {'parent': 'tilt', 'xyz': CAMERA[:3], 'rpy': [CAMERA[5], 0.0, CAMERA[3] + 0.08], 'stddev': stddev}
    }
    done = run(head, 'pose', head.fixes(), sensors=askew)
    assert done.counts('pose')['dropped'] == {}
    assert 'sensors.camera: it is behind a joint that moves' in done.notices()


def test_odometry_and_an_imu_take_a_fixed_mount_from_tf_and_refuse_one_that_moves():
    mount, times = [0.5, 0.2, 0.3, 1.0, 0, 0], np.arange(41) / 10
    truth = SE3.from_ypr([[one, 0, 0, one / 4, 0, 0] for one in times])
    seen = (truth @ SE3.from_ypr(mount)).as_ypr()
    odometry = [event('odom', one, pose, child='unit', twist=1e-4) for one, pose in zip(times, seen, strict=True)]
    rates = ImuValues(rate_z=0.25, force_z=9.81)
    imu = [Event(at(one), 'imu', Reading(at(one), 'unit', '', rates, NO_COVARIANCE, NO_COVARIANCE)) for one in times]
    links = [*on_tf('base_link', 'unit', mount, [0.25, 1.25]), *on_tf('base_link', 'unit', [0] * 6, [3.05])]
    done = HeadRun(configure({'odom': ODOM, 'imu': {'role': 'imu'}}, two_d_mode=True), merged(odometry, imu, links))
    np.testing.assert_allclose(done.live.poses[:, :2], truth.translation[:31, :2], atol=1e-3)
    for name in ('odom', 'imu'):
        assert (done.counts(name)['used'], done.counts(name)['dropped']) == (31, {'moving_mount': 10})
    assert 'by base_link -> unit on /tf. An odometry or an IMU needs a fixed mount' in done.notices()
    assert 'unknown_frame' not in done.notices()


@pytest.mark.parametrize(('top', 'odom_frame'), [('odom', 'odom'), ('start', 'start'), ('start', 'odom')])
def test_no_chain_leads_through_the_odometry_or_the_map(top, odom_frame):
    robot = [one._replace(source='tf') for one in SHORT.drive.events()]
    links = merged([changed(one, frame_id=top) for one in robot], on_tf('map', top, [0] * 6, range(8)))
    sources = {'odom': ODOM, 'pose': {'role': 'pose'}, 'tags': {'role': 'landmark'}}
    seen = [event(name, k, (1,), 0.01, frame_id=top) for k in range(1, 8) for name in ('pose', 'tags')]
    done = HeadRun(configure(sources, odom_frame=odom_frame), SHORT.events(seen, transforms=links))
    assert done.counts('pose')['dropped'] == done.counts('tags')['dropped'] == {'unknown_frame': 7}


def test_a_fixed_transform_above_the_base_is_followed():
    odometry = [event('odom', k / 10, (k / 10,), child='base_footprint') for k in range(20)]
    links = on_tf('base_footprint', 'base_link', [0, 0, 0.1, 0, 0, 0], [0.25, 1.25])
    done = HeadRun(configure({'odom': ODOM}), merged(odometry, links))
    np.testing.assert_allclose(done.live.poses[:, :3], [[k / 10, 0, 0.1] for k in range(20)], atol=1e-9)


def test_the_transformer_carries_a_tag_to_the_base_and_no_further():
    frames, stamp = Frames({}, 'base_link'), np.array([at(1.01)])
    frames.add_all(STATIC, Notices())
    seen = event('tag', 1.01, (1, 2, 3), 1e-4, 'camera', 'tag0').reading
    frames.want('camera', seen_from='r1/odom')
    for one in merged(SHORT.transforms(), on_tf('r1/odom', 'base_link', [5, 0, 0, 0, 0, 0], range(8))):
        frames.add_joint(one.reading)
    answer = transformed(TransformerConfig(target_frame='base_link'), frames, seen).reading
    np.testing.assert_allclose(answer.values[:3], SHORT.mount(stamp)[0] @ np.array([1.0, 2, 3]), atol=2e-3)
    with pytest.raises(Dropped, match='unknown_frame'):
        transformed(TransformerConfig(target_frame='r1/odom'), frames, seen)


def test_a_tag_on_tf_is_no_mount():
    sources = {'odom': ODOM, 'tags': {**SOURCES['tags'], 'topic': '/tf', 'message': TF_MSG, 'child': 'tag*'}}
    events = SHORT.events(SHORT.sightings(rate=1), SHORT.sightings(rate=1, source='tf'))
    frames = HeadRun(configure(sources), events).front.frames
    assert frames.wanted_children == {'pan', 'tilt'}
    assert (frames.names(), frames.connected('base_link', 'camera')) == (['mast', 'camera'], False)
    with pytest.raises(Dropped, match='unknown_frame'):
        frames.find_at('base_link', 'tag0', at(4))
    assert 'tag0' not in frames.wanted_children


def test_a_joint_keeps_a_bounded_past_and_survives_bad_transforms(monkeypatch):
    monkeypatch.setattr('se3_manifold.fusion.tf_tree._JOINT_SAMPLES_KEPT', 80)
    frames = Frames({}, 'base_link')
    frames.want('arm')

    def add(seconds, x):
        frames.add_joint(Reading(at(seconds), 'base_link', 'arm', (x, 0, 0, 0, 0, 0, 1), NO_COVARIANCE, NO_COVARIANCE))

    for k in range(1200):  # It moves for 20 s, and then stands for 100 s.
        add(k / 10, min(k / 10, 20))
    add(1e6, 7), add(120, 20), add(119.95, 7)
    with pytest.raises(Dropped, match='not_finite'):
        add(120.1, np.nan)
    for seconds, x in ((15.03, 15.03), (70, 20), (120, 20)):
        assert frames.find_at('arm', 'base_link', at(seconds)).pose[0] == pytest.approx(-x)
    for seconds in (5, 120.01):
        with pytest.raises(Dropped, match='no_transform'):
            frames.find_at('base_link', 'arm', at(seconds))
    frames.add_all([static('base_link', 'arm', [3, 0, 0, 0, 0, 0])], Notices())
    assert (frames.find_at('base_link', 'arm', 0).pose[0], frames.wanted_children) == (3, set())
