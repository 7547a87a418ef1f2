"""The real nodes' parameters, through the services that `ros2 param` calls."""

from dataclasses import fields

import pytest

pytest.importorskip('rclpy')

from rcl_interfaces.msg import ParameterType

from dds import until
from se3_manifold.fusion.config import (
    DatumConfig,
    FleetConfig,
    FusionConfig,
    SensorConfig,
    SourceConfig,
    TransformerConfig,
)
from se3_manifold.io.parameters import Parameters
from support import parameter_file

SENSORS = {'camera': {'xyz': [1, 0, 0.5]}}


def described(kind, prefix=''):
    leaves = [item for item in fields(kind) if not {'each', 'of'} & item.metadata.keys()]
    return {prefix + item.name: item.metadata['doc'] for item in leaves}


def configuration(kind, path, node):
    parameters = Parameters()
    parameters.read(path, node)
    return parameters.build(kind)


@pytest.mark.parametrize(
    ('name', 'kind', 'given', 'sections'),
    [
        (
            'pose_graph',
            FusionConfig,
            {'sources': {'wheels': {'role': 'odometry'}}, 'datum': {'latitude': 48, 'longitude': 11}},
            {'sources.wheels.': SourceConfig, 'datum.': DatumConfig, 'fleet.': FleetConfig},
        ),
        ('pose_transformer', TransformerConfig, {'frame': 'camera'}, {}),
    ],
    ids=['pose_graph', 'pose_transformer'],
)
def test_every_parameter_is_shown_with_its_description_and_a_dump_loads_again(network, name, kind, given, sections):
    given = {**given, 'sensors': SENSORS, 'autostart': True}
    node = network.start(given, '-p', 'plugins:=[a, b]', '-p', 'sensors.camera.parent:=mast', program=f'{name}_node')
    values, descriptors = network.parameters(f'/{name}')

    expected = described(kind) | described(SensorConfig, 'sensors.camera.')
    for prefix, section in sections.items():
        expected |= described(section, prefix)
    ours = descriptors.keys() - {'use_sim_time', 'start_type_description_service'}
    assert {key: descriptors[key].description for key in ours} == expected
    assert {key for key in ours if not descriptors[key].read_only} == {'sources.wheels.enabled'} & ours
    assert None not in values.values()
    assert (values['sensors.camera.xyz'], values['sensors.camera.rpy']) == ([1.0, 0.0, 0.5], [])
    assert descriptors['sensors.camera.rpy'].type == ParameterType.PARAMETER_DOUBLE_ARRAY
    assert all(f'{key}: unknown key' in node.log for key in ('autostart', 'plugins'))

    dump = parameter_file(network.folder / 'dump.yaml', f'/{name}', **values)
    whole = parameter_file(network.folder / 'whole.yaml', **given, **{'sensors.camera.parent': 'mast'})
    assert configuration(kind, dump, f'/{name}') == configuration(kind, whole, f'/{name}')


@pytest.mark.parametrize(
    ('in_file', 'arguments', 'expected'),
    [(True, [], True), (True, ['-p', 'use_sim_time:=false'], False), (False, ['-p', 'use_sim_time:=true'], True)],
)
def test_the_files_use_sim_time_holds_unless_an_argument_gives_it(network, in_file, arguments, expected):
    network.start({'use_sim_time': in_file}, *arguments, program='pose_transformer_node')
    assert network.parameters('/pose_transformer')[0]['use_sim_time'] is expected
    if expected:
        until(lambda: network.node.count_subscribers('/clock'))


@pytest.mark.parametrize(
    ('argument', 'cause'),
    [
        ('two_d_mod:=true', 'command line: two_d_mod: unknown key. Did you mean two_d_mode?'),
        ('pose_graph:frequency:=30', 'command line: frequency: unknown key'),
        ('use_sim_time:=1', 'use_sim_time: expected true or false'),
    ],
)
def test_a_wrong_argument_stops_the_node(network, argument, cause):
    node = network.start({}, '-p', argument)
    assert node.process.wait(30) == 2
    assert cause in node.log
