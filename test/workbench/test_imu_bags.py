"""An IMU through real bags: `init` offers it, and `replay` and `calibrate` use it."""

import json

import numpy as np
import pytest
import yaml
from imu_drives import OPTICAL, G, ImuDrive

from drives import from_rest
from se3_manifold.fusion.roles import IMU_MSG, ODOMETRY_MSG, TF_MSG
from support import Track, at, merged, parameter_file, shared, static

pytest.importorskip('rosbags')

from se3_manifold.io.bag_writer import write_bag


def surging(seconds):
    return 1.5 + np.sin(seconds), 0, 0, 0, 0, 0.5 * np.sin(0.4 * seconds)


def bag_of(path, drive, samples, mount=None):
    transforms = [(at(0), 'tf_static', static('base_link', 'imu_link', mount))] if mount else []
    kinds = {'odom': ODOMETRY_MSG, 'imu': IMU_MSG, 'tf_static': TF_MSG}
    write_bag(path, kinds, [*transforms, *merged(drive.wheels(), samples)])
    return path


def test_init_finds_the_mount_and_the_units_and_its_file_replays_well(cli, tmp_path):
    def as_hesai(rows, _):
        rows[:, 4:10] *= np.repeat([180 / np.pi, 1 / G], 3)

    drive = ImuDrive(45, from_rest(8, surging))
    bag = bag_of(tmp_path / 'bag', drive, drive.imu(as_hesai, rate=25, mount=OPTICAL))
    (tmp_path / 'c.yaml').write_text(text := cli('init', bag))
    parameters = yaml.safe_load(text)['/**']['ros__parameters']
    assert parameters['sources']['imu'] == {'topic': '/imu', 'role': 'imu'}
    assert np.allclose(parameters['sensors']['imu_link']['rpy'], OPTICAL[:2:-1], atol=1e-5)
    assert 'acceleration is in g' in text
    assert 'rates are in degrees' in text

    cli('replay', bag, '--config', tmp_path / 'c.yaml', '--out', tmp_path / 'out', '--strict')
    assert abs(drive.errors(Track.read(tmp_path / 'out/smoothed.csv'))[-1, 5]) < 0.08


def test_a_wrong_mount_is_a_warning_of_init_and_a_finding_of_replay(cli, tmp_path):
    drive = ImuDrive(10)
    bag = bag_of(tmp_path / 'bag', drive, drive.imu(), mount=(0, 0, 0, 0, 0, np.pi))
    (tmp_path / 'c.yaml').write_text(text := cli('init', bag))
    assert 'WARNING: its mount puts gravity upside down' in text
    cli('replay', bag, '--config', tmp_path / 'c.yaml', '--out', tmp_path / 'out', '--no-report')
    summary = json.loads((tmp_path / 'out/summary.json').read_text())
    assert summary['verdict'] == 'warning'
    assert 'gravity upside down' in str(summary['findings'])


def test_calibrate_finds_the_clock_offset_of_an_imu(cli, tmp_path):
    drive = ImuDrive(30, lambda seconds: (1, 0, 0, 0, 0, 0.8 * np.sin(1.5 * seconds)))
    bag = bag_of(tmp_path / 'bag', drive, drive.imu(rate=25), mount=(0, 0, 0, 0, 0, 0))
    sources = {'odom': {'role': 'odometry'}, 'imu': {'role': 'imu', 'time_offset': 0.15}}
    config = parameter_file(tmp_path / 'c.yaml', sources=sources, two_d_mode=True)
    assert abs(cli('calibrate', bag, '--config', config, '--json')['sources']['imu']['time_offset']) < 0.05


def test_the_real_husky_stays_upright_in_three_dimensions(cli, tmp_path):
    sources = {
        'wheels': {'role': 'odometry', 'topic': 'husky_velocity_controller/odom'},
        'imu': {'role': 'imu', 'topic': 'imu/data'},
        'gps': {'role': 'gnss', 'topic': 'fix', 'frame': 'base_link'},
    }
    sensors = {'imu_link': {'xyz': [0.0, -0.3, 0.52], 'rpy': [np.pi / 2, 0.0, -np.pi / 2]}}
    config = parameter_file(tmp_path / 'c.yaml', sources=sources, sensors=sensors)
    cli(
        'replay',
        shared('data/bags/robot_localization_test1.bag'),
        '--config',
        config,
        '--out',
        tmp_path / 'out',
        '--no-report',
    )
    poses = Track.read(tmp_path / 'out/live.csv').poses
    tilt = np.degrees(2 * np.arcsin(np.hypot(poses[:, 3], poses[:, 4]))).max()
    print(f'It tilts by at most {tilt:.1f} degrees.')
    assert 1 < tilt < 8
    assert 'imu' not in (tmp_path / 'out/health.csv').read_text()
