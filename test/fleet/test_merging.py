"""What ties robots together, what does not, and what becomes of a wrong tie. The reference is the simulated truth."""

from dataclasses import dataclass, replace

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

from fleet_drives import FleetDrive, matrix_of, values_of
from se3_manifold import SE3
from se3_manifold.fusion.readings import NO_COVARIANCE, NO_POSE, Reading, format_stamp
from se3_manifold.fusion.status import OK
from support import diagonal

BOTH = pytest.mark.parametrize('planar', [True, False], ids=['planar', 'spatial'])


def only_closures_of(robot, keep=lambda seconds: True):
    def edit(drive, name, event):
        return [event] if event.source != 'closures' or (name == robot and keep(seconds_of(event))) else []

    return edit


def test_two_closures_merge_nothing_and_the_third_does():
    drive = EditedDrive(1, robots=2, own_share=0.0, edit=only_closures_of('r2'))
    second, third = [seconds_of(one) for one in drive.events('r2') if one.source == 'closures'][1:3]
    late = replace(drive, edit=lambda *args: [
        one._replace(arrival=one.arrival + 4 * 10**9) if one.source == 'closures' and seconds_of(one) > second else one
        for one in drive.edit(*args)
    ])  # fmt: skip
    with running(late) as run:
        assert not run.until(third + 3.5).is_merged()
        assert counts(run, 'r2') == {'used': 0, 'unmerged': 2}
        assert run.until(third + 7).is_merged()
        assert 'merged with r1' in said(run, 'r2')
        assert worst_nees(run) < WILD


@BOTH
def test_false_closures_are_rejected_and_all_nodes_agree(planar):
    drive = FleetDrive(2, planar, seconds=22, rate=5.0, false_share=0.25, own_share=0.0)
    honest = replace(drive, false_share=0.0)
    with running(drive) as run:
        run.finish()
        assert worst_nees(run) < WILD
        assert disagreement(run) < 0.05
        rejected = sum(counts(run, name)['outlier'] for name in drive.names)
    assert rejected == sum(_is_false(drive, name, one) for name in drive.names for one in _closures(drive, name)) > 5
    assert not any(_is_false(honest, name, one) for name in drive.names for one in _closures(honest, name))


def _closures(drive, name):
    return [one for one in drive.events(name) if one.source == 'closures']


def _peer_end(drive, closure):
    peer, seconds = closure.reading.frame_id.split('@')[1].split(':')
    return peer, int(seconds.replace('.', ''))


def _lidar(drive, name, stamp):
    return drive.truth(name, drive.time(name, stamp)) @ drive.courses[name].mounts['lidar']


def _is_false(drive, name, closure):
    truth = np.linalg.inv(_lidar(drive, *_peer_end(drive, closure))) @ _lidar(drive, name, closure.reading.stamp)
    return np.linalg.norm(truth[:3, 3] - closure.reading.values[:3]) > 1


def test_a_wrong_merge_is_undone():
    def look_alike(drive, name, event):
        """For its first seconds, r2 is taken to be at another place."""
        if event.source != 'closures' or name == 'r1':
            return [event] * (event.source != 'closures')
        there, pose = _lidar(drive, *_peer_end(drive, event)), matrix_of(event.reading.values)
        is_early = drive.time(name, event.reading.stamp) < 7.5
        return [with_pose(event, np.linalg.inv(there) @ shifted(9, -6, 1) @ there @ pose) if is_early else event]

    with running(EditedDrive(3, robots=2, seconds=35, own_share=0.0, edit=look_alike)) as run:
        assert run.until(10.5).is_merged()
        assert worst_nees(run, ['peer from here']) > 100
        assert run.until(35).is_merged()
        assert worst_nees(run) < WILD
        assert counts(run, 'r2')['outlier'] in (4, 5)


def test_a_pair_of_scans_that_both_robots_report_counts_once():
    once = EditedDrive(4, robots=2, own_share=0.0, edit=only_closures_of('r2'))

    def echoed(drive, name, event):
        if name == 'r2' or event is not first:
            return once.edit(drive, name, event)
        mirrored = []
        for one in _closures(once, 'r2'):
            frame_id, pose = f'lidar@r2:{format_stamp(one.reading.stamp)}', np.linalg.inv(matrix_of(one.reading.values))
            mirrored.append(with_pose(with_reading(one, stamp=_peer_end(drive, one)[1], frame_id=frame_id), pose))
        return [event, *mirrored]

    class Twice(EditedDrive):
        def events(self, name):
            nonlocal first
            events = once.events(name)
            first = events[0]
            return sorted((new for one in events for new in echoed(self, name, one)), key=lambda one: one.arrival)

    first, observations = None, []
    for drive in (once, Twice(4, robots=2)):
        with running(drive) as run:
            observations.append(run.finish().members['r1'].map.observations)
            assert disagreement(run) < 0.01
            used = counts(run, 'r1')['used']
    assert observations[0] == observations[1] == used > 10


