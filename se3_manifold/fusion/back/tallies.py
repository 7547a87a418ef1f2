"""What the back end has done with each source's messages, and what it has to tell the user."""

from collections import Counter
from collections.abc import Callable, Iterable

from se3_manifold.fusion.exchange import Measurement
from se3_manifold.fusion.readings import Dropped
from se3_manifold.fusion.records import Observation
from se3_manifold.fusion.status import Notices, Tally

# The consistency is a running mean over about twenty observations, so that one alone does not raise it.
_OLD_WEIGHT, _NEW_WEIGHT = 0.95, 0.05
_LARGEST_SQUARED_DISTANCE = 1e6  # One wild observation must not dominate that mean for ever.
VerdictListener = Callable[[Observation, str], object]  # Hears each verdict, which replaces any earlier one.


class Tallies:
    """The counts of all sources. They last for the life of the node, through resets."""

    def __init__(self, sources: Iterable[str], on_verdict: VerdictListener | None = None) -> None:
        self._on_verdict = on_verdict
        self.notices = Notices()  # Those that the front end has not been sent yet.
        self._verdicts: dict[str, Counter[str]] = {name: Counter() for name in sources}
        self._taken: Counter[str] = Counter()
        self._consistency: dict[str, float] = {}

    def take(self, measurement: Measurement) -> Observation:
        self._taken[measurement.source] += 1
        observation = Observation.of(measurement)
        observation.numbers = (self._taken[measurement.source],)
        return observation

    def count(self, observation: Observation, verdict: str, instead_of: str = '') -> None:
        if messages := observation.counted_messages:
            verdicts = self._verdicts[observation.source]
            verdicts[verdict] += messages
            if instead_of:
                verdicts[instead_of] -= messages
            if self._on_verdict:
                self._on_verdict(observation, verdict)

    def drop(self, observation: Observation, why: Dropped) -> None:
        self.count(observation, why.reason)
        if why.advice:
            self.notices.note_drop(observation.source, why)

    def set_consistency(self, source: str, consistency: float) -> None:
        self._consistency[source] = consistency

    def add_to_consistency(self, observation: Observation) -> None:
        ratio = min(observation.squared_distance, _LARGEST_SQUARED_DISTANCE) / observation.rank
        old = self._consistency.get(observation.source)
        self._consistency[observation.source] = ratio if old is None else _OLD_WEIGHT * old + _NEW_WEIGHT * ratio

    def report(self, waiting: Counter[str]) -> dict[str, Tally]:
        return {
            name: Tally(self._taken[name], waiting[name], dict(verdicts), self._consistency.get(name))
            for name, verdicts in self._verdicts.items()
        }
