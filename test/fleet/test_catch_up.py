"""Posts on a bad network come to hold the same pages."""

from collections import Counter

import numpy as np
import pytest
from posts import START, Network, marked, message_in, observations_of, steps_of

from se3_manifold.fusion.back.fleet.wire import Request, Statement
from se3_manifold.fusion.pages import Contents
from se3_manifold.fusion.readings import DAY, SECOND

RNG = np.random.default_rng(0)
STEPS, CLOSURE = steps_of(RNG, False), observations_of(RNG, False)[:1]


def drive(member, seconds):
    """Pages of the ordinary size: five steps in SE(3), and a closure in every fifth."""
    member.log = member.log or member.open_log()
    for second in range(member.written, member.written + seconds):
        steps = STEPS._replace(start=START + second * SECOND, ends=STEPS.ends + second * SECOND)
        member.write(contents=Contents(steps, CLOSURE if second % 5 == 0 else ()))


def is_level(*members):
    return all(len(one.read[other.log.id]) == other.written for one in members for other in members if other.log)


def is_quiet(network):
    """Whether nothing but statements is sent for a while."""
    for member in network.members:
        member.sent.clear()
    network.run(10)
    return all(isinstance(message_in(data), Statement) for member in network.members for data in member.sent)


@pytest.mark.parametrize('seed', range(10))
def test_whatever_is_lost_repeated_or_reordered_all_end_with_the_same_pages(tmp_path, seed):
    with Network(seed, loss=seed % 5 / 10, repeats=0.2, most_delay=seed % 4) as network:
        rng, everyone = network.rng, []

        def join(name, path):
            everyone.append(network.join(name, path))

        for step in range(14):
            members, event = network.members, rng.choice(['join', 'restart', 'die', 'cut', 'one way', 'heal', 'burst'])
            chosen = rng.choice(members) if members else None
            if len(members) < 3 or event == 'join':
                join(f'r{step}', tmp_path / f'{step}.db' if step % 3 == 0 else '')
            elif event in ('restart', 'die'):
                network.kill(chosen)
                if event == 'restart':
                    join(chosen.name, chosen.path)
            elif event == 'one way':
                network.is_cut = lambda sender, hearer, mute=chosen: sender is mute
            elif event == 'burst':
                chosen.open_log()
                chosen.write(rng.randint(1, 40))
            else:
                network.cut_off(*rng.sample(members, rng.randint(1, 2) if event == 'cut' else 0))
            network.run(rng.choice([0.4, 2, 7]), writers=rng.sample(members, len(members) - 1))
        network.cut_off()
        network.run(25)

        first, *others = network.members
        for member in network.members:
            assert {log: pages for log, pages in member.read.items() if pages} == first.read
            assert not member.log or len(first.read[member.log.id]) == member.written
            assert not member.post.traffic(network.now).dropped
        assert others
        assert sum(map(len, first.read.values())) > 20
        for pages in (pages for member in everyone for pages in member.read.values()):
            assert [(page.number, page.contents) for page in pages] == [
                (number, marked(page.log, number)) for number, page in enumerate(pages)
            ]


def test_a_late_joiner_gets_a_dead_robots_half_hour_through_a_third_within_15_s():
    with Network() as network:
        dead, third = network.join('dead'), network.join('third')
        for _ in range(18):
            drive(dead, 100)
            network.turn()
        network.turn()
        network.kill(dead)
        network.loss, late = 0.2, network.join('late')
        assert network.run(15, until=lambda: len(late.read[dead.log.id]) == 1800) < 15
        assert late.numbers(dead.log) == list(range(1800))
        assert len(third.pages_sent()) < 1.4 * 1800
        assert late.post.traffic(network.now).contacts['dead'][:2] == (None, 0)


@pytest.mark.parametrize('seed', range(3))
def test_a_robot_that_was_cut_off_for_a_minute_is_level_within_5_s(seed):
    with Network(seed, loss=0.2) as network:
        robots = [network.join(f'r{number}') for number in range(3)]
        network.run(3, robots)
        network.cut_off(robots[0])
        network.run(60, robots)
        network.cut_off()
        assert network.run(5.2, until=lambda: is_level(*robots)) <= 5


def test_in_a_steady_fleet_of_20_each_page_is_sent_once_and_a_robot_sends_under_1200_bytes_a_second():
    with Network() as network:
        robots = [network.join(f'robot_{number}') for number in range(20)]
        for second in range(10):
            if second == 5:
                before = robots[0].post.traffic(network.now).bytes_sent
            for robot in robots:
                drive(robot, 1)
            network.run(1)
        assert is_level(*robots)
        assert all(robot.pages_sent() == [(robot.log.id, number) for number in range(10)] for robot in robots)
        assert 800 < (robots[0].post.traffic(network.now).bytes_sent - before) / 5 < 1200


