"""The recordings that real.py leaves out, with no noise set by hand: python benchmarks/recordings.py DATA_FOLDER

The folder holds bags/robot_localization_test1.bag, bags/evo_nav2_turtlebot.mcap and, in trajectories/,
KITTI_00_{ORB,SPTAM,gt,gt_times}.txt.gz.
"""

import sys
from pathlib import Path

import common  # noqa: F401

# isort: split
import numpy as np

from real_data import amcl, husky
from se3_manifold import SE3
from se3_manifold.fusion.readings import NO_COVARIANCE, Reading
from se3_manifold.io.trajectories import read_trajectory
from se3_manifold.workbench.evaluation import alignment
from se3_manifold.workbench.simulation import START, Event
from support import Run, configure, merged


def drift(poses, truth):
    """KITTI's measure: the mean translation error over stretches of 100 to 800 m, as a share of their length."""
    travelled = np.append(0, np.cumsum(np.linalg.norm(np.diff(truth.translation, axis=0), axis=1)))
    errors = []
    for length in range(100, 900, 100):
        starts = np.arange(0, np.searchsorted(travelled, travelled[-1] - length), 10)
        ends = np.searchsorted(travelled, travelled[starts] + length)
        ours, true = (each[starts].inverse() @ each[ends] for each in (poses, truth))
        errors += list(np.linalg.norm((ours.inverse() @ true).translation, axis=1) / length)
    return np.mean(errors)


def kitti(folder):
    stamps, truth = read_trajectory(folder / 'KITTI_00_gt.txt.gz')
    stamps, truth = (stamps + START).tolist(), SE3.from_quat_xyzw(truth)
    tracks = {name: read_trajectory(folder / f'KITTI_00_{name}.txt.gz').poses for name in ('ORB', 'SPTAM')}
    streams = [
        [
            Event(stamp, name, Reading(stamp, name, '', tuple(pose), NO_COVARIANCE, NO_COVARIANCE))
            for stamp, pose in zip(stamps, poses, strict=True)
        ]
        for name, poses in tracks.items()
    ]
    run = Run(configure({name: {'role': 'odometry'} for name in tracks}), merged(*streams))
    tracks['fused, live'], tracks['fused, smoothed'] = run.live.poses, run.smoothed().poses
    for name, rows in tracks.items():
        poses, true = SE3.from_quat_xyzw(rows), truth[-len(rows) :]
        errors = alignment(poses.translation, true.translation) @ poses.translation - true.translation
        print(
            f'KITTI 00 {name}: drift {drift(poses, true):.2%}, ATE {np.sqrt(np.mean(np.sum(errors**2, axis=1))):.2f} m'
        )
    print('   ', run.notices())


def main(data):
    for planar in (True, False):
        bag, group = data / 'bags/robot_localization_test1.bag', 'SE(2)' if planar else 'SE(3)'
        distance, _, run = husky(bag, planar, lambda _: False)
        print(
            f'Husky {group}: {distance:.2f} m RMS from the GPS track;',
            run.counts('gps'),
            run.counts('wheels')['noise_factor'],
        )
        distances, run = amcl(data / 'bags/evo_nav2_turtlebot.mcap', planar)
        print(
            f'TurtleBot {group}: {np.sqrt(np.mean(distances**2)):.2f} m RMS from AMCL, at most'
            f' {distances.max():.2f} m;',
            run.counts('amcl'),
        )
    kitti(data / 'trajectories')


if __name__ == '__main__':
    main(Path(sys.argv[1])) if len(sys.argv) == 2 else sys.exit(__doc__)
