"""The peer of benchmarks/node.py: a bare rclpy node that relays odometry and publishes one transform."""

import signal

import rclpy
from geometry_msgs.msg import TransformStamped
from nav_msgs.msg import Odometry
from rclpy.signals import SignalHandlerOptions
from tf2_msgs.msg import TFMessage

signal.signal(signal.SIGINT, signal.SIG_DFL)
rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
node = rclpy.create_node('relay', namespace='relay')
out, tf = node.create_publisher(Odometry, 'odometry/fused', 100), node.create_publisher(TFMessage, 'tf', 100)


def relay(message):
    out.publish(message)
    tf.publish(TFMessage(transforms=[TransformStamped(header=message.header, child_frame_id='odom')]))


node.create_subscription(Odometry, 'odom', relay, 100)
rclpy.spin(node)
