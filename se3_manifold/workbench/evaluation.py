"""Compares a replay with ground truth. ATE and RPE are defined as evo defines them."""

import os
from array import array
from typing import Any, NamedTuple

import numpy as np

from se3_manifold.errors import InputError
from se3_manifold.fusion.readings import PLANAR_AXES, SECOND, Dropped, format_stamp
from se3_manifold.fusion.roles import ODOMETRY_MSG, POSE_MSG, POSE_WITH_COVARIANCE_MSG
from se3_manifold.geometry.arrays import Array, apply, join
from se3_manifold.geometry.poses import SE3
from se3_manifold.geometry.rotations import SO3
from se3_manifold.io.bags import Bag, Message, ros2_topic
from se3_manifold.io.trajectories import Trajectory, read_trajectory

_SAME_TIME = SECOND // 100
_MOST_COMPARED = 50_000
_POSE_KINDS = (ODOMETRY_MSG, POSE_MSG, POSE_WITH_COVARIANCE_MSG)


class Truth:
    """From a file, or gathered from a topic as the bag plays."""

    def __init__(self, name: str, bag: Bag, namespace: str) -> None:
        self._name, self.topic = name, ''
        self._stamps, self._poses = array('q'), array('d')
        self._file: Trajectory | None = None
        topic = bag.topics.get(ros2_topic(name, namespace))
        if os.path.isfile(name) or (topic is None and os.path.exists(name)):
            self._file = read_trajectory(name)
        elif topic is None or topic.kind not in _POSE_KINDS:
            raise InputError(f'{name}: the truth is neither a file nor a pose topic of {bag.path}. {bag.contents()}')
        else:
            self.topic = ros2_topic(name, namespace)

    def add(self, message: Message) -> None:
        if message.kind not in _POSE_KINDS:  # A topic may have been recorded with several types.
            return
        try:
            reading = message.readings()[0]
            self._poses.extend(reading.pose())
            self._stamps.append(reading.stamp)
        except Dropped:
            pass  # A motion-capture system sends NaN while it cannot see the robot.

    def match(self, stamps: Array) -> tuple[Array, SE3]:
        """Which of these stamps have a true pose, and those poses."""
        if self._file is None:
            times, first = np.unique(self._stamps, return_index=True)
            poses = np.asarray(self._poses).reshape(-1, 7)[first]
        elif self._file.stamps is not None:
            times, poses = self._file.stamps, self._file.poses
            if times[0] == 0 and times[-1] < stamps[0]:  # Counted from the start, as KITTI's are.
                times = times + stamps[0]
        elif len(self._file.poses) == len(stamps):
            times, poses = stamps, self._file.poses
        else:
            raise InputError(
                f'{self._name}: a KITTI file has no times, and its {len(self._file.poses)} poses do not match the'
                f' {len(stamps)} fused ones. Put a times.txt beside it.'
            )
        inside = np.flatnonzero((stamps >= times[0]) & (stamps <= times[-1])) if len(times) > 1 else stamps[:0]
        if len(inside) < 3:
            span = f'runs from {format_stamp(times[0])} to {format_stamp(times[-1])}' if len(times) else 'is empty'
            raise InputError(
                f'{self._name}: the truth {span}, and the replay from {format_stamp(stamps[0])} to'
                f' {format_stamp(stamps[-1])}.'
            )
        ours, theirs = _nearest(stamps, times) if len(stamps) <= len(times) else _nearest(times, stamps)[::-1]
        truth = SE3._of(poses[theirs])
        if len(ours) < max(3, 0.3 * min(len(inside), np.sum((times >= stamps[0]) & (times <= stamps[-1])))):
            ours = inside
            after = np.searchsorted(times, stamps[ours]).clip(1)
            share = (stamps[ours] - times[after - 1]) / (times[after] - times[after - 1])
            before = SE3._of(poses[after - 1])
            truth = before.plus(share[:, None] * SE3._of(poses[after]).minus(before))
        every = len(ours) // _MOST_COMPARED + 1
        return ours[::every], truth[::every]


def _nearest(few: Array, many: Array) -> tuple[Array, Array]:
    after = np.searchsorted(many, few).clip(1, len(many) - 1)
    nearest = np.where(few - many[after - 1] <= many[after] - few, after - 1, after)
    close = np.abs(many[nearest] - few) <= _SAME_TIME
    return np.flatnonzero(close), nearest[close]


class Comparison(NamedTuple):
    figures: dict[str, Any]
    times: Array  # Map time.
    truth: Array  # Positions, in the map.
    errors: Array  # Of the live pose, by ROS axis, and their standard deviations.
    stddevs: Array


def ros_errors(estimate: SE3, truth: SE3) -> Array:
    return join(truth.translation - estimate.translation, (truth.rotation @ estimate.rotation.inverse()).log())


def alignment(points: Array, onto: Array) -> SE3:
    u, _, vt = np.linalg.svd((onto - onto.mean(0)).T @ (points - points.mean(0)))
    turn = SO3.from_matrix(u * [1, 1, np.linalg.det(u @ vt)] @ vt)
    return SE3.from_parts(turn, onto.mean(0) - turn @ points.mean(0))


def _rms(vectors: Array) -> float:
    return float(np.sqrt(np.mean(np.sum(vectors**2, axis=-1))))


def aligned_error(points: Array, truth: Array) -> float:
    """The ATE: metres RMS after one rigid alignment."""
    return _rms(alignment(points, truth) @ points - truth)


def compare(live: Array, smoothed: Array, truth: SE3, planar: bool) -> Comparison:
    """From the first fix on: before it, the live pose is not in the map."""
    if live['localised'].sum() >= 3:
        chosen = live['localised']
        live, smoothed, truth = live[chosen], smoothed[chosen], truth[chosen]
    axes = PLANAR_AXES if planar else list(range(6))
    first = SE3._of(smoothed['pose'][0])
    bound = 5 * np.sqrt(smoothed['covariance'][0][::7]) + [0.2, 0.2, 0.2, 0.1, 0.1, 0.1]
    same_frame = bool((np.abs(ros_errors(first, truth[0])) < bound)[axes].all())
    placed = truth if same_frame else first @ truth[0].inverse() @ truth
    figures: dict[str, Any] = {'compared': len(live), 'start': int(live['stamp'][0]) / SECOND, 'same_frame': same_frame}
    for name, rows, column in (('odometry', live, 'odometry'), ('live', live, 'pose'), ('smoothed', smoothed, 'pose')):
        poses = SE3._of(rows[column])
        steps, true_steps = (each[:-1].inverse() @ each[1:] for each in (poses, truth))
        figures[name] = {
            'ate': aligned_error(poses.translation, truth.translation),
            'ate_unaligned': _rms(poses.translation - truth.translation),
            'rpe': _rms((true_steps.inverse() @ steps).translation),
        }
        if column == 'pose':
            errors, covariance = (
                ros_errors(poses, placed)[:, axes],
                rows['covariance'].reshape(-1, 6, 6)[:, axes][:, :, axes],
            )
            known = np.linalg.eigvalsh(covariance)[:, 0] > 1e-11  # The start of a map is exact.
            squares = np.sum(errors[known] * apply(np.linalg.inv(covariance[known]), errors[known]), axis=1)
            figures[name]['nees'] = float(squares.mean() / len(axes)) if known.any() else None
    stddevs = np.sqrt(live['covariance'][:, ::7].clip(0))
    return Comparison(figures, live['time'], placed.translation, ros_errors(SE3._of(live['pose']), placed), stddevs)
