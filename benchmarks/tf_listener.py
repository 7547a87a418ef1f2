"""The peer of `busy_tf` in benchmarks/node.py: a bare rclpy node that takes the TFMessages of one topic."""

import signal
import sys

import rclpy
from rclpy.signals import SignalHandlerOptions
from tf2_msgs.msg import TFMessage

signal.signal(signal.SIGINT, signal.SIG_DFL)
rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
node = rclpy.create_node('tf_listener')
node.create_subscription(TFMessage, sys.argv[1], lambda _: None, 100)
rclpy.spin(node)
