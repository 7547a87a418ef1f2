"""Errors that persist are found, and the covariance allows for them. The truth is that of the simulation."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from calibration_drives import Outing
from se3_manifold import SE3
from se3_manifold.fusion.kernel import score_series
from se3_manifold.workbench.simulation import Scenario
from support import ODOM, Run, at, configure, event, merged, nees

WANDERING = Outing(seconds=100, stddev=1.5, correlation_time=20, rate=1)


@cache
def whole_run(outing):
    """Its live track and its counts, which several tests look at."""
    run = outing.run().finish()
    return run.live, {name: run.counts(name) for name in ('odom', 'fix')}


def test_the_filter_gives_the_likelihood_of_the_dense_gaussian():
    random, count, seconds, white_share = np.random.default_rng(0), 12, 3.0, 0.2
    by_biases, by_pose = random.normal(size=(count, 3, 4)), random.normal(size=(count, 3, 3))
    drift, errors, claim = random.normal(0, 0.1, (count, 3)), random.normal(size=(count, 3)), np.array([1.0, 2.0, 0.5])
    drift[0], by_biases[0], start = 0, 0, np.array([4.0] * 3 + [1.0] * 3 + [0.01] * 4)
    noise = np.array([0.1, 0.2, 0.3])[:, None, None] * np.eye(3)
    steps = [
        np.concatenate(
            [[k == 0, 1, 0], drift[k], by_biases[k].ravel(), noise.ravel(), errors[k], by_pose[k].ravel(), claim, claim]
        )
        for k in range(count)
    ]
    scores = score_series(np.array(steps), start, np.array([2, 3, seconds, 1, white_share, 1, 1, 1.0]))

    times, slopes = np.arange(count), (by_pose @ by_biases.cumsum(axis=0)).reshape(-1, 4)
    walk, rows = 4 + (2 * 0.1 + 3 * 0.2 + 0.3) * np.minimum.outer(times, times), by_pose.reshape(-1, 3)
    own = white_share * np.eye(count) + (1 - white_share) * np.exp(-np.abs(times[:, None] - times) / seconds)
    covariance = (
        np.kron(walk, np.ones((3, 3))) * (rows @ rows.T) + 0.01 * slopes @ slopes.T + np.kron(own, np.diag(claim))
    )
    mean = np.einsum('nij,nj->ni', by_pose, drift.cumsum(axis=0)).ravel()
    expected = multivariate_normal(mean, covariance).logpdf(errors.ravel()) + errors.size * np.log(2 * np.pi) / 2
    assert scores.sum() == pytest.approx(expected)


@pytest.mark.parametrize(
    'changes',
    [
        {},
        {'claim': 0},
        {'claim': 0.01, 'wheel_claim': 0, 'planar': False},
        {'claim': 0.01, 'role': 'pose', 'stddev': 0.3},
        {'parked': (30, 100)},
    ],
    ids=str,
)
def test_a_wandering_fix_is_found_out_and_the_odometry_is_not_blamed(changes):
    values = []
    for seed in range(4):
        outing = replace(WANDERING, seed=seed, **changes)
        live, counts = whole_run(outing)
        values.append(outing.position_errors(live.after(30))[1].mean())
        assert 5 < counts['fix']['correlation_time'] < 150
        assert max(counts['odom']['noise_factor']) < 30
        assert counts['fix']['used'] > 0.95 * counts['fix']['received']
    assert 0.3 < np.mean(values) < (2.5 if 'claim' in changes else 1.5)  # So short a run hides some of the error.


@pytest.mark.parametrize('stddev', [0.05, 1.0])
def test_odometry_that_claims_far_too_little_is_not_taken_for_a_wandering_fix(stddev):
    outing = Outing(stddev=stddev, wheel_claim=0.01, wheel_noise=(0.05, 0.02))
    run = outing.run().finish()
    assert run.counts('fix')['noise_factor'][0] < 2
    assert run.counts('odom')['noise_factor'][2] > 20
    assert outing.position_errors(run.live.after(80))[1].mean() < 2.5


def test_rtk_is_believed_at_once_when_it_is_fixed_again():
    values = []
    for seed in range(4):
        outing = Outing(seed, seconds=75, stddev=0.02, correlation_time=20, floating=(30, 70))
        live = outing.run().live
        errors, squares = outing.position_errors(live.after(70.4))
        assert errors.max() < 0.1
        assert live.after(70.4).covariances[:, 0, 0].max() < 0.05**2
        values.append([squares.mean(), outing.position_errors(live.after(35))[1].mean()])
    assert (np.mean(values, axis=0) < 2).all()


def test_thinning_keeps_a_wandering_fix_honest():
    ratios = []
    for seed in range(3):
        outing = replace(WANDERING, seed=seed)
        thinned, whole = outing.run(max_poses=30).live.after(60), whole_run(outing)[0].after(60)
        ratios.append([outing.position_errors(track)[1].mean() for track in (thinned, whole)])
    thinned, whole = np.mean(ratios, axis=0)
    assert 0.5 * whole < thinned < 1.5 * whole


def test_a_restart_keeps_what_was_found(tmp_path):
    events, outing = replace(WANDERING, claim=0.04).events(), WANDERING
    first = Run(outing.config(), [one for one in events if one.arrival <= at(60)], path=tmp_path / 'map.db').save()
    first.store.close()
    second = Run(outing.config(), [one for one in events if one.arrival > at(60)], path=tmp_path / 'map.db')
    unbroken = Run(outing.config(), events).live.after(60.1)
    np.testing.assert_allclose(second.live.poses, unbroken.poses, atol=0.1)
    np.testing.assert_allclose(second.live.covariances[:, 0, 0], unbroken.covariances[:, 0, 0], rtol=0.1)


@pytest.mark.parametrize('variance', [0.0, 1e-4, 0.01], ids=['no claim', 'far too little', 'right'])
def test_sightings_whose_error_persists_do_not_average_out(variance):
    values = []
    for seed in range(3):
        scenario, random = Scenario(seed, 90, True, lap=45, rate=5, closure_every=0), np.random.default_rng(seed)
        tags = scenario.truth(np.array([at(k) for k in range(2, 45, 6)])) @ SE3.from_ypr([0, 1.5, 0, 0, 0, 0])
        errors, kept, sightings = random.normal(0, 0.1, (len(tags._values), 2)), np.exp(-0.4 / 10), []
        for seconds in np.arange(0.2, 90, 0.4):
            errors = kept * errors + np.sqrt(1 - kept**2) * random.normal(0, 0.1, errors.shape)
            seen = (scenario.truth(np.array(at(seconds))).inverse() @ tags).translation[:, :2]
            for number in np.flatnonzero(np.linalg.norm(seen, axis=1) < 8):
                sightings.append(
                    event('tags', seconds, seen[number] + errors[number], variance, 'base_link', f't{number}')
                )
        sources = {'odom': ODOM, 'tags': {'role': 'landmark', 'use': 'x y'}}
        run = Run(configure(sources, two_d_mode=True), merged(scenario.events(), sightings)).finish()
        assert run.counts('tags')['correlation_time'] > 2
        assert run.counts('tags')['used'] > 0.9 * len(sightings)
        values.append(nees(run.live.after(20), scenario).mean())
    assert 0.3 < np.mean(values) < 3
