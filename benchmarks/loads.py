"""Streams of messages that load the engine, and the program that times one of them: see engine.py.

It uses only what every release has, so that an earlier checkout can run it too.
"""

import json
import sys
import time

import numpy as np

from se3_manifold import SE3
from se3_manifold.fusion.readings import NO_COVARIANCE, Reading
from support import Run, at, configure, diagonal

_SPEED, _RADIUS = 1.0, 40.0  # m/s and metres: a circle that takes four minutes.
_WHEELS = np.array([0.03, 0.01, 0.002, 0.002, 0.002, 0.01])  # The standard deviations of the twist.
_METRES_PER_DEGREE = 110574.2758, 111319.4908  # North and east, at the equator.
_PERSISTS_FOR = 20.0  # Seconds.


def truth(seconds, radius):
    turned = seconds * _SPEED / radius + 0.1 * np.sin(seconds / 3) / radius
    return SE3.exp([radius * turned, 0, 0, 0, 0, turned])


def drive(seconds, rate, observe, radius=_RADIUS, seed=0):
    """Odometry at this rate. After each message, `observe(count, stamp, true pose)` gives (source, reading) pairs."""
    random, odometry, claim = np.random.default_rng(seed), SE3.identity(), diagonal(_WHEELS**2)
    before = truth(0, radius)
    for count in range(1, seconds * rate + 1):
        stamp, pose = at(count / rate), truth(count / rate, radius)
        odometry = odometry @ before.inverse() @ pose @ SE3.exp(_WHEELS / rate * random.standard_normal(6))
        before, values = pose, tuple(odometry.as_quat_xyzw().tolist())
        yield stamp, 'odom', Reading(stamp, 'odom', 'base_link', values, NO_COVARIANCE, claim)
        for source, reading in observe(count, stamp, pose):
            yield stamp, source, reading


def noisy(poses, stddev, random):
    moved = poses @ SE3.exp(stddev * random.standard_normal((len(poses), 6)))
    return [tuple(row) for row in moved.as_quat_xyzw().tolist()]


def gnss(seconds, persists=False):
    """Fixes at 10 Hz, whose error is white or persists."""
    random, error, claim = np.random.default_rng(1), np.zeros(3), diagonal([0.25, 0.25, 0.25, 0, 0, 0])
    kept = np.exp(-0.1 / _PERSISTS_FOR) * persists

    def observe(count, stamp, pose):
        if count % 2 == 0:
            error[:] = kept * error + 0.5 * np.sqrt(1 - kept**2) * random.standard_normal(3)
            east, north, up = (pose.translation + error).tolist()
            values = north / _METRES_PER_DEGREE[0], 10 + east / _METRES_PER_DEGREE[1], up, 0
            yield 'gps', Reading(stamp, 'base_link', '', values, claim, NO_COVARIANCE)

    return {'gps': {'role': 'gnss'}}, drive(seconds, 20, observe)


def persistent_gnss(seconds):
    return gnss(seconds, persists=True)


def tags(seconds, count=30):
    """So many tags, all in view of a camera at 30 Hz."""
    random, claim = np.random.default_rng(1), diagonal(0.03**2)
    places = SE3.exp(random.uniform(-1, 1, (count, 6)) * [5, 5, 1, 0, 0, 3])

    def observe(_, stamp, pose):
        for tag, values in enumerate(noisy(pose.inverse() @ places, 0.03, random)):
            yield 'tags', Reading(stamp, 'base_link', f'tag{tag}', values, claim, NO_COVARIANCE)

    return {'tags': {'role': 'landmark'}}, drive(seconds, 30, observe, radius=3.0)


def forty_sources(seconds):
    """Beside the odometry, 19 sources of fixes at 2 Hz and 20 of sightings at 5 Hz."""
    random, claim = np.random.default_rng(1), diagonal(0.05**2)
    places = SE3.exp(random.uniform(-1, 1, (20, 6)) * [5, 5, 1, 0, 0, 3])
    sources = {f'fix{k}': {'role': 'pose'} for k in range(19)} | {f'tag{k}': {'role': 'landmark'} for k in range(20)}

    def observe(count, stamp, pose):
        fixes = noisy(pose @ SE3.exp(np.zeros((19, 6))), 0.05, random)
        for k in range(count % 10, 19, 10):
            yield f'fix{k}', Reading(stamp, 'map', '', fixes[k], claim, NO_COVARIANCE)
        sightings = noisy(pose.inverse() @ places, 0.05, random)
        for k in range(count % 4, 20, 4):
            yield f'tag{k}', Reading(stamp, 'base_link', '', sightings[k], claim, NO_COVARIANCE)

    return sources, drive(seconds, 20, observe, radius=3.0)


def forty_fixes(seconds):
    """Three more odometries, and 36 sources of fixes that come together once a second."""
    random, claim = np.random.default_rng(1), diagonal(0.05**2)
    sources = {f'odom{k}': {'role': 'odometry'} for k in range(3)} | {f'fix{k}': {'role': 'pose'} for k in range(36)}
    others = {name: drive(seconds, 20, lambda *_: (), seed=k + 1) for k, name in enumerate(list(sources)[:3])}

    def observe(count, stamp, pose):
        for name, other in others.items():
            yield name, next(other)[2]
        for k, values in enumerate(noisy(pose @ SE3.exp(np.zeros((36, 6))), 0.05, random) if count % 20 == 0 else ()):
            yield f'fix{k}', Reading(stamp, 'map', '', values, claim, NO_COVARIANCE)

    return sources, drive(seconds, 20, observe)


def measure(load, seconds):
    """For each minute: the engine's CPU time, its longest time for one message, and its memory."""
    sources, events = globals()[load](seconds)
    run, minutes = Run(configure({'odom': {'role': 'odometry'}, **sources})), {}
    for event in events:
        started = time.thread_time()
        run.feed([event])
        taken = time.thread_time() - started
        minute = minutes.setdefault((event[0] - at(0) - 1) // 60_000_000_000, {'cpu': 0.0, 'worst': 0.0})
        minute['cpu'], minute['worst'] = minute['cpu'] + taken, max(minute['worst'], taken)
        if len(run.estimates) > 100:
            with open('/proc/self/statm') as statm:
                minute['megabytes'] = int(statm.read().split()[1]) * 4096 / 2**20
            run.estimates.clear()
    return list(minutes.values())


if __name__ == '__main__':
    print(json.dumps(measure(sys.argv[1], int(sys.argv[2]))))
