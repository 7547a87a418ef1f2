"""One row of the table of real fleets, which benchmarks/fleet.py prints."""

from fleet_recordings import run_fleet
from support import shared


def test_real_robots_with_unknown_starts_and_false_closures_end_near_the_best_map(tmp_path):
    result = run_fleet(shared('data/fleet').parent, 'ntu_r3_02', tmp_path)
    assert result.summary['groups'] == [['a', 'b', 'c']]
    assert result.meets(), result[:5]
