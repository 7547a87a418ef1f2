import pytest

from se3_manifold import InputError
from se3_manifold.fusion.config import FusionConfig, TransformerConfig
from se3_manifold.io.parameters import Parameters, read_config
from support import ROOT

CLEAN = """/**:
  ros__parameters:
    transform_tolerance: 1
    sources:
      odom:
        role: odometry
        time_offset: 1e-3
        stddev: [1, 1, 2, 0.1, 0, 0]
      beacon: {role: pose, use: y, stddev: []}
"""


@pytest.fixture
def read(tmp_path):
    def from_text(text, namespace=''):
        (tmp_path / 'c.yaml').write_bytes(text if isinstance(text, bytes) else text.encode())
        return read_config(FusionConfig, tmp_path / 'c.yaml', namespace)

    return from_text


def test_integers_exponents_empty_lists_and_a_lone_y_mean_what_they_say(read):
    config = read(CLEAN)
    odom, beacon = config.sources['odom'], config.sources['beacon']
    assert repr((config.transform_tolerance, odom.time_offset, odom.stddev[:3])) == '(1.0, 0.001, (1.0, 1.0, 2.0))'
    assert (beacon.use, beacon.topic, beacon.stddev[0]) == ('y', 'beacon', 0.1)


@pytest.mark.parametrize(
    'text',
    [
        CLEAN.replace('\n', '\r\n'),
        CLEAN.encode('utf-8-sig'),
        CLEAN.encode('utf-16'),
        CLEAN.replace('  ', '\t'),
        f'---\n{CLEAN}...\n',
        CLEAN.replace('/**', 'pose_graph'),
        CLEAN.replace('/**', '/robot/pose_graph'),
        CLEAN + 'amcl:\n  ros__parameters:\n    alpha1: 0.2\n',
        CLEAN.replace('        time_offset: 1e-3\n', '')
        + '    sources.odom.time_offset: 0.001\n    use_sim_time: true',
    ],
    ids=range(9),
)
@pytest.mark.parametrize('namespace', ['', 'robot'])
def test_a_file_as_people_save_it_reads_like_a_clean_one(read, text, namespace):
    assert read(text, namespace) == read(CLEAN)


@pytest.mark.parametrize(
    ('text', 'cause'),
    [
        (CLEAN.replace('time_offset', 'time_ofset'), 'c.yaml:7: sources.odom.time_ofset: .*Did you mean time_offset'),
        (CLEAN.replace('1e-3', 'soon'), 'c.yaml:7: .*expected a finite number'),
        (CLEAN.replace('use: y', 'use: [x, y, yaw]'), 'c.yaml:9: .*expected one string'),
        (CLEAN.replace('[1, 1, 2, ', '['), 'c.yaml:8: .*a list of 6 numbers'),
        (CLEAN.replace('role: odometry', 'role: pose'), 'none has the role odometry'),
        (CLEAN.replace('beacon', 'odom'), "c.yaml:9: the key 'odom' is given twice"),
        (CLEAN.replace('/**', 'ekf'), 'for /ekf, but this node is /pose_graph'),
        (CLEAN.replace('[]', '['), 'c.yaml:9: not valid YAML'),
        ('two_d_mode: true', 'c.yaml:1: parameters belong under'),
        ('# nothing', 'empty'),
        ('#\n' * 2**20, 'larger than the limit'),
    ],
    ids=range(11),
)
def test_a_wrong_file_is_named_with_the_line_and_the_cause(read, text, cause):
    with pytest.raises(InputError, match=cause):
        read(text)


def test_the_shipped_examples_are_valid():
    assert read_config(FusionConfig, ROOT / 'config/pose_graph.yaml') == FusionConfig()
    parameters = Parameters()
    parameters.read(ROOT / 'config/pose_transformer.yaml', '/pose_transformer')
    assert parameters.build(TransformerConfig).sensors['camera_link'].xyz == (0.2, 0.0, 0.5)
