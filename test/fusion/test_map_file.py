"""A robot localises in a map that another has made."""

import shutil
import sqlite3
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg

from se3_manifold import SE3, InputError
from se3_manifold.fusion.back import thinning
from se3_manifold.fusion.readings import NO_COVARIANCE, SECOND, Reading
from se3_manifold.io.state import Store
from se3_manifold.workbench.scenes.warehouse import BASE_T_CAMERA, TAGS, Warehouse
from se3_manifold.workbench.simulation import Event
from support import ODOM, ROOT, Run, changed, configure, diagonal, merged
from warehouse_drives import CLOSURE_SOURCES, NAMES, SOURCES, Drive, first_sighting, make_map, map_closures, survey

FIRST_DAY = Warehouse()
ORIGIN = FIRST_DAY.truth(np.array(FIRST_DAY.start))  # Of a map without a survey.
NEXT_DAY = Warehouse(seed=1, seconds=40, start=5 * SECOND, phase=0.2)


@pytest.fixture(scope='module')
def maps(tmp_path_factory):
    """By `two_d_mode`."""
    paths = {planar: tmp_path_factory.mktemp('maps') / 'map.db' for planar in (True, False)}
    for planar, path in paths.items():
        make_map(path, two_d_mode=planar)
    return {planar: str(path) for planar, path in paths.items()}


@pytest.mark.parametrize('planar', [True, False])
@pytest.mark.parametrize('start', [5 * SECOND, FIRST_DAY.start], ids=['in 1970', 'the same stamps'])
def test_it_starts_anywhere_on_any_clock(maps, planar, start):
    scene = replace(NEXT_DAY, start=start, seconds=20)
    drive, first = Drive(scene, map_file=maps[planar], two_d_mode=planar), first_sighting(scene)
    before, after = drive.seconds < first - 0.1, drive.seconds > first + 0.5
    assert before.sum() > 20
    assert not drive.is_ok[before].any()
    assert drive.live.covariances[before, 0, 0].min() > 1e5
    assert drive.is_ok[after].all()
    metres, sigmas = drive.errors(frame=ORIGIN)
    assert metres[after].max() < 0.3
    assert sigmas[after].max() < 3


def test_it_is_as_gtsam_finds_it_with_both_drives_in_one_graph(tmp_path):
    gtsam, scene = pytest.importorskip('gtsam'), replace(NEXT_DAY, seconds=30)
    sources = {'odom': ODOM, 'tags': {**SOURCES['tags'], 'covariance': 'model', 'stddev': [0.03] * 3 + [0.02] * 3}}
    make_map(tmp_path / 'map.db', sources=sources)
    ours = Drive(scene, sources=sources, map_file=str(tmp_path / 'map.db')).live

    def planar(pose):
        return gtsam.Pose2(*pose.as_ypr()[[0, 1, 3]])

    graph, start = gtsam.NonlinearFactorGraph(), gtsam.Values()
    for key, tag in enumerate(TAGS.values()):
        start.insert(key, gtsam.Pose2(*(ORIGIN.inverse() @ tag).translation[:2], planar(ORIGIN.inverse()).theta()))
    for day in (FIRST_DAY, scene):
        steps = [one.reading for one in day.odometry()]
        first, poses = start.size(), SE3.from_quat_xyzw([one.values for one in steps])
        truth = ORIGIN.inverse() @ day.truth(np.array([one.stamp for one in steps]))
        noise = gtsam.noiseModel.Diagonal.Sigmas(np.array(day.drift)[[0, 1, 5]] / np.sqrt(20))
        for k in range(len(steps)):
            start.insert(first + k, planar(truth[k]))
            if k:
                graph.add(
                    gtsam.BetweenFactorPose2(first + k - 1, first + k, planar(poses[k - 1].inverse() @ poses[k]), noise)
                )
        for seen in (one.reading for one in day.sightings()):  # Each is a quarter of a step after the odometry.
            k, share = divmod((seen.stamp - day.start) * 20 / SECOND, 1)
            to_camera = SE3.exp(share * (poses[int(k)].inverse() @ poses[int(k) + 1]).log()) @ BASE_T_CAMERA
            levelled = (
                to_camera
                @ SE3.from_quat_xyzw(seen.values)
                @ SE3.from_parts(TAGS[seen.child].rotation.inverse(), [0, 0, 0])
            )
            noise = gtsam.noiseModel.Diagonal.Sigmas([0.03, 0.03, 0.02])
            graph.add(gtsam.BetweenFactorPose2(first + int(k), NAMES.index(seen.child), planar(levelled), noise))
    graph.add(gtsam.PriorFactorPose2(len(TAGS), gtsam.Pose2(), gtsam.noiseModel.Isotropic.Sigma(3, 1e-6)))
    best, last = gtsam.LevenbergMarquardtOptimizer(graph, start).optimize(), start.size() - 1
    axes = best.atPose2(last).rotation().matrix()
    covariance = axes @ gtsam.Marginals(graph, best).marginalCovariance(last)[:2, :2] @ axes.T
    error = ours.poses[-1, :2] - best.atPose2(last).translation()
    assert error @ np.linalg.solve(covariance, error) < 0.5**2
    np.testing.assert_allclose(scipy.linalg.eigvalsh(ours.covariances[-1, :2, :2], covariance), 1, atol=0.25)


