"""The flood of benchmarks/fleet_node.py: it repeats what r2 says on /fleet, a thousand times a second, for a minute.

Every hundredth message is padded to 200 kB.
"""

import signal
import time

import rclpy
from rclpy.signals import SignalHandlerOptions
from std_msgs.msg import UInt8MultiArray

from se3_manifold.fusion.back.fleet.wire import open_envelope
from se3_manifold.io.cdr import byte_array, bytes_in

signal.signal(signal.SIGINT, signal.SIG_DFL)
rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
node, heard = rclpy.create_node('flood'), []
subscription = node.create_subscription(UInt8MultiArray, '/fleet', heard.append, 100, raw=True)
while len(said := [one for one in map(bytes_in, heard) if open_envelope(one).sender.name == 'r2']) < 4:
    rclpy.spin_once(node)
node.destroy_subscription(subscription)
publisher, started = node.create_publisher(UInt8MultiArray, '/fleet', 100), time.monotonic()
print('flooding', flush=True)
for count in range(60_000):
    time.sleep(max(started + count / 1000 - time.monotonic(), 0))
    publisher.publish(byte_array(said[count % len(said)] + bytes(0 if count % 100 else 200_000)))
