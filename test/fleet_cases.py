"""Simulated fleets with something unusual in them, and what the tests ask of their runs."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, field, replace
from itertools import combinations

import numpy as np

from faulty_drives import WatchedRun
from fleet_drives import ROUND, FleetDrive, FleetRun, matrix_of, values_of
from se3_manifold import SE3
from se3_manifold.fusion.config import FleetConfig
from se3_manifold.fusion.engine import Engine
from se3_manifold.fusion.readings import SECOND
from se3_manifold.io.map_file import opened_map
from se3_manifold.io.state import Store
from se3_manifold.workbench.simulation import START
from support import Track

WILD = 16.0  # A NEES per axis that an honest estimate does not reach in any of these tests.


@dataclass(frozen=True)
class EditedDrive(FleetDrive):
    """`edit(drive, name, event)` gives the events that replace each one. `more` is merged into the parameters."""

    edit: Callable = lambda drive, name, event: [event]
    more: dict = field(default_factory=dict)

    def events(self, name):
        edited = [new for event in super().events(name) for new in self.edit(self, name, event)]
        return sorted(edited, key=lambda event: event.arrival)

    def parameters(self):
        parameters = super().parameters()
        sources = {**parameters['sources'], **self.more.get('sources', {})}
        return {**parameters, **self.more, 'sources': sources}


def running(drive, **options):
    return closing(FleetRun(drive, **options))


def seconds_of(event):
    return (event.arrival - START) / SECOND


def with_reading(event, **fields):
    return event._replace(reading=replace(event.reading, **fields))


def with_pose(event, pose):
    return with_reading(event, values=tuple(values_of(pose).tolist()))


def shifted(x, y, yaw=0.0):
    return SE3.from_ypr([x, y, 0, yaw, 0, 0]).as_matrix()


def worst_nees(run, kinds=None):
    errors = [one for kind, own in run.errors().items() if kind in (kinds or [kind]) for one in own]
    return max(error @ np.linalg.solve(covariance, error) / len(error) for error, covariance in errors)


def own_error(run, name, map_T_world=None):
    """Of the latest fused pose: metres, and the NEES per axis of x and y."""
    estimate = run.members[name].estimates[-1]
    map_T_world = run.map_T_world[name] if map_T_world is None else map_T_world
    error = (map_T_world @ run.drive.truth(name, run.drive.time(name, estimate.stamp)))[:2, 3] - estimate.pose[:2]
    return np.linalg.norm(error), error @ np.linalg.solve(estimate.covariance.reshape(6, 6)[:2, :2], error) / 2


def disagreement(run):
    """The most standard deviations by which two nodes differ on a robot's position."""
    worst = 0.0
    for one, other in combinations((member.map.robots for member in run.members.values()), 2):
        assert one.keys() == other.keys()
        for name, ours in one.items():
            assert ours.stamp == other[name].stamp
            difference = (matrix_of(ours.pose) - matrix_of(other[name].pose))[:2, 3]
            worst = max(worst, np.sqrt(difference @ np.linalg.solve(ours.covariance.reshape(6, 6)[:2, :2], difference)))
    return worst


def counts(run, name, source='closures'):
    summary = run.members[name].engine.front.statuses[source].summary()
    return {'used': summary['used'], **summary['dropped']}


def said(run, name):
    return ' '.join(notice.text for notice in run.members[name].engine.front.notices.by_key.values())


class SoloRun(WatchedRun):
    """A fleet of one. `shared` is where its pages put it, which is what a peer would publish."""

    def __init__(self, config, events, transforms=(), path=''):
        self._opened_map = opened_map(replace(config, fleet=FleetConfig('/fleet', 'r1')))
        config, known_map = self._opened_map.__enter__()
        self.store, self.healths, self.estimates, self._poses = Store(config.two_d_mode, path), [], [], []
        self.engine = Engine(config, self.store, known_map=known_map, scratch=Store(config.two_d_mode))
        self.front, exchanged_at = self.engine.front, 0
        self.engine.add_transforms(list(transforms))
        for one in events:
            self.feed([one])
            if one.arrival - exchanged_at >= ROUND * SECOND:
                exchanged_at, news = one.arrival, self.engine.exchange([], one.arrival)
                self.traffic = news.traffic
                if news.map and news.map.robots:
                    self._poses.append(news.map.robots['r1'])

    @property
    def shared(self):
        stamps, poses, covariances = map(np.array, zip(*self._poses, strict=True))
        return Track(stamps, poses, covariances.reshape(-1, 6, 6))
