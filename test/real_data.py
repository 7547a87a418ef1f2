"""Experiments on real recordings, for the tests and for benchmarks/recordings.py."""

import numpy as np

from se3_manifold.fusion.config import DatumConfig
from se3_manifold.fusion.geodesy import east_north_up
from se3_manifold.io.bags import Bag
from se3_manifold.io.messages import readings_of
from se3_manifold.workbench.simulation import Event
from support import Run, configure


def events_of(path, sources):
    """`sources` names the source of each topic."""
    with Bag(path) as bag:
        return [
            Event(one.time, sources[one.topic], readings_of(one.kind, one.decoded())[0])
            for one in bag.messages(sources)
        ]


def offsets(track, fixes, positions):
    """Planar offsets from the track to fixes, and the track's covariances there."""
    stamps = np.array([one.reading.stamp for one in fixes])
    ours = np.column_stack([np.interp(stamps - stamps[0], track.stamps - stamps[0], track.poses[:, k]) for k in (0, 1)])
    return positions[:, :2] - ours, track.covariances[
        np.searchsorted(track.stamps, stamps).clip(0, len(track.stamps) - 1), :2, :2
    ]


def husky(path, planar, withheld):
    """RMS distance from the GPS track, and the share of withheld fixes inside the predicted 99% ellipse.

    `withheld(seconds)` says which fixes the engine does not get.
    """
    events = events_of(path, {'/husky_velocity_controller/odom': 'wheels', '/fix': 'gps'})
    fixes = [one for one in events if one.source == 'gps']
    hidden = np.array([withheld((one.arrival - events[0].arrival) / 1e9) for one in fixes])
    unseen = {id(one) for one, is_hidden in zip(fixes, hidden, strict=True) if is_hidden}
    sources = {'wheels': {'role': 'odometry'}, 'gps': {'role': 'gnss', 'frame': 'base_link'}}
    run = Run(configure(sources, two_d_mode=planar), (one for one in events if id(one) not in unseen)).finish()
    datum = DatumConfig(*fixes[0].reading.values[:3])
    errors, covariances = offsets(
        run.live, fixes, np.array([east_north_up(datum, *one.reading.values[:3]) for one in fixes])
    )
    covariances += np.array([one.reading.covariance.reshape(6, 6)[:2, :2] for one in fixes])
    squares = np.sum(errors * np.linalg.solve(covariances, errors[..., None])[..., 0], axis=1)
    return (
        np.sqrt(np.mean(np.sum(errors[~hidden] ** 2, axis=1))),
        np.mean(squares[hidden] < 9.21) if hidden.any() else None,
        run,
    )


def amcl(path, planar):
    """Distances from the live track to AMCL's poses."""
    events = events_of(path, {'/odom': 'odom', '/amcl_pose': 'amcl'})
    run = Run(configure({'odom': {'role': 'odometry'}, 'amcl': {'role': 'pose'}}, two_d_mode=planar), events).finish()
    fixes = [one for one in events if one.source == 'amcl'][1:]
    return np.linalg.norm(offsets(run.live, fixes, np.array([one.reading.values for one in fixes]))[0], axis=1), run
