"""The rover's receiver is switched off while it drives through the barn, where reflections put its fixes metres off."""

import numpy as np

from se3_manifold.fusion.status import OK
from se3_manifold.workbench.scenes import rover
from se3_manifold.workbench.scenes.robot import robot_events
from support import Run, at, changed, configure, merged, nees


def drive_through_the_barn(seed):
    """The run, the scenario, and the levels of health from 10 s on."""
    scenario, (enters, leaves) = rover.scenario_of(seed), map(at, rover.INDOORS)
    datum = {name: getattr(rover.DATUM, name) for name in ('latitude', 'longitude', 'altitude')}
    config = configure({'odom': {'role': 'odometry'}, 'gps': {'role': 'gnss'}}, two_d_mode=True, datum=datum)
    mount, *robot = robot_events(scenario, {'gps_link': rover.ANTENNA})
    run, levels = Run(config, transforms=[mount.reading]), set()
    fixes = [one._replace(source='gps') for one in rover.fixes(scenario)]
    for event in merged([one for one in robot if one.source == 'odom'], fixes):
        is_indoors = enters <= event.reading.stamp < leaves
        run.front.set_enabled('gps', not is_indoors)
        if event.source == 'gps' and is_indoors:
            event = changed(event, values=(datum['latitude'], datum['longitude'], datum['altitude'], 0))
        run.feed([event])
        if event.arrival > at(10):
            levels.add(run.front.health.level)
    return run.finish(), scenario, levels


def test_there_is_no_alarm_and_the_covariance_grows_with_the_error():
    indoors = []
    for seed in range(3):
        run, scenario, levels = drive_through_the_barn(seed)
        assert levels == {OK}
        assert run.counts('gps')['dropped'] == {'disabled': 40}
        live, (enters, leaves) = run.live, map(at, rover.INDOORS)
        before, deepest, after = live.covariances[np.searchsorted(live.stamps, [enters, leaves, at(60)]), 0, 0]
        assert deepest > 10 * max(before, after)
        indoors.append(nees(live.only((live.stamps > enters) & (live.stamps < at(60))), scenario).mean())
    assert 0.4 < np.mean(indoors) < 2
