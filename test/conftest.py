import os

os.environ.setdefault('OPENBLAS_NUM_THREADS', '1')

from hypothesis import HealthCheck, settings

settings.register_profile(
    'seeded', derandomize=True, max_examples=40, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile('seeded')
