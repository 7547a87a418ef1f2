"""The state file's note on each track. It is spelt out as the records of `state_records` are."""

from typing import Any

import numpy as np

from se3_manifold.fusion.exchange import OdometryState, TwistState
from se3_manifold.fusion.readings import NO_STAMP
from se3_manifold.fusion.records import TrackState


def _encode_twist_state(state: TwistState) -> Any:
    return {
        'velocity': state.velocity.tolist(),
        'values': [float(value) for value in state.values],
        'held': state.held.tolist(),
        'frozen': state.is_frozen,
        'turns_alone': state.turns_alone,
        'has_turned': state.has_turned,
    }


def _decode_twist_state(note: Any) -> TwistState:
    return TwistState(
        velocity=np.array(note['velocity'], float).reshape(6),
        values=tuple(note['values']),
        held=np.array(note['held'], float).reshape(7),
        is_frozen=note['frozen'],
        turns_alone=note['turns_alone'],
        has_turned=note['has_turned'],
    )


def encode_track_state(state: TrackState) -> Any:
    odometry = state.odometry
    return {
        'stamp': odometry.stamp,
        'pose': odometry.pose.tolist(),
        'covariance': np.nan_to_num(odometry.covariance).tolist(),
        'frames': [odometry.frame_id, odometry.frame],
        'period': odometry.period,
        'speeds': [odometry.speed, odometry.turn_rate],
        'first': state.first,
        'linked': state.joined_until,
        'measured_since': odometry.measured_since,
        'mode': odometry.mode,
        'planar': odometry.is_planar,
        **({'degrees': True} if odometry.is_in_degrees else {}),
        **({'twist': _encode_twist_state(odometry.twist)} if odometry.twist else {}),
    }


def decode_track_state(note: Any) -> TrackState:
    (frame_id, frame), (speed, turn_rate) = note['frames'], note['speeds']
    odometry = OdometryState(
        stamp=note['stamp'],
        pose=np.array(note['pose']),
        covariance=np.array(note['covariance']),
        frame_id=frame_id,
        frame=frame,
        period=note['period'],
        speed=speed,
        turn_rate=turn_rate,
        measured_since=note.get('measured_since', NO_STAMP),
        mode=note.get('mode', ''),
        twist=_decode_twist_state(note['twist']) if note.get('twist') else None,
        is_planar=note.get('planar', False),
        is_in_degrees=note.get('degrees', False),
    )
    return TrackState(odometry=odometry, first=note['first'], joined_until=note['linked'])
