from typing import Any

from numpy.typing import NDArray

_Array = NDArray[Any]

class Track:
    """One odometry's poses, with the noise of each step. A stamp outside it raises IndexError.

    Stamps are integer nanoseconds. `first` and `last` are -1 while the track is empty.
    """

    first: int
    last: int
    def __init__(self, planar: bool) -> None: ...
    def __len__(self) -> int: ...
    def pose_at(self, stamp: int) -> _Array: ...
    def step_at(self, stamp: int) -> tuple[int, int, bool]:
        """Start and end of the step that holds `stamp`, and whether it was bridged."""
    def parts(self, start: int, end: int) -> tuple[_Array, _Array]:
        """The motion, and its covariance as seven parts: one for each axis, then the one that is never rescaled."""
    def sweep(self, start_stamps: _Array, end_stamps: _Array, scales: _Array) -> tuple[_Array, _Array]:
        """Motions and covariances from each start to its stamp."""
    def dump(self, after: int, until: int) -> bytes:
        """The samples later than `after`, up to the first that reaches `until`."""
    def load(self, data: bytes) -> None:
        """Appends those of the dumped samples that are later than its own."""
    def forget_before(self, stamp: int) -> None:
        """Drops the samples that are not needed from `stamp` on."""

class Odometer:
    """Turns one odometry's messages into the steps of a track."""

    track: Track
    def __init__(self, planar: bool) -> None: ...
    def configure(self, mount: _Array, model: _Array, unused: int) -> None:
        """Takes base_T_sensor, the variances for each metre or radian, and a bit for each axis not to believe."""
    def compare(self, pose: _Array) -> tuple[float, float]:
        """Metres and radians from the last message's pose."""
    def extend(
        self, stamp: int, pose: _Array, pose_covariance: _Array, twist_covariance: _Array, mode: int, steps: float
    ) -> bool:
        """Appends a measured step that stands for `steps` usual ones. False if the noise model had to stand in."""
    def bridge(self, stamp: int, pose: _Array, pose_covariance: _Array, keep: bool, shift: float, turn: float) -> None:
        """Appends a step that was not measured, with these standard deviations in metres and radians.

        With `keep` its mean is the reported motion, and otherwise no motion.
        """
    def last_message(self) -> tuple[int, _Array, _Array]:
        """Its stamp, pose and pose covariance."""
    def set_last_message(self, pose: _Array, covariance: _Array) -> None: ...

class Predictor:
    """A Gaussian pose that is carried forward along a track."""

    stamp: int
    def set(self, stamp: int, pose: _Array, covariance: _Array) -> None: ...
    def calibrate(self, mean: _Array, covariance: _Array, with_pose: _Array | None) -> None:
        """Until the next `set`, these biases are taken out of the track. The arguments are as in `Calibration`."""
    def advance(self, track: Track, stamp: int, scales: _Array, extra: _Array) -> tuple[_Array, _Array]:
        """The pose at `stamp`, and its 36 covariances in ROS's convention, with `extra` added to the variances."""

def bias_slopes(motions: _Array, seconds: _Array, planar: bool) -> _Array:
    """For each measured motion, the right perturbation that each bias of 1 adds to it, as a column."""

def score_series(steps: _Array, start: _Array, model: _Array) -> _Array:
    """Each step's log likelihood. `start` holds the variances of the first state. See native/likelihood.hpp."""

def gate_in_turn(
    innovation: _Array, prior: _Array, noise: _Array, weight: _Array, limit: _Array, order: _Array
) -> tuple[_Array, _Array]:
    """Each block's squared distance and log-determinant, given those accepted before it. See native/gate.hpp."""
