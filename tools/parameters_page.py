"""Writes docs/parameters.md from the configuration classes."""

from dataclasses import MISSING, fields
from pathlib import Path

from se3_manifold.fusion.config import ROLES, DatumConfig, FusionConfig, SensorConfig, SourceConfig, TransformerConfig

INTRODUCTION = """# Parameters

<!-- Written by tools/parameters_page.py. -->

One ROS parameter file serves the node (`--params-file`) and the command line (`--config`). Its keys go under `/**:`
or the node's name, then `ros__parameters:`, as in [the example](../config/pose_graph.yaml). They are read at the start.
An unknown key, a wrong type or a file keyed to another node is an error. [Sources](sources.md) explains the roles.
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
    lines += ["## Each role's defaults", '', '| Role | `message` | `stddev` |', '| --- | --- | --- |']
    lines += [f'| `{role}` | `{messages[0]}` | `{list(stddev)}` |' for role, (messages, stddev) in ROLES.items()]
    return '\n'.join(lines) + '\n'


if __name__ == '__main__':
    (Path(__file__).resolve().parents[1] / 'docs/parameters.md').write_text(page())
