import pytest


@pytest.fixture
def network(tmp_path):
    from dds import Network

    with Network(tmp_path) as made:
        yield made
