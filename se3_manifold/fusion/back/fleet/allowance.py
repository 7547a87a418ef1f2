"""Bounds the rate of some work."""

from dataclasses import dataclass

from se3_manifold.fusion.readings import SECOND


@dataclass(slots=True)
class Allowance:
    """A token bucket, to which the caller adds what it has `spent`. It may be overdrawn, so that large things pass."""

    rate: float  # A second.
    burst: float
    spent: float = 0.0
    at: int = 0

    def has_room(self, now: int) -> bool:
        self.spent, self.at = max(self.spent - self.rate * (now - self.at) / SECOND, 0.0), now
        return self.spent < self.burst


class Allowances(dict[object, Allowance]):
    """One for each key, made on demand."""

    def __init__(self, rate: float, burst: float) -> None:
        self._rate, self._burst = rate, burst

    def __missing__(self, key: object) -> Allowance:
        return self.setdefault(key, Allowance(self._rate, self._burst))

    def forget_idle(self, now: int) -> None:
        for key in [key for key, one in self.items() if one.has_room(now) and not one.spent]:
            del self[key]
