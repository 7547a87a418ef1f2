import gzip

import numpy as np
import pytest

from se3_manifold import SE3, InputError
from se3_manifold.io.trajectories import read_trajectory
from support import shared

TUM = '1700000000.000000001 1.5 2 3 0 0 0.6 0.8\n1700000000.5 4.5 5 6 0.6 0 0 0.8\n'
EUROC = """#timestamp [ns],x,y,z,qw,qx,qy,qz
1700000000000000001,1.5,2,3,0.8,0,0,0.6
1700000000500000000,4.5,5,6,0.8,0.6,0,0
"""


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
    ],
    ids=range(11),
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
