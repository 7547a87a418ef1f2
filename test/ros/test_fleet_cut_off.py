"""Three real nodes in network namespaces, with DDS as a robot has it, on a link that loses packets and is cut."""

import itertools
import json
import time
from contextlib import closing

import pytest

pytest.importorskip('rclpy')

import radio
from convoy import Convoy, track_of
from dds import until
from se3_manifold.workbench.simulation import Scenario
from support import against, nees

SECONDS_CUT_OFF, SECONDS_TO_AGREE = 60, 15
# The observations end with the cut, since no two nodes can agree on one that is still on its way.
APART = Convoy(3, Scenario(seconds=130, planar=True, lap=60, rate=20, closure_every=1, fix_every=1), observed_until=62)


def poses_of(program, robot):
    """The rows that one node has given for a robot so far, by their stamps."""
    lines = [json.loads(line) for line in program.log.split('\n')[:-1] if line.startswith('["r')]
    return {row[0]: row for name, row in lines if name == robot}


def test_three_robots_agree_soon_after_one_was_cut_off_for_a_minute_on_a_lossy_link(network):
    if reason := radio.why_unavailable():
        pytest.skip(f'network namespaces with a tap device cannot be made here: {reason}')
    pairs = list(itertools.permutations(APART.names, 2))

    def lag(observer, robot):
        """Seconds by which the observer's latest pose of the robot is older than the robot's own."""
        return (max(known[robot, robot]) - max(known[observer, robot])) / 1e9

    def all_known():
        return {(observer, robot): poses_of(hosts[observer], robot) for observer in hosts for robot in hosts}

    with closing(radio.Radio(network.run, network.folder)) as link:
        hosts = {name: link.join(*APART.command(name)) for name in APART.names}
        until(lambda: time.sleep(0.2) or all(all_known().values()), 60, 'all three to merge')
        link.loss, link.cut_off = 0.2, {3}
        time.sleep(SECONDS_CUT_OFF)
        known, link.cut_off = all_known(), set()
        returned = time.monotonic()
        assert all((lag(*pair) > 50) == ('r3' in pair) for pair in pairs)
        time.sleep(returned + SECONDS_TO_AGREE - time.monotonic())
        known = all_known()

    assert 0.17 < link.frames['lost'] / link.frames.total() < 0.23
    for observer, robot in pairs:
        stamp = max(known[observer, robot].keys() & known[robot, robot].keys())
        theirs, own = (track_of([known[node, robot][stamp]]) for node in (observer, robot))
        sigmas, least, most = against(theirs, own)
        print(f'{robot} at {observer}: {sigmas * 3**0.5:.4f} sigma, {lag(observer, robot):.1f} s old')
        assert max(known[robot, robot]) - stamp < 8e9
        assert sigmas * 3**0.5 < 0.2  # Over all three axes together.
        assert 0.8 < least <= most < 1.25
        assert nees(theirs, APART.scenario)[0] < 6
