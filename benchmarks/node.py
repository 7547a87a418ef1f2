"""The real node over DDS, beside bare rclpy nodes.

    python benchmarks/node.py [cpu] [latency] [memory] [busy_tf] [parked]

The node runs with its defaults (`auto`, outlier rejection) and a state file. A fifth of the closures are false.
"""

import gc
import heapq
import itertools
import os
import sqlite3
import sys
import tempfile
import time
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from common import resident_megabytes, run_parts

# isort: split
import numpy as np
from nav_msgs.msg import Odometry
from tf2_msgs.msg import TFMessage

from dds import KINDS, Network, serialized, until
from se3_manifold.fusion.geodesy import place_of
from se3_manifold.fusion.readings import NO_COVARIANCE, SECOND, Reading
from se3_manifold.fusion.roles import NAV_SAT_FIX_MSG, ODOMETRY_MSG, TF_MSG
from se3_manifold.ros.inputs import Polled
from se3_manifold.workbench.scenes.rover import DATUM
from se3_manifold.workbench.simulation import START, Event, Scenario
from support import AUTO, Run, at, changed, configure, event, static

RATE = 200
TYPES = {**KINDS, 'gps': NAV_SAT_FIX_MSG}


class Client:
    """Sends a scenario to a node, and times each answer."""

    def __init__(self, network, prefix, events, rate=RATE, other='loop_closure'):
        self.events, self.rate, self.sent, self.answered = iter(events), rate, {}, {}
        network.node.create_subscription(Odometry, f'{prefix}/odometry/fused', self._on_answer, 10_000, raw=True)
        self.publishers = {'odom': network.publisher(ODOMETRY_MSG, f'{prefix}/odom')}
        self.publishers[other] = network.publisher(TYPES[other], f'{prefix}/{other}', wait=False)

    def _on_answer(self, data):
        self.answered[data[4:12]] = time.perf_counter()  # By its stamp.

    def drive(self, seconds, rest=0.05):
        """Returns the seconds that it really took, without the rest in which the answers come."""
        block = [
            (arrival, source, serialized(TYPES[source], reading))
            for arrival, source, reading in itertools.islice(self.events, seconds * self.rate)
        ]
        started = time.perf_counter()
        for arrival, source, data in block:
            time.sleep(max(started + (arrival - block[0][0]) / 1e9 - time.perf_counter(), 0))
            if source == 'odom':
                self.sent[data[4:12]] = time.perf_counter()
            self.publishers[source].publish(data)
        driven = time.perf_counter() - started
        time.sleep(rest)
        return driven

    def percentiles(self):
        delays = [self.answered[stamp] - sent for stamp, sent in self.sent.items() if stamp in self.answered]
        print(f'    answered {len(delays)} of {len(self.sent)}')
        return 1e6 * np.percentile(delays[self.rate :], [50, 99])


def start(network, **parameters):
    node = network.start({'state_file': 'map.db', 'sources': AUTO, **parameters})
    until(lambda: 'Fusing' in node.log, 60)
    return node, network.run(sys.executable, Path(__file__).with_name('relay.py').resolve())


