"""Restates a measurement by a sensor that moves on the robot as one by a frame that does not.

The graph then needs one vertex for the sensor, however many poses it takes. That vertex is the first joint that has
moved, as it was at rest. Errors and covariances here are in ROS's convention: along and about the parent's axes.
"""

import bisect
import math
from typing import NamedTuple

import numpy as np

from se3_manifold.fusion.config import FusionConfig
from se3_manifold.fusion.exchange import Placement
from se3_manifold.fusion.frames import Frames
from se3_manifold.fusion.front.placements import placement_of
from se3_manifold.fusion.readings import IDENTITY, PLANAR_AXES, SECOND, extent_of
from se3_manifold.geometry import pose_ops
from se3_manifold.geometry.arrays import Array, sandwich

_NEAR_ESTIMATE = SECOND // 2  # A fused pose that is further from a stamp says little of the heading then.


class Reach(NamedTuple):
    """From a sensor's vertex to where the sensor was, along the base's axes."""

    lever: Array  # Metres.
    covariance: Array  # Of the sensor's pose, as far as the vertex does not account for it.
    uncertain_frame: str  # The last frame behind the joint whose mount has a stddev, or ''.


class Seat(NamedTuple):
    """A sensor at one stamp."""

    pose: Array  # base_T_sensor.
    placement: Placement | None
    reach: Reach | None  # None if the sensor has never moved.


class Heading(NamedTuple):
    """The base's orientation in a measurement's parent frame, where the measurement itself does not give it."""

    rotation: Array  # 3x3.
    variance: float  # rad², summed over the axes.


NO_HEADING = Heading(np.eye(3), math.inf)


def seat_of(frame: str, stamp: int, frames: Frames, config: FusionConfig) -> Seat:
    """Raises Dropped if the frame's mount is not known at this stamp."""
    base = config.base_frame
    pose, pivot = frames.find_at(base, frame, stamp).pose, frames.first_moved(base, frame)
    placement = placement_of(pivot or frame, frames, config)
    if not pivot:
        return Seat(pose, placement, None)
    # The vertex is estimated if a mount up to the pivot has a stddev, so those must not count here too.
    behind = frames.find_at(pivot, frame, stamp)
    error = pose_ops.adjoint(pose_ops.inverse(behind.pose), 6) @ frames.interpolation_error(pivot, stamp)
    covariance = sandwich(pose_ops.to_fixed_axes(pose, 6), behind.covariance + np.outer(error, error))
    lever = pose[:3] - (placement.pose if placement else IDENTITY)[:3]
    return Seat(pose, placement, Reach(lever, covariance, behind.uncertain_frame))


def heading_at(time: int, frames: Frames) -> Heading:
    """By the fused poses on either side of a map time, or by the last two if it is ahead of them."""
    estimates = frames.estimates
    if len(estimates) < 2:
        return NO_HEADING
    index = min(max(bisect.bisect(estimates, time, key=lambda one: one.map_time), 1), len(estimates) - 1)
    before, after = estimates[index - 1], estimates[index]
    nearest = min(before, after, key=lambda one: abs(one.map_time - time))
    apart = abs(nearest.map_time - time)
    if apart > _NEAR_ESTIMATE or not nearest.localised:
        return NO_HEADING
    turn = extent_of(pose_ops.between(before.pose, after.pose))[1] * apart / (after.map_time - before.map_time)
    variance = nearest.covariance.reshape(6, 6)[3:, 3:].trace()
    return Heading(_rotation(nearest.pose), float(variance) + turn**2)


def from_vertex(reach: Reach, seen: Array, pose: Array, whitener: Array) -> tuple[Array, Array]:
    """The pose and its whitener with the sensor's vertex as the parent. `seen` is the child's position in space."""
    noise = sandwich(_carry_by(seen), reach.covariance)
    return _shifted(pose, reach.lever, whitener), _widened(whitener, noise)


def of_vertex(reach: Reach, heading: Heading | None, pose: Array, whitener: Array) -> tuple[Array, Array]:
    """The pose and its whitener with the sensor's vertex as the child. Without `heading`, the pose's own is used."""
    rotation = heading.rotation if heading else _rotation(pose)
    lever, noise = rotation @ reach.lever, sandwich(np.kron(np.eye(2), rotation), reach.covariance)
    if heading is None:
        return _shifted(pose, -lever, whitener), _widened(whitener, noise) @ _on_axes(_carry_by(lever), whitener)
    # A vector that is turned by a Gaussian angle has this share of itself as its mean. The rest is its variance.
    share = math.exp(-heading.variance / 2)
    noise[:3, :3] += (1 - share**2) * (lever @ lever) * np.eye(3)
    return _shifted(pose, -share * lever, whitener), _widened(whitener, noise)


def _rotation(pose: Array) -> Array:
    return pose_ops.to_fixed_axes(pose, 6)[:3, :3]


def _carry_by(lever: Array) -> Array:
    """From the error of a frame to that of one which is fixed to it at the end of this lever."""
    return pose_ops.adjoint(np.append(-lever, IDENTITY[3:]), 6)


def _on_axes(matrix: Array, whitener: Array) -> Array:
    return matrix if len(whitener) == 6 else matrix[np.ix_(PLANAR_AXES, PLANAR_AXES)]


def _shifted(pose: Array, shift: Array, whitener: Array) -> Array:
    x, y, z = shift.tolist()
    return pose + np.array([x, y, z if len(whitener) == 6 else 0.0, 0.0, 0.0, 0.0, 0.0])


def _widened(whitener: Array, noise: Array) -> Array:
    """With this covariance added. A row that is zero stays so."""
    whitened = np.eye(len(whitener)) + sandwich(whitener, _on_axes(noise, whitener))
    return np.where(whitener.any(axis=1, keepdims=True), np.linalg.solve(np.linalg.cholesky(whitened), whitener), 0.0)