@pytest.mark.parametrize('mishap', ['none', 'dies', 'is deaf'])
def test_one_peer_fills_a_gap_and_another_takes_over(mishap):
    with Network() as network:
        holders = [network.join(f'r{number}') for number in range(3)]
        holders[0].write(400)
        network.run(1)
        holders[0].sent.clear()
        late, log = network.join('late'), holders[0].log
        network.run(3, until=lambda: late.read[log.id])
        (filler,) = [one for one in holders if one.pages_sent()]
        if mishap == 'dies':
            network.kill(filler)
        network.is_cut = lambda sender, hearer: mishap == 'is deaf' and (sender, hearer) == (late, filler)
        network.run(4)
        assert late.numbers(log) == list(range(400))
        assert sum(bool(one.pages_sent()) for one in holders) == (1 if mishap == 'none' else 2)
        assert max(Counter(page for one in holders for page in one.pages_sent()).values()) == 1


def test_a_node_that_nobody_hears_asks_for_little_until_it_is_heard():
    with Network() as network:
        holders = [network.join('r1'), network.join('r2')]
        holders[0].write(300)
        network.run(1)
        mute = network.join('mute')
        network.is_cut = lambda sender, hearer: sender is mute
        network.run(6)
        mute.sent.clear()
        network.run(10)
        assert sum(map(len, mute.sent)) < 10 * 3000
        assert mute.post.traffic(network.now).contacts['r1'].backlog == 300
        network.is_cut = lambda sender, hearer: (sender, hearer) == (mute, holders[0])
        assert network.run(5, until=lambda: is_level(mute, *holders)) < 5


def test_hundreds_of_old_logs_keep_the_statement_small_and_still_reach_a_late_joiner():
    with Network(loss=0.2) as network:
        old, logs = network.join('old'), []
        for _ in range(300):
            logs.append(old.open_log())
            old.write(2)
        network.run(12)
        old.sent.clear()
        network.run(10)
        assert sum(map(len, old.sent)) < 10 * 220
        late = network.join('late')
        assert network.run(10, until=lambda: all(late.numbers(log) == [0, 1] for log in logs)) < 10


def test_pages_beyond_a_gap_that_nobody_can_fill_wait_for_their_writer_however_long():
    with Network() as network:
        writer, reader = network.join('writer'), network.join('reader')
        for is_cut in (False, True, False):
            network.cut_off(*[writer] * is_cut)
            writer.write()
            network.turn()
        network.cut_off(writer)
        network.run(60)
        assert reader.numbers(writer.log) == [0]
        assert reader.post.traffic(network.now).contacts['writer'].backlog == 2
        network.cut_off()
        network.run(3)
        assert reader.numbers(writer.log) == [0, 1, 2]


# Forgetting.

HALF_A_MINUTE = 30 * SECOND / DAY


def test_forgotten_pages_are_not_waited_for_and_a_restart_reads_both_sides_of_the_gap(tmp_path):
    with Network() as network:
        writer, away = network.join('writer', keep_history=HALF_A_MINUTE), network.join('away', tmp_path / 'away.db')
        network.run(5, [writer])
        network.cut_off(away)
        network.run(60, [writer])
        network.cut_off()
        network.run(8, [writer])
        late = network.join('late')
        network.run(7)
        start = away.numbers(writer.log)[5]
        assert 35 <= start <= 43
        assert away.numbers(writer.log) == [*range(5), *range(start, 73)]
        assert late.numbers(writer.log) == list(range(start, 73))
        assert is_quiet(network)
        away.archive.commit()
        network.kill(away)
        again = network.join('away', away.path)
        network.turn()
        assert again.read[writer.log.id] == away.read[writer.log.id]


def test_a_late_joiner_takes_the_longest_history_and_a_node_never_fetches_what_it_forgot(tmp_path):
    with Network() as network:
        brief = network.join('brief', tmp_path / 'brief.db', keep_history=HALF_A_MINUTE)
        keeper = network.join('keeper')
        network.run(50, [keeper])
        late = network.join('late')
        network.run(35)
        assert late.numbers(keeper.log) == brief.numbers(keeper.log) == list(range(50))
        assert brief.post.traffic(network.now).pages == 0
        brief.archive.commit()
        network.kill(brief)
        again = network.join('brief', brief.path, keep_history=HALF_A_MINUTE)
        network.run(10)
        assert not again.read
        assert not any(isinstance(message_in(data), Request) for data in again.sent)


def test_passing_a_page_on_does_not_make_it_young_again():
    with Network() as network:
        writer = network.join('writer', keep_history=HALF_A_MINUTE)
        writer.write(3)
        network.run(20)
        late = network.join('late', keep_history=HALF_A_MINUTE)
        network.run(5)
        assert late.post.traffic(network.now).pages == 3
        network.run(9)
        assert late.post.traffic(network.now).pages == 0


def test_setting_the_clock_does_not_make_pages_old():
    with Network() as network:
        network.date_at_start = 0
        writer, reader = network.join('writer'), network.join('reader', keep_history=1.0)
        network.run(5, [writer])
        network.date_at_start = START
        network.run(5)
        assert reader.post.traffic(network.now).pages == 5
        network.date_at_start += 2 * DAY
        network.run(5)
        assert reader.post.traffic(network.now).pages == 0
