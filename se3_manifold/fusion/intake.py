"""Turns a fix, closure or sighting into an Observation.

Observations relate frames that sit at the sensors and have the base's axes. A ROS covariance is in
the parent's axes, so turning the child frame leaves it as it is, and a planar graph needs no more
than to drop three axes.
"""

import math
import re
from collections import OrderedDict
from dataclasses import asdict
from typing import Any

import numpy as np

from se3_manifold.fusion.config import DatumConfig, FusionConfig, SourceConfig
from se3_manifold.fusion.frames import Frames, Transform
from se3_manifold.fusion.geodesy import east_north_up
from se3_manifold.fusion.readings import IDENTITY, MAX_STAMP, PLANAR_AXES, SECOND, UNUSED_VARIANCE, Dropped, Reading
from se3_manifold.fusion.records import Mount, Observation
from se3_manifold.fusion.status import INFO, Notices, SourceStatus
from se3_manifold.geometry import pose_ops
from se3_manifold.geometry.arrays import Array, as_correlation, clipped, sandwich

INITIAL_POSE = 'initialpose'
_CLOSURE_FRAME = re.compile(r'(.*)@(\d{1,12})(?:\.(\d{0,9}))?', re.ASCII)
_VARIANCE_FLOOR = 1e-10
_EXACT = 1e-6  # Stands for a variance of zero, such as AMCL's z.
_REMEMBERED = 2000
_MAX_LANDMARKS = 10_000


def rotation_of(pose: Array) -> Array:
    return np.concatenate([IDENTITY[:3], pose[3:]])


def mount_for(frames: Frames, base: str, frame: str, planar: bool) -> Mount | None:
    mount = frames.find(base, frame)
    pose = np.array([*mount.pose[:2], 0.0 if planar else mount.pose[2], *IDENTITY[3:]])
    if not mount.uncertain:
        return Mount('offset:' + ' '.join(map(repr, pose[:3].tolist())), pose, None) if pose[:3].any() else None
    # An optical frame shares its camera's error.
    shared = np.allclose(frames.find(base, mount.uncertain).pose[:3], mount.pose[:3], rtol=0, atol=1e-6)
    covariance = sandwich(pose_ops.to_fixed_axes(mount.pose, 6), mount.covariance) + _VARIANCE_FLOOR * np.eye(6)
    axes = PLANAR_AXES if planar else list(range(6))
    return Mount(f'mount:{mount.uncertain if shared else frame}', pose, covariance[np.ix_(axes, axes)])


