import gzip
import re
from dataclasses import replace

import numpy as np
import pytest

from se3_manifold import SE2, SE3, GraphWarning, InputError, read_graph
from support import shared

PLANAR = 'VERTEX_SE2 0 0 0 0\nVERTEX_SE2 1 1.5 0 0.25\nEDGE_SE2 0 1 1.25 0 0.5 10 1 2 20 3 30\n'
DIAGONAL = ' '.join(map(str, np.diag([100, 100, 100, 400, 400, 400])[np.triu_indices(6)]))


@pytest.fixture
def read(tmp_path):
    def from_text(text):
        (tmp_path / 'graph').write_bytes(text if isinstance(text, bytes) else text.encode())
        return read_graph(tmp_path / 'graph')

    return from_text


def assert_same(one, other):
    for name in ('ids', 'fixed', 'first', 'second', 'information'):
        np.testing.assert_allclose(getattr(one, name), getattr(other, name), rtol=1e-14)
    for name in ('poses', 'measured'):
        np.testing.assert_allclose(getattr(one, name).as_matrix(), getattr(other, name).as_matrix(), atol=1e-13)


@pytest.mark.parametrize(
    'text',
    [
        PLANAR.replace('\n', '\r\n'),
        PLANAR.replace('\n', '\r'),
        PLANAR.encode('utf-8-sig'),
        PLANAR.encode('utf-16'),
        '# Gelände\n'.encode('latin-1') + PLANAR.encode(),
        PLANAR.replace(' ', '\t'),
        PLANAR.replace('.', ','),
        '\n# A comment\n' + PLANAR.replace('\n', '  # more\n\n'),
        PLANAR.rstrip(),
        PLANAR.lower().replace(' ', '\u2009'),
        '\n'.join(PLANAR.splitlines()[::-1]),
        gzip.compress(PLANAR.encode(), mtime=0),
        'VERTEX2 0 0 0 0\nVERTEX2 1 1.5 0 0.25\nEDGE2 0 1 1.25 0 0.5 10 1 20 30 2 3\n',
    ],
    ids=range(13),
)
def test_a_file_as_people_save_it_reads_like_a_clean_one(read, text):
    clean = read(PLANAR)
    np.testing.assert_array_equal(clean.information, [[[10, 1, 2], [1, 20, 3], [2, 3, 30]]])
    assert_same(read(text), clean)


@pytest.mark.parametrize(
    ('line', 'cause'),
    [
        ('EDGE_SE2 0 1 1 0 0', 'needs 11 values, and has 5'),
        ('EDGE_SE2 0 1 1 0 zero 1 0 0 1 0 1', "'zero' is not a number"),
        ('EDGE_SE2 0 1 1 0 nan 1 0 0 1 0 1', 'NaN'),
        ('EDGE_SE2 0 7 1 0 0 1 0 0 1 0 1', 'vertex 7, which is missing'),
        ('EDGE_SE2 0 -1 1 0 0 1 0 0 1 0 1', "'-1' is not an id"),
        ('VERTEX_SE2 1 9 9 0', 'already given'),
        ('VERTEX_SE3:QUAT 2 0 0 0 0 0 0 1', 'planar or spatial'),
        ('ODOMETRY 0 1 1 0 2 1 0 4 11 0 1', 'the covariance is singular'),
        ('FIX 5', 'vertex 5 is missing'),
        (f'EDGE_SE2 0 {2**64} 1 0 0 1 0 0 1 0 1', 'is not an id'),
        ('VERTEX_SE2 2 0 0 0 0', 'needs 4 values, and has 5'),
        ('x' * 200_000, 'not a text file'),
    ],
    ids=range(12),
)
def test_a_bad_line_is_named_by_file_and_line(read, line, cause):
    with pytest.raises(InputError, match=f'graph:4: .*{cause}'):
        read(PLANAR + line)


def test_every_number_is_read_as_python_reads_it(read):
    random = np.random.default_rng(0)
    sizes = random.normal(size=600) * 10.0 ** random.integers(-12, 12, 600)
    words = [form % size for size in sizes.tolist() for form in ('%r', '%.6f', '%.9f', '%.15g', '%.16g', '%.3E', '%d')]
    words += ['+1.5', '-.5', '5.', '007', '1_000', '٤٢', '4.9e-324', '1e-999', '9007199254740993', '0.' + '3' * 400]
    data = read(''.join(f'VERTEX_SE2 {name} {word} 0 0\n' for name, word in enumerate(words)))
    assert data.poses.translation[:, 0].tolist() == list(map(float, words))


