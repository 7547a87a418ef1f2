"""Merges fixes that come faster than 20 Hz, so that they do not swamp the graph."""

from dataclasses import replace

import numpy as np

from se3_manifold.fusion.intake import root_of, rotation_of
from se3_manifold.fusion.links import Relation
from se3_manifold.fusion.model import Model
from se3_manifold.fusion.outliers import GATE
from se3_manifold.fusion.readings import IDENTITY, SECOND
from se3_manifold.fusion.records import Observation
from se3_manifold.fusion.timeline import Timeline
from se3_manifold.geometry import pose_ops

_WINDOW = SECOND // 10
_FAST = 0.045


class Windows:
    def __init__(self, model: Model, timeline: Timeline) -> None:
        self._model, self._timeline = model, timeline
        self._open: dict[tuple[str, str], tuple[int, list[Observation]]] = {}
        self._latest: dict[tuple[str, str], tuple[int, float]] = {}  # A stream's latest stamp, and its usual interval.

    def __bool__(self) -> bool:
        return bool(self._open)

    def add(self, observation: Observation) -> list[Observation]:
        """Returns what is ready for the graph."""
        if observation.role == 'initial':
            return [observation]
        key = (observation.source, observation.landmark)
        previous, usual = self._latest.get(key, (-(2**62), 1.0))
        observation.interval = abs(observation.stamp - previous) / SECOND
        if observation.stamp < previous:
            observation.interval = min(observation.interval, usual)
            return [observation]
        usual = 0.5 * usual + 0.5 * min(observation.interval, 1.0)
        self._latest[key] = (observation.stamp, usual)
        ready = []
        if key in self._open:
            first = self._open[key][1][0]
            alike = (first.first_mount, first.second_mount) == (observation.first_mount, observation.second_mount)
            if observation.stamp - first.stamp >= _WINDOW or not alike:
                ready = self._merge(self._open.pop(key)[1])
        if observation.since >= 0 or (usual > _FAST and key not in self._open):
            return [*ready, observation]
        self._open[key] = (self._timeline.horizon, [*self._open.get(key, (0, []))[1], observation])
        return ready

    def overdue(self, everything: bool) -> list[Observation]:
        late = [
            key for key, (touched, _) in self._open.items() if everything or self._timeline.horizon - touched > _WINDOW
        ]
        return [merged for key in late for merged in self._merge(self._open.pop(key)[1])]

    def _merge(self, window: list[Observation]) -> list[Observation]:
        """Carries each to the middle one's stamp by odometry, and averages those that agree.

        The carrying needs a heading, but an error in it cancels between the two halves.
        """
        model, leader = self._model, self._timeline.leader
        middle = window[len(window) // 2]
        start, end = window[0].stamp, window[-1].stamp
        if len(window) == 1 or not leader.covers(start, end) or start < model.stamps[0]:
            return window
        track, dof = leader.window(start, end), model.dof
        key = middle.first_mount or middle.second_mount
        mount = next((one.pose for one in middle.mounts if one.key == key), IDENTITY)
        sensors = [pose_ops.compose(track.pose_at(one.stamp), mount) for one in window]
        there = sensors[len(window) // 2]
        newest = min(model.stamps[-1], leader.last)
        heading = pose_ops.compose(
            model.pose(model.stamps[-1]), pose_ops.between(leader.window(newest, newest).pose_at(newest), there)
        )
        errors = []
        for one, sensor in zip(window, sensors, strict=True):
            hop = pose_ops.between(sensor, there)
            if one.landmark:
                carried = pose_ops.between(hop, one.measured)
            else:
                carried = pose_ops.compose(one.measured, hop)
                if not one.matrix[:, model.space :].any():  # Its own orientation means nothing.
                    carried = one.measured + np.append(pose_ops.compose(rotation_of(heading), hop)[:3], np.zeros(4))
            errors.append(pose_ops.log(pose_ops.between(middle.measured, carried), dof))
        drift = np.tensordot(model.noise[leader.feed.name].scales, leader.parts(start, end)[1], 1)
        offsets, rows = np.array(errors), middle.matrix / np.sqrt(model.noise_of(middle).scales)[:, None]
        reach = np.sum((sensors[-1] - sensors[0])[:3] ** 2) * (np.arange(dof) < model.space)
        misfit = (offsets - np.median(offsets, axis=0)) @ rows.T
        spread = 2 * model.eye + rows @ (drift + np.diag(reach)) @ rows.T
        agree = np.sum(misfit * np.linalg.solve(spread, misfit.T).T, axis=1) < GATE[dof]
        if not agree.any():
            return window
        for one in np.array(window)[~agree]:
            model.count(one, 'outlier')
        informations = np.array([one.matrix.T @ one.matrix for one in window])[agree]
        total, count = informations.sum(0), int(agree.sum())
        mean = np.linalg.solve(
            total + 1e-12 * total.trace() * model.eye, np.einsum('nij,nj->i', informations, offsets[agree])
        )
        # The odometry's error between the middle and the mean of the others is a twelfth of the window's.
        single = Relation(middle.measured, total / count).extended(IDENTITY, drift * count / 12).information
        measured = pose_ops.compose(middle.measured, pose_ops.exp(mean))
        axes = pose_ops.to_fixed_axes(measured, dof)
        whitener = root_of(axes @ single @ axes.T, 1e-14 * single.trace()) @ axes
        return [
            replace(
                middle, measured=measured, matrix=whitener, count=count, interval=sum(one.interval for one in window)
            )
        ]
