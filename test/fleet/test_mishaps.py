"""Robots that are cut off, restart, lose their clock, are carried or grow too large a map."""

from dataclasses import dataclass

import numpy as np
import pytest
from fleet_cases import (
    WILD,
    EditedDrive,
    counts,
    disagreement,
    own_error,
    running,
    said,
    seconds_of,
    shifted,
    with_pose,
    with_reading,
    worst_nees,
)

from fleet_drives import FleetDrive, Member, matrix_of
from se3_manifold.fusion.readings import SECOND, format_stamp
from se3_manifold.fusion.status import OK


def test_a_robot_that_is_cut_off_carries_on_and_ends_with_the_same_map():
    drive = FleetDrive(20, seconds=26, rate=5.0, false_share=0.1)
    with running(drive, loss=0.2) as run, running(drive) as unbroken:
        run.until(9).cut_off.add('r2')
        run.until(22)
        assert own_error(run, 'r2')[1] < WILD and run.members['r2'].engine.front.health.level == OK
        assert run.members['r1'].traffic.contacts['r2'].silence > 12
        run.cut_off.clear()
        run.finish(), unbroken.finish()
        assert worst_nees(run) < WILD
        run.members['unbroken'] = unbroken.members.pop('r1')
        assert disagreement(run) < 0.05
        assert len({member.map.observations for member in run.members.values()}) == 1


def test_a_restart_with_a_state_file_changes_nothing(tmp_path):
    drive = FleetDrive(21, seconds=22, rate=5.0, own_share=0.5)
    with running(drive, folder=tmp_path) as run, running(drive) as unbroken:
        run.until(13).kill('r2')
        run.revive('r2')
        run.cut_off.add('r2')  # So what it knows of the others is from its file.
        assert len(run.until(17).members['r2'].map.robots) == 3
        run.cut_off.clear()
        run.finish(), unbroken.finish()
        assert worst_nees(run) < WILD
        for name, ours in run.members['r1'].map.robots.items():
            theirs = unbroken.members['r1'].map.robots[name]
            assert ours.pose[:2] == pytest.approx(theirs.pose[:2], abs=0.01)
            assert ours.covariance[[0, 7, 35]] == pytest.approx(theirs.covariance[[0, 7, 35]], rel=0.02)


def test_maps_that_were_made_outside_the_fleet_are_brought_into_it(tmp_path):
    sensors = {'lidar': {'stddev': [0.01] * 3 + [0.002] * 3}}
    drive = EditedDrive(
        30, ties=('closures', 'landmarks'), robots=2, seconds=24, own_share=0.5, more={'sensors': sensors}
    )
    with running(drive, folder=tmp_path, fleet={'topic': ''}) as run:
        for name in drive.names:
            for event in drive.events(name):
                if seconds_of(event) < 20:
                    run.give(name, event)
            run.kill(name)
    with running(drive, folder=tmp_path) as joined:
        joined.skip_to(20)
        joined.map_T_world, joined.fleet_T_world = run.map_T_world, run.map_T_world[drive.first]
        assert joined.until(22).is_merged() and worst_nees(joined) < WILD
        assert joined.members['r1'].map.observations > 40
        assert counts(joined.finish(), 'r1').keys() == {'used'}


def test_a_robot_without_its_file_gets_a_dead_robots_part_from_a_third():
    drive = FleetDrive(22, ties=('gnss', 'closures'), seconds=30, rate=5.0, without_fixes=('r2', 'r3'), own_share=0.0)
    with running(drive, loss=0.2) as run:
        run.until(14).kill('r1')
        run.kill('r2')
        run.until(17).revive('r2', with_state=False)
        reborn = run.until(30).members['r2']
        assert reborn.map.robots.keys() == {'r1', 'r2', 'r3'}
        distance, nees = own_error(run, 'r2')
        assert reborn.estimates[-1].localised and distance < 0.6 and nees < WILD


def test_closures_to_its_own_past_place_a_robot_that_has_lost_its_map():
    drive = FleetDrive(28, robots=2, seconds=32, every=1.0, own_share=1.0)
    with running(drive) as run:
        run.until(20).kill(drive.first)
        run.until(22).revive(drive.first, with_state=False)
        run.until(32).kill(next(name for name in drive.names if name != drive.first))  # It has only kept the pages.
        assert worst_nees(run, ['own in the fleet']) < WILD


def test_keep_history_forgets_old_pages_and_the_fleet_stays_merged():
    drive = FleetDrive(29, robots=2, seconds=130, rate=2.0, every=3.0, own_share=0.0)
    with running(drive, keep_history=20 / 86400) as run:
        assert run.until(130).is_merged() and worst_nees(run) < WILD
        assert run.members['r1'].traffic.pages < 2 * 30
        assert counts(run, 'r1')['outside_history'] > 0


