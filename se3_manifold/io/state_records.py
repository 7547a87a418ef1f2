"""The state file's records, with every key and field spelt out. docs/state-file.md describes them.

Nothing here is derived from the engine's classes, so renaming one of their fields cannot change a file.
Decoding raises ValueError, KeyError or TypeError for a record that is damaged. The fields that later versions
added are read with `get`, whose default is what they were before.
"""

import json
import struct
import zlib
from collections.abc import Iterable
from typing import Any

import numpy as np

from se3_manifold.fusion.config import DatumConfig
from se3_manifold.fusion.exchange import Fingerprint, Lead
from se3_manifold.fusion.keys import MAP, THIS_ROBOT, Key, Knot, Landmark, Mount, Offset, Place, own_knot
from se3_manifold.fusion.readings import NO_STAMP
from se3_manifold.fusion.records import (
    COVARIANCE_PARTS,
    Alias,
    BiasSpan,
    Condensed,
    Edge,
    Factor,
    GaugeState,
    MapState,
    Noise,
    Observation,
    Prior,
    PriorKind,
    References,
)
from se3_manifold.fusion.roles import ALL_ROLES
from se3_manifold.fusion.timeline import Stretch, Timeline
from se3_manifold.geometry.arrays import Array

# The names in the table `notes`. That of a track ends in its source's name.
TWO_D_MODE_NOTE, MAP_STATE_NOTE, REFERENCES_NOTE, TRACK_NOTE = 'two_d_mode', 'graph', 'intake', 'track:'
PROGRESS_NOTE, WAITING_NOTE, IN_USE_NOTE = 'progress', 'waiting', 'in_use'
BIASES_NOTE = 'biases:'  # It goes on with a span's start, a colon and its source.
_PURPOSES = {PriorKind.GAUGE: 'gauge', PriorKind.MOUNT: 'mount', PriorKind.LEVEL: 'level', PriorKind.ANCHOR: 'anchor'}
_PRIOR_KINDS = {purpose: kind for kind, purpose in _PURPOSES.items()}
_CONDENSED_PURPOSE = 'thinned'
_NO_SINCE = -1
_BIASES, _BIASES_OF_SOURCE = 7, 4
# What older files lack of an error that persists: its share of the variance, and in version 1, its time in seconds.
_FORMER_PERSISTENT_SHARE, _FORMER_CORRELATION_TIME = 0.9, 20.0


def seal(payload: bytes) -> bytes:
    """With its checksum in front."""
    return struct.pack('<I', zlib.crc32(payload)) + payload


def unseal(data: bytes) -> memoryview:
    payload = memoryview(data)[4:]
    if struct.unpack_from('<I', data)[0] != zlib.crc32(payload):
        raise ValueError('a record fails its checksum')
    return payload


def pack(header: Any, *arrays: Array) -> bytes:
    """A JSON header, padded so that the numbers after it are aligned."""
    text = json.dumps(header, separators=(',', ':')).encode()
    text += b' ' * (-len(text) % 8)
    return seal(struct.pack('<I', len(text)) + text + b''.join(np.asarray(one, '<f8').tobytes() for one in arrays))


def unpack(data: bytes) -> tuple[Any, Array]:
    end = 8 + struct.unpack_from('<I', unseal(data))[0]
    return json.loads(data[8:end].decode()), np.frombuffer(data, '<f8', offset=end)


def encode_key(key: Key | None) -> int | str | None:
    if isinstance(key, Knot) and key.robot == THIS_ROBOT:
        return key.stamp
    match key:
        case None:
            return None
        case Landmark(name, revision):
            return f'landmark{revision or ""}:{name}'
        case Place(stamp):
            return f'place:{stamp}'
        case Mount(frame, revision):
            return f'mount{revision or ""}:{frame}'
        case Offset(xyz):
            return f'offset:{xyz}'
    if key == MAP:
        return 'map'
    raise ValueError(f'the state file cannot hold {key}')


def decode_key(stored: int | str) -> Key:
    if isinstance(stored, int):
        return own_knot(stored)
    if stored == 'map':
        return MAP
    prefix, _, name = str(stored).partition(':')
    if prefix.startswith('mount'):
        return Mount(name, int(prefix.removeprefix('mount') or 0))
    if prefix.startswith('landmark'):
        return Landmark(name, int(prefix.removeprefix('landmark') or 0))
    if prefix == 'place':
        return Place(int(name))
    if prefix != 'offset':
        raise ValueError(f'a vertex is of the unknown kind {prefix!r}')
    return Offset(name)


def key_table(vertices: Iterable[int | str]) -> dict[Any, Any]:
    """All that a factor's slot may hold in a file with these vertices, by how it is stored."""
    return {None: None, 'map': MAP, **{stored: decode_key(stored) for stored in vertices}}


