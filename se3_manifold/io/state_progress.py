"""The notes `progress` and `waiting` of the state file, spelt out as `state_records` does for the others."""

from typing import Any

import numpy as np

from se3_manifold.fusion.exchange import Placement
from se3_manifold.fusion.keys import Knot, Landmark, Mount, SensorKey
from se3_manifold.fusion.records import Dispute, Observation, Pace, Progress, Ruling, Slip, Split, Witness
from se3_manifold.fusion.roles import ALL_ROLES
from se3_manifold.io.state_records import decode_key, encode_key


def encode_progress(progress: Progress) -> Any:
    rest = progress.rest
    return {
        'knots_made': progress.knots_made,
        'merging': [_encode_observation(one) for one in progress.merging],
        'paces': [[*stream, pace.stamp, pace.interval] for stream, pace in progress.paces.items()],
        'settled': progress.map_is_settled,
        'tests_since_review': progress.tests_since_review,
        'knots_at_review': progress.knots_at_review,
        'disputes': _encode_disputes(progress),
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
    rest = note['rest']
    return Progress(
        knots_made=note['knots_made'],
        waiting=[_decode_observation(one) for one in waiting],
        merging=[_decode_observation(one) for one in note['merging']],
        paces={(source, landmark): Pace(stamp, interval) for source, landmark, stamp, interval in note['paces']},
        map_is_settled=note['settled'],
        tests_since_review=note['tests_since_review'],
        knots_at_review=note['knots_at_review'],
        cell=note['cell'],
        examined_until=note['examined_until'],
        rest=rest and (rest[0], np.array(rest[1])),
        knots_for_area=note['knots_for_area'],
        standing_alias_at=note['standing_alias_at'],
        hosts_until=note['hosts_until'],
        mount_uses={Mount(frame, revision): uses for frame, revision, uses in note['mount_uses']},
        **(_decode_disputes(note['disputes']) if 'disputes' in note else {}),  # Version 2 has none.
    )


def progress_of_version_1(newest_knot: Knot) -> Progress:
    """What the graph itself shows of it."""
    return Progress(map_is_settled=True, hosts_until=newest_knot.stamp)


def _encode_disputes(progress: Progress) -> Any:
    slip, ruling, split = progress.slip, progress.ruling, progress.split
    return {
        'open': [
            {
                'witness': _encode_witness(one.witness),
                'source': one.source,
                'start': one.start,
                'since': one.since,
                'motion': one.motion.tolist(),
                'step': one.began_with_step,
                'outvoted': one.is_outvoted,
                'odometries_agree': one.odometries_agree,
                'next_try': one.next_try,
            }
            for one in progress.disputes
        ],
        'drifted_at': progress.drifted_at,
        'record_starts': progress.record_starts,
        'final_until': progress.final_until,
        'slip': slip and [_encode_witness(slip.witness), slip.start, slip.speed, slip.turn_rate, slip.seen_at],
        'ruling': ruling and [_encode_witness(ruling.witness), ruling.since, ruling.stamp],
        'split': split and [split.start, split.suspects, split.involved, split.total.tolist(), split.rates.tolist()],
        'cross_checked_at': progress.cross_checked_at,
    }


def _decode_disputes(fields: Any) -> dict[str, Any]:
    slip, ruling, split = fields['slip'], fields['ruling'], fields['split']
    return {
        'disputes': [
            Dispute(
                witness=_decode_witness(one['witness']),
                source=one['source'],
                start=one['start'],
                since=one['since'],
                motion=np.array(one['motion']),
                began_with_step=one['step'],
                is_outvoted=one['outvoted'],
                odometries_agree=one['odometries_agree'],
                next_try=one['next_try'],
            )
            for one in fields['open']
        ],
        'drifted_at': fields['drifted_at'],
        'record_starts': fields['record_starts'],
        'final_until': fields['final_until'],
        'slip': slip
        and Slip(_decode_witness(slip[0]), start=slip[1], speed=slip[2], turn_rate=slip[3], seen_at=slip[4]),
        'ruling': ruling and Ruling(_decode_witness(ruling[0]), since=ruling[1], stamp=ruling[2]),
        'split': split and Split(split[0], split[1], split[2], total=np.array(split[3]), rates=np.array(split[4])),
        'cross_checked_at': fields['cross_checked_at'],
    }


def _encode_witness(witness: Witness) -> Any:
    return [witness.name, witness.revision] if isinstance(witness, Landmark) else witness


def _decode_witness(stored: Any) -> Witness:
    return stored if isinstance(stored, str) else Landmark(*stored)


def _encode_observation(observation: Observation) -> Any:
    """One that is not in the graph yet, and stands for a single message."""
    return {
        'source': observation.source,
        'role': observation.role.name,
        'stamp': observation.stamp,
        'since': observation.since,
        'named_stamp': observation.named_stamp,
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
        named_stamp=fields.get('named_stamp'),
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
    )


def _decode_sensor(stored: str) -> SensorKey:
    if not isinstance(key := decode_key(stored), SensorKey):
        raise ValueError(f'{stored} is no sensor')
    return key