def cpu_seconds(program):
    fields = Path(f'/proc/{program.process.pid}/stat').read_text().rpartition(')')[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf('SC_CLK_TCK')


def with_gnss(scenario):
    """Its odometry, and fixes at 10 Hz that are good to half a metre and arrive 50 ms late."""
    stamps = np.arange(START + SECOND // 30, START + round(scenario.seconds * SECOND), SECOND // 10)
    points = np.random.default_rng(0).normal(scenario.truth(stamps).translation, 0.5)
    covariance = np.diag([0.25, 0.25, 0.25, 0, 0, 0]).ravel()
    fixes = [
        Event(stamp + SECOND // 20, 'gps', Reading(stamp, 'base_link', '', (*place, 0), covariance, NO_COVARIANCE))
        for stamp, place in zip(stamps.tolist(), (place_of(DATUM, point) for point in points), strict=True)
    ]
    return heapq.merge(scenario.odometry(), fixes, key=lambda one: one.arrival)


def cpu():
    """With 10 Hz GNSS. The node and the relay take turns of 4 s, and each one's transforms have a subscriber."""
    for rate in (200, 1000):
        print(f'{rate} Hz')
        scenario = Scenario(seconds=60, lap=60, rate=rate)
        with tempfile.TemporaryDirectory() as folder, Network(folder, lifetime=300) as network:
            programs = start(network, sources={'odom': {'role': 'odometry'}, 'gps': {'role': 'gnss'}})
            clients = [Client(network, prefix, with_gnss(scenario), rate, 'gps') for prefix in ('', '/relay')]
            for topic in ('/tf', '/relay/tf'):  # Its queue is never read, so that this process keeps up.
                network.node.create_subscription(TFMessage, topic, print, 1, callback_group=Polled())
            used, passed = np.zeros((2, 2)), np.zeros((2, 2))  # By half of the run, and by program.
            for half in np.repeat([0, 1], 7 if rate == RATE else 3):
                for k, (program, client) in enumerate(zip(programs, clients, strict=True)):
                    before = cpu_seconds(program)
                    passed[half, k] += client.drive(4, rest=0.25)  # What is still to do by then is counted too.
                    used[half, k] += cpu_seconds(program) - before
            time.sleep(1)
            (median, _), (their_median, _) = (client.percentiles() for client in clients)
        for half, (ours, theirs) in zip(('first', 'second'), used / passed, strict=True):
            print(f'    {half} half: share of a core {ours:.3f}, relay {theirs:.3f}, ratio {ours / theirs:.2f}')
        print(f'    median latency {median:.0f} us, relay {their_median:.0f} us, ratio {median / their_median:.2f}')


def long_drive(folder):
    """Leaves a map of its first 1,500 s in the folder, and returns the scenario and the rest of its events."""
    scenario = Scenario(seconds=1700, lap=150, rate=RATE, false_share=0.2)
    events = scenario.events()
    before = Run(configure(AUTO), path=Path(folder) / 'map.db')
    before.feed(itertools.takewhile(lambda one: one.arrival < at(1500), events)).save().store.close()
    print(f'    {len(before.graph.stamps)} poses and {len(before.graph.observations)} closures at the start')
    return scenario, events


def compare_latencies(ours, relay, turns):
    for client in (ours, relay):
        client.sent.clear()
    gc.collect()  # Or a collection in this process would be timed too.
    for _ in range(turns):
        ours.drive(5)
        relay.drive(5)
    (median, p99), (their_median, their_p99) = ours.percentiles(), relay.percentiles()
    print(f'median {median:.0f} us, relay {their_median:.0f} us, ratio {median / their_median:.2f}')
    print(f'p99 {p99:.0f} us, relay {their_p99:.0f} us, ratio {p99 / their_p99:.2f}')


def latency():
    with tempfile.TemporaryDirectory() as folder, Network(folder, lifetime=600) as network:
        scenario, events = long_drive(folder)
        start(network)
        compare_latencies(Client(network, '', events), Client(network, '/relay', scenario.events()), 12)


def memory():
    with tempfile.TemporaryDirectory() as folder, Network(folder, lifetime=900) as network:
        node, relay = start(network, max_poses=400)
        client, sizes = Client(network, '', Scenario(seconds=700, rate=RATE, false_share=0.2).events()), []
        for _ in range(10):
            for _ in range(60):
                client.drive(1)
            sizes.append(resident_megabytes(node.process.pid))
        client.percentiles()
        print('MB after each minute:', *(f'{size:.1f}' for size in sizes))
        print(f'ratio to the idle relay {sizes[-1] / resident_megabytes(relay.process.pid):.2f}')


def play(publishers, timed):
    """`timed` holds (seconds, topic, serialised message), in order."""
    started = time.perf_counter()
    for seconds, topic, data in timed:
        time.sleep(max(started + seconds - time.perf_counter(), 0))
        publishers[topic].publish(data)


def busy_tf():
    """Odometry at 50 Hz, whose driver also sends it on /tf, and 450 messages a second about joints."""
    with tempfile.TemporaryDirectory() as folder, Network(folder, lifetime=300) as network:
        nodes = {
            name: network.start({}, '-r', f'__ns:=/{name}', '-r', f'/tf:=/{name}/tf') for name in ('alone', 'listening')
        }
        listener = network.run(sys.executable, Path(__file__).with_name('tf_listener.py').resolve(), '/listening/tf')
        publishers = {name: network.publisher(ODOMETRY_MSG, f'/{name}/odom') for name in nodes}
        publishers['tf'] = network.publisher(TF_MSG, '/listening/tf', wait=False)
        timed, joint = [], static('base_link', 'wheel', [0] * 6)
        for arrival, _, reading in Scenario(seconds=60, closure_every=0).events():
            seconds = (arrival - at(0)) / 1e9
            timed += [(seconds, name, serialized(ODOMETRY_MSG, reading)) for name in nodes]
            for k, one in enumerate([reading, *9 * [replace(joint, stamp=reading.stamp)]]):
                timed.append((seconds + k / 500, 'tf', serialized(TF_MSG, one)))
        programs = [*nodes.values(), listener]
        before = np.array([cpu_seconds(one) for one in programs])
        play(publishers, timed)
        alone, listening, peer = ([cpu_seconds(one) for one in programs] - before) / 60
    print(f'share of a core: alone {alone:.3f}, with /tf {listening:.3f}, a bare rclpy subscriber to /tf {peer:.3f}')
    print(f'listening costs {(listening - alone) / peer:.2f} times that subscriber')


def driving_then_parked(start, end, random):
    """Noisy odometry at 50 Hz and GNSS at 10 Hz, as `play` takes them. The robot stops after 20 s."""
    for k in range(50 * start, 50 * end):
        seconds, x = k / 50 + random.uniform(0, 1e-3), min(k / 50, 20)
        odometry = event('odom', seconds, random.normal((x, 0), 1e-4), twist=1e-3)
        yield seconds - start, 'odom', serialized(ODOMETRY_MSG, odometry.reading)
        if k % 5 == 0:
            north, east, up = random.normal(0, 0.5, 3)
            values = (48 + north / 111_190, 11 + (x + east) / 74_400, 500 + up, 0)
            fix = changed(event('gps', seconds - 0.03, variances=0.25, frame_id='base_link'), values=values)
            yield seconds - start, 'gps', serialized(NAV_SAT_FIX_MSG, fix.reading)


def parked():
    """In SE(3), for ten minutes after a minute's rest. What is written is what the kernel sends to the disk."""
    with tempfile.TemporaryDirectory(dir='.') as folder, Network(Path(folder).resolve(), lifetime=900) as network:
        node = network.start({'state_file': 'map.db', 'sources': {**AUTO, 'gps': {'role': 'gnss'}}})
        publishers = {'odom': network.publisher(ODOMETRY_MSG, 'odom'), 'gps': network.publisher(NAV_SAT_FIX_MSG, 'gps')}
        random, totals = np.random.default_rng(0), []
        for start, end in ((0, 80), (80, 680)):
            play(publishers, driving_then_parked(start, end, random))
            with closing(sqlite3.connect(f'{(network.folder / "map.db").as_uri()}?mode=ro', uri=True)) as db:
                size = db.execute('SELECT page_count * page_size FROM pragma_page_count, pragma_page_size').fetchone()
            counters = dict(line.split(': ') for line in Path(f'/proc/{node.process.pid}/io').read_text().splitlines())
            totals.append([*size, int(counters['write_bytes']), int(counters['wchar'])])
    grown, written, passed = np.diff(totals, axis=0)[0] * 86_400 / 600
    print(f'a day: the file grows by {grown / 1e6:.1f} MB')
    print(f'a day: {written / 1e9:.2f} GB go to the disk, from {passed / 1e9:.2f} GB of calls to write')


if __name__ == '__main__':
    run_parts([cpu, latency, memory, busy_tf, parked], sys.argv[1:])
