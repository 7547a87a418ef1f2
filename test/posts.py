"""Made-up pages, and Posts on a simulated network, for the tests of the fleet's exchange and for its fuzzer."""

import random
from collections import defaultdict

import numpy as np

from se3_manifold.fusion.back.fleet import wire
from se3_manifold.fusion.back.fleet.post import Post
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
from se3_manifold.fusion.readings import IDENTITY, SECOND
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


class Member:
    """A Post with its archive, and all that it has written and read."""

    def __init__(self, name, seed, path='', **parameters):
        self.name, self.config = name, FusionConfig(fleet=FleetConfig('/fleet', name), **parameters)
        self.archive, self.notices = Store(self.config.two_d_mode, path), Notices()
        self.post = Post(self.config, self.archive, self.notices, random.Random(seed))
        self.log, self.inbox, self.sent, self.read = None, [], [], defaultdict(list)

    def write(self, count=1, contents=None):
        """Small pages, each of which tells its number."""
        self.log = self.log or self.post.open_log(START, 0, NO_LOG)
        for _ in range(count):
            self.written = getattr(self, 'written', 0) + 1
            self.post.write(contents or Contents(slacks=(Slack(self.written - 1, START, 1.0, 1.0),)))
        self.archive.commit()
        self.post.release()

    def numbers(self, log):
        return [page.number for page in self.read[log.id]]

    def said(self):
        return ' '.join(notice.text for notice in self.notices.by_key.values())


class Network:
    """Each member hears the others a turn later, unless the message is lost or `is_cut(sender, hearer)`."""

    def __init__(self, seed=0, loss=0.0):
        self.rng, self.loss, self.members, self.now = random.Random(seed), loss, [], 0
        self.is_cut = lambda sender, hearer: False
        self.everyone = []

    def join(self, name, path='', **parameters):
        member = Member(name, self.rng.random(), path, **parameters)
        self.members.append(member)
        self.everyone.append(member)
        return member

    def kill(self, member):
        self.members.remove(member)
        member.archive.close()

    def close(self):
        for member in list(self.members):
            self.kill(member)

    def turn(self):
        self.now += TURN
        spoken = []
        for member in self.members:
            heard, member.inbox = member.inbox, []
            spoken.append((member, member.post.exchange(heard, self.now, START + self.now)))
            for page in member.post.read(1000):
                member.read[page.log.id].append(page)
        for sender, messages in spoken:
            sender.sent += messages
            for hearer in self.members:
                if not self.is_cut(sender, hearer):
                    hearer.inbox += [one for one in messages if self.rng.random() >= self.loss]

    def run(self, seconds, writers=(), until=lambda: False):
        """Each writer writes a page a second. Returns the seconds that passed."""
        for turn in range(round(5 * seconds)):
            if until():
                return turn / 5
            for writer in writers if turn % 5 == 0 else ():
                writer.write()
            self.turn()
        return seconds
