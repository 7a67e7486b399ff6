import itertools

import pytest

from live import Service

_numbers = itertools.count()


@pytest.fixture(scope="session")
def service(tmp_path_factory):
    """One service for all the tests that leave it as they found it."""
    folder = tmp_path_factory.mktemp("service")
    with Service(folder, "abandon_after = '1s'") as running:
        yield running
        assert running.stop() == 0


@pytest.fixture(scope="session")
def new_name():
    return lambda: f"stream{next(_numbers)}"


@pytest.fixture
def name(new_name):
    return new_name()
