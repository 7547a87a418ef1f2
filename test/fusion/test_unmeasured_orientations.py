"""Orientations that nothing has measured: placeholders in messages, a parked robot's heading, a planar robot's tilt."""

import numpy as np
import pytest

from drives import NO_POSE, Drive, Recorded, from_rest, weaving
from real_data import husky
from se3_manifold import SE3
from se3_manifold.fusion import roles
from support import Run, at, changed, configure, event, merged, nees, shared, static

AUTO = {'role': 'odometry'}
POSES = {'odom': AUTO, 'pose': {'role': 'pose'}}
GNSS = {'odom': AUTO, 'gps': {'role': 'gnss'}}
DATUM = {'latitude': 0, 'longitude': 10}
START = (3, 4, 0, 2.8, 0, 0)
MAST, CENTRE = (-0.8, 0.4, 1.0), (0, 0, 0)
CLAIMS = {'alike': [2e-3] * 3 + [1e-4] * 3, 'marked': [1e-3, 1e-4, 1e6, 1e6, 1e6, 1e-4], 'zero': None, 'none': 0}
CLAIMS['loose'] = [1e-3] * 5 + [0.03]  # The Husky's.
both = pytest.mark.parametrize('planar', [True, False])


def under_gnss(odometry, fixes, arm, sources=GNSS, path='', **parameters):
    config = configure(sources, datum=DATUM, **parameters)
    return Run(config, merged(odometry, fixes), [static('base_link', 'antenna', [*arm, 0, 0, 0])], path)


def heading_errors(drive, track):
    return np.degrees(np.abs(drive.errors(track)[:, 5]))


def swing(track):
    return np.degrees(np.ptp(np.unwrap(SE3.from_quat_xyzw(track.poses).as_ypr()[:, 3])))


def tilts(track):
    return np.degrees(2 * np.arcsin(np.hypot(track.poses[:, 3], track.poses[:, 4])))


def sigmas(drive, track):
    return np.abs(drive.errors(track)) / np.sqrt(np.einsum('nii->ni', track.covariances) + 1e-12)


# Placeholders.


@both
@pytest.mark.parametrize(
    ('w', 'variances'), [(1, [0.0025] * 2 + [0] * 4), (-1, [0.0025] * 3 + [0] * 3), (0, 0.0025), (0, 0), (1, 0)]
)
def test_fixes_whose_orientation_was_never_measured_give_their_position_only(planar, w, variances):
    drive = Drive(15, from_rest(3), START, seed=3)
    fixes = [
        changed(event('pose', seconds, variances=variances), values=(*position, 0.0, 0.0, 0.0, w))
        for seconds, position in zip(*drive.positions(4, (0.05, 0.05, 0)), strict=True)
    ]
    run = Run(configure(POSES, two_d_mode=planar), merged(drive.odometry(), fixes))
    assert heading_errors(drive, run.live.after(7)).max() < 5
    assert sigmas(drive, run.live.after(0.5))[:, 5].max() < 4
    assert run.front.notices.by_key['pose', 'position_only'].level == 'info'
    assert run.counts('pose')['dropped'] == {}


def test_the_shared_bag_with_positions_only():
    recorded = Recorded('position_only')
    run = recorded.run({'odom': AUTO, 'position': {'role': 'pose'}})
    assert heading_errors(recorded, run.live)[60:].max() < 5


@both
def test_an_identity_with_a_variance_is_believed_as_amcl_sends_it(planar):
    turned = [event('odom', k / 10, (0, 0, 0, 1), twist=1e-4) for k in range(20)]
    run = Run(
        configure(POSES, two_d_mode=planar), merged(turned, [event('pose', 1, (5,), [0.25, 0.25, 0, 0, 0, 0.01])])
    )
    assert run.live.poses[-1] == pytest.approx([5, *NO_POSE[1:]], abs=1e-3)
    assert run.live.covariances[-1, 5, 5] == pytest.approx(0.01, rel=0.05)
    assert 'never measured' not in run.notices()


def test_one_identity_without_a_covariance_is_where_the_heading_starts_from():
    turned = [event('odom', k / 10, (0, 0, 0, 1), twist=1e-4) for k in range(20)]
    track = Run(configure(POSES, two_d_mode=True), merged(turned, [event('pose', 1, (5,))])).live
    assert track.poses[-1] == pytest.approx([5, *NO_POSE[1:]], abs=1e-3)
    assert track.covariances[-1, 5, 5] > 1


