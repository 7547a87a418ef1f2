import numpy as np
from numpy.typing import ArrayLike, NDArray

_Floats = NDArray[np.float64]
_Ids = NDArray[np.intc]

NO_VARIABLE: int  # In a factor's slot, it stands for the identity.
POSE: int  # The kinds of variable: see native/variables.hpp.
VECTOR: int
RELATIVE_POSE: int  # The kinds of factor: see native/factors.hpp.
LINEAR: int
TERMS: int  # The most vectors that one factor involves.

class Solver:
    """Sparse nonlinear least squares, in batch and incrementally. Ids are reused once they have been removed.

    Every variable and every error has `dof` axes. Values are rows of `width` numbers: x, y, yaw or else
    x, y, z, qx, qy, qz, qw. A vector fills the start of its row.
    An id that does not exist raises IndexError, and a wrong shape or kind ValueError.
    """

    dof: int
    width: int
    refactored: int  # Variables eliminated so far, each as often as it was.
    def __init__(self, dof: int, width: int, anchor: bool, shallow: bool = ...) -> None:
        """With `anchor`, the first variable of each component that nothing ties down is held.

        With `shallow`, it spends some time and memory so that any stretch of a long chain is quick to change.
        """
    def add_variables(self, poses: ArrayLike, fixed: bool = ..., kind: int = ..., live_axes: int | None = ...) -> _Ids:
        """Only the first `live_axes` axes of each are solved for. By default they are poses, and all are."""
    def remove_variable(self, variable: int) -> None: ...
    def set_fixed(self, variable: int, fixed: bool) -> None: ...
    def set_poses(self, ids: ArrayLike, poses: ArrayLike) -> None: ...
    def add_factors(
        self, slots: ArrayLike, measured: ArrayLike, information: ArrayLike, weight: float = ..., kind: int = ...
    ) -> _Ids:
        """Each has four slots of variables. A weight of zero switches it off. By default they are relative poses."""
    def add_edges(
        self, slots: ArrayLike, measured: ArrayLike, matrices: ArrayLike, are_covariances: bool, are_checked: bool = ...
    ) -> tuple[_Ids, float, float] | None:
        """Relative poses. Returns their ids, and the `EdgeScales` of native/any_solver.hpp.

        Adds none and returns None if a matrix is not plainly valid, unless they are information and `are_checked`.
        """
    def set_factors(
        self,
        ids: ArrayLike,
        measured: ArrayLike | None = ...,
        information: ArrayLike | None = ...,
        weights: ArrayLike | None = ...,
    ) -> None: ...
    def set_terms(self, ids: ArrayLike, vectors: ArrayLike, slopes: ArrayLike) -> None:
        """Replaces the factors' terms: `TERMS` vectors each, or NO_VARIABLE. A term adds slope @ vector."""
    def get_factors(self, ids: ArrayLike) -> tuple[_Ids, _Floats, _Floats, _Floats]:
        """Their slots, measurements, information and weights."""
    def remove_factor(self, factor: int) -> None: ...
    def update(self, rounds: int = ..., max_shift: float = ..., max_turn: float = ...) -> bool:
        """One linear step, and up to `rounds` of relinearising what has moved by more metres or radians than these.

        True if nothing is left beyond the limits.
        """
    def optimize(self, initialize: bool, max_iterations: int, tolerance: float) -> tuple[float, float, int, bool]:
        """A batch solve, with `initialize` from a chordal start. Both costs, the iterations, and if it converged."""
    def poses(self, ids: ArrayLike) -> _Floats: ...
    def errors(self, ids: ArrayLike) -> tuple[_Floats, _Floats]:
        """The factors' errors, and their chi-squares before their weights."""
    def joint_covariance(self, ids: ArrayLike) -> _Floats: ...
    def error_covariance(self, ids: ArrayLike) -> _Floats:
        """The joint covariance that the estimate gives these factors' errors, whether they are switched on or not."""
    def error_covariances(self, ids: ArrayLike) -> _Floats:
        """The same for each of many factors alone. It is zero for one that is switched off."""
    def all_covariances(self, of_factors: bool = ...) -> tuple[_Floats, _Floats, _Floats]:
        """By id: each variable's; and with `of_factors`, that of each error, and that between a factor's two ends."""
    def progress(self, ids: ArrayLike) -> tuple[_Floats, _Floats, NDArray[np.bool_], bool]:
        """Where these variables are linearised, their steps from there, which are fixed, and if edits are waiting."""
    def resume(self, ids: ArrayLike, steps: ArrayLike, edited: bool) -> None:
        """Takes up another solver's `progress`, once its variables are added where it linearised them."""
    def unobserved(self) -> list[tuple[int, int]]:
        """The variable and axis of each direction that the last factorisation had to hold."""
    def size(self) -> list[float]:
        """The entries of the Cholesky factor, and the flops that computing it takes."""
    def anchors(self) -> list[int]: ...