@pytest.mark.parametrize('restarts', [False, True], ids=['running', 'over a restart'])
def test_a_clock_that_is_set_back_starts_a_new_log_on_the_same_map(tmp_path, restarts):
    jump, at = -1000 * SECOND, 10.5  # No closure names a stamp near the jump.

    def on_new_clock(drive, name, stamp):
        return stamp + jump * bool(name == 'r2' and drive.time(name, stamp) >= at)

    def edit(drive, name, event):
        frame_id = event.reading.frame_id
        if event.source == 'closures':
            head, _, seconds = frame_id.replace('@', '@:', ':' not in frame_id).rpartition(':')
            stamp = on_new_clock(drive, head.split('@')[1] or name, int(seconds.replace('.', '')))
            frame_id = f'{head}{":" * (":" in frame_id)}{format_stamp(stamp)}'
        return [with_reading(event, stamp=on_new_clock(drive, name, event.reading.stamp), frame_id=frame_id)]

    drive = EditedDrive(23, robots=2, seconds=22, edit=edit, more={'on_time_jump': 'continue'})
    with running(drive, folder=tmp_path) as run:
        if restarts:  # The node exits cleanly, and is on the network again before it has odometry.
            engine = run.until(at - 0.2).members['r2'].engine
            engine.step(), engine.commit(with_poses=True), run.kill('r2')
            run.until(at + 0.2).revive('r2')
            run.members['r2'] = Member(drive, 'r2', {}, tmp_path / 'r2.db')
            run.members['r2'].engine.exchange([], 0)
        theirs = run.finish().members['r1'].map.robots['r2']
        truth = run.fleet_T_world @ drive.truth('r2', drive.time('r2', theirs.stamp - jump))
        assert drive.time('r2', theirs.stamp - jump) > 21
        assert np.linalg.norm(truth[:2, 3] - theirs.pose[:2]) < 0.4
        assert counts(run, 'r1').keys() == {'used'}


def test_a_reset_starts_a_new_map_which_merges_again():
    with running(FleetDrive(24, robots=2, seconds=30, own_share=0.0)) as run:
        run.until(12).members['r2'].engine.start_new_map()
        run.until(30)
        assert run.is_merged()
        assert worst_nees(run, ['peer from here']) < WILD
        summary = run.members['r2'].engine.front.statuses['closures'].summary()
        assert summary['received'] == summary['used'] + sum(summary['dropped'].values())
        assert min(summary['dropped'].values(), default=1) > 0


def test_max_poses_bounds_the_union_and_the_covariances_stay_honest():
    drive = FleetDrive(25, ties=('closures', 'landmarks'), seconds=40, rate=5.0)
    with running(drive, max_poses=80) as run:
        for time in range(10, 41, 10):
            maps = [member.map for member in run.until(time).members.values()]
            assert max(max(one.knots, one.observations) for one in maps) <= 80
            assert run.is_merged() and worst_nees(run) < WILD
        assert counts(run, 'r1')['used'] > 20


@dataclass(frozen=True)
class CarriedDrive(EditedDrive):
    """The odometry of r2 misses that it is carried at 15 s."""

    def events(self, name):
        events = super().events(name)
        then = next(matrix_of(one.reading.values) for one in events if one.source == 'odom' and seconds_of(one) > 15)
        missed = [then @ shifted(0.03 * step, 0.06 * step, 0.02 * step) @ np.linalg.inv(then) for step in range(31)]

        def slipped(event):
            step = int(np.clip((seconds_of(event) - 15) * 10, 0, 30))
            return with_pose(event, missed[step] @ matrix_of(event.reading.values))

        return [slipped(one) if name == 'r2' and one.source == 'odom' else one for one in events]


def test_a_slip_that_only_peers_can_see_is_doubted_and_then_mended():
    def one_way(drive, name, event):
        return [event] * (event.source != 'closures' or name == 'r2')

    options = {'robots': 2, 'seconds': 40, 'every': 0.6, 'own_share': 0.0, 'without_fixes': ('r2',), 'edit': one_way}
    with running(CarriedDrive(26, ties=('gnss', 'closures'), **options)) as run:
        front = run.until(26).members['r2'].engine.front
        assert front.health.level != OK and 'closures to peers' in front.health.cause
        assert own_error(run, 'r2')[1] < WILD
        run.until(40)
        distance, nees = own_error(run, 'r2')
        assert distance < 0.3 and nees < WILD and front.health.level == OK
        assert 'It was carried, or has slipped' in said(run, 'r2')
        assert own_error(run, 'r1')[1] < WILD


def test_a_slip_that_a_robot_finds_by_its_own_fixes_reaches_its_peers():
    with running(CarriedDrive(27, ties=('gnss', 'closures'), robots=2, seconds=55, without_fixes=('r1',))) as run:
        run.until(55)
        assert worst_nees(run) < WILD
        assert own_error(run, 'r1')[0] < 0.3
