"""What rosdep, colcon and the ROS build farm need of package.xml and setup.py."""

import ast
import os
import shutil
import subprocess
import sys
from xml.etree import ElementTree

import pytest

from support import ROOT

ROSDEP_KEYS = {
    'numpy': 'python3-numpy',
    'scipy': 'python3-scipy',
    'transforms3d': 'python3-transforms3d',
    'yaml': 'python3-yaml',
}
NOT_FROM_ROSDEP = {'se3_manifold', 'rosbags', 'lz4', 'backports', 'compression', 'matplotlib', 'tqdm'}


def run(*command, **options):
    return subprocess.run(command, capture_output=True, text=True, timeout=120, check=False, **options)


@pytest.mark.skipif(not shutil.which('rosdep'), reason='rosdep is not installed')
@pytest.mark.parametrize(('distribution', 'ubuntu'), [('humble', 'jammy'), ('jazzy', 'noble'), ('kilted', 'noble')])
def test_rosdep_resolves_every_key(distribution, ubuntu):
    target = ['--rosdistro', distribution, '--os', f'ubuntu:{ubuntu}']
    if run('rosdep', 'resolve', 'rclpy', *target).returncode:
        pytest.skip(f'`rosdep update` has not fetched {distribution}')
    keys = [one.text for one in ElementTree.parse(ROOT / 'package.xml').getroot() if one.tag.endswith('depend')]
    result = run('rosdep', 'resolve', *keys, *target)
    assert result.returncode == 0, result.stderr


def test_package_xml_names_whatever_the_nodes_and_launch_files_import():
    imported = set()
    for path in [*(ROOT / 'se3_manifold').rglob('*.py'), *(ROOT / 'launch').glob('*.py')]:
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                imported.update(alias.name.partition('.')[0] for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                imported.add(node.module.partition('.')[0])
    needed = {ROSDEP_KEYS.get(name, name) for name in imported - sys.stdlib_module_names - NOT_FROM_ROSDEP}
    assert 'rclpy' in needed
    assert needed <= {one.text for one in ElementTree.parse(ROOT / 'package.xml').iter('exec_depend')}


def test_without_cython_setup_py_cleans_and_a_build_names_the_cure(tmp_path):
    pytest.importorskip('setuptools')
    program = 'import runpy, sys; sys.modules["Cython"] = None; runpy.run_path("setup.py")'
    shutil.copy(ROOT / 'setup.py', tmp_path)
    cleaned, built = (run(sys.executable, '-c', program, command, cwd=tmp_path) for command in ('clean', 'build_ext'))
    assert cleaned.returncode == 0, cleaned.stderr
    assert (built.returncode, 'install cython3' in built.stderr) == (1, True)


def test_on_the_systems_python_the_cure_for_a_missing_extra_is_the_manuals(tmp_path):
    program = """
import sys
from se3_manifold.cli.main import main
sys.modules['rosbags'], sys.base_prefix = None, sys.prefix
sys.exit(main(['init', 'bag']))
"""
    result = run(sys.executable, '-c', program, cwd=tmp_path)
    assert result.returncode == 2
    for command in result.stderr.split('`')[1].split(' && '):
        assert f'\n{command}\n' in (ROOT / 'docs/robot.md').read_text()


@pytest.mark.parametrize(('required', 'outcome'), [('', '1 passed, 2 skipped'), ('1', '1 failed, 1 passed, 1 error')])
def test_a_missing_module_skips_its_tests_except_under_make_test(tmp_path, required, outcome):
    shutil.copy(ROOT / 'test/conftest.py', tmp_path)
    (tmp_path / 'test_a.py').write_text('import absent_module')
    (tmp_path / 'test_b.py').write_text('def test_needs(): import absent_module\ndef test_runs(): import numpy')
    environment = {**os.environ, 'SE3_REQUIRE_MODULES': required, 'PYTEST_DISABLE_PLUGIN_AUTOLOAD': '1'}
    environment.pop('PYTEST_ADDOPTS', None)
    command = [sys.executable, '-m', 'pytest', '-rs', '--continue-on-collection-errors', '-W', 'ignore']
    printed = run(*command, cwd=tmp_path, env=environment).stdout
    assert outcome in printed
    assert ('it needs absent_module' in printed) == (not required)
