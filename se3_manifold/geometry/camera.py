"""Appendix A of the tutorial: the ideal pinhole camera.

`intrinsics` is (fx, fy, cx, cy), depth is along +z, and poses are 4x4 matrices. A point behind
the camera is projected all the same; it is for the caller to leave it out.
"""

from numpy.typing import ArrayLike

from se3_manifold.errors import InputError
from se3_manifold.geometry.arrays import Array, checked, from_entries, unstack
from se3_manifold.geometry.manifold import left_point_jacobian, point_from_left_jacobian
from se3_manifold.geometry.poses import SE3

__all__ = ['project', 'project_from_pose', 'project_moved']


def project(intrinsics: ArrayLike, point: ArrayLike) -> tuple[Array, Array]:
    """A.1: the pixel of a point in the camera's frame, and its 2x3 derivative."""
    fx, fy, cx, cy = unstack(checked(intrinsics, (4,), 'intrinsics'))
    x, y, z = unstack(checked(point, (3,), 'point'))
    if (z == 0).any():
        raise InputError('A point has depth z = 0, so it has no projection.')
    pixel = from_entries([[cx + fx * x / z, cy + fy * y / z]])[..., 0, :]
    return pixel, from_entries([[fx / z, 0, -fx * x / z**2], [0, fy / z, -fy * y / z**2]])


def project_moved(intrinsics: ArrayLike, camera_T_world: ArrayLike, point: ArrayLike) -> tuple[Array, Array, Array]:
    """A.2: the pixel of Exp(e) A p, its 2x6 derivative by e, and its 2x3 by the point."""
    pose = SE3.from_matrix(camera_T_world)
    pixel, jacobian = project(intrinsics, pose @ point)
    return pixel, jacobian @ left_point_jacobian(camera_T_world, point), jacobian @ pose.rotation.as_matrix()


def project_from_pose(intrinsics: ArrayLike, world_T_camera: ArrayLike, point: ArrayLike) -> tuple[Array, Array, Array]:
    """A.3: the pixel of (Exp(e) A)^-1 p, its 2x6 derivative by e, and its 2x3 by the point."""
    back = SE3.from_matrix(world_T_camera).inverse()
    pixel, jacobian = project(intrinsics, back @ point)
    return pixel, jacobian @ point_from_left_jacobian(world_T_camera, point), jacobian @ back.rotation.as_matrix()
