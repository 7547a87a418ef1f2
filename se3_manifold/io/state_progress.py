"""The notes `progress` and `waiting` of the state file, spelt out as `state_records` does for the others."""

from typing import Any

import numpy as np

from se3_manifold.fusion.exchange import Placement
from se3_manifold.fusion.keys import Knot, Mount, SensorKey
from se3_manifold.fusion.readings import NO_STAMP
from se3_manifold.fusion.records import Factor, Jump, Observation, Pace, Progress
from se3_manifold.fusion.roles import ALL_ROLES
from se3_manifold.io.state_records import decode_key, encode_key


def encode_progress(progress: Progress) -> Any:
    jump, rest = progress.last_jump, progress.rest
    return {
        'knots_made': progress.knots_made,
        'merging': [_encode_observation(one) for one in progress.merging],
        'paces': [[*stream, pace.stamp, pace.interval] for stream, pace in progress.paces.items()],
        'settled': progress.map_is_settled,
        'tests_since_review': progress.tests_since_review,
        'knots_at_review': progress.knots_at_review,
        'contenders': progress.contenders,
        'odometry_in_doubt': bool(progress.odometry_in_doubt),
        'rejected': progress.rejected,
        'confirmed_until': progress.confirmed_until,
        'next_try': progress.next_try,
        'last_jump': jump and [jump.confirmed_until, jump.since, jump.motion.tolist()],
        'cell': progress.cell,
        'examined_until': progress.examined_until,
        'rest': rest and [rest[0], rest[1].tolist()],
        'knots_for_area': progress.knots_for_area,
        'standing_alias_at': progress.standing_alias_at,
        'hosts_until': progress.hosts_until,
        'mount_uses': [[mount.frame, mount.revision, uses] for mount, uses in progress.mount_uses.items()],
    }


def encode_waiting(progress: Progress) -> Any:
    """It is a note of its own, since it can be long and then seldom changes."""
    return [_encode_observation(one) for one in progress.waiting]


def decode_progress(note: Any, waiting: Any) -> Progress:
    jump, rest = note['last_jump'], note['rest']
    return Progress(
        knots_made=note['knots_made'],
        waiting=[_decode_observation(one) for one in waiting],
        merging=[_decode_observation(one) for one in note['merging']],
        paces={(source, landmark): Pace(stamp, interval) for source, landmark, stamp, interval in note['paces']},
        map_is_settled=note['settled'],
        tests_since_review=note['tests_since_review'],
        knots_at_review=note['knots_at_review'],
        contenders=note['contenders'],
        odometry_in_doubt=note['odometry_in_doubt'],
        rejected=note['rejected'],
        confirmed_until=note['confirmed_until'],
        next_try=note['next_try'],
        last_jump=jump and Jump(confirmed_until=jump[0], since=jump[1], motion=np.array(jump[2])),
        cell=note['cell'],
        examined_until=note['examined_until'],
        rest=rest and (rest[0], np.array(rest[1])),
        knots_for_area=note['knots_for_area'],
        standing_alias_at=note['standing_alias_at'],
        hosts_until=note['hosts_until'],
        mount_uses={Mount(frame, revision): uses for frame, revision, uses in note['mount_uses']},
    )


def progress_of_version_1(factors: list[Factor], newest_knot: Knot) -> Progress:
    """What the graph itself shows of it."""
    confirmed = (one.stamp for one in factors if isinstance(one, Observation) and one.used)
    return Progress(
        map_is_settled=True, confirmed_until=max(confirmed, default=NO_STAMP), hosts_until=newest_knot.stamp
    )


def _encode_observation(observation: Observation) -> Any:
    """One that is not in the graph yet, and stands for a single message."""
    return {
        'source': observation.source,
        'role': observation.role.name,
        'stamp': observation.stamp,
        'since': observation.since,
        'landmark': observation.landmark,
        'interval': observation.interval,
        'claimed': observation.has_own_covariance,
        'measured': observation.measured.tolist(),
        'whitener': observation.whitener.tolist(),
        'mounts': [encode_key(observation.first_mount), encode_key(observation.second_mount)],
        'placements': [
            [encode_key(key), pose.tolist(), None if covariance is None else covariance.tolist(), configured]
            for key, pose, covariance, configured in observation.placements
        ],
    }


def _decode_observation(fields: Any) -> Observation:
    first_mount, second_mount = (key and _decode_sensor(key) for key in fields['mounts'])
    return Observation(
        source=fields['source'],
        role=ALL_ROLES[fields['role']],
        stamp=fields['stamp'],
        since=fields['since'],
        landmark=fields['landmark'],
        interval=fields['interval'],
        has_own_covariance=fields['claimed'],
        measured=np.array(fields['measured']),
        whitener=np.array(fields['whitener']),
        first_mount=first_mount,
        second_mount=second_mount,
        placements=tuple(
            Placement(_decode_sensor(key), np.array(pose), covariance and np.array(covariance), tuple(configured))
            for key, pose, covariance, configured in fields['placements']
        ),
        restored_messages=1,
    )


def _decode_sensor(stored: str) -> SensorKey:
    if not isinstance(key := decode_key(stored), SensorKey):
        raise ValueError(f'{stored} is no sensor')
    return key
