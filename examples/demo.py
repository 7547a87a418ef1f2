"""`make demo`: plays a simulated bag into the real node over DDS, and compares its output with the truth."""

import os
import random
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import rclpy
from nav_msgs.msg import Odometry

from se3_manifold.workbench import plots
from se3_manifold.workbench.simulation import Scenario

PROGRAMS = Path(sys.executable).parent
RATE = 6


def record(bag: Path) -> list[Odometry]:
    # On loopback and in a domain of its own, so that it cannot reach anyone's robot.
    os.environ.update(ROS_AUTOMATIC_DISCOVERY_RANGE='LOCALHOST', ROS_DOMAIN_ID=str(random.randint(30, 100)))
    if os.environ.get('ROS_DISTRO') == 'humble':
        os.environ['ROS_LOCALHOST_ONLY'] = '1'
    rclpy.init()
    listener, fused = rclpy.create_node('demo'), []
    listener.create_subscription(Odometry, 'odometry/fused', fused.append, 1000)
    processes = [subprocess.Popen([PROGRAMS / 'pose_graph_node', '--ros-args', '-p', 'use_sim_time:=true'])]
    deadline = time.monotonic() + 50
    try:
        while (
            not listener.count_subscribers('loop_closure')
            and processes[0].poll() is None
            and time.monotonic() < deadline
        ):
            time.sleep(0.05)
        processes.append(subprocess.Popen([PROGRAMS / 'se3-manifold', 'play', bag, '--rate', str(RATE)]))
        while processes[1].poll() is None and time.monotonic() < deadline:
            rclpy.spin_once(listener, timeout_sec=0.1)
    finally:
        for process in processes:
            process.terminate()
            try:
                process.wait(5)
            except subprocess.TimeoutExpired:
                process.kill()
        rclpy.try_shutdown()
    return fused


def main(out: Path) -> None:
    scenario = Scenario(seed=6, drift=(0.03, 0.02, 0.01, 0.001, 0.002, 0.03), closure_every=1.0, false_share=0.15)
    shutil.rmtree(out / 'bag', ignore_errors=True)
    scenario.write(out / 'bag')
    print(
        f'Playing {scenario.seconds:.0f} s of drifting odometry and loop closures, some of them false, at {RATE}x.',
        flush=True,
    )
    fused = record(out / 'bag')
    if len(fused) < scenario.seconds * scenario.rate / 2:
        sys.exit(f'The node answered only {len(fused)} messages. Is loopback traffic allowed?')

    stamps = np.array([one.header.stamp.sec * 10**9 + one.header.stamp.nanosec for one in fused])
    sent = {event.reading.stamp: event.reading.values[:3] for event in scenario.events() if event.source == 'odom'}
    tracks = {
        'truth': scenario.truth(stamps).translation,
        'odometry': np.array([sent[stamp] for stamp in stamps]),
        'live': np.array([(at.x, at.y, at.z) for at in (one.pose.pose.position for one in fused)]),
    }
    covariances = np.array([one.pose.covariance for one in fused]).reshape(-1, 6, 6)[:, :3, :3]
    plots.map_figure(tracks, covariances).savefig(out / 'demo.png', dpi=90)
    for name, label in (('odometry', 'Odometry alone'), ('live', 'Fused pose')):
        errors = np.linalg.norm(tracks[name] - tracks['truth'], axis=1)
        print(f'{label + ":":16} {np.sqrt(np.mean(errors**2)):.2f} m RMS error, {errors[-1]:.2f} m at the end')
    print(f'The picture is {(out / "demo.png").resolve()}')


if __name__ == '__main__':
    main(Path(sys.argv[1] if len(sys.argv) > 1 else 'out/demo'))
