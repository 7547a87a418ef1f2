"""What a Post stores, refuses and says."""

import gc
import sqlite3
import tracemalloc
from contextlib import closing

import numpy as np
import pytest
from posts import (
    DATUM,
    START,
    TURN,
    Network,
    contents_of,
    log_of,
    marked,
    message_in,
    numbers_in,
    observations_of,
    parcel_of,
    sealed,
    steps_of,
)

from se3_manifold.fusion.back.fleet import library, wire
from se3_manifold.fusion.back.fleet.catch_up import WINDOW, Listing
from se3_manifold.fusion.back.fleet.roster import MOST_ROBOTS
from se3_manifold.fusion.config import DatumConfig
from se3_manifold.fusion.pages import NO_LOG, Contents, Slack
from se3_manifold.fusion.readings import DAY, SECOND

LOG = log_of(False)


@pytest.fixture
def network():
    with Network() as network:
        yield network


def hear(network, member, messages):
    member.inbox[network.now + TURN] += messages
    network.turn()
    return member.post.traffic(network.now)


def refusal(network, member, name):
    contact = member.post.traffic(network.now).contacts.get(name)
    return contact.refusal if contact else ''


# Writing and reading.


def test_a_page_is_read_at_once_as_peers_will_read_it_but_is_unknown_to_them_until_released(network):
    writer, peer = network.join('writer'), network.join('peer')
    log = writer.open_log()
    assert writer.post.write(contents_of(np.random.default_rng(0), False)) == 0
    network.run(3)
    assert writer.numbers(log) == [0]
    assert peer.post.traffic(network.now).contacts['writer'][1:] == (0, log.id, False, '')
    assert not peer.read
    writer.post.release()
    network.run(0.4)
    assert numbers_in(peer.read[log.id]) == numbers_in(writer.read[log.id])
    sent, heard = writer.post.traffic(network.now), peer.post.traffic(network.now)
    assert sent.bytes_sent == sum(map(len, writer.sent))
    assert sent.bytes_sent - len(writer.sent[-1]) <= heard.bytes_heard <= sent.bytes_sent
    assert (list(sent.contacts), heard.pages) == (['peer'], 1)


def test_a_page_that_peers_would_refuse_is_not_written(network):
    writer, steps = network.join('writer'), steps_of(np.random.default_rng(0), False)
    writer.write(contents=Contents(steps))
    for contents in (Contents(slacks=(Slack(1, 2, np.nan, 1),)), Contents(steps)):
        with pytest.raises(ValueError, match=r'out of range|before the earlier ones end'):
            writer.post.write(contents)
    assert writer.post.write(Contents()) == 1


def test_the_last_log_is_the_latest_with_committed_steps_of_this_archive(network, tmp_path):
    rng, robot, peer = np.random.default_rng(0), network.join('r1', tmp_path / 'r1.db'), network.join('r2')
    assert robot.post.last_log() is None
    for member in (robot, robot, peer):
        member.open_log()
        member.write(contents=Contents(steps_of(rng, False)))
    log = robot.log
    network.run(1)
    robot.post.write(Contents(steps_of(rng, False, START + SECOND)))
    assert robot.post.last_log() == (log, START + 2 * SECOND)
    network.kill(robot)
    robot = network.join('r1', robot.path)
    robot.write()
    assert robot.post.last_log() == (log, START + SECOND)
    network.kill(robot)
    robot = network.join('r1')
    network.run(6)
    assert robot.numbers(log) == [0]
    assert robot.post.last_log() is None
    assert network.join('renamed', tmp_path / 'r1.db').post.last_log() is None


def test_robots_are_read_in_turn_however_many_logs_and_pages_one_has(network):
    post = network.join('r0').post
    flood = [parcel_of(LOG._replace(id=100 + log), number) for log in range(20) for number in range(10)]
    post.exchange([*flood, *(parcel_of(log_of(False, 'r2'), number) for number in range(5))], 0, START)
    pages = [page for _ in range(10) for page in post.read(1)]
    assert [page.log.robot for page in pages] == ['r1', 'r2'] * 5
    assert len({page.log.id for page in pages}) == 6
    assert post.traffic(0).contacts['r1'].backlog == len(post.read(1000)) == 195


