"""The covariances of simulated fleets match their errors. benchmarks/fleet.py has more and longer ones."""

from itertools import product

from fleet_drives import NEES_LIMITS, TIES, FleetDrive, Honesty


def test_over_many_fleets_the_nees_of_each_robot_and_of_its_view_of_the_others_is_near_one():
    honesty = Honesty()
    for seed, (planar, ties, _) in enumerate(product((True, False), TIES, range(7))):
        drive = FleetDrive(seed, planar, ties, robots=2, seconds=9, stagger=0.5, rate=5, every=1.2, own_share=0)
        honesty.add(drive, looks=1)
    assert honesty.unmerged <= honesty.looks // 10
    assert len(honesty.nees) == 4
    assert all(NEES_LIMITS[0] <= nees <= NEES_LIMITS[1] for nees in honesty.nees.values()), honesty.nees
