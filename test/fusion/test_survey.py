"""Surveyed landmarks tie the map to the floor plan."""

from dataclasses import replace

import numpy as np
import pytest

from se3_manifold import SE3, InputError
from se3_manifold.workbench.scenes.warehouse import TAGS, Warehouse
from support import ODOM, changed, configure, merged
from warehouse_drives import NAMES, SOURCES, Drive, first_sighting, make_map, static_of, survey

LAP = Warehouse(seconds=50)  # It sees the tags 7, 0, 1, 2 and so on.


def only(scene, *numbers):
    return merged(scene.odometry(), scene.sightings({NAMES[number]: TAGS[NAMES[number]] for number in numbers}))


@pytest.mark.parametrize('planar', [True, False])
def test_two_of_three_tags_put_the_robot_and_the_third_tag_on_the_floor_plan(planar):
    scene = Warehouse()
    drive = Drive(scene, only(scene, 7, 2, 4), landmarks=survey(2, 4), two_d_mode=planar)
    first = first_sighting(scene, NAMES[2:3])
    assert not drive.is_ok[drive.seconds < first - 0.2].any()
    assert 'not localised' in drive.healths[200].cause
    assert drive.is_ok[drive.seconds > first + 1].all()
    assert drive.errors()[1][drive.is_ok].max() < 3.5
    assert drive.errors(drive.smoothed(10))[0].max() < 0.25
    third = drive.queries.landmark_map().landmarks[NAMES[7]]
    errors = np.abs(SE3.from_quat_xyzw(third.pose).minus(TAGS[NAMES[7]]))
    assert errors[:3].max() < 0.15 and errors[3:].max() < 0.1  # In the plane too, with its height and tilt.


@pytest.mark.parametrize('planar', [True, False])
def test_a_survey_without_orientations_takes_two_tags(planar):
    drive = Drive(LAP, landmarks=survey(7, 2, oriented=False), two_d_mode=planar)
    second = first_sighting(LAP, NAMES[2:3])
    assert drive.seconds[drive.is_ok][0] == pytest.approx(second, abs=0.3)
    assert drive.errors()[1][drive.is_ok].max() < 3.5


def test_map_to_tag_on_tf_static_is_a_survey_even_if_it_comes_late():
    tags, events = [static_of('map', NAMES[n], TAGS[NAMES[n]]) for n in (0, 4)], list(LAP.events())
    at_once, given = Drive(LAP, events, tags), Drive(LAP, events, landmarks=survey(0, 4))
    np.testing.assert_allclose(at_once.live.poses[:, :2], given.live.poses[:, :2], atol=1e-6)
    np.testing.assert_array_equal(at_once.is_ok, given.is_ok)
    late = Drive(LAP, events[:800])
    late.engine.add_transforms(tags)
    assert late.feed(events[800:]).errors()[0][-200:].max() < 0.3


def test_other_static_frames_in_the_map_do_not_make_the_robot_wait():
    drive = Drive(replace(LAP, seconds=3), transforms=[static_of('map', 'dock', TAGS[NAMES[0]])])
    assert drive.is_ok.all()


@pytest.mark.parametrize(
    ('tags', 'wrong'), [((7, 0, 2), 7), ((7, 0, 2), 2), ((7, 0, 2, 4, 5), 4)], ids=['first', 'last', 'after a majority']
)
def test_a_surveyed_tag_that_contradicts_the_others_is_named_and_mapped_where_it_is(tags, wrong):
    drive = Drive(Warehouse(seconds=70), landmarks=survey(*tags, moved={wrong: 2.0})).finish()
    assert drive.named() == {NAMES[wrong]}
    assert drive.is_ok[-200:].all()
    assert drive.errors()[1][-200:].max() < 3.5
    mapped = drive.queries.landmark_map().landmarks[NAMES[wrong]]
    np.testing.assert_allclose(mapped.pose[:2], TAGS[NAMES[wrong]].translation[:2], atol=0.25)


