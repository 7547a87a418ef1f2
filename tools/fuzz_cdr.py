"""Fuzzes the CDR module with atheris. It takes libFuzzer's flags.

Any bytes must be refused as undecodable, or give Readings that rosbags, where it reads them, agrees with.
"""

import contextlib
import sys
import tempfile
from pathlib import Path

import atheris
import numpy as np

with atheris.instrument_imports(include=['se3_manifold.io.cdr']):
    from se3_manifold.io import cdr

from se3_manifold.fusion.readings import Dropped, Reading
from se3_manifold.fusion.roles import ALL_ROLES, IMU_MSG, TF_MSG
from se3_manifold.io.bag_writer import message_of
from se3_manifold.io.bags import Message, typestore
from se3_manifold.io.messages import readings_of

KINDS = sorted({kind for role in ALL_ROLES.values() for kind in role.messages})


def seeds():
    for kind in KINDS:
        values = tuple(np.arange(17.0 if kind == IMU_MSG else 7.0))
        message = message_of(kind, Reading(10**18, 'odom', 'base_link', values, np.ones(36), np.ones(36), np.ones(6)))
        for little_endian in (True, False):
            yield bytes(typestore(False).serialize_cdr(message, message.__msgtype__, little_endian=little_endian))


def fields(reading):
    """As text, so that NaN equals NaN. rosbags does not end a name at a zero within it."""
    names = [name.partition('\0')[0] for name in (reading.frame_id, reading.child)]
    covariances = reading.covariance.tolist(), reading.twist_covariance.tolist()
    return repr((reading.stamp, names, reading.values, reading.velocity(), covariances))


def read_every_way(data):
    for kind in KINDS:
        with contextlib.suppress(Dropped):
            ours = cdr.readings(kind, data)
            if kind == TF_MSG:
                links = [(one.frame_id, one.child, one.stamp, np.array(one.values)) for one in ours]
                again = cdr.readings(kind, cdr.tf_message(links))
                assert [(one.frame_id, one.child) for one in again] == [link[:2] for link in links]
            theirs = readings_of(kind, Message('', kind, 0, data, False).decoded())
            assert list(map(fields, ours)) == list(map(fields, theirs))


if __name__ == '__main__':
    with tempfile.TemporaryDirectory() as corpus:
        for number, seed in enumerate(seeds()):
            (Path(corpus) / str(number)).write_bytes(seed)
        atheris.Setup(
            [*sys.argv, '-max_len=1000', f'-artifact_prefix={tempfile.gettempdir()}/', corpus], read_every_way
        )
        atheris.Fuzz()
