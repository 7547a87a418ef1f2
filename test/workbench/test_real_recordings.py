"""Each row of the table of real recordings, which benchmarks/real.py prints."""

import pytest

from real_recordings import CASES, FLEET, run_case, run_husky, run_robot
from support import shared


@pytest.mark.parametrize('name', [name for name, limits in CASES.items() if limits])
def test_a_recording_is_accurate_and_honest(tmp_path, name):
    result = run_case(shared('data/real').parent, name, tmp_path)
    assert result.meets(CASES[name]), result


def test_in_look_alike_corridors_health_tells_of_the_doubt_and_the_map_ends_right(tmp_path):
    result = run_case(shared('data/real').parent, 'corridor_loops', tmp_path)
    assert 'the map is in doubt' in (tmp_path / 'out/health.csv').read_text()
    assert result.meets(None)
    assert result.smoothed < 6, result


@pytest.mark.parametrize(('name', 'letter'), FLEET)
def test_a_robot_with_real_false_closures_is_near_the_best_and_honest(tmp_path, name, letter):
    result = run_robot(shared('data/fleet').parent, name, letter, tmp_path)
    assert result.meets(), result


def test_the_husky_predicts_the_fixes_that_are_withheld(tmp_path):
    result = run_husky(shared('data/bags').parent, tmp_path)
    assert result.meets(), result