def test_lap_after_lap_the_graph_stays_small_and_the_map_s_error_is_not_averaged_away(maps, monkeypatch):
    monkeypatch.setattr(thinning, 'WINDOW', 100)
    drive = Drive(replace(NEXT_DAY, seconds=5 * 45), map_file=maps[True])
    assert len(drive.graph.vertices()) <= 100 + len(TAGS) + 2
    assert sum(len(drive.graph.factors_at(key)) for key in drive.graph.vertices()) < 500
    second_lap, last_lap = drive.live.covariances[900:1800, 0, 0], drive.live.covariances[-900:, 0, 0]
    assert last_lap.mean() / second_lap.mean() == pytest.approx(1, abs=0.25)
    assert drive.errors(frame=ORIGIN)[1][drive.is_ok].max() < 3.5
    metres, sigmas = drive.errors(drive.smoothed(20), ORIGIN)
    assert metres.max() < 0.3 and sigmas.max() < 4


@pytest.mark.parametrize('start', [5 * SECOND, FIRST_DAY.start, 2 * FIRST_DAY.start], ids=['behind', 'same', 'ahead'])
def test_closures_to_the_map_s_stamps_localise_it_although_the_first_is_false(maps, start):
    scene = replace(NEXT_DAY, start=start, seconds=60)
    false, closures = (
        map_closures(scene, FIRST_DAY, false_share=1.0)[0],
        map_closures(scene, FIRST_DAY, false_share=0.2),
    )
    drive = Drive(scene, merged(scene.odometry(), [false, *closures[1:]]), sources=CLOSURE_SOURCES, map_file=maps[True])
    metres, sigmas = drive.errors(frame=ORIGIN)
    assert metres[drive.is_ok].max() < 0.3
    assert sigmas[drive.is_ok].max() < 3.5
    assert drive.is_ok[drive.seconds > 10].all()
    assert drive.counts('closures')['used'] > 40


def test_closures_to_its_own_past_do_not_localise_it(maps):
    scene = replace(NEXT_DAY, start=FIRST_DAY.start, seconds=60)
    own = [one for one in map_closures(scene, replace(scene, seconds=45.0)) if one.arrival > scene.start + 47 * SECOND]
    drive = Drive(scene, merged(scene.odometry(), own), sources=CLOSURE_SOURCES, map_file=maps[True])
    assert drive.counts('closures')['used'] == len(own)
    assert not drive.estimates[-1].localised


@pytest.mark.parametrize('number', [3, 6], ids=['the first', 'a later one'])
def test_a_tag_that_was_moved_since_is_named(maps, number):
    moved = {**TAGS, NAMES[number]: SE3.from_ypr([1.0, 0, 0, 0, 0, 0]) @ TAGS[NAMES[number]]}
    drive = Drive(NEXT_DAY, merged(NEXT_DAY.odometry(), NEXT_DAY.sightings(moved)), map_file=maps[True])
    assert drive.named() == {NAMES[number]}
    assert drive.is_ok[-1]
    assert drive.errors(frame=ORIGIN)[1][-100:].max() < 3


def test_two_tags_outvote_a_wrong_initialpose(maps):
    wrong = SE3.from_ypr([6, 0, 0, 0, 0, 0]) @ ORIGIN.inverse() @ NEXT_DAY.truth(np.array(NEXT_DAY.start))
    stamp, covariance = NEXT_DAY.start + SECOND // 20, diagonal([0.25, 0.25, 0, 0, 0, 0.07])
    click = Event(
        stamp, 'initialpose', Reading(stamp, 'map', '', tuple(wrong.as_quat_xyzw()), covariance, NO_COVARIANCE)
    )
    drive = Drive(NEXT_DAY, merged([click], NEXT_DAY.events()), map_file=maps[True])
    assert drive.estimates[10].localised
    assert not drive.is_ok[(drive.seconds > 3) & (drive.errors(frame=ORIGIN)[0] > 0.5)].any()
    assert drive.is_ok[-1]


