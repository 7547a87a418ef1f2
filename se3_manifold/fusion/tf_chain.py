"""The transforms to publish, such that map → odom → base on /tf is the fused pose, whoever owns odom → base."""

import math
from collections import deque
from typing import NamedTuple

from se3_manifold.fusion.front.frontend import Frontend
from se3_manifold.fusion.front.health import Fault
from se3_manifold.fusion.readings import SECOND, Dropped, Estimate, Reading
from se3_manifold.fusion.status import INFO, WARNING
from se3_manifold.fusion.tf_tree import TfTree
from se3_manifold.geometry import pose_ops
from se3_manifold.geometry.arrays import Array

_SAME = 1e-3  # Metres plus radians. Within this, /tf repeats the odometry's own pose.
_TOLERANCE = 0.05  # Metres, or radians. Nav2's costmaps usually have cells of this size.
_LATEST = SECOND  # The odometry can carry a transform that is this old on to the present.
_LASTING = 2 * SECOND  # A fault is told once it has lasted this long. Starting up and a driver's reset take less.
_GUESSES_KEPT = 1000  # As many as there are estimates within `_LATEST` at 1 kHz.
_FAULTS = {'parent': Fault.TF_PARENT, 'stale': Fault.TF_STALE, 'mismatch': Fault.TF_MISMATCH}


class Link(NamedTuple):
    """A transform for /tf."""

    parent: str
    child: str
    stamp: int
    pose: Array


class _Guess(NamedTuple):
    """What odom → base was taken to be at an estimate, before /tf had reached its stamp."""

    estimate: Estimate
    odom_pose: Array


