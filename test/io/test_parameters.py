import pytest

from se3_manifold import InputError
from se3_manifold.cli.main import main
from se3_manifold.fusion.config import FusionConfig, TransformerConfig
from se3_manifold.io.parameters import Parameters, read_config
from se3_manifold.workbench.simulation import Scenario
from support import ROOT, parameter_file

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


OTHER_NODES_KEYS = """
    autostart base_frame_id base_link_frame bond_timeout frame_id frequency global_frame laser_frame map_file_name
    map_frame_id map_name map_topic max_particles odom0 odom_frame_id odom_topic publish_acceleration publish_odom
    publish_rate rate robot_base_frame sensor_frame sensor_timeout tag_frame tf_broadcast transform_time_offset
    transform_timeout use_respawn world_frame yaml_filename
"""


@pytest.mark.parametrize('kind', [FusionConfig, TransformerConfig])
@pytest.mark.parametrize('pattern', ['/**', '/robot/*'])
def test_other_nodes_keys_under_a_wildcard_get_a_warning_each(tmp_path, kind, pattern):
    keys = OTHER_NODES_KEYS.split()
    lines = [f'{pattern}:', '  ros__parameters:', *(f'    {key}: 1' for key in keys), '    costmap: {a: 1, b: 2}']
    (tmp_path / 'c.yaml').write_text('\n'.join(lines))
    parameters = Parameters()
    parameters.read(tmp_path / 'c.yaml', '/robot/node')
    assert parameters.build(kind) == kind()
    assert [text.split(': ')[:2] for text in parameters.warnings] == [
        [f'{tmp_path}/c.yaml:{line}', key] for line, key in enumerate([*keys, 'costmap'], 3)
    ]


@pytest.mark.parametrize(
    ('typed', 'meant'),
    [
        ('max_pose', 'max_poses'),
        ('maxPoses', 'max_poses'),
        ('two_d_mod', 'two_d_mode'),
        ('source', 'sources'),
        ('sensros', 'sensors'),
        ('state-file', 'state_file'),
        ('publish_tg', 'publish_tf'),
        ('tranform_tolerence', 'transform_tolerance'),
        ('use_simtime', 'use_sim_time'),
    ],
)
def test_a_near_miss_is_an_error_even_under_a_wildcard(read, typed, meant):
    with pytest.raises(InputError, match=f'c.yaml:10: {typed}: unknown key. Did you mean {meant}\\?'):
        read(f'{CLEAN}    {typed}: 1\n')


@pytest.mark.parametrize('pattern', ['pose_graph', '/**/pose_graph', '/robot/pose_graph'])
def test_any_unknown_key_is_an_error_under_the_nodes_own_name(read, pattern):
    with pytest.raises(InputError, match='c.yaml:10: frequency: unknown key'):
        read(CLEAN.replace('/**', pattern) + '    frequency: 30\n', 'robot')


@pytest.mark.parametrize(
    'theirs',
    [
        'amcl:\n  ros__parameters:\n    alpha1: 0.2\n    alpha1: 0.3\n',
        'amcl:\n  ros__parameters: {max_pose: !!int many}\n  ros__parameters: {a: 1}\n',
        '    frequency: 30\n    frequency: !!float fast\n',
    ],
    ids=range(3),
)
def test_a_fault_in_another_nodes_parameters_is_not_ours(read, theirs):
    assert read(CLEAN + theirs) == read(CLEAN)


def test_a_bring_up_file_without_our_keys_gives_the_defaults_unless_they_are_under_a_wrong_name(read, tmp_path):
    shared = '/**:\n  ros__parameters: {autostart: true}\n'
    assert read(shared + 'amcl:\n  ros__parameters: {alpha1: 1, alpha2: 1, transform_tolerance: 1}') == FusionConfig()
    parameters = Parameters()
    parameters.read(tmp_path / 'c.yaml', '/pose_graph')
    parameters.build(FusionConfig)
    assert 'no parameters for /pose_graph, which runs on its defaults' in parameters.warnings[-1]
    with pytest.raises(InputError, match='for /posegraph, but this node is /pose_graph'):
        read(shared + CLEAN.replace('/**', 'posegraph'))


