"""`replay` on a bag whose stamps jump, with the map kept."""

import numpy as np
import pytest

from se3_manifold.fusion.readings import SECOND
from se3_manifold.fusion.roles import ODOMETRY_MSG, POSE_MSG, POSE_WITH_COVARIANCE_MSG
from se3_manifold.io.bag_writer import write_bag
from se3_manifold.workbench.simulation import Scenario
from support import FIXES, ODOM, Track, at, changed, event, merged, parameter_file


@pytest.mark.parametrize('seconds', [-86400, 3600])
def test_the_rows_keep_their_stamps_and_are_smoothed_across_the_jump(cli, tmp_path, seconds):
    scenario = Scenario(seconds=20, planar=True, rate=10, closure_every=0, fix_every=1)
    truth = [event('truth', k / 10, scenario.truth(np.array(at(k / 10))).as_ypr()) for k in range(201)]
    steady = list(merged(scenario.events(), truth))
    jumped = [changed(one, stamp=one.reading.stamp + seconds * SECOND * (one.reading.stamp > at(10))) for one in steady]
    kinds = {'odom': ODOMETRY_MSG, 'pose': POSE_WITH_COVARIANCE_MSG, 'truth': POSE_MSG}
    sources, errors, rows = {'odom': ODOM, 'pose': FIXES}, [], []
    config = parameter_file(tmp_path / 'c.yaml', two_d_mode=True, on_time_jump='continue', sources=sources)
    for name, events in (('steady', steady), ('jumped', jumped)):
        write_bag(tmp_path / name, kinds, events)
        summary = cli('replay', tmp_path / name, '--config', config, '--out', tmp_path, '--truth', '/truth', '--json')
        assert summary['duration'] == 20
        errors.append(summary['truth']['smoothed']['ate'])
        rows.append(Track.read(tmp_path / 'smoothed.csv'))
    assert rows[1].stamps.tolist() == [one.reading.stamp for one in jumped if one.source == 'odom']
    np.testing.assert_allclose(rows[1].poses, rows[0].poses, atol=1e-4)
    assert errors[1] == pytest.approx(errors[0], rel=0.01)
