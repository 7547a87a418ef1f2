"""Experiments on real recordings, for the tests and for benchmarks/recordings.py."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from drives import chained
from faulty_drives import Fault, with_message_faults
from se3_manifold import SE3
from se3_manifold.fusion.config import DatumConfig
from se3_manifold.fusion.geodesy import east_north_up
from se3_manifold.fusion.readings import SECOND
from se3_manifold.io.bags import Bag
from se3_manifold.io.messages import readings_of
from se3_manifold.workbench.simulation import Event
from support import Run, changed, configure

INSIDE_99 = 9.21  # Chi-square with two degrees of freedom.
HUSKY_SOURCES = {'wheels': {'role': 'odometry'}, 'gps': {'role': 'gnss', 'frame': 'base_link'}}


def events_of(path, sources):
    """`sources` names the source of each topic."""
    with Bag(path) as bag:
        return [
            Event(one.time, sources[one.topic], readings_of(one.kind, one.decoded())[0])
            for one in bag.messages(sources)
        ]


@cache
def husky_events(path):
    return events_of(path, {'/husky_velocity_controller/odom': 'wheels', '/fix': 'gps'})


def offsets(track, fixes, positions):
    """Planar offsets from the track to fixes, and the track's covariances there."""
    stamps = np.array([one.reading.stamp for one in fixes])
    ours = np.column_stack([np.interp(stamps - stamps[0], track.stamps - stamps[0], track.poses[:, k]) for k in (0, 1)])
    return positions[:, :2] - ours, track.covariances[
        np.searchsorted(track.stamps, stamps).clip(0, len(track.stamps) - 1), :2, :2
    ]


def against_fixes(track, fixes, origin):
    """Planar offsets from the track to GNSS fixes, and their chi-squares. The fix `origin` is the track's datum."""
    datum = DatumConfig(*origin.reading.values[:3])
    errors, covariances = offsets(
        track, fixes, np.array([east_north_up(datum, *one.reading.values[:3]) for one in fixes])
    )
    covariances += np.array([one.reading.covariance.reshape(6, 6)[:2, :2] for one in fixes])
    return errors, np.sum(errors * np.linalg.solve(covariances, errors[..., None])[..., 0], axis=1)


def husky(path, planar, withheld):
    """RMS distance from the GPS track, and the share of withheld fixes inside the predicted 99% ellipse.

    `withheld(seconds)` says which fixes the engine does not get.
    """
    events = husky_events(path)
    fixes = [one for one in events if one.source == 'gps']
    hidden = np.array([withheld((one.arrival - events[0].arrival) / 1e9) for one in fixes])
    unseen = {id(one) for one, is_hidden in zip(fixes, hidden, strict=True) if is_hidden}
    run = Run(configure(HUSKY_SOURCES, two_d_mode=planar), (one for one in events if id(one) not in unseen)).finish()
    errors, squares = against_fixes(run.live, fixes, fixes[0])
    return (
        np.sqrt(np.mean(np.sum(errors[~hidden] ** 2, axis=1))),
        np.mean(squares[hidden] < INSIDE_99) if hidden.any() else None,
        run,
    )


@dataclass(frozen=True)
class FaultyHusky:
    """The Husky's wheels and GPS with one fault. Its sound fixes stand for the truth, with their claimed error."""

    path: object
    fault: Fault
    truth_variance = 1.0

    @property
    def parameters(self):
        return {'sources': HUSKY_SOURCES, 'two_d_mode': True}

    def positions(self, stamps):
        fixes = self._moved_fixes('carried')
        datum, times = DatumConfig(*fixes[0].reading.values[:3]), np.array([one.reading.stamp for one in fixes])
        places = np.array([east_north_up(datum, *one.reading.values[:3]) for one in fixes])
        return np.column_stack([np.interp(stamps - times[0], times - times[0], axis) for axis in places.T])

    def events(self):
        faults, start = {self.fault.source: [self.fault]}, husky_events(self.path)[0].reading.stamp
        streams = {'wheels': self._wheels(), 'gps': self._moved_fixes('carried', 'offset')}
        events = (one for name in streams for one in with_message_faults(streams[name], faults.get(name, []), start))
        return sorted(events, key=lambda one: one.arrival)

    def _holds(self, one, *kinds):
        seconds = (one.reading.stamp - husky_events(self.path)[0].reading.stamp) / SECOND
        return self.fault.kind in kinds and self.fault.holds(seconds)

    def _moved_fixes(self, *kinds):
        """Northwards, where a degree is 111 km."""
        north = [self.fault.size / 111e3, 0, 0, 0]
        fixes = (one for one in husky_events(self.path) if one.source == 'gps')
        return [
            changed(one, values=tuple(np.add(one.reading.values, north))) if self._holds(one, *kinds) else one
            for one in fixes
        ]

    def _wheels(self):
        """The robot's real path cannot change, so wheels that slip read too much."""
        wheels = [one for one in husky_events(self.path) if one.source == 'wheels']
        poses = SE3.from_quat_xyzw([one.reading.values for one in wheels])
        gain = 0.0 if self.fault.kind == 'stall' else 1 / (1 - min(self.fault.size, 0.9))
        factors = np.array([gain if self._holds(one, 'slip', 'stall') else 1.0 for one in wheels[1:]])
        steps = SE3.exp(factors[:, None] * (poses[:-1].inverse() @ poses[1:]).log())
        return [
            changed(one, values=tuple(pose), twist=factor * np.array(one.reading.velocity()))
            for one, pose, factor in zip(wheels[1:], chained(poses[0], steps).as_quat_xyzw()[1:], factors, strict=True)
        ]


def random_husky_fault(seed):
    random = np.random.default_rng([seed, 13])
    kind = ('offset', 'frozen', 'slip', 'stall', 'carried', 'silent')[seed % 6]
    size = random.uniform(0.4, 0.75) if kind == 'slip' else random.uniform(6, 30)
    length = {'carried': np.inf, 'silent': random.uniform(2, 6)}.get(kind, random.uniform(2, 28))
    return Fault(
        kind, 'wheels' if kind in ('slip', 'stall', 'silent') else 'gps', random.uniform(25, 330), length, size
    )


def amcl(path, planar):
    """Distances from the live track to AMCL's poses."""
    events = events_of(path, {'/odom': 'odom', '/amcl_pose': 'amcl'})
    run = Run(configure({'odom': {'role': 'odometry'}, 'amcl': {'role': 'pose'}}, two_d_mode=planar), events).finish()
    fixes = [one for one in events if one.source == 'amcl'][1:]
    return np.linalg.norm(offsets(run.live, fixes, np.array([one.reading.values for one in fixes]))[0], axis=1), run