# Bad messages.


def test_bad_messages_are_counted_and_named(network):
    robot, good = network.join('r0'), parcel_of(LOG, 0)
    bad_page = parcel_of(LOG, 1, Contents(slacks=(Slack(2, 1, 1, 1),)))
    newer = sealed(bytes([wire.VERSION + 1]) + parcel_of(log_of(False, 'r9'), 0)[9:])
    traffic = hear(network, robot, [b'', b'hello, fleet', good[:-1], bytes(64_001), newer, newer, bad_page, good])
    assert traffic.dropped == {'damaged': 4, 'oversized': 1, 'newer_version': 2}
    assert 'from r1, because a slack ends before it starts' in robot.said()
    assert '64001 bytes' in robot.said()
    assert 'r9 is refused, because its format version 2 is newer' in traffic.contacts['r9'].refusal
    assert traffic.contacts['r9'].refusal in robot.said()
    assert robot.numbers(LOG) == [0]


def test_what_came_first_is_never_replaced(network):
    robot = network.join('r0')
    robot.write()
    other = marked(LOG, 9)
    first = [parcel_of(LOG, 0), parcel_of(LOG, 2)]
    second = [parcel_of(LOG, 0, other), parcel_of(LOG, 2, other), parcel_of(LOG._replace(offset=1), 1)]
    forged = [parcel_of(robot.log, 1, other, wire.Sender('r1', 1))]
    assert hear(network, robot, [*first, *first, *second, *forged, parcel_of(LOG, 1)]).dropped == {'conflicting': 4}
    robot.write()
    network.turn()
    for log, count in ((LOG, 3), (robot.log, 2)):
        assert robot.read[log.id] == [(log, number, marked(log, number)) for number in range(count)]


def test_steps_that_go_back_in_time_are_not_read(network):
    robot, contents = network.join('r0'), Contents(steps_of(np.random.default_rng(0), False))
    hear(network, robot, [parcel_of(LOG, 0, contents), parcel_of(LOG, 1, contents)])
    assert [page.contents.steps is None for page in robot.read[LOG.id]] == [False, True]
    assert 'steps of r1 are skipped' in robot.said()


def test_a_peer_with_another_mode_is_refused_until_it_is_restarted_with_ours(network):
    ours, planar = network.join('r1'), network.join('r2', two_d_mode=True)
    network.run(3, [ours, planar])
    assert 'r2 is refused, because it has two_d_mode: true' in refusal(network, ours, 'r2')
    assert 'r1 is refused, because it has two_d_mode: false' in planar.said()
    assert ours.post.traffic(network.now).dropped.keys() == {'incompatible'}
    assert list(ours.read) == [ours.log.id]
    network.kill(planar)
    mended = network.join('r2')
    network.run(6, [mended])
    assert (refusal(network, ours, 'r2'), len(ours.numbers(mended.log))) == ('', 6)


def test_another_datum_is_refused_also_when_a_node_without_one_passes_it_on(network):
    here, there = network.join('here', datum=DATUM), network.join('there', datum=DatumConfig(10.0, 20.0))
    neutral = network.join('neutral')
    network.run(5, [here, there])
    network.run(3)
    assert 'another datum' in refusal(network, here, 'there')
    assert (list(here.read), len(neutral.read)) == ([here.log.id], 2)
    here.sent.clear()
    network.run(5)
    assert {type(message_in(data)) for data in here.sent} == {wire.Statement}


# Two nodes of one name.