class Intake:
    def __init__(self, config: FusionConfig, frames: Frames, statuses: dict[str, SourceStatus], notices: Notices):
        self._config, self._frames, self._statuses, self._notices = config, frames, statuses, notices
        self.datum = config.datum
        self._landmarks: dict[str, Array] = {}  # Each one's rotation when first seen.
        self._seen: dict[str, OrderedDict[Any, None]] = {name: OrderedDict() for name in statuses}
        self.changes = 0

    def state(self) -> dict[str, Any]:
        landmarks = {name: rotation.tolist() for name, rotation in list(self._landmarks.items())}
        return {'datum': self.datum and asdict(self.datum), 'landmarks': landmarks}

    def restore(self, state: dict[str, Any], observations: list[Observation]) -> None:
        """A latched publisher sends its messages again to a node that restarts."""
        for one in observations[-_REMEMBERED:]:
            if one.source in self._seen:
                self._seen[one.source][
                    one.stamp, one.since, one.landmark, one.measured.tobytes() if one.since >= 0 else b''
                ] = None
        self.datum = DatumConfig(**state['datum']) if state['datum'] else self.datum
        self._landmarks = {name: np.array(rotation) for name, rotation in state['landmarks'].items()}

    def observe(self, name: str, source: SourceConfig, reading: Reading) -> Observation:
        config, role = self._config, source.role
        named = '' if reading.child == reading.frame_id else reading.child
        parent, frame = reading.frame_id, source.frame or named or config.base_frame
        since, landmark, used = -1, '', np.array(source.used_axes)
        if role == 'gnss':
            frame = source.frame or reading.frame_id or config.base_frame
            self._frames.find(config.base_frame, frame)
            pose, before = self._east_north_up(reading, used)
        else:
            pose = reading.pose()
            if role == 'loop_closure':
                parent, since = _split_frame_id(parent, source.time_offset)
                frame = source.frame or named or parent
            elif role == 'landmark':
                parent, frame, landmark = source.frame or parent or config.base_frame, '', named or name
            before = self._frames.find(config.map_frame if role == 'pose' else config.base_frame, parent).pose
        on_robot = role in ('loop_closure', 'landmark')
        mounts = [
            mount_for(self._frames, config.base_frame, at, config.two_d_mode) if at else None
            for at in (parent if on_robot else '', frame)
        ]
        measured = pose_ops.compose(rotation_of(before) if on_robot else before, pose)
        covariance, claimed = self._covariance(name, source, reading.covariance, used)
        if frame:
            child: Transform = self._frames.find(config.base_frame, frame)
            measured = pose_ops.compose(measured, pose_ops.inverse(rotation_of(child.pose)))
        else:
            measured = self._levelled(landmark, measured)
        if config.two_d_mode:
            # The turn about the vertical, which unlike an Euler angle is well behaved at any tilt.
            half = math.atan2(measured[5], measured[6])
            measured = np.array([*measured[:2], 0.0, 0.0, 0.0, math.sin(half), math.cos(half)])
        whitener = _whitener(covariance, used, before, config.two_d_mode)
        if not whitener.any():
            raise Dropped('no_axes', 'Its covariance, `use` and `two_d_mode` leave no axis to believe.')
        self._refuse_repeat(
            name, (reading.stamp, since, landmark, measured.tobytes() if since >= 0 or name == INITIAL_POSE else b'')
        )
        return Observation(
            source=name,
            role=role,
            stamp=reading.stamp,
            since=since,
            landmark=landmark,
            measured=measured,
            matrix=whitener @ pose_ops.to_fixed_axes(measured, len(whitener)),
            claimed=claimed,
            first_mount=mounts[0].key if mounts[0] else None,
            second_mount=mounts[1].key if mounts[1] else None,
            mounts=tuple(mount for mount in mounts if mount),
        )

    def _refuse_repeat(self, name: str, identity: Any) -> None:
        seen = self._seen[name]
        if identity in seen:
            raise Dropped('duplicate')
        seen[identity] = None
        if len(seen) > _REMEMBERED:
            seen.popitem(last=False)

    def _levelled(self, landmark: str, measured: Array) -> Array:
        """In the plane, a tag's heading is its turn since it was first seen, however it hangs."""
        if landmark not in self._landmarks:
            if len(self._landmarks) >= _MAX_LANDMARKS:
                raise Dropped('too_many_landmarks', f'There are over {_MAX_LANDMARKS} landmarks. Narrow `child`.')
            self._landmarks[landmark] = pose_ops.inverse(rotation_of(measured)) if self._config.two_d_mode else IDENTITY
            self.changes += 1
        return pose_ops.compose(measured, self._landmarks[landmark])

    def _east_north_up(self, reading: Reading, used: Array) -> tuple[Array, Array]:
        latitude, longitude, altitude, status = reading.values
        # Status -2, "unknown", is what a driver sends that never sets it.
        if status == -1 or latitude == longitude == 0:
            raise Dropped('no_fix')
        if not (abs(latitude) <= 90 and abs(longitude) <= 360):
            raise Dropped('not_finite', 'Its latitude or longitude is NaN or out of range. Check the driver.')
        used[3:] = False
        if not abs(altitude) < 1e6:
            used[2], altitude = False, self.datum.altitude if self.datum else 0.0
        if self.datum is None:
            self.datum = DatumConfig(latitude, longitude, altitude)
            self.changes += 1
            self._notices.note(
                'datum', 'datum', INFO, f'the map starts at {latitude:.8f}, {longitude:.8f}, {altitude:.2f} m.'
            )
        position = east_north_up(self.datum, latitude, longitude, altitude)
        return np.array([*position, *IDENTITY[3:]]), pose_ops.exp(np.array([0.0, 0.0, -self.datum.yaw]))

    def _covariance(self, name: str, source: SourceConfig, sent: Array, used: Array) -> tuple[Array, bool]:
        """A usable 6x6, and whether it is the message's. Clears `used` for axes marked as unmeasured."""
        status = self._statuses[name]
        if source.covariance != 'model' and sent.any():
            # A large variance that is correlated with other axes was computed, and is no mark.
            alone = np.count_nonzero(sent.reshape(6, 6), axis=1) == 1
            used &= ~(sent[::7] >= np.where(alone, UNUSED_VARIANCE, 1e11))
            matrix = np.where(np.outer(used, used), sent.reshape(6, 6), 0.0)
            mended = mended_covariance(matrix)
            if mended is not matrix:
                status.mended['covariance'] += 1
            if mended is not None:
                status.mode = 'message'
                return mended, True
        status.mode = 'model'
        if source.covariance != 'model' and (name, 'model') not in self._notices.by_key:
            self._notices.note(name, 'model', INFO, 'a message has no usable covariance, so `stddev` stands in.')
        return np.diag(np.square(source.stddev)), False


