"""What several test files, and the benchmarks, share."""

import heapq
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
import scipy.linalg
import yaml

from se3_manifold import SE3
from se3_manifold.fusion.config import FusionConfig, from_parameters
from se3_manifold.fusion.engine import Engine
from se3_manifold.fusion.readings import NO_COVARIANCE, SECOND, Reading
from se3_manifold.io.map_file import opened_map
from se3_manifold.io.state import Store
from se3_manifold.workbench.simulation import START, Event

ROOT = Path(__file__).resolve().parents[1]
ODOM = {'role': 'odometry', 'covariance': 'twist'}
CLOSURES = {'role': 'loop_closure', 'covariance': 'message'}
AUTO = {'odom': {'role': 'odometry'}, 'loop_closure': {'role': 'loop_closure'}}
FIXES = {'role': 'pose', 'covariance': 'message'}


def shared(relative):
    path = ROOT.parent / 'shared' / relative
    if not path.exists():
        pytest.skip(f'the reference data ../shared/{relative} is not here')
    return path


def configure(sources=None, **parameters):
    return from_parameters(FusionConfig, {'sources': sources or {'odom': ODOM, 'loop_closure': CLOSURES}, **parameters})


def parameter_file(path, key='/**', **parameters):
    path.write_text(yaml.safe_dump({key: {'ros__parameters': parameters}}))
    return path


def at(seconds):
    return START + round(seconds * SECOND)


def diagonal(variances):
    return np.diag(np.broadcast_to(np.asarray(variances, float), 6)).ravel()


def event(source, seconds, pose=(0,), variances=0.0, frame_id=None, child='', twist=0.0, arrival=None):
    """`pose` is the start of (x, y, z, yaw, pitch, roll)."""
    values = tuple(SE3.from_ypr([*pose, *[0] * (6 - len(pose))]).as_quat_xyzw().tolist())
    frame_id = (
        {'odom': 'odom', 'loop_closure': f'base_link@{START // SECOND}'}.get(source, 'map')
        if frame_id is None
        else frame_id
    )
    reading = Reading(at(seconds), frame_id, child, values, diagonal(variances), diagonal(twist))
    return Event(at(seconds if arrival is None else arrival), source, reading)


def changed(one, **changes):
    return one._replace(reading=replace(one.reading, **changes))


def with_odometry_from_zero(events):
    """As if the driver of `odom` had started at the first of these."""
    origin = SE3.from_quat_xyzw(next(one for one in events if one.source == 'odom').reading.values).inverse()
    return [
        changed(one, values=tuple((origin @ SE3.from_quat_xyzw(one.reading.values)).as_quat_xyzw()))
        if one.source == 'odom'
        else one
        for one in events
    ]


def merged(*streams):
    return heapq.merge(*streams, key=lambda one: one.arrival)


def static(parent, child, pose):
    return Reading(0, parent, child, tuple(SE3.from_ypr(pose).as_quat_xyzw()), NO_COVARIANCE, NO_COVARIANCE)


class Track(NamedTuple):
    stamps: np.ndarray
    poses: np.ndarray
    covariances: np.ndarray

    @classmethod
    def read(cls, path):
        rows = np.loadtxt(path, delimiter=',', skiprows=1, ndmin=2)
        stamps = [int(line.partition(',')[0].replace('.', '')) for line in Path(path).read_text().splitlines()[1:]]
        return cls(np.array(stamps), rows[:, 1:8], rows[:, 8:].reshape(-1, 6, 6))

    def only(self, chosen):
        return Track(*(column[chosen] for column in self))

    def after(self, seconds):
        return self.only(self.stamps >= at(seconds))


class Run:
    """An engine with its solver in line, and all that it has put out."""

    def __init__(self, config, events=(), transforms=(), path=''):
        self.store, self._opened_map = Store(config.two_d_mode, path), opened_map(config)
        config, known_map = self._opened_map.__enter__()
        self.engine = Engine(config, self.store, known_map=known_map)
        self.front = self.engine.front
        self.engine.add_transforms(list(transforms))
        self.estimates = []
        self.feed(events)

    def feed(self, events):
        for arrival, source, reading in events:
            self.estimates += self.engine.add(source, reading, arrival)
            self.engine.catch_up()
        return self

    def finish(self):
        self.engine.step(finish=True)
        self.engine.snapshot()
        return self

    def save(self):
        self.engine.save()
        return self

    @property
    def queries(self):
        return self.engine.queries

    @property
    def graph(self):
        """The back end's own, which the product never reaches for."""
        return self.queries._graph

    @property
    def live(self):
        stamps, poses, covariances = (
            np.array([getattr(one, name) for one in self.estimates]) for name in ('stamp', 'pose', 'covariance')
        )
        return Track(stamps, poses, covariances.reshape(-1, 6, 6))

    def smoothed(self, every=1):
        chosen = self.finish().estimates[::-every][::-1]
        stamps, times = np.array([(one.stamp, one.map_time) for one in chosen]).T.copy()
        poses, covariances = self.queries.smoother().at(self.estimates[-1].source, times)
        return Track(stamps, poses, covariances.reshape(-1, 6, 6))

    def counts(self, source):
        return self.front.statuses[source].summary()

    def notices(self):
        return ' '.join(notice.text for notice in self.front.notices.by_key.values())


def _axes(track):
    return [0, 1, 5] if not track.covariances[:, 2, 2].any() else list(range(6))


def _squares(track, poses, covariances):
    axes, ours = _axes(track), SE3.from_quat_xyzw(track.poses)
    turns = (poses.rotation @ ours.rotation.inverse()).log()  # About the map's axes, as in a ROS covariance.
    errors = np.hstack([poses.translation - ours.translation, turns])[:, axes]
    return np.sum(errors * np.linalg.solve(covariances[:, axes][:, :, axes], errors[..., None])[..., 0], axis=1) / len(
        axes
    )


def nees(track, scenario):
    """By axis, at each stamp."""
    return _squares(track, scenario.truth(track.stamps), track.covariances)


def against(track, best):
    """The RMS distance per axis in the best estimate's sigmas, and the extreme covariance ratios in any direction."""
    _, ours, theirs = np.intersect1d(track.stamps, best.stamps, return_indices=True)
    every = slice(None, None, len(ours) // 300 + 1)
    track, best, axes = track.only(ours[every]), best.only(theirs[every]), np.ix_(_axes(track), _axes(track))
    ratios = np.array(
        [scipy.linalg.eigvalsh(a[axes], b[axes]) for a, b in zip(track.covariances, best.covariances, strict=True)]
    )
    sigmas = np.sqrt(_squares(track, SE3.from_quat_xyzw(best.poses), best.covariances).mean())
    return float(sigmas), float(ratios.min()), float(ratios.max())


def numeric_jacobian(function, size, step=1e-4):
    """Fourth-order central differences of function(increment) at zero."""
    columns = [
        (8 * (function(h) - function(-h)) - function(2 * h) + function(-2 * h)) / (12 * step)
        for h in step * np.eye(size)
    ]
    return np.stack(columns, -1)
