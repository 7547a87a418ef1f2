"""The interface that SO(2), SE(2), SO(3) and SE(3) share."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, TypeVar, overload

import numpy as np
from numpy.typing import ArrayLike

from se3_manifold.errors import InputError
from se3_manifold.geometry import single
from se3_manifold.geometry.arrays import Array, checked, common_batch

G = TypeVar('G', bound='LieGroup')


class LieGroup(ABC):
    """An immutable group element, or a batch of them.

    Tangent vectors are (translation, rotation). Every Jacobian is for right perturbations,
    T Exp(xi), of the inputs and of the result.
    """

    # Each basic operation first tries the compiled `single`, which declines batches and bad input. Those go on to the
    # checks, and to the NumPy methods that each group supplies.

    __slots__ = ('_values',)
    __array_ufunc__ = None  # So that NumPy does not take `array @ pose` apart.
    _values: Array
    _identity: ClassVar[tuple[float, ...]]
    dof: ClassVar[int]
    space_dim: ClassVar[int]

    def __init__(self) -> None:
        raise TypeError(f'Make a {type(self).__name__} with identity(), exp() or a from_* method.')

    @classmethod
    def _of(cls: type[G], values: Array) -> G:
        """Wrap values that are known to be valid, and that nobody else will change."""
        element = object.__new__(cls)
        element._values = values
        return element

    @classmethod
    def identity(cls: type[G], shape: tuple[int, ...] = ()) -> G:
        return cls._of(np.full((*shape, len(cls._identity)), cls._identity))

    @classmethod
    def stack(cls: type[G], elements: 'list[G] | tuple[G, ...]') -> G:
        """One batch from a list of elements."""
        if not elements or any(type(e) is not cls or e.shape != elements[0].shape for e in elements):
            raise InputError(f'stack needs one or more {cls.__name__} of one shape.')
        return cls._of(np.stack([element._values for element in elements]))

    @property
    def shape(self) -> tuple[int, ...]:
        """The batch shape: () for a single element."""
        return self._values.shape[:-1]

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError(f'A single {type(self).__name__} has no length.')
        return self.shape[0]

    def __bool__(self) -> bool:
        return True

    def __getitem__(self: G, index: Any) -> G:
        if not self.shape:
            raise TypeError(f'A single {type(self).__name__} cannot be indexed.')
        return self._of(self._values[(*(index if isinstance(index, tuple) else (index,)), slice(None))])

    def __repr__(self) -> str:
        return f'{type(self).__name__}({np.array2string(self._values, precision=6, separator=", ")})'

    @classmethod
    def exp(cls: type[G], xi: ArrayLike) -> G:
        if (one := single.exp(cls, xi)) is not None:
            return one
        tangent = checked(xi, (cls.dof,), 'xi')  # A list comes this way too.
        return cls._exp(tangent) if (one := single.exp(cls, tangent)) is None else one

    def log(self) -> Array:
        """The principal logarithm: its rotation is at most pi."""
        return self._log() if (one := single.log(self)) is None else one

    def inverse(self: G) -> G:
        return self._inverse() if (one := single.inverse(self)) is None else one

    def adjoint(self) -> Array:
        """The matrix A with T Exp(xi) = Exp(A xi) T."""
        return self._adjoint() if (one := single.adjoint(self)) is None else one

    def as_matrix(self) -> Array:
        return self._as_matrix() if (one := single.as_matrix(self)) is None else one

    @classmethod
    def right_jacobian(cls, xi: ArrayLike) -> Array:
        """The Jacobian of `exp`: Exp(xi + d) = Exp(xi) Exp(J d). The left one is that of -xi."""
        return cls._right_jacobian(checked(xi, (cls.dof,), 'xi'))

    @overload
    def __matmul__(self: G, other: G) -> G: ...
    @overload
    def __matmul__(self, other: ArrayLike) -> Array: ...
    def __matmul__(self, other: Any) -> Any:
        """Compose with an element of the same group, or move points of shape (..., space_dim)."""
        if (one := single.product(self, other)) is not None:
            return one
        if isinstance(other, LieGroup):
            return self._compose(self._partner(other))
        if hasattr(other, 'covariance'):
            return NotImplemented
        points = self._points(other)
        return self._act(points) if (one := single.product(self, points)) is None else one

    def plus(self: G, xi: ArrayLike) -> G:
        """self Exp(xi)."""
        return self @ self.exp(xi)

    def minus(self: G, other: G) -> Array:
        """Log(other^-1 self), so that other.plus(self.minus(other)) is self."""
        return (self._partner(other).inverse() @ self).log()

    def log_jacobian(self) -> Array:
        return np.linalg.inv(self._right_jacobian(self.log()))

    def inverse_jacobian(self) -> Array:
        return -self.adjoint()

    def compose_jacobians(self: G, other: G) -> tuple[Array, Array]:
        """Of `self @ other`, by self and by other."""
        shape = (*common_batch(self.shape, self._partner(other).shape), self.dof, self.dof)
        by_self = other.inverse().adjoint()
        return np.full(shape, by_self), np.full(shape, np.eye(self.dof))

    def act_jacobians(self, points: ArrayLike) -> tuple[Array, Array]:
        """Of `self @ points`, by self and by the points."""
        local = self._points(points)
        size = self.space_dim
        rotation = self.as_matrix()[..., :size, :size]
        by_self = rotation @ self._act_jacobian_at_identity(local)
        return by_self, np.full((*by_self.shape[:-1], size), rotation)

    def _partner(self: G, other: Any) -> G:
        if type(other) is not type(self):
            raise InputError(f'Cannot combine {type(self).__name__} with {type(other).__name__}.')
        common_batch(self.shape, other.shape)
        return other

    def _points(self, points: ArrayLike) -> Array:
        array = checked(points, (self.space_dim,), 'points')
        common_batch(self.shape, array.shape[:-1])
        return array

    @classmethod
    @abstractmethod
    def from_matrix(cls: type[G], matrix: ArrayLike) -> G:
        """From a rotation matrix, or a homogeneous one. Rounding errors are mended."""

    @abstractmethod
    def _as_matrix(self) -> Array: ...

    @abstractmethod
    def _log(self) -> Array: ...

    @abstractmethod
    def _inverse(self: G) -> G: ...

    @abstractmethod
    def _adjoint(self) -> Array: ...

    @classmethod
    @abstractmethod
    def _exp(cls: type[G], xi: Array) -> G: ...

    @classmethod
    @abstractmethod
    def _right_jacobian(cls, xi: Array) -> Array: ...

    @classmethod
    @abstractmethod
    def _act_jacobian_at_identity(cls, points: Array) -> Array: ...

    @abstractmethod
    def _compose(self: G, other: G) -> G: ...

    @abstractmethod
    def _act(self, points: Array) -> Array: ...
