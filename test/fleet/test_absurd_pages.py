"""Pages that the parser lets through may still be nonsense. The union must solve on, and no robot be harmed."""

import random

import numpy as np
import posts
import pytest
from fleet_cases import WILD, own_error, running, said, worst_nees

from fleet_drives import FleetDrive
from se3_manifold.fusion.pages import End, EndKind, Slack
from se3_manifold.fusion.readings import SECOND
from se3_manifold.fusion.status import OK


def absurd_contents(rng, drive, start, seconds):
    """Random steps and observations of any size, which name the real robots' stamps, frames and landmarks."""
    contents, size = posts.contents_of(rng, drive.planar), lambda: 10.0 ** rng.choice([-30, -8, 0, 0, 3, 12])
    steps = posts.steps_of(rng, drive.planar, start + rng.choice([0, 0, SECOND // 10]))
    steps.motions[:, :2] *= min(size(), 1e7)

    def real(end):
        robot = str(rng.choice([*drive.names, 'odd']))
        if end.kind is EndKind.PEER:
            return End(end.kind, drive.stamp(drive.names[0], rng.uniform(0, seconds)), robot, 'lidar')
        if end.kind is EndKind.LANDMARK:
            return end._replace(name=f'tag{rng.integers(10)}')
        return end._replace(time=int(rng.choice([start, *steps.ends]))) if end.kind is EndKind.OWN else end

    observations = tuple(
        one._replace(first=real(one.first), second=real(one.second), whitener=one.whitener * max(size(), 1e-8))
        for one in contents.observations
        # A fix or an anchor is taken at its word, as the manual says.
        if one.second.kind is EndKind.OWN or one.first.kind is EndKind.OWN
    )
    noise = {name: one._replace(scales=one.scales * max(size(), 1e-8)) for name, one in contents.settings.noise.items()}
    return contents._replace(
        steps=steps._replace(roots=steps.roots * size() * (rng.random(steps.roots.shape) < 0.8)),
        observations=observations,
        slacks=(Slack(start - int(rng.integers(3)) * SECOND, start, size(), size()),) * (rng.random() < 0.3),
        settings=contents.settings._replace(noise=noise) if rng.random() < 0.5 else None,
    )


@pytest.mark.parametrize('seed', range(4))
def test_a_peer_that_talks_nonsense_harms_nobody(seed):
    rng, drive = np.random.default_rng(seed), FleetDrive(seed, seed % 2 == 0, ('closures', 'landmarks'), 2, 12.0)
    odd = posts.Member('odd', random.Random(seed).random(), two_d_mode=drive.planar)
    start, earlier = drive.stamp('r1', 0.0), 0
    with running(drive) as run:
        for second in range(1, 13):
            if second % 5 == 1:
                odd.log = odd.post.open_log(start, 0, earlier)
                earlier = odd.log.id
            contents = absurd_contents(rng, drive, start, second)
            odd.write(contents=contents)
            start, messages = int(contents.steps.ends[-1]), odd.post.exchange([], second * SECOND, start)
            for member in run.until(second).members.values():
                member.inbox += messages
        run.until(12.5)
        for name, member in run.members.items():
            assert member.traffic.contacts['odd'].backlog < 5
            assert 'could not be solved' not in said(run, name)
            assert own_error(run, name)[1] < WILD and member.engine.front.health.level == OK
            member.map.robots.pop('odd', None)
        assert run.is_merged() and worst_nees(run, ['peer from here']) < WILD
