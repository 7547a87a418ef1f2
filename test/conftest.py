import gc
import json
import os
import re
import sys
from importlib.machinery import PathFinder
from pathlib import Path

os.environ.setdefault('OPENBLAS_NUM_THREADS', '1')

# `colcon test` runs `python -m pytest` in the source folder, which would hide the built package on PYTHONPATH.
HERE = Path(__file__).resolve().parent
BUILT = PathFinder.find_spec('se3_manifold', [path for path in os.getenv('PYTHONPATH', '').split(os.pathsep) if path])
IMPORTED_FROM = Path(BUILT.origin).parents[1] if BUILT and BUILT.origin else HERE.parent
if HERE.parent != IMPORTED_FROM:
    sys.path.insert(0, str(IMPORTED_FROM))
sys.path.insert(0, str(HERE))  # Humble's pytest has no `pythonpath` setting.

import pytest
from hypothesis import HealthCheck, settings

from se3_manifold.cli.main import main

REQUIRED_MODULES = {'se3_manifold', 'numpy', 'scipy', 'transforms3d', 'yaml', *(one.stem for one in HERE.glob('*.py'))}

settings.register_profile(
    'seeded', derandomize=True, max_examples=40, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile('seeded')


def skip_if_a_module_is_missing(report, error, path):
    """rosdep installs neither the workbench extra nor the tests' references. `make test` does, and requires them."""
    if not isinstance(error, ModuleNotFoundError) or not error.name or os.getenv('SE3_REQUIRE_MODULES'):
        return
    package = error.name.partition('.')[0]
    if package not in REQUIRED_MODULES:
        report.outcome, report.longrepr = 'skipped', (str(path), 1, f'Skipped: it needs {package}, which is missing')


@pytest.hookimpl(hookwrapper=True)
def pytest_make_collect_report(collector):
    report = (yield).get_result()
    if report.failed:
        error = report.call.excinfo.value
        skip_if_a_module_is_missing(report, error.__cause__ or error, collector.nodeid)


@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_makereport(item, call):
    report = (yield).get_result()
    if report.failed and call.excinfo:
        skip_if_a_module_is_missing(report, call.excinfo.value, item.location[0])


def pytest_collection_finish():
    gc.freeze()  # Or each full collection would walk through all that has been imported.
    gc.set_threshold(50_000)


@pytest.fixture(autouse=True, scope='session')
def outside_the_source_folder(tmp_path_factory):
    """So that a program that a test starts imports the same package as the test."""
    with pytest.MonkeyPatch.context() as patch:
        if HERE.parent != IMPORTED_FROM:
            patch.chdir(tmp_path_factory.mktemp('work'))
        yield


@pytest.fixture
def cli(capsys):
    """Runs `se3-manifold` in this process. It returns standard output, or for a failure standard error."""

    def run(*words, status=0):
        capsys.readouterr()
        returned = main([str(word) for word in words])
        out, errors = capsys.readouterr()
        if missing := re.search(r"se3-manifold: No module named '([\w.]+)'", errors):
            raise ModuleNotFoundError(errors, name=missing[1])
        assert returned == status, errors
        if status == 2:
            assert not out
            assert len(errors.splitlines()) == 1
        return errors if status else json.loads(out) if '--json' in words else out

    return run
