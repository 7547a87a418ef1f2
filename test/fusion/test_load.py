"""Under a heavy load the work of a turn and the size of the graph stay bounded, and the estimate stays honest."""

import numpy as np
import pytest

from drives import WHEELS, Drive
from se3_manifold import SE3
from se3_manifold.fusion.back.factor_graph import FactorGraph
from support import FIXES, ODOM, Run, against, at, configure, event, merged, nees

DATUM = {'latitude': 0.0, 'longitude': 10.0, 'altitude': 0.0}
ANTENNA = {'antenna': {'xyz': [0.0, 0.0, 0.0]}}
TAGS = SE3.exp(np.random.default_rng(0).uniform(-1, 1, (30, 6)) * [5, 5, 1, 0, 0, 3])


def fast_gnss(seconds, correlation_time=0.0, **parameters):
    """The wheels claim a variance that is 16 times too small."""
    drive = Drive(seconds)
    events = merged(drive.odometry(variances=np.square(WHEELS) / 16), drive.gnss(10, 0.05, (0, 0, 0), correlation_time))
    sources = {'odom': {'role': 'odometry'}, 'gps': {'role': 'gnss'}}
    return drive, list(events), configure(sources, two_d_mode=True, datum=DATUM, sensors=ANTENNA, **parameters)


def is_reviewing(run):
    return run.engine._back._map._admission.reviewer.is_under_way


def test_no_turn_works_on_the_whole_of_a_large_graph_and_the_noise_is_still_learnt(monkeypatch):
    monkeypatch.setattr('se3_manifold.fusion.back.factor_graph._SOLVED_TOGETHER', 200)
    for module in ('factor_graph', 'learning', 'relinearising', 'self_calibration'):
        monkeypatch.setattr(f'se3_manifold.fusion.back.{module}.EDGES_PER_TURN', 100)
    monkeypatch.setattr('se3_manifold.fusion.back.factor_graph.OBSERVATIONS_PER_TURN', 100)
    drive, events, config = fast_gnss(130)
    run, refactored, turns_of_review = Run(config, events[:1800]), [], 0
    for one in events[1800:]:
        before = run.graph._solver.refactored
        turns_of_review += is_reviewing(run.feed([one]))
        refactored.append(run.graph._solver.refactored - before)
    assert turns_of_review > 20
    assert max(refactored) < len(run.graph.knots) / 2
    assert 8 < run.graph.noise['odom'].scales[0] < 32
    assert 0.6 < nees(run.live.after(100), drive).mean() < 1.5


def test_a_review_that_is_spread_while_knots_are_thinned_ends_like_one_that_is_not(monkeypatch):
    drive, events, config = fast_gnss(45, correlation_time=10.0, max_poses=300)
    spread = Run(config, events)
    monkeypatch.setattr(FactorGraph, 'is_small', True)
    at_once = Run(config, events)
    assert spread.graph.thinned
    assert 'failed' not in spread.notices()
    assert spread.graph.noise['gps'].persistent_share > 0.5
    assert against(spread.live.after(30), at_once.live)[0] < 0.5
    assert 0.5 < nees(spread.live.after(30), drive).mean() < 1.5
    assert drive.worst_error(spread.live.after(30)) < 0.2


def test_a_review_that_a_restart_interrupts_begins_again(tmp_path):
    _, events, config = fast_gnss(40)
    run, rest = Run(config, path=tmp_path / 'map.db'), iter(events)
    assert any(is_reviewing(run.feed([one])) for one in rest)
    run.save().store.close()
    assert is_reviewing(Run(config, [next(rest), next(rest)], path=tmp_path / 'map.db'))


def sightings(drive, rate, flipped):
    """All tags in each picture. This share of them is read half a turn off."""
    for seconds in drive.times(rate, 0.1):
        seen = (drive.truth([at(seconds)]).inverse() @ TAGS).plus(drive.random.normal(0, 0.03, (len(TAGS), 6)))
        for tag, pose in enumerate(seen.as_ypr()):
            pose[3] += np.pi * (seconds > 1 and drive.random.random() < flipped)
            yield event('tags', seconds, pose, 0.03**2, 'base_link', f'tag{tag}', arrival=seconds + 0.01)


@pytest.mark.parametrize(('rate', 'planar'), [(25, False), (10, True)])
def test_a_crowd_of_tags_is_merged_without_its_false_sightings_and_delays_no_fix(rate, planar):
    drive = Drive(8)
    fixes = [event('pose', one, drive.truth([at(one)])[0].as_ypr(), 0.01) for one in drive.times(10, 0.1)]
    sources = {'odom': ODOM, 'pose': FIXES, 'tags': {'role': 'landmark', 'covariance': 'message'}}
    run = Run(configure(sources, two_d_mode=planar), merged(drive.odometry(50), fixes, sightings(drive, rate, 0.05)))
    assert run.counts('pose')['used'] == len(fixes)
    assert sum(one.stamp > at(2) for one in run.graph.observations_of['tags'].values()) < 6 * 50
    counts = run.finish().counts('tags')
    assert counts['used'] + counts['dropped']['outlier'] == counts['received']
    assert 0.03 < counts['dropped']['outlier'] / counts['received'] < 0.06
    assert run.front.health.level == 'ok'
    assert nees(run.live.after(2), drive).mean() < 1.5
    assert drive.worst_error(run.live.after(2)) < 0.05
    for tag, pose in enumerate(TAGS.translation):
        assert np.linalg.norm((run.queries.landmarks()[f'tag{tag}'][:3] - pose)[: run.graph.space]) < 0.05


def test_many_sources_are_thinned_long_before_max_poses(monkeypatch):
    monkeypatch.setattr('se3_manifold.fusion.back.budget._FEWEST_EXTRA_FACTORS', 100)
    monkeypatch.setattr('se3_manifold.fusion.back.budget._FEWEST_CROWDED_KNOTS', 20)
    drive, names = Drive(40), [f'fix{number}' for number in range(20)]
    fixes = [
        event(name, seconds, drive.truth([at(seconds)])[0].as_ypr() + drive.random.normal(0, 0.1, 6), 0.01)
        for seconds in drive.times(2, 0.5)
        for name in names
    ]
    config = configure({'odom': ODOM, **dict.fromkeys(names, FIXES)}, two_d_mode=True, max_poses=1000)
    run = Run(config, merged(drive.odometry(), fixes))
    assert len(run.graph.observations) < len(fixes) / 2
    assert nees(run.live.after(20), drive).mean() < 1.5
