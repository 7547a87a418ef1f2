import numpy as np
import pytest
import yaml

from se3_manifold import SE3
from se3_manifold.io.bags import Bag
from se3_manifold.workbench.evaluation import ros_errors
from se3_manifold.workbench.simulation import Scenario
from se3_manifold.workbench.survey import survey
from support import CLOSURES, FIXES, ODOM, parameter_file, shared

MOUNT = (0.4, -0.1, 0.6, 0.3, 0.2, -0.1)  # x, y, z, yaw, pitch, roll.
STDDEV = [0.1, 0.1, 0.1, 0.1, 0.1, 0.1]


def told_wrong(true):
    """By 8 cm and 3 degrees."""
    direction = np.array([2, -2, 1]) / 3
    pose = SE3.from_parts(
        true.rotation.exp(np.radians(3) * direction[::-1]) @ true.rotation, true.translation + 0.08 * direction
    )
    values = pose.as_ypr().tolist()
    return {'parent': 'base_link', 'xyz': values[:3], 'rpy': values[:2:-1], 'stddev': STDDEV}


def errors_of(sensor, true):
    return ros_errors(SE3.from_ypr([*sensor['xyz'], *sensor['rpy'][::-1]]), true)


def check_mount(sensor, true):
    errors = errors_of(sensor, true)
    metres, degrees = np.linalg.norm(errors[:3]), np.degrees(np.linalg.norm(errors[3:]))
    print(f'mount: {100 * metres:.2f} cm, {degrees:.3f} degrees, {np.abs(errors / sensor["stddev"]).max():.1f} sigma')
    assert metres < 0.025
    assert degrees < 0.3
    assert (np.abs(errors) < 4 * np.array(sensor['stddev'])).all()


def check_offset(source, true):
    print(f'offset: {1e3 * (source["time_offset"] - true):+.2f} ms, sigma {1e3 * source["time_offset_stddev"]:.2f} ms')
    assert abs(source['time_offset'] - true) < min(0.005, 4 * source['time_offset_stddev'])


def simulated(folder, planar, seconds=60, **changes):
    stddev = (0.02, 0.02, 0.02, 0.005, 0.005, 0.005)
    drift = (0.005, 0.005, 0.005, 0.001, 0.001, 0.001)
    settings = {'rate': 25, 'lap': 20, 'drift': drift, 'fix_every': 0.5, 'fix_stddev': stddev, **changes}
    Scenario(seconds=seconds, planar=planar, **settings).write(folder / 'bag')
    return folder / 'bag'


def test_it_finds_a_mount_and_a_clock_offset_together(cli, tmp_path):
    bag, true = simulated(tmp_path, False, mount=MOUNT, fix_delay=0.08), SE3.from_ypr(MOUNT)
    sources = {'odom': ODOM, 'loop_closure': CLOSURES, 'pose': {**FIXES, 'frame': 'camera'}}
    config = parameter_file(tmp_path / 'c.yaml', sources=sources, sensors={'camera': told_wrong(true)})
    result = cli('calibrate', bag, '--config', config, '--json')
    check_mount(result['sensors']['camera'], true)
    check_offset(result['sources']['pose'], -0.08)
    assert result['sources']['odom']['time_offset'] == 0


def test_on_a_recording_from_other_code(cli, tmp_path):
    run = shared('data/runs/mounted_camera')
    with Bag(run / 'bag') as bag:
        true = SE3.from_quat_xyzw(survey(bag, lambda *_: None)[1].find('base_link', 'camera_link').pose)
    parameters = yaml.safe_load((run / 'config.yaml').read_text())['/**']['ros__parameters']
    parameters['sources']['pose']['time_offset'] = 0.08
    config = parameter_file(tmp_path / 'c.yaml', **parameters, sensors={'camera_link': told_wrong(true)})
    result = cli('calibrate', run / 'bag', '--config', config, '--json')
    check_mount(result['sensors']['camera_link'], true)
    check_offset(result['sources']['pose'], 0.0)


@pytest.mark.parametrize('two_d_mode', [True, False])
def test_a_planar_drive_leaves_the_height_as_it_was_and_the_result_replays_better(cli, tmp_path, two_d_mode):
    bag = simulated(tmp_path, True, mount=(0.4, -0.1, 0.6, 0.3, 0, 0), claim=0.02)
    sources = {'odom': ODOM, 'pose': {**FIXES, 'frame': 'camera', 'use': 'x y z yaw'}}
    sensor = {'xyz': [0.46, -0.15, 0.55], 'rpy': [0.0, 0.0, 0.35], 'stddev': STDDEV}
    config = parameter_file(tmp_path / 'c.yaml', two_d_mode=two_d_mode, sources=sources, sensors={'camera': sensor})
    text = cli('calibrate', bag, '--config', config)
    corrected = yaml.safe_load(text)['/**']['ros__parameters']
    camera = corrected['sensors']['camera']
    assert (camera['xyz'][2], camera['stddev'][2]) == (0.55, 0.1)
    assert 'did not reveal z' in text
    np.testing.assert_allclose(camera['xyz'][:2], [0.4, -0.1], atol=0.025)
    assert corrected['sources']['odom'].get('covariance', 'auto') == 'auto'

    (tmp_path / 'new.yaml').write_text(text)
    common = ('--out', tmp_path, '--no-report', '--json', '--truth', '/ground_truth')
    before, after = (cli('replay', bag, '--config', path, *common) for path in (config, tmp_path / 'new.yaml'))
    assert after['truth']['live']['ate'] < before['truth']['live']['ate']


def test_with_odometry_alone_nothing_changes(cli, tmp_path):
    bag = simulated(tmp_path, True, seconds=20)
    config = parameter_file(tmp_path / 'c.yaml', sources={'odom': ODOM}, sensors={'camera': told_wrong(SE3.identity())})
    result = cli('calibrate', bag, '--config', config, '--json')
    assert result['sensors']['camera']['unobserved'] == ['x', 'y', 'z', 'roll', 'pitch', 'yaw']
    assert result['sources']['odom']['noise_factor'] == [1] * 6
