"""Timers for the nodes' housekeeping."""

from collections.abc import Callable

from rclpy.clock import Clock, ClockType
from rclpy.node import Node

TICK = 0.2  # Seconds between a node's looks at its publishers and its log: unnoticed by a person, and cheap.
TICKS_PER_SECOND = round(1 / TICK)  # Health, diagnostics, `path` and `graph` are published once a second.


def every(node: Node, seconds: float, callback: Callable[[], object]) -> None:
    """On the wall clock, so that it goes on while a bag is paused."""
    node.create_timer(seconds, callback, clock=Clock(clock_type=ClockType.STEADY_TIME))