@pytest.mark.parametrize('seed', range(3))
@pytest.mark.parametrize('dies', ['first', 'second'])
def test_the_second_node_of_a_name_is_refused_by_all_until_one_of_them_ends(seed, dies):
    with Network(seed, loss=0.1) as network:
        first, third = network.join('r1'), network.join('third')
        network.run(5, [first])
        second = network.join('r1')
        network.run(5, [first, second])
        late = network.join('late')
        network.run(8, [first, second])
        network.run(3)
        assert 'the fleet refuses the other' in refusal(network, first, 'r1')
        assert 'the fleet refuses this one' in second.said()
        for member in (third, late):
            assert 'Two live nodes are named r1' in refusal(network, member, 'r1')
            assert member.post.traffic(network.now).contacts['r1'].log == first.log.id
            assert member.post.traffic(network.now).dropped['duplicate_name'] > 5
            assert len(member.numbers(first.log)) == 18
        assert not third.numbers(second.log)
        dead, alive = (first, second) if dies == 'first' else (second, first)
        network.kill(dead)
        network.run(9)
        assert [refusal(network, member, 'r1') for member in (alive, third, late)] == [''] * 3
        assert len(third.numbers(alive.log)) == alive.written


@pytest.mark.parametrize('seed', range(3))
def test_of_two_that_start_together_all_refuse_the_same(seed):
    with Network(seed, most_delay=2) as network:
        twins, others = [network.join('r1') for _ in range(2)], [network.join(name) for name in ('r2', 'r3')]
        network.run(8, twins)
        (kept,) = [one for one in twins if 'refuses the other' in one.said()]
        assert {one.post.traffic(network.now).contacts['r1'].log for one in others} == {kept.log.id}
        assert all(len(one.numbers(kept.log)) == 8 for one in others)


def test_quick_restarts_and_the_logs_that_they_leave_are_no_second_node():
    with Network(most_delay=4) as network:
        peer, lives = network.join('peer'), []
        for seconds in (6, 4, 0.6, 0.6, 8):
            if lives:
                network.kill(lives[-1])
            lives.append(network.join('r1'))
            network.run(seconds, lives[-1:])
        network.run(3)
        assert lives[-1].read == peer.read
        assert len(peer.numbers(lives[-1].log)) == 8
        assert [one.said() for one in (peer, *lives)] == [''] * 6


# Floods.


def test_a_flood_is_cut_to_a_rate_and_starves_nobody(network):
    robot, peer = network.join('r0'), network.join('r2')
    heavy = Contents(observations=observations_of(np.random.default_rng(0), False)[1:2] * 50)
    sheet = message_in(parcel_of(LOG, 0, heavy))
    for turn in range(5):
        numbers = range(300 * turn, 300 * turn + 300)
        parcels = [sheet._replace(sheets=[sheet.sheets[0]._replace(number=number)]) for number in numbers]
        peer.write()
        traffic = hear(network, robot, [wire.encode(wire.Sender('r1', 1), one) for one in parcels])
    assert traffic.pages < 200
    assert traffic.dropped['flood'] > 1300
    assert 'from r1, which sends far more' in robot.said()
    assert robot.numbers(peer.log) == [0, 1, 2, 3]


def test_a_peer_that_lists_what_it_never_sends_holds_up_no_catch_up(network):
    holder = network.join('holder')
    holder.write(300)
    network.run(1)
    late = network.join('late')
    for turn in range(25):
        holdings = [(holder.log.id, 0, 10**6), *((1 + 79 * turn + log, 0, 10**6) for log in range(79))]
        statement = wire.Statement(False, None, False, NO_LOG, 0, 0, Listing(holdings, False))
        hear(network, late, [wire.encode(wire.Sender('liar', holder.log.id), statement)])
    assert len(late.numbers(holder.log)) == 300


def test_pages_out_of_order_and_names_are_limited(network):
    robot = network.join('r0')
    assert hear(network, robot, [parcel_of(LOG, number) for number in (WINDOW - 1, WINDOW, 2**31)]).pages == 1
    logs = [log_of(False, f'n{number}')._replace(id=100 + number) for number in range(200)]
    traffic = hear(network, robot, [parcel_of(log, 0) for log in logs])
    assert (len(traffic.contacts), traffic.dropped) == (MOST_ROBOTS, {'too_many_robots': 201 - MOST_ROBOTS})
    traffic = hear(network, robot, [parcel_of(logs[-1], 0, sender=wire.Sender('r1', 1))])
    assert (traffic.pages, traffic.dropped['too_many_logs']) == (MOST_ROBOTS, 1)