@both
@pytest.mark.parametrize(('w', 'variances'), [(1, [4e-4] * 3 + [0] * 3), (0, 0), (1, 0)])
def test_sightings_without_an_orientation_remove_drift(planar, w, variances):
    drive, camera = Drive(20, lambda _: (1, 0, 0, 0, 0, 0.3), seed=5), (0.2, 0, 0.5, -np.pi / 2, 0, -np.pi / 2)
    sightings = []
    for k, seconds in enumerate(drive.times(3, 0.1)):
        seen = (drive.truth(at(seconds)) @ SE3.from_ypr(camera)).inverse() @ [8 * (k % 2) - 4, 3, 1]
        sighting = event('tag', seconds, variances=variances, frame_id='camera', child=f'ball{k % 2}')
        sightings.append(changed(sighting, values=(*(seen + drive.random.normal(0, 0.02, 3)), 0.0, 0.0, 0.0, w)))
    config = configure({'odom': AUTO, 'tag': {'role': 'landmark'}}, two_d_mode=planar)
    odometry = drive.odometry(stddev=(0.15, 0.05, 0, 0, 0, 0.03))
    run = Run(config, merged(odometry, sightings), [static('base_link', 'camera', camera)])
    assert drive.worst_error(run.live) < 0.25
    assert heading_errors(drive, run.live).max() < 4
    assert run.counts('tag')['dropped'] == {}


def test_a_closure_whose_orientation_has_no_variance_does_not_turn_the_robot():
    drive = Drive(12, lambda seconds: (1 if seconds < 5 else -1 * (seconds < 10), 0, 0, 0, 0, 1.0 * (seconds > 10)))
    closure = event('loop_closure', 12, variances=[1e-4] * 3 + [0] * 3, frame_id=f'base_link@{at(0) / 1e9:.3f}')
    run = Run(configure(two_d_mode=True), [*drive.odometry(), closure])
    assert run.counts('loop_closure')['used'] == 1
    assert heading_errors(drive, run.smoothed()).max() < 2


@pytest.mark.parametrize(
    ('turn_rate', 'has_twist', 'is_named'), [(0.3, True, True), (0.3, False, True), (0, True, False)]
)
def test_an_odometry_that_never_turns_is_named_unless_it_drives_sideways(turn_rate, has_twist, is_named):
    odometry = Drive(8, lambda _: (1, 0.5, 0, 0, 0, turn_rate)).odometry()
    events = [
        changed(one, values=(*one.reading.values[:3], *NO_POSE[3:]), twist=one.reading.twist * has_twist)
        for one in odometry
    ]
    assert ('never measured' in Run(configure(), events).notices()) == is_named


# A parked robot.


@pytest.mark.parametrize(
    ('planar', 'rate', 'stddev', 'arm', 'wander', 'claim'),
    [
        (True, 2, 1.0, CENTRE, 0, 'alike'),
        (True, 1, 1.0, MAST, 20, 'loose'),
        (False, 1, 1.0, MAST, 0, 'marked'),
        (False, 5, 1.0, MAST, 20, 'alike'),
        (False, 1, 0.02, CENTRE, 20, 'zero'),
        (True, 10, 0.02, MAST, 0, 'jitters'),
    ],
)
def test_a_parked_robot_holds_its_heading_and_finds_it_when_it_drives_off(planar, rate, stddev, arm, wander, claim):
    drive, sources = Drive(32, from_rest(20), START, seed=rate), GNSS
    if claim == 'jitters':
        sources = {**GNSS, 'odom': {**AUTO, 'message': roles.TWIST_WITH_COVARIANCE_MSG}}
    odometry = drive.twists(drive.times(10)) if claim == 'jitters' else drive.odometry(variances=CLAIMS[claim])
    live = under_gnss(odometry, drive.gnss(rate, stddev, arm, wander), arm, sources, two_d_mode=planar).live.after(0.5)
    parked = live.only(live.stamps < at(20))
    assert swing(parked) < 5
    assert parked.covariances[:, 5, 5].min() > 1
    assert heading_errors(drive, live.after(30 if stddev == 1 else 22)).max() < 20
    assert sigmas(drive, live)[:, [0, 1, 5]].max() < 5
    assert drive.seconds_misled(live) < 0.5
    assert tilts(live).max() < 15


def test_the_shared_bag_of_a_parked_robot():
    live = Recorded('parked').run({'odom': AUTO, 'fix': {'role': 'gnss'}}, two_d_mode=True).live
    assert swing(live) < 10
    assert live.covariances[:, 5, 5].min() > 0.25


def test_a_robot_that_parks_after_a_drive_holds_its_heading_whatever_noise_its_wheels_claim():
    drive = Drive(80, lambda seconds: np.multiply(weaving(seconds), seconds < 10), START)
    odometry = drive.odometry(5, variances=CLAIMS['loose'])
    live = under_gnss(odometry, drive.gnss(1, 0.2, MAST, 20), MAST, two_d_mode=True).live.after(13)
    assert swing(live) < 10
    assert sigmas(drive, live)[:, 5].max() < 3


