"""The bytes of the fleet's messages."""

import contextlib
import random

import numpy as np
import pytest
from posts import (
    DATUM,
    START,
    assert_sound,
    contents_of,
    hear_anything,
    log_of,
    message_in,
    mount_of,
    numbers_in,
    observations_of,
    parcel_of,
    sample_payloads,
    settings_of,
    steps_of,
)

from se3_manifold.fusion import pages
from se3_manifold.fusion.back.fleet import wire
from se3_manifold.fusion.back.fleet.catch_up import Listing
from se3_manifold.fusion.back.fleet.wire_fields import Malformed
from se3_manifold.fusion.back.fleet.wire_pages import decode_contents, decode_log, encode_contents, encode_log
from se3_manifold.fusion.config import DatumConfig
from se3_manifold.fusion.exchange import NamedMount
from se3_manifold.fusion.keys import Landmark
from se3_manifold.fusion.pages import Contents, End, EndKind, Page, Slack
from se3_manifold.fusion.readings import IDENTITY, MAX_STAMP

RNG = np.random.default_rng(0)
STEPS, SETTINGS, MOUNT = steps_of(RNG, False), settings_of(RNG, False), mount_of(RNG, False)
CLOSURE = observations_of(RNG, False)[0]


def sent_and_decoded(contents, log):
    parcel = message_in(parcel_of(log, 3, contents))
    assert (decode_log(parcel.header), parcel.sheets[0].number) == (log, 3)
    return decode_contents(parcel.sheets[0].contents, log)


@pytest.mark.parametrize('planar', [False, True])
def test_a_page_arrives_with_32_bit_precision_and_its_positions_and_times_exact(planar):
    contents = contents_of(np.random.default_rng(1), planar)._replace(doubt=(4.0, 0.25))
    decoded = sent_and_decoded(contents, log_of(planar))
    for ours, theirs in zip(numbers_in(contents), numbers_in(decoded), strict=True):
        assert theirs == (pytest.approx(ours, rel=1e-6, abs=2e-6) if isinstance(ours, float) else ours)
    for ours, theirs in zip(contents.observations, decoded.observations, strict=True):
        assert ours.measured[:3].tolist() == theirs.measured[:3].tolist()


def test_a_planar_turn_is_the_same_for_both_signs_of_its_quaternion():
    steps = steps_of(np.random.default_rng(1), True)
    flipped = steps._replace(motions=steps.motions * [1, 1, 1, -1, -1, -1, -1])
    np.testing.assert_allclose(
        sent_and_decoded(Contents(flipped), log_of(True)).steps.motions, steps.motions, atol=1e-6
    )


def test_statements_and_requests_arrive_as_they_were():
    statement = wire.Statement(True, DATUM, True, 9, 10**12, 2, Listing([(9, 0, 4), (2**63 - 1, 7, 7)], True))
    for message in (statement, wire.Request(2**64 - 1, [(9, 1), (9, 2)])):
        assert message_in(wire.encode(wire.Sender('site/r1', 5), message)) == message


def test_a_page_at_every_limit_fits_a_datagram():
    def name(number):
        return f'{number:0{pages.LONGEST_NAME}}'

    rng, robot = np.random.default_rng(1), 'r' * 64
    mounts = [mount_of(rng, False, name(number)) for number in range(pages.MOST_MOUNTS)]
    observations = tuple(
        CLOSURE._replace(source=name(k), first=End(EndKind.OWN, placement=one), second=End(EndKind.OWN, placement=one))
        for k, one in enumerate(mounts[: pages.MOST_OBSERVATIONS])
    )
    settings = SETTINGS._replace(
        mounts={one.key.frame: NamedMount(IDENTITY[3:], one) for one in mounts},
        noise={name(number): SETTINGS.noise[''] for number in range(pages.MOST_SOURCES)},
    )
    slacks = (Slack(1, 2, 1.0, 1.0),) * pages.MOST_SLACKS
    steps, log = steps_of(rng, False, count=pages.MOST_STEPS), log_of(False, robot)
    for contents in (Contents(steps, observations, slacks), Contents(steps, (), slacks, settings)):
        assert len(parcel_of(log, 0, contents)) <= wire.MOST_BYTES
        assert len(numbers_in(sent_and_decoded(contents, log))) == len(numbers_in(contents))
    largest = wire.Parcel(encode_log(log), [wire.Sheet(0, 0, bytes(63_000))])
    assert len(wire.encode(wire.Sender(robot, 1), largest)) <= wire.MOST_BYTES
    with pytest.raises(Malformed, match='more than 63000 bytes'):
        decode_contents(bytes(63_001), log)


