"""Chapters 5 and 6 of the tutorial: a (+) b, the inverse, and a (-) b = b^-1 a, in the forms of `forms`.

The Jacobians pass through the tangent space. They are therefore normalised at the product
(erratum E2), and follow the result's change of sign (E6, E17).
"""

from collections.abc import Callable
from typing import NamedTuple

from numpy.typing import ArrayLike

from se3_manifold.geometry import charts
from se3_manifold.geometry.arrays import Array, checked
from se3_manifold.geometry.poses import SE3

__all__ = [
    'quat_compose',
    'quat_compose_jacobians',
    'quat_inverse',
    'quat_inverse_compose',
    'quat_inverse_compose_jacobians',
    'quat_inverse_jacobian',
    'ypr_compose',
    'ypr_compose_jacobians',
    'ypr_inverse',
    'ypr_inverse_compose',
    'ypr_inverse_compose_jacobians',
    'ypr_inverse_jacobian',
]


class _Form(NamedTuple):
    read: Callable[[ArrayLike], SE3]
    to_tangent: Callable[[Array], Array]
    from_tangent: Callable[[SE3], Array]

    def chart(self, values: ArrayLike) -> Array:
        return self.to_tangent(checked(values, (), 'pose'))

    def compose(self, a: ArrayLike, b: ArrayLike) -> tuple[Array, Array]:
        first, second = self.read(a), self.read(b)
        out = self.from_tangent(first @ second)
        return out @ second.inverse().adjoint() @ self.chart(a), out @ self.chart(b)

    def inverse(self, a: ArrayLike) -> Array:
        pose = self.read(a)
        return self.from_tangent(pose.inverse()) @ pose.inverse_jacobian() @ self.chart(a)

    def inverse_compose(self, a: ArrayLike, b: ArrayLike) -> tuple[Array, Array]:
        relative = self.read(b).inverse() @ self.read(a)
        out = self.from_tangent(relative)
        return out @ self.chart(a), -out @ relative.inverse().adjoint() @ self.chart(b)


_YPR = _Form(SE3.from_ypr, charts.from_ypr, charts.to_ypr)
_QUAT = _Form(SE3.from_quat_wxyz, charts.from_quat, charts.to_quat)


def ypr_compose(a: ArrayLike, b: ArrayLike) -> Array:
    """5.1.1."""
    return (_YPR.read(a) @ _YPR.read(b)).as_ypr()


def ypr_compose_jacobians(a: ArrayLike, b: ArrayLike) -> tuple[Array, Array]:
    """5.1.2: 6x6 by a, and by b."""
    return _YPR.compose(a, b)


def quat_compose(a: ArrayLike, b: ArrayLike) -> Array:
    """5.2.1."""
    return (_QUAT.read(a) @ _QUAT.read(b)).as_quat_wxyz()


def quat_compose_jacobians(a: ArrayLike, b: ArrayLike) -> tuple[Array, Array]:
    """5.2.2: 7x7 by a, and by b."""
    return _QUAT.compose(a, b)


def ypr_inverse(a: ArrayLike) -> Array:
    """6.1."""
    return _YPR.read(a).inverse().as_ypr()


def ypr_inverse_jacobian(a: ArrayLike) -> Array:
    """6.1: 6x6."""
    return _YPR.inverse(a)


def quat_inverse(a: ArrayLike) -> Array:
    """6.2.1."""
    return _QUAT.read(a).inverse().as_quat_wxyz()


def quat_inverse_jacobian(a: ArrayLike) -> Array:
    """6.2.2: 7x7."""
    return _QUAT.inverse(a)


def ypr_inverse_compose(a: ArrayLike, b: ArrayLike) -> Array:
    """1.1: a as seen from b."""
    return (_YPR.read(b).inverse() @ _YPR.read(a)).as_ypr()


def ypr_inverse_compose_jacobians(a: ArrayLike, b: ArrayLike) -> tuple[Array, Array]:
    """6x6 by a, and by b."""
    return _YPR.inverse_compose(a, b)


def quat_inverse_compose(a: ArrayLike, b: ArrayLike) -> Array:
    """1.1: a as seen from b."""
    return (_QUAT.read(b).inverse() @ _QUAT.read(a)).as_quat_wxyz()


def quat_inverse_compose_jacobians(a: ArrayLike, b: ArrayLike) -> tuple[Array, Array]:
    """7x7 by a, and by b."""
    return _QUAT.inverse_compose(a, b)