def test_a_turn_on_the_spot_shows_the_heading_only_with_a_lever_arm():
    drive = Drive(12, from_rest(4, lambda _: (0, 0, 0, 0, 0, 0.4)), START)
    with_arm, without = (
        under_gnss(drive.odometry(), drive.gnss(2, 0.02, arm), arm, two_d_mode=True).live for arm in (MAST, CENTRE)
    )
    assert heading_errors(drive, with_arm.after(8)).max() < 3
    assert np.ptp(heading_errors(drive, without)) < 3 < without.covariances[-1, 5, 5]


def test_a_robot_that_drives_off_as_its_fixes_end_may_be_anywhere_on_a_circle():
    drive = Drive(25, from_rest(5), START)
    fixes = [one for one in drive.gnss(2, 0.02) if one.arrival < at(5)]
    live = under_gnss(drive.odometry(), fixes, CENTRE, two_d_mode=True).live.after(1)
    assert drive.worst_error(live) > 20
    assert nees(live, drive).max() < 4


def test_a_heading_stays_held_over_a_restart(tmp_path):
    drive = Drive(30, from_rest(20), START)
    events, lives = list(merged(drive.odometry(), drive.gnss(2, 0.3, MAST))), []
    for part in (events[:100], events[100:]):
        run = under_gnss(part, [], MAST, path=tmp_path / 'map.db').save()
        lives.append(run.live)
        run.store.close()
    assert swing(lives[1].only(lives[1].stamps < at(20))) < 3
    assert heading_errors(drive, lives[1].after(27)).max() < 8


# A planar odometry in three dimensions.


def over_a_ramp(seconds):
    """It climbs at 11 degrees from 10 s to 30 s."""
    forward, *_, turn_rate = weaving(seconds)
    return forward, 0, 0, 0, 0.1 * (28 < seconds < 30) - 0.1 * (10 < seconds < 12), turn_rate * (not 9 < seconds < 31)


@pytest.mark.parametrize('claim', ['marked', 'zero'])
def test_a_planar_robot_stays_upright_on_a_long_straight_road_while_it_is_thinned(claim):
    drive = Drive(100, lambda _: (1, 0, 0, 0, 0, 0), START)
    fixes = drive.gnss(1, (1, 1, 3), MAST, correlation_time=10)
    run = under_gnss(drive.odometry(5, variances=CLAIMS[claim]), fixes, MAST, max_poses=40)
    assert max(tilts(run.live).max(), tilts(run.smoothed(5)).max()) < 15


@pytest.mark.parametrize(('claim', 'witness'), [('alike', 'gps'), ('none', 'pose'), ('zero', 'vio')])
def test_a_planar_robot_follows_a_ramp_that_another_source_sees(claim, witness):
    drive = Drive(35, over_a_ramp)
    role, others = {
        'gps': ('gnss', drive.gnss(2, 0.02)),
        'pose': (
            'pose',
            [
                event('pose', one, drive.truth(at(one)).as_ypr() + drive.random.normal(0, 0.02, 6), 4e-4)
                for one in drive.times(2, 0.2)
            ],
        ),
        'vio': ('odometry', drive.odometry(stddev=[0.02] * 3 + [0.003] * 3, source='vio')),
    }[witness]
    wheels = drive.odometry(variances=CLAIMS[claim], flat=True)
    live = under_gnss(wheels, others, CENTRE, {'odom': AUTO, witness: {'role': role}}).live.after(3)
    assert live.poses[-1, 2] > 3
    assert np.abs(drive.errors(live)[:, 2]).max() < 0.3
    assert np.quantile(sigmas(drive, live)[:, 2:5], 0.95) < 3
    assert tilts(live.after(20))[0] == pytest.approx(11.5, abs=3)


def test_an_odometry_that_leaves_its_plane_is_free_to_roll():
    drive = Drive(20, lambda seconds: (1, 0, 0, 0.06, 0, 0.2))
    run = under_gnss(drive.odometry(stddev=[0.02] * 3 + [0.003] * 3), drive.gnss(1, 0.05), CENTRE)
    assert tilts(run.live).max() > 30
    assert np.degrees(np.abs(drive.errors(run.live.after(15))[:, 3:])).max() < 4


def test_the_husky_stays_upright():
    _, _, run = husky(shared('data/bags/robot_localization_test1.bag'), False, lambda _: False)
    assert max(tilts(run.live).max(), tilts(run.smoothed(10)).max()) < 20