def test_the_command_line_warns_of_another_nodes_key_and_goes_on(tmp_path, capsys):
    Scenario(seconds=1).write(tmp_path / 'bag')
    config = parameter_file(tmp_path / 'c.yaml', base_frame_id='base_footprint')
    words = ['replay', f'{tmp_path}/bag', '--config', str(config), '--out', f'{tmp_path}/out', '--no-report']
    for _ in range(2):
        assert main(words) == 0
        assert capsys.readouterr().err.count(f'warning: {config}:3: base_frame_id: unknown key') == 1


def with_tabs(numbers, width):
    """CLEAN, with those lines indented by an editor whose tabs are so wide."""
    lines = CLEAN.splitlines()
    for number in numbers:
        text = lines[number - 1].lstrip()
        tabs, spaces = divmod(len(lines[number - 1]) - len(text), width)
        lines[number - 1] = '\t' * tabs + ' ' * spaces + text
    return '\n'.join(lines)


@pytest.mark.parametrize(
    ('number', 'width'), [(number, 4) for number in range(3, 10)] + [(number, 8) for number in (6, 7, 8)]
)
def test_a_line_that_is_indented_with_tabs_among_spaces_is_named(read, number, width):
    with pytest.raises(InputError, match=f'c.yaml:{number}: tabs and spaces are mixed'):
        read(with_tabs([number], width))


@pytest.mark.parametrize(
    ('text', 'cause'),
    [
        (CLEAN.replace('        role', '      \trole'), 'c.yaml:6: tabs and spaces are mixed'),
        (CLEAN.replace('  ', '\t').replace('\t\t\t\tstddev', ' ' * 16 + 'stddev'), 'c.yaml:8: tabs and spaces'),
        (with_tabs([3], 2).replace('time_offset', 'time_ofset'), 'c.yaml:7: .*Did you mean time_offset'),
        (with_tabs([8], 2).replace('[]', '['), 'c.yaml:9: not valid YAML'),
        (CLEAN.replace('1e-3', '!!str 1e-3'), "c.yaml:7: .*expected a finite number, not '1e-3'"),
        (CLEAN.replace('1e-3', '!!int 0.5'), "c.yaml:7: time_offset: '0.5' cannot be read as !!int"),
        (CLEAN.replace('[1, 1', '[!degrees 1, 1'), "c.yaml:8: stddev: '1' cannot be read as !degrees"),
        (CLEAN + '    <<: {two_d_mode: true}', 'c.yaml:10: ROS does not take merge keys'),
        (CLEAN.replace('use: y', 'frequency: 1'), 'c.yaml:9: sources.beacon.frequency: unknown key'),
        (CLEAN.replace('role: odometry', 'use: x').replace('odom:', 'bea:'), 'c.yaml:6: sources.bea.role: .*required'),
    ],
    ids=range(10),
)
def test_tabs_tags_and_names_are_blamed_only_for_what_they_did(read, text, cause):
    with pytest.raises(InputError, match=cause):
        read(text)


@pytest.mark.parametrize(
    'text',
    [
        *(with_tabs([number], 2) for number in range(2, 10)),
        CLEAN.replace(': ', ':\t').replace('\n', '\t# A "comment".\n \t\n'),
    ],
    ids=range(9),
)
def test_tabs_that_leave_no_doubt_are_read(read, text):
    assert read(text) == read(CLEAN)


def test_tags_are_honoured(read):
    tagged = '    map_frame: !!str 010\n    odom_frame: !!str on\n    two_d_mode: !!bool "true"\n'
    tagged += '    max_poses: !!int "50"\n    datum: {latitude: !!float 010, longitude: !!float "2.5"}\n'
    config = read(CLEAN.replace('stddev: [1,', 'stddev: !!python/tuple [!!float 3,') + tagged)
    assert (config.map_frame, config.odom_frame, config.two_d_mode, config.max_poses) == ('010', 'on', True, 50)
    assert (config.datum.latitude, config.datum.longitude, config.sources['odom'].stddev[0]) == (10, 2.5, 3)
