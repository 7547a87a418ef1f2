"""A gap in an odometry near its origin: it may have carried on, or restarted at zero."""

import numpy as np
import pytest

from drives import Drive
from support import Run, at, configure, nees, with_odometry_from_zero

CONFIG = configure({'odom': {'role': 'odometry'}}, two_d_mode=True)


@pytest.mark.parametrize(('speed', 'gap'), [(0.3, 3), (1, 1), (1, 8), (4, 2)])
@pytest.mark.parametrize('past_the_start', [-0.5, 0, 0.6])
@pytest.mark.parametrize('noise', [0, 1])
def test_a_gap_as_the_robot_passes_its_start_is_no_reset(speed, gap, past_the_start, noise):
    drive, end = Drive(24, lambda _: (speed, 0, 0, 0, 0, 2 * np.pi / 20), seed=7), 20 + past_the_start
    odometry = drive.odometry(5, np.multiply(noise, (0.03, 0.01, 0, 0, 0, 0.005)))
    run = Run(CONFIG, (one for one in odometry if not at(end - gap) < one.arrival < at(end)))
    assert drive.worst_error(run.live) < 0.5
    assert 'reset' not in run.counts('odom')['mended']


@pytest.mark.parametrize('gap', [1, 4])
@pytest.mark.parametrize('driven', [3, 15])
@pytest.mark.parametrize('share_after_restart', [0, 0.3, 1])
def test_a_restart_in_a_gap_is_seen_wherever_in_it_it_was(gap, driven, share_after_restart):
    drive = Drive(driven + gap + 3)
    odometry = drive.odometry()
    restart = at(driven + gap * (1 - share_after_restart))
    after = with_odometry_from_zero([one for one in odometry if one.arrival >= restart])
    events = [one for one in odometry if one.arrival <= at(driven)]
    run = Run(CONFIG, events + [one for one in after if one.arrival >= at(driven + gap)])
    assert run.counts('odom')['mended'].keys() & {'reset', 'gap'}
    assert nees(run.live.after(driven + gap), drive).max() < 3
