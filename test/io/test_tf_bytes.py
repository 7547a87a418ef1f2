"""The quick reader of /tf against rosbags' serialiser."""

import numpy as np
import pytest

from se3_manifold.fusion.readings import NO_COVARIANCE, Dropped, Reading
from se3_manifold.fusion.roles import TF_MSG
from se3_manifold.io.bag_writer import message_of
from se3_manifold.io.bags import typestore
from se3_manifold.io.tf_bytes import transforms_in


def serialised(readings, little_endian=True):
    message = message_of(TF_MSG, readings[0])
    message.transforms = [message_of(TF_MSG, one).transforms[0] for one in readings]
    return bytes(typestore(False).serialize_cdr(message, 'tf2_msgs/msg/TFMessage', little_endian=little_endian))


def reading(parent, child, seed=0):
    random = np.random.default_rng(seed)
    return Reading(
        int(random.integers(2**60)), parent, child, tuple(random.normal(size=7)), NO_COVARIANCE, NO_COVARIANCE
    )


@pytest.mark.parametrize('little_endian', [True, False])
def test_names_of_every_length_keep_the_fields_aligned(little_endian):
    sent = [reading('p' * (k % 9), 'é' + 'c' * (k // 9), k) for k in range(81)]
    wanted = {'é' + 'c' * length for length in (0, 3, 4, 8)}
    found = transforms_in(serialised(sent, little_endian), wanted)
    assert [(one.stamp, one.frame_id, one.child, one.values) for one in found] == [
        (one.stamp, one.frame_id, one.child, one.values) for one in sent if one.child in wanted
    ]


def test_a_leading_slash_is_ignored_and_a_message_that_is_cut_is_refused():
    data = serialised([reading('/odom', '/base_link')])
    assert [(one.frame_id, one.child) for one in transforms_in(data, {'base_link'})] == [('odom', 'base_link')]
    with pytest.raises(Dropped, match='undecodable'):
        transforms_in(data[:-1], {'base_link'})
