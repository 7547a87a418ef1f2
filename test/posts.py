"""Made-up pages, and Posts on a simulated network, for the tests of the fleet's exchange and for its fuzzer."""

import random
import zlib
from collections import defaultdict
from contextlib import closing

import numpy as np

from se3_manifold.fusion.back.fleet import wire
from se3_manifold.fusion.back.fleet.catch_up import Listing
from se3_manifold.fusion.back.fleet.post import Post
from se3_manifold.fusion.back.fleet.wire_pages import decode_log, encode_contents, encode_log
from se3_manifold.fusion.config import DatumConfig, FleetConfig, FusionConfig
from se3_manifold.fusion.exchange import Placement
from se3_manifold.fusion.keys import Mount, Offset
from se3_manifold.fusion.pages import (
    NO_LOG,
    Contents,
    End,
    EndKind,
    Log,
    NamedMount,
    Settings,
    SharedNoise,
    SharedObservation,
    Slack,
    Steps,
)
from se3_manifold.fusion.readings import IDENTITY, MAX_STAMP, SECOND
from se3_manifold.fusion.status import Notices
from se3_manifold.geometry import pose_ops
from se3_manifold.io.state import Store

START, TURN = 1_700_000_000 * SECOND, SECOND // 5
DATUM = DatumConfig(48.1, 11.5, 520.0, 0.25)


def log_of(planar, robot='r1'):
    return Log(77, robot, START, -5, 12, planar, DATUM)


def pose_of(rng, planar):
    pose = pose_ops.exp(rng.normal(size=6))
    return pose_ops.flatten(pose) if planar else pose


def steps_of(rng, planar, start=START, count=5):
    dof, motions = 3 if planar else 6, np.array([pose_of(rng, planar) for _ in range(count)])
    roots, ends = np.tril(rng.normal(size=(count, dof, dof))), start + TURN * np.arange(1, count + 1)
    return Steps(start, ends, motions, roots, rng.integers(2**dof, size=count))


def mount_of(rng, planar, frame='caméra'):
    factor = rng.normal(size=(3 if planar else 6, 9))
    pose = np.array([*rng.normal(size=3), *IDENTITY[3:]])
    return Placement(Mount(frame, 2), pose, factor @ factor.T, tuple(pose_of(rng, False).tolist()))


def observations_of(rng, planar):
    """One for each pair of ends."""
    dof, offset = 3 if planar else 6, Placement(Offset('0.1 0.0 0.25'), np.array([0.1, 0, 0.25, *IDENTITY[3:]]))
    own = [End(EndKind.OWN, START + 7, placement=one) for one in (None, offset, mount_of(rng, planar))]
    tag = End(EndKind.LANDMARK, name='tag36h11:3', levelling=pose_of(rng, False)[3:] if planar else None)
    peer, origin = End(EndKind.PEER, START - 9, 'site/r2', 'lidar'), End(EndKind.MAP)
    pairs = (peer, own[1]), (origin, own[0]), (own[2], own[2]), (own[1], tag), (tag, own[2]), (origin, tag)
    return tuple(
        SharedObservation(
            source='loops',
            first=first,
            second=second,
            measured=pose_of(rng, planar and first is not peer) + np.array([5e6, 0, 0, 0, 0, 0, 0]),
            whitener=rng.normal(size=(dof, dof)) * (np.arange(dof) != number % 4)[:, None],
            messages=1 + number,
            is_withdrawn=number == 2,
        )
        for number, (first, second) in enumerate(pairs)
    )


def settings_of(rng, planar):
    mounts = {
        'lidar': NamedMount(pose_of(rng, False)[3:], mount_of(rng, planar)),
        'base_link': NamedMount(IDENTITY[3:], None),
    }
    noise = SharedNoise(rng.uniform(0.1, 9, 3 if planar else 6), 20.0, 0.9, 1.5, True, False)
    return Settings(pose_of(rng, False)[3:], DATUM, mounts, {'': noise, 'loops': noise._replace(may_shrink=True)})


def contents_of(rng, planar):
    """With one of everything."""
    slacks = (Slack(START, START + SECOND, 0.5, 0.01),)
    return Contents(steps_of(rng, planar), observations_of(rng, planar), slacks, settings_of(rng, planar))


def numbers_in(record):
    """All that a record holds, as a flat list."""
    if isinstance(record, dict):
        record = list(record.items())
    if isinstance(record, np.ndarray):
        return record.ravel().tolist()
    return [leaf for part in record for leaf in numbers_in(part)] if isinstance(record, tuple | list) else [record]


def message_in(data):
    return wire.decode(wire.open_envelope(data).body)


def marked(log, number):
    return Contents(slacks=(Slack(number, START + log.id % 10**9, 1.0, 1.0),))


def parcel_of(log, number, contents=None, sender=None):
    """A page's message, as its writer would send it."""
    sheet = wire.Sheet(number, 0, encode_contents(contents or marked(log, number), log))
    return wire.encode(sender or wire.Sender(log.robot, 1), wire.Parcel(encode_log(log), [sheet]))


def sealed(payload):
    """A message of any bytes, with a good checksum."""
    return b'SE3F' + zlib.crc32(payload).to_bytes(4, 'little') + payload