@pytest.mark.parametrize('word', ['-', '.', '1.2.3', '1e', '0x10', '1-2', '--1', '1.5m', 'é', '8e-_1', 'nan(1)'])
def test_a_word_that_only_starts_like_a_number_is_refused(read, word):
    with pytest.raises(InputError, match=re.escape(f"graph:4: '{word}' is not a number")):
        read(f'{PLANAR}VERTEX_SE2 2 0 0 {word}')


@pytest.mark.parametrize('ending', ['\n', '\r\n', '\r'])
@pytest.mark.parametrize(('line', 'cause'), [('EDGE_SE2 0 1', 'needs 11'), ('\0', 'not a text'), ('FIX 5', 'missing')])
def test_lines_are_counted_through_a_long_file(read, ending, line, cause):
    with pytest.raises(InputError, match=f'graph:12001: .*{cause}'):
        read(((PLANAR + '\n') * 3000 + line + '\n' + PLANAR).replace('\n', ending))


def test_an_edge3_without_information_gets_the_identity(read):
    data = read(f'EDGE3 0 1 1 0 0 0 0 0 {DIAGONAL}\nedge3 1 2 1 0 0 0 0 0\nEDGE3 2 3 1 0 0 0 0 0')
    np.testing.assert_allclose(data.information[:, 0, 0], [100, 1, 1])
    assert len(data.warnings) == 1 and 'graph:2: EDGE3 without information' in data.warnings[0]


def test_lines_that_are_not_modelled_are_counted(read):
    assert "2 'ROBOTLASER1'" in read(PLANAR + 'ROBOTLASER1 0 1\n' * 2).warnings[0]


def test_an_indefinite_information_matrix_is_mended_and_reported(read):
    data = read(PLANAR + 'EDGE_SE2 0 1 1 0 0 1 2 0 1 0 1')
    assert 'graph:4: indefinite' in data.warnings[0]
    np.testing.assert_allclose(np.linalg.eigvalsh(data.information[1]), [0, 1, 3], atol=1e-9)


def test_a_huge_information_matrix_of_rank_one_solves_robustly(read):
    graph = read(PLANAR + 'VERTEX_SE2 2 2 0 0\nEDGE_SE2 0 2 3 0 0 1e20 1e20 0 1e20 0 0').to_graph()
    with pytest.warns(GraphWarning, match='unobserved'):
        assert graph.optimize(robust=True).chi2_final < 1e-3


def test_rotation_information_is_of_half_angles(read, tmp_path):
    turned = f'{np.sin(0.05)} 0 0 {np.cos(0.05)}'
    vertices = f'VERTEX_SE3:QUAT 0 0 0 0 0 0 0 1\nVERTEX_SE3:QUAT 1 0 0 0 {turned}\n'
    data = read(f'{vertices}EDGE_SE3:QUAT 0 1 0 0 0 0 0 0 1 {DIAGONAL}')
    assert data.to_graph().chi2() == pytest.approx(0.99917, abs=1e-5)
    data.write(tmp_path / 'out.g2o')
    assert (tmp_path / 'out.g2o').read_text().split()[-1] == '400.0'


def test_the_translation_of_an_edge3_is_weighed_as_it_is_written(read):
    information = ' '.join(map(str, np.diag([100, 1, 1, 1, 1, 1])[np.triu_indices(6)]))
    turn = f'0 0 {np.pi / 2}'
    data = read(f'VERTEX3 0 0 0 0 0 0 0\nVERTEX3 1 0 1 0 {turn}\nEDGE3 0 1 0 0 0 {turn} {information}')
    assert data.to_graph().chi2() == pytest.approx(100)  # The error is 1 m along the measurement's own x.


@pytest.mark.parametrize(
    ('roll_pitch_yaw', 'cost'),  # The initial chi2 that the program g2o (2019.11.23) prints for the same file.
    [
        ('0.02 -0.01 0.03', 52.665401),
        ('0.4 -0.7 1.2', 155.878670),
        ('-2.8 0.3 0.5', 96.048112),
        ('0.3 1.2 -2.9', 1662.103550),
        ('2.9 0.2 -2.6', 163.800580),
    ],
)
def test_an_edge3_costs_what_it_does_in_g2o(read, roll_pitch_yaw, cost):
    vertices = 'VERTEX3 0 0 0 0 0 0 0\nVERTEX3 1 1 2 3 0.3 -0.2 0.9\n'
    data = read(f'{vertices}EDGE3 0 1 2 1 2.5 {roll_pitch_yaw} 9 1 0 2 0 1 8 1 0 2 0 7 1 0 2 60 5 1 50 3 40')
    assert data.to_graph().chi2() == pytest.approx(cost, rel=1e-7)


