"""Files of stamps, as people save them."""

import pytest

from se3_manifold.errors import InputError
from se3_manifold.io import stamps

FIRST, SECOND = '1712345678.123456789', '1712345679.5'


@pytest.fixture
def read(tmp_path):
    def run(text, encoding='utf-8'):
        (tmp_path / 'stamps').write_bytes(text.encode(encoding))
        return stamps.read_stamps(tmp_path / 'stamps').tolist()

    return run


@pytest.mark.parametrize(
    'text',
    [
        f'{FIRST}\n{SECOND}',
        f'\ufeffScans of run 3\r\n\r\nstamp\r\n"{FIRST}"\r\nstamp\r\n {SECOND}  # The last.\r\n',
        f'# timestamp tx ty tz qx qy qz qw\n{FIRST} 1 2 3 0 0 0 1\n{SECOND} 1 2 3 0 0 0 1\n',
        f'file,Time (s)\na.pcd,{FIRST}\nb.pcd,{SECOND}\n',
        f'stamp;x\n{FIRST};1.5\n{SECOND};2.5\n'.replace('.', ','),
        '%time,field.header.seq,field.header.stamp\n9,1,1712345678123456789\n9,2,1712345679500000000\n',
        '#timestamp [ns],filename\n1712345678123456789,a.png\n1712345679500000000,b.png\n',
        '1.712345678123456789e+09\n1.7123456795e9\n',
    ],
)
def test_every_nanosecond_is_kept(read, text):
    assert read(text) == read(text, 'utf-16') == [1712345678_123456789, 1712345679_500000000]


@pytest.mark.parametrize(
    ('text', 'cause'),
    [
        ('stamp\n', 'no stamps'),
        (f'{FIRST}\nsoon\n', ":2: 'soon' is not a stamp"),
        (f'stamp\nnan\n{FIRST}\n', ":2: 'nan' is not a stamp"),
        (f'stamp,x\n#REF!,1.5\n{FIRST},1.5\n', ':2: .* is not a stamp'),
        ('2024-04-05 19:34:38\n', ':1: .* is not a stamp'),
        ('-1.5\n', ':1: -1.5 is no time'),
        ('1712345678,25\n', 'one stamp or several columns'),
        ('1712345678,250000000,lidar\n', 'one stamp or several columns'),
        ('"1,712,345,678.25"\n', 'one stamp or several columns'),
        ('1.5\n' * 4, 'more than the limit of 3'),
    ],
)
def test_what_cannot_be_read_for_certain_is_refused(read, monkeypatch, text, cause):
    monkeypatch.setattr(stamps, 'MAX_STAMPS', 3)
    with pytest.raises(InputError, match=cause):
        read(text)