class TfChain:
    """Give it others' transforms from /tf, and ask it for `links` at each estimate."""

    def __init__(self, front: Frontend) -> None:
        self._front, self._config = front, front.config
        self._tree = TfTree(front.frames, front.config.base_frame, front.config.odom_frame)
        self._dated_ahead = round(front.config.transform_tolerance * SECOND)
        self._name = f'{front.config.odom_frame} -> {front.config.base_frame}'
        self._unchecked: deque[_Guess] = deque(maxlen=_GUESSES_KEPT)
        self._latest: _Guess | None = None
        self._faults_since: dict[str, int] = {}
        self._told_apart = 0.0
        # The largest distances so far, in metres: from /tf's odom → base to the odometry's, and from the chain
        # to the fused pose. None until /tf has had odom → base.
        self.apart: float | None = None
        self.error = 0.0

    def wanted_children(self) -> list[str]:
        """Transforms to other frames need not be decoded."""
        return [frame for frame in self._tree.path() if frame != self._config.odom_frame]

    def add(self, transform: Reading) -> None:
        if not (self._config.publish_odom_tf and transform.frame_id == self._config.odom_frame):
            try:
                self._tree.add(transform)
            except Dropped as why:
                self._front.notices.note('/tf', why.reason, WARNING, f'ignored a transform. {why.advice}')

    def links(self, estimate: Estimate) -> list[Link]:
        config, path, links = self._config, self._tree.path(), []
        odom_pose, top = estimate.odom_pose, path[-1]
        if top == config.odom_frame:
            odom_pose = self._follow(estimate, path)
        elif config.publish_odom_tf and top != config.map_frame:
            odom_pose = pose_ops.flatten(odom_pose) if config.two_d_mode else odom_pose
            links += self._odom_link(estimate, odom_pose, path)
        self._check_path(estimate, path)
        if config.publish_tf and estimate.localised:
            map_T_odom = pose_ops.compose(estimate.pose, pose_ops.inverse(odom_pose))
            links.insert(0, Link(config.map_frame, config.odom_frame, estimate.stamp + self._dated_ahead, map_T_odom))
        return links

    def _odom_link(self, estimate: Estimate, odom_T_base: Array, path: list[str]) -> list[Link]:
        """A frame has one parent, so it goes to the base's topmost ancestor, such as base_footprint."""
        if len(path) == 1:
            return [Link(self._config.odom_frame, path[0], estimate.stamp, odom_T_base)]
        top_T_base = self._tree.pose_at(path, self._common_stamp(estimate, path))
        if top_T_base is None:
            return []
        odom_T_top = pose_ops.compose(odom_T_base, pose_ops.inverse(top_T_base))
        return [Link(self._config.odom_frame, path[-1], estimate.stamp, odom_T_top)]

    def _follow(self, estimate: Estimate, path: list[str]) -> Array:
        """odom_T_base as /tf will have it at the estimate's stamp: its latest, carried on by the odometry."""
        stamp = self._common_stamp(estimate, path)
        heard = self._tree.pose_at(path, stamp) if estimate.stamp - stamp <= _LATEST else None
        if self._lasts('stale', heard is None, estimate):
            self._warn('stale', f"{self._name} has stopped, or is on another clock than the odometry's.")
        if heard is None:
            odom_pose = self._carried_from_latest(estimate)
        elif self._repeats_odometry(estimate, stamp, heard):
            odom_pose = estimate.odom_pose
        else:
            since = estimate.map_time - (estimate.stamp - stamp)
            odom_pose = pose_ops.compose(heard, self._front.motion(estimate.source, since, estimate.map_time))
        if self._latest and estimate.stamp < self._latest.estimate.stamp:
            self._unchecked.clear()
        self._latest = _Guess(estimate, odom_pose)
        self._unchecked.append(self._latest)
        while heard is not None and self._unchecked and self._unchecked[0].estimate.stamp <= stamp:
            self._check(self._unchecked.popleft(), path)
        return odom_pose

    def _common_stamp(self, estimate: Estimate, path: list[str]) -> int:
        latest = self._tree.latest_stamp(path)
        return estimate.stamp if latest is None else min(latest, estimate.stamp)

    def _repeats_odometry(self, estimate: Estimate, stamp: int, heard: Array) -> bool:
        """Then the odometry's newest message says what /tf is about to, even if it has just been reset."""
        for one in (estimate, *(guess.estimate for guess in self._unchecked)):
            if one.stamp == stamp:
                return sum(_separation(one.odom_pose, heard)) < _SAME
        return False

    def _carried_from_latest(self, estimate: Estimate) -> Array:
        latest = self._latest
        if latest is None or latest.odom_pose is latest.estimate.odom_pose:
            return estimate.odom_pose
        motion = self._front.motion(estimate.source, latest.estimate.map_time, estimate.map_time)
        return pose_ops.compose(latest.odom_pose, motion)

    # Checks.

    def _check(self, guess: _Guess, path: list[str]) -> None:
        """/tf has now reached its stamp."""
        estimate, heard = guess.estimate, self._tree.pose_at(path, guess.estimate.stamp)
        if heard is None:
            return
        error = apart = _separation(guess.odom_pose, heard)
        if guess.odom_pose is not estimate.odom_pose:
            apart = _separation(estimate.odom_pose, heard)
        self.apart, self.error = max(self.apart or 0.0, apart[0]), max(self.error, error[0])
        if self._lasts('mismatch', max(error) > _TOLERANCE, estimate):
            cause = f'{self._name} does not move like {estimate.source}. Make the odometry that owns it a source.'
            self._warn('mismatch', f'the chain on /tf is {_in_words(error)} from the fused pose, as {cause}', cause)
        if self._lasts('apart', max(apart) > _TOLERANCE, estimate) and max(apart) > 2 * self._told_apart:
            self._told_apart, claims_frame = max(apart), estimate.reading.frame_id == self._config.odom_frame
            text = (
                f'{self._name} on /tf is not the odometry {estimate.source}: they are {_in_words(apart)} apart.'
                f' {self._config.map_frame} -> {self._config.odom_frame} allows for that. If a filter owns the'
                ' transform, its output is the better source.'
            )
            self._front.notices.note('/tf', 'apart', WARNING if claims_frame else INFO, text)

    def _check_path(self, estimate: Estimate, path: list[str]) -> None:
        config, top = self._config, path[-1]
        if config.publish_odom_tf:
            is_broken = top in (config.odom_frame, config.map_frame)
            cure = 'so `publish_odom_tf` would give it two parents. Remove that transform, or turn this off'
        else:
            is_broken = top not in (config.odom_frame, config.base_frame) and self._tree.latest_stamp(path) is not None
            cure = f'not from {config.odom_frame!r}. Set `odom_frame`, or mend the tree'
        if self._lasts('parent', is_broken, estimate):
            self._warn('parent', f'{config.base_frame} hangs from {top!r}, {cure}.')

    def _lasts(self, fault: str, is_present: bool, estimate: Estimate) -> bool:
        if not is_present:
            self._faults_since.pop(fault, None)
            return False
        return abs(estimate.map_time - self._faults_since.setdefault(fault, estimate.map_time)) >= _LASTING

    def _warn(self, fault: str, text: str, cause: str = '') -> None:
        """`cause` stands for a text whose numbers change, since health's words must not."""
        self._front.notices.note('/tf', fault, WARNING, text)
        self._front.monitor.see(_FAULTS[fault], f'/tf does not match the fused pose: {cause or text}')


def _separation(first: Array, second: Array) -> tuple[float, float]:
    """Metres and radians."""
    x, y, z, qx, qy, qz, qw = pose_ops.between(first, second).tolist()
    return math.hypot(x, y, z), 2 * math.atan2(math.hypot(qx, qy, qz), abs(qw))


def _in_words(separation: tuple[float, float]) -> str:
    return f'{separation[0]:.2f} m and {math.degrees(separation[1]):.0f} degrees'