def test_tags_without_an_orientation_localise_it_once_there_are_two(maps):
    points = (changed(one, values=(*one.reading.values[:3], 0.0, 0.0, 0.0, 0.0)) for one in NEXT_DAY.sightings())
    drive = Drive(NEXT_DAY, merged(NEXT_DAY.odometry(), points), map_file=maps[True])
    assert drive.seconds[drive.is_ok][0] == pytest.approx(first_sighting(NEXT_DAY, NAMES[4:5]), abs=0.3)
    assert drive.errors(frame=ORIGIN)[1][drive.is_ok].max() < 3.5


def test_after_a_reset_it_localises_in_the_same_map_again(maps):
    events = list(NEXT_DAY.events())
    drive = Drive(NEXT_DAY, events[:300], map_file=maps[True])
    drive.engine.start_new_map()
    drive.feed(events[300:])
    assert not drive.is_ok[250:].all()
    assert drive.is_ok[-1] and drive.errors(frame=ORIGIN)[0][-1] < 0.3


@pytest.mark.parametrize('version', [1, 4])
def test_an_older_file_serves_as_it_is_with_its_datum(tmp_path, version):
    path = tmp_path / 'map.db'
    shutil.copy(ROOT / f'test/data/state_v{version}_se3.db', path)
    before, sources = path.read_bytes(), {**SOURCES, **CLOSURE_SOURCES, 'gps': {'role': 'gnss'}}
    run = Run(configure(sources, map_file=str(path)))
    assert run.front.datum.latitude == 48.1
    np.testing.assert_allclose(run.queries.landmarks()['tag'][:3], [3, 4, 0], atol=0.2)
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]


def test_a_file_that_a_node_is_still_writing_serves_as_of_one_commit(tmp_path, monkeypatch):
    events = list(FIRST_DAY.events())
    mapper, copy = Drive(FIRST_DAY, events[:300], path=tmp_path / 'map.db').save(), Store.take_history_of

    def copy_after_another_commit(*arguments):
        mapper.feed(events[300:400]).save()
        copy(*arguments)

    monkeypatch.setattr(Store, 'take_history_of', copy_after_another_commit)
    assert NAMES[0] in Drive(NEXT_DAY, (), map_file=str(tmp_path / 'map.db')).queries.landmarks()


def damaged(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2 :] = bytes(len(data) - len(data) // 2)
    path.write_bytes(data)


def newer(path):
    with closing(sqlite3.connect(path)) as db:
        db.execute('PRAGMA user_version = 99')


@pytest.mark.parametrize(
    ('spoil', 'parameters', 'cause'),
    [
        (lambda path: path.unlink(), {}, 'does not exist'),
        (lambda path: path.write_bytes(b''), {}, 'holds no map'),
        (lambda path: path.write_text('landmarks: {}'), {}, 'damaged'),
        (damaged, {}, 'damaged'),
        (newer, {}, 'newer'),
        (lambda path: shutil.copy(ROOT / 'test/data/state_v5_localised.db', path), {}, 'no map itself'),
        (None, {'two_d_mode': False}, 'made with two_d_mode: true'),
        (None, {'state_file': 'link.db'}, 'also the state_file'),
        (None, {'sources': {**SOURCES, 'gps': {'role': 'gnss'}}}, 'has no datum'),
    ],
)
def test_a_file_that_cannot_serve_is_refused_with_the_cause(maps, tmp_path, monkeypatch, spoil, parameters, cause):
    monkeypatch.chdir(tmp_path)
    path = tmp_path / 'map.db'
    shutil.copy(maps[True], path)
    (tmp_path / 'link.db').symlink_to(path)
    if spoil:
        spoil(path)
    with pytest.raises(InputError, match=f'map_file: .*map.db.*{cause}'):
        Drive(NEXT_DAY, (), map_file=str(path), **parameters)


def test_a_state_file_with_a_map_of_its_own_is_not_thinned_away(maps, tmp_path):
    make_map(tmp_path / 'own.db', replace(FIRST_DAY, seconds=5), landmarks=survey(7))
    with pytest.raises(InputError, match='a map of its own'):
        Drive(NEXT_DAY, (), path=tmp_path / 'own.db', map_file=maps[True])
