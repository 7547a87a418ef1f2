"""Writes docs/parameters.md from the configuration classes."""

from dataclasses import MISSING, fields
from pathlib import Path

from se3_manifold.fusion.config import DatumConfig, FusionConfig, SensorConfig, SourceConfig, TransformerConfig
from se3_manifold.fusion.roles import CONFIGURABLE_ROLES

INTRODUCTION = """# Parameters

<!-- Written by tools/parameters_page.py. -->

One ROS parameter file serves both the node (`--params-file`) and the command line (`--config`). Put the keys under
`/**:` or the node's name, and then under `ros__parameters:`, as [the example](../config/pose_graph.yaml) does.
They are read once, at the start. An unknown key, a value of the wrong type, or a file that is keyed to another node
stops the node with an error. [Sources](sources.md) explains the roles and the covariance modes.
"""
ROLES_INTRODUCTION = """## Each role's defaults

The first message type of each role is its default. A `stddev` lists x, y and z in metres, and then roll, pitch and yaw
in radians. For odometry, a step's variance is `stddev`² times the metres driven plus the radians turned. For the
other roles, `stddev` applies to each message.
"""
SECTIONS = {
    'pose_graph': FusionConfig,
    'sources.<name>': SourceConfig,
    'sensors.<frame>': SensorConfig,
    'datum': DatumConfig,
    'pose_transformer': TransformerConfig,
}


def default_of(item):
    if item.default is MISSING:
        return 'required' if item.default_factory is MISSING else ''
    shown = str(item.default).lower() if isinstance(item.default, bool) else item.default
    return '' if item.default in ('', (), None) else f'`{shown}`'


def page():
    lines = [INTRODUCTION]
    for title, kind in SECTIONS.items():
        lines += [f'## `{title}`', '', '| Key | Default | Meaning |', '| --- | --- | --- |']
        lines += [f'| `{item.name}` | {default_of(item)} | {item.metadata["doc"]} |' for item in fields(kind)]
        lines.append('')
    lines += [ROLES_INTRODUCTION, '| Role | Message types | Default `stddev` |', '| --- | --- | --- |']
    for role in CONFIGURABLE_ROLES.values():
        messages = ', '.join(f'`{message}`' for message in role.messages)
        lines.append(f'| `{role}` | {messages} | `{list(role.stddev)}` |')
    return '\n'.join(lines) + '\n'


if __name__ == '__main__':
    (Path(__file__).resolve().parents[1] / 'docs/parameters.md').write_text(page())
