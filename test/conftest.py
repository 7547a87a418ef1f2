import json
import os

os.environ.setdefault('OPENBLAS_NUM_THREADS', '1')

import pytest
from hypothesis import HealthCheck, settings

from se3_manifold.cli.main import main

settings.register_profile(
    'seeded', derandomize=True, max_examples=40, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile('seeded')


@pytest.fixture
def cli(capsys):
    """Runs `se3-manifold` in this process. It returns standard output, or for a failure standard error."""

    def run(*words, status=0):
        capsys.readouterr()
        returned = main([str(word) for word in words])
        out, errors = capsys.readouterr()
        assert returned == status, errors
        if status == 2:
            assert not out
            assert len(errors.splitlines()) == 1
        return errors if status else json.loads(out) if '--json' in words else out

    return run