def sample_payloads(planar):
    """A message of each kind, less its magic and checksum."""
    rng, log, sender = np.random.default_rng(0), log_of(planar), wire.Sender('r1', 1)
    parts = [Contents(observations=(one,)) for one in observations_of(rng, planar)]
    parts += [Contents(steps_of(rng, planar, count=2)), Contents(settings=settings_of(rng, planar)), marked(log, 0)]
    statement = wire.Statement(planar, DATUM, False, log.id, SECOND, 0, Listing([(log.id, 0, 3), (5, 2, 2)], True))
    others = [wire.encode(sender, one) for one in (statement, wire.Request(1, [(log.id, 0)]))]
    return [one[8:] for one in (*others, *(parcel_of(log, 0, part) for part in parts))]


def hear_anything(payloads, planar):
    """Nothing may raise, and what is let through must be sound. Returns the number of pages that are."""
    member = Member('r0', 0, two_d_mode=planar, keep_history=1.0)
    with closing(member.archive):
        for turn, heard in enumerate([[sealed(one) for one in payloads], [], []]):
            member.post.exchange(heard, 2 * turn * SECOND, START)
            for page in member.post.read(100):
                member.read[page.log.id].append(page)
                assert_sound(page)
            assert all(one.backlog >= 0 for one in member.post.traffic(2 * turn * SECOND).contacts.values())
        assert not member.archive.error
    return sum(map(len, member.read.values()))


def assert_sound(page):
    steps, observations, slacks, settings, doubt = page.contents
    assert all(abs(leaf) < 1e31 for leaf in numbers_in(page.contents[:3]) if isinstance(leaf, float))
    ends = [end for one in observations for end in (one.first, one.second)]
    placements = [one.placement for one in (*ends, *(settings.mounts.values() if settings else ())) if one.placement]
    for pose in (*(steps.motions if steps else ()), *(one.measured for one in observations)):
        assert abs(np.linalg.norm(pose[3:]) - 1) < 1e-12
    if steps:
        assert (np.diff([page.log.start - 1, steps.start, *steps.ends]) > 0).all()
        assert not np.triu(steps.roots, 1).any()
    assert all(one.whitener.any() and one.messages > 0 for one in observations)
    assert all(one.start <= one.end and min(one.shift, one.turn) >= 0 for one in slacks)
    assert all(0 <= variance < 1e31 for variance in doubt)
    assert all(0 <= end.time <= MAX_STAMP for end in ends)
    for placement in placements:
        assert placement.covariance is None or np.isfinite(np.linalg.cholesky(placement.covariance)).all()
    for noise in settings.noise.values() if settings else ():
        assert (np.isfinite(noise.scales) & (noise.scales > 0)).all()
        assert 0 <= noise.persistent_share < 1


class Member:
    """A Post with its archive, and all that it has written and read."""

    def __init__(self, name, seed, path='', **parameters):
        self.name, self.path = name, path
        self.config = FusionConfig(fleet=FleetConfig('/fleet', name), **parameters)
        self.archive, self.notices = Store(self.config.two_d_mode, path), Notices()
        self.post = Post(self.config, self.archive, self.notices, random.Random(seed))
        self.log, self.written, self.sent = None, 0, []
        self.inbox, self.read = defaultdict(list), defaultdict(list)  # By time, and by log.

    def open_log(self):
        self.log, self.written = self.post.open_log(START, 0, NO_LOG), 0
        return self.log

    def write(self, count=1, contents=None):
        """By default small pages, each of which tells its log and number."""
        log = self.log or self.open_log()
        for _ in range(count):
            self.post.write(contents or marked(log, self.written))
            self.written += 1
        self.archive.commit()
        self.post.release()

    def turn(self, now, date):
        messages = self.post.exchange(self.inbox.pop(now, []), now, date)
        self.sent += messages
        for page in self.post.read(1000):
            self.read[page.log.id].append(page)
        return messages

    def pages_sent(self):
        parcels = [one for one in map(message_in, self.sent) if isinstance(one, wire.Parcel)]
        return [(decode_log(one.header).id, sheet.number) for one in parcels for sheet in one.sheets]

    def numbers(self, log):
        return [page.number for page in self.read[log.id]]

    def said(self):
        return ' '.join(notice.text for notice in self.notices.by_key.values())


class Network:
    """Each member hears all a turn later, unless `is_cut(sender, hearer)`. Messages may be lost, repeated or late."""

    def __init__(self, seed=0, loss=0.0, repeats=0.0, most_delay=0):
        self.rng, self.loss, self.repeats, self.most_delay = random.Random(seed), loss, repeats, most_delay
        self.members, self.now, self.date_at_start = [], 0, START
        self.is_cut = lambda sender, hearer: False

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for member in list(self.members):
            self.kill(member)

    def join(self, name, path='', **parameters):
        self.members.append(Member(name, self.rng.random(), path, **parameters))
        return self.members[-1]

    def kill(self, member):
        self.members.remove(member)
        member.archive.close()

    def cut_off(self, *members):
        self.is_cut = lambda sender, hearer: (sender in members) != (hearer in members)

    def turn(self):
        self.now += TURN
        for sender, messages in [(one, one.turn(self.now, self.date_at_start + self.now)) for one in self.members]:
            for hearer in self.members:
                for message in () if self.is_cut(sender, hearer) else messages:
                    for _ in range(0 if self.rng.random() < self.loss else 1 + (self.rng.random() < self.repeats)):
                        hearer.inbox[self.now + TURN * self.rng.randint(1, 1 + self.most_delay)].append(message)

    def run(self, seconds, writers=(), until=lambda: False):
        """Each writer writes a page a second. Returns the seconds that passed."""
        for turn in range(round(5 * seconds)):
            if until():
                return turn / 5
            for writer in writers if turn % 5 == 0 else ():
                writer.write()
            self.turn()
        return seconds
