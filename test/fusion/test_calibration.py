"""Odometry calibrates itself. The truth is that of the simulation."""

import re
import shutil
from dataclasses import replace

import numpy as np
import pytest

from calibration_drives import Outing
from se3_manifold import SE3
from se3_manifold.fusion.kernel import Odometer, Predictor, bias_slopes
from se3_manifold.fusion.readings import IDENTITY, NO_COVARIANCE, SECOND
from se3_manifold.workbench.simulation import Scenario
from support import AUTO, ROOT, Run, against, at, changed, configure, nees, numeric_jacobian, with_odometry_from_zero

BIASES = (0.067, -0.04, 0.03, 0.01)
NAMES = ('scale', 'turn_scale', 'mount_yaw', 'yaw_per_metre')
BIASED = Outing(biases=BIASES, role='pose', seconds=100, outage=(70, 100))
both = pytest.mark.parametrize('planar', [True, False])


def found(run):
    """The biases and their standard deviations, as the user is told them."""
    run.engine.snapshot()
    biases = run.counts('odom')['biases']
    return np.array([[biases.get(name + suffix, 0.0) for name in NAMES] for suffix in ('', '_stddev')])


def true_twist(twist, biases, seconds):
    scale, turn_scale, mount_yaw, yaw_per_metre, *offsets = biases
    turned = SE3.exp([0, 0, 0, 0, 0, mount_yaw]).adjoint() @ twist
    return (
        turned * [*[1 + scale] * 3, 1, 1, 1 + turn_scale]
        + [0, 0, 0, 0, 0, yaw_per_metre * twist[0]]
        - np.pad(offsets, (3, 0)) * seconds
    )


def test_what_a_bias_does_to_a_motion_matches_finite_differences():
    twist = np.array([0.5, 0.05, 0.02, 0.01, -0.02, 0.15])
    measured = SE3.exp(twist)
    expected = numeric_jacobian(lambda biases: SE3.exp(true_twist(twist, biases, 0.5)).minus(measured), 7)
    np.testing.assert_allclose(bias_slopes(measured._values[None], np.array([0.5]), False)[0], expected, atol=2e-3)


def test_the_fast_path_carries_the_biases_uncertainty_as_monte_carlo_does():
    random, twist, steps = np.random.default_rng(0), np.array([0.1, 0, 0, 0, 0, 0.02]), 50
    root = random.normal(0, 0.003, (10, 10))  # Of the start's error and four biases, which are correlated.
    joint, mean = np.pad(root @ root.T, (0, 3)), np.pad(BIASES, (0, 3))
    odometer, predictor = Odometer(False), Predictor()
    odometer.configure(IDENTITY, np.zeros(6), 0)
    odometer.bridge(0, IDENTITY, NO_COVARIANCE, False, 0.0, 0.0)
    predictor.set(0, IDENTITY, joint[:6, :6].copy())
    predictor.calibrate(mean, joint[6:, 6:].copy(), joint[:6, 6:].copy())
    for step in range(1, steps + 1):
        odometer.extend(step * SECOND, SE3.exp(step * twist)._values, NO_COVARIANCE, NO_COVARIANCE, 0, 1.0)
        pose, covariance = predictor.advance(odometer.track, step * SECOND, np.ones(7), np.zeros(6))
    draws = np.pad(random.standard_normal((3000, 10)) @ root.T, ((0, 0), (0, 3)))
    ends = SE3.exp(draws[:, :6]) @ SE3.exp([steps * true_twist(twist, mean + draw[6:], 0) for draw in draws])
    errors = ends.translation - pose[:3]
    np.testing.assert_allclose(errors.mean(axis=0), 0, atol=0.02)
    np.testing.assert_allclose(np.cov(errors.T), covariance.reshape(6, 6)[:3, :3], rtol=0.15, atol=2e-4)


@both
@pytest.mark.parametrize('max_poses', [20000, 40])
def test_all_four_biases_are_found_and_carry_the_robot_through_an_outage(planar, max_poses):
    outing = replace(BIASED, planar=planar)
    run = outing.run(max_poses=max_poses)
    biases, stddevs = found(run)
    assert (np.abs(biases - BIASES) < 4 * stddevs).all()
    assert (stddevs < [0.003, 0.008, 0.008, 0.001]).all()
    for track in (run.live.after(70), run.smoothed().after(70)):
        errors, squares = outing.position_errors(track)
        assert errors.max() < 1.0  # The raw wheels end 4 m off.
        assert 0.1 < squares.mean() < 3


def test_the_user_is_told_in_words():
    run = BIASED.run().finish()
    pattern = (
        r'it reads 6\.[1-5]% short, it turns [34]\.\d% too much, it is mounted 1\.[5-9]° to the left,'
        r' the robot pulls 0\.[56]\d?° a metre to the left of what it reads'
    )
    assert re.fullmatch(pattern, run.counts('odom')['calibration'])
    assert re.search(f'odom: {pattern}', run.notices())


@pytest.mark.parametrize('role', ['gnss', 'pose'])
def test_sound_odometry_stays_honest(role):
    values = []
    for seed in range(10):
        outing = Outing(seed, seconds=40, role=role)
        run = outing.run().finish()
        values.append(nees(run.live.after(5), outing).mean())
        assert (np.abs(found(run)[0]) <= 4 * found(run)[1]).all()
    assert 0.85 < np.mean(values) < 1.15


def test_fixes_of_the_position_alone_leave_the_mount_s_yaw_out():
    assert (found(Outing(seconds=20).run())[1] > 0).tolist() == [True, True, False, True]