def test_of_two_that_contradict_each_other_both_are_named_and_the_covariance_covers_both():
    drive = Drive(LAP, landmarks=survey(0, 4, moved={0: 2.0}))
    later = drive.seconds > first_sighting(LAP, NAMES[4:5]) + 0.3
    assert not drive.is_ok[later].any()
    assert f'{NAMES[0]} and {NAMES[4]}' in drive.healths[-1].cause
    assert drive.errors()[1][later].max() < 3


@pytest.mark.parametrize('planar', [True, False])
def test_an_rpy_for_other_axes_than_the_detector_s_is_left_out(planar):
    flat = {name: {**entry, 'rpy': [0, 0, 0]} for name, entry in survey(7, 2).items()}
    drive = Drive(LAP, landmarks=flat, two_d_mode=planar)
    assert f'{NAMES[7]} does not hang as its `rpy` says' in drive.notices()
    assert drive.errors()[0][drive.is_ok].max() < 0.3


def test_one_flipped_first_sighting_does_not_make_health_ok():
    first, *rest = LAP.sightings()
    flipped = SE3.from_quat_xyzw(first.reading.values) @ SE3.exp([0, 0, 0, 0, 0.9, 0])
    events = merged(LAP.odometry(), [changed(first, values=tuple(flipped.as_quat_xyzw())), *rest])
    drive = Drive(LAP, events, landmarks=survey(7, 2))
    assert drive.errors()[0][drive.is_ok].max() < 0.3
    assert drive.is_ok[drive.seconds > 4].all()


def test_a_lone_surveyed_tag_is_believed_over_wheels_that_slipped_out_of_its_sight():
    def slipped(one):
        x, *rest = one.reading.values
        return changed(one, values=(x + np.interp((one.arrival - LAP.start) / 1e9, [20, 30], [0, 5]), *rest))

    scene = Warehouse(seconds=65)
    events = merged(map(slipped, scene.odometry()), scene.sightings({NAMES[0]: TAGS[NAMES[0]]}))
    sources = {'odom': ODOM, 'tags': {**SOURCES['tags'], 'readmit_after': 2.0}}
    drive = Drive(scene, events, sources=sources, landmarks=survey(0))
    assert drive.errors()[0][-1] < 0.3
    assert drive.is_ok[-1]


def test_a_survey_that_is_added_or_corrected_moves_a_saved_map(tmp_path):
    events = list(Warehouse().events())
    make_map(tmp_path / 'map.db', events=events[:1100])
    shifted = Drive(LAP, events[1100:1200], path=tmp_path / 'map.db', landmarks=survey(0, 4, moved={0: 5, 4: 5}))
    assert shifted.errors()[0][-1] == pytest.approx(5, abs=0.3)
    shifted.save().store.close()
    corrected = Drive(LAP, events[1200:1300], path=tmp_path / 'map.db', landmarks=survey(0, 4))
    assert corrected.errors()[0][-1] < 0.3
    assert corrected.is_ok[-1]


@pytest.mark.parametrize(
    ('sources', 'entry', 'cause'),
    [
        (SOURCES, {'rpy': [0, 0, 0]}, 'needs xyz'),
        (SOURCES, {'xyz': [0, 0]}, 'landmarks.tag.1.xyz: expected a list of 3'),
        (SOURCES, {'xyz': [0, 0, 0], 'stddev': [1000] * 6}, 'needs x and y'),
        ({'odom': SOURCES['odom']}, {'xyz': [0, 0, 0]}, 'no source has the role landmark'),
        ({**SOURCES, 'gps': {'role': 'gnss'}}, {'xyz': [0, 0, 0]}, 'Set the `datum`'),
    ],
)
def test_a_survey_that_cannot_work_is_refused(sources, entry, cause):
    with pytest.raises(InputError, match=cause):
        configure(sources, landmarks={'tag.1': entry})
