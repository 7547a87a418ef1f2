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

from common import run_parts

# isort: split
import numpy as np
import rclpy
from diagnostic_msgs.msg import DiagnosticArray
from nav_msgs.msg import Odometry
from node import Client, compare_latencies, cpu_seconds, long_drive

import radio
from convoy import FLEET, Convoy, Driver, in_namespace
from dds import Network, discovery_profile, stamp_of, status_of, until
from se3_manifold.ros.inputs import Polled
from se3_manifold.ros.wait_set import take_queued
from se3_manifold.workbench.simulation import Scenario
from support import AUTO

HERE = Path(__file__).resolve().parent
FIVE = Convoy(5, Scenario(seconds=150, lap=150, closure_every=5))
MERGED_AFTER = 25  # Seconds, by which each pair of robots has had a closure or two.


def start(network, names, **parameters):
    """With DDS's discovery as a robot has it, and not as quick as the tests want it."""
    for variable in discovery_profile():
        os.environ.pop(variable, None)
    parameters = {**FLEET, 'sources': AUTO, **parameters}
    nodes = [network.start({'state_file': f'{name}.db', **parameters}, *in_namespace(name)) for name in names]
    until(lambda: all('Fusing' in node.log for node in nodes), 60)
    return nodes


def fleet_statuses(network, names):
    """The next one of each of these robots. It listens only meanwhile, so that the nodes do not pay for that."""
    heard = []
    node = rclpy.create_node('watcher', context=network.node.context)
    subscription = node.create_subscription(DiagnosticArray, '/diagnostics', print, 100)

    def latest():
        heard.extend(take_queued(subscription, 100))
        by_robot = [[one for one in heard if one.status[0].hardware_id.startswith(f'/{name}/')] for name in names]
        return all(by_robot) and [{**status_of(own, 'fleet'), 'stamp': stamp_of(own[-1])} for own in by_robot]

    statuses = until(latest)
    node.destroy_node()
    return statuses


def counted(statuses, key):
    return np.array([int(status[key]) for status in statuses])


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
        time.sleep(40)
        alone, *shares = ([cpu_seconds(node) for node in nodes] - used) / 40
        after = fleet_statuses(network, FIVE.names)
    sent, passed = (counted(after, key) - counted(before, key) for key in ('bytes_sent', 'stamp'))
    print('    merged peers:', *counted(after, 'merged_peers'))
    print('bytes of payload sent in a second:', *(f'{rate:.0f}' for rate in sent / passed * 1e9))
    print(f'share of a core: alone {alone:.3f}, in the fleet', *(f'{share:.3f}' for share in shares))
    print(f'CPU over that of one alone: mean {np.mean(shares) / alone:.2f}, worst {max(shares) / alone:.2f}')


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
        time.sleep(5)  # Until DDS has found everyone.
        before = link.bytes_sent.copy()
        time.sleep(15)
        sent = link.bytes_sent - before
    print('bytes on the wire in a second:', *(f'{sent[host] / 15:.0f}' for host in sorted(sent)))


def latency():
    """As in node.py, with four merged peers. Then three of them stop, and the topic is flooded in the fourth's name."""
    with tempfile.TemporaryDirectory() as folder, Network(folder, lifetime=600) as network:
        scenario, events = long_drive(folder)
        convoy = replace(FIVE, head_start=1500, pace=0.5)  # r1 takes turns with the relay.
        start(network, ['r1'], state_file='map.db')
        _, *others = start(network, convoy.names[1:])
        network.run(sys.executable, HERE / 'relay.py')
        ours, relay = Client(network, '/r1', events), Client(network, '/relay', scenario.events())
        with Driver(network, convoy, convoy.names[1:]):
            for _ in range(MERGED_AFTER // 10 + 1):
                ours.drive(5)
                relay.drive(5)
            print(f'with {fleet_statuses(network, ["r1"])[0]["merged_peers"]} merged peers')
            compare_latencies(ours, relay, 3)
            for peer in others:  # They would all read the flood too, and leave this machine no core to spare.
                peer.interrupt()
            flood = network.run(sys.executable, HERE / 'flood.py')
            until(lambda: 'flooding' in flood.log, 60)
            print('under a flood')
            before = fleet_statuses(network, ['r1'])[0]
            compare_latencies(ours, relay, 3)
            after = fleet_statuses(network, ['r1'])[0]
    heard = int(after['bytes_heard']) - int(before['bytes_heard'])
    print(f'    r1 read {heard / 1e6:.1f} MB, and refused {after["dropped.oversized"]} oversized messages')


if __name__ == '__main__':
    run_parts([cost, wire, latency], sys.argv[1:])
