"""Closures after a long drift, against the truth of a simulated circuit."""

import numpy as np
import pytest

from long_loops import Circuit, as_same_place
from support import AUTO, Run, at, configure

both = pytest.mark.parametrize('planar', [True, False])
SECOND_LAP = np.arange(121, 160, 2)


def causes(run, start, end):
    """One for each fused pose between these times. It is empty while health is `ok`."""
    during = (at(start) <= run.live.stamps) & (run.live.stamps < at(end))
    return [health.cause * (health.level != 'ok') for health, is_in in zip(run.healths, during, strict=True) if is_in]


def look_alike(circuit):
    """For 12 s the robot seems to be where it was 40 s earlier, which is 66 m away."""
    return circuit.closures(np.arange(60, 72), back=40)


@both
@pytest.mark.parametrize('turn_error', [1.4, -1.4])
def test_a_radian_of_drift_is_no_kidnapping(planar, turn_error):
    circuit = Circuit(160, 1, planar, turn_error=turn_error)
    run = circuit.run(circuit.closures(SECOND_LAP))
    assert circuit.errors(run.live).max() > 30
    assert circuit.errors(run.smoothed()).max() < 3
    assert 'readmitted' not in run.notices()
    assert run.counts('loop_closure')['used'] == len(SECOND_LAP)
    assert run.is_ok[-1]


@both
@pytest.mark.parametrize('false', [[112], [112, 113, 114]])
def test_a_false_leap_is_never_relied_on_and_is_undone(planar, false):
    circuit = Circuit(160, 0, planar, turn_noise=0.04)
    true = circuit.closures(SECOND_LAP[7:])
    run = circuit.run(circuit.closures(false, back=110) + true)
    assert circuit.errors(run.live.after(115))[0] > 12  # It passed the gate.
    assert circuit.drive.seconds_misled(run.live) < 1
    assert all('the map is in doubt' in cause for cause in causes(run, 124, 134))
    np.testing.assert_allclose(run.smoothed().poses[:, :3], circuit.run(true).smoothed().poses[:, :3], atol=0.1)


def test_a_true_leap_is_used_at_once_and_its_doubt_ends_with_the_next_closures():
    circuit = Circuit(160, 2, turn_noise=0.04)
    run = circuit.run(circuit.closures([121, 150]))
    errors = circuit.errors(run.live.after(120))
    assert errors[0] > 10 > 1 > errors[4]
    assert all('the map is in doubt' in cause for cause in causes(run, 133, 149))
    assert run.is_ok[-1]


@both
def test_places_that_look_alike_put_the_map_in_doubt_until_true_closures_undo_their_jump(planar):
    circuit = Circuit(160, 0, planar)
    run = circuit.run(look_alike(circuit) + circuit.closures(SECOND_LAP))
    assert circuit.errors(run.live.after(80))[0] > 50
    assert circuit.drive.seconds_misled(run.live) < 1
    assert all('the map is in doubt' in cause for cause in causes(run, 70, 120))
    assert circuit.errors(run.smoothed()).max() < 3
    assert not any(edge.slack for edge in run.graph.edges.values())
    assert run.is_ok[-1]


@pytest.mark.parametrize('metres', [3, 20])
def test_a_robot_that_was_carried_is_readmitted_and_health_recovers(metres):
    circuit = Circuit(190, 1)
    run = circuit.run(
        circuit.closures(range(121, 150)) + circuit.closures(range(150, 190), off=(metres, 0, 0, 0, 0, 0))
    )
    errors = circuit.drive.errors(run.live.after(149))[:, :2]
    np.testing.assert_allclose(errors[0] - errors[24], (metres, 0), atol=0.5)
    assert 'readmitted' in run.notices()
    assert run.is_ok[-1]


def test_unrelated_runs_of_false_closures_raise_no_alarm_however_long_the_drift():
    circuit = Circuit(118, 0)
    runs = [circuit.closures(start + np.arange(4), back=20 + start % 23) for start in range(45, 110, 6)]
    run = circuit.run([one for closures in runs for one in closures])
    assert not any(causes(run, 1, 118))
    assert not run.counts('loop_closure')['used']


def test_closures_that_only_say_the_same_place_are_not_taken_as_exact():
    """Each lap is recognised in both earlier ones, so the closures agree with each other exactly."""
    circuit, random = Circuit(360, 0), np.random.default_rng(0)
    times = np.arange(1, 119, 4)
    second, third = (times + lap + random.normal(0, 0.25, len(times)).round(2) for lap in (120, 240))
    pairs = [*zip(times, second, strict=True), *zip(times, third, strict=True), *zip(second, third, strict=True)]
    run = circuit.run(as_same_place([circuit.closures([now], back=now - then)[0] for then, now in pairs]))
    assert run.counts('loop_closure')['used'] == len(pairs)
    steps = np.diff(circuit.drive.errors(run.smoothed(8))[:, :2], axis=0)
    assert np.sqrt(np.mean(steps**2)) < 0.18  # Taken as exact, they give 0.21.


@pytest.mark.parametrize('story', [look_alike, lambda circuit: circuit.closures([112], back=110)], ids=['jump', 'leap'])
def test_restarts_change_nothing_of_a_doubt_or_its_end(tmp_path, story):
    circuit = Circuit(160, 0, turn_noise=0.02)
    events, config = circuit.events(story(circuit) + circuit.closures(SECOND_LAP[5:])), configure(AUTO, two_d_mode=True)
    unbroken, estimates = Run(config), []
    for start in range(0, 161, 7):
        part = [one for one in events if at(start) <= one.arrival < at(start + 7)]
        broken = Run(config, part, path=tmp_path / 'map.db').save()
        broken.store.close()
        unbroken.feed(part).save()
        estimates += broken.estimates
    broken.estimates = estimates
    assert circuit.errors(unbroken.live).max() > 8 > 5 > circuit.errors(unbroken.live)[-1]
    np.testing.assert_allclose(broken.live.poses, unbroken.live.poses, atol=0.05)
    np.testing.assert_allclose(broken.live.covariances[:, 0, 0], unbroken.live.covariances[:, 0, 0], rtol=0.15)
