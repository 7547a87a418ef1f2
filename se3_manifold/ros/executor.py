"""An executor that passes messages on at a fraction of the stock one's cost, and leaves all else to that."""

import os
import time
from collections import deque
from contextlib import suppress
from typing import Any

from rclpy.executors import SingleThreadedExecutor, TimeoutException
from rclpy.node import Node

from se3_manifold.fusion.readings import SECOND
from se3_manifold.ros.wait_set import WaitSet, take

STOCK_SWITCH = 'SE3_MANIFOLD_STOCK_EXECUTOR'  # If this environment variable is 1, only the stock executor is used.
_LONGEST_WAIT = SECOND // 4  # An idle node notices Ctrl-C within this time.
_UNFINISHED_WAIT = SECOND // 100  # A call that awaits the solver is tried this often: soon for a caller, and cheap.
# A node has about ten services and some quiet topics, and waiting for them costs a fifth of a message. So under fast
# messages they are only looked at this often, except for a while after a call, since more calls often follow.
_QUIET_PERIOD, _AFTER_CALL = SECOND // 40, SECOND


class LeanExecutor(SingleThreadedExecutor):
    """Spins one node, whose subscriptions' callbacks are plain functions of the message.

    For each message, the stock executor gathers all of a node's entities, makes a wait set and a timer, and runs a
    coroutine. This one keeps its wait set, and calls the callbacks itself. It gives the stock executor one round when
    a timer is due, a service is called or a call is unfinished. QoS events are taken in those rounds too.
    """

    def __init__(self, node: Node) -> None:
        self._node, self._is_lean = node, True
        self._wait_set: WaitSet | None = None
        self._is_outdated = False  # The node's entities have changed since the wait set was made.
        self._ready: deque[Any] = deque()  # Subscriptions. If one's callback raises, the others still come next.
        self._round_at = self._quiet_at = self._calls_until = 0  # Nanoseconds on the monotonic clock.
        self._heard: set[Any] = set()  # The subscriptions that have had a message since the last round,
        self._busy: set[Any] = set()  # and since the one before it.
        self._unfinished: set[Any] = set()  # rclpy's tasks.
        super().__init__(context=node.context)
        self.add_node(node)
        if os.getenv(STOCK_SWITCH) == '1':
            self._fall_back(f'{STOCK_SWITCH} is set')

    def turn(self) -> None:
        """Waits for work and does it. It raises what a callback raises, and may be called again after that."""
        if not self._is_lean:
            self.spin_once(timeout_sec=_LONGEST_WAIT / SECOND)
            return
        if self._is_outdated:
            self.close()
        if not self._ready:
            if time.monotonic_ns() >= self._round_at:
                self._give_round()
            self._wait()
        while self._ready and not self._is_outdated:
            self._pass_on(self._ready.popleft())

    def wake(self) -> None:
        """A node calls this whenever it has created or destroyed an entity."""
        self._is_outdated = True
        super().wake()

    def close(self) -> None:
        """Lets go of the node's entities, until the next turn."""
        self._ready.clear()
        if self._wait_set:
            self._wait_set.close()
        self._wait_set, self._is_outdated = None, False

    def _wait(self) -> None:
        now = time.monotonic_ns()
        timeout, only = max(self._round_at - now, 0), None
        if self._busy and self._calls_until <= now < self._quiet_at:
            timeout, only = min(timeout, _QUIET_PERIOD), self._busy
        else:
            self._quiet_at = now + _QUIET_PERIOD
        try:
            self._wait_set = self._wait_set or WaitSet(self._node)
            ready, is_called = self._wait_set.wait(timeout, only)
        except Exception as error:  # Whatever a private API raises once it has changed.
            self._fall_back(f'its wait set is not as expected ({error!r})')
        else:
            self._ready.extend(ready)
            self._heard.update(ready)
            self._busy.update(ready)
            if is_called:
                self._round_at, self._calls_until = 0, time.monotonic_ns() + _AFTER_CALL

    def _pass_on(self, subscription: Any) -> None:
        """One message only, so that a flood on one topic holds up no other."""
        try:
            message = take(subscription)
        except (AttributeError, TypeError) as error:  # A message that rclpy cannot convert raises neither.
            self._fall_back(f'its subscriptions are not as expected ({error!r})')
        else:
            if message is not None:
                subscription.callback(message)

    def _give_round(self) -> None:
        """With no time to wait, the stock executor offers each entity that is ready once, and then times out."""
        self.close()
        self._busy, self._heard = self._heard, set()
        with suppress(TimeoutException):
            while True:
                task = self.wait_for_ready_callbacks(timeout_sec=0)[0]
                task()
                if not task.done():
                    self._unfinished.add(task)
                elif error := task.exception():
                    raise error
        self._is_outdated = False  # The next wait set is made of what the round has left.
        self._unfinished = {task for task in self._unfinished if not task.done()}
        waits = [timer.time_until_next_call() for timer in self._node.timers if not timer.is_canceled()]
        self._round_at = time.monotonic_ns() + min([*waits, _UNFINISHED_WAIT if self._unfinished else _LONGEST_WAIT])

    def _fall_back(self, why: str) -> None:
        self.close()
        self._is_lean = False
        self._node.get_logger().warning(f"Using rclpy's stock executor, which takes more CPU, because {why}.")