def encode_vertex(pose: Array) -> bytes:
    return pack(None, pose)


def encode_knot_poses(knots: tuple[list[int], Array]) -> bytes:
    return pack(*knots)


def encode_factor(factor: Factor) -> bytes:
    fields: dict[str, Any] = {
        'first': encode_key(factor.first),
        'second': encode_key(factor.second),
        'first_mount': encode_key(factor.first_mount),
        'second_mount': encode_key(factor.second_mount),
        'source': factor.source,
        'serial': factor.serial,
    }
    if isinstance(factor, Edge):
        fields |= {'slack': factor.slack, 'turn_slack': factor.turn_slack}
        return pack(['edge', fields], factor.measured, factor.covariance_parts)
    if isinstance(factor, Observation):
        fields |= {
            'role': factor.role.name,
            'stamp': factor.stamp,
            'since': _NO_SINCE if factor.since is None else factor.since,
            'landmark': factor.landmark,
            'count': factor.messages,
            'interval': factor.interval,
            'claimed': factor.has_own_covariance,
            'hung': factor.via_alias,
            'used': factor.used,
            'distance': factor.squared_distance,
        }
        flags = {'set_aside': factor.is_set_aside, 'frozen': factor.is_frozen}
        fields |= {name: True for name, holds in flags.items() if holds}
        fields |= {'jump': factor.jump} if factor.jump != 1 else {}
        innovation = () if factor.innovation is None else (factor.innovation,)
        return pack(['observation', fields], factor.measured, factor.whitener, *innovation)
    assert isinstance(factor, Prior | Condensed)
    fields['purpose'] = _PURPOSES[factor.kind] if isinstance(factor, Prior) else _CONDENSED_PURPOSE
    if isinstance(factor, Prior) and factor.configured:
        fields['configured'] = factor.configured
    return pack(['link', fields], factor.measured, factor.information)


def decode_factor(data: bytes, dof: int, keys: dict[Any, Any]) -> Factor:
    """`keys` is the file's `key_table`."""
    (kind, fields), numbers = unpack(data)
    common: dict[str, Any] = {'measured': numbers[:7], 'source': fields['source'], 'serial': fields['serial']}
    try:
        common['first'], common['second'] = keys[fields['first']], keys[fields['second']]
        common['first_mount'], common['second_mount'] = keys[fields['first_mount']], keys[fields['second_mount']]
    except KeyError:
        raise ValueError('a factor names a missing pose') from None
    if kind == 'edge':
        parts = numbers[7:].reshape(COVARIANCE_PARTS, dof, dof)
        return Edge(covariance_parts=parts, slack=fields['slack'], turn_slack=fields['turn_slack'], **common)
    matrix, rest = numbers[7 : 7 + dof * dof].reshape(dof, dof), numbers[7 + dof * dof :]
    if kind == 'observation':
        return Observation(
            whitener=matrix,
            role=ALL_ROLES[fields['role']],
            stamp=fields['stamp'],
            since=None if fields['since'] == _NO_SINCE else fields['since'],
            landmark=fields['landmark'],
            messages=fields['count'],
            interval=fields['interval'],
            has_own_covariance=fields['claimed'],
            via_alias=fields['hung'],
            used=fields['used'],
            squared_distance=fields['distance'],
            innovation=rest.reshape(2, dof) if len(rest) else None,
            is_set_aside=fields.get('set_aside', False),
            jump=fields.get('jump', 1.0),
            is_frozen=fields.get('frozen', False),
            **common,
        )
    if kind != 'link':
        raise ValueError(f'a factor is of the unknown kind {kind!r}')
    if fields['purpose'] == _CONDENSED_PURPOSE:
        return Condensed(information=matrix, **common)
    configured = tuple(fields.get('configured', ()))
    return Prior(information=matrix, kind=_PRIOR_KINDS[fields['purpose']], configured=configured, **common)


def encode_alias(alias: Alias) -> bytes:
    return pack([encode_key(alias.host), alias.uses], alias.offset, alias.covariance)


def decode_alias(stamp: int, data: bytes, dof: int) -> Alias:
    (host, uses), numbers = unpack(data)
    return Alias(own_knot(stamp), decode_key(host), numbers[:7], numbers[7:].reshape(dof, dof), uses)


def encode_fingerprint(record: tuple[str, Fingerprint]) -> bytes:
    source, fingerprint = record
    return pack([source, fingerprint.stamp, fingerprint.since, fingerprint.landmark], np.frombuffer(fingerprint.pose))


def decode_fingerprint(data: bytes) -> tuple[str, Fingerprint]:
    (source, stamp, since, landmark), pose = unpack(data)
    return source, Fingerprint(stamp=stamp, since=since, landmark=landmark, pose=pose.astype(float).tobytes())


