"""The recipes' commands run as they are written. Those for ROS's own programs are only checked for what they name."""

import re
import shlex
import shutil
import subprocess

import numpy as np
import pytest

from faulty_drives import read_replay
from se3_manifold import SE3
from se3_manifold.fusion.readings import SECOND
from se3_manifold.workbench.scenes import slam, warehouse_next_day
from support import ROOT, Track


def commands_of(page):
    blocks = re.findall('```sh\n(.*?)```', (ROOT / 'docs' / page).read_text(), re.DOTALL)
    return [line for block in blocks for line in block.replace('\\\n', '').splitlines() if line.strip()]


@pytest.fixture
def follow(cli, tmp_path, monkeypatch):
    """Runs a page's commands in a folder with a copy of config/. Returns all that they printed."""

    def run(page):
        shutil.copytree(ROOT / 'config', tmp_path / 'config')
        monkeypatch.chdir(tmp_path)
        printed = ''
        for line in commands_of(page):
            words = shlex.split(line, comments=True)
            if words[:1] == ['se3-manifold'] and '>' in words:
                (tmp_path / words[-1]).write_text(cli(*words[1:-2]))
            elif words[:1] == ['se3-manifold']:
                printed += cli(*words[1:])
            elif words[:3] == ['ros2', 'launch', 'se3_manifold']:
                assert (ROOT / 'launch' / words[3]).exists(), line
                for path in re.findall(r'\b(?:config|bag|landmarks):=(\S+)', line):
                    assert (tmp_path / path).exists(), line
            elif words[:1] != ['ros2']:
                printed += subprocess.run(line, shell=True, check=True, capture_output=True, text=True).stdout
        assert set(re.findall(r'^verdict: (\w+)', printed, re.MULTILINE)) == {'ok'}
        return printed

    return run


def test_the_rover(follow):
    printed = follow('rover.md')
    assert 'dropped 40 no_fix' in printed
    odometry, _, smoothed = map(float, re.findall(r'([\d.]+) m', re.search('^ATE.*', printed, re.MULTILINE)[0]))
    assert smoothed < 0.1 < odometry


def test_slam(follow, tmp_path):
    printed = follow('slam.md')
    stamps = (tmp_path / 'slam_bag/keyframes.txt').read_text().split()
    false = [f'closures,{stamps[30 + k]},{stamps[10 + k]},,outlier' for k in range(7, 40, 8)]
    assert re.findall(r'^closures,.*outlier', printed, re.MULTILINE) == false
    assert (tmp_path / 'slam_out/observations.csv').read_text().count(',used,') == 35

    assert [line.split()[0] for line in (tmp_path / 'slam_out/at.tum').read_text().splitlines()] == stamps
    track = Track.read(tmp_path / 'slam_out/at.csv')
    errors = SE3.from_quat_xyzw(track.poses).minus(slam.scenario_of(0).truth(track.stamps) @ slam.LIDAR)
    assert np.linalg.norm(errors[:, :3], axis=1).max() < 0.3


def test_the_warehouse(follow, tmp_path):
    follow('warehouse.md')
    scene = warehouse_next_day.scene_of(0)
    first = next(scene.sightings()).arrival
    for out in ('next_out', 'yaml_out'):
        track, is_ok = read_replay(tmp_path / out)
        later = track.stamps > first + SECOND // 2
        assert not is_ok[track.stamps < first - SECOND // 10].any()
        assert is_ok[later].all()
        errors = np.linalg.norm(track.poses[:, :2] - scene.truth(track.stamps).translation[:, :2], axis=1)
        assert errors[later].max() < 0.3
        assert (errors < 3 * np.sqrt(track.covariances[:, 0, 0] + track.covariances[:, 1, 1]))[later].all()
