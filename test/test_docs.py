"""The manual's examples run, and its tables match the code."""

import re
import runpy
import shlex
from importlib import import_module

import pytest

import se3_manifold
from se3_manifold import geometry
from se3_manifold.fusion.config import FusionConfig
from se3_manifold.io.parameters import read_config
from support import ROOT

PAGES = [ROOT / 'README.md', *sorted((ROOT / 'docs').glob('*.md'))]


def blocks(language):
    return [
        pytest.param(text, id=f'{page.name}-{number}')
        for page in PAGES
        for number, text in enumerate(re.findall(f'```{language}\n(.*?)```', page.read_text(), re.DOTALL))
    ]


@pytest.mark.parametrize('text', blocks('python'))
def test_python_examples_run(text):
    if 'loop_closure_message' in text:
        pytest.importorskip('geometry_msgs.msg')
    assert 'assert ' in text
    exec(text, {})


@pytest.mark.parametrize('text', blocks('yaml'))
def test_configurations_are_valid(tmp_path, text):
    (tmp_path / 'c.yaml').write_text(text)
    assert len(read_config(FusionConfig, tmp_path / 'c.yaml').sources) == text.count('role:')


def test_the_commands_of_the_readme_run(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for line in re.findall(r'^se3-manifold (.*)', PAGES[0].read_text(), re.MULTILINE):
        command, _, target = line.partition('#')[0].partition('>')
        (tmp_path / (target.strip() or 'printed')).write_text(cli(*shlex.split(command)))
    assert 'No problem was found' in (tmp_path / 'out/report.html').read_text()


def anchors(page):
    """As GitHub makes them of headings: in lower case, without punctuation, and with hyphens for spaces."""
    headings = re.findall(r'^#+ (.*)', page.read_text().lower(), re.MULTILINE)
    return {re.sub(r'[^\w -]', '', heading).replace(' ', '-') for heading in headings}


def test_links_lead_somewhere():
    for page in PAGES:
        for path, heading in re.findall(r'\]\(([^)#:]+)#?([\w-]*)\)', page.read_text()):
            assert (page.parent / path).exists(), (page.name, path)
            assert not heading or heading in anchors(page.parent / path), (page.name, path, heading)


def test_the_parameters_page_is_up_to_date():
    page = runpy.run_path(str(ROOT / 'tools/parameters_page.py'))['page']
    assert (ROOT / 'docs/parameters.md').read_text() == page()


def test_every_public_name_is_documented():
    documented = set(re.findall(r'`(\w+)`', (ROOT / 'docs/python.md').read_text()))
    assert set(se3_manifold.__all__) <= documented
    for name in ('SO2', 'SE2', 'SO3', 'SE3', 'UncertainPose', 'UncertainPoint', 'PoseGraph', 'GraphFile'):
        assert {member for member in dir(getattr(se3_manifold, name)) if member[0] != '_'} <= documented


def test_the_table_of_the_report_lists_exactly_the_public_functions():
    modules = {name: import_module(f'se3_manifold.geometry.{name}') for name in geometry.__all__}
    listed = set(re.findall(rf'`({"|".join(modules)})\.(\w+)`', (ROOT / 'docs/report.md').read_text()))
    assert listed == {(name, function) for name, module in modules.items() for function in module.__all__}