@pytest.mark.parametrize(
    'outing',
    [Outing(weave=0, wheel_noise=(0.02, 0.05), rate=5), Outing(parked=(5, 120), wheel_noise=(0.05, 0.02), rate=5)],
)
def test_noise_without_motion_does_not_shrink_the_scales(outing):
    assert np.abs(found(replace(outing, role='pose', stddev=0.005).run())[0, :2]).max() < 0.04


def test_odometry_that_is_taken_at_its_word_is_not_calibrated():
    sources = {'odom': {'role': 'odometry', 'covariance': 'twist'}, 'fix': {'role': 'pose'}}
    assert not found(Run(configure(sources, two_d_mode=True), replace(BIASED, seconds=20).events())).any()


def test_the_biases_are_kept_over_a_night_with_their_uncertainty(tmp_path):
    events = BIASED.events()
    first = Run(BIASED.config(max_poses=40), [one for one in events if one.arrival < at(70)], path=tmp_path / 'map.db')
    first.save().store.close()
    second = Run(BIASED.config(max_poses=40), path=tmp_path / 'map.db')
    np.testing.assert_allclose(found(second), found(first), rtol=0.05)
    night = 40_000 * SECOND
    morning = with_odometry_from_zero([one for one in events if one.arrival >= at(70)])
    second.feed(changed(one, stamp=one.reading.stamp + night)._replace(arrival=one.arrival + night) for one in morning)
    driven = np.linalg.norm(second.live.poses[-1, :2] - second.live.poses[0, :2])
    assert driven == pytest.approx(
        np.linalg.norm(np.diff(BIASED.truth([at(70), at(100)]).translation, axis=0)), abs=0.6
    )
    assert (found(second)[1] > found(first)[1]).all()  # The user may have corrected the driver meanwhile.


def test_a_kept_file_with_biases_and_a_persistent_error_opens_whole(tmp_path):
    """The file holds the first 60 s of this outing."""
    outing = replace(BIASED, stddev=0.2, correlation_time=10, outage=(0, 0))
    path = shutil.copy(ROOT / 'test/data/state_v4_calibrated.db', tmp_path)
    run = Run(outing.config(max_poses=40), path=path)
    biases, stddevs = found(run)
    assert (np.abs(biases - BIASES) < 3 * stddevs).all()
    assert (stddevs < [0.012, 0.025, 0.025, 0.005]).all()
    assert 3 < run.counts('fix')['correlation_time'] < 40
    assert 0.2 < nees(run.feed(one for one in outing.events() if one.arrival >= at(60)).live, outing).mean() < 2.5


def test_optimize_takes_the_biases_out_of_a_state_file_s_edges(cli, tmp_path):
    run = Run(BIASED.config(), BIASED.events(), path=tmp_path / 'map.db').save()
    cli('optimize', tmp_path / 'map.db', '-o', tmp_path / 'map.g2o')
    lines = (tmp_path / 'map.g2o').read_text().splitlines()
    end = np.array([line.split()[2:4] for line in lines if line.startswith('VERTEX')][-1], float)
    assert np.linalg.norm(end - BIASED.truth(run.graph.stamps[-1:]).translation[0, :2]) < 1


def with_biased_odometry(events, scale=0.0, yaw_per_metre=0.0):
    previous = pose = None
    for one in events:
        if one.source == 'odom':
            reported = SE3.from_quat_xyzw(one.reading.values)
            step = np.zeros(6) if previous is None else reported.minus(previous)
            previous, pose = (
                reported,
                (reported if pose is None else pose).plus(true_twist(step, [scale, 0, 0, yaw_per_metre, 0, 0, 0], 0)),
            )
            one = changed(one, values=tuple(pose.as_quat_xyzw()))
        yield one


@both
def test_with_closures_alone_sound_odometry_loses_nothing(planar):
    scenario = Scenario(3, 100, planar, rate=5)
    auto, told = (Run(configure(sources, two_d_mode=planar), scenario.events()) for sources in (AUTO, None))
    sigmas, lowest, highest = against(auto.live.after(1), told.live)
    assert sigmas < 0.02
    assert 0.95 < lowest <= highest < 1.05


def test_with_closures_alone_a_bias_that_was_significant_by_chance_is_dropped_again():
    scenario = Scenario(0, 180, True, rate=10)  # With this seed, the scale is.
    auto = Run(configure(AUTO, two_d_mode=True), replace(scenario, claim=0).events())
    told = Run(configure(two_d_mode=True), scenario.events())
    assert against(auto.live.after(132), told.live)[0] < 0.3


def test_with_closures_alone_a_significant_bias_is_taken_out():
    scenario = Scenario(3, 150, True, rate=5)
    run = Run(configure(AUTO, two_d_mode=True), with_biased_odometry(scenario.events(), yaw_per_metre=0.002))
    assert found(run)[0, 3] == pytest.approx(-0.002, abs=4e-4)
    assert nees(run.live.after(100), scenario).mean() < 3


def test_closures_that_say_only_the_same_place_are_no_evidence_of_a_scale():
    scenario = Scenario(3, 200, True, rate=5, closure_every=0.5, claim=0)
    events = [
        changed(one, values=(0, 0, 0, *one.reading.values[3:]), covariance=np.diag([0.5, 0.5, 1, 1, 1, 1e-4]).ravel())
        if one.source == 'loop_closure'
        else one
        for one in scenario.events()
    ]
    assert found(Run(configure(AUTO, two_d_mode=True), events))[0, 0] == 0
