import gzip
import io

import numpy as np
import pytest

from se3_manifold import SE3, InputError
from se3_manifold.fusion.readings import format_stamp
from se3_manifold.io.trajectories import read_trajectory, write_rows
from support import shared

TUM = '1700000000.000000001 1.5 2 3 0 0 0.6 0.8\n1700000000.5 4.5 5 6 0.6 0 0 0.8\n'
EUROC = """#timestamp [ns],x,y,z,qw,qx,qy,qz
1700000000000000001,1.5,2,3,0.8,0,0,0.6
1700000000500000000,4.5,5,6,0.8,0.6,0,0
"""
EUROC_NAMES = (
    '#timestamp, p_RS_R_x [m], p_RS_R_y [m], p_RS_R_z [m], q_RS_w [], q_RS_x [], q_RS_y [], q_RS_z [],'
    ' v_RS_R_x [m s^-1], v_RS_R_y [m s^-1], v_RS_R_z [m s^-1], b_w_RS_S_x [rad s^-1], b_w_RS_S_y [rad s^-1],'
    ' b_w_RS_S_z [rad s^-1], b_a_RS_S_x [m s^-2], b_a_RS_S_y [m s^-2], b_a_RS_S_z [m s^-2]'
)
EUROC_TABLE = [EUROC_NAMES.split(','), *(row.split(',') + ['0.1'] * 9 for row in EUROC.splitlines()[1:])]
NANOSECONDS = TUM.replace('.000000001', '000000001').replace('0.5 ', '0500000000 ')


def euroc(columns=range(17), separator=',', first_row=0):
    return ''.join(separator.join(row[at] for at in columns) + '\n' for row in EUROC_TABLE[first_row:])


@pytest.fixture
def read(tmp_path):
    def from_text(text):
        (tmp_path / 'truth').write_bytes(text if isinstance(text, bytes) else text.encode())
        return read_trajectory(tmp_path / 'truth')

    return from_text


@pytest.mark.parametrize(
    'text',
    [
        TUM,
        EUROC,
        TUM.replace('\n', '\r\n').encode('utf-8-sig'),
        TUM.replace(' ', ','),
        TUM.replace(' ', ', '),
        TUM.replace(' ', '\t'),
        TUM.replace(' ', ';').replace('.', ','),
        TUM.replace('.', ','),
        'timestamp tx ty tz qx qy qz qw\n' + TUM,
        '# recorded by hand\n\n' + '\n'.join(TUM.splitlines()[::-1]),
        'qw,qx,qy,qz,x,y,z,time\n0.8,0,0,0.6,1.5,2,3,1700000000.000000001\n0.8,0.6,0,0,4.5,5,6,1700000000.5',
        NANOSECONDS,
        NANOSECONDS.replace(' 1.5', '.000000 1.5').replace(' 4.5', '.000000 4.5'),  # As ORB-SLAM3 writes it.
        NANOSECONDS.replace(' ', ','),
        NANOSECONDS.replace('\n', ' 0.1 0.2\n'),
        '# timestamp [ns] tx ty tz qx qy qz qw\n' + NANOSECONDS,
        euroc(),
        EUROC.replace('qz', 'qz # from the motion capture'),
        euroc(first_row=1),
        euroc(range(11), first_row=1),
        euroc(range(8)),
        euroc(separator='\t'),
        euroc(separator=';').replace('.', ','),
        euroc([0, 1, 2, 3, 5, 6, 7, 4, *range(8, 17)]),
        euroc([0, *range(8, 17), 4, 5, 6, 7, 3, 2, 1]),
        euroc(range(16, -1, -1)),
        euroc(range(12)),
        euroc().replace('#', '').replace('\n', '\n\n') * 2,
        '"' + euroc(separator='","').replace('\n', '"\n"')[:-1],
        EUROC_NAMES + '\n# Saved by a spreadsheet on a rainy day in May\n' + euroc(range(8), first_row=1),
        '# format: t east north up w x y z\n' + euroc(range(8), ' ', first_row=1),
    ],
    ids=lambda _: '',
)
def test_a_file_as_people_save_it_reads_like_a_clean_one(read, text):
    stamps, poses = read(text)
    assert stamps.tolist() == [1700000000000000001, 1700000000500000000]
    np.testing.assert_allclose(poses, [[1.5, 2, 3, 0, 0, 0.6, 0.8], [4.5, 5, 6, 0.6, 0, 0, 0.8]], atol=1e-15)