def test_small_pages_share_a_parcel_that_needs_no_fragments():
    sheets = [wire.Sheet(number, 0, bytes(size)) for number, size in enumerate([600] * 4 + [5000] + [20] * 15)]
    parcels = wire.parcels(encode_log(log_of(False)), sheets)
    assert [len(one.sheets) for one in parcels] == [2, 2, 1, 10, 5]
    assert [sheet for one in parcels for sheet in message_in(wire.encode(wire.Sender('r1', 1), one)).sheets] == sheets


def steps(**changes):
    return Contents(STEPS._replace(**changes))


def closure(**changes):
    return Contents(observations=(CLOSURE._replace(**changes),))


def placed(**changes):
    return closure(second=End(EndKind.OWN, START, placement=MOUNT._replace(**changes)))


def settings(**changes):
    return Contents(settings=SETTINGS._replace(**changes))


def noise(**changes):
    return settings(noise={'': SETTINGS.noise['']._replace(**changes)})


@pytest.mark.parametrize(
    ('contents', 'cause'),
    [
        (Contents(steps_of(RNG, False, count=101)), 'more than 100 steps'),
        (Contents(observations=(CLOSURE,) * 51), 'more than 50 observations'),
        (Contents(observations=(CLOSURE,) * 256), 'does not fit'),
        (Contents(slacks=(Slack(1, 2, 1, 1),) * 101), 'more than 100 slacks'),
        (settings(mounts={str(k): SETTINGS.mounts['lidar'] for k in range(65)}), 'more than 64 mounts'),
        (settings(noise={str(k): SETTINGS.noise[''] for k in range(65)}), 'more than 64 sources'),
        (steps(start=START - 1), 'time is out of range'),
        (steps(start=int(STEPS.ends[0])), 'do not increase'),
        (steps(ends=STEPS.ends[::-1]), 'do not increase'),
        (steps(ends=STEPS.ends + MAX_STAMP), 'time is out of range'),
        (steps(motions=STEPS.motions * np.nan), 'motion is out of range'),
        (steps(motions=STEPS.motions * 1e300), 'motion is out of range'),
        (steps(motions=STEPS.motions * 1.001), 'unit length'),
        (steps(motions=STEPS.motions[:3]), 'one pose for each step'),
        (steps(roots=STEPS.roots + 1), 'not lower triangular'),
        (steps(roots=STEPS.roots * 1e20), 'entry is out of range'),
        (steps(roots=STEPS.roots[:, :3, :3]), 'not 6x6'),
        (steps(unscaled=np.full(5, 64)), 'row that it does not have'),
        (closure(second=CLOSURE.first), 'cannot go together'),
        (closure(first=End(EndKind.MAP), second=End(EndKind.MAP)), 'cannot go together'),
        (closure(first=End(EndKind.LANDMARK)), 'no name'),
        (closure(first=CLOSURE.first._replace(name='../r2')), 'not fit for a namespace'),
        (closure(first=CLOSURE.first._replace(time=MAX_STAMP + 1)), 'time is out of range'),
        (closure(first=CLOSURE.first._replace(time=-1)), 'does not fit'),
        (closure(source='é' * 51), 'longer than 100 bytes'),
        (closure(measured=np.array([2e9, *IDENTITY[1:]])), 'coordinate is out of range'),
        (closure(measured=np.array([np.nan, *IDENTITY[1:]])), 'coordinate is out of range'),
        (closure(measured=np.zeros(7)), 'unit length'),
        (closure(whitener=np.zeros((6, 6))), 'measures nothing'),
        (closure(whitener=np.full((6, 6), 1e-60)), 'measures nothing'),
        (closure(whitener=np.full((6, 6), np.inf)), 'entry is out of range'),
        (closure(messages=0), 'measures nothing'),
        (placed(covariance=np.diag([1.0, 1, 1, 1, 1, 0])), 'not positive definite'),
        (placed(covariance=np.diag([1.0, 1, 1, 1, 1, 1e-200])), 'not positive definite'),
        (placed(covariance=None), 'wrong key'),
        (placed(key=Landmark('tag')), 'wrong key'),
        (Contents(slacks=(Slack(2, 1, 1, 1),)), 'ends before it starts'),
        (Contents(slacks=(Slack(1, 2, -1, 1),)), 'variance is out of range'),
        (settings(attitude=np.full(4, np.nan)), 'unit length'),
        (settings(datum=DatumConfig(91.0, 0.0)), 'datum is out of range'),
        (noise(scales=np.zeros(6)), 'scale is out of range'),
        (noise(persistent_share=1.0), 'share is out of range'),
        (noise(correlation_time=-1.0), 'correlation time'),
    ],
    ids=lambda value: value if isinstance(value, str) else '',
)
def test_a_bad_page_is_refused_with_the_cause(contents, cause):
    with pytest.raises(Malformed, match=cause):
        sent_and_decoded(contents, log_of(False))