def test_ever_new_refused_names_leave_few_notices(network):
    robot = network.join('r0')
    for turn in range(4):
        good = [parcel_of(log_of(False, f'n{turn}_{number}'), 0) for number in range(100)]
        hear(network, robot, [sealed(bytes([wire.VERSION + 1]) + one[9:]) for one in good])
        network.now += 10 * SECOND
    assert len(robot.notices.by_key) == MOST_ROBOTS + 1
    assert 'n3_' in robot.said()


def test_a_robots_logs_are_limited_and_forgotten_ones_give_way(network, monkeypatch):
    monkeypatch.setattr(library, 'MOST_LOGS', 3)
    robot = network.join('r0', keep_history=1.0)
    traffic = hear(network, robot, [parcel_of(LOG._replace(id=100 + log), 0) for log in range(5)])
    assert (traffic.pages, traffic.dropped) == (3, {'too_many_logs': 2})
    network.date_at_start += 2 * DAY
    network.run(3)
    traffic = hear(network, robot, [parcel_of(LOG._replace(id=200 + log), 0) for log in range(4)])
    assert (traffic.pages, traffic.dropped) == (3, {'too_many_logs': 3})


def test_memory_does_not_grow_with_the_pages(network):
    post, sizes = network.join('r0').post, []
    tracemalloc.start()
    for turn in range(30):
        post.exchange([parcel_of(LOG, 100 * turn + number) for number in range(100)], 2 * turn * SECOND, START)
        if turn in (9, 29):
            gc.collect()
            sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert sizes[1] - sizes[0] < 8 * 2000  # Less than a pointer for each.
    assert len(post.read(10_000)) == 3000


# A damaged archive.


@pytest.mark.parametrize('has_peer', [True, False])
@pytest.mark.parametrize(
    'harm',
    [
        "UPDATE pages SET data = CAST(data || 'x' AS BLOB) WHERE number IN (3, 4)",
        "UPDATE pages SET data = 'text' WHERE number IN (3, 4)",
        'UPDATE pages SET data = (SELECT data FROM pages WHERE number = 0) WHERE number IN (3, 4)',
        'DELETE FROM pages WHERE number IN (3, 4)',
    ],
)
def test_a_damaged_stored_page_is_named_and_fetched_again_or_skipped(network, tmp_path, harm, has_peer):
    robot, peer = network.join('r1', tmp_path / 'r1.db'), network.join('r2')
    network.run(8, [robot])
    network.kill(robot)
    if not has_peer:
        network.kill(peer)
    with closing(sqlite3.connect(robot.path, isolation_level=None)) as db:
        db.execute(harm)
    again = network.join('r1', robot.path)
    network.run(8)
    late = network.join('late')
    network.run(3)
    expected = [marked(robot.log, number) if has_peer or number not in (3, 4) else Contents() for number in range(8)]
    assert [[page.contents for page in one.read[robot.log.id]] for one in (again, late)] == [expected] * 2
    assert 'of a log of r1 is damaged' in again.said()
    assert ('they are skipped' in again.said()) != has_peer
    assert again.post.traffic(network.now).pages == 8


def test_a_damaged_stored_log_is_named_and_fetched_again(network, tmp_path):
    robot = network.join('r1', tmp_path / 'r1.db')
    network.join('r2')
    network.run(3, [robot])
    network.kill(robot)
    with closing(sqlite3.connect(robot.path, isolation_level=None)) as db:
        db.execute('UPDATE logs SET data = substr(data, 2)')
    again = network.join('r1', robot.path)
    network.run(6)
    assert again.read == robot.read
    assert ('state_file', 'damaged_log') in again.archive.notices.by_key
