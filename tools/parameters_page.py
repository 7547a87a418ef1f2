"""Writes docs/parameters.md from the configuration classes."""

from dataclasses import MISSING, fields
from pathlib import Path

from se3_manifold.fusion.config import (
    BY_ROLE,
    DatumConfig,
    FleetConfig,
    FusionConfig,
    LandmarkConfig,
    SensorConfig,
    SourceConfig,
    TransformerConfig,
)
from se3_manifold.fusion.roles import CONFIGURABLE_ROLES

INTRODUCTION = """# Parameters

<!-- Written by tools/parameters_page.py. -->

One ROS parameter file serves both the node (`--params-file`) and the command line (`--config`). Put the keys under
`/**:` or the node's name, and then under `ros__parameters:`, as [the example](../config/pose_graph.yaml) does.
All but `enabled` are read once, at the start. An argument such as `-p two_d_mode:=true` overrides the file.
[Sources](sources.md) explains the roles and the covariance modes.

`ros2 param list`, `get`, `describe` and `dump` show the values in use, defaults included, and a dump is a valid
parameter file. The keys under `sensors`, `landmarks` and `datum` are listed only if the configuration has them.

## Mistakes, and other nodes' keys

The node stops with an error that names the file and the line if a value has the wrong type, or if a key is given twice.
It also stops if its parameters are keyed to another node's name. An unknown key is an error in three cases:

- It is under the node's own name.
- It is inside a section such as `sources` or `sensors`.
- It is a near miss of a known key, such as `max_pose`. That means one wrong letter, or two in a long key, apart from
  case and underscores.

Any other unknown key, under `/**:` or from `-p` or a parent launch file, is taken to be another node's, and gets a
warning. So one file can serve the whole robot. To have every key checked, put yours under the node's name.

Values are typed as ROS types them, and the tags `!!str`, `!!int`, `!!float`, `!!bool` and `!!null` are honoured. A tab
at the start of a line counts as two spaces. If a file then makes no sense because it mixes tabs and spaces, the error
names the first line that does so.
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
    'landmarks.<name>': LandmarkConfig,
    'datum': DatumConfig,
    'fleet': FleetConfig,
    'pose_transformer': TransformerConfig,
}


def default_of(item):
    if item.default is MISSING:
        return 'required' if item.default_factory is MISSING else ''
    shown = str(item.default).lower() if isinstance(item.default, bool) else item.default
    shown = list(shown) if isinstance(shown, tuple) else shown
    return '' if item.default in ('', (), None, BY_ROLE) else f'`{shown}`'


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