@pytest.mark.parametrize(
    'change',
    [{'id': 0}, {'id': 2**63}, {'continues': 77}, {'start': MAX_STAMP + 1}, {'offset': -(2**63)}, {'robot': ''}],
)
def test_a_bad_log_is_refused(change):
    with pytest.raises(Malformed, match=r'out of range|namespace'):
        decode_log(encode_log(log_of(False)._replace(**change)))


def test_every_flipped_bit_missing_end_and_extra_byte_is_noticed():
    log = log_of(False)
    message, data = parcel_of(log, 0), encode_contents(closure(), log)
    for bit in range(8 * len(message)):
        with pytest.raises(Malformed):
            wire.open_envelope((int.from_bytes(message, 'big') ^ 1 << bit).to_bytes(len(message), 'big'))
    for wrong in (*(data[:size] for size in range(len(data))), data + b'\0', data.replace(b'loops', b'loo\xff\xfe')):
        with pytest.raises(Malformed, match=r'cut short|follow its end|UTF-8'):
            decode_contents(wrong, log)


def mutated(data, rng):
    """With other bytes, or with a special float, in a few places."""
    data = bytearray(data)
    for _ in range(rng.randint(1, 3)):
        special = np.array(rng.choice([np.nan, np.inf, -1, 0, 1e38, 1e-44]), rng.choice('fd')).tobytes()
        new, at = rng.choice([rng.randbytes(1), b'\xff', b'\1\0\x80\x7f', special]), rng.randrange(len(data))
        data[at : at + len(new) * (rng.random() < 0.95)] = new
    return bytes(data)


@pytest.mark.parametrize('planar', [False, True])
def test_whatever_gets_through_the_parser_is_sound(planar):
    rng, log, accepted = random.Random(0), log_of(planar), 0
    data = encode_contents(contents_of(np.random.default_rng(0), planar), log)
    for _ in range(600):
        with contextlib.suppress(Malformed):
            assert_sound(Page(log, 0, decode_contents(mutated(data, rng), log)))
            accepted += 1
    assert 60 < accepted < 540


@pytest.mark.parametrize('planar', [False, True])
def test_no_message_makes_a_post_raise(planar):
    rng, payloads = random.Random(0), sample_payloads(planar)
    assert sum(hear_anything([mutated(one, rng) for one in rng.sample(payloads, 8)], planar) for _ in range(80)) > 25
