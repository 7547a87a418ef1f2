"""What a robot's pages say of it, against the truth, when its sensors are those of a real robot."""

import numpy as np
import pytest
from fleet_cases import SoloRun
from imu_drives import AT_BASE, ImuDrive, imu_config, parked

import warehouse_drives
from drives import weaving
from faulty_drives import Drive, Fault, score
from se3_manifold.fusion.readings import SECOND
from se3_manifold.workbench.scenes.warehouse import Warehouse
from support import Track, configure, event, merged, static


def run_of(drive):
    parameters = drive.parameters
    return SoloRun(configure(parameters.pop('sources'), **parameters), drive.events())


def settled(track):
    """From when the fixes have shown the heading."""
    return Track(*(column[track.stamps > track.stamps[0] + 8 * SECOND] for column in track))


@pytest.mark.parametrize(
    'sources, fault',
    [
        (('odom', 'pose'), Fault('carried', 'pose', 12, size=8.0)),
        (('odom', 'rtk'), Fault('offset', 'rtk', 12, 6, 14.0)),
        (('odom', 'vio', 'rtk'), Fault('silent', 'odom', 12, 5)),
    ],
    ids=lambda value: getattr(value, 'kind', ''),
)
def test_peers_are_not_misled_by_a_fault_that_the_robot_itself_notices(sources, fault):
    drive = Drive(sources, (fault,), seconds=28)
    shared = settled(run_of(drive).shared)
    truth = drive.positions(shared.stamps)
    assert score(shared, np.ones(len(truth), bool), truth).misled <= 1.5
    assert np.linalg.norm(shared.poses[-1, :2] - truth[-1, :2]) < 0.15


def test_fixes_that_the_robot_gives_up_are_withdrawn_from_its_peers():
    """The first fixes are of a wrong place, and `initialpose` overrules them."""
    wheels = ImuDrive(12, parked).wheels()
    fixes = [event('amcl', 0.0, (30, 0, 0, 0, 0, 0), 0.01, 'map', arrival=0.5)]
    moved = [event('initialpose', 0.0, (5, 2, 0, 1, 0, 0), 0.01, 'map', arrival=5.0)]
    config = configure({'odom': {'role': 'odometry'}, 'amcl': {'role': 'pose'}}, two_d_mode=True)
    shared = SoloRun(config, merged(wheels, fixes, moved)).shared
    assert shared.poses[3, :2] == pytest.approx([30, 0], abs=0.01)
    assert shared.poses[-1, :2] == pytest.approx([5, 2], abs=0.01)


@pytest.mark.parametrize('planar', [True, False])
def test_a_gyros_turns_are_in_the_shared_track(planar):
    drive, errors = ImuDrive(40, lambda seconds: parked(seconds) if seconds < 8 else weaving(seconds), seed=3), {}
    wheels, gyro = drive.wheels(heading_noise=0.1, claims=True), drive.imu()
    for imu in ((), None):
        events = merged(wheels, gyro) if imu is not None else wheels
        shared = SoloRun(imu_config(planar, imu=imu), events, [static('base_link', 'imu_link', AT_BASE)]).shared
        truth = drive.truth([wheels[0].reading.stamp])[0].inverse() @ drive.truth(shared.stamps)
        assert not score(shared, np.ones(len(truth), bool), truth.translation).misled
        errors[imu] = shared.covariances[-1, 5, 5]
    assert errors[()] < errors[None] / 3


@pytest.mark.parametrize('by', ['tags', 'closures'])
def test_a_robot_in_a_map_file_shares_its_place_there_and_the_maps_error(tmp_path, by):
    mapped, scene = Warehouse(), Warehouse(seed=1, seconds=25, start=5 * SECOND, phase=0.2)
    warehouse_drives.make_map(tmp_path / 'map.db')
    sources, events = warehouse_drives.SOURCES, scene.events()
    if by == 'closures':
        odometry = [one for one in events if one.source == 'odom']
        sources, events = (
            warehouse_drives.CLOSURE_SOURCES,
            merged(odometry, warehouse_drives.map_closures(scene, mapped)),
        )
    config = configure(sources, two_d_mode=True, map_file=str(tmp_path / 'map.db'))
    run = SoloRun(config, events, [warehouse_drives.MOUNT])
    shared, truth = run.shared, mapped.truth(np.array(mapped.start)).inverse() @ scene.truth(run.shared.stamps[-1:])
    error, variances = truth.translation[0, :2] - shared.poses[-1, :2], shared.covariances[-1].diagonal()[:2]
    assert np.linalg.norm(error) < 0.3 and (error**2 < 9 * variances).all()
    assert variances.sum() > 0.5 * run.live.covariances[-1].diagonal()[:2].sum()


def test_a_parked_robot_with_a_state_file_writes_little(tmp_path):
    wheels = ImuDrive(30, parked).wheels()
    run = SoloRun(imu_config(imu=None), wheels, path=tmp_path / 'map.db')
    assert 5 <= run.traffic.pages <= 8
    assert run.traffic.bytes_sent < 30 * 150
    assert wheels[-1].reading.stamp - run.shared.stamps[-1] < 6 * SECOND
