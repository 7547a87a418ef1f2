"""The real node over DDS at 200 Hz, beside a bare relay: python benchmarks/node.py [latency] [memory]

The node runs with its defaults (`auto`, outlier rejection) and a state file. A fifth of the closures are false.
"""

import itertools
import sys
import tempfile
import time
from pathlib import Path

from common import resident_megabytes, run_parts

# isort: split
import numpy as np
from nav_msgs.msg import Odometry

from dds import KINDS, Network, serialized, until
from se3_manifold.fusion.roles import ODOMETRY_MSG
from se3_manifold.workbench.simulation import Scenario
from support import AUTO, Run, at, configure

RATE = 200


class Client:
    """Sends a scenario to a node, and times each answer."""

    def __init__(self, network, prefix, events):
        self.events, self.sent, self.answered = iter(events), {}, {}
        network.node.create_subscription(Odometry, f'{prefix}/odometry/fused', self._on_answer, 1000, raw=True)
        self.publishers = {'odom': network.publisher(ODOMETRY_MSG, f'{prefix}/odom')}
        self.publishers['loop_closure'] = network.publisher(KINDS['loop_closure'], f'{prefix}/loop_closure', wait=False)

    def _on_answer(self, data):
        self.answered[data[4:12]] = time.perf_counter()  # By its stamp.

    def drive(self, seconds):
        block = [
            (arrival, source, serialized(KINDS[source], reading))
            for arrival, source, reading in itertools.islice(self.events, seconds * RATE)
        ]
        started = time.perf_counter()
        for arrival, source, data in block:
            time.sleep(max(started + (arrival - block[0][0]) / 1e9 - time.perf_counter(), 0))
            if source == 'odom':
                self.sent[data[4:12]] = time.perf_counter()
            self.publishers[source].publish(data)
        time.sleep(0.05)

    def percentiles(self):
        delays = [self.answered[stamp] - sent for stamp, sent in self.sent.items() if stamp in self.answered]
        print(f'    answered {len(delays)} of {len(self.sent)}')
        return 1e6 * np.percentile(delays[RATE:], [50, 99])


def start(network, **parameters):
    node = network.start({'state_file': 'map.db', 'sources': AUTO, **parameters})
    until(lambda: 'Fusing' in node.log, 60)
    return node, network.run(sys.executable, Path(__file__).with_name('relay.py').resolve())


def latency():
    scenario = Scenario(seconds=1700, lap=150, rate=RATE, false_share=0.2)
    events = scenario.events()
    with tempfile.TemporaryDirectory() as folder, Network(folder, lifetime=600) as network:
        before = Run(configure(AUTO), path=Path(folder) / 'map.db')
        before.feed(itertools.takewhile(lambda one: one.arrival < at(1500), events)).save().store.close()
        print(f'    {len(before.graph.stamps)} poses and {len(before.graph.observations)} closures at the start')
        del before
        start(network)
        ours, relay = Client(network, '', events), Client(network, '/relay', scenario.events())
        for _ in range(12):
            ours.drive(5)
            relay.drive(5)
        (median, p99), (their_median, their_p99) = ours.percentiles(), relay.percentiles()
    print(f'median {median:.0f} us, relay {their_median:.0f} us, ratio {median / their_median:.2f}')
    print(f'p99 {p99:.0f} us, relay {their_p99:.0f} us, ratio {p99 / their_p99:.2f}')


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


if __name__ == '__main__':
    run_parts([latency, memory], sys.argv[1:])
