from typing import Any

from numpy.typing import NDArray

_Array = NDArray[Any]

class Odometer:
    """Stamps are integer nanoseconds; `first` and `last` are -1 while the track is empty."""

    first: int
    last: int
    def __init__(self, planar: bool) -> None: ...
    def __len__(self) -> int: ...
    def configure(self, mount: _Array, model: _Array, unused: int) -> None: ...
    def compare(self, pose: _Array) -> tuple[float, float]:
        """Metres and radians from the last message's pose."""
    def extend(
        self, stamp: int, pose: _Array, pose_covariance: _Array, twist_covariance: _Array, mode: int, steps: float
    ) -> bool: ...
    def bridge(
        self, stamp: int, pose: _Array, pose_covariance: _Array, keep: bool, shift: float, turn: float
    ) -> None: ...
    def pose_at(self, stamp: int) -> _Array: ...
    def step_at(self, stamp: int) -> tuple[int, int, bool]:
        """Start and end of the step that holds `stamp`, and whether it was bridged."""
    def parts(self, start: int, end: int) -> tuple[_Array, _Array]:
        """The motion, and its covariance as seven parts: one for each axis, then the fixed one."""
    def sweep(self, starts: _Array, stamps: _Array, scales: _Array) -> tuple[_Array, _Array]:
        """Motions and covariances from each start to its stamp."""
    def dump(self, after: int, until: int) -> bytes:
        """The samples later than `after`, up to the first that reaches `until`."""
    def load(self, data: bytes) -> None: ...
    def forget_before(self, stamp: int) -> None: ...
    def last_message(self) -> tuple[int, _Array, _Array]: ...
    def set_last_message(self, pose: _Array, covariance: _Array) -> None: ...

class Predictor:
    stamp: int
    def set(self, stamp: int, pose: _Array, covariance: _Array) -> None: ...
    def advance(self, odometer: Odometer, stamp: int, scales: _Array, extra: _Array) -> tuple[_Array, _Array]:
        """The pose at `stamp`, and its 36 covariances in ROS's convention."""

def gate_in_turn(
    innovation: _Array, prior: _Array, noise: _Array, weight: _Array, limit: _Array, order: _Array
) -> tuple[_Array, _Array]: ...
