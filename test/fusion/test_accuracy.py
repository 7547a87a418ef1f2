"""The engine on simulated runs. benchmarks/accuracy.py runs the same at length."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from corruption import NearMisses
from se3_manifold import SE3, SO3
from se3_manifold.fusion.keys import MAP, Mount
from se3_manifold.fusion.readings import NO_COVARIANCE, SECOND, Reading
from se3_manifold.workbench.simulation import Event, Scenario
from support import (
    AUTO,
    CLOSURES,
    FIXES,
    ODOM,
    Run,
    against,
    at,
    changed,
    configure,
    diagonal,
    event,
    merged,
    nees,
    static,
)

both = pytest.mark.parametrize('planar', [True, False])
OPTICAL = [0.3, 0.1, 0.6, -np.pi / 2, 0, -np.pi / 2]


def run(scenario, sources=None, events=None, transforms=(), **parameters):
    return Run(configure(sources, two_d_mode=scenario.planar, **parameters), events or scenario.events(), transforms)


@cache
def best_of(scenario):
    """The live track with the true noise, which several cases are compared with."""
    return run(scenario).live


def assert_near(track, best, sigmas, factor):
    distance, lowest, highest = against(track, best)
    assert distance < sigmas
    assert 1 / factor < lowest <= highest < factor


@both
def test_over_100_runs_the_covariance_matches_the_error(planar):
    live, smoothed = [], []
    for seed in range(100):
        scenario = Scenario(seed, seconds=20, planar=planar, lap=7, rate=10)
        result = run(scenario)
        live.append(nees(result.live.after(0.5), scenario).mean())
        smoothed.append(nees(result.smoothed(3).after(0.5), scenario).mean())
    assert 0.85 < np.mean(live) < 1.15
    assert 0.85 < np.mean(smoothed) < 1.15


@pytest.mark.parametrize(
    ('planar', 'share', 'length', 'sources'),
    [(True, 0.9, 4, AUTO), (False, 0.9, 1, None), (False, 0.5, 4, None), (True, 0.5, 1, AUTO)],
)
def test_false_closures_change_nothing(planar, share, length, sources):
    clean = Scenario(2, seconds=70, planar=planar, rate=10)
    result = run(replace(clean, false_share=share, false_run=length), sources)
    assert against(result.live.after(1), run(clean).live)[0] < 0.5
    assert result.counts('loop_closure')['dropped']['outlier'] > 10


@both
@pytest.mark.parametrize(('kind', 'length', 'seed'), [(Scenario, 4, 7), (NearMisses, 4, 1), (NearMisses, 1, 2)])
def test_auto_does_not_take_false_closures_for_noise(planar, kind, length, seed):
    clean = kind(seed, seconds=60, planar=planar, rate=4)
    assert_near(run(replace(clean, false_share=0.9, false_run=length), AUTO).live.after(1), run(clean).live, 0.1, 1.1)


@both
def test_without_a_covariance_a_false_first_closure_does_not_wreck_the_map(planar):
    true = Scenario(2, seconds=150, planar=planar, rate=4)
    assert_near(run(replace(true, claim=0, false_share=0.5), AUTO).live.after(132), run(true).live, 0.8, 3)


def test_dense_closures_against_odometry_that_claims_too_much_are_no_kidnapping():
    true = Scenario(8, seconds=70, planar=True, rate=4, closure_every=0.4)
    result = run(replace(true, claim=0.01), AUTO)
    assert_near(result.live.after(52), run(true).live, 0.8, 3)
    assert 'readmitted' not in result.notices()


@both
@pytest.mark.parametrize(('claim', 'share'), [(0, 0), (0.01, 0), (100, 0), (0, 0.5)])
def test_auto_learns_the_noise_of_odometry_that_lies(planar, claim, share):
    true = Scenario(1, seconds=160, planar=planar, rate=10)
    assert_near(run(replace(true, claim=claim, false_share=share), AUTO).live.after(132), best_of(true), 0.8, 3)


@pytest.mark.parametrize(('claim', 'low', 'high'), [(0.01, 50, 200), (100, 1, 1)])
def test_auto_loosens_a_fix_that_claims_too_much_and_never_tightens_one(claim, low, high):
    scenario = Scenario(1, seconds=100, planar=True, rate=10, closure_every=0, fix_every=0.5)
    events = [changed(one, covariance=claim * one.reading.covariance) for one in scenario.events()]
    counts = run(scenario, {'odom': ODOM, 'pose': {'role': 'pose'}}, events).finish().counts('pose')
    assert all(low <= factor <= high for factor in counts['noise_factor'])
    assert counts['used'] > 0.9 * counts['received']


@pytest.mark.parametrize(('planar', 'source'), [(False, {**FIXES, 'correlation_time': 20}), (True, {'role': 'pose'})])
def test_fixes_whose_error_persists_do_not_average_out(planar, source):
    values = []
    for seed in range(8):
        scenario = Scenario(
            seed,
            80,
            planar,
            rate=5,
            closure_every=0,
            fix_every=0.4,
            fix_correlation_time=20,
            fix_stddev=(1, 1, 1, 0.1, 0.1, 0.1),
        )
        result = run(scenario, {'odom': ODOM, 'pose': source}).finish()
        values.append(nees(result.live.after(1), scenario).mean())
        assert 8 < result.counts('pose')['correlation_time'] < 60
    assert 0.4 < np.mean(values) < 1.6


@both
@pytest.mark.parametrize('use', ['x y z', 'x y z roll pitch yaw'])
def test_motion_capture_at_100_hz_does_not_swamp_the_graph(planar, use):
    mount = (0.3, 0.1, 0.0, 0, 0, 0)
    scenario = Scenario(0, 10, planar, rate=100, closure_every=0, fix_every=0.01, fix_stddev=(0.002,) * 6, mount=mount)
    result = run(
        scenario,
        {'odom': ODOM, 'pose': {**FIXES, 'frame': 'marker', 'use': use}},
        None,
        [static('base_link', 'marker', mount)],
    )
    assert 0.5 < nees(result.live.after(3), scenario).mean() < 1.5
    assert len(result.finish().graph.stamps) < 12 * 10
    assert result.counts('pose')['used'] > 0.99 * result.counts('pose')['received']


@both
def test_a_mount_is_one_shared_error_and_is_found(planar):
    true = (0.68, 0.1, 0.9, 0.05, 0, 0)
    scenario = Scenario(
        0,
        90,
        planar,
        rate=10,
        closure_every=0,
        fix_every=0.5,
        mount=true,
        fix_stddev=(0.03, 0.03, 0.03, 0.01, 0.01, 0.01),
    )
    sensors = {'camera': {'xyz': [0.6, 0.1, 0.9], 'stddev': [0.1, 0.1, 0.1, 0.05, 0.05, 0.05]}}
    result = run(scenario, {'odom': ODOM, 'pose': {**FIXES, 'frame': 'camera'}}, sensors=sensors)
    assert nees(result.live.after(1), scenario).mean() < 2
    np.testing.assert_allclose(
        SE3.from_quat_xyzw(result.graph.pose(Mount('camera'))).as_ypr()[[0, 1, 3]], [0.68, 0.1, 0.05], atol=0.03
    )


@both
def test_tags_on_a_wall_seen_by_an_optical_frame_remove_drift_despite_a_false_first_sighting(planar):
    scenario, random = Scenario(0, 100, planar, rate=10, closure_every=0), np.random.default_rng(0)
    tags = scenario.truth(np.array([at(k) for k in (2, 9, 16, 23)])) @ SE3.from_ypr([2, 1, 1, 0.4, np.pi / 2, 0.2])
    sightings = []
    for k in np.arange(0.25, 100, 0.5):
        for number, seen in enumerate((scenario.truth(np.array(at(k))) @ SE3.from_ypr(OPTICAL)).inverse() @ tags):
            if np.linalg.norm(seen.translation) < 5:
                noise = random.normal(0, 0.02, 6) + (0 if sightings else 1)
                pose = SE3.from_parts(SO3.exp(noise[3:]) @ seen.rotation, seen.translation + noise[:3])
                sightings.append(event('tags', k, pose.as_ypr(), 4e-4, 'optical', f'tag{number}'))
    sources = {'odom': ODOM, 'tags': {'role': 'landmark', 'covariance': 'message'}}
    result = run(
        scenario,
        sources,
        merged(scenario.events(), sightings),
        [static('base_link', 'optical', OPTICAL)],
        max_poses=100,
    )
    assert result.counts('tags')['dropped'] == {'outlier': 1}
    assert 0.2 < nees(result.live.after(1), scenario).mean() < 2.5
    assert result.live.covariances[-1, 0, 0] < 0.1 * run(scenario).live.covariances[-1, 0, 0]


@pytest.mark.parametrize('rate', [2, 20])
@pytest.mark.parametrize('restart', [True, False])
def test_when_the_leader_falls_silent_the_next_leads_without_a_jump(rate, restart):
    scenario = Scenario(0, 40, rate=50, closure_every=0)
    wheels = [one for one in scenario.events() if not at(10) < one.arrival < at(20)]
    origin = SE3.from_quat_xyzw(next(one for one in wheels if one.arrival > at(20)).reading.values).inverse()
    wheels = [
        changed(one, values=tuple((origin @ SE3.from_quat_xyzw(one.reading.values)).as_quat_xyzw()))
        if restart and one.arrival > at(20)
        else one
        for one in wheels
    ]
    visual = [one for one, _ in zip(replace(scenario, rate=rate).odometry('vio', 7), range(40 * rate), strict=False)]
    result = run(scenario, {'odom': ODOM, 'vio': ODOM}, merged(wheels, visual))
    live = result.live.after(0.1)
    errors = SE3.from_quat_xyzw(live.poses).translation - scenario.truth(live.stamps).translation
    assert 0 < np.diff(live.stamps).min() <= np.diff(live.stamps).max() <= 0.5 * SECOND
    assert np.abs(np.diff(errors, axis=0)).max() < 0.1
    assert nees(live, scenario).mean() < 3
    assert {one.source for one in result.estimates if at(11) < one.stamp < at(19)} == {'vio'}
    assert result.estimates[-1].source == 'odom'
    alone = run(scenario).live.covariances[-1, 5, 5]
    assert live.covariances[-1, 5, 5] == pytest.approx(alone * (30 / 2 + 10) / 40, rel=0.1)


def test_a_source_on_another_clock_is_named_and_does_not_lead():
    scenario = Scenario(0, 10, rate=10, closure_every=0)
    stray = [
        changed(one, stamp=one.reading.stamp + 10**15)
        for one, _ in zip(scenario.odometry('vio', 7), range(100), strict=False)
    ]
    result = run(scenario, {'odom': ODOM, 'vio': ODOM}, merged(scenario.events(), stray))
    assert (len(result.estimates), result.counts('vio')['dropped']) == (101, {'other_clock': 100})


def test_level_odometry_does_not_drift_in_roll_and_pitch():
    scenario = Scenario(0, 200, rate=10, closure_every=0, drift=(0.01, 0.01, 0.01, 0.005, 0.005, 0.02))
    free, level = (
        run(scenario, {'odom': {**ODOM, 'level': value}}).live.covariances[-1].diagonal() for value in (False, True)
    )
    assert level[3:5].max() < 0.1 * free[3:5].min()
    assert 0.7 * free[5] < level[5] <= free[5]


def test_coordinates_in_the_millions_lose_no_precision():
    scenario, offset = Scenario(0, 40, rate=10, fix_every=2), np.array([690_000.0, 5_330_000.0, 500.0, 0, 0, 0, 0])
    far = [
        one if one.source == 'loop_closure' else changed(one, values=tuple(one.reading.values + offset))
        for one in scenario.events()
    ]
    near, far = (
        run(scenario, {'odom': ODOM, 'loop_closure': CLOSURES, 'pose': FIXES}, events).live.after(1)
        for events in (None, far)
    )
    np.testing.assert_allclose(far.poses - offset, near.poses, atol=1e-6)
    np.testing.assert_allclose(far.covariances, near.covariances, atol=1e-8)


@both
def test_thinning_holds_the_limit_and_is_never_overconfident(planar):
    scenario = Scenario(0, 300, planar, rate=5, closure_every=3)
    thinned, whole = run(scenario, max_poses=100), run(scenario)
    assert len(thinned.graph.stamps) <= 100 < 0.2 * len(whole.graph.stamps)
    assert thinned.counts('loop_closure')['dropped'] == {}
    sigmas, lowest, highest = against(thinned.live.after(1), whole.live)
    assert sigmas < 1
    assert 0.9 < lowest < highest < 3
    sigmas, lowest, _ = against(thinned.smoothed(7).after(1), whole.smoothed(7))
    assert sigmas < 1
    assert lowest > 0.8


def test_laps_of_a_small_area_are_thinned_long_before_the_default_limit():
    scenario = Scenario(0, 900, rate=5, lap=30, closure_every=1)
    events = list(scenario.events())
    early = [one for one in events if one.arrival < at(550)]
    default, whole = Run(configure()), Run(configure(max_poses=10_000_000))
    for result in (default, whole):
        for count, (arrival, source, reading) in enumerate(early):  # The two are the same so far, and can hurry.
            result.engine.add(source, reading, arrival)
            if count % 100 == 0:
                result.engine.catch_up()
    assert default.graph.stamps == whole.graph.stamps
    for result in (default, whole):
        result.feed(events[len(early) :])
    assert len(default.graph.stamps) < 0.5 * len(whole.graph.stamps)
    assert default.graph.factorisation_flops() < 0.2 * whole.graph.factorisation_flops()
    assert default.counts('loop_closure')['dropped'] == {}
    sigmas, lowest, highest = against(default.live.after(1), whole.live)
    assert sigmas < 0.3
    assert 0.9 < lowest < highest < 2


def test_thinning_keeps_position_fixes_honest():
    scenario = Scenario(0, 300, rate=5, closure_every=0, fix_every=1, fix_stddev=(0.5,) * 6)
    thinned, whole = (
        run(scenario, {'odom': ODOM, 'pose': {**FIXES, 'use': 'x y z'}}, max_poses=limit) for limit in (100, 20_000)
    )
    assert_near(thinned.live.after(20), whole.live, 0.15, 1.2)
    sigmas, lowest, _ = against(thinned.smoothed(5), whole.smoothed(5))
    assert sigmas < 0.5
    assert lowest > 0.95


@pytest.mark.parametrize('fixes', [True, False])
def test_a_standing_robot_adds_no_poses(fixes):
    random, result, sizes = np.random.default_rng(0), Run(configure({'odom': ODOM, 'pose': FIXES})), []
    for minute in range(5):
        seconds = np.arange(60 * minute, 60 * minute + 60, 0.2)
        standing = [event('odom', k, twist=1e-6) for k in seconds]
        result.feed(merged(standing, [event('pose', k, random.normal(0, 0.1, 6), 0.01) for k in seconds[::5] if fixes]))
        sizes.append((len(result.graph.stamps), len(result.graph.observations), len(result.graph.factors_at(MAP))))
    assert sizes[0] == sizes[-1]
    assert sizes[-1][0] < 10
    if fixes:
        assert result.live.covariances[-1, 0, 0] == pytest.approx(0.01 / 300, rel=1.0)


NUMBERS = st.one_of(st.floats(-3, 3), st.floats(-3, 3), st.floats(), st.just(0.0))
COVARIANCES = st.one_of(
    st.sampled_from([0.0, 1e-30, 1e-4, 1.0, 9999.0, 1e300, -1.0, np.nan, np.inf]).map(diagonal),
    st.lists(NUMBERS, min_size=6, max_size=6).map(lambda values: diagonal(np.abs(values))),
    st.integers(0, 99).map(lambda seed: np.random.default_rng(seed).normal(size=36)),
)
CHANGES = st.one_of(
    st.fixed_dictionaries({'values': st.tuples(*[NUMBERS] * 7)}),
    st.fixed_dictionaries({'covariance': COVARIANCES, 'twist_covariance': COVARIANCES}),
    st.fixed_dictionaries({'stamp': st.one_of(st.floats(-5, 30).map(at), st.integers(-(2**61), 2**61))}),
    st.fixed_dictionaries(
        {
            'frame_id': st.sampled_from(
                ['', 'map', 'odom', 'camera', 'camera@1700000001.5', '@', 'base_link@99999999999']
            )
        }
    ),
    st.fixed_dictionaries({'child': st.sampled_from(['', 'camera', 'odom', 'nowhere'])}),
)


@given(
    planar=st.booleans(),
    on_time_jump=st.sampled_from(['reset', 'continue']),
    faults=st.lists(st.tuples(st.integers(0, 10**6), st.integers(1, 30), CHANGES), max_size=12),
)
def test_arbitrary_messages_never_raise_outputs_stay_finite_and_counts_add_up(planar, on_time_jump, faults):
    scenario = Scenario(0, 9, planar, lap=3, rate=5, closure_every=1, fix_every=1)
    others = [
        *(one for one, _ in zip(scenario.odometry('vio', 5), range(45), strict=False)),
        *(event('tag', k, (1, k), 0.01, 'camera') for k in range(9)),
        *(
            Event(at(k), 'gps', Reading(at(k), '', '', (48 + 1e-5 * k, 11, 500, 0), diagonal(4), NO_COVARIANCE))
            for k in range(9)
        ),
        event('initialpose', 6, variances=0.25),
    ]
    events = sorted([*scenario.events(), *others], key=lambda one: one.arrival)
    for start, length, changes in faults:
        source = events[start % len(events)].source
        for index in [k for k in range(start % len(events), len(events)) if events[k].source == source][:length]:
            events[index] = changed(
                events[index], **{k: v[:4] if (k, source) == ('values', 'gps') else v for k, v in changes.items()}
            )
    sources = {
        **AUTO,
        'vio': {'role': 'odometry', 'level': True},
        'pose': {'role': 'pose'},
        'tag': {'role': 'landmark'},
        'gps': {'role': 'gnss'},
    }
    result = run(
        scenario,
        sources,
        events,
        sensors={'camera': {'xyz': [1, 0, 1], 'stddev': [0.1] * 6}},
        max_poses=20,
        on_time_jump=on_time_jump,
    ).finish()
    assert all(np.isfinite(one.pose).all() and np.isfinite(one.covariance).all() for one in result.estimates)
    for name, status in result.front.statuses.items():
        counts = status.summary()
        assert (
            counts['used'] + sum(counts['dropped'].values())
            == counts['received']
            == sum(one.source == name for one in events)
        )