@BOTH
def test_landmarks_that_are_only_points_merge_once_they_show_the_heading(planar):
    def as_points(tags):
        def edit(drive, name, event):
            if event.source != 'landmarks':
                return [event]
            point = with_reading(event, covariance=diagonal([0.06**2] * 3 + [1e6] * 3))
            return [point] * (event.reading.child in tags)

        return edit

    drive = EditedDrive(5, planar, ('landmarks',), robots=2, seconds=25, every=0.7, edit=as_points({'tag1'}))
    with running(drive) as run:
        assert not run.finish().is_merged()
    with running(replace(drive, edit=as_points({'tag1', 'tag3', 'tag6'}))) as run:
        assert run.until(25).is_merged()
        assert worst_nees(run) < WILD


def test_a_tag_that_one_robot_takes_for_another_is_rejected():
    def swapped(drive, name, event):
        is_swapped = name == 'r2' and event.source == 'landmarks' and event.reading.child == 'tag2'
        is_hidden = name == 'r2' and event.source == 'landmarks' and event.reading.child == 'tag6'
        return [] if is_hidden else [with_reading(event, child='tag6') if is_swapped else event]

    with running(EditedDrive(6, ties=('landmarks',), robots=2, seconds=30, edit=swapped)) as run:
        assert run.finish().is_merged()
        assert worst_nees(run) < WILD


@BOTH
def test_a_robot_without_fixes_is_localised_through_a_peer(planar):
    drive = FleetDrive(7, planar, ('gnss', 'closures'), robots=2, without_fixes=('r2',), own_share=0.0)
    with running(drive) as run:
        lost = run.until(3).members['r2']
        assert not lost.estimates[-1].localised
        run.until(20)
        assert lost.estimates[-1].localised and lost.engine.front.health.level == OK
        assert lost.engine.front.datum == run.members['r1'].engine.front.datum
        distance, nees = own_error(run, 'r2')
        assert distance < 0.3 and nees < WILD
        stamps, poses = lost.engine.queries.knots()  # What `path` shows.
        truth = run.map_T_world['r2'] @ drive.truth('r2', drive.time('r2', stamps))
        assert np.abs(poses[:, :2] - truth[:, :2, 3]).max() < 1.0
        assert not lost.engine.snapshot().unobserved


def test_fixes_of_x_and_y_alone_leave_the_height_open():
    def without_altitude(drive, name, event):
        return [with_reading(event, values=(*event.reading.values[:2], np.nan, 0)) if event.source == 'gnss' else event]

    drive = EditedDrive(8, False, ('gnss', 'closures'), robots=2, without_fixes=('r2',), edit=without_altitude)
    with running(drive) as run:
        estimate = run.until(20).members['r2'].estimates[-1]
        distance, nees = own_error(run, 'r2')
        assert distance < 0.4 and nees < WILD
        assert estimate.covariance[14] > 1e4


def test_a_merge_does_not_move_a_robots_own_map_and_peers_tighten_its_pose():
    drive = FleetDrive(9, seconds=22, rate=5.0, own_share=0.0)
    alone = EditedDrive(9, seconds=22, rate=5.0, edit=only_closures_of('nobody'))
    with running(drive) as run, running(alone) as apart:
        run.until(22), apart.until(22)
        for name in drive.names:
            ours, theirs = (one.members[name].estimates for one in (run, apart))
            assert np.abs(np.diff([one.pose[:2] for one in ours], axis=0)).max() < 0.8
            assert ours[-1].covariance[0] + ours[-1].covariance[7] < 0.5 * (
                theirs[-1].covariance[0] + theirs[-1].covariance[7]
            )
            assert own_error(run, name)[1] < WILD


def test_surveyed_landmarks_give_the_fleet_its_frame_and_count_once():
    angles = np.arange(8) * np.pi / 4
    survey = {
        f'tag{number}': {
            'xyz': [8 * float(np.cos(angle)), 7 * float(np.sin(angle)), 1.0],
            'rpy': [0.0, 0.0, float(angle)],
        }
        for number, angle in enumerate(angles)
    }

    def blind(drive, name, event):
        return [event] * (name != 'r3' or event.source != 'landmarks')

    with running(EditedDrive(10, ties=('landmarks', 'closures'), more={'landmarks': survey}, edit=blind)) as run:
        run.until(20)
        run.fleet_T_world, run.map_T_world = np.eye(4), dict.fromkeys(run.members, np.eye(4))
        assert run.is_merged() and run.members['r3'].estimates[-1].localised
        assert worst_nees(run) < WILD
        assert own_error(run, 'r3')[0] < 0.3