@pytest.mark.filterwarnings('ignore::se3_manifold.GraphWarning')
@pytest.mark.parametrize('roll_pitch_yaw', [f'0 {np.pi / 2} 0', f'0 0 {np.pi}', f'{-np.pi} 0 0'])
def test_an_edge3_at_gimbal_lock_or_a_half_turn_solves(read, roll_pitch_yaw):
    graph = read(f'EDGE3 0 1 1 0 0 {roll_pitch_yaw} {DIAGONAL}\nEDGE3 0 1 2 0 0 {roll_pitch_yaw} {DIAGONAL}').to_graph()
    assert graph.optimize().chi2_final == pytest.approx(50)


def test_without_vertices_any_ids_and_directions_are_chained(read):
    big = 2**64 - 1
    data = read(f'EDGE_SE2 {big} 40 -2 0 0 1 0 0 1 0 1\nEDGE_SE2 7 40 1 0 0 1 0 0 1 0 1\n')
    assert data.ids.tolist() == [7, 40, big]
    np.testing.assert_allclose(data.poses.translation[:, 0], [0, 1, 3])


def random_graph(read, group):
    random = np.random.default_rng(0)
    roots = random.normal(size=(4, group.dof, group.dof))
    return replace(
        read(PLANAR),
        ids=np.array([3, 10, 11]),
        poses=group.exp(random.normal(size=(3, group.dof))),
        fixed=np.array([1]),
        first=np.array([0, 2, 0, -1]),
        second=np.array([1, 1, 2, 2]),
        measured=group.exp(random.normal(size=(4, group.dof))),
        information=roots @ roots.transpose(0, 2, 1),
    )


@pytest.mark.parametrize('group', [SE2, SE3])
@pytest.mark.parametrize('name', ['out.g2o', 'out.g2o.gz'])
def test_what_is_written_reads_back(read, tmp_path, group, name):
    data = random_graph(read, group)
    data.write(tmp_path / name)
    assert_same(read_graph(tmp_path / name), data)


@pytest.mark.parametrize('group', [SE2, SE3])
def test_g2o_reads_it_and_finds_the_same_cost(read, tmp_path, group):
    g2o = pytest.importorskip('g2opy')
    data = random_graph(read, group)
    data.write(tmp_path / 'out.g2o')
    theirs = g2o.SparseOptimizer()
    assert theirs.load(str(tmp_path / 'out.g2o'))
    theirs.initialize_optimization()
    theirs.compute_active_errors()
    assert len(theirs.edges()) == 4
    assert theirs.active_chi2() == pytest.approx(data.to_graph().chi2(), rel=1e-9)


@pytest.mark.parametrize('group', [SE2, SE3])
def test_gtsam_reads_it(read, tmp_path, group):
    gtsam = pytest.importorskip('gtsam')
    data = random_graph(read, group)
    data.write(tmp_path / 'out.g2o')
    factors, values = gtsam.readG2o(str(tmp_path / 'out.g2o'), group is SE3)
    assert factors.size() == 3  # It has no priors in this format.
    pose = (values.atPose3 if group is SE3 else values.atPose2)(10)
    np.testing.assert_allclose(pose.matrix(), data.poses[1].as_matrix(), atol=1e-12)
    np.testing.assert_allclose(factors.at(1).measured().matrix(), data.measured[1].as_matrix(), atol=1e-12)


@pytest.mark.parametrize(
    ('name', 'poses', 'warning'),
    [
        ('w100.graph', 100, 'EQUIV'),
        ('example.graph', 95, "'BR'"),
        ('sphere2500.txt.gz', 2500, ''),
        ('victoria_park.txt.gz', 6969, "'LANDMARK'"),
        ('kitti_07_no_vertices.g2o.gz', 1101, ''),
        ('example_with_vertices.g2o', 8, "'VERTEX_TRACKXYZ'"),
        ('pose2example.txt', 11, ''),
        ('pose3example.txt', 5, ''),
        ('pose3example-offdiagonal.txt', 2, ''),
        ('toyExample.g2o', 5, ''),
    ],
)
def test_every_dialect_solves(cli, tmp_path, name, poses, warning):
    summary = cli('optimize', shared(f'data/dialects/{name}'), '-o', tmp_path / 'out.g2o', '--json')
    assert summary['poses'] == poses
    assert warning in ' '.join(summary['warnings'])
    assert summary['chi2_final'] <= summary['chi2_initial'] + 1e-9
    assert read_graph(tmp_path / 'out.g2o').to_graph().chi2() == pytest.approx(summary['chi2_final'], abs=1e-9)
