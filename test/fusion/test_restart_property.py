"""A restart changes nothing: a run that is restarted at random moments is compared with the unbroken one."""

from itertools import islice, pairwise

import numpy as np
import pytest

from faulty_drives import Drive, Fault
from se3_manifold import SE3
from se3_manifold.workbench.simulation import Scenario
from support import AUTO, FIXES, ODOM, Run, against, at, changed, configure, event, merged

SECONDS = 60


def moved(events, motion, start, end=SECONDS):
    """The fixes in this span say that the robot was carried off."""
    return [
        changed(one, values=tuple((motion @ SE3.from_quat_xyzw(one.reading.values)).as_quat_xyzw()))
        if one.source == 'pose' and at(start) < one.arrival < at(end)
        else one
        for one in events
    ]


def sightings(scenario, random, every):
    """They are ahead of the odometry by up to 0.3 s, so some are waiting at each restart."""
    for count, seconds in enumerate(np.arange(0.35, SECONDS, every)):
        tag = SE3.from_ypr([4 * (count // 8 % 3), 4, 0, 1, 0, 0])
        pose = (scenario.truth(np.array(at(seconds))).inverse() @ tag).as_ypr() + random.normal(0, 0.01, 6)
        yield event('tag', seconds, pose, 1e-4, 'camera', f't{count // 8 % 3}', arrival=seconds - 0.3)


def kidnapped(seed, planar):
    """Carried off, carried back within the minute, and then told where it is."""
    scenario = Scenario(seed, SECONDS, planar, lap=20, rate=10, closure_every=0, fix_every=0.5)
    away = SE3.from_ypr([30, -10, 0, 1, 0, 0])
    events = moved(moved(scenario.events(), away, 15, 30), away, 50)
    click = event('initialpose', 50, (away @ scenario.truth(np.array(at(50)))).as_ypr(), 0.25)
    return {'sources': {'odom': ODOM, 'pose': FIXES}}, merged(events, [click])


def tags_and_initialpose(seed, planar):
    """No fix ties the map down, so the first `initialpose` moves all of it."""
    scenario = Scenario(seed, SECONDS, planar, lap=20, rate=10, false_share=0.3)
    clicks = [event('initialpose', seconds, (x, 5, 0, 1), 0.25) for seconds, x in ((30, 100), (58, 150))]
    events = merged(scenario.events(), sightings(scenario, np.random.default_rng(seed), 0.7), clicks)
    sensors = {'camera': {'xyz': [0, 0, 0], 'stddev': [0.02] * 6}}
    return {'sources': {**AUTO, 'tag': {'role': 'landmark'}}, 'sensors': sensors}, events


def two_odometries_and_fast_fixes(seed, planar):
    """The fixes are merged, the noise is learnt, and the leader is silent for a while."""
    scenario = Scenario(seed, 16, planar, lap=8, rate=20, claim=0.1, fix_every=0.03)
    wheels = (one for one in scenario.events() if one.source != 'odom' or not at(8) < one.arrival < at(13))
    sources = {**AUTO, 'vio': {**ODOM, 'level': True}, 'pose': {'role': 'pose'}}
    return {'sources': sources}, merged(wheels, islice(scenario.odometry('vio', 5), 320))


def parked_between_drives(seed, planar):
    """Its knots are thinned, and its odometry is shortened in the file."""
    random, times = np.random.default_rng(seed), np.arange(0, SECONDS, 0.1)
    xs = np.minimum(times, 10) + np.maximum(times - 45, 0)
    odometry = [event('odom', seconds, (x,), twist=1e-4) for seconds, x in zip(times, xs, strict=True)]
    fixes = [
        event('pose', seconds + 0.03, (x + random.normal(0, 0.1),), 0.01, arrival=seconds + 0.15)
        for seconds, x in zip(times[::3], xs[::3], strict=True)
    ]
    closure = event('loop_closure', 55, (10,), 1e-4, f'base_link@{at(27.33) / 1e9:.2f}')
    return {'sources': {**AUTO, 'pose': FIXES}}, merged(odometry, fixes, [closure])


def stuck_and_frozen(seed, planar):
    """The wheels spin, and later the fixes freeze."""
    faults = (Fault('slip', 'odom', 10, 8, 1), Fault('frozen', 'pose', 28, 6))
    drive = Drive(('odom', 'pose'), faults, seed, 40, planar=planar)
    return {'sources': drive.parameters['sources']}, drive.events()


def a_stalled_camera_and_a_moved_tag(seed, planar):
    faults = (Fault('stall', 'vio', 8, 6), Fault('moved', 'tags', 18, size=2))
    drive = Drive(('odom', 'vio', 'tags'), faults, seed, 34, speed=2, planar=planar)
    return {'sources': drive.parameters['sources']}, drive.events()


def both_runs(story, seed, path, may_cut_before):
    """The unbroken run saves at the same moments, since saving brings the back end up to date."""
    planar = seed % 2 == 0
    parameters, events = story(seed, planar)
    config, events = configure(two_d_mode=planar, **parameters), list(events)
    moments = [index for index, one in enumerate(events) if index and may_cut_before(one)]
    cuts = np.sort(np.random.default_rng(seed).choice(moments, 20, replace=False))
    broken, unbroken, estimates = None, Run(config), []
    for start, end in pairwise([0, *cuts, len(events)]):
        if broken:
            broken.store.close()
        broken = Run(config, events[start:end], path=path).save()
        unbroken.feed(events[start:end]).save()
        estimates += broken.estimates
    broken.estimates = estimates
    return broken, unbroken


def leads(one):
    return one.source == 'odom' or (one.source == 'vio' and at(8.4) < one.arrival < at(12.9))


def verdicts_and_slack(run):
    graph = run.graph
    return [one.used for one in graph.observations.values()] + [edge.slack for edge in graph.edges.values()]


@pytest.mark.parametrize(
    ('story', 'seed'),  # An even seed is planar.
    [
        (kidnapped, 0),
        (kidnapped, 1),
        (tags_and_initialpose, 0),
        (two_odometries_and_fast_fixes, 1),
        (parked_between_drives, 1),
        (stuck_and_frozen, 0),
        (a_stalled_camera_and_a_moved_tag, 0),
    ],
)
def test_twenty_restarts_change_no_output(tmp_path, story, seed):
    broken, unbroken = both_runs(story, seed, tmp_path / 'map.db', leads)
    np.testing.assert_array_equal(broken.live.stamps, unbroken.live.stamps)
    np.testing.assert_allclose(broken.live.poses[:, :3], unbroken.live.poses[:, :3], atol=2e-3)
    _, lowest, highest = against(broken.live.after(1), unbroken.live)
    assert 0.85 < lowest <= highest < 1.15  # A restart linearises the whole graph afresh.
    assert broken.graph.stamps == unbroken.graph.stamps
    share = 0.1 if story is a_stalled_camera_and_a_moved_tag else 0.01  # A split's slack grows in steps of a tenth.
    assert verdicts_and_slack(broken) == pytest.approx(verdicts_and_slack(unbroken), rel=share)


@pytest.mark.parametrize('seed', range(2, 4))
def test_restarts_just_before_fixes_only_delay_those_by_one_odometry_message(tmp_path, seed):
    """Until odometry comes, it is not known whether the clock is still the same."""
    broken, unbroken = both_runs(kidnapped, seed, tmp_path / 'map.db', lambda one: one.source == 'pose')
    assert 'readmission, which is undone' in unbroken.notices()
    differs = np.abs(broken.live.poses - unbroken.live.poses)[:, :3].max(axis=1) > 2e-3
    assert not (differs[1:] & differs[:-1]).any()
    assert verdicts_and_slack(broken) == pytest.approx(verdicts_and_slack(unbroken), rel=0.01)