@dataclass(frozen=True)
class OpticalDrive(EditedDrive):
    """Its closures are between optical frames, whose names have each robot's prefix."""

    lidar_T_optical = SE3.from_ypr([0, 0, 0, -np.pi / 2, 0, -np.pi / 2]).as_matrix()

    def transforms(self, name):
        pose = tuple(values_of(self.lidar_T_optical).tolist())
        return [*super().transforms(name), Reading(0, 'lidar', f'{name}/optical', pose, NO_COVARIANCE, NO_COVARIANCE)]

    def events(self, name):
        return [self._optical(one) if one.source == 'closures' else one for one in super().events(name)]

    def _optical(self, closure):
        turn, reading = self.lidar_T_optical, closure.reading
        axes = np.kron(np.eye(2), turn[:3, :3])
        covariance = (axes.T @ reading.covariance.reshape(6, 6) @ axes).ravel()
        frame_id = reading.frame_id.replace('lidar', f'{_peer_end(self, closure)[0]}/optical')
        return with_pose(
            with_reading(closure, frame_id=frame_id, covariance=covariance), turn.T @ matrix_of(reading.values) @ turn
        )


@BOTH
def test_closures_between_optical_frames_give_what_those_between_the_lidars_do(planar):
    maps = []
    for kind in (EditedDrive, OpticalDrive):
        with running(kind(13, planar, robots=2, seconds=12, own_share=0.0)) as run:
            maps.append(run.finish().members['r1'].map.robots)
    for name in ('r1', 'r2'):
        assert maps[1][name].pose[:3] == pytest.approx(maps[0][name].pose[:3], abs=1e-4)
        assert maps[1][name].covariance == pytest.approx(maps[0][name].covariance, rel=1e-2, abs=1e-7)


def test_a_peers_mount_that_is_not_quite_known_is_estimated():
    class Askew(EditedDrive):
        def transforms(self, name):
            error = shifted(0.15, -0.1, 0.06) if name == 'r1' else shifted(-0.1, 0.1, -0.05)
            poses = ((one, matrix_of(one.values) @ error) for one in super().transforms(name))
            return [replace(one, values=tuple(values_of(pose).tolist())) for one, pose in poses]

    sensors = {'lidar': {'stddev': [0.15, 0.15, 0.15, 0.05, 0.05, 0.05]}}
    with running(Askew(14, robots=2, seconds=25, more={'sensors': sensors})) as run:
        assert run.until(25).is_merged() and worst_nees(run) < WILD
        assert 'outlier' not in counts(run, 'r1') | counts(run, 'r2')


def test_closures_to_a_peer_that_only_say_the_same_place_get_a_wide_covariance():
    def recognised(drive, name, event):
        return [with_reading(event, values=NO_POSE, covariance=NO_COVARIANCE) if event.source == 'closures' else event]

    with running(EditedDrive(15, robots=2, seconds=5, own_share=0.0, auto=True, edit=recognised)) as run:
        assert 'only say "the same place"' in said(run.until(7), 'r1')


def test_a_closure_to_a_frame_that_the_peer_lacks_or_a_robot_that_is_absent_is_named():
    def misnamed(drive, name, event):
        frame_id = event.reading.frame_id
        if event.source == 'closures':
            frame_id = frame_id.replace('lidar', 'radar') if name == 'r1' else frame_id.replace('@r1', '@r9')
        return [with_reading(event, frame_id=frame_id, child='lidar' if event.source == 'closures' else 'base_link')]

    with running(EditedDrive(11, robots=2, seconds=10, own_share=0.0, edit=misnamed)) as run:
        run.finish()
        assert counts(run, 'r1').keys() == {'used', 'unknown_frame'}
        assert 'a frame that the peer does not have' in said(run, 'r1')
        assert counts(run, 'r2').keys() == {'used', 'waiting'}
        assert not run.is_merged()


def test_odometry_that_claims_far_too_little_noise_is_found_out_by_peers_alone():
    def boastful(drive, name, event):
        claim = event.reading.twist_covariance / 100 if event.source == 'odom' else NO_COVARIANCE
        return [with_reading(event, twist_covariance=claim)]

    with running(EditedDrive(12, seconds=22, every=1.0, own_share=0.0, auto=True, edit=boastful)) as run:
        assert run.until(22).is_merged()
        assert worst_nees(run) < WILD
        assert all(counts(run, name).get('outlier', 0) <= 2 for name in run.members)
