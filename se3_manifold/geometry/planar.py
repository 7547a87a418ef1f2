"""Appendix B of the tutorial: derivatives by a planar pose's own numbers, (x, y, yaw).

The pseudo maps are `SE2.from_xy_yaw` and `SE2.as_xy_yaw`; the graph edge is `manifold.graph_edge`.
"""

from numpy.typing import ArrayLike

from se3_manifold.geometry import charts
from se3_manifold.geometry.arrays import Array, transpose
from se3_manifold.geometry.poses import SE2

__all__ = ['compose_jacobians', 'right_increment_jacobian']


def right_increment_jacobian(d: ArrayLike) -> Array:
    """B.2.5: 3x3, of D Exp(e) at e = 0."""
    return charts.to_fixed_axes(SE2.from_xy_yaw(d))


def compose_jacobians(a: ArrayLike, b: ArrayLike) -> tuple[Array, Array]:
    """B.2.6: 3x3 by a, and by b."""
    first, second = SE2.from_xy_yaw(a), SE2.from_xy_yaw(b)
    out = charts.to_fixed_axes(first @ second)
    by_first = out @ second.inverse().adjoint() @ transpose(charts.to_fixed_axes(first))
    return by_first, out @ transpose(charts.to_fixed_axes(second))