@pytest.mark.parametrize(
    ('line', 'cause'),
    [('1 2 3', '3 values'), ('1 2 3 4 0 0 0 one', 'not a number'), ('1 2 3 4 0 0 0 0', 'not of unit length')],
)
def test_a_bad_line_is_named(read, line, cause):
    with pytest.raises(InputError, match=f'truth:3: .*{cause}'):
        read(TUM + line)


def test_a_file_has_one_unit_of_time(read):
    stamps = [0, 4 * 10**9, 8 * 10**9, 10**12, 2 * 10**12]
    assert read(''.join(f'{stamp} 0 0 0 0 0 0 1\n' for stamp in stamps)).stamps.tolist() == stamps
    with pytest.raises(InputError, match='truth:5: 1700000001000000000 is no time in seconds'):
        read(TUM * 2 + '1700000001000000000 0 0 0 0 0 0 1')


def test_a_bad_value_in_reordered_columns_is_named(read):
    with pytest.raises(InputError, match="truth:3: 'n/a' is not a number"):
        read(euroc(range(16, -1, -1)).replace('4.5', 'n/a'))


def test_a_first_row_with_a_bad_stamp_is_not_taken_for_a_header(read):
    with pytest.raises(InputError, match="truth:1: 'nan' is not a number"):
        read('nan 1 2 3 0 0 0 1\n' + TUM)


@pytest.mark.parametrize(
    ('name', 'reader'),
    [
        ('KITTI_00_gt.txt', 'read_kitti_poses_file'),
        ('V102_groundtruth.csv', 'read_euroc_csv_trajectory'),
        ('freiburg1_xyz-groundtruth.txt', 'read_tum_trajectory_file'),
        ('georeferenced.tum', 'read_tum_trajectory_file'),
    ],
)
def test_public_files_read_as_evo_reads_them(tmp_path, name, reader):
    evo = pytest.importorskip('evo.tools.file_interface')
    path = shared(f'data/trajectories/{name}.gz')
    (tmp_path / name).write_bytes(gzip.decompress(path.read_bytes()))
    stamps, poses = read_trajectory(path)
    assert len(stamps) == len(poses)
    theirs = getattr(evo, reader)(tmp_path / name).poses_se3
    np.testing.assert_allclose(SE3.from_quat_xyzw(poses).as_matrix(), theirs, rtol=0, atol=1e-5)


def test_rows_are_written_with_the_digits_that_python_gives():
    random = np.random.default_rng(0)
    values = random.normal(size=(200, 43)) * 10.0 ** random.integers(-14, 14, (200, 43))
    hard = [0.0, -0.0, 5e-10, 0.5**10, 1e-4, 1e-5, 1e12, 999999999999.5, 5e-324, -1.797e308, np.inf, -np.nan]
    values[: len(hard)] = np.reshape(hard, (-1, 1))
    values[20:40] = np.nextafter(10.0 ** random.integers(-13, 13, (20, 43)), random.choice([0, np.inf], (20, 43)))
    values[40:60] = (random.integers(10**11, 10**12, (20, 43)) + 0.5) / 10.0 ** random.integers(
        0, 23, (20, 43)
    )  # Ties.
    covariances = values[:, 7:].reshape(-1, 6, 6)
    covariances = np.where(np.tri(6, dtype=bool), covariances.transpose(0, 2, 1), covariances).reshape(-1, 36)
    stamps = np.append([0, 1, -1, 10**9, 2**63 - 1, -(2**63)], random.integers(0, 2**62, 194))
    write_rows(tum := io.StringIO(), csv := io.StringIO(), stamps, values[:, :7], covariances)
    for at, lines in zip(
        range(200), zip(*(one.getvalue().splitlines() for one in (tum, csv)), strict=True), strict=True
    ):
        pose = [
            format_stamp(stamps[at]),
            *(f'{x:.9f}' for x in values[at, :3]),
            *(f'{x:.12f}' for x in values[at, 3:7]),
        ]
        assert lines == (' '.join(pose), ','.join([*pose, *(f'{x:.12g}' for x in covariances[at])]))
