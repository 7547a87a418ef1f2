"""All that the nodes use of rclpy's private API: its wait set, and taking a message without an executor.

These calls are the same in Humble, Jazzy, Kilted and Rolling.
"""

from collections.abc import Collection, Iterator
from contextlib import ExitStack
from typing import Any

from rclpy.node import Node


def take(subscription: Any) -> Any:
    """Its oldest message, as its callback expects it, or None. rclpy's `wait_for_message` takes it so too."""
    with subscription.handle:
        taken = subscription.handle.take_message(subscription.msg_type, subscription.raw)
    return taken and taken[0]


def take_queued(subscription: Any, most: int) -> Iterator[Any]:
    for _ in range(most):
        if (message := take(subscription)) is None:
            return
        yield message


class WaitSet:
    """Waits again and again for the subscriptions and services that a node has now, and that may execute.

    None of them is really destroyed until `close`, since the middleware is given pointers to them.
    """

    def __init__(self, node: Node) -> None:
        from rclpy.impl.implementation_singleton import rclpy_implementation  # Here, so that a failure is caught.

        subscriptions = [one for one in node.subscriptions if one.callback_group.can_execute(one)]
        self._by_pointer = {one.handle.pointer: one for one in subscriptions}
        self._services = [one.handle for one in node.services if one.callback_group.can_execute(one)]
        with ExitStack() as held:
            for handle in (node.context.handle, *(one.handle for one in subscriptions), *self._services):
                held.enter_context(handle)
            sizes = len(subscriptions), 0, 0, 0, len(self._services), 0  # It has no guards, timers, clients or events.
            self._set = rclpy_implementation.WaitSet(*sizes, node.context.handle)
            self._held = held.pop_all()

    def wait(self, nanoseconds: int, only: Collection[Any] | None) -> tuple[list[Any], bool]:
        """The subscriptions that have a message, and whether a service has a request.

        With `only`, it waits for nothing but those subscriptions.
        """
        wait_set = self._set
        wait_set.clear_entities()  # A wait leaves only those in the set that are ready.
        for subscription in self._by_pointer.values():
            if only is None or subscription in only:
                wait_set.add_subscription(subscription.handle)
        for handle in self._services if only is None else ():
            wait_set.add_service(handle)
        wait_set.wait(nanoseconds)
        ready = [self._by_pointer[pointer] for pointer in wait_set.get_ready_entities('subscription')]
        return ready, only is None and bool(wait_set.get_ready_entities('service'))

    def close(self) -> None:
        del self._set
        self._held.close()
