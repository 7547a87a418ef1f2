"""The shared bags of sensors that go wrong, through the command line as a user would run them."""

import json

import numpy as np
import pytest

from drives import Recorded
from faulty_drives import read_replay, score
from support import Track, shared

# The worst live error that is allowed, in metres, and words that a finding or the health must have.
CASES = {
    'stuck': (4, 'it is slipping, stuck or stalled'),
    'frozen_fix': (5, 'frozen'),
    'multipath': (3, 'was set aside'),
    'parked': (3, 'heading'),
    'gps_time': (0.5, None),
    'twist_only': (1.5, 'twist'),
    'position_only': (0.5, None),
    'north_east_down': (0.6, None),
    'twin_tags': (0.5, 'has a twin'),
    'knocked_tag': (0.4, 'It was moved'),
    'carried_off': (25, 'readmitted'),
    'gap_at_origin': (1.5, None),
}


@pytest.mark.parametrize('name', CASES)
def test_each_ends_right_and_never_misleads(cli, tmp_path, name):
    folder, (worst, words) = shared(f'data/faults/{name}'), CASES[name]
    config = folder / 'config.yaml'
    if not config.exists():
        (config := tmp_path / 'config.yaml').write_text(cli('init', folder / 'bag'))
    summary = cli('replay', folder / 'bag', '--config', config, '--out', tmp_path, '--no-report', '--json')
    live, is_ok = read_replay(tmp_path)
    result = score(live, is_ok, Recorded(name).truth(live.stamps).translation)
    print(f'{name}: worst error {result.worst_error:.2f} m, misled for {result.longest_misled:.2f} s')
    assert result.longest_misled <= 2
    assert result.worst_error < worst
    if words:
        assert words in json.dumps(summary['findings']) + (tmp_path / 'health.csv').read_text()
    if name == 'carried_off':
        assert_it_recovers_and_keeps_its_past(tmp_path)


def assert_it_recovers_and_keeps_its_past(out):
    live, smoothed = (Track.read(out / f'{name}.csv') for name in ('live', 'smoothed'))
    truth = Recorded('carried_off').truth(live.stamps).translation
    live_errors, smoothed_errors = (np.linalg.norm(one.poses[:, :3] - truth, axis=1) for one in (live, smoothed))
    carried_at = live.stamps[np.argmax(live_errors > 10)]
    assert live_errors[-1] < 0.25
    assert smoothed_errors[live.stamps < carried_at - 1.5e9].max() < 2  # The last fix before it is a second old.