def encode_map_state(state: MapState) -> Any:
    gauge = state.gauge
    return {
        'gauge': {
            'free': gauge.is_free,
            'heading_known': gauge.heading_known,
            'observed': gauge.observed.tolist(),
            'tilt': gauge.tilt_measured,
        },
        'noise': {
            source: [noise.scales.tolist(), noise.correlation_time, noise.evidence]
            for source, noise in state.noise.items()
        },
        'persistence': {
            source: [noise.persistent_share, noise.correlation_distance, noise.fitted_at]
            for source, noise in state.noise.items()
        },
        'suspected_scales': {source: noise.suspected_scale for source, noise in state.noise.items()},
        'biases': {
            source: [noise.bias_stddevs.tolist(), noise.thinned_drift]
            for source, noise in state.noise.items()
            if noise.bias_stddevs.any()
        },
        'thinned': state.thinned,
        'map_file': state.uses_map_file,
        'progress': [state.lead.source, state.lead.stamp],
    }


def decode_map_state(note: Any) -> MapState:
    gauge, (leader, horizon) = note['gauge'], note['progress']
    return MapState(
        gauge=GaugeState(
            is_free=gauge['free'],
            heading_known=gauge['heading_known'],
            observed=np.array(gauge['observed']),
            tilt_measured=gauge['tilt'],
        ),
        noise={source: _decode_noise(source, note) for source in note['noise']},
        thinned=note['thinned'],
        lead=Lead(source=leader, stamp=horizon),
        uses_map_file=note.get('map_file', False),
    )


def _decode_noise(source: str, note: Any) -> Noise:
    scales, correlation_time, evidence, *hidden_variance = note['noise'][source]
    share, distance, fitted_at = note.get('persistence', {}).get(source, (0.0, 0.0, NO_STAMP))
    if np.any(hidden_variance):  # Up to version 3, an error that persists was added to the output.
        found = note.get('found_correlation_times', {}).get(source)
        correlation_time, share = correlation_time or found or _FORMER_CORRELATION_TIME, _FORMER_PERSISTENT_SHARE
    stddevs, thinned_drift = note.get('biases', {}).get(source, ([0.0] * _BIASES, 0.0))
    return Noise(
        scales=np.array(scales),
        correlation_time=correlation_time,
        evidence=evidence,
        persistent_share=share,
        correlation_distance=distance,
        fitted_at=fitted_at,
        bias_stddevs=np.array(stddevs, float).reshape(_BIASES),
        suspected_scale=note.get('suspected_scales', {}).get(source, 0.0),
        thinned_drift=thinned_drift,
    )


def encode_note(note: bytes | BiasSpan) -> bytes:
    """A span changes too often to be packed each time. The other notes come packed."""
    if isinstance(note, bytes):
        return note
    thinned = {'information': note.information.tolist(), 'pull': note.pull.tolist()} if note.information.any() else {}
    return pack({'walk': note.walk.tolist(), **thinned})


def decode_bias_spans(notes: dict[str, Any]) -> dict[str, list[BiasSpan]]:
    """From all of a file's notes."""
    size, spans = _BIASES_OF_SOURCE, dict[str, list[BiasSpan]]()
    for name, note in notes.items():
        if name.startswith(BIASES_NOTE):
            start, _, source = name.removeprefix(BIASES_NOTE).partition(':')
            span = BiasSpan(
                start=int(start),
                walk=np.array(note['walk'], float).reshape(size),
                information=np.array(note.get('information', np.zeros((size, size))), float).reshape(size, size),
                pull=np.array(note.get('pull', np.zeros(size)), float).reshape(size),
            )
            spans.setdefault(source, []).append(span)
    return {source: sorted(own, key=lambda span: span.start) for source, own in spans.items()}


def encode_references(references: References) -> Any:
    datum = references.datum
    return {
        'datum': datum
        and {'latitude': datum.latitude, 'longitude': datum.longitude, 'altitude': datum.altitude, 'yaw': datum.yaw},
        'landmarks': {name: rotation.tolist() for name, rotation in references.landmarks.items()},
        'stretches': [[one.after, one.start, one.offset] for one in references.timeline.stretches],
    }


def decode_references(note: Any, first_knot: int) -> References:
    datum, stretches = note['datum'], note.get('stretches') or [[first_knot, first_knot, 0]]
    return References(
        datum=datum
        and DatumConfig(
            latitude=datum['latitude'], longitude=datum['longitude'], altitude=datum['altitude'], yaw=datum['yaw']
        ),
        landmarks={name: np.array(rotation) for name, rotation in note['landmarks'].items()},
        timeline=Timeline(
            tuple(Stretch(after=after, start=start, offset=offset) for after, start, offset in stretches)
        ),
    )
