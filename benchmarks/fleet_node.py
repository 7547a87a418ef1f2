"""Five real nodes of a fleet over DDS, each with odometry at 50 Hz, a closure every 5 s and a state file.

python benchmarks/fleet_node.py [cost] [wire] [latency]
"""

import os
import sys
import tempfile
import time
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path

from common import resident_megabytes, run_parts

# isort: split
import numpy as np
from diagnostic_msgs.msg import DiagnosticArray
from nav_msgs.msg import Odometry
from node import Client, compare_latencies, cpu_seconds, long_drive

import radio
from convoy import FLEET, Convoy, Driver, in_namespace
from dds import Network, status_of, until
from se3_manifold.ros.inputs import Polled
from se3_manifold.workbench.simulation import Scenario
from support import AUTO

HERE = Path(__file__).resolve().parent
FIVE = Convoy(5, Scenario(seconds=150, lap=150, closure_every=5))
MERGED_AFTER = 25  # Seconds, by which each pair of robots has had a closure or two.


def start(network, names, **parameters):
    """With DDS's discovery as a robot has it, and not as quick as the tests want it."""
    for variable in ('FASTDDS_DEFAULT_PROFILES_FILE', 'FASTRTPS_DEFAULT_PROFILES_FILE'):
        os.environ.pop(variable, None)
    parameters = {**FLEET, 'sources': AUTO, **parameters}
    nodes = [network.start({'state_file': f'{name}.db', **parameters}, *in_namespace(name)) for name in names]
    until(lambda: all('Fusing' in node.log for node in nodes), 60)
    return nodes


def fleet_statuses(network, names):
    """The next one of each of these robots."""
    heard = []
    subscription = network.node.create_subscription(DiagnosticArray, '/diagnostics', heard.append, 100)

    def latest():
        by_robot = [[one for one in heard if one.status[0].hardware_id.startswith(f'/{name}/')] for name in names]
        return all(by_robot) and [{**status_of(own, 'fleet'), 'time': own[-1].header.stamp} for own in by_robot]

    statuses = until(latest)
    network.node.destroy_subscription(subscription)
    return statuses


def counted(statuses, key):
    return np.array([int(status.get(key, 0)) for status in statuses])


def sent_a_second(before, after):
    seconds = [
        np.diff([one['time'].sec + one['time'].nanosec / 1e9 for one in pair])[0]
        for pair in zip(before, after, strict=True)
    ]
    return (counted(after, 'bytes_sent') - counted(before, 'bytes_sent')) / seconds


def cost():
    """In SE(3). Meanwhile a sixth robot, with no `fleet.topic` and in another domain, closes loops on its own past."""
    with ExitStack() as stack:
        nodes, drivers = [], []
        for convoy, fleet in ((replace(FIVE, robots=1), {'topic': ''}), (FIVE, FLEET['fleet'])):
            network = stack.enter_context(Network(stack.enter_context(tempfile.TemporaryDirectory()), lifetime=300))
            nodes += start(network, convoy.names, fleet=fleet)
            drivers.append(Driver(network, convoy, convoy.names))
            for name in convoy.names:  # Its queue is never read, so that this process keeps up.
                network.node.create_subscription(Odometry, f'/{name}/odometry/fused', print, 1, callback_group=Polled())
        for driver in drivers:
            stack.enter_context(driver)
        time.sleep(MERGED_AFTER)
        before = fleet_statuses(network, FIVE.names)
        used = np.array([cpu_seconds(node) for node in nodes])
        time.sleep(50)
        alone, *shares = ([cpu_seconds(node) for node in nodes] - used) / 50
        after = fleet_statuses(network, FIVE.names)
        sizes = [resident_megabytes(node.process.pid) for node in nodes]
    print('    merged peers:', *counted(after, 'merged_peers'))
    print('bytes of payload sent in a second:', *(f'{rate:.0f}' for rate in sent_a_second(before, after)))
    print(f'share of a core: alone {alone:.3f}, in the fleet', *(f'{share:.3f}' for share in shares))
    print(f'CPU over that of one alone: mean {np.mean(shares) / alone:.2f}, worst {max(shares) / alone:.2f}')
    print(f'MB: alone {sizes[0]:.0f}, in the fleet at most {max(sizes[1:]):.0f}')


def wire():
    """All Ethernet frames that leave a robot's network namespace: DDS's copy for each peer, and its discovery."""
    if reason := radio.why_unavailable():
        print(f'Network namespaces cannot be made here: {reason}')
        return
    with (
        tempfile.TemporaryDirectory() as folder,
        Network(folder) as network,
        closing(radio.Radio(network.run, folder)) as link,
    ):
        hosts = [link.join(*FIVE.command(name)) for name in FIVE.names]
        until(lambda: all('["r' in host.log for host in hosts), 60)
        time.sleep(MERGED_AFTER)
        before = link.bytes_sent.copy()
        time.sleep(15)
        sent = link.bytes_sent - before
    print('bytes on the wire in a second:', *(f'{sent[host] / 15:.0f}' for host in sorted(sent)))


def latency():
    """As in node.py, with four merged peers. Then one of them floods the topic."""
    with tempfile.TemporaryDirectory() as folder, Network(folder, lifetime=600) as network:
        scenario, events = long_drive(folder)
        convoy = replace(FIVE, start=1500, pace=0.5)  # r1 takes turns with the relay.
        start(network, ['r1'], state_file='map.db')
        start(network, convoy.names[1:])
        network.run(sys.executable, HERE / 'relay.py')
        ours, relay = Client(network, '/r1', events), Client(network, '/relay', scenario.events())
        with Driver(network, convoy, convoy.names[1:]):
            for title in ('while they merge', 'with peers', 'under a flood'):
                print(title)
                if title == 'under a flood':
                    flood = network.run(sys.executable, HERE / 'flood.py')
                    until(lambda flood=flood: 'flooding' in flood.log, 60)
                compare_latencies(ours, relay, 2 if title == 'while they merge' else 3)
                status = fleet_statuses(network, ['r1'])[0]
                print(
                    '   ',
                    {key: value for key, value in status.items() if key.startswith(('merged', 'dropped', 'bytes'))},
                )


if __name__ == '__main__':
    run_parts([cost, wire, latency], sys.argv[1:])