def mended_covariance(matrix: Array) -> Array | None:
    """The matrix itself if it is a covariance, a mended one if it nearly is, else None."""
    if pose_ops.are_semidefinite(matrix[None])[0]:
        return matrix
    if not np.abs(matrix).max() < 1e12 or matrix.diagonal().min() < -1e-9:
        return None
    correlation, unit = as_correlation(matrix)
    if np.abs(correlation).max() > 10:
        return np.diag(matrix.diagonal().clip(0))
    mended = clipped(correlation)
    if np.abs(mended - correlation).max() < 1e-5:
        matrix[:] = mended * unit
        return matrix
    return (0.9 * mended + 0.1 * np.diag(mended.diagonal())) * unit  # Clipping alone would leave a direction exact.


def _whitener(covariance: Array, used: Array, before: Array, planar: bool) -> Array:
    """Rows that whiten an error along the parent's axes, once `before` has turned those."""
    upright = abs(before[3]) + abs(before[4]) < 1e-9
    if planar and upright:
        used = used & [True, True, False, False, False, True]
    axes = np.ix_(used, used)
    variances = covariance.diagonal()[used]
    floor = np.where(variances > 0, _VARIANCE_FLOOR + 1e-12 * variances, _EXACT)
    rows = np.zeros((6, 6))
    rows[axes] = np.linalg.inv(np.linalg.cholesky(covariance[axes] + np.diag(floor)))
    rows = rows @ pose_ops.to_fixed_axes(before, 6).T
    if not planar:
        return rows
    if upright:
        return rows[np.ix_(PLANAR_AXES, PLANAR_AXES)]
    # Keep the combinations of rows that do not depend on z, roll or pitch.
    basis, sizes, _ = np.linalg.svd(rows[:, 2:5])
    kept = basis[:, np.sum(sizes > 1e-9 * np.abs(rows).max()) :].T @ rows[:, PLANAR_AXES]
    return root_of(kept.T @ kept, 1e-12 * np.abs(rows).max() ** 2)


def root_of(information: Array, negligible: float = 0.0) -> Array:
    """Lower-triangular rows W with W^T W = information; a row is zero where there is none."""
    rest, rows = information.copy(), np.zeros_like(information)
    for k in reversed(range(len(rest))):
        if rest[k, k] > 1e-10 * information[k, k] + negligible + 1e-30:
            rows[k, : k + 1] = rest[k, : k + 1] / math.sqrt(rest[k, k])
            rest -= np.outer(rows[k], rows[k])
    return rows


def _split_frame_id(frame_id: str, time_offset: float) -> tuple[str, int]:
    match = _CLOSURE_FRAME.fullmatch(frame_id.strip())
    if match and match[1]:
        stamp = int(match[2]) * SECOND + int((match[3] or '').ljust(9, '0')) + round(time_offset * SECOND)
        if 0 <= stamp < MAX_STAMP:
            return match[1], stamp
    raise Dropped(
        'malformed_frame_id',
        f'Its frame_id is {frame_id[:100]!r}. A closure names a frame and a time: base_link@1712345678.25.',
    )
