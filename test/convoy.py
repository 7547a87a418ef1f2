"""Robots that follow each other round one circuit, each on its own clock, and what drives their real nodes.

As a program, it starts one robot's node, drives it, and prints each pose in the fleet's frame that the node gives.
"""

import functools
import itertools
import json
import sys
import tempfile
import threading
import time
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import numpy as np
from geometry_msgs.msg import PoseWithCovarianceStamped

from dds import KINDS, Network, stamp_of
from se3_manifold.fusion.readings import SECOND, format_stamp
from se3_manifold.io.cdr import stamped
from se3_manifold.ros.inputs import latched
from se3_manifold.workbench.simulation import Event, Scenario
from support import AUTO, Track, at, merged, with_odometry_from_zero

FLEET = {'fleet': {'topic': '/fleet'}, 'sources': {**AUTO, 'pose': {'role': 'pose'}}}


@dataclass(frozen=True)
class Convoy:
    """Robot r1 has the fixes, if there are any. Each robot's closures name each of the others in turn."""

    robots: int
    scenario: Scenario
    observed_until: float = np.inf  # Seconds from the start of the drive.
    headway: float = 2.0  # Seconds by which each robot, and its clock, is ahead of the one before.
    head_start: float = 0.0  # Seconds for which r1 has driven before the others start.
    pace: float = 1.0  # Closures name the time that a peer has reached, if it is driven at this share of real time.

    @property
    def names(self):
        return [f'r{number + 1}' for number in range(self.robots)]

    def stamp(self, name, seconds):
        return at(seconds + (self.headway * self.names.index(name) or self.head_start))

    def command(self, name):
        """The program that is this robot, in a network namespace of radio.py."""
        return sys.executable, Path(__file__).resolve(), json.dumps(asdict(self)), name

    def events(self, name):
        """Its odometry starts at zero, so nothing but the closures says where it is."""
        index, start = self.names.index(name), self.stamp(name, 0)
        fix_every, end = 0 if index else self.scenario.fix_every, (start - at(0)) / SECOND + self.scenario.seconds
        own = replace(self.scenario, seed=index, seconds=end, closure_every=0, fix_every=fix_every).events()
        events = merged(with_odometry_from_zero([one for one in own if one.arrival >= start]), self._closures(name))
        return [one for one in events if one.source == 'odom' or one.arrival - start < self.observed_until * SECOND]

    def _closures(self, name):
        """Alone, a robot names its own past."""
        scenario, random = self.scenario, np.random.default_rng([self.names.index(name), 9])
        peers = itertools.cycle([peer for peer in self.names if peer != name] or [name])
        for seconds in np.arange(1, scenario.seconds, scenario.closure_every):
            peer = next(peers)
            then = self.stamp(peer, max(self.pace * seconds - random.uniform(1, 3), 0.5))
            now = self.stamp(name, seconds)
            then_T_now = scenario.truth(np.array(then)).inverse() @ scenario.truth(np.array(now))
            frame = f'base_link@{"" if peer == name else f"{peer}:"}{format_stamp(then)}'
            reading = replace(scenario._closure(then, now, then_T_now, random), frame_id=frame)
            yield Event(now + SECOND // 10, 'loop_closure', reading)


def in_namespace(name):
    """The arguments that the launch file gives."""
    return '-r', f'__ns:=/{name}', '-r', '/tf:=tf', '-r', '/tf_static:=tf_static'


def _bytes_of(source, reading):
    """rclpy would take seconds over a whole drive."""
    pose = np.array(reading.values), reading.covariance
    if source == 'odom':
        return stamped(reading.stamp, (reading.frame_id, reading.child), *pose, reading.twist, reading.twist_covariance)
    return stamped(reading.stamp, (reading.frame_id,), *pose)


class Driver:
    """Publishes the robots' messages in real time, on a thread of its own."""

    def __init__(self, network, convoy, names, muted=()):
        self._timed, self.muted = [], muted  # The sources whose messages are left out.
        for name in names:
            events = convoy.events(name)
            sources = {one.source for one in events}
            topics = {source: network.publisher(KINDS[source], f'/{name}/{source}') for source in sources}
            for arrival, source, reading in events:
                seconds = (arrival - convoy.stamp(name, 0)) / SECOND
                self._timed.append((seconds, source, topics[source], _bytes_of(source, reading)))
        self._timed.sort(key=lambda one: one[0])
        self._stop, self._thread = threading.Event(), threading.Thread(target=self._drive, daemon=True)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._stop.set()
        self._thread.join()

    def _drive(self):
        started = time.monotonic()
        for seconds, source, publisher, data in self._timed:
            if self._stop.wait(max(started + seconds - time.monotonic(), 0)):
                return
            if source not in self.muted:
                publisher.publish(data)


def row_of(message):
    """The stamp, pose and covariance of an Odometry or a PoseWithCovarianceStamped."""
    p, q = message.pose.pose.position, message.pose.pose.orientation
    return stamp_of(message), [p.x, p.y, p.z, q.x, q.y, q.z, q.w], message.pose.covariance.tolist()


def track_of(rows):
    stamps, poses, covariances = map(np.array, zip(*rows, strict=True))
    return Track(stamps, poses, covariances.reshape(-1, 6, 6))


def _print_pose(robot, message):
    print(json.dumps([robot, row_of(message)]), flush=True)


def _main(description, name):
    fields = json.loads(description)
    convoy = Convoy(**{**fields, 'scenario': Scenario(**fields['scenario'])})
    parameters = {**FLEET, 'two_d_mode': convoy.scenario.planar, 'state_file': 'map.db'}
    with Network(tempfile.mkdtemp(dir=Path.cwd())) as network:  # Each namespace's first domain is the same.
        network.start(parameters, *in_namespace(name), is_exposed=True)
        for robot in convoy.names:
            topic, qos = ('fleet/pose', 100) if robot == name else (f'fleet/peers/{robot}/pose', latched(100))
            on_pose = functools.partial(_print_pose, robot)
            network.node.create_subscription(PoseWithCovarianceStamped, f'/{name}/{topic}', on_pose, qos)
        with Driver(network, convoy, [name]):
            time.sleep(convoy.scenario.seconds)


if __name__ == '__main__':
    _main(*sys.argv[1:])
